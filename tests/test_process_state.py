"""A call leaves the process as it found it: warnings, BLAS threads, numpy's errors and SIGINT."""

import contextlib
import pickle
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import ctrlbmi as cb
from ctrlbmi.runtime import blas
from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.quiet import no_warnings
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.runtime.watchdog import on_time

PATIENCE = 60


@contextlib.contextmanager
def other_thread():
    """Gives a function that calls its argument on one other thread, and waits."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda work, *arguments: pool.submit(work, *arguments).result(PATIENCE)


class Library:
    """Stands for a BLAS whose setting is the process's, or each thread's own."""

    def __init__(self, per_thread):
        self._setting = threading.local() if per_thread else self

    def get_num_threads(self):
        return getattr(self._setting, "count", 4)

    def set_num_threads(self, count):
        self._setting.count = count

    num_threads = property(get_num_threads)


@pytest.fixture
def library(monkeypatch, request):
    fake = Library(getattr(request, "param", False))
    monkeypatch.setattr(blas, "_libraries", lambda: [fake])
    return fake


@pytest.mark.filterwarnings("error")
def test_only_our_own_thread_is_silenced():
    with other_thread() as elsewhere, no_warnings():
        warnings.warn("ours", stacklevel=1)
        with pytest.raises(UserWarning):
            elsewhere(warnings.warn, "the user's")
        assert len(pickle.loads(pickle.dumps(warnings.filters))) == len(warnings.filters)
    with pytest.raises(UserWarning):
        warnings.warn("afterwards", stacklevel=1)


@pytest.mark.filterwarnings("error")
def test_overlapping_silences_keep_a_filter_that_was_added_meanwhile():
    before, first, second = list(warnings.filters), no_warnings(), no_warnings()
    with other_thread() as elsewhere:
        first.__enter__()
        elsewhere(second.__enter__)
        warnings.simplefilter("always", BytesWarning)
        first.__exit__(None, None, None)
        elsewhere(warnings.warn, "still silent")
        elsewhere(second.__exit__, None, None, None)
    assert warnings.filters == [("always", None, BytesWarning, None, 0), *before]


@pytest.mark.parametrize("library", [False, True], indirect=True, ids=["process", "thread"])
def test_overlapping_calls_share_the_blas_limit(library):
    first, second = blas.one_blas_thread(), blas.one_blas_thread()
    with other_thread() as elsewhere:
        first.__enter__()
        with blas.one_blas_thread():
            elsewhere(second.__enter__)
        assert library.num_threads == 1
        first.__exit__(None, None, None)
        assert elsewhere(library.get_num_threads) == 1
        elsewhere(second.__exit__, None, None, None)
        assert library.num_threads == elsewhere(library.get_num_threads) == 4


def test_a_blas_setting_that_was_made_meanwhile_stays(library):
    with blas.one_blas_thread():
        library.set_num_threads(3)
    assert library.num_threads == 3


@pytest.mark.parametrize("kind", ["watchdog", "worker"])
def test_an_abandoned_thread_does_not_hold_the_blas_limit(library, kind):
    released, ended, errors = threading.Event(), threading.Semaphore(0), np.geterr()

    def work(*_):
        with blas.one_blas_thread():
            run._call.interrupted = True
            released.wait(PATIENCE)
        ended.release()

    with joblib.parallel_config(backend="threading"), running("test", n_jobs=2) as run:
        left = on_time(work, [], run) if kind == "watchdog" else list(in_order(work, [0, 1], run))
    during = library.num_threads
    released.set()
    assert ended.acquire(timeout=PATIENCE)
    assert (left, during, library.num_threads, np.geterr()) == ([], 4, 4, errors)


@pytest.mark.filterwarnings("error")
def test_watched_work_is_silent():
    assert on_time(lambda: warnings.warn("ours", stacklevel=1) or 1 / np.zeros(()), 0, Run()) > 0


def test_the_users_handler_of_sigint_stays():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with running("outer") as outer:
            with running("inner"):
                pass
            signal.raise_signal(signal.SIGINT)
            assert outer.interrupted
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        with running("ignoring") as run:
            signal.raise_signal(signal.SIGINT)
        assert (run.interrupted, signal.getsignal(signal.SIGINT)) == (False, signal.SIG_IGN)
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.filterwarnings("error")
def test_designs_on_threads_change_nothing():
    def design(seed):
        return cb.hinfsyn(cb.examples.mass_spring_damper(), order=1, starts=1, seed=seed).value

    def state():
        counts = [library.num_threads for library in blas._libraries()]
        return counts, list(warnings.filters), warnings.showwarning, np.geterr()

    alone = design(0)  # the imports that it makes add filters of their own
    with threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        before = state()
        first, *_ = pool.map(design, [0, 1, 2])
        assert (first, state()) == (alone, before)
