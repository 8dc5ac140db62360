"""A Lyapunov function in the plane, with trajectories."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import expm

from ctrlbmi.analysis.cycles import flows
from ctrlbmi.analysis.switching import Witness
from ctrlbmi.plots.style import GREY, colour, finish
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.synthesis.lpv_results import LpvGrowth, LpvResult

STEPS, TRAJECTORIES = 900, 4
ANGLES = np.linspace(0, 2 * np.pi, 721)
CIRCLE = np.array([np.cos(ANGLES), np.sin(ANGLES)])


def draw_plane(result: LpvResult | LpvGrowth, ax: Any) -> None:
    """The level set of the result's Lyapunov function, or else its witness's trajectory."""
    if (V := result.polynomial) is not None:
        rays = np.linalg.solve(V.transform, CIRCLE).T
        vertices, title = result.vertices, f"Level set of {V}"
        if isinstance(result, LpvGrowth):  # V falls only once the growth is taken out
            vertices = vertices / V.rate if result.dt else vertices - V.rate * np.eye(2)
            title += "\nwith the proved growth taken out of the paths"
        _draw_level_set(ax, vertices, result.dt, V, rays / V(rays)[:, None] ** (1 / V.degree))
    elif isinstance(result, LpvResult) and result.lyapunov is not None:
        _draw_pieces(ax, result, np.array(result.lyapunov))
        title = f"Level set of the {result.form} of {len(result.lyapunov)} quadratic forms"
    else:
        assert result.witness is not None
        path, growth = _trajectory(result.witness), result.witness.growth
        name = "a trajectory" if result.stable else "a trajectory that diverges"
        ax.plot(*path.T, color=colour(1), label=name)
        ax.plot(*path[0], "o", color=colour(1), label="its start")
        rate = f"by the factor {growth:.7g} a step" if result.dt else f"at the rate {growth:.3g}"
        title = f"Growth {rate}" if result.stable else f"Unstable: growth {rate}"
    finish(ax, title, "x[0]", "x[1]")


def _draw_pieces(ax: Any, result: LpvResult, pieces: Array) -> None:
    def levels(x: Array) -> Array:
        return np.einsum("ai,pij,aj->pa", x, pieces, x)

    def V(x: Array) -> Array:
        return getattr(levels(x), result.form)(axis=0)

    rays = np.linalg.solve(np.linalg.cholesky(pieces.mean(axis=0)).T, CIRCLE).T
    for k, level in enumerate(levels(rays)):
        ax.plot(
            *(rays.T / np.sqrt(level)),
            color=GREY,
            linewidth=0.6,
            label="pieces" if k == 0 else None,
        )
    _draw_level_set(ax, result.vertices, result.dt, V, rays / np.sqrt(V(rays))[:, None])


def _draw_level_set(
    ax: Any, vertices: Array, dt: float, V: Callable[[Array], Array], boundary: Array
) -> None:
    ax.plot(*boundary.T, color=colour(0), linewidth=2, label="V(x) = 1")
    rates = np.abs(np.linalg.eigvals(vertices - bool(dt) * np.eye(2)))
    span = 12 / (np.sqrt(rates.max() * rates.min()) or rates.max() or 1.0)
    count = int(np.clip(span, 8, STEPS)) if dt else STEPS
    stride = max(span / count, 1) if dt else span / count
    steps = flows(vertices, np.full(len(vertices), stride), bool(dt))
    for k, x in enumerate(boundary[: -1 : (len(boundary) - 1) // TRAJECTORIES]):
        path = [x]
        for _ in range(count):  # always take the vertex that lowers V least
            options = steps @ path[-1]
            path.append(options[V(options).argmax()])
        ax.plot(
            *np.transpose(path),
            ".:" if count < 60 else "-",
            color=colour(1),
            linewidth=0.9,
            label="worst-case switching" if k == 0 else None,
        )
    ax.set(
        xlim=1.25 * np.abs(boundary[:, 0]).max() * np.array([-1, 1]),
        ylim=1.25 * np.abs(boundary[:, 1]).max() * np.array([-1, 1]),
    )


def _trajectory(witness: Witness) -> Array:
    durations, rate = witness.durations, witness.growth
    if witness.dt:
        rate, counts = abs(np.log(max(rate, 1e-3))) or 1.0, np.minimum(durations, 30)
        strides = [
            np.diff(np.linspace(0, time, count + 1).round())
            for time, count in zip(durations, counts, strict=True)
        ]
        steps = flows(np.repeat(witness.matrices, counts, axis=0), np.concatenate(strides), True)
    else:
        if witness.kind != "switching":
            durations = np.array([1 / np.abs(np.linalg.eigvals(witness.matrices[0])).max()])
        steps = np.repeat(expm(witness.matrices * durations[:, None, None] / 30), 30, axis=0)
    periods = int(np.clip(2 / (rate * durations.sum()), 2, 16))
    path = [np.array([1.0, 0.3])]
    for step in np.tile(steps, (periods, 1, 1)):
        path.append(step @ path[-1])
    return np.array(path)
