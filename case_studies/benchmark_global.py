"""Proofs by method="global": static gains of COMPleib plants, and PID controllers with delays."""

import argparse
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import control
from report import table

import ctrlbmi as cb

Rows = Iterator[list[Any]]
FEW_GAINS = ["NN2", "EB1", "LAH", "AC17", "AC4", "HE1", "AC7", "NN17", "NN1"]
MORE_GAINS = ["FS", "PAS", "REA2", "DIS2", "AC18", "TG1", "NN13", "DLR1", "NN14"]
COLUMNS = ["lower bound", "gap", "splits", "seconds"]


def proved(design: Callable[..., cb.Design], *arguments: Any, **options: Any) -> list[Any]:
    """The value, and the cells of `COLUMNS`."""
    started = time.perf_counter()
    try:
        found = design(*arguments, method="global", **options)
        gap = f"{found.gap / found.value:.1%}" if found.lower_bound is not None else ""
        cells = [found.value, found.lower_bound, gap, found.iterations]
    except cb.DesignError as error:
        is_proved = isinstance(error, cb.InfeasibleError)
        cells = ["proved none" if is_proved else "none found", "", "", ""]
    return [*cells, float(f"{time.perf_counter() - started:.3g}")]


def gains(folder: Path, names: list[str], **options: Any) -> Rows:
    for name in names:
        plant = cb.load(folder / f"{name}.json")
        cells = proved(cb.hinfsyn, plant, order=0, bounds=(-10, 10), **options)
        yield [name, plant.nmeas * plant.ncon, *cells]


def pid(**options: Any) -> Rows:
    lags = cb.tf(1, [1, 3, 3, 1], delay=1)
    fixed, free = (cb.PID((0, 5), (0, 5), (0, 5), tf) for tf in (0.1, (0.01, 2)))
    usual, loose = {"Ms": 1.4, "Mt": 1.4}, {"Ms": 2, "Mt": 2}
    for name, G, structure, limits in [
        ("exp(-s) / (s + 1)^3", lags, fixed, usual),
        ("the same, sampled at 0.01", lags.discretize(0.01), fixed, usual),
        ("the same, tf in [0.01, 2]", lags, free, usual | {"Mks": 10}),
        ("exp(-s) / (5 s + 1)", cb.tf(1, [5, 1], delay=1), fixed, usual),
        ("exp(-s) / s", cb.tf(1, [1, 0], delay=1), fixed, usual),
        ("exp(-0.2 s) / (s - 1)", cb.tf(1, [1, -1], delay=0.2), fixed, loose),
        ("exp(-0.5 s) / (s - 1)", cb.tf(1, [1, -1], delay=0.5), fixed, usual),
        ("exp(-0.3 s) / (s^2 + 0.2 s + 1)", cb.tf(1, [1, 0.2, 1], delay=0.3), fixed, loose),
    ]:
        asked = ", ".join(f"{key} {value}" for key, value in limits.items())
        yield [name, asked, *proved(cb.pidtune, G, structure, **limits, **options)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", type=Path, help="a folder of COMPleib plants")
    parser.add_argument("--only", nargs="+", help="the names of some plants, or pid")
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    shared = {"time_limit": given.time_limit, "n_jobs": given.jobs}
    chosen = given.only or [*FEW_GAINS, *MORE_GAINS, "pid"]
    cb.mixsyn(control.tf(1, [1, 1]), 1, 1, structure=cb.P())  # the imports are not timed
    if names := [name for name in chosen if name != "pid"]:
        header = ["plant", "gains", "verified norm", *COLUMNS]
        table("benchmark_global_gains", header, gains(given.plants, names, **shared))
    if "pid" in chosen:
        table("benchmark_global_pid", ["plant", "limits", "1 / ki", *COLUMNS], pid(**shared))
