"""Exact changes to an uncertain loop, and the checks of one member."""

import time
from collections.abc import Sequence

import numpy as np
from flint import acb, acb_mat, acb_poly, arb, fmpq_mat
from scipy.sparse.csgraph import connected_components

from ctrlbmi.analysis.checked_diagram import CheckedDiagram
from ctrlbmi.analysis.robust.members import Point
from ctrlbmi.proofs.arithmetic import (
    LEAST_BITS,
    decided,
    float_above,
    float_below,
    identity,
    precision,
    rational,
    rational_matrix,
)
from ctrlbmi.proofs.delayed import Delayed, Magnitude
from ctrlbmi.proofs.frequency.expansion import on_states
from ctrlbmi.proofs.rational import (
    Rational,
    closed_loop,
    joined,
    selection,
    side_by_side,
)
from ctrlbmi.proofs.uncertain import UncertainSystem, Uncertainty
from ctrlbmi.runtime.run import Run

GRACE = 2.0  # seconds that the check of a member may take after the time limit


def checked_member(
    loop: UncertainSystem, point: Point, run: Run, counted: Sequence[int] | None = None
) -> CheckedDiagram | None:
    """The loop at a point. None if it is ill-posed there, or on the way from the nominal point."""
    system, (d, v) = loop.system.system, loop.around
    parts, reals = [static(fmpq_mat(0, 0))], [static(fmpq_mat(0, 0))]
    for block in loop.blocks:
        value = point[block.name]
        if block.shape:
            part = Rational(*map(rational_matrix, (value.A, value.B, value.C, value.D)))
        else:
            part = static(fmpq_mat([[rational(value) - rational(block.nominal)]]))
        parts += [part] * block.copies
        reals += [static(fmpq_mat(*block.shape)) if block.shape else part] * block.copies
    algebraic = (system.channel(range(d), range(v)).D * side_by_side(reals).D).charpoly()
    if any(factor(1) * factor.leading_coefficient() <= 0 for factor, _ in algebraic.factor()[1]):
        return None
    inputs, outputs = system.D.ncols(), system.D.nrows()
    last = system.channel([*range(d, inputs), *range(d)], [*range(v, outputs), *range(v)])
    if (member := closed_loop(last, side_by_side(parts)) if loop.blocks else system) is None:
        return None
    added = range(system.order, member.order)
    delayed = Delayed(member, loop.system.delays + (0.0,) * len(added), loop.system.dt)
    deadline = time.monotonic() + run.remaining + GRACE
    return CheckedDiagram(delayed, None if counted is None else [*counted, *added], deadline)


def gain_at(member: Delayed, omega: float, limit: Magnitude | None) -> float | None:
    """A proved lower bound on the gain over a limit at one frequency."""
    (A, B, C, D), delays, dt = member

    def bound() -> float | None:
        s = acb(0, omega)
        point, pencil = (s * float(dt)).exp() if dt else s, -acb_mat(A)
        for k, delay in enumerate(delays):
            pencil[k, k] += (s * delay * float(dt or 1)).exp() if delay else point
        T = acb_mat(D) + acb_mat(C) * pencil.solve(acb_mat(B)) if delays else acb_mat(D)
        rounded = np.array([complex(entry) for entry in T.entries()]).reshape(T.nrows(), T.ncols())
        if not np.isfinite(rounded).all():
            return None
        v = acb_mat([[complex(x)] for x in np.linalg.svd(rounded)[2][0].conj()])
        top, bottom = (sum(abs(x) * abs(x) for x in M.entries()) for M in (T * v, v))
        gain = arb(top / bottom).nonnegative_part().sqrt()
        if limit is not None:
            num, den = (
                acb_poly([acb(rational(c)) for c in p[::-1]])(point if limit.dt else s)
                for p in limit[:2]
            )
            gain *= abs(den / num)
        return max(float_below(gain), 0.0) if gain.rel_accuracy_bits() > 40 else None

    return decided(bound, most=4 * LEAST_BITS)


def feedback_part(loop: UncertainSystem, counted: Sequence[int] | None) -> UncertainSystem:
    """The loop on the states that count for stability, with no other signals than the blocks'."""
    system = loop.system if counted is None else on_states(loop.system, sorted(set(counted)))
    return loop._replace(system=system).channel([], [])


def in_feedback(loop: UncertainSystem) -> UncertainSystem:
    """Without the blocks that lie on no cycle of the signal flow, and so move no pole."""
    (A, B, C, D), d = loop.channel([], []).system.system, loop.around[0]
    n, whole = A.nrows(), joined([[A, B], [C, D]])
    sizes = np.array([block.signals for block in loop.blocks], int).reshape(-1, 2)
    columns, rows = (np.append(range(n), n + np.repeat(range(len(sizes)), k)) for k in sizes.T)
    graph = np.zeros((n + len(sizes),) * 2)
    for place in np.flatnonzero([bool(entry) for entry in whole.entries()]):
        graph[int(rows[place // (n + d)]), int(columns[place % (n + d)])] = 1
    labels = connected_components(graph, connection="strong")[1]
    kept = [k for k in range(n, len(graph)) if graph[k, k] or (labels == labels[k]).sum() > 1]
    inputs, outputs = (np.flatnonzero(np.isin(ends[n:], kept)) for ends in (columns, rows))
    blocks = tuple(loop.blocks[k - n] for k in kept)
    return UncertainSystem(loop.system.channel(inputs, outputs), blocks)


def slowed(loop: UncertainSystem, rate: float) -> UncertainSystem:
    """A loop whose stability shows that every mode of this one decays faster than `rate`.

    A continuous delay gains an irrational factor, which a narrow real parameter encloses.
    """
    (A, B, C, D), delays, dt = loop.system
    with precision(LEAST_BITS):
        factors = [(arb(rate) * (float(dt) or delay)).exp() for delay in delays]
        ends = [(float_below(factor), float_above(factor)) for factor in factors]
    scale, late = identity(len(delays)), [k for k, delay in enumerate(delays) if delay]
    for k, delay in enumerate(delays):
        scale[k, k] = rational(ends[k][1]) ** int(delay or 1) if dt else rational(ends[k][1])
    if dt:
        return loop._replace(system=Delayed(Rational(scale * A, scale * B, C, D), delays, dt))
    shift, rows = identity(len(delays)) * rational(rate), selection(late, len(delays))
    shift -= rows.transpose() * rows * shift
    outputs, m = D.nrows(), len(late)
    C, D = joined([[rows * A], [C]]), joined([[rows * B], [D]])
    B, D = joined([[rows.transpose(), scale * B]]), joined([[fmpq_mat(m + outputs, m), D]])
    blocks = tuple(
        Uncertainty(f"delay {k}", 1, None, ends[k][0] * (1 - 1e-9), ends[k][1], ends[k][1])
        for k in late
    )
    system = Delayed(Rational(scale * A + shift, B, C, D), delays, dt)
    return UncertainSystem(system, blocks + loop.blocks)


def static(D: fmpq_mat) -> Rational:
    """A gain as a system."""
    return Rational(fmpq_mat(0, 0), fmpq_mat(0, D.ncols()), fmpq_mat(D.nrows(), 0), D)
