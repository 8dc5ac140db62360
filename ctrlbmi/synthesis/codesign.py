"""Co-design of a plant's parameters and its controller."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.builders.codesign import Inequalities, admissible_set
from ctrlbmi.core import branch_and_bound as engine
from ctrlbmi.core.bmi import global_methods, methods
from ctrlbmi.core.branch_and_bound import Box, Gap, Parts
from ctrlbmi.methods.exhaustive.parametric import (
    Choice,
    Chooser,
    FromRelaxedPoint,
    InUserUnits,
    TrustedBound,
)
from ctrlbmi.methods.full_order import bound_by_full_order
from ctrlbmi.methods.nonsmooth import descent
from ctrlbmi.methods.nonsmooth.batch import Multistart
from ctrlbmi.methods.nonsmooth.cost import Goal
from ctrlbmi.methods.nonsmooth.joint import JointCost, JointForm
from ctrlbmi.methods.nonsmooth.multistart import batches
from ctrlbmi.models.family import Family
from ctrlbmi.models.plant import Plant, as_plant
from ctrlbmi.problem import obstacles
from ctrlbmi.problem.blocks.scales import Scales
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.problem.optimality import DEFAULT_GAP
from ctrlbmi.runtime.arguments import choice, integer, known_keywords, number
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import DesignError, InputError, NotFoundError
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.solving import finished

METHODS = ("auto", "global", "tuan-apkarian", "local")
MOST_PARAMETERS, MOST_STATES = 6, 12  # for the two branch-and-bound methods
SAMPLES, DESCENTS = 12, 3


@known_keywords
def codesign(
    plant: Plant,
    constraints: Any = (),
    *,
    order: int | None = None,
    structure: Any = None,
    method: str = "auto",
    tol: float = 0.003,
    abs_gap: float | None = None,
    rel_gap: float | None = None,
    branching: str = "relaxed",
    initial: Any = None,
    starts: int | None = None,
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Design:
    """Minimize the H-infinity norm over a plant's parameters and its controller together.

    Parameters
    ----------
    plant : Plant
        Its entries may be polynomial or rational in `Parameter` objects.
    constraints : list, optional
        Inequalities in the parameters, such as ``k + 1 / m <= 8.5``.
    order, structure : optional
        As in `hinfsyn`; by default the controller has full order.
    method : {"auto", "global", "tuan-apkarian", "local"}
        "global" proves a lower bound, for full order in continuous time. "tuan-apkarian" is the
        paper's method, whose bound is heuristic and only noted. "local" takes any problem and
        proves nothing. "auto" is "global" where that applies.
    abs_gap, rel_gap : float, optional
        The search stops when the verified value meets either. By default `rel_gap` is 0.01.
    branching : {"relaxed", "bisection"}
        The method's own rule, which follows the relaxed point, or plain bisection.
    initial : dict or Design, optional
        Parameter values to start from.
    tol, starts, time_limit, seed, n_jobs, progress
        As in `hinfsyn`.

    Returns
    -------
    Design
        With the chosen values in ``parameters``, and the plant at them in ``plants``.

    Raises
    ------
    InputError
        If the parameter set is empty, or a denominator can vanish on the box.
    NotFoundError
        If no parameters were found at which the plant can be stabilized.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> k, c = cb.Parameter("k", 4, 12), cb.Parameter("c", 0.5, 1.5)
    >>> design = cb.codesign(cb.examples.mass_spring_damper(k, c), [k <= 8.25, c <= 1.25])
    >>> round(design.parameters["k"], 2), round(design.value, 2)
    (8.25, 0.49)
    """
    choice("method", method, METHODS)
    bisect = choice("branching", branching, ("relaxed", "bisection")) == "bisection"
    gap = Gap.asked(abs_gap, rel_gap, Gap(relative=DEFAULT_GAP))
    count = None if starts is None else integer("starts", starts, 1)
    if not isinstance(plant, Plant):
        raise InputError(f"plant must be a cb.Plant with parameters, not {type(plant).__name__}")
    with running("codesign", time_limit, seed, n_jobs, progress) as run, np.errstate(all="ignore"):
        family = Family(as_plant(plant, None, None), constraints)
        chooser = Chooser(family, {"order": order, "structure": structure, "tol": tol}, gap)
        points = _admissible_points(family, initial, run)
        is_full = chooser.problem(points[0]).full_order
        method = _method(method, family, is_full)
        if not is_full:
            best, iterations = _jointly(chooser, points[0], count, run)
        else:
            descents = 0 if method == "tuan-apkarian" else count or DESCENTS
            best, iterations = (
                _locally(chooser, points, descents, initial is not None, run),
                chooser.evaluations,
            )
        if best is None:
            raise NotFoundError(_failure(chooser, points[0], run))
        incumbent = Incumbent(replace(best.incumbent.problem, gap=gap), run, iterations=iterations)
        if not family.parameters:
            incumbent.raise_bound(best.incumbent.bound)
        elif method != "local":
            best = _branch_and_bound(chooser, method, bisect, best, incumbent, run)
        verified = best.incumbent.best
        assert verified is not None
        incumbent.problem = replace(best.incumbent.problem, gap=gap)
        incumbent.negligible = best.incumbent.negligible if incumbent.bound <= 0 else 0.0
        incumbent.best = replace(
            verified, parameters={**family.named(best.point), **verified.parameters}
        )
        design = finished(incumbent, method)
    return replace(design, status=Status.LOCAL) if design.status == Status.FEASIBLE else design


def _method(method: str, family: Family, is_full: bool) -> str:
    states, count = family.plant.nstates, len(family.parameters)
    copies = 3**count if count <= 3 else 2**count * (1 + count / 2)
    is_large = (states * (states + 1) + 2) * copies > global_methods.MOST_LIFTED
    obstacles = {
        "takes only full-order controllers": not is_full,
        "takes only continuous plants": family.plant.dt,
        f"takes at most {MOST_PARAMETERS} parameters, not {count}": count > MOST_PARAMETERS,
        f"takes 1 to {MOST_STATES} states, not {states}": not 0 < states <= MOST_STATES,
        f"cannot take {states} states with {count} parameters": is_large,
    }
    obstacle = next((words for words, applies in obstacles.items() if applies), None)
    if obstacle and method not in ("auto", "local"):
        raise InputError(f"method={method!r} {obstacle}; use method='local'")
    return method if method != "auto" else "local" if obstacle else "global"


def _admissible_points(family: Family, initial: Any, run: Run) -> list[Array]:
    """The user's start or the box's centre, and random points, each moved into the set."""
    first = family.named((family.lower + family.upper) / 2)
    values = getattr(initial, "parameters", {} if initial is None else initial)
    if not isinstance(values, Mapping) or (values is initial and not set(values) <= set(first)):
        raise InputError(f"initial must be a design, or a dict with some of {', '.join(first)}")
    start = [number(f"initial {name}", values.get(name, value)) for name, value in first.items()]
    samples = run.rng(0).uniform(family.lower, family.upper, (SAMPLES, len(first)))
    starts = [np.clip(start, family.lower, family.upper), *samples[: SAMPLES * bool(first)]]
    points = [point for point in map(family.nearest, starts) if point is not None]
    if points:
        return points
    outcome = methods.run_method(admissible_set(family), "auto", methods.Settings(), run.part(0.5))[
        1
    ]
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
    problem = chooser.problem(home)
    optima = bound_by_full_order(Incumbent(problem, Run()), 0.01, run.part(0.1))
    parametrizations = [
        JointForm(parametrization, chooser.family, home)
        for parametrization in problem.parametrizations
    ]
    goal, seeds = (
        Goal(problem.generalized, problem.channel, problem.requirements),
        descent.seeds_for(problem, optima, run),
    )
    search = Multistart(
        goal, parametrizations, Scales.of(problem.generalized[0]), seeds, cost=JointCost
    )
    best, evaluations = None, 0
    for batch in batches(search, run, count):
        evaluations += batch.evaluations
        for value, theta in batch.trail[::-1]:
            if best is not None and value >= best.value:
                break
            point, K = theta[len(theta) - len(home) :], batch.parametrization.controller(theta)
            found = chooser.with_controller(point, K, batch.parametrization.named(theta))
            best = found if found and (best is None or found.value < best.value) else best
            if found or run.expired:
                break
        run.record(evaluations, -math.inf, best.value if best else math.inf, "evaluations")
    return best, evaluations


def _branch_and_bound(
    chooser: Chooser, method: str, bisect: bool, best: Choice, incumbent: Incumbent, run: Run
) -> Choice:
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
    tree = engine.branch_and_bound(parts, root, gap, run if is_ours else run.part(), best, 0.0)
    incumbent.iterations = tree.splits
    if is_ours:
        incumbent.bound, incumbent.scope = (
            tree.lower_bound,
            "any controller and admissible parameters",
        )
    else:
        incumbent.notes.append(
            f"the trust region's bound is {tree.lower_bound:.6g}: heuristic, so it proves nothing"
        )
    return tree.best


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
