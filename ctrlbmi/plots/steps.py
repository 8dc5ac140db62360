"""A loop's responses to steps in its set points and in the loads at its controls."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctrlbmi.plots.bundles import Bundle, Curve, largest_of
from ctrlbmi.plots.layout import axes_below
from ctrlbmi.plots.sampling import settling_horizon, step_response
from ctrlbmi.plots.style import GREY, label, legend, time_label, time_style
from ctrlbmi.plots.systems import DelaySystem, Loop

MOST_STEPS = 4


def draw_steps(
    loops: Sequence[Loop], bundle: Bundle, source: str, ax: Any, *, controls: bool = True
) -> None:
    """The outputs, and below them the controls, as each set point "r" or load "d" steps in turn."""
    first, dt = loops[0], loops[0].K.dt
    p, names = len(first.outputs), first.outputs if source == "r" else first.controls
    systems = [loop.closed(source, *("yu" if controls else "y")) for loop in loops]
    count, split = min(len(names), MOST_STEPS), p if controls else None
    span = max(settling_horizon(each, k, split) for each in systems for k in range(count))
    span = dt * np.ceil(span / dt) if dt else span
    curves = [_in_turn(each, count, span) for each in systems]
    style = time_style(dt)

    shown = bundle.draw_signals(ax, [(t, y[:, :p]) for t, y in curves], first.outputs, **style)
    notes = [largest_of(len(shown), p, "outputs")]
    level = {"label": "set point", "linestyle": "--"} if source == "r" else {}
    ax.axhline(float(source == "r"), color=GREY, linewidth=1, zorder=1.5, **level)
    stack = [ax]
    if controls:
        stack.append(axes_below(ax))
        efforts = [(t, y[:, p:]) for t, y in curves]
        used = bundle.draw_signals(stack[1], efforts, first.controls, len(shown), **style)
        notes.append(largest_of(len(used), len(first.controls), "controls"))
        notes.append(_cut_kicks(stack[1], [(t, u[:, used]) for t, u in efforts], span))
        label(stack[1], "", time_label(dt), "control")
    for each in stack:
        each.set_xlim(-0.02 * count * span, count * span)
        for k in range(1, count):
            each.axvline(k * span, color=GREY, linewidth=0.8, linestyle=":")
    if count < len(names):
        notes.append(f"steps in the first {count} of {len(names)}")
    what = "Set-point step" if source == "r" else "Load step"
    where = f"{'for' if source == 'r' else 'at'} {', '.join(names[:count])}"
    title = f"{what}s {where} in turn" if count > 1 else f"{what} {where}"
    label(ax, title, "" if controls else time_label(dt), "output")
    legend(stack, bundle.keys(), notes)


def _in_turn(system: DelaySystem, count: int, span: float) -> Curve:
    """The response, from rest, when input k steps to 1 at the time ``k span``."""
    earlier: list[Curve] = []
    times, values = [np.zeros(1)], [np.zeros((1, len(system.system.D)))]
    for k in range(count):
        t, y = step_response(system, k, span)
        t = t + k * span
        for when, tail in earlier:
            y = y + np.column_stack([np.interp(t, when, signal) for signal in tail.T])
        times.append(t)
        values.append(y)
        if k < count - 1:
            when, tail = step_response(system, k, (count - k) * span)
            earlier.append((when + k * span, tail))
    return np.concatenate(times), np.vstack(values)


def _cut_kicks(ax: Any, curves: Sequence[Curve], span: float) -> str:
    """Keep the brief kick that follows a step from flattening the rest, and say how high it is."""
    later = np.concatenate([u[t % span > 0.02 * span].ravel() for t, u in curves])
    every = np.concatenate([u.ravel() for _, u in curves])
    low, high = np.min(later, initial=0), np.max(later, initial=0)
    reach, peak = high - low, every[np.argmax(np.abs(every))]
    if not 1e-6 * abs(peak) < reach < abs(peak) / 6:
        return ""
    ax.set_ylim(
        max(low - reach, np.min(every) - 0.1 * reach),
        min(high + reach, np.max(every) + 0.1 * reach),
    )
    return f"the control's peak, {peak:.3g}, is off the scale"
