"""Best-first branch and bound for bounds so cheap that they are computed for many boxes at once.

The work is cut into rounds and shares that do not depend on the number of workers, and so neither
does the result.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.parallel import in_shares
from ctrlbmi.runtime.run import Run

MOST_OPEN_BOXES = 1_000_000  # keeps the memory under about 600 MB
SHARES = (1, 2, 4)  # in a round; three would leave one of two workers idle
BATCHES_IN_A_SHARE, STEPS_IN_A_ROUND = 8, 16


class Batch(Protocol):
    """Boxes, each with a proved lower bound."""

    @property
    def bounds(self) -> Array: ...

    def take(self, which: Array) -> Self:
        """Some of the boxes."""

    def join(self, others: Sequence[Self]) -> Self:
        """These boxes, and then the others."""


Boxes = TypeVar("Boxes", bound=Batch)


class Lead(NamedTuple):
    """A point that seems to have a `value`."""

    value: float = math.inf
    point: Array | None = None


@dataclass(frozen=True)
class Progress(Generic[Boxes]):
    """`settled` is the least bound of the boxes that will not be split again."""

    open: Boxes
    settled: float = math.inf
    splits: int = 0
    lead: Lead = Lead()  # noqa: RUF009  (it is a tuple)

    @property
    def bound(self) -> float:
        """The least bound of all the boxes."""
        return min(self.settled, float(self.open.bounds.min(initial=math.inf)))


@dataclass(frozen=True)
class _Share(Generic[Boxes]):
    step: Callable[[Boxes, float], Progress[Boxes]]
    boxes: Boxes
    size: int
    steps: int
    target: float
    worth: float  # a lead below this ends the round


def batched_search(
    step: Callable[[Boxes, float], Progress[Boxes]],
    roots: Boxes,
    size: int,
    follow: Callable[[Lead], float],
    best: float,
    gap: Gap,
    run: Run,
    most_splits: float = math.inf,
    report: Callable[[Progress[Boxes]], None] = lambda _: None,
) -> Progress[Boxes]:
    """Split the boxes of least bound, `size` at a time, until none is below the gap's target.

    ``step(boxes, target)`` splits boxes and bounds the parts; workers receive it, so it must
    pickle.
    ``follow(lead)`` returns the best value once it has looked near a point.
    """
    state, misled = Progress(roots), 0
    while not run.expired and best > gap.enough and state.splits < most_splits:
        target, bounds = gap.target(best), state.open.bounds
        count = int(np.sum(bounds < target))
        if not 0 < count <= MOST_OPEN_BOXES:
            break
        shares = max(each for each in SHARES if each == 1 or 2 * size * each <= count)
        order = np.argsort(bounds, kind="stable")
        dealt = min(count, shares * BATCHES_IN_A_SHARE * size)
        steps = int(np.clip((most_splits - state.splits) / shares / size, 1, STEPS_IN_A_ROUND))
        worth = (best + target) / 2 if math.isfinite(best) else target
        urgent = worth if misled < 3 else -math.inf
        tasks = [
            _Share(step, state.open.take(part), size, steps, target, urgent)
            for part in np.array_split(np.sort(order[:dealt]), shares)
        ]
        done = in_shares(_search_share, tasks, run)
        parts = [done.get(k, Progress(task.boxes)) for k, task in enumerate(tasks)]
        dropped = float(bounds[order[count:]].min(initial=state.settled))
        waiting = state.open.take(np.sort(order[dealt:count]))
        state = _merged([Progress(waiting, dropped, state.splits), *parts])
        if state.lead.value < worth:
            before, best = best, follow(state.lead)
            misled += not best < before
        report(state)
    return state


def _search_share(share: _Share[Boxes], run: Run) -> Progress[Boxes]:
    state = Progress(share.boxes)
    for _ in range(share.steps):
        order = np.argsort(state.open.bounds, kind="stable")
        if len(order) == 0 or state.lead.value < share.worth or run.expired:
            break
        found = share.step(state.open.take(np.sort(order[: share.size])), share.target)
        waiting = state.open.take(np.sort(order[share.size :]))
        state = _merged([replace(state, open=waiting), found])
    return state


def _merged(parts: Sequence[Progress[Boxes]]) -> Progress[Boxes]:
    return Progress(
        parts[0].open.join([part.open for part in parts[1:]]),
        min(part.settled for part in parts),
        sum(part.splits for part in parts),
        min((part.lead for part in parts), key=lambda lead: lead.value),
    )
