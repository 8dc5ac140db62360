"""A response's extremes, and what a search for them has found and proved so far."""

import math
from typing import NamedTuple

import numpy as np

from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array

EPS = float(np.finfo(float).eps)  # twice the unit roundoff
SLACK = 1 + 2.0**-30  # covers the rounding of a bound made of sums and products of positive terms
TINY = 1e-150  # covers underflow, also in a sum of squares


class Extremes(NamedTuple):
    """The suprema of y and of -y. A `value` is reached or approached; `upper` is never passed."""

    highest: Enclosure
    lowest: Enclosure

    @property
    def relative_width(self) -> float:
        """That of the wider enclosure, over the largest magnitude that is reached."""
        return max(upper - value for value, upper in self) / max(
            *(value for value, _ in self), TINY
        )

    def within(self, other: "Extremes") -> "Extremes":
        """The better ends of two enclosures of the same response."""
        sides = zip(self, other, strict=True)
        return Extremes(
            *(Enclosure(max(a.value, b.value), min(a.upper, b.upper)) for a, b in sides)
        )


class Bounds:
    """For y and for -y: a level that is reached, and a bound over the times that are done."""

    def __init__(self) -> None:
        self.reached, self.upper = np.full(2, -math.inf), np.full(2, -math.inf)

    @property
    def size(self) -> float:
        """A magnitude that is reached."""
        return max(float(self.reached.max()), 0.0)

    def reach(self, values: Array, errors: Array | float) -> None:
        """Take in values of y, each of which is off by at most its error."""
        levels = np.nextafter(np.array([values - errors, -values - errors]), -math.inf)
        self.reached = np.fmax(self.reached, np.fmax.reduce(levels, axis=1, initial=-math.inf))

    def excess(self, uppers: Array) -> Array:
        """How far each interval may pass what is reached. `uppers` has a row for y and for -y."""
        return (uppers - self.reached[:, None]).max(axis=0)

    def close(self, uppers: Array) -> None:
        """Take in the bounds of intervals that are not to be divided."""
        self.upper = np.maximum(self.upper, uppers.max(axis=1, initial=-math.inf))


def widened(highest: Array, lowest: Array, errors: Array | float) -> Array:
    """Bounds on y and on -y, from the ends of its range and their errors."""
    uppers = np.nextafter(np.array([highest + errors, errors - lowest]), math.inf)
    return np.where(np.isnan(uppers), math.inf, uppers)
