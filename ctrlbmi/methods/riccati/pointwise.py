"""Gains that every stable loop has at one frequency, whatever the controller."""

import numpy as np

from ctrlbmi.models.extended import column_space, floats, is_extended, solve
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.runtime.arrays import Array, largest_gain

ROUNDING, EXTENDED_ROUNDING = 2e-15, 1e-50


def pointwise_bound(plant: GeneralizedPlant, frequencies: Array) -> float:
    """The best bound of a continuous plant at and between some frequencies."""
    edges = np.union1d(frequencies[:8], [0.0])
    return max(_bound_at(plant, omega) for omega in np.r_[edges, (edges[1:] + edges[:-1]) / 2])


def _bound_at(plant: GeneralizedPlant, omega: float) -> float:
    """If (xi, eta) annihilates ``[A - sI, B2; C1, D12]`` from the left, then ``eta' T(s)`` equals
    ``xi' B1 + eta' D11``. The bound is the largest such gain, less what rounding may add to it."""
    b, n = plant.blocks, plant.order
    pencil = np.block([[b["A"], b["B2"]], [b["C1"], b["D12"]]])
    forcing, is_error = np.vstack([b["B1"], b["D11"]]), np.arange(len(pencil)) >= n
    if omega:  # a complex matrix, as a real one
        turn = np.eye(*pencil.shape) * omega * ~is_error[:, None]
        pencil = np.block([[pencil, turn], [-turn, pencil]])
        forcing, is_error = np.kron(np.eye(2), forcing), np.tile(is_error, 2)
    rows, columns = _equilibration(abs(floats(pencil)))
    pencil, forcing = pencil * (rows * columns), forcing * rows
    rounding = EXTENDED_ROUNDING if is_extended(pencil) and not omega else ROUNDING
    values = np.linalg.svd(floats(pencil), compute_uv=False)
    spanned, null = column_space(pencil, rounding * values.max(initial=0))
    rank = spanned.shape[1]
    turning = rounding * values[0] / max(values[rank - 1], 1e-30) if rank else 0.0  # of `null`
    errors = rows[is_error]
    if not turning < 1e-3 or not len(errors):
        return 0.0
    null = null @ column_space(null[is_error].T, 1e3 * (turning + rounding))[0]
    eta = null[is_error] * errors
    to_unit = solve(eta.T @ column_space(eta, 0.0)[0], null.T)
    gain = largest_gain(floats(to_unit @ forcing))
    blur = turning * largest_gain(floats(to_unit))
    return max(gain - blur * largest_gain(floats(forcing)), 0.0) / (1 + blur * errors.max())


def _equilibration(sizes: Array) -> tuple[Array, Array]:
    """Powers of two for the rows and columns, so that a graded matrix does not look singular."""
    rows, columns = np.ones((len(sizes), 1)), np.ones((1, sizes.shape[1]))
    sizes = np.where(sizes > 1e-15 * ROUNDING * sizes.max(initial=0), sizes, 0)
    for _ in range(20):
        for axis, scales in ((1, rows), (0, columns)):
            lengths = np.linalg.norm(sizes * rows * columns, axis=axis, keepdims=True)
            scales /= np.where(lengths > 0, lengths, 1)
    return 2.0 ** np.round(np.log2(rows)), 2.0 ** np.round(np.log2(columns))
