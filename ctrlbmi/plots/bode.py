"""The Bode diagram of a loop, with its margins."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctrlbmi.analysis.margins import Margins
from ctrlbmi.plots.bundles import Bundle, Curve
from ctrlbmi.plots.layout import axes_below
from ctrlbmi.plots.sampling import frequency_response, resolved_up_to
from ctrlbmi.plots.style import GREY, colour, frequency_label, frequency_unit, key, label, legend
from ctrlbmi.plots.systems import FloatSystem
from ctrlbmi.runtime.arrays import Array

SHOWN_DB = 50.0  # the diagram ends where the gain is this far from 0 dB for good


def draw_bode(
    gains: Sequence[FloatSystem],
    count: int,
    bundle: Bundle,
    sweep: Array,
    margins: Margins,
    where: str,
    ax: Any,
) -> None:
    """The gain of L in dB above its phase; with several controls, its singular values."""
    dt = gains[0].dt
    responses = [frequency_response(each, sweep) for each in gains]
    levels = [(omega, _decibels(values)[:, :count]) for omega, values in responses]
    marked = (
        [margins.disk_omega] if margins.loops > 1 else [*margins.gain_omega, margins.phase_omega]
    )
    low, high = _span(levels, [omega for omega in marked if 0 < omega < np.inf])
    ax.set(xscale="log", xlim=(low, high))
    ax.axhline(0, color=GREY, linewidth=1)
    within = np.concatenate([dB[(w >= low) & (w <= high)].ravel() for w, dB in levels])
    bottom = min(max(within.min(), min(within.max(), 0) - 1.5 * SHOWN_DB), 0)
    start = max(dB[w >= low][0, 0] for w, dB in levels)  # an undamped resonance may leave the axes
    ax.set_ylim(bottom - 5, min(max(within.max(), 0), max(start, SHOWN_DB)) + 5)
    least = f"each margin is the least over the {bundle.noun}s" * (bundle.count > 1)
    if len(gains[0].system.D) > 1:
        names = [f"singular value {k + 1}" for k in range(count)]
        shown = [*range(count)] if count <= 3 else [0, count - 1]
        for k, column in enumerate(shown):
            curves = [(omega, dB[:, column]) for omega, dB in levels]
            bundle.draw(ax, curves, names[column], color=colour(k))
        note = f"the largest and the least of {count}" if count > 3 else ""
        keys = _mark_disk(ax, margins, dt)
        label(ax, f"Singular values of L{where}", frequency_label(dt), "gain (dB)")
        legend([ax], keys + bundle.keys(), [note, least])
        return
    lower = axes_below(ax)
    phases = [
        (omega, np.where(omega <= resolved_up_to(gain), _phase(values[:, 0, 0]), np.nan))
        for gain, (omega, values) in zip(gains, responses, strict=True)
    ]
    bundle.draw(ax, levels, None, color=colour(0))
    bundle.draw(lower, phases, None, color=colour(0))
    _frame_phase(lower, phases, levels, low, high)
    keys = _mark_gain(ax, lower, margins, dt) + _mark_phase(ax, lower, levels, phases, margins, dt)
    label(ax, f"Bode diagram{where}", "", "gain (dB)")
    label(lower, "", frequency_label(dt), "phase (deg)")
    legend([ax, lower], keys + bundle.keys(), [least])


def _mark_gain(ax: Any, lower: Any, margins: Margins, dt: float) -> list[Any]:
    """A bar from 0 dB to the gain at which the loop would be on the edge of stability."""
    keys, style = [], {"color": colour(1), "linewidth": 2.5}
    for dB, omega in zip(margins.gain_db, margins.gain_omega, strict=True):
        if np.isfinite(dB):
            keys.append(key(f"gain margin {dB:+.3g} dB{_at(omega, dt)}", **style))
        if np.isfinite(dB) and not np.isnan(omega):
            low, high = ax.get_ylim()
            ax.set_ylim(min(low, -dB - 5), max(high, -dB + 5))
            _bar(ax, lower, omega, (0, -dB), "gain margin", style)
    return keys or [key(f"gain margin {_lacking(margins.gain_db[1])}", **style)]


def _mark_phase(
    ax: Any,
    lower: Any,
    levels: Sequence[Curve],
    phases: Sequence[Curve],
    margins: Margins,
    dt: float,
) -> list[Any]:
    """A bar from the phase at the crossover to the nearest odd multiple of 180 degrees."""
    style, omega = {"color": colour(2), "linewidth": 2.5}, margins.phase_omega
    if not np.isfinite(margins.phase_deg):
        return [key(f"phase margin {_lacking(margins.phase_deg)}", **style)]
    if np.isfinite(omega):
        k = int(np.argmin([abs(np.interp(omega, w, dB[:, 0])) for w, dB in levels]))
        phase = np.interp(omega, *phases[k])
        edge = 360 * np.round((phase - 180) / 360) + 180
        ends = edge, edge + np.copysign(margins.phase_deg, phase - edge)
        _bar(lower, ax, omega, ends, "phase margin", style)
    return [key(f"phase margin {margins.phase_deg:.3g}\N{DEGREE SIGN}{_at(omega, dt)}", **style)]


def _mark_disk(ax: Any, margins: Margins, dt: float) -> list[Any]:
    if np.isnan(margins.disk):
        return [key("disk margin not established", linestyle="none")]
    style = {"color": "black", "linewidth": 1, "linestyle": ":"}
    if not np.isnan(margins.disk_omega):
        ax.axvline(np.clip(margins.disk_omega, *ax.get_xlim()), **style)
    text = f"disk margin {margins.disk:.3g}{_at(margins.disk_omega, dt)}: "
    text += (
        f"\N{PLUS-MINUS SIGN}{margins.gain_db[1]:.3g} dB or {margins.phase_deg:.3g}\N{DEGREE SIGN}"
    )
    return [key(text, **style)]


def _bar(
    ax: Any, other: Any, omega: float, ends: Sequence[float], name: str, style: dict[str, Any]
) -> None:
    """A margin that is reached beyond the frequencies shown is drawn at their end."""
    at = float(np.clip(omega, *ax.get_xlim()))
    ax.plot([at, at], ends, solid_capstyle="butt", clip_on=False, gid=name, **style)
    for each in (ax, other):
        each.axvline(at, color=style["color"], linewidth=0.8, linestyle=":")


def _at(omega: float, dt: float) -> str:
    if not np.isfinite(omega):
        return " at infinite frequency" * bool(np.isinf(omega))
    return f" at {omega:.3g} {frequency_unit(dt)}"


def _lacking(margin: float) -> str:
    return "not established" if np.isnan(margin) else "infinite"


def _decibels(values: Array) -> Array:
    return 20 * np.log10(np.maximum(np.linalg.svd(values, compute_uv=False), 1e-30))


def _span(levels: Sequence[Curve], marked: Sequence[float]) -> tuple[float, float]:
    """The part of the sweep in which some gain is near 0 dB, and which has the marks."""
    first, last = levels[0][0][[0, -1]]
    near = np.concatenate([w[np.abs(dB).min(axis=1) < SHOWN_DB] for w, dB in levels])
    low, high = (near.min(), near.max()) if len(near) else (first, last)
    low, high = min([low, *np.divide(marked, 3)]), max([high, *np.multiply(marked, 3)])
    high = min(max(high, 100 * low), last)
    return max(min(low, high / 100), first), high


def _phase(L: Array) -> Array:
    """The phase in degrees, without jumps, on the turn that has -180 nearest to the crossover."""
    steps = np.angle(L[1:] * L[:-1].conj(), deg=True)
    # An undamped pole lags by half a turn, and an undamped zero leads, whatever rounding says.
    size = np.abs(L)
    rising = np.r_[False, size[1:-1] > size[:-2]]
    steps = np.where(np.abs(steps) > 170, steps % 360 - 360 * rising, steps)
    phase = np.angle(L[0], deg=True) + np.r_[0, np.cumsum(steps)]
    crossings = np.flatnonzero((size[1:] < 1) & (size[:-1] >= 1))
    anchor = phase[crossings[0]] + 135 if len(crossings) else phase[0] + 90
    return phase - 360 * np.round(anchor / 360)


def _frame_phase(
    ax: Any, phases: Sequence[Curve], levels: Sequence[Curve], low: float, high: float
) -> None:
    """Show the phase where the gain matters; a delay's endless lag may leave the axes."""
    from matplotlib.ticker import MultipleLocator

    every, strong = [], []
    for (omega, phase), (_, dB) in zip(phases, levels, strict=True):
        within = (omega >= low) & (omega <= high) & np.isfinite(phase)
        every.append(phase[within])
        strong.append(phase[within & (dB[:, 0] >= 0)])
    seen = np.concatenate([*every, [-180]])
    bottom = max(seen.min(), np.concatenate([*strong, [-180]]).min() - 180)
    bottom, top = 45 * np.floor(bottom / 45 + 0.05), 45 * np.ceil(seen.max() / 45 - 0.05)
    top = max(top, bottom + 90)
    ax.set_ylim(bottom - 0.06 * (top - bottom), top + 0.06 * (top - bottom))
    doublings = max(np.ceil(np.log2((top - bottom) / 200)), 0)
    ax.yaxis.set_major_locator(MultipleLocator(45 * 2**doublings))
    for level in np.arange(360 * np.ceil((bottom - 180) / 360) + 180, top + 1, 360)[-8:]:
        ax.axhline(level, color=GREY, linewidth=1)
