"""A limit on the sensitivity."""

from dataclasses import dataclass
from typing import Any

from ctrlbmi.goals.gain import limited
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.goal import Access, Goal, Names, signal_names
from ctrlbmi.problem.magnitudes import read_limit


@dataclass(frozen=True, repr=False)
class Sensitivity(Goal):
    """The peak over frequency of the sensitivity S at a signal, over `limit`.

    Parameters
    ----------
    at : name or list of names
        S leads from a disturbance that is added there to the disturbed signal.
    limit : float or system
        As in `Gain`. A number is the usual Ms.
    opened, models : list, optional
        The signals that are cut while the goal is judged, and the models that it is for.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> G, C = cb.tf(1, [1, 2, 1], outputs="y"), cb.Tunable("C", cb.PI(), outputs="u")
    >>> loop = cb.feedback(G * C).named(inputs="r")
    >>> design = cb.tune(loop, [cb.goals.LoopShape("y", 1)], [cb.goals.Sensitivity("y", 1.3)])
    >>> design.goals[1].met
    True
    """

    at: Names
    limit: Any

    def _check(self) -> None:
        self._checked(at=signal_names("at", self.at), limit=read_limit("limit", self.limit))

    def _criteria(self, diagram: Access) -> list[Criterion]:
        return [limited(diagram.loop_at(self.at), self.limit, diagram.dt, "S")]
