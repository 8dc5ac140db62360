"""The panel of poles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctrlbmi.analysis.poles import boundary_for_decay
from ctrlbmi.plots.bundles import Bundle
from ctrlbmi.plots.style import GREY, colour, finish
from ctrlbmi.runtime.arrays import Array


def draw_poles(
    opened: Sequence[Array],
    closed: Sequence[Array],
    decays: Sequence[float],
    bundle: Bundle,
    dt: float,
    is_endless: bool,
    ax: Any,
) -> None:
    """The poles of the open and the closed loops, with the required rates of decay."""
    if opened:
        before = np.concatenate(opened)
        style = {"color": GREY, "fillstyle": "none", "alpha": 1.0 if bundle.count < 6 else 0.4}
        ax.plot(before.real, before.imag, "o", label="open loop", **style)
    keys = mark_poles(ax, closed, bundle)
    draw_boundary(ax, 0, dt, linestyle="-")
    for decay in decays:
        draw_boundary(ax, decay, dt, linestyle=":", label="required decay")
    scale_plane(ax, np.concatenate([*opened, *closed]), dt)
    finish(ax, "Rightmost poles" if is_endless else "Poles", "real part", "imaginary part", keys)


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


def scale_plane(ax: Any, poles: Array, dt: float, spread: float = 30) -> None:
    """Scale the complex plane, logarithmically along an axis where the poles `spread` further."""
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
        if len(sizes) and sizes.max() > spread * np.quantile(sizes, 0.3):
            linear = max(np.quantile(sizes, 0.3), 1e-5 * sizes.max())
            getattr(ax, f"set_{name}scale")("symlog", linthresh=10 ** np.floor(np.log10(linear)))
            ax.autoscale_view()
