"""Co-design of a plant's parameters and its controller."""

import functools
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods import codesign as search
from ctrlbmi.methods.exhaustive.parametric import (
    Chooser,
)
from ctrlbmi.models.family import Family
from ctrlbmi.models.plant import Plant, as_plant
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.optimality import DEFAULT_GAP
from ctrlbmi.runtime.arguments import choice, integer
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.keywords import OF_A_RUN, NormKeywords, with_keywords
from ctrlbmi.synthesis.reading import read_problem
from ctrlbmi.synthesis.solving import finished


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
        family = Family(as_plant(plant, None, None), constraints)
        chooser = Chooser(family, functools.partial(_problem, given), gap)
        design = finished(*search.solve(chooser, method, bisect, initial, count, run))
    return replace(design, status=Status.LOCAL) if design.status == Status.FEASIBLE else design


def _problem(given: dict[str, Any], plant: Plant) -> DesignProblem:
    return read_problem("hinf", given | {"plant": plant})
