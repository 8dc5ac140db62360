"""Piecewise quadratic Lyapunov functions for ``dx = A(t) x``, after (31)-(34) of Tuan and Apkarian.

For the maximum of the forms ``x' P_i x``, each vertex A and each piece i need multipliers
``tau >= 0`` with ``A' P_i + P_i A + sum_j tau_j (P_i - P_j) < 0``. The minimum negates the sum.

A discrete vertex is written ``I + h A``, which keeps fast sampling well scaled. It adds
``h A' P_i A``, the multipliers add up to at most ``1 / h``, and the minimum takes its sum after the
step. So h = 0 is continuous time.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.modeling.expressions import (
    Matrix,
    Model,
    negative_semidefinite,
    plus_transpose,
    positive_semidefinite,
    zero,
)
from ctrlbmi.runtime.arrays import Array

SIGNS = {"max": 1, "min": -1}
FLOOR = 1e-6  # on each piece, whose traces average one for each state


def derivatives(
    vertices: Array, pieces: Sequence[Any], multiplier: Any, form: str, h: float
) -> Iterator[Any]:
    """The matrices that must be negative definite. ``multiplier(k, i, j)`` gives tau."""
    for k, A in enumerate(vertices):
        for i, P in enumerate(pieces):
            others = (multiplier(k, i, j) * (P - Q) for j, Q in enumerate(pieces) if j != i)
            change, step = plus_transpose(P @ A), np.eye(len(A)) + h * A
            if h:
                change = change + h * (A.T @ P @ A)
            if h and form == "min":
                others = (step.T @ term @ step for term in others)
            yield sum((SIGNS[form] * term for term in others), change)


def piecewise_problem(vertices: Array, count: int, form: str, h: float = 0.0) -> Problem:
    """Minimize the largest eigenvalue t of the derivatives; x is the multipliers."""
    model, I = Model(), np.eye(vertices.shape[1])
    places = [place for place in np.ndindex(len(vertices), count, count) if place[1] != place[2]]
    tau = {place: model.complicating(f"tau{place}", 0.0, np.inf) for place in places}
    pieces, t = [model.symmetric(f"P{i}", len(I)) for i in range(count)], model.scalar("t")
    inequalities = [
        negative_semidefinite(M - t * I)
        for M in derivatives(vertices, pieces, lambda *p: tau[p], form, h)
    ]
    inequalities += [positive_semidefinite(P - FLOOR * I) for P in pieces]
    for row in np.ndindex(len(vertices), count) if h and count > 1 else ():
        total = sum(h * tau[place] for place in places if place[:2] == row)
        inequalities.append(positive_semidefinite(Matrix.of(np.eye(1)) - total))
    size = sum((P.trace() for P in pieces[1:]), pieces[0].trace())
    return model.problem([*inequalities, zero(size - count * len(I))], t)


def multipliers_of(x: Array, vertices: int, count: int) -> Array:
    """The problem's x as the array ``tau[k, i, j]``."""
    tau = np.zeros((vertices, count, count))
    tau[:, ~np.eye(count, dtype=bool)] = np.maximum(x, 0).reshape(vertices, -1)
    return tau
