"""The route for fixed orders and structures: nonsmooth descent from many starts."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctrlbmi.plants.reduction import reduced
from ctrlbmi.plants.system import System
from ctrlbmi.riccati.optimum import Optimum
from ctrlbmi.runtime.run import Run
from ctrlbmi.synthesis.full_order import stabilizing_controllers
from ctrlbmi.synthesis.keeper import Keeper
from ctrlbmi.synthesis.task import Task
from ctrlbmi.tuning.cost import Goal
from ctrlbmi.tuning.forms import FreeEntries, Parametrization
from ctrlbmi.tuning.heat import Heat, Race
from ctrlbmi.tuning.scales import Scales
from ctrlbmi.tuning.search import heats

SEEDED_ORDER = 60  # on larger plants, full-order designs cost more than they help as starts
WORTH_BACKING_OFF = 5.0  # the gains must shrink by this factor


def goal_of(keeper: Keeper, scales: Scales) -> Goal:
    """The task as the tuner sees it, and the value at which it may stop."""
    task, wanted = keeper.task, keeper.task.requirements
    if task.channel is not None:
        enough = max(keeper.bound * (1 + task.tol), keeper.negligible)
        enough = enough if task.gap.closed(keeper.bound, enough) else keeper.negligible
        good = keeper.bound * (1 + task.gap.relative) + task.gap.absolute * (not task.gap.relative)
        return Goal(task.numbers, task.channel, wanted, enough, good, task.feedback_plants)
    if task.fastest:
        rate = math.log(max(keeper.bound, 1e-6)) / task.dt if task.dt else keeper.bound
        enough = max(rate * (1 - task.tol), -1e4 * scales.fastest)
    else:
        enough = -1.05 * wanted.decay - 0.02 * scales.rate  # with room, if it is to be had
    return Goal(
        task.numbers, None, replace(wanted, decay=0.0), enough, unweighted=task.feedback_plants
    )


def by_descent(
    keeper: Keeper, optima: Sequence[Optimum], run: Run, heats_wanted: int | None = None
) -> None:
    """Race the starts, verify each heat's winner, and back off from needlessly large gains."""
    task = keeper.task
    scales = scales_of(task)
    initial = [task.forms[0].from_named(task.initial_values or {})]
    seeds = seeds_for(task, optima, run) if task.entries is not None else []
    seeds = [keeper.best.K, *seeds] if keeper.best else seeds
    if task.initial is not None and task.entries is not None:
        keeper.offer(task.initial)
        if keeper.satisfied:
            return
        initial = [task.entries.fit(task.initial, scales.choices[4], run.rng(0))]
    forms = _with_internal_models(task)
    if forms[0] is not task.forms[0]:
        seeds = [task.exact_variants(K)[0] for K in filter(None, [task.initial, *seeds])]
        initial = []
    race = Race(
        goal_of(keeper, scales), forms, scales, seeds, [t for t in initial if t is not None]
    )
    winner = None
    searching = run.part(max(0.6, 1 - verification_seconds(task) / max(run.remaining, 1e-9)))
    with contextlib.closing(heats(race, searching, task.starts or heats_wanted)) as results:
        for heat in results:
            keeper.iterations += heat.evaluations
            before = keeper.best
            for theta in [theta for _, theta in heat.trail[::-1]] or [heat.last]:
                if (
                    keeper.best is not None
                    and task.channel is not None
                    and heat.value > keeper.value
                ):
                    break
                if keeper.offer(heat.form.controller(theta), heat.form.named(theta)) or run.expired:
                    break
            winner = heat if keeper.best is not before else winner
            run.record(keeper.iterations, keeper.bound, keeper.value, "evaluations")
            if keeper.satisfied:
                break
    keeper.cut_short |= searching.expired
    if winner is not None and task.channel is not None and not searching.expired:
        _back_off(keeper, winner)


def scales_of(task: Task) -> Scales:
    """The scales of the first plant, to which poles moved off the boundary add nothing."""
    return Scales.of(task.numbers[0], len(task.models[0].A) if task.models else 0)


def _with_internal_models(task: Task) -> Sequence[Parametrization]:
    """The forms with each internal model that they can hold, and as they are if G may hold it."""
    if not task.models or task.entries is None:
        return task.forms
    forms = [form for form in task.forms if isinstance(form, FreeEntries)]
    pinned = [[model.pinned(form) for form in forms] for model in task.models]
    poles = np.linalg.eigvals((task.feedback_plants or task.numbers)[0].system.A)
    wanted = np.linalg.eigvals(task.models[0].A)
    if any(pinned[0]) and not np.isclose(poles[:, None], wanted, 1e-6, 1e-7).any():
        return [form for form in pinned[0] if form]
    return [*(form for each in pinned for form in each if form), *forms]


def verification_seconds(task: Task) -> float:
    """A generous estimate of what the last verification takes, to be kept back from the search."""
    total = 0.0
    for plant in task.objective_plants:
        n, signals = plant.order + task.order, min(plant.nw, plant.nz)
        total += 6e-8 * n**3 + 1e-7 * signals * (n * n + n * max(plant.nw, plant.nz) + signals**2)
    return total


def _back_off(keeper: Keeper, heat: Heat) -> None:
    """Prefer an earlier, much smaller controller that is within the tolerance."""
    task, best = keeper.task, keeper.value
    ceiling = min(best, keeper.bound if keeper.satisfied else best) * (1 + task.tol)
    sizes = [np.abs(heat.form.matrix(theta)).max(initial=0) for _, theta in heat.trail]
    for (value, theta), size in zip(heat.trail, sizes, strict=True):
        if value <= ceiling and WORTH_BACKING_OFF * size < sizes[-1]:
            rival = Keeper(task, Run(), bound=keeper.bound, negligible=keeper.negligible)
            rival.offer(heat.form.controller(theta), heat.form.named(theta))
            start = task.initial and keeper.verify(task.initial)
            if (
                rival.value <= min(ceiling, start.value if start else math.inf)
                and rival.closed >= keeper.closed
            ):
                keeper.best = rival.best
            return


def seeds_for(task: Task, optima: Sequence[Optimum], run: Run) -> list[System]:
    """No feedback at all, and full-order designs cut down to the order."""
    plant = task.numbers[0]
    seeds = [System.from_matrix(np.zeros((plant.ncon, plant.nmeas)), 0, task.dt)]
    if task.order == 0 or (plant.order > SEEDED_ORDER and task.order < plant.order):
        return seeds
    sources = [optimum.controllers(tol, run) for tol in (0.1, 1.0) for optimum in optima[:1]]
    inner = (task.feedback_plants or task.numbers)[0]
    sources.append(stabilizing_controllers(inner, 1.2 * task.requirements.decay))
    for K in itertools.chain.from_iterable(itertools.islice(source, 1) for source in sources):
        with contextlib.suppress(np.linalg.LinAlgError):
            seeds.insert(-1, reduced(K, task.order))
    return seeds
