"""A cvxpy problem as rows of polynomials in cones."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds
from cvxpy.atoms.affine.concatenate import Concatenate
from scipy import sparse

from ctrlbmi.core.bmi.symmetry import mistaken
from ctrlbmi.core.conic.cones import Cone, spans, triangle
from ctrlbmi.core.modeling import cvxpy_variables, power_cones
from ctrlbmi.core.modeling.algebra import Monomials
from ctrlbmi.core.modeling.rewriting import Rewriter
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

Rows: TypeAlias = sparse.csr_array
LONGEST_TEXT = 60


@dataclass(frozen=True)
class Polynomials:
    """Rows on `monomials`: the cost, the constraints, and the bases of the rewriter's powers."""

    monomials: Monomials
    cost: Rows
    blocks: list[tuple[Cone, Rows]]
    bases: list[Rows]


def polynomial_rows(source: Any, rewriter: Rewriter, sign: int) -> Polynomials:
    """Read the problem, with its objective times `sign` as the cost."""
    objective, curved = rewriter.convex(source.objective, "the objective")
    affine: list[tuple[Cone, Any, str]] = []
    for constraint, name in _named_constraints(source):
        strict = getattr(constraint, "_is_strict", False)
        rewritten, added = rewriter.convex(constraint, name)
        parts = list(_affine_parts(rewritten, strict))
        if strict and (added or not parts or parts[0][0].kind == "zero"):
            raise InputError(f"{name} cannot be strict: only affine or polynomial inequalities can")
        affine += [(cone, expression, name) for cone, expression in parts]
        curved += added if parts else [rewritten, *added]

    groups = [
        [side for product in rewriter.products for side in (product.left, product.right)],
        [expression for _, expression, _ in affine],
        rewriter.symmetric,
        [power.base for power in rewriter.powers],
        [rewriter.entries[:1], *(product.variable[:1] for product in rewriter.products)],
    ]  # the last group makes cvxpy give these variables columns, even if nothing else has them
    cost, maps, conic, offsets = _conic_form(
        sign * objective.args[0], list(itertools.chain(*groups)), curved
    )
    remaining = iter(maps)
    factors, sides, matrices, bases, _ = ([next(remaining) for _ in group] for group in groups)
    monomials, meaning = _columns_as_polynomials(rewriter, factors, offsets, cost.shape[1])

    blocks = []
    for (cone, _, name), rows in zip(affine, sides, strict=True):
        rows = _times(rows, meaning)
        blocks += _packed(rows, cone, name) if cone.kind == "semidefinite" else [(cone, rows)]
    for matrix, rows in zip(rewriter.symmetric, matrices, strict=True):
        blocks.append(_symmetry_equalities(_times(rows, meaning), matrix.shape[-1]))
    blocks += [(cone, _times(rows, meaning)) for cone, rows in conic]
    return Polynomials(
        monomials, _times(cost, meaning), blocks, [_times(b, meaning) for b in bases]
    )


def _named_constraints(source: Any) -> Iterator[tuple[Any, str]]:
    for number, constraint in enumerate(source.constraints):
        if all(argument.size for argument in constraint.args):
            yield constraint, f"constraint {number} ({_shortened(constraint)})"
    for variable in source.variables():
        for constraint in cvxpy_variables.implied(variable):
            yield constraint, f"an attribute of {variable.name()}"


def _affine_parts(constraint: Any, strict: bool) -> Iterator[tuple[Cone, Any]]:
    """The constraint as affine expressions in cones, if it can be written so."""
    if isinstance(constraint, kinds.PSD):
        shape = constraint.args[0].shape
        yield Cone("semidefinite", shape[-1], int(np.prod(shape[:-2])), strict), constraint.args[0]
    elif isinstance(constraint, kinds.Equality | kinds.Zero):
        yield Cone("zero", 1, constraint.expr.size), constraint.expr
    elif isinstance(constraint, kinds.Inequality | kinds.NonNeg | kinds.NonPos):
        zero, args = cp.Constant(0.0), constraint.args
        small, large = (zero, *args) if isinstance(constraint, kinds.NonNeg) else (*args, zero)[:2]
        if isinstance(small, cp.norm_inf) and small.size == large.size == 1:
            small, large = cp.abs(small.args[0]), cp.reshape(large, (), order="C")
        absolute = isinstance(small, cp.abs)
        sides = [large - small.args[0], large + small.args[0]] if absolute else [large - small]
        if all(side.is_affine() for side in sides):
            yield from ((Cone("nonnegative", 1, side.size, strict), side) for side in sides)


def _conic_form(
    objective: Any, expressions: list[Any], constraints: list[Any]
) -> tuple[Rows, list[Rows], list[tuple[Cone, Rows]], dict[int, int]]:
    """cvxpy's rows on (1, its variables), and each variable's first column.

    The rows are the cost's, each affine expression's, and those of the constraints' cones. Every
    entry of the expressions is set equal to a variable of its own, whose column marks its row.
    """
    stacked = cp.hstack([cp.vec(each, order="C") for each in expressions])
    marks = cp.Variable(stacked.size)
    supported = itertools.chain.from_iterable(map(_in_supported_cones, constraints))
    problem = cp.Problem(cp.Minimize(objective), [stacked == marks, *supported])
    joins = Concatenate in problem.atoms()
    backend = cp.SCIPY_CANON_BACKEND if joins else None  # cvxpy 1.6 does not switch by itself
    data = problem.get_problem_data(
        cp.CLARABEL, ignore_dpp=True, canon_backend=backend, solver_opts={"use_quad_obj": False}
    )[0]
    program, dims = data[cp.settings.PARAM_PROB], data["dims"]
    cost = Rows(np.append(program.apply_parameters()[1], data["c"])[None])
    matrix = Rows(sparse.hstack([data["b"][:, None], -data["A"]]))
    cones = [Cone("zero", 1, dims.zero - marks.size), Cone("nonnegative", 1, dims.nonneg)]
    cones += [Cone("second-order", size) for size in dims.soc]
    cones += [Cone("semidefinite", size) for size in dims.psd]
    cones += [Cone("exponential", 3, dims.exp), *(Cone("power", 3, power=a) for a in dims.p3d)]
    if sum(cone.rows for cone in cones) + marks.size != matrix.shape[0]:
        raise InputError("the problem needs a kind of cone that is not supported")

    first = 1 + program.var_id_to_col[marks.id]
    marked = matrix[:, first : first + marks.size].tocsc()
    marked.eliminate_zeros()
    columns = np.r_[:first, first + marks.size : matrix.shape[1]]
    matrix = matrix[:, columns]
    values = Rows(matrix[marked.indices].multiply(-1 / marked.data[:, None]))
    others = matrix[np.setdiff1d(np.arange(matrix.shape[0]), marked.indices)]
    ends = np.cumsum([0, *(each.size for each in expressions)])
    return (
        cost[:, columns],
        [values[start:stop] for start, stop in itertools.pairwise(ends)],
        [(cone, others[span]) for cone, span in spans(cones)],
        {key: int(np.searchsorted(columns, 1 + k)) for key, k in program.var_id_to_col.items()},
    )


def _in_supported_cones(constraint: Any) -> list[Any]:
    """A generalized power cone as a chain of three-dimensional ones."""
    if not isinstance(constraint, kinds.PowConeND):
        return [constraint]
    (W, z), weights = constraint.args, constraint.alpha.value
    W, weights = (W.T, weights.T) if constraint.axis == 1 else (W, weights)
    W, weights = cp.reshape(W, (len(weights), z.size), order="C"), weights.reshape(-1, z.size)
    return [
        cone
        for k, column in enumerate(weights.T.tolist())
        for cone in power_cones.mean_at_least([W[i, k] for i in range(len(column))], column, z[k])
    ]


def _columns_as_polynomials(
    rewriter: Rewriter, factors: list[Rows], offsets: dict[int, int], width: int
) -> tuple[Monomials, Rows]:
    """What each of cvxpy's columns stands for: one, a variable, or a sum of products."""
    size = rewriter.entries.size
    numbers = np.full(width, -1)  # each column's monomial, if it is a variable
    numbers[0] = 0
    numbers[offsets[rewriter.entries.id] + np.arange(size)] = 1 + np.arange(size)
    extra = numbers < 0
    for product in rewriter.products:
        extra[offsets[product.variable.id] + np.arange(product.variable.size)] = False
    numbers[extra] = 1 + size + np.arange(extra.sum())
    monomials = Monomials(size + int(extra.sum()))
    known = np.flatnonzero(numbers >= 0)
    meaning = Rows((np.ones(len(known)), (known, numbers[known])), (len(numbers), Monomials.WIDTH))
    for product, left, right in zip(rewriter.products, factors[::2], factors[1::2], strict=True):
        sides = _times(left, meaning)[product.i], _times(right, meaning)[product.j]
        meaning += monomials.products(
            *sides, offsets[product.variable.id] + product.out, len(numbers)
        )
    return monomials, meaning


def _times(rows: Rows, meaning: Rows) -> Rows:
    """``rows @ meaning``, without work in the unused columns."""
    narrow = meaning[:, : meaning.indices.max(initial=0) + 1]
    product = (rows @ narrow).tocsr()
    return Rows((product.data, product.indices, product.indptr), (rows.shape[0], Monomials.WIDTH))


def _mirrored(rows: Rows, side: int) -> tuple[Rows, Rows, Array, Array]:
    """The two triangles of stacked matrices, and the rows and monomials where they truly differ."""
    i, j, _ = triangle(side)
    starts = np.arange(0, rows.shape[0], side**2)[:, None]
    lower, upper = (rows[(starts + a * side + b).ravel()] for a, b in ((i, j), (j, i)))
    row, monomial = (lower - upper).nonzero()
    if len(row) == 0:
        return lower, upper, row, monomial
    matrix, entry = np.divmod(row, len(i))
    ends = [abs(rows[matrix * side**2 + k[entry] * (side + 1), monomial]) for k in (i, j)]
    used, which = np.unique(rows.indices, return_inverse=True)
    sizes = np.zeros(len(used))
    np.maximum.at(sizes, which, abs(rows.data))
    largest = sizes[np.searchsorted(used, monomial)]
    a, b = lower[row, monomial], upper[row, monomial]
    wrong = mistaken(a, b, np.sqrt(ends[0] * ends[1]), largest)
    wrong &= abs(a - b) > 1e-14 * sizes.max()  # else it is left of terms that cancel
    return lower, upper, row[wrong], monomial[wrong]


def _packed(rows: Rows, cone: Cone, name: str) -> list[tuple[Cone, Rows]]:
    """A matrix inequality's packed rows. cvxpy would take the symmetric part without a word.

    A row with a zero on the diagonal, as in the positive-real lemma, must vanish. It is returned
    as equalities, which leaves a matrix that can have an interior.
    """
    lower, upper, wrong, _ = _mirrored(rows, cone.size)
    if len(wrong):
        raise _not_symmetric(name, cone.size, wrong[0])
    i, j, weights = triangle(cone.size)
    mean = (lower + upper) / 2
    packed = Rows(mean.multiply(np.tile(weights, cone.count)[:, None]))
    if cone.count > 1 or cone.strict:
        return [(cone, packed)]
    present = abs(mean[i == j]).sum(axis=1) > 0
    kept = present[i] & present[j]
    blocks = [
        (replace(cone, size=int(present.sum())), packed[kept]),
        (Cone("zero", 1, int((~kept).sum())), mean[~kept]),
    ]
    return [block for block in blocks if block[0].rows]


def _symmetry_equalities(rows: Rows, side: int) -> tuple[Cone, Rows]:
    """What makes an atom's matrix symmetric. Entries that differ by rounding need nothing."""
    lower, upper, wrong, monomial = _mirrored(rows, side)
    varying = np.unique(wrong[monomial > 0])
    constant = np.setdiff1d(wrong, varying)
    if len(constant):
        raise _not_symmetric("the matrix in an eigenvalue or matrix_frac atom", side, constant[0])
    return Cone("zero", 1, len(varying)), (lower - upper)[varying]


def _not_symmetric(name: str, side: int, row: int) -> InputError:
    i, j = (each[row % len(each)] for each in triangle(side)[:2])
    return InputError(
        f"{name} is not symmetric: entries ({i}, {j}) and ({j}, {i}) differ; look for a missing "
        "transpose, a mistyped entry, or a variable that needs symmetric=True"
    )


def _shortened(constraint: Any) -> str:
    """Its text if that is short, and else its variables. Printing a large one takes long."""
    nodes = [constraint]
    for node in itertools.islice(nodes, LONGEST_TEXT):
        nodes += node.args
    text = " ".join(str(constraint).split()) if len(nodes) < LONGEST_TEXT else None
    names = ", ".join(variable.name() for variable in constraint.variables())
    return text if text and len(text) <= LONGEST_TEXT else f"in {names}"
