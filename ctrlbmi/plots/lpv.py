"""The figure of a time-varying system's analysis: its worst signal, and its bounds."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.analysis.cycles import flows
from ctrlbmi.analysis.switching import Witness, balanced, fastest_signal, fastest_vertex
from ctrlbmi.plots.layout import Panel, axes_below, draw_panels
from ctrlbmi.plots.level_sets import draw_plane
from ctrlbmi.plots.style import GREY, colour, finish, label, legend, time_label, time_style
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import running
from ctrlbmi.runtime.summary import as_bound
from ctrlbmi.synthesis.lpv_results import LpvGrowth, LpvResult

MOST_CURVES, POINTS = 8, 60  # the states that are shown, and the points in one dwell time
SEARCH_SECONDS = 5
STEEP = 2  # the logarithm of a growth in one period that would hide the first periods

Result = LpvResult | LpvGrowth


@np.errstate(all="ignore")
def plot_lpv(result: Result, panel: Any, ax: Any) -> Any:
    """See `LpvResult.plot`."""
    if ax is None and not isinstance(panel, str | None):
        panel, ax = None, panel
    panels: dict[str, Panel] = {"signal": functools.partial(_draw_signal, result)}
    if isinstance(result, LpvGrowth) or (result.value, result.upper_bound) != (None, None):
        panels["bracket"] = functools.partial(_draw_bracket, result)
    default, states = list(panels), result.vertices.shape[1]
    if states == 2 and (result.polynomial or result.witness or result.stable):
        panels["level_set"] = functools.partial(draw_plane, result)
        default = default if isinstance(result, LpvGrowth) else ["level_set"]
    elif panel == "level_set":
        raise InputError(
            f"a level set can be drawn for two states, not {states}"
            if states != 2
            else "the result is undecided, so there is neither a level set nor a witness to draw"
        )
    if panel is None and (ax is not None or len(default) == 1):
        panel = default[0]
    return draw_panels(panels, default, repr(result).partition("\n")[0], panel, ax)


def _draw_signal(result: Result, ax: Any) -> None:
    witness, dt = result.witness or _worst_signal(result), result.dt
    is_steep = witness.kind == "switching" and abs(_rate(witness)) * witness.durations.sum() > STEEP
    times, states, held = _response(_without_growth(witness) if is_steep else witness)
    times = times * (dt or 1)
    shown = np.sort(np.argsort(-np.abs(states).max(axis=0), kind="stable")[:MOST_CURVES])
    for k, state in enumerate(shown):
        ax.plot(times, states[:, state], color=colour(k), label=f"x[{state}]", **time_style(dt))
    lower = axes_below(ax)
    if witness.kind == "combination":
        for k, weight in enumerate(witness.weights[0]):
            lower.plot(times[[0, -1]], [weight] * 2, color=GREY)
            place = times[-1] * (k + 0.5) / witness.weights.size
            lower.text(place, weight + 0.03, f"vertex {k}", ha="center", va="bottom")
        lower.set_ylim(0, 1.2)
    else:
        lower.step(times, witness.weights.argmax(axis=1)[held], where="post", color=GREY)
        lower.set_ylim(-0.3, witness.weights.shape[1] - 0.7)
        lower.locator_params(axis="y", integer=True, min_n_ticks=1)
    title = "The worst signal found"
    if isinstance(result, LpvResult) and result.upper_bound is not None:
        title += f", at {result.upper_bound:.6g}"
    growth = f"factor {witness.growth:.7g} a step" if dt else f"growth rate {witness.growth:.3g}"
    label(ax, f"{title}: {growth}", "", "state, without that growth" if is_steep else "state")
    label(lower, "", time_label(dt), "weight" if witness.kind == "combination" else "vertex")
    left_out = states.shape[1] > len(shown)
    legend([ax, lower], notes=[f"the {len(shown)} largest of {states.shape[1]} states"] * left_out)


def _worst_signal(result: Result) -> Witness:
    """Where nothing diverges, the signal that decays most slowly."""
    vertices, dt = result.vertices, result.dt
    with running("plot", SEARCH_SECONDS, progress=False) as run:
        known = fastest_vertex(vertices, dt, run)
        witness = fastest_signal(vertices, balanced(vertices), dt, known, run)
    if witness is None:
        raise InputError("no signal's growth could be computed, so there is none to draw")
    return witness


def _rate(witness: Witness) -> float:
    return math.log(witness.growth or 1.0) if witness.dt else witness.growth


def _without_growth(witness: Witness) -> Witness:
    A, growth = witness.matrices, witness.growth
    matrices = A / growth if witness.dt else A - growth * np.eye(A.shape[1])
    return replace(witness, matrices=matrices, growth=float(bool(witness.dt)))


def _response(witness: Witness) -> tuple[Array, Array, Array]:
    """Times, states and the row of the witness that is held next, from its fastest mode."""
    discrete, matrices, durations = bool(witness.dt), witness.matrices, witness.durations
    if witness.kind != "switching":  # a few turns or time constants of the slowest mode
        poles = np.linalg.eigvals(matrices[0])
        poles = np.log(poles + 1e-300j) if discrete else poles
        time = 3 / (abs(poles[poles.real.argmax()]) or 1.0)
        durations = np.array([math.ceil(min(time, 1e9)) if discrete else time])
    periods = int(np.clip(3 / (abs(_rate(witness)) * durations.sum() + 1e-9), 2, 6))
    with np.errstate(all="ignore"):
        cycle = functools.reduce(np.matmul, flows(matrices, durations, discrete)[::-1])
        values, vectors = np.linalg.eig(np.nan_to_num(cycle))
        start = vectors[:, np.abs(values).argmax()].real if values.any() else np.ones(len(cycle))
        times, states, held = [0.0], [start / np.abs(start).max()], []
        for k in np.tile(np.arange(len(matrices)), periods):
            offsets = np.linspace(0, durations[k], POINTS + 1)
            offsets = (np.unique(offsets.round()) if discrete else offsets)[1:]
            states += list(flows(matrices[k], offsets, discrete) @ states[-1])
            times += list(times[-1] + offsets)
            held += [k] * len(offsets)
    return np.array(times), np.array(states), np.array([*held, held[-1]])


def _draw_bracket(result: Result, ax: Any) -> None:
    """One row for each certificate, against the bound that the witness gives."""
    names, values = [name for name, _ in result.stages], [value for _, value in result.stages]
    if isinstance(result, LpvGrowth):
        title, limit = "Bounds on the growth", result.lower_bound
        quantity = "joint spectral radius" if result.dt else "Lyapunov exponent"
        proved = f"proved at most {as_bound(result.upper_bound, 7, up=True)}"
        reached = f"a signal reaches {as_bound(limit, 7, up=False)}"
    else:
        title, quantity = "Bounds on the margin", "parameter"
        limit = math.inf if result.upper_bound is None else result.upper_bound
        proved = f"proved stable at {values[-1]:.6g}" if values else ""
        reached = f"proved unstable at {limit:.6g}"
    if values:
        ax.plot(values, range(len(values)), "o:", color=colour(0), label=proved)
    if math.isfinite(limit):
        ax.axvline(limit, color=colour(1), label=reached)
        if values:
            ax.axvspan(values[-1], limit, color=GREY, alpha=0.25, linewidth=0, label="undecided")
    short = [name.removeprefix("a polynomial of ").removeprefix("the ") for name in names]
    ax.set_yticks(range(len(names)), [name.replace("polynomials of ", "of ") for name in short])
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=5)
    finish(ax, title, quantity, "")
