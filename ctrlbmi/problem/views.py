"""A model as the criteria see it: numbers for the searches, and a source for the checker."""

from dataclasses import dataclass
from typing import Any, Protocol

from ctrlbmi.analysis.checked_loop import CheckedLoop
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.system import System

# Places in a specification's views. They differ where weights lie outside the feedback loop.
WHOLE, FEEDBACK = 0, 1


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
    """A generalized plant whose u and y go to the tunable blocks."""

    plant: GeneralizedPlant
    source: Source | None = None

    def augmented(self, order: int) -> "View":
        """The view on which the blocks' matrix is a static gain."""
        return View(self.plant.augmented(order))
