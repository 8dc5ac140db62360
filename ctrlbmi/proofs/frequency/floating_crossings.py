"""The margins of one stable loop in floating point, from its sensitivity S on a grid."""

import math
from collections.abc import Callable

import numpy as np

from ctrlbmi.proofs.frequency.budget import Undecided
from ctrlbmi.proofs.frequency.crossings import Crossings, Margin
from ctrlbmi.proofs.frequency.floating import LOOSEST, response_error
from ctrlbmi.proofs.frequency.sweep import Sweep
from ctrlbmi.runtime.arrays import Array

NOISE = 1e-9  # S is taken for 0 or 1 within this, so that margins beyond 180 dB count as infinite
PARTS: list[Callable[[Array], Array]] = [np.imag, lambda S: S.real - 0.5]  # L is real; |L| is one


def floating_crossings(sweep: Sweep) -> Crossings:
    """The margins, each lessened by its estimated error."""
    sweep.refine(lambda: _may_hide_crossings(sweep))
    real, unit = (_roots(sweep, part) for part in PARTS)
    real = np.r_[real, sweep.x[0], sweep.x[-1]]
    where = np.r_[real[:-2], 0, math.pi if sweep.discrete else math.inf]
    S, found = sweep.closed(real)[:, 0, 0].real, Crossings()
    S[-2] = (4 * S[-2] - sweep.closed(2 * sweep.x[:1])[0, 0, 0].real) / 3  # it is even
    if not sweep.discrete:
        S[-1] = sweep.system.D[0, 0]
    for k in {int(np.argmin(S)), int(np.argmax(S))}:
        if abs(S[k] - 0.5) > 0.5 + NOISE:
            error = _error(sweep, real[k], min(abs(S[k]), abs(S[k] - 1)))
            ends = sorted(float(s / (s - 1)) for s in (S[k] - error, S[k] + error))
            found.add_gain(ends[0], ends[1], float(where[k]))
    for k in np.flatnonzero(abs(S[-2:] - 0.5) < 1e-6).tolist():
        found.add_crossover(math.pi, math.pi, float(where[k - 2]))
    if abs(1 - S[-1]) >= abs(S[-1]):
        found.delay = Margin(0.0, float(where[-1]))
    lags = np.angle(1 - 1 / sweep.closed(unit)[:, 0, 0]) % (2 * math.pi)
    for k in (
        {int(np.argmax(abs(lags - math.pi))), int(np.argmin(lags / unit))} if len(unit) else ()
    ):
        error = 4 * math.sin(lags[k] / 2) ** 2 * _error(sweep, unit[k], 0.5)
        found.add_crossover(
            float(lags[k] - error), float(2 * math.pi - lags[k] - error), float(unit[k])
        )
    return found


def _error(sweep: Sweep, x: float, size: float) -> float:
    """That of S, with room for the error of the frequency."""
    error = 10 * response_error(sweep, x) + 1e-7 * size
    if not error < LOOSEST * size:
        raise Undecided
    return error


def _may_hide_crossings(sweep: Sweep) -> Array:
    """The gaps in which delays may make a crossing that matters, or a curve may just touch one."""
    S, m = sweep.closed(sweep.x, sweep.H)[:, 0, 0], len(sweep.lags)
    (is_small, spread), is_coarse = sweep.spread(), sweep.is_coarse()
    is_real = (S.imag[:-1] * S.imag[1:] < 0) & ~is_coarse
    highest = np.minimum(S.real[:-1], S.real[1:])[is_real].max(initial=1 + NOISE)
    middle, radius = sweep.H[:, m, m].real, spread[:, 0, 0]
    is_open = ~is_small | (middle - radius <= 0.5) | (middle + radius > highest)
    marked = (is_open[:-1] | is_open[1:]) & is_coarse
    for part in PARTS:
        before, here, after = (
            part(S)[k : len(S) - 2 + k] * np.sign(part(S)[1:-1]) for k in range(3)
        )
        is_dip = (here < np.minimum(before, after)) & (3 * here < before + after) & (here > NOISE)
        marked |= (np.r_[is_dip, False] | np.r_[False, is_dip]) & ~is_coarse
    return np.asarray(marked)


def _roots(sweep: Sweep, part: Callable[[Array], Array]) -> Array:
    """Where a part of S changes its sign, by the Illinois method."""
    values = part(sweep.closed(sweep.x, sweep.H)[:, 0, 0])
    k = np.flatnonzero((values[:-1] * values[1:] <= 0) & (values[:-1] != 0) & ~sweep.is_coarse())
    a, b, at_a, at_b = sweep.x[k], sweep.x[k + 1], values[k], values[k + 1]
    for _ in range(12):
        c = (a * at_b - b * at_a) / (at_b - at_a)
        at_c = part(sweep.closed(c)[:, 0, 0])
        has_crossed = at_c * at_b < 0
        a, at_a = np.where(has_crossed, b, a), np.where(has_crossed, at_b, at_a / 2)
        step, b, at_b = abs(c - b), c, at_c
        if np.all(step <= 1e-13 * b):
            break
    return b
