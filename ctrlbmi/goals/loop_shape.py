"""A loop gain like that of an integrator."""

import math
from dataclasses import dataclass, replace

from ctrlbmi.goals.gain import limited
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.goal import Access, Goal, Names, signal_names
from ctrlbmi.problem.magnitudes import Profile
from ctrlbmi.runtime.arguments import number
from ctrlbmi.runtime.errors import InputError

TOLERANCE = 10**0.1  # a tenth of a decade in the crossover


@dataclass(frozen=True, repr=False)
class LoopShape(Goal):
    """A loop gain near ``crossover / s``.

    The value is the larger peak of ``S crossover / s`` and ``T s / crossover``, over ``10**0.1``.
    So the loop needs an integrator. A sampled loop is judged at s = j omega too.

    Parameters
    ----------
    at : name or list of names
        Where the loop is broken.
    crossover : float
        In radians per unit of time.
    opened, models : list, optional
        The signals that are cut while the goal is judged, and the models that it is for.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> G, C = cb.tf(1, [1, 2, 1], outputs="y"), cb.Tunable("C", cb.PI(), outputs="u")
    >>> loop = cb.feedback(G * C).named(inputs="r")
    >>> cb.tune(loop, soft=[cb.goals.LoopShape("y", crossover=0.3)]).value < 1
    True
    """

    at: Names
    crossover: float

    def _check(self) -> None:
        self._checked(
            at=signal_names("at", self.at), crossover=number("crossover", self.crossover, above=0)
        )

    def _criteria(self, diagram: Access) -> list[Criterion]:
        wc, dt = self.crossover, diagram.dt
        if wc * dt >= math.pi:
            raise InputError(f"crossover must be below the Nyquist frequency {math.pi / dt:g}")
        S = limited(diagram.loop_at(self.at), Profile.of([1, 0], [wc]), dt, "S")
        T = limited(diagram.loop_at(self.at, driven=True), Profile.of([wc], [1, 0]), dt, "T")
        return [replace(each, limit=TOLERANCE) for each in (S, T)]
