"""A gain-scheduled loop's response while its parameters move."""

import functools
from typing import Any

import numpy as np
from scipy.linalg import expm

from ctrlbmi.models.balancing import state_scales
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System
from ctrlbmi.plots.bundles import Bundle, largest_of
from ctrlbmi.plots.layout import draw_panels
from ctrlbmi.plots.sampling import frequencies, settling_horizon, singular_values
from ctrlbmi.plots.style import (
    GREY,
    colour,
    finish,
    frequency_label,
    key,
    literal,
    time_label,
    time_style,
)
from ctrlbmi.plots.systems import FloatSystem
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.synthesis.scheduled_design import ScheduledDesign, interpolated

STEPS = 900
HOLDS = 3  # the disturbance is +1, then -1, then 0


def plot_scheduled(design: ScheduledDesign, panel: str | None, ax: Any) -> Any:
    """See `ScheduledDesign.plot`."""
    moving = _Manoeuvre(design)
    panels = {
        "response": moving.response,
        "effort": moving.effort,
        "parameters": moving.parameters,
        "singular_values": moving.singular_values,
    }
    shown = [name for name in panels if name != "parameters" or design.parameters]
    return draw_panels(panels, shown, design._summary()[0], panel, ax)


class _Manoeuvre:
    """A doublet in one disturbance, while each parameter sweeps its range at its own pace."""

    def __init__(self, design: ScheduledDesign) -> None:
        self.design, self.plant, self.dt = design, design._plant, design._plant.dt
        pairs = zip(self.plant.vertices, design._schedule.controllers, strict=True)
        loops = [_with_controls(plant).close(K) for plant, K in pairs]
        d = state_scales(interpolated(loops, np.full(len(loops), 1 / len(loops))))
        self.loops = [
            System(s.A * d / d[:, None], s.B / d[:, None], s.C * d, s.D, s.dt) for s in loops
        ]
        self.nz, nw = self.plant.vertices[0].nz, self.plant.vertices[0].nw
        self.errors = [FloatSystem.of(s.channel(range(nw), range(self.nz))) for s in self.loops]

    @functools.cached_property
    def sweep(self) -> Array:
        return frequencies(self.errors[:: max(len(self.errors) - 1, 1)])

    @functools.cached_property
    def column(self) -> int:
        """The disturbance that moves the errors most."""
        gains = np.linalg.norm(self.errors[0].response(self.sweep[::20]), axis=1)
        return int(gains.max(axis=0).argmax())

    @functools.cached_property
    def simulated(self) -> tuple[Array, Array, Array]:
        """Times, each parameter's share of its range, and z and u.

        The parameters are held over each of many steps, which is exact however stiff the loop is.
        """
        ends = self.loops[:: max(len(self.loops) - 1, 1)]
        controls = (s.channel([self.column], range(self.nz, len(s.D))) for s in ends)
        horizon = HOLDS * max(settling_horizon(FloatSystem.of(s), 0) for s in controls)
        samples = max(round(horizon / STEPS / self.dt), 1) if self.dt else 0
        step = samples * self.dt if self.dt else horizon / STEPS
        times = step * np.arange(max(min(round(horizon / step), 2 * STEPS), 10 * HOLDS) + 1)
        paces = 1.5 * 1.6 ** np.arange(len(self.plant.parameters))
        shares = (1 - np.cos(2 * np.pi * np.outer(times / times[-1], paces))) / 2
        lower, upper = (
            [getattr(p, end) for p in self.plant.parameters] for end in ("lower", "upper")
        )
        doublet = np.array([1.0, -1.0, 0.0, 0.0])[(HOLDS * times / times[-1]).astype(int)]
        n, x, outputs = self.loops[0].order, np.zeros(self.loops[0].order), []
        for share, w in zip(shares, doublet, strict=True):
            point = lower + share * np.subtract(upper, lower)
            s = interpolated(self.loops, self.plant.weights(point))
            outputs.append(s.C @ x + s.D[:, self.column] * w)
            M = np.block([[s.A, s.B[:, [self.column]]], [np.zeros(n), bool(self.dt)]])
            x = (np.linalg.matrix_power(M, samples) if self.dt else expm(M * step))[:n] @ np.r_[
                x, w
            ]
        return times, shares, np.array(outputs)

    def response(self, ax: Any) -> None:
        names = self.plant.outputs[: self.nz]
        self._signals(ax, slice(self.nz), names, "Response to", "error z")

    def effort(self, ax: Any) -> None:
        names = self.plant.inputs[-self.plant.ncon :]
        self._signals(ax, slice(self.nz, None), names, "Control effort for", "control u")

    def parameters(self, ax: Any) -> None:
        times, shares, _ = self.simulated
        for k, p in enumerate(self.plant.parameters):
            if p.lower < p.upper:
                label = literal(f"{p.name}, from {p.lower:g} to {p.upper:g}")
                ax.plot(times, shares[:, k], color=colour(k), label=label, **time_style(self.dt))
        finish(ax, "The parameters meanwhile", time_label(self.dt), "share of the range")

    def singular_values(self, ax: Any) -> None:
        design = self.design
        for loop in self.errors:
            omega, values = singular_values(loop, self.sweep)
            ax.loglog(omega, values[:, 0], color=colour(0), linewidth=1)
        ax.axhline(design.value, color="black", linewidth=0.8, label=f"proved {design.value:.4g}")
        if design.lower_bound:
            label = f"lower bound {design.lower_bound:.4g}"
            ax.axhline(design.lower_bound, color=GREY, linestyle=":", label=label)
        if design.value:
            ax.set_ylim(design.value / 100, 2 * design.value)
        keys = [key("the loop at each corner", color=colour(0), linewidth=1)]
        finish(ax, "Gain with constant parameters", frequency_label(self.dt), "gain", keys)

    def _signals(self, ax: Any, rows: slice, names: tuple[str, ...], what: str, unit: str) -> None:
        times, _, outputs = self.simulated
        curve = times, outputs[:, rows]
        shown = Bundle(1, 0).draw_signals(ax, [curve], names, **time_style(self.dt))
        title = f"{what} a doublet in {self.plant.inputs[self.column]}"
        notes = [largest_of(len(shown), len(names), "signals")]
        finish(ax, title, time_label(self.dt), unit, notes=notes)


def _with_controls(plant: GeneralizedPlant) -> GeneralizedPlant:
    """The plant with its controls after its errors."""
    b, m = plant.blocks, plant.ncon
    C1, D11 = (np.pad(b[name], ((0, m), (0, 0))) for name in ("C1", "D11"))
    return plant.with_blocks(C1=C1, D11=D11, D12=np.vstack([b["D12"], np.eye(m)]))
