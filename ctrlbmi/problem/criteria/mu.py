"""The peak of the D-scaled bound on mu, with the best scalings at each frequency."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ctrlbmi.problem.criteria.criterion import Criterion, Evidence, Undecided
from ctrlbmi.problem.evaluation.frequency import ScaledResponse
from ctrlbmi.problem.evaluation.iterate import Iterate, Term
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.problem.evaluation.scalings import BlockStructure, Scaled
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array

PER_DECADE, MOST_POINTS, MOST_HALVINGS = 4, 60, 8
TURNS = 4  # of the delays' phase, that the grid follows
RESONANT = 0.05  # poles with less damping get a frequency that follows them
SURVEYING, SHARPEST = 600.0, 5000.0
MISSED = 4e-4  # the share by which a peak may rise between two frequencies


@dataclass
class Grid:
    """What one descent keeps: each model's frequencies, and the last scalings there."""

    omega: list[Array]
    D: list[Array] | None = None


@dataclass(frozen=True, kw_only=True)
class ScaledPeak(Criterion):
    """The peak of mu for complex blocks, over all the models, with each output times its weight.

    A good design makes mu flat, so the p-norm is taken over a whole grid, and not only its peaks.
    """

    name = "peak of mu"
    structure: BlockStructure
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    weights: tuple[float, ...]
    has_peaks: ClassVar[bool] = True
    honours_delays: ClassVar[bool] = True

    def terms(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        p, loops = min(sharpness, SHARPEST), at.loops(self.view)
        omega, found = self._on_grid(at, p)
        top = found.soft.max()
        soft = top + math.log(np.exp(p * (found.soft - top)).sum()) / p
        exact = soft if sharpness == math.inf else math.log(found.gains.max())

        def gradient() -> Array:
            k, u, v = self.structure.slopes(found, p)
            models = np.repeat(np.arange(len(loops)), list(map(len, omega)))[k]
            where, total = np.concatenate(omega)[k], np.zeros(at.K.shape)
            for index in np.unique(models):
                loop, own = loops[index], models == index
                G = self._response(loop).pull_back(where[own], u[own] * self.weights, v[own])
                total += loop.in_gain(G)
            return total

        return [Term(soft - math.log(self.limit), exact - math.log(self.limit), gradient)]

    def confirm(self, at: Iterate) -> bool:
        grid, loops = self._grid(at), at.loops(self.view)
        coarse, found = self._on_grid(at, SHARPEST)
        fine, peaks = self.surveyed(loops, Grid(coarse, _split(found.D, coarse)))
        grid.omega, grid.D = fine.omega, fine.D
        return max(peaks) <= math.log(found.gains.max()) + MISSED

    def surveyed(self, loops: list[Loop], known: Grid) -> tuple[Grid, list[float]]:
        """New grids, halved wherever a peak near the top could hide, and each loop's log peak.

        The scalings begin at those that are `known`, if any are.
        """
        new = list(map(frequencies, loops))
        omega, logs = ([np.zeros(0)] * len(loops) for _ in range(2))
        D = [self.structure.identity(0)] * len(loops)
        for _ in range(MOST_HALVINGS):
            starts = known.D and np.concatenate(list(map(_nearest, new, known.omega, known.D)))
            found = self.scaled(loops, new, SURVEYING, starts, 0.3)  # type: ignore[arg-type]
            heights = _split(np.log(found.gains[:, 0]), new)
            for k, part in enumerate(zip(new, _split(found.D, new), heights, strict=True)):
                order = np.argsort(np.append(omega[k], part[0]))
                for kept, added in zip((omega, D, logs), part, strict=True):
                    kept[k] = np.concatenate([kept[k], added])[order]
            top, known = max(map(max, logs)), Grid(omega, D)
            new = [_midpoints(own, values - top) for own, values in zip(omega, logs, strict=True)]
            if not any(map(len, new)):
                break
        return known, [float(each.max()) for each in logs]

    def measure(self, evidence: Evidence) -> list[Enclosure]:
        raise Undecided("a peak of mu, which is proved for a whole set and not on scenarios")

    def responses(self, loop: Loop, omega: Array) -> Array:
        """The weighted responses of one loop."""
        return self._response(loop).at(omega) * np.array(self.weights)[:, None]

    def scaled(
        self, loops: list[Loop], omega: list[Array], p: float, D: Array | None, reach: float = 0.0
    ) -> Scaled:
        """The loops' responses, one after another, under their best scalings."""
        return self.structure.best(
            np.concatenate(list(map(self.responses, loops, omega))), p, D, reach
        )

    def _response(self, loop: Loop) -> ScaledResponse:
        return ScaledResponse(loop, self.inputs, self.outputs, lambda _, T: (T, (1.0, 1.0)))

    def _grid(self, at: Iterate) -> Grid:
        if self.structure not in at.memory:
            at.memory[self.structure] = Grid([frequencies(loop) for loop in at.loops(self.view)])
        grid: Grid = at.memory[self.structure]
        return grid

    def _on_grid(self, at: Iterate, p: float) -> tuple[list[Array], Scaled]:
        grid, loops = self._grid(at), at.loops(self.view)
        moving = [_resonances(loop) for loop in loops]
        omega = list(map(np.append, grid.omega, moving))
        D = None
        if grid.D is not None:
            near = map(_nearest, moving, grid.omega, grid.D)
            D = np.concatenate([part for pair in zip(grid.D, near, strict=True) for part in pair])
        found = self.scaled(loops, omega, p, D)
        parts = zip(_split(found.D, omega), grid.omega, strict=True)
        grid.D = [own[: len(fixed)] for own, fixed in parts]
        return omega, found


def frequencies(loop: Loop, fineness: int = 1) -> Array:
    """Rising frequencies over a loop's poles, around its resonances, and to both ends."""
    (slow, fast), dt = loop.speeds, loop.system.dt
    top = math.pi / dt if dt else 5 * fast
    low = min(slow, top) / 5
    count = min(int(PER_DECADE * math.log10(top / low)), MOST_POINTS) * fineness + 2
    parts = [np.geomspace(low, top, count), low * np.array([1e-3, 0.2])]
    parts.append(top * np.array([0.85] if dt else [5, 1e3]))
    if loop.delays:
        parts.append(2 * math.pi / loop.delays.span / 8 * np.arange(1, 8 * TURNS))
    rates = loop.rates[loop.rates.imag > -2 * loop.rates.real]
    parts.append((rates.imag + rates.real * np.array([-2, -0.7, 0, 0.7, 2])[:, None]).ravel())
    omega = np.unique(np.concatenate(parts))
    omega = omega[(omega > 0) & (omega <= (top if dt else math.inf))]
    return omega[np.append(True, omega[1:] > omega[:-1] * (1 + 1e-9))]


def _midpoints(omega: Array, logs: Array) -> Array:
    """Of the intervals whose curvature could raise the gain's logarithm to near its top, 0."""
    widths = np.diff(np.log(omega))
    bends = abs(np.diff(np.diff(logs) / widths)) / (widths[1:] + widths[:-1])
    rise = np.maximum(np.append(bends, 0), np.append(0, bends)) * widths**2 / 4
    depth = -np.maximum(logs[1:], logs[:-1])
    is_coarse = (rise > MISSED + depth / 8) & (widths > 1e-8)
    return np.asarray(np.sqrt(omega[1:] * omega[:-1])[is_coarse])


def _resonances(loop: Loop) -> Array:
    return loop.rates.imag[RESONANT * loop.rates.imag > -loop.rates.real]


def _nearest(omega: Array, known: Array, D: Array) -> Array:
    """The scalings at the nearest known frequencies."""
    return D[abs(np.log(omega[:, None] / known)).argmin(1)]


def _split(stack: Array, omega: list[Array]) -> list[Array]:
    return np.split(stack, np.cumsum(list(map(len, omega)))[:-1])
