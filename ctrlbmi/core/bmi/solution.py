"""What a solver finds, and the result that the user gets."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ctrlbmi.core.bmi.problem import Point
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.hooks import hook
from ctrlbmi.runtime.status import Status, Step
from ctrlbmi.runtime.summary import Summarized


@dataclass(frozen=True)
class Outcome:
    """The best checked point, and a proved lower bound: inf if there is no point at all."""

    best: Point | None
    bound: float = -math.inf
    iterations: int = 0

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    def joined(self, other: "Outcome") -> "Outcome":
        """The better point and the better bound of two searches on one problem."""
        best = other.best if other.value < self.value else self.best
        return Outcome(best, max(self.bound, other.bound), self.iterations + other.iterations)


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Summarized):
    """The result of `solve`.

    Attributes
    ----------
    value : float
        The cost at the returned point, which was checked against the constraints. With no point
        it is inf (-inf when maximizing).
    lower_bound, upper_bound : float
        The optimum lies between them. One is `value`; the other is proved, or infinite.
    status : Status
    x, y : ndarray or None
        The variables that have these names; otherwise, the complicating ones and the rest.
    variables : dict
        Every variable's value by name.
    method : str
    iterations : int
        Splits in a branch and bound, generations in a genetic algorithm, and otherwise steps.
    seconds : float
    history : tuple
        Entries with ``seconds``, ``iteration``, ``lower_bound`` and ``upper_bound``.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> solution = cb.solve(cb.examples.three_by_three())
    >>> solution.status == "optimal", solution.x.round(2)
    (True, array([1.05]))
    """

    value: float
    lower_bound: float
    upper_bound: float
    status: Status
    x: Array | None
    y: Array | None
    variables: Mapping[str, Array]
    method: str
    iterations: int
    seconds: float
    history: tuple[Step, ...]

    @property
    def gap(self) -> float:
        """The distance between the bounds."""
        return 0.0 if self.lower_bound == self.upper_bound else self.upper_bound - self.lower_bound

    def plot(self, ax: Any = None) -> Any:
        """Draw the bounds over time, on `ax` or in a new figure, and return the figure.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.solve(cb.examples.three_by_three()).plot().savefig("bounds.png")
        """
        return hook("plot_history")(self.history, ax)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        return f"BMI solution: {self.status}", [
            ("value", f"{self.value:.7g}"),
            ("bounds", f"[{self.lower_bound:.7g}, {self.upper_bound:.7g}], gap {self.gap:.2g}"),
            ("method", f"{self.method}, {self.seconds:.2f} s, iterations: {self.iterations}"),
        ]
