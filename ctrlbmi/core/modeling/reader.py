"""Reads a cvxpy problem with products of variables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ctrlbmi.core.bmi import bisection
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.bmi.tightening import with_derived_bounds
from ctrlbmi.core.conic.cones import Cone
from ctrlbmi.core.modeling.algebra import Monomials
from ctrlbmi.core.modeling.cvxpy_rows import Rows, polynomial_rows
from ctrlbmi.core.modeling.rewriting import Rewriter
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.quiet import no_warnings
from ctrlbmi.runtime.run import Run


class Reading:
    """`problem` is the user's `source`, with the cost times `sign` to be minimized.

    `names` has the name of each of the user's variables in ``problem.places``, by its id. With
    `derive`, variables whose bounds follow from the constraints are preferred as x. The `held`
    ones are in x in any case.
    """

    def __init__(self, source: Any, run: Run, *, derive: bool, held: Sequence[Any] = ()) -> None:
        self.source, variables = source, source.variables()
        if not any(variable.size for variable in variables):
            raise InputError("the problem has no variables")
        self.sign = -1 if isinstance(source.objective, cp.Maximize) else 1
        with no_warnings():
            rewriter, *data = _read(source, self.sign, {})
        monomials, rows, cones, lower, upper = data
        if held:
            in_x = np.zeros(len(lower), bool)
            in_x[np.concatenate([rewriter.places[each.id].ravel() for each in held])] = True
            in_x |= monomials.cover(rows, 1.0 * ~in_x)
            problem, place = monomials.problem(rows, cones, in_x, lower, upper)
        else:
            problem, place = _split(monomials, rows, cones, lower, upper, run if derive else None)
        self.names, self.has_cost = variable_names(source), problem.has_cost
        places = {
            self.names[key]: np.where(p < 0, -1, place[p]) for key, p in rewriter.places.items()
        }
        self.problem = replace(problem, places=places)

    def named_start(self, initial: Any) -> Any:
        """`initial` with names for its variables; by default, the values that they hold."""
        if initial is None:
            with no_warnings():
                held = {v: v.value for v in self.source.variables() if v.value is not None}
            places = [self.problem.places[self.names[variable.id]].ravel() for variable in held]
            initial = (
                held
                if np.isin(np.arange(self.problem.nx), np.concatenate([[], *places])).any()
                else None
            )
        if not isinstance(initial, Mapping):
            return initial
        return {
            self.names.get(getattr(key, "id", -1), key): value for key, value in initial.items()
        }


def variable_names(source: Any) -> dict[int, str]:
    """A distinct name for each variable, by its id."""
    variables = source.variables()
    names = [variable.name() for variable in variables]
    return {
        variable.id: name if names.count(name) == 1 else f"{name}#{variable.id}"
        for variable, name in zip(variables, names, strict=True)
    }


def _read(source: Any, sign: int, signs: dict[int, int]) -> tuple[Any, ...]:
    """The rewriter, and the arguments of `_split`.

    An odd power is convex or concave where its base keeps one sign. If the bounds that were read
    show that, the problem is read again with this knowledge.
    """
    try:
        rewriter = Rewriter(source.variables(), signs)
        read = polynomial_rows(source, rewriter, sign)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # cvxpy raises many types, and plain Exception too
        cause = " ".join(str(error).split())[:300]
        raise InputError(
            f"cvxpy {cp.__version__} cannot put the problem into conic form "
            f"({type(error).__name__}: {cause})"
        ) from error
    rows, cones, lower, upper = _with_bounds_apart(read.cost, read.blocks, read.monomials.variables)
    found = {
        id(power.node): _sign(base, lower, upper)
        for power, base in zip(rewriter.powers, read.bases, strict=True)
    }
    if any(found.values()):
        return _read(source, sign, signs | {key: each for key, each in found.items() if each})
    rewriter.refuse_unsigned_powers()
    return rewriter, read.monomials, rows, cones, lower, upper


def _sign(rows: Rows, lower: Array, upper: Array) -> int:
    """1 if these polynomials are affine and never negative in the box, -1 if never positive."""
    terms = rows.tocoo()
    terms.eliminate_zeros()
    if np.any(terms.col > len(lower)):
        return 0
    ends = terms.data * np.array([np.append(1.0, side)[terms.col] for side in (lower, upper)])
    least, most = (np.bincount(terms.row, each) for each in np.sort(ends, axis=0))
    return 1 if np.all(least >= 0) else -1 if np.all(most <= 0) else 0


def _with_bounds_apart(
    cost: Rows, blocks: list[tuple[Cone, Rows]], size: int
) -> tuple[Rows, list[Cone], Array, Array]:
    """Take the rows that bound one variable out as bounds, and drop those that say nothing."""
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    kept, cones = [cost], []
    for cone, rows in blocks:
        rows.eliminate_zeros()
        if cone.width == 1:
            keep = np.ones(cone.count, bool)
            for k in range(cone.count):
                span = slice(*rows.indptr[k : k + 2])
                terms = dict(zip(rows.indices[span].tolist(), rows.data[span], strict=True))
                keep[k] = not _absorbed(terms, cone, lower, upper)
            rows, cone = rows[keep], replace(cone, count=int(keep.sum()))
        if cone.count:
            kept.append(rows)
            cones.append(cone)
    if not all(np.isfinite(rows.data).all() for rows in kept):
        raise InputError("the problem's data has infinite entries")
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
    if others or number > len(lower) or cone.kind == "zero" or not np.isfinite(constant + slope):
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
