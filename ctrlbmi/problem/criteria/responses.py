"""Extremes of a step or impulse response."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ctrlbmi.problem.criteria.criterion import Criterion, Evidence, Undecided
from ctrlbmi.problem.evaluation.frequency import grows_towards
from ctrlbmi.problem.evaluation.iterate import Iterate, Term, plain
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.problem.evaluation.time import TimeResponse
from ctrlbmi.problem.traces import Curve, Limit, Sampled, Trace
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.proofs.responses.extremes import extremes
from ctrlbmi.runtime.arrays import Array

NEGLIGIBLE = 1e-6  # of the limit: a search does not lower an excursion below this


@dataclass(frozen=True, kw_only=True)
class Excursion(Criterion):
    """How far any of the outputs goes from its entry of `targets`, from the time `after` on.

    With `only_above`, what lies below the target does not count.
    """

    name = "excursion"
    column: int
    outputs: tuple[int, ...]
    targets: tuple[float, ...]
    labels: tuple[str, ...]
    source: str = "the input"
    signal: str = "step"
    after: float = 0.0
    only_above: bool = False
    has_peaks: ClassVar[bool] = True

    @property
    def signals(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (self.column,), self.outputs

    def _size(self, outputs: Array) -> Array:
        errors = outputs - self.targets
        return (errors if self.only_above else abs(errors)).max(axis=1)

    def _responses(self, at: Iterate) -> list[tuple[TimeResponse, list[float]]]:
        loops = at.loops(self.view)
        missed = at.memory.setdefault(id(self), [[] for _ in loops])
        responses = (TimeResponse(loop, self.column, self.outputs, self.signal) for loop in loops)
        return list(zip(responses, missed, strict=True))

    def terms(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        return [self._term(*pair, sharpness) for pair in self._responses(at)]

    def _term(self, response: TimeResponse, missed: list[float], sharpness: float) -> Term:
        times, sizes = response.maxima(self._size, self.after, np.array(missed))
        loop, top = response.loop, sizes[0]
        if not top > NEGLIGIBLE * self.limit:
            floor = math.log(NEGLIGIBLE) if top <= NEGLIGIBLE * self.limit else math.inf
            return plain(floor, lambda: loop.in_gain(0 * loop.matrix))
        # Rounding makes many maxima of a response that has settled; they are one.
        is_rival = (sizes >= top * max(1 - 12 / sharpness, 1e-3)) & np.append(
            True, np.diff(sizes) < -1e-9 * top
        )
        times, powers = times[is_rival], (sizes[is_rival] / top) ** sharpness
        exact = math.log(top / self.limit)

        def gradient() -> Array:
            errors = response.at(times) - self.targets
            worst = (errors if self.only_above else abs(errors)).argmax(axis=1)[:, None]
            shares = (np.arange(len(self.outputs)) == worst) * (powers / powers.sum())[:, None]
            return loop.in_gain(
                response.gradient(times, shares / np.take_along_axis(errors, worst, 1))
            )

        return Term(exact + math.log(powers.sum()) / sharpness, exact, gradient)

    def confirm(self, at: Iterate) -> bool:
        right = True
        for response, missed in self._responses(at):
            quick = response.maxima(self._size, self.after, np.array(missed))[1][0]
            times, sizes = response.maxima(self._size, self.after, np.array(missed), density=12)
            if sizes[0] > quick + 1e-4 * max(abs(quick), 0.01 * self.limit):
                missed.append(times[0])
                right = False
        return right

    def is_unbounded(self, at: Iterate) -> bool:
        def is_infinite(loop: Loop) -> bool:
            channel = [self.column], self.outputs
            if self.signal == "step":
                return grows_towards(loop.speeds[0] / 100, loop, *channel, lambda s: np.ones(2))
            return not (at.dt or self.after) and bool(loop.system.channel(*channel).D.any())

        return any(map(is_infinite, at.loops(self.view)))

    def measure(self, evidence: Evidence) -> list[Enclosure]:
        found = []
        for loop in evidence.loops(self.view):
            system = loop.exact.channel([self.column], self.outputs)
            answer = extremes(system, self.signal, [self.after], loop.deadline)  # type: ignore[arg-type]
            if answer is None:
                raise Undecided("a time response too ill-conditioned or too long to check")
            sides = [
                _moved(side, sign * target)
                for (own,), target in zip(answer, self.targets, strict=True)
                for side, sign in [(own.highest, -1), (own.lowest, 1)][: 2 - self.only_above]
            ]
            found.append(Enclosure(*(max(0.0, *ends) for ends in zip(*sides, strict=True))))
        return found

    def trace(self, loop: Sampled) -> Trace:
        times, outputs = loop.simulated(self.column, self.outputs, self.signal, 1.5 * self.after)
        span, signs = np.array([self.after, times[-1]]), (1, -1)[: 2 - self.only_above]
        limits = [
            Limit(span, np.full(2, target + sign * self.limit), is_floor=sign < 0)
            for target in sorted(set(self.targets))
            for sign in signs
        ]
        curves = [
            Curve(times, y, f"{label} from {self.source}")
            for y, label in zip(outputs.T, self.labels, strict=True)
        ]
        sizes = self._size(outputs)
        worst = sizes[times >= self.after].max(initial=np.interp(self.after, times, sizes))
        return Trace("time", curves, limits, worst / self.limit, f"{self.signal} response")


def _moved(found: Enclosure, by: float) -> Enclosure:
    upper = math.nextafter(found.upper + by, math.inf) if by else found.upper
    return Enclosure(found.value + by, upper)
