import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from systems import gain, loop_of, random_plant, reference_norm, seeds

import ctrlbmi as cb


@given(seeds, st.sampled_from([0, 1]), st.sampled_from(["hinf", "h2"]))
def test_the_level_at_a_fixed_gain_is_the_norm(seed, dt, norm):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, dt=dt, zero=("D22",) if dt else ("D11", "D21", "D22"), stable=True)
    K = 1e-3 * rng.normal()
    solution = cb.solve(cb.builders.output_feedback(plant, norm=norm, bounds=(K, K)).bmi, "local")
    assert solution.value == pytest.approx(
        reference_norm(loop_of(plant, gain(K, dt)), norm), rel=1e-3
    )


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("norm", ["hinf", "h2"])
def test_a_solution_at_a_level_gives_a_controller_below_it(norm, dt):
    plant = random_plant(np.random.default_rng(2), dt=dt, zero=("D11", "D21"), stable=True)
    level = 0.95 * reference_norm(loop_of(plant, gain(0, dt)), norm)
    form = cb.builders.output_feedback(plant, 1, norm=norm, level=level)
    K = form.controller(cb.solve(form.bmi, "local"))
    assert reference_norm(loop_of(plant, K), norm) < level


@settings(max_examples=10)
@given(seeds, st.sampled_from([0, 1]))
def test_r_and_s_give_a_controller_at_their_level(seed, dt):
    plant = random_plant(np.random.default_rng(seed), dt=dt, zero=(), stable=True)
    optimum = cb.solve(cb.builders.full_order(plant).bmi).value
    assert optimum == pytest.approx(cb.hinfsyn(plant).lower_bound, rel=5e-3)
    form = cb.builders.full_order(plant, level=1.05 * optimum)
    assert reference_norm(loop_of(plant, form.controller(cb.solve(form.bmi)))) < 1.05 * optimum


def test_a_closed_loop_lyapunov_matrix_gives_a_controller_back():
    from scipy.linalg import solve_continuous_are

    plant = cb.examples.mass_spring_damper()
    loop = cb.hinfsyn(plant, order=1, tol=0.05).closed_loop
    X = solve_continuous_are(
        loop.A,
        loop.B,
        loop.C.T @ loop.C / 0.7 + 1e-4 * np.eye(3),
        -0.7 * np.eye(1),
        s=loop.C.T @ loop.D / 0.7,
    )
    K = cb.builders.reciprocal(plant, 1, level=0.7).controller({"X": X})
    assert reference_norm(loop_of(plant, K)) < 0.7


def test_no_controller_comes_from_no_solution():
    form = cb.builders.output_feedback(cb.examples.pendulum())
    with pytest.raises(cb.InputError, match="no value of K"):
        form.controller({})


def test_the_import_in_the_first_manual_still_works():
    from ctrlbmi.core import expressions as old
    from ctrlbmi.core.modeling import expressions as new

    for name in ("Model", "negative_definite", "plus_transpose", "positive_definite"):
        assert getattr(old, name) is getattr(new, name)
