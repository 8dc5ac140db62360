"""Designs for plants with unmodelled dynamics, by a search that scales those blocks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctrlbmi.methods.full_order import bound_by_full_order
from ctrlbmi.methods.robust.members import Members
from ctrlbmi.methods.robust.mu_descent import Tuned
from ctrlbmi.methods.robust.mu_search import MuSearch
from ctrlbmi.methods.robust.scenarios import FIRST_ROOM, Scenario
from ctrlbmi.models.diagrams.uncertain import nominal_point
from ctrlbmi.models.uncertainty import UncertainForm
from ctrlbmi.problem import obstacles
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.runtime.errors import NotFoundError
from ctrlbmi.runtime.run import Run
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.reading import read_problem
from ctrlbmi.synthesis.results import finished

METHOD = "D-K iteration and descent"
SEARCHING, IN_HASTE = 0.65, 0.3  # shares of the time; the rest is for the proof
PROOF_SECONDS = (
    2.0  # at least so many are kept back, unless the search would get less than in haste
)
WORSE = 1.003  # a new scenario that raises the level by this factor is designed for


def searching_part(run: Run) -> Run:
    """The part of a run that the search may take."""
    return run.part(float(np.clip(1 - PROOF_SECONDS / (run.remaining + 1e-9), IN_HASTE, SEARCHING)))


def asked_of(plants: Any, given: Mapping[str, Any]) -> DesignProblem:
    """The problem on some members. At any order, a start may have more states than they do."""
    initial = getattr(given["initial"], "controller", given["initial"])
    problem = read_problem("hinf", {**given, "plant": plants, "initial": None})
    states = getattr(initial, "nstates", 0)
    order = max(states, problem.order) if problem.any_order else given["order"]
    if initial is not None:
        problem = replace(
            read_problem("hinf", {**given, "plant": plants, "order": order}),
            any_order=problem.any_order,
        )
    return problem


def search_on(
    form: UncertainForm, asked: DesignProblem, run: Run, *, is_mu: bool
) -> tuple[Members, MuSearch]:
    """The search for a problem that is stated on the nominal member."""
    assert asked.channel is not None
    if not asked.has_delays:
        obstacles.check_modes(asked)
    plant = asked.generalized[0]
    members = Members(form, asked.channel, plant.nmeas, plant.ncon)
    problem = replace(members.problem(is_mu=is_mu), required=_required(asked, FIRST_ROOM))
    return members, MuSearch(problem, run)


def verified(asked: DesignProblem, best: Tuned, search: MuSearch, run: Run) -> Design:
    """A controller as a design for the problem's members, with their full-order bound."""
    problem = asked.of_order(best.K.order) if asked.any_order and asked.unstructured else asked
    incumbent = Incumbent(
        problem, run, iterations=search.evaluations, cut_short=search.is_cut_short
    )
    search.evaluations = 0  # they are counted once
    if not incumbent.offer(best.K, best.tunable.named(best.theta)):
        raise NotFoundError(f"the best controller that was found fails: {incumbent.nearest.words}")
    if not problem.has_delays:
        bound_by_full_order(incumbent, problem.tol, run.part(0.1))
    return replace(finished(incumbent, "nonsmooth"), method=METHOD)


def _required(asked: DesignProblem, room: float) -> Any:
    hard = asked.requirements.tightened(1 + room)
    return replace(asked.specification, hard=hard) if hard else None


@dataclass
class ScalingDesigner:
    """A `Designer` for the worst-case gain, whose search has covered all the dynamics at once.

    So the scenarios that it is given matter only for their real parameters, and for requirements.
    """

    _members_at: Callable[[Sequence[Scenario]], Any]  # the generalized plants
    _given: Mapping[str, Any]
    _members: Members
    _search: MuSearch
    _best: Tuned

    @classmethod
    def of(
        cls,
        form: UncertainForm,
        members_at: Callable[[Sequence[Scenario]], Any],
        given: Mapping[str, Any],
        run: Run,
    ) -> "ScalingDesigner | None":
        """Search. None if a weight has poles on the boundary, which the controller must repeat."""
        asked = asked_of(members_at([(0, nominal_point(form.blocks, form.plant.system.dt))]), given)
        if asked.internal_models:
            return None
        searching = searching_part(run)
        members, search = search_on(form, asked, searching, is_mu=False)
        best = search.best(asked, searching)
        if best.value == math.inf:
            ending = (
                " before Ctrl-C" if run.interrupted else " in the time limit" * searching.expired
            )
            raise NotFoundError(
                f"no controller was found{ending} that keeps the whole uncertain set stable"
                + " and meets the requirements" * bool(asked.requirements)
                + "; cb.musyn shows how much of the set can be covered"
            )
        return cls(members_at, given, members, search, best)

    def __call__(
        self,
        scenarios: Sequence[Scenario],
        start: Design | None,
        room: float,
        thorough: bool,
        run: Run,
    ) -> Design:
        asked, search, best = (
            asked_of(self._members_at(scenarios), self._given),
            self._search,
            self._best,
        )
        offsets = dict.fromkeys(
            [*best.scenarios, *(self._members.offsets(p) for _, p in scenarios)]
        )
        problem = replace(search.problem, scenarios=tuple(offsets), required=_required(asked, room))
        with np.errstate(all="ignore"):
            is_news = (
                len(offsets) > len(best.scenarios)
                and problem.value(best.K, best.value) > WORSE * best.value
            )
        if is_news or not self._meets(asked, room, run):
            search.problem = problem
            found = search.polished(best._replace(scenarios=problem.scenarios), run)
            self._best = found if found.value < math.inf else best
        return verified(asked, self._best, search, run)

    def _meets(self, asked: DesignProblem, room: float, run: Run) -> bool:
        """Whether the controller meets the requirements on the scenarios, with most of the room."""
        if not asked.requirements:
            return True
        problem = replace(asked, specification=_required(asked, 0.75 * room))
        return Incumbent(problem, run).estimate(self._best.K) is not None
