"""Fixed-order and full-order design on a folder of plants, against a table and Python's peers.

The table is a CSV file with the columns plant, objective, order, value and cpu_seconds for fixed
orders, or plant and achieved for full order. The peers need slycot.
"""

import argparse
import csv
import math
import multiprocessing
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import control
import matplotlib.pyplot as plt
import numpy as np
from report import table
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import ctrlbmi as cb

Result = tuple[float, float]  # a verified norm, and seconds
PROOFS: Counter[tuple[str, str]] = Counter()  # designs, by the loop's states and the proof


def ours(plant: cb.Plant, objective: str, order: int | None) -> Result:
    started = time.perf_counter()
    try:
        design = {"hinf": cb.hinfsyn, "h2": cb.h2syn}[objective](plant, order=order)
    except cb.DesignError:
        return math.inf, time.perf_counter() - started
    seconds = time.perf_counter() - started
    size = "up to 24" if design.closed_loop.nstates <= 24 else "over 24"
    PROOFS[size, getattr(design, "proof", "none")] += 1
    return design.value, seconds


def attempt(design: Callable[..., Any], *arguments: Any) -> Any:
    """Swallow a peer's failure where it happens: slycot's exceptions cannot be unpickled."""
    try:
        return design(*arguments)
    except Exception:
        return None


def in_child(
    design: Callable[..., Any], plant: cb.Plant, objective: str, limit: float, *rest: Any
) -> Result:
    """Run a peer in a process that can be killed, and verify its controller."""
    started = time.perf_counter()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            K = pool.apply_async(attempt, (design, plant, *rest)).get(limit)
        except multiprocessing.TimeoutError:
            K = None
        seconds = time.perf_counter() - started
    report = None if K is None else attempt(cb.verify, plant, K)
    return math.inf if report is None else getattr(report, f"{objective}_norm"), seconds


def by_python_control(plant: cb.Plant) -> tuple[Any, ...]:
    K = control.hinfsyn(plant.to_system(), plant.nmeas, plant.ncon)[0]
    return K.A, K.B, K.C, K.D


def by_scipy(plant: cb.Plant, objective: str, order: int, limit: float) -> tuple[Any, ...]:
    """Nelder-Mead on SLICOT's norm from three random starts, as one would write it at first."""
    system, rng, deadline = plant.to_system(), np.random.default_rng(0), time.perf_counter() + limit

    def matrices(x: Any) -> tuple[Any, ...]:
        M = x.reshape(order + plant.ncon, -1)
        return M[:order, :order], M[:order, order:], M[order:, :order], M[order:, order:]

    def cost(x: Any) -> float:
        loop = system.lft(control.ss(*matrices(x)), nu=plant.ncon, ny=plant.nmeas)
        abscissa = np.linalg.eigvals(loop.A).real.max()
        if abscissa >= -1e-9:
            return 100 + abscissa
        norm = (
            control.linfnorm(loop)[0]
            if objective == "hinf"
            else control.norm(loop, 2, print_warning=False)
        )
        return math.log(min(norm, 1e40) + 1e-300)

    def on_time(_: Any) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    starts = rng.normal(size=(3, (order + plant.ncon) * (order + plant.nmeas)))
    ends = [minimize(cost, start, method="Nelder-Mead", callback=on_time) for start in starts]
    return matrices(min(ends, key=lambda end: end.fun).x)


def measure(
    rows: list[dict[str, str]], folder: Path, limit: float, results: dict[str, list[Result]]
) -> Iterator[list[Any]]:
    problems = [
        (
            cb.load(folder / f"{row['plant']}.json"),
            row.get("objective", "hinf"),
            int(row["order"]) if "order" in row else None,
        )
        for row in rows
    ]
    # Ours are timed first: after a fork, every page that this process writes to is copied.
    designs = [ours(*problem) for problem in problems]
    for row, (plant, objective, order), design in zip(rows, problems, designs, strict=True):
        found = {
            "ctrlbmi": design,
            "reference": (
                float(row.get("value") or row["achieved"]),
                float(row.get("cpu_seconds", "nan")),
            ),
        }
        if limit and order is None:
            found["control.hinfsyn"] = in_child(by_python_control, plant, objective, limit)
        elif limit:
            found["scipy"] = in_child(
                by_scipy, plant, objective, 2 * limit + 2, objective, order, limit
            )
        for name, result in found.items():
            results.setdefault(name, []).append(result)
        cells = [cell for value, seconds in found.values() for cell in (value, round(seconds, 2))]
        yield [row["plant"], objective, "full" if order is None else order, *cells]


def summarize(results: dict[str, list[Result]]) -> None:
    values, seconds = np.array(list(results.values())).transpose(2, 0, 1)
    reference, rows = values[1], []
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for name, value, spent in zip(results, values, seconds, strict=True):
        solved = np.isfinite(value)
        within = [
            int(np.sum(solved & (value <= share * reference + 1e-6))) for share in (1.01, 1.1)
        ]
        means = [
            round(float(np.exp(np.log(each).mean())), 3) for each in (spent, spent / seconds[1])
        ]
        rows.append(
            [
                name,
                int(solved.sum()),
                *within,
                int(np.sum(value < 0.99 * reference)),
                *means,
            ]
        )
        excess = (value[solved] + 1e-6) / (values.min(axis=0)[solved] + 1e-6) - 1
        for ax, sample in zip(axes, (np.maximum(excess, 1e-4), spent[solved]), strict=True):
            if np.isfinite(sample).any():
                ax.step(
                    np.sort(sample),
                    np.arange(1, len(sample) + 1) / len(value),
                    where="post",
                    label=name,
                )
    header = [
        f"of {len(reference)} rows",
        "stabilized",
        "within 1%",
        "within 10%",
        "over 1% better",
    ]
    table("benchmark_summary", [*header, "seconds (geometric mean)", "over the reference's"], rows)
    axes[0].set(
        xlabel="norm's excess over the best found", title="Performance profile", xlim=(1e-4, 10)
    )
    axes[1].set(xlabel="seconds", title="Time to a stabilizing design")
    for ax in axes:
        ax.set(xscale="log", ylabel="share of the rows", ylim=(0, 1.02))
        ax.grid(alpha=0.3)
        ax.legend()
    figure.savefig("benchmark_profile.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with a JSON file for each plant")
    parser.add_argument("reference", type=Path, help="the table")
    parser.add_argument(
        "--only", nargs="+", metavar="PLANT[/ORDER]", help="some of its H-infinity rows"
    )
    parser.add_argument(
        "--peer-limit", type=float, default=3.0, help="seconds for each peer; 0 skips them"
    )
    options = parser.parse_args()
    rows = list(csv.DictReader(options.reference.read_text().splitlines()))
    if options.only:
        wanted = {name if "/" in name else f"{name}/0" for name in options.only}
        rows = [
            row
            for row in rows
            if f"{row['plant']}/{row.get('order', 0)}" in wanted and row.get("objective") != "h2"
        ]
    ours(cb.examples.mass_spring_damper(), "hinf", 0)  # the imports are not timed
    PROOFS.clear()
    peers = (["scipy"] if "order" in rows[0] else ["control.hinfsyn"]) if options.peer_limit else []
    header = [
        f"{name} {what}"
        for name in ("ctrlbmi", "reference", *peers)
        for what in ("norm", "seconds")
    ]
    results: dict[str, list[Result]] = {}
    table(
        "benchmark_rows",
        ["plant", "objective", "order", *header],
        measure(rows, options.folder, options.peer_limit, results),
    )
    summarize(results)
    rows_of_proofs = ([*kind, count] for kind, count in sorted(PROOFS.items()))
    table("benchmark_proofs", ["states of the loop", "proof", "designs"], rows_of_proofs)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
