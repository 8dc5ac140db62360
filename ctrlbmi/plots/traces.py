"""Samples a tuned diagram's loops for the traces of a goal's criteria."""

import functools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ctrlbmi.analysis.simulation import response
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System
from ctrlbmi.plots.sampling import frequencies, peaked_response, settling_horizon
from ctrlbmi.plots.systems import FloatSystem, connected_part
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.diagrams.source import DiagramSource
from ctrlbmi.problem.diagrams.tuning import Tuning
from ctrlbmi.problem.traces import Trace
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.synthesis.tuned_design import LAZY_SECONDS


def traces_of(tuning: Tuning, criteria: Sequence[Criterion], K: System) -> dict[int, list[Trace]]:
    """The traces of some criteria for each model, by its place, all on the same axes."""
    pairs = [(each, tuning.sources(each.view)) for each in criteria if each.on_loops]
    span, known = _Span(), dict[DiagramSource, _Loop]()
    for source in (source for _, sources in pairs for source in sources):
        known.setdefault(source, _Loop(source, K, span))
    found: dict[int, list[Trace]] = {}
    for span.is_known in (False, True):  # the first pass finds how far the axes must reach
        found = {}
        for criterion, sources in pairs:
            for m, source in zip(criterion.models or range(len(sources)), sources, strict=True):
                if trace := criterion.trace(known[source]):
                    found.setdefault(m, []).append(trace)
    return found


def closed(system: System, delays: tuple[float, ...], K: System) -> FloatSystem:
    """The loop of a system whose last signals go to K."""
    ncon, nmeas = K.D.shape
    return FloatSystem.of(GeneralizedPlant(system, nmeas, ncon).close(K), delays)


@dataclass
class _Span:
    """What the loops of one panel need of its axes."""

    is_known: bool = False
    channels: list[FloatSystem] = field(default_factory=list)
    horizon: float = 0.0

    @functools.cached_property
    def sweep(self) -> Array:
        return frequencies(self.channels)


@dataclass(eq=False)
class _Loop:
    """A `Sampled`. Until the span is known, it notes what is asked of it and answers roughly."""

    source: DiagramSource
    K: System
    span: _Span

    @property
    def dt(self) -> float:
        return self.K.dt

    @functools.cached_property
    def poles(self) -> Array:
        return self.source.checked(self.K, 1.0, time.monotonic() + LAZY_SECONDS).poles

    def response(
        self, inputs: Sequence[int], outputs: Sequence[int], marks: Sequence[float] = ()
    ) -> tuple[Array, Array]:
        channel, last = self._channel(inputs, outputs), np.pi / self.dt if self.dt else math.inf
        own = np.array([min(mark, last) for mark in marks if 0 < min(mark, last) < math.inf])
        if not self.span.is_known:
            self.span.channels.append(channel)
            omega = np.union1d(own, [min(1.0, last)])
            return omega, channel.response(omega)
        sweep = self.span.sweep
        low = min(sweep[0], own.min(initial=math.inf) / 5)
        high = min(max(sweep[-1], 5 * own.max(initial=0)), last)
        return peaked_response(channel, np.union1d(np.geomspace(low, high, len(sweep)), own))

    def simulated(
        self, column: int, outputs: Sequence[int], signal: str, until: float
    ) -> tuple[Array, Array]:
        channel, span = self._channel([column], outputs), self.span
        if not span.is_known:
            span.horizon = max(span.horizon, until, settling_horizon(channel, 0, signal=signal))
            return np.array([0, span.horizon]), np.zeros((2, len(outputs)))
        return response(*channel, 0, span.horizon, signal)  # type: ignore[arg-type]

    @functools.cached_property
    def _whole(self) -> FloatSystem:
        return closed(*self.source.plant[:2], self.source.placement.of(self.K))

    def _channel(self, inputs: Sequence[int], outputs: Sequence[int]) -> FloatSystem:
        return connected_part(self._whole.channel(inputs, outputs))
