"""Chooses a route for a problem, and runs it."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctrlbmi.core.bmi import methods, reciprocal
from ctrlbmi.methods import full_order
from ctrlbmi.methods.applicability import check_method, takes_vertex_bound
from ctrlbmi.methods.delays import by_approximations, check_with_delays
from ctrlbmi.methods.exhaustive.bounded_gains import Descent, by_vertices, prove_if_small
from ctrlbmi.methods.feedthrough import with_finite_h2
from ctrlbmi.methods.inequalities import fixed_order as inequalities, pairs
from ctrlbmi.methods.inequalities.reciprocal_search import by_reciprocal
from ctrlbmi.methods.nonsmooth.descent import by_descent
from ctrlbmi.methods.riccati.optimum import Optimum
from ctrlbmi.methods.selection import Selection, choose_realization
from ctrlbmi.models.compression import MANY_SIGNALS
from ctrlbmi.problem import obstacles
from ctrlbmi.problem.design_problem import MOST_PARAMETERS, DesignProblem
from ctrlbmi.problem.incumbent import Incumbent, Verified
from ctrlbmi.problem.screening import UNMET
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError, NotFoundError
from ctrlbmi.runtime.run import Run

LARGEST_RETRIED = 12  # states


def solve(
    problem: DesignProblem, method: str, run: Run, *, is_final: bool = False
) -> tuple[Incumbent, str]:
    """A verified controller and the method that found it; or the reason why there is none.

    If the problem `is_final`, and no step of another search, "auto" tries to prove the optimum.
    """
    is_proving = is_final and method == "auto"
    if problem.has_delays:
        check_with_delays(problem, method)
    if problem.has_delays and method != "global":
        incumbent, used = by_approximations(problem, method, run, solve)
        if is_proving:
            prove_if_small(incumbent, _descent(problem), run)
        return incumbent, used
    check_method(problem, method)
    obstacles.check_modes(problem, run)
    if problem.starts is None and obstacles.weak_modes_hint(
        problem, run.part(0.1), obstacles.ROUNDING
    ):
        problem = replace(problem, starts=1)  # a long search would only put off the error
    incumbent = Incumbent(with_finite_h2(problem), run)
    with np.errstate(all="ignore"):
        prove = functools.partial(prove_if_small, incumbent, _descent(problem), run)
        used = _run_route(incumbent, method, run, prove if is_proving else None)
        if is_proving and incumbent.best is None and used == "nonsmooth":
            prove()  # it may yet find a controller
        if used not in ("riccati", "lmi") and not problem.has_delays:
            choose_realization(incumbent)
    if incumbent.best is None:
        raise NotFoundError(_failure(incumbent, used))
    return incumbent, used


def _run_route(
    incumbent: Incumbent, method: str, run: Run, prove: Callable[[], None] | None
) -> str:
    """Run the method, and return the name of the one that was used in the end."""
    problem = incumbent.problem
    if problem.has_delays:
        _globally_with_delays(incumbent, run)
        return method
    if problem.fastest:
        _bound_decay(incumbent)
    if method in ("riccati", "lmi") or (method == "auto" and problem.full_order):
        accuracy = min(problem.tol, problem.gap.relative or 1e-4) / 8
        optima = full_order.bound_by_full_order(incumbent, accuracy, run.part(0.6))
        _by_equations(incumbent, method, optima, run)
        if method != "auto" or not _descent_may_help(incumbent):
            return _by_other_means(incumbent, optima, run) if method == "auto" else method
    else:
        optima = full_order.bound_by_full_order(incumbent, problem.tol / 4, run.part(0.25))
    if method in reciprocal.METHODS:
        by_reciprocal(incumbent, method, run)
    elif method == "global":
        _globally(incumbent, optima, run)
    elif method in methods.METHODS:
        inequalities.by_bmi(incumbent, method, run)
    else:
        by_descent(incumbent, optima, run, prove=prove)
        return "nonsmooth"
    return method


def _bound_decay(incumbent: Incumbent) -> None:
    problem = incumbent.problem
    fixed = obstacles.fixed_abscissa_or_radius(problem.plants)
    if fixed is not None:
        incumbent.raise_bound(fixed)
    elif problem.full_order and not problem.dt and not problem.requirements.beyond_decay:
        raise InputError(
            "decay='max' has no maximum at full order: every pole can be placed at will; "
            "give a rate, a lower order, bounds or max_pole"
        )


def _descent_may_help(incumbent: Incumbent) -> bool:
    """After the Riccati route: whether it failed, or had constraints that it cannot aim at."""
    problem = incumbent.problem
    wanted = problem.requirements
    constrained = bool(wanted.beyond_decay) or (problem.channel is not None and wanted.decay > 0)
    is_open = incumbent.best is None or (
        constrained and not (incumbent.closed or incumbent.satisfied)
    )
    return is_open and len(problem.alternatives[0].lower) <= MOST_PARAMETERS


def _by_other_means(incumbent: Incumbent, optima: list[Optimum], run: Run) -> str:
    """Where Riccati equations leave a small plant's gap open, try LMIs and a short descent."""
    problem, used, cause = incumbent.problem, "riccati", incumbent.cause
    for method in ("lmi", "nonsmooth"):
        if not optima or incumbent.closed or incumbent.is_zero or problem.order > LARGEST_RETRIED:
            break
        if run.expired and max(problem.generalized[0].system.D.shape) > MANY_SIGNALS:
            break
        before = incumbent.best
        if method == "lmi":
            full_order.by_lmi(incumbent, optima[0], run.part(0.15))
        else:
            by_descent(incumbent, optima, run.part(0.15), starts=1)
        used = used if incumbent.best is before else method
        incumbent.explain_gap(cause)
        incumbent.note_time_out(False)
    return used


def _globally(incumbent: Incumbent, optima: list[Optimum], run: Run) -> None:
    by_descent(incumbent, optima, run.part(0.3), starts=2)
    incumbent.count_afresh()
    if len(incumbent.problem.alternatives[0].lower) == 0 and incumbent.best is not None:
        incumbent.raise_bound(incumbent.value, "the one controller within the bounds")
    if incumbent.closed or incumbent.satisfied or len(incumbent.problem.alternatives[0].lower) == 0:
        return
    if takes_vertex_bound(incumbent.problem):
        by_vertices(incumbent, _descent(incumbent.problem), run)
    else:
        inequalities.by_bmi(incumbent, "global", run)


def _globally_with_delays(incumbent: Incumbent, run: Run) -> None:
    problem = incumbent.problem
    with contextlib.suppress(NotFoundError):
        first = replace(problem, starts=problem.starts or 2)
        incumbent.keep(solve(first, "nonsmooth", run.part(0.3))[0].best)
    if not incumbent.satisfied:
        by_vertices(incumbent, _descent(problem), run)


def _descent(problem: DesignProblem) -> Descent:
    """A short search from a point that the branch and bound has found."""

    def descend(theta: Array, run: Run) -> Verified | None:
        K, named = problem.alternatives[0].controller(theta), problem.alternatives[0].named(theta)
        start = replace(problem, initial=K, initial_values=named, starts=1)
        return solve(start, "nonsmooth", run)[0].best

    return descend


def _by_equations(incumbent: Incumbent, method: str, optima: list[Optimum], run: Run) -> None:
    problem = incumbent.problem
    if problem.initial is not None and incumbent.offer(problem.initial) and incumbent.satisfied:
        return
    if optima:
        (full_order.by_lmi if method == "lmi" else full_order.by_riccati)(incumbent, optima[0], run)
        return

    selection = Selection(incumbent, run)

    def attempt(decay: float) -> None:
        if method == "lmi":
            candidates = pairs.stabilizing_by_lmi(problem.generalized[0], decay, run)
        else:
            candidates = full_order.stabilizing_controllers(problem.generalized[0], decay, run)
        for K in candidates:
            incumbent.count()
            found = selection.built(K)
            if (found and selection.offer(found)) or run.expired:
                return

    if problem.fastest:
        inequalities.maximize_decay(incumbent, attempt, run)
    else:
        attempt(problem.requirements.decay)


def _failure(incumbent: Incumbent, method: str) -> str:
    problem, run = incumbent.problem, incumbent.run
    is_late = run.expired or incumbent.cut_short
    advice = ["a longer time_limit"] if is_late else []
    if incumbent.nearest.kind == UNMET:
        advice.append("looser requirements")
    if not problem.full_order:
        advice += ["a higher order" if problem.unstructured else "a freer structure", "more starts"]
    if method not in ("nonsmooth", "riccati"):
        advice.append("method='auto'")
    if problem.order == 0 and problem.entries is not None and method != "global":
        advice.append("method='global' with bounds, which can prove that there is none")
    ending = " before Ctrl-C" if run.interrupted else " in the time limit" if is_late else ""
    what = "that meets the requirements " if incumbent.nearest.kind == UNMET else ""
    return (
        f"no stabilizing controller of order {problem.order} {what}was found{ending}"
        + (f": {incumbent.nearest.words}." if incumbent.nearest.words else ".")
        + (
            ""
            if run.expired and problem.generalized[0].order > 100
            else obstacles.weak_modes_hint(problem, Run(run.deadline + 0.5))
        )
        + f" Try {'; '.join(advice) or 'a better scaled or smaller model'}."
    )
