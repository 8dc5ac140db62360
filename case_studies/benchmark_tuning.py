"""The time and the value of each published loop design, over several seeds, on one core."""

import contextlib
import functools
import io
import re
import statistics
from pathlib import Path
from unittest import mock

from report import table

import ctrlbmi as cb

HEADER = ["Job", "To reach", "Best seed", "Worst seed", "Median seconds", "Most seconds"]
JOBS = {  # the study, the name of its design, and the figure to reach
    "PI with a delay": ("pi_with_delay", "design", 1 / 0.02662),
    "PID on three lags": ("three_lags", "design", 1 / 5.831),
    "Wood-Berry, diagonal PID": ("wood_berry", "diagonal", 13.36),
    "Wood-Berry, full PID": ("wood_berry", "design", 2.25),
    "Cascade": ("cascade", "design", 0.860),
}


@functools.cache
def results(study: str, seed: int) -> dict:
    """The variables of a study, run with another seed and without its figures."""
    source = re.sub(r".*savefig.*", "", (Path(__file__).parent / f"{study}.py").read_text())
    seeded = {
        name: functools.partial(getattr(cb, name), seed=seed)
        for name in ("hinfsyn", "tune", "pidtune")
    }
    with mock.patch.multiple(cb, **seeded), contextlib.redirect_stdout(io.StringIO()):
        exec(source, variables := {})
    return variables


def row(job: str, study: str, name: str, figure: float, seeds: range) -> list[object]:
    designs = [results(study, seed)[name] for seed in seeds]
    values, seconds = [d.value for d in designs], [d.seconds for d in designs]
    times = (f"{each:.2f}" for each in (statistics.median(seconds), max(seconds)))
    return [job, figure, min(values), max(values), *times]


if __name__ == "__main__":
    table("tuning", HEADER, (row(job, *each, range(5)) for job, each in JOBS.items()))
