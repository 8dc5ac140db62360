from fractions import Fraction

import control
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from reference_data import read
from systems import gain, loop_of, random_plant, reference_norm, seeds, stable_system

import ctrlbmi as cb


@settings(max_examples=80)
@given(seeds, st.sampled_from([1, 2, 5, 12, 30, 60]), st.sampled_from([0, 0.1]), st.booleans())
def test_norms_match_slicot_whatever_the_units(seed, n, dt, proper):
    rng = np.random.default_rng(seed)
    system = stable_system(rng, n, *rng.integers(1, 4, 2), dt, proper)
    d, rate = 10 ** rng.uniform(-6, 6, n), 1 if dt else 10 ** rng.uniform(-8, 12)
    scaled = (
        rate * system.A * d / d[:, None],
        rate * system.B / d[:, None],
        system.C * d,
        system.D,
        dt,
    )
    assert cb.hinf_norm(scaled) == pytest.approx(reference_norm(system), rel=1e-6)
    expected = reference_norm(system, "h2") * np.sqrt(rate) if dt or not proper else np.inf
    assert cb.h2_norm(scaled) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("damping", [0.3, 1e-3, 1e-7])
@pytest.mark.parametrize("omega", [1e-6, 1, 1e12])
def test_a_resonance_has_its_closed_form(damping, omega):
    G = control.tf(omega**2, [1, 2 * damping * omega, omega**2])
    assert cb.hinf_norm(G) == pytest.approx(0.5 / damping / np.sqrt(1 - damping**2), rel=1e-6)
    assert cb.h2_norm(G) == pytest.approx(np.sqrt(omega / 4 / damping), rel=1e-6)


def test_a_slow_peak_beside_very_fast_poles():
    slow, fast = control.ss(control.tf([1e-6, 0], [1, 3e-6, 2e-12])), control.ss(-1e12, 1e6, 1e6, 0)
    assert cb.hinf_norm(slow * fast) == pytest.approx(1 / 3, rel=1e-6)


def test_flat_and_empty_responses():
    assert cb.hinf_norm(control.tf([1, -3, 2], [1, 3, 2])) == pytest.approx(1, rel=1e-9)
    assert cb.hinf_norm(control.tf([2, 1], [1, 1])) == pytest.approx(2, rel=1e-9)
    assert cb.hinf_norm(gain([[3, 4]])) == pytest.approx(5)
    assert cb.hinf_norm(control.ss(-np.eye(2), [[1], [0]], [[0, 1]], 0)) == 0
    assert cb.h2_norm(control.tf([1, 2], [1, 0, 0], 1)) == pytest.approx(np.sqrt(5))


def test_a_small_h2_norm_does_not_cancel():
    difference = control.ss(np.diag([-1, -1 - 1e-7]), [[1], [1]], [[1, -1]], 0)
    assert cb.h2_norm(difference) == pytest.approx(0.5e-7, rel=1e-6)


@given(seeds)
def test_poles_near_the_boundary_are_judged_on_their_last_digits(seed):
    T = np.random.default_rng(seed).normal(size=(2, 2))
    for A, dt in (
        ([[0, 1], [-1, 0]], 0),
        ([[0, 1], [0, 0]], 0),
        ([[0, 0], [0, -1]], 0),
        ([[0, 1], [-1, 0]], 1),
    ):
        assert cb.hinf_norm((A, T[:, :1], T[:1], [[0]], dt)) == np.inf
        turned = np.linalg.solve(T, A @ T)
        a, b, c, d = map(Fraction, turned.ravel())
        trace, determinant = a + d, a * d - b * c
        stable = abs(trace) - 1 < determinant < 1 if dt else trace < 0 < determinant
        for norm in (cb.hinf_norm, cb.h2_norm):
            assert np.isfinite(norm((turned, T[:, :1], T[:1], [[0]], dt))) == stable


@pytest.mark.parametrize("name", ["near_cancellations", "unstable_norm"])
def test_reported_cases(name):
    case = read(f"cases/{name}.json")
    norm = cb.hinf_norm(control.ss(*(case[letter] for letter in "ABCD")))
    assert norm == pytest.approx(float(case["reference"]), rel=1e-6)


@given(seeds, st.sampled_from([0, 1]))
def test_verify_closes_the_loop_as_python_control_does(seed, dt):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, nu=2, dt=dt, zero=(), stable=True)
    K = 0.03 * stable_system(rng, 2, 2, 1, dt)
    found, loop = cb.verify(plant, K), loop_of(plant, K)
    assert found.hinf_norm == pytest.approx(reference_norm(loop), rel=1e-6)
    assert found.stable == np.isfinite(found.hinf_norm)
    assert np.sort_complex(found.poles) == pytest.approx(np.sort_complex(loop.poles()))


@pytest.mark.parametrize(
    ("K", "message"),
    [
        ([[1, 2]], "K has 2 inputs and 1 output"),
        (control.tf(1, [1, 0.5], 0.1), "K is discrete with dt = 0.1, but the plant is continuous"),
        (1, "ill-posed"),
        ("K", "K must be"),
    ],
)
def test_verify_refuses_what_cannot_be_connected(K, message):
    with pytest.raises(cb.InputError, match=message):
        cb.verify(cb.Plant(A=-1, B2=1, C2=1, D22=1), K)
