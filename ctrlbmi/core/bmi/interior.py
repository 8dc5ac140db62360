"""Steps from a solver's point, which may break its constraints by a trace, to one that does not.

The constraints that are nearly active are linearized, in units in which their terms are one. A
least-squares step usually leads inside them; if not, a small conic problem finds the best step.
`proofs.points` has the last word.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr, spsolve

from ctrlbmi.core.conic import sdp
from ctrlbmi.core.conic.cones import Cone, Kind, all_heads, identities, pack, spans, turned, unpack
from ctrlbmi.core.conic.program import Conic, box_rows
from ctrlbmi.core.conic.scaling import head_sizes
from ctrlbmi.proofs.points import Evaluation
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

if TYPE_CHECKING:
    from ctrlbmi.core.bmi.problem import Problem

ROOM = 1e-14  # the share of its terms by which each row may be off, with the point still inside
FARTHEST = 1e-4  # a point that breaks a constraint by a larger share is not worth a step
REACHES = (30.0, 3000.0)  # the longest steps of the conic problem, over the depth that is sought
MOST_ENTRIES, MOST_FOR_SVD = 4e7, 1e6  # of the linearization
SPARSE = 0.01  # the share of nonzero entries below which sparse matrices are quicker


class Point(NamedTuple):
    """A point that meets the constraints, with its cost: -inf if y can lower it without end."""

    value: float
    x: Array
    y: Array


def step_inside(problem: "Problem", point: Point, room: float, run: Run) -> Point | None:
    """A checked point next to this one that is further inside, or None if there is none.

    Each inequality and each bound that is not zero then holds even if its entries are off by the
    share `room` of their terms; 1e-12 to 1e-7 are useful values. Equalities hold to rounding, and
    so do inequalities that have no interior. The value stays -inf if it was.
    """
    lower, upper = problem.lower, problem.upper
    with np.errstate(invalid="ignore"):
        low, high = lower + room * abs(lower), upper - room * abs(upper)
    low, high = np.where(np.isinf(lower), lower, low), np.where(np.isinf(upper), upper, high)
    narrow = low > high
    inner = replace(
        problem.rotated, lower=np.where(narrow, lower, low), upper=np.where(narrow, upper, high)
    )
    with np.errstate(all="ignore"):
        found = settled(inner, point.x, point.y, run, room=max(room, ROOM))
    if found is None or point.value > -np.inf:
        return found
    return found._replace(value=-np.inf) if np.array_equal(found.x, point.x) else found


def settled(
    problem: "Problem", x: Array, y: Array, run: Run, units: Array | None = None, room: float = ROOM
) -> Point | None:
    """A checked point at or next to (x, y). `units` are the sizes at which y was solved for."""
    start, nx = np.clip(np.append(x, y), problem.lower, problem.upper), problem.nx
    if not np.isfinite(start).all():
        return None
    floor = np.append(
        np.minimum((problem.upper - problem.lower)[:nx], abs(x).max(initial=0) or 1),
        np.full(len(y), abs(y).max(initial=0) or 1) if units is None else units,
    )
    boundary = None
    for v in _candidates(problem, start, floor, room, run):
        rows = Evaluation(problem, v[:nx], v[nx:])
        if rows.is_inside(room):
            return Point(float(rows.centre[0]), v[:nx], v[nx:])
        if boundary is None and _may_hold(problem, rows) and rows.is_on_boundary():
            boundary = Point(float(rows.centre[0]), v[:nx], v[nx:])
    return boundary


def _may_hold(problem: "Problem", rows: Evaluation) -> bool:
    """A quick look, which spares the exact arithmetic."""
    return bool(np.isfinite(rows.terms).all()) and all(
        cone.slack(rows.centre[span]).min() >= -1e-12 * rows.terms[span].max()
        for cone, span in spans(problem.cones, 1)
    )


def _candidates(
    problem: "Problem", start: Array, floor: Array, room: float, run: Run
) -> Iterator[Array]:
    """The point, and then the results of ever more costly steps."""
    yield start
    if problem.terms.shape[0] * len(start) > MOST_ENTRIES and not _is_sparse(problem):
        return
    rounded = np.where(abs(start) < 1e-8 * floor, np.clip(0, problem.lower, problem.upper), start)
    rounded = np.where(abs(rounded - start) < 1e-8 * floor, rounded, start)
    in_y = np.arange(len(start)) >= problem.nx
    plans = [(start, abs(start), in_y), (start, abs(start) + floor, in_y)]
    if not np.array_equal(rounded, start):
        yield rounded
        plans.append((rounded, abs(rounded), in_y))
    if problem.nx:
        plans.append((start, abs(start) + floor, np.ones(len(start), bool)))
    models = [_Model(problem, v, sizes, moving, room) for v, sizes, moving in plans[:1]]
    for plan in plans[1:]:
        yield from _steps(models[-1], None, run)
        models.append(_Model(problem, *plan, room))
    yield from _steps(models[-1], None, run)
    near = [model for model in models if model.violation < FARTHEST]
    for reach in REACHES:
        for model in near[:1] + near[1:][-1:]:
            yield from _steps(model, reach, run)
    for model in near[::-1]:
        yield from _steps(replace(model, room=0.0), None, run, 12)
    # At the tip of a cone, a solver's error is the square root of its tolerance.
    yield np.clip(np.where(abs(start) < 1e-3 * floor, 0, start), problem.lower, problem.upper)


def _is_sparse(problem: "Problem") -> bool:
    """Whether the linearization is large, and better kept as a sparse matrix."""
    size = problem.terms.shape[0] * len(problem.lower)
    definite = sum(cone.rows for cone in problem.cones if cone.kind == "semidefinite")
    fits = max(definite, problem.nx) * max(problem.terms.shape) <= MOST_FOR_SVD
    return size > MOST_FOR_SVD and problem.terms.nnz < SPARSE * size and fits


def _steps(model: "_Model", reach: float | None, run: Run, most: int = 3) -> Iterator[Array]:
    for _ in range(most):
        if not model.violation < FARTHEST or run.expired:
            return
        v = model.least_squares_step() if reach is None else model.conic_step(reach, run)
        if v is None:
            return
        yield v
        before, model = model.violation, replace(model, v=v)
        if model.violation > 0.7 * before:
            return


@dataclass
class _Model:
    """The constraints around v. The entries `moving` may change, each in units of its size.

    With no `room`, the steps aim at the boundary itself.
    """

    problem: "Problem"
    v: Array
    sizes: Array
    moving: Array
    room: float

    def __post_init__(self) -> None:
        problem, (x, y) = self.problem, np.split(self.v, [self.problem.nx])
        rows = Evaluation(problem, x, y)
        self._sparse, slopes = _is_sparse(problem), problem.rows_at(x)[1:, 1:]
        if self._sparse:
            slopes = sparse.hstack([sparse.csc_array(problem.slopes(x, y)[1:]), slopes], "csc")
        else:
            slopes = slopes.toarray()
            slopes = np.hstack([problem.slopes(x, y)[1:], slopes]) if len(x) else slopes
        terms = rows.terms[1:] + abs(slopes) @ np.maximum(self.sizes - abs(self.v), 0)
        first, second = all_heads(problem.cones)
        roots = np.sqrt(head_sizes(problem.cones, terms))
        scale = 1 / (roots[first] * roots[second])
        self._values, self._terms = rows.centre[1:] * scale, terms * scale
        self._slopes = slopes[:, self.moving] * self.sizes[self.moving] * scale[:, None]
        self._slopes = sparse.csr_array(self._slopes) if self._sparse else self._slopes
        self._empty = (terms if self.room else rows.terms[1:]) == 0
        self.violation = np.inf
        if np.isfinite(self._values).all() and np.isfinite(self._slopes.sum()):
            slacks = [cone.slack(self._values[span]).min() for cone, span in spans(problem.cones)]
            self.violation = -min([0.0, *slacks])
        side = max((cone.size for cone in problem.cones), default=1)
        self._depth = (0.1 * self.violation + 2 * side * self.room + 1e-12) * (self.room > 0)

    def least_squares_step(self) -> Array | None:
        """Bring what is less deep than is sought to that depth, and keep what is nearly so."""
        blocks = list(self._active(10 * (self.violation + self._depth)))
        if not blocks:
            return None
        wanted = []
        for cone, values, _ in blocks:
            if cone.kind == "zero" or not self.room:
                wanted.append(-values)
            elif cone.width == 1 or cone.kind == "semidefinite":  # the matrix is diagonal
                wanted.append(np.maximum(self._depth - values, 0) * cone.identity())
            else:
                wanted.append(max(self._depth - cone.slack(values)[0], 0) * 2 * cone.identity())
        matrix, right = self._stacked([block[2] for block in blocks]), np.concatenate(wanted)
        low, high = self._limits()
        step, free = np.zeros(len(low)), low < high
        for _ in range(4):
            step[free] = _least_norm(matrix[:, free], right - matrix[:, ~free] @ step[~free])
            blocked = (step < low) | (step > high)
            step, free = np.clip(step, low, high), free & ~blocked
            if not blocked.any():
                break
        return self._moved(step)

    def conic_step(self, reach: float, run: Run) -> Array | None:
        """The step of limited length that leads deepest inside."""
        unit = self.violation + self._depth
        blocks = list(self._active(min(3 * reach * unit, 0.1)))
        low, high = self._limits()
        if not 0 < len(low) * sum(len(block[1]) for block in blocks) <= MOST_FOR_SVD:
            return None
        cones = tuple(block[0] for block in blocks)
        values = np.concatenate([block[1] for block in blocks])
        slopes = np.vstack([_dense(block[2]) for block in blocks])
        rows = sparse.csc_array(np.column_stack([values / unit, slopes, -identities(cones)]))
        lower = np.append(np.maximum(low / unit, -reach), -np.inf)
        upper = np.append(np.minimum(high / unit, reach), 1.0)
        cost = -np.eye(1, rows.shape[1], rows.shape[1] - 1)[0]
        zoomed = Conic(cost, rows, cones, lower, upper).constrained(box_rows(lower, upper))
        step = sdp.guess(zoomed, run)
        return None if step is None or step[-1] < -0.5 else self._moved(unit * step[:-1])

    def _stacked(self, parts: list[Array]) -> Array:
        if self._sparse:
            return sparse.vstack([sparse.csr_array(part) for part in parts], "csc")
        return np.vstack(parts)

    def _limits(self) -> tuple[Array, Array]:
        sizes = np.where(self.sizes > 0, self.sizes, 1)
        low, high = ((side - self.v) / sizes for side in (self.problem.lower, self.problem.upper))
        return low[self.moving], high[self.moving]

    def _moved(self, step: Array) -> Array:
        change = np.zeros(len(self.v))
        change[self.moving] = step * self.sizes[self.moving]
        v = self.v + change
        v[abs(v) < 1e-6 * abs(change)] = 0
        if not self.room:
            v[abs(v) < 1e-15 * self.sizes] = 0
        return np.clip(v, self.problem.lower, self.problem.upper)

    def _active(self, depth: float) -> Iterator[tuple[Cone, Array, Array]]:
        """The parts of the constraints that are less deep than this: cones, values and slopes."""
        for cone, span in spans(self.problem.cones):
            values, slopes, empty = self._values[span], self._slopes[span], self._empty[span]
            if cone.width == 1:
                near = ((values < depth) | (cone.kind == "zero")) & (self._terms[span] > 0)
                if near.any():
                    kind: Kind = "zero" if cone.kind == "zero" else "nonnegative"
                    yield Cone(kind, 1, int(near.sum())), values[near], slopes[near]
                continue
            for k in np.flatnonzero(cone.slack(values) < depth):
                one = slice(k * cone.width, (k + 1) * cone.width)
                if cone.kind == "semidefinite":
                    yield from _active_eigenvalues(
                        cone, values[one], _dense(slopes[one]), empty[one], depth
                    )
                else:
                    yield _tangent(cone, values[one], slopes[one], self._terms[span][one], depth)


def _active_eigenvalues(
    cone: Cone, values: Array, slopes: Array, empty: Array, depth: float
) -> Iterator[tuple[Cone, Array, Array]]:
    """The matrix on its least eigenvectors. A row with nothing on the diagonal must vanish."""
    first, second = cone.heads
    vanishing = empty[first] | empty[second]
    if vanishing.any():
        yield Cone("zero", 1, int(vanishing.sum())), values[vanishing], slopes[vanishing]
    side = int((~vanishing & (first == second)).sum())
    if side:
        eigenvalues, V = np.linalg.eigh(unpack(values[~vanishing], side))
        V = V[:, eigenvalues < depth]
        if V.size:
            moved = pack(V.T @ unpack(slopes[~vanishing].T, side) @ V).T
            yield Cone("semidefinite", V.shape[1]), pack(np.diag(eigenvalues[: V.shape[1]])), moved


def _tangent(
    cone: Cone, values: Array, slopes: Array, terms: Array, depth: float
) -> tuple[Cone, Array, Array]:
    """The half-space that touches a cone near these rows, or the cone itself where it has none."""
    a, b, c = values[0], values[1], values[-1]
    if cone.kind == "exponential" and min(b, c) > 0:
        normal = np.array([-1, np.log(c / b) - 1, b / c])
    elif cone.kind == "power" and min(a, b) > 0:
        mean = a**cone.power * b ** (1 - cone.power)
        normal = np.array([cone.power * mean / a, (1 - cone.power) * mean / b, -np.sign(c)])
    elif cone.kind in ("second-order", "rotated") and abs(values).max() > depth:
        plain = turned(values) if cone.kind == "rotated" else values
        normal = np.append(1, -plain[1:] / (np.linalg.norm(plain[1:]) or 1))
        normal = turned(normal) if cone.kind == "rotated" else normal
    else:
        return replace(cone, count=1, strict=False), values, slopes
    normal = normal[None] / (abs(normal) @ terms or 1)
    combined = (sparse.csr_array(normal) if sparse.issparse(slopes) else normal) @ slopes
    return Cone("nonnegative"), normal @ values, combined


def _dense(matrix: Array | sparse.sparray) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _sparse_least_norm(matrix: sparse.csc_array, right: Array) -> Array:
    if np.sum(np.diff(matrix.indptr) ** 2.0) > MOST_ENTRIES:  # a long column fills the product
        return lsqr(matrix, right, atol=1e-10, btol=1e-10, iter_lim=1000)[0]
    gram = matrix @ matrix.T
    shift = (1e-12 * gram.diagonal().max() + 1e-300) * sparse.eye_array(len(right))
    return matrix.T @ spsolve(sparse.csc_matrix(gram + shift), right)


def _least_norm(matrix: Array, right: Array) -> Array:
    if math.prod(matrix.shape) <= MOST_FOR_SVD:
        return np.linalg.lstsq(_dense(matrix), right, rcond=1e-11)[0]
    if sparse.issparse(matrix):
        return _sparse_least_norm(matrix, right)
    gram = matrix @ matrix.T
    gram[np.diag_indices_from(gram)] += 1e-12 * gram.diagonal().max() + 1e-300
    return matrix.T @ linalg.lu_solve(linalg.lu_factor(gram), right)
