"""The BMI solvers, section by section."""

import argparse
import functools
import resource
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from benchmark_backends import backends
from joblib.externals.loky import get_reusable_executor
from report import FULL, random_bmi, stabilizing_trial, table
from threadpoolctl import threadpool_limits

import ctrlbmi as cb
from ctrlbmi.runtime.parallel import _helpers

Rows = Iterator[list[Any]]


def timed(action: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result, and the seconds that it took."""
    started = time.perf_counter()
    result = action(*arguments, **options)
    return result, float(f"{time.perf_counter() - started:.3g}")


def peak_megabytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def bmis() -> Rows:
    yield ["size, variables a side", "seed", "lower bound", "value", "splits", "seconds", "peak MB"]
    cases = [(8, 2, 1), (8, 3, 1), (10, 4, 1), *((10, 5, seed) for seed in (1, 2, 3, 4))]
    for size, count, seed in [*cases, (10, 6, 1), (10, 7, 1), *[(10, 7, 2), (10, 7, 3)] * FULL]:
        bmi = random_bmi(size, count, count, seed=seed)
        found, seconds = timed(cb.solve, bmi, "global", abs_gap=1e-3, time_limit=600)
        figures = [found.lower_bound, found.value, found.iterations, seconds, peak_megabytes()]
        yield [f"{size}, {count}", seed, *figures]


def random_plant(states: int, ncon: int, nmeas: int, seed: int) -> cb.Plant:
    """A slightly unstable plant with two disturbances, whose z has two outputs and the controls."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states))
    A += (0.1 - np.linalg.eigvals(A).real.max()) * np.eye(states)
    shapes = [(states, 2), (states, ncon), (2, states), (nmeas, states)]
    B1, B2, C1, C2 = (rng.normal(size=shape) for shape in shapes)
    return cb.Plant(A, B1, B2, np.pad(C1, ((0, ncon), (0, 0))), C2, D12=np.eye(2 + ncon, ncon, -2))


def parallel() -> Rows:
    """Each search with two jobs starts its workers anew."""
    yield ["search", "one job (s)", "two jobs (s)", "speed-up", "values"]
    plants = [cb.examples.two_mass(k) for k in (0.5, 1, 2)]
    searches = {
        "boxes, (10, 6)": functools.partial(cb.solve, random_bmi(10, 6, 6), abs_gap=1e-3),
        'boxes, (10, 4) by "fukuda-kojima"': functools.partial(
            cb.solve, random_bmi(10, 4, 4, seed=4), "fukuda-kojima", abs_gap=1e-3
        ),
        "boxes, four static gains": functools.partial(
            cb.hinfsyn, random_plant(8, 2, 2, seed=4), order=0, bounds=(-10, 10), method="global"
        ),
        "starts": functools.partial(cb.hinfsyn, plants, order=3, starts=20),
        "populations": functools.partial(
            cb.solve, random_bmi(16, 4, 4, 10), "undx", populations=32
        ),
    }
    for name, search in searches.items():
        (one, alone), (two, shared) = (timed(search, n_jobs=n, time_limit=600) for n in (1, 2))
        _helpers.cache_clear()
        get_reusable_executor(reuse=True).shutdown()
        yield [name, alone, shared, round(alone / shared, 2), f"{one.value:.6f}, {two.value:.6f}"]


def genetic() -> Rows:
    """Trials of 120 s on the helicopter. Algorithm 1 gets three, or ten with --full."""
    yield ["method", "stabilized", "seconds of each trial that did", "least value"]
    for method, count in (("undx-lmi", 10), ("undx", 10 if FULL else 3)):
        trials = [stabilizing_trial(method, seed, 120) for seed in range(count)]
        times = [f"{seconds:.0f}" for value, seconds in trials if value < 0]
        yield [method, f"{len(times)} of {count}", ", ".join(times), min(trials)[0]]


SECTIONS = {section.__name__: section for section in (bmis, parallel, backends, genetic)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--full", action="store_true", help="more instances and trials")
    options = parser.parse_args()
    cb.solve(cb.examples.three_by_three())  # the imports are not timed
    with threadpool_limits(1):
        for name in options.sections:
            rows = SECTIONS[name]()
            table(f"benchmark_{name}", next(rows), rows)
