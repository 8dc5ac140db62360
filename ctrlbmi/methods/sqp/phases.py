"""The two phases of a batch of descents, to stability and then to a least norm, and their ends."""

import math
from typing import NamedTuple

import numpy as np

from ctrlbmi.methods.sqp.descent import AMONG_STABLE, TO_STABILITY, Descents
from ctrlbmi.methods.sqp.gramians import h2_norms, smoothed_growth
from ctrlbmi.methods.sqp.hinf import singular_values
from ctrlbmi.methods.sqp.stacking import Stacked
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

STABILIZING_STEPS, MOST_STEPS = 120, 400
WINDOW, OUTLOOK = 7, 10  # steps over which a descent's pace is taken; windows that it may need
TRUST, RECENT = 3, 3  # a pace is at most so many times the largest of so many recent promises
ACCURACY = 1e-4  # relative: a window that gains less ends a descent
SECONDS_PER_ROUND = 1e-3  # what one step of all the descents costs, beside their arithmetic


class Work(NamedTuple):
    """Points that were tried, and the time that they take by the cost model."""

    evaluations: int
    effort: float


class Ends(NamedTuple):
    """The least norm of each descent, and the best one's way down as (norm, parameters)."""

    values: Array
    trail: list[tuple[float, Array]]
    work: Work


def stabilized(
    problem: Stacked, theta: Array, typical: Array, count: int, rng: np.random.Generator, run: Run
) -> tuple[Array, Array, Work]:
    """The starts, moved until about `count` of them are stable; and their growth rates."""
    softness = 10 ** rng.uniform(-1.6, -0.9, len(theta))
    decay = problem.setting.rate * 10 ** rng.uniform(-1.7, 0.3, len(theta))
    descents = Descents(
        problem.setting,
        TO_STABILITY,
        lambda loops, rows: smoothed_growth(loops, softness[rows], decay[rows]),
        theta,
        typical,
    )
    sizes = []
    for step in range(STABILIZING_STEPS):
        sizes.append(len(descents.going))
        descents.advance()
        is_stable, going = descents.growth < 0, descents.going
        descents.keep(~is_stable[going] & (descents.promised[going] > ACCURACY))
        # The longer it takes, the fewer will do.
        if is_stable.sum() >= count / (1 + (step / 25) ** 2) or run.expired:
            break
        if not len(descents.going):
            break
        descents.plan()
    return descents.tried, descents.growth, _work(sizes, problem.seconds_per_step("stability"))


def minimized(
    problem: Stacked,
    theta: Array,
    typical: Array,
    run: Run,
    *,
    to_beat: float,
    margin: float,
    good: float,
    enough: float,
) -> Ends:
    """Descend from stable starts.

    A descent ends when, at its pace, it would not beat the best one, or `to_beat`, by the share
    `margin`, or when it slows down on coming level with it. Once one is `good` it goes on alone,
    and a value that is `enough` ends all.
    """
    pieces = singular_values if problem.norm == "hinf" else h2_norms
    descents = Descents(
        problem.setting, AMONG_STABLE, lambda loops, _: pieces(loops), theta, typical
    )
    to_beat, good, enough = (math.log(max(each, 1e-300)) for each in (to_beat, good, enough))
    least, points, sizes = [np.full(len(theta), math.inf)], [], []
    promises = []
    for step in range(MOST_STEPS):
        sizes.append(len(descents.going))
        descents.advance()
        least.append(now := np.minimum(least[-1], descents.merits))
        points.append(descents.tried.copy())
        pace, best = least[max(step + 1 - WINDOW, 0)] - now, now.min()
        promises.append(descents.promised.copy())
        pace = np.minimum(pace, TRUST * np.max(promises[-RECENT:], axis=0))
        goes_on = (now - OUTLOOK * pace < min(best, to_beat) - margin) & (best > good)
        goes_on &= (abs(now - min(best, to_beat)) > 2 * margin) | (pace > 2 * margin)
        goes_on[now.argmin()] |= best < to_beat
        descents.keep((goes_on & (pace > ACCURACY))[descents.going])
        if best <= enough or not len(descents.going) or run.expired:
            break
        descents.plan()
    winner, values = now.argmin(), np.exp(least)
    steps = (values[1:, winner] < values[:-1, winner]).nonzero()[0]
    trail = [(float(values[k + 1, winner]), points[k][winner]) for k in steps]
    return Ends(values[-1], trail, _work(sizes, problem.seconds_per_step(problem.norm)))


def _work(sizes: list[int], seconds_per_step: float) -> Work:
    return Work(sum(sizes), len(sizes) * SECONDS_PER_ROUND + sum(sizes) * seconds_per_step)
