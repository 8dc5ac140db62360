"""Independent tasks, in this process or through joblib."""

import contextlib
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from ctrlbmi.runtime.run import Run, running

T = TypeVar("T")
R = TypeVar("R")

GRACE_SECONDS = 1.0  # how long workers get to hand in their results once the run has expired
POLL_SECONDS = 0.05


def map_tasks(function: Callable[[T, Run], R], tasks: Sequence[T], run: Run) -> list[R]:
    """Return ``function(task, part_of_run)`` for the tasks, in their order.

    The results do not depend on ``run.n_jobs``: tasks that a dead worker took with it are done
    again here. Only when the run expires are tasks missing from the list.
    """
    results = _in_workers(function, tasks, run) if run.n_jobs != 1 and len(tasks) > 1 else {}
    for index, task in enumerate(tasks):
        if index not in results and not run.expired:
            results[index] = function(task, run.part())
    return [results[index] for index in sorted(results)]


def worker_count(run: Run) -> int:
    """How many tasks run at once."""
    if run.n_jobs == 1:
        return 1
    import joblib

    return joblib.effective_n_jobs(run.n_jobs)


def _in_workers(function: Callable[[T, Run], R], tasks: Sequence[T], run: Run) -> dict[int, R]:
    """Collect results on a thread, so that this one can watch the clock and Ctrl-C."""
    import joblib

    results: dict[int, R] = {}
    deadline = time.time() + run.remaining  # workers may be on other machines
    pool = joblib.Parallel(run.n_jobs, return_as="generator_unordered", batch_size=1)
    abandoned = threading.Event()

    def jobs() -> Iterator[object]:
        for index, task in enumerate(tasks):
            if not abandoned.is_set():
                yield joblib.delayed(_work)(function, index, task, deadline, run.seed)

    def collect() -> None:
        # A task's own error is raised again, with a plain traceback, when it is redone here.
        with contextlib.suppress(Exception, KeyboardInterrupt):
            for index, result in stream:
                if result is not None:
                    results[index] = result[0]

    try:
        stream = pool(jobs())
    except (OSError, RuntimeError) as error:
        warnings.warn(f"the workers did not start, so one core is used: {error}", stacklevel=2)
        return {}
    collector = threading.Thread(target=collect, daemon=True)
    collector.start()
    while collector.is_alive() and not run.expired:
        collector.join(POLL_SECONDS)
    abandoned.set()
    collector.join(GRACE_SECONDS)
    return dict(results)


def _work(
    function: Callable[[T, Run], R], index: int, task: T, deadline: float, seed: int
) -> tuple[int, tuple[R] | None]:
    remaining = deadline - time.time()
    if remaining <= 0:
        return index, None
    with running("", remaining if math.isfinite(remaining) else None, seed, progress=False) as run:
        return index, (function(task, run),)
