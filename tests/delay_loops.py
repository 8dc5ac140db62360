"""Loops with delays, and their responses by methods that the product does not use."""

import mpmath
import numpy as np
from scipy.linalg import block_diag
from scipy.signal import tf2ss

from ctrlbmi.models.system import System
from ctrlbmi.proofs.arithmetic import rational_matrix
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.rational import Rational


def lag(num, den, delay=0.0):
    """A transfer function after a delay, as (A, B, C, D, delays)."""
    A, B, C, D = tf2ss(num, den)
    if len(den) == 1:
        A, B, C = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0))
    if not delay:
        return A, B, C, D, (0.0,) * len(A)
    n = len(A)
    A, C = np.block([[A, B], [np.zeros((1, n + 1))]]), np.hstack([C, D])
    return A, np.eye(n + 1)[:, n:], C, 0 * D, (0.0,) * n + (delay,)


def wired(blocks, links, inputs, outputs, dt=0):
    """The blocks' inputs are ``links @ y + inputs * r``; the outputs are ``outputs @ y``."""
    A, B, C, D = (block_diag(*(block[k] for block in blocks)) for k in range(4))
    links, inputs, outputs = np.array(links, float), np.c_[inputs], np.array(outputs, float)
    around = np.linalg.inv(np.eye(len(D)) - D @ links)
    C, D = around @ C, around @ D @ inputs
    system = System(A + B @ links @ C, B @ (inputs + links @ D), outputs @ C, outputs @ D, dt)
    return system, sum((block[4] for block in blocks), ())


def alone(block, dt=0):
    return System(*block[:4], dt), block[4]


def feedback(plant, controller, dt=0):
    """From the set point to the output and the control."""
    return wired([plant, controller], [[0, 1], [-1, 0]], [0, 1], np.eye(2), dt)


def pid(kp, ki, kd=0.0, tf=0.0):
    if not kd:
        return lag([kp, ki], [1, 0])
    return lag([kp * tf + kd, kp + ki * tf, ki], [tf, 1, 0])


def wood_berry(delays=(1.0, 3.0, 7.0, 3.0)):
    """The column under two PID controllers, from the first set point to both outputs."""
    gains, lags = (12.8, -18.9, 6.6, -19.4), (16.7, 21, 10.9, 14.2)
    blocks = [lag([k], [T, 1], delay) for k, T, delay in zip(gains, lags, delays, strict=True)]
    blocks += [pid(0.1535, 0.021, 0.1714, 0.3), pid(-0.0692, -0.0136, -0.1725, 0.3)]
    outputs = np.array([[1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0]])
    links = np.vstack([np.eye(6)[[4, 5, 4, 5]], -outputs])
    return wired(blocks, links, np.eye(6)[4], outputs)


def delayed_integrator(gain, delay, t):
    """The step response of ``y' = gain (1 - y(t - delay))`` with the step delayed too."""
    with mpmath.workdps(60):
        late = (mpmath.mpf(t) - k * mpmath.mpf(delay) for k in range(1, int(t / delay) + 1))
        return float(-sum((-gain * s) ** k / mpmath.factorial(k) for k, s in enumerate(late, 1)))


def by_samples(system, delays, count, signal="step"):
    """A sampled response, by its recursion."""
    lags, states = np.maximum(np.array(delays, int), 1), np.arange(system.order)
    x = np.zeros((count + lags.max(initial=1), system.order))
    u = np.ones(count) if signal == "step" else np.eye(1, count)[0] / system.dt
    for k in range(count):
        x[k + lags, states] = system.A @ x[k] + system.B[:, 0] * u[k]
    return x[:count] @ system.C.T + np.outer(u, system.D[:, 0])


def by_laplace(system, delays, t, signal="step"):
    """The outputs at a time away from any kink, by de Hoog's inversion of the transform."""
    A, B, C, D = (mpmath.matrix(M.tolist()) for M in (system.A, system.B, system.C, system.D))

    def transform(s, row):
        L = mpmath.diag([mpmath.exp(s * delay) if delay else s for delay in delays])
        scales = mpmath.diag([1 / L[k, k] for k in range(len(delays))])
        G = C * mpmath.lu_solve(scales * (L - A), scales * B) + D
        return G[row] / (s if signal == "step" else 1)

    return [
        float(mpmath.invertlaplace(lambda s, k=k: transform(s, k), t, method="dehoog"))
        for k in range(len(system.C))
    ]


def exact(system, delays):
    """The checker's form."""
    matrices = (
        rational_matrix(np.array(M, float)) for M in (system.A, system.B, system.C, system.D)
    )
    return Delayed(Rational(*matrices), tuple(delays), system.dt)
