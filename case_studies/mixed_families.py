"""Seeded mixed-sensitivity problems at full order: how many close a gap of 1%, by each method.

Plants have up to three integrators, flexible modes and gains in SI units. Weights have poles from
1e-6 to 1e5 rad/s. Some have no weight on u, and some are sampled.
"""

import argparse
import math
import time
import warnings
from collections.abc import Iterator
from typing import Any

import control
import numpy as np
from report import table

import ctrlbmi as cb

s = control.tf("s")


def problem(seed: int) -> tuple[Any, ...]:
    """G, w1, w2 and w3."""
    rng = np.random.default_rng([11, seed])

    def decades(low: float, high: float) -> float:
        return 10 ** rng.uniform(low, high)

    speed, gain, integrators = decades(-1.5, 2), decades(-6, 6), seed % 4
    G = (
        gain * (speed / s) ** integrators
        if integrators
        else gain / (s / (speed * decades(-2, 0)) + 1)
    )
    for _ in range(rng.integers(3)):
        omega, damping = speed * decades(0.3, 1.5), decades(-3, -1.3)
        mode = s * s + 2 * damping * omega * s + omega**2
        collocated = (s * s + 1.6 * damping * omega * s + 0.64 * omega**2) / 0.64
        G = G * (collocated if rng.random() < 0.5 else omega**2) / mode
    if rng.random() < 0.3:
        G = G / (s / (speed * decades(0.5, 2.5)) + 1)
    if rng.random() < 0.2:
        zero = speed * decades(0.5, 1.5)
        G = G * (zero - s) / (zero + s)
    w1 = (s / 2 + speed) / (s + max(speed * decades(-6, -1.5), 1e-6))
    fast = min(speed * decades(2, 4), 1e5)
    w2 = [None, 0.1 / gain, 0.1 / gain * (s / speed / 10 + 1) / (s / fast + 1)][seed // 4 % 3]
    w3 = (s / speed / 5 + 0.5) / (s / fast + 1) if rng.random() < 0.5 else None
    if rng.random() < 0.5:
        G = control.tf2ss(G, method="scipy")
    if seed // 12 % 3 < 2:
        return G, w1, w2, w3
    dt = max(decades(-3, -1.7) / speed, 1e-4)
    weights = (control.c2d(w, dt, "tustin") if hasattr(w, "dt") else w for w in (w1, w2, w3))
    return control.c2d(G, dt), *weights


def designs(seeds: list[int], with_lmi: bool) -> Iterator[dict[str, Any]]:
    for seed in seeds:
        with warnings.catch_warnings(action="ignore"):  # scipy's, about the coefficients
            G, w1, w2, w3 = problem(seed)
        found = {"seed": seed, "kind": ("sampled" if G.dt else "continuous", w2 is not None)}
        started = time.process_time()
        try:
            design = cb.mixsyn(G, w1, w2, w3, time_limit=20)
        except cb.DesignError as error:
            print(f"seed {seed}: {error}")
            yield found | {"closed": False, "seconds": time.process_time() - started}
            continue
        found |= {"seconds": time.process_time() - started, "closed": design.status == "optimal"}
        if not found["closed"]:
            print(f"seed {seed}: {design.value:.5g}, bound {design.lower_bound}; {design.notes}")
        if with_lmi and design.plants[0].nstates <= 10:
            try:
                value = cb.mixsyn(G, w1, w2, w3, method="lmi", time_limit=20).value
            except cb.DesignError:
                value = math.inf
            found["agrees"] = abs(value / design.value - 1) <= 0.02
            if not found["agrees"]:
                print(f"seed {seed}: {design.value:.5g}, but {value:.5g} by LMIs")
        yield found


def rows(results: list[dict[str, Any]]) -> Iterator[list[Any]]:
    for kind in [*sorted({each["kind"] for each in results}), None]:
        chosen = [each for each in results if kind in (None, each["kind"])]
        small = [each["agrees"] for each in chosen if "agrees" in each]
        name = f"{kind[0]}, {'with' if kind[1] else 'without'} w2" if kind else "all"
        closed = sum(each["closed"] for each in chosen)
        seconds = round(float(np.median([each["seconds"] for each in chosen])), 2)
        yield [name, len(chosen), closed, seconds, f"{sum(small)} of {len(small)}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--no-lmi", action="store_true")
    options = parser.parse_args()
    seeds = list(range(options.first, options.first + options.count))
    header = ["problems", "count", "gap closed", "median seconds", "LMIs agree to 2%"]
    table("mixed_families", header, rows(list(designs(seeds, not options.no_lmi))))
