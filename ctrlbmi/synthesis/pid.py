"""PID design for the most integral action under limits on the sensitivities.

The problem is that of Astrom, Panagopoulos and Hagglund, "Design of PI controllers based on
non-convex optimization", and of Boyd, Hast and Astrom, "MIMO PID tuning via iterated LMI
restriction".
"""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np

from ctrlbmi.goals import Gain, Sensitivity
from ctrlbmi.goals.integral_action import FilterTime, IntegralAction
from ctrlbmi.models.diagrams.closing import check_proper, check_tuned
from ctrlbmi.models.diagrams.free_blocks import Tunable
from ctrlbmi.models.diagrams.functions import feedback
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.models.diagrams.naming import unnamed
from ctrlbmi.models.diagrams.reading import network_of
from ctrlbmi.problem.blocks.formulas import PidFormula
from ctrlbmi.problem.blocks.structures import PI, PID, Socket, parametrizations_of
from ctrlbmi.problem.goal import Goal
from ctrlbmi.runtime.arguments import number
from ctrlbmi.runtime.errors import InfeasibleError, InputError
from ctrlbmi.runtime.run import running
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.keywords import OF_A_RUN, SearchKeywords, with_keywords
from ctrlbmi.synthesis.reading import listed_plants
from ctrlbmi.synthesis.tune import tuned_models


@with_keywords
def pidtune(
    G: Any,
    structure: PID | None = None,
    Ms: float | None = 1.4,
    Mt: float | None = None,
    Mks: float | None = None,
    **options: Unpack[SearchKeywords],
) -> Design:
    """Find the PI or PID controller with the most integral action, under limits on S, T and K S.

    The controller acts on the error, so the loop is ``cb.feedback(G * K)``. The value is
    ``1 / |ki|``, the integrated error after a unit load step. With several signals it is the norm
    of the inverse of ``G(0) Ki``, or of Ki alone if G integrates.

    Parameters
    ----------
    G : system, or a list of them
        It may have delays, for which the limits and stability are proved.
    structure : PI or PID, optional
        By default ``PI()``. A `PID` needs `tf` or `Mks`, or else its filter goes to zero. A free
        `tf` is kept within the integral time.
    Ms, Mt, Mks : float or None
        Limits on the peaks of the sensitivity S, of T = I - S, and of K S.
    method, abs_gap, rel_gap, initial, starts, time_limit, seed, n_jobs, progress
        As in `tune`; `initial` has the names kp, ki, kd and tf.

    Returns
    -------
    Design
        With the gains in ``parameters``. Its ``closed_loop`` leads from r to y.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> design = cb.pidtune(cb.tf(1, [1, 3, 3, 1], delay=15), cb.PI(), Ms=1.4)
    >>> round(design.parameters["kp"], 2), round(design.parameters["ki"], 4)
    (0.16, 0.0266)
    """
    given: dict[str, Any] = dict(options)
    with running("pidtune", *(given[name] for name in OF_A_RUN)) as run:
        plants = [_plant(each) for each in listed_plants(G)]
        if not plants:
            raise InputError("the list of plants is empty")
        if len({(each.noutputs, each.ninputs) for each in plants}) > 1:
            raise InputError("every G in the list must have the same numbers of inputs and outputs")
        structure = PI() if structure is None else structure
        formula = _formula(structure, plants[0])
        limits: list[Goal] = [
            make(number(name, value, above=0))
            for name, value, make in (
                ("Ms", Ms, lambda limit: Sensitivity("y", limit)),
                ("Mt", Mt, lambda limit: Gain("r", "y", limit)),
                ("Mks", Mks, lambda limit: Gain("r", "u", limit)),
            )
            if value is not None
        ]
        if not limits:
            raise InputError("pidtune needs at least one of the limits Ms, Mt and Mks")
        if Mt is not None and Mt < 1:
            raise InfeasibleError("with integral action T(0) = I, so Mt cannot be below 1")
        limits += [FilterTime()] * formula.has_free_filter
        K = Tunable("K", structure, inputs="e", outputs="u")
        loops = [feedback(plant * K).named(inputs="r") for plant in plants]
        given["initial"] = _with_block_name(given["initial"])
        return tuned_models(loops, [IntegralAction()], limits, "pidtune", given, run)


def _plant(G: Any) -> Model:
    """G from u to y, without inner names that could clash with the loop's."""
    network = network_of(G, "G")
    check_tuned(network, "G")
    check_proper(network, "G")
    return Model(unnamed(network, range(len(network.blocks)))).named(inputs="u", outputs="y")


def _formula(structure: Any, G: Model) -> PidFormula:
    if not isinstance(structure, PID):
        raise InputError(
            f"structure must be cb.PI(...) or cb.PID(...), not {structure!r}; tune takes others"
        )
    if G.noutputs > G.ninputs:
        raise InputError(
            f"G has {G.noutputs} outputs and only {G.ninputs} inputs, so integral action cannot "
            "bring every error to zero; choose outputs with G[rows, :], or use tune"
        )
    formula = parametrizations_of(
        structure, Socket(np.ones((G.ninputs, G.noutputs), bool), G.dt or 0)
    )[0]
    assert isinstance(formula, PidFormula)
    if formula.integrators < G.noutputs:
        raise InputError(
            f"{structure!r} has no integral action on some error, so there is none to maximize"
        )
    return formula


def _with_block_name(initial: Any) -> Any:
    values = getattr(initial, "parameters", initial)
    if isinstance(values, Mapping) and set(values) <= {"kp", "ki", "kd", "tf"} and values:
        return {f"K.{name}": value for name, value in values.items()}
    if initial is not None:
        raise InputError("initial must be a PID design, or a dict with some of kp, ki, kd and tf")
    return None
