"""Exact changes to an uncertain loop, and the checks of one member."""

import time
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np
from flint import arb, fmpq, fmpq_mat, fmpq_poly
from scipy.sparse.csgraph import connected_components

from ctrlbmi.analysis.checked_diagram import CheckedDiagram
from ctrlbmi.analysis.robust.members import Point
from ctrlbmi.proofs.arithmetic import (
    LEAST_BITS,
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
    in_series,
    joined,
    selection,
    side_by_side,
    without_modes,
)
from ctrlbmi.proofs.uncertain import UncertainSystem, Uncertainty
from ctrlbmi.runtime.run import Run

GRACE = 2.0  # seconds that the check of a member may take after the time limit


def checked_member(
    loop: UncertainSystem, point: Point, run: Run, counted: Sequence[int] | None = None
) -> CheckedDiagram | None:
    """The loop at a point. None if it is ill-posed there, or on the way from the nominal point."""
    system, (d, v) = loop.system.system, loop.around
    parts, reals = [_static(fmpq_mat(0, 0))], [_static(fmpq_mat(0, 0))]
    for block in loop.blocks:
        value = point[block.name]
        if block.shape:
            part = Rational(*map(rational_matrix, (value.A, value.B, value.C, value.D)))
        else:
            part = _static(fmpq_mat([[rational(value) - rational(block.nominal)]]))
        parts += [part] * block.copies
        reals += [_static(fmpq_mat(*block.shape)) if block.shape else part] * block.copies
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


def stable_forms(
    loop: UncertainSystem,
    counted: Sequence[int] | None,
    limit: Magnitude | None,
    band: tuple[float, float],
) -> Iterator[tuple[UncertainSystem, Magnitude | None]]:
    """Loops and limits with no smaller gains, and none of the weights' modes on the boundary."""
    system, delays, dt = loop.system
    weights = [] if counted is None else sorted(set(range(system.order)) - set(counted))
    modes = on_states(loop.system, [k for k in weights if not delays[k]]).system.A.charpoly()
    modes = modes.gcd(fmpq_poly(modes.coeffs()[::-1]) if dt else modes(fmpq_poly([0, -1])))
    count, limit = (0, limit) if limit is None or band[0] > 0 else _without_integrators(limit)
    step = rational(dt) if dt and not (limit and limit.dt) else 1  # |z - 1| <= omega dt
    integrator = Rational(*(fmpq_mat([[x]]) for x in (int(bool(dt)), step, 1, 0)))
    modes *= fmpq_poly([-int(bool(dt)), 1]) ** count
    for on_rows in (True, False) if count else (True,):
        weighted, kept = (system, loop.around[1]) if on_rows else (system.dual, loop.around[0])
        others = [integrator] * (weighted.D.nrows() - kept)
        for _ in range(count):
            weighted = in_series(weighted, side_by_side([_static(identity(kept)), *others]))
        weighted = weighted if on_rows else weighted.dual
        whole = Delayed(weighted, delays + (0.0,) * (weighted.order - system.order), dt)
        if found := _without_hidden(whole, modes):
            yield loop._replace(system=found), limit


def _without_integrators(limit: Magnitude) -> tuple[int, Magnitude]:
    """How many zeros a limit has at frequency zero, and the limit without them."""
    num, count = fmpq_poly(list(map(rational, limit.num[::-1]))), 0
    factor = fmpq_poly([-int(bool(limit.dt)), 1])
    while num and not num % factor:
        num, count = num // factor, count + 1
    exact = [Fraction(int(c.p), int(c.q)) for c in num.coeffs()[::-1]]
    if not count or any(float(c) != c for c in exact):
        return 0, limit
    return count, limit._replace(num=tuple(map(float, exact)))


def _without_hidden(loop: Delayed, roots: fmpq_poly) -> Delayed | None:
    """The same transfer matrix with its modes at these roots made stable; None if they show.

    Each delay is cut out as 1 plus a remainder, so that the loop stays closed meanwhile.
    """
    if roots.degree() < 1:
        return loop
    (A, B, C, D), delays, dt = loop
    late, n = [k for k, delay in enumerate(delays) if delay], len(delays)
    order = [k for k in range(n) if k not in late] + late
    P, m = selection(order, n), len(late)
    whole = joined([[P * A * P.transpose(), P * B], [C * P.transpose(), D]])
    if (cut := _fed_back(whole, n - m, m, fmpq(1))) is None:
        return None
    system = _split(cut, n - m)
    rest = characteristic = system.A.charpoly()
    while (common := rest.gcd(roots)).degree() > 0:
        rest //= common
    if (found := without_modes(system, characteristic // rest, bool(dt))) is None:
        return None
    restored = _fed_back(joined([found[:2], found[2:]]), n - m, m, fmpq(-1))
    if restored is None:
        return None
    return Delayed(_split(restored, n), tuple(delays[k] for k in order), dt)


def _fed_back(matrix: fmpq_mat, first: int, count: int, gain: fmpq) -> fmpq_mat | None:
    """With some rows, times a gain, added to the inputs of the same numbers."""
    rows, columns = (
        selection(range(first, first + count), size) for size in (matrix.nrows(), matrix.ncols())
    )
    out = matrix * columns.transpose() * gain
    difference = identity(count) - rows * out
    return None if difference.det() == 0 else matrix + out * difference.inv() * rows * matrix


def _split(matrix: fmpq_mat, order: int) -> Rational:
    rows, columns = (
        [selection(part, size) for part in (range(order), range(order, size))]
        for size in (matrix.nrows(), matrix.ncols())
    )
    return Rational(*(left * matrix * right.transpose() for left in rows for right in columns))


def _static(D: fmpq_mat) -> Rational:
    return Rational(fmpq_mat(0, 0), fmpq_mat(0, D.ncols()), fmpq_mat(D.nrows(), 0), D)
