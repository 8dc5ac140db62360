"""The default fixed-order search against the best known norms, timed beside another checkout.

The table is a CSV file with the columns plant, objective, order and best. The search was tuned on
its even rows, counted from zero, so the odd ones are reported apart.
"""

import argparse
import csv
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

Job = tuple[str, str, int, int]  # a plant's file, the objective, the order and the seed


def serve() -> None:
    """Answer each line of input, a job, with its verified norm and its seconds."""
    import ctrlbmi as cb

    cb.hinfsyn(cb.examples.mass_spring_damper(), order=1)  # the imports are not timed
    for line in sys.stdin:
        path, objective, order, seed = json.loads(line)
        plant, design = cb.load(path), {"hinf": cb.hinfsyn, "h2": cb.h2syn}[objective]
        started = time.perf_counter()
        try:
            value = design(plant, order=order, seed=seed).value
        except cb.DesignError:
            value = math.inf
        print(json.dumps([value, time.perf_counter() - started]), flush=True)


class Checkout:
    """A process that designs with the package in some folder."""

    def __init__(self, folder: Path) -> None:
        self._process = subprocess.Popen(
            [sys.executable, __file__, "--serve"],
            env=os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def design(self, job: Job) -> tuple[float, float]:
        assert self._process.stdin and self._process.stdout
        print(json.dumps(job), file=self._process.stdin, flush=True)
        return tuple(json.loads(self._process.stdout.readline()))


def measure(options: argparse.Namespace, results: list[Any]) -> Iterator[list[Any]]:
    ours = Checkout(Path(__file__).resolve().parents[1])
    other = Checkout(options.beside.resolve()) if options.beside else None
    for index, row in enumerate(csv.DictReader(options.reference.read_text().splitlines())):
        if options.only and row["plant"] not in options.only:
            continue
        job = str(options.folder / f"{row['plant']}.json"), row["objective"], int(row["order"])
        values, seconds = np.transpose([ours.design((*job, k)) for k in range(options.seeds)])
        theirs, their_seconds = other.design((*job, 0)) if other else (math.nan, math.nan)
        ratios, mean = (
            np.append(values, theirs) / float(row["best"]),
            np.exp(np.log(seconds).mean()),
        )
        results.append((index % 2, ratios, mean, their_seconds))
        yield [row["plant"], *job[1:], *np.round([*ratios, mean, their_seconds], 3).tolist()]


def summary(results: list[Any]) -> Iterator[list[Any]]:
    for name, halves in (("even", [0]), ("odd", [1]), ("all", [0, 1])):
        chosen = [result[1:] for result in results if result[0] in halves]
        if chosen:
            ratios, seconds, theirs = map(np.array, zip(*chosen, strict=True))
            cells = [
                f"{np.sum(each <= 1.01)} of {each.size}; {np.sum(each > 1.1)}; {each.max():.3f}"
                for each in (ratios[:, :-1], ratios[:, -1])
            ]
            means = [np.exp(np.log(each).mean()) for each in (seconds, theirs, seconds / theirs)]
            yield [name, *cells, *np.round(means, 3).tolist()]


def main() -> None:
    from report import table  # not in the servers: it needs this checkout's package

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with a JSON file for each plant")
    parser.add_argument("reference", type=Path, help="the table")
    parser.add_argument("--beside", type=Path, help="another checkout, run with one seed")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", metavar="PLANT")
    options, results = parser.parse_args(), []
    seeds = [f"seed {k}" for k in range(options.seeds)]
    header = ["plant", "objective", "order", *seeds, "the other", "seconds", "the other's"]
    table("benchmark_search_rows", header, measure(options, results))
    header = ["rows", "within 1%; over 10%; worst", "the other", "seconds", "the other's", "ratio"]
    table("benchmark_search", header, summary(results))


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
