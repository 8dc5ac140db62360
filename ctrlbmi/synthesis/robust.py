"""The design functions on uncertain plants."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods.robust.scenarios import Designer, Scenario, by_scenarios
from ctrlbmi.methods.routes import solve
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.models.diagrams.uncertain import nominal_point
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.realization import shared_time_base
from ctrlbmi.models.reduction import reduced
from ctrlbmi.models.uncertainty import model_of, uncertain_form, uncertainties_of
from ctrlbmi.problem import obstacles
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.problem.optimality import DEFAULT_GAP
from ctrlbmi.problem.uncertain.points import describe_point
from ctrlbmi.runtime.errors import InfeasibleError, InputError, NotFoundError
from ctrlbmi.runtime.run import Run
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.by_scalings import ScalingDesigner
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.reading import listed_plants, read_problem
from ctrlbmi.synthesis.results import finished
from ctrlbmi.synthesis.robust_design import RobustDesign, robust_design
from ctrlbmi.synthesis.uncertain_sets import DiagramSet, PlantSet

EXTRA_ORDERS, LAST_STARTS = (2, 3), 4
PROOF_SHARE = 1 / 3  # of the gap that was asked for: how tightly the worst case is enclosed


def robustly(
    designer: Designer, whole: PlantSet | DiagramSet, given: Mapping[str, Any], run: Run
) -> RobustDesign:
    """Design by scenarios, from the nominal members on."""
    gap = Gap.asked(given["abs_gap"], given["rel_gap"], Gap(relative=DEFAULT_GAP))
    dt = shared_time_base(*whole.models)
    first = [
        (m, nominal_point(uncertainties_of(model), dt)) for m, model in enumerate(whole.models)
    ]
    work = [0]

    def counted(scenarios: Sequence[Scenario], *others: Any) -> Design:
        try:
            design = designer(scenarios, *others)
        except InfeasibleError as error:
            members = "; ".join(describe_point(point) for _, point in scenarios if point)
            raise InfeasibleError(f"among the members at {members}: {error}") from None
        work[0] += design.iterations
        return design

    with np.errstate(all="ignore"):
        best, is_done = by_scenarios(
            counted, whole, first, PROOF_SHARE * (gap.relative or DEFAULT_GAP), run
        )
    inner: Design = best.design
    bound = inner.lower_bound if inner._scope == "any controller" else None
    design = robust_design(
        whole, best, lower_bound=bound, iterations=work[0], method=f"{inner.method}, by scenarios"
    )
    if best.level is None:
        status = Status.FEASIBLE
    elif (
        bound is not None
        and gap.closed(bound, design.value)
        and design._measure not in design.searched
    ):
        status = Status.OPTIMAL
    else:
        status = Status.LOCAL if is_done and inner.status != Status.LIMIT else Status.LIMIT
    return replace(design, status=status, seconds=run.seconds, history=tuple(run.history), _gap=gap)


def member(plant: Any, point: Mapping[str, Any]) -> Any:
    """A plant or a model at a point. A certain one is its own only member."""
    return plant.at(**point) if point else plant


@dataclass(frozen=True)
class PlantDesigner:
    """Designs for members of some `plants`, which `prepare` turns into generalized plants."""

    objective: str
    plants: Sequence[Any]
    given: Mapping[str, Any]
    prepare: Callable[[list[Any]], Any] = list

    def __call__(
        self,
        scenarios: Sequence[Scenario],
        start: Design | None,
        room: float,
        thorough: bool,
        run: Run,
    ) -> Design:
        members = [member(self.plants[m], point) for m, point in scenarios]
        given = {
            **self.given,
            "plant": self.prepare(members),
            "initial": start or self.given["initial"],
        }
        given["starts"] = given["starts"] if thorough else 1
        if given["order"] is None and given["structure"] is None:  # dynamics add states to a member
            given["order"] = start._K.order if start else read_problem(self.objective, given).order
        problem = read_problem(self.objective, given)
        if thorough and start and given["starts"] is None and _may_gain_from_above(problem):
            problem = self._from_above(given, problem, start, room, run.part(0.4))
        return self._solved(problem, room, run)

    def _solved(self, problem: DesignProblem, room: float, run: Run) -> Design:
        return with_room(problem, room, functools.partial(solve, method=self.given["method"]), run)

    def _from_above(
        self, given: dict[str, Any], problem: DesignProblem, start: Design, room: float, run: Run
    ) -> DesignProblem:
        """The problem with a better start, if designs of higher orders reduce to one.

        Full-order designs for one member, the usual seeds, are seldom stable on the others.
        """
        for extra in EXTRA_ORDERS:
            with contextlib.suppress(NotFoundError, np.linalg.LinAlgError):
                higher = given | {"order": problem.order + extra, "structure": None, "starts": 1}
                K = self._solved(read_problem(self.objective, higher), room, run.part(0.4))._K
                found = self._solved(
                    replace(problem, initial=reduced(K, problem.order), starts=1),
                    room,
                    run.part(0.4),
                )
                start = min(start, found, key=lambda each: each.value)
        return replace(problem, initial=start._K, starts=LAST_STARTS)


def _may_gain_from_above(problem: DesignProblem) -> bool:
    is_free = problem.unstructured and not problem.requirements and problem.digits is None
    return (
        is_free
        and problem.channel is not None
        and 0 < problem.order < problem.plants[0].nstates + 2
    )


def with_room(
    problem: DesignProblem, room: float, search: Callable[..., tuple[Incumbent, str]], run: Run
) -> Design:
    """A design that meets the requirements with room to spare, stated against them as given."""
    wanted = problem.specification
    if not wanted.hard:
        return finished(*search(problem, run=run))
    if not problem.has_delays:
        obstacles.check_modes(problem)
    try:
        tight, method = search(tightened(problem, room), run=run)
    except InfeasibleError as error:
        raise NotFoundError(
            f"with {100 * room:.2g}% to spare on the requirements, {error}"
        ) from None
    return restated(tight, problem.requirements, method)


def tightened(problem: DesignProblem, room: float) -> DesignProblem:
    """The problem with room to spare on its requirements."""
    hard = problem.requirements.tightened(1 + room)
    return replace(problem, specification=replace(problem.specification, hard=hard))


def restated(tight: Incumbent, requirements: Requirements, method: str) -> Design:
    """The best controller for a `tightened` problem, checked against the true requirements."""
    assert tight.best is not None
    wanted = replace(tight.problem.specification, hard=requirements)
    incumbent = Incumbent(
        replace(tight.problem, specification=wanted), tight.run, iterations=tight.iterations
    )
    if tight.scope == "any controller":
        incumbent.raise_bound(tight.bound)
    if not incumbent.offer(tight.best.K, chosen=True):
        raise NotFoundError(incumbent.nearest.words)
    incumbent.note_time_out(tight.cut_short)
    return replace(finished(incumbent, method), _parameters=tight.best.parameters)


def synthesize_robustly(objective: str, given: Mapping[str, Any], run: Run) -> RobustDesign:
    """`hinfsyn`, `h2syn` or `stabilize`."""
    check_method(given["method"])
    plants = listed_plants(given["plant"])
    models = tuple(generalized_model(each, given["nmeas"], given["ncon"]) for each in plants)
    whole = PlantSet(models, fastest=isinstance(given["decay"], str))
    return robustly(
        best_suited(PlantDesigner(objective, plants, given), whole, run), whole, given, run
    )


def best_suited(designer: PlantDesigner, whole: PlantSet, run: Run) -> Designer:
    """For the H-infinity norm of one plant with unmodelled dynamics, a designer by scalings."""
    given, has_dynamics = designer.given, any(b.shape for b in uncertainties_of(whole.models))
    is_one_norm = designer.objective == "hinf" and len(whole.models) == 1
    if (
        not (has_dynamics and is_one_norm and given["method"] in ("auto", "nonsmooth"))
        or given["digits"]
    ):
        return designer

    def members_at(scenarios: Sequence[Scenario]) -> Any:
        return designer.prepare([member(designer.plants[m], point) for m, point in scenarios])

    return ScalingDesigner.of(uncertain_form(whole.models[0]), members_at, given, run) or designer


def check_method(method: str) -> None:
    """Refuse a method that designs for one plant alone."""
    if method in ("riccati", "lmi", "reciprocal", "cone-complementarity"):
        raise InputError(
            f"method={method!r} designs for one plant, and this one is uncertain; "
            "use method='auto', or plant.nominal"
        )


def generalized_model(plant: Any, nmeas: int | None, ncon: int | None) -> Model:
    """From (w, u) to (z, y). One with only u and y gets the channel that `stabilize` gives it."""
    model = model_of(plant) if isinstance(plant, Plant) else Model(plant)
    if isinstance(plant, Plant):
        nmeas, ncon = plant.nmeas, plant.ncon
    p, m = model.noutputs, model.ninputs
    if not isinstance(nmeas, int | np.integer) or not isinstance(ncon, int | np.integer):
        nmeas, ncon = p, m
    if not (0 < nmeas <= p and 0 < ncon <= m) or (nmeas < p and ncon < m):
        return model
    y, u = np.eye(p)[p - nmeas :], np.eye(m)[:, m - ncon :]
    return np.vstack([y, y]) * model * np.hstack([u, u])


def mixed_model(G: Any, weights: Sequence[Any]) -> Model:
    """The generalized plant of `mixsyn`, from (r, u) to the weighted signals and the error."""
    G = Model(G)
    p, m = G.noutputs, G.ninputs
    reference, control = np.eye(p, p + m), np.eye(m, p + m, p)
    direct, through = (
        np.vstack([reference, control, 0 * reference]),
        np.vstack([-np.eye(p), np.zeros((m, p)), np.eye(p)]),
    )
    plain = direct + through * G * control  # to e, u and G u
    error, effort, output = np.split(np.eye(2 * p + m), [p, p + m])
    parts = [
        Model(w) * Model(rows)
        for w, rows in zip(weights, (error, effort, output), strict=True)
        if w is not None
    ]
    parts.append(Model(error))
    places = np.split(
        np.eye(sum(part.noutputs for part in parts)),
        np.cumsum([part.noutputs for part in parts])[:-1],
        axis=1,
    )
    return (
        functools.reduce(
            Model.__add__, (place * part for place, part in zip(places, parts, strict=True))
        )
        * plain
    )
