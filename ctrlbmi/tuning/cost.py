"""What the descent minimizes: the objective, with exact penalties for the requirements."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.norms import peak_gain
from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.analysis.requirements import Channel, Requirements
from ctrlbmi.plants.balancing import balance
from ctrlbmi.plants.partition import Partition, effective_gain
from ctrlbmi.plants.system import System
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.tuning.forms import Parametrization
from ctrlbmi.tuning.loop import ModalResponse, Modes
from ctrlbmi.tuning.peaks import PeakTracker

MARGIN = 2e-4  # requirements are tightened by this share, so that the iterates come to meet them
FASTEST = 1e7  # times the plant's fastest rate: no pole goes beyond, so that none drowns the rest


@dataclass(frozen=True)
class Goal:
    """Minimize the worst `objective` over `plants`; with none, their slowest decay.

    A value of `enough` or less ends the search.
    """

    plants: tuple[Partition, ...]
    objective: Channel | None
    requirements: Requirements = field(default_factory=Requirements)
    enough: float = -np.inf


class Evaluation(NamedTuple):
    """A merit and its gradient. `value` is the objective, or inf where a requirement is broken."""

    merit: float
    gradient: Array | None = None
    value: float = math.inf


class _Loop:
    """One plant under one gain, and the chain rule back to that gain."""

    def __init__(self, parts: tuple[Array, Array, Array, Array], n: int, K: Array, dt: float):
        direct, self.left, self.right, self.D22 = parts
        self.gain = effective_gain(K, self.D22)
        self.matrix = direct + self.left @ self.gain @ self.right
        if not math.isfinite(self.matrix.sum()):
            raise np.linalg.LinAlgError
        self.system = System.from_matrix(self.matrix, n, dt)
        self.modes = Modes(self.system.A)
        self.rates = continuous_poles(self.modes.poles, dt)

    def of_rates(self, slopes: Array) -> Array:
        """The gradient of a function whose change is ``Re(slopes @ change of rates)``."""
        n, dt = self.system.order, self.system.dt
        G = np.zeros(self.matrix.shape)
        G[:n, :n] = self.modes.gradient(slopes / (dt * np.exp(dt * self.rates)) if dt else slopes)
        return G

    def of_rate(self, index: int, slope: complex) -> Array:
        slopes = np.zeros(len(self.rates), complex)
        slopes[index] = slope
        return self.of_rates(slopes)

    def in_gain(self, G: Array) -> Array:
        G = self.left.T @ G @ self.right.T
        if self.D22.any():
            G = G + (self.gain @ self.D22).T @ G
            G = G + G @ (self.D22 @ self.gain).T
        return G


Term = tuple[float, Callable[[], Array]]  # a value, and its gradient in the loop's matrix


class Cost:
    """The merit of one start's parameters. It learns the loop's peaks as it goes."""

    def __init__(self, goal: Goal, form: Parametrization, rate: float, fastest: float) -> None:
        self.goal, self.form, self.rate = goal, form, rate
        self.penalty, self.barrier = 10.0, 1e-6
        self._max_pole = goal.requirements.max_pole
        if not goal.plants[0].dt:
            self._max_pole = min(self._max_pole, FASTEST * fastest)
        self._trackers: dict[tuple[int, Channel], PeakTracker] = {}
        self._parts = [split(plant.augmented(form.order)) for plant in goal.plants]

    def instability(self, theta: Array, ceiling: float) -> Evaluation:
        """The growth rate of the worst loop; `value` is finite once all of them are stable."""
        loops = self._loops(theta)
        worst = max(loops, key=_abscissa)
        growth = _abscissa(worst)
        if growth / self.rate > ceiling:
            return Evaluation(growth / self.rate)
        G = worst.of_rate(int(worst.rates.real.argmax()), 1 / self.rate)
        value = growth if growth < -1e-9 * self.rate else math.inf
        return Evaluation(growth / self.rate, self._in_parameters(theta, [(worst, G)]), value)

    def merit(self, theta: Array, ceiling: float) -> Evaluation:
        """The objective and penalties. Above `ceiling`, the work may stop short of a gradient."""
        loops = self._loops(theta)
        objective = self.goal.objective
        if objective is None:
            worst = max(loops, key=_abscissa)
            value = _abscissa(worst)
            merit = max(value, self.goal.enough) / self.rate
            slope = (value > self.goal.enough) / self.rate
            pieces = [(worst, worst.of_rate(int(worst.rates.real.argmax()), slope))]
        elif max(map(_abscissa, loops)) >= 0:
            return Evaluation(math.inf)
        else:
            terms = [self._norm(k, loop, objective, ceiling) for k, loop in enumerate(loops)]
            (merit, gradient), worst = max(zip(terms, loops, strict=True), key=lambda t: t[0][0])
            if merit > ceiling:
                return Evaluation(merit)
            value, pieces = math.exp(merit), [(worst, gradient())]
            for loop in loops:  # the norm may stay finite as a hidden pole nears the boundary
                near, room = self.barrier * self.rate, -loop.rates.real
                if 0 < len(room) and room.min() < 1e3 * near:
                    share = np.maximum(near / room - 1e-3, 0)
                    merit += 0.01 * np.log1p(share).sum()
                    slopes = (share > 0) * 0.01 * near / (room * room * (1 + share))
                    pieces.append((loop, loop.of_rates(slopes)))
        for k, loop in enumerate(loops):
            for excess, gradient in self._violations(k, loop):
                if excess + MARGIN > 0:
                    merit += self.penalty * (excess + MARGIN)
                    pieces.append((loop, self.penalty * gradient()))
                    value = value if excess < -MARGIN / 100 else math.inf
        total = self._in_parameters(theta, pieces)
        for excess, slope in self._own_violations(theta):
            if excess + MARGIN > 0:
                merit, total = merit + self.penalty * (excess + MARGIN), total + self.penalty * slope
                value = value if excess < -MARGIN / 100 else math.inf
        return Evaluation(merit, total, value)

    def confirm(self, theta: Array) -> bool:
        """Whether the tracked peaks are the true ones here. If not, the trackers learn."""
        right = True
        loops = self._loops(theta)
        for (k, channel), tracker in self._trackers.items():
            system = channel.of(loops[k].system)
            exact, omega = peak_gain(balance(system))
            tracked = tracker.highest(ModalResponse(system, loops[k].modes), math.inf)[1]
            if exact > tracked * (1 + 2e-5):
                tracker.add_missed(omega)
                right = False
        return right

    def _loops(self, theta: Array) -> Sequence[_Loop]:
        K, order = self.form.matrix(theta), self.form.order
        return [
            _Loop(parts, plant.order + order, K, plant.dt)
            for plant, parts in zip(self.goal.plants, self._parts, strict=True)
        ]

    def _in_parameters(self, theta: Array, pieces: list[tuple[_Loop, Array]]) -> Array:
        return self.form.pull_back(theta, sum(loop.in_gain(G) for loop, G in pieces))

    def _norm(self, k: int, loop: _Loop, channel: Channel, ceiling: float) -> Term:
        """The logarithm of a channel's norm."""
        n = loop.system.order
        whole = (len(channel.outputs), len(channel.inputs)) == loop.system.D.shape
        response = ModalResponse(loop.system if whole else channel.of(loop.system), loop.modes)
        if channel.norm == "h2":
            norm, known = response.h2_gradient()
        else:
            tracker = self._trackers.get((k, channel)) or PeakTracker()
            self._trackers[k, channel] = tracker
            omega, norm = tracker.highest(response, math.exp(min(ceiling, 700)))
        norm = max(norm, 1e-100)

        def gradient() -> Array:
            G = (known if channel.norm == "h2" else response.gain_gradient(omega)[1]) / norm
            if whole:
                return G
            rows, columns = ([*range(n), *(n + i for i in s)] for s in (channel.outputs, channel.inputs))
            spread = np.zeros(loop.matrix.shape)
            spread[np.ix_(rows, columns)] = G
            return spread

        return math.log(norm), gradient

    def _violations(self, k: int, loop: _Loop) -> Iterator[Term]:
        """Each requirement on a loop, as a relative excess that is negative where it is met."""
        wanted, rates = self.goal.requirements, loop.rates
        if len(rates):
            moduli = abs(rates) + 1e-300
            fast = int(moduli.argmax())
            yield (
                math.log(moduli[fast] / self._max_pole) if self._max_pole < math.inf else -1.0,
                lambda: loop.of_rate(fast, 1 / rates[fast]),
            )
            if wanted.decay:
                slow = int(rates.real.argmax())
                yield rates[slow].real / wanted.decay + 1, lambda: loop.of_rate(slow, 1 / wanted.decay)
            if wanted.damping:
                i = int((rates.real / moduli).argmax())
                slope = (1 - rates[i].real / rates[i]) / moduli[i] / wanted.damping
                yield rates[i].real / moduli[i] / wanted.damping + 1, lambda: loop.of_rate(i, slope)
        for channel, level in wanted.limits:
            logarithm, gradient = self._norm(k, loop, channel, math.inf)
            yield logarithm - math.log(level), gradient

    def _own_violations(self, theta: Array) -> Iterator[tuple[float, Array]]:
        """Requirements on the parameters themselves, with gradients in them."""
        order = self.form.order
        if self.goal.requirements.stable_controller and order:
            K, dt = self.form.matrix(theta), self.goal.plants[0].dt
            modes = Modes(K[:order, :order])
            rates = continuous_poles(modes.poles, dt)
            slow = rates.real.argmax()
            slopes = (np.arange(order) == slow) / (dt * np.exp(dt * rates) if dt else 1)
            G = np.zeros(K.shape)
            G[:order, :order] = modes.gradient(slopes / self.rate)
            yield rates[slow].real / self.rate, self.form.pull_back(theta, G)


def split(plant: Partition) -> tuple[Array, Array, Array, Array]:
    """The four corners of a plant's matrix: the loop is the first + second @ gain @ third."""
    M, rows, columns = plant.system.matrix, plant.order + plant.nz, plant.order + plant.nw
    top, bottom = M[:rows], M[rows:]
    return top[:, :columns], top[:, columns:], bottom[:, :columns], bottom[:, columns:]


def _abscissa(loop: _Loop) -> float:
    return float(loop.rates.real.max(initial=-1e100))
