"""A model as the criteria see it: numbers for the searches, and a source for the checker."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ctrlbmi.analysis.checked_loop import CheckedLoop
from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.models.diagrams.pade import approximated
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.plant import Plant, for_searches
from ctrlbmi.models.system import System
from ctrlbmi.problem.evaluation.delays import Delays

# Places in a specification's views. They differ where weights lie outside the feedback loop.
WHOLE, FEEDBACK = 0, 1


def approximation_order(system: System, lengths: Sequence[float], is_rough: bool) -> int:
    """An order at which a system's delays are right at its resonances and unstable poles.

    It `is_rough` where the approximation serves only to tell whether a loop is stable.
    """
    is_rational = np.array(lengths) == 0
    if is_rational.all():
        return 0
    rates = continuous_poles(
        np.linalg.eigvals(system.A[np.ix_(is_rational, is_rational)]), system.dt
    )
    fastest = abs(rates[rates.real > -0.2 * abs(rates)]).max(initial=0)
    phase = fastest * max(lengths) * (system.dt or 1)
    return min((3 if is_rough else 8) + int(phase / 1.5), 20)


class Source(Protocol):
    """The user's own numbers, from which the checker closes a loop."""

    def checked(self, K: System, seconds: float, deadline: float) -> Any:
        """The loop under K, with the answers of a `CheckedLoop`."""


@dataclass(frozen=True)
class PlantSource:
    """A generalized plant as the user gave it."""

    plant: Plant

    def checked(self, K: System, seconds: float, deadline: float) -> CheckedLoop:
        loop = CheckedLoop.of(self.plant, K, seconds=seconds)
        loop.deadline = deadline
        return loop


@dataclass(frozen=True, eq=False)
class View:
    """A generalized plant whose u and y go to the tunable blocks.

    With `delays`, it holds approximations, and `with_errors` has further last disturbances and
    errors that lead around them. The blocks' `idle` states play no part. A search moves the poles
    left by `shift`, if some lie on the boundary but hidden, whatever the blocks are.
    """

    plant: GeneralizedPlant
    source: Source | None = None
    delays: Delays | None = None
    with_errors: GeneralizedPlant | None = None
    idle: tuple[int, ...] = ()
    shift: float = 0.0
    delayed: tuple[System, tuple[float, ...]] | None = None  # what `plant` approximates, if it does

    @classmethod
    def of_delayed(
        cls,
        system: System,
        lengths: Sequence[float],
        nmeas: int,
        ncon: int,
        order: int,
        source: Source | None,
    ) -> "View":
        """The view of a system whose states with `lengths` are delays, approximated to an order."""
        delays = Delays(tuple(filter(None, lengths)), order, system.dt)
        is_exact = not delays.lengths or (system.dt and max(delays.lengths) <= order)
        whole = approximated(system, tuple(lengths), order, errors=not is_exact)
        if is_exact:
            return cls(GeneralizedPlant(whole, nmeas, ncon).balanced(), source)
        plant, count = GeneralizedPlant(whole, nmeas, ncon).balanced(), len(delays.lengths)
        w, z, around = range(count, plant.nw), range(count, plant.nz), range(count)
        with_errors = plant.channel([*w, *around], [*z, *around])
        true = system, tuple(lengths)
        return cls(plant.channel(w, z), source, delays, with_errors, delayed=true)

    @classmethod
    def of_plant(cls, plant: Plant, source: Source | None) -> "View":
        """The view of a plant's blocks."""
        return cls(for_searches(plant), source, delayed=plant._delayed and plant._delayed[:2])

    def augmented(self, order: int) -> "View":
        """The view on which the blocks' matrix is a static gain."""
        plant = (self.with_errors or self.plant).augmented(order)
        if self.idle:
            states = self.plant.order + np.array(self.idle)
            M = np.delete(np.delete(plant.system.matrix, states, axis=0), states, axis=1)
            plant = replace(
                plant, system=System.from_matrix(M, plant.order - len(states), plant.dt)
            )
        return View(
            plant.shifted(-self.shift) if self.shift else plant, None, self.delays, shift=self.shift
        )
