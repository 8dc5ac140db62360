"""The peak of a stable response's largest singular value, or of its mu, over a band.

Every interval is shown to stay under a level just above the best gain found so far. Those with the
highest bounds come first, so that the level is soon the final one.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from flint import acb, acb_mat, acb_poly, arb

from ctrlbmi.proofs.arithmetic import float_below
from ctrlbmi.proofs.frequency.axis import Interval, Terms, at_rising_precision, first_intervals
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.frequency.envelope import Envelope
from ctrlbmi.proofs.frequency.response import BallResponse, Response
from ctrlbmi.proofs.frequency.scalings import amplified_vectors, best_scaling, scaled_norm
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
PATIENCE = 600  # intervals before the first tolerance is given up
SAMPLES, WINDOW = np.linspace(-1, 1, 33), np.linspace(-1, 1, 17)


def peak(
    response: Response,
    budget: Budget,
    band: tuple[float, float] = (0.0, math.inf),
    hints: Sequence[float] = (),
    tolerances: Sequence[float] = TOLERANCES,
    structured: bool = False,
) -> tuple[Enclosure, float]:
    """The peak, and where it is. Frequencies are values of nu. `structured` asks for mu."""

    def search() -> tuple[Enclosure, float]:
        kind = _StructuredSearch if structured and len(response.num) > 1 else _Search
        return kind(BallResponse(response), budget, tolerances).run(band, hints)

    return at_rising_precision(search, response.degree)


class _Search:
    """The search for the largest singular value. The numerator is not wider than it is high."""

    def __init__(self, response: BallResponse, budget: Budget, tolerances: Sequence[float]) -> None:
        self.response, self.budget, self.tolerances = response, budget, tolerances
        self.shape = len(response.num), len(response.num[0])
        self.best, self.where, self.matrix = 0.0, 0.0, acb_mat(*self.shape)
        self.upper, self.count = 0.0, 0

    def run(self, band: tuple[float, float], hints: Sequence[float]) -> tuple[Enclosure, float]:
        response, order = self.response, itertools.count()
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
        new = first_intervals(*band, response.delay, response.discrete) * (band[0] < band[1])
        while new or heap:
            for interval in new:
                heapq.heappush(heap, (-self.bound(interval), interval.low, next(order), interval))
            interval = heapq.heappop(heap)[-1]
            self.count += 1
            is_narrow = interval.is_narrow(response.delay)
            if self.is_under_directly(interval) if is_narrow else self.is_enveloped(interval):
                new, self.upper = [], max(self.upper, self.level)
            else:
                new = interval.halves()
        return Enclosure(self.attained(), max(self.upper, self.level)), self.where

    @property
    def level(self) -> float:
        stage = int(math.log2(1 + self.count / PATIENCE))
        return self.best * (1 + self.tolerances[min(stage, len(self.tolerances) - 1)])

    def bound(self, interval: Interval) -> float:
        """About how high the gain may be, from the sizes of the terms."""
        if interval.is_narrow(self.response.delay) or interval.low == 0:
            return math.inf
        self.budget.spend(self.envelope(interval).work)
        weight = self.response.weight_at_middle(interval)
        return self.envelope(interval).sizes(interval, weight).gain

    def envelope(self, interval: Interval) -> Envelope:
        return self._envelope

    @functools.cached_property
    def _envelope(self) -> Envelope:
        return Envelope(self.response.den, self.response.degree, self.response.num)

    def is_enveloped(self, interval: Interval) -> bool:
        if interval.low == 0:
            return False
        envelope = self.envelope(interval)
        self.budget.spend(2 * envelope.work)
        sizes = envelope.sizes(interval, self.response.weight_at_middle(interval))
        return sizes.gain < self.level and envelope.holds(
            interval, sizes, self.level, self.response.weight(interval)
        )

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
        """Offer the gains that the response approaches again and again, as nu goes to infinity."""
        response, n = self.response, self.response.degree
        every = [response.den, *(entry for row in response.num for entry in row)]
        leading = [{h: p[n] for h, p in terms.items() if p.degree() == n} for terms in every]
        delays = sorted({h for terms in leading for h in terms})
        table = np.array([[complex(terms.get(h, 0)) for terms in leading] for h in delays])
        lags, nu = np.array([float(h) for h in delays]), 0.0

        def gains(nus: Array) -> Array:
            values = np.exp(-1j * np.outer(nus, lags)) @ table
            matrices = (values[:, 1:] / values[:, :1]).reshape(-1, *self.shape)
            return self.gains(matrices, self.scaling(abs(matrices).max(axis=0)))

        if len(delays) > 1:
            step, count = 0.1 / lags[-1], 64 if len(delays) == 2 else 4096
            starts = np.argsort(-gains(step * np.arange(count)))[:4] * step
            near = [
                x + step * _local_peak(lambda t, x=x: gains(x + step * t), 0.0, 1.0)  # type: ignore[misc]
                for x in starts
            ]
            nu = near[int(np.argmax(gains(np.array(near))))]
        factors = {h: acb(0, -arb(nu) * h).exp() for h in delays}
        values = [sum((c * factors[h] for h, c in terms.items()), acb(0)) for terms in leading]
        self.offer(values, math.inf)

    def offer(self, values: list[acb], nu: float) -> bool:
        """Keep the response at one frequency, as its denominator and entries, if it is best."""
        matrix = acb_mat(*self.shape, [value / values[0] for value in values[1:]])
        floats = _floats(matrix)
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


class _StructuredSearch(_Search):
    """The search for mu. The level follows the D-scaled bound, with one D on each interval."""

    def __init__(self, response: BallResponse, budget: Budget, tolerances: Sequence[float]) -> None:
        super().__init__(response, budget, tolerances)
        self._envelopes: dict[tuple[float, ...], Envelope] = {}
        self._scalings: dict[tuple[float, float], tuple[float, ...]] = {}

    def scaling(self, matrix: Array) -> Array:
        self.budget.spend(2 * len(matrix) ** 2)
        return best_scaling(matrix, 0.9 * self.best)

    def gains(self, matrices: Array, scaling: Array | None) -> Array:
        assert scaling is not None
        return scaled_norm(matrices, scaling)

    def gain(self, matrix: acb_mat, floats: Array) -> float:
        if not max(entry.rad() for entry in matrix.entries()) <= 1e-10 * abs(floats).max():
            return 0.0
        return float(scaled_norm(floats, best_scaling(floats)))

    def envelope(self, interval: Interval) -> Envelope:
        """That of the response scaled for the sizes of its entries, to within a factor of two."""
        n, ends = self.response.degree, (interval.low, interval.high)
        if ends not in self._scalings:
            sums = [
                [sum((abs(interval.value(p, n)) for p in entry.values()), arb(0)) for entry in row]
                for row in self.response.num
            ]
            unit = max(size.mid() for row in sums for size in row)
            sizes = np.nan_to_num([[float(size / unit) for size in row] for row in sums])
            d = best_scaling(sizes * (1 - np.eye(len(sizes))))
            self._scalings[ends] = tuple(2.0 ** np.round(np.log2(d / d[0])))
        if (key := self._scalings[ends]) not in self._envelopes:
            num: list[list[Terms]] = [
                [
                    {h: p * acb(key[i] / key[j]) for h, p in entry.items()}
                    for j, entry in enumerate(row)
                ]
                for i, row in enumerate(self.response.num)
            ]
            self.budget.spend(self.response.work)
            self._envelopes[key] = Envelope(self.response.den, n, num)
        return self._envelopes[key]

    def attained(self) -> float:
        """If ``|(M v)[i]| >= g |v[i]|`` for all i, a perturbation of size 1 / g makes a root."""

        def least_ratio(v: Array) -> float:
            image = self.matrix * acb_mat(len(v), 1, v.tolist())
            return min(
                float_below(abs(image[i, 0] / acb(x))) for i, x in enumerate(v.tolist()) if x
            )

        value = max(map(least_ratio, amplified_vectors(_floats(self.matrix))), default=0.0)
        if self.shape[0] <= 3 and value * (1 + self.tolerances[-1]) < self.best:
            raise Undecided
        return value


def _scaled(rows: list[list[acb_poly]], d: Array | None) -> list[list[acb_poly]]:
    if d is None:
        return rows
    return [[p * (acb(d[i]) / d[j]) for j, p in enumerate(row)] for i, row in enumerate(rows)]


def _floats(matrix: acb_mat) -> Array:
    return np.array([complex(x) for x in matrix.entries()]).reshape(matrix.nrows(), -1)


def _local_peak(gains: Callable[[Array], Array], t: float, step: float = 1 / 16) -> float:
    """Close in on a peak near t, within -1 and 1."""
    while step > 1e-16:
        points = np.clip(t + step * WINDOW, -1, 1)
        values = gains(points)
        k = int(np.argmax(values))
        t, step = float(points[k]), step / 8
        if values[max(k - 1, 0) : k + 2].min() >= values[k] * (1 - 1e-10):
            break
    return t
