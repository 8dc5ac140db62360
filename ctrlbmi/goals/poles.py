"""Limits on the loop's poles."""

import math
from dataclasses import dataclass, replace

from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.goal import Access, Goal
from ctrlbmi.runtime.arguments import number
from ctrlbmi.runtime.errors import InputError


@dataclass(frozen=True, repr=False)
class Poles(Goal):
    """The feedback loops' poles are fast and damped enough, and not too fast.

    The value is the largest of `decay` over the least decay rate, `damping` over the least damping
    ratio, and the largest magnitude over `max_pole`. A mode outside every tuned loop, as a
    weight's is, does not count.

    Parameters
    ----------
    decay, damping, max_pole : float, optional
        As in `hinfsyn`. A continuous loop with a delay takes only `decay`: its poles have no end.
    opened, models : list, optional
        The signals that are cut while the goal is judged, and the models that it is for.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> G, C = cb.tf(1, [1, 2, 1], outputs="y"), cb.Tunable("C", cb.PI(), outputs="u")
    >>> loop = cb.feedback(G * C).named(inputs="r")
    >>> design = cb.tune(loop, [cb.goals.Poles(decay=0.5)], [cb.goals.Poles(damping=0.7)])
    >>> round(design.value, 2)
    0.75
    """

    decay: float = 0.0
    damping: float = 0.0
    max_pole: float = math.inf

    def _check(self) -> None:
        max_pole = math.inf if self.max_pole is None else self.max_pole
        self._checked(
            decay=number("decay", 0 if self.decay is None else self.decay, least=0),
            damping=number("damping", 0 if self.damping is None else self.damping, least=0, most=1),
            max_pole=number("max_pole", max_pole, above=0, finite=False),
        )
        if not (self.decay or self.damping or self.max_pole < math.inf):
            raise InputError("Poles needs at least one of decay, damping and max_pole")

    def _criteria(self, diagram: Access) -> list[Criterion]:
        view = diagram.modes(all_poles=bool(self.damping) or self.max_pole < math.inf)
        wanted = Requirements.of(self.decay, self.damping, self.max_pole)
        return [replace(each, view=view) for each in wanted]
