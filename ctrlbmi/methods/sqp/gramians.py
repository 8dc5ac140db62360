"""Objectives from Gramians: the H2 norm, and a smooth stand-in for the growth rate."""

import numpy as np

from ctrlbmi.methods.sqp.loops import Loops, adjoint, kronecker
from ctrlbmi.methods.sqp.pieces import Pieces, through_gain
from ctrlbmi.runtime.arrays import Array


def h2_norms(loops: Loops) -> Pieces:
    """One piece for each plant. The loops' feedthrough is taken to be zero."""
    plants, _, z, w = loops.sizes
    B, b, C, c = loops.B[..., :w], loops.B[..., w:], loops.C[:, :z], loops.C[:, z:]
    D12, D21 = loops.D[:, :z, w:], loops.D[:, z:, :w]
    cauchy = -1 / (loops.poles[:, :, None] + loops.poles.conj()[:, None])
    P, Q = B @ adjoint(B) * cauchy, adjoint(C) @ C * cauchy.conj()
    squares = np.maximum(np.vecdot(C @ P, C).real.sum(axis=1), 1e-200)
    bQ, Pc, noise = adjoint(b) @ Q, P @ adjoint(c), B @ D21.mT
    U = bQ + D12.mT @ C
    halved = (U @ Pc + bQ @ noise).real  # the square's gradient
    direct = kronecker((bQ @ b).real, D21 @ D21.mT) + kronecker(D12.mT @ D12, (c @ Pc).real)
    form = direct + 2 * _through_states(loops, U, Pc + noise, cauchy)
    top = loops.worst(squares)
    unit = np.sqrt(squares * top.repeat(plants))[:, None]
    shares, gradients = squares / unit[:, 0], halved.reshape(len(unit), -1) / unit

    def hessians(gains: Array, pieces: Array, _: Array, centre: Array) -> Array:
        k = gains * plants + pieces
        g = gradients[k]
        H = form[k] / unit[k, None] / 2 + through_gain(loops.D[k, z:, w:] - centre, g)
        return H + H.mT - g[:, :, None] * g[:, None] / shares[k, None, None]

    return Pieces(np.log(top) / 2, loops.by_gain(shares), loops.by_gain(gradients), hessians)


def smoothed_growth(loops: Loops, softness: Array, decay: Array) -> Pieces:
    """One piece: the least, over shifts s, of ``log(s + decay) + softness log J(s)``.

    J is the energy of the free responses, damped at the rate s. Unlike the growth rate this is
    smooth, and pushes every slow pole at once; compare Vanbiervliet et al., "The smoothed spectral
    abscissa for robust stability optimization".
    """
    plants, _, z, w = loops.sizes
    excited, seen = loops.W @ adjoint(loops.W), adjoint(loops.V) @ loops.V
    growth = np.maximum(loops.worst(loops.poles.real), -decay / 2)
    sums = loops.poles[:, :, None] + loops.poles.conj()[:, None]
    terms, flat = (each.reshape(len(growth), -1) for each in (excited * seen.conj(), sums))
    room = (growth + decay) * softness / (1 - softness)
    for step in range(5):
        s = growth + room
        cauchy = 1 / (2 * s[:, None] - flat)
        once = terms * cauchy
        J = once.real.sum(axis=1)
        slope = -2 * (once * cauchy).real.sum(axis=1) / J
        bend = 8 * (once * cauchy**2).real.sum(axis=1) / J - slope**2
        if step < 4:  # Newton's method on the logarithm of the two slopes' ratio
            rate = np.minimum(room * (bend / slope + 1 / (s + decay)), -0.3)
            room = room * np.exp(-np.log(-softness * slope * (s + decay)) / rate)
    cauchy = cauchy.reshape(sums.shape)
    b, c = adjoint(loops.B[..., w:]), adjoint(loops.C[:, z:])
    P, Q = excited * cauchy, seen * cauchy.conj()
    U, Z = b @ Q, P @ c
    unit = J.repeat(plants)[:, None]
    own = 2 * (U @ Z).real.reshape(len(unit), -1) / unit
    mixed = (b @ (Q * cauchy.conj()) @ Z + U @ (P * cauchy) @ c).real.reshape(own.shape) / unit
    g = loops.by_gain(own).sum(axis=1)
    mixed = -4 * loops.by_gain(mixed).sum(axis=1) - slope[:, None] * g
    form = 2 * _through_states(loops, U, Z, cauchy) / unit[:, None]
    stiffness = np.maximum(bend - 1 / (softness * (s + decay) ** 2), 0.05 * bend)

    def hessians(gains: Array, _: Array, __: Array, centre: Array) -> Array:
        k = (gains[:, None] * plants + np.arange(plants)).ravel()
        H = form[k] + through_gain(loops.D[k, z:, w:] - centre.repeat(plants, axis=0), own[k])
        H, soft = loops.by_gain(H).sum(axis=1), softness[gains, None, None]
        shifting = mixed[gains, :, None] * mixed[gains, None] / stiffness[gains, None, None]
        return soft * (H + H.mT - shifting + (soft - 1) * g[gains, :, None] * g[gains, None])

    merit = np.log(s + decay) + softness * np.log(J)
    return Pieces(merit, np.ones((len(J), 1)), (softness[:, None] * g)[:, None], hessians)


def _through_states(loops: Loops, U: Array, Z: Array, cauchy: Array) -> Array:
    """The form ``trace(Delta' U dP c')``, where ``b Delta Z'`` and its adjoint excite dP."""
    (_, n, z, w), (count, m, _) = loops.sizes, U.shape
    b, c, Z, q = loops.B[..., w:].mT, loops.C[:, z:], Z.mT, Z.shape[2]

    def pairs(X: Array, Y: Array) -> Array:
        return (X[:, :, None] * Y[:, None]).reshape(count, -1, n)

    first = (pairs(U, b) @ cauchy @ adjoint(pairs(c, Z))).real.reshape(count, m, m, q, q)
    second = (pairs(U, Z) @ cauchy @ adjoint(pairs(c, b))).real.reshape(count, m, q, q, m)
    return (first.swapaxes(2, 3) + second.transpose(0, 1, 3, 4, 2)).reshape(count, m * q, m * q)
