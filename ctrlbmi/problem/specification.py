"""What a design is judged by: views of its models, and criteria on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.models.plant import Plant, generalized_plant
from ctrlbmi.models.weighted import feedback_plant
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.criteria.norms import Norm
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.views import PlantSource, View

MOST_CARRIED = 1_000_000  # entries of D11, through a search that does not look at them


def _for_stability(plant: Plant) -> Plant:
    """A plant whose loops have exactly the same poles; of very many w and z, only the first."""
    if plant.D11.size <= MOST_CARRIED or plant._given is not None:
        return plant
    return Plant(**generalized_plant(plant).channel([0], [0]).blocks, dt=plant.dt)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Specification:
    """Keep the loops stable and meet the `hard` criteria; minimize the worst of the `soft` ones.

    ``views[k]`` has view k of each model. With no soft criterion, a design's value is its
    spectral abscissa or radius.
    """

    views: tuple[tuple[View, ...], ...]
    soft: tuple[Criterion, ...] = ()
    hard: Requirements = field(default_factory=Requirements)

    @classmethod
    def of_plants(
        cls, plants: Sequence[Plant], objective: Channel | None, hard: Sequence[Criterion] = ()
    ) -> "Specification":
        """One norm of some generalized plants, or only their stability."""
        if objective is None and not any(isinstance(each, Norm) for each in hard):
            plants = [_for_stability(plant) for plant in plants]
        whole = tuple(View.of_plant(plant, PlantSource(plant)) for plant in plants)
        inner = [feedback_plant(plant) for plant in plants]
        feedback = whole
        if any(own is not plant for own, plant in zip(inner, plants, strict=True)):
            pairs = zip(inner, whole, strict=True)
            feedback = tuple(View.of_plant(own, view.source) for own, view in pairs)
        soft = () if objective is None else (Norm(channel=objective),)
        return cls((whole, feedback), soft, Requirements(hard))

    @property
    def channel(self) -> Channel | None:
        """That of the objective, if it is one norm."""
        is_norm = len(self.soft) == 1 and isinstance(self.soft[0], Norm)
        return self.soft[0].channel if is_norm else None  # type: ignore[attr-defined]

    def distinct(self, views: Sequence[int]) -> list[int]:
        """Some places in `views`, without those that repeat another."""
        return list({id(self.views[k]): k for k in views}.values())

    def augmented(self, order: int) -> list[list[View]]:
        """The views on which blocks of this order are a static gain."""
        distinct = dict.fromkeys(view for views in self.views for view in views)
        augmented = {view: view.augmented(order) for view in distinct}
        return [[augmented[view] for view in views] for views in self.views]
