"""Bounds that hold whatever the phases of the delays, for intervals over which they turn often.

One term p of the denominator must outweigh the others, and the numerator's over the level:
``|p| > sum |p_k| + sum |N_k v| / level`` for every unit vector v. For any positive weights w the
square of a sum is at most ``sum(w) sum(|term|**2 / w)``, which makes that a polynomial inequality.
Terms that act in different directions do better as a group with matrix weights W: the square of
``sum N_k v`` is at most ``norm(sum W_k) sum (N_k v)* inv(W_k) (N_k v)``.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from flint import acb, acb_mat, acb_poly, arb, fmpq

from ctrlbmi.proofs.frequency.axis import Interval, Terms
from ctrlbmi.proofs.frequency.scalings import output_weights
from ctrlbmi.proofs.frequency.taylor import Matrix, gram, squared_modulus, where_not_definite
from ctrlbmi.runtime.arrays import Array

MINOR = 0.02  # a matrix term with a smaller share is bounded by its Frobenius norm
MOST_GROUPED, MOST_TERMS = 24, 60
ZERO, GROUP = fmpq(0), fmpq(-1)  # the second stands for the group among the delays


class Sizes(NamedTuple):
    """The terms' sizes at the middle of an interval, over the largest in the denominator.

    `grams` has the lower triangle of ``N* N`` for those that are not bounded by a Frobenius norm.
    """

    largest: fmpq
    below: dict[fmpq, float]
    above: dict[fmpq, float]
    grams: dict[fmpq, Matrix]

    @property
    def gain(self) -> float:
        """The bound on the gain there."""
        room = 1 - sum(self.below.values())
        return sum(self.above.values()) / room if room > 0 else math.inf


class Envelope:
    """The terms of a denominator, and of a numerator if there is one."""

    def __init__(self, den: Terms, degree: int, num: Sequence[Sequence[Terms]] = ()) -> None:
        self.degree, self._shape = degree, (len(num), len(num[0]) if num else 1)
        self.den, self.num = den, num
        self._below = {delay: squared_modulus(term) for delay, term in den.items()}
        delays = {delay for row in num for entry in row for delay in entry}
        self._above = {h: [[e.get(h, acb_poly()) for e in row] for row in num] for h in delays}
        self._frobenius = {
            delay: sum((squared_modulus(entry) for row in rows for entry in row), acb_poly())
            for delay, rows in self._above.items()
        }
        self._gram = functools.cache(lambda delay: gram(self._above[delay]))
        self.work = 1 + (len(den) + len(delays)) / 5 + self._shape[1] ** 2

    def sizes(self, interval: Interval, weight: float = 1.0) -> Sizes:
        """The sizes at the middle, those of the numerator times `weight`."""
        below, above = (
            {h: abs(interval.value(p, 2 * self.degree).mid()) for h, p in squares.items()}
            for squares in (self._below, self._frobenius)
        )
        largest = max(below, key=lambda delay: below[delay].mid())
        unit = below.pop(largest)
        sizes = [{h: float(v / unit) ** 0.5 for h, v in side.items()} for side in (below, above)]
        if not all(math.isfinite(size) for side in sizes for size in side.values()):
            return Sizes(largest, {largest: math.inf}, {}, {})
        least = MINOR * sum(sizes[1].values()) if self._shape[1] > 1 else math.inf
        major = [delay for delay, size in sizes[1].items() if size > least]
        for delay, M in zip(major, self._matrices(interval, largest, major), strict=True):
            sizes[1][delay] = float(np.linalg.norm(M, 2))
        above = {h: size * weight for h, size in sizes[1].items()}
        return Sizes(largest, sizes[0], above, {delay: self._gram(delay) for delay in major})

    def grouped(self, interval: Interval, sizes: Sizes, level: float, weight: float = 1) -> Sizes:
        """The sizes with the largest matrix terms as a group, if that brings them under `level`.

        With no level, they get as small as they can.
        """
        members = sorted(sizes.above, key=lambda delay: -sizes.above[delay])[:MOST_GROUPED]
        members = [h for h in members if sizes.above[h] > 1e-9 * sizes.above[members[0]]]
        if self._shape[0] == 1 or len(members) == 1 or not 0 < sizes.gain < math.inf:
            return sizes
        rest = {h: size for h, size in sizes.above.items() if h not in members}
        allowed = (level * (1 - sum(sizes.below.values())) - sum(rest.values())) / weight
        matrices = self._matrices(interval, sizes.largest, members)
        if (level and allowed <= 0) or (found := output_weights(matrices, allowed)) is None:
            return sizes
        size, factors, (height, width) = *found, self._shape
        total, stacked = acb_mat(height, height), []
        for delay, floats in zip(members, factors, strict=True):  # W = inv(Z* Z)
            Z, N = acb_mat(floats.tolist()), self._above[delay]
            total += (Z.conjugate().transpose() * Z).solve(_unit(height), nonstop=True)
            stacked += [
                [sum((N[k][j] * z for k, z in enumerate(row)), acb_poly()) for j in range(width)]
                for row in Z.tolist()
            ]
        room = (_unit(height) - total).tolist()
        if (
            where_not_definite([[acb_poly([x]) for x in r[: i + 1]] for i, r in enumerate(room)])
            is not None
        ):
            return sizes
        grams = {h: G for h, G in sizes.grams.items() if h in rest} | {GROUP: gram(stacked)}
        return sizes._replace(above=rest | {GROUP: size * weight}, grams=grams)

    def divided(self, interval: Interval) -> "Envelope | None":
        """That of the same ratio, with a denominator that is nearly one term on the interval.

        Both sides are multiplied by the first terms of the series for the denominator's reciprocal.
        """
        first = interval.value(self.den[ZERO], self.degree)
        e = {h: complex(-interval.value(p, self.degree) / first) for h, p in self.den.items() if h}
        if not MINOR < sum(map(abs, e.values())) < 3 or len(e) > MOST_GROUPED:
            return None
        series = {ZERO: 1 + 0j}
        for _ in range(6):  # (1 + e)(1 + e**2)(1 + e**4)...
            series, e = _largest(_times(series, e | {ZERO: 1})), _largest(_times(e, e))
        factor = {h: acb(c) for h, c in series.items()}
        num = [[_times(entry, factor) for entry in row] for row in self.num]
        return Envelope(_times(self.den, factor), self.degree, num)

    def holds(
        self,
        interval: Interval,
        sizes: Sizes,
        level: float = 1.0,
        weight: Sequence[acb_poly] = (),
    ) -> bool:
        """Whether the denominator has no root on the interval, and the gain stays under `level`.

        `weight` has models of further factors of the denominator and the numerator.
        """
        if not sizes.gain < level:
            return False
        total = sum(sizes.below.values()) + sum(sizes.above.values()) / level
        count = len(sizes.below) + len(sizes.above) + 1
        floor = max(1 - total, 1e-16) / (2 * count)  # for terms that are larger off the middle
        below = {h: arb(size + floor) for h, size in sizes.below.items()}
        above = {h: arb(size / level + floor) for h, size in sizes.above.items()}
        whole = sum([*below.values(), *above.values()], arb(0))
        room = self._below[sizes.largest]
        for delay, share in below.items():
            room = room - self._below[delay] * acb(whole / share)
        width, minor = range(self._shape[1]), acb_poly()
        used = [[acb_poly() for _ in range(i + 1)] for i in width]
        for delay, share in above.items():
            factor = acb(whole / share / arb(level) ** 2)
            if G := sizes.grams.get(delay):
                used = [[used[i][j] + G[i][j] * factor for j in range(i + 1)] for i in width]
            else:
                minor = minor + self._frobenius[delay] * factor
        first, second = map(squared_modulus, weight) if weight else (acb(1), acb(1))
        n = 2 * self.degree
        diagonal = interval.polynomial(room, n) * first - interval.polynomial(minor, n) * second
        lower: Matrix = [[-interval.polynomial(p, n) * second for p in row] for row in used]
        for i in width:
            lower[i][i] = lower[i][i] + diagonal
        return where_not_definite(lower) is None

    def _matrices(self, interval: Interval, largest: fmpq, delays: list[fmpq]) -> Array:
        """Some terms of the numerator at the middle, over the largest of the denominator."""
        n, unit = self.degree, abs(interval.value(self._below[largest], 2 * self.degree)).sqrt()
        entries = (p for delay in delays for row in self._above[delay] for p in row)
        values = np.nan_to_num([complex(interval.value(p, n) / unit) for p in entries])
        return np.reshape(values, (len(delays), *self._shape))


def _times(first: dict[fmpq, Any], second: dict[fmpq, Any]) -> dict[fmpq, Any]:
    product: dict[fmpq, Any] = {}
    for (h, a), (k, b) in itertools.product(first.items(), second.items()):
        product[h + k] = product.get(h + k, 0) + a * b
    return product


def _largest(terms: dict[fmpq, complex]) -> dict[fmpq, complex]:
    kept = sorted(terms, key=lambda delay: -abs(terms[delay]))[:MOST_TERMS]
    return {delay: terms[delay] for delay in kept if 1e-5 < abs(terms[delay]) < 1e5}


def _unit(size: int) -> acb_mat:
    return acb_mat(np.eye(size).tolist())
