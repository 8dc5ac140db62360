"""A plant with true delays under a controller, with the answers of a `CheckedLoop`."""

import functools
import math
from collections.abc import Sequence

from ctrlbmi.analysis.checked_diagram import CheckedDiagram
from ctrlbmi.analysis.checked_loop import MERGED, CheckedLoop, Proof
from ctrlbmi.models.generalized import IllPosed
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.given import Given, Weighted, delayed, is_rounded
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.proofs.rational import closed_loop
from ctrlbmi.runtime.arrays import Array

ROUNDED_WEIGHT = "a weight was checked through a rounded realization"


class DelayedLoop(CheckedLoop):
    """Every answer comes from the user's own numbers. It holds no approximation of a delay.

    `feedback` is the plant without any weights that lie outside the loop.
    """

    def __init__(self, plant: Given, feedback: Given, K: Given, dt: float) -> None:
        self.dt, self.deadline, self._given = dt, math.inf, (plant, K)
        self._loop = _closed(plant, K, dt)
        self._inner = self._loop if feedback is plant else _closed(feedback, K, dt)
        self.is_merged = is_rounded(feedback) or is_rounded(K)

    @property
    def proof(self) -> Proof:  # type: ignore[override]
        is_exact = all(each.proof == "exact" for each in self._asked)
        return "exact" if is_exact and not any(map(is_rounded, self._given)) else "floating-point"

    @property
    def shape(self) -> tuple[int, int]:
        return self._loop.system.D.nrows(), self._loop.system.D.ncols()

    @property
    def notes(self) -> list[str]:
        own = [MERGED] if self.is_merged else [ROUNDED_WEIGHT] * is_rounded(self._given[0])
        return own + [note for each in self._asked for note in each.notes]

    @functools.cached_property
    def stable(self) -> bool | None:
        plant = self._given[0]
        on_boundary = isinstance(plant, Weighted) and plant.on_boundary
        return (self._feedback if on_boundary else self._whole).stable

    @functools.cached_property
    def poles(self) -> Array:
        """The rightmost of infinitely many."""
        return self._feedback.poles

    def decay_rate(self) -> float | None:
        return self._feedback.decay_rate()

    def decays_at(self, rate: float) -> bool:
        return self._feedback.decays_at(rate)

    def norm(self, kind: str, inputs: Sequence[int], outputs: Sequence[int]) -> Enclosure | None:
        if not (len(inputs) and len(outputs)):
            return Enclosure(0.0, 0.0)
        return self._whole.norm(kind, inputs, outputs)

    def rough_norm(
        self, kind: str, inputs: Sequence[int], outputs: Sequence[int]
    ) -> tuple[float, float]:
        return math.nan, math.inf

    @property
    def _asked(self) -> list[CheckedDiagram]:
        return [vars(self)[name] for name in ("_whole", "_feedback") if name in vars(self)]

    @functools.cached_property
    def _whole(self) -> CheckedDiagram:
        return CheckedDiagram(self._loop, deadline=self.deadline)

    @functools.cached_property
    def _feedback(self) -> CheckedDiagram:
        is_whole = self._inner is self._loop
        return self._whole if is_whole else CheckedDiagram(self._inner, deadline=self.deadline)


def _closed(plant: Given, K: Given, dt: float) -> Delayed:
    first, second = delayed(plant, dt), delayed(K, dt)
    if (loop := closed_loop(first.system, second.system)) is None:
        raise IllPosed
    return Delayed(loop, first.delays + second.delays, dt)
