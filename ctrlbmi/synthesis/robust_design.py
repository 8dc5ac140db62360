"""The result of a design for an uncertain plant."""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ctrlbmi.analysis.channels import NORM_NAMES
from ctrlbmi.analysis.checked_loop import PROOFS
from ctrlbmi.analysis.poles import boundary_for_decay
from ctrlbmi.analysis.robust.bounds import Bounds, Gap, worst_gain
from ctrlbmi.analysis.robust.public import closed_model, worst_case, worst_case_of
from ctrlbmi.analysis.robust.results import WorstCase
from ctrlbmi.goals.integral_action import IntegralAction
from ctrlbmi.methods.robust.scenarios import Candidate, Scenario
from ctrlbmi.models.blocks import count
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.problem.criteria.criterion import Check
from ctrlbmi.problem.criteria.norms import Norm
from ctrlbmi.problem.goal import Goal
from ctrlbmi.problem.uncertain.points import describe_point
from ctrlbmi.problem.uncertain.worst import Question, Worst
from ctrlbmi.runtime.run import Run
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.design import Design, describe_numbers
from ctrlbmi.synthesis.tuned_design import GoalValue, TunedDesign
from ctrlbmi.synthesis.uncertain_sets import DiagramSet, PlantSet

SEARCHED = "the worst that a search found, and NOT proved"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RobustDesign(Design):
    """A `Design` whose stability, `value` and constraints hold for a whole uncertain set.

    Its `plants`, `values`, closed loops, `poles`, `margins` and `digits` are those of the
    scenarios: the members that it was designed on.

    Attributes
    ----------
    worst_case : WorstCase
        The H-infinity norm of the closed loop over the set; with several models, of the worst.
    searched : tuple of str
        The objective, goals or constraints whose worst case was only searched for, not proved.
    """

    searched: tuple[str, ...]
    _value: float
    _inner: Design  # the design for the scenarios
    _scenarios: tuple[Scenario, ...]
    _set: PlantSet | DiagramSet
    _ratios: tuple[tuple[float, float], ...]  # found and proved, for each of the set's questions
    _goals: tuple[GoalValue, ...] = ()
    _worst_member: Scenario | None = None
    _bounds: Bounds | None = None  # of the objective, if that is the closed loop's H-infinity norm

    @property
    def value(self) -> float:
        return self._value

    @functools.cached_property
    def worst_case(self) -> WorstCase:
        models = self._set.models
        worst = self._worst_member if self._is_checked else None
        if worst and not worst[1] and self._measure == NORM_NAMES["hinf"]:
            model = worst[0]  # a certain one, whose weights may integrate
            loop = self._set.loops(self._inner)[model]  # type: ignore[arg-type]
            channel = loop.channel(Norm(channel=self._channel))  # type: ignore[arg-type]
            found = worst_gain(channel, Gap(relative=1e-3), Run(), counted=loop.limited)
            found = found._replace(upper=max(self.value, found.upper))
            return worst_case_of(self._closed(models[model]), found)
        if self._bounds and worst:
            return worst_case_of(self._closed(models[worst[0]]), self._bounds)
        return max(
            (worst_case(self._closed(model)) for model in models), key=lambda each: each.upper_bound
        )

    def _closed(self, model: Model) -> Model:
        """The uncertain closed loop."""
        if isinstance(self._inner, TunedDesign):
            return self._inner._closed(model)
        values = {p.name: self._parameters[p.name] for p in model._network.parameters}
        loop, channel = (
            closed_model(model.at(**values) if values else model, self._K),
            self._channel,
        )
        return loop[list(channel.outputs), list(channel.inputs)] if channel else loop

    @property
    def goals(self) -> tuple[GoalValue, ...]:
        return self._goals if self._goals else self._inner.goals  # type: ignore[attr-defined]

    @property
    def blocks(self) -> Any:
        return self._inner.blocks  # type: ignore[attr-defined]

    controller = property(lambda self: self._inner.controller)
    closed_loop = property(lambda self: self._inner.closed_loop)
    closed_loops = property(lambda self: self._inner.closed_loops)
    poles = property(lambda self: self._inner.poles)
    margins = property(lambda self: self._inner.margins)
    digits = property(lambda self: self._inner.digits)
    _on_error = property(lambda self: self._inner._on_error)
    _named_parameters = property(lambda self: self._inner._named_parameters)
    _measure = property(lambda self: self._inner._measure)

    def plot(self, panel: str | None = None, ax: Any = None) -> Any:
        """Draw the scenarios as a bundle, with the worst in bold; see `Design.plot`."""
        figure = dataclasses.replace(self._inner, history=self.history).plot(panel, ax)
        if panel is None:
            proved = "proved" if self._is_checked else "unchecked"
            how = "searched" if self._measure in self.searched else proved
            figure.suptitle(f"{self._title}; {self._measure} {self.value:.4g}, {how} over the set")
        return figure

    @property
    def _title(self) -> str:
        state = "Verified" if self._is_checked else "UNCHECKED"
        what = "tuning" if self.objective == "tune" else f"controller of order {self._K.order}"
        doubt = ", if the file's bound is right" * (
            self.status == Status.OPTIMAL and not self._bound_is_checked
        )
        return f"{state} robust {what}: {self.status}{doubt}"

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        proved = "proved for the whole set" if self._is_checked else "as the file says, unchecked"

        def how(name: str, goals: str = "") -> str:
            if name in self.searched:
                return SEARCHED
            is_partial = self._is_checked and "models=" in name + goals
            return "proved for the models named" if is_partial else proved

        label = self._channel.label if self._channel else ""
        soft = " ".join(goal.name for goal in self._goals if not goal.hard)
        rows = [(self._measure, f"{self.value:.6g}{label}, {how(self._measure, soft)}")]
        rows *= not (self._goals and all(goal.hard for goal in self._goals))
        if self._worst_member:
            model, point = self._worst_member
            place = [f"model {model}"] * (len(self._set.models) > 1)
            rows.append(("worst member", ", ".join(filter(None, [*place, describe_point(point)]))))
        if self.lower_bound is not None:
            rows.append(("lower bound", self._describe_bound(self.lower_bound)))
        for goal in self._goals[self._on_error :]:
            state = f"{goal.value:.4f}, {'met' if goal.met else 'not met'}"
            rows.append(
                (
                    f"{'hard' if goal.hard else 'soft'} goal",
                    f"{state}: {goal.name}, {how(goal.name)}",
                )
            )
        rows += [("constraint", f"{c}, {how(c.name)}") for c in self.constraints if not self._goals]
        rows += [(name, describe_numbers(value)) for name, value in self._parameters.items()]
        rows.append(("stability", proved))
        if self._inner._has_margins:
            scenarios = count(len(self._scenarios), "scenario")
            rows.append(("margins", f"{self._inner._margins_row[1]}, on {scenarios}"))
        rows.append(("proof", PROOFS[self.proof]))
        return self._title, rows + self._last_rows()


def _set_fields(whole: PlantSet | DiagramSet, candidate: Candidate) -> dict[str, Any]:
    """The fields of a robust design that come from the answers."""
    inner: Design = candidate.design
    ratios: dict[tuple[bool, int], float] = {}
    unproved, soft = set(), []
    for question, answer in zip(candidate.questions, candidate.answers, strict=True):
        if question.criterion is not None:
            key, ratio = (
                (question.hard, question.goal),
                answer.proved if question.can_be_proved else answer.found,
            )
            ratios[key] = max(ratios.get(key, 0.0), ratio)
            unproved |= {key} if not question.can_be_proved else set()
            soft += [(ratio, question, answer)] * (not question.hard)
    highest = max((ratio for ratio, _, _ in soft), default=0.0)
    worst = max((each[1:] for each in soft), key=lambda each: each[1].found, default=None)
    proofs = {inner.proof, *(answer.proof for answer in candidate.answers)}
    fields = {
        "proof": "exact" if proofs == {"exact"} else "floating-point",
        "_inner": inner,
        "_set": whole,
        "_ratios": tuple((answer.found, answer.proved) for answer in candidate.answers),
        "_scenarios": candidate.scenarios,
        "_worst_member": worst and _worst_member(candidate, *worst),
        "notes": tuple(dict.fromkeys(_of_models(note, candidate) for note in inner.notes)),
    }
    if isinstance(inner, TunedDesign) and isinstance(whole, DiagramSet):
        return fields | _of_goals(inner, (*whole.soft, *whole.hard), ratios, unproved)
    checks = tuple(
        _widened(check, ratios.get((True, k), 0.0)) for k, check in enumerate(inner.constraints)
    )
    searched = [
        inner.constraints[k].name if hard else inner._measure for hard, k in sorted(unproved)
    ]
    value = max(inner.value, _as_value(highest, inner))
    bounds = worst[1].bounds if worst else None
    return fields | {
        "constraints": checks,
        "searched": tuple(searched),
        "_value": value,
        "_bounds": bounds and bounds._replace(upper=max(value, bounds.upper)),  # of every model
    }


def _as_value(ratio: float, inner: Design) -> float:
    """The soft criterion of `stabilize` is a decay rate, with the limit 1."""
    if inner.objective != "stabilize":
        return ratio
    return boundary_for_decay(1 / ratio if ratio else math.inf, inner._K.dt)


def _worst_member(candidate: Candidate, question: Question, at: Worst) -> Scenario:
    """A certain model in a list is asked no question, but may be the worst."""
    inner = candidate.design
    value, scenario = max(zip(inner.values, candidate.scenarios, strict=True), key=lambda x: x[0])
    if not scenario[1] and value > _as_value(at.found, inner):
        return scenario
    return question.model, at.point


def _of_models(note: str, candidate: Candidate) -> str:
    """A note on a scenario, with the number of its model."""
    return re.sub(r"^model (\d+)", lambda k: f"model {candidate.scenarios[int(k[1])][0]}", note)


def _widened(check: Check, ratio: float) -> Check:
    if not ratio:
        return check
    if check.is_floor:
        return check._replace(value=min(check.value, check.limit / ratio))
    return check._replace(value=max(check.value, check.limit * ratio))


def _of_goals(
    inner: TunedDesign,
    asked: Sequence[Goal],
    ratios: dict[tuple[bool, int], float],
    unproved: set[tuple[bool, int]],
) -> dict[str, Any]:
    goals = []
    for k, (goal, own) in enumerate(zip(asked, inner.goals, strict=True)):
        value = max(own.value, ratios.get((own.hard, k), 0.0))
        is_proved = (own.hard, k) not in unproved and not (
            isinstance(goal, IntegralAction) and inner._K.D.size > 1
        )
        goals.append(GoalValue(repr(goal), value, own.hard, value <= 1, is_proved))
    soft = [goal for goal in goals if not goal.hard]
    searched = [goal.name for goal in goals if not goal.proved]
    searched += [inner._measure] * (
        not all(goal.proved for goal in soft) and inner._measure not in searched
    )
    return {
        "_goals": tuple(goals),
        "constraints": tuple(
            Check(goal.name, goal.value, 1.0, False) for goal in goals if goal.hard
        ),
        "searched": tuple(searched),
        "_value": max(goal.value for goal in soft or goals),
    }


def robust_design(
    whole: PlantSet | DiagramSet, candidate: Candidate, **fields: Any
) -> RobustDesign:
    """A proved candidate as a design. `fields` replace those of the design for its scenarios."""
    inner = candidate.design
    shared = {field.name: getattr(inner, field.name) for field in dataclasses.fields(Design)}
    return RobustDesign(**shared | _set_fields(whole, candidate) | fields)
