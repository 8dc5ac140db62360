"""Co-design of a plant's parameters and its controller."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods import codesign as search
from ctrlbmi.methods.exhaustive.parametric import (
    Chooser,
)
from ctrlbmi.methods.robust.scenarios import Scenario
from ctrlbmi.models.family import Family
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.plant_argument import as_plant
from ctrlbmi.models.uncertainty import model_of, uncertainties_of
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.optimality import DEFAULT_GAP
from ctrlbmi.runtime.arguments import choice, integer
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.keywords import OF_A_RUN, NormKeywords, with_keywords
from ctrlbmi.synthesis.reading import read_problem
from ctrlbmi.synthesis.results import finished
from ctrlbmi.synthesis.robust import member, restated, robustly, tightened
from ctrlbmi.synthesis.uncertain_sets import PlantSet


@with_keywords
def codesign(
    plant: Plant,
    constraints: Any = (),
    *,
    branching: str = "relaxed",
    **options: Unpack[NormKeywords],
) -> Design:
    """Minimize the H-infinity norm over a plant's parameters and its controller together.

    Parameters
    ----------
    plant : Plant
        Its entries may be polynomial or rational in `Parameter` objects.
    constraints : list, optional
        Inequalities in the parameters, such as ``k + 1 / m <= 8.5``.
    order, structure, mask, bounds, decay, damping, max_pole, limits, inputs, outputs : optional
        As in `hinfsyn`; by default the controller has full order.
    method : {"auto", "global", "tuan-apkarian", "local"}
        "global" proves a lower bound, for full order in continuous time. "tuan-apkarian" is the
        paper's method, whose bound is heuristic and only noted. "local" takes any problem and
        proves nothing: it minimizes the Riccati optimum over the parameters by SLSQP or, with any
        keyword of the entry above, tunes them together with the controller by nonsmooth descent.
        "auto" is "global" where that applies.
    abs_gap, rel_gap : float, optional
        The search stops when the verified value meets either. By default `rel_gap` is 0.01.
    branching : {"relaxed", "bisection"}
        The method's own rule, which follows the relaxed point, or plain bisection.
    initial : dict or Design, optional
        Parameter values to start from.
    tol, digits, starts, time_limit, seed, n_jobs, progress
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
    given: dict[str, Any] = dict(options)
    method = choice("method", given.pop("method"), search.METHODS)
    bisect = choice("branching", branching, ("relaxed", "bisection")) == "bisection"
    gap = Gap.asked(given.pop("abs_gap"), given.pop("rel_gap"), Gap(relative=DEFAULT_GAP))
    initial, starts = given.pop("initial"), given["starts"]
    count = None if starts is None else integer("starts", starts, 1)
    if not isinstance(plant, Plant):
        raise InputError(f"plant must be a cb.Plant with parameters, not {type(plant).__name__}")
    with running("codesign", *map(given.pop, OF_A_RUN)) as run, np.errstate(all="ignore"):
        if uncertainties_of(plant):
            if method not in ("auto", "local"):
                raise InputError(f"method={method!r} takes no uncertain plant; use method='local'")
            designer = functools.partial(_for_members, plant, constraints, given, initial, gap)
            return robustly(designer, PlantSet((model_of(plant),)), options, run)
        family = Family(as_plant(plant, None, None), constraints)
        chooser = Chooser(family, functools.partial(_problem, given), gap)
        design = finished(*search.solve(chooser, method, bisect, initial, count, run))
    return replace(design, status=Status.LOCAL) if design.status == Status.FEASIBLE else design


def _problem(given: dict[str, Any], plants: list[Plant], room: float = 0.0) -> DesignProblem:
    return tightened(read_problem("hinf", given | {"plant": plants}), room)


def _for_members(
    plant: Plant,
    constraints: Any,
    given: dict[str, Any],
    initial: Any,
    gap: Gap,
    scenarios: Sequence[Scenario],
    start: Design | None,
    room: float,
    thorough: bool,
    run: Run,
) -> Design:
    """One round of a robust co-design."""
    # A parameter may drop out of a member; a constraint that always holds keeps it in the list.
    kept = [p <= 2 * p.upper - p.lower + 1 for p in plant.parameters]
    rules = [
        *(
            constraints
            if isinstance(constraints, list | tuple)
            else []
            if constraints is None
            else [constraints]
        ),
        *kept,
    ]
    first, *others = (Family(member(plant, point), rules) for _, point in scenarios)
    if given["order"] is None and given["structure"] is None:
        given = given | {"order": plant.nstates}
    chooser = Chooser(
        first, functools.partial(_problem, given | {"initial": start}, room=room), gap, others
    )
    tight, method = search.solve(
        chooser, "local", False, start or initial, given["starts"] if thorough else 1, run
    )
    design = restated(tight, _problem(given, list(tight.problem.plants)).requirements, method)
    return replace(design, lower_bound=None) if plant.parameters else design
