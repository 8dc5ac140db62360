"""The H-infinity or H2 norm of a channel."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ctrlbmi.analysis.channels import NORM_NAMES, Channel
from ctrlbmi.analysis.norms import peak_gain
from ctrlbmi.models.balancing import scale_states
from ctrlbmi.problem.criteria.criterion import Criterion, Evidence, Gain, decided
from ctrlbmi.problem.criteria.gains import PeakGain
from ctrlbmi.problem.evaluation.iterate import Iterate, Term, plain
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.problem.evaluation.modal import ModalResponse
from ctrlbmi.problem.evaluation.peaks import PeakTracker
from ctrlbmi.problem.traces import Curve, Limit, Sampled, Trace
from ctrlbmi.problem.views import WHOLE
from ctrlbmi.proofs.norms import Enclosure


@dataclass(frozen=True, kw_only=True)
class Norm(Criterion):
    """The norm of a channel."""

    channel: Channel
    view: int = WHOLE

    @property
    def name(self) -> str:
        return NORM_NAMES[self.channel.norm] + self.channel.label

    @property
    def has_peaks(self) -> bool:  # type: ignore[override]
        return self.channel.norm == "hinf"

    @property
    def signals(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.channel.inputs, self.channel.outputs

    @property
    def as_gain(self) -> Gain | None:
        return Gain() if self.has_peaks else None

    def terms(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        loops = at.loops(self.view)
        if self.has_peaks and any(loop.delays for loop in loops):
            return self._with_delays.terms(at, ceiling, sharpness)
        return [
            self._term(loop, tracker, ceiling, sharpness)
            for loop, tracker in zip(loops, self._trackers(at), strict=True)
        ]

    def confirm(self, at: Iterate) -> bool:
        if self.has_peaks and any(loop.delays for loop in at.loops(self.view)):
            return self._with_delays.confirm(at)
        right = True
        for loop, tracker in zip(at.loops(self.view), self._trackers(at), strict=True):
            if self.has_peaks:
                system = self.channel.of(loop.system)
                exact, omega = peak_gain(scale_states(system))
                if exact > tracker.highest(ModalResponse(system, loop.modes), math.inf)[1] * (
                    1 + 2e-5
                ):
                    tracker.add_missed(omega)
                    right = False
        return right

    def measure(self, evidence: Evidence) -> list[Enclosure]:
        c = self.channel
        loops = evidence.loops(self.view)
        return [decided(loop.norm(c.norm, c.inputs, c.outputs), "a norm") for loop in loops]

    def is_unbounded(self, at: Iterate) -> bool:
        def passes_through(loop: Loop) -> bool:
            return not (self.has_peaks or at.dt) and bool(self.channel.of(loop.system).D.any())

        return any(map(passes_through, at.loops(self.view))) or self._with_delays.is_unbounded(at)

    def trace(self, loop: Sampled) -> Trace:
        """The H2 norm is shown as it adds up over frequency."""
        if self.has_peaks:
            return self._with_delays.trace(loop)
        channel = self.channel.inputs, self.channel.outputs
        omega, T = loop.response(*channel, [10 * loop.response(*channel)[0][-1]])  # with its tail
        density = np.sum(abs(T) ** 2, axis=(1, 2)) * (loop.dt or 1) / math.pi
        means = np.append(density[0], (density[1:] + density[:-1]) / 2)
        norms = np.sqrt(np.cumsum(means * np.diff(omega, prepend=0)))
        curve = Curve(omega, norms, "the part below each frequency")
        limit = Limit(omega[[0, -1]], np.full(2, self.limit), f"limit {self.limit:.4g}")
        return Trace("frequency", [curve], [limit], norms[-1] / self.limit, "H2 norm")

    @functools.cached_property
    def _with_delays(self) -> PeakGain:
        c = self.channel
        return PeakGain(inputs=c.inputs, outputs=c.outputs, limit=self.limit, view=self.view)

    @functools.cached_property
    def _leading(self) -> tuple[int, ...] | None:
        """The channel's shape, if its signals are a loop's first ones in their order."""
        sides = self.channel.outputs, self.channel.inputs
        is_leading = all(side == tuple(range(len(side))) for side in sides)
        return tuple(map(len, sides)) if is_leading else None

    def _trackers(self, at: Iterate) -> list[PeakTracker]:
        if id(self) not in at.memory:
            at.memory[id(self)] = [PeakTracker() for _ in at.loops(self.view)]
        return at.memory[id(self)]

    def _term(self, loop: Loop, tracker: PeakTracker, ceiling: float, sharpness: float) -> Term:
        channel, unit = self.channel, math.log(self.limit)
        whole = self._leading == loop.system.D.shape
        response = ModalResponse(loop.system if whole else channel.of(loop.system), loop.modes)
        if channel.norm == "h2":
            soft, G = response.h2_gradient()
            norm = soft
        else:
            level = math.exp(min(ceiling + unit, 700))
            omega, norm = tracker.highest(response, level, 6 / sharpness)
            if norm > level or norm < 1e-100:
                return plain(
                    math.log(max(norm, 1e-100)) - unit, lambda: loop.in_gain(0 * loop.matrix)
                )
            rivals = [where for where, gain in tracker.peaks if gain > norm * (1 - 12 / sharpness)]
            soft, G = response.gain_gradient(rivals or [omega], sharpness)
        if not soft > 0:
            raise np.linalg.LinAlgError("the norm has no digits left")
        return Term(
            math.log(soft) - unit,
            math.log(norm) - unit,
            lambda: loop.in_gain(
                G / soft if whole else loop.of_channel(channel.inputs, channel.outputs, G / soft)
            ),
        )
