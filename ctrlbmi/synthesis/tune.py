"""Tuning a block diagram to goals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ctrlbmi.analysis.verification import read_controller
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods.exhaustive.bounded_gains import (
    Descent,
    by_vertices,
    obstacle_to_vertices,
    prove_if_small,
)
from ctrlbmi.methods.nonsmooth.batch import Batch
from ctrlbmi.methods.nonsmooth.tuning import by_tuning
from ctrlbmi.methods.robust.scenarios import Scenario
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.models.diagrams.pade import HIGHEST_ORDER
from ctrlbmi.models.uncertainty import uncertainties_of
from ctrlbmi.problem.blocks.combined import Combined
from ctrlbmi.problem.blocks.parametrization import FreeEntries
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.design_problem import MOST_PARAMETERS, DesignProblem
from ctrlbmi.problem.diagrams.tuning import Tuning
from ctrlbmi.problem.goal import Goal
from ctrlbmi.problem.incumbent import Incumbent, Verified
from ctrlbmi.problem.optimality import DEFAULT_GAP
from ctrlbmi.problem.specification import Specification
from ctrlbmi.runtime.arguments import choice, integer
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError, NotFoundError
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.keywords import DEFAULTS, OF_A_RUN, SearchKeywords, with_keywords
from ctrlbmi.synthesis.robust import member, robustly
from ctrlbmi.synthesis.sizes import LARGEST_PLANT, check_count
from ctrlbmi.synthesis.tuned_design import TunedDesign, goal_values, tuned_design
from ctrlbmi.synthesis.uncertain_sets import DiagramSet, spread_over

EFFORT = {"tune": 20.0, "pidtune": 5.0}  # see `Multistart`; a PID has few local optima
ON_BOUNDARY = 1e-12  # a growth rate, over the plant's rate, that is only rounding


@with_keywords
def tune(
    model: Any,
    soft: Goal | Sequence[Goal] = (),
    hard: Goal | Sequence[Goal] = (),
    **options: Unpack[SearchKeywords],
) -> Design:
    """Tune the blocks of a diagram: minimize the worst soft goal, while the hard ones are met.

    The loop is made stable. Stability and each goal's value are then proved with the true delays.

    Parameters
    ----------
    model : Model, or a list of them
        The closed loop, with `Tunable` blocks or entries in `Parameter` objects. With a list, one
        tuning serves all, and each goal's value is its worst.
    soft, hard : goal or list of goals
        From `ctrlbmi.goals`. With no soft goal, the search ends once the hard ones are met.
    initial : dict or Design, optional
        A start: parameters by their full names, as "C.kp", or systems by their blocks' names.
    method : {"auto", "nonsmooth", "global"}
        "nonsmooth" is a local search from many starts. "global" also proves a lower bound, over the
        ranges of static gains and of `P`, `PI`, `PID` and `LeadLag` blocks, from the goals that
        bound a gain. "auto" is the local search and, with few parameters, a short try at a proof.
    abs_gap, rel_gap, starts, time_limit, seed, n_jobs, progress
        As in `hinfsyn`.

    Returns
    -------
    Design
        With ``blocks``, ``parameters`` and ``goals``. Its ``value`` is the largest soft goal's.

    Raises
    ------
    InputError
        If a signal is unknown, or a goal cannot apply.
    InfeasibleError
        If an unstable mode lies in no loop through a tunable block.
    NotFoundError
        If no tuning was found that is stable and meets the hard goals. It says which goals the
        closest one misses, and by how much.

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> G = cb.tf(1, [1, 1], delay=0.2, inputs="u", outputs="y")
    >>> C = cb.Tunable("C", cb.PI(), inputs="e", outputs="u")
    >>> error = control.summing_junction(["r", "-y"], "e")
    >>> loop = cb.interconnect([G, C, error], inputs="r", outputs="y")
    >>> margins = cb.goals.Margins("u", gain_db=6, phase_deg=45)
    >>> design = cb.tune(loop, soft=[cb.goals.LoopShape("y", crossover=1)], hard=[margins])
    >>> design.value < 1, sorted(design.parameters)
    (True, ['C.ki', 'C.kp'])
    """
    given: dict[str, Any] = dict(options)
    with running("tune", *(given[name] for name in OF_A_RUN)) as run:
        goals = _goals("soft", soft), _goals("hard", hard)
        if not any(goals):
            raise InputError("tune needs at least one goal, from ctrlbmi.goals")
        models = list(model) if isinstance(model, list | tuple) else [model]
        if not models:
            raise InputError("the list of models is empty")
        check_count(len(models), "models")
        return tuned_models(models, *goals, "tune", given, run)


def tuned_models(
    models: Sequence[Any],
    soft: Sequence[Goal],
    hard: Sequence[Goal],
    objective: str,
    given: Mapping[str, Any],
    run: Run,
) -> Design:
    """Tune certain models at once, and uncertain ones by scenarios."""
    if not uncertainties_of(list(models)):
        return _tuned(Tuning(models, soft, hard, run.deadline + 1), objective, given, run)
    if given["method"] == "global":
        raise InputError("method='global' takes no uncertain model; use method='auto'")
    whole = DiagramSet(tuple(map(Model, models)), tuple(soft), tuple(hard))

    def design(
        scenarios: Sequence[Scenario], start: Any, room: float, thorough: bool, run: Run
    ) -> Design:
        own = {
            **given,
            "method": "nonsmooth" if given["method"] == "auto" else given["method"],
            "initial": start or given["initial"],
            "starts": given["starts"] if thorough else 1,
        }
        members = [member(whole.models[m], point) for m, point in scenarios]
        goals = ([spread_over(goal, scenarios) for goal in side] for side in (soft, hard))
        return _tuned(
            Tuning(members, next(goals), next(goals), run.deadline + 1), objective, own, run, room
        )

    return robustly(design, whole, given, run)


def _tuned(
    tuning: Tuning, objective: str, given: Mapping[str, Any], run: Run, room: float = 0.0
) -> TunedDesign:
    """Search, and search again with finer approximations of the delays if the checker disagrees."""
    method = choice("method", given["method"], ("auto", "nonsmooth", "global"))
    gap = Gap.asked(given["abs_gap"], given["rel_gap"], Gap(relative=DEFAULT_GAP))
    starts = None if given["starts"] is None else integer("starts", given["starts"], 1)
    starts = starts or (2 if method == "global" else None)
    _check_size(tuning)
    order, tried = tuning.delay_order, list[Incumbent]()
    with np.errstate(all="ignore"):
        specification = tuning.specification(order)
        blocks = tuning.finite_blocks(specification)
        initial = _initial(given["initial"], tuning, blocks, run)
        is_whole = len(blocks.lower) == len(tuning.tunables.combined.lower)
        if method == "global":
            _check_global(DesignProblem(specification, (blocks,), gap, DEFAULTS["tol"]), is_whole)
        searching = run.part(0.4) if method == "global" else run
        while True:
            problem = DesignProblem(
                _with_room(specification, room), (blocks,), gap, DEFAULTS["tol"], starts=starts
            )
            incumbent = Incumbent(problem, run, iterations=tried[-1].iterations if tried else 0)
            nearest = by_tuning(incumbent, tuning.scales, initial, EFFORT[objective], searching)
            tried.append(incumbent)
            is_misled = nearest is not None and incumbent.value > 1.05 * nearest.value
            is_unstable = nearest is not None and nearest.rank[0] and len(tried) == 1
            is_unstable = is_unstable and method != "global"  # whose boxes use the true delays
            if (
                not (0 < order < HIGHEST_ORDER and (is_misled or is_unstable))
                or run.expired
                or len(tried) > 2
            ):
                break
            order = min(2 * order + 4, HIGHEST_ORDER)
            specification = tuning.specification(order)
    best = min(reversed(tried), key=lambda each: (each.value, each.nearest))
    iterations = incumbent.iterations
    if method == "auto" and is_whole:
        prove_if_small(best, _descent(best.problem, tuning), run)
    elif method == "global" and (tuning.soft_count or best.best is None):
        by_vertices(best, _descent(best.problem, tuning), run)
        best.note_time_out(run.expired)
        iterations = best.iterations
    if best.best is None:
        raise NotFoundError(_failure(tuning, best, nearest))
    if room and specification.hard:
        found, best = best, Incumbent(replace(best.problem, specification=specification), run)
        assert found.best is not None
        best.note_time_out(found.cut_short)
        if best.judge(found.best.K, found.best.parameters) is None or best.best is None:
            raise NotFoundError(_failure(tuning, best, nearest))
    used = "global" if method == "global" else "nonsmooth"
    return tuned_design(tuning, objective, best, iterations, used)


def _check_global(problem: DesignProblem, is_whole: bool) -> None:
    """`is_whole` unless the blocks were restricted to make the goals finite."""
    restricted = "needs blocks whose structure makes every goal finite, as PI's integrator does"
    if obstacle := obstacle_to_vertices(problem) if is_whole else restricted:
        raise InputError(f"method='global' {obstacle}; method='auto' would use 'nonsmooth'")


def _descent(problem: DesignProblem, tuning: Tuning) -> Descent:
    """A short search from a point that the branch and bound has found."""

    def descend(theta: Array, run: Run) -> Verified | None:
        incumbent = Incumbent(replace(problem, starts=1), run)
        with np.errstate(all="ignore"):
            by_tuning(incumbent, tuning.scales, [theta], EFFORT["pidtune"], run)
        return incumbent.best

    return descend


def _with_room(wanted: Specification, room: float) -> Specification:
    """Hard criteria are tightened; so are soft ones that are the same, for want of others."""
    if not room:
        return wanted
    tight = dict(zip(map(id, wanted.hard), wanted.hard.tightened(1 + room), strict=True))
    soft = tuple(tight.get(id(each), each) for each in wanted.soft)
    return replace(wanted, soft=soft, hard=Requirements(tight.values()))


def _goals(argument: str, given: Any) -> list[Goal]:
    goals = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    for goal in goals:
        if not isinstance(goal, Goal):
            raise InputError(f"{argument} must hold goals from ctrlbmi.goals, not {goal!r}")
    return goals


def _check_size(tuning: Tuning) -> None:
    blocks = tuning.tunables.combined
    states = blocks.order + max(source.plant.system.order for source in tuning.sources(0))
    if states > LARGEST_PLANT or len(blocks.lower) > MOST_PARAMETERS:
        raise InputError(
            f"the loop has {states} states and {len(blocks.lower)} parameters, and tuning takes at "
            f"most {LARGEST_PLANT} and {MOST_PARAMETERS}; reduce the model or the blocks"
        )


def _initial(given: Any, tuning: Tuning, blocks: Combined, run: Run) -> list[Array]:
    """The user's start. A block of which it says nothing starts at random."""
    if given is None:
        return []
    values = given._named_parameters | given.blocks if hasattr(given, "blocks") else given
    scale, rng = tuning.scales.choices[4], run.rng(0)
    theta = blocks.sample(scale, rng)
    names = [each.name for each in tuning.tunables.occurrences]
    known = [*blocks.named(theta), *filter(None, dict.fromkeys(names))]
    if not isinstance(values, Mapping) or not set(values) <= set(known) or not values:
        raise InputError(
            f"initial must be a design of these blocks, or a dict with some of {', '.join(known)}"
        )
    parts = []
    for k, (name, (tunable, own)) in enumerate(zip(names, blocks.parts(theta), strict=True)):
        found: Array | None = own
        if isinstance(tunable, FreeEntries) and name in values:
            ncon, nmeas = blocks.blocks[k].shape
            K = read_controller(values[name], f"initial {name}", nmeas, ncon, tuning.dt)[0]
            found = tunable.fit(K, blocks.scales_by_block(scale)[k], rng)
        elif name in values and values is given:
            raise InputError(
                f"initial must give the parameters of {name!r} by name: {', '.join(known)}"
            )
        elif not isinstance(tunable, FreeEntries):
            try:
                found = blocks.of_block(k, blocks.named(theta) | dict(values))
            except (TypeError, ValueError):
                found = None
        if found is None or not np.isfinite(found).all():
            raise InputError(
                f"initial does not fit {f'the block {name!r}' if name else 'the parameters'}"
            )
        parts.append(found)
    return [np.clip(blocks.joined(parts), blocks.lower, blocks.upper)]


def _failure(tuning: Tuning, incumbent: Incumbent, nearest: Batch | None) -> str:
    run = incumbent.run
    is_late = run.expired or incumbent.cut_short
    ending = " before Ctrl-C" if run.interrupted else " in the time limit" if is_late else ""
    advice = ["a longer time_limit"] * is_late + ["a freer structure", "initial=", "more starts"]
    if incumbent.closest is not None:
        missed = [
            f"{goal.name} at {goal.value:.4g} times its limit"
            for goal in goal_values(tuning, incumbent.closest)
            if goal.hard and not goal.met
        ]
        return (
            f"no tuning that meets the hard goals was found{ending}: the closest stable one has "
            f"{'; '.join(missed) or incumbent.nearest.words}. "
            f"Try looser goals; {'; '.join(advice)}."
        )
    how = incumbent.nearest.words
    if how.endswith("an infinite norm"):
        return (
            f"no tuning that makes every goal finite was found{ending}. A goal's channel must be "
            "stable, whatever its band or limit, so it cannot pass through an integrator outside "
            "the closed loops: limit S or T rather than an opened loop's gain."
        )
    if not how and nearest is not None and math.isfinite(nearest.rank[1]):
        rate = nearest.rank[1] * tuning.scales.rate
        how = f"the closest loop has a mode that grows at the rate {rate:.4g}"
        if nearest.rank[1] < ON_BOUNDARY:
            how = (
                "the closest loop has a mode on the stability boundary, such as an integrator that "
                "is in no feedback loop, is one too many, or is cancelled by a zero"
            )
        how += ", closed or opened as a goal has it" * any(goal.opened for goal in tuning.goals)
    found = f"no stabilizing tuning was found{ending}"
    return f"{found}{': ' * bool(how)}{how}. Try {'; '.join(advice)}."
