"""Many starts, in batches, until the best value has stood for long enough.

Batches come in rounds. Within a round they are independent, and are judged in their order, so the
result does not depend on how many run at once. From the third on, half or more of the batches
start from variations of the best controller of the rounds before.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Generator
from dataclasses import replace

from ctrlbmi.methods.nonsmooth.batch import AGREEMENT, Batch, Multistart, Task, run_batch
from ctrlbmi.methods.nonsmooth.stacked_batch import run_stacked_batch
from ctrlbmi.methods.sqp.stacking import Stacked, stacked
from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.run import Run

FIRST_ROUNDS, LATER_ROUNDS, MOST_BATCHES = (1, 1, 2, 3, 3), 6, 46
PATIENCE = 0.006  # see `_is_settled`
WIDEST_GAP, LEAST_SHARE = 0.3, 0.4


def batches(
    search: Multistart,
    run: Run,
    count: int | None = None,
    screen: Callable[[Batch], Batch] = lambda batch: batch,
) -> Generator[Batch, None, None]:
    """Yield each batch's best run, until `count` fresh ones have run, or as many as seem needed.

    `screen` takes the points that are of no use out of a batch, so that they cannot end the search.
    """
    if run.expired:
        return
    wanted = search.target.specification
    stacks = [stacked(wanted, tunable, search.scales) for tunable in search.alternatives]
    period = 3 if count is None and all(stacks) else 2  # batches for each fresh one
    done: list[Batch] = []
    start, total = 0, max(count, 2 * count - 2) if count else MOST_BATCHES
    sizes = itertools.chain(FIRST_ROUNDS, itertools.repeat(LATER_ROUNDS))
    while start < total and not run.expired:
        stop = min(total, start + next(sizes))
        leader = min(done, key=lambda batch: (batch.value, batch.rank), default=None)
        spent = sum(batch.effort for batch in done)
        work = functools.partial(_batch, search, stacks, leader, spent, period)
        with contextlib.closing(in_order(work, range(start, stop), run)) as results:
            for batch in map(screen, results):
                yield batch
                done.append(batch)
                if batch.value <= search.target.enough:
                    return
                if count is None and _is_settled(search, done):
                    return
        start = stop


def _batch(
    search: Multistart,
    stacks: list[Stacked | None],
    leader: Batch | None,
    spent: float,
    period: int,
    index: int,
    run: Run,
) -> Batch:
    """By second-order steps where the problem allows them, and otherwise by BFGS."""
    fresh, offset = divmod(index - 1, period)
    parent = leader if offset and index else None
    place = parent.alternative if parent else (fresh + 1) % len(stacks)
    designs, stream = search.designs, fresh // 2
    if designs and not parent and fresh % 2 and 0 < (stream + 1) * designs.effort < spent:
        search = replace(search, seeds=designs(stream, run))  # by now they are cheap
    problem, task = stacks[place], Task(index, place, parent, leader)
    return (problem and run_stacked_batch(search, problem, task, run)) or run_batch(
        search, task, run
    )


def _is_settled(search: Multistart, done: list[Batch]) -> bool:
    """The stopping rule. Since the best value was first reached, the search must have spent

        PATIENCE * search.effort * sqrt(parameters * gap) / share**3

    where `gap` is the logarithm of that value over the one that would close the gap, and `share` of
    the starts end there. So it is long where there is much to gain, much room for a better valley,
    and evidence of many valleys. In all, it spends no more than `search.effort`.
    """
    best, good = min(batch.value for batch in done), search.target.good
    if best <= good or sum(batch.effort for batch in done) > search.effort:
        return True
    if best < math.inf:
        near = best + AGREEMENT * abs(best)
        hits = [max(sum(end <= near for end in batch.ends), batch.value <= near) for batch in done]
    else:  # the best value is then how nearly stable loops meet the requirements
        misses = [math.inf if batch.rank[0] else batch.rank[1] for batch in done]
        hits = [miss <= min(misses) + AGREEMENT * abs(min(misses)) < math.inf for miss in misses]
    first = next((k for k, count in enumerate(hits) if count), None)
    if first is None:
        return False
    since = sum(batch.effort for batch in done[first:]) - done[first].effort / hits[first]
    fresh = [batch for batch in done if batch.fresh]
    level = best + 3 * AGREEMENT * abs(best)  # descents that cannot win are stopped a little short
    share = sum(end <= level for batch in fresh for end in batch.ends) / sum(
        batch.starts for batch in fresh
    )
    gap = min(math.log(best / good), WIDEST_GAP) if 0 < good < best < math.inf else 1.0
    parameters = len(search.alternatives[0].lower)
    share = max(share, LEAST_SHARE)
    return since >= PATIENCE * search.effort * math.sqrt(parameters * gap) / share**3
