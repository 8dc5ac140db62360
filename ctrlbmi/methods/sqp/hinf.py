"""The H-infinity norm as pieces: the two largest singular values at each watched frequency."""

import numpy as np

from ctrlbmi.methods.sqp.frequencies import watched
from ctrlbmi.methods.sqp.loops import Loops, adjoint
from ctrlbmi.methods.sqp.pieces import Pieces, outer, through_gain
from ctrlbmi.runtime.arrays import Array


def singular_values(loops: Loops) -> Pieces:
    """The pieces of the worst loop's norm, for each gain."""
    plants, _, z, w = loops.sizes
    omega, sharpness, is_useful = watched(loops)
    X = loops.at(1j * omega)
    T = X[..., :z, :w]
    squares, V = np.linalg.eigh(adjoint(T) @ T)
    squares, V, count = squares[..., ::-1], V[..., ::-1], min(w, 2)
    top = loops.worst(squares[..., 0]) + 1e-200
    unit = top.repeat(plants)[:, None, None]
    squares = np.maximum(squares / unit, 1e-20)
    U = T @ V / unit[..., None]
    # Between singular vectors j and k, T* T changes by left[j] Delta right[k] and its adjoint.
    left, right = adjoint(U) @ X[..., :z, w:], (X[..., z:, :w] @ V).mT
    shares = np.sqrt(squares[..., :count])
    gradients = outer(left[:, :, :count], right[:, :, :count]).real
    gradients *= (is_useful[..., None] / shares)[..., None]
    shares = (shares * is_useful[..., None]).reshape(len(top), -1)
    gradients = gradients.reshape(*shares.shape, -1)

    def hessians(gains: Array, pieces: Array, equal: Array, centre: Array) -> Array:
        place, k = np.divmod(gains * shares.shape[1] + pieces, count)
        loop, frequency = at = np.divmod(place, omega.shape[1])
        here, scale, square = X[at], unit[loop], squares[*at, k]
        L, a, b = here[:, :z, w:], left[*at, k], right[*at, k]
        # The singular vector turns towards the others. Near a tie, that is a penalty on parting.
        gaps = np.maximum(square[:, None] - squares[at], 0) + equal[:, None]
        gaps[np.arange(len(k)), k] = np.inf
        turning = outer(left[at], b[:, None]) + outer(a[:, None], right[at]).conj()
        # A peak moves in frequency, though by no more than about a factor of e.
        s = 1j * omega[at][:, None]
        slope = (loops.C[loop] * (-s / (s - loops.poles[loop]) ** 2)[:, None]) @ loops.B[loop]
        moved = (slope[:, :, :w] @ V[*at, :, k][:, :, None]).mT
        a_moved = (
            moved[..., :z].conj() @ L / scale + U[*at, :, k][:, None].conj() @ slope[:, :z, w:]
        )
        moving = (outer(a_moved, b[:, None]) + outer(a[:, None], moved[..., z:])).real
        bend = sharpness[loop, frequency] * (k == 0)
        rows = np.concatenate(
            [
                outer(L, b[:, None]) / np.sqrt(scale),
                turning / np.sqrt(gaps)[..., None],
                moving * np.sqrt(2 * (bend > 0) / (square * (bend + 1)))[:, None, None],
            ],
            axis=1,
        )
        feedback, g = through_gain(here[:, z:, w:] - centre, outer(a, b)), gradients[gains, pieces]
        H = (adjoint(rows) @ rows).real + feedback + feedback.mT - g[:, :, None] * g[:, None]
        return H / np.sqrt(square)[:, None, None]

    return Pieces(np.log(top) / 2, shares, gradients, hessians)
