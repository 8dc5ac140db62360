"""What the descent minimizes: the objective, with exact penalties for the requirements."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.modes import Modes
from ctrlbmi.analysis.norms import peak_gain
from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.analysis.requirements import Channel, Requirements
from ctrlbmi.methods.nonsmooth.metric import gain_metric
from ctrlbmi.models.balancing import scale_states
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.problem.blocks.parametrization import Parametrization
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.problem.evaluation.modal import ModalResponse, free_energy
from ctrlbmi.problem.evaluation.peaks import PeakTracker
from ctrlbmi.runtime.arrays import Array

MARGIN = 2e-4  # requirements are tightened by this share, so that the iterates come to meet them
FASTEST = 1e7  # times the plant's fastest rate: no pole goes beyond, so that none drowns the rest
BARRIER = 1e-6  # times the plant's rate: poles slower than about this are pushed back


@dataclass(frozen=True)
class Goal:
    """Minimize the worst `objective` over `plants`; with none, their growth rate.

    A value of `enough` or less ends the search, and so does a local optimum of `good` or less.
    If the plants hold weights, only the poles of the loops around `unweighted` count.
    """

    plants: tuple[GeneralizedPlant, ...]
    objective: Channel | None
    requirements: Requirements = field(default_factory=Requirements)
    enough: float = -np.inf
    good: float = -np.inf
    unweighted: tuple[GeneralizedPlant, ...] | None = None


class Evaluation(NamedTuple):
    """A merit and its gradient. `value` is the objective, or inf where a requirement is broken.

    `softened` is how much of the merit comes from softening its maxima.
    """

    merit: float
    gradient: Array | None = None
    value: float = math.inf
    softened: float = 0.0


class Term(NamedTuple):
    """A number, its exact version if it was softened, and its gradient in the loop's matrix."""

    value: float
    exact: float
    gradient: Callable[[], Array]


Pieces = list[tuple[Loop, Array]]  # gradients in the loops' matrices


class Cost:
    """The merit of one start's parameters. It learns the loop's peaks as it goes.

    At a finite `sharpness` p, the largest of several peaks, singular values and plants is
    replaced by their p-norm. That treats them all at once, and has no kink to stall at.
    """

    def __init__(
        self, goal: Goal, parametrization: Parametrization, rate: float, fastest: float
    ) -> None:
        self.goal, self.parametrization, self.rate = goal, parametrization, rate
        self.penalty, self.sharpness, self.shift = 10.0, math.inf, 0.0
        self._max_pole = goal.requirements.max_pole
        if not goal.plants[0].dt:
            self._max_pole = min(self._max_pole, FASTEST * fastest)
        self._trackers: dict[tuple[int, Channel], PeakTracker] = {}
        self._plants = [plant.augmented(parametrization.order) for plant in goal.plants]
        self._unweighted = [
            plant.augmented(parametrization.order) for plant in goal.unweighted or ()
        ]

    def growth(self, theta: Array) -> float:
        """The growth rate of the worst loop."""
        return max(loop.growth for loop in self._feedback_loops(theta))

    def instability(self, theta: Array, ceiling: float) -> Evaluation:
        """The growth rate of the worst loop, in units of the plant's rate."""
        worst = max(self._feedback_loops(theta), key=lambda loop: loop.growth)
        if worst.growth / self.rate > ceiling:
            return Evaluation(worst.growth / self.rate)
        pieces = [(worst, worst.of_growth() / self.rate)]
        return Evaluation(worst.growth / self.rate, self._in_parameters(theta, pieces))

    def energy(self, theta: Array, ceiling: float) -> Evaluation:
        """The logarithm of the free response's energy, with the poles moved left by `shift`.

        Unlike the growth rate it is smooth, and pushes every slow pole at once.
        """
        loops = self._feedback_loops(theta)
        if max(loop.growth for loop in loops) >= self.shift:
            return Evaluation(math.inf)
        energies, gradients = zip(*(free_energy(loop, self.shift) for loop in loops), strict=True)
        if not all(0 < energy < math.inf for energy in energies):  # no states, or no digits left
            return Evaluation(math.inf)
        gradient = self._in_parameters(theta, list(zip(loops, gradients, strict=True)))
        return Evaluation(math.log(sum(energies)), gradient / sum(energies))

    def merit(self, theta: Array, ceiling: float) -> Evaluation:
        """The objective and penalties. Above `ceiling`, the work may stop short of a gradient."""
        loops = self._loops(theta)
        on_poles = self.goal.requirements.on_poles or self.goal.objective is None
        inner = self._feedback_loops(theta) if self._unweighted and on_poles else loops
        worst = max(inner, key=lambda loop: loop.growth)
        softened = 0.0
        if self.goal.objective is None:
            value = worst.growth
            merit = max(value, self.goal.enough) / self.rate
            pieces = [(worst, worst.of_growth() * (value > self.goal.enough) / self.rate)]
        elif worst.growth >= 0:
            return Evaluation(math.inf)
        else:
            objective, sharpness = self.goal.objective, self.sharpness
            terms = [
                self._norm(k, loop, objective, ceiling, sharpness) for k, loop in enumerate(loops)
            ]
            if not all(math.isfinite(term.value) for term in terms):
                return Evaluation(math.inf)
            merit, shares = _soft_maximum([term.value for term in terms], sharpness)
            if merit > ceiling:
                return Evaluation(merit)
            exact = max(term.exact for term in terms)
            value, softened = math.exp(exact), merit - exact
            weighted = zip(loops, terms, shares, strict=True)
            pieces = [
                (loop, share * term.gradient()) for loop, term, share in weighted if share > 1e-9
            ]
            merit += self._barrier(loops, pieces)
        excesses = []
        for k, (loop, own) in enumerate(zip(loops, inner, strict=True)):
            for each, violations in ((own, self._of_poles(own)), (loop, self._of_limits(k, loop))):
                for excess, _, slope in violations:
                    if excess + MARGIN > 0:
                        excesses.append(excess)
                        pieces.append((each, self.penalty * slope()))
        gradient = self._in_parameters(theta, pieces)
        for excess, own_slope in self._own_violations(theta):
            if excess + MARGIN > 0:
                excesses.append(excess)
                gradient = gradient + self.penalty * own_slope
        merit += self.penalty * (sum(excesses) + MARGIN * len(excesses))
        is_met = max(excesses, default=-1) < -MARGIN / 100
        return Evaluation(merit, gradient, value if is_met else math.inf, softened)

    def metric(self, theta: Array, stable: bool) -> Array:
        """The curvature that a descent from here should assume at first."""
        jacobian, with_norm = (
            self.parametrization.jacobian(theta),
            stable and self.goal.objective is not None,
        )
        return np.sum([gain_metric(loop, jacobian, with_norm) for loop in self._loops(theta)], 0)

    def confirm(self, theta: Array) -> bool:
        """Whether the tracked peaks are the true ones here. If not, the trackers learn."""
        right = True
        loops = self._loops(theta)
        for (k, channel), tracker in self._trackers.items():
            system = channel.of(loops[k].system)
            exact, omega = peak_gain(scale_states(system))
            tracked = tracker.highest(ModalResponse(system, loops[k].modes), math.inf)[1]
            if exact > tracked * (1 + 2e-5):
                tracker.add_missed(omega)
                right = False
        return right

    def _loops(self, theta: Array) -> Sequence[Loop]:
        K = self.parametrization.matrix(theta)
        return [Loop(plant, K) for plant in self._plants]

    def _feedback_loops(self, theta: Array) -> Sequence[Loop]:
        loops = [Loop(plant, self.parametrization.matrix(theta)) for plant in self._unweighted]
        return loops or self._loops(theta)

    def _in_parameters(self, theta: Array, pieces: Pieces) -> Array:
        return self.parametrization.pull_back(theta, sum(loop.in_gain(G) for loop, G in pieces))

    def _barrier(self, loops: Sequence[Loop], pieces: Pieces) -> float:
        """A norm may stay finite as a hidden pole nears the boundary: push such poles back."""
        total, near = 0.0, BARRIER * self.rate
        for loop in loops:
            if loop.growth > -1e3 * near:
                room = -loop.rates.real
                share = np.maximum(near / room - 1e-3, 0)
                total += 0.01 * np.log1p(share).sum()
                pieces.append(
                    (loop, loop.of_rates((share > 0) * 0.01 * near / (room**2 * (1 + share))))
                )
        return total

    def _norm(self, k: int, loop: Loop, channel: Channel, ceiling: float, sharpness: float) -> Term:
        """The logarithm of a channel's norm."""
        whole = (len(channel.outputs), len(channel.inputs)) == loop.system.D.shape
        response = ModalResponse(loop.system if whole else channel.of(loop.system), loop.modes)
        if channel.norm == "h2":
            soft, G = response.h2_gradient()
            norm = soft
        else:
            tracker = self._trackers.get((k, channel)) or self._trackers.setdefault(
                (k, channel), PeakTracker()
            )
            omega, norm = tracker.highest(response, math.exp(min(ceiling, 700)), 6 / sharpness)
            logarithm = math.log(max(norm, 1e-100))
            if logarithm > ceiling or norm < 1e-100:
                return Term(logarithm, logarithm, lambda: np.zeros(loop.matrix.shape))
            rivals = [where for where, gain in tracker.peaks if gain > norm * (1 - 12 / sharpness)]
            soft, G = response.gain_gradient(rivals or [omega], sharpness)
        if not soft > 0:
            raise np.linalg.LinAlgError("the norm has no digits left")
        return Term(
            math.log(soft),
            math.log(norm),
            lambda: G / soft if whole else loop.of_channel(channel, G / soft),
        )

    def _of_poles(self, loop: Loop) -> Iterator[Term]:
        """Each requirement on the poles, as a relative excess that is negative where it is met."""
        wanted, rates = self.goal.requirements, loop.rates
        if len(rates):
            moduli = abs(rates) + 1e-300
            fast = int(moduli.argmax())
            if moduli[fast] > 0.9 * self._max_pole:
                yield _exact(
                    math.log(moduli[fast] / self._max_pole),
                    lambda: loop.of_rate(fast, 1 / rates[fast]),
                )
            if wanted.decay:
                yield _exact(
                    loop.growth / wanted.decay + 1, lambda: loop.of_growth() / wanted.decay
                )
            if wanted.damping:
                i = int((rates.real / moduli).argmax())
                slope = (1 - rates[i].real / rates[i]) / moduli[i] / wanted.damping
                yield _exact(
                    rates[i].real / moduli[i] / wanted.damping + 1, lambda: loop.of_rate(i, slope)
                )

    def _of_limits(self, k: int, loop: Loop) -> Iterator[Term]:
        """Likewise, each limit on a norm."""
        for channel, level in self.goal.requirements.limits:
            term = self._norm(k, loop, channel, math.inf, math.inf)
            yield _exact(term.value - math.log(level), term.gradient)

    def _own_violations(self, theta: Array) -> Iterator[tuple[float, Array]]:
        """Requirements on the parameters themselves, with gradients in them."""
        order = self.parametrization.order
        if self.goal.requirements.stable_controller and order:
            K, dt = self.parametrization.matrix(theta), self.goal.plants[0].dt
            modes = Modes(K[:order, :order])
            rates = continuous_poles(modes.poles, dt)
            slow = rates.real.argmax()
            slopes = (np.arange(order) == slow) / (dt * np.exp(dt * rates) if dt else 1)
            G = np.zeros(K.shape)
            G[:order, :order] = modes.gradient(slopes / self.rate)
            yield rates[slow].real / self.rate, self.parametrization.pull_back(theta, G)


def _exact(value: float, gradient: Callable[[], Array]) -> Term:
    return Term(value, value, gradient)


def _soft_maximum(values: list[float], sharpness: float) -> tuple[float, list[float]]:
    """The softened maximum of logarithms, and each one's share in it."""
    top = max(values)
    if len(values) == 1 or sharpness == math.inf:
        return top, [float(k == values.index(top)) for k in range(len(values))]
    weights = [math.exp(sharpness * (value - top)) for value in values]
    return top + math.log(sum(weights)) / sharpness, [weight / sum(weights) for weight in weights]
