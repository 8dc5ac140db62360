"""The global route for static gains in a box."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.analysis.poles import boundary_for_decay
from ctrlbmi.core.branch_and_bound import Box, Estimate, Gap, Parts, branch_and_bound
from ctrlbmi.methods.exhaustive.vertex_bound import VertexBound, by_sensitivity
from ctrlbmi.methods.nonsmooth.cost import Cost, Target
from ctrlbmi.methods.nonsmooth.descent import scales_of, target_of
from ctrlbmi.methods.nonsmooth.local_run import LocalRun
from ctrlbmi.problem.blocks.scales import Scales
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.incumbent import Incumbent, Verified
from ctrlbmi.runtime.errors import InfeasibleError
from ctrlbmi.runtime.run import Run

POLISH = 150  # evaluations of descent from a promising centre


@dataclass(frozen=True)
class _Ranked:
    """A verified gain, valued as the bound values it: by its norm, or its growth rate."""

    value: float
    verified: Verified


def _ranked(problem: DesignProblem, found: Verified | None) -> _Ranked | None:
    if found is None:
        return None
    is_radius = problem.channel is None and problem.dt
    return _Ranked(
        math.log(max(found.value, 1e-300)) / problem.dt if is_radius else found.value, found
    )


@dataclass(frozen=True)
class _FromCentre:
    """Descends from the centre of a box, when that is already better than the best."""

    problem: DesignProblem
    target: Target
    scales: Scales

    def __call__(self, box: Box, estimate: Estimate, best: float, run: Run) -> _Ranked | None:
        worth = min(best, math.inf if self.problem.channel else -self.problem.requirements.decay)
        if estimate.detail is None or not estimate.detail < worth - 1e-6 * min(abs(worth), 1e300):
            return None
        tunable, incumbent = self.problem.alternatives[0], Incumbent(self.problem, Run())
        if incumbent.offer(tunable.controller(box.centre)) is None:
            return None
        local_run = LocalRun(
            Cost(self.target, tunable, self.scales.rate, self.scales.fastest),
            box.centre,
            box.widths,
        )
        local_run.advance(POLISH, run)
        if local_run.trail:
            incumbent.offer(tunable.controller(local_run.trail[-1][1]))
        return _ranked(self.problem, incumbent.best)


def by_vertices(incumbent: Incumbent, run: Run) -> None:
    """Close the gap over the box by branch and bound, or prove that the box holds no design."""
    problem, tunable = incumbent.problem, incumbent.problem.entries
    assert tunable is not None
    scales = scales_of(problem)
    target, decay = target_of(incumbent, scales), problem.requirements.decay
    if problem.channel is not None:
        gap, known = problem.gap, incumbent.bound
    else:
        gap = (
            replace(problem.gap, ceiling=0.0)
            if problem.fastest
            else Gap(enough=-decay, ceiling=-decay + 0.0)
        )
        known = -math.inf
    parts = Parts(
        VertexBound(problem.specification, tunable),
        _FromCentre(problem, target, scales),
        by_sensitivity,
    )
    root = Box(np.array(tunable.lower), np.array(tunable.upper))
    searching = run if problem.channel is not None or not problem.dt else run.part()
    tree = branch_and_bound(parts, root, gap, searching, _ranked(problem, incumbent.best), known)
    incumbent.count(tree.splits)
    incumbent.keep(tree.best and tree.best.verified)
    if incumbent.best is None and tree.lower_bound >= gap.ceiling:
        wanted = "meets the requirements" if problem.requirements else "stabilizes the plant"
        raise InfeasibleError(f"it is proved that no static gain within the bounds {wanted}")
    bound = tree.least_box_bound  # not cut down to the best value, so that a wrong one shows
    bound = bound if problem.channel else boundary_for_decay(-bound, problem.dt)
    incumbent.raise_bound(bound, "any static gain within the bounds")
