"""Plants with delays in the design and analysis functions, against closed forms and sweeps."""

import json
import pickle
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.special import lambertw

import ctrlbmi as cb

s = cb.tf("s")
G = cb.tf(2, [5, 1], delay=1.5)
W1 = cb.makeweight(100, 0.2, 0.5)
X = 1j * np.r_[np.geomspace(1e-5, 1, 3000), np.linspace(1, 400, 40000)]


def lag(x):
    return 2 * np.exp(-1.5 * x) / (5 * x + 1)


def response(system, x):
    """python-control's own evaluation loops over the points."""
    poles, V = np.linalg.eig(system.A)
    residues = (system.C @ V)[0] * np.linalg.solve(V, system.B)[:, 0]
    return (residues / (x[:, None] - poles)).sum(axis=1) + system.D.item()


def mixed_peak(g, design, w1, w2):
    k = response(design.controller, X)
    return (np.hypot(abs(w1), abs(w2 * k)) / abs(1 + g * k)).max()


def generalized(G):
    """From (d, n, u) to (G (d + u), 0.3 u, G (d + u) + 0.1 n)."""
    ends = np.array([[1], [0], [1]])
    return ends * G * ends.T + np.array([[0, 0, 0], [0, 0, 0.3], [0, 0.1, 0]])


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.floats(-6, 4), st.floats(-3, 0.9), st.floats(-4, -1), st.booleans())
def test_stability_and_poles_near_the_exact_limit(exponent, pole, distance, is_inside):
    """Under the gain k, dx = a x - k x(t - T) is stable up to k = hypot(a, w), tan(w T) = w / a."""
    T, w = 10**exponent, 1.5
    for _ in range(2000):
        w = np.arctan2(w, pole)
    k = np.hypot(pole, w) * (1 - 10**distance * (1 if is_inside else -1))
    check = cb.verify(cb.tf(1, [T, -pole], delay=T), -k)
    assert check.stable == is_inside and check.proof == "exact"
    rightmost = pole + lambertw(-k * np.exp(-pole))
    assert check.poles[0].real * T == pytest.approx(rightmost.real, abs=1e-9)
    assert np.isfinite(check.hinf_norm) == is_inside


def test_norms_with_delays():
    assert cb.hinf_norm(1 - 0.5 * cb.delay(2)) == pytest.approx(1.5)
    assert cb.hinf_norm(cb.feedback(1, cb.delay(1) * 1.01)) == np.inf
    assert cb.h2_norm((1 - cb.delay(1)) / (s + 1)) == pytest.approx(np.sqrt(1 - np.exp(-1)))
    assert cb.hinf_norm(cb.feedback(G)) == pytest.approx(abs(lag(X) / (1 + lag(X))).max(), 1e-4)
    assert cb.h2_norm(cb.tf(1, [1, -0.6], 1e-3, delay=0.5)) == pytest.approx(1.25)


def test_a_controller_with_a_delay_is_verified():
    C = 50 + 10 / s
    predictor = cb.feedback(C, 2 / (5 * s + 1) - G)
    check = cb.verify(G, -predictor)
    assert check.stable and not cb.verify(G, -C).stable
    x = X[:3000:300]
    assert check.closed_loop(x) == pytest.approx(lag(x) / (1 + lag(x) * predictor(x)))


@pytest.mark.parametrize(
    ("w1", "options"),
    [(W1, {"structure": cb.PI()}), (control.tf([0.5, 0.2], [1, 0]), {"tol": 0.03})],
)
def test_mixed_sensitivity_holds_with_the_true_delay(w1, options):
    design = cb.mixsyn(G, w1, 0.1, **options)
    assert design.value == pytest.approx(
        mixed_peak(lag(X), design, response(control.ss(w1), X), 0.1), 1e-4
    )
    assert design.value < (0.85 if "structure" in options else 0.74)
    if "structure" in options:
        assert design.status == "optimal" and "of this structure" in str(design)
    else:
        assert design.lower_bound is None and design.status != "optimal"
        assert all(step.lower_bound == -np.inf for step in design.history)
    assert abs(1 + lag(design.poles[0]) * design.controller(design.poles[0])) < 1e-6
    assert "true delays" in str(pickle.loads(pickle.dumps(design)))
    design.save("design.json")
    again = cb.load_design("design.json")
    assert again.value == design.value
    assert np.array_equal(again.closed_loop(X[:9]), design.closed_loop(X[:9]))


def test_an_optimum_that_exploits_every_approximation_is_not_the_end():
    design = cb.mixsyn(cb.delay(1), W1, 0.1, tol=0.03)
    assert design.value == pytest.approx(mixed_peak(np.exp(-X), design, response(W1, X), 0.1), 1e-3)
    assert design.value < 0.65
    unstable = cb.tf(1, [1, -1], delay=3)
    assert cb.verify(unstable, cb.stabilize(unstable)).stable


@pytest.mark.parametrize("w1", [(s + 0.2) / s, 0.3 / s])
def test_loop_shaping(w1):
    design, x = cb.ncfsyn(G, w1, tol=0.03), X[::40]
    g, k = lag(x) * w1(x), response(design.controller, x) / w1(x)
    gains = np.hypot(1, abs(g)) * np.hypot(1, abs(k)) / abs(1 + g * k)
    assert design.value == pytest.approx(gains.max(), 2e-3)
    assert design.lower_bound is None and cb.verify(G, design).stable


def test_generalized_plants():
    model = generalized(cb.tf(1, [1, -1], delay=0.5))
    plant = cb.Plant.from_system(model, 1, 1)
    assert "1 state, 1 delay" in repr(plant)
    assert plant.to_system()(X[:3]) == pytest.approx(model(X[:3]))
    design = cb.h2syn(plant)
    g, k = np.exp(-0.5 * X) / (X - 1), response(design.controller, X)
    density = (
        abs(g) ** 2 * (1 + 0.09 * abs(k) ** 2 + 0.01 * abs(k) ** 2) + 9e-4 * abs(k) ** 2
    ) / abs(1 - g * k) ** 2
    assert design.value == pytest.approx(np.sqrt(np.trapezoid(density, X.imag) / np.pi), 5e-3)
    sweep = cb.order_sweep(model, 1, 1, max_order=0)
    assert sweep.lower_bound is None
    assert sweep.values[0] == pytest.approx(cb.verify(plant, sweep.designs[0]).hinf_norm)


def test_the_fastest_decay_is_the_true_one():
    """The double root of s - 1 + k exp(-s T) lies at 1 - 1 / T, and no gain does better."""
    design = cb.stabilize(cb.tf(1, [1, -1], delay=0.5), order=0, decay="max")
    assert -1 <= design.value < -0.99


def test_sampled_delays():
    short, long = G.discretize(0.4), G.discretize(0.004)
    design = cb.stabilize(short, damping=0.1, max_pole=1e3)
    assert isinstance(design.closed_loop, control.StateSpace)
    assert cb.mixsyn(short, cb.makeweight(100, 0.2, 0.5, dt=0.4), 0.1).status == "optimal"
    design = cb.mixsyn(long, cb.makeweight(100, 0.2, 0.5, dt=0.004), 0.1, structure=cb.PI())
    assert design.value == pytest.approx(cb.mixsyn(G, W1, 0.1, structure=cb.PI()).value, 5e-3)
    counted = cb.tf(1, [1, -0.5], True, delay=3) * cb.tf(1, 1, 0.1)
    assert counted(2.0) == pytest.approx(1 / 1.5 / 8)


def test_only_what_is_proved_for_the_true_delay_is_infeasible():
    hidden = cb.ss([[1, 0], [0, -1]], [[0], [1]], [[1, 1]], 0, delay=1)
    with pytest.raises(cb.InfeasibleError, match="s = 1 cannot be reached"):
        cb.stabilize(hidden)
    # The approximation of order 2 has zeros at these poles; the true delay has none.
    assert cb.stabilize(cb.tf(1, [1, -6, 12], delay=1)).value < 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cb.stabilize(G, damping=0.5), "infinitely many poles"),
        (lambda: cb.mixsyn(G, W1, max_pole=50), "infinitely many poles"),
        (lambda: cb.stabilize(G, order=0, bounds=(-1, 1), method="tuan-apkarian"), "without delay"),
        (lambda: cb.builders.output_feedback(G), "delays"),
        (lambda: cb.mixsyn(G, G), "w1 has a delay"),
        (lambda: cb.stabilize(G, initial=G), "initial has a delay"),
        (lambda: cb.mixsyn(cb.delay(1) * (1 / (s + 1)), 1, 1, s + 1), "after its last delay"),
    ],
)
def test_what_cannot_honour_a_delay_says_so(call, message):
    with pytest.raises(cb.InputError, match=message):
        call()


def test_an_edited_delay_is_found():
    cb.mixsyn(G, W1, 0.1, structure=cb.PI()).save("design.json")
    text = Path("design.json").read_text()
    record = json.loads(text)
    del record["plants"][0]["delays"]
    for edited in (
        text.replace('"time": 1.5', '"time": 1.4'),
        text.replace("1.5,", "2.5,").replace("1.5}", "2.5}"),
        json.dumps(record),
    ):
        Path("edited.json").write_text(edited)
        with pytest.raises(cb.InputError):
            cb.load_design("edited.json")


def test_verify_takes_a_pid_design():
    design = cb.pidtune(G, cb.PI(), Ms=1.6)
    check, x = cb.verify(G, design), X[:3000:300]
    assert check.stable
    assert check.closed_loop(x) == pytest.approx(lag(x) / (1 + lag(x) * design.controller(x)))


def test_figures_show_the_true_delay():
    design = cb.mixsyn(G, W1, 0.1, structure=cb.PI())
    times, outputs = design.plot("step").axes[0].lines[0].get_data()
    assert not np.any(outputs[times < 1.49]) and outputs[-1] > 0.9
    (opened,) = (x for x in design.plot("poles").axes[0].lines if x.get_label() == "open loop")
    assert opened.get_xdata() == pytest.approx([-0.2])
