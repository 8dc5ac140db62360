"""A design of `lpvsyn` as plain JSON values, and back. docs/files.md describes the format."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.files.models import model_from, model_record
from ctrlbmi.files.records import FORMAT_VERSION, history_from, history_record
from ctrlbmi.files.robust_records import Record
from ctrlbmi.methods.scheduled.frozen import frozen_bound
from ctrlbmi.methods.scheduled.schedule import Schedule, is_proved, pole_radius
from ctrlbmi.models.blocks import SYSTEM
from ctrlbmi.models.polytopic import read_polytopic
from ctrlbmi.models.system import System, same_time_base, sampling_period
from ctrlbmi.problem.optimality import is_optimal
from ctrlbmi.runtime.arguments import choice, integer, number
from ctrlbmi.runtime.arrays import Array, real_array
from ctrlbmi.runtime.run import running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.recheck import BOUND_SECONDS, SAME, changed
from ctrlbmi.synthesis.scheduled_design import ScheduledDesign


def scheduled_record(design: ScheduledDesign) -> Record:
    """With its model and its certificates."""
    plant, schedule = design._plant, design._schedule
    return {
        "format_version": FORMAT_VERSION,
        "status": str(design.status),
        "value": design.value,
        "lower_bound": design.lower_bound,
        "controller": {name: M.tolist() for name, M in design._stacked.items()} | {"dt": plant.dt},
        "method": design.method,
        "iterations": design.iterations,
        "seconds": design.seconds,
        "notes": list(design.notes),
        "history": history_record(design.history),
        "gaps": [design._gap.absolute, design._gap.relative],
        "scheduled": {
            "model": model_record(plant.model),
            "nmeas": plant.nmeas,
            "ncon": plant.ncon,
            "order": schedule.controllers[0].order,
            "corners": plant.points,
            "max_pole": design.max_pole,
            "lyapunov": _listed(schedule.lyapunov),
            "contraction": _listed(schedule.contraction),
        },
    }


def scheduled_from(record: Record) -> ScheduledDesign:
    """The design, with its gain, its limit and its bound proved again."""
    own = record["scheduled"]
    plant = read_polytopic(model_from(own["model"]), own["nmeas"], own["ncon"])
    if own["corners"] != plant.points:
        raise changed("its corners are not those of its parameters")
    if not same_time_base(sampling_period(record["controller"]["dt"]), plant.dt):
        raise changed("its controller and its plant have different time bases")
    n, count = integer("order", own["order"], 0), len(plant.corners)
    shapes = (n, n), (n, plant.nmeas), (plant.ncon, n), (plant.ncon, plant.nmeas)
    A, B, C, D = (
        np.array(record["controller"][name], float).reshape(*shape, count)
        for name, shape in zip(SYSTEM, shapes, strict=True)
    )
    schedule = Schedule(
        tuple(System(A[..., k], B[..., k], C[..., k], D[..., k], plant.dt) for k in range(count)),
        number("value", record["value"], least=0),
        _matrix(own["lyapunov"]),
        _matrix(own["contraction"]),
    )
    limit = None if own["max_pole"] is None else number("max_pole", own["max_pole"], above=0)
    design = ScheduledDesign(
        status=Status(choice("status", record["status"], ("optimal", "feasible", "limit"))),
        lower_bound=number("lower_bound", record["lower_bound"], least=0),
        max_pole=limit,
        method=str(record["method"]),
        iterations=integer("iterations", record["iterations"], 0),
        seconds=number("seconds", record["seconds"]),
        history=history_from(record["history"]),
        notes=tuple(map(str, record["notes"])),
        _plant=plant,
        _schedule=schedule,
        _gap=Gap.asked(record["gaps"][0], record["gaps"][1], Gap()),
    )
    return _checked_again(design)


def _checked_again(design: ScheduledDesign) -> ScheduledDesign:
    plant, saved = design._plant, design.lower_bound
    with running("load_design", BOUND_SECONDS, progress=False) as run, np.errstate(all="ignore"):
        if not is_proved(
            plant, design._schedule, pole_radius(design.max_pole or math.inf, plant.dt)
        ):
            raise changed("its certificate does not prove its value, or its limit on the poles")
        if saved > design.value:
            raise changed(f"its lower bound {saved:.6g} is above its value {design.value:.6g}")
        bound, negligible = frozen_bound(plant, SAME / 10, run)
    if saved > bound * (1 + SAME):
        note = f"the saved lower bound {saved:.6g} was not proved again, and is replaced"
        design = replace(design, lower_bound=bound, notes=(*design.notes, note))
    is_closed = is_optimal(design.value, design.lower_bound, design._gap, negligible)
    if design.status == Status.OPTIMAL and not is_closed:
        note = "the file says optimal, but its gap was not shown to be closed"
        design = replace(design, status=Status.FEASIBLE, notes=(*design.notes, note))
    return design


def _listed(matrix: Array | None) -> Any:
    return None if matrix is None else matrix.tolist()


def _matrix(record: Any) -> Array | None:
    return None if record is None else real_array("a certificate", record)
