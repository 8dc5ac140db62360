"""Searches for the signal that makes the state grow fastest, with A in the hull of some vertices.

A time base `dt` of zero means ``dx = A x``, and any other ``x+ = A x``.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.analysis.cycles import (
    coupled_rate,
    dwell_times,
    fastest_cycle,
    flows,
    log_radii,
    tuned,
)
from ctrlbmi.models.balancing import diagonal_scales
from ctrlbmi.proofs.lpv import combinations, least_growth, proved_growth
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.run import Run

# A signal goes to the checker if its growth seems to pass this share of its fastest pole.
CLEAR = {"vertex": 1e-13, "combination": 1e-13, "switching": 1e-7}
COMBINATIONS, CHECKED_COMBINATIONS = 200, 4
MOST_PAIRS, LONGER_CYCLES, SHORTER_SWEEPS = 15, 6, 3
BEAMS, CHECKED_SIGNALS, SHOWN_STEPS = 5, 8, 8
SIMPLER = 1e-10  # the share by which a signal must seem faster than a simpler one


@dataclass(frozen=True)
class Witness:
    """A periodic signal: hold each of `matrices` for its entry of `durations`, and repeat.

    `kind` is "vertex", "combination" or "switching". Row k of `weights` gives matrix k as a convex
    combination of the vertices. Trajectories grow like ``exp(growth * t)``. In discrete time,
    where `dt` is not zero, the durations count steps, and trajectories grow like ``growth ** k``.
    """

    kind: str
    weights: Array
    matrices: Array
    durations: Array
    growth: float
    dt: float = 0

    def __str__(self) -> str:
        if self.kind == "combination":
            cause = f"the convex combination with weights {np.round(self.weights[0], 4).tolist()}"
        elif self.kind == "vertex":
            cause = f"vertex {self.weights.argmax()}"
        else:
            steps = [
                f"vertex {k} for " + (f"{time:.0f}" if self.dt else f"{time:.4g}")
                for k, time in zip(self.weights.argmax(axis=1), self.durations, strict=True)
            ]
            rest = [f"and {len(steps) - SHOWN_STEPS} more"] * (len(steps) > SHOWN_STEPS)
            cause = "switching between " + ", ".join(steps[:SHOWN_STEPS] + rest)
        if self.dt:
            factor = f"1 + {self.growth - 1:.3g}" if 1 < self.growth < 1.0001 else None
            return f"{cause} multiplies the state by {factor or f'{self.growth:.9g}'} at each step"
        if self.growth < 0:
            return f"{cause} decays no faster than at the rate {-self.growth:.3g}"
        return f"{cause} grows at the rate {self.growth:.3g}"


def find_witness(
    vertices: Array,
    run: Run,
    dt: float = 0,
    *,
    thorough: bool = False,
    similar: Array | None = None,
) -> Witness | None:
    """The first signal found that is proved to diverge, the simplest kinds first.

    Given the vertices in `similar` coordinates, it looks there for cycles of many switches instead.
    """
    discrete = bool(dt)
    if similar is None:
        signals = _signals(balanced(vertices), run, discrete, thorough)
    else:
        signals = _long_signals(similar, run, discrete)
    for signal in signals:
        if discrete:
            if signal.growth > 1 and (found := _bounded(signal, vertices, dt)) and found.growth > 1:
                return found
        else:
            clear = CLEAR[signal.kind] * np.abs(np.linalg.eigvals(signal.matrices)).max()
            if signal.growth > clear and (found := _proved(signal, vertices)):
                return found
        if run.expired:
            break
    return None


def fastest_vertex(vertices: Array, dt: float, run: Run) -> Witness | None:
    """The vertex that grows fastest, or decays most slowly, with a proved lower bound."""
    signals = _constant("vertex", balanced(vertices), np.eye(len(vertices)), bool(dt), -np.inf)
    return _fastest(list(signals), vertices, dt, None, run)


def fastest_signal(
    vertices: Array, scaled: Array, dt: float, known: Witness | None, run: Run
) -> Witness | None:
    """The same among all signals found. The search works on the similar matrices `scaled`."""
    if len(vertices) == 1:
        return known
    discrete = bool(dt)
    signals = [
        *(() if discrete else _combinations(scaled, run.rng(3), -np.inf)),
        *switching_signals(scaled, run.part(0.5), discrete=discrete),
        *_long_signals(scaled, run, discrete),
    ]
    return _fastest(signals, vertices, dt, known, run)


def balanced(vertices: Array) -> Array:
    """The vertices with their states scaled by powers of two."""
    d = diagonal_scales(np.abs(vertices).sum(axis=0))
    return vertices * d / d[:, None]


def _fastest(
    signals: list[Witness], vertices: Array, dt: float, best: Witness | None, run: Run
) -> Witness | None:
    def merit(signal: Witness) -> float:
        return signal.growth - SIMPLER * abs(signal.growth) * len(signal.durations)

    for k, signal in enumerate(sorted(signals, key=merit, reverse=True)[:CHECKED_SIGNALS]):
        if best and (merit(signal) <= merit(best) or (k and run.expired)):
            break
        found = _bounded(signal, vertices, dt)
        if found and (best is None or merit(found) > merit(best)):
            best = found
    return best


def _bounded(signal: Witness, vertices: Array, dt: float) -> Witness | None:
    """The signal on the user's vertices, with a proved lower bound on its growth."""
    growth = least_growth(vertices, signal.weights, signal.durations, signal.growth, bool(dt))
    if growth is None:
        return None
    matrices = combinations(vertices, signal.weights)
    durations = signal.durations.astype(int) if dt else signal.durations
    return replace(signal, matrices=matrices, durations=durations, growth=growth, dt=dt)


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


def switching_signals(
    vertices: Array, run: Run, share: float = 1.0, *, discrete: bool = False
) -> Iterator[Witness]:
    """For pairs of vertices, the most harmful dwell times, up to a `share` of the longest."""
    pairs = list(itertools.combinations(range(len(vertices)), 2))
    scaled = vertices / _radius(vertices) if discrete else vertices
    times = dwell_times(scaled, discrete, share)
    if times[-1] < 10 * times[0]:
        return
    for index in run.rng(2).permutation(len(pairs))[:MOST_PAIRS]:
        with np.errstate(all="ignore"):
            first, second = (flows(scaled[k], times, discrete) for k in pairs[index])
            growth = log_radii(second[None] @ first[:, None]) / (times[:, None] + times)
        cycle, best = list(pairs[index]), np.unravel_index(growth.argmax(), growth.shape)
        found = tuned(scaled, cycle, times[list(best)], discrete, run, share)
        yield _switching(vertices, discrete, cycle, *found)
        if run.expired:
            return


def _signals(vertices: Array, run: Run, discrete: bool, thorough: bool) -> Iterator[Witness]:
    count, rng = len(vertices), run.rng(3)
    yield from _constant("vertex", vertices, np.eye(count), discrete, float(discrete))
    if count == 1:
        return
    if discrete:  # no combination is faster than the fastest product of vertices
        yield from switching_signals(vertices, run, discrete=True)
        yield from _long_signals(vertices, run, True, None if thorough else 1)
        return
    yield from _combinations(vertices, rng, 0.0)
    yield from switching_signals(vertices, run)
    for _ in range(LONGER_CYCLES if thorough else 0):
        cycle = np.cumsum(rng.integers(1, count, 4 if count == 2 else rng.integers(3, 6))) % count
        start = rng.choice(dwell_times(vertices, False), len(cycle))
        found = tuned(vertices, cycle.tolist(), start, False, run)
        yield _switching(vertices, False, cycle.tolist(), *found)
    # Over long dwell times, rounding or a slow mode can outdo a signal that really diverges.
    for sweep in range(SHORTER_SWEEPS if thorough else 0):
        yield from switching_signals(vertices, run, 0.1 ** (sweep + 1))


def _long_signals(
    vertices: Array, run: Run, discrete: bool, most: int | None = None
) -> Iterator[Witness]:
    """One beam search for each of a few dwell times, the shortest first."""
    scaled = vertices / _radius(vertices) if discrete else vertices
    times = dwell_times(scaled, discrete)
    shortest = times[0] if discrete else times[0] / max(1, 3 * times[0] * coupled_rate(scaled))
    dwells = np.geomspace(shortest, max(times[-1] / 4, shortest), BEAMS)
    dwells = np.unique([1, *dwells.round()]) if discrete else dwells
    search = functools.partial(fastest_cycle, scaled, discrete)
    for found in filter(None, list(in_order(search, dwells[:most].tolist(), run))):
        yield _switching(vertices, discrete, *found)


def _combinations(vertices: Array, rng: np.random.Generator, least: float) -> Iterator[Witness]:
    shares = rng.dirichlet(np.full(len(vertices), 0.5), COMBINATIONS)
    # Multiples of a power of two, cut from the unit interval, add up to exactly one.
    weights = np.diff(np.round(shares.cumsum(axis=1) * 2.0**32), prepend=0) / 2.0**32
    signals = _constant("combination", vertices, weights, False, least)
    return itertools.islice(signals, CHECKED_COMBINATIONS)


def _constant(
    kind: str, vertices: Array, weights: Array, discrete: bool, least: float
) -> Iterator[Witness]:
    """Those of the combinations that seem to grow faster than `least`, the fastest first."""
    matrices = np.tensordot(weights, vertices, 1)
    poles = np.linalg.eigvals(matrices)
    growth = (np.abs(poles) if discrete else poles.real).max(axis=1)
    for k in np.argsort(-growth, kind="stable")[: np.count_nonzero(growth > least)]:
        yield Witness(kind, weights[[k]], matrices[[k]], np.ones(1), float(growth[k]))


def _radius(vertices: Array) -> float:
    """What discrete vertices are divided by, so that their powers stay in range."""
    return float(np.abs(np.linalg.eigvals(vertices)).max() or np.abs(vertices).max() or 1.0)


def _switching(
    vertices: Array, discrete: bool, cycle: list[int], durations: Array, rate: float
) -> Witness:
    growth = float(np.exp(rate)) * _radius(vertices) if discrete else rate
    return Witness("switching", np.eye(len(vertices))[cycle], vertices[cycle], durations, growth)
