"""A quick search for the real parameters at which a loop's scaled peak is highest."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from ctrlbmi.methods.nonsmooth.local_run import FAILURES
from ctrlbmi.methods.robust.levels import Offsets, ScaledProblem
from ctrlbmi.models.system import System
from ctrlbmi.problem.criteria.mu import Grid
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

DRAWS = 8  # random members in each search
STEPS = (0.12, 0.04)  # of the moves from the worst member, one parameter at a time
WORSE = 1e-3  # a member counts if its peak is higher by this share
NEAR = 0.1  # a new scenario replaces an old one that is so near
MOST_SCENARIOS = 8  # and one more for each parameter
IDLE = 0.15  # a scenario whose peak is lower by this share may go


def first_scenarios(count: int) -> tuple[Offsets, ...]:
    """The nominal values, and two opposite vertices."""
    return tuple(dict.fromkeys((side,) * count for side in (0.0, -1.0, 1.0)))


def with_worst(
    problem: ScaledProblem, K: System, level: float, rng: np.random.Generator, run: Run
) -> ScaledProblem:
    """The problem with up to two worse members, and without scenarios that do not count."""
    old, count = problem.scenarios, len(problem.scenarios[0])
    if not count or run.expired:
        return problem
    strata = (
        rng.permuted(np.tile(np.arange(DRAWS), (count, 1)), axis=1).T + rng.random((DRAWS, count))
    ) / DRAWS
    drawn = 2 * strata - 1
    vertices = np.sign(drawn[: min(2**count, DRAWS)])
    peaks = _peaks(problem, K, level, [*old, *_offsets(drawn), *_offsets(vertices)])
    top = max(peaks[each] for each in old)
    if top == math.inf:
        return problem
    for step in (2.0,) * min(count - 1, 3) + STEPS:
        worst = max(peaks, key=peaks.__getitem__)
        if peaks[worst] == math.inf or run.expired:
            break
        moves = _offsets(worst + step * np.vstack([np.eye(count), -np.eye(count)]))
        peaks |= _peaks(problem, K, level, [each for each in moves if each not in peaks])
    added: list[Offsets] = []
    for each in sorted(peaks, key=peaks.__getitem__, reverse=True):
        if peaks[each] > top + WORSE and len(added) < 2 and _is_apart(each, added, 3 * NEAR):
            added.append(each)
    if not added:
        return problem
    stable = [each for each in added if peaks[each] < math.inf]
    kept = [each for each in old if _is_apart(each, stable, NEAR * (len(old) > 4))]
    kept.sort(key=peaks.__getitem__, reverse=True)
    most = MOST_SCENARIOS + count - len(added)
    kept = [each for k, each in enumerate(kept[:most]) if k < most // 2 or peaks[each] > top - IDLE]
    return replace(problem, scenarios=(*added, *kept))


def _offsets(rows: Array) -> list[Offsets]:
    return [tuple(row) for row in np.clip(rows, -1, 1).tolist()]


def _is_apart(point: Offsets, others: list[Offsets], distance: float) -> bool:
    return all(abs(np.subtract(point, other)).max() > distance for other in others)


def _peaks(
    problem: ScaledProblem, K: System, level: float, members: list[Offsets]
) -> dict[Offsets, float]:
    """The logarithm of each member's peak; inf where the loop is unstable."""
    loops = {each: problem.loop(K, each, level) for each in dict.fromkeys(members)}
    stable = {each: loop for each, loop in loops.items() if loop is not None}
    peaks = dict.fromkeys(loops, math.inf)
    with contextlib.suppress(*FAILURES), np.errstate(all="ignore"):
        if stable:
            found = problem.criterion(level).surveyed(list(stable.values()), Grid([]))[1]
            peaks |= zip(stable, found, strict=True)
    return peaks
