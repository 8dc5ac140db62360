"""Times and frequencies at which a loop shows what matters, and its responses there."""

from collections.abc import Sequence

import numpy as np

from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.analysis.response import largest_singular_values
from ctrlbmi.analysis.simulation import response
from ctrlbmi.models.system import System
from ctrlbmi.plots.bundles import Curve
from ctrlbmi.plots.systems import FloatSystem
from ctrlbmi.runtime.arrays import Array

SETTLED = 0.02  # of a response's largest distance from its end
MOST_SWINGS = 50  # half periods of ringing
PATIENCE = 2.0  # a step is followed for at most this many times what the feedback loop needs
TURN = np.pi / 8  # the most that a delay's phase turns between two frequencies
MOST_FOR_DELAYS = 1500  # frequencies


def step_response(whole: FloatSystem, column: int, horizon: float) -> Curve:
    """Times up to `horizon`, and the outputs after a unit step in one input."""
    return response(whole.system, whole.delays, column, horizon)


def settling_horizon(
    loop: FloatSystem, column: int, splits: Sequence[int] = (), signal: str = "step"
) -> float:
    """A span in which a stable loop's response settles, faint modes and long ringing apart.

    The outputs are split before each of `splits`, into groups that have a scale each.
    """
    rational = FloatSystem.of(loop.approximation(4))
    rates = continuous_poles(np.linalg.eigvals(rational.system.A), loop.dt)
    decays = -rates.real[-rates.real > 1e-13 * np.abs(rates).max(initial=0)]
    least = max(12 * loop.dt, 2 * max(loop.delays, default=0) * (loop.dt or 1))
    horizon = 6 / decays.min() if len(decays) else least or 1.0
    for _ in range(8):
        times, outputs = response(*rational, column, max(horizon, least), signal)  # type: ignore[arg-type]
        noise = 1e-9 * np.abs(outputs).max(initial=0)
        groups = (part for part in np.hsplit(outputs, list(splits)) if part.size)
        found = max((_span_of(times, part, noise) for part in groups), default=0.0)
        horizon, before = found or horizon, horizon
        if horizon > before / 4:
            break
    return float(max(horizon, least))


def _span_of(times: Array, outputs: Array, noise: float) -> float:
    """A time by which some outputs have settled, or have rung for long enough; 0 if they rest."""
    errors = outputs - outputs[-1 - len(times) // 5 :].mean(axis=0)
    distance = np.abs(errors).max(axis=1)
    moving = np.flatnonzero(distance > max(SETTLED * distance.max(), noise))
    if not len(moving):
        return 0.0
    longest = errors[moving, np.abs(errors[moving[len(moving) // 2 :]]).sum(axis=0).argmax()]
    swings = moving[1:][longest[1:] * longest[:-1] < 0]
    if len(swings) > MOST_SWINGS:
        return float(times[swings[MOST_SWINGS]])
    return float(1.4 * times[min(moving[-1] + 1, len(times) - 1)])


def followed(needed: float, own: float, around: float) -> float:
    """How long to follow a step, so that no weight has a say.

    The outputs settle in the time `needed`, and the signals of the feedback loop, which show no
    weight on an output, in `own`. After a step within the loop, which excites no weight on an
    input either, they settle in `around`; that is zero if there is no loop.
    """
    span = around if 0 < PATIENCE * around < own else own or around
    return max(needed, span) if needed <= PATIENCE * span or not around else span


def frequencies(systems: Sequence[FloatSystem]) -> Array:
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


def resolved_up_to(system: FloatSystem) -> float:
    """The frequency up to which `frequency_response` follows the phase of the delays."""
    return MOST_FOR_DELAYS * TURN / system.total_delay if system.total_delay else np.inf


def frequency_response(system: FloatSystem, sweep: Array) -> tuple[Array, Array]:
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


def peaked_response(system: FloatSystem, sweep: Array) -> tuple[Array, Array]:
    """`frequency_response`, with more frequencies around the highest peak."""
    omega, values = frequency_response(system, sweep)
    k = int(largest_singular_values(values).argmax())
    near = np.linspace(omega[max(k - 1, 0)], omega[min(k + 1, len(omega) - 1)], 22)
    omega, places = np.unique(np.r_[omega, near], return_index=True)
    return omega, np.concatenate([values, system.response(near)])[places]


def singular_values(system: FloatSystem, sweep: Array) -> Curve:
    """Frequencies over the sweep, and all the singular values at each, the largest first."""
    omega, values = peaked_response(system, sweep)
    return omega, np.maximum(np.linalg.svd(values, compute_uv=False), 1e-30)  # for a log scale


def peak_gain(system: FloatSystem, sweep: Array) -> float:
    """The largest gain found on a sweep and for three decades beyond it."""
    above = [] if system.dt else sweep[-1] * np.geomspace(1.2, 1e3, 20)
    below = sweep[0] / np.geomspace(1e3, 1.2, 20)
    return float(singular_values(system, np.r_[below, sweep, above])[1].max())


def _rates(system: System) -> Array:
    poles = np.linalg.eigvals(system.A)
    return continuous_poles(poles[np.abs(poles) > 1e-6] if system.dt else poles, system.dt)
