import dataclasses
import signal

import control
import numpy as np
import pytest
from hypothesis import given
from reference_data import plant_of, read
from systems import assert_true, changed, random_plant, seeds

import ctrlbmi as cb
from ctrlbmi.runtime.run import Run

PLANT = cb.examples.two_mass()
HARD = random_plant(np.random.default_rng(0), 16, 5, 2, 5, 2, zero=("D11", "D22"), stable=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": -1}, "order must be a whole number of at least 0"),
        ({"order": 1.5}, "order must be a whole number"),
        ({"method": "hifoo"}, "method must be one of 'auto', 'riccati'"),
        ({"ordr": 1}, "no keyword 'ordr'; the valid ones are plant"),
        ({"time_limit": 0}, "time_limit must be above 0"),
        ({"seed": -1}, "seed must be"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"bounds": (1, -1)}, "bounds is empty"),
        ({"bounds": 10}, "bounds must be a pair"),
        ({"mask": [[1, 1]]}, "mask is 1 x 2, but must be 1 x 1"),
        ({"damping": 2}, "damping must be at most 1"),
        ({"order": 1, "method": "riccati"}, "full-order.*'nonsmooth'"),
        ({"order": 0, "method": "global"}, "finite bounds"),
        ({"order": 0, "initial": control.tf(1, [1, 1])}, "initial has order 1"),
        ({"nmeas": 2, "ncon": 1}, "nmeas is 2"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.hinfsyn(PLANT, **options)


@given(seeds)
def test_fixed_modes_are_named_in_any_coordinates(seed):
    rng = np.random.default_rng(seed)
    A, B, C = np.triu(rng.normal(size=(4, 4))), rng.normal(size=(4, 1)), rng.normal(size=(1, 4))
    A[3, 3], B[3] = 1.2, 0
    Q = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    with pytest.raises(cb.NotFoundError, match=r"To within rounding, the mode at s = 1.2 cannot"):
        cb.stabilize(control.ss(Q @ A @ Q.T, Q @ B, C @ Q.T, 0), order=0)
    A, B = np.round(1024 * A) / 1024, np.round(1024 * B) / 1024  # so that no digit is lost below
    A[3, 3] = 1.25
    T, inverse = np.tril(np.ones((4, 4))), np.eye(4) - np.eye(4, k=-1)
    A, B, C = T @ A @ inverse, T @ B, C @ inverse
    with pytest.raises(cb.InfeasibleError, match=r"s = 1.25 cannot be reached .* not stabilizable"):
        cb.stabilize(control.ss(A, B, C, 0), order=0)
    with pytest.raises(cb.InfeasibleError, match=r"s = 1.25 cannot be seen .* not detectable"):
        cb.stabilize(control.ss(A.T, C.T, B.T, 0))


def test_duplicated_integrators():
    with pytest.raises(cb.InfeasibleError, match=r"s = 0 \(6 times\)"):
        cb.hinfsyn(plant_of(read("cases/duplicated_integrators.json")))


def test_an_h2_norm_that_must_be_infinite():
    with pytest.raises(cb.InfeasibleError, match="H2 norm is infinite"):
        cb.h2syn(changed(PLANT, D11=np.eye(2)))


def test_a_failed_search_says_how_close_it_came():
    with pytest.raises(cb.NotFoundError, match=r"spectral abscissa 0\.5.*higher order"):
        cb.stabilize(control.tf(1, [1, -1, 0]), order=0)


def test_sizes_are_refused_with_a_way_out():
    rng = np.random.default_rng(0)
    with pytest.raises(cb.InputError, match=r"not 300.*'riccati'"):
        cb.hinfsyn(random_plant(rng, 300), method="lmi")
    with pytest.raises(cb.InputError, match=r"not 50.*'nonsmooth'"):
        cb.hinfsyn(random_plant(rng, 3, nu=5, ny=10), order=0, bounds=(-1, 1), method="global")
    with pytest.raises(cb.InputError, match="method='local'"):
        cb.solve(cb.BMI.eigenvalue(np.ones((51, 51, 1, 1)), (-1, 1), (-1, 1)), "global")


def test_the_time_limit_returns_the_best_so_far():
    design = cb.hinfsyn(HARD, order=1, starts=10**6, time_limit=1)
    assert design.status == "limit"
    assert_true(design, HARD)


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    record = Run.record

    def press_once_there_is_a_design(run, iteration, lower_bound, upper_bound, *unit):
        record(run, iteration, lower_bound, upper_bound, *unit)
        if np.isfinite(upper_bound) and not run.interrupted:
            signal.raise_signal(signal.SIGINT)
            assert run.interrupted
            pressed.append(run)

    pressed = []
    monkeypatch.setattr(Run, "record", press_once_there_is_a_design)
    # A shell starts a background job with SIGINT ignored, and Python then sets no handler.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        design = cb.hinfsyn(HARD, order=1, starts=10**6, time_limit=120)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert [run.seconds < 120 for run in pressed] == [True]
    assert design.status == "limit"
    assert_true(design, HARD)


def test_progress_goes_to_standard_error(capsys):
    cb.solve(cb.examples.three_by_three(), "tuan-apkarian", progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "solve" in printed.err
    cb.solve(cb.examples.three_by_three())
    assert capsys.readouterr().err == ""


def test_a_design_is_immutable_and_shows_itself():
    design = cb.hinfsyn(PLANT)
    with pytest.raises(dataclasses.FrozenInstanceError):
        design.value = 0
    design.controller.A[:] = 0
    assert_true(design, PLANT)
    assert design.gap == design.value - design.lower_bound
    assert f"{design.value:.6g}" in design._repr_html_()
