"""Vertex controllers under a limit on their poles, and the least level of given controllers."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import schur, solve_sylvester

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.analysis.poles import is_stable
from ctrlbmi.methods.scheduled.centres import Centre, centres
from ctrlbmi.models.balancing import diagonal_scales, scale_states, transformed
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System, bilinear
from ctrlbmi.runtime.arrays import Array, symmetric_part
from ctrlbmi.runtime.run import Run

SLOWED_TO = 0.9  # of the limit


def slowed(controllers: Sequence[System], radius: float) -> Iterator[tuple[list[System], Array]]:
    """The controllers with their fast modes made slower; then with those modes made instant.

    Either way, the fast states keep the values at which they would settle. With the
    controllers comes the matrix that gives their former states from their own.
    """
    fast = 0.7 * radius
    T, Z, kept = schur(
        np.mean([K.A for K in controllers], axis=0), sort=lambda x, y: np.hypot(x, y) < fast
    )
    if kept == len(T):
        return
    parting = np.eye(len(T))
    if kept:
        parting[:kept, kept:] = solve_sylvester(T[:kept, :kept], -T[kept:, kept:], -T[:kept, kept:])
    quick, slower, instant = slice(kept, len(T)), [], []
    for K in controllers:
        M = transformed(K, Z @ parting).matrix
        settled = np.linalg.solve(M[quick, quick], M[quick])
        rest = np.delete(np.delete(M - M[:, quick] @ settled, quick, 0), quick, 1)
        instant.append(System.from_matrix(rest, kept, 0))
        M[quick] = -SLOWED_TO * radius * settled
        slower.append(System.from_matrix(M, K.order, 0))
    yield slower, Z @ parting
    yield instant, (Z @ parting)[:, :kept]


def frozen_level(loops: Sequence[System], step: float) -> float:
    """About the largest H-infinity norm of some loops in delta form. No level is lower."""
    images = [bilinear(loop, 1, 0, -step / 2, 1, 0) for loop in loops]
    if not all(is_stable(image, np.linalg.eigvals(image.A)) for image in images):
        return np.inf
    signals = (tuple(range(count)) for count in loops[0].D.shape[::-1])
    channel = Channel("hinf", next(signals), next(signals))
    return max(channel.measure(scale_states(image)) for image in images)


def least_level(
    loops: Sequence[System], start: Centre, accuracy: float, run: Run
) -> tuple[float, Array] | None:
    """About the least level that one Lyapunov matrix proves for some loops, and that matrix."""
    found = list(centres([GeneralizedPlant(loop, 0, 0) for loop in loops], start, accuracy, run))
    return (found[-1].level, _matrix_of(found[-1])) if found else None


def contraction(matrices: Sequence[Array], radius: float, run: Run) -> Array | None:
    """A quadratic form that each of the matrices stretches by less than the radius."""
    n = len(matrices[0])
    systems = (System.from_matrix(A / radius - np.eye(n), n, 0) for A in matrices)
    start = replace(Centre.guess(n, 1.0), T=np.diag(diagonal_scales(np.abs(matrices).max(axis=0))))
    found = next(centres([GeneralizedPlant(each, 0, 0) for each in systems], start, 1.0, run), None)
    return None if found is None else _matrix_of(found)


def _matrix_of(point: Centre) -> Array:
    back = np.linalg.inv(point.T)
    return symmetric_part(back.T @ (back / point.sigma[:, None]))
