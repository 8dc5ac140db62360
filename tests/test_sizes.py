"""Many signals and many plants: the savings, the polling, and what is refused."""

import numpy as np
import pytest

import ctrlbmi as cb
from ctrlbmi.models.compression import compressed
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arguments import known_keywords
from ctrlbmi.runtime.run import Run


def wide(z, w, rank):
    """The first-order lag ``c b' / (s + 1)``, with a feedthrough of some rank."""
    rng = np.random.default_rng(0)
    D = rng.normal(size=(z, rank)) @ rng.normal(size=(rank, w)) / 100
    return System(-np.eye(1), rng.normal(size=(1, w)), rng.normal(size=(z, 1)), D)


@pytest.mark.parametrize(("z", "w", "rank"), [(150, 120, 0), (2, 300, 2), (150, 150, 30)])
def test_compression_keeps_the_singular_values(z, w, rank):
    system, points = wide(z, w, rank), np.array([0.3j, 5j])
    small = compressed(system)
    assert small.D.shape[1] < w
    wanted, found = (np.linalg.svd(each.at(points))[1][:, : rank + 1] for each in (system, small))
    assert found == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize("rank", [0, 3, 110])
def test_norm_between_many_signals(rank):
    s = wide(110, 120, rank)
    at_zero = np.linalg.norm(s.C @ s.B + s.D, 2)
    assert cb.hinf_norm((s.A, s.B, s.C, s.D)) == pytest.approx(at_zero, rel=1e-6)


def lag(z=1, w=1, **blocks):
    return cb.Plant(A=-1, B1=[[1] * w], B2=1, C1=[[1]] * z, C2=1, **blocks)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lag(30_000, 30_000), "30000 signals.*5000"),
        (lambda: cb.h2syn(lag(3000, 3000)), "3000 errors and 3000 disturbances.*inputs="),
        (lambda: cb.hinfsyn(lag(1001, 1001, D11=np.eye(1001))), "rank above 1000"),
        (lambda: cb.stabilize([lag()] * 10_001), "10001 plants.*10000"),
        (lambda: cb.tune([cb.tf(1, [1, 1])] * 10_001, cb.goals.Poles(1)), "10001 models"),
        (lambda: cb.stabilize([lag(500, 500)] * 100), "100 plants have 25,200,400 entries"),
    ],
)
def test_what_is_too_large_is_refused(call, words):
    with pytest.raises(cb.InputError, match=words):
        call()


def test_lack_of_memory_is_an_input_error():
    @known_keywords
    def design():
        raise MemoryError

    with pytest.raises(cb.InputError, match="ran out of memory"):
        design()


def test_an_expired_run_takes_only_the_first_of_a_list():
    assert list(Run(0.0).in_time("abc")) == ["a"]
    assert list(Run().in_time("abc")) == ["a", "b", "c"]


def test_stabilizing_leaves_very_many_signals_out_of_the_search():
    plant = cb.Plant(A=1, B1=[[1] * 1001], B2=1, C1=[[1]] * 1001, C2=1)
    design = cb.stabilize(plant, order=0)
    assert design.plants == (plant,)
    assert design.value == pytest.approx(1 + design.controller.D[0, 0])
    assert design.value < 0
