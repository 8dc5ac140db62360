"""A design problem as data: what is asked, of which models, and what may be tuned."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import FreeEntries, Parametrization
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.internal_model import InternalModel
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import FEEDBACK, WHOLE

MOST_PARAMETERS = 3000


@dataclass(frozen=True)
class DesignProblem:
    """`alternatives` parametrize the admissible controllers; several blocks count as one.

    With no soft criterion, the loops are to be stable, or with `fastest` as fast as they can be.
    `plants` are the user's generalized plants; a block diagram has none.
    """

    specification: Specification
    alternatives: tuple[Parametrization, ...]
    gap: Gap
    tol: float
    plants: tuple[Plant, ...] = ()
    fastest: bool = False
    starts: int | None = None
    initial: System | None = None
    initial_values: Mapping[str, Any] | None = None
    digits: int | None = None
    any_order: bool = False  # whether the user left the order open
    internal_models: tuple[InternalModel, ...] = ()  # what weights' boundary poles may ask of K
    known_bound: float | None = None  # for any controller; it replaces the one found on `plants`

    @property
    def generalized(self) -> tuple[GeneralizedPlant, ...]:
        """The plants as the searches use them."""
        return tuple(view.plant for view in self.specification.views[WHOLE])

    @property
    def channel(self) -> Channel | None:
        return self.specification.channel

    @property
    def requirements(self) -> Requirements:
        return self.specification.hard

    @property
    def dt(self) -> float:
        return self.generalized[0].dt

    @property
    def order(self) -> int:
        return self.alternatives[0].order

    @property
    def entries(self) -> FreeEntries | None:
        """The controller, if it is a matrix whose entries are free or fixed one by one."""
        return self.alternatives[0] if isinstance(self.alternatives[0], FreeEntries) else None

    @property
    def unstructured(self) -> bool:
        """Whether every controller of the order is admissible."""
        return self.entries is not None and bool(np.isinf(self.entries.box).all())

    @property
    def full_order(self) -> bool:
        """Whether Riccati equations or LMIs describe all the admissible controllers."""
        return (
            self.unstructured and len(self.plants) == 1 and self.order >= self.generalized[0].order
        )

    @property
    def has_delays(self) -> bool:
        """Whether some plant's blocks only approximate it."""
        return any(plant._delayed for plant in self.plants)

    def of_order(self, order: int) -> "DesignProblem":
        """The problem for unstructured controllers of another order."""
        plant = self.generalized[0]
        open_end = np.full((order + plant.ncon, order + plant.nmeas), np.inf)
        return replace(self, alternatives=(FreeEntries(order, self.dt, -open_end, open_end),))

    def exact_variants(self, K: System) -> list[System]:
        """Versions of a candidate to try, for requirements that only exact entries can meet."""
        models = self.internal_models if self.entries is not None else ()
        return [*filter(None, (model.imposed_on(K) for model in models)), K]

    @property
    def feedback_plants(self) -> tuple[GeneralizedPlant, ...] | None:
        """The plants without their weights, if they have any: these loops' poles are what count."""
        whole, feedback = (self.specification.views[k] for k in (WHOLE, FEEDBACK))
        return None if feedback is whole else tuple(view.plant for view in feedback)

    @property
    def objective_plants(self) -> list[GeneralizedPlant]:
        """The plants with only the signals that the objective is about."""
        inputs, outputs = (self.channel.inputs, self.channel.outputs) if self.channel else ((), ())
        return [plant.channel(inputs, outputs) for plant in self.generalized]
