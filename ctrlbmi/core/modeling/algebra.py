"""Vectors of polynomials in numbered variables, and the choice of the complicating ones."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.conic.cones import Cone
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError


class Monomials:
    """Numbers the monomials as they turn up. A vector of polynomials is a sparse matrix on them.

    Monomial 0 is the constant, and monomial 1 + k is variable k.
    """

    MOST_TERMS = 1_000_000
    WIDTH = 2**18  # columns of every such matrix, so that they all fit together

    def __init__(self, variables: int) -> None:
        self.variables = variables
        self.factors: list[tuple[int, ...]] = [(), *((k,) for k in range(variables))]
        self._numbers = {factors: k for k, factors in enumerate(self.factors)}

    def products(
        self, left: sparse.csr_array, right: sparse.csr_array, out: Array, size: int
    ) -> sparse.csr_array:
        """Multiply two vectors entry by entry, and add product k into entry ``out[k]``."""
        a, b = np.diff(left.indptr), np.diff(right.indptr)
        if a @ b.astype(float) > self.MOST_TERMS:
            raise InputError(
                f"a product in the problem has over {self.MOST_TERMS} terms, which is too large; "
                "for output feedback on such a plant, use hinfsyn, h2syn or stabilize"
            )
        row = np.repeat(np.arange(len(a)), a * b)
        i, j = np.divmod(np.arange(len(row)) - np.repeat(np.cumsum(a * b) - a * b, a * b), b[row])
        i, j = i + left.indptr[row], j + right.indptr[row]
        pairs, which = np.unique(
            left.indices[i].astype(np.int64) * self.WIDTH + right.indices[j], return_inverse=True
        )
        numbers = np.array([self._times(*divmod(int(pair), self.WIDTH)) for pair in pairs], int)
        data = left.data[i] * right.data[j]
        return sparse.csr_array((data, (out[row], numbers[which])), (size, self.WIDTH))

    def _times(self, first: int, second: int) -> int:
        factors = tuple(sorted(self.factors[first] + self.factors[second]))
        if factors not in self._numbers:
            if len(self.factors) >= self.WIDTH:
                raise InputError(f"the problem has over {self.WIDTH} distinct products: too many")
            self._numbers[factors] = len(self.factors)
            self.factors.append(factors)
        return self._numbers[factors]

    def cover(self, rows: sparse.csr_array, weights: Array) -> Array:
        """The lightest set of variables that, once fixed, leaves every row affine."""
        edges = {
            pair
            for k in np.unique(rows.indices)
            for pair in itertools.combinations(self.factors[k], 2)
        }
        if not edges:
            return np.zeros(self.variables, bool)
        from scipy.optimize import LinearConstraint, milp

        ends = np.array(sorted(edges))
        row = np.repeat(np.arange(len(ends)), 2)
        meets = sparse.csr_array(
            (np.ones(ends.size), (row, ends.ravel())), (len(ends), self.variables)
        )
        found = milp(
            weights,
            constraints=LinearConstraint(meets, lb=1),
            integrality=np.ones(self.variables),
            bounds=(0, 1),
            options={"node_limit": 200, "time_limit": 1.0},
        )
        return np.isin(np.arange(self.variables), ends) if found.x is None else found.x > 0.5

    def problem(
        self, rows: sparse.csr_array, cones: Sequence[Cone], in_x: Array, lower: Array, upper: Array
    ) -> tuple[Problem, Array]:
        """The problem with the chosen variables as x, and each variable's place in its (x, y)."""
        order = np.argsort(~in_x, kind="stable")
        place, nx = np.argsort(order), int(in_x.sum())
        width = self.variables - nx + 1
        powers: dict[tuple[int, ...], int] = {(): 0}
        used, which = np.unique(rows.indices, return_inverse=True)
        columns = np.zeros(len(used), int)
        for k, number in enumerate(used):
            places = sorted(place[list(self.factors[number])].tolist())
            column = places.pop() - nx + 1 if places and places[-1] >= nx else 0
            columns[k] = powers.setdefault(tuple(places), len(powers)) * width + column
        terms = sparse.csr_array(
            (rows.data, columns[which], rows.indptr), (rows.shape[0], len(powers) * width)
        )
        exponents = np.array(
            [np.bincount(np.array(factors, int), minlength=nx) for factors in powers]
        )
        return Problem(exponents, terms, tuple(cones), lower[order], upper[order]), place
