"""Independent tasks, in this process or through joblib."""

import atexit
import contextlib
import functools
import itertools
import math
import os
import platform
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, TypeVar

from ctrlbmi.runtime.blas import one_blas_thread
from ctrlbmi.runtime.run import Run, running

T = TypeVar("T")
R = TypeVar("R")

GRACE_SECONDS = 1.0  # how long workers get to hand in their results once the run has expired
POLL_SECONDS = 0.05
IDLE_SECONDS = 300  # after which an unused worker exits, as joblib's do

_latest = threading.local()


def in_order(
    function: Callable[[T, Run], R], tasks: Sequence[T], run: Run
) -> Generator[R, None, None]:
    """Yield ``function(task, part_of_run)`` for each task. Closing the generator ends the work.

    What is yielded does not depend on ``run.n_jobs``: tasks that a dead worker took with it are
    done again here. Only when the run expires are tasks skipped.
    """
    workers = _Workers(function, tasks, run) if run.n_jobs != 1 and len(tasks) > 1 else None
    try:
        for index, task in enumerate(tasks):
            if workers is not None and workers.wait_for(index):
                yield workers.results.pop(index)
            elif not run.expired:
                yield function(task, run.part())
            elif workers is None or not workers.results:
                return
    finally:
        if workers is not None:
            workers.stop()


def alongside(
    step: Callable[[], bool], function: Callable[[T, Run], R], tasks: Sequence[T], run: Run
) -> dict[int, R]:
    """Give tasks to the workers, and meanwhile repeat `step` for as long as it returns True.

    The results come by the task's number. That of a task that failed or was cut off is missing.
    """
    workers = _Workers(function, tasks, run, beside=True)
    try:
        while workers.busy and not run.expired and step():
            pass
        return {k: workers.results[k] for k in range(len(tasks)) if workers.wait_for(k)}
    finally:
        workers.stop()


def in_shares(function: Callable[[T, Run], R], tasks: Sequence[T], run: Run) -> dict[int, R]:
    """Tasks of like length, of which this process takes its share, and any that a worker lost.

    The results come by the task's number. Only when the run expires are some missing.
    """
    count, done = worker_count(run), dict[int, R]()
    own, given = iter(range(0, len(tasks), count)), [k for k in range(len(tasks)) if k % count]

    def step() -> bool:
        if (k := next(own, None)) is not None:
            done[k] = function(tasks[k], run.part())
        return k is not None

    if given:
        results = alongside(step, function, [tasks[k] for k in given], run)
        done.update((given[k], result) for k, result in results.items())
    for k, task in enumerate(tasks):
        if k not in done and not run.expired:
            done[k] = function(task, run.part())
    return done


def start_workers(needed: object, run: Run) -> None:
    """Have the workers start, and import what is `needed`, while the caller goes on."""
    if (count := worker_count(run)) > 1 and are_workers_idle():
        _Workers(_ignore, [needed] * (count - 1), run, beside=True)


def are_workers_idle() -> bool:
    """Whether new tasks would start at once."""
    return not (hasattr(_latest, "thread") and _latest.thread.is_alive())


def _ignore(task: object, run: Run) -> None:
    """Receiving the task is all the work."""


def worker_count(run: Run) -> int:
    """How many tasks run at once."""
    if run.n_jobs == 1:
        return 1
    import joblib

    with _usable_backend():
        return joblib.effective_n_jobs(run.n_jobs)


def _usable_backend() -> contextlib.AbstractContextManager[Any]:
    """joblib's "multiprocessing" waits for ever on a dead worker: "loky" runs its processes."""
    import joblib

    if isinstance(joblib.parallel.get_active_backend()[0], joblib.parallel.MultiprocessingBackend):
        return joblib.parallel_config(backend="loky")
    return contextlib.nullcontext()


@functools.cache
def _helpers(count: int, owner: int) -> Any:
    """Processes that work beside this one. joblib's pool would start one more, and never one."""
    from joblib.externals import loky

    return loky.ProcessPoolExecutor(count, timeout=IDLE_SECONDS)


atexit.register(_helpers.cache_clear)  # a pool that outlives the modules prints a traceback


def _results_of_helpers(jobs: Iterator[Any], count: int) -> Iterator[Any]:
    try:
        pool = _helpers(count, os.getpid())
        futures = [pool.submit(function, *arguments) for function, arguments, _ in jobs]
        yield from (future.result() for future in futures)
    except BrokenExecutor:
        _helpers.cache_clear()


def _results_of(jobs: Iterator[Any], n_jobs: int, beside: bool) -> Iterator[Any]:
    """Each result as it comes or, from a backend that only returns lists, a batch at a time."""
    import joblib

    with _usable_backend():
        backend = joblib.parallel.get_active_backend()[0]
        if beside and type(backend) is joblib.parallel.LokyBackend:
            return _results_of_helpers(jobs, joblib.effective_n_jobs(n_jobs) - 1)
        if backend.supports_return_generator:
            options = {"return_as": "generator_unordered", "pre_dispatch": "n_jobs"}
            return joblib.Parallel(n_jobs, batch_size=1, **options)(jobs)
        pool, size = joblib.Parallel(n_jobs, batch_size=1), joblib.effective_n_jobs(n_jobs)
    batches = iter(lambda: list(itertools.islice(jobs, size)), [])
    return itertools.chain.from_iterable(map(pool, batches))


class _Workers:
    """Collects results on a thread, so that the caller's thread can watch the clock and Ctrl-C."""

    def __init__(
        self, function: Callable[[T, Run], R], tasks: Sequence[T], run: Run, beside: bool = False
    ) -> None:
        import joblib

        self.results: dict[int, Any] = {}
        self._run, self._stopped, self._finished = run, False, False
        self._news = threading.Event()
        # A backend such as Dask's is shared, and serves one batch of tasks at a time.
        earlier = getattr(_latest, "thread", None)
        while earlier is not None and earlier.is_alive() and not run.expired:
            earlier.join(POLL_SECONDS)
        deadline = time.time() + run.remaining  # workers may be on other machines
        jobs = (
            joblib.delayed(_work)(function, index, task, deadline, run.seed, _process())
            for index, task in enumerate(tasks)
            if not self._stopped
        )
        stream = _results_of(jobs, run.n_jobs, beside)
        self._thread = threading.Thread(target=self._collect, args=(stream,), daemon=True)
        self._thread.start()
        _latest.thread = self._thread

    @property
    def busy(self) -> bool:
        return self._thread.is_alive()

    def _collect(self, stream: Iterator[tuple[int, list[Any]]]) -> None:
        # A task's own error is raised again, with a plain traceback, when the caller redoes it.
        with contextlib.suppress(Exception, KeyboardInterrupt):
            for index, result in stream:
                self.results.update((index, value) for value in result)
                self._news.set()
        self._finished = True
        self._news.set()

    def wait_for(self, index: int) -> bool:
        """Whether the task's result came, before the workers ended or the run expired."""
        while index not in self.results and not (self._finished or self._stopped):
            if self._run.expired:
                self._stopped = True
                self._thread.join(GRACE_SECONDS)
            elif self._news.wait(POLL_SECONDS):
                self._news.clear()
        return index in self.results

    def stop(self) -> None:
        """Start no more tasks. Those under way end by themselves, by the deadline at the latest."""
        self._stopped = True


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _work(
    function: Callable[[T, Run], R], index: int, task: T, deadline: float, seed: int, caller: object
) -> tuple[int, list[R]]:
    remaining = deadline - time.time()
    if remaining <= 0:
        return index, []
    with (
        one_blas_thread(borrowed=caller == _process()),
        running("", remaining if math.isfinite(remaining) else None, seed, progress=False) as run,
    ):
        return index, [function(task, run)]
