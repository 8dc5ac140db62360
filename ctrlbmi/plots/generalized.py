"""The panels of a generalized plant's loop, from its disturbances w to its errors z."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.plots.bundles import Bundle, Curve, largest_of
from ctrlbmi.plots.sampling import (
    PATIENCE,
    followed,
    settling_horizon,
    singular_values,
    step_response,
)
from ctrlbmi.plots.steps import UNSETTLED
from ctrlbmi.plots.style import GREY, colour, finish, frequency_label, key, time_label, time_style
from ctrlbmi.plots.systems import FloatSystem, Loop
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.synthesis.design import Design


class Disturbed:
    """The loops from w of a design's plants, each given with its delays."""

    def __init__(
        self,
        design: Design,
        plants: Sequence[tuple[GeneralizedPlant, tuple[float, ...]]],
        loops: Sequence[Loop],
        bundle: Bundle,
        sweep: Array,
    ) -> None:
        self.design, self.loops, self.bundle, self.sweep = design, loops, bundle, sweep
        K, self.dt, self.named = design._Ks or design._K, design._K.dt, design.plants[0]
        self.errors = [FloatSystem.of(plant.close(K), late) for plant, late in plants]
        self.inner = [FloatSystem.of(_inner(plant).close(K), late) for plant, late in plants]
        plant, late = plants[bundle.worst]
        self.opened = FloatSystem.of(plant.system.channel(range(plant.nw), range(plant.nz)), late)
        self.style = time_style(self.dt)

    @functools.cached_property
    def column(self) -> int:
        """The disturbance that moves the open loop most."""
        points = self.sweep[:: len(self.sweep) // 8] * np.exp(1.4j)
        gains = self.opened.approximation(2).at(np.exp(points * self.dt) if self.dt else points)
        return int(np.linalg.norm(gains, axis=1).max(axis=0).argmax())

    @functools.cached_property
    def horizons(self) -> tuple[tuple[float, str], tuple[float, str]]:
        """How long to follow the step in z and in u, each with a note if that is not to the end."""
        column, p = self.column, self.named.nmeas
        needed = max(settling_horizon(each, column) for each in self.errors)
        own = max(settling_horizon(each, column, [p]) for each in self.inner)
        around = 0.0
        for loop in (loop for loop in self.loops if loop.gain.system.order):
            for source in "dr" if PATIENCE * around < own else "":
                summed = _summed(loop.closed(source, "y", "u"))
                around = max(around, settling_horizon(summed, 0, [len(loop.outputs)]))
        span = followed(needed, own, around)
        for_z, for_u = (UNSETTLED * (each > span) for each in (needed, own))
        return (span if span < 5 * needed else needed, for_z), (span, for_u)

    def response(self, ax: Any) -> None:
        """The errors after a step, beside those of the open loop."""
        names = self.named.outputs[: -self.named.nmeas]
        rows, notes = self._draw(ax, self.errors, names, *self.horizons[0])
        ax.autoscale_view()
        low, high = ax.get_ylim()
        times, outputs = step_response(self.opened, self.column, self.horizons[0][0])
        moved = [(k, row) for k, row in enumerate(rows) if np.any(outputs[:, row])]
        dashed = {"linestyle": "--", "linewidth": 1, "alpha": 0.6}
        for k, row in moved:
            ax.plot(times, outputs[:, row], color=colour(k), **dashed, **self.style)
        # An open loop that runs away must not flatten the closed one.
        shown, reach = outputs[:, rows], high - low
        ax.set_ylim(
            max(min(low, 1.05 * shown.min()), low - reach),
            min(max(high, 1.05 * shown.max()), high + reach),
        )
        keys = [key("open loop", **dashed)] if moved else []
        title = f"Response to a step in {self.named.inputs[self.column]}"
        finish(ax, title, time_label(self.dt), "error z", keys + self.bundle.keys(), notes)

    def effort(self, ax: Any) -> None:
        """The controls after the same step."""
        p, m = self.named.nmeas, self.named.ncon
        columns = range(self.opened.system.D.shape[1])
        controls = [each.channel(columns, range(p, p + m)) for each in self.inner]
        _, notes = self._draw(ax, controls, self.named.inputs[-m:], *self.horizons[1])
        title = f"Control effort for a step in {self.named.inputs[self.column]}"
        finish(ax, title, time_label(self.dt), "control u", self.bundle.keys(), notes)

    def singular_values(self, ax: Any) -> None:
        """The objective's gain over frequency, with the norm and its lower bound."""
        design, channel = self.design, self.design._channel
        systems = [*self.errors, self.opened]
        if channel:
            systems = [each._replace(system=channel.of(each.system)) for each in systems]
        *curves, (omega, opened) = (singular_values(each, self.sweep) for each in systems)
        keys, note = draw_gains(ax, curves, "closed loop", self.bundle)
        ax.plot(omega, opened[:, 0], "--", color=GREY, linewidth=1, label="open loop")
        if design.objective == "hinf":
            achieved = f"achieved {design.value:.4g}"
            ax.axhline(design.value, color="black", linewidth=0.8, zorder=1.9, label=achieved)
            if design.lower_bound:
                is_narrow = any(word in design._scope for word in ("structure", "static", "bounds"))
                bound = f"lower bound {design.lower_bound:.4g}" + " for this structure" * is_narrow
                ax.axhline(design.lower_bound, color=colour(4), linestyle=":", label=bound)
        top = max(values.max() for _, values in curves)
        ax.set_ylim(max(ax.get_ylim()[0], top / 300), min(max(2 * opened.max(), 2 * top), 30 * top))
        title = f"Singular values{channel.label if channel and channel.label else ' from w to z'}"
        finish(ax, title, frequency_label(self.dt), "gain", keys, [note])

    def _draw(
        self,
        ax: Any,
        systems: Sequence[FloatSystem],
        names: Sequence[str],
        horizon: float,
        unsettled: str,
    ) -> tuple[list[int], list[str]]:
        curves = [step_response(each, self.column, horizon) for each in systems]
        rows = self.bundle.draw_signals(ax, curves, names, **self.style)
        count = systems[0].system.D.shape[1]
        which = f"the strongest of {count} disturbances" if count > 1 else ""
        return rows, [largest_of(len(rows), len(names), "signals"), which, unsettled]


def draw_gains(
    ax: Any, curves: Sequence[Curve], name: str, bundle: Bundle, **style: Any
) -> tuple[list[Any], str]:
    """Draw singular values on log scales. Return more entries for the legend, and a note."""
    style = {"color": colour(0)} | style
    ax.set(xscale="log", yscale="log", xlim=(curves[0][0][0], curves[0][0][-1]))
    bundle.draw(ax, [(omega, values[:, 0]) for omega, values in curves], name, **style)
    omega, values = curves[0]
    if bundle.count > 1 or values.shape[1] == 1:
        return bundle.keys(), largest_of(1, values.shape[1], "singular values")
    style |= {"linewidth": 1, "alpha": 0.45}
    ax.plot(omega, values[:, 1:], **style)
    return [key("smaller singular values", **style)], ""


def _inner(plant: GeneralizedPlant) -> GeneralizedPlant:
    """The plant with its measurements and its controls in place of its errors."""
    b, m = plant.blocks, plant.ncon
    C1, D11 = (np.pad(b[name], ((0, m), (0, 0))) for name in ("C2", "D21"))
    return plant.with_blocks(C1=C1, D11=D11, D12=np.vstack([b["D22"], np.eye(m)]))


def _summed(whole: FloatSystem) -> FloatSystem:
    """The system with one input, which drives all of its own, each by another amount."""
    s = whole.system
    mix = np.sqrt(np.arange(1.0, 1 + s.D.shape[1]))[:, None]
    return whole._replace(system=replace(s, B=s.B @ mix, D=s.D @ mix))
