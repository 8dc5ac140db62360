"""Reads a cvxpy problem with products of variables, and writes the answer back into it."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds
from scipy import sparse

from ctrlbmi.core import bisection
from ctrlbmi.core.algebra import Monomials
from ctrlbmi.core.cones import Cone, triangle
from ctrlbmi.core.problem import ASYMMETRY, Problem
from ctrlbmi.core.rewriting import Rewriter
from ctrlbmi.core.solution import Solution
from ctrlbmi.core.tightening import with_derived_bounds
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import Run

Rows: TypeAlias = sparse.csr_array
CVXPY_STATUS = {
    "optimal": cp.OPTIMAL,
    "local": cp.OPTIMAL_INACCURATE,
    "feasible": cp.OPTIMAL_INACCURATE,
    "limit": cp.USER_LIMIT,
    "infeasible": cp.INFEASIBLE,
    "unbounded": cp.UNBOUNDED,
    "unknown": cp.SOLVER_ERROR,
}


class Reading:
    """`problem` is the user's, with the cost times `sign` to be minimized.

    With `derive`, variables whose bounds follow from the constraints are preferred as x.
    """

    def __init__(self, source: Any, run: Run, *, derive: bool) -> None:
        self._source, self._variables = source, source.variables()
        if not self._variables:
            raise InputError("the problem has no variables")
        self.sign = -1 if isinstance(source.objective, cp.Maximize) else 1
        rewriter = Rewriter(self._variables)
        with warnings.catch_warnings(action="ignore"):
            monomials, blocks = _polynomial_rows(source, rewriter, self.sign)
        rows, cones, lower, upper = _with_bounds_apart(blocks, monomials.variables)
        problem, place = _split(monomials, rows, cones, lower, upper, run if derive else None)
        self._places = {key: np.where(p < 0, -1, place[p]) for key, p in rewriter.places.items()}
        names = [variable.name() for variable in self._variables]
        self._names = {
            variable.id: name if names.count(name) == 1 else f"{name}#{variable.id}"
            for variable, name in zip(self._variables, names, strict=True)
        }
        places = {self._names[key]: p for key, p in self._places.items()}
        self.problem = replace(problem, places=places)

    def named_start(self, initial: Any) -> Any:
        """`initial` with names for its variables; by default, the values that they hold."""
        if initial is None:
            held = {v: v.value for v in self._variables if v.value is not None}
            places = [self._places[variable.id].ravel() for variable in held]
            initial = (
                held
                if np.isin(np.arange(self.problem.nx), np.concatenate([[], *places])).any()
                else None
            )
        if not isinstance(initial, Mapping):
            return initial
        return {
            self._names.get(getattr(key, "id", None), key): value for key, value in initial.items()
        }

    def write(self, solution: Solution) -> Solution:
        """Fill in the variables and the problem; return the solution with the user's own cost."""
        for variable in self._variables:
            array = solution.variables.get(self._names[variable.id])
            variable.save_value(None if array is None else variable.project(np.array(array)))
        value = float(self._source.objective.value) if np.isfinite(solution.value) else np.nan
        if np.isfinite(value):  # a convex cost was solved through an epigraph, to a tolerance
            proved = solution.lower_bound if self.sign > 0 else -solution.upper_bound
            lower, upper = sorted((value, self.sign * min(proved, self.sign * value)))
            solution = replace(solution, value=value, lower_bound=lower, upper_bound=upper)
        settled = solution.status == "feasible" and not self.problem.has_cost
        self._source._status = cp.OPTIMAL if settled else CVXPY_STATUS[solution.status]
        self._source._value = None if solution.status == "unknown" else solution.value
        return solution


def _polynomial_rows(
    source: Any, rewriter: Rewriter, sign: int
) -> tuple[Monomials, list[tuple[Cone, Rows]]]:
    """The cost, as a first block, and then every constraint as polynomials in a cone."""
    objective = sign * rewriter.convex(source.objective, "the objective").args[0]
    affine: list[tuple[Cone, Any, str]] = []
    curved = []
    for number, constraint in enumerate([*source.constraints, *rewriter.implied]):
        name = f"constraint {number} ({_shortened(constraint)})"
        strict = getattr(constraint, "_is_strict", False)
        rewritten = rewriter.convex(constraint, name)
        parts = list(_affine_parts(rewritten, strict))
        if strict and (not parts or parts[0][0].kind == "zero"):
            raise InputError(f"{name} cannot be strict: only affine or polynomial inequalities can")
        affine += [(cone, expression, name) for cone, expression in parts]
        curved += [] if parts else [rewritten]
    factors = [side for product in rewriter.products for side in (product.left, product.right)]
    expressions = [*factors, *(expression for _, expression, _ in affine)]

    # One call to cvxpy gives all the affine maps, as its first equality, and the convex cones.
    size = rewriter.entries.size
    stacked = cp.hstack([*(cp.vec(each, order="C") for each in expressions), rewriter.entries[:1]])
    matrix, cones, offsets = _conic_form(
        cp.Problem(cp.Minimize(objective), [stacked == 0, *curved])
    )
    matrix = sparse.vstack(
        [matrix[[0]], -matrix[1 : 1 + stacked.size], matrix[1 + stacked.size :]], "csr"
    )
    ends = 1 + np.cumsum([0, *(each.size for each in expressions)])
    maps = [matrix[start:stop] for start, stop in itertools.pairwise(ends)]

    numbers = np.full(matrix.shape[1], -1)  # each column's monomial, if it is a variable
    numbers[0] = 0
    numbers[offsets[rewriter.entries.id] + np.arange(size)] = 1 + np.arange(size)
    extra = numbers < 0
    for product in rewriter.products:
        extra[offsets[product.variable.id] + np.arange(product.variable.size)] = False
    numbers[extra] = 1 + size + np.arange(extra.sum())
    monomials = Monomials(size + int(extra.sum()))
    known = np.flatnonzero(numbers >= 0)
    meaning = Rows((np.ones(len(known)), (known, numbers[known])), (len(numbers), Monomials.WIDTH))
    for product, left, right in zip(rewriter.products, maps[::2], maps[1::2], strict=False):
        sides = _times(left, meaning)[product.i], _times(right, meaning)[product.j]
        meaning += monomials.products(
            *sides, offsets[product.variable.id] + product.out, len(numbers)
        )

    blocks = [(Cone("zero"), _times(matrix[[0]], meaning))]
    for (cone, _, name), rows in zip(affine, maps[len(factors) :], strict=True):
        rows = _times(rows, meaning)
        blocks.append((cone, _packed(rows, cone, name) if cone.kind == "semidefinite" else rows))
    start = 1 + stacked.size
    for cone in (replace(cones[0], count=cones[0].count - stacked.size), *cones[1:]):
        blocks.append((cone, _times(matrix[start : start + cone.rows], meaning)))
        start += cone.rows
    return monomials, blocks


def _times(rows: Rows, meaning: Rows) -> Rows:
    """``rows @ meaning``, without work in the unused columns."""
    narrow = meaning[:, : meaning.indices.max(initial=0) + 1]
    product = (rows @ narrow).tocsr()
    return Rows((product.data, product.indices, product.indptr), (rows.shape[0], Monomials.WIDTH))


def _affine_parts(constraint: Any, strict: bool) -> Iterator[tuple[Cone, Any]]:
    """The constraint as affine expressions in cones, if it can be written so."""
    if isinstance(constraint, kinds.PSD):
        shape = constraint.args[0].shape
        yield Cone("semidefinite", shape[-1], int(np.prod(shape[:-2])), strict), constraint.args[0]
    elif isinstance(constraint, kinds.Equality | kinds.Zero):
        yield Cone("zero", 1, constraint.size), constraint.expr
    elif isinstance(constraint, kinds.Inequality):
        small, large = constraint.args
        absolute = isinstance(small, cp.abs) or (isinstance(small, cp.norm_inf) and small.size == 1)
        sides = [large - small.args[0], large + small.args[0]] if absolute else [large - small]
        if sides[0].is_affine():
            yield from ((Cone("nonnegative", 1, side.size, strict), side) for side in sides)


def _conic_form(problem: Any) -> tuple[Rows, list[Cone], dict[int, int]]:
    """cvxpy's rows on (1, its variables), the cost first; their cones; each variable's column."""
    data = problem.get_problem_data(cp.CLARABEL, solver_opts={"use_quad_obj": False})[0]
    program, dims = data[cp.settings.PARAM_PROB], data["dims"]
    cost = np.append(program.apply_parameters()[1], data["c"])
    matrix = sparse.vstack([cost[None], sparse.hstack([data["b"][:, None], -data["A"]])], "csr")
    cones = [Cone("zero", 1, dims.zero), Cone("nonnegative", 1, dims.nonneg)]
    cones += [Cone("second-order", size) for size in dims.soc]
    cones += [Cone("semidefinite", size) for size in dims.psd]
    cones += [Cone("exponential", 3, dims.exp), *(Cone("power", 3, power=a) for a in dims.p3d)]
    if sum(cone.rows for cone in cones) != len(data["b"]):
        raise InputError("the problem needs a generalized power cone, which is not supported")
    return Rows(matrix), cones, {key: 1 + column for key, column in program.var_id_to_col.items()}


def _packed(rows: Rows, cone: Cone, name: str) -> Rows:
    """A matrix inequality's packed rows. cvxpy would take the symmetric part without a word."""
    i, j, weights = triangle(cone.size)
    starts = cone.size**2 * np.arange(cone.count)[:, None]
    lower, upper = (
        rows[(starts + i * cone.size + j).ravel()],
        rows[(starts + j * cone.size + i).ravel()],
    )
    error = (lower - upper).tocoo()
    used, which = np.unique(rows.indices, return_inverse=True)
    sizes = np.zeros(len(used))
    np.maximum.at(sizes, which, abs(rows.data))
    allowed = ASYMMETRY * sizes[np.searchsorted(used, error.col)] + 1e-14 * sizes.max(initial=0)
    wrong = error.row[abs(error.data) > allowed] % len(i)
    if len(wrong):
        raise InputError(
            f"{name} is not symmetric: entries ({i[wrong[0]]}, {j[wrong[0]]}) and "
            f"({j[wrong[0]]}, {i[wrong[0]]}) differ; look for a missing transpose, "
            "or a variable that needs symmetric=True"
        )
    return Rows((lower + upper).multiply(np.tile(weights, cone.count)[:, None] / 2))


def _with_bounds_apart(
    blocks: list[tuple[Cone, Rows]], size: int
) -> tuple[Rows, list[Cone], Array, Array]:
    """Take the rows that bound one variable out as bounds, and drop those that say nothing."""
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    kept, cones = [blocks[0][1]], []
    for cone, rows in blocks[1:]:
        rows.eliminate_zeros()
        if cone.width == 1:
            keep = np.ones(cone.count, bool)
            for k in range(cone.count):
                span = slice(*rows.indptr[k : k + 2])
                terms = dict(zip(rows.indices[span].tolist(), rows.data[span], strict=True))
                keep[k] = not _absorbed(terms, cone, lower, upper)
            rows, cone = rows[keep], replace(cone, count=int(keep.sum()))
        if not np.isfinite(rows.data).all():
            raise InputError("the problem's data has infinite entries")
        if cone.count:
            kept.append(rows)
            cones.append(cone)
    return sparse.vstack(kept, "csr"), cones, lower, upper


def _absorbed(terms: dict[int, float], cone: Cone, lower: Array, upper: Array) -> bool:
    """Move a scalar row into the bounds, if it is one; True if the row is then not needed."""
    constant = terms.pop(0, 0.0)
    if not terms or constant == np.inf:
        return (
            constant == 0
            if cone.kind == "zero"
            else constant > 0 or (constant == 0 and not cone.strict)
        )
    (number, slope), *others = terms.items()
    if others or number > len(lower) or cone.kind == "zero":
        return False
    k, edge = number - 1, -constant / slope + 0.0
    if not (edge <= upper[k] if slope > 0 else edge >= lower[k]):
        return False  # an empty range stays a row, for the solver to prove infeasible
    lower[k], upper[k] = (
        (max(lower[k], edge), upper[k]) if slope > 0 else (lower[k], min(upper[k], edge))
    )
    return not cone.strict


def _split(
    monomials: Monomials, rows: Rows, cones: list[Cone], lower: Array, upper: Array, run: Run | None
) -> tuple[Problem, Array]:
    """Choose the fewest complicating variables, unless only a larger set has bounds."""
    in_cost = np.isin(1 + np.arange(len(lower)), rows[[0]].indices)
    weights = 1 + 1e-2 * np.isinf(upper - lower) - 1e-3 * in_cost
    problem, place = monomials.problem(rows, cones, monomials.cover(rows, weights), lower, upper)
    if run is None or bisection.applies(problem):
        return problem, place
    in_x = np.arange(len(lower)) < problem.nx
    for wanted in (in_x, np.append(in_x[: problem.nx], problem.coupled)):
        problem = with_derived_bounds(problem, wanted, run) or problem
        unbounded = np.isinf(problem.upper - problem.lower)
        if not unbounded[in_x].any():
            return problem, place
    chosen = monomials.cover(rows, 1.0 + len(lower) * unbounded[place])
    if unbounded[place][chosen].any():
        return problem, place
    return monomials.problem(rows, cones, chosen, problem.lower[place], problem.upper[place])


def _shortened(constraint: Any) -> str:
    text = " ".join(str(constraint).split())
    names = ", ".join(variable.name() for variable in constraint.variables())
    return text if len(text) <= 60 else f"in {names}"
