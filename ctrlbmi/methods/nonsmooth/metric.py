"""How far a change of gain moves a loop: the curvature with which a descent begins.

Gains of very different sensitivity, or ones that act alike, make a valley that BFGS would spend
most of its steps learning. This Gauss-Newton metric knows it from the start.
"""

import numpy as np

from ctrlbmi.models.system import System
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.runtime.arrays import Array, triangular_factor

POINTS = 12


def gain_metric(loop: Loop, jacobian: Array, with_norm: bool) -> Array:
    """The mean square, over frequency, of the relative changes that the parameters make in the
    loop's characteristic polynomial and, `with_norm`, in its response.

    `jacobian` holds the derivative of the controller's matrix in each parameter.
    """
    s, rates = loop.system, loop.rates
    (z, w), n = s.D.shape, s.order
    moduli = np.abs(rates[np.abs(rates) > 0])
    if len(moduli) == 0:  # no states, or only integrators
        moduli = np.ones(1)
    omega = np.geomspace(moduli.min() / 2, min(moduli.max(), 3 / s.dt if s.dt else np.inf), POINTS)
    points = 1j * omega + 0.1 * omega + 1.3 * rates.real.max(initial=0)
    through = np.block([[s.D, loop.left[n:]], [loop.right[:, n:], np.zeros(loop.D22.shape)]])
    opened = System(
        s.A, np.hstack([s.B, loop.left[:n]]), np.vstack([s.C, loop.right[:, :n]]), through
    )
    V, W = loop.modes.vectors
    resolvents = 1 / ((np.exp(points * s.dt) if s.dt else points)[:, None] - loop.modes.poles)
    H = (opened.C @ V * resolvents[:, None, :]) @ (W @ opened.B) + opened.D
    steps = jacobian
    if loop.D22.any():
        steps = steps + loop.gain @ loop.D22 @ steps
        steps = steps + steps @ loop.D22 @ loop.gain
    rows = H[:, z:, w:].swapaxes(1, 2).reshape(POINTS, -1) @ steps.reshape(len(steps), -1).T
    metric = (rows.conj().T @ rows).real
    if with_norm:
        size = np.linalg.norm(H[:, :z, :w], axis=(1, 2)).max() + 1e-150
        out, into = map(triangular_factor, (H[:, :z, w:], H[:, z:, :w].swapaxes(1, 2)))
        changes = (out @ steps[:, None] @ into.swapaxes(1, 2)).reshape(len(steps), -1) / size
        metric += (changes.conj() @ changes.T).real
    return metric / POINTS
