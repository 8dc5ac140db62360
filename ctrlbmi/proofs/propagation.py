"""Bounds on variables that follow from single rows of a conic problem, rounded outwards."""

import numpy as np
from scipy import sparse

from ctrlbmi.proofs.cones import EPS, UNDERFLOW, layout, with_rows
from ctrlbmi.proofs.duals import Conic
from ctrlbmi.runtime.arrays import Array

PASSES = 6


def implied_bounds(problem: Conic, cap: float) -> tuple[Array, Array]:
    """Bounds that hold at every feasible point that costs at most `cap`."""
    lower, upper = np.append(1.0, problem.lower), np.append(1.0, problem.upper)
    if problem.errors is not None or np.any(problem.cost_errors):
        return problem.lower, problem.upper
    table = sparse.vstack([sparse.csr_array(problem.cost[None]), problem.rows], format="coo")
    kept = table.data != 0
    row, column, value, height = table.row[kept], table.col[kept], table.data[kept], table.shape[0]
    slack = (np.bincount(row, minlength=height) + 8) * EPS

    def most_of(parts: Array) -> tuple[Array, Array]:
        """Upper bounds on each row's sum, and on the sum of the others beside each part."""
        endless = ~np.isfinite(parts)
        finite = np.where(endless, 0, parts)
        total = np.bincount(row, finite, height) + slack * np.bincount(row, abs(finite), height)
        count = np.bincount(row, endless, height)
        others = np.where(count[row] > endless, np.inf, total[row] - finite + UNDERFLOW)
        return np.where(count > 0, np.inf, total + UNDERFLOW), others

    with np.errstate(all="ignore"):
        for _ in range(PASSES):
            ends = value * np.array([lower[column], upper[column]])
            most, above = most_of(ends.max(axis=0))
            below = most_of(-ends.min(axis=0))[1]
            least, most = _ranges(problem, most, cap)
            ends = np.sort([(least[row] - above) / value, (most[row] + below) / value], axis=0)
            np.fmax.at(lower, column, ends[0] - 4 * EPS * abs(ends[0]) - UNDERFLOW)
            np.fmin.at(upper, column, ends[1] + 4 * EPS * abs(ends[1]) + UNDERFLOW)
            if np.any(lower > upper):
                return problem.lower, problem.upper
    return lower[1:], upper[1:]


def _ranges(problem: Conic, largest: Array, cap: float) -> tuple[Array, Array]:
    """What the cones leave to each row, when no row exceeds its entry of `largest`."""
    least, most = np.full(len(largest), -np.inf), np.full(len(largest), np.inf)
    most[0] = cap
    for cone, span in with_rows(problem.cones, 1):
        low, high, top = (each[span].reshape(cone.count, -1) for each in (least, most, largest))
        top = np.maximum(top, UNDERFLOW)
        heads: Array | slice = slice(0, 2)
        if cone.kind == "zero":
            high[:] = 0
        if cone.kind == "semidefinite":
            heads, (i, j) = layout(cone.size).diagonal(), np.tril_indices(cone.size, -1)
            roots = np.sqrt(top[:, heads])
            high[:, layout(cone.size)[i, j]] = 1.5 * roots[:, i] * roots[:, j]
        elif cone.kind == "second-order":
            heads, high[:, 1:] = slice(0, 1), top[:, :1]
        elif cone.kind == "rotated":
            high[:, 2:] = 1.5 * np.sqrt(top[:, :2]).prod(axis=1, keepdims=True)
        elif cone.kind == "exponential":
            heads = slice(1, 3)
        low[:] = -high
        low[:, heads] = 0
    return least, most
