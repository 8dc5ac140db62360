"""Design against unmodelled dynamics. With one loop, mu and the worst gain have formulas."""

import dataclasses
import functools
import json
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import Phase, given, settings, strategies as st
from scipy.optimize import minimize

import ctrlbmi as cb
from ctrlbmi.synthesis import mu_recheck

DELTA = cb.UncertainDynamics("delta", (1, 1))
ERROR, WEIGHT = control.tf([1, 0.2], [0.5, 1]), control.tf([0.5, 0.2], [1, 0.01])
LAG, S = control.tf(1, [1, 1]), 1j * np.geomspace(1e-5, 1e5, 4000)


def tracking(G, weight=WEIGHT):
    """From (r, u) to the weighted error and the error."""
    return (np.eye(2, 1) * cb.ss(weight) + np.eye(2, 1, -1)) * (np.eye(1, 2) - G * np.eye(1, 2, 1))


def parts(G, K, s=S, weight=WEIGHT, error=ERROR):
    """|weight S| and |error T| at the points s, from G's values there."""
    L = G * K(s)
    return abs(weight(s) / (1 + L)), abs(error(s) * L / (1 + L))


@pytest.fixture(scope="module")
def design():
    return cb.musyn(tracking(LAG * (1 + ERROR * DELTA)), 1, 1)


def test_the_value_is_just_above_the_true_mu(design):
    true = sum(parts(LAG(S), design.controller)).max()
    assert true <= design.value <= 1.005 * true
    assert design.objective == "mu" and design.lower_bound <= design.value
    assert "proved" in str(design) and design.controller.nstates <= 4


def test_it_beats_mixed_sensitivity(design):
    K = cb.mixsyn(LAG, WEIGHT, None, ERROR).controller
    assert design.value < sum(parts(LAG(S), K)).max()


def test_the_worst_case_is_of_the_declared_set(design):
    performance, stability = parts(LAG(S), design.controller)
    true = (performance / (1 - stability)).max()
    assert design.worst_case.lower_bound <= true * 1.001
    assert true <= design.worst_case.upper_bound <= 1.02 * true


@functools.cache
def least_mu_of_order_one():
    def mu(x):
        return sum(parts(LAG(S[::8]), control.tf(np.exp(x[:2]), [1, np.exp(x[2])]), S[::8])).max()

    return minimize(mu, [-1, -1, -4], method="Nelder-Mead", options={"maxfev": 300}).fun


@settings(max_examples=2, phases=[Phase.generate])
@given(st.sampled_from([1e-3, 2e4]), st.sampled_from([1e-6, 3e4]), st.booleans())
def test_units_and_sampling_hardly_change_mu(speed, gain, is_sampled):
    dt, s = 0.01 / speed, control.tf("s") / speed
    systems = [gain / (s + 1), (0.5 * s + 0.2) / (s + 0.01), (s + 0.2) / (0.5 * s + 1)]
    G, weight, error = (control.c2d(each, dt, "tustin") if is_sampled else each for each in systems)
    found = cb.musyn(tracking(G * (1 + error * DELTA), weight), 1, 1, order=1, starts=1)
    points = np.exp(S[abs(S) < 314] * speed * dt) if is_sampled else S * speed
    true = sum(parts(G(points), found.controller, points, weight, error)).max()
    assert true <= found.value <= min(1.005 * true, 1.01 * least_mu_of_order_one())


def test_real_ranges_shrink_with_mu_and_delays_are_true():
    k = cb.Uncertain("k", 0.5, 2, nominal=1)
    found = cb.musyn(
        tracking(k * LAG * cb.delay(1) * (1 + ERROR * DELTA)),
        1,
        1,
        structure=cb.PI(),
        initial={"kp": 0.3, "ki": 0.2},
    )
    gains = 1 + np.linspace(-0.5, 1, 21) / found.value
    true = max(sum(parts(each * LAG(S) * np.exp(-S), found.controller)).max() for each in gains)
    assert true <= found.value <= 1.01 * true
    assert set(found.parameters) == {"kp", "ki"}


def test_a_plant_in_real_parameters_alone():
    a = cb.Uncertain("a", -1, 1)
    plant = cb.Plant(A=a, B1=1, B2=1, C1=[1, 0], C2=1, D12=[0, 1])
    found = cb.musyn(plant, order=0, bounds=(-3, 0), initial=-2.0)
    # The norm is sqrt(1 + K^2) / (-K - 1 / mu), which the bound on K keeps from its least.
    assert found.controller.D.item() == pytest.approx(-3, abs=0.02)
    assert (1 + 10**0.5) / 3 <= found.value <= 1.005 * (1 + 10**0.5) / 3


def test_with_no_blocks_mu_is_the_norm():
    plant = cb.examples.two_mass()
    found = cb.musyn(plant)
    assert found.status == "optimal" and found.value == pytest.approx(cb.hinfsyn(plant).value)


def test_a_saved_design_is_proved_again(design):
    design.save("design.json")
    loaded = cb.load_design("design.json")
    assert loaded.value == pytest.approx(design.value, rel=1e-12) and loaded.objective == "mu"
    assert str(loaded).startswith("Verified")
    record = json.loads(Path("design.json").read_text())
    Path("design.json").write_text(json.dumps(record | {"value": 0.98 * design.value}))
    with pytest.raises(cb.InputError, match="its mu is at least"):
        cb.load_design("design.json")


def test_a_saved_mu_that_is_not_proved_again_is_not_called_proved(design, monkeypatch):
    design.save("design.json")
    monkeypatch.setattr(mu_recheck, "SECONDS", 1e-9)
    text = str(cb.load_design("design.json"))
    assert text.startswith("UNCHECKED") and "proved at" not in text


def test_the_printed_figures_are_still_bounds(design):
    text = str(dataclasses.replace(design, _value=0.9480001))
    assert "0.948001, proved" in text and "up to 1.05485 times" in text


def test_mixsyn_minimizes_the_worst_case_gain(design):
    found = cb.mixsyn(LAG * (1 + ERROR * DELTA), WEIGHT, order=2, starts=1)
    performance, stability = parts(LAG(S), found.controller)
    true = (performance / (1 - stability)).max()
    assert stability.max() < 1 and true <= found.value <= 1.005 * true
    assert found.value <= 1.01 * design.worst_case.upper_bound and "D-K" in found.method


def test_what_cannot_be_done_is_named():
    model = tracking(LAG * (1 + ERROR * DELTA))
    with pytest.raises(cb.InputError, match="one model"):
        cb.musyn([model, model], 1, 1)
    with pytest.raises(cb.InputError, match="nmeas"):
        cb.musyn(model)
    with pytest.raises(cb.InputError, match="method"):
        cb.musyn(model, 1, 1, method="global")
    with pytest.raises(cb.NotFoundError, match="whole uncertain set"):
        cb.hinfsyn(tracking(cb.tf(1, [1, -1]) * (1 + 1.5 * DELTA)), 1, 1, order=0, starts=1)
