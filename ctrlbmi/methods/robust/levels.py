"""Robust performance on scenarios as one question: at which level is the peak of mu one?"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ctrlbmi.methods.nonsmooth.local_run import FAILURES
from ctrlbmi.models.system import System
from ctrlbmi.problem.criteria.mu import ScaledPeak
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.evaluation.iterate import Iterate
from ctrlbmi.problem.evaluation.scalings import BlockStructure
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import View

ACCURACY = 1e-4  # of a level
MOST_STEPS = 25
HOPELESS = 1e-9  # a peak above one that falls by less than this with the level is not performance's


@dataclass(frozen=True)
class ScaledProblem:
    """Scenarios whose first signals lead around full complex blocks, and the others to performance.

    `scenarios` gives them at a level: their whole views, and those of their feedback loops. For the
    worst-case gain, the level divides the errors. For mu it divides the blocks too, and the
    scenarios move towards the nominal one.
    """

    scenarios: Callable[[float], tuple[tuple[View, ...], tuple[View, ...]]]
    structure: BlockStructure  # the last block is that of performance
    is_mu: bool
    hard: Requirements = field(default_factory=Requirements)

    @property
    def first(self) -> "ScaledProblem":
        """The problem for the first scenario alone."""

        def scenarios(level: float) -> Any:
            return tuple(views[:1] for views in self.scenarios(level))

        return ScaledProblem(scenarios, self.structure, self.is_mu)

    def criterion(self, level: float) -> ScaledPeak:
        """What is at most 1 if the level is reached."""
        rows, columns = self.structure.rows, self.structure.columns
        weights = np.where(self.is_mu | (rows == rows[-1]), 1 / level, 1.0)
        signals = (tuple(range(len(side))) for side in (columns, rows))
        inputs, outputs = signals
        return ScaledPeak(
            structure=self.structure, inputs=inputs, outputs=outputs, weights=tuple(weights)
        )

    def specification(self, level: float) -> Specification:
        """The criterion at a level, on the scenarios at that level."""
        return Specification(self.scenarios(level), (self.criterion(level),), self.hard)

    def iterate(self, K: System, level: float, memory: dict[Any, Any]) -> Iterate:
        """The loops under a controller."""
        views = self.specification(level).augmented(K.order)
        return Iterate(np.zeros(0), K.matrix, K.order, views, 1.0, memory)

    def excess(
        self, K: System, level: float, memory: dict[Any, Any], sharpness: float = math.inf
    ) -> float:
        """The logarithm of the criterion; inf if a loop is unstable."""
        with contextlib.suppress(*FAILURES), np.errstate(all="ignore"):
            at = self.iterate(K, level, memory)
            if all(loop.is_stable for loop in at.loops(0)):
                value = self.criterion(level).terms(at, math.inf, sharpness)[0].value
                return math.inf if math.isnan(value) else value
        return math.inf

    def value(self, K: System, guess: float, memory: dict[Any, Any] | None = None) -> float:
        """The least level that a controller reaches; inf if there seems to be none."""
        memory = {} if memory is None else memory
        for _ in range(2):
            guess = _root(lambda x: self.excess(K, math.exp(x), memory), math.log(guess))
            with contextlib.suppress(*FAILURES), np.errstate(all="ignore"):
                if guess == math.inf or self.criterion(guess).confirm(
                    self.iterate(K, guess, memory)
                ):
                    break
        return guess


def fixed(whole: Sequence[View], feedback: Sequence[View] | None = None) -> Callable[[float], Any]:
    """Scenarios that are the same at every level."""
    views = tuple(whole)
    return lambda _: (views, views if feedback is None else tuple(feedback))


def _root(excess: Callable[[float], float], x: float) -> float:
    """The exponential of where a function falls through zero, by secants within a bracket."""
    low, high, stride = -math.inf, math.inf, 0.5
    last: tuple[float, float] | None = None
    for count in range(MOST_STEPS):
        here = excess(x)
        low, high = (x, high) if here > 0 else (low, x)
        slope = (here - last[1]) / (x - last[0]) if last and last[1] < math.inf else -1.0
        step = -here / min(slope, -HOPELESS) if here < math.inf else math.inf
        if high - low < ACCURACY or (last and abs(step) < ACCURACY / 2 and abs(here) < ACCURACY):
            return math.exp(min(high, x + max(step, 0)))
        last = x, here
        if math.isinf(high - low):
            stride *= 2
            step = math.copysign(
                min(max(abs(step), ACCURACY), stride if count else 30), 1 if here > 0 else -1
            )
            if stride > 100:
                break
            x += min(step, stride) if here == math.inf else step
        else:
            x = x + step if low < x + step < high and count % 4 != 3 else (low + high) / 2
    return math.exp(high)
