"""Removes the modes of weights from the stability boundary, where every member hides them.

Scalings need a stable form, in which those modes are hidden from the blocks' signals too.
"""

import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly

from ctrlbmi.analysis.robust.exact_forms import static
from ctrlbmi.proofs.arithmetic import identity, rational
from ctrlbmi.proofs.delayed import Delayed, Magnitude
from ctrlbmi.proofs.frequency.expansion import on_states
from ctrlbmi.proofs.rational import (
    Rational,
    in_series,
    inverse,
    joined,
    selection,
    side_by_side,
    without_modes,
)
from ctrlbmi.proofs.uncertain import UncertainSystem
from ctrlbmi.proofs.vertices.expansion import over_common_denominator


def stable_form(
    loop: UncertainSystem,
    counted: Sequence[int] | None,
    limit: Magnitude | None,
    band: tuple[float, float],
) -> tuple[UncertainSystem, Magnitude | None] | None:
    """A loop and a limit with no smaller gains, and none of the weights' modes on the boundary."""
    system, delays, dt = loop.system
    weights = [] if counted is None else sorted(set(range(system.order)) - set(counted))
    roots = on_states(loop.system, [k for k in weights if not delays[k]]).system.A.charpoly()
    roots = roots.gcd(fmpq_poly(roots.coeffs()[::-1]) if dt else roots(fmpq_poly([0, -1])))
    count, limit = (0, limit) if limit is None or band[0] > 0 else _without_integrators(limit)
    origin, v = int(bool(dt)), loop.around[1]
    step = rational(dt) if dt and not (limit and limit.dt) else 1  # |z - 1| <= omega dt
    integrators = [_first_order(origin, step, 0)] * (system.D.nrows() - v)
    for _ in range(count):
        system = in_series(system, side_by_side([static(identity(v)), *integrators]))
    whole = Delayed(system, delays + (0.0,) * (system.order - len(delays)), dt)
    roots *= fmpq_poly([-origin, 1]) ** count
    found = _without_hidden(loop._replace(system=whole), roots) if roots.degree() > 0 else whole
    return found and (loop._replace(system=found), limit)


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


def _without_hidden(loop: UncertainSystem, roots: fmpq_poly) -> Delayed | None:
    """The same members with their modes at these roots made stable; None if they show.

    Each delay is cut out as 1 plus a remainder, so that the loop stays closed meanwhile.
    """
    (A, B, C, D), delays, dt = loop.system
    late, n, origin = [k for k, delay in enumerate(delays) if delay], len(delays), int(bool(dt))
    P, m = selection([k for k in range(n) if k not in late] + late, n), len(late)
    whole = joined([[P * A * P.transpose(), P * B], [C * P.transpose(), D]])
    if (cut := _fed_back(whole, n - m, m, fmpq(1))) is None:
        return None
    system = _split(cut, n - m)
    if roots(origin) == 0:
        shapes = [block.shape or (1, 1) for block in loop.blocks for _ in range(block.copies)]
        system = _filtered(system, [(1, 1)] * m + shapes, origin)
    rest = characteristic = system.A.charpoly()
    while (common := rest.gcd(roots)).degree() > 0:
        rest //= common
    if (found := without_modes(system, characteristic // rest, bool(dt))) is None:
        return None
    if (restored := _fed_back(joined([found[:2], found[2:]]), found.order, m, fmpq(-1))) is None:
        return None
    delays = (0.0,) * found.order + tuple(delays[k] for k in late)
    return Delayed(_split(restored, len(delays)), delays, dt)


def _filtered(system: Rational, shapes: list[tuple[int, int]], origin: int) -> Rational:
    """With a high-pass after some blocks and its inverse before them, which changes no member.

    Their powers leave no entry with a pole at the `origin`, if any can: they are the lengths of
    shortest paths, where an entry's length is the order of its zero there.
    """
    shift, count = fmpq_poly([origin, 1]), len(shapes)
    d, H = over_common_denominator(system)
    columns, rows = (
        np.append(np.repeat(range(count), sizes), [count] * (total - sizes.sum())).astype(int)
        for sizes, total in zip(
            np.array(shapes, int).reshape(-1, 2).T,
            (system.D.ncols(), system.D.nrows()),
            strict=True,
        )
    )

    def order(p: fmpq_poly) -> int:
        return next(k for k, c in enumerate(p(shift).coeffs()) if c)

    poles, powers = order(d), np.zeros(count + 1, int)
    pairs = itertools.product(enumerate(rows), enumerate(columns))
    edges = [(a, b, order(H[i][j]) - poles) for (i, a), (j, b) in pairs if H[i][j]]
    for row, column, length in edges * (count + 1):
        powers[row] = min(powers[row], powers[column] + length)
    if any(powers[row] > powers[column] + length for row, column, length in edges):
        return system
    lowest = d(shift)[poles]  # the product of the other roots
    exponent = (lowest.p.bit_length() - lowest.q.bit_length()) // max(d.degree() - poles, 1)
    corner = fmpq(2) ** (min(exponent, 0) if origin else exponent)
    high_pass = _first_order(origin - corner, -corner, 1)

    def filters(exponents: Sequence[int]) -> Rational:
        parts = [static(identity(1))] * len(exponents)
        for k, power in enumerate(exponents):
            for _ in range(abs(power)):
                parts[k] = in_series(parts[k], high_pass if power > 0 else inverse(high_pass))
        return side_by_side(parts)

    powers -= powers[-1]
    before, after = filters(powers[columns].tolist()), filters((-powers[rows]).tolist())
    return in_series(in_series(before, system), after)


def _first_order(pole: fmpq | int, residue: fmpq | int, direct: int) -> Rational:
    return Rational(*(fmpq_mat([[x]]) for x in (pole, residue, 1, direct)))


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
