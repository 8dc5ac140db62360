"""Locating the peaks of a gain that can be evaluated at many frequencies at once."""

from collections.abc import Callable

import numpy as np

from ctrlbmi.runtime.arrays import Array

Gains = Callable[[Array], Array]
Point = tuple[float, float]  # a frequency and its gain


def local_maxima(values: Array) -> Array:
    """The indices of the local maxima of a sequence, highest first."""
    is_peak = np.ones(len(values), bool)
    is_peak[1:] = values[1:] > values[:-1]
    is_peak[:-1] &= values[:-1] >= values[1:]
    peaks = is_peak.nonzero()[0]
    return peaks[(-values[peaks]).argsort()]


def gain_of(point: Point) -> float:
    """A point's gain."""
    return point[1]


def bracketed(
    grid: Array, gains: Array, count: int, last: int
) -> tuple[Point, list[list[Point]], list[Point]]:
    """Of the `count` highest local maxima: the highest, those worth refining, and the others.

    One that is worth refining lies before the index `last`, and comes with its two neighbours.
    """
    order = local_maxima(gains)[:count].tolist()
    if not order:
        raise np.linalg.LinAlgError("the gains have no digits left")

    def point(i: int) -> Point:
        return grid.item(i), gains.item(i)

    best = point(order[0])
    inner = [i for i in order if 0 < i < last and gains.item(i) > 0.6 * best[1] > 0]
    brackets = [[point(i - 1), point(i), point(i + 1)] for i in inner]
    return best, brackets, [point(i) for i in order if i not in inner]


def refine(
    gains: Gains,
    brackets: list[list[Point]],
    best: float,
    rivalry: float,
    accuracy: float,
    turns: int,
) -> list[Point]:
    """Close three-point brackets in on their peaks, all in the same calls to `gains`.

    A peak that cannot come within the share `rivalry` of the `best` gain is left where it is.
    """
    active = list(range(len(brackets)))
    for turn in range(turns):
        trials: dict[int, list[float]] = {}
        for k in active:
            (a, fa), (b, fb), (c, fc) = brackets[k]
            vertex, promise = _vertex(brackets[k])
            drop = 1 - min(fa, fc) / fb
            if promise < accuracy and (turn > 0 or drop < 1e-3):
                continue
            if fb * (1 + 4 * promise + (drop if turn == 0 else 0)) < best * (1 - rivalry):
                continue
            spread = min(
                max(abs(vertex - b) / 4, 1e-3 * (c - a)), (vertex - a) / 2, (c - vertex) / 2
            )
            trials[k] = [vertex - spread, vertex, vertex + spread]
        if not trials:
            break
        active = list(trials)
        values = gains(np.array(list(trials.values())).ravel()).reshape(-1, 3).tolist()
        for k, found in zip(active, values, strict=True):
            points = sorted((dict(zip(trials[k], found, strict=True)) | dict(brackets[k])).items())
            top = points.index(max(points[1:-1], key=gain_of))
            brackets[k] = points[top - 1 : top + 2]
            best = max(best, points[top][1])
    return [bracket[1] for bracket in brackets]


def _vertex(bracket: list[Point]) -> tuple[float, float]:
    """Where the peak should be, and the share that it should gain.

    The parabola is fitted to the inverse square of the gain, which is exact for one resonance.
    """
    (a, fa), (b, fb), (c, fc) = bracket
    left = ((fb / max(fa, 1e-9 * fb)) ** 2 - 1) / (b - a)
    right = ((fb / max(fc, 1e-9 * fb)) ** 2 - 1) / (c - b)
    curvature = (left + right) / (c - a)
    if not curvature > 0:
        return b, 0.0
    step = (left / curvature - (b - a)) / 2
    return b + step, curvature * step * step / 2
