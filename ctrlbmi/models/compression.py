"""Systems with far more signals than states, whose transfer matrices have a low rank."""

from dataclasses import replace

import numpy as np

from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array

MANY_SIGNALS = 100
RESIDUAL = 1e-13  # of each row, relative to its length


def compressed(system: System) -> System:
    """A system with the same nonzero singular values, to rounding, and perhaps fewer signals."""
    if max(system.D.shape) <= max(MANY_SIGNALS, 4 * system.order):
        return system
    return compressed_plant(GeneralizedPlant(system, 0, 0)).system


def compressed_plant(plant: GeneralizedPlant) -> GeneralizedPlant:
    """A plant whose loops have the same norms, to rounding, with perhaps fewer w and z."""
    if max(plant.nz, plant.nw) <= max(MANY_SIGNALS, 4 * plant.order):
        return plant
    return _with_fewer_disturbances(_with_fewer_disturbances(plant).dual).dual


def _with_fewer_disturbances(plant: GeneralizedPlant) -> GeneralizedPlant:
    s, w = plant.system, plant.nw
    basis = _row_space(np.vstack([s.B[:, :w], s.D[:, :w]]), s.order + 16)
    if basis is None:
        return plant
    B, D = (np.hstack([M[:, :w] @ basis, M[:, w:]]) for M in (s.B, s.D))
    return replace(plant, system=replace(s, B=B, D=D))


def _row_space(M: Array, rank: int) -> Array | None:
    """Orthonormal columns that span M's rows, from a random sketch; None if it takes too many."""
    lengths = np.linalg.norm(M, axis=1)
    rows = M[lengths > 0] / lengths[lengths > 0, None]
    while 2 * rank <= M.shape[1] and len(rows) and np.isfinite(lengths).all():
        sketch = np.random.default_rng(0).normal(size=(len(rows), rank))
        basis = np.linalg.qr(rows.T @ sketch)[0]
        if np.linalg.norm(rows - rows @ basis @ basis.T, axis=1).max() <= RESIDUAL:
            return basis
        rank *= 4
    return None
