"""Many starts, in batches, until the best value stops changing.

Batches come in rounds. Within a round they are independent, and are judged in their order, so the
result does not depend on how many run at once. After the first round, every other batch starts
from variations of the best controller of the rounds before.
"""

import contextlib
import functools
import math
from collections.abc import Generator

from ctrlbmi.methods.nonsmooth.batch import FIRST_ROUND, LATER_ROUNDS, Batch, Multistart, run_batch
from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.run import Run

AGREEMENT = 3e-3
CLOSE, FAR = 1.05, 1.3  # times the lower bound
MOST_BATCHES, LEAST_EVALUATIONS = 44, 8000


def batches(search: Multistart, run: Run, count: int | None = None) -> Generator[Batch, None, None]:
    """Yield each batch's best run, until `count` fresh ones have run, or as many as seem needed."""
    done: list[Batch] = []
    start, total = 0, max(count, 2 * count - FIRST_ROUND) if count else MOST_BATCHES
    while start < total and not run.expired:
        stop = min(total, start + (LATER_ROUNDS if start else FIRST_ROUND))
        leader = min(done, key=lambda batch: (batch.value, batch.rank), default=None)
        work = functools.partial(run_batch, search, leader)
        with contextlib.closing(in_order(work, range(start, stop), run)) as results:
            for batch in results:
                yield batch
                done.append(batch)
                settled = count is None and (
                    batch.value <= search.target.good or _settled(search, done)
                )
                if settled or batch.value <= search.target.enough:
                    return
        start = stop


def _settled(search: Multistart, done: list[Batch]) -> bool:
    """Whether independent descents agree on the best value, or the effort is spent."""
    evaluations = sum(batch.evaluations for batch in done)
    best = min(batch.value for batch in done)
    earlier = min((batch.value for batch in done[:-LATER_ROUNDS]), default=best)
    effort = search.effort * (
        2 if earlier > best + 0.02 * abs(best) else 1
    )  # more while it still pays
    has_tried = evaluations > LEAST_EVALUATIONS or (search.has_no_bound and best < math.inf)
    if has_tried and evaluations * search.seconds_per_evaluation > effort:
        return True
    if best == math.inf:  # stable loops that miss the requirements by as much, time after time
        misses = [batch.rank[1] for batch in done if batch.fresh and not batch.rank[0]]
        return sum(miss <= min(misses) * (1 + AGREEMENT) < math.inf for miss in misses) >= 4
    near, size, target = (
        best + AGREEMENT * abs(best),
        len(search.alternatives[0].lower),
        search.target,
    )
    agreeing = [batch.value <= near for batch in done]
    fresh = [batch.value <= near for batch in done if batch.fresh]
    finishers = [value <= near for batch in done if batch.fresh for value in batch.finishers]
    if size <= 4 and best <= CLOSE * target.good and sum(fresh) >= 2:
        return True  # another valley could gain little, and with few parameters it would show
    if search.has_no_bound and sum(fresh) >= 2 + (size > 8):
        return True
    if size <= 2:
        enough_finishers = sum(finishers) >= 2 + size // 2
    elif all(agreeing):
        enough_finishers = sum(finishers) >= max(3 if size <= 4 else 4, 0.75 * len(finishers))
    else:
        enough_finishers = size <= 6 and sum(fresh) >= 2 and sum(finishers) >= 4
    # Far above the bound there may be a much better valley, so agreement alone is not enough.
    is_peaky = size > 4 and any(each.has_peaks for each in target.specification.soft)
    if (
        is_peaky
        and not search.has_no_bound
        and best > FAR * target.good
        and len(fresh) < (5 if all(fresh) else 8)
    ):
        return False
    patience = 3 if sum(fresh) >= 2 else 6 if sum(agreeing) > 2 else 12
    return enough_finishers or len(done) - 1 - agreeing.index(True) >= patience
