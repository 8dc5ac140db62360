"""The BMI solvers, section by section."""

import argparse
import resource
import time
from collections.abc import Callable, Iterator
from typing import Any

from report import random_bmi, table

import ctrlbmi as cb

Rows = Iterator[list[Any]]


def timed(action: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result, and the seconds that it took."""
    started = time.perf_counter()
    result = action(*arguments, **options)
    return result, float(f"{time.perf_counter() - started:.3g}")


def peak_megabytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def parallel() -> Rows:
    yield ["search", "one job (s)", "two jobs (s)", "speed-up", "values"]
    plants = [cb.examples.two_mass(k) for k in (0.5, 1, 2)]
    searches = {
        "starts": lambda n: cb.hinfsyn(plants, order=3, starts=20, n_jobs=n),
        "populations": lambda n: cb.solve(
            random_bmi(16, 4, 4, 10), "undx", populations=32, n_jobs=n
        ),
        "boxes": lambda n: cb.solve(random_bmi(10, 5, 5), abs_gap=1e-3, n_jobs=n, time_limit=None),
    }
    for name, search in searches.items():
        (one, alone), (two, shared) = timed(search, 1), timed(search, 2)
        yield [name, alone, shared, round(alone / shared, 2), f"{one.value:.6f}, {two.value:.6f}"]


def bmis() -> Rows:
    yield ["matrix size, variables a side", "lower bound", "value", "splits", "seconds", "peak MB"]
    for size, count in ((8, 2), (8, 3), (10, 4), (10, 5), (10, 6), (10, 7)):
        found, seconds = timed(
            cb.solve,
            random_bmi(size, count, count),
            "global",
            abs_gap=1e-3,
            time_limit=60 if count < 6 else 120,
        )
        yield [
            f"{size}, {count}",
            found.lower_bound,
            found.value,
            found.iterations,
            seconds,
            peak_megabytes(),
        ]


SECTIONS = {section.__name__: section for section in (bmis, parallel)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    options = parser.parse_args()
    cb.solve(cb.examples.three_by_three())  # the imports are not timed
    for name in options.sections:
        rows = SECTIONS[name]()
        table(f"benchmark_{name}", next(rows), rows)
