"""A loop's responses to steps in its set points and in the loads at its controls."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ctrlbmi.plots.bundles import Bundle, Curve, largest_of
from ctrlbmi.plots.layout import axes_below
from ctrlbmi.plots.sampling import settling_horizon, step_response
from ctrlbmi.plots.style import GREY, label, legend, time_label, time_style
from ctrlbmi.plots.systems import FloatSystem, Loop

MOST_STEPS = 4
UNSETTLED = "slower modes have not settled"


class Steps(NamedTuple):
    """For each plant, a system from the `inputs` to the `outputs` and then the `controls`.

    Each step is followed for the time `span`. The outputs should end at `level`.
    """

    systems: Sequence[FloatSystem]
    inputs: Sequence[str]
    outputs: Sequence[str]
    controls: Sequence[str]
    title: str  # with the fields {s}, for a plural, and {inputs}
    span: float
    level: float = 0.0
    notes: Sequence[str] = ()


def steps_of(loops: Sequence[Loop], source: str, *, controls: bool = True) -> Steps:
    """Steps in the set points "r" or in the loads "d"."""
    first = loops[0]
    inputs = first.outputs if source == "r" else first.controls
    systems = [loop.closed(source, *("yu" if controls else "y")) for loop in loops]
    columns, p = range(min(len(inputs), MOST_STEPS)), len(first.outputs)
    span = max(settling_horizon(each, k, [p]) for each in systems for k in columns)
    title = "Set-point step{s} for {inputs}" if source == "r" else "Load step{s} at {inputs}"
    level = float(source == "r")
    return Steps(systems, inputs, first.outputs, first.controls * controls, title, span, level)


def draw_steps(steps: Steps, bundle: Bundle, ax: Any) -> None:
    """The outputs, and below them the controls, as each input steps in turn."""
    dt, p, count = steps.systems[0].dt, len(steps.outputs), min(len(steps.inputs), MOST_STEPS)
    span, style = dt * np.ceil(steps.span / dt) if dt else steps.span, time_style(dt)
    curves = [_in_turn(each, count, span) for each in steps.systems]

    shown = bundle.draw_signals(ax, [(t, y[:, :p]) for t, y in curves], steps.outputs, **style)
    notes = [largest_of(len(shown), p, "outputs")]
    level = {"label": "set point", "linestyle": "--"} if steps.level else {}
    ax.axhline(steps.level, color=GREY, linewidth=1, zorder=1.5, **level)
    stack = [ax]
    if steps.controls:
        stack.append(axes_below(ax))
        efforts = [(t, y[:, p:]) for t, y in curves]
        used = bundle.draw_signals(stack[1], efforts, steps.controls, len(shown), **style)
        notes.append(largest_of(len(used), len(steps.controls), "controls"))
        notes.append(_cut_kicks(stack[1], [(t, u[:, used]) for t, u in efforts], span))
    for each in stack:
        each.set_xlim(-0.02 * count * span, count * span)
        for k in range(1, count):
            each.axvline(k * span, color=GREY, linewidth=0.8, linestyle=":")
    if count < len(steps.inputs):
        notes.append(f"steps in the first {count} of {len(steps.inputs)}")
    names = ", ".join(steps.inputs[:count]) + " in turn" * (count > 1)
    label(ax, steps.title.format(s="s" * (count > 1), inputs=names), time_label(dt), "output")
    if steps.controls:
        ax.set_xlabel("")
        label(stack[1], "", time_label(dt), "control")
    legend(stack, bundle.keys(), [*notes, *steps.notes])


def _in_turn(system: FloatSystem, count: int, span: float) -> Curve:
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
