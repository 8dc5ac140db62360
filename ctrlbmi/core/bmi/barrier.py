"""An interior-point method on the nonconvex problem itself.

It follows the minima of ``cost - mu log det S(x, y)`` as mu falls. At each x the best y is a convex
problem. What remains is smooth in x, and Newton's method or alternation minimizes it.
The iterates lie inside in floating point; they are not checked.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctrlbmi.core.bmi import reduced
from ctrlbmi.core.bmi.centring import Barrier, Newton
from ctrlbmi.core.bmi.smooth import Smooth
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

FALL = 5.0  # of mu, from one minimum to the next
MOST_MINIMA = 40
DRIFT = 5.0  # radii, beyond which a variable takes its radius along


class Iterate(NamedTuple):
    """A point inside. If it is `central`, the path ends at most about `gap` below its value."""

    value: float
    x: Array
    y: Array
    gap: float
    central: bool


def follow(
    problem: Smooth,
    start: Array,
    gap: float,
    radii: Array,
    run: Run,
    *,
    excess: float = 0.0,
    alternating: bool = False,
) -> Iterator[Iterate]:
    """Yield the iterates from a point (x, y) whose x has some y inside.

    The path is joined where it is `gap` above its end: a large one forgets the start. While mu is
    large, the variables stay within a few times their `radii`. `excess` is how far the start's cost
    may be above the best one at its x.
    """

    def iterate(at: Newton, *, central: bool) -> Iterate:
        return Iterate(at.cost, *problem.point(at.v), at.barrier.mu * problem.degree, central)

    barrier = Barrier(problem, max(gap, excess) / problem.degree, problem.variables(radii))
    here = barrier.centre(problem.variables(start), run)
    while here is not None and barrier.mu > 1.01 * gap / problem.degree:
        barrier = replace(barrier, mu=max(barrier.mu / FALL**2, gap / problem.degree))
        here = barrier.centre_from(here, run)
    with contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(MOST_MINIMA):
            if here is None or run.expired:
                return
            yield iterate(here, central=False)
            for lower in (reduced.by_alternation if alternating else reduced.by_newton)(here, run):
                yield iterate(here := lower, central=False)
            yield iterate(here, central=True)
            wider = problem.widened(barrier.radii, here.v / DRIFT)
            barrier = replace(barrier, mu=barrier.mu / FALL, radii=wider)
            here = barrier.centre_from(here, run)


def off_the_bounds(v: Array, lower: Array, upper: Array, share: float = 1e-3) -> Array:
    """The nearest point that keeps this share of its size, or of the box, from the bounds."""
    room = share * np.minimum(upper - lower, abs(v) + (abs(v).max(initial=0) or 1))
    return np.clip(v, lower + room, upper - room)
