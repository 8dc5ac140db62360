"""The best H-infinity level at full order, bracketed by the Riccati conditions."""

from dataclasses import dataclass

import numpy as np

from ctrlbmi.plants.partition import Partition
from ctrlbmi.riccati.sides import NoSolution, Side
from ctrlbmi.runtime.arrays import Array, largest_gain
from ctrlbmi.runtime.run import Run

NEGLIGIBLE, LARGEST = 1e-7, 1e12  # the levels that are searched, on a conditioned plant
TRUSTED_ERROR = 1e-7
SHIFTS = (0.0, 1e-7, 1e-5, 1e-3)


@dataclass(frozen=True)
class Verdict:
    """The outcome of a test. A level may be neither reached nor ruled out."""

    solutions: tuple[Array, Array] | None = None  # X and Y, if the level is reached
    proved: float = 0.0  # no controller does better than this
    guess: float = 0.0  # where the optimum seems to be
    margin: float = 0.0  # about how slow the loop's slowest pole would be


@dataclass(frozen=True)
class Bracket:
    """No controller beats `proved`; the Riccati conditions hold at `reached`."""

    proved: float
    reached: float


class LevelTest:
    """The conditions of Doyle, Glover, Khargonekar and Francis on one continuous plant."""

    def __init__(self, plant: Partition) -> None:
        self.plant = plant
        self.control, self.estimation = Side(plant), Side(plant.dual)
        self.regular = self.control.regular and self.estimation.regular
        self.floor = max(self.control.floor, self.estimation.floor)

    def __call__(self, level: float) -> Verdict:
        """Test a level. It is ruled out only by a violation well above the measured error."""
        if level <= self.floor * (1 + 1e-12):
            return Verdict(proved=self.floor)
        found = []
        for side, plant in ((self.control, self.plant), (self.estimation, self.plant.dual)):
            try:
                solution = side.solve(level)
            except NoSolution as failure:
                return Verdict(proved=_pointwise_bound_near(plant, failure.frequencies))
            except np.linalg.LinAlgError:
                return Verdict()
            if solution.error > 1e-3:
                return Verdict()
            values, vectors = np.linalg.eigh(solution.X / level)
            noise = (1e3 * solution.error + 1e-9) * max(1.0, values.max(initial=0))
            if values.min(initial=0) < -noise:
                clear = solution.error < TRUSTED_ERROR and values[0] < -1e3 * noise
                return Verdict(proved=level if clear else 0.0)
            found.append((solution, vectors * np.sqrt(np.maximum(values, 0))))
        (X, X_root), (Y, Y_root) = found
        coupling = largest_gain(X_root.T @ Y_root)
        if coupling < 1:
            return Verdict((X.X, Y.X), guess=level * coupling, margin=min(X.margin, Y.margin))
        clear = max(X.error, Y.error) < min(TRUSTED_ERROR, 1e-3 * (coupling - 1))
        return Verdict(proved=level if clear else 0.0, guess=level * coupling)

    def bracket(
        self, accuracy: float, run: Run, start: float = 1.0, least: float = NEGLIGIBLE
    ) -> Bracket:
        """Close in on the optimum, to a relative `accuracy`."""
        proved, low, high = self.floor, self.floor, np.inf
        level, stride = max(start, 1.5 * low), 4.0
        guesses: list[tuple[float, float]] = []
        while not run.expired and least / 200 < level < LARGEST and high > low * (1 + accuracy):
            verdict = self(level)
            proved = max(proved, verdict.proved)
            if verdict.solutions is None:
                low = max(level, proved)
            else:
                high = level
            if verdict.guess > 0:
                guesses.append((np.log(level), np.log(verdict.guess / level)))
            if np.isinf(high):
                level, stride = low * stride, min(2 * stride, 100)
            elif low == 0:
                level, stride = high / stride, min(2 * stride, 100)
            else:
                level = _next_level(low, high, guesses if verdict.guess else [], accuracy)
        return Bracket(min(proved, high), high)


def _next_level(low: float, high: float, guesses: list[tuple[float, float]], step: float) -> float:
    """A secant step towards a coupling of one, where that is safe; else bisection."""
    if len(guesses) > 1 and len(guesses) % 4 and guesses[-1][1] != guesses[-2][1]:
        (a, fa), (b, fb) = guesses[-2:]
        root = b - fb * (b - a) / (fb - fa) + 0.4 * step * np.sign(fb)
        if np.log(low) < root < np.log(high):
            return float(np.exp(root))
    return float(np.sqrt(low * high))


def optimal_level(plant: Partition, accuracy: float, run: Run, least: float) -> Bracket:
    """Bracket the optimum of a conditioned continuous plant, singular or not.

    Zeros on the axis leave the Riccati equations without a solution. Then the axis is moved to
    the right: a loop's peak gain on that line is at most its norm, so the bound stays valid. What
    such zeros themselves impose is added point by point.
    """
    proved = 0.0
    for shift in SHIFTS:
        if run.expired:
            break
        test = LevelTest(plant.shifted(-shift))
        failures = [_axis_zeros(side) for side in (test.control, test.estimation)]
        for view, frequencies in zip((plant, plant.dual), failures, strict=True):
            if frequencies is not None:
                proved = max(proved, _pointwise_bound_near(view, frequencies))
        if all(frequencies is None for frequencies in failures):
            found = test.bracket(accuracy, run, max(1.0, 2 * proved), least)
            proved = max(proved, found.proved)
            if found.reached <= max(proved * 1.002, least) or run.expired:
                return Bracket(proved, max(proved, found.reached))
    return Bracket(proved, np.inf)


def _axis_zeros(side: Side) -> Array | None:
    try:
        return None if side.solve(np.inf).error < 1e-3 else np.zeros(1)
    except NoSolution as failure:
        return np.union1d(failure.frequencies, [0.0])
    except np.linalg.LinAlgError:
        return np.zeros(1)


def _pointwise_bound_near(plant: Partition, frequencies: Array) -> float:
    """The best pointwise bound at and between some frequencies."""
    edges = np.union1d(frequencies[:8], [0.0])
    omega = np.r_[edges, (edges[1:] + edges[:-1]) / 2]
    return max(_pointwise_bound(plant, 1j * value) for value in omega)


def _pointwise_bound(plant: Partition, s: complex) -> float:
    """A gain that every stable loop has at the point s, whatever the controller.

    If (xi, eta) annihilates ``[A - sI, B2; C1, D12]`` from the left, then ``eta' T(s)`` equals
    ``xi' B1 + eta' D11``. The bound is the largest such gain.
    """
    b, n = plant.blocks, plant.order
    pencil = np.vstack(
        [np.hstack([b["A"] - s * np.eye(n), b["B2"]]), np.hstack([b["C1"], b["D12"]])]
    )
    U, values, _ = np.linalg.svd(pencil)
    null = U[:, int(np.sum(values > 2e-15 * values.max(initial=0))) :]
    _, weights, Vt = np.linalg.svd(null[n:], full_matrices=False)
    sound = weights > 1e-9
    directions = null @ Vt[sound].conj().T / weights[sound]
    return largest_gain(directions.conj().T @ np.vstack([b["B1"], b["D11"]]))
