"""Routes for full order: Riccati equations, and the (R, S) inequalities. They also give the bound
that holds at every order."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.builders import projection
from ctrlbmi.core import sdp
from ctrlbmi.plants.balancing import balancing_transform, transformed
from ctrlbmi.plants.conditioning import Conditioned, condition
from ctrlbmi.plants.partition import Partition, shift
from ctrlbmi.plants.system import System
from ctrlbmi.riccati import h2
from ctrlbmi.riccati.hinf import hinf_controllers
from ctrlbmi.riccati.levels import NEGLIGIBLE, LevelTest, optimal_level
from ctrlbmi.riccati.sides import regularized
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run
from ctrlbmi.runtime.watchdog import on_time
from ctrlbmi.synthesis.keeper import Keeper
from ctrlbmi.synthesis.optimality import negligible_norm

LOWEST = 1e-24  # of the levels that are searched, on a conditioned plant
NOISE = 1e-6  # a bound this far below a negligible norm is rounding
WATCHED = 200  # states, from which one Riccati equation takes a good part of a second


@dataclass(frozen=True)
class Optimum:
    """A conditioned plant, and in its units a proved bound and where the optimum seems to be."""

    image: Conditioned
    norm: str
    proved: float
    reached: float
    least: float = NEGLIGIBLE  # no lower level is worth aiming at

    @classmethod
    def of(
        cls, plant: Partition, norm: str, accuracy: float, run: Run, negligible: float = math.inf
    ) -> "Optimum":
        """Find the full-order optimum, or that it is below a `negligible` norm."""
        image = condition(plant, continuous=norm == "hinf")
        least = float(np.clip(negligible / image.norm_unit(norm), LOWEST, NEGLIGIBLE))
        work = functools.partial(cls._found, image, norm, accuracy, least, run)
        return (
            on_time(work, cls(image, norm, 0.0, math.inf), run) if plant.order > WATCHED else work()
        )

    @classmethod
    def _found(
        cls, image: Conditioned, norm: str, accuracy: float, least: float, run: Run
    ) -> "Optimum":
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if norm == "h2":
                return cls(image, norm, h2.h2_lower_bound(image.plant, run), math.inf)
            bracket = optimal_level(image.plant, accuracy, run, least)
            return cls(image, norm, bracket.proved, bracket.reached, least)
        return cls(image, norm, 0.0, math.inf)

    @property
    def unit(self) -> float:
        """What a norm of one is worth on the user's plant."""
        return self.image.norm_unit(self.norm)

    def controllers(self, tol: float, run: Run) -> Iterator[System]:
        """Candidates for the user's plant, within about `tol` of the optimum."""
        plant = self.image.plant
        if self.norm == "h2":
            return _restored(self.image, h2.h2_controllers(plant, run))
        order = dict.fromkeys(
            (NEGLIGIBLE, self.least) if self.reached <= self.least else (self.least, NEGLIGIBLE)
        )
        floors = [f for f in order if f == self.least or not f < self.reached < math.inf]
        sources = (hinf_controllers(plant, self.reached, tol, run, floor) for floor in floors)
        return _restored(self.image, itertools.chain.from_iterable(sources))


def bound_by_full_order(keeper: Keeper, accuracy: float, run: Run) -> list[Optimum]:
    """No controller beats the best full-order one on any single plant."""
    task = keeper.task
    if task.channel is None:
        return []
    negligible = negligible_norm(task.plants, task.channel)
    optima = [
        Optimum.of(plant, task.channel.norm, accuracy, run, negligible)
        for plant in task.objective_plants
    ]
    bound = max(optimum.proved * optimum.unit for optimum in optima)
    is_zero = bound <= NOISE * negligible
    keeper.negligible = negligible if is_zero else 0.0
    keeper.raise_bound(0.0 if is_zero else bound)
    return optima


def by_riccati(keeper: Keeper, optimum: Optimum, run: Run) -> None:
    """Verify candidates until one is near enough to the bound."""
    tol = _tolerance(keeper)
    hopeless = 0
    candidates = optimum.controllers(tol, run)
    fetch = functools.partial(next, candidates, None)
    while K := on_time(fetch, None, run) if keeper.task.order > WATCHED else fetch():
        keeper.iterations += 1
        keeper.offer(K)
        hopeless += keeper.best is None and keeper.nearest[0] == 0  # it breaks a requirement
        if keeper.satisfied or hopeless > 2:
            return


def stabilizing_controllers(plant: Partition, decay: float) -> Iterator[System]:
    """Observer-based candidates whose loops decay at this rate."""
    image = condition(plant.channel([], []).shifted(decay))
    return (shift(K, -decay) for K in _restored(image, h2.stabilizing_controllers(image.plant)))


def by_lmi(keeper: Keeper, optimum: Optimum, run: Run) -> None:
    """Minimize the level, back off to the inequalities' middle, and rebuild the controller."""
    for K in lmi_controllers(optimum, _tolerance(keeper), run):
        keeper.iterations += 1
        keeper.offer(K)
        if keeper.satisfied or (keeper.closed and keeper.iterations > 2):
            return


def lmi_controllers(optimum: Optimum, tol: float, run: Run) -> Iterator[System]:
    """Candidates rebuilt from (R, S). The Riccati estimate serves only to scale the plant."""
    size = optimum.reached if NEGLIGIBLE < optimum.reached < math.inf else 1.0
    plant = scaled_for_lmis(optimum.image.plant, size)
    return _restored(optimum.image, _from_pairs(plant, tol, run))


def stabilizing_by_lmi(plant: Partition, decay: float, run: Run) -> Iterator[System]:
    """Candidates from the (R, S) inequalities of a plant that weights every state."""
    image = condition(plant.channel([], []).shifted(decay), continuous=True)
    weighted = Optimum.of(regularized(image.plant, 1.0, state=1.0), "hinf", 0.1, run)
    return (shift(K, -decay) for K in _restored(image, lmi_controllers(weighted, 1.0, run)))


def _from_pairs(plant: Partition, tol: float, run: Run) -> Iterator[System]:
    def solved(level: float | None, bound: float) -> dict[str, Array] | None:
        problem = projection.level_problem(plant, level, bound)
        v = None if run.expired else sdp.guess(problem.at(np.zeros(0)), run, wide=True)
        return None if v is None else problem.named(np.zeros(0), v)

    bounds = (1e2, 1e4, 1e6)
    levels = {bound: float(found["gamma"]) for bound in bounds if (found := solved(None, bound))}
    best = min(levels.values(), default=math.inf)
    for share, bound in itertools.product((0.5 * tol, tol, 3 * tol, 30 * tol, 1.0), levels):
        level = max(best, NEGLIGIBLE) * (1 + share)
        pair = solved(level, bound) if levels[bound] < level else None
        if pair is not None:
            with contextlib.suppress(np.linalg.LinAlgError):
                yield projection.controller_from_pair(
                    plant, pair["R"], pair["S"], level * (1 + share / 4)
                )


def scaled_for_lmis(plant: Partition, level: float) -> Partition:
    """The plant with its norms divided by `level`, in states where R and S are of like size."""
    plant = at_level(plant, level)
    T = lmi_coordinates(plant)
    return plant if T is None else replace(plant, system=transformed(plant.system, T))


def at_level(plant: Partition, level: float) -> Partition:
    """The plant with its norms divided by `level`."""
    b, root = plant.blocks, math.sqrt(level)
    scaled = {name: b[name] / root for name in ("B1", "C1", "D12", "D21")}
    return plant.with_blocks(**scaled, D11=b["D11"] / level)


def lmi_coordinates(plant: Partition) -> Array | None:
    """The change of states that balances a nearby regular plant's two Riccati solutions."""
    with contextlib.suppress(np.linalg.LinAlgError):
        test = LevelTest(regularized(plant, 1e-2, state=1e-2))
        X, Y = (side.solve(np.inf).X for side in (test.control, test.estimation))
        return balancing_transform(np.linalg.cholesky(Y), np.linalg.cholesky(X)) if len(X) else None
    return None


def _tolerance(keeper: Keeper) -> float:
    """The back-off, cut down to what an absolute gap leaves room for."""
    gap, tol = keeper.task.gap, keeper.task.tol
    return (
        min(tol, gap.absolute / keeper.bound / 2)
        if not gap.relative and gap.absolute > 0 < keeper.bound
        else tol
    )


def _restored(image: Conditioned, controllers: Iterator[System]) -> Iterator[System]:
    with contextlib.suppress(np.linalg.LinAlgError):
        for K in controllers:
            with contextlib.suppress(np.linalg.LinAlgError):
                yield image.restore(K)
