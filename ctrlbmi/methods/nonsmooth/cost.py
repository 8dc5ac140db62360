"""What the descent minimizes: the soft criteria, with exact penalties for the hard ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctrlbmi.methods.nonsmooth.metric import gain_metric
from ctrlbmi.problem.blocks.parametrization import Parametrization
from ctrlbmi.problem.blocks.scales import FASTEST
from ctrlbmi.problem.criteria.poles import PoleMagnitude
from ctrlbmi.problem.evaluation.iterate import Iterate, Term, soft_maximum
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.problem.evaluation.modal import free_energy
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import FEEDBACK, WHOLE
from ctrlbmi.runtime.arrays import Array

MARGIN = 2e-4  # requirements are tightened by this share, so that the iterates come to meet them
STRICTER = 2.0  # hard criteria are softened less than soft ones, by this factor
BARRIER = 1e-6  # times the plant's rate: poles slower than about this are pushed back


@dataclass(frozen=True)
class Target:
    """Minimize the worst soft criterion; with none, the growth rate.

    A value of `enough` or less ends the search, and so does a local optimum of `good` or less.
    """

    specification: Specification
    enough: float = -np.inf
    good: float = -np.inf


class Evaluation(NamedTuple):
    """A merit and its gradient. `value` is the objective, or inf where a requirement is broken.

    `softened` is how much of the merit comes from softening its maxima.
    """

    merit: float
    gradient: Array | None = None
    value: float = math.inf
    softened: float = 0.0


class Cost:
    """The merit of one start's parameters. It learns the loop's peaks as it goes.

    At a finite `sharpness` p, the largest of several peaks, singular values and models is
    replaced by their p-norm. That treats them all at once, and has no kink to stall at. A
    penalty on peaks is rounded off likewise.
    """

    def __init__(
        self, target: Target, tunable: Parametrization, rate: float, fastest: float
    ) -> None:
        self.target, self.tunable, self.rate = target, tunable, rate
        self.penalty, self.sharpness, self.shift = 10.0, math.inf, 0.0
        wanted = target.specification
        self.soft, self._hard = wanted.soft, list(wanted.hard)
        self._views = wanted.augmented(tunable.order)
        self.memory: dict[Any, Any] = {}
        self._stabilized = wanted.distinct(range(FEEDBACK, len(wanted.views)))
        self._judged = wanted.distinct([WHOLE, *(each.view for each in (*self.soft, *self._hard))])
        if not tunable.dt and wanted.hard.max_pole > FASTEST * fastest:
            view = WHOLE if self.soft and not wanted.hard.on_poles else FEEDBACK
            self._hard.append(PoleMagnitude(limit=FASTEST * fastest, view=view))

    def at(self, theta: Array) -> Iterate:
        """The loops at some parameters."""
        K, order = self.tunable.matrix(theta), self.tunable.order
        return Iterate(theta, K, order, self._views, self.rate, self.memory)

    def growth(self, theta: Array) -> float:
        """The growth rate of the worst loop."""
        return max(loop.growth for loop in _loops(self.at(theta), self._stabilized))

    def instability(self, theta: Array, ceiling: float) -> Evaluation:
        """The growth rate of the worst loop, in units of the plant's rate."""
        worst = max(_loops(self.at(theta), self._stabilized), key=_growth)
        if worst.growth / self.rate > ceiling:
            return Evaluation(worst.growth / self.rate)
        G = worst.in_gain(worst.of_growth() / self.rate)
        return Evaluation(worst.growth / self.rate, self.tunable.pull_back(theta, G))

    def energy(self, theta: Array, ceiling: float) -> Evaluation:
        """The logarithm of the free response's energy, with the poles moved left by `shift`.

        Unlike the growth rate it is smooth, and pushes every slow pole at once.
        """
        loops = _loops(self.at(theta), self._stabilized)
        if max(map(_growth, loops)) >= self.shift:
            return Evaluation(math.inf)
        energies, gradients = zip(
            *(free_energy(loop.system, loop.modes, self.shift) for loop in loops), strict=True
        )
        if not all(0 < energy < math.inf for energy in energies):  # no states, or no digits left
            return Evaluation(math.inf)
        gradient = self.tunable.pull_back(theta, sum(map(Loop.in_gain, loops, gradients)))
        return Evaluation(math.log(sum(energies)), gradient / sum(energies))

    def merit(self, theta: Array, ceiling: float) -> Evaluation:
        """The objective and penalties. Above `ceiling`, the work may stop short of a gradient."""
        at, softened = self.at(theta), 0.0
        parts: list[tuple[float, Term]] = []  # the gradient is their weighted sum
        if not self.soft:
            worst, enough = max(_loops(at, self._stabilized), key=_growth), self.target.enough
            value = worst.growth
            merit = max(value, enough) / self.rate
            growth = Term(value, value, lambda: worst.in_gain(worst.of_growth()))
            parts.append(((value > enough) / self.rate, growth))
        elif not all(loop.is_stable for loop in _loops(at, self._judged)):
            return Evaluation(math.inf)
        else:
            terms = [t for each in self.soft for t in each.terms(at, ceiling, self.sharpness)]
            if not all(math.isfinite(term.value) for term in terms):
                return Evaluation(math.inf)
            merit, shares = soft_maximum([term.value for term in terms], self.sharpness)
            if merit > ceiling:
                return Evaluation(merit)
            exact = max(term.exact for term in terms)
            value, softened = math.exp(exact), merit - exact
            parts += [pair for pair in zip(shares, terms, strict=True) if pair[0] > 1e-9]
            for term in self._barriers(at):
                merit += term.value
                parts.append((1.0, term))
        for criterion in self._hard:
            sharpness = STRICTER * self.sharpness if self.soft and criterion.has_peaks else math.inf
            room = max(ceiling - merit, 0) / (self.penalty or 1)
            for term in criterion.excesses(at, room, sharpness):
                charge, slope = _ramp(term.value + MARGIN, sharpness)
                merit += self.penalty * charge
                softened += self.penalty * (charge - max(term.exact + MARGIN, 0))
                value = value if term.exact < -MARGIN / 100 else math.inf
                parts += [(self.penalty * slope, term)] * (slope > 1e-9)
            if not merit <= ceiling:
                return Evaluation(merit if merit > ceiling else math.inf)
        return Evaluation(merit, self._gradient(theta, at.K, parts), value, softened)

    def metric(self, theta: Array, stable: bool) -> Array:
        """The curvature that a descent from here should assume at first."""
        jacobian, with_norm = self.tunable.jacobian(theta), stable and bool(self.soft)
        loops = self.at(theta).loops(WHOLE)
        return np.sum([gain_metric(loop, jacobian, with_norm) for loop in loops], 0)

    def confirm(self, theta: Array) -> bool:
        """Whether the tracked peaks are the true ones here. If not, the trackers learn."""
        at = self.at(theta)
        return all([each.confirm(at) for each in (*self.soft, *self._hard)])  # noqa: C419  (each learns)

    def _gradient(self, theta: Array, K: Array, parts: list[tuple[float, Term]]) -> Array:
        if len(parts) == 1 and parts[0][0] == 1 and not parts[0][1].in_parameters:
            return self.tunable.pull_back(theta, parts[0][1].gradient())
        totals = [np.zeros(K.shape), np.zeros(len(theta))]
        for weight, term in parts:
            totals[term.in_parameters] += weight * term.gradient()
        return self.tunable.pull_back(theta, totals[0]) + totals[1]

    def _barriers(self, at: Iterate) -> list[Term]:
        """A norm may stay finite as a hidden pole nears the boundary: push such poles back."""
        near = BARRIER * self.rate
        return [_barrier(loop, near) for loop in at.loops(WHOLE) if loop.growth > -1e3 * near]


def _ramp(excess: float, sharpness: float) -> tuple[float, float]:
    """``max(excess, 0)`` with its kink rounded off, and its slope."""
    if sharpness == math.inf or not abs(excess) * sharpness < 30:
        return (0.0, 0.0) if excess <= 0 else (excess, 1.0)
    growth = math.exp(sharpness * excess)
    return math.log1p(growth) / sharpness, growth / (1 + growth)


def _barrier(loop: Loop, near: float) -> Term:
    room = -loop.rates.real
    share = np.maximum(near / room - 1e-3, 0)
    value, slopes = (
        0.01 * np.log1p(share).sum(),
        (share > 0) * 0.01 * near / (room**2 * (1 + share)),
    )
    return Term(value, value, lambda: loop.in_gain(loop.of_rates(slopes)))


def _loops(at: Iterate, views: Sequence[int]) -> list[Loop]:
    if len(views) == 1:
        return at.loops(views[0])
    return list(dict.fromkeys(loop for view in views for loop in at.loops(view)))


def _growth(loop: Loop) -> float:
    return loop.growth
