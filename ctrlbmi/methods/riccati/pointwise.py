"""Gains that every stable loop has at one frequency, whatever the controller."""

import numpy as np

from ctrlbmi.models.extended import column_space, floats, is_extended, solve
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.runtime.arrays import Array, largest_gain

ROUNDING, EXTENDED_ROUNDING = 2e-15, 1e-50
LARGE = 100  # states, from which one frequency takes longer than a Riccati equation


def pointwise_bound(plant: GeneralizedPlant, frequencies: Array, enough: float = np.inf) -> float:
    """The best bound of a continuous plant at and between some frequencies, or one of `enough`."""
    edges = np.union1d(frequencies[: 2 if plant.order > LARGE else 8], [0.0])
    best = 0.0
    for omega in np.r_[0.0, (edges[1:] + edges[:-1]) / 2, edges[1:]]:
        best = max(best, _bound_at(plant, omega))
        if best >= enough:
            break
    return best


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
    squares = np.where(sizes > 1e-15 * ROUNDING * sizes.max(initial=0), sizes, 0) ** 2
    for _ in range(20):
        before = columns
        rows = _reciprocals(squares @ columns.T)
        columns = _reciprocals(rows.T @ squares)
        if abs(np.log(columns / before)).max(initial=0) < 0.1:
            break
    return 2.0 ** np.round(np.log2(rows) / 2), 2.0 ** np.round(np.log2(columns) / 2)


def _reciprocals(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1)
