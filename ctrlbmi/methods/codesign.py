"""The searches over a plant's parameters and its controller together."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.builders.codesign import Inequalities, admissible_set
from ctrlbmi.core import branch_and_bound as engine
from ctrlbmi.core.bmi import global_methods, methods
from ctrlbmi.core.branch_and_bound import Box, Parts
from ctrlbmi.methods.exhaustive.parametric import (
    Choice,
    Chooser,
    FromRelaxedPoint,
    InUserUnits,
    TrustedBound,
)
from ctrlbmi.methods.feedthrough import with_finite_h2
from ctrlbmi.methods.full_order import bound_by_full_order
from ctrlbmi.methods.nonsmooth.batch import Multistart
from ctrlbmi.methods.nonsmooth.cost import Target
from ctrlbmi.methods.nonsmooth.multistart import batches
from ctrlbmi.methods.nonsmooth.seeds import seeds_for
from ctrlbmi.models.family import Family
from ctrlbmi.problem import obstacles
from ctrlbmi.problem.blocks.combined import Combined
from ctrlbmi.problem.blocks.scales import Scales
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.problem.plant_parameters import with_plant_parameters
from ctrlbmi.runtime.arguments import number
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import DesignError, InputError, NotFoundError
from ctrlbmi.runtime.run import Run

METHODS = ("auto", "global", "tuan-apkarian", "local")
MOST_PARAMETERS, MOST_STATES = 6, 12  # for the two branch-and-bound methods
SAMPLES, DESCENTS = 12, 3


def solve(
    chooser: Chooser, method: str, bisect: bool, initial: Any, starts: int | None, run: Run
) -> tuple[Incumbent, str]:
    """A controller verified at the best parameters found, and the method that was used."""
    family = chooser.family
    points = _admissible_points(family, initial, max(SAMPLES, starts or 0), run)
    first = chooser.problem(points[0])
    is_whole = first.channel is not None and not first.channel.label
    is_plain = first.full_order and is_whole and not first.requirements
    method = _method(method, family, is_plain)
    if is_plain:
        descents = 0 if method == "tuan-apkarian" else starts or DESCENTS
        best = _locally(chooser, points, descents, initial is not None, run)
        iterations = chooser.evaluations
    else:
        best, iterations = _jointly(chooser, points[0], starts, run)
    if best is None:
        raise NotFoundError(_failure(chooser, points[0], run))
    tree = None
    if family.parameters and method != "local":
        tree = _branch_and_bound(chooser, method, bisect, best, run)
        best, iterations = tree.best, tree.splits
    problem = replace(best.incumbent.problem, gap=chooser.gap)
    incumbent = best.incumbent.continued(problem, run, family.named(best.point))
    incumbent.count(iterations)
    if not family.parameters:
        incumbent.raise_bound(best.incumbent.bound)
    elif tree and method == "global":
        incumbent.raise_bound(tree.lower_bound, "any controller and admissible parameters")
    elif tree:
        incumbent.note(
            f"the trust region's bound is {tree.lower_bound:.6g}: heuristic, so it proves nothing"
        )
    incumbent.count_as_zero(best.incumbent.negligible if incumbent.bound <= 0 else 0.0)
    return incumbent, method


def _method(method: str, family: Family, is_plain: bool) -> str:
    states, count = family.plant.nstates, len(family.parameters)
    copies = 3**count if count <= 3 else 2**count * (1 + count / 2)
    is_large = (states * (states + 1) + 2) * copies > global_methods.MOST_LIFTED
    obstacles = {
        "takes only full-order controllers, with no mask, constraint or channel": not is_plain,
        "takes only continuous plants": family.plant.dt,
        f"takes at most {MOST_PARAMETERS} parameters, not {count}": count > MOST_PARAMETERS,
        f"takes 1 to {MOST_STATES} states, not {states}": not 0 < states <= MOST_STATES,
        f"cannot take {states} states with {count} parameters": is_large,
    }
    obstacle = next((words for words, applies in obstacles.items() if applies), None)
    if obstacle and method not in ("auto", "local"):
        raise InputError(f"method={method!r} {obstacle}; use method='local'")
    return method if method != "auto" else "local" if obstacle else "global"


def _admissible_points(family: Family, initial: Any, count: int, run: Run) -> list[Array]:
    """The user's start or the box's centre, and random points, each moved into the set."""
    first = family.named((family.lower + family.upper) / 2)
    values = getattr(initial, "parameters", {} if initial is None else initial)
    if not isinstance(values, Mapping) or (values is initial and not set(values) <= set(first)):
        raise InputError(f"initial must be a design, or a dict with some of {', '.join(first)}")
    start = [number(f"initial {name}", values.get(name, value)) for name, value in first.items()]
    samples = run.rng(0).uniform(family.lower, family.upper, (count, len(first)))
    starts = [np.clip(start, family.lower, family.upper), *samples[: count * bool(first)]]
    points = [point for point in map(family.nearest, starts) if point is not None]
    if points:
        return points
    _, outcome = methods.run_method(
        admissible_set(family), "auto", methods.Settings(), run.part(0.5)
    )
    point = outcome.best and family.nearest(outcome.best.x)
    if point is not None:
        return [point]
    if outcome.bound == math.inf:
        raise InputError(
            "the parameter set is empty: no values within the bounds meet the constraints"
        )
    raise NotFoundError(
        "no parameter values that meet the constraints were found; the set may be empty"
    )


def _locally(
    chooser: Chooser, points: list[Array], descents: int, keep_first: bool, run: Run
) -> Choice | None:
    """Design at the first point that allows it, then descend from the most promising ones."""
    designs = (chooser.full_order_at(point, run) for point in points if not run.expired)
    best = next(filter(None, designs), None)
    if best is None or not chooser.family.parameters or not descents:
        return best
    run.record(0, -math.inf, best.value)
    searching = run.part(0.8)
    ranked = sorted(points[keep_first:], key=lambda point: chooser.level(point, 1e-2, searching))
    ends = [
        chooser.descend(point, searching) for point in (points[:keep_first] + ranked)[:descents]
    ]
    found = chooser.full_order_at(min(ends, key=lambda end: end[0])[1], run)
    return found if found and found.value < best.value else best


def _jointly(
    chooser: Chooser, home: Array, count: int | None, run: Run
) -> tuple[Choice | None, int]:
    """Nonsmooth descent on a fixed-order controller and the parameters at once."""
    problem = with_finite_h2(chooser.problem(home))
    optima = bound_by_full_order(Incumbent(problem, Run()), 0.01, run.part(0.1))
    joint = with_plant_parameters(problem, [chooser.family, *chooser.others], home)
    scales, seeds = Scales.of(joint.generalized[0]), seeds_for(problem, optima, run)
    named = joint.alternatives[0].from_named(problem.initial_values or {})
    seeds = [*filter(None, [problem.initial]), *seeds]
    initial = [] if named is None else [named]
    search = Multistart(Target(joint.specification), joint.alternatives, scales, seeds, initial)
    best, evaluations = None, 0
    for batch in batches(search, run, count):
        evaluations += batch.evaluations
        for value, theta in batch.trail[::-1]:
            if best is not None and value >= best.value:
                break
            assert isinstance(batch.tunable, Combined)
            (tunable, own), (_, point), *_ = batch.tunable.parts(theta)
            found = chooser.with_controller(point, tunable.controller(own), tunable.named(own))
            best = found if found and (best is None or found.value < best.value) else best
            if found or run.expired:
                break
        run.record(evaluations, -math.inf, best.value if best else math.inf, "evaluations")
    return best, evaluations


def _branch_and_bound(
    chooser: Chooser, method: str, bisect: bool, best: Choice, run: Run
) -> engine.Tree:
    family, is_ours = chooser.family, method == "global"
    root, units = Box(family.lower, family.upper), chooser.units(best)
    inequalities = Inequalities(family, units, reciprocals=not is_ours)
    improve = FromRelaxedPoint(chooser, descending=is_ours)
    if is_ours:
        bmi = inequalities.problem(root.lower, root.upper)
        bound = global_methods.BoxBound(bmi, global_methods.strongest(bmi), np.arange(bmi.nx), True)
        parts = Parts(InUserUnits(bound, units.level), improve, engine.by_error)
    else:
        parts = Parts(TrustedBound(inequalities, root), improve, engine.at_relaxed_point)
    parts = replace(parts, rule=engine.bisection) if bisect else parts
    gap = replace(chooser.gap, enough=best.incumbent.negligible)
    return engine.branch_and_bound(parts, root, gap, run if is_ours else run.part(), best, 0.0)


def _failure(chooser: Chooser, point: Array, run: Run) -> str:
    message = "no parameters with a stabilizing controller were found"
    with contextlib.suppress(InputError):
        try:
            obstacles.check_modes(chooser.problem(point))
        except DesignError as error:
            return f"{message}; at {chooser.family.named(point)}, {error}"
    return (
        f"{message}; try {'a longer time_limit' if run.expired else 'a higher order, or initial='}"
    )
