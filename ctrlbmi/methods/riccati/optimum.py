"""One plant's full-order optimum, and controllers that come near it."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.methods.riccati import h2
from ctrlbmi.methods.riccati.hinf import central_controller
from ctrlbmi.methods.riccati.levels import NEGLIGIBLE, LevelTest, is_ruled_out, optimal_level
from ctrlbmi.methods.riccati.regularization import Weights, heaviest, patterns, regularized
from ctrlbmi.models.balancing import transformed
from ctrlbmi.models.conditioning import Conditioned, condition
from ctrlbmi.models.controller_forms import companions, rounded_balanced
from ctrlbmi.models.extended import extended_precision, is_extended
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run
from ctrlbmi.runtime.watchdog import on_time

WATCHED = 200  # states, from which one Riccati equation takes a good part of a second
WATCHED_SIGNALS = 400
LARGEST_EXTENDED = 30  # states; there one extended Riccati equation takes about a second
MOST_EXTENDED_ENTRIES = 100_000  # of D
LARGEST_CONFIRMED, STIFF = 12, 1e-3
DISTURBANCE = 4e-15  # relative, of the entries of a copy that gives a second opinion
LOWEST = 1e-24  # of the levels that are searched, on a conditioned plant
DEEPEST, EXTENDED_DEEPEST = 13.0, 36.0  # decades by which regularizing weights may fall


def _is_large(plant: GeneralizedPlant) -> bool:
    """Whether one step may take so long that it must be watched."""
    return plant.order > WATCHED or max(plant.system.D.shape) > WATCHED_SIGNALS


@dataclass(frozen=True)
class Optimum:
    """A conditioned plant, and in its units a proved bound and where the optimum seems to be."""

    image: Conditioned
    norm: str
    proved: float = 0.0
    reached: float = math.inf
    least: float = NEGLIGIBLE  # no lower level is worth aiming at
    _in_floats: Conditioned | None = None  # if `image` is extended

    @classmethod
    def of(
        cls,
        plant: GeneralizedPlant,
        norm: str,
        accuracy: float,
        run: Run,
        negligible: float = math.inf,
    ) -> "Optimum":
        """Find the full-order optimum, or that it is below a `negligible` norm."""
        image = condition(plant, continuous=norm == "hinf")
        least = float(np.clip(negligible / image.norm_unit(norm), LOWEST, NEGLIGIBLE))
        unknown = cls(image, norm, least=least)
        work = functools.partial(unknown._found, accuracy, run)
        return on_time(work, unknown, run) if _is_large(plant) else work()

    @property
    def unit(self) -> float:
        """What a norm of one is worth on the user's plant."""
        return self.image.norm_unit(self.norm)

    @property
    def is_extended(self) -> bool:
        return is_extended(self.image.plant.system.A)

    @property
    def is_expensive(self) -> bool:
        """Whether its equations take so long that only the likeliest candidates are worth it."""
        return self.is_extended and self.image.plant.order > LARGEST_CONFIRMED

    @property
    def in_floats(self) -> "Optimum":
        """The same with its plant in floats."""
        return replace(self, image=self._in_floats or self.image, _in_floats=None)

    @property
    def rounded_plant(self) -> GeneralizedPlant:
        """The conditioned plant in floats."""
        return self.in_floats.image.plant

    def lengthened(self) -> "Optimum | None":
        """The same with its plant in long numbers, if it is small enough and not so already."""
        system = self.image.plant.system
        is_small = system.order <= LARGEST_EXTENDED and system.D.size <= MOST_EXTENDED_ENTRIES
        if is_small and not self.is_extended:
            with extended_precision(), contextlib.suppress(np.linalg.LinAlgError):
                return replace(
                    self, image=self.image.in_extended_precision(), _in_floats=self.image
                )
        return None

    def extended(self, accuracy: float, run: Run) -> "Optimum | None":
        """The optimum found again with long numbers, if it can be."""
        longer = self.lengthened()
        with extended_precision():
            return longer and longer._found(accuracy, run)

    def confirmed(self, accuracy: float, run: Run) -> "Optimum":
        """This optimum, or a truer one, after a second opinion on its bound.

        With poles near the axis, a small residual does not show that a Riccati solution is
        accurate. So a small plant is tested again with long numbers. For a larger one, a copy that
        rounds differently must bracket the optimum alike, or the bound is charged their scatter.
        """
        plant, level = self.image.plant, self.proved * (1 - 1e-7)
        if not 0 < plant.order <= WATCHED or self.proved <= self.least or self.is_extended:
            return self
        poles = np.linalg.eigvals(plant.system.A - bool(plant.dt) * np.eye(plant.order))
        if abs(poles.real).min() > STIFF * abs(poles).max():
            return self
        if plant.order > LARGEST_CONFIRMED:
            copy, safe = self._disturbed(1), level * (1 - accuracy)
            above = max(self.proved, self.reached) * (1 + accuracy)
            if copy._rules_out(level, run) and not (
                above < math.inf and copy._rules_out(above, run)
            ):
                return replace(self, proved=safe)
            if plant.order > LARGEST_EXTENDED:
                copies = (copy, self._disturbed(-1))
                bounds = [level, *(each._found(accuracy, run).proved for each in copies)]
                scatter = max(0.0, max(bounds) * (1 - accuracy) - min(bounds))
                return replace(self, proved=max(0.0, min(bounds) * (1 - accuracy) - 3 * scatter))
        longer = self.lengthened()
        if longer is not None and longer._rules_out(level, run):
            return replace(self, proved=level)
        return self.extended(accuracy, run) or replace(self, proved=0.0)

    def _disturbed(self, sign: int) -> "Optimum":
        """The same in other state coordinates, with errors in A well above its rounding."""
        plant = self.image.plant
        noise = np.cos(np.arange(plant.order**2) ** 2.0).reshape(plant.order, -1)
        system = replace(plant.system, A=plant.system.A * (1 + sign * DISTURBANCE * noise))
        T = np.eye(plant.order)[::-sign] * (1 + 0.3 * noise[0])
        turned = replace(plant, system=transformed(system, T))
        return replace(self, image=replace(self.image, plant=turned))

    def proves(self, bound: float, run: Run) -> bool:
        """Whether no controller beats a norm, in the user's units. Long numbers test it anew."""
        level = bound / self.unit
        return self._rules_out(level, run) if self.is_extended else self.proved >= level

    def _rules_out(self, level: float, run: Run) -> bool:
        with self._precision(), contextlib.suppress(np.linalg.LinAlgError):
            if self.norm == "h2":
                return h2.h2_lower_bound(self.image.plant, run) >= level
            return is_ruled_out(self.image.plant, level, run)
        return False

    def _precision(self) -> contextlib.AbstractContextManager[None]:
        return extended_precision() if self.is_extended else contextlib.nullcontext()

    def _found(self, accuracy: float, run: Run) -> "Optimum":
        plant = self.image.plant
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if self.norm == "h2":
                bound = h2.h2_lower_bound(plant, run)
                return replace(self, proved=bound, reached=bound or math.inf)
            found = optimal_level(plant, accuracy, run, self.least, self.proved * 1.01 or 1.0)
            return replace(self, proved=found.proved, reached=found.reached)
        return replace(self, proved=0.0, reached=math.inf)

    def level_within(self, tol: float) -> float:
        """The level to aim at."""
        return max(min(self.reached, self.proved * (1 + tol / 2)), self.least) * (1 + tol)

    def heaviest_weights(self, pattern: Array, tol: float, run: Run) -> Iterator[Array]:
        """Regularizing weights of a pattern that raise the optimum by at most half of `tol`."""
        level = self.level_within(tol) / (1 + tol / 2)

        def passes(weights: Array) -> bool:
            return not run.expired and self._reaches(self._weighted(weights, level), level)

        found = heaviest(pattern, passes, EXTENDED_DEEPEST if self.is_extended else DEEPEST)
        return (weights * math.sqrt(level) for weights in found)

    def controllers(self, tol: float, run: Run) -> Iterator[System]:
        """Candidates for the user's plant within about `tol` of the optimum, the slowest first."""

        def candidates() -> Iterator[System | None]:
            for pattern in patterns(self.rounded_plant)[: 1 if self.is_expensive else None]:
                for weights in self.heaviest_weights(pattern, tol, run):
                    plant = regularized(self.image.plant, weights)
                    yield self._controller(plant, self.level_within(tol))

        return self.stepwise(candidates(), run)

    def descents(self, tol: float, run: Run) -> Iterator[Iterator[System]]:
        """Series of candidates that owe nothing to the bound: the optima of ever less regularized
        plants, for each way to regularize."""
        ways = (Weights.of(1, 1), Weights.of(1, 0, 1e-3), Weights.of(1, 0, 1))
        return (self.stepwise(self._descending(way, tol, run), run) for way in ways)

    def stabilizing_controllers(self, run: Run) -> Iterator[System]:
        """Candidates that aim at stability alone."""
        return self.stepwise(h2.stabilizing_controllers(self.image.plant), run)

    def _descending(self, pattern: Weights, tol: float, run: Run) -> Iterator[System | None]:
        level, yielded = max(self.proved, 1.0), math.inf
        for depth in np.arange(0, EXTENDED_DEEPEST if self.is_extended else DEEPEST):
            plant = self._weighted(np.array(pattern) * 10**-depth, level)
            with contextlib.suppress(np.linalg.LinAlgError):
                if self.norm == "h2":
                    found = h2.h2_optimum(plant)
                else:
                    test = LevelTest(plant, as_regular=True)
                    found = test.bracket(tol / 2, run, level, self.least).reached
                if 0 < found < math.inf:
                    level = found
                    if level < yielded * (1 - tol):
                        yielded = level
                        yield self._controller(plant, level * (1 + tol))

    def _weighted(self, weights: Array, level: float) -> GeneralizedPlant:
        return regularized(self.image.plant, weights * math.sqrt(level))

    def _reaches(self, plant: GeneralizedPlant, level: float) -> bool:
        with contextlib.suppress(np.linalg.LinAlgError):
            if self.norm == "h2":
                return 0 < h2.h2_optimum(plant) <= level
            test = LevelTest(plant, as_regular=True)
            return test.regular and test(level, proving=False).solutions is not None
        return False

    def _controller(self, plant: GeneralizedPlant, level: float) -> System | None:
        with contextlib.suppress(np.linalg.LinAlgError):
            if self.norm == "hinf":
                return central_controller(plant, level)
            plant, Dk = h2.without_feedthrough(plant)
            K = h2.h2_controller(plant)
            return replace(K, D=K.D + Dk)
        return None

    def stepwise(self, source: Iterator[System | None], run: Run) -> Iterator[System]:
        """Restore each candidate. The precision and the clock are set for one step at a time."""

        def step() -> System | None:
            with self._precision():
                for K in source:
                    with contextlib.suppress(np.linalg.LinAlgError):
                        if K is not None:
                            return self.image.restore(K)
            return None

        is_large = _is_large(self.image.plant)
        while not run.expired and (K := on_time(step, None, run) if is_large else step()):
            with contextlib.suppress(np.linalg.LinAlgError):
                if self.is_extended:
                    yield from companions(K)
                    yield rounded_balanced(self.image.source, K)
                else:
                    yield K
