"""The figures of a worst case and of a stability margin."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ctrlbmi.analysis.poles import (
    abscissa_or_radius,
    boundary_for_decay,
    distance_inside,
    slowest_decay,
)
from ctrlbmi.analysis.robust.members import towards_nominal
from ctrlbmi.analysis.robust.results import StabilityMargin, WorstCase
from ctrlbmi.models.diagrams.approximation import MOST_UNROLLED
from ctrlbmi.models.diagrams.uncertain import nominal_point, random_point
from ctrlbmi.models.uncertainty import UncertainForm, uncertain_form
from ctrlbmi.plots.layout import Panel, draw_panels
from ctrlbmi.plots.poles import draw_boundary, scale_plane
from ctrlbmi.plots.sampling import frequencies, settling_horizon, singular_values, step_response
from ctrlbmi.plots.style import (
    GREY,
    colour,
    finish,
    frequency_label,
    literal,
    time_label,
    time_style,
)
from ctrlbmi.plots.systems import FloatSystem
from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.arrays import Array, largest_gain
from ctrlbmi.runtime.summary import as_bound

SAMPLES, STEPS = 20, 60
PADE_ORDER = 8
LONGEST_LINEAR = 1e3  # radians of the worst frequency that a linear time axis can still show
WAY = np.union1d(np.linspace(0, 1, STEPS + 1), 1 - np.geomspace(1e-4, 0.1, STEPS // 2))
NOMINAL = {"color": colour(0), "linewidth": 1.6, "zorder": 2.5}
SAMPLED = {"color": GREY, "linewidth": 0.7, "alpha": 0.45, "zorder": 1.8}
WORST = {"color": colour(1), "linewidth": 2.0, "zorder": 2.4}
PROVED = {"color": colour(2), "alpha": 0.15, "linewidth": 0, "zorder": 0}


@dataclass(frozen=True, eq=False)
class Ensemble:
    """An uncertain loop with one point of note. Samples lie within `radius` times the ranges."""

    form: UncertainForm
    point: Mapping[str, Any]  # empty if there is none
    radius: float = 1.0

    @property
    def dt(self) -> float:
        return self.form.plant.system.dt

    def at(self, point: Mapping[str, Any], factor: float = 1.0) -> FloatSystem | None:
        """The loop at a multiple of a point's distance from the nominal one; None if ill-posed."""
        try:
            return FloatSystem.of(
                *self.form.at(towards_nominal(self.form.blocks, {**point}, factor))
            )
        except np.linalg.LinAlgError:
            return None

    @cached_property
    def nominal(self) -> FloatSystem:
        return FloatSystem.of(*self.form.at(nominal_point(self.form.blocks)))

    @cached_property
    def worst(self) -> FloatSystem | None:
        return self.at(self.point) if self.point else None

    @cached_property
    def samples(self) -> list[FloatSystem]:
        sweep, rng = frequencies([self.nominal]), np.random.default_rng(0)
        count = SAMPLES if self.form.blocks and self.radius else 0
        draw = partial(random_point, self.form.blocks, rng, (sweep[0], sweep[-1]), self.dt)
        return [loop for _ in range(count) if (loop := self.at(draw(), self.radius))]


def plot_worst_case(result: WorstCase, panel: str | None, ax: Any) -> Any:
    """See `WorstCase.plot`."""
    model, lower, upper = result.model, result.lower_bound, result.upper_bound
    loops = Ensemble(uncertain_form(model), result._point)
    panels: dict[str, Panel] = {
        "gain": partial(_draw_gain, loops, lower, upper, result.omega),
        "step": partial(_draw_step, loops, result.omega, (model.input_labels, model.output_labels)),
        "poles": partial(_draw_poles, loops, "worst", False),
        "parameters": partial(_draw_point, loops, "The worst member", 0.0),
    }
    if result.stable is False:
        title = "A member of the set is not stable"
        return draw_panels(panels, ["poles", "step"], title, panel, ax)
    proved = (
        f"{as_bound(upper, 4, up=True)} is a proved bound"
        if result.stable
        else "no bound is proved"
    )
    title = f"Worst-case gain: {lower:.4g} is reached, and {proved}"
    return draw_panels(panels, ["gain", "step"], title, panel, ax)


def plot_stability_margin(result: StabilityMargin, panel: str | None, ax: Any) -> Any:
    """See `StabilityMargin.plot`."""
    lower, upper = result.lower_bound, result.upper_bound
    radius = lower if 0 < lower < math.inf and result._point else min(lower or 1.0, 1.0)
    loops = Ensemble(uncertain_form(result.model), result._point, radius)
    panels: dict[str, Panel] = {
        "poles": partial(_draw_poles, loops, "destabilized", upper > 0),
        "growth": partial(_draw_growth, loops, lower, upper),
        "parameters": partial(_draw_point, loops, "The destabilizing member", lower),
    }
    if upper == 0:
        return draw_panels(panels, ["poles"], "The nominal loop is not stable", panel, ax)
    proved = f"proved stable to {as_bound(lower, 4, up=False)}" if lower else "nothing is proved"
    found = f"unstable at {upper:.4g}" if loops.point else "no unstable member was found"
    title = f"Stability margin, in multiples of the ranges: {proved}; {found}"
    return draw_panels(panels, list(panels) if loops.point else ["poles"], title, panel, ax)


def _poles(loop: FloatSystem) -> Array:
    order = MOST_UNROLLED if loop.dt else PADE_ORDER
    poles = np.linalg.eigvals(loop.approximation(order).A).astype(complex)
    if loop.dt or not loop.total_delay:
        return poles
    is_true = abs(poles) * max(loop.delays) < PADE_ORDER  # the others are the approximation's
    return poles[is_true | (poles.real == poles.real.max())]


def _is_stable(loop: FloatSystem) -> bool:
    return bool(np.all(distance_inside(_poles(loop), loop.dt) > 0))


def _draw_curves(
    loops: Ensemble, curve: Callable[[FloatSystem], tuple[Array, Array]], ax: Any, **style: Any
) -> None:
    ax.plot(*curve(loops.nominal), label="nominal", **NOMINAL | style)
    for loop in loops.samples:
        ax.plot(*curve(loop), label=f"{len(loops.samples)} samples", **SAMPLED | style)
    if loops.worst:
        ax.plot(*curve(loops.worst), label="worst", **WORST | style)


def _draw_gain(loops: Ensemble, lower: float, upper: float, frequency: float, ax: Any) -> None:
    sweep = frequencies([loops.nominal])
    if is_inside := 0 < frequency < math.inf:
        high = sweep[-1] if loops.dt else max(sweep[-1], 10 * frequency)
        sweep = np.union1d(np.geomspace(min(sweep[0], frequency / 10), high, len(sweep)), frequency)

    def curve(loop: FloatSystem) -> tuple[Array, Array]:
        omega, values = singular_values(loop, sweep)
        return omega, values[:, 0]

    _draw_curves(loops, curve, ax)
    ax.set(xscale="log", yscale="log", xlim=(sweep[0], sweep[-1]))
    if 0 < upper < math.inf:
        ax.axhline(
            upper,
            color="black",
            linestyle="--",
            linewidth=1,
            label=f"proved bound, {as_bound(upper, 4, up=True)}",
        )
    if 0 < lower < math.inf:
        if is_inside:
            ax.plot(frequency, lower, "o", color=colour(1), label=f"reached, {lower:.4g}", zorder=3)
        peak = curve(loops.nominal)[1].max()
        top = upper if upper < 100 * lower else lower
        ax.set_ylim(max(ax.get_ylim()[0], 1e-3 * max(min(peak, lower), 1e-3 * lower)), 1.6 * top)
    note = "an unstable member's curve is no gain" * (lower == math.inf)
    finish(
        ax, "Gain over the set", frequency_label(loops.dt), "largest singular value", notes=[note]
    )


def _draw_step(
    loops: Ensemble, frequency: float, names: tuple[Sequence[str], Sequence[str]], ax: Any
) -> None:
    """Of the channel that has the largest gain at the worst frequency."""
    worst, sweep = loops.worst or loops.nominal, frequencies([loops.nominal])
    omega = np.clip([frequency], sweep[0], sweep[-1]) if frequency >= 0 else sweep
    gains = abs(worst.response(omega)).max(axis=0)
    i, j = map(int, np.unravel_index(np.nan_to_num(gains).argmax(), gains.shape))
    spans = [
        settling_horizon(x.channel([j], [i]), 0) for x in (loops.nominal, worst) if _is_stable(x)
    ]
    span = min(max(spans), 4 * spans[0]) if spans else 30 / np.median(sweep)
    if (growth := -slowest_decay(_poles(worst), loops.dt)) > 0:
        span = min(span, max(4 / growth, 12 * loops.dt, 4 * worst.total_delay))

    def curve(loop: FloatSystem) -> tuple[Array, Array]:
        times, outputs = step_response(loop.channel([j], [i]), 0, span)
        return times, outputs[:, 0]

    _draw_curves(loops, curve, ax, **time_style(loops.dt))
    if not loops.dt and 0 < frequency < np.inf and span * frequency > LONGEST_LINEAR:
        # This linscale joins the linear part to the logarithmic one without a kink.
        ax.set_xscale("symlog", linthresh=10 ** np.floor(-np.log10(frequency)), linscale=0.4)
    ax.set_xlim(0, span)
    if not _is_stable(worst) and (reach := 4 * abs(curve(loops.nominal)[1]).max()):
        ax.set_ylim(np.clip(ax.get_ylim(), -reach, reach))
    note = f"of {gains.size} channels, the largest at the worst frequency" * (gains.size > 1)
    title = f"Step from {names[0][j]} to {names[1][i]}"
    finish(ax, title, time_label(loops.dt), "output", notes=[note])


def _draw_poles(loops: Ensemble, noun: str, with_locus: bool, ax: Any) -> None:
    def mark(poles: Array, marker: str, label: str, **style: Any) -> None:
        ax.plot(poles.real, poles.imag, marker, label=label, **style)

    shown = [_poles(loops.nominal)]
    mark(shown[0], "x", "nominal", color=colour(0), markeredgewidth=1.6, zorder=2.6)
    if loops.samples:
        shown.append(np.concatenate(list(map(_poles, loops.samples))))
        within = f" within {as_bound(loops.radius, 4, up=False)} times the ranges" * (
            loops.radius != 1
        )
        mark(
            shown[-1],
            ".",
            f"{len(loops.samples)} samples{within}",
            color=GREY,
            markersize=3,
            alpha=0.6,
        )
    if loops.point and with_locus:
        on_the_way = (loops.at(loops.point, t) for t in WAY[:-1])
        locus = np.concatenate([_poles(loop) for loop in on_the_way if loop])
        mark(locus, ".", "on the way there", color=colour(4), markersize=2.5)
    if loops.worst:
        shown.append(_poles(loops.worst))
        mark(
            shown[-1], "o", noun, color=colour(1), fillstyle="none", markeredgewidth=1.8, zorder=2.7
        )
    draw_boundary(ax, 0, loops.dt, linestyle="-")
    scale_plane(ax, np.concatenate(shown), loops.dt)
    finish(ax, "Poles", "real part", "imaginary part", notes=_notes(loops))


def _draw_growth(loops: Ensemble, lower: float, upper: float, ax: Any) -> None:
    """The least stable pole on the line from the nominal point through the destabilizing one."""
    measure = "spectral radius" if loops.dt else "spectral abscissa"
    edge = boundary_for_decay(0, loops.dt)
    if loops.point and 0 < upper < math.inf:
        factors = np.r_[WAY, np.linspace(1, 1.15, STEPS // 6)[1:]]
        on_the_way = (loops.at(loops.point, t) for t in factors)
        values = np.array(
            [abscissa_or_radius(_poles(x), loops.dt) if x else np.nan for x in on_the_way]
        )
        ax.plot(upper * factors, values, label="towards the destabilizing member", **NOMINAL)
        ax.plot(upper, edge, "o", color=colour(1), label=f"unstable at {upper:.4g}", zorder=3)
        if 0 < (depth := edge - np.nanmin(values)) < math.inf:
            ax.set_ylim(
                edge - 1.1 * depth, min(max(ax.get_ylim()[1], edge + depth / 10), edge + depth)
            )
        ax.set_xlim(0, 1.15 * upper)
    if 0 < lower < math.inf:
        ax.axvspan(0, lower, label=f"proved stable to {as_bound(lower, 4, up=False)}", **PROVED)
    ax.axhline(edge, color="black", linewidth=1)
    finish(ax, "The least stable pole", "multiple of the ranges", measure, notes=_notes(loops))


def _draw_point(loops: Ensemble, title: str, proved: float, ax: Any) -> None:
    """Each block's distance from its nominal value; for dynamics, their gain."""
    point = loops.point
    blocks = [block for block in loops.form.blocks if block.name in point]
    labels = [b.name if b.shape else f"{b.name} = {point[b.name]:.4g}" for b in blocks]
    multiples = [_multiple(block, point[block.name]) for block in blocks]
    ax.barh(range(len(blocks)), multiples, 0.6, color=colour(1))
    ax.set_yticks(range(len(blocks)), map(literal, labels), fontsize="small")
    ax.set_ylim(max(len(blocks), 1) - 0.4, -0.6)
    for side in (-1, 1):
        ax.axvline(side, color="black", linestyle="--", linewidth=1, label="the given ranges")
    if 0 < proved < math.inf:
        ax.axvspan(-proved, proved, label="proved stable", **PROVED)
    reach = 1.08 * max([1.0, *map(abs, multiples)])
    ax.set_xlim(-reach, reach)
    finish(ax, title, "multiple of its range", "")


def _multiple(block: Uncertainty, value: Any) -> float:
    if block.shape:  # an all-pass, and 1j is on the axis and on the unit circle
        return largest_gain(value.at(np.array([1j]))[0])
    offset = value - block.nominal
    side = abs((block.upper if offset > 0 else block.lower) - block.nominal)
    return float(offset / side) if side else 0.0


def _notes(loops: Ensemble) -> list[str]:
    return [
        "the poles are those of a Pade approximation" * any(loops.nominal.delays),
        "that member is ill-posed" * bool(loops.point and not loops.worst),
    ]
