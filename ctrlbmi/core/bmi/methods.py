"""Runs a named method on a problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctrlbmi.core.bmi import bisection, convex, genetic, global_methods, multistart, one_scalar
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.bmi.solution import Outcome
from ctrlbmi.core.bmi.tightening import with_derived_bounds
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import Run

LOCAL = ("local", "alternating")
GENETIC = ("undx", "undx-lmi")
GLOBAL = ("global", "tuan-apkarian", "fukuda-kojima")
METHODS = (*LOCAL, *GENETIC, *GLOBAL)


@dataclass(frozen=True)
class Settings:
    """What a caller may choose beside the method. `watch` sees each x that is worth a look."""

    gap: Gap = Gap(1e-4, 1e-4)  # noqa: RUF009  (it is frozen)
    initial: Array | None = None
    bisect: bool = False
    populations: int = 20
    watch: Callable[[Array], object] | None = None
    starts: int | None = None


def run_method(problem: Problem, method: str, settings: Settings, run: Run) -> tuple[str, Outcome]:
    """The method that was used, and what it found."""
    problem = problem.rotated.normalized()
    if problem.is_unstable_on(problem.lower, problem.upper):
        return method if problem.nx else "convex", Outcome(None, math.inf)
    if problem.nx == 0:
        return "convex", Outcome(*convex.minimize(problem, settings.gap, run), 1)
    if method in LOCAL:
        return method, _descend(problem, method, settings, run)
    wanted = (
        genetic.genes_of(problem)
        if method in GENETIC
        else global_methods.branched_axes(problem, method)
    )
    if method in GLOBAL:
        global_methods.check_size(problem, method)
    elif method == "auto" and _is_too_large(problem) and not bisection.applies(problem):
        return "local", _descend(problem, "local", settings, run)
    bounded = with_derived_bounds(problem, wanted, run)
    if bounded is None:
        return method, Outcome(None, math.inf)
    unbounded = np.flatnonzero(wanted & np.isinf(bounded.upper - bounded.lower))
    if method == "auto" and problem.nx == 1:
        name, found = one_scalar.search(
            bounded, settings.gap, settings.initial, settings.bisect, run
        )
        if found.best or found.bound == math.inf or run.expired or not len(unbounded):
            return name, found
        return "local", _descend(problem, "local", settings, run)  # equalities may pin the scalar
    start = None if settings.initial is None else problem.best_at(settings.initial, run)
    if bisection.applies(problem) and method in GLOBAL and len(unbounded):
        found = bisection.bisect(bounded, settings.gap, run)
        if found.bound == math.inf or settings.gap.closed(found.bound, found.value) or run.expired:
            return "bisection", found
        if found.best and abs(found.best.x[0]) > bisection.FARTHEST / 10:
            return "bisection", found
        start = found.best or start
    if len(unbounded):
        if run.expired:
            return method, Outcome(start)
        if method == "auto":
            return "local", _descend(problem, "local", settings, run)
        raise InputError(
            f"method={method!r} needs bounds on {_names(problem, unbounded)}, and none follow "
            "from the constraints; add bounds, or use method='local'"
        )
    if method in GENETIC:
        with_lmi = method == "undx-lmi"
        return method, genetic.evolve(
            bounded, with_lmi, settings.populations, run, start, settings.watch, settings.gap.enough
        )
    method = "global" if method == "auto" else method
    return method, global_methods.search(bounded, method, settings.gap, run, start, settings.bisect)


def _is_too_large(problem: Problem) -> bool:
    lifted = (problem.nx + 1) * (problem.ny + 1)
    return problem.nx > global_methods.MOST_BRANCHED or lifted > global_methods.MOST_LIFTED


def _descend(problem: Problem, method: str, settings: Settings, run: Run) -> Outcome:
    with np.errstate(all="ignore"):
        return multistart.search(
            problem, method, settings.gap, settings.initial, settings.starts, run
        )


def _names(problem: Problem, indices: Array) -> str:
    names = [name for name, place in problem.places.items() if np.isin(place, indices).any()]
    return ", ".join(names) or "a variable that stands for a convex term"
