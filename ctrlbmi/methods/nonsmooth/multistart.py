"""Many starts, in batches, until the best value has stood for long enough.

Batches come in rounds. Within a round they are independent, and are judged in their order, so the
result does not depend on how many run at once. From the third on, every other batch starts from
variations of the best controller of the rounds before.
"""

import contextlib
import functools
import math
from collections.abc import Generator
from dataclasses import replace

from ctrlbmi.methods.nonsmooth.batch import AGREEMENT, Batch, Multistart, run_batch
from ctrlbmi.methods.nonsmooth.stacked_batch import run_stacked_batch
from ctrlbmi.methods.sqp.stacking import Stacked, stacked
from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.run import Run

ROUND, MOST_BATCHES = 6, 45
PATIENCE = 0.004  # see `_is_settled`
WIDEST_GAP = 2.0  # the logarithm of the value over its bound counts up to this


def batches(search: Multistart, run: Run, count: int | None = None) -> Generator[Batch, None, None]:
    """Yield each batch's best run, until `count` fresh ones have run, or as many as seem needed."""
    wanted = search.target.specification
    stacks = [stacked(wanted, tunable, search.scales) for tunable in search.alternatives]
    done: list[Batch] = []
    start, total = 0, max(count, 2 * count - 2) if count else MOST_BATCHES
    while start < total and not run.expired:
        stop = min(total, start + min(start + 1, ROUND))
        leader = min(done, key=lambda batch: (batch.value, batch.rank), default=None)
        spent = sum(batch.effort for batch in done)
        work = functools.partial(_batch, search, stacks, leader, spent)
        with contextlib.closing(in_order(work, range(start, stop), run)) as results:
            for batch in results:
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
    index: int,
    run: Run,
) -> Batch:
    """By second-order steps where the problem allows them, and otherwise by BFGS."""
    is_variation = leader is not None and index % 2 == 0
    place = leader.alternative if leader and is_variation else (index + 1) // 2 % len(stacks)
    designs, stream = search.designs, index // 4
    if designs and index % 4 == 3 and (stream + 1) * designs.effort < spent:  # once they are cheap
        search = replace(search, seeds=designs(stream, run))
    problem = stacks[place]
    found = problem and run_stacked_batch(search, problem, place, leader, index, run)
    return found or run_batch(search, place, leader, index, run)


def _is_settled(search: Multistart, done: list[Batch]) -> bool:
    """The stopping rule. Since the best value was first reached, the search must have spent

        PATIENCE * search.effort * parameters * sqrt(gap / share)

    where `gap` is the logarithm of that value over the one that would close the gap, and `share` of
    the starts end there. So it is long where there is much to gain, much room for a better valley,
    and a best valley that few starts find. In all, it spends no more than `search.effort`.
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
    fresh = [(count, batch.starts) for count, batch in zip(hits, done, strict=True) if batch.fresh]
    share = max(sum(count for count, _ in fresh), 1) / sum(starts for _, starts in fresh)
    gap = min(math.log(best / good), WIDEST_GAP) if 0 < good < best < math.inf else 1.0
    parameters = len(search.alternatives[0].lower)
    return since >= PATIENCE * search.effort * parameters * math.sqrt(gap / share)
