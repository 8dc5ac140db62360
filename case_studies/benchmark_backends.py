"""Section `backends` of benchmark_bmi.py: our two interior-point methods, Clarabel and SCS.

The problems are recorded from real calls. Each cell gives the CPU milliseconds of one solve, and
how many solves ended with a claim. SCS runs in this process, for a second at most.
"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from report import helicopter_bmi, random_bmi

import ctrlbmi as cb
from ctrlbmi.core.bmi.box_relaxations import BoxRelaxations
from ctrlbmi.core.bmi.relaxation import Relaxation
from ctrlbmi.core.conic import backends as adapters, schur
from ctrlbmi.core.conic.program import Conic
from ctrlbmi.runtime.run import Run

Task = tuple[Conic, float]  # a problem and its target


def recorded(call: Callable[[], object], count: int = 3) -> list[Task]:
    """The last few of the largest problems that a call gives to the back ends."""
    with mock.patch.object(adapters, "backends", wraps=adapters.backends) as spy:
        call()
    tasks = [(*each.args, np.inf)[:2] for each in spy.call_args_list]
    most = max(problem.rows.shape[0] for problem, _ in tasks)
    return [task for task in tasks if task[0].rows.shape[0] == most][-count:]


def norm_lmi(states: int) -> list[Task]:
    """The bounded real lemma of a random stable system."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(states, states)) / np.sqrt(states) - 1.5 * np.eye(states)
    B, C = rng.normal(size=(2, states, 2))
    plant = cb.Plant(A=A, B1=B, B2=B[:, :1], C1=C.T, C2=C.T[:1])
    problem = cb.builders.output_feedback(plant, norm="hinf", bounds=(-1, 1)).bmi._problem
    return [(problem.at(np.zeros(1)), np.inf)]


def by_scs(problem: Conic) -> bool:
    """At its time limit SCS calls its point solved, so the clock decides."""
    started = time.monotonic()
    claim = adapters.scs(problem, Run(started + 2.5), isolated=False).claim  # it gets a second
    return claim != "failed" and time.monotonic() < started + 1


def cell(solve: Callable[[], list[bool]]) -> str:
    started = time.process_time()
    ended = solve()
    return f"{1e3 * (time.process_time() - started) / len(ended):.3g}; {sum(ended)} of {len(ended)}"


def row(name: str, tasks: list[Task], stacked: str = "") -> list[Any]:
    tasks = [(adapters.without_rotated_cones(problem)[0], target) for problem, target in tasks]
    first = adapters.backends(tasks[0][0])[0]
    return [
        name,
        "{} x {}".format(*tasks[0][0].rows.shape),
        cell(lambda: [adapters.clarabel(p, Run()).claim != "failed" for p, _ in tasks]),
        cell(lambda: [by_scs(p) for p, _ in tasks]),
        cell(lambda: [schur.solve(p, Run(), target).claim != "failed" for p, target in tasks]),
        stacked,
        "stacked" if stacked else "Clarabel" if first is adapters.clarabel else "Schur",
    ]


def stacked_row(name: str, bmi: cb.BMI, method: str, **options: Any) -> list[Any]:
    """The largest stack of a short search, and a few of its boxes one by one."""
    operation = "guess" if method == "undx-lmi" else "solve"
    original = getattr(BoxRelaxations, operation)
    with mock.patch.object(BoxRelaxations, operation, autospec=True, side_effect=original) as spy:
        cb.solve(bmi, method, **options)
    stack, lower, upper, number, _ = max(
        (c.args for c in spy.call_args_list), key=lambda a: len(a[1])
    )
    if operation == "guess":
        stacked = cell(lambda: np.isfinite(stack.guess(lower, upper, number, Run())[:, 0]).tolist())
    else:
        stacked = cell(lambda: [each.ended for each in stack.solve(lower, upper, number, Run())])
    relaxation = Relaxation(stack.problem, stack.strength, capped=method == "global")
    free = np.isinf(stack.problem.upper)
    target = number if operation == "solve" else np.inf
    boxes = zip(np.where(free, -np.inf, lower[:3]), np.where(free, np.inf, upper[:3]), strict=True)
    return row(
        name, [(relaxation.conic(*box, (-np.inf, target)), target) for box in boxes], stacked
    )


def backends() -> Iterator[list[Any]]:
    yield ["problem", "rows x columns", "Clarabel", "SCS", "Schur", "stacked", "first choice"]
    yield row(
        "BMI (10, 5) at a fixed x", [(random_bmi(10, 5, 5)._problem.at(np.zeros(5)), np.inf)] * 5
    )
    for states in (4, 8, 12, 20, 30):
        yield row(f"H-infinity norm, {states} states", norm_lmi(states) * (3 if states < 20 else 1))
    for study in cb.examples.codesign_studies():
        if len(study.plant.parameters) == 2:
            call = functools.partial(cb.codesign, study.plant, study.constraints, abs_gap=1e-3)
            yield row(f"co-design box, Table {study.table}", recorded(call))
    short = {"abs_gap": 1e-3, "time_limit": 2}
    yield stacked_row("box of BMI (10, 4)", random_bmi(10, 4, 4), "global", **short)
    yield stacked_row("box of BMI (10, 7)", random_bmi(10, 7, 7), "global", time_limit=5)
    yield stacked_row("McCormick box, (10, 4)", random_bmi(10, 4, 4), "fukuda-kojima", **short)
    yield stacked_row("LMI individual, helicopter", helicopter_bmi(), "undx-lmi", time_limit=1)
