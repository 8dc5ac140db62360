"""What every criterion can do: be evaluated quickly for a search, and measured for a claim."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from ctrlbmi.models.system import System
from ctrlbmi.problem.evaluation.iterate import Iterate, Term
from ctrlbmi.problem.traces import Sampled, Trace
from ctrlbmi.problem.views import FEEDBACK
from ctrlbmi.proofs.delayed import Magnitude
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array

ACTIVE = 0.01  # a constraint within this share of its limit is called active


class Unproved(Exception):
    """A claim is false or undecided. The message goes on from "the controller gives"."""


class Undecided(Unproved):
    """A claim is too ill-conditioned for floating point, and too large for exact arithmetic."""


class Check(NamedTuple):
    """One constraint of a design: its `name`, the loop's `value`, and the `limit`."""

    name: str
    value: float
    limit: float
    is_floor: bool

    @property
    def met(self) -> bool:
        """Whether the value is on the right side of the limit."""
        return self.value >= self.limit if self.is_floor else self.value <= self.limit

    @property
    def active(self) -> bool:
        """Whether the value is within 1% of the limit."""
        return abs(self.value - self.limit) <= ACTIVE * abs(self.limit)

    def __str__(self) -> str:
        side = "least" if self.is_floor else "most"
        return f"{self.name} {self.value:.5g}, at {side} {self.limit:.5g}"


class Gain(NamedTuple):
    """The peak in a band of a channel's response, less `offset`, over a `magnitude`."""

    magnitude: Magnitude | None = None
    band: tuple[float, float] = (0.0, math.inf)
    offset: float = 0.0


@dataclass(frozen=True)
class Evidence:
    """What criteria are measured on: the checker's loops, or floating-point ones for a screen.

    `loops` gives those of a view, one for each model; they answer as a `CheckedLoop` does.
    `own_poles` gives the poles of some of the controller's states, or of all.
    """

    K: System
    loops: Callable[[int], Sequence[Any]]
    own_poles: Callable[[tuple[int, ...] | None], Array]


@dataclass(frozen=True, kw_only=True)
class Criterion(ABC):
    """A number of each model's loop, with a `limit` that is a ceiling or, if `is_floor`, a floor.

    Its ratio to the limit is 1 where it is just met. `terms` and `measure` share no arithmetic.
    """

    limit: float = 1.0
    view: int = FEEDBACK
    models: tuple[int, ...] | None = None  # those that the view has, if not all
    is_floor: ClassVar[bool] = False
    has_peaks: ClassVar[bool] = False  # whether it is a maximum over frequency or time
    on_loops: ClassVar[bool] = True  # or else on the blocks alone, with no view
    honours_delays: ClassVar[bool] = False  # whether `terms` has them true, and not approximated

    @property
    @abstractmethod
    def name(self) -> str:
        """What it is called in a summary."""

    @abstractmethod
    def terms(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        """The logarithm of the ratio on each stable loop, with maxima softened to p-norms.

        Above `ceiling`, any value above it will do, without a gradient.
        """

    def excesses(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        """For a penalty: relative excesses over the limit. Ones far below zero may be left out."""
        return self.terms(at, ceiling, sharpness)

    def confirm(self, at: Iterate) -> bool:
        """Whether `terms` misses nothing here. If it does, it learns through `at.memory`."""
        return True

    @property
    def signals(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The inputs and the outputs that it is about; none, if it is about the poles."""
        return (), ()

    @property
    def as_gain(self) -> "Gain | None":
        """It as the peak of a gain, if it is one. That can be proved over an uncertain set."""
        return None

    def is_unbounded(self, at: Iterate) -> bool:
        """Whether the blocks' structure seems to make it infinite, stable loop or not."""
        return False

    def trace(self, loop: Sampled) -> Trace | None:
        """What a figure shows of it."""
        return None

    @abstractmethod
    def measure(self, evidence: Evidence) -> list[Enclosure]:
        """The number on each stable loop, or `Undecided`. The `upper` end is the safe one."""

    def ratio(self, value: float) -> float:
        """A value of the number, as a multiple of what is just allowed."""
        if not self.is_floor:
            return value / self.limit
        return self.limit / value if value > 0 else math.inf

    def tightened(self, factor: float) -> "Criterion":
        """The criterion whose ratio is so many times as large."""
        return replace(self, limit=self.limit * factor if self.is_floor else self.limit / factor)

    def check(self, found: Sequence[Enclosure]) -> Check:
        """The worst of the models' values, against the limit."""
        worst = (min if self.is_floor else max)(each.upper for each in found)
        return Check(self.name, worst, self.limit, self.is_floor)


def decided(found: Enclosure | None, what: str) -> Enclosure:
    """The checker's answer, if it has one."""
    if found is None:
        raise Undecided(f"{what} too ill-conditioned to check")
    return found


def known(value: float) -> Enclosure:
    """A number that needs no enclosure."""
    return Enclosure(float(value), float(value))
