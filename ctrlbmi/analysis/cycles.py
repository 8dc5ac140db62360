"""Periodic switching between vertices, in floating point. Nothing here is proved.

A cycle holds each of some vertices for a duration: a time, or in discrete time a number of steps.
Its rate is the logarithm of its growth for each unit of duration.
"""

import itertools

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

DWELLS, MOST_STEPS = 20, 1e9
WIDTH, LENGTH = 32, 40  # how many products are kept, and their most factors
SHORTER = 1e-12  # what a longer product must gain, since a cycle ties with its repeats


def flows(matrices: Array, durations: Array, discrete: bool) -> Array:
    """The transition matrix of each matrix, or of the one matrix, over each duration."""
    if not discrete:
        return expm(matrices * durations[:, None, None])
    matrices = np.broadcast_to(matrices, (len(durations), *matrices.shape[-2:]))
    pairs = zip(matrices, durations, strict=True)
    return np.array([np.linalg.matrix_power(A, round(steps)) for A, steps in pairs])


def log_radii(products: Array) -> Array:
    """The logarithm of each spectral radius. A product that has overflowed counts as zero."""
    usable = np.isfinite(products).all(axis=(-2, -1), keepdims=True)
    return np.log(np.abs(np.linalg.eigvals(np.where(usable, products, 0))).max(axis=-1) + 1e-300)


def dwell_times(vertices: Array, discrete: bool, share: float = 1.0) -> Array:
    """Durations that span the vertices' time constants, up to a `share` of the longest."""
    poles = np.linalg.eigvals(vertices)
    if discrete:
        rates = np.minimum(np.abs(np.log(poles + 1e-300j)), np.pi)
        coupled = coupled_rate(vertices - np.eye(vertices.shape[1]))
        fastest = max(rates.max(), coupled, 1 / MOST_STEPS)
        longest = min(4 * share / max(rates.min(), 1e-3 * (rates.max() or fastest)), MOST_STEPS)
        return np.unique(np.geomspace(max(0.1 / fastest, 1), max(longest, 12), DWELLS).round())
    rates = np.abs(poles)
    fastest = rates.max() or np.abs(vertices).max() or 1.0
    return np.geomspace(0.1 / fastest, 4 * share / max(rates.min(), 1e-3 * fastest), DWELLS)


def coupled_rate(vertices: Array) -> float:
    """A bound on every signal's rate. Switching can be fast although all the poles are slow."""
    return float(np.abs(np.linalg.eigvals(np.abs(vertices).max(axis=0))).max())


def tuned(
    vertices: Array, cycle: list[int], durations: Array, discrete: bool, run: Run, share: float = 1
) -> tuple[Array, float]:
    """The most harmful durations near these, and their rate."""
    matrices = vertices[cycle]
    limits = np.log(dwell_times(vertices, discrete, share)[[0, -1]] * [0.1, 3])

    def times_of(logarithms: Array) -> Array:
        return np.maximum(np.exp(logarithms).round(), 1) if discrete else np.exp(logarithms)

    def shrinkage(logarithms: Array) -> float:
        if run.expired:
            return np.inf
        times = times_of(logarithms)
        product = np.linalg.multi_dot(list(flows(matrices, times, discrete))[::-1])
        return -float(log_radii(product)) / times.sum()

    start = np.log(durations)
    limits = np.array([min(limits[0], start.min()), max(limits[1], start.max())])
    simplex = np.vstack([start, start + 0.2 * np.eye(len(start))])
    options = {
        "initial_simplex": simplex,
        "xatol": 1e-2 / durations.max() if discrete else 1e-4,
        "fatol": np.inf,
        "maxfev": 60 * min(len(cycle), 10),
    }
    with np.errstate(all="ignore"):
        found = minimize(
            shrinkage, start, method="Nelder-Mead", bounds=[limits] * len(cycle), options=options
        )
    return times_of(found.x), -float(found.fun)


def fastest_cycle(
    vertices: Array, discrete: bool, dwell: float, run: Run
) -> tuple[list[int], Array, float] | None:
    """The vertices, durations and rate of a fast cycle that switches at multiples of `dwell`.

    It is a beam search: of each length, the products of the largest norm are kept and extended.
    """
    n, best, fastest = vertices.shape[1], None, -np.inf
    width = int(np.clip(1e5 / n**3, WIDTH / 8, WIDTH))
    with np.errstate(all="ignore"):
        steps = flows(vertices, np.full(len(vertices), dwell), discrete)
        size = np.abs(steps).max()
        if not 0 < size < np.inf:
            return None
        words, products, scale = np.zeros((1, 0), int), np.eye(n)[None], 0.0
        for length in range(1, LENGTH + 1):
            products = (steps / size @ products[:, None]).reshape(-1, n, n)
            norms = np.linalg.norm(products, axis=(1, 2))
            kept = np.argsort(-norms, kind="stable")[:width]
            if run.expired or not norms.max() > 0:
                break
            words = np.column_stack([words[kept // len(steps)], kept % len(steps)])
            products, scale = products[kept] / norms.max(), scale + np.log(norms.max() * size)
            rates = (log_radii(products) + scale) / length
            rates[np.ptp(words, axis=1) == 0] = -np.inf  # one vertex alone is no switching
            if rates.max() > fastest + SHORTER:
                best, fastest = words[rates.argmax()], rates.max()
    if best is None:
        return None
    best = np.roll(best, -np.flatnonzero(best != np.roll(best, 1))[0])  # start at a switch
    cycle, counts = zip(*((k, len(list(each))) for k, each in itertools.groupby(best)), strict=True)
    durations = dwell * np.array(counts, float)
    if discrete and dwell == 1:
        return list(cycle), durations, float(fastest)
    return list(cycle), *tuned(vertices, list(cycle), durations, discrete, run)
