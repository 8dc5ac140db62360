"""Cuts from limits on gains.

A stable loop's gain is no larger outside the stable region than on its boundary. So the peak bounds
the gain at any such point, and an H2 norm bounds it strictly outside.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.methods.exhaustive.cuts import Cuts, Polynomials, Products
from ctrlbmi.methods.exhaustive.pole_cuts import beside
from ctrlbmi.methods.exhaustive.reference_loop import ReferenceLoop, effective
from ctrlbmi.methods.exhaustive.rounding import ROUNDING
from ctrlbmi.problem.criteria.criterion import Gain
from ctrlbmi.problem.magnitudes import Profile
from ctrlbmi.runtime.arrays import Array

PEAKS, RESONANCES = 3, 6  # of each controller that is probed
POINTS_IN_A_DECADE, MOST_POINTS = 6, 60
NEAR = 0.8  # of the limit: lower gains give no cut
FAR = 1e8  # times the fastest pole: the frequency that stands for infinity


@dataclass(frozen=True, eq=False)
class GainCuts:
    """The peak of a loop's `gain` over `limit`, or with no `gain` its H2 norm over `limit`.

    A peak's frequency is refined so many `rounds`.
    """

    loop: ReferenceLoop
    products: Products
    gain: Gain | None
    limit: float
    is_soft: bool
    rounds: int

    def probe(self, changes: Array, target: float) -> tuple[list[Cuts], Array]:
        rates = continuous_poles(self.loop.poles(changes), self.loop.dt)
        parts = [self._peaks(changes, rates)] if self.gain else []
        if not self.gain or (not self._profile and self.gain.band == (0, math.inf)):
            parts.append(self._with_ratios(changes, beside(rates, 2, self.loop.dt)))
        points, ratios = map(np.hstack, zip(*parts, strict=True))
        peaks = ratios.max(axis=1, initial=0)
        level = np.minimum(target, peaks)[:, None] if self.is_soft else 1.0
        rows, columns = np.nonzero(ratios > NEAR * level)
        is_wanted = len(rows) and not (self.is_soft and target == math.inf)
        cuts = [self._cuts(changes[rows], points[rows, columns])] if is_wanted else []
        return cuts, peaks if self.is_soft else np.where(peaks > 1, np.inf, -np.inf)

    @functools.cached_property
    def _profile(self) -> Profile | None:
        return Profile(*self.gain.magnitude) if self.gain and self.gain.magnitude else None  # type: ignore[arg-type]

    @functools.cached_property
    def _band(self) -> tuple[float, float]:
        assert self.gain is not None
        low, high = self.gain.band
        return low, min(high, math.pi / self.loop.dt if self.loop.dt else math.inf)

    @functools.cached_property
    def _grid(self) -> tuple[Array, Array]:
        """Frequencies that do not depend on the gains, and the responses there."""
        loop = self.loop
        rates = continuous_poles(loop.poles(np.zeros((1, loop.count)))[0], loop.dt)
        corners = np.r_[abs(rates), self._profile.corners if self._profile else []]
        corners = corners[corners > 1e-12 * corners.max(initial=0)] if corners.any() else np.ones(1)
        low, high = corners.min() / 30, min(corners.max() * 30, self._band[1])
        count = np.clip(POINTS_IN_A_DECADE * np.log10(max(high / low, 10)), 1, MOST_POINTS)
        omega = [np.geomspace(min(low, high), max(high, 1e-300), int(count))]
        omega.append(np.r_[0, low / 1e3, FAR * corners.max(), rates.imag[rates.imag > 0]])
        if loop.lengths.any():
            omega.append(np.arange(1, 40) * 0.8 / (loop.lengths.sum() * (loop.dt or 1)))
        grid = np.unique(np.clip(np.concatenate(omega), *self._band))
        return grid, loop.at(self._plane(1j * grid))

    def _plane(self, s: Array) -> Array:
        return np.exp(s * self.loop.dt) if self.loop.dt else s

    def _peaks(self, changes: Array, rates: Array) -> tuple[Array, Array]:
        """The highest local maxima, each refined by parabolas through the inverse square."""
        (grid, H), count = self._grid, min(RESONANCES, rates.shape[1] // 2)
        sharpness = np.where(rates.imag > 0, abs(rates.real) / abs(rates), 2)
        sharp = np.take_along_axis(rates, np.argsort(sharpness)[:, :count], axis=1)
        own = np.hstack([abs(sharp.imag) + k * sharp.real for k in (-0.5, 0.5)])
        own = np.clip(own, *self._band)
        omega = np.hstack([np.broadcast_to(grid, (len(own), len(grid))), own])
        ratios = self._ratios(changes, 1j * grid[None], H[None])
        ratios = np.hstack([ratios, self._with_ratios(changes, 1j * own)[1]])
        each = np.arange(len(own))[:, None]
        for left in range(self.rounds, -1, -1):
            order = np.argsort(omega)
            omega, ratios = omega[each, order], ratios[each, order]
            ratios[:, 1:][np.diff(omega) == 0] = 0
            padded = np.pad(ratios, ((0, 0), (1, 1)))
            heights = ratios * ((ratios >= padded[:, :-2]) & (ratios > padded[:, 2:]))
            top = np.argsort(-heights)[:, :PEAKS]
            if not left:
                break
            sides = [np.clip(top + k, 0, omega.shape[1] - 1) for k in (-1, 0, 1)]
            (a, b, c), (f, g, h) = ([M[each, k] for k in sides] for M in (omega, ratios**-2.0))
            first, second = (b - a) * (g - h), (b - c) * (g - f)
            new = b - ((b - a) * first - (b - c) * second) / (first - second) / 2
            new = np.where((a < new) & (new < c) & (new != b), new, (a + 2 * b + c) / 4)
            omega = np.hstack([omega, new])
            ratios = np.hstack([ratios, self._with_ratios(changes, 1j * new)[1]])
        return 1j * omega[each, top], heights[each, top]

    def _with_ratios(self, changes: Array, s: Array) -> tuple[Array, Array]:
        H = self.loop.at(self._plane(s.ravel()))
        return s, self._ratios(changes, s, H.reshape(*s.shape, *H.shape[1:]))

    def _ratios(self, changes: Array, s: Array, H: Array) -> Array:
        """Estimates of the gain over its limit, by controller and point."""
        gains = _largest_gains(self._closed(changes[:, None], H))
        ratios = gains * self._weights(s.ravel()).reshape(s.shape)
        return np.where(np.isfinite(ratios), ratios, 0)

    def _closed(self, changes: Array, H: Array) -> Array:
        k = self.loop.count
        T = H[..., k:, k:] + H[..., k:, :k] @ effective(H[..., :k, :k], changes) @ H[..., :k, k:]
        return T - self.gain.offset * np.eye(T.shape[-1]) if self.gain and self.gain.offset else T

    def _weights(self, s: Array) -> Array:
        """No more than one over the gain that is just allowed at each point."""
        dt = self.loop.dt
        if not self.gain:
            room = -np.expm1(-2 * s.real * dt) - 4 * ROUNDING if dt else 2 * s.real
            return np.sqrt(room) / self.limit
        if not self._profile:
            return np.full(len(s), 1 / self.limit)
        return 1 / (self.limit * self._profile.above(s))

    def _cuts(self, changes: Array, s: Array) -> Cuts:
        """Along the directions of each controller's largest gain at its point."""
        k, (H, errors, _) = self.loop.count, self.loop.samples(self._plane(s))
        T = self._closed(changes, H)
        U, _, Vh = np.linalg.svd(np.where(np.isfinite(T), T, 0), full_matrices=False)
        left = np.zeros((len(s), k + 1, H.shape[1]), complex)
        right = np.zeros((len(s), H.shape[2], k + 1), complex)
        left[:, :k, :k] = right[:, :k, :k] = np.eye(k)
        left[:, k, k:], right[:, k:, k] = U[:, :, 0].conj(), Vh[:, 0].conj()
        errors += ROUNDING * abs(H)
        if self.gain and self.gain.offset:
            H[:, k:, k:] -= self.gain.offset * np.eye(T.shape[-1])
        N = Polynomials.of(left @ H @ right, abs(left) @ errors @ abs(right), self.products)
        D = Polynomials.of(H[:, :k, :k], errors[:, :k, :k], self.products)
        return Cuts.of(N.times(self._weights(s)), D, is_soft=self.is_soft)


def _largest_gains(T: Array) -> Array:
    """Slightly low estimates of the largest singular values, by powers of the Gram matrices."""
    if min(T.shape[-2:]) == 1:
        return np.sqrt((T.real**2 + T.imag**2).sum(axis=(-2, -1)))
    turned = T.conj().swapaxes(-2, -1)
    gram = turned @ T if T.shape[-1] <= T.shape[-2] else T @ turned
    size = np.einsum("...ii", gram).real
    if gram.shape[-1] == 2:
        apart = np.hypot((gram[..., 0, 0] - gram[..., 1, 1]).real, 2 * abs(gram[..., 0, 1]))
        return np.sqrt((size + apart) / 2)
    power = gram = gram / size[..., None, None]
    for _ in range(4):
        power = power @ power
    mean = np.einsum("...ij,...ji", power, gram).real / np.einsum("...ii", power).real
    return np.sqrt(size * mean)
