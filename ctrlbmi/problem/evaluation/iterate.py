"""The loops at one value of the parameters, and the terms of a merit that come from them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.problem.views import View
from ctrlbmi.runtime.arrays import Array


class Term(NamedTuple):
    """A number, its exact version if it was softened, and its gradient in the blocks' matrix.

    With `in_parameters`, the gradient is in the parameters instead.
    """

    value: float
    exact: float
    gradient: Callable[[], Array]
    in_parameters: bool = False


def plain(value: float, gradient: Callable[[], Array]) -> Term:
    """A term that was not softened."""
    return Term(value, value, gradient)


class Iterate:
    """`views` are augmented, so that K, the matrix of blocks with `order` states, is their gain.

    `rate` is the plant's. `memory` lasts from one iterate of a descent to the next.
    """

    def __init__(
        self,
        theta: Array,
        K: Array,
        order: int,
        views: Sequence[Sequence[View]],
        rate: float,
        memory: dict[Any, Any],
    ) -> None:
        self.theta, self.K, self.order, self.rate, self.memory = theta, K, order, rate, memory
        self.dt, self._views = views[0][0].plant.dt, views
        self._loops: dict[View, Loop] = {}
        self._lists: dict[int, list[Loop]] = {}

    def loops(self, view: int) -> list[Loop]:
        """One for each model, closed when first asked for."""
        if view not in self._lists:
            for each in self._views[view]:
                if each not in self._loops:
                    self._loops[each] = Loop(each.plant, self.K, each.delays, each.shift)
            self._lists[view] = [self._loops[each] for each in self._views[view]]
        return self._lists[view]


def soft_maximum(values: list[float], sharpness: float) -> tuple[float, list[float]]:
    """The softened maximum of logarithms, and each one's share in it."""
    top = max(values)
    if len(values) == 1 or sharpness == math.inf:
        return top, [float(k == values.index(top)) for k in range(len(values))]
    weights = [math.exp(sharpness * (value - top)) for value in values]
    return top + math.log(sum(weights)) / sharpness, [weight / sum(weights) for weight in weights]
