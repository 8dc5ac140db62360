"""Times and frequencies at which a loop shows what matters, and its responses there."""

import numpy as np
from scipy.linalg import expm

from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.analysis.response import Response
from ctrlbmi.models.balancing import scale_states
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array

SAMPLES = 1500
SETTLED = 0.02


def step_response(system: System, column: int, horizon: float) -> tuple[Array, Array]:
    """Times up to about `horizon`, and the outputs after a unit step in one input."""
    system = scale_states(system)
    n = system.order
    M = np.zeros((n + 1, n + 1))
    M[:n, :n], M[:n, n] = system.A, system.B[:, column]
    count, interval = SAMPLES, horizon / SAMPLES
    with np.errstate(all="ignore"):
        if system.dt:
            M[n, n] = 1
            stride = int(np.ceil(interval / system.dt))
            interval = stride * system.dt
            count, flow = max(int(horizon / interval), 10), np.linalg.matrix_power(M, stride)
        else:
            flow = expm(M * interval)
        states = np.zeros((count + 1, n + 1))
        states[0, n] = 1
        for k in range(count):
            states[k + 1] = flow @ states[k]
        outputs = states @ np.column_stack([system.C, system.D[:, column]]).T
    return interval * np.arange(count + 1), np.where(np.abs(outputs) < 1e100, outputs, np.nan)


def settling_horizon(loop: System, column: int) -> float:
    """A span in which a stable loop's step response settles, faint slow modes apart."""
    decays = -continuous_poles(np.linalg.eigvals(loop.A), loop.dt).real
    horizon = 6 / decays.min() if len(decays) else 1.0
    for _ in range(6):
        times, outputs = step_response(loop, column, horizon)
        distance = np.abs(outputs - outputs[-1]).max(axis=1)
        moving = np.flatnonzero(distance > SETTLED * distance.max())
        shorter = 1.4 * times[min(moving[-1] + 1, len(times) - 1)] if len(moving) else horizon
        if shorter > horizon / 2:
            return max(shorter, 12 * loop.dt)
        horizon = shorter
    return max(horizon, 12 * loop.dt)


def frequencies(systems: list[System]) -> Array:
    """A sweep over the systems' poles, with their resonances, not far beyond the typical ones."""
    dt = systems[0].dt
    rates = np.concatenate(
        [continuous_poles(np.linalg.eigvals(system.A), dt) for system in systems]
    )
    moduli = np.abs(rates[np.abs(rates) > 1e-7 * np.median(np.abs(rates))]) if len(rates) else rates
    moduli = moduli if len(moduli) else np.ones(1)
    middle = np.median(moduli)
    high = np.pi / dt if dt else min(10 * moduli.max(), 1e4 * middle)
    low = min(max(moduli.min() / 10, 1e-4 * middle), high / 100)
    peaks = rates.imag[(rates.imag > low) & (rates.imag < high) & (rates.real != 0)]
    count = 400 if max(system.order for system in systems) <= 100 else 80
    return np.union1d(np.geomspace(low, high, count), peaks[: count // 2] * (1 + 1e-6))


def singular_values(system: System, omega: Array) -> Array:
    """All the singular values at each frequency, the largest first."""
    response = Response(scale_states(system))
    points = np.exp(1j * omega * system.dt) if system.dt else 1j * omega
    parts = np.array_split(points, 1 + len(points) * system.D.size // 2_000_000)
    values = np.vstack([np.linalg.svd(response.at(part), compute_uv=False) for part in parts])
    return np.maximum(values, 1e-30)  # they are drawn on a log scale
