"""The routes through reciprocal matrices, for an unstructured controller of fixed order."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from ctrlbmi.analysis.poles import boundary_for_decay
from ctrlbmi.builders import projection
from ctrlbmi.core.bmi import reciprocal
from ctrlbmi.core.modeling.expressions import Inequality, Matrix
from ctrlbmi.methods.inequalities import reciprocal_levels
from ctrlbmi.methods.inequalities.fixed_order import (
    independent_starts,
    maximize_decay,
)
from ctrlbmi.methods.inequalities.pairs import scaled_for_lmis
from ctrlbmi.models.conditioning import Conditioned, condition
from ctrlbmi.models.generalized import GeneralizedPlant, shift
from ctrlbmi.models.system import System
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

FEWEST_STARTS, RESTARTS = 4, 12
MARGINS = (1e-3, 1e-5)
SPREADS = (0.0, 1.0, 2.0, 0.5, 1.5)  # of the starts, in turn


def by_reciprocal(incumbent: Incumbent, method: str, run: Run) -> None:
    """Lower the level along with the pair, or else bisect on the level or the decay rate."""
    if method == "reciprocal" and incumbent.problem.channel is not None:
        for index in independent_starts(incumbent, FEWEST_STARTS, run):
            _lower_level(incumbent, index, run)
        if incumbent.best is not None or run.expired:
            return
    search = _PairSearch(incumbent, method, run)
    for _ in independent_starts(incumbent, 1, run):
        _bisect(search, run)
        if incumbent.problem.starts is None:
            return


def _lower_level(incumbent: Incumbent, index: int, run: Run) -> None:
    problem = incumbent.problem
    # A shift would move the weights' poles too; there the decay rate is only checked.
    decay = 0.0 if problem.feedback_plants else problem.requirements.decay
    image = condition(problem.objective_plants[0].shifted(decay), continuous=True)
    # With no random change, nothing would couple the controller's states to the plant's.
    spread = SPREADS[index % len(SPREADS)] or (0.3 if index or problem.order else 0.0)
    plant = image.plant.augmented(problem.order)
    for each in reciprocal_levels.rounds(plant, spread, run.rng(3, index), run):
        incumbent.count(each.steps)
        if each.level * image.gain < 2 * incumbent.value and (K := each.gain()) is not None:
            with contextlib.suppress(np.linalg.LinAlgError):
                incumbent.offer(
                    shift(image.restore(System.from_matrix(K, problem.order, 0)), -decay)
                )
        if incumbent.satisfied or each.least * image.gain > incumbent.value:
            return


def _bisect(search: "_PairSearch", run: Run) -> None:
    incumbent = search.incumbent
    decay = incumbent.problem.requirements.decay
    if incumbent.problem.fastest:
        maximize_decay(incumbent, lambda rate: search.attempt(rate, None), run)
        return
    search.attempt(decay, None)
    failed = max(incumbent.bound, incumbent.negligible)
    while (
        incumbent.best
        and not (incumbent.satisfied or run.expired)
        and incumbent.value > failed * (1 + incumbent.problem.tol)
    ):
        level = max(math.sqrt(failed * incumbent.value), incumbent.value / 3)
        search.attempt(decay, level)
        failed = level if incumbent.value > level else failed


@dataclass
class _PairSearch:
    incumbent: Incumbent
    method: str
    run: Run
    _attempts: int = 0

    def attempt(self, decay: float, level: float | None) -> None:
        """Restart from random matrices until a rebuilt controller does what is asked."""
        incumbent, problem = self.incumbent, self.incumbent.problem
        plant, inner = problem.objective_plants[0], problem.feedback_plants
        if level is None:
            plant = (inner[0] if inner else plant).channel([], [])
        elif inner:  # a shift would move the weights' poles too; the decay rate is checked later
            decay = 0.0
        image = condition(plant.shifted(decay), continuous=True)
        scaled = image.plant if level is None else scaled_for_lmis(image.plant, level / image.gain)
        augmented = scaled.augmented(problem.order)
        goal = boundary_for_decay(decay, problem.dt)
        restarts = 1 if problem.starts else RESTARTS if incumbent.best is None else 2
        for index in range(restarts):
            margin = MARGINS[(self._attempts if problem.starts else index) % len(MARGINS)]

            def inequalities(X: Matrix, Y: Matrix, margin: float = margin) -> list[Inequality]:
                return projection.projected_inequalities(augmented, Y, X, 1.0, margin)

            start = reciprocal.random_start(
                self.method, augmented.order, self.run.rng(self._attempts)
            )
            self._attempts += 1
            for X, Y in reciprocal.iterates(self.method, inequalities, start, self.run):
                incumbent.count()
                self._rebuild(image, scaled, decay, X, Y)
                if incumbent.best and (
                    incumbent.value <= level
                    if level
                    else problem.channel or incumbent.value <= goal
                ):
                    return

    def _rebuild(
        self, image: Conditioned, plant: GeneralizedPlant, decay: float, X: Array, Y: Array
    ) -> None:
        with contextlib.suppress(np.linalg.LinAlgError):
            middle = (X + np.linalg.inv(Y)) / 2
            K = projection.controller_from_lyapunov(
                plant, self.incumbent.problem.order, middle, 1.0, self.run
            )
            if K is not None:
                self.incumbent.offer(shift(image.restore(K), -decay))
