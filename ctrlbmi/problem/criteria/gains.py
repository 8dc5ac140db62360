"""Peaks over frequency: of a channel's gain over a limit, and whatever else scales a response."""

import functools
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ctrlbmi.analysis.response import largest_singular_values
from ctrlbmi.problem.criteria.criterion import Criterion, Evidence, Gain, decided
from ctrlbmi.problem.evaluation.frequency import Factors, Peaks, ScaledResponse, grows_towards
from ctrlbmi.problem.evaluation.iterate import Iterate, Term, plain
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.problem.magnitudes import Profile
from ctrlbmi.problem.traces import Curve, Limit, Sampled, Trace
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array


@dataclass(frozen=True, kw_only=True)
class FrequencyPeak(Criterion):
    """The peak, within a band, of the largest singular value of a channel's scaled response."""

    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    band: tuple[float, float] = (0.0, math.inf)
    has_peaks: ClassVar[bool] = True
    honours_delays: ClassVar[bool] = True

    @abstractmethod
    def scaled(self, s: Array, T: Array) -> tuple[Array, Factors]:
        """What is judged of the responses T at the points s, and the factors that it has."""

    @property
    def signals(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.inputs, self.outputs

    @property
    def corners(self) -> Array:
        """Frequencies at which the scaling changes."""
        return np.zeros(0)

    def terms(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        level = self.limit * math.exp(min(ceiling, 600))
        return [self._term(*pair, level, sharpness) for pair in self._responses(at)]

    def confirm(self, at: Iterate) -> bool:
        return min(response.confirm(memory) for response, memory in self._responses(at))

    def _responses(self, at: Iterate) -> list[tuple[ScaledResponse, Peaks]]:
        loops = at.loops(self.view)
        if id(self) not in at.memory:
            at.memory[id(self)] = [Peaks() for _ in loops]
        return list(zip(map(self._response, loops), at.memory[id(self)], strict=True))

    def _response(self, loop: Loop) -> ScaledResponse:
        def scaling(omega: Array, T: Array) -> tuple[Array, Factors]:
            return self.scaled(1j * omega + loop.shift, T)

        return ScaledResponse(loop, self.inputs, self.outputs, scaling, self.band, self.corners)

    def _term(
        self, response: ScaledResponse, memory: Peaks, level: float, sharpness: float
    ) -> Term:
        peaks, loop = response.peaks(memory, level, 6 / sharpness), response.loop
        peak = peaks[0][1]
        if not 1e-100 < peak <= level:
            return plain(
                math.log(max(peak, 1e-100) / self.limit), lambda: loop.in_gain(0 * loop.matrix)
            )
        rivals = [each for each in peaks if each[1] >= peak * (1 - 12 / sharpness)]
        soft, gradient = response.softened(rivals, sharpness)
        return Term(
            math.log(soft / self.limit),
            math.log(peak / self.limit),
            lambda: loop.in_gain(gradient() / soft),
        )


@dataclass(frozen=True, kw_only=True)
class PeakGain(FrequencyPeak):
    """The peak of a channel's gain, over a `profile` if there is one."""

    name = "peak gain"
    profile: Profile | None = None
    label: str = "gain"

    @functools.cached_property
    def corners(self) -> Array:
        return self.profile.corners if self.profile else np.zeros(0)

    @property
    def as_gain(self) -> Gain | None:
        return Gain(self.profile.magnitude if self.profile else None, self.band)

    def _weight(self, s: Array) -> Array:
        return 1 / self.profile.at(s) if self.profile else np.ones(len(s))

    def scaled(self, s: Array, T: Array) -> tuple[Array, Factors]:
        if self.profile is None:
            return T, (1.0, 1.0)
        weights = self._weight(s)[:, None]
        return T * weights[:, :, None], (weights, 1.0)

    def is_unbounded(self, at: Iterate) -> bool:
        def grows(loop: Loop) -> bool:
            slow, fast = loop.speeds
            ends = [self.corners.min(initial=slow) / 100] * (self.band[0] == 0)
            ends += [100 * self.corners.max(initial=fast)] * (
                self.band[1] == math.inf and not at.dt
            )
            return any(
                grows_towards(end, loop, self.inputs, self.outputs, self._weight) for end in ends
            )

        return any(map(grows, at.loops(self.view)))

    def measure(self, evidence: Evidence) -> list[Enclosure]:
        magnitude = self.profile.magnitude if self.profile else None
        return [
            decided(loop.peak(self.inputs, self.outputs, magnitude, self.band), "a peak gain")
            for loop in evidence.loops(self.view)
        ]

    def trace(self, loop: Sampled) -> Trace:
        omega, T = loop.response(self.inputs, self.outputs, [*self.band, *self.corners])
        gains, within = (
            largest_singular_values(T),
            (self.band[0] <= omega) & (omega <= self.band[1]),
        )
        allowed = self.limit / self._weight(1j * omega[within])
        label = f"limit on {self.label}" if self.profile else f"limit {self.limit:.4g}"
        limit, ratio = Limit(omega[within], allowed, label), np.max(gains[within] / allowed)
        return Trace("frequency", [Curve(omega, gains, self.label)], [limit], ratio, "gain")
