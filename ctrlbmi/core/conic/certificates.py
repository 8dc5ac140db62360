"""Repairs a solver's dual point until `proofs.duals` accepts it. Nothing here is trusted.

The residual on a variable with no bounds must vanish exactly, which takes a dual point strictly
inside its cones. Where the dual problem has no interior, the rows that must be zero are set to
zero first: those that the pattern of the data shows, and then ever larger ones.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ctrlbmi.core.conic.cones import Cone, all_heads, rows_of, spans, triangle, unpack
from ctrlbmi.core.conic.program import Conic
from ctrlbmi.proofs import duals
from ctrlbmi.runtime.arrays import Array

NEGLIGIBLE = (0.0, 1e-10, 1e-8, 1e-6, 1e-4)  # shares of the largest multiplier, dropped in turn
MOST_COLUMNS, MOST_ENTRIES = 3000, 3e7  # of the dense matrices of a repair
LONGEST_ROW = 500  # entries, in the sparse repair of a larger problem
DENSE = 20_000  # entries, below which sparse products cost more than they save
ACCURACY, ROUGH = 1e-7, 1e-5  # what a repair may gain: on any problem, and on a large one
FEW, MANY = 15, 150  # equations to solve in rationals
LARGE = 1e6  # rows times columns


def lower_bound(problem: Conic, z: Array, enough: float = np.inf) -> float:
    """A bound that is proved from z, or -inf. One that reaches `enough` is not improved."""
    if not np.all(abs(z) < 1e100):
        return -np.inf
    constant = problem.constant()
    hoped = problem.cost[0] - constant @ z
    accuracy = ROUGH if math.prod(problem.rows.shape) > LARGE else ACCURACY
    enough = min(enough, hoped - accuracy * (1 + abs(constant @ z)))
    best = -np.inf
    with np.errstate(all="ignore"):
        for bound in _bounds(problem, _interior(problem, z)):
            if bound >= enough or -np.inf < bound <= best:
                return max(best, bound)
            best = max(best, bound)
    return best


def proves_infeasible(problem: Conic, z: Array) -> bool:
    """Whether z shows that no point meets the constraints, strictly or not."""
    if not np.isfinite(z).all():
        return False
    constant = problem.constant()
    gain = -float(constant @ z)
    if not gain > 1e-14 * float(abs(constant) @ abs(z)):
        return False
    return lower_bound(problem.with_cost(0), z / gain, 1e-3) > 0


def usable_rows(problem: Conic) -> Array:
    """False for the rows whose multiplier is zero at every dual point, by the data's signs.

    A variable with no cost that only loosens the rows that it is in leaves them no multiplier.
    """
    rows, cones, (first, second) = problem.rows, problem.cones, all_heads(problem.cones)
    width, own = rows.shape[1], np.arange(len(first))
    signed = (first == own) & ~rows_of(cones, "zero", "exponential", "power")
    column, row = np.repeat(np.arange(width), np.diff(rows.indptr)), rows.indices
    rising = np.append(False, np.isinf(problem.upper)) & (problem.cost == 0)
    falling = np.append(False, np.isinf(problem.lower)) & (problem.cost == 0)
    usable, equality = np.ones(len(own), bool), rows_of(cones, "zero")
    while True:
        present = usable[row] & (rows.data != 0)
        up, down, count = (
            np.bincount(column, present & which, width)
            for which in (signed[row] & (rows.data > 0), signed[row] & (rows.data < 0), True)
        )
        loosening = (rising & (up == count)) | (falling & (down == count))
        defined = (rising & falling & (count == 1))[column] & equality[row]
        idle = row[present & (loosening[column] | defined)]
        if len(idle) == 0:
            return usable
        usable[idle] = False
        usable &= usable[first] & usable[second]


def _bounds(problem: Conic, z: Array) -> Iterator[float]:
    """Proved bounds, the quickest first."""
    unbounded = np.append(False, np.isinf(problem.upper - problem.lower))
    height, width = problem.rows.shape
    repairable = width <= MOST_COLUMNS and height * width <= MOST_ENTRIES
    if not (repairable and np.any(np.isinf(problem.lower) & np.isinf(problem.upper))):
        yield duals.charged_bound(problem, z)
    if not repairable:
        yield _sparse_bound(problem, z, unbounded)
        return
    first, second = all_heads(problem.cones)
    usable, magnitudes = usable_rows(problem), abs(problem.rows).T
    sizes, tried = np.zeros(height), np.zeros(0, bool)
    np.maximum.at(sizes, first[first == second], abs(z)[first == second])
    for share in NEGLIGIBLE:
        large = sizes > share * sizes.max(initial=0)
        kept = usable & large[first] & large[second]
        if np.array_equal(kept, tried):
            continue
        tried, present = kept, magnitudes @ kept > 0
        present[0] = False
        if np.any(unbounded & ~present & (problem.cost != 0)):
            yield duals.charged_bound(problem, z * kept)
            continue
        free = np.flatnonzero(unbounded & present)
        repaired = _repaired(problem, z * kept, kept, free if share else np.flatnonzero(present))
        if len(free) == 0:
            yield duals.charged_bound(problem, repaired)
            continue
        weights = _weights(problem, repaired) * kept
        bound = duals.enclosed_bound(problem, repaired, free, weights, problem.lifting)
        if bound == -np.inf and problem.lifting:
            bound = duals.enclosed_bound(problem, repaired, free, weights)
        if bound == -np.inf:
            order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
            if _is_worth_rationals(problem, free, order):
                bound = duals.exact_bound(problem, repaired, free, order)
        yield bound
    yield duals.charged_bound(problem, 0 * z)


def _is_worth_rationals(problem: Conic, free: Array, order: Array) -> bool:
    """Not for many independent equations on matrices: a cone is at fault, and they take seconds."""
    first, second = all_heads(problem.cones)
    beside = rows_of(problem.cones, "semidefinite") & (first != second)
    if min(len(free), beside[order].sum()) <= FEW or len(order) <= len(free):
        return True
    return len(free) <= MANY and np.linalg.matrix_rank(
        problem.rows[:, free][order].toarray()
    ) < len(free)


def _sparse_bound(problem: Conic, z: Array, unbounded: Array) -> float:
    """A bound for a large problem. Long rows would fill the factors, so their multipliers stay."""
    usable = usable_rows(problem)
    free = np.flatnonzero(unbounded & (abs(problem.rows).T @ usable > 0))
    if len(free) == 0:
        return duals.charged_bound(problem, z * usable)
    short = np.bincount(problem.rows[:, free].indices, minlength=len(z)) <= LONGEST_ROW
    return duals.sparse_bound(problem, z * usable, free, _weights(problem, z) * usable * short)


def _interior(problem: Conic, z: Array) -> Array:
    """A nearby dual point that is inside its cones by more than rounding."""
    parts = [z[:0]]
    for cone, span in spans(problem.cones):
        part = cone.into_dual(z[span])
        if cone.width > 1:
            inward = cone.identity()
            part = part + 4e-15 * (cone.size + 8) ** 2 * abs(part) * (inward > 0)
        parts.append(part)
    return np.concatenate(parts)


def _weights(problem: Conic, z: Array) -> Array:
    """How far each multiplier can move: the size of its heads, or the largest for an equality."""
    first, second = all_heads(problem.cones)
    weights = np.sqrt(abs(z[first] * z[second]))
    curved = rows_of(problem.cones, "exponential", "power")
    weights[curved] = abs(z[curved])
    weights[rows_of(problem.cones, "zero")] = abs(z).max(initial=0)
    return weights


def _repaired(problem: Conic, z: Array, kept: Array, columns: Array) -> Array:
    """Cancel the residual in some columns by the least change in z's own metric."""
    if len(columns) == 0 or max(cone.width for cone in problem.cones) > MOST_COLUMNS:
        return z
    A, cost = problem.rows[:, columns], problem.cost[columns]
    transposed, A = A.T, A.toarray() if A.shape[0] * A.shape[1] < DENSE else A.tocsr()
    for _ in range(3):
        size = abs(z).max()
        metrics = [_metric(cone, z[span], size * kept[span]) for cone, span in spans(problem.cones)]
        weighted = _block_diagonal(metrics) @ A
        normal = transposed @ weighted
        normal = normal.toarray() if sparse.issparse(normal) else normal
        normal[np.diag_indices_from(normal)] *= 1 + 1e-13
        normal[np.diag_indices_from(normal)] += 1e-200
        factor, failed = lapack.dpotrf(normal, lower=1)
        if failed:
            break
        moved = z
        for _ in range(2):
            moved = moved + kept * (
                weighted @ lapack.dpotrs(factor, cost - transposed @ moved, lower=1)[0]
            )
        if not np.all(abs(moved) < 1e100):
            break
        z = _interior(problem, moved) * kept
        if np.all(abs(z - moved) <= 1e-9 * _weights(problem, moved)):
            break
    return z


def _block_diagonal(stacks: list[Array]) -> sparse.csr_array:
    lengths = np.concatenate([np.full(len(each) * each.shape[1], each.shape[1]) for each in stacks])
    columns, start = [], 0
    for stack in stacks:
        own = start + np.arange(len(stack) * stack.shape[1]).reshape(len(stack), 1, -1)
        columns.append(np.broadcast_to(own, stack.shape).ravel())
        start += own.size
    data = np.concatenate([stack.ravel() for stack in stacks])
    return sparse.csr_array((data, np.concatenate(columns), np.append(0, lengths.cumsum())))


def _metric(cone: Cone, z: Array, sizes: Array) -> Array:
    """The inverse of a barrier's Hessian at z, one block for each cone."""
    if cone.width == 1:
        return (sizes if cone.kind == "zero" else z)[:, None, None] ** 2
    z = z.reshape(cone.count, -1)
    if cone.kind == "semidefinite":
        Z, (i, j, w) = unpack(z, cone.size), triangle(cone.size)
        Zi, Zj = Z[:, i], Z[:, j]
        blocks = (Zi[:, :, i] * Zj[:, :, j] + Zi[:, :, j] * Zj[:, :, i]) * (np.outer(w, w) / 2)
    else:
        blocks = 2 * z[:, :, None] * z[:, None, :]
        if cone.kind in ("second-order", "rotated"):
            form = -np.eye(cone.size)
            form[:2, :2] = [[0, 1], [1, 0]] if cone.kind == "rotated" else [[1, 0], [0, -1]]
            blocks -= ((z @ form) * z).sum(axis=1)[:, None, None] * form
        else:
            blocks = _curved_metric(cone, z)
    return blocks


def _curved_metric(cone: Cone, z: Array) -> Array:
    """Free along z, less so along the boundary, and least across it, as a barrier's would be."""
    a, b, c = z.T
    if cone.kind == "exponential":
        normal = np.column_stack([np.log(-a / c), np.ones(len(z)), -a / c])
    else:
        mean = (a / cone.power) ** cone.power * (b / (1 - cone.power)) ** (1 - cone.power)
        normal = np.column_stack([cone.power * mean / a, (1 - cone.power) * mean / b, -np.sign(c)])
    sizes = abs(z)
    sizes[:, 1] += abs(a) * (cone.kind == "exponential")
    across = np.nan_to_num(normal * sizes, posinf=0, neginf=0)
    length = np.linalg.norm(across, axis=1)[:, None, None] + 1e-300
    depth = np.clip(np.nan_to_num((normal * z).sum(axis=1))[:, None, None] / length, 1e-12, 1)
    along = np.eye(3) - across[:, :, None] * across[:, None, :] / np.maximum(length**2, 1e-300)
    both = sizes[:, :, None] * sizes[:, None, :]
    return z[:, :, None] * z[:, None, :] + both * depth * (along + depth * np.eye(3))
