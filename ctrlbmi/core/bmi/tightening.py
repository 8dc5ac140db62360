"""Bounds on variables, proved from the constraints."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.bmi.relaxation import Relaxation
from ctrlbmi.core.conic import sdp
from ctrlbmi.proofs.cones import EPS
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run


def tightened_box(
    relaxation: Relaxation, indices: Iterable[int], run: Run, cutoff: float = np.inf
) -> tuple[Array, Array] | None:
    """Bounds on (x, y) at every point that costs at most `cutoff`; None if there is none."""
    lower, upper = relaxation.problem.lower, relaxation.problem.upper
    convex = relaxation.conic(lower, upper)
    if np.isfinite(cutoff):
        convex = convex.capped(cutoff)
    found = [lower.copy(), -upper]
    for index in indices:
        for side, sign in zip(found, (1, -1), strict=True):
            if run.expired:
                break
            cost = sign * relaxation.coordinate(index, lower, upper)
            half = (
                side[index] + (upper[index] - lower[index]) / 2 if np.isfinite(cutoff) else np.inf
            )
            errors = 4 * EPS * abs(cost) * (relaxation.strength == "tensor")
            bound = sdp.relax(convex.with_cost(cost, errors), run, half).bound
            side[index] = max(side[index], bound)
            if side[index] == np.inf:
                return None
    return np.minimum(found[0], -found[1]), np.maximum(found[0], -found[1])


def with_derived_bounds(problem: Problem, wanted: Array, run: Run) -> Problem | None:
    """The problem with bounds derived for the `wanted` entries of (x, y), where they exist.

    None means that the constraints are proved to have no point.
    """
    for _ in range(3):  # one bound may give another
        missing = np.flatnonzero(wanted & np.isinf(problem.upper - problem.lower))
        if len(missing) == 0:
            break
        box = tightened_box(Relaxation(problem.rotated, "own"), missing, run)
        if box is None:
            return None
        if np.isinf(box).sum() == np.isinf([problem.lower, problem.upper]).sum():
            break
        problem = replace(problem, lower=box[0], upper=box[1])
    return problem
