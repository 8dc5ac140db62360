"""Searches for a way to make ``dx = A(t) x`` diverge, with A(t) in the hull of some vertices."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

CLEAR = 1e-7  # growth must pass this share of the vertices' size to count as divergence
MOST_PAIRS, LONGER_CYCLES, DWELLS = 15, 6, 20


@dataclass(frozen=True)
class Witness:
    """A periodic signal: hold each of `matrices` for its entry of `durations`, and repeat.

    `kind` is "vertex", "combination" or "switching". Row k of `weights` gives matrix k as a convex
    combination of the vertices. Trajectories grow like ``exp(growth * t)``.
    """

    kind: str
    weights: Array
    matrices: Array
    durations: Array
    growth: float

    def __str__(self) -> str:
        if self.kind == "combination":
            cause = f"the convex combination with weights {np.round(self.weights[0], 4).tolist()}"
        elif self.kind == "vertex":
            cause = f"vertex {self.weights.argmax()}"
        else:
            steps = zip(self.weights.argmax(axis=1), self.durations, strict=True)
            cause = "switching between " + ", ".join(
                f"vertex {k} for {time:.4g}" for k, time in steps
            )
        return f"{cause} grows at the rate {self.growth:.3g}"


def diverges(signal: Witness) -> bool:
    """Whether a signal's growth is clearly positive."""
    return signal.growth > CLEAR * np.abs(np.linalg.eigvals(signal.matrices)).max()


def worst_signal(vertices: Array, run: Run, *, thorough: bool = False) -> Witness:
    """The first signal found that diverges, the simplest kinds first; or else the nearest to it."""
    signals = _signals(vertices, run, thorough)
    worst = next(signals)
    while not (diverges(worst) or run.expired) and (signal := next(signals, None)):
        worst = signal if signal.growth > worst.growth else worst
    return worst


def switching_signals(vertices: Array, run: Run) -> Iterator[Witness]:
    """For pairs of vertices, the most harmful dwell times."""
    pairs = list(itertools.combinations(range(len(vertices)), 2))
    times = _dwell_times(vertices)
    for index in run.rng(2).permutation(len(pairs))[:MOST_PAIRS]:
        first, second = (expm(vertices[k] * times[:, None, None]) for k in pairs[index])
        radii = np.abs(np.linalg.eigvals(second[None] @ first[:, None])).max(axis=2)
        growth = np.log(radii + 1e-300) / (times[:, None] + times)
        best = np.unravel_index(growth.argmax(), growth.shape)
        yield _tuned(vertices, list(pairs[index]), times[list(best)], run)


def _signals(vertices: Array, run: Run, thorough: bool) -> Iterator[Witness]:
    count, rng = len(vertices), run.rng(3)
    yield _constant("vertex", vertices, np.eye(count))
    if count == 1:
        return
    yield _constant("combination", vertices, rng.dirichlet(np.full(count, 0.5), 200))
    yield from switching_signals(vertices, run)
    for _ in range(LONGER_CYCLES if thorough else 0):
        cycle = np.cumsum(rng.integers(1, count, 4 if count == 2 else rng.integers(3, 6))) % count
        yield _tuned(vertices, cycle.tolist(), rng.choice(_dwell_times(vertices), len(cycle)), run)


def _constant(kind: str, vertices: Array, weights: Array) -> Witness:
    matrices = np.tensordot(weights, vertices, 1)
    growth = np.linalg.eigvals(matrices).real.max(axis=1)
    k = growth.argmax()
    return Witness(kind, weights[[k]], matrices[[k]], np.ones(1), float(growth[k]))


def _dwell_times(vertices: Array) -> Array:
    rates = np.abs(np.linalg.eigvals(vertices))
    fastest = rates.max() or np.abs(vertices).max() or 1.0
    return np.geomspace(0.1 / fastest, 4 / max(rates.min(), 1e-3 * fastest), DWELLS)


def _tuned(vertices: Array, cycle: list[int], durations: Array, run: Run) -> Witness:
    matrices, limits = vertices[cycle], np.log(_dwell_times(vertices)[[0, -1]] * [0.1, 3])

    def shrinkage(logarithms: Array) -> float:
        if run.expired:
            return np.inf
        times = np.exp(logarithms)
        product = np.linalg.multi_dot(list(expm(matrices * times[:, None, None]))[::-1])
        return -np.log(np.abs(np.linalg.eigvals(product)).max() + 1e-300) / times.sum()

    start = np.log(durations)
    simplex = np.vstack([start, start + 0.2 * np.eye(len(start))])
    options = {
        "initial_simplex": simplex,
        "xatol": 1e-4,
        "fatol": np.inf,
        "maxfev": 60 * len(cycle),
    }
    with np.errstate(all="ignore"):
        found = minimize(
            shrinkage, start, method="Nelder-Mead", bounds=[limits] * len(cycle), options=options
        )
    return Witness(
        "switching", np.eye(len(vertices))[cycle], matrices, np.exp(found.x), -float(found.fun)
    )
