"""A piecewise quadratic Lyapunov function in the plane, with trajectories."""

from typing import Any

import numpy as np
from scipy.linalg import expm

from ctrlbmi.analysis.switching import Witness
from ctrlbmi.plots.layout import axes_for
from ctrlbmi.plots.style import GREY, colour, finish
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.synthesis.lpv import LpvResult

STEPS, TRAJECTORIES = 900, 4


def plot_lpv(result: LpvResult, ax: Any) -> Any:
    """See `LpvResult.plot`."""
    states = result.vertices.shape[1]
    if states != 2:
        raise InputError(f"a level set can be drawn for two states, not {states}")
    if result.lyapunov is None and result.witness is None:
        raise InputError(
            "the result is undecided, so there is neither a level set nor a witness to draw"
        )
    ax = axes_for(ax)
    if result.lyapunov is not None:
        _draw_level_set(ax, result.vertices, np.array(result.lyapunov), result.form)
        title = f"Level set of the {result.form} of {len(result.lyapunov)} quadratic forms"
    elif result.witness is not None:
        path = _diverging(result.witness)
        ax.plot(*path.T, color=colour(1), label="a trajectory that diverges")
        ax.plot(*path[0], "o", color=colour(1), label="its start")
        title = f"Unstable: growth at the rate {result.witness.growth:.3g}"
    finish(ax, title, "x[0]", "x[1]")
    return ax.figure


def _draw_level_set(ax: Any, vertices: Array, pieces: Array, form: str) -> None:
    angles = np.linspace(0, 2 * np.pi, 721)
    root = np.linalg.cholesky(pieces.mean(axis=0))
    rays = np.linalg.solve(root.T, [np.cos(angles), np.sin(angles)]).T
    levels = np.einsum("ai,pij,aj->pa", rays, pieces, rays)
    for k, level in enumerate(levels):
        ax.plot(
            *(rays.T / np.sqrt(level)),
            color=GREY,
            linewidth=0.6,
            label="pieces" if k == 0 else None,
        )
    boundary = rays / np.sqrt(getattr(levels, form)(axis=0))[:, None]
    ax.plot(*boundary.T, color=colour(0), linewidth=2, label="V(x) = 1")
    rates = np.abs(np.linalg.eigvals(vertices))
    flows = expm(vertices * 12 / STEPS / np.sqrt(rates.max() * rates.min()))
    for k, x in enumerate(boundary[: -1 : (len(boundary) - 1) // TRAJECTORIES]):
        path = [x]
        for _ in range(STEPS):  # always take the vertex that lowers V least
            options = flows @ path[-1]
            values = getattr(np.einsum("vi,pij,vj->pv", options, pieces, options), form)(axis=0)
            path.append(options[values.argmax()])
        ax.plot(
            *np.transpose(path),
            color=colour(1),
            linewidth=0.9,
            label="worst-case switching" if k == 0 else None,
        )
    ax.set(
        xlim=1.25 * np.abs(boundary[:, 0]).max() * np.array([-1, 1]),
        ylim=1.25 * np.abs(boundary[:, 1]).max() * np.array([-1, 1]),
    )


def _diverging(witness: Witness) -> Array:
    durations = witness.durations
    if witness.kind != "switching":
        durations = np.array([1 / np.abs(np.linalg.eigvals(witness.matrices[0])).max()])
    flows = expm(witness.matrices * durations[:, None, None] / 30)
    periods = int(np.clip(2 / (witness.growth * durations.sum()), 2, 16))
    path = [np.array([1.0, 0.3])]
    for flow in np.tile(np.repeat(flows, 30, axis=0), (periods, 1, 1)):
        path.append(flow @ path[-1])
    return np.array(path)
