"""Robust performance on scenarios as one question: at which level is the peak of mu one?"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ctrlbmi.methods.nonsmooth.local_run import FAILURES
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System
from ctrlbmi.problem.criteria.mu import ScaledPeak
from ctrlbmi.problem.evaluation.iterate import Iterate
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.problem.evaluation.scalings import BlockStructure
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import View

OPEN = 2  # the place of the views whose dynamics blocks are open
ACCURACY = 1e-4  # of a level
MOST_STEPS = 25
LEAST_SLOPE = 1e-9
LOWEST = 1e-12  # no level is sought below

# The real parameters, each as a share of the way from its nominal value to an end of its range.
Offsets: TypeAlias = tuple[float, ...]
Memory: TypeAlias = dict[Any, Any]


@dataclass(frozen=True)
class ScaledProblem:
    """Members of a set, whose first signals lead around complex blocks and the next to performance.

    For the worst-case gain, a level divides the errors. For mu it divides the blocks too, and the
    offsets of the real parameters. The hard criteria of `required` must hold on its own views.
    """

    member: Callable[[Offsets], View]
    scenarios: tuple[Offsets, ...]
    structure: BlockStructure  # the last block is that of performance
    is_mu: bool
    required: Specification | None = None

    @property
    def nominal(self) -> "ScaledProblem":
        """The problem at the nominal values of the real parameters, with no requirements."""
        return replace(self, scenarios=((0.0,) * len(self.scenarios[0]),), required=None)

    @property
    def plant(self) -> GeneralizedPlant:
        """The nominal member."""
        return self.member(self.nominal.scenarios[0]).plant

    def view(self, offsets: Offsets, level: float) -> View:
        """A scenario at a level."""
        return self.member(tuple(each / level for each in offsets) if self.is_mu else offsets)

    def criterion(self, level: float) -> ScaledPeak:
        """What is at most 1 if the level is reached."""
        rows, columns = self.structure.rows, self.structure.columns
        return ScaledPeak(
            view=OPEN,
            structure=self.structure,
            inputs=tuple(range(len(columns))),
            outputs=tuple(range(len(rows))),
            weights=tuple(np.where(self.is_mu | (rows == rows[-1]), 1 / level, 1.0)),
        )

    def specification(self, level: float) -> Specification:
        """The criterion at a level, on the scenarios at that level."""
        views, soft = (
            tuple(self.view(each, level) for each in self.scenarios),
            (self.criterion(level),),
        )
        if self.required is None:
            return Specification((views, views, views), soft)
        return Specification((*self.required.views[:OPEN], views), soft, self.required.hard)

    def iterate(self, K: System, level: float, memory: Memory) -> Iterate:
        """The scenarios' loops under a controller."""
        views = [self.view(each, level).augmented(K.order) for each in self.scenarios]
        return Iterate(np.zeros(0), K.matrix, K.order, [views] * (OPEN + 1), 1.0, memory)

    def loop(self, K: System, offsets: Offsets, level: float) -> Loop | None:
        """One scenario's loop, if it is stable."""
        with contextlib.suppress(*FAILURES), np.errstate(all="ignore"):
            loop = replace(self, scenarios=(offsets,)).iterate(K, level, {}).loops(OPEN)[0]
            return loop if loop.is_stable else None
        return None

    def excess(self, K: System, level: float, memory: Memory, sharpness: float = math.inf) -> float:
        """The logarithm of the criterion, on a grid; inf if a loop is unstable."""
        with contextlib.suppress(*FAILURES), np.errstate(all="ignore"):
            at = self.iterate(K, level, memory)
            if all(loop.is_stable for loop in at.loops(OPEN)):
                if not memory:
                    self.criterion(level).confirm(at)
                value = self.criterion(level).terms(at, math.inf, sharpness)[0].value
                return math.inf if math.isnan(value) else value
        return math.inf

    def value(self, K: System, guess: float, memory: Memory | None = None) -> float:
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


def _root(excess: Callable[[float], float], x: float) -> float:
    """The exponential of where a function falls through zero, by secants within a bracket."""
    low, high, stride = -math.inf, math.inf, 0.5
    last: tuple[float, float] | None = None
    for count in range(MOST_STEPS):
        here = excess(x)
        low, high = (x, high) if here > 0 else (low, x)
        slope = (here - last[1]) / (x - last[0]) if last and last[1] < math.inf else -1.0
        step = -here / min(slope, -LEAST_SLOPE) if here < math.inf else math.inf
        if high - low < ACCURACY or (last and abs(step) < ACCURACY / 2 and abs(here) < ACCURACY):
            return math.exp(min(high, x + max(step, 0)))
        last = x, here
        if math.isinf(high - low):
            stride *= 3
            if stride > 200 or high < math.log(LOWEST):
                break
            length = min(max(abs(step), ACCURACY), stride if count or here == math.inf else 30)
            x += length if here > 0 else -length
        else:
            x = x + step if low < x + step < high and count % 4 != 3 else (low + high) / 2
    return max(math.exp(high), LOWEST)
