"""Full-order H-infinity design on a folder of plants: the gaps, and what rounding does to them.

Each controller is printed to six digits, read back and verified again.
"""

import argparse
import math
import time
from pathlib import Path
from typing import NamedTuple

import control
import numpy as np
from report import table
from threadpoolctl import threadpool_limits

import ctrlbmi as cb


class Row(NamedTuple):
    plant: str
    plant_states: int
    states: int = 0
    norm: float = math.inf
    bound: float = math.inf
    rounded_norm: float = math.inf
    speed_ratio: float = 0.0  # the loop's fastest pole over the plant's
    stable_in_python_control: bool = False
    seconds: float = math.nan


def measure(name: str, plant: cb.Plant, **options: int) -> Row:
    started = time.perf_counter()
    try:
        design = cb.hinfsyn(plant, **options)
    except cb.DesignError:
        return Row(name, plant.nstates, seconds=time.perf_counter() - started)
    seconds, K = time.perf_counter() - started, design.controller
    printed = np.vectorize(lambda entry: float(f"{entry:.6g}"), otypes=[float])
    poles = plant.to_system().lft(K, nu=plant.ncon, ny=plant.nmeas).poles()
    return Row(
        name,
        plant.nstates,
        K.nstates,
        design.value,
        design.lower_bound or 0.0,
        cb.verify(plant, control.ss(*map(printed, control.ssdata(K)))).hinf_norm,
        abs(design.poles).max() / max(abs(np.linalg.eigvals(plant.A)).max(), 1e-9),
        bool(poles.real.max() < 0),
        seconds,
    )


def summarize(rows: list[Row]) -> None:
    positive = [row for row in rows if row.bound > 0]
    figures = {
        "plants": len(rows),
        "with a controller": sum(row.norm < math.inf for row in rows),
        "stable by python-control's poles": sum(row.stable_in_python_control for row in rows),
        "seconds, geometric mean": float(np.exp(np.mean([np.log(row.seconds) for row in rows]))),
        "seconds, in all": sum(row.seconds for row in rows),
        "with a bound above zero; of these:": len(positive),
        "gap within 1%": sum(row.bound >= 0.99 * row.norm < math.inf for row in positive),
        "within 2% at six digits": sum(row.rounded_norm < 1.02 * row.norm for row in positive),
        "a pole over 1000 times the plant's": sum(row.speed_ratio > 1000 for row in positive),
        "states of the controllers": sum(row.states for row in positive),
        "states of the plants": sum(row.plant_states for row in positive),
    }
    table("rounding_summary", ["measure", "figure"], figures.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with a JSON file for each plant")
    parser.add_argument("--digits", type=int, help="ask for controllers that survive these")
    parser.add_argument("--most-states", type=int, default=130)
    arguments = parser.parse_args()
    options = {"digits": arguments.digits} if arguments.digits else {}
    plants = {path.stem: cb.load(path) for path in sorted(arguments.folder.glob("*.json"))}
    cb.hinfsyn(cb.examples.two_mass())  # the imports are not timed
    rows = [
        measure(name, plant, **options)
        for name, plant in plants.items()
        if not plant.dt and plant.nstates <= arguments.most_states
    ]
    table("rounding_rows", [field.replace("_", " ") for field in Row._fields], rows)
    summarize(rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
