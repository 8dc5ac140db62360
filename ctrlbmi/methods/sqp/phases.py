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

STABILIZING_STEPS, H2_STEPS, MOST_STEPS = 120, 25, 400
WINDOW = 7  # steps over which a descent's pace is taken, with a quarter of all that it has made
TRUST, RECENT = 3, 2  # a pace is at most so many times the largest of so many recent promises
CROWD = 500  # over the number of steps: how many of the most hopeful descents may go on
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
) -> tuple[Array, Array | None, Work]:
    """The starts that become stable, and their rows; None if no loop has a sound modal form.

    It stops once about `count` are stable. Those that took the longest come first: they have come
    the furthest, and the quick ones mostly share one stable region.
    """
    softness = 10 ** rng.uniform(-1.6, -0.9, len(theta))
    decay = problem.setting.rate * 10 ** rng.uniform(-1.7, 0.3, len(theta))
    descents = Descents(
        problem.setting,
        TO_STABILITY,
        lambda loops, rows: smoothed_growth(loops, softness[rows], decay[rows]),
        theta,
        typical,
    )
    sizes, steps = [], np.zeros(len(theta))
    for step in range(STABILIZING_STEPS):
        sizes.append(len(descents.going))
        steps[descents.going] += 1
        descents.advance()
        is_stable, going = descents.growth < 0, descents.going
        descents.keep(~is_stable[going] & (descents.promised[going] > ACCURACY))
        # The longer it takes, the fewer will do.
        if is_stable.sum() >= count / (1 + (step / 45) ** 3) or run.expired:
            break
        if not len(descents.going):
            break
        descents.plan()
    rows = np.array([k for k in np.argsort(-steps, kind="stable") if is_stable[k]], int)
    is_sound = np.isfinite(descents.growth).any()
    return (
        descents.tried[rows],
        rows if is_sound else None,
        _work(sizes, problem.seconds_per_step("stability")),
    )


def by_way_of_h2(problem: Stacked, theta: Array, typical: Array, run: Run) -> tuple[Array, Work]:
    """Stable starts after some steps on the H2 norm, whose valleys lead elsewhere."""
    descents = Descents(
        problem.setting, AMONG_STABLE, lambda loops, _: h2_norms(loops), theta, typical
    )
    theta, least, sizes = theta.copy(), np.full(len(theta), math.inf), []
    for _ in range(H2_STEPS):
        sizes.append(len(descents.going))
        descents.advance()
        is_better = descents.merits < least
        theta[is_better], least[is_better] = descents.tried[is_better], descents.merits[is_better]
        descents.keep(descents.promised[descents.going] > 100 * ACCURACY)
        if not len(descents.going) or run.expired:
            break
        descents.plan()
    return theta, _work(sizes, problem.seconds_per_step("h2"))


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
    outlook: int,
) -> Ends:
    """Descend from stable starts.

    A descent ends when `outlook` more windows at its pace would not put it ahead of the best one
    and of `to_beat` by the share `margin`, or when it settles level with them. Once one is `good`
    it goes on alone, and a value that is `enough` ends all.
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
        pace, best = least[max(step + 1 - WINDOW - step // 4, 0)] - now, now.min()
        promises.append(descents.promised.copy())
        pace = np.minimum(pace, TRUST * np.max(promises[-RECENT:], axis=0))
        hopes = np.full(len(now), math.inf)
        hopes[descents.going] = (now - outlook * pace)[descents.going]
        goes_on = (hopes < min(best, to_beat) - margin) & (best > good)
        goes_on[hopes.argsort()[1 + CROWD // (step + 1) :]] = False
        goes_on &= (abs(now - min(best, to_beat)) > margin) | (pace > margin)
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
