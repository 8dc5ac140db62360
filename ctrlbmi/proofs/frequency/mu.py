"""The peak over frequency of a stable response's mu, with a complex scalar block for each loop."""

import math
from collections.abc import Sequence

import numpy as np
from flint import acb, acb_mat, arb

from ctrlbmi.proofs.arithmetic import float_below
from ctrlbmi.proofs.frequency.axis import Interval, Terms, at_rising_precision
from ctrlbmi.proofs.frequency.budget import Budget
from ctrlbmi.proofs.frequency.envelope import Envelope
from ctrlbmi.proofs.frequency.peaks import TOLERANCES, Search, as_array
from ctrlbmi.proofs.frequency.response import BallResponse, Response
from ctrlbmi.proofs.frequency.scalings import amplified_vectors, best_scaling, scaled_norm
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array


def mu_peak(response: Response, budget: Budget, hints: Sequence[float]) -> tuple[Enclosure, float]:
    """The peak, and the nu at which it is. The upper end is the D-scaled bound."""
    kind = _MuSearch if len(response.num) > 1 else Search
    return at_rising_precision(
        lambda: kind(BallResponse(response), budget, TOLERANCES).run((0.0, math.inf), hints),
        response.degree,
    )


class _MuSearch(Search):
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

        return max(map(least_ratio, amplified_vectors(as_array(self.matrix))), default=0.0)
