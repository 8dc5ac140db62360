"""Bounds that hold whatever the phases of the delays, for intervals over which they turn often.

One term p of the denominator must outweigh the others, and the numerator's over the level:
``|p| > sum |p_k| + sum |N_k v| / level`` for every unit vector v. For any positive weights w the
square of a sum is at most ``sum(w) sum(|term|**2 / w)``, which makes that a polynomial inequality.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import acb, acb_poly, arb, fmpq

from ctrlbmi.proofs.frequency.axis import Interval, Terms
from ctrlbmi.proofs.frequency.taylor import Matrix, gram, squared_modulus, where_not_definite

MINOR = 0.02  # a matrix term with a smaller share is bounded by its Frobenius norm


class Sizes(NamedTuple):
    """The terms' sizes at the middle of an interval, over the largest in the denominator."""

    largest: fmpq
    below: dict[fmpq, float]
    above: dict[fmpq, float]

    @property
    def gain(self) -> float:
        """The bound on the gain there."""
        room = 1 - sum(self.below.values())
        return sum(self.above.values()) / room if room > 0 else math.inf


class Envelope:
    """The terms of a denominator, and of a numerator if there is one."""

    def __init__(self, den: Terms, degree: int, num: Sequence[Sequence[Terms]] = ()) -> None:
        self._degree = degree
        self._below = {delay: squared_modulus(term) for delay, term in den.items()}
        delays = {delay for row in num for entry in row for delay in entry}
        self._above = {h: [[e.get(h, acb_poly()) for e in row] for row in num] for h in delays}
        self._width = len(num[0]) if num else 1
        self._frobenius = {
            delay: sum((squared_modulus(entry) for row in rows for entry in row), acb_poly())
            for delay, rows in self._above.items()
        }
        self._gram = functools.cache(lambda delay: gram(self._above[delay]))
        self.work = 3 + (len(den) + len(delays)) / 2

    def sizes(self, interval: Interval, weight: float = 1.0) -> Sizes:
        """The sizes at the middle, those of the numerator times `weight`."""
        below, above = (
            {h: abs(interval.value(p, 2 * self._degree).mid()) for h, p in squares.items()}
            for squares in (self._below, self._frobenius)
        )
        largest = max(below, key=lambda delay: below[delay].mid())
        unit = below.pop(largest)
        sizes = [{h: float(v / unit) ** 0.5 for h, v in side.items()} for side in (below, above)]
        if not all(math.isfinite(size) for side in sizes for size in side.values()):
            return Sizes(largest, {largest: math.inf}, {})
        for delay in self._major(sizes[1]):
            rows, root = self._above[delay], unit.sqrt()
            M = [[complex(interval.value(p, self._degree) / root) for p in row] for row in rows]
            sizes[1][delay] = float(np.linalg.norm(np.nan_to_num(M), 2))
        return Sizes(largest, sizes[0], {h: size * weight for h, size in sizes[1].items()})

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
        floor = 1e-13 * total + 1e-100
        below = {h: arb(size + floor) for h, size in sizes.below.items()}
        above = {h: arb(size / level + floor) for h, size in sizes.above.items()}
        whole = sum([*below.values(), *above.values()], arb(0))
        room = self._below[sizes.largest]
        for delay, share in below.items():
            room = room - self._below[delay] * acb(whole / share)
        width, major = range(self._width), self._major(sizes.above)
        used = [[acb_poly() for _ in range(i + 1)] for i in width]
        minor = acb_poly()
        for delay, share in above.items():
            factor = acb(whole / share / arb(level) ** 2)
            if delay in major:
                G = self._gram(delay)
                used = [[used[i][j] + G[i][j] * factor for j in range(i + 1)] for i in width]
            else:
                minor = minor + self._frobenius[delay] * factor
        first, second = map(squared_modulus, weight) if weight else (acb(1), acb(1))
        n = 2 * self._degree
        diagonal = interval.polynomial(room, n) * first - interval.polynomial(minor, n) * second
        lower: Matrix = [[-interval.polynomial(p, n) * second for p in row] for row in used]
        for i in width:
            lower[i][i] = lower[i][i] + diagonal
        return where_not_definite(lower) is None

    def _major(self, above: dict[fmpq, float]) -> list[fmpq]:
        least = MINOR * sum(above.values())
        return [h for h, size in above.items() if size > least] if self._width > 1 else []
