"""Checks a robust design that was read from a file, whose design for the scenarios is checked."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctrlbmi.analysis.checked_diagram import CheckedDiagram
from ctrlbmi.analysis.verification import hinf_norm
from ctrlbmi.methods.robust.scenarios import Candidate, Scenario
from ctrlbmi.models.diagrams.pade import approximated
from ctrlbmi.models.plant import delay_system_of
from ctrlbmi.models.realization import read_delay_system
from ctrlbmi.models.system import System
from ctrlbmi.models.uncertainty import uncertainties_of
from ctrlbmi.problem.uncertain.worst import Question, Worst
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.recheck import NEAR, SAME, changed
from ctrlbmi.synthesis.robust import member
from ctrlbmi.synthesis.robust_design import RobustDesign, robust_design
from ctrlbmi.synthesis.tuned_design import TunedDesign
from ctrlbmi.synthesis.uncertain_sets import DiagramSet, PlantSet, spread_over

SECONDS = 60.0


class Saved(NamedTuple):
    """What a file says. `ratios` are found and proved, for each question about the set."""

    scenarios: tuple[Scenario, ...]
    ratios: list[tuple[float, float]]
    value: float
    fields: dict[str, Any]


def robust_checked_again(whole: PlantSet | DiagramSet, inner: Design, saved: Saved) -> RobustDesign:
    """The design with every claim checked or marked; `InputError` if one is false."""
    with running("load_design", SECONDS, progress=False) as run, np.errstate(all="ignore"):
        check_scenarios(whole, inner, saved.scenarios)
        questions = whole.questions(inner)  # type: ignore[arg-type]
        if len(questions) != len(saved.ratios):
            raise changed("its goals are not those that its ratios are for")
        results = [
            _answer(question, saved, *ratios, run.part(min(1.0, 2 / (len(questions) - k))))
            for k, (question, ratios) in enumerate(zip(questions, saved.ratios, strict=True))
        ]
    candidate = Candidate(inner, saved.scenarios, questions, [each for each, _ in results], None)
    design = robust_design(whole, candidate, **saved.fields)
    design = replace(design, _ratios=tuple(saved.ratios))
    if design.value > saved.value * (1 + math.copysign(20 * NEAR, saved.value)):
        raise changed(f"its value is {design.value:.6g}, not the saved {saved.value:.6g}")
    bound, gap = design.lower_bound, design._gap
    if bound is not None and (bound != inner.lower_bound or inner._scope != "any controller"):
        raise changed("its lower bound is not that of its scenarios")
    is_closed = bound is not None and gap is not None and gap.closed(bound, saved.value)
    if design.status == Status.OPTIMAL and (design._measure in design.searched or not is_closed):
        raise changed("its status is optimal, but its gap is not closed")
    if all(is_confirmed for _, is_confirmed in results):
        return design
    note = f"not checked again: the proof for the whole set was not found within {SECONDS:g} s"
    return replace(design, notes=(*design.notes, note), _is_checked=False)


def _answer(
    question: Question, saved: Saved, found: float, proved: float, run: Run
) -> tuple[Worst, bool]:
    """The saved answer, and whether it is confirmed."""
    name = question.criterion.name if question.criterion else "stability"
    searched = question.searched(
        [p for model, p in saved.scenarios if model == question.model], run.part(0.3)
    )
    claimed = proved if question.can_be_proved else max(found, searched.found)
    answer = searched._replace(found=claimed)
    if question.can_be_proved:
        answer = question.proved(searched, SAME, run, claimed) if claimed < math.inf else searched
    if answer.found > claimed * (1 + SAME) or (question.hard and claimed > 1):
        raise changed(f"its {name} does not hold for the whole set")
    if not question.can_be_proved:
        return answer, True
    return answer._replace(proved=claimed), answer.proved <= claimed * (1 + SAME)


def check_scenarios(
    whole: PlantSet | DiagramSet, inner: Design, scenarios: tuple[Scenario, ...]
) -> None:
    """The design's plants must be members, and the modes that no uncertain block moves stable."""
    if isinstance(whole, DiagramSet) != isinstance(inner, TunedDesign) or len(scenarios) != len(
        inner.plants
    ):
        raise changed("its scenarios are not its plants")
    if [model for model, _ in scenarios[: len(whole.models)]] != list(range(len(whole.models))):
        raise changed("some model has no scenario")
    loops = whole.loops(inner)  # type: ignore[arg-type]
    for loop in loops:
        if not CheckedDiagram(loop.exact.system, loop.limited).stable:
            raise changed("its controller is not shown to stabilize the nominal model")
    for (model, point), plant in zip(scenarios, inner.plants, strict=True):
        blocks = uncertainties_of(whole.models[model])
        is_member = set(point) == {block.name for block in blocks} and all(
            hinf_norm(point[b.name]) <= 1 + SAME if b.shape else b.lower <= point[b.name] <= b.upper
            for b in blocks
        )
        if is_member and isinstance(inner, TunedDesign):
            is_member = _is_same(
                inner._closed(member(whole.models[model], point)), inner._closed(plant)
            )
        elif is_member:
            pair = loops[model].form.at(point), delay_system_of(plant)[:2]
            is_member = _is_same(*(approximated(*each, 4) for each in pair))
        if not is_member:
            raise changed("a scenario is no member of the uncertain set")
    if isinstance(whole, DiagramSet) and isinstance(inner, TunedDesign):
        spread = [spread_over(goal, scenarios) for goal in (*whole.soft, *whole.hard)]
        if (spread, len(whole.soft)) != (list(inner._tuning.goals), inner._tuning.soft_count):
            raise changed("its goals are not those of its scenarios")


def _is_same(first: Any, second: Any) -> bool:
    """Whether two systems have the same response, at speeds from that of their matrices down."""
    systems = [
        each
        if isinstance(each, System)
        else approximated(*read_delay_system(each, "a scenario")[:2], 4)
        for each in (first, second)
    ]
    dt = systems[0].dt
    speed = np.linalg.norm(systems[0].A - bool(dt) * np.eye(systems[0].order)) or 1.0
    points = bool(dt) + speed * np.array([1, 0.03]) * np.exp(0.7j)
    found, expected = (each.at(points) for each in systems)
    return found.shape == expected.shape and np.allclose(
        found, expected, 10 * NEAR, 1e-9 * abs(expected).max()
    )
