"""Cuts from the region in which a loop's poles must lie.

A polynomial whose roots lie on one side of a line is larger at a point on the other side than at
that point's mirror image. So it is for a circle, after a factor for the degree. With delays of
total length T the factor is ``exp(T d)``, where d is the distance to the line: the ratio of the two
values is then analytic and of bounded type in the half plane, with modulus one on its edge. And on
the real axis beyond the region, the characteristic function has the sign that it has at infinity.
"""

import math
from dataclasses import dataclass

import numpy as np

from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.methods.exhaustive.cuts import Cuts, Polynomials, Products
from ctrlbmi.methods.exhaustive.reference_loop import ReferenceLoop
from ctrlbmi.runtime.arrays import Array

# Of points beside a pole, in units of its distance to the edge, and then of its modulus. No mirror
# image of one falls on a pole.
OFFSETS = np.array([0.02, 1.0, 4.0]) * 2 ** (1 / 64), np.array([0.3, 1.0]) * 2 ** (1 / 64)
FARTHEST = 20.0  # the logarithm of the largest sampled point


def beside(rates: Array, count: int, dt: float) -> Array:
    """For each row of poles, points in the right half plane beside the `count` rightmost."""
    order = np.argsort(np.where(rates.imag >= 0, -rates.real, np.inf))[:, :count]
    rates = np.take_along_axis(rates, order, axis=1)[:, :, None]
    reach = np.concatenate([abs(rates.real) * OFFSETS[0], abs(rates) * OFFSETS[1]], axis=2)
    real = np.minimum(np.maximum(rates.real, 0) + reach, FARTHEST / dt if dt else np.inf)
    return (real + 1j * rates.imag).reshape(len(rates), -1)


@dataclass(frozen=True, eq=False)
class PoleCuts:
    """The poles decay at a rate or, in continuous time, have a `damping` or a `largest` modulus.

    If it `is_soft`, the objective is their growth rate, and the cuts hold below the target.
    """

    loop: ReferenceLoop
    products: Products
    decay: float = 0.0
    damping: float = 0.0
    largest: float = math.inf
    is_soft: bool = False

    def probe(self, changes: Array, target: float) -> tuple[list[Cuts], Array]:
        decay = -target if self.is_soft else self.decay
        rates = continuous_poles(self.loop.poles(changes), self.loop.dt)
        turn = np.exp(1j * math.asin(self.damping))  # takes the sector's upper edge from the axis
        beyond = np.log(rates / self.largest) if self.largest < math.inf else rates / turn + decay
        growth = beyond.real.max(axis=1, initial=-np.inf)
        fails, cuts = growth >= 0, []
        if fails.any():
            outside = np.where(beyond.real >= 0, beyond, np.nan)[fails]
            points = beside(outside.real + 1j * abs(outside.imag), 3, self.loop.dt).ravel()
            points = np.unique(points[points.real > 1e-9 * abs(points)])
            # A pole whose mirror image is a pole too needs another line, which lies further out.
            worst = outside[np.arange(len(outside)), np.nanargmax(outside.real, axis=1)]
            worst = worst[(worst.real > 1e-9 * abs(worst)) & (worst.real * self.loop.dt < FARTHEST)]
            edges = np.r_[np.zeros(len(points)), 0.55 * worst.real]
            points = np.r_[points, worst + OFFSETS[0][0] * worst.real]
            cuts += [self._mirrored(points, edges, decay, turn)] if len(points) else []
            if self.loop.is_monic and not self.damping and self.largest == math.inf:
                cuts += self._signs(changes[fails], beyond[fails], decay)
        return cuts, growth - decay if self.is_soft else np.where(fails, np.inf, -np.inf)

    def _mirrored(self, points: Array, edges: Array, decay: float, turn: complex) -> Cuts:
        """In the plane in which the region is the left half, the lines have real parts `edges`."""
        loop, both = self.loop, np.r_[points, 2 * edges - points.conj()]
        if self.largest < math.inf:
            both, power = self.largest * np.exp(both), loop.system.order
        elif loop.dt:
            both, power = (
                np.exp((both - decay) * loop.dt),
                np.maximum(loop.lengths, 1).sum() * loop.dt,
            )
        else:
            both, power = (both - decay) * turn, loop.lengths.sum()
        (H, errors, share), sizes = loop.samples(both), loop.determinants(both)[1]
        polynomials, count = Polynomials.of(H, errors, self.products), len(points)
        D, N = (Polynomials(*(each[k : k + count] for each in polynomials)) for k in (0, count))
        factors = np.exp(sizes[count:] - sizes[:count] + power * (points.real - edges))
        factors *= (1 - share[count:]) / (1 + share[:count])
        return Cuts.of(N.times(factors), D, is_soft=False)

    def _signs(self, changes: Array, beyond: Array, decay: float) -> list[Cuts]:
        """``D >= 0`` as ``|a - D| <= |a + D|``, between the largest real pole and the next."""
        loop = self.loop
        real = np.where(beyond.imag == 0, np.maximum(beyond.real, 0), 0)
        real = np.sort(np.pad(real, ((0, 0), (1, 0))), axis=1)
        rows = np.flatnonzero(real[:, -1] > 0)
        odd = rows[np.count_nonzero(real[rows], axis=1) % 2 == 1]
        if len(rows) == 0:
            return []
        points = np.r_[real[rows, -2:].mean(axis=1), np.zeros(len(odd))] - decay
        points = (np.exp(points * loop.dt) if loop.dt else points).astype(complex)
        signs, D = (
            loop.determinants(points)[0],
            Polynomials.of(*loop.samples(points)[:2], self.products),
        )
        values = D.values.real * np.sign(signs.real)[:, None]
        terms = np.stack([changes[np.r_[rows, odd]][:, p].prod(axis=1) for p in self.products], 1)
        a = np.zeros(values.shape)
        a[:, 0] = 4 * abs((values * terms).sum(axis=1))
        N, D = (Polynomials(a + sign * values, D.errors) for sign in (-1, 1))
        return [Cuts.of(N, D, is_soft=False)]
