"""Units for a conic problem's variables, rows and cost. They are powers of two, and so exact."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from ctrlbmi.core.conic.cones import Cone, all_heads, rows_of
from ctrlbmi.core.conic.program import Conic
from ctrlbmi.proofs.duals import Lifting
from ctrlbmi.runtime.arrays import Array

ZOOM = 1e-5  # a variable's unit shrinks by no more than this from one solve to the next
LARGEST_EXPONENT = 150
SMALLEST = (
    1e-140  # data below this could underflow when it is scaled, and above its inverse overflow
)


@dataclass(frozen=True)
class Scaled:
    """`problem` in new units: its v times `units`, and its cost times `cost_unit`, are the old."""

    problem: Conic
    units: Array
    cost_unit: float = 1.0

    @classmethod
    def unchanged(cls, problem: Conic) -> "Scaled":
        """The problem in its own units."""
        return cls(problem, np.ones(len(problem.lower)))

    @classmethod
    def to_units(cls, problem: Conic, sizes: Array) -> "Scaled":
        """Variables of these sizes become of size one, and so do the rows and the cost."""
        data = abs(np.concatenate([problem.rows.data, problem.cost, problem.lower, problem.upper]))
        if np.any((data > 0) & (data < np.inf) & ((data < SMALLEST) | (data > 1 / SMALLEST))):
            return cls.unchanged(problem)
        lifting = problem.lifting
        if lifting is not None:  # the multiples of one variable share its unit
            largest = np.zeros(len(sizes))
            np.maximum.at(largest, lifting.source, sizes)
            sizes = np.where(lifting.source > 0, largest[lifting.source], 1)
        right = np.append(1.0, _power_of_two(sizes))
        first, second = all_heads(problem.cones)
        roots = _power_of_two(np.sqrt(head_sizes(problem.cones, abs(problem.rows) @ right)))
        left = 1 / (roots[first] * roots[second])
        unit = float(_power_of_two(abs(problem.cost * right)[1:].max(initial=0)))

        def scale(matrix: sparse.csc_array) -> sparse.csc_array:
            factors = left[matrix.indices] * np.repeat(right, np.diff(matrix.indptr))
            parts = (matrix.data * factors, matrix.indices.copy(), matrix.indptr.copy())
            return sparse.csc_array(parts, matrix.shape)

        scaled = Conic(
            problem.cost * right / unit,
            scale(problem.rows),
            problem.cones,
            problem.lower / right[1:],
            problem.upper / right[1:],
            None if problem.errors is None else scale(problem.errors),
            problem.cost_errors * right / unit,
            lifting
            and Lifting(lifting.source, lifting.reach / right[1:], lifting.weights * right[1:]),
        )
        return cls(scaled, right[1:], unit)

    def resembles(self, other: "Scaled") -> bool:
        """Whether a solver would hardly notice the difference."""
        ratios = np.append(self.units / other.units, self.cost_unit / other.cost_unit)
        sizes = [abs(each.problem.rows.data) for each in (self, other)]
        if sizes[0].shape == sizes[1].shape:
            ratios = np.append(ratios, sizes[0][sizes[1] > 0] / sizes[1][sizes[1] > 0])
        return bool(np.all((ratios < 32) & (ratios > 1 / 32)))

    def sizes_near(self, v: Array) -> Array:
        """Units that suit a point of the scaled problem: no smaller than where a row feels them."""
        rows, (first, second) = self.problem.rows, all_heads(self.problem.cones)
        heads = head_sizes(self.problem.cones, abs(rows) @ np.append(1.0, abs(v)))
        columns = np.repeat(np.arange(rows.shape[1]), np.diff(rows.indptr))
        effect = np.zeros(rows.shape[1])
        np.maximum.at(
            effect, columns, abs(rows.data) / np.sqrt(heads[first] * heads[second])[rows.indices]
        )
        return self.units * np.maximum(abs(v), np.clip(1 / np.maximum(effect[1:], 1), ZOOM, 1))


def head_sizes(cones: tuple[Cone, ...], terms: Array) -> Array:
    """A positive size for each row that is a head, from the sizes of all the rows."""
    first, second = all_heads(cones)
    sizes, alone = np.zeros(len(terms)), first == second
    np.maximum.at(sizes, first[alone], terms[alone])
    implied = np.zeros(len(terms))
    for own, other in ((first, second), (second, first)):
        np.maximum.at(implied, own, terms**2 / np.where(sizes[other] > 0, sizes[other], np.inf))
    sizes = np.where(sizes > 0, sizes, implied)
    return np.where(sizes > 0, sizes, 1.0)


def is_well_scaled(problem: Conic, limit: float) -> bool:
    """Whether the largest entry of each column, scalar row and the cost is within a factor of 1.

    No variable may be confined to a smaller range, either.
    """
    rows, entries = problem.rows, abs(problem.rows.data)
    by_row, ranging = np.zeros(rows.shape[0]), problem.lower < problem.upper
    np.maximum.at(by_row, rows.indices[rows.indptr[1] :], entries[rows.indptr[1] :])
    largest = np.concatenate(
        [
            np.maximum.reduceat(entries, rows.indptr[:-1][np.diff(rows.indptr) > 0]),
            by_row[rows_of(problem.cones, "zero", "nonnegative")],
            [abs(problem.cost[1:]).max(initial=0)],
            np.minimum(np.maximum(abs(problem.lower), abs(problem.upper)), 1)[ranging],
        ]
    )
    return bool(np.all((largest == 0) | ((largest <= limit) & (largest >= 1 / limit))))


def sizes_from_data(problem: Conic) -> Array:
    """The units of v that bring the entries nearest to one, by least squares on their logarithms.

    Entries that stay far from one, such as a margin or a generous bound, lose their weight.
    """
    table = sparse.vstack([problem.rows, sparse.csr_array(problem.cost[None])], format="coo")
    height, width = table.shape
    kept = (table.data != 0) & ((table.row < height - 1) | (table.col > 0))
    row, column, logarithm = table.row[kept], table.col[kept], np.log2(abs(table.data[kept]))
    first, second = (np.append(heads, height - 1) for heads in all_heads(problem.cones))
    places = np.column_stack([first[row], second[row], height + column]).ravel()
    values = np.column_stack([np.full((len(row), 2), 0.5), column > 0])
    weights = np.ones(len(row))
    for _ in range(3):
        parts = ((values * weights[:, None]).ravel(), places, 3 * np.arange(len(row) + 1))
        matrix = sparse.csr_array(parts, (len(row), height + width))
        exponents = lsqr(matrix, -weights * logarithm, 1e-3, 1e-5, 1e-5, iter_lim=100)[0]
        misfit = abs(matrix @ exponents / weights + logarithm)
        if misfit.max(initial=0) < 6:
            break
        weights = 1 / np.sqrt(np.maximum(misfit / 3, 1))
    sizes = 2.0 ** np.clip(exponents[height + 1 :], -LARGEST_EXPONENT, LARGEST_EXPONENT)
    reach = np.maximum(abs(problem.lower), abs(problem.upper))
    return np.minimum(sizes, np.where(reach > 0, reach, np.inf))


def _power_of_two(sizes: Array) -> Array:
    exponents = np.round(np.log2(np.where(sizes > 0, sizes, 1)))
    return np.ldexp(1.0, np.clip(exponents, -LARGEST_EXPONENT, LARGEST_EXPONENT).astype(int))
