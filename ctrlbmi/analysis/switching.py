"""Searches for a way to make ``dx = A(t) x`` diverge, with A(t) in the hull of some vertices."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

from ctrlbmi.models.balancing import diagonal_scales
from ctrlbmi.proofs.lpv import combinations, proved_growth
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

# A signal goes to the checker if its growth seems to pass this share of its fastest pole.
CLEAR = {"vertex": 1e-13, "combination": 1e-13, "switching": 1e-7}
COMBINATIONS, CHECKED_COMBINATIONS = 200, 4
MOST_PAIRS, LONGER_CYCLES, DWELLS, SHORTER_SWEEPS = 15, 6, 20, 3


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


def find_witness(vertices: Array, run: Run, *, thorough: bool = False) -> Witness | None:
    """The first signal found that is proved to diverge, the simplest kinds first."""
    d = diagonal_scales(np.abs(vertices).sum(axis=0))
    for signal in _signals(vertices * d / d[:, None], run, thorough):
        fastest = np.abs(np.linalg.eigvals(signal.matrices)).max()
        if signal.growth > CLEAR[signal.kind] * fastest and (found := _proved(signal, vertices)):
            return found
        if run.expired:
            break
    return None


def _proved(signal: Witness, vertices: Array) -> Witness | None:
    """The signal on the user's vertices with its true growth, if that is positive."""
    growth = proved_growth(vertices, signal.weights, signal.durations, signal.growth)
    if growth is None:
        return None
    matrices = combinations(vertices, signal.weights)
    is_rounded = signal.kind == "combination"  # then the matrix that is shown must diverge too
    if is_rounded and not proved_growth(matrices, np.eye(1), signal.durations, growth):
        return None
    return replace(signal, matrices=matrices, growth=growth)


def switching_signals(vertices: Array, run: Run, share: float = 1.0) -> Iterator[Witness]:
    """For pairs of vertices, the most harmful dwell times, up to a `share` of the longest."""
    pairs = list(itertools.combinations(range(len(vertices)), 2))
    times = _dwell_times(vertices, share)
    if times[-1] < 10 * times[0]:
        return
    for index in run.rng(2).permutation(len(pairs))[:MOST_PAIRS]:
        with np.errstate(all="ignore"):
            first, second = (expm(vertices[k] * times[:, None, None]) for k in pairs[index])
            growth = _log_radii(second[None] @ first[:, None]) / (times[:, None] + times)
        best = np.unravel_index(growth.argmax(), growth.shape)
        yield _tuned(vertices, list(pairs[index]), times[list(best)], run, share)


def _signals(vertices: Array, run: Run, thorough: bool) -> Iterator[Witness]:
    count, rng = len(vertices), run.rng(3)
    yield from _constant("vertex", vertices, np.eye(count))
    if count == 1:
        return
    # Multiples of a power of two, cut from the unit interval, add up to exactly one.
    cuts = np.round(rng.dirichlet(np.full(count, 0.5), COMBINATIONS).cumsum(axis=1) * 2.0**32)
    weights = np.diff(cuts, prepend=0) / 2.0**32
    yield from itertools.islice(_constant("combination", vertices, weights), CHECKED_COMBINATIONS)
    yield from switching_signals(vertices, run)
    for _ in range(LONGER_CYCLES if thorough else 0):
        cycle = np.cumsum(rng.integers(1, count, 4 if count == 2 else rng.integers(3, 6))) % count
        yield _tuned(vertices, cycle.tolist(), rng.choice(_dwell_times(vertices), len(cycle)), run)
    # Over long dwell times, rounding or a slow mode can outdo a signal that really diverges.
    for sweep in range(SHORTER_SWEEPS if thorough else 0):
        yield from switching_signals(vertices, run, 0.1 ** (sweep + 1))


def _constant(kind: str, vertices: Array, weights: Array) -> Iterator[Witness]:
    """Those of the combinations that seem to grow, the fastest first."""
    matrices = np.tensordot(weights, vertices, 1)
    growth = np.linalg.eigvals(matrices).real.max(axis=1)
    for k in np.argsort(-growth, kind="stable")[: np.count_nonzero(growth > 0)]:
        yield Witness(kind, weights[[k]], matrices[[k]], np.ones(1), float(growth[k]))


def _log_radii(flows: Array) -> Array:
    """The logarithm of each spectral radius. A flow that has overflowed counts as zero."""
    usable = np.isfinite(flows).all(axis=(-2, -1), keepdims=True)
    return np.log(np.abs(np.linalg.eigvals(np.where(usable, flows, 0))).max(axis=-1) + 1e-300)


def _dwell_times(vertices: Array, share: float = 1.0) -> Array:
    rates = np.abs(np.linalg.eigvals(vertices))
    fastest = rates.max() or np.abs(vertices).max() or 1.0
    return np.geomspace(0.1 / fastest, 4 * share / max(rates.min(), 1e-3 * fastest), DWELLS)


def _tuned(
    vertices: Array, cycle: list[int], durations: Array, run: Run, share: float = 1.0
) -> Witness:
    matrices, limits = vertices[cycle], np.log(_dwell_times(vertices, share)[[0, -1]] * [0.1, 3])

    def shrinkage(logarithms: Array) -> float:
        if run.expired:
            return np.inf
        times = np.exp(logarithms)
        product = np.linalg.multi_dot(list(expm(matrices * times[:, None, None]))[::-1])
        return -float(_log_radii(product)) / times.sum()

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
