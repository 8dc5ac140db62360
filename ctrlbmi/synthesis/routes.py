"""Chooses a route for a task, runs it, and turns what was verified into a `Design`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.core import methods, reciprocal
from ctrlbmi.riccati.optimum import Optimum
from ctrlbmi.runtime.arguments import choice
from ctrlbmi.runtime.errors import InputError, NotFoundError
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis import full_order, inequalities, obstacles, pairs
from ctrlbmi.synthesis.applicability import METHODS, check_method, takes_vertex_bound
from ctrlbmi.synthesis.bounded_gains import by_vertices
from ctrlbmi.synthesis.descent import by_descent
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.feedthrough import with_finite_h2
from ctrlbmi.synthesis.keeper import Keeper
from ctrlbmi.synthesis.selection import Selection, choose_realization
from ctrlbmi.synthesis.task import MOST_PARAMETERS, Task, read_task
from ctrlbmi.tuning.formulas import LeadLagFormula, PidFormula

SHARED = ("time_limit", "seed", "n_jobs", "progress")
FORMULAS: dict[type, str] = {PidFormula: "pid", LeadLagFormula: "lead-lag"}
OPEN_GAP = "the gap is open because "
LARGEST_RETRIED = 12  # states
NAMES = {"hinf": "hinfsyn", "h2": "h2syn", "stabilize": "stabilize"}


def synthesize(objective: str, given: Mapping[str, Any]) -> Design:
    """Run a design function on its arguments."""
    method = choice("method", given["method"], METHODS)
    with running(NAMES[objective], *(given[name] for name in SHARED)) as run:
        return solve_task(read_task(objective, given), method, run)


def solve_task(task: Task, method: str, run: Run) -> Design:
    """Design a controller, or raise the reason why there is none."""
    check_method(task, method)
    obstacles.check_modes(task)
    if task.starts is None and obstacles.weak_modes_hint(task, obstacles.ROUNDING):
        task = replace(task, starts=1)  # a long search would only put off the error
    keeper = Keeper(with_finite_h2(task), run)
    with np.errstate(all="ignore"):
        used = _run_route(keeper, method, run)
        if used not in ("riccati", "lmi"):
            choose_realization(keeper)
    if keeper.best is None:
        raise NotFoundError(_failure(keeper, used))
    return finished(keeper, used)


def _run_route(keeper: Keeper, method: str, run: Run) -> str:
    """Run the method, and return the name of the one that was used in the end."""
    task = keeper.task
    if task.fastest:
        _bound_decay(keeper)
    if method in ("riccati", "lmi") or (method == "auto" and task.full_order):
        accuracy = min(task.tol, task.gap.relative or 1e-4) / 8
        optima = full_order.bound_by_full_order(keeper, accuracy, run.part(0.6))
        _by_equations(keeper, method, optima, run)
        if method != "auto" or not _descent_may_help(keeper):
            return _by_other_means(keeper, optima, run) if method == "auto" else method
    else:
        optima = full_order.bound_by_full_order(keeper, task.tol / 4, run.part(0.25))
    if method in reciprocal.METHODS:
        inequalities.by_reciprocal(keeper, method, run)
    elif method == "global":
        _globally(keeper, optima, run)
    elif method in methods.METHODS:
        inequalities.by_bmi(keeper, method, run)
    else:
        by_descent(keeper, optima, run)
        return "nonsmooth"
    return method


def _bound_decay(keeper: Keeper) -> None:
    task = keeper.task
    fixed = obstacles.fixed_extent(task.plants)
    if fixed is not None:
        keeper.raise_bound(fixed)
    elif task.full_order and not task.dt and not task.requirements.beyond_decay:
        raise InputError(
            "decay='max' has no maximum at full order: every pole can be placed at will; "
            "give a rate, a lower order, bounds or max_pole"
        )


def _descent_may_help(keeper: Keeper) -> bool:
    """After the Riccati route: whether it failed, or had constraints that it cannot aim at."""
    task = keeper.task
    wanted = task.requirements
    constrained = wanted.beyond_decay or (task.channel is not None and wanted.decay > 0)
    is_open = keeper.best is None or (constrained and not (keeper.closed or keeper.satisfied))
    return is_open and len(task.forms[0].lower) <= MOST_PARAMETERS


def _by_other_means(keeper: Keeper, optima: list[Optimum], run: Run) -> str:
    """Where Riccati equations leave a small plant's gap open, try LMIs and a short descent."""
    task, used, cause = keeper.task, "riccati", keeper.cause
    for method in ("lmi", "nonsmooth"):
        if not optima or keeper.closed or keeper.is_zero or task.order > LARGEST_RETRIED:
            break
        before = keeper.best
        if method == "lmi":
            full_order.by_lmi(keeper, optima[0], run.part(0.15))
        else:
            by_descent(keeper, optima, run.part(0.15), heats_wanted=1)
        used = used if keeper.best is before else method
        keeper.cause, keeper.cut_short = cause, False
    return used


def _globally(keeper: Keeper, optima: list[Optimum], run: Run) -> None:
    by_descent(keeper, optima, run.part(0.3), heats_wanted=2)
    keeper.iterations, keeper.cut_short = 0, False
    if len(keeper.task.forms[0].lower) == 0 and keeper.best is not None:
        keeper.raise_bound(keeper.value, "the one controller within the bounds")
    if keeper.closed or keeper.satisfied or len(keeper.task.forms[0].lower) == 0:
        return
    if takes_vertex_bound(keeper.task):
        by_vertices(keeper, run)
    else:
        inequalities.by_bmi(keeper, "global", run)


def _by_equations(keeper: Keeper, method: str, optima: list[Optimum], run: Run) -> None:
    task = keeper.task
    if task.initial is not None and keeper.offer(task.initial) and keeper.satisfied:
        return
    if optima:
        (full_order.by_lmi if method == "lmi" else full_order.by_riccati)(keeper, optima[0], run)
        return

    selection = Selection(keeper, run)

    def attempt(decay: float) -> None:
        if method == "lmi":
            candidates = pairs.stabilizing_by_lmi(task.numbers[0], decay, run)
        else:
            candidates = full_order.stabilizing_controllers(task.numbers[0], decay, run)
        for K in candidates:
            keeper.iterations += 1
            found = selection.built(K)
            if (found and selection.offer(found)) or run.expired:
                return

    if task.fastest:
        inequalities.maximize_decay(keeper, attempt, run)
    else:
        attempt(task.requirements.decay)


def finished(keeper: Keeper, method: str) -> Design:
    """The keeper's best controller as a `Design`."""
    task, run, best = keeper.task, keeper.run, keeper.best
    assert best is not None and best.claims is not None
    if keeper.bound > best.value + 1e-6 * abs(best.value):
        keeper.drop_bound()
    is_small = task.channel is not None and best.K.order and best.value <= keeper.negligible
    if best.value > 0 and (keeper.is_zero or is_small):
        keeper.notes.append(
            "the norm tends to zero as the gains grow, so the problem needs a weight on u or "
            "noise on y"
        )
    elif keeper.cause and not keeper.closed:
        keeper.notes.append(OPEN_GAP + keeper.cause)
    bound = min(keeper.bound, best.value)
    run.record(keeper.iterations, bound, best.value)
    if task.channel is None and not task.fastest:
        status = Status.FEASIBLE
    elif keeper.closed:
        status = Status.OPTIMAL
    elif run.expired or keeper.cut_short:
        status = Status.LIMIT
    else:
        status = Status.LOCAL if method in ("nonsmooth", *methods.LOCAL) else Status.FEASIBLE
    return Design(
        objective=task.channel.norm if task.channel else "stabilize",
        status=status,
        method=method,
        values=best.claims.values,
        lower_bound=bound if math.isfinite(bound) else None,
        iterations=keeper.iterations,
        seconds=run.seconds,
        history=tuple(run.history),
        constraints=best.claims.checks,
        plants=task.plants,
        notes=(*keeper.notes, *best.claims.notes),
        proof=best.claims.proof,
        _parameters=best.parameters,
        _K=best.K,
        _channel=task.channel,
        _scope=keeper.scope,
        _requirements=task.requirements,
        _gap=task.gap,
        _formula=FORMULAS.get(type(task.forms[0])),
    )


def _failure(keeper: Keeper, method: str) -> str:
    task, run = keeper.task, keeper.run
    is_late = run.expired or keeper.cut_short
    advice = ["a longer time_limit"] if is_late else []
    if keeper.nearest[0] == 0:
        advice.append("looser requirements")
    if not task.full_order:
        advice += ["a higher order" if task.unstructured else "a freer structure", "more starts"]
    if method not in ("nonsmooth", "riccati"):
        advice.append("method='auto'")
    if task.order == 0 and task.entries is not None and method != "global":
        advice.append("method='global' with bounds, which can prove that there is none")
    ending = " before Ctrl-C" if run.interrupted else " in the time limit" if is_late else ""
    what = "that meets the requirements " if keeper.nearest[0] == 0 else ""
    return (
        f"no stabilizing controller of order {task.order} {what}was found{ending}"
        + (f": {keeper.nearest[2]}." if keeper.nearest[2] else ".")
        + ("" if run.expired and task.numbers[0].order > 100 else obstacles.weak_modes_hint(task))
        + f" Try {'; '.join(advice) or 'a better scaled or smaller model'}."
    )
