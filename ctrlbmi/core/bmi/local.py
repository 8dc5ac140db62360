"""Local solvers: sequential convexification, and alternating LMIs.

Both keep to checked points. From an infeasible start they first minimize a slack in the same way.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from ctrlbmi.core.bmi.problem import Point, Problem, as_conic
from ctrlbmi.core.conic import sdp
from ctrlbmi.core.conic.program import Conic, box_rows
from ctrlbmi.proofs.points import Evaluation
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

Descent = Callable[[Problem, Point, Run], Iterator[Point]]
ACCURACY = 1e-7
MOST_STEPS = 400
DIVERGED = -1e24  # a descent that has come this far is taken to have no end
SIZES = (30.0, 1e3, np.inf)  # bounds on y, in turn, while a feasible point is sought
SLACKS = (0.3, 0.03, 0.003, 0.0)
WINDOW, WINDOW_GAIN = 10, 1e-5  # so many steps must gain this share, or the descent is over


def convexify(problem: Problem, point: Point, run: Run) -> Iterator[Point]:
    """Yield ever better points, by linearizing the products inside a trust region.

    x and y move together, so a corner that stops alternation does not stop this. Each step's x
    is given its best y, and is first drawn back to the feasible set if it has left it.
    """
    radius, values = 0.2, [point.value]
    for _ in range(MOST_STEPS):
        if run.expired or radius < 1e-7 or point.value < DIVERGED or _levelled(values):
            return
        model = _linearized(problem, point.x, point.y, _reach(problem, point.x, point.y, radius))
        step = sdp.guess(model, run)
        if step is None:
            radius /= 4
            continue
        promised = point.value - model.value(step)
        if promised < ACCURACY * abs(point.value) + 1e-10:
            return
        trial = restore(problem, step[: problem.nx], step[problem.nx :], run)
        trial = trial if trial and is_as_firm(problem, trial, point) else None
        gained = -np.inf if trial is None else point.value - trial.value
        if trial is not None and gained > 0:
            point = trial
            values.append(point.value)
            yield point
        radius = min(2 * radius, 1.0) if gained > 0.6 * promised else radius
        radius = radius / 3 if gained < 0.2 * promised else radius


def alternate(problem: Problem, point: Point, run: Run) -> Iterator[Point]:
    """Yield ever better points, by solving for x with y fixed and then for y with x fixed.

    Entries of y that multiply no x are free in both steps. Where the problem is not affine in x,
    the first step is a linearization, and is shortened until it helps. The best y leaves x little
    room, so the x-step starts from a slightly worse and more central one, less so with time.
    """
    lengths = (1.0,) if problem.exponents.sum(axis=1).max() <= 1 else (1.0, 0.3, 0.1, 0.01)
    values, slacks, trail = [point.value], list(SLACKS), [point.x]
    while slacks and not (run.expired or len(values) > MOST_STEPS):
        y = _centred(problem, point, slacks[0], run) if slacks[0] else point.y
        x = best_x(problem, point.x, y, run)
        move = 0 if x is None else x - point.x
        trials = (problem.best_at(point.x + length * move, run) for length in lengths)
        wanted = point.value - 100 * ACCURACY * abs(point.value) - 1e-10
        better = next((trial for trial in trials if trial and trial.value < wanted), None)
        # The steps are short and zigzag: go on along this one, and along the last few together.
        for origin in (point.x, trail[0]):
            while better and not run.expired:
                further = problem.best_at(2 * better.x - origin, run)
                if not (further and further.value < better.value - ACCURACY * abs(better.value)):
                    break
                better = further
        better = better if better and is_as_firm(problem, better, point) else None
        if better is None or _levelled([*values, better.value]):
            slacks.pop(0)
        if better is not None:
            point, trail = better, [*trail[-2:], better.x]
            values.append(point.value)
            yield point


def best_x(problem: Problem, x: Array, y: Array, run: Run) -> Array | None:
    """The best x, unchecked, for the entries of y that multiply it; linearized at `x`."""
    held = np.r_[np.zeros(problem.nx, bool), problem.coupled]
    step = sdp.guess(_linearized(problem, x, y, np.where(held, 0, np.inf)), run)
    return None if step is None else step[: problem.nx]


def _centred(problem: Problem, point: Point, slack: float, run: Run) -> Array:
    """A y well inside the constraints, whose cost is above the point's by at most a share."""
    convex = problem.at(point.x)
    y = sdp.guess(convex.capped(point.value + slack * abs(point.value)).with_cost(0), run)
    return point.y if y is None else y


def feasible_point(
    problem: Problem, x: Array, run: Run, descend: Descent = convexify
) -> Point | None:
    """A checked point, found from any x."""
    point = problem.best_at(x, run)
    if point is not None:
        return point
    eased = problem.with_slack()
    if eased.best_at(x, run) is None:  # x breaks a convex constraint
        eased = problem.with_slack(everywhere=True)
    in_products = np.r_[np.zeros(problem.nx, bool), eased.coupled]
    for size in SIZES:
        # A free y runs off to where the products' linearization holds only for tiny steps.
        lower = np.where(
            in_products & np.isinf(eased.lower), np.minimum(eased.upper, 0) - size, eased.lower
        )
        upper = np.where(
            in_products & np.isinf(eased.upper), np.maximum(eased.lower, 0) + size, eased.upper
        )
        boxed = replace(eased, lower=lower, upper=upper)
        last = None if run.expired else boxed.best_at(x, run)
        if last is None:
            continue
        for last in descend(boxed, last, run):  # noqa: B020
            if last.value < 1e-8 and (point := restore(problem, last.x, last.y[:-1], run)):
                return point
        x, point = last.x, restore(problem, last.x, last.y[:-1], run)
        if point is not None or np.array_equal([lower, upper], [eased.lower, eased.upper]):
            return point
    return None


def restore(problem: Problem, x: Array, y: Array, run: Run) -> Point | None:
    """The best point with this x, or with a nearby one that Newton's method finds."""
    for turn in range(6):
        point = problem.best_at(x, run)
        if point is not None or run.expired:
            return point
        model = _linearized(problem, x, y, np.full(len(problem.lower), np.inf))
        model = model.tightened(np.full(model.rows.shape[0], 1e-8 * turn**2))
        step = sdp.guess(_nearest(model, np.append(x, y), _reach(problem, x, y, 0.01)), run)
        if step is None or step[-1] > 100:
            return None
        x, y = step[: problem.nx], step[problem.nx : -1]
    return None


def starting_points(problem: Problem, initial: Array | None, run: Run) -> Iterator[Array]:
    """`initial`, or the middle of the box; then random values of x, without end."""
    lower, upper = problem.lower[: problem.nx], problem.upper[: problem.nx]
    closed = np.isfinite(upper - lower)
    low, high = np.where(closed, lower, 0), np.where(closed, upper, 0)
    yield np.clip((low + high) / 2 if initial is None else initial, lower, upper)
    rng = run.rng(1)
    while True:
        anywhere = np.clip(0, lower, upper) + rng.normal(size=problem.nx) * 10 ** rng.uniform(
            -0.5, 1.5
        )
        yield np.clip(np.where(closed, rng.uniform(low, high), anywhere), lower, upper)


def is_as_firm(problem: Problem, point: Point, other: Point | None) -> bool:
    """False if `point` only nearly meets the constraints, though `other` shows an interior.

    A search would otherwise gain from that tolerance, by moving to where the terms are huge.
    """

    def is_inside(each: Point) -> bool:
        return Evaluation(problem, each.x, each.y).is_inside(0.0)

    return other is None or is_inside(point) or not is_inside(other)


def _levelled(values: list[float]) -> bool:
    return len(values) > WINDOW and values[-WINDOW - 1] - values[-1] < WINDOW_GAIN * abs(values[-1])


def _reach(problem: Problem, x: Array, y: Array, radius: float) -> Array:
    """The half-widths of a trust region. y may move further, since its own error is solved away."""
    widths = (problem.upper - problem.lower)[: problem.nx]
    x_size = np.minimum(widths, np.abs(x) + 1 + np.where(np.isfinite(widths), widths, 0) / 20)
    y_size = np.abs(y) + (0.1 * np.abs(y[problem.coupled]).max(initial=0) or 1)
    return np.append(radius * x_size, np.where(problem.coupled, radius**0.7 * y_size, np.inf))


def _linearized(problem: Problem, x: Array, y: Array, reach: Array) -> Conic:
    """The convex model in (x, y) around a point, within `reach` of it."""
    fixed, slopes = problem.rows_at(x), problem.slopes(x, y)
    front = np.column_stack([fixed[:, [0]].toarray()[:, 0] - slopes @ x, slopes])
    rows = sparse.hstack([sparse.csc_array(front), fixed[:, 1:]], format="csc")
    centre = np.clip(np.append(x, y), problem.lower, problem.upper)
    lower, upper = (
        np.maximum(problem.lower, centre - reach),
        np.minimum(problem.upper, centre + reach),
    )
    return as_conic(rows, problem.cones, lower, upper).constrained(box_rows(lower, upper))


def _nearest(model: Conic, centre: Array, sizes: Array) -> Conic:
    """The model's point nearest to `centre`; its distance, in units of `sizes`, is added last."""
    counted = np.isfinite(sizes)
    pinned = box_rows(np.where(counted, centre, -np.inf), np.where(counted, centre, np.inf))
    widened = replace(
        model,
        cost=np.eye(1, len(centre) + 2, len(centre) + 1)[0],
        rows=sparse.hstack([model.rows, sparse.csc_array((model.rows.shape[0], 1))], format="csc"),
        lower=np.append(model.lower, 0),
        upper=np.append(model.upper, np.inf),
    )
    return widened.constrained(sparse.hstack([pinned, np.tile(sizes[counted], 2)[:, None]]))
