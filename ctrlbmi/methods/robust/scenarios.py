"""Robust design by scenarios: design for a few members, find the worst one, add it, and repeat.

See Apkarian, Dao and Noll, "Parametric robust structured control design". Here the last design is
also proved for the whole set.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ctrlbmi.analysis.robust.members import Point
from ctrlbmi.problem.uncertain.points import describe_point, is_same
from ctrlbmi.problem.uncertain.worst import Question, Worst
from ctrlbmi.runtime.errors import InfeasibleError, InputError, NotFoundError
from ctrlbmi.runtime.run import Run

MOST_ROUNDS = 40
# The share by which hard criteria are tightened on the scenarios.
LEAST_ROOM, FIRST_ROOM, MOST_ROOM = 3e-4, 0.006, 0.1
DESIGNING = 0.7  # of the time; the rest is for the proof

Scenario = tuple[int, Point]  # a model's place in the list, and one of its members


# From scenarios, a design to start from, the room that hard criteria must have to spare, and
# whether to search from many starts: a design that is verified on those scenarios.
Designer = Callable[[Sequence[Scenario], Any, float, bool, Run], Any]


class UncertainSet(Protocol):
    """Uncertain models, and what is asked of all their members."""

    def questions(self, design: Any) -> list[Question]:
        """What a design must do over the whole set, stability first."""

    def level(self, design: Any) -> float | None:
        """Its largest soft ratio on its scenarios; None if that is not to be minimized."""


class Candidate(NamedTuple):
    """A design for some scenarios, with the answer to each question about the whole set."""

    design: Any
    scenarios: tuple[Scenario, ...]
    questions: list[Question]
    answers: list[Worst]
    level: float | None

    def value(self, *, proved: bool) -> float:
        """The worst soft ratio; inf if a hard one is above 1. What cannot be proved is as found."""
        value = self.level or 0.0
        for question, answer in zip(self.questions, self.answers, strict=True):
            ratio = answer.proved if proved and question.can_be_proved else answer.found
            if question.hard:
                value = value if ratio <= 1 else math.inf
            elif self.level is not None:
                value = max(value, ratio)
        return value


@dataclass
class _Search:
    whole: UncertainSet
    scenarios: list[Scenario]
    gap: float
    run: Run
    best: Candidate | None = None  # proved
    unproved: list[Candidate] = field(default_factory=list)
    failure: str = ""

    @property
    def value(self) -> float:
        return self.best.value(proved=True) if self.best else math.inf

    def examined(self, design: Any, run: Run) -> Candidate:
        """Search for the worst members. Of an unstable model's loop, nothing more is asked."""
        questions, answers, unstable = self.whole.questions(design), [], dict[int, Worst]()
        level = self.whole.level(design)
        for question in questions:
            question.check(level is not None)
            known = [point for model, point in self.scenarios if model == question.model]
            answers.append(unstable.get(question.model) or question.searched(known, run))
            if question.criterion is None and answers[-1].found == math.inf:
                unstable[question.model] = answers[-1]
        return Candidate(design, tuple(self.scenarios), questions, answers, level)

    def add_violations(self, candidate: Candidate, room: float) -> bool:
        """Add the members that are worse than the scenarios allow for; False if there are none."""
        count = len(self.scenarios)
        level = math.inf if candidate.level is None else candidate.level
        for question, answer in zip(candidate.questions, candidate.answers, strict=True):
            allowed = 1 / (1 + room / 2) if question.hard else level * (1 + self.gap)
            known = (point for model, point in self.scenarios if model == question.model)
            blocks = question.loop.form.blocks
            if answer.found > allowed and not any(is_same(answer.point, p, blocks) for p in known):
                self.scenarios.append((question.model, answer.point))
            if question.hard and answer.found > 1:
                what = f"misses {question.criterion.name}" if question.criterion else "is unstable"
                self.failure = f"the last design {what} at {describe_point(answer.point)}"
        return len(self.scenarios) > count

    def prove(self, candidate: Candidate, run: Run) -> Candidate:
        """Keep a candidate if it is proved the best. A hard ratio need only be shown under 1."""
        answers = list(candidate.answers)
        places = [k for k, question in enumerate(candidate.questions) if question.can_be_proved]
        value = candidate.value(proved=False)
        for done, k in enumerate(places):
            question, found = candidate.questions[k], answers[k].found
            is_slack = question.criterion is not None and question.criterion.as_gain is not None
            enough = min(1.05 * found, 1.0 if question.hard else value) if is_slack else 0.0
            gap = min(self.gap, max(1 - found, 1e-4) / 2) if question.hard else self.gap
            answers[k] = question.proved(
                answers[k], gap, run.part(min(1.0, 2 / (len(places) - done))), enough
            )
            is_needed = question.hard or candidate.level is not None
            if is_needed and answers[k].proved > (1 if question.hard else 1e300):
                what = question.criterion.name if question.criterion else "stability"
                self.failure = f"the last design's {what} could not be proved for the whole set"
                break
        proved = candidate._replace(answers=answers)
        if proved.value(proved=True) < self.value:
            self.best = proved
        return proved


def _naming_members(message: str, scenarios: Sequence[Scenario]) -> str:
    """A message on a list of scenarios, with each one's member in place of its number."""
    several = any(model for model, _ in scenarios)

    def named(match: re.Match[str]) -> str:
        if int(match[2]) >= len(scenarios):
            return match[0]
        model, point = scenarios[int(match[2])]
        whole = f"{match[1]} {model}" if several else f"the {match[1]}"
        return f"{whole} at {describe_point(point)}" if point else whole

    return re.sub(r"\b(model|plant) (\d+)\b", named, message)


def by_scenarios(
    designer: Designer, whole: UncertainSet, first: Sequence[Scenario], gap: float, run: Run
) -> tuple[Candidate, bool]:
    """The best design that is proved for the whole set, and whether the search came to its end.

    Rounds go on from the last design. Once they settle, one round searches afresh from many starts.
    """
    search, designing = _Search(whole, list(first), gap, run), run.part(DESIGNING)
    design, room, thorough, has_been_thorough, is_done = None, FIRST_ROOM, False, False, False
    for index in range(MOST_ROUNDS):
        try:
            design = designer(
                search.scenarios, design, room, thorough, designing.part(0.7 if thorough else 0.4)
            )
        except (InfeasibleError, InputError) as error:
            error.args = (_naming_members(str(error), search.scenarios),)
            raise
        except NotFoundError as error:
            if not (thorough or designing.expired or room == LEAST_ROOM):
                thorough = True
                continue
            search.failure = f"on {len(search.scenarios)} of its members, {error}".removesuffix(".")
            if search.best or designing.expired or room != FIRST_ROOM:
                break
            room, thorough = LEAST_ROOM, False  # a hard criterion may leave no more
            continue
        has_been_thorough, thorough = has_been_thorough or thorough, False
        candidate = search.examined(design, run.part(0.3))
        is_settled = not search.add_violations(candidate, room)
        if not is_settled:
            search.unproved.append(candidate)
        elif candidate.value(proved=False) < search.value * (1 - 2 * gap):
            candidate = search.prove(candidate, run.part(0.5))
            is_settled = not search.add_violations(candidate, room)
            if is_settled and candidate.value(proved=True) == math.inf:
                room, is_settled = 4 * room, 4 * room > MOST_ROOM
        run.record(index + 1, -math.inf, search.value, "rounds")
        is_done = is_settled and (has_been_thorough or candidate.level is None)
        if is_done or designing.expired:
            break
        thorough = is_settled
    for candidate in sorted(search.unproved, key=lambda each: each.value(proved=False))[:2]:
        if candidate.value(proved=False) < search.value * (1 - 2 * gap):
            search.prove(candidate, run.part(0.7))
    if search.best is None:
        ending = " before Ctrl-C" if run.interrupted else " in the time limit" * designing.expired
        raise NotFoundError(
            f"no design that holds for the whole uncertain set was found{ending}: "
            f"{search.failure or 'the search did not settle'}."
        )
    return search.best, is_done
