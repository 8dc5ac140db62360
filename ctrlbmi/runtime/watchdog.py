"""Keeps the time limit around work that cannot look at the clock, such as one factorization."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from ctrlbmi.runtime.blas import one_blas_thread
from ctrlbmi.runtime.quiet import no_warnings
from ctrlbmi.runtime.run import Run

R = TypeVar("R")

GRACE_SECONDS, POLL_SECONDS = 0.4, 0.05


def on_time(work: Callable[[], R], otherwise: R, run: Run) -> R:
    """Return ``work()``, or `otherwise` if it is still busy just after the run has expired.

    The work runs on a thread. It must poll the run between its steps, so that once abandoned it
    ends with the step that it is in.
    """
    if run.expired:
        return otherwise
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_quietly, work)
    pool.shutdown(wait=False)
    while not (future.done() or run.expired):
        wait([future], POLL_SECONDS)
    wait([future], GRACE_SECONDS)
    return future.result() if future.done() else otherwise


def _quietly(work: Callable[[], R]) -> R:
    with one_blas_thread(borrowed=True), np.errstate(all="ignore"), no_warnings():
        return work()
