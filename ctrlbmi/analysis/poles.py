"""Poles, and stability that survives rounding."""

import numpy as np
from scipy.linalg import eig

from ctrlbmi.models.generalized import EPS
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array


def abscissa_or_radius(poles: Array, dt: float) -> float:
    """The spectral abscissa, or in discrete time the spectral radius."""
    return float(np.abs(poles).max(initial=0) if dt else poles.real.max(initial=-np.inf))


def boundary_for_decay(decay: float, dt: float) -> float:
    """The largest `abscissa_or_radius` at which every mode decays at this rate."""
    return float(np.exp(-decay * dt)) if dt else -decay + 0.0


def distance_inside(poles: Array, dt: float) -> Array:
    """How far each pole lies on the stable side of the boundary."""
    return 1 - np.abs(poles) if dt else -poles.real


def continuous_poles(poles: Array, dt: float) -> Array:
    """The poles as rates: ``log(z) / dt`` in discrete time."""
    if not dt:
        return poles
    return np.log(np.where(np.abs(poles) > 1e-300, poles, 1e-300).astype(complex)) / dt


def slowest_decay(poles: Array, dt: float) -> float:
    """The decay rate of the least stable pole."""
    return float(-continuous_poles(poles, dt).real.max(initial=-np.inf))


def damping_ratios(poles: Array, dt: float) -> Array:
    """Each pole's damping ratio."""
    rates = continuous_poles(poles, dt)
    return -rates.real / np.maximum(np.abs(rates), 1e-300)


def in_order_of_stability(poles: Array, dt: float) -> Array:
    """The poles, read-only, the least stable first."""
    poles = poles[np.lexsort((-poles.imag, distance_inside(poles, dt)))]
    poles.setflags(write=False)
    return poles


def is_stable(system: System, poles: Array) -> bool:
    """A quick screen for searches: whether a balanced system's poles seem clear of rounding."""
    margin = distance_inside(poles, system.dt).min(initial=np.inf)
    size = float(np.linalg.norm(system.A))
    if system.former_size:  # skewed coordinates magnify the rounding that happened in them
        margin -= 4 * EPS * system.former_size * min(system.former_size / size, 3e3)
    noise = 1e3 * EPS * size
    if margin > noise or margin <= 0:
        return bool(margin > 0)
    # A slow pole beside very fast ones may still be known well: estimate its own error.
    A = system.A
    values, left, right = eig(A, left=True)
    spread = abs(A @ right - right * values) + 4 * len(A) * EPS * abs(A) @ abs(right)
    overlap = np.maximum(abs(np.sum(left.conj() * right, axis=0)), 1e-200)
    error = np.minimum(2 * np.sum(abs(left) * spread, axis=0) / overlap, noise)
    return bool(np.all(distance_inside(values, system.dt) > error))


def describe_modes(modes: Array, dt: float) -> str:
    """Modes for a message, as ``the modes at s = 0 (4 times), s = 1 +/- 2j``."""
    shown = modes[modes.imag >= -1e-6 * abs(modes).max()]
    places = 6 - int(np.clip(np.log10(abs(modes).max() + 1e-300), -6, 0))
    digits = np.round(shown, places) + 0.0
    values, repeats = np.unique(digits, return_counts=True)
    names = [
        f"{'z' if dt else 's'} = {value.real:.4g}"
        + (f" +/- {value.imag:.4g}j" if value.imag > 0 else "")
        + (f" ({times} times)" if times > 1 else "")
        for value, times in zip(values[::-1], repeats[::-1], strict=True)
    ]
    listed = ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
    return f"the mode{'s' if len(modes) > 1 else ''} at {listed}"
