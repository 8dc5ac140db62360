"""Limits on the poles of the loop, and of the controller."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ctrlbmi.analysis.modes import Modes
from ctrlbmi.analysis.poles import continuous_poles, damping_ratios, slowest_decay
from ctrlbmi.problem.criteria.criterion import Check, Criterion, Evidence, Undecided, known
from ctrlbmi.problem.evaluation.iterate import Iterate, Term, plain
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.problem.traces import Curve, Limit, Sampled, Trace
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array


@dataclass(frozen=True, kw_only=True)
class _Floor(Criterion):
    """A least value of something that is positive on a stable loop.

    The penalty is linear in it, so that it also leads an unstable loop back.
    """

    is_floor: ClassVar[bool] = True

    @abstractmethod
    def _excess(self, loop: Loop) -> Term:
        """One less the number over the limit."""

    def excesses(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        return [self._excess(loop) for loop in at.loops(self.view) if len(loop.rates)]

    def terms(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        def logarithm(excess: Term) -> Term:
            share = max(1 - excess.value, 1e-300)
            return plain(-math.log(share), lambda: excess.gradient() / share)

        return list(map(logarithm, self.excesses(at, ceiling, sharpness)))


@dataclass(frozen=True, kw_only=True)
class Decay(_Floor):
    """The rate at which the slowest mode decays."""

    name = "decay rate"

    def _excess(self, loop: Loop) -> Term:
        return plain(
            loop.growth / self.limit + 1, lambda: loop.in_gain(loop.of_growth() / self.limit)
        )

    def measure(self, evidence: Evidence) -> list[Enclosure]:
        return [known(self._rate(loop)) for loop in evidence.loops(self.view)]

    def trace(self, loop: Sampled) -> Trace:
        steps, found = np.linspace(-1, 1, 401) ** 3, slowest_decay(loop.poles, loop.dt)
        return _pole_trace(self, loop, found, lambda reach: -self.limit + 1j * reach * steps)

    def _rate(self, loop: Any) -> float:
        rate = loop.decay_rate()
        if rate is None:
            rate = slowest_decay(loop.poles, loop.dt)
            if rate >= self.limit and not loop.decays_at(self.limit):
                raise Undecided("poles too ill-conditioned to check their decay rate")
        return rate


@dataclass(frozen=True, kw_only=True)
class Damping(_Floor):
    """The least damping ratio."""

    name = "damping"

    def _excess(self, loop: Loop) -> Term:
        rates = loop.rates
        moduli = abs(rates) + 1e-300
        i = int((rates.real / moduli).argmax())
        slope = (1 - rates[i].real / rates[i]) / moduli[i] / self.limit
        return plain(
            rates[i].real / moduli[i] / self.limit + 1, lambda: loop.in_gain(loop.of_rate(i, slope))
        )

    def measure(self, evidence: Evidence) -> list[Enclosure]:
        loops = evidence.loops(self.view)
        return [known(damping_ratios(loop.poles, loop.dt).min(initial=1)) for loop in loops]

    def trace(self, loop: Sampled) -> Trace:
        ray = -self.limit + 1j * math.sqrt(1 - self.limit**2)
        steps = np.linspace(-1, 1, 401) ** 3
        edge = abs(steps) * ray.real + 1j * steps * ray.imag
        found = damping_ratios(loop.poles, loop.dt).min(initial=1)
        return _pole_trace(self, loop, found, lambda reach: reach * edge)


@dataclass(frozen=True, kw_only=True)
class PoleMagnitude(Criterion):
    """The magnitude of the fastest pole."""

    name = "pole magnitude"

    def terms(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        return [self._term(loop) for loop in at.loops(self.view) if len(loop.rates)]

    def excesses(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        loops = (loop for loop in at.loops(self.view) if len(loop.rates))
        return [self._term(loop) for loop in loops if abs(loop.rates).max() > 0.9 * self.limit]

    def _term(self, loop: Loop) -> Term:
        moduli = abs(loop.rates) + 1e-300
        fast = int(moduli.argmax())
        return plain(
            math.log(moduli[fast] / self.limit),
            lambda: loop.in_gain(loop.of_rate(fast, 1 / loop.rates[fast])),
        )

    def measure(self, evidence: Evidence) -> list[Enclosure]:
        loops = evidence.loops(self.view)
        return [known(abs(continuous_poles(loop.poles, loop.dt)).max(initial=0)) for loop in loops]

    def trace(self, loop: Sampled) -> Trace:
        arc = 1j * self.limit * np.exp(1j * np.linspace(0, math.pi, 200))
        found = abs(continuous_poles(loop.poles, loop.dt)).max(initial=0)
        return _pole_trace(self, loop, found, lambda _: arc)


def _pole_trace(
    criterion: Criterion, loop: Sampled, found: float, edge: Callable[[float], Array]
) -> Trace:
    """The poles as rates, and an `edge` that is drawn out far beyond their reach."""
    rates = continuous_poles(loop.poles, loop.dt)
    rates = rates[rates.real > -30 / (loop.dt or 1e-300)]  # a sampled pole at zero has no rate
    points = edge(100 * abs(rates).max(initial=criterion.limit))
    limit = Limit(points.real, points.imag, f"{criterion.name} {criterion.limit:.4g}")
    return Trace("poles", [Curve(rates.real, rates.imag)], [limit], criterion.ratio(found))


@dataclass(frozen=True, kw_only=True)
class StableController(Criterion):
    """The decay rate of the controller's own `states`, or of all, which must exceed rounding."""

    name = "controller's decay rate"
    is_floor: ClassVar[bool] = True
    on_loops: ClassVar[bool] = False
    states: tuple[int, ...] | None = None

    def terms(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        states = np.arange(at.order) if self.states is None else np.array(self.states, int)
        if len(states) == 0:
            return []
        own, dt = np.ix_(states, states), at.dt
        modes = Modes(at.K[own])
        rates = continuous_poles(modes.poles, dt)
        slow = rates.real.argmax()
        slopes = (np.arange(len(states)) == slow) / (dt * np.exp(dt * rates) if dt else 1)
        G = np.zeros(at.K.shape)
        G[own] = modes.gradient(slopes / at.rate)
        return [plain(rates[slow].real / at.rate, lambda: G)]

    def measure(self, evidence: Evidence) -> list[Enclosure]:
        """The ends are the rounding of the poles, and the rate."""
        poles, dt = evidence.own_poles(self.states), evidence.K.dt
        rounding = 1e-12 * abs(continuous_poles(poles, dt)).max(initial=1e-100)
        return [Enclosure(rounding, slowest_decay(poles, dt))]

    def ratio(self, value: float) -> float:
        return 0.0 if value > 0 else math.inf

    def check(self, found: Any) -> Check:
        return Check(self.name, found[0].upper, found[0].value, True)
