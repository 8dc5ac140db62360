"""A search for the worst member by any measure, for criteria whose worst case cannot be proved."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ctrlbmi.analysis.robust.members import Point
from ctrlbmi.problem.uncertain.points import random_dynamics
from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

MOST_VERTICES, SAMPLES, CLIMBS = 32, 12, 2
STEPS = (1 / 4, 1 / 12, 1 / 40, 1 / 150)  # shares of a range


def worst_member(
    measure: Callable[[Point], float],
    blocks: Sequence[Uncertainty],
    known: Sequence[Point],
    speeds: Array,
    dt: float,
    run: Run,
) -> tuple[float, Point]:
    """Try the known members, vertices and samples, and climb from the worst along each side.

    Dynamics are drawn with their phase turning near one of `speeds`.
    """
    rng, real = run.rng(3), [block for block in blocks if block.shape is None]

    def dynamics() -> Point:
        return {
            block.name: random_dynamics(
                block.shape, rng.choice(speeds) * 10 ** rng.uniform(-1, 1), dt, rng
            )
            for block in blocks
            if block.shape
        }

    def member(shares: Sequence[float]) -> Point:
        values = (
            np.interp(t, (0, 1), (b.lower, b.upper)) for b, t in zip(real, shares, strict=True)
        )
        return {
            **dynamics(),
            **dict(zip((block.name for block in real), map(float, values), strict=True)),
        }

    corners: list[Sequence[float]] = list(
        itertools.islice(itertools.product((0, 1), repeat=len(real)), MOST_VERTICES + 1)
    )
    if len(corners) > MOST_VERTICES:
        corners = rng.integers(2, size=(MOST_VERTICES, len(real))).tolist()
    points = [*known, *map(member, [*corners, *rng.random((SAMPLES, len(real))).tolist()])]
    tried = [(measure(point), point) for k, point in enumerate(points) if not (k and run.expired)]
    ends = []
    for best in sorted(tried, key=lambda pair: -pair[0])[:CLIMBS]:
        for step in STEPS:
            for block, sign in itertools.product(blocks, (1, -1)):
                while not run.expired and best[0] < math.inf:
                    here = best[1][block.name]
                    if block.shape:
                        there = dynamics()[block.name]
                    else:
                        there = float(
                            np.clip(
                                here + sign * step * (block.upper - block.lower),
                                block.lower,
                                block.upper,
                            )
                        )
                    point = {**best[1], block.name: there}
                    if there == here or not (value := measure(point)) > best[0] * (1 + 1e-6):
                        break
                    best = value, point
        ends.append(best)
    return max(ends, key=lambda pair: pair[0])
