"""The frequencies at which each of many stable loops is watched: its peaks, and some between."""

import numpy as np

from ctrlbmi.analysis.response import largest_singular_values
from ctrlbmi.methods.sqp.loops import Loops
from ctrlbmi.runtime.arrays import Array

WATCHED = 12
SWEEP = np.linspace(0, 1, 12)
ENDS = np.array([10.0, 3.0])  # in log omega beyond the poles; the outer stands for 0 or infinity
STENCIL = np.array([-0.3, 1e-3, 0.3])
RESONANT = 0.03  # a damping ratio
LOW = 0.2  # a peak under this share of the highest is passed over


def watched(loops: Loops) -> tuple[Array, Array, Array]:
    """For each loop, frequencies; how sharp each is, if it is a peak; and whether it is of use.

    The sharpness is the second derivative of the gain's inverse square in log omega, over that
    square. Points near a resonance are of no use: they would hold the resonance where it is.
    """
    (_, n, z, w), poles = loops.sizes, loops.poles
    residues = (loops.C[:, :z].mT[..., None] * loops.B[:, :, None, :w]).reshape(len(poles), n, -1)
    D = loops.D[:, :z, :w].reshape(len(poles), 1, -1)

    def gains(distances: Array, which: Array | slice) -> Array:
        T = (1 / distances) @ residues[which] + D[which]
        return largest_singular_values(T.reshape(-1, z, w)).reshape(distances.shape[:2])

    is_resonant = bool((-poles.real < RESONANT * poles.imag).any())
    x = _grid(poles, is_resonant)
    omega, count = np.exp(x), x.shape[1]
    distances = 1j * omega[:, :, None] - poles[:, None]
    heights = gains(distances, slice(None)) + 1e-150
    shares = heights / heights.max(axis=1, keepdims=True)
    places = np.arange(count)
    tilted = shares * (1 + 1e-8 * abs(places - count / 2))  # so that level ends peak once
    rises = tilted[:, 1:] > tilted[:, :-1]
    is_peak = shares > LOW
    is_peak[:, 1:] &= rises
    is_peak[:, :-1] &= ~rises
    spread = 0.3 + 0.5 * (places % 2) + 0.25 * (places % 4 == 1)
    spread[[0, -1]], spread[[1, -2]] = 2, -1
    is_smooth = abs(distances).min(axis=2) > 0.3 * omega
    scores = np.where(is_peak, 10 + shares, is_smooth * (spread + 0.3 * shares))
    sharpness, (i, j) = np.zeros(x.shape), is_peak[:, 1:-1].nonzero()
    if len(i):
        rows, around = np.arange(len(i))[:, None], (i[:, None], j[:, None] + [0, 1, 2])
        X, Y = x[around], heights[around] ** -2.0
        for _ in range(1 + is_resonant):
            vertex = _parabola(X, Y)[0][:, None]
            new = vertex + abs(X[:, ::2] - vertex).min(axis=1)[:, None] * STENCIL
            found = gains(1j * np.exp(new)[:, :, None] - poles[i, None], i) + 1e-150
            X, Y = np.concatenate([X, new], axis=1), np.concatenate([Y, found**-2.0], axis=1)
            order = X.argsort()
            X, Y = X[rows, order], Y[rows, order]
            best = rows, Y[:, 1:-1].argmin(axis=1)[:, None] + [0, 1, 2]
            X, Y = X[best], Y[best]
        vertex, sharpness[i, j + 1] = _parabola(X, Y)
        omega[i, j + 1] = np.exp(vertex)
    chosen = np.arange(len(x))[:, None], (-scores).argsort()[:, :WATCHED]
    return omega[chosen], sharpness[chosen], scores[chosen] > 0


def _grid(poles: Array, is_resonant: bool) -> Array:
    """Rising log frequencies: a sweep, and the flanks of every pole."""
    moduli, side = abs(poles), np.sign(poles.imag)
    x = np.log(moduli)
    widths = (
        -poles.real / moduli * (1 + np.arange(x.shape[1]) / (10 * x.shape[1]))
    )  # equal poles get unequal points
    low, high = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
    parts = [
        x + widths * np.where(side, 0.3 * side, -0.4),
        x + widths * np.where(side, 1.2 * side, 0.4),
        low - 1.5 + (high - low + 3) * SWEEP,
        low - ENDS,
        high + ENDS,
    ]
    if is_resonant:  # a zero nearby can put the peak several widths away
        parts.append(x + widths * np.where(side, 4.0 * side, 0.0))
    return np.sort(np.concatenate(parts, axis=1))


def _parabola(X: Array, Y: Array) -> tuple[Array, Array]:
    """The least point of parabolas through three points, and their relative second derivative."""
    (a, b, c), (at_a, at_b, at_c) = X.T, Y.T
    left, right = (at_a / at_b - 1) / (b - a), (at_c / at_b - 1) / (c - b)
    curvature = np.fmax((left + right) / (c - a), 1e-100)
    # Beside a sharp resonance one end is far away, and says nothing of where the peak is.
    reach = np.minimum(b - a, c - b) * 2
    low, high = np.maximum((a + b) / 2, b - reach), np.minimum((b + c) / 2, b + reach)
    return np.fmin(np.fmax((a + b + left / curvature) / 2, low), high), 2 * curvature
