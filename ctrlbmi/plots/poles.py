"""The panel of poles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctrlbmi.analysis.poles import boundary_for_decay, continuous_poles
from ctrlbmi.plots.bundles import Bundle
from ctrlbmi.plots.style import GREY, colour, finish
from ctrlbmi.plots.systems import DelaySystem
from ctrlbmi.runtime.arrays import Array

PADE_ORDER = 8
NEWTON_STEPS = 30


def draw_poles(
    opened: Sequence[DelaySystem],
    closed: Sequence[DelaySystem],
    decays: Sequence[float],
    bundle: Bundle,
    ax: Any,
) -> None:
    """The poles of the open and the closed loops, with the required rates of decay."""
    dt = closed[0].dt
    before, after = np.concatenate([*map(poles_of, opened)]), [*map(poles_of, closed)]
    style = {"color": GREY, "fillstyle": "none", "alpha": 1.0 if bundle.count < 6 else 0.4}
    ax.plot(before.real, before.imag, "o", label="open loop", **style)
    keys = mark_poles(ax, after, bundle)
    draw_boundary(ax, 0, dt, linestyle="-")
    for decay in decays:
        draw_boundary(ax, decay, dt, linestyle=":", label="required decay")
    scale_plane(ax, np.concatenate([before, *after]), dt)
    note = "with delays, only the slower poles" if any(any(s.delays) for s in closed) else ""
    finish(ax, "Poles", "real part", "imaginary part", keys, [note])


def mark_poles(ax: Any, poles: Sequence[Array], bundle: Bundle) -> list[Any]:
    """Mark each loop's poles, and return the legend's entries for the bundle."""
    worst, shade = poles[bundle.worst], colour(0)
    bold = {"markeredgewidth": 2, "markersize": 7, "zorder": 3}
    ax.plot(
        worst.real,
        worst.imag,
        "x",
        color=shade,
        **(bold if bundle.count > 1 else {"label": "closed loop"}),
    )
    keys = bundle.keys(linestyle="none", color=shade, marker="x", markeredgewidth=2)
    if keys:
        others = np.concatenate([each for k, each in enumerate(poles) if k != bundle.worst])
        ax.plot(others.real, others.imag, ".", color=colour(5), markersize=4)
        keys[1].set(marker=".", color=colour(5), alpha=1, markersize=4, markeredgewidth=1)
    return keys


def draw_boundary(ax: Any, decay: float, dt: float, **style: Any) -> None:
    """The line, or the circle, of the poles with this rate of decay."""
    edge, style = boundary_for_decay(decay, dt), style | {"color": "black", "linewidth": 1}
    if dt:
        circle = edge * np.exp(1j * np.linspace(0, 2 * np.pi, 721))
        ax.plot(circle.real, circle.imag, **style)
    else:
        ax.axvline(edge, **style)


def scale_plane(ax: Any, poles: Array, dt: float) -> None:
    """Scale the complex plane, logarithmically along an axis where the poles are far apart."""
    if dt:
        reach = 1.15 * np.abs(poles - 1).max(initial=0)
        if 0 < reach < 0.3:  # sampled so fast that the whole circle would show one spot
            ax.set(xlim=(1 - reach, 1 + 0.3 * reach), ylim=(-reach, reach))
        else:
            ax.set_aspect("equal", "datalim")
        return
    if np.all(np.abs(poles.imag) <= 1e-4 * np.abs(poles)):  # real, but for rounding
        poles = poles.real + 0j
        ax.set_ylim(-1, 1)
    for name, part in (("x", poles.real), ("y", poles.imag)):
        sizes = np.abs(part[np.abs(part) > 1e-9 * np.abs(poles)])
        if len(sizes) and sizes.max() > 30 * np.quantile(sizes, 0.3):
            linear = max(np.quantile(sizes, 0.3), 1e-5 * sizes.max())
            getattr(ax, f"set_{name}scale")("symlog", linthresh=10 ** np.floor(np.log10(linear)))
            ax.autoscale_view()


def poles_of(whole: DelaySystem) -> Array:
    """A system's poles. With delays, those that a Pade approximation leads Newton's method to."""
    guesses = np.linalg.eigvals(whole.approximation(PADE_ORDER).A).astype(complex)
    if not any(whole.delays):
        return guesses
    dt = whole.dt
    rates = continuous_poles(guesses[np.abs(guesses) > 1e-6] if dt else guesses, dt)
    found = np.array([_refined(whole, rate) for rate in rates], complex)
    found = found[np.abs(found - rates) <= 0.02 * np.abs(rates) + 1e-6 / whole.total_delay]
    return np.exp(found * dt) if dt else found


def _refined(whole: DelaySystem, s: complex) -> complex:
    """The root of ``det(L(s) - A)`` that Newton's method reaches from s, or NaN."""
    delays, dt = np.array(whole.delays), whole.dt
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            L = whole.operator(np.array([s]))[0]
            slope = L * dt * np.maximum(delays, 1) if dt else np.where(delays > 0, L * delays, 1)
            try:
                step = 1 / (np.diag(np.linalg.inv(np.diag(L) - whole.system.A)) @ slope)
            except np.linalg.LinAlgError:
                return s
            s -= step
            if abs(step) <= 1e-6 * abs(s) + 1e-9 / whole.total_delay:
                return s
    return complex(np.nan)
