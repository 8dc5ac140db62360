"""The blocks of which a diagram is made. Each has a `shape`: (outputs, inputs)."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
from scipy.linalg import block_diag

from ctrlbmi.models.realization import matrices_of
from ctrlbmi.models.system import System
from ctrlbmi.models.transfer import realize
from ctrlbmi.proofs.given import Given, Transfer
from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.arrays import Array, holds_symbols, real_array
from ctrlbmi.runtime.errors import InputError

if TYPE_CHECKING:
    from ctrlbmi.models.parameters import Bounded, Parameter

Polynomials: TypeAlias = list[list[list[Any]]]  # by row and column, the highest power first


@dataclass(frozen=True, eq=False)
class Linear:
    """A linear system or a gain.

    `source` has the user's numbers. `system` realizes them and `given` is what claims are checked
    on; an improper transfer matrix has neither. The time base is the diagram's.
    """

    source: System | Transfer
    system: System | None
    given: Given | None

    @property
    def shape(self) -> tuple[int, int]:
        return _shape(self.source)


@dataclass(frozen=True, eq=False)
class Parametric:
    """A linear system whose entries or coefficients are rational in parameters, of either kind."""

    source: System | Transfer

    @property
    def shape(self) -> tuple[int, int]:
        return _shape(self.source)

    @functools.cached_property
    def symbols(self) -> "tuple[Bounded, ...]":
        from ctrlbmi.models.parameters import symbols_in

        return symbols_in(entries_of(self.source))

    @property
    def parameters(self) -> "tuple[Parameter, ...]":
        """The symbols that are to be chosen."""
        from ctrlbmi.models.parameters import Parameter

        return tuple(x for x in self.symbols if isinstance(x, Parameter))

    @property
    def uncertain(self) -> tuple[Uncertainty, ...]:
        """The other symbols."""
        from ctrlbmi.models.parameters import Uncertain

        return tuple(x.block for x in self.symbols if isinstance(x, Uncertain))

    @property
    def divisions(self) -> list[Any]:
        """The entries, and the reciprocals of the leading coefficients of the denominators."""
        rows = self.source.den if isinstance(self.source, Transfer) else []
        return [*entries_of(self.source), *(1 / p[0] for row in rows for p in row)]

    @property
    def system(self) -> System | None:
        """A realization whose entries are expressions; None if it is improper."""
        if isinstance(self.source, System):
            return self.source
        return _companion_forms(self.source) if _is_proper(self.source) else None


@dataclass(frozen=True)
class TimeDelay:
    """A delay of one signal by a positive time."""

    time: float
    shape: ClassVar[tuple[int, int]] = (1, 1)


@dataclass(frozen=True, eq=False)
class TunableBlock:
    """A member of a structure. Occurrences of one block share their `identity`.

    `unsized` says of the outputs and of the inputs whether one stands for as many as will fit.
    """

    name: str
    structure: Any
    shape: tuple[int, int]
    identity: str
    unsized: tuple[bool, bool] = (False, False)


@dataclass(frozen=True)
class UncertainBlock:
    """One copy of uncertain dynamics or, in an expanded diagram, of an uncertain parameter."""

    uncertainty: Uncertainty

    @property
    def name(self) -> str:
        return self.uncertainty.name

    @property
    def shape(self) -> tuple[int, int]:
        return self.uncertainty.shape or (1, 1)

    @property
    def uncertain(self) -> tuple[Uncertainty, ...]:
        return (self.uncertainty,)


@dataclass(frozen=True)
class Signal:
    """A point on a wire, where a loop can be read, driven or opened."""

    name: str | None = None
    shape: ClassVar[tuple[int, int]] = (1, 1)


Leaf: TypeAlias = Linear | Parametric | TimeDelay | TunableBlock | UncertainBlock | Signal


def leaf_of(source: System | Transfer, dt: float | None) -> Linear | Parametric:
    """The block of some matrices or coefficients, which may hold parameters."""
    if holds_symbols(list(entries_of(source))):
        leaf = Parametric(source if isinstance(source, System) else _trimmed(source))
        if leaf.uncertain:  # two parameters with one name are an error here
            from ctrlbmi.models.rational import check_denominators

            check_denominators(leaf.divisions, only_uncertain=True)
        return leaf
    if isinstance(source, System):
        A, B, C, D = (real_array(name, getattr(source, name)) for name in "ABCD")
        system = System(A, B, C, D)
        return Linear(system, system, matrices_of(system))
    source = _trimmed(Transfer(_numbers(source.num), _numbers(source.den)))
    if not _is_proper(source):
        return Linear(source, None, None)
    try:
        return Linear(source, *realize(source, dt or 0))
    except OverflowError:
        raise InputError(
            "a transfer function has coefficients whose ratios overflow; rescale it"
        ) from None


def gain_leaf(matrix: Array) -> Linear | Parametric:
    """The block of a static gain."""
    return leaf_of(System.from_matrix(matrix, 0, 0), None)


def part_of(source: System | Transfer, rows: Sequence[int], columns: Sequence[int]) -> Any:
    """Some rows and columns of a transfer matrix, or of a system with the states that join them."""
    if isinstance(source, Transfer):
        num, den = ([[side[i][j] for j in columns] for i in rows] for side in source[:2])
        return Transfer(num, den)
    part = source.channel(columns, rows)
    links = part.A != 0
    used = reached(links, np.any(part.B != 0, axis=1))
    used &= reached(links.T, np.any(part.C != 0, axis=0))
    return System(part.A[np.ix_(used, used)], part.B[used], part.C[:, used], part.D)


def reached(links: Array, start: Array) -> Array:
    """The nodes that paths from `start` reach, where ``links[i, j]`` leads from j to i."""
    found, new = start.copy(), start
    while new.any():
        new = links[:, new].any(axis=1) & ~found
        found |= new
    return found


def is_improper(leaf: Leaf) -> bool:
    """Whether a block has no realization."""
    source = getattr(leaf, "source", None)
    return isinstance(source, Transfer) and not _is_proper(source)


def is_static(source: System | Transfer) -> bool:
    """Whether a system is a gain."""
    if isinstance(source, System):
        return source.order == 0
    return all(len(p) <= 1 for side in source[:2] for row in side for p in row)


def entries_of(source: System | Transfer) -> Iterator[Any]:
    """The entries or coefficients that may be expressions."""
    if isinstance(source, Transfer):
        return (c for side in source[:2] for row in side for p in row for c in p)
    blocks = (source.A, source.B, source.C, source.D)
    return (entry for block in blocks if block.dtype == object for entry in block.flat)


def _shape(source: System | Transfer) -> tuple[int, int]:
    if isinstance(source, Transfer):
        return len(source.num), len(source.num[0])
    return source.D.shape[0], source.D.shape[1]


def _numbers(side: Polynomials) -> Polynomials:
    return [[[c if isinstance(c, Fraction) else float(c) for c in p] for p in row] for row in side]


def _trimmed(transfer: Transfer) -> Transfer:
    def trimmed(p: list[Any]) -> list[Any]:
        zeros = [c == 0 or getattr(c, "is_zero", False) is True for c in p]
        return list(p[[*zeros, False].index(False) :])

    num, den = ([list(map(trimmed, row)) for row in side] for side in transfer[:2])
    if not all(p for row in den for p in row):
        raise InputError("a transfer function's denominator is zero")
    return Transfer(num, den)


def _is_proper(transfer: Transfer) -> bool:
    rows = zip(transfer.num, transfer.den, strict=True)
    return all(len(num) <= len(den) for row in rows for num, den in zip(*row, strict=True))


def _companion_forms(transfer: Transfer) -> System:
    """A companion form for each denominator of each column."""
    p, m = _shape(transfer)
    D = np.zeros((p, m), object)
    As, Bs, Cs = [np.zeros((0, 0), object)], [np.zeros((0, m), object)], [np.zeros((p, 0), object)]
    for j in range(m):
        rows = [i for i in range(p) if transfer.num[i][j]]
        for den in dict.fromkeys(tuple(transfer.den[i][j]) for i in rows):
            n, monic = len(den) - 1, np.array(den[1:], object) / den[0]
            A, B, C = np.eye(n, k=-1).astype(object), np.zeros((n, m)), np.zeros((p, n), object)
            A[:1], B[:1, j] = -monic, 1
            for i in rows:
                if tuple(transfer.den[i][j]) == den:
                    num = np.array([0] * (n + 1) + transfer.num[i][j], object)[-n - 1 :] / den[0]
                    D[i, j], C[i] = num[0], num[1:] - monic * num[0]
            As, Bs, Cs = [*As, A], [*Bs, B], [*Cs, C]
    return System(block_diag(*As), np.vstack(Bs), np.hstack(Cs), D)
