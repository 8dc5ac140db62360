"""The global route for static gains and for structures, and the short proof that "auto" tries."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.analysis.poles import boundary_for_decay
from ctrlbmi.core.batched_search import Lead, Progress, batched_search
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods.exhaustive.coordinates import Coordinates
from ctrlbmi.methods.exhaustive.fractional import Fractional, fractional_of
from ctrlbmi.methods.exhaustive.sources import is_covered, objectives, sources_of
from ctrlbmi.methods.exhaustive.vertex_bound import MOST_GAINS, VertexBound
from ctrlbmi.problem.blocks.combined import Combined
from ctrlbmi.problem.blocks.parametrization import FreeEntries, Parametrization
from ctrlbmi.problem.blocks.scales import Scales
from ctrlbmi.problem.criteria.poles import Decay, PoleMagnitude
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.incumbent import Incumbent, Verified
from ctrlbmi.problem.views import FEEDBACK
from ctrlbmi.proofs.gain_box import is_never_stable
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import DesignError, InfeasibleError
from ctrlbmi.runtime.parallel import start_workers
from ctrlbmi.runtime.run import Run

SMALL_GAINS, SMALL_STATES = 3, 24  # of what "auto" tries to prove
SMALL_PAIRS = 5000  # of its inputs and outputs
FEW_SPLITS = 4000  # that it may make, over the number of gains; and with one descent at most
MOST_DESCENTS = 8  # later points are only checked as they are

Descent = Callable[[Array, Run], Verified | None]  # a local search from some parameters


def obstacle_to_vertices(problem: DesignProblem) -> str | None:
    """Why `by_vertices` cannot take a problem, in words that go on from the method's name."""
    if (count := len(problem.alternatives[0].lower)) > MOST_GAINS:
        return f"takes at most {MOST_GAINS} gains, not {count}"
    controller, wanted = fractional_of(problem.alternatives[0]), problem.specification
    if controller is None:
        return "takes static gains, P, PI, PID and LeadLag, but no Form or Parameter"
    if len(problem.alternatives) > 1 or (problem.any_order and problem.order):
        return "needs an order and no mask on a controller with states, if the plant has delays"
    if len(controller.free) > MOST_GAINS:
        return f"takes at most {MOST_GAINS} gains, not {len(controller.free)}"
    if objectives(wanted) and not any(is_covered(each, wanted) for each in objectives(wanted)):
        return f"needs an objective that bounds a gain, and not the {wanted.soft[0].name} alone"
    is_open = np.isinf(controller.ranges[0]) | np.isinf(controller.ranges[1])
    ports = [port for port in controller.ports if any(is_open[k] for k, _ in port.terms)]
    names = list(dict.fromkeys(port.name[0] for port in ports))
    if "K" in names:
        return "searches a box: give finite bounds=(lower, upper) on the gains"
    if names:
        hint = "; a time constant's range starts above 0" * any(is_open & controller.is_rate)
        example = f"as {names[0]}=(0.1, 10){hint}"
        return f"searches a box: give {', '.join(names)} a value or a finite range, {example}"
    return None


def by_vertices(incumbent: Incumbent, descend: Descent, run: Run) -> None:
    """Close the gap over the ranges by branch and bound, or prove that they hold no design."""
    problem, search = incumbent.problem, _Search.of(incumbent, descend, run)
    noun = _admissible(problem, search.controller)
    incumbent.count_afresh()
    if _may_omit_gains(problem):
        incumbent.explain_gap(
            "with D22, other gains than those searched may keep the H2 norm finite"
        )
        return
    if not search.controller.free:
        bound = search.value if incumbent.best else -math.inf
    elif incumbent.best is None and _is_hopeless(problem):
        bound = math.inf
    else:
        start_workers(sources_of, run)
        bound = search.bound(math.inf)
        incumbent.count(search.splits)
    if incumbent.best is None and bound >= search.gaps[-1].ceiling:
        wanted = "meets the requirements" if problem.requirements else "stabilizes the plant"
        raise InfeasibleError(f"it is proved that no {noun} {wanted}")
    if objectives(problem.specification) or not problem.specification.soft:
        incumbent.raise_bound(search.as_value(bound), f"any {noun}")
    if search.left_out:
        incumbent.explain_gap(f"the bound leaves out the {' and the '.join(search.left_out)}")


def prove_if_small(incumbent: Incumbent, descend: Descent, run: Run) -> None:
    """With few parameters, split a few boxes, which may find a better design or close the gap.

    The boxes cover all the controllers that the user allowed, however large their gains.
    """
    problem, wanted = incumbent.problem, incumbent.problem.specification
    if (
        incumbent.closed
        or run.expired
        or problem.known_bound is not None
        or len(problem.alternatives) > 1
        or not 0 < len(problem.alternatives[0].lower) <= SMALL_GAINS
        or max(plant.order for plant in problem.generalized) > SMALL_STATES
        or problem.generalized[0].system.D.size > SMALL_PAIRS
        or not objectives(wanted)
        or wanted.hard.beyond_decay.on_poles  # only "global" takes damping and max_pole
        or not all(is_covered(each, wanted) for each in (*wanted.soft, *wanted.hard))
    ):
        return
    controller = fractional_of(problem.alternatives[0])
    if controller is None or len(controller.free) > SMALL_GAINS:
        return
    search = _Search(incumbent, controller, descend, run.part(), descents=1)
    bound = search.bound(FEW_SPLITS / max(len(controller.free), 2))
    if problem.gap.closed(bound, incumbent.value):
        incumbent.raise_bound(bound, f"any {_admissible(problem, controller)}")


def confirmed_scope(problem: DesignProblem, best: Verified, bound: float, run: Run) -> str | None:
    """What a bound on a soft criterion is for, if it is proved again in the time that there is."""
    controller = fractional_of(problem.alternatives[0])
    if controller is None or len(controller.free) > MOST_GAINS:
        return None
    scope = f"any {_admissible(problem, controller)}"
    if not controller.free:
        return scope if bound <= best.value else None
    with np.errstate(all="ignore"):
        if (step := _step(problem, controller, best)) is None:
            return None
        found = batched_search(
            step, step.roots(), step.batch_size, lambda _: -math.inf, bound, Gap(), run
        )
    return scope if found.bound >= bound else None


def _may_omit_gains(problem: DesignProblem) -> bool:
    """Whether an H2 limit may have held the gains to fewer than all that cancel the feedthrough.

    With D22 and a matrix of gains, those need not form the affine set that is searched.
    """
    return bool(problem.entries and problem.entries.cancel) and any(
        min(plant.ncon, plant.nmeas) > 1 and plant.blocks["D22"].any()
        for plant in problem.generalized
    )


def _admissible(problem: DesignProblem, controller: Fractional) -> str:
    """What a bound is for."""
    lower, upper = controller.ranges
    least = np.where(controller.is_logarithm, 0, -np.inf)  # a time constant is always positive
    most = np.where(controller.is_rate, 1 / (problem.dt or 1e-300), np.inf)
    has_ranges = not len(lower) or np.any((lower > least) | (upper < most))
    if problem.order or problem.entries is None:
        noun = "controller of this structure" + " within these ranges" * bool(has_ranges)
        terms = _vanishing_terms(problem, controller)
        return noun + f" with nonzero {' and '.join(terms)}" * bool(terms)
    is_masked = len(lower) and not problem.entries.free.all()
    return (
        "static gain"
        + " of this structure" * bool(is_masked)
        + " within the bounds" * bool(has_ranges)
    )


def _vanishing_terms(problem: DesignProblem, controller: Fractional) -> list[str]:
    """The terms of a PID that may be zero, if the pole that they then leave behind counts.

    The boxes keep that pole, and a controller without the term has none.
    """
    limits = (isinstance(each, Decay | PoleMagnitude) for each in problem.specification.hard)
    if not (problem.fastest or any(limits)):
        return []
    lower, upper = controller.ranges
    ports = (p for p in controller.ports if any(lower[k] <= 0 <= upper[k] for k, _ in p.terms))
    names = {port.name[0] for port in ports}
    return [name for name in ("ki", "kd") if name in names]


def _is_hopeless(problem: DesignProblem) -> bool:
    """Whether exact arithmetic rules out every static gain.

    Loops that stay on the stability boundary, as undamped ones do, defeat any rounded test.
    """
    tunable, decay = problem.entries, problem.requirements.decay
    if tunable is None or problem.order or tunable.cancel:
        return False
    for view in problem.specification.views[FEEDBACK]:
        s = view.plant.control_path
        is_exact = not (view.delayed or view.plant.system.former_size or s.D.any()) and s.order
        rate = 0.0 if s.dt else decay
        if is_exact and is_never_stable(
            s.A, s.B, s.C, *tunable.box, discrete=bool(s.dt), decay=rate
        ):
            return True
    return False


@dataclass
class _Search:
    """With no soft criterion the boxes are ranked by growth rate, and otherwise by value."""

    incumbent: Incumbent
    controller: Fractional
    descend: Descent
    run: Run
    splits: int = 0
    descents: int = MOST_DESCENTS  # that are left
    relaxed: float = math.inf  # the least value seen, but for the criteria that are left out

    @classmethod
    def of(cls, incumbent: Incumbent, descend: Descent, run: Run) -> "_Search":
        controller = fractional_of(incumbent.problem.alternatives[0])
        assert controller is not None
        return cls(incumbent, controller, descend, run)

    @property
    def is_growth(self) -> bool:
        return not self.incumbent.problem.specification.soft

    @property
    def value(self) -> float:
        value, dt = self.incumbent.value, self.incumbent.problem.dt
        return math.log(max(value, 1e-300)) / dt if self.is_growth and dt else value

    def as_value(self, bound: float) -> float:
        return boundary_for_decay(-bound, self.incumbent.problem.dt) if self.is_growth else bound

    @property
    def left_out(self) -> list[str]:
        wanted = self.incumbent.problem.specification
        criteria = (*wanted.soft, *wanted.hard)
        return list(dict.fromkeys(each.name for each in criteria if not is_covered(each, wanted)))

    @property
    def gaps(self) -> list[Gap]:
        """A growth rate is bounded only once every box is, so loose gaps come first."""
        problem = self.incumbent.problem
        if objectives(problem.specification):
            return [replace(problem.gap, enough=self.incumbent.negligible)]
        if not self.is_growth:
            return [Gap(enough=1.0)]
        if not problem.fastest:
            rate = -problem.requirements.decay + 0.0
            return [Gap(enough=rate, ceiling=rate)]
        loose = [Gap(relative=share) for share in (1.0, 0.1) if share > problem.gap.relative]
        return [replace(gap, ceiling=0.0) for gap in (*loose, problem.gap)]

    def bound(self, most_splits: float) -> float:
        """The least bound of all the boxes. It is not cut down to the value: a wrong one shows."""
        bound, incumbent = -math.inf, self.incumbent
        with np.errstate(all="ignore"):
            step = _step(incumbent.problem, self.controller, incumbent.best)
            if step is None:
                incumbent.explain_gap("the loop is too ill-conditioned for a bound")
                return bound
            for gap in self.gaps:
                found = batched_search(
                    *(step, step.roots(), step.batch_size, self._follow, self.value, gap),
                    *(self.run, most_splits, self._report),
                )
                bound, self.splits = max(bound, found.bound), self.splits + found.splits
        return bound

    def _follow(self, lead: Lead) -> float:
        assert lead.point is not None
        incumbent, tunable = self.incumbent, self.controller.tunable
        theta = self.controller.theta(lead.point)
        if self.descents:
            self.descents -= 1
            with contextlib.suppress(DesignError):
                incumbent.keep(self.descend(theta, self.run.part(0.3)))
        if lead.value < self.value:
            check = incumbent.offer if incumbent.problem.plants else incumbent.judge
            check(tunable.controller(theta), tunable.named(theta))
        if self.left_out and incumbent.best is not None:  # no bound can pass such a point
            self.relaxed = min(self.relaxed, lead.value)
        return min(self.value, self.relaxed)

    def _report(self, state: Progress) -> None:
        incumbent = self.incumbent
        bound = max(self.as_value(min(state.bound, self.value)), incumbent.bound)
        self.run.record(self.splits + state.splits, bound, incumbent.value, "nodes split")


def _step(
    problem: DesignProblem, controller: Fractional, best: Verified | None
) -> VertexBound | None:
    """About the best controller if it can be, since there the bounds need their digits.

    None if a box has too many vertices, or if the loop is ill-posed wherever it is tried.
    """
    states = max(plant.order for plant in problem.generalized)
    tunable, scale = controller.tunable, Scales.of(problem.generalized[0]).choices[4]
    known, rng = [] if best is None else [_parameters_of(tunable, best)], np.random.default_rng(0)
    for theta in [*known, *(tunable.sample(scale, rng) for _ in range(3))]:
        near = controller.values(np.clip(theta, tunable.lower, tunable.upper))
        sizes = 2 * abs(near) + np.where(controller.is_logarithm, 1e-30, tunable.typical(scale))
        with contextlib.suppress(np.linalg.LinAlgError):
            coordinates = Coordinates.of(controller, near, sizes)
            if len(coordinates.spread) > MOST_GAINS:  # a gain with no bound adds a factor
                return None
            sources = sources_of(problem, controller, coordinates)
            return VertexBound(coordinates, sources, not problem.specification.soft, states)
    return None


def _parameters_of(tunable: Parametrization, found: Verified) -> Array:
    if isinstance(tunable, Combined):
        blocks = zip(tunable.blocks, tunable.split(found.K), strict=True)
        return tunable.joined(
            [
                K.matrix[block.tunable.free]
                if isinstance(block.tunable, FreeEntries)
                else np.asarray(tunable.of_block(k, found.parameters))
                for k, (block, K) in enumerate(blocks)
            ]
        )
    if isinstance(tunable, FreeEntries):
        return found.K.matrix[tunable.free] if found.K.order == tunable.order else tunable.lower
    return np.asarray(tunable.from_named(found.parameters))
