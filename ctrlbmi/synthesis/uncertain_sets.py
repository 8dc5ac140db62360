"""Uncertain plants and block diagrams, with what a design must do on all their members."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ctrlbmi.analysis.poles import slowest_decay
from ctrlbmi.methods.robust.scenarios import Scenario
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.models.diagrams.signals import Diagram
from ctrlbmi.models.uncertainty import UncertainForm, uncertain_form
from ctrlbmi.problem.criteria.norms import Norm
from ctrlbmi.problem.criteria.poles import Decay
from ctrlbmi.problem.diagrams.access import Cut, Ports, Request
from ctrlbmi.problem.diagrams.tuning import CLOSED, criteria_of
from ctrlbmi.problem.goal import Goal
from ctrlbmi.problem.uncertain.loops import UncertainLoop
from ctrlbmi.problem.uncertain.worst import Question
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.tuned_design import TunedDesign


@dataclass(frozen=True, eq=False)
class PlantSet:
    """Generalized plants from (w, u) to (z, y). After a co-design they hold parameters too."""

    models: tuple[Model, ...]
    has_weights: bool = False
    fastest: bool = False  # whether the decay rate is to be maximized
    _forms: dict[Any, UncertainForm] = field(default_factory=dict)

    def loops(self, design: Design) -> list[UncertainLoop]:
        """Each model under the design's controller, and at its parameters."""
        loops = []
        for k, model in enumerate(self.models):
            values = {p.name: design.parameters[p.name] for p in model._network.parameters}
            if (key := (k, *values.values())) not in self._forms:
                self._forms[key] = uncertain_form(model.at(**values) if values else model)
            loops.append(UncertainLoop(self._forms[key], design._K, self.has_weights))
        return loops

    def questions(self, design: Design) -> list[Question]:
        """Stability, the constraints, and the objective."""
        loops = list(enumerate(self.loops(design)))
        objective = Norm(channel=design._channel) if design._channel else Decay(limit=1.0)
        loops = [(m, loop) for m, loop in loops if loop.form.blocks]
        return [
            *(Question(loop, m) for m, loop in loops),
            *(
                Question(loop, m, each, True, k)
                for k, each in enumerate(design._requirements)
                if each.on_loops
                for m, loop in loops
            ),
            *(Question(loop, m, objective, False) for m, loop in loops),
        ]

    def level(self, design: Design) -> float | None:
        """The norm or, for the fastest decay, the time constant."""
        if design._channel:
            return design.value
        return 1 / slowest_decay(design.poles, design._K.dt) if self.fastest else None


@dataclass(frozen=True, eq=False)
class DiagramSet:
    """Block diagrams with tunable and uncertain blocks. Scenario m is a member of model m."""

    models: tuple[Model, ...]
    soft: tuple[Goal, ...]
    hard: tuple[Goal, ...]

    @functools.cached_property
    def _asked(self) -> tuple[list[tuple[int, Any, Request]], dict[Cut, list[UncertainForm]]]:
        diagrams = [Diagram.of(model) for model in self.models]
        ports, requests, asked = {CLOSED: Ports()}, list[Request](), []
        for k, goal in enumerate((*self.soft, *self.hard)):
            if goal._is_on_loops:
                asked += [
                    (k, each, requests[each.view])
                    for each in criteria_of(goal, diagrams, ports, requests)
                ]
        forms = {
            cut: [
                UncertainForm(own.plant_of(diagram, m, cut), diagram.uncertainties)
                for m, diagram in enumerate(diagrams)
            ]
            for cut, own in ports.items()
        }
        return asked, forms

    def loops(self, design: TunedDesign, cut: Cut = CLOSED) -> list[UncertainLoop]:
        """Each model under the design's blocks, with some signals opened."""
        pairs = zip(self._asked[1][cut], design._tuning.placements, strict=False)
        return [UncertainLoop(form, own.of(design._K), True, bool(cut)) for form, own in pairs]

    def questions(self, design: TunedDesign) -> list[Question]:
        """Stability, and each goal's criteria."""
        asked, forms = self._asked
        loops = {cut: self.loops(design, cut) for cut in forms}
        questions = [Question(loop, m) for m, loop in enumerate(loops[CLOSED])] + [
            Question(loops[request.opened][m], m, criterion, k >= len(self.soft), k)
            for k, criterion, request in asked
            for m in request.models
        ]
        return [each for each in questions if each.loop.form.blocks]

    def level(self, design: TunedDesign) -> float | None:
        """The worst soft goal, if there is one."""
        return design.value if self.soft else None


def spread_over(goal: Goal, scenarios: Sequence[Scenario]) -> Goal:
    """A goal that is for some models is for their scenarios."""
    if goal.models is None:
        return goal
    if max(goal.models) > (last := max(model for model, _ in scenarios)):
        raise InputError(f"in {goal!r}, the last model is {last}")
    return replace(goal, models=[k for k, (m, _) in enumerate(scenarios) if m in goal.models])
