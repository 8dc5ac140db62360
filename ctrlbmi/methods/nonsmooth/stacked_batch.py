"""A batch of starts for one norm, which descend together by sequential quadratic programming."""

import contextlib
import math

import numpy as np

from ctrlbmi.methods.nonsmooth.batch import AGREEMENT, Batch, Multistart, local_run_from
from ctrlbmi.methods.nonsmooth.local_run import FAILURES
from ctrlbmi.methods.sqp import phases
from ctrlbmi.methods.sqp.stacking import Stacked
from ctrlbmi.models.balancing import scale_states
from ctrlbmi.problem.blocks.parametrization import FreeEntries, Parametrization
from ctrlbmi.problem.views import WHOLE
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.quiet import no_warnings
from ctrlbmi.runtime.run import Run

# How many starts are stabilized, and how many descend: seconds for a step of all, and a limit.
SIZES = {False: ((2e-3, 7), (1.2e-3, 5)), True: ((7e-3, 30), (7e-3, 24))}  # by "not the first"
DECADES = 3.5  # random loop gains are spread evenly over so many, on either side of one
TRUE_TO = 5e-4  # a norm from the modal form should be this near the true one


def run_stacked_batch(
    search: Multistart,
    problem: Stacked,
    alternative: int,
    leader: Batch | None,
    index: int,
    run: Run,
) -> Batch | None:
    """As `run_batch`. None if no start gives stable loops whose modal forms are sound."""
    parent, rng, target = leader if index % 2 == 0 else None, run.rng(index, 1), search.target
    tunable = search.alternatives[alternative]
    assert isinstance(tunable, FreeEntries)
    drawn, count = (
        int(np.clip(seconds / problem.seconds_per_step(objective), 3, most))
        for objective, (seconds, most) in zip(
            ("stability", problem.norm), SIZES[index > 0], strict=True
        )
    )
    theta, typical = _starts(search, tunable, parent, index, drawn, rng)
    theta, typical = theta[:, problem.order], typical[:, problem.order]
    needed = count if index else 2  # the first batch often closes the gap, so it makes haste
    with np.errstate(all="ignore"), no_warnings():
        try:
            theta, growth, first = phases.stabilized(problem, theta, typical, needed, rng, run)
            chosen = (growth < 0).nonzero()[0][:count]
            if not len(chosen):
                if not (leader and leader.trail and np.isfinite(growth).any()):
                    return None
                rank = True, growth.min()
                return Batch(
                    alternative, tunable, [], leader.last, rank, *first, count, [], not parent
                )
            values, trail, second = phases.minimized(
                problem,
                theta[chosen],
                typical[chosen],
                run,
                to_beat=leader.value if leader else math.inf,
                margin=AGREEMENT / 2,
                good=target.good,
                enough=target.enough,
            )
        except FAILURES:
            return None
    if not trail:
        return None
    trail = [(value, point[problem.order.argsort()]) for value, point in trail]
    evaluations, effort = first.evaluations + second.evaluations, first.effort + second.effort
    if (leader is None or trail[-1][0] < leader.value) and not _is_true(
        search, tunable, *trail[-1]
    ):
        sound = (each for each in trail[::-2] if run.expired or _is_true(search, tunable, *each))
        start = next(sound, trail[0])[1]
        alone = local_run_from(search, tunable, start, search.scales.choices[4], is_near=True)
        alone.advance(400, run)
        alone.finish(100, run)
        values, trail = values[values > alone.value], alone.trail
        evaluations += alone.evaluations
        effort += alone.evaluations * search.seconds_per_evaluation
        if not trail:
            return None
    rank = False, math.log(trail[-1][0] + 1e-300)
    return Batch(
        alternative,
        tunable,
        trail,
        trail[-1][1],
        rank,
        evaluations,
        effort,
        len(chosen),
        list(values),
        not parent,
    )


def _starts(
    search: Multistart,
    tunable: FreeEntries,
    parent: Batch | None,
    index: int,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The user's start, seeds, and random gains, some of them high; or variations of a parent."""
    given = list(search.initial) if index == 0 else []
    seeds = [search.seeds[i] for i in rng.permutation(len(search.seeds))] if index else search.seeds
    points, typical, offset = [], [], rng.random()
    for k in range(max(count, len(given))):
        scale, theta = search.scales.draw(rng), None
        if parent is not None:
            theta = tunable.vary(parent.trail[-1][1] if parent.trail else parent.last, scale, rng)
        elif k < len(given):
            theta = given[k]
        elif k - len(given) < min(len(seeds), count // 2):
            theta = tunable.fit(seeds[k - len(given)], scale, rng)
        if theta is None:
            size = 10 ** (DECADES * ((k * 0.618 + offset) % 1 * 2 - 1))
            theta = tunable.sample_at(size, scale, rng)
        points.append(theta)
        typical.append(tunable.typical(scale))
    return np.clip(points, tunable.lower, tunable.upper), np.array(typical)


def _is_true(search: Multistart, tunable: Parametrization, value: float, theta: Array) -> bool:
    """Whether a norm that needs no modal form agrees."""
    wanted, K = search.target.specification, tunable.controller(theta)
    assert wanted.channel is not None
    with contextlib.suppress(*FAILURES), np.errstate(all="ignore"):
        loops = (scale_states(view.plant.close(K)) for view in wanted.views[WHOLE])
        return abs(max(map(wanted.channel.measure, loops)) - value) <= TRUE_TO * value + 1e-90
    return False
