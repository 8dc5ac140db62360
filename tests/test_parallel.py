import os
import threading

import joblib
import numpy as np
import pytest
from systems import random_plant

import ctrlbmi as cb
from ctrlbmi.core import branch_and_bound
from ctrlbmi.runtime import parallel
from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.run import running

PLANT = random_plant(np.random.default_rng(3), 4, 2, 2, 3, 1, stable=True)


def gain(**options):
    return cb.hinfsyn(PLANT, order=0, starts=4, seed=5, **options).controller.D


def test_starts_and_populations_do_not_depend_on_the_workers():
    assert np.array_equal(gain(), gain(n_jobs=2))
    alone, shared = (
        cb.solve(cb.examples.three_by_three(), "undx", populations=5, n_jobs=n) for n in (1, 2)
    )
    assert (alone.value, alone.iterations) == (shared.value, shared.iterations)


@pytest.mark.parametrize("failing", [False, True])
def test_boxes_are_shared_out_and_none_is_lost(failing, monkeypatch):
    monkeypatch.setattr(branch_and_bound, "SLICE_SECONDS", 0.0)
    monkeypatch.setattr(parallel, "are_workers_idle", lambda: True)
    if failing:
        monkeypatch.setattr(branch_and_bound, "_search_share", lambda *_: 1 / 0)
    rounds, deal = [], branch_and_bound._share_out
    monkeypatch.setattr(
        branch_and_bound, "_share_out", lambda *a: rounds.append(deal(*a)) or rounds[-1]
    )
    F = np.random.default_rng(1).uniform(-1, 1, (3, 3, 8, 8))
    bmi = cb.BMI.eigenvalue((F + F.swapaxes(2, 3)) / 2, (-1, 1), (-1, 1))
    solution = cb.solve(bmi, "fukuda-kojima", abs_gap=1e-3, n_jobs=2)
    assert rounds == ["lost"] if failing else set(rounds) == {"merged"}
    assert solution.status == "optimal"
    assert 1.3751 <= solution.lower_bound <= 1.37617 <= solution.value + 1e-5


def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        shared = gain(n_jobs=2)
        with running("test", n_jobs=2) as run:
            places = set(in_order(lambda *_: distributed.get_worker().address, range(6), run))
        assert places <= {worker.worker_address for worker in cluster.workers.values()}
    assert np.array_equal(shared, gain())


def test_the_multiprocessing_backend():
    with joblib.parallel_config(backend="multiprocessing"):
        shared = gain(n_jobs=2)
        with running("test", n_jobs=2) as run:
            assert os.getpid() not in set(in_order(lambda *_: os.getpid(), range(4), run))
    assert np.array_equal(shared, gain())


def test_a_backend_that_only_returns_lists():
    class Lists(joblib.parallel.ThreadingBackend):
        supports_retrieve_callback = False

    with joblib.parallel_config(backend=Lists()), running("test", n_jobs=2) as run:
        found = list(in_order(lambda k, _: (k, threading.get_ident()), range(5), run))
    assert [k for k, _ in found] == list(range(5))
    assert threading.get_ident() not in {thread for _, thread in found}


def test_a_helper_that_dies_is_replaced():
    with running("test", n_jobs=2) as run:
        assert parallel.alongside(lambda: False, lambda *_: os._exit(1), [0], run) == {}
        assert parallel.alongside(lambda: False, lambda k, _: k**2, [3], run) == {0: 9}


def test_a_dead_worker_loses_nothing():
    home = os.getpid()

    def square(number, run):
        if number == 3 and os.getpid() != home:
            os._exit(1)
        return number**2

    with running("test", n_jobs=2) as run:
        assert list(in_order(square, range(6), run)) == [0, 1, 4, 9, 16, 25]
        assert list(in_order(square, [1, 2], run)) == [1, 4]


def test_shares_are_done_here_and_there_and_none_is_lost():
    here = os.getpid()

    def task(k, _):
        if k == 3 and os.getpid() != here:
            raise RuntimeError
        return k**2, os.getpid() == here

    with running("", None, 0, 2, False) as run:
        done = parallel.in_shares(task, range(4), run)
    assert done == {0: (0, True), 1: (1, False), 2: (4, True), 3: (9, True)}
