"""A tuned design as plain JSON values, and back. docs/files.md describes the format."""

import dataclasses
from fractions import Fraction
from typing import Any

from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.files.models import model_from, model_record
from ctrlbmi.files.records import search_fields, search_record
from ctrlbmi.goals.integral_action import IntegralAction
from ctrlbmi.models.system import sampling_period
from ctrlbmi.problem.diagrams.tuning import Tuning
from ctrlbmi.problem.goal import Goal
from ctrlbmi.problem.magnitudes import Profile
from ctrlbmi.runtime.arguments import choice, number
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.synthesis.tuned_design import GoalValue, TunedDesign

OBJECTIVES = ("tune", "pidtune")


def tuned_record(design: TunedDesign) -> dict[str, Any]:
    """With the models and the goals, so that it can be checked again."""
    gap, record = design._gap, search_record(design)
    if gap and design.lower_bound is not None:
        record |= {"gaps": [gap.absolute, gap.relative], "bound_covers": design._scope}
    return record | {
        "models": list(map(model_record, design.plants)),
        "goals": [
            goal_record(goal) | found._asdict()
            for goal, found in zip(design._tuning.goals, design.goals, strict=True)
        ],
    }


def tuned_from(record: dict[str, Any]) -> TunedDesign:
    """What a record claims, not yet checked."""
    objective = choice("objective", record["objective"], OBJECTIVES)
    saved = sorted(record["goals"], key=lambda each: bool(each["hard"]))
    soft, hard = (
        [goal_from(each) for each in saved if bool(each["hard"]) == side] for side in (False, True)
    )
    is_pid = soft == [IntegralAction()] and bool(hard)
    has_action = any(isinstance(goal, IntegralAction) for goal in (*soft, *hard))
    if not is_pid if objective == "pidtune" else has_action:
        raise InputError(f"its goals are not those of {objective}")
    if not record["models"] or len(record["values"]) != len(record["models"]):
        raise InputError("it must have one value for each of its models")
    tuning = Tuning(list(map(model_from, record["models"])), soft, hard)
    gaps = record.get("gaps")
    return TunedDesign(
        objective=objective,
        constraints=(),
        plants=tuple(diagram.model for diagram in tuning.diagrams),  # type: ignore[misc]
        goals=tuple(
            GoalValue(
                repr(goal),
                number("a goal's value", each["value"]),
                bool(each["hard"]),
                bool(each["met"]),
            )
            for goal, each in zip(tuning.goals, saved, strict=True)
        ),
        _tuning=tuning,
        _scope=str(record.get("bound_covers")),
        _gap=gaps and Gap.asked(gaps[0], gaps[1], Gap()),
        _bound_is_checked=record["lower_bound"] is None,
        **search_fields(record),
    )


def goal_record(goal: Goal) -> dict[str, Any]:
    """A goal's class and fields."""
    fields = {field.name: _plain(getattr(goal, field.name)) for field in dataclasses.fields(goal)}
    return {"kind": type(goal).__name__, "arguments": fields}


def _plain(value: Any) -> Any:
    """Coefficients are written as fractions, and infinity as text, which JSON lacks."""
    if isinstance(value, Profile):
        return {"num": list(map(str, value.num)), "den": list(map(str, value.den)), "dt": value.dt}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return (
        {"number": str(value)} if isinstance(value, float) and abs(value) == float("inf") else value
    )


def _read(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_read, value))
    if not isinstance(value, dict):
        return value
    if "number" in value:
        return float(value["number"])
    num, den = ([_fraction(term) for term in value[side]] for side in ("num", "den"))
    if not (num and den and num[0] and den[0]):
        raise InputError("a goal's limit has a leading coefficient of zero")
    return Profile.of(num, den, sampling_period(value["dt"]))


def _fraction(text: str) -> Fraction:
    return Fraction(*map(int, text.split("/")))


def goal_from(record: dict[str, Any]) -> Goal:
    """The inverse of `goal_record`."""
    kind = Goal.kinds[choice("a goal's kind", record["kind"], Goal.kinds)]
    return kind(**{name: _read(value) for name, value in record["arguments"].items()})
