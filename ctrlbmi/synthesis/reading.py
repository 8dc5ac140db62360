"""A design function's arguments, checked before any work is done, as a design problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.analysis.verification import read_controller
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.models.blocks import describe_shape
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.plant_argument import as_plant
from ctrlbmi.models.realization import shared_time_base
from ctrlbmi.models.system import describe_time_base, same_time_base
from ctrlbmi.problem.blocks.structures import FixedOrder, Socket, Structure, parametrizations_of
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.internal_model import internal_models
from ctrlbmi.problem.limits import Limit, channel_of
from ctrlbmi.problem.optimality import DEFAULT_GAP
from ctrlbmi.problem.specification import Specification
from ctrlbmi.runtime.arguments import choice, integer, number
from ctrlbmi.runtime.arrays import Array, real_array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.synthesis.keywords import DEFAULTS
from ctrlbmi.synthesis.sizes import LARGEST_PLANT, check_channel, check_count, check_plants


def read_problem(objective: str, given: Mapping[str, Any]) -> DesignProblem:
    """Check the arguments of a design function."""
    plants = _plants(
        given["plant"], given.get("nmeas"), given.get("ncon"), plain=objective == "stabilize"
    )
    first = plants[0]
    channel = None
    if objective != "stabilize":
        channel = channel_of(first, objective, given.get("inputs"), given.get("outputs"))
        check_channel(plants, channel)
    decay = given.get("decay", 0.0)
    fastest = (
        objective == "stabilize"
        and isinstance(decay, str)
        and choice("decay", decay, ["max"]) == "max"
    )
    structure = _structure(given.get("structure"), given.get("order"), plants)
    max_pole = given.get("max_pole")
    requirements = Requirements.of(
        decay=0.0 if fastest or decay is None else number("decay", decay, least=0),
        damping=number("damping", given.get("damping") or 0, least=0, most=1),
        max_pole=np.inf
        if max_pole is None
        else number("max_pole", max_pole, above=0, finite=False),
        limits=_limits(given.get("limits"), first),
        stable_controller=getattr(structure, "_stable", False),
    )
    socket = Socket(_mask(given.get("mask"), first), first.dt, given.get("bounds"))
    alternatives = tuple(parametrizations_of(structure, socket))
    initial, starts = given.get("initial"), given.get("starts")
    values = initial if isinstance(initial, Mapping) else getattr(initial, "parameters", None)
    if initial is None or isinstance(initial, Mapping):
        initial = None
    else:
        initial = read_controller(initial, "initial", first.nmeas, first.ncon, first.dt)[0]
    tol = number("tol", given.get("tol", DEFAULTS["tol"]), above=0, most=1)
    problem = DesignProblem(
        plants=plants,
        specification=Specification.of_plants(plants, channel, requirements),
        fastest=fastest,
        alternatives=alternatives,
        gap=Gap.asked(
            given.get("abs_gap"), given.get("rel_gap"), Gap(relative=max(DEFAULT_GAP, 1.5 * tol))
        ),
        tol=tol,
        starts=None if starts is None else integer("starts", starts, 1),
        initial=initial,
        initial_values=values,
        digits=None if given.get("digits") is None else integer("digits", given["digits"], 1),
        any_order=given.get("order") is None and given.get("structure") is None,
        internal_models=internal_models(first),
    )
    _check_start(problem)
    return (
        replace(problem, tol=min(tol, problem.gap.relative / 2))
        if problem.gap.relative
        else problem
    )


def listed_plants(value: Any) -> list[Any]:
    """The entries of a list of plants, or the one plant."""
    is_matrices = isinstance(value, tuple) and not any(hasattr(item, "dt") for item in value)
    several = isinstance(value, list | tuple) and not is_matrices
    check_count(len(value) if several else 1, "plants")
    return list(value) if several else [value]


def _plants(value: Any, nmeas: int | None, ncon: int | None, *, plain: bool) -> tuple[Plant, ...]:
    items = listed_plants(value)
    dt = shared_time_base(*items)
    plants = tuple(as_plant(item, nmeas, ncon, plain=plain, dt=dt) for item in items)
    if not plants:
        raise InputError("the list of plants is empty")
    check_plants(plants)
    first = plants[0]
    for index, plant in enumerate(plants):
        if not same_time_base(plant.dt, first.dt):
            raise InputError(
                f"plant {index} is {describe_time_base(plant.dt)}, "
                f"but plant 0 is {describe_time_base(first.dt)}"
            )
        for name, signals in (("D22", "measurements x controls"), ("D11", "errors x disturbances")):
            own, wanted = (describe_shape(getattr(each, name).shape) for each in (plant, first))
            if own != wanted:
                raise InputError(f"plant {index} has {own} {signals}, but plant 0 has {wanted}")
    return plants


def _structure(structure: Any, order: Any, plants: Sequence[Plant]) -> Structure:
    if structure is None:
        structure = FixedOrder(max(plant.nstates for plant in plants) if order is None else order)
    elif not isinstance(structure, Structure):
        raise InputError(
            "structure must be an object such as cb.PID(), cb.LeadLag(), cb.FixedOrder(2) or "
            f"cb.Form(...), not {structure!r}"
        )
    elif order is not None and order != getattr(structure, "_order", None):
        raise InputError(f"order={order!r} cannot be given with {structure!r}, which has its own")
    if getattr(structure, "_order", 0) > LARGEST_PLANT:
        raise InputError(f"order must be at most {LARGEST_PLANT}")
    return structure


def _mask(value: Any, plant: Plant) -> Array:
    shape = (plant.ncon, plant.nmeas)
    mask = np.ones(shape) if value is None else real_array("mask", value)
    if mask.ndim < 2 and min(shape) == 1 and mask.size == max(shape):
        mask = mask.reshape(shape)
    if mask.shape != shape:
        raise InputError(
            f"mask is {describe_shape(mask.shape) or 'a number'}, but must be "
            f"{describe_shape(shape)}: a row for each control and a column for each measurement"
        )
    if not np.isin(mask, (0, 1)).all() or not mask.any():
        raise InputError("mask must hold only 0 and 1, with at least one 1")
    return mask.astype(bool)


def _limits(value: Any, plant: Plant) -> tuple[tuple[Channel, float], ...]:
    limits = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(limit, Limit) for limit in limits):
        raise InputError("limits must be a list of cb.Limit objects")
    return tuple(
        (channel_of(plant, each.norm, each.inputs, each.outputs), each.level) for each in limits
    )


def _check_start(problem: DesignProblem) -> None:
    """A start that cannot be used is an error, not something to pass over."""
    if problem.entries is not None:
        if problem.initial is None and problem.initial_values is not None:
            raise InputError(
                "initial must be a controller, a gain or a design: this form has no names"
            )
        if problem.initial is not None and problem.initial.order > problem.order:
            raise InputError(
                f"initial has order {problem.initial.order}, above the order {problem.order} "
                "asked for"
            )
    elif problem.initial is not None or problem.initial_values is not None:
        tunable = problem.alternatives[0]
        try:
            theta = tunable.from_named(problem.initial_values or {})
        except (TypeError, ValueError):
            theta = None
        if theta is None or not np.isfinite(theta).all():
            names = ", ".join(tunable.named(np.clip(0, tunable.lower, tunable.upper)))
            raise InputError(f"initial must be a design of this structure, or a dict with {names}")
