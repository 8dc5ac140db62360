"""The methods that solve matrix inequalities, on static H-infinity designs for small plants.

The table is a CSV file with the columns plant, states, objective, order and best. Its even and odd
rows are reported apart, counted from zero among those that are used: the methods' constants were
chosen on the even ones.
"""

import argparse
import csv
import math
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

from report import table

import ctrlbmi as cb

HALVES = ("even", "odd")
Result = tuple[float, float]  # the verified norm over the best known one, and seconds


def design(plant: cb.Plant, best: float, method: str, options: argparse.Namespace) -> Result:
    started = time.perf_counter()
    try:
        value = cb.hinfsyn(
            plant, order=0, method=method, time_limit=options.time_limit, seed=options.seed
        ).value
    except cb.DesignError:
        value = math.inf
    return value / best, time.perf_counter() - started


def measure(
    options: argparse.Namespace, results: dict[tuple[str, str], list[Result]]
) -> Iterator[list[object]]:
    with options.table.open() as file:
        rows = [
            row
            for row in csv.DictReader(file)
            if (row["objective"], row["order"]) == ("hinf", "0")
            and int(row["states"]) <= options.states
        ]
    for index, row in enumerate(rows):
        half = HALVES[index % 2]
        if options.only and not {half, row["plant"]} & set(options.only):
            continue
        plant = cb.load(options.plants / f"{row['plant']}.json")
        cells: list[object] = [row["plant"], half, row["states"]]
        for method in options.methods:
            ratio, seconds = design(plant, float(row["best"]), method, options)
            results.setdefault((method, half), []).append((ratio, seconds))
            cells += [f"{ratio:.4f}", f"{seconds:.1f}"]
        yield cells


def summary(method: str, half: str, results: list[Result]) -> list[object]:
    ratios, seconds = zip(*results, strict=True)
    counts = [sum(ratio <= limit for ratio in ratios) for limit in (1.01, 1.1, 2)]
    times = [f"{statistics.median(seconds):.1f}", f"{max(seconds):.1f}"]
    return [method, half, len(ratios), *counts, f"{max(ratios):.3f}", *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", type=Path, help="a folder of NAME.json")
    parser.add_argument("table", type=Path)
    parser.add_argument("--methods", nargs="+", default=["local", "reciprocal", "alternating"])
    parser.add_argument("--only", nargs="+", help="plants' names, or even or odd")
    parser.add_argument("--states", type=int, default=10, help="the most that a plant may have")
    parser.add_argument("--time-limit", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    results: dict[tuple[str, str], list[Result]] = {}
    columns = [name for method in options.methods for name in (f"{method} / best", "seconds")]
    table("bmi_methods_by_plant", ["plant", "half", "states", *columns], measure(options, results))
    header = ["method", "half", "rows", "within 1%", "within 10%", "within twice", "worst"]
    table(
        "bmi_methods",
        [*header, "median seconds", "most seconds"],
        (summary(*key, found) for key, found in sorted(results.items())),
    )


if __name__ == "__main__":
    main()
