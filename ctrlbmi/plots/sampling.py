"""Times and frequencies at which a loop shows what matters, and its responses there."""

from collections.abc import Sequence

import numpy as np

from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.analysis.simulation import response
from ctrlbmi.models.system import System
from ctrlbmi.plots.bundles import Curve
from ctrlbmi.plots.systems import DelaySystem
from ctrlbmi.runtime.arrays import Array

SETTLED = 0.02  # of a response's largest distance from its end
TURN = np.pi / 8  # the most that a delay's phase turns between two frequencies
MOST_FOR_DELAYS = 1500  # frequencies


def step_response(whole: DelaySystem, column: int, horizon: float) -> Curve:
    """Times up to `horizon`, and the outputs after a unit step in one input."""
    return response(whole.system, whole.delays, column, horizon)


def settling_horizon(loop: DelaySystem, column: int, split: int | None = None) -> float:
    """A span in which a stable loop's step response settles, faint slow modes apart.

    The outputs from `split` on have a scale of their own.
    """
    rational = DelaySystem.of(loop.approximation(4))
    rates = continuous_poles(np.linalg.eigvals(rational.system.A), loop.dt)
    decays = -rates.real[-rates.real > 1e-13 * np.abs(rates).max(initial=0)]
    least = max(12 * loop.dt, 2 * max(loop.delays, default=0) * (loop.dt or 1))
    horizon = 6 / decays.min() if len(decays) else least or 1.0
    for _ in range(6):
        times, outputs = step_response(rational, column, max(horizon, least))
        moving = np.zeros(len(times), bool)
        for part in np.hsplit(outputs, [split] if split else []):
            distance = np.abs(part - part[-1]).max(axis=1)
            moving |= distance > max(SETTLED * distance.max(), 1e-9 * np.abs(part).max())
        if not moving.any():
            break
        horizon, before = 1.4 * times[np.flatnonzero(moving)[-1] + 1], horizon
        if horizon > before / 20:
            break
    return float(max(horizon, least))


def frequencies(systems: Sequence[DelaySystem]) -> Array:
    """A sweep over the systems' poles, not far beyond the typical ones."""
    dt = systems[0].dt
    rates = np.concatenate([_rates(each.approximation(1)) for each in systems])
    moduli = np.abs(rates[np.abs(rates) > 1e-7 * np.median(np.abs(rates))]) if len(rates) else rates
    moduli = moduli if len(moduli) else np.ones(1)
    middle = np.median(moduli)
    high = np.pi / dt if dt else min(10 * moduli.max(), 1e4 * middle)
    low = min(max(moduli.min() / 10, 1e-4 * middle), high / 100)
    is_small = max(each.system.order for each in systems) <= 100
    return np.geomspace(low, high, 300 if is_small else 80)


def resolved_up_to(system: DelaySystem) -> float:
    """The frequency up to which `frequency_response` follows the phase of the delays."""
    return MOST_FOR_DELAYS * TURN / system.total_delay if system.total_delay else np.inf


def frequency_response(system: DelaySystem, sweep: Array) -> tuple[Array, Array]:
    """The sweep with more frequencies where the response changes fast, and the response."""
    rates = _rates(system.approximation(4))
    extra = rates.imag[rates.real != 0][: len(sweep) // 2] * (1 + 1e-6)  # resonances
    if system.total_delay:
        extra = np.r_[extra, np.linspace(0, resolved_up_to(system), MOST_FOR_DELAYS + 1)]
    omega = np.union1d(sweep, extra[(extra > sweep[0]) & (extra < sweep[-1])])
    values = system.response(omega)
    for _ in range(8):
        sizes = np.abs(values).max(axis=(1, 2))
        change = np.abs(np.diff(values, axis=0)).max(axis=(1, 2))
        coarse = change > 0.1 * np.maximum(sizes[1:], 1e-3 * np.median(sizes))
        places = np.flatnonzero(coarse & (omega[1:] < resolved_up_to(system)))[: 2 * len(sweep)]
        if not len(places) or len(omega) > 10 * len(sweep):
            break
        middles = np.sqrt(omega[places] * omega[places + 1])
        omega = np.insert(omega, places + 1, middles)
        values = np.insert(values, places + 1, system.response(middles), axis=0)
    return omega, values


def singular_values(system: DelaySystem, sweep: Array) -> Curve:
    """Frequencies over the sweep, and all the singular values at each, the largest first."""
    omega, values = frequency_response(system, sweep)
    gains = np.linalg.svd(values, compute_uv=False)
    k = int(gains[:, 0].argmax())
    near = np.linspace(omega[max(k - 1, 0)], omega[min(k + 1, len(omega) - 1)], 22)  # the peak
    gains = np.vstack([gains, np.linalg.svd(system.response(near), compute_uv=False)])
    omega, places = np.unique(np.r_[omega, near], return_index=True)
    return omega, np.maximum(gains[places], 1e-30)  # they are drawn on a log scale


def peak_gain(system: DelaySystem, sweep: Array) -> float:
    """The largest gain found on a sweep and for three decades beyond it."""
    above = [] if system.dt else sweep[-1] * np.geomspace(1.2, 1e3, 20)
    below = sweep[0] / np.geomspace(1e3, 1.2, 20)
    return float(singular_values(system, np.r_[below, sweep, above])[1].max())


def _rates(system: System) -> Array:
    poles = np.linalg.eigvals(system.A)
    return continuous_poles(poles[np.abs(poles) > 1e-6] if system.dt else poles, system.dt)
