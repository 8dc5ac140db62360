"""The figure of a design."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.analysis.poles import boundary_for_decay
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.plant import for_searches
from ctrlbmi.models.system import System
from ctrlbmi.models.weighted import has_boundary_poles, series
from ctrlbmi.plots.sampling import frequencies, settling_horizon, singular_values, step_response
from ctrlbmi.plots.searches import plot_history
from ctrlbmi.plots.style import GREY, axes_for, colour, finish
from ctrlbmi.proofs.arithmetic import nearest_floats
from ctrlbmi.proofs.given import LoopShaping, MixedSensitivity, polynomial_part
from ctrlbmi.runtime.arguments import choice
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.loop_shaping import shaping_weights

MOST_CURVES = 4
PANELS = ("response", "effort", "singular_values", "poles")
MIXED_PANELS = ("S", "KS", "T", "step")
SHAPING_PANELS = ("L", "S", "KS", "step", "singular_values", "poles")


def plot_design(design: Design, panel: str | None, ax: Any) -> Any:
    """See `Design.plot`."""
    import matplotlib.pyplot as plt

    view = _View(design)
    drawers: dict[str, Callable[[Any], object]] = {name: getattr(view, name) for name in PANELS}
    if design._weights:
        drawers |= {
            name: functools.partial(view.sensitivity, k) for k, name in enumerate(MIXED_PANELS[:3])
        }
        drawers["step"] = view.tracking
    if design._is_loop_shaping:
        drawers["L"] = view.loop_shape
    drawers["history"] = functools.partial(plot_history, design.history)
    if panel is not None:
        draw, ax = drawers[choice("panel", panel, drawers)], axes_for(ax)
        draw(ax)
        return ax.figure
    if ax is not None:
        raise InputError(f"with ax, name one panel: {', '.join(drawers)}")
    names = (*MIXED_PANELS, "singular_values", "poles") if design._weights else PANELS
    names = SHAPING_PANELS if design._is_loop_shaping else names
    figure, grid = plt.subplots(
        2, len(names) // 2, figsize=(2.6 * len(names), 7.4), layout="constrained"
    )
    for name, each in zip(names, grid.flat, strict=True):
        drawers[name](each)
    title, rows = design._summary()
    figure.suptitle(f"{title}; {rows[0][0]} {design.value:.4g}")
    return figure


class _View:
    """The loops of a design, and one method for each panel."""

    def __init__(self, design: Design) -> None:
        self.design, self.K, self.dt = design, design._K, design._K.dt
        self.plants = [for_searches(plant) for plant in design.plants]
        self.loops = [plant.close(design._Ks or self.K) for plant in self.plants]
        self.around = [for_searches(plant) for plant in design._around]  # without the weights
        self.feedback = [plant.close(self.K) for plant in self.around]
        self.several = len(self.plants) > 1
        self.time_label = "sample" if self.dt is True else "time (s)"
        self.frequency_label = f"frequency (rad/{'sample' if self.dt is True else 's'})"

    @functools.cached_property
    def omega(self) -> Array:
        systems = [*self.feedback, *(plant.system for plant in self.around)]
        stable = not has_boundary_poles(self.design.plants[0])
        return frequencies(systems + [w for w in self.design._weights if w and w.order and stable])

    @functools.cached_property
    def _step(self) -> tuple[int, float]:
        """The disturbance that moves the open loop most, and how long to follow its step."""
        points = self.omega[:: len(self.omega) // 8] * np.exp(1.4j)
        gains = np.abs(
            _open_loop(self.plants[0]).at(np.exp(points * self.dt) if self.dt else points)
        )
        column = int(np.linalg.norm(gains, axis=1).max(axis=0).argmax())
        return column, max(
            map(self._horizon, self.loops, self.feedback, [column] * len(self.loops))
        )

    def _horizon(self, loop: System, feedback: System, column: int) -> float:
        """The span of a step response. A weight's poles have no say in it."""
        if self.design._weights:
            return settling_horizon(feedback, min(column, feedback.D.shape[1] - 1))
        return settling_horizon(loop, column)

    def response(self, ax: Any) -> None:
        column, horizon = self._step
        names = self.design.plants[0].outputs
        rows = self._draw_steps(ax, self.loops, column, horizon, names)
        ax.autoscale_view()
        low, high = ax.get_ylim()
        times, outputs = step_response(_open_loop(self.plants[0]), column, horizon)
        for k, row in enumerate(rows):
            if np.any(outputs[:, row]):
                shade = GREY if self.several else colour(k)
                self._line(ax, times, outputs[:, row], "--", shade, f"{names[row]}, open loop", 0.6)
        # An open loop that runs away must not flatten the closed one.
        shown, reach = np.nan_to_num(outputs[:, rows]), 2 * (high - low)
        ax.set_ylim(
            max(min(low, 1.05 * shown.min()), low - reach),
            min(max(high, 1.05 * shown.max()), high + reach),
        )
        finish(
            ax,
            f"Response to a step in {self.design.plants[0].inputs[column]}",
            self.time_label,
            "error z",
        )

    def effort(self, ax: Any) -> None:
        column, horizon = self._step
        first = self.design.plants[0]
        K = self.design._Ks or self.K
        loops = [_observed(plant, controls=True).close(K) for plant in self.plants]
        self._draw_steps(ax, loops, column, horizon, first.inputs[-first.ncon :])
        finish(
            ax, f"Control effort for a step in {first.inputs[column]}", self.time_label, "control u"
        )

    def singular_values(self, ax: Any) -> None:
        design, channel = self.design, self.design._channel
        select = channel.of if channel else lambda system: system
        top = 0.0
        for k, loop in enumerate(self.loops):
            values = singular_values(select(loop), self.omega)
            ax.loglog(self.omega, values[:, 0], color=colour(k), label=self._name(k, "closed loop"))
            ax.loglog(
                self.omega, values[:, 1:MOST_CURVES], color=colour(k), alpha=0.35, linewidth=1
            )
            top = max(top, values.max())
        opened = singular_values(select(_open_loop(self.plants[0])), self.omega)[:, 0]
        ax.loglog(self.omega, opened, "--", color=GREY, label="open loop")
        if design.objective == "hinf":
            ax.axhline(
                design.value, color="black", linewidth=1, label=f"achieved {design.value:.4g}"
            )
            if design.lower_bound:
                ax.axhline(
                    design.lower_bound,
                    color=colour(4),
                    linestyle=":",
                    linewidth=2,
                    label=f"lower bound {design.lower_bound:.4g}",
                )
        if top > 0:
            ax.set_ylim(
                max(ax.get_ylim()[0], top / 300), min(max(2 * opened.max(), 2 * top), 100 * top)
            )
        ax.set_xlim(self.omega[0], self.omega[-1])
        finish(ax, "Singular values from w to z", self.frequency_label, "gain")

    def poles(self, ax: Any) -> None:
        opened = np.concatenate([np.linalg.eigvals(plant.system.A) for plant in self.around])
        closed = [np.linalg.eigvals(loop.A) for loop in self.feedback]
        ax.plot(opened.real, opened.imag, "o", color=GREY, fillstyle="none", label="open loop")
        for k, poles in enumerate(closed):
            ax.plot(
                poles.real, poles.imag, "x", color=colour(k), label=self._name(k, "closed loop")
            )
        decays = [check.limit for check in self.design.constraints if check.name == "decay rate"]
        for decay in (0, *decays):
            edge = boundary_for_decay(decay, self.dt)
            style = {"color": "black", "linewidth": 1, "linestyle": ":" if decay else "-"}
            style |= {"label": "required decay"} if decay else {}
            if self.dt:
                circle = edge * np.exp(1j * np.linspace(0, 2 * np.pi, 200))
                ax.plot(circle.real, circle.imag, **style)
                ax.set_aspect("equal", "datalim")
            else:
                ax.axvline(edge, **style)
        every = np.concatenate([opened, *closed])
        if not self.dt and np.all(
            np.abs(every.imag) <= 1e-4 * np.abs(every)
        ):  # real, but for rounding
            every = every.real + 0j
            ax.set_ylim(-1, 1)
        for set_scale, part in ((ax.set_xscale, every.real), (ax.set_yscale, every.imag)):
            sizes = np.abs(part[np.abs(part) > 1e-9 * np.abs(every)])
            if not self.dt and len(sizes) and sizes.max() > 30 * np.quantile(sizes, 0.3):
                linear = max(np.quantile(sizes, 0.3), 1e-5 * sizes.max())
                set_scale("symlog", linthresh=10 ** np.floor(np.log10(linear)))
                ax.autoscale_view()
        finish(ax, "Poles", "real part", "imaginary part")

    def sensitivity(self, index: int, ax: Any) -> None:
        """S, KS or T, with the bound that its weight and the achieved norm put on it."""
        name, weight, top = MIXED_PANELS[index], self.design._weights[index], 0.0
        for k, plant in enumerate(self.around):
            values = singular_values(self._mixed_loop(plant, index), self.omega)
            ax.loglog(self.omega, values[:, 0], color=colour(k), label=self._name(k, name))
            ax.loglog(
                self.omega, values[:, 1:MOST_CURVES], color=colour(k), alpha=0.35, linewidth=1
            )
            top = max(top, values.max())
        if weight is not None:
            inverse = 1 / np.maximum(self._least_gain(weight, index), 1e-300)
            ax.loglog(
                self.omega, inverse, "--", color="black", linewidth=1, label=f"1 / w{index + 1}"
            )
            ax.loglog(
                self.omega,
                self.design.value * inverse,
                ":",
                color=GREY,
                label=f"{self.design.value:.3g} / w{index + 1}",
            )
        if top > 0:
            ax.set_ylim(max(ax.get_ylim()[0], 1e-4 * top), min(ax.get_ylim()[1], 1e3 * top))
        titles = ("Sensitivity S", "Control sensitivity KS", "Complementary sensitivity T")
        finish(ax, titles[index], self.frequency_label, "gain")

    def _least_gain(self, weight: System, index: int) -> Array:
        """A weight's least singular value at each frequency, with the improper part of w3."""
        given = self.design.plants[0]._given
        powers = polynomial_part(given.w3) if isinstance(given, MixedSensitivity) else []
        if index < 2 or not powers:
            return singular_values(weight, self.omega)[:, -1]
        points = np.exp(1j * self.omega * self.dt) if self.dt else 1j * self.omega
        response = weight.at(points)
        for k, power in enumerate(map(nearest_floats, powers), 1):
            whole = power * np.eye(len(weight.D)) if power.size == 1 else power
            response = response + points[:, None, None] ** k * whole
        return np.linalg.svd(response, compute_uv=False)[:, -1]

    def loop_shape(self, ax: Any) -> None:
        """The loop gain G K, beside the shape w2 G w1 that was asked for."""
        for k, (plant, around) in enumerate(zip(self.design.plants, self.around, strict=True)):
            assert isinstance(plant._given, LoopShaping)
            G, (w1, w2) = (
                around.control_path,
                shaping_weights(plant._given, self.K.D.shape, self.dt),
            )
            for system, style, name in (
                (series(self.K, G), "-", "G K"),
                (series(w1, G, w2), "--", "w2 G w1"),
            ):
                values = singular_values(system, self.omega)[:, :MOST_CURVES]
                lines = ax.loglog(self.omega, values, style, color=colour(k))
                lines[0].set_label(self._name(k, name))
        ax.axhline(1, color=GREY, linewidth=1)
        ax.set_ylim(max(ax.get_ylim()[0], 1e-4), min(ax.get_ylim()[1], 1e5))
        finish(ax, "Loop shape", self.frequency_label, "gain")

    def tracking(self, ax: Any) -> None:
        loops = [self._mixed_loop(plant, 2) for plant in self.around]
        horizon = max(settling_horizon(loop, 0) for loop in loops)
        self._draw_steps(ax, loops, 0, horizon, [f"y[{i}]" for i in range(len(loops[0].D))])
        ax.axhline(1, color=GREY, linestyle="--", linewidth=1)
        finish(ax, "Response to a step in r[0]", self.time_label, "output y")

    def _mixed_loop(self, plant: GeneralizedPlant, index: int) -> System:
        loop = _observed(plant, controls=index == 1).close(self.K)
        return replace(loop, C=-loop.C, D=np.eye(len(loop.D)) - loop.D) if index == 2 else loop

    def _draw_steps(
        self, ax: Any, loops: list[System], column: int, horizon: float, names: Any
    ) -> list[int]:
        """Draw the largest outputs of each loop, and return which those are."""
        responses = [step_response(loop, column, horizon) for loop in loops]
        sizes = np.nan_to_num(np.abs(responses[0][1])).max(axis=0)
        rows = sorted(np.argsort(-sizes)[: 2 if self.several else MOST_CURVES].tolist())
        for k, (times, outputs) in enumerate(responses):
            for i, row in enumerate(rows):
                style, shade = (("-", ":")[i], colour(k)) if self.several else ("-", colour(i))
                self._line(ax, times, outputs[:, row], style, shade, self._name(k, names[row]), 1.0)
        return rows

    def _line(
        self, ax: Any, times: Array, values: Array, style: str, shade: str, label: str, alpha: float
    ) -> None:
        drawstyle = "steps-post" if self.dt else "default"
        ax.plot(times, values, style, color=shade, label=label, alpha=alpha, drawstyle=drawstyle)

    def _name(self, index: int, text: str) -> str:
        return f"{text}, plant {index}" if self.several else text


def _open_loop(plant: GeneralizedPlant) -> System:
    b = plant.blocks
    return System(b["A"], b["B1"], b["C1"], b["D11"], plant.dt)


def _observed(plant: GeneralizedPlant, *, controls: bool) -> GeneralizedPlant:
    """The plant with its controls, or else its measurements, in place of its errors."""
    b, count = plant.blocks, plant.ncon
    if controls:
        return plant.with_blocks(
            C1=np.zeros((count, plant.order)), D11=np.zeros((count, plant.nw)), D12=np.eye(count)
        )
    return plant.with_blocks(C1=b["C2"], D11=b["D21"], D12=b["D22"])
