"""The best H-infinity level at full order, bracketed by the Riccati conditions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ctrlbmi.methods.riccati.control_problem import ControlProblem
from ctrlbmi.methods.riccati.equations import NoSolution, Stabilizing
from ctrlbmi.methods.riccati.pointwise import pointwise_bound
from ctrlbmi.models.extended import floats, is_extended, to_flint
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.proofs.arithmetic import is_positive_definite
from ctrlbmi.runtime.arrays import Array, largest_gain
from ctrlbmi.runtime.run import Run

NEGLIGIBLE, LARGEST = 1e-7, 1e40  # the levels that are searched, on a conditioned plant
TRUSTED_ERROR = 1e-7
SHIFTS = (0.0, 1e-7, 1e-5, 1e-3)
EXTENDED_NOISE = 1e-50


@dataclass(frozen=True)
class Verdict:
    """The outcome of a test. A level may be neither reached nor ruled out."""

    solutions: tuple[Array, Array] | None = None  # X and Y, if the level is reached
    proved: float = 0.0  # no controller does better than this
    guess: float = 0.0  # where the optimum seems to be


@dataclass(frozen=True)
class Bracket:
    """No controller beats `proved`; the Riccati conditions hold at `reached`."""

    proved: float
    reached: float


class LevelTest:
    """The conditions of Doyle, Glover, Khargonekar and Francis on one continuous plant."""

    def __init__(self, plant: GeneralizedPlant, *, as_regular: bool = False) -> None:
        self.plant = plant
        self.control, self.estimation = (
            ControlProblem(view, as_regular=as_regular) for view in (plant, plant.dual)
        )
        self.regular = self.control.regular and self.estimation.regular
        self.floor = max(self.control.floor, self.estimation.floor)

    def __call__(self, level: float, *, proving: bool = True) -> Verdict:
        """Test a level. It is ruled out only by a violation well above the measured error."""
        if level <= self.floor * (1 + 1e-12):
            return Verdict(proved=self.floor)
        found = []
        for riccati, plant in ((self.control, self.plant), (self.estimation, self.plant.dual)):
            try:
                solution = riccati.solve(level)
            except NoSolution as failure:
                if is_extended(riccati.A0):  # these eigenvalues are on the axis beyond doubt
                    return Verdict(proved=level * (len(failure.frequencies) > 0))
                bound = proving and pointwise_bound(plant, failure.frequencies, level)
                return Verdict(proved=bound)
            except np.linalg.LinAlgError:
                return Verdict()
            is_semidefinite = _is_semidefinite(solution, level)
            if not is_semidefinite:
                return Verdict(proved=0.0 if is_semidefinite is None else level)
            found.append(solution)
        X, Y = found
        coupling = _coupling(X.X, Y.X) / level
        if coupling < 1:
            return Verdict((X.X, Y.X), guess=level * coupling)
        clear = max(X.error, Y.error) < min(TRUSTED_ERROR, 1e-3 * (coupling - 1))
        return Verdict(proved=level if clear else 0.0, guess=level * coupling)

    def bracket(
        self, accuracy: float, run: Run, start: float = 1.0, least: float = NEGLIGIBLE
    ) -> Bracket:
        """Close in on the optimum, to a relative `accuracy`."""
        proved, low, high = self.floor, self.floor, np.inf
        level, stride = max(start, 1.5 * low), 4.0
        guesses: list[tuple[float, float]] = []
        while not run.expired and level < LARGEST and high > max(low * (1 + accuracy), least):
            verdict = self(level)
            proved = max(proved, verdict.proved)
            if verdict.solutions is None:
                low = max(level, proved)
            else:
                high = level
            if verdict.guess > 0:
                guesses.append((np.log(level), np.log(verdict.guess / level)))
            if np.isinf(high):
                level, stride = low * stride, min(stride**1.5, 1e6)
            elif low == 0:
                level, stride = max(high / stride, least), min(stride**1.5, 1e4)
            else:
                level = _next_level(low, high, guesses if verdict.guess else [], accuracy)
        return Bracket(min(proved, high), high)


def _is_semidefinite(solution: Stabilizing, level: float) -> bool | None:
    """Whether a Riccati solution is, or None if its error leaves that open."""
    X = solution.X
    if is_extended(X):
        if solution.error > EXTENDED_NOISE:
            return None
        noise = 1e6 * EXTENDED_NOISE * max(level, abs(floats(X)).max(initial=0))
        return is_positive_definite(to_flint(X + noise * np.eye(len(X))).mid())
    if solution.error > 1e-3:
        return None
    values = np.linalg.eigvalsh(X / level)
    noise = (1e3 * solution.error + 1e-9) * max(1.0, values.max(initial=0))
    if values.min(initial=0) >= -noise:
        return True
    return False if solution.error < TRUSTED_ERROR and values[0] < -1e3 * noise else None


def _coupling(X: Array, Y: Array) -> float:
    """The root of the spectral radius of X Y, for semidefinite matrices."""
    if not is_extended(X):
        left, right = (V * np.sqrt(np.maximum(w, 0)) for w, V in map(np.linalg.eigh, (X, Y)))
        return largest_gain(left.T @ right)
    power, logarithm = to_flint(X) * to_flint(Y), 0.0
    for k in range(30):  # the trace of a high power is its largest eigenvalue's
        trace = power.trace().mid()
        if not trace > 0:
            return 0.0
        logarithm += float(trace.log()) / 2**k
        power = (power * power / trace**2).mid()
    return math.exp(logarithm / 2)


def _next_level(low: float, high: float, guesses: list[tuple[float, float]], step: float) -> float:
    """A secant step towards a coupling of one, where that is safe; else bisection."""
    if len(guesses) > 1 and len(guesses) % 4 and guesses[-1][1] != guesses[-2][1]:
        (a, fa), (b, fb) = guesses[-2:]
        root = b - fb * (b - a) / (fb - fa) + 0.4 * step * np.sign(fb)
        if np.log(low) < root < np.log(high):
            return float(np.exp(root))
    return float(np.sqrt(low * high))


def optimal_level(
    plant: GeneralizedPlant, accuracy: float, run: Run, least: float, start: float = 1.0
) -> Bracket:
    """Bracket the optimum of a conditioned continuous plant, singular or not, down to `least`.

    Zeros on the axis leave the Riccati equations without a solution. Then the axis is moved to
    the right: a loop's peak gain on that line is at most its norm, so the bound stays valid. What
    such zeros themselves impose is added point by point.
    """
    proved = 0.0
    for test, pointwise in _solvable_tests(plant, run):
        proved = max(proved, pointwise)
        if test is not None:
            test.floor = max(test.floor, proved)
            found = test.bracket(accuracy, run, start, least)
            proved = max(proved, found.proved)
            if found.reached <= max(proved * (1.002 + accuracy), least) or run.expired:
                return Bracket(proved, max(proved, found.reached))
    return Bracket(proved, np.inf)


def is_ruled_out(plant: GeneralizedPlant, level: float, run: Run) -> bool:
    """Whether the tests of `optimal_level` prove a level to be a lower bound."""
    for test, pointwise in _solvable_tests(plant, run):
        if pointwise >= level:
            return True
        if test is not None:
            return test(level).proved >= level
    return False


def shifts(plant: GeneralizedPlant) -> tuple[float, ...]:
    """How far to move the axis, in turn. With long numbers it can be far below every pole."""
    if not is_extended(plant.system.A):
        return SHIFTS
    speeds = abs(np.linalg.eigvals(floats(plant.system.A - bool(plant.dt) * np.eye(plant.order))))
    return 0.0, 1e-7 * max(speeds[speeds > 1e-8].min(initial=1), 1e-5)


def _solvable_tests(plant: GeneralizedPlant, run: Run) -> Iterator[tuple[LevelTest | None, float]]:
    """For each shift of the axis, its test; or None, and the bound of the zeros that are on it."""
    for shift in shifts(plant):
        if run.expired:
            return
        test = LevelTest(plant.shifted(-shift))
        failures = [_axis_zeros(riccati) for riccati in (test.control, test.estimation)]
        bounds = [
            pointwise_bound(view, frequencies)
            for view, frequencies in zip((plant, plant.dual), failures, strict=True)
            if frequencies is not None
        ]
        yield None if bounds else test, max(bounds, default=0.0)


def _axis_zeros(riccati: ControlProblem) -> Array | None:
    try:
        return None if riccati.has_room() else np.zeros(1)
    except NoSolution as failure:
        if is_extended(riccati.A0):  # it names just one, and all are modes of A0
            poles = np.linalg.eigvals(floats(riccati.A0))
            return np.union1d(abs(poles.imag[abs(poles.real) < 1e-9 * abs(poles)]), [0.0])
        return np.union1d(failure.frequencies, [0.0])
    except np.linalg.LinAlgError:
        return np.zeros(1)
