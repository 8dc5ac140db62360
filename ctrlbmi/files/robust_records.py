"""A robust design as plain JSON values, and back. docs/files.md describes the format."""

import math
from collections.abc import Callable
from typing import Any

from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.files.models import model_from, model_record
from ctrlbmi.files.records import (
    finite_or_none,
    search_fields,
    search_record,
    system_from,
    system_record,
)
from ctrlbmi.files.tuned_records import goal_from, goal_record
from ctrlbmi.methods.robust.scenarios import Scenario
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arguments import integer, number
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.robust_design import RobustDesign
from ctrlbmi.synthesis.robust_recheck import Saved, robust_checked_again
from ctrlbmi.synthesis.uncertain_sets import DiagramSet, PlantSet

Record = dict[str, Any]


def robust_record(design: RobustDesign, record_of: Callable[[Design], Record]) -> Record:
    """With the uncertain models, and the design for the scenarios as `record_of` writes it."""
    whole, inner = design._set, record_of(design._inner)
    del inner["controller"]
    own: Record = {
        "models": list(map(model_record, whole.models)),
        "scenarios": [
            [
                model,
                {
                    name: system_record(v) if isinstance(v, System) else v
                    for name, v in point.items()
                },
            ]
            for model, point in design._scenarios
        ],
        "ratios": [list(map(finite_or_none, pair)) for pair in design._ratios],
        "gaps": design._gap and [design._gap.absolute, design._gap.relative],
        "on_scenarios": inner,
    }
    if isinstance(whole, DiagramSet):
        own |= {side: list(map(goal_record, getattr(whole, side))) for side in ("soft", "hard")}
    return search_record(design) | {"robust": own}


def robust_from(record: Record, design_from: Callable[[Record], Design]) -> RobustDesign:
    """The design, checked again. `design_from` reads and checks the one for the scenarios."""
    own = record["robust"]
    inner = design_from(own["on_scenarios"] | {"controller": record["controller"]})
    models = tuple(map(model_from, own["models"]))
    whole: PlantSet | DiagramSet = PlantSet(models, has_weights=bool(inner._weights))
    if "soft" in own:
        whole = DiagramSet(
            models, tuple(map(goal_from, own["soft"])), tuple(map(goal_from, own["hard"]))
        )
    fields = search_fields(record)
    kept = ("status", "method", "lower_bound", "iterations", "seconds", "history")
    saved = Saved(
        tuple(map(_scenario, own["scenarios"])),
        [(_ratio(found), _ratio(proved)) for found, proved in own["ratios"]],
        -math.inf if record["value"] is None else number("value", record["value"]),
        {name: fields[name] for name in kept}
        | {"_gap": Gap.asked(own["gaps"][0], own["gaps"][1], Gap())},
    )
    return robust_checked_again(whole, inner, saved)


def _scenario(record: list[Any]) -> Scenario:
    model, point = record
    values = {
        name: system_from(v) if isinstance(v, dict) else number(name, v)
        for name, v in point.items()
    }
    return integer("a scenario's model", model, 0), values


def _ratio(value: Any) -> float:
    return math.inf if value is None else number("a ratio", value, least=0)
