"""Convex solves whose answers are checked, with another back end tried when a check fails."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ctrlbmi.core import backends
from ctrlbmi.core.certificates import lower_bound, proves_infeasible
from ctrlbmi.core.cones import spans
from ctrlbmi.core.conic import Conic, Reply
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run
from ctrlbmi.runtime.watchdog import on_time

F = TypeVar("F", bound=Callable[..., Any])

STRICT_MARGIN = 1e-7
LOOSE = 1e-3  # a bound this far below the solver's own value is worth a second opinion


@dataclass(frozen=True)
class Answer:
    """What is known after a solve.

    `bound` is proved: inf for an infeasible problem, -inf if nothing is known. `point` is checked
    when it comes from `minimize`, and only a guide when it comes from `relax`.
    """

    bound: float = -np.inf
    point: Array | None = None
    unbounded: bool = False


def _watched(otherwise: Any) -> Callable[[F], F]:
    """Let a large solve be abandoned when the run expires."""

    def decorate(solve: Any) -> Any:
        @functools.wraps(solve)
        def watched(problem: Conic, run: Run, *arguments: Any, **options: Any) -> Any:
            work = functools.partial(solve, problem, run, *arguments, **options)
            return on_time(work, otherwise, run) if backends.is_slow(problem) else work()

        return watched

    return decorate


@_watched(Answer())
def relax(problem: Conic, run: Run, target: float = np.inf) -> Answer:
    """Prove a lower bound. One that reaches `target` is good enough."""
    best = Answer()
    for backend in _backends(problem, target):
        reply = backend(problem, run)
        if reply.claim in ("infeasible", "failed") and proves_infeasible(problem, reply.z):
            return Answer(np.inf)
        if reply.claim == "unbounded":
            return best
        if reply.claim != "infeasible" and np.isfinite(reply.v).all():
            bound, value = lower_bound(problem, reply.z, reply.v), problem.value(reply.v)
            if bound > best.bound or best.point is None:
                best = Answer(bound, reply.v)
            hopeless = reply.claim == "solved" and value < target < np.inf and bound > -np.inf
            if hopeless or bound >= min(target, value - LOOSE * abs(value) - 1e-6):
                break
        if run.expired:
            break
    return best


@_watched(Answer())
def minimize(problem: Conic, run: Run, *, prove: bool = False) -> Answer:
    """Find a point that meets every constraint; with `prove`, a lower bound as well."""
    strict = np.repeat([c.strict for c in problem.cones], [c.rows for c in problem.cones]) > 0
    first = problem.tightened(STRICT_MARGIN * strict) if strict.any() else problem
    best, refusals = Answer(), 0
    for backend in _backends(problem):
        reply = backend(first, run)
        if reply.claim == "infeasible":
            if prove and proves_infeasible(problem, reply.z):
                return Answer(np.inf)
            refusals += 1
            if not prove or refusals > 1:
                break
        elif reply.claim == "unbounded":
            if _is_ray(problem, reply.v):
                start = minimize(replace(problem, cost=0 * problem.cost), run, prove=prove)
                return start if start.point is None else Answer(-np.inf, start.point, True)
        elif np.isfinite(reply.v).all():
            point = _inside(problem, reply, backend, run)
            bound = max(best.bound, lower_bound(problem, reply.z, reply.v) if prove else -np.inf)
            known = [v for v in (point, best.point) if v is not None]
            best = Answer(bound, min(known, key=problem.value, default=None))
            if point is not None and (not prove or bound > -np.inf):
                break
        if run.expired:
            break
    return best


@_watched(None)
def guess(problem: Conic, run: Run, *, wide: bool = False) -> Array | None:
    """A solver's point, unchecked: for a step whose outcome the caller tests itself."""
    for backend in _backends(problem, wide=wide)[:2]:
        reply = backend(problem, run)
        if reply.claim == "solved" and np.isfinite(reply.v).all():
            return reply.v
        if reply.claim != "failed" or run.expired:
            return None
    return reply.v if np.isfinite(reply.v).all() and reply.v.any() else None


def _backends(
    problem: Conic, target: float = np.inf, *, wide: bool = False
) -> list[backends.Backend]:
    empty = problem.rows.shape[0] == 0 or len(problem.lower) == 0
    return [_by_hand] if empty else backends.backends(problem, target, wide=wide)


def _by_hand(problem: Conic, run: Run) -> Reply:
    """A problem with no variables or no constraints, which the solvers refuse."""
    if problem.cost[1:].any():
        return Reply("unbounded", -problem.cost[1:], np.zeros(0))
    v, outside = np.zeros(len(problem.lower)), -problem.constant()
    if problem.satisfied_by(v):
        return Reply("solved", v, 0 * outside)
    z = np.concatenate([cone.into_dual(outside[span]) for cone, span in spans(problem.cones)])
    return Reply("infeasible", v, z)


def _inside(problem: Conic, reply: Reply, backend: backends.Backend, run: Run) -> Array | None:
    """The reply's point if it passes the check, or else one found with the cones drawn in."""
    v = reply.v
    for candidate in (v, np.where(abs(v) > 1e-9, v, 0)):
        if problem.satisfied_by(candidate):
            return candidate
    if reply.claim != "solved":
        return None
    sizes = abs(problem.rows) @ np.append(1.0, abs(v))
    for cone, span in spans(problem.cones):
        sizes[span] = np.repeat(sizes[span].reshape(cone.count, -1).max(axis=1), cone.width)
    varies = abs(problem.rows) @ np.append(0.0, np.ones(len(v))) > 0
    for share in (2e-8, 2e-6):
        if run.expired:
            break
        again = backend(problem.tightened(share * (sizes + 5) * varies), run)
        if again.claim != "infeasible" and problem.satisfied_by(again.v):
            return again.v
        if again.claim != "solved":
            break
    return None


def _is_ray(problem: Conic, direction: Array) -> bool:
    """Whether the cost falls without end along a direction that stays in the cones."""
    fall = -float(problem.cost[1:] @ direction)
    if not (np.isfinite(direction).all() and fall > 0):
        return False
    rows: sparse.csc_array = problem.rows[:, 1:]
    direction = direction / np.abs(direction).max()
    values, unit = rows @ direction, abs(rows) @ np.ones(len(direction))
    return all(
        np.all(cone.slack(values[span]) >= -1e-8 * unit[span].reshape(cone.count, -1).max(axis=1))
        for cone, span in spans(problem.cones)
    )
