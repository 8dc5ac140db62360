"""Covers a box of parameters and the frequency axis with cells on which a condition holds."""

import itertools
import math
import time
from typing import NamedTuple, TypeAlias

import numpy as np
from flint import fmpq, fmpq_poly

from ctrlbmi.proofs.delayed import Magnitude
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.polynomials import is_hurwitz
from ctrlbmi.proofs.uncertain import UncertainSystem
from ctrlbmi.proofs.vertices.bernstein import EPS, Piece, Polynomials, halves
from ctrlbmi.proofs.vertices.conditions import MOST_HALVINGS, GainBelow, NoRoot, even_and_odd
from ctrlbmi.proofs.vertices.expansion import expansion, in_lowest_terms, over_limit, unit
from ctrlbmi.runtime.arrays import Array

Conditions: TypeAlias = list[tuple[NoRoot | GainBelow, list[Piece]]]

MOST_STATES, MOST_MINORS, MOST_COPIES = 48, 40, 8
MOST_COEFFICIENTS = 1_500_000  # of one cell
MOST_TERMS = 2e7  # monomials times minors times the order squared: the cost of the expansion
WORK = 1e8  # of one call, in coefficients examined
OVERHEAD = 40_000  # of a cell, in the same unit
NARROWEST = 2.0**-44  # so the corners of the cells are exact


class Cell(NamedTuple):
    """Part of the unit cube, which stands for the parameters' box times a piece of the axis."""

    condition: int
    piece: Piece
    lower: Array
    upper: Array


class _Entry(NamedTuple):
    cell: Cell
    values: Array
    errors: Array
    depth: int
    place: Array  # where in the cell the condition is nearest to failing, as far as is known


class Remainder(NamedTuple):
    """The cells that are not proved yet, and a point of the cube where the condition may fail."""

    cells: list[Cell]
    suspect: Array | None = None
    omega: float = math.nan


class VertexProof(NamedTuple):
    """Conditions on a rational loop with real parameters, each with its pieces of the axis."""

    conditions: Conditions
    nominal: Array
    units: Array
    dt: float

    @np.errstate(all="ignore")
    def remainder(
        self,
        box: tuple[Array, Array],
        part: tuple[Array, Array],
        level: float = math.inf,
        cells: list[Cell] | None = None,
        deadline: float = math.inf,
    ) -> Remainder:
        """Work for a while on `part` of the unit cube, which stands for a `box` of values.

        `cells` is what remained of a larger part of the same box. If none remains, it is proved.
        """
        lower, upper = np.append(part[0], 0.0), np.append(part[1], 1.0)
        if cells is None:
            pairs = [(k, p) for k, (_, pieces) in enumerate(self.conditions) for p in pieces]
            cells = [Cell(k, piece, lower, upper) for k, piece in pairs[::-1]]
        cells = [
            c._replace(lower=np.maximum(c.lower, lower), upper=np.minimum(c.upper, upper))
            for c in cells
        ]
        cells, work = [cell for cell in cells if (cell.lower < cell.upper).all()], 0.0
        while cells:
            cell = cells.pop()
            condition = self.conditions[cell.condition][0]
            values, errors = condition.on(*self._extent(cell, box), level)
            stack = [_Entry(cell, values, errors, 0, np.full(len(lower), 0.5))]
            work += 10 * (values.size + OVERHEAD)
            while stack:
                cell, values, errors, depth, place = stack.pop()
                found = condition.examine(values, errors, place)
                work += values.size + OVERHEAD
                if found.proved:
                    continue
                if (axis := found.axis) is None or depth == MOST_HALVINGS or _is_narrow(cell, axis):
                    return self._failed(cell, found.place, [*cells, *(e.cell for e in stack)])
                if work > WORK or time.monotonic() > deadline:
                    return Remainder([*cells, *(e.cell for e in stack), *_halved(cell, axis)])
                bounds = halves(errors, -1) if axis == -1 and errors.size else [errors] * 2
                parts = zip(
                    _halved(cell, axis), halves(found.coefficients, axis), bounds, strict=True
                )
                stack += [_Entry(*part, depth + 1, found.place) for part in parts]
            if work > WORK or time.monotonic() > deadline:
                break
        return Remainder(cells)

    def _failed(self, cell: Cell, place: Array, rest: list[Cell]) -> Remainder:
        """The cell stays, in two intervals of frequency: narrower ones have smaller errors."""
        point = cell.lower + place * (cell.upper - cell.lower)
        x = cell.piece.start + point[-1] * (cell.piece.end - cell.piece.start)
        nu = math.sqrt(x) if not cell.piece.inverted else 1 / math.sqrt(x) if x else math.inf
        omega = 2 * math.atan(nu) / self.dt if self.dt else nu
        is_wide = not _is_narrow(cell, -1) and cell.piece.end > 0
        return Remainder([*rest, *(_halved(cell, -1) if is_wide else [cell])], point[:-1], omega)

    def _extent(self, cell: Cell, box: tuple[Array, Array]) -> tuple[Array, Array, Piece]:
        """A cell in the polynomials' variables, rounded outwards."""
        a, b = (
            np.append((end - self.nominal) / self.units, x)
            for end, x in zip(box, cell.piece[:2], strict=True)
        )
        lower, upper = (
            (1 - t) * a + t * b + sign * 4 * EPS * ((1 - t) * abs(a) + t * abs(b))
            for t, sign in ((cell.lower, -1), (cell.upper, 1))
        )
        return lower[:-1], upper[:-1], Piece(lower[-1], upper[-1], cell.piece.inverted)


def stability_proof(loop: UncertainSystem, deadline: float = math.inf) -> VertexProof | None:
    """That no member is ill-posed or has a pole on the boundary. None if the loop does not suit."""
    loop = loop.channel([], [])
    shape = [block.copies + 1 for block in loop.blocks]
    if not _suits(loop, math.prod(shape), 1):
        return None
    try:
        found = expansion(loop, Budget(deadline))
    except Undecided:
        return None
    return _proof(loop, _no_roots([row[0] for row in found.terms], found.order, shape))


def gain_proof(
    loop: UncertainSystem,
    limit: Magnitude | None = None,
    band: tuple[float, float] = (0.0, math.inf),
    deadline: float = math.inf,
) -> VertexProof | None:
    """That every member's channel is stable in lowest terms, with gain over `limit` below a level.

    The box must hold the nominal values. None if the loop does not suit.
    """
    dt, D = float(loop.system.dt), loop.system.system.D
    outputs, inputs = D.nrows() - loop.around[1], D.ncols() - loop.around[0]
    size = math.prod(2 * block.copies + 1 for block in loop.blocks)
    is_rational = limit is None or (bool(limit.dt) == bool(dt) and any(limit.num))
    if not (is_rational and _suits(loop, size, math.comb(outputs + inputs, inputs))):
        return None
    try:
        found = in_lowest_terms(expansion(loop, Budget(deadline)))
    except Undecided:
        return None
    shape, den = [block.copies + 1 for block in loop.blocks], [row[0] for row in found.terms]
    degree = max(term.degree() for row in found.terms for term in row)
    if den[0].degree() < degree or not is_hurwitz(den[0].coeffs()):
        return None
    ends = _squared_frequency(band[0], dt, 1 - 1e-14), _squared_frequency(band[1], dt, 1 + 1e-14)
    # Where the gain is bounded no pole crosses, so only a band needs more.
    conditions = [] if ends == (0, math.inf) else _no_roots(den, degree, shape)
    found = found if limit is None else over_limit(found, limit)
    columns = [list(column) for column in zip(*found.terms, strict=True)]
    if max(term.degree() for column in columns for term in column) % 2 == 0:
        lag = fmpq_poly([fmpq(2) ** _root_exponents(den[0])[1], 1])  # O must lead at infinity
        columns = [[term * lag for term in column] for column in columns]
    parts = [part for column in columns for part in even_and_odd(column)]
    gain = GainBelow(Polynomials.rounded(parts, shape), np.repeat(found.sizes, 2))
    return _proof(loop, [*conditions, (gain, _pieces(found.terms[0][0], ends))])


def _no_roots(D: list[fmpq_poly], order: int, shape: list[int]) -> Conditions:
    """No root at zero, at infinity, or on the rest of the axis."""
    ends = [[[[term[power]] for term in D], [[] for _ in D]] for power in (0, order)]
    return [
        *((NoRoot(Polynomials.rounded(end, shape)), [Piece(0.0, 0.0, False)]) for end in ends),
        (NoRoot(Polynomials.rounded(even_and_odd(D), shape)), _pieces(D[0])),
    ]


def _proof(loop: UncertainSystem, conditions: Conditions) -> VertexProof:
    nominal, units = [block.nominal for block in loop.blocks], list(map(unit, loop.blocks))
    return VertexProof(conditions, np.array(nominal), np.array(units), float(loop.system.dt))


def _suits(loop: UncertainSystem, size: int, minors: int) -> bool:
    order, terms = loop.system.system.order, math.prod(b.copies + 1 for b in loop.blocks)
    return (
        not any(loop.system.delays)
        and all(block.shape is None and block.copies <= MOST_COPIES for block in loop.blocks)
        and order <= MOST_STATES
        and minors <= MOST_MINORS
        and size * (order + 2) <= MOST_COEFFICIENTS
        and terms * minors * (order + 8) ** 2 <= MOST_TERMS
    )


def _squared_frequency(omega: float, dt: float, outwards: float) -> float:
    angle = omega * dt / 2 * outwards if dt else 0.0
    nu = omega if not dt else math.tan(angle) if angle < math.pi / 2 else math.inf
    return nu * nu * outwards


def _pieces(nominal: fmpq_poly, ends: tuple[float, float] = (0.0, math.inf)) -> list[Piece]:
    """Intervals of x that cover a band, and are short near the roots of a polynomial."""
    first, last = _root_exponents(nominal)
    cuts = [2.0**e for e in range(2 * first - 2, 2 * last + 7, 4)]
    cuts = [ends[0], *(cut for cut in cuts if ends[0] < cut < ends[1]), ends[1]]
    return [
        Piece(start, end, False) if end < math.inf else Piece(0.0, (1 + 2 * EPS) / start, True)
        for start, end in itertools.pairwise(cuts)
    ]


def _root_exponents(p: fmpq_poly) -> tuple[int, int]:
    """Powers of two near the smallest and the largest root that is not zero."""
    sizes = [(k, c.p.bit_length() - c.q.bit_length()) for k, c in enumerate(p.coeffs()) if c]
    (i, first), (j, last) = sizes[0], sizes[-1]
    least = min(((first - size) // (k - i) for k, size in sizes[1:]), default=0)
    most = max(((size - last) // (j - k) for k, size in sizes[:-1]), default=0)
    return max(-200, min(least, most, 200)), min(200, max(least, most, -200))


def _is_narrow(cell: Cell, axis: int) -> bool:
    return bool(cell.upper[axis] - cell.lower[axis] <= NARROWEST)


def _halved(cell: Cell, axis: int) -> list[Cell]:
    lower, upper = cell.lower.copy(), cell.upper.copy()
    lower[axis] = upper[axis] = (cell.lower[axis] + cell.upper[axis]) / 2
    return [cell._replace(upper=upper), cell._replace(lower=lower)]
