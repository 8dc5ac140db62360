"""The convex problem left at a fixed x: its best checked point, and what is proved of it."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ctrlbmi.core.bmi import interior
from ctrlbmi.core.bmi.interior import Point
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.core.conic import projective, sdp
from ctrlbmi.core.conic.cones import all_heads, rows_of, spans
from ctrlbmi.core.conic.program import Conic
from ctrlbmi.proofs import elimination, points
from ctrlbmi.proofs.propagation import implied_bounds
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

if TYPE_CHECKING:
    from ctrlbmi.core.bmi.problem import Problem

ACCURACY = Gap(relative=1e-6)  # sought beyond the gap that was asked, for a few attempts
PATIENCE = 3
MOST_ELIMINATED = 4e6  # rows times columns
NEGLIGIBLE = (0.0, 1e-9, 1e-6, 1e-4)  # shares of a ray's largest entry, dropped in turn


def best_point(problem: "Problem", x: Array, run: Run) -> Point | None:
    """The best checked point with this x, or with one that differs from it by a trace."""
    convex = _without_rows_in_x(problem, x)
    if convex is None or problem.is_unstable_on(x, x):
        return None

    def work() -> Point | None:
        best, refusals, count = None, 0, 0
        for attempt in itertools.islice(sdp.attempts(convex, run), sdp.MOST_ATTEMPTS):
            if attempt.reply.claim == "infeasible":
                if (refusals := refusals + 1) > 1 or sdp.is_plain(convex):
                    break
                continue
            best = _better(best, found := _point(problem, x, convex, attempt, run))
            count += found is not None
            if count == PATIENCE or (found and _is_accurate(found, attempt)):
                break
        return best

    return sdp.watched(convex, work, None, run)


def minimize(problem: "Problem", gap: Gap, run: Run) -> tuple[Point | None, float]:
    """The best checked point and a proved lower bound, for a problem with no x."""
    convex = problem.at(np.zeros(0))
    found: list[tuple[Point | None, float]] = [(None, -math.inf)]
    sdp.watched(
        convex, functools.partial(found.extend, _results(problem, convex, gap, run)), None, run
    )
    return found[-1]


def _results(
    problem: "Problem", convex: Conic, gap: Gap, run: Run
) -> Iterator[tuple[Point | None, float]]:
    best, bound = None, -math.inf if problem.has_cost else convex.cost[0]
    eliminated, tried = False, math.inf
    for count, attempt in enumerate(sdp.attempts(convex, run), 1):
        if best is None and _with_implied_bounds(attempt, math.inf).proves_infeasible():
            yield None, math.inf
            return
        best = _better(best, _point(problem, np.zeros(0), convex, attempt, run))
        if best is None:
            continue
        yield best, min(bound, best.value)
        if best.value == -math.inf or not problem.has_cost:
            return
        if attempt.reply.claim in ("solved", "failed"):
            enough = gap.target(best.value)
            capped = _with_implied_bounds(attempt, best.value)
            bound = min(max(bound, capped.bound(enough, run)), best.value)
            if bound < enough and best.value < tried:
                yield best, bound
                tried, unit = enough + 0.1 * (best.value - enough), attempt.scaled.cost_unit
                if projective.proves(attempt.scaled.problem, tried / unit, run, attempt.reply.z):
                    yield best, (bound := tried)
                    if gap.closed(bound, best.value):
                        return
            if bound < enough and not sdp.backends.is_slow(convex):  # wide bounds can do harm
                bound = min(max(bound, attempt.bound(enough, run)), best.value)
            yield best, bound
            if bound < enough and not eliminated:
                eliminated, proved = True, _bound_by_elimination(convex, enough, run)
                yield best, (bound := min(max(bound, proved), best.value))
        patient = count < PATIENCE and not sdp.backends.is_slow(convex)
        if gap.closed(bound, best.value) and (ACCURACY.closed(bound, best.value) or not patient):
            return

    if best is None and _bound_by_elimination(convex, math.inf, run) == math.inf:
        yield None, math.inf


def _bound_by_elimination(convex: Conic, target: float, run: Run) -> float:
    """A bound from the inequalities without their free matrices, such as Y in state feedback."""
    if math.prod(convex.rows.shape) > MOST_ELIMINATED or run.expired:
        return -math.inf
    table = convex.rows.toarray()
    free = np.append(False, np.isinf(convex.lower) & np.isinf(convex.upper)) & (convex.cost == 0)
    free &= ~table[~rows_of(convex.cones, "semidefinite")].any(axis=0)
    cones, rows, errors = [], [], []
    for cone, span in spans(convex.cones):
        each = replace(cone, count=1) if cone.kind == "semidefinite" else cone
        for block in np.split(table[span], cone.count // each.count):
            found = None
            if cone.kind == "semidefinite":
                found = elimination.projected(block, cone.size, np.flatnonzero(free))
            cones.append(replace(each, size=found.side if found else each.size, strict=False))
            rows.append(found.rows if found else block)
            errors.append(found.errors if found else 0 * block)
    if sum(map(len, rows)) == len(table):
        return -math.inf
    stacked, rounding = (sparse.csc_array(np.vstack(parts)) for parts in (rows, errors))
    reduced = replace(convex, rows=stacked, cones=tuple(cones), errors=rounding)
    bound = sdp.relax(reduced, run, target).bound
    return (
        target if bound < target < math.inf and projective.proves(reduced, target, run) else bound
    )


def _with_implied_bounds(attempt: sdp.Attempt, cap: float) -> sdp.Attempt:
    """The attempt, for the points that cost at most `cap`."""
    scaled = attempt.scaled
    if cap == math.inf and attempt.reply.claim == "solved":
        return attempt
    lower, upper = implied_bounds(scaled.problem, cap / scaled.cost_unit)
    bounded = replace(scaled.problem, lower=lower, upper=upper)
    return replace(attempt, scaled=replace(scaled, problem=bounded))


def _better(first: Point | None, second: Point | None) -> Point | None:
    return second if first is None or (second and second.value < first.value) else first


def _is_accurate(point: Point, attempt: sdp.Attempt) -> bool:
    """Whether the solver's dual value, unchecked, agrees with the point's."""
    scaled, z = attempt.scaled.problem, attempt.reply.z
    if point.value == -math.inf or not scaled.cost[1:].any():
        return True
    value = point.value / attempt.scaled.cost_unit
    error = abs(value - scaled.cost[0] + scaled.constant() @ z)
    size = abs(value - scaled.cost[0])
    return error + 1e-9 <= 1e-5 * size


def _without_rows_in_x(problem: "Problem", x: Array) -> Conic | None:
    """The problem in y. Scalar rows without y are left out if they nearly hold, as x can move."""
    convex = problem.at(x)
    e, height = problem.entries, problem.terms.shape[0]
    alone = np.bincount(e.row, e.column > 0, height)[1:] == 0
    alone &= rows_of(problem.cones, "zero", "nonnegative")
    if not alone.any():
        return convex
    rows = points.Evaluation(problem, x, np.zeros(problem.ny))
    values, equal = rows.centre[1:], rows_of(problem.cones, "zero")
    reach = rows.terms[1:] + abs(problem.slopes(x, np.zeros(problem.ny))[1:]).sum(axis=1)
    if np.any(alone & (np.where(equal, abs(values), -values) > 1e-6 * reach)):
        return None
    places = np.flatnonzero(alone)
    shape = convex.rows.shape
    kept = sparse.diags_array(1.0 * ~np.isin(np.arange(shape[0]), places)) @ convex.rows
    return replace(
        convex,
        rows=(kept + sparse.csc_array((1.0 * ~equal[places], (places, 0 * places)), shape)).tocsc(),
    )


def _point(
    problem: "Problem", x: Array, convex: Conic, attempt: sdp.Attempt, run: Run
) -> Point | None:
    """The checked point that a reply leads to. Its value is -inf if a ray starts there."""
    y = attempt.point
    if y is None:
        return None
    if attempt.reply.claim != "unbounded":
        return interior.settled(problem, x, y, run, attempt.scaled.units)
    for start in itertools.islice(sdp.attempts(convex.with_cost(0), run), sdp.MOST_ATTEMPTS):
        if start.point is not None and start.reply.claim != "unbounded":
            point = interior.settled(problem, x, start.point, run, start.scaled.units)
            if point is not None:
                endless = _has_ray(problem, point.x, attempt)
                return point._replace(value=-math.inf) if endless else point
    return None


def _has_ray(problem: "Problem", x: Array, attempt: sdp.Attempt) -> bool:
    """Offer the checker the solver's ray, with what is nearly zero on it made exactly zero."""
    scaled, height = attempt.scaled.problem, problem.terms.shape[0] - 1
    rows, equal = scaled.rows[:height, 1:], rows_of(problem.cones, "zero")
    first, second = all_heads(problem.cones)
    ray = attempt.reply.v / (abs(attempt.reply.v).max() or 1)
    ray = np.clip(ray, np.where(np.isinf(scaled.lower), -1, 0), np.isinf(scaled.upper))
    for share in NEGLIGIBLE:
        direction = np.where(abs(ray) > share, ray, 0)
        values, terms = rows @ direction, abs(rows) @ abs(direction)
        if share == 0 and any(
            cone.slack(values[span]).min() < -1e-3 * max(terms.max(), 1)
            for cone, span in spans(problem.cones)
        ):
            return False
        small = abs(values) <= share * terms
        flat = ~rows_of(problem.cones, "exponential", "power") & (small[first] | small[second])
        vanishing = 1 + np.flatnonzero((equal | small | flat) & (terms > 0))
        if points.is_ray(problem, x, direction * attempt.scaled.units, vanishing):
            return True
    return False
