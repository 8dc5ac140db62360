"""Follows the peaks of a loop's gain from one iterate to the next, with no Hamiltonian test."""

import math

import numpy as np

from ctrlbmi.analysis.peaks import Point, bracketed, gain_of, refine
from ctrlbmi.analysis.response import half_plane_poles
from ctrlbmi.problem.evaluation.modal import ModalResponse
from ctrlbmi.runtime.arrays import Array

INFINITE = 1e30
SWEEPS = [np.linspace(0, 1, count) for count in range(10, 41)]  # about four points a decade
AROUND = np.array([[1 - 2e-3], [1.0], [1 + 2e-3]])
RESONANCES = 24
RIVALS = 5  # how many peaks are refined
ACCURACY, TURNS = 2e-8, 8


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
        best, brackets, others = bracketed(grid, response.gains(grid), RIVALS, len(grid) - 2)
        if best[1] > ceiling:
            return best
        peaks = refine(response.gains, brackets, best[1], rivalry, ACCURACY, TURNS)
        self.recent = np.array([omega for omega, _ in peaks])
        self.peaks = peaks + others
        return max([best, *peaks], key=gain_of)

    def _grid(self, poles: Array) -> Array:
        if len(poles) == 0:
            return np.zeros(1)
        moduli = np.fmin(abs(poles), INFINITE)  # a discrete pole at -1 has no finite frequency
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
