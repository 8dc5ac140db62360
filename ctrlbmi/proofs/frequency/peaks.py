"""The peak of a stable response's largest singular value over a band.

Every interval is shown to stay under a level just above the best gain found so far. Those with the
highest bounds come first, so that the level is soon the final one. If that takes long, the level
is raised, and the enclosure is wider.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from flint import acb, acb_mat, acb_poly, arb

from ctrlbmi.proofs.arithmetic import float_below
from ctrlbmi.proofs.frequency.at_infinity import highest_limit
from ctrlbmi.proofs.frequency.axis import (
    MOST_PHASE,
    Interval,
    at_rising_precision,
    first_intervals,
)
from ctrlbmi.proofs.frequency.budget import Budget
from ctrlbmi.proofs.frequency.envelope import Envelope, Sizes
from ctrlbmi.proofs.frequency.harmonics import harmonic_test
from ctrlbmi.proofs.frequency.response import BallResponse, Response
from ctrlbmi.proofs.frequency.taylor import (
    as_floats,
    gram,
    size_of,
    squared_modulus,
    where_not_definite,
)
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array

TOLERANCES = (3e-7, 1e-5, 1e-4, 9e-4)  # relative widths, each tried for longer than the one before
CRUDE = (0.25, 1.0, 10.0, 1e3, 1e6)
PATIENCE = 1e4  # the least work for which the first tolerance is tried
INFINITY = Interval(math.inf, math.inf, False)
SAMPLES, WINDOW = np.linspace(-1, 1, 33), np.linspace(-1, 1, 17)


def peak(
    response: Response,
    budget: Budget,
    band: tuple[float, float] = (0.0, math.inf),
    hints: Sequence[float] = (),
    tolerances: Sequence[float] = TOLERANCES,
) -> tuple[Enclosure, float]:
    """The peak, and where it is. Frequencies are values of nu."""
    return at_rising_precision(
        lambda: Search(BallResponse(response), budget, tolerances).run(band, hints), response.degree
    )


class Search:
    """The search for the largest singular value. The numerator is not wider than it is high."""

    def __init__(self, response: BallResponse, budget: Budget, tolerances: Sequence[float]) -> None:
        self.response, self.budget, self.tolerances = response, budget, tolerances
        self.shape = len(response.num), len(response.num[0])
        self.best, self.where, self.matrix = 0.0, 0.0, acb_mat(*self.shape)
        self.upper, self.floor, self.is_hopeless, self._before = 0.0, 0.0, False, budget.spent

    def run(self, band: tuple[float, float], hints: Sequence[float]) -> tuple[Enclosure, float]:
        response, order, stage = self.response, itertools.count(), 0
        for nu in [*band, *(hint for hint in hints if band[0] < hint < band[1])]:
            if nu == math.inf and not response.discrete:
                self.try_limit()
            elif nu > 0:
                point = Interval(nu, nu, response.discrete)
                self.offer([model[0] for model in response.models(point)], nu)
        if band[1] == 0:
            first = first_intervals(0, math.inf, response.delay, response.discrete)[0]
            self.offer([model(acb(-1)) for model in response.models(first)], 0.0)
        heap: list[tuple[float, float, int, Interval]] = []
        new = first_intervals(*band, response.delay, response.discrete) * int(band[0] < band[1])
        is_open = band[1] == math.inf and not response.discrete
        far = self.bound(INFINITY) * (1 + 1e-9) if is_open else 0.0
        while new or heap:
            for interval in new:  # what is no higher than infinity is taken from the left
                bound = math.inf if self.is_direct(interval) else max(self.bound(interval), far)
                heapq.heappush(heap, (-bound, interval.low, next(order), interval))
            if self.stage > stage:
                stage = self.stage
                self.look_ahead([entry[-1] for entry in heap])
            interval = heapq.heappop(heap)[-1]
            if interval.is_narrow(response.delay):
                is_under = self.is_under_directly(interval)
            else:
                is_under = interval.low > 0 and self.is_enveloped(interval)
            new = [] if is_under else interval.halves()
            self.upper = max(self.upper, self.level * is_under)
        return Enclosure(self.attained(), max(self.upper, self.level)), self.where

    @property
    def work(self) -> float:
        return self.budget.spent - self._before

    @property
    def stage(self) -> int:
        """Which tolerance is in force. Each lasts for twice the work of the one before."""
        return int(math.log2(1 + self.work / max(PATIENCE, 100 * self.response.work)))

    @property
    def level(self) -> float:
        tolerance = self.tolerances[min(self.stage, len(self.tolerances) - 1)]
        return max(self.best, self.floor) * (1 + tolerance)

    def is_direct(self, interval: Interval) -> bool:
        return interval.is_narrow(self.response.delay) or interval.low == 0

    def bound(self, interval: Interval) -> float:
        """About how high the gain may be, from the sizes of the terms."""
        envelope = self.envelope(interval)
        self.budget.spend(envelope.work)
        return envelope.sizes(interval, self.response.weight_at_middle(interval)).gain

    def envelope(self, interval: Interval) -> Envelope:
        return self._envelope

    @functools.cached_property
    def _envelope(self) -> Envelope:
        return Envelope(self.response.den, self.response.degree, self.response.num)

    def tests(self, interval: Interval, level: float) -> Iterator[tuple[float, Callable[[], bool]]]:
        """Ever dearer tests of a level on a wide interval, while Taylor models would cost more.

        Each comes with its bound at the middle, which with no level is as low as it can be.
        """
        envelope, weight = self.envelope(interval), self.response.weight_at_middle(interval)

        def test(envelope: Envelope, sizes: Sizes) -> tuple[float, Callable[[], bool]]:
            models = self.response.weight(interval) if sizes.gain < level else []
            return sizes.gain, lambda: envelope.holds(interval, sizes, level, models)

        self.budget.spend(2 * envelope.work)
        yield test(envelope, sizes := envelope.sizes(interval, weight))
        parts = math.inf if self.is_hopeless else self.parts(interval)
        is_late = self.work > PATIENCE / 2 and parts > 64
        if self.shape[0] > 1 and parts > 8:
            self.budget.spend(10 * envelope.work)
            yield test(envelope, envelope.grouped(interval, sizes, level, weight))
        is_cheap = interval.is_tail or (self.shape[1] == 1 and parts > 8)
        if (is_cheap or is_late) and not self.response.is_weighted:
            self.budget.spend(10 * envelope.work)
            if holds := harmonic_test(envelope, interval, self.level):
                yield self.level, holds
        if is_late and (divided := envelope.divided(interval)):
            self.budget.spend(30 * divided.work)
            sizes = divided.sizes(interval, weight)
            yield test(divided, divided.grouped(interval, sizes, level, weight))

    def least_bound(self, interval: Interval) -> float:
        return min(bound for bound, _ in self.tests(interval, 0.0))

    def parts(self, interval: Interval) -> float:
        """About how many narrow intervals would cover one."""
        if interval.is_tail and not interval.discrete:
            return math.inf
        return (
            float(interval.angle_at(1) - interval.angle_at(-1)) * self.response.delay / MOST_PHASE
        )

    def look_ahead(self, pending: list[Interval]) -> None:
        """Give up on a narrow enclosure if the tolerances or the budget cannot reach one."""
        most, level = self.budget.most / self.response.work / 10, 1.001 * self.level
        wide = [each for each in pending if not self.is_direct(each)]
        longest = [each for each in wide if most < self.parts(each) < math.inf]
        for tail in (each for each in wide if self.parts(each) == math.inf):
            nu = tail.low + most * MOST_PHASE / self.response.delay
            longest += [Interval(nu, math.inf, False), INFINITY]
        self.is_hopeless |= self.stage >= len(self.tolerances) or any(
            level < self.least_bound(each) < math.inf for each in longest
        )

    def is_enveloped(self, interval: Interval) -> bool:
        """Whether the level holds for any phases. As a last resort, it is raised to do so."""
        if any(holds() for _, holds in self.tests(interval, self.level)):
            return True
        if self.is_hopeless and self.level < (bound := self.least_bound(interval)) < math.inf:
            self.floor = 1.01 * bound
        return False

    def is_under_directly(self, interval: Interval) -> bool:
        """Climb the peaks of the interval's Taylor models, until the level is shown to hold."""
        self.budget.spend(self.response.work)
        models = self.response.models(interval)
        matrices = self.in_floats(models)
        scaling = self.scaling(matrices(np.zeros(1))[0])

        def gains(t: Array) -> Array:
            return self.gains(matrices(t), scaling)

        def climb(t: float) -> bool:
            t = _local_peak(gains, t)
            return self.offer([model(acb(t)) for model in models], interval.frequency(t))

        sampled = gains(SAMPLES)
        t: float | None = float(SAMPLES[np.argmax(sampled)])
        if t is not None and sampled.max() > self.best * (1 + self.tolerances[0] / 10):
            climb(t)
            if sampled.max() > self.level:
                return False
        while self.best:
            self.budget.spend(3 * self.shape[0] * self.shape[1] ** 2)
            t = self.where_above(models, scaling)
            if t is None:
                return True
            level = self.level
            if not (climb(t) and self.best > level * (1 - self.tolerances[0] / 2)):
                break
        return False

    def where_above(self, models: list[acb_poly], scaling: Array | None) -> float | None:
        """None if ``level**2 |den|**2 - N* N`` is positive definite, or a t where it may not be."""
        width = self.shape[1]
        rows = [models[k : k + width] for k in range(1, len(models), width)]
        room = squared_modulus(models[0] * acb(self.level))
        lower = [[-entry for entry in row] for row in gram(_scaled(rows, scaling))]
        for row in lower:
            row[-1] = row[-1] + room
        return where_not_definite(lower)

    def in_floats(self, models: list[acb_poly]) -> Callable[[Array], Array]:
        table = as_floats(models, size_of(models[0]).mid())

        def matrices(t: Array) -> Array:
            values = np.vander(t, len(table), increasing=True) @ table
            with np.errstate(all="ignore"):
                ratios = values[:, 1:] / values[:, :1]
            return np.where(np.isfinite(ratios), ratios, 0).reshape(-1, *self.shape)

        return matrices

    def scaling(self, matrix: Array) -> Array | None:
        return None

    def gains(self, matrices: Array, scaling: Array | None) -> Array:
        if self.shape[1] == 1:
            return np.asarray(np.hypot.reduce(abs(matrices[..., 0]), axis=-1))
        return np.asarray(np.linalg.svd(matrices, compute_uv=False)[..., 0])

    def try_limit(self) -> None:
        """Offer the highest gain that is approached as nu goes to infinity."""

        def gains(values: Array) -> Array:
            matrices = (values[:, 1:] / values[:, :1]).reshape(-1, *self.shape)
            return self.gains(matrices, self.scaling(matrices[0]))

        self.offer(highest_limit(self.response.all, self.response.degree, gains), math.inf)

    def offer(self, values: list[acb], nu: float) -> bool:
        """Keep the response at one frequency, as its denominator and entries, if it is best."""
        matrix = acb_mat(*self.shape, [value / values[0] for value in values[1:]])
        floats = as_array(matrix)
        gain = self.gain(matrix, floats) if np.isfinite(floats).all() else 0.0
        if not gain > self.best:
            return False
        self.best, self.where, self.matrix = gain, nu, matrix
        return True

    def gain(self, matrix: acb_mat, floats: Array) -> float:
        """A proved lower bound on the largest singular value."""
        direction = np.linalg.svd(floats)[2][0].conj() if self.shape[1] > 1 else np.ones(1)
        v = acb_mat(self.shape[1], 1, direction.tolist())
        image, length = (
            sum(x.real * x.real + x.imag * x.imag for x in y.entries()) for y in (matrix * v, v)
        )
        return max(float_below(arb(image / length).sqrt()), 0.0)

    def attained(self) -> float:
        return self.best


def _scaled(rows: list[list[acb_poly]], d: Array | None) -> list[list[acb_poly]]:
    if d is None:
        return rows
    return [[p * (acb(d[i]) / d[j]) for j, p in enumerate(row)] for i, row in enumerate(rows)]


def as_array(matrix: acb_mat) -> Array:
    """A ball matrix, rounded."""
    return np.array([complex(x) for x in matrix.entries()]).reshape(matrix.nrows(), -1)


def _local_peak(gains: Callable[[Array], Array], t: float) -> float:
    """Close in on a peak near t, within -1 and 1."""
    step = 1 / 16
    while step > 1e-16:
        points = np.clip(t + step * WINDOW, -1, 1)
        values = gains(points)
        k = int(np.argmax(values))
        t, step = float(points[k]), step / 8
        if values[max(k - 1, 0) : k + 2].min() >= values[k] * (1 - 1e-10):
            break
    return t
