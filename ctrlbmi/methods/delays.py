"""The route for plants with delays: design on approximations, and verify with the true delays.

The order of the approximations rises until the verified value agrees with theirs. Their bounds and
obstacles are not those of the true plants, and go no further than this file.

A full-order optimum often exploits an approximation at frequencies where it is wrong. Then the
approximation's error is added to the plant as an uncertainty, as in a step of D-K iteration.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.core.bmi import methods
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods.applicability import takes_vertex_bound
from ctrlbmi.models.diagrams.pade import approximated, error_weight
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.plant import Plant, approximation_of, delay_system_of
from ctrlbmi.models.system import System
from ctrlbmi.models.weighted import series
from ctrlbmi.models.weights import diagonal
from ctrlbmi.problem import obstacles
from ctrlbmi.problem.criteria.poles import Damping, PoleMagnitude
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.incumbent import Incumbent, Verified
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import FEEDBACK, WHOLE, PlantSource, View, approximation_order
from ctrlbmi.runtime.errors import DesignError, InputError, NotFoundError
from ctrlbmi.runtime.run import Run

ORDERS = (2, 4, 7, 12, 20, 30)
MOST_ADDED = 90  # states that the approximations may add to a plant
BACK_OFF = 0.03  # the share of the norm given up, to get a controller that exploits less
FAR = 1.1  # times the optimum: beyond it, backing off has not been enough
SCALINGS = (0.3, 0.1, 0.03)  # the gain from an approximation's error to z, as a share of the norm

Solver = Callable[[DesignProblem, str, Run], tuple[Incumbent, str]]


def by_approximations(
    problem: DesignProblem, method: str, run: Run, solve: Solver
) -> tuple[Incumbent, str]:
    """`solve` for plants with delays, by way of `solve` for rational ones."""
    obstacles.check_modes(problem)
    search = _Search(problem, method, solve, Incumbent(problem, run))
    if problem.initial is not None and problem.entries is not None:
        search.incumbent.keep(search.incumbent.verify(problem.initial, chosen=True))
    for order in _orders(problem):
        if run.expired or search.incumbent.satisfied or search.settles_at(order):
            break
    if search.incumbent.best is None:
        ending = " in the time limit" if run.expired else ""
        raise NotFoundError(
            f"no controller was found{ending} that holds with the true delays{search.failure}"
        )
    if search.order:
        search.incumbent.note(
            f"verified with the true delays; the search used approximations of order {search.order}"
        )
    return search.incumbent, search.used


@dataclass
class _Search:
    """`start` is the last design on an approximation, and `order` the one that gave the best."""

    problem: DesignProblem
    method: str
    solve: Solver
    incumbent: Incumbent
    start: Verified | None = None
    used: str = "nonsmooth"
    order: int = 0
    failure: str = ""
    is_robust: bool = False  # whether the best was designed against an approximation's error
    misses: int = 0  # orders at which nothing was found, even for the approximation

    def settles_at(self, order: int) -> bool:
        """Design on the approximations of one order, and say whether that is the end."""
        stage = _on(self.problem, [approximation_of(p, order) for p in self.problem.plants])
        if self.start is not None and not stage.full_order:
            start = self.incumbent.best or self.start
            stage = replace(stage, initial=start.K, initial_values=start.parameters, starts=1)
        if self.method == "nonsmooth" or (self.method == "auto" and not stage.full_order):
            stage = _with_true_responses(stage, self.problem, order)
        try:
            self.start = self._design(stage, order)
        except DesignError as error:
            self.failure = f"; with approximations of order {order}, {str(error).rstrip('.')}"
            self.misses += 1
            return self.misses > 1
        except InputError:  # the method takes no plant of this size
            if self.start is None:
                raise
            return True
        channel = stage.channel
        if stage.full_order and not stage.fastest and (channel is None or channel.norm == "hinf"):
            with contextlib.suppress(DesignError, InputError, np.linalg.LinAlgError):
                self._back_off(stage, order, self.start)
        return self._agrees(stage)

    def _back_off(self, stage: DesignProblem, order: int, optimum: Verified) -> None:
        """Look for full-order controllers that lean less on the approximation."""
        problem, channel, run = self.problem, stage.channel, self.incumbent.run
        if channel and stage.tol < BACK_OFF and not (self._agrees(stage) or run.expired):
            self._design(replace(stage, tol=BACK_OFF, gap=Gap(relative=2 * BACK_OFF)), order)
        is_far = self.is_robust or self.incumbent.value > FAR * optimum.value
        if not (is_far and problem.any_order) or problem.requirements:
            return
        last = math.inf
        for share in SCALINGS if channel else SCALINGS[:1]:
            if self._agrees(stage) or run.expired:
                break
            plant, whole = _with_errors(problem.plants[0], channel, order, optimum, share)
            robust = replace(_on(problem, [plant], whole), internal_models=(), initial=None)
            if channel is None:
                robust = replace(robust, tol=0.1, gap=Gap(relative=0.2))
            before = self.incumbent.best
            value = self._design(replace(robust, known_bound=None), order).value
            self.is_robust |= self.incumbent.best is not before
            if value > last:
                break
            last = value

    def _design(self, stage: DesignProblem, order: int) -> Verified:
        """Solve a rational problem, and offer its controller for the true one."""
        found, name = self.solve(stage, self.method, self.incumbent.run.part(0.6))
        assert found.best is not None
        incumbent = self.incumbent.moved_to(replace(self.problem, alternatives=stage.alternatives))
        incumbent.count(found.iterations)
        incumbent.note_time_out(found.cut_short or found.run.expired)
        is_own = stage.internal_models is self.problem.internal_models
        for K in [found.best.K] if is_own else self.problem.exact_variants(found.best.K):
            incumbent.keep(incumbent.verify(K, found.best.parameters, chosen=True))
        if incumbent.best is not self.incumbent.best:
            self.used, self.order, self.is_robust = name, order, False
        self.incumbent = incumbent
        self.failure = f": {incumbent.nearest.words}" * bool(incumbent.nearest.words)
        if stage.channel and stage.channel.norm == "hinf":
            return found.best
        # A descent on anything but a peak gain has only the approximation to go by.
        return replace(found.best, value=found.estimate(found.best.K) or found.best.value)

    def _agrees(self, stage: DesignProblem) -> bool:
        """Whether the verified value is about the best one on the approximation."""
        assert self.start is not None
        origin = bool(stage.dt and stage.channel is None)  # of a spectral radius
        share = max(stage.tol, stage.gap.relative - stage.tol) if stage.full_order else stage.tol
        values = self.incumbent.value - origin, self.start.value - origin
        return self.incumbent.satisfied or math.isclose(*values, rel_tol=share)


def check_with_delays(problem: DesignProblem, method: str) -> None:
    """Refuse what has no meaning, or no proof, with delays."""
    if method in methods.GLOBAL and not (method == "global" and takes_vertex_bound(problem)):
        raise InputError(
            f"method={method!r} proves its bounds for this problem only on plants without delays; "
            "use method='auto'"
        )
    if any(isinstance(each, Damping | PoleMagnitude) for each in problem.requirements):
        many = "too many poles to place" if problem.dt else "infinitely many poles"
        raise InputError(
            f"a loop with these delays has {many}, and damping= and max_pole= cannot hold for "
            "them all; use decay=, or limit a norm"
        )


def _orders(problem: DesignProblem) -> list[int]:
    """A low order keeps a full-order controller small; any other search starts higher."""
    systems = list(map(delay_system_of, problem.plants))
    count = max(np.count_nonzero(each.delays) for each in systems)
    is_open = problem.any_order and problem.unstructured and problem.initial is None
    least = max(approximation_order(*each[:2], is_rough=True) for each in systems)
    orders = [order for order in ORDERS if order * count <= MOST_ADDED] or [ORDERS[0]]
    return [order for order in orders if is_open or order >= least] or orders[-1:]


def _on(
    problem: DesignProblem, plants: list[Plant], channel: Channel | None = None
) -> DesignProblem:
    """The problem on other plants."""
    specification = Specification.of_plants(
        plants, channel or problem.channel, problem.requirements
    )
    stage = replace(problem, plants=tuple(plants), specification=specification)
    is_open = problem.any_order and problem.unstructured
    return stage.of_order(max(plant.nstates for plant in plants)) if is_open else stage


def _with_true_responses(stage: DesignProblem, problem: DesignProblem, order: int) -> DesignProblem:
    """A descent needs the approximations only for the poles, and is checked on the true plants."""
    whole = tuple(
        View.of_delayed(
            *delay_system_of(plant)[:2], plant.nmeas, plant.ncon, order, PlantSource(plant)
        )
        for plant in problem.plants
    )
    views, feedback = stage.specification.views, whole
    if views[FEEDBACK] is not views[WHOLE]:
        pairs = zip(views[FEEDBACK], whole, strict=True)
        feedback = tuple(replace(own, source=view.source) for own, view in pairs)
    return replace(stage, specification=replace(stage.specification, views=(whole, feedback)))


def _with_errors(
    plant: Plant, channel: Channel | None, order: int, optimum: Verified, share: float
) -> tuple[Plant, Channel]:
    """An approximation with its errors as further disturbances, and the channel of them all.

    A norm of up to the optimum's then holds with the true delays too, by the small-gain theorem.
    """
    system, delays, _ = delay_system_of(plant)
    lengths, dt = list(filter(None, delays)), plant.dt
    k, (p, m) = len(lengths), plant.D22.shape
    w, z = (channel.inputs, channel.outputs) if channel else ((), ())
    whole = GeneralizedPlant(approximated(system, delays, order, errors=True), p, m)
    whole = whole.channel([*range(k), *(k + j for j in w)], [*range(k), *(k + i for i in z)])
    weights, corners = zip(*(error_weight(length, order, dt) for length in lengths), strict=True)
    level, scales = optimum.value if channel else 1.0, np.ones(k)
    if channel:
        responses = whole.close(optimum.K).at(np.array(corners))
        gains = np.linalg.norm(responses[range(k), k:, range(k)], axis=1)
        scales = share * level / np.where(gains > 0, gains, 1)
    before = System.from_matrix(np.diag(np.r_[scales, np.ones(len(w) + m)]), 0, dt)
    after = [replace(W, C=W.C * c, D=W.D * c) for W, c in zip(weights, level / scales, strict=True)]
    after.append(System.from_matrix(np.eye(len(z) + p), 0, dt))
    weighted = Plant.from_system(series(before, whole.system, diagonal(after)), p, m)
    return weighted, Channel("hinf", tuple(range(k + len(w))), tuple(range(k + len(z))))
