"""From design to use: sampled controllers, against python-control and a simulated hold."""

import collections.abc
import warnings

import control
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.integrate import solve_ivp
from systems import random_plant, reference_norm, seeds

import ctrlbmi as cb
from ctrlbmi import goals

s = control.tf("s")
LAGS = 1 / (s + 1) ** 2


def response(K):
    return K(np.exp(1j * np.array([1e-3, 0.1, 2])))


@pytest.fixture(scope="module")
def two_mass():
    return cb.hinfsyn(cb.examples.two_mass(), tol=0.05)


@pytest.mark.parametrize(
    ("method", "theirs"), [("tustin", "tustin"), ("backward", "backward_diff"), ("zoh", "zoh")]
)
def test_the_controller_and_its_norm_are_those_of_python_control(two_mass, method, theirs):
    sampled = two_mass.discretize(0.002, method)
    K, plant = two_mass.controller.sample(0.002, theirs), two_mass.plants[0].to_system()
    assert sampled.controller.dt == 0.002 and np.allclose(response(sampled.controller), response(K))
    assert sampled.value == pytest.approx(
        reference_norm(plant.sample(0.002).lft(K, nu=1, ny=1)), 1e-5
    )
    assert (sampled.lower_bound, sampled.status) == (None, "feasible")
    assert "discrete with dt = 0.002" in str(sampled) and "continuous" in str(two_mass)


@settings(max_examples=12)
@given(seeds, st.sampled_from([1e-4, 0.03, 0.3, 1.5]))
def test_a_sampled_design_is_returned_just_if_it_is_stable(seed, dt):
    plant = random_plant(np.random.default_rng(seed))
    design = cb.hinfsyn(plant, tol=0.1)
    loop = plant.to_system().sample(dt).lft(design.controller.sample(dt, "tustin"), nu=1, ny=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if abs(loop.poles()).max() >= 1:
            with pytest.raises(cb.NotFoundError, match="unstable loop; sample faster"):
                design.discretize(dt)
        elif abs(design.discretize(dt).value / design.value - 1) > 0.1:
            assert "too long" in str(caught[0].message)


def test_a_pid_with_a_delay_that_is_no_whole_number_of_samples():
    design = cb.pidtune(cb.tf(1, [1, 1], delay=0.25), cb.PI())
    with pytest.warns(RuntimeWarning, match="too long.*norm goes from 1.4 to"):
        sampled = design.discretize(0.2)
    K, y, x, held, errors = sampled.controller, 0.0, np.zeros(1), [0.0, 0.0], []
    for _ in range(30):
        errors.append(1 - y)
        held.append(float((K.C @ x + K.D[0] * errors[-1])[0]))
        x = K.A @ x + K.B[:, 0] * errors[-1]
        for u, span in ((held[-3], 0.05), (held[-2], 0.15)):
            y = solve_ivp(lambda t, y, u=u: u - y, (0, span), [y], rtol=1e-10, atol=1e-12).y[0, -1]
    points = np.array([1.5, 2j])  # the transform of the step response of S
    transform = np.array(errors) @ points ** -np.arange(30.0)[:, None]
    assert (K.input_labels, K.output_labels) == (["e"], ["u"])
    assert np.allclose(
        sampled.closed_loop[0, 0](points) * points / (points - 1), transform, atol=1e-5
    )


@pytest.mark.parametrize("w3", [None, s / 10])
def test_an_integrating_weight_stays_cancelled(w3):
    design = cb.mixsyn(LAGS, (s + 1) / (2 * s), 0.1, w3, tol=0.05)
    sampled = design.discretize(1e-3)
    assert sampled.value == pytest.approx(design.value, rel=2e-3) and len(sampled.notes) == 1
    assert cb.verify(control.ss(LAGS).sample(1e-3), sampled).stable  # in negative feedback


@pytest.mark.filterwarnings("error")
def test_an_h2_norm_and_its_limit_scale_with_the_period():
    design = cb.h2syn(cb.examples.two_mass(), limits=[cb.Limit("h2", 0.4)])
    sampled = design.discretize(1e-4)
    assert sampled.value == pytest.approx(0.01 * design.value, rel=1e-3)
    assert sampled.constraints[0].limit == pytest.approx(0.004)


def test_a_constraint_that_is_lost_is_named_and_not_claimed():
    design = cb.stabilize(1 / (s * s - 1), decay=1)
    with pytest.warns(RuntimeWarning, match="too long.*it has decay rate 0.7"):
        assert design.discretize(0.3).constraints == ()


@pytest.mark.filterwarnings("error")
def test_each_block_of_a_diagram_is_sampled_and_saved():
    outer = cb.Tunable("outer", cb.PI((0.8, 0.9), (1, 1.1)), inputs="e", outputs="v")
    inner = cb.Tunable("inner", cb.P((5, 6)), inputs="e2", outputs="u")
    parts = [cb.tf(3, [1, 2], inputs="u", outputs="y2"), cb.tf(1, [1, 1], inputs="y2", outputs="y")]
    sums = control.summing_junction(["r", "-y"], "e"), control.summing_junction(["v", "-y2"], "e2")
    loop = cb.interconnect([*parts, outer, inner, *sums], inputs="r", outputs="y")
    design = cb.tune(loop, [goals.LoopShape("y", 1)], starts=1)
    design.discretize(0.005).save("sampled.mat")
    sampled = cb.load_design("sampled.mat")
    for name, block in design.blocks.items():
        assert np.allclose(response(sampled.blocks[name]), response(block.sample(0.005, "tustin")))
        assert sampled.blocks[name].input_labels == block.input_labels
    assert np.log(abs(sampled.poles[0])) / 0.005 == pytest.approx(design.poles[0].real, rel=0.01)


def test_a_robust_design_claims_only_its_scenarios():
    plant = cb.Plant(-cb.Uncertain("a", 1, 2), 1, 1, [1, 0], 1, D12=[0, 1])
    text = str(cb.hinfsyn(plant, order=0).discretize(0.01))
    assert "NOT for the whole uncertain set" in text and "robust" not in text


def test_bad_arguments(two_mass):
    for arguments, words in [((0,), "dt must be above 0"), ((0.01, "euler"), "method must be")]:
        with pytest.raises(cb.InputError, match=words):
            two_mass.discretize(*arguments)
    with pytest.raises(cb.InputError, match="already discrete"):
        two_mass.discretize(0.01).discretize(0.02)


def test_unpacking_shows_the_right_line(two_mass):
    with pytest.raises(TypeError, match=r"K, CL, gamma = design\.controller, design\.closed_loop"):
        _, _, _, _ = two_mass
    assert not isinstance(two_mass, collections.abc.Iterable)
    assert np.array([two_mass, two_mass]).shape == (2,)


@pytest.mark.filterwarnings("ignore:the period")
@pytest.mark.parametrize("dt", [0.2, 0.3])
def test_tustins_rule_keeps_an_integrator_exact(dt):
    sampled = cb.mixsyn(LAGS, (s / 2 + 1) / s, [], s**2 / 100).discretize(dt)
    z = np.exp(1j * np.geomspace(1e-5, np.pi, 4000))
    L, w = control.ss(LAGS).sample(dt)(z) * sampled.controller(z), 2 / dt * (z - 1) / (z + 1)
    peak = (np.hypot(abs(0.5 + 1 / w), abs((1 - 1 / z) ** 2 / dt**2 / 100 * L)) / abs(1 + L)).max()
    assert sampled.value == pytest.approx(peak, rel=1e-3)


def tuned_loop(G, *others, outputs="y"):
    C = cb.Tunable("C", cb.PI((0.5, 0.6), (0.4, 0.5)), inputs="e", outputs="u")
    parts = [G.named("u", "y"), C, control.summing_junction(["r", "-y"], "e"), *others]
    loop = cb.interconnect(parts, inputs="r", outputs=outputs)
    return cb.tune(loop, [goals.LoopShape("y", 0.5)], starts=1)


def test_an_integrating_weight_outside_the_loop_does_not_count():
    design = tuned_loop(
        cb.tf(1, [1, 2, 1]), cb.tf(1, [1, 0], inputs="e", outputs="z"), outputs=["y", "z"]
    )
    loop = control.feedback(
        control.ss(LAGS).sample(0.01) * design.controller.sample(0.01, "tustin")
    )
    assert design.discretize(0.01).value == pytest.approx(abs(loop.poles()).max(), 1e-9)


def test_a_tuned_parameter_that_stays_continuous_is_named():
    design = tuned_loop(cb.tf(1, [1, cb.Parameter("damping", 1, 2), 1]))
    with pytest.warns(RuntimeWarning, match="'damping' stay continuous"):
        design.discretize(0.01)


def test_a_resonance_that_the_samples_hide_is_named():
    omega = 20 * np.pi
    design = cb.ncfsyn(omega**2 / (s * s + 0.02 * omega * s + omega**2) / (s + 1), 1 + 1 / s)
    with pytest.warns(RuntimeWarning, match="rings at omega = 62.8"):
        design.discretize(0.1)


def test_the_limits_of_a_pid_are_checked_again():
    design = cb.pidtune(cb.tf(1, [1, 3, 3, 1]), cb.PID(), Mks=10, starts=1)
    with pytest.warns(RuntimeWarning, match=r"norm of K S 1[12]\.\d+, at most 10"):
        design.discretize(0.1, "zoh")
