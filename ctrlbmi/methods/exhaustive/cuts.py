"""Conditions that every admissible controller meets, in a form that vertices can refute.

Fix a point s. The loop's characteristic function D is affine in each gain, and so is N, where N / D
is the response at s between two fixed directions. A cut says ``|N| <= g |D|``, where g is 1 for a
requirement, and the objective's value for a cut that is soft.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ctrlbmi.methods.exhaustive.rounding import ROUNDING, minors
from ctrlbmi.runtime.arrays import Array

SAFETY = 1e-9  # beside its error, a cut must fail by this share of its two sides
Products = Sequence[tuple[int, ...]]


class Polynomials(NamedTuple):
    """Coefficients of the products of the gains' changes, a row for each cut, and their errors."""

    values: Array
    errors: Array

    @classmethod
    def of(cls, H: Array, errors: Array, products: Products) -> "Polynomials":
        """``det(I - H diag(changes))``. A last row and column beyond the gains' give N instead."""
        count = max((k + 1 for each in products for k in each), default=0)
        subsets = [(*each, *range(count, H.shape[1])) for each in products]
        values, bounds = minors(H, errors, subsets)
        return cls(values * (-1.0) ** np.array(list(map(len, products))), bounds)

    def times(self, factors: Array) -> "Polynomials":
        """Each row times a positive number."""
        return Polynomials(self.values * factors[:, None], self.errors * factors[:, None])


@dataclass(frozen=True)
class Cuts:
    """`table` has, for each cut, the rows Re N, Im N, Re D, Im D, and the errors of N and D."""

    table: Array
    is_soft: Array

    @classmethod
    def of(cls, N: Polynomials, D: Polynomials, *, is_soft: bool) -> "Cuts":
        """Those that are finite. The errors cover the rounding of a later evaluation too."""
        count = N.values.shape[1]
        errors = [p.errors + (count + 16) * ROUNDING * abs(p.values) for p in (N, D)]
        parts = [N.values.real, N.values.imag, D.values.real, D.values.imag, *errors]
        table = np.stack(parts, axis=1)
        table /= abs(table).max(axis=(1, 2), keepdims=True)
        table = table[np.isfinite(table).all(axis=(1, 2))]
        return cls(table, np.full(len(table), is_soft))

    @classmethod
    def trivial(cls, products: Products) -> "Cuts":
        """The one cut ``0 <= 1``."""
        table = np.zeros((1, 6, len(products)))
        table[0, 2, 0] = 1
        return cls(table, np.zeros(1, bool))

    @classmethod
    def joined(cls, parts: Sequence["Cuts"]) -> "Cuts":
        """The cuts of all the parts, in their order."""
        return cls(*map(np.concatenate, zip(*((p.table, p.is_soft) for p in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.table)

    def take(self, which: Array) -> "Cuts":
        """Some of the cuts."""
        return Cuts(self.table[which], self.is_soft[which])


class Source(Protocol):
    """A criterion, as far as cuts can express it."""

    def probe(self, changes: Array, target: float) -> tuple[list[Cuts], Array]:
        """Cuts that fail or nearly fail at some gains, and what the criterion says of each.

        That is an estimate of the objective or, from a requirement, inf if it is not met.
        """
