"""Many starts, raced in heats, until the best value stops changing.

Heats come in rounds. Within a round they are independent, and are judged in their order, so the
result does not depend on how many run at once. After the first round, every other heat starts
from variations of the best controller of the rounds before.
"""

import contextlib
import functools
import math
from collections.abc import Generator

from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.run import Run
from ctrlbmi.tuning.heat import FIRST_ROUND, LATER_ROUNDS, Heat, Race, run_heat

AGREEMENT = 3e-3
CLOSE, FAR = 1.05, 1.3  # times the lower bound
MOST_HEATS, EFFORT_SECONDS, LEAST_EVALUATIONS = 44, 14.0, 8000


def heats(race: Race, run: Run, count: int | None = None) -> Generator[Heat, None, None]:
    """Yield each heat's winner: `count` of them, or as many as the problem seems to need."""
    done: list[Heat] = []
    start, total = 0, count or MOST_HEATS
    while start < total and not run.expired:
        stop = min(total, start + (LATER_ROUNDS if start else FIRST_ROUND))
        leader = min(done, key=lambda heat: (heat.value, heat.rank), default=None)
        work = functools.partial(run_heat, race, leader)
        with contextlib.closing(in_order(work, range(start, stop), run)) as results:
            for heat in results:
                yield heat
                done.append(heat)
                settled = count is None and (heat.value <= race.goal.good or _settled(race, done))
                if settled or heat.value <= race.goal.enough:
                    return
        start = stop


def _settled(race: Race, done: list[Heat]) -> bool:
    """Whether independent descents agree on the best value, or the effort is spent."""
    evaluations = sum(heat.evaluations for heat in done)
    best = min(heat.value for heat in done)
    earlier = min((heat.value for heat in done[:-LATER_ROUNDS]), default=best)
    effort = EFFORT_SECONDS * (
        2 if earlier > best + 0.02 * abs(best) else 1
    )  # more while it still pays
    if evaluations > LEAST_EVALUATIONS and evaluations * race.seconds_per_evaluation > effort:
        return True
    if best == math.inf:
        return False
    near, size, goal = best + AGREEMENT * abs(best), len(race.forms[0].lower), race.goal
    agreeing = [heat.value <= near for heat in done]
    fresh = [heat.value <= near for heat in done if heat.fresh]
    finishers = [value <= near for heat in done if heat.fresh for value in heat.finishers]
    if size <= 4 and best <= CLOSE * goal.good and sum(fresh) >= 2:
        return True  # another valley could gain little, and with few parameters it would show
    if size <= 2:
        enough_finishers = sum(finishers) >= 2 + size // 2
    elif all(agreeing):
        enough_finishers = sum(finishers) >= max(3 if size <= 4 else 4, 0.75 * len(finishers))
    else:
        enough_finishers = size <= 6 and sum(fresh) >= 2 and sum(finishers) >= 4
    # Far above the bound there may be a much better valley, so agreement alone is not enough.
    is_peaky = goal.objective is not None and goal.objective.norm == "hinf" and size > 4
    if is_peaky and best > FAR * goal.good and len(fresh) < (5 if all(fresh) else 8):
        return False
    patience = 3 if sum(fresh) >= 2 else 6 if sum(agreeing) > 2 else 12
    return enough_finishers or len(done) - 1 - agreeing.index(True) >= patience
