"""Sampled stand-ins for a continuous controller or weight."""

import numpy as np

from ctrlbmi.models.diagrams.model import model_of
from ctrlbmi.models.extended import EXTENDED_ZERO, extended, extended_precision, floats, solve
from ctrlbmi.models.realization import read_system
from ctrlbmi.models.system import System

METHODS = {
    "tustin": "Tustin's rule",
    "backward": "backward differences",
    "zoh": "a zero-order hold",
}
LARGEST_EXTENDED = 60  # states


def emulated(system: System, dt: float, method: str = "tustin") -> System:
    """The system at a sampling period. An integrator that is a state of its own stays exact."""
    n = system.order
    if n == 0:
        return System(system.A, system.B, system.C, system.D, dt)
    if method == "zoh":
        (p, m), delays = system.D.shape, (0.0,) * n
        names = [f"u[{k}]" for k in range(m)], [f"y[{k}]" for k in range(p)]
        return read_system(model_of(system, delays, *names).discretize(dt), "the controller")[0]
    ahead = dt / 2 if method == "tustin" else dt  # s = (z - 1) / (ahead z + dt - ahead)
    with extended_precision():
        A, B, C, D = (
            extended(M) if n <= LARGEST_EXTENDED else M
            for M in (system.A, system.B, system.C, system.D)
        )
        I = np.eye(n)
        implicit = I - ahead * A
        slopes, seen = solve(implicit, np.hstack([A, B])), solve(implicit.T, C.T).T
        parts = I + dt * slopes[:, :n], dt * slopes[:, n:], seen, D + ahead * seen @ B
        A, B, C, D = (np.where(abs(M) > EXTENDED_ZERO, M, 0.0) for M in map(floats, parts))
    return System(A, B, C, D, dt)
