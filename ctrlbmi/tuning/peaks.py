"""Follows the peaks of a loop's gain from one iterate to the next, with no Hamiltonian test."""

import math

import numpy as np

from ctrlbmi.analysis.response import Gains, half_plane_poles, local_maxima
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.tuning.modal import ModalResponse

INFINITE = 1e30
SWEEPS = [np.linspace(0, 1, count) for count in range(10, 41)]  # about four points a decade
AROUND = np.array([[1 - 2e-3], [1.0], [1 + 2e-3]])
RESONANCES = 24
RIVALS = 5  # how many peaks are refined
ACCURACY = 1e-8

Point = tuple[float, float]  # a frequency and its gain


class PeakTracker:
    """Remembers where the peaks were, and the frequencies that it was once found to miss."""

    def __init__(self) -> None:
        self.recent = np.zeros(0)
        self.missed = np.zeros(0)
        self.peaks: list[Point] = []  # the local maxima at the last full look

    def add_missed(self, omega: float) -> None:
        """Always look at this frequency, where an exact norm found a higher peak."""
        self.missed = np.append(self.missed[-9:], min(omega, INFINITE))

    def highest(self, response: ModalResponse, ceiling: float, rivalry: float = 0.0) -> Point:
        """The highest peak; or any point above `ceiling`, when one turns up.

        Peaks within the share `rivalry` of the highest are located as well as it is.
        """
        grid = self._grid(half_plane_poles(response.poles, response.system.dt))
        gains = response.gains(grid)
        order = local_maxima(gains)[:RIVALS].tolist()
        if not order:
            raise np.linalg.LinAlgError
        points = list(zip(grid.tolist(), gains.tolist(), strict=True))
        best = points[order[0]]
        if best[1] > ceiling:
            return best
        inner = [i for i in order if 0 < i < len(grid) - 2 and gains[i] > 0.6 * best[1] > 0]
        peaks = _refine(response.gains, [points[i - 1 : i + 2] for i in inner], best[1], rivalry)
        self.recent = np.array([omega for omega, _ in peaks])
        self.peaks = peaks + [points[i] for i in order if i not in inner]
        return max([best, *peaks], key=_gain)

    def _grid(self, poles: Array) -> Array:
        if len(poles) == 0:
            return np.zeros(1)
        moduli = abs(poles)
        low, high = moduli.min() / 4 + 1e-100, moduli.max() * 4 + 1e-99
        sharp = poles[poles.imag > -poles.real]
        if len(sharp) > RESONANCES:
            sharp = sharp[(-sharp.real).argsort()[:RESONANCES]]
        at, width = sharp.imag, sharp.real
        sweep = SWEEPS[min(max(int(4 * math.log10(high / low)) - 10, 0), len(SWEEPS) - 1)]
        parts = [low * (high / low) ** sweep, at, at + width, at - width, self.missed]
        grid = np.concatenate([(0.0, INFINITE), *parts, (AROUND * self.recent).ravel()])
        grid.sort()
        distinct = grid[1:] > grid[:-1] * (1 + 1e-11)
        return grid if distinct.all() else grid[np.append(True, distinct)]


def _gain(point: Point) -> float:
    return point[1]


def _refine(gains: Gains, brackets: list[list[Point]], best: float, rivalry: float) -> list[Point]:
    """Close three-point brackets in on their peaks, all in the same calls to `gains`."""
    active = list(range(len(brackets)))
    for turn in range(8):
        trials: dict[int, list[float]] = {}
        for k in active:
            (a, fa), (b, fb), (c, fc) = brackets[k]
            vertex, promise = _vertex(brackets[k])
            drop = 1 - min(fa, fc) / fb
            if promise < ACCURACY and (turn > 0 or drop < 1e-3):
                continue
            if fb * (1 + 4 * promise + (drop if turn == 0 else 0)) < best * (1 - rivalry):
                continue
            spread = min(max(abs(vertex - b) / 4, 1e-3 * (c - a)), (vertex - a) / 2, (c - vertex) / 2)
            trials[k] = [vertex - spread, vertex, vertex + spread]
        if not trials:
            break
        active = list(trials)
        values = gains(np.array(list(trials.values())).ravel()).reshape(-1, 3).tolist()
        for k, found in zip(active, values, strict=True):
            points = sorted((dict(zip(trials[k], found, strict=True)) | dict(brackets[k])).items())
            top = points.index(max(points[1:-1], key=_gain))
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
