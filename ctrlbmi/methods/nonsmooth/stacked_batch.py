"""A batch of starts for one norm, which descend together by sequential quadratic programming."""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctrlbmi.methods.nonsmooth.batch import AGREEMENT, Batch, Multistart, Task, local_run_from
from ctrlbmi.methods.nonsmooth.local_run import FAILURES
from ctrlbmi.methods.sqp import phases
from ctrlbmi.methods.sqp.stacking import Stacked
from ctrlbmi.models.balancing import scale_states
from ctrlbmi.problem.blocks.parametrization import FreeEntries
from ctrlbmi.problem.blocks.scales import Scale
from ctrlbmi.problem.views import WHOLE
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.quiet import no_warnings
from ctrlbmi.runtime.run import Run

TRUE_TO = 5e-4  # a norm from the modal form should be this near the true one


class Breadth(NamedTuple):
    """How widely a batch searches.

    `drawn` starts are stabilized until `needed` are stable, and up to `kept` descend; fewer, if a
    step of all would take over `seconds`. Random loop gains are spread evenly over `decades` on
    either side of one, and their channels by up to `uneven` decades. For `outlook` see `minimized`.
    """

    drawn: int
    needed: int
    kept: int
    seconds: float
    decades: float
    uneven: float
    outlook: int


# The first batch often closes the gap, so it is small, and its gains are moderate.
FIRST = Breadth(7, 2, 4, 1.5e-3, 1.5, 0, 10)
SECOND = Breadth(20, 14, 16, 8e-3, 3.5, 1.5, 10)
LATER = Breadth(28, 22, 24, 1e-2, 3.5, 2.5, 30)
VARIED = Breadth(40, 32, 36, 1.5e-2, 0, 0, 30)


def run_stacked_batch(search: Multistart, problem: Stacked, task: Task, run: Run) -> Batch | None:
    """As `run_batch`. None leaves it to BFGS: no modal form is sound, or nothing is stable yet."""
    breadth = VARIED if task.parent else (FIRST, SECOND, LATER)[min(task.number, 2)]
    with contextlib.suppress(*FAILURES), np.errstate(all="ignore"), no_warnings():
        batch = _descended(search, problem, task, breadth, run)
        if batch is None and breadth is FIRST:
            batch = _descended(search, problem, task, SECOND._replace(needed=FIRST.needed), run)
        if batch and batch.value < (task.leader.value if task.leader else math.inf):
            return (_by_bfgs if problem.is_rough else _made_true)(search, batch, run)
        return batch
    return None


def _descended(
    search: Multistart, problem: Stacked, task: Task, breadth: Breadth, run: Run
) -> Batch | None:
    index, alternative, parent, leader = task
    rng, target, tunable = run.rng(index, 1), search.target, search.alternatives[alternative]
    assert isinstance(tunable, FreeEntries)
    drawn, kept = (
        int(np.clip(breadth.seconds / problem.seconds_per_step(objective), 3, most))
        for objective, most in (("stability", breadth.drawn), (problem.norm, breadth.kept))
    )
    theta, typical = _starts(search, tunable, parent, index, drawn, breadth, rng)
    theta, typical = theta[:, problem.order], typical[:, problem.order]
    needed = min(breadth.needed, kept)
    theta, rows, work = phases.stabilized(problem, theta, typical, needed, rng, run)
    if rows is None or not len(rows):
        if rows is None or leader is None or not leader.trail:
            return None
        rank = True, math.inf
        return Batch(alternative, tunable, [], leader.last, rank, *work, kept, [], parent is None)
    chosen = (rows.argsort() if index == 0 else np.arange(len(rows)))[:kept]  # seeds come first
    theta, typical, works = theta[chosen], typical[rows[chosen]], [work]
    if index and problem.norm == "hinf" and parent is None:
        theta[::3], work = phases.by_way_of_h2(problem, theta[::3], typical[::3], run)
        works.append(work)
    values, trail, work = phases.minimized(
        *(problem, theta, typical, run),
        to_beat=leader.value if leader else math.inf,
        margin=AGREEMENT / 2,
        good=target.good,
        enough=target.enough,
        outlook=breadth.outlook,
    )
    if not trail:
        return None
    trail = [(value, point[problem.order.argsort()]) for value, point in trail]
    return Batch(
        alternative=alternative,
        tunable=tunable,
        trail=trail,
        last=trail[-1][1],
        rank=(False, math.log(trail[-1][0] + 1e-300)),
        evaluations=sum(each.evaluations for each in (*works, work)),
        effort=sum(each.effort for each in (*works, work)),
        starts=max(len(values), needed // 2),  # a lone stable start is no sign of agreement
        ends=sorted(values),
        fresh=parent is None,
    )


def _starts(
    search: Multistart,
    tunable: FreeEntries,
    parent: Batch | None,
    index: int,
    count: int,
    breadth: Breadth,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The user's start, seeds and random gains, or variations of a parent; and typical changes."""
    given = list(search.initial) if index == 0 else []
    seeds = [search.seeds[i] for i in rng.permutation(len(search.seeds))] if index else search.seeds
    points, typical, offset = [], [], rng.random()
    for k in range(max(count, len(given))):
        scale, theta = search.scales.draw(rng), None
        if parent is not None:
            theta = tunable.vary(parent.trail[-1][1] if parent.trail else parent.last, scale, rng)
        elif k < len(given):
            theta = given[k]
        elif k - len(given) < min(len(seeds), (count + 1) // 2):
            theta = tunable.fit(seeds[k - len(given)], scale, rng)
        if theta is None:
            scale = _uneven(scale, breadth.uneven * rng.random(), rng)
            size = 10 ** (breadth.decades * ((k * 0.618 + offset) % 1 * 2 - 1))
            theta = tunable.sample_at(size, scale, rng)
        points.append(theta)
        typical.append(tunable.typical(scale))
    return np.clip(points, tunable.lower, tunable.upper), np.array(typical)


def _uneven(scale: Scale, decades: float, rng: np.random.Generator) -> Scale:
    """A scale in which some controls and measurements count far more than others."""
    outputs, inputs = (
        sizes * 10 ** (decades * rng.normal(size=len(sizes)))
        for sizes in (scale.outputs, scale.inputs)
    )
    return replace(scale, outputs=outputs, inputs=inputs)


def _made_true(search: Multistart, batch: Batch, run: Run) -> Batch | None:
    """The batch; or, if its norm is off, with BFGS going on from its last point that is right."""
    wanted, tunable = search.target.specification, batch.tunable

    def is_true(value: float, theta: Array) -> bool:
        assert wanted.channel is not None
        with contextlib.suppress(*FAILURES):
            K = tunable.controller(theta)
            loops = (scale_states(view.plant.close(K)) for view in wanted.views[WHOLE])
            return abs(max(map(wanted.channel.measure, loops)) - value) <= TRUE_TO * value + 1e-90
        return False

    points = batch.trail[::-2]
    back = next((k for k, point in enumerate(points) if run.expired or is_true(*point)), -1)
    return batch if back == 0 else _by_bfgs(search, replace(batch, last=points[back][1]), run)


def _by_bfgs(search: Multistart, batch: Batch, run: Run) -> Batch | None:
    """The batch, with BFGS going on from its last point."""
    scale = search.scales.choices[4]
    alone = local_run_from(search, batch.tunable, batch.last, scale, is_near=True)
    alone.advance(400, run)
    alone.finish(100, run)
    if not alone.trail:
        return None
    return replace(
        batch,
        trail=alone.trail,
        last=alone.theta,
        evaluations=batch.evaluations + alone.evaluations,
        effort=batch.effort + alone.evaluations * search.seconds_per_evaluation,
        ends=[alone.value, *(end for end in batch.ends[1:] if end > alone.value)],
    )
