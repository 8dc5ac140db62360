"""The global route for static gains in a box."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.analysis.poles import extent_for_decay
from ctrlbmi.analysis.requirements import Requirements
from ctrlbmi.core.branch_and_bound import Box, Estimate, Gap, Parts, branch_and_bound
from ctrlbmi.runtime.errors import InfeasibleError
from ctrlbmi.runtime.run import Run
from ctrlbmi.synthesis.descent import goal_of, scales_of
from ctrlbmi.synthesis.keeper import Keeper, Verified
from ctrlbmi.synthesis.task import Task
from ctrlbmi.tuning.cost import Cost, Goal
from ctrlbmi.tuning.runner import Runner
from ctrlbmi.tuning.scales import Scales
from ctrlbmi.tuning.vertex_bound import VertexBound, by_sensitivity

POLISH = 150  # evaluations of descent from a promising centre


@dataclass(frozen=True)
class _Ranked:
    """A verified gain, valued as the bound values it: by its norm, or its growth rate."""

    value: float
    verified: Verified


def _ranked(task: Task, found: Verified | None) -> _Ranked | None:
    if found is None:
        return None
    is_radius = task.channel is None and task.dt
    return _Ranked(
        math.log(max(found.value, 1e-300)) / task.dt if is_radius else found.value, found
    )


@dataclass(frozen=True)
class _FromCentre:
    """Descends from the centre of a box, when that is already better than the best."""

    task: Task
    goal: Goal
    scales: Scales

    def __call__(self, box: Box, estimate: Estimate, best: float, run: Run) -> _Ranked | None:
        worth = min(best, math.inf if self.task.channel else -self.task.requirements.decay)
        if estimate.detail is None or not estimate.detail < worth - 1e-6 * min(abs(worth), 1e300):
            return None
        form, keeper = self.task.forms[0], Keeper(self.task, Run())
        if keeper.offer(form.controller(box.centre)) is None:
            return None
        runner = Runner(
            Cost(self.goal, form, self.scales.rate, self.scales.fastest), box.centre, box.widths
        )
        runner.advance(POLISH, run)
        if runner.trail:
            keeper.offer(form.controller(runner.trail[-1][1]))
        return _ranked(self.task, keeper.best)


def by_vertices(keeper: Keeper, run: Run) -> None:
    """Close the gap over the box by branch and bound, or prove that the box holds no design."""
    task, form = keeper.task, keeper.task.entries
    assert form is not None
    scales = scales_of(task)
    goal, decay = goal_of(keeper, scales), task.requirements.decay
    if task.channel is not None:
        gap, known = task.gap, keeper.bound
    else:
        gap = (
            replace(task.gap, ceiling=0.0)
            if task.fastest
            else Gap(enough=-decay, ceiling=-decay + 0.0)
        )
        known = -math.inf
    parts = Parts(VertexBound(goal, form), _FromCentre(task, goal, scales), by_sensitivity)
    root = Box(np.array(form.lower), np.array(form.upper))
    searching = run if task.channel is not None or not task.dt else run.part()
    tree = branch_and_bound(parts, root, gap, searching, _ranked(task, keeper.best), known)
    keeper.iterations = tree.splits
    keeper.keep(tree.best and tree.best.verified)
    if keeper.best is None and tree.lower_bound >= gap.ceiling:
        wanted = (
            "meets the requirements"
            if task.requirements != Requirements()
            else "stabilizes the plant"
        )
        raise InfeasibleError(f"it is proved that no static gain within the bounds {wanted}")
    bound = tree.least_box_bound  # not cut down to the best value, so that a wrong one shows
    bound = bound if task.channel else extent_for_decay(-bound, task.dt)
    keeper.raise_bound(bound, "any static gain within the bounds")
