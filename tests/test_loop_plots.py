"""The panels of a loop, on plain data with true delays."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from figures import labelled
from hypothesis import given, settings, strategies as st
from scipy.special import factorial

import ctrlbmi as cb
from ctrlbmi.analysis.margins import Margins
from ctrlbmi.models.system import System
from ctrlbmi.models.weighted import series
from ctrlbmi.plots.loops import loop_panels
from ctrlbmi.plots.systems import FloatSystem, Loop

s = control.tf("s")


def system(G):
    G = control.ss(G)
    return System(G.A, G.B, G.C, G.D, G.dt or 0)


def delayed_loop(G, delay, K):
    G = system(G)
    late = System.from_matrix(np.array([[0.0, 1], [1, 0]]), 1, G.dt)
    K = system(K * control.tf(1, 1, G.dt))
    return Loop(FloatSystem.of(series(late, G), (delay,)), K, ("y",), ("u",))


def drawn(loop, name):
    figure, ax = plt.subplots()
    loop_panels([loop], lambda: Margins(True, 1, "exact"))[name](ax)
    plt.close(figure)
    return figure.axes


def longest(ax):
    return max(ax.lines, key=lambda line: len(line.get_xdata())).get_data()


@settings(max_examples=5)
@given(st.floats(-4, 4), st.floats(-1.5, 1.5))
def test_bode_has_the_gain_and_the_whole_phase_of_a_delay(speed, ratio):
    lag = 10.0**speed
    delay = lag * 10.0**ratio
    k = 0.4 / (lag + delay)
    gain, phase = drawn(delayed_loop(1 / (lag * s + 1), delay, k / s), "bode")
    omega, dB = longest(gain)
    assert dB == pytest.approx(20 * np.log10(k / omega / np.hypot(1, lag * omega)), abs=1e-6)
    omega, degrees = longest(phase)
    expected = -90 - np.degrees(np.arctan(lag * omega) + delay * omega)
    shown = expected > phase.get_ylim()[0]
    assert degrees[shown] == pytest.approx(expected[shown], abs=1e-6)
    assert np.abs(np.diff(degrees[shown])).max() < 10
    low, high = gain.get_xlim()
    assert low < k / 3 and expected[omega <= high][-1] < -180


def test_nyquist_follows_a_long_delay_and_touches_the_circle():
    G, K = 1 / (s + 1) ** 3, 0.164 + 0.02662 / s
    axes = drawn(delayed_loop(G, 15.0, K), "nyquist")
    omega = np.geomspace(1e-2, 3, 4000)
    L = (G * K)(1j * omega) * np.exp(-15j * omega)
    x, y = labelled(axes, "L").get_data()
    points = (x + 1j * y)[np.isfinite(x)]
    assert np.abs(L[::10, None] - points).min(axis=1).max() < 0.08 * np.abs(L).max()
    assert np.abs(np.diff(points)[np.abs(points[1:]) < 0.2]).max() < 0.02
    x, y = labelled(axes, "Ms = 1.4").get_data()
    assert np.hypot(x + 1, y) == pytest.approx(np.abs(1 + L).min(), rel=1e-5)
    assert np.abs(1 + points).min() == pytest.approx(np.abs(1 + L).min(), rel=1e-3)


@pytest.mark.parametrize("name", ["setpoint", "load"])
def test_steps_are_those_of_the_true_delay(name):
    k, axes = 0.3, drawn(delayed_loop(1 / s, 2.0, 0.3), name)

    def tracking(t):  # the series in k exp(-2 s) / s
        n = np.arange(1, 40)[:, None]
        return -((-k * np.maximum(t - 2 * n, 0)) ** n / factorial(n)).sum(axis=0)

    (t, y), (_, u) = (labelled(axes, signal).get_data() for signal in "yu")
    assert 10 < t[-1] < 30
    if name == "setpoint":
        assert y == pytest.approx(tracking(t), abs=1e-4)
        assert u[1:] == pytest.approx(k * (1 - tracking(t[1:])), abs=1e-4)
    else:
        assert y == pytest.approx(tracking(t) / k, abs=1e-4)
        assert u == pytest.approx(-tracking(t), abs=1e-4)


@pytest.mark.parametrize("samples", [3, 200])
def test_a_sampled_loop_with_a_delay(samples):
    dt, k = 1e-3, 0.4 / samples
    loop = delayed_loop(control.tf(1, [1, -1], dt), float(samples), k)
    t, y = labelled(drawn(loop, "setpoint"), "y").get_data()
    expected = np.zeros(round(t[-1] / dt) + 1)
    for n in range(samples, len(expected) - 1):
        expected[n + 1] = expected[n] + k * (1 - expected[n - samples])
    assert y == pytest.approx(expected[np.round(t / dt).astype(int)], abs=1e-4)
    assert y[-1] == pytest.approx(1, abs=0.02) and len(expected) < 20 * samples
    omega, dB = longest(drawn(loop, "bode")[0])
    assert dB == pytest.approx(20 * np.log10(k / 2 / np.sin(omega * dt / 2)), abs=1e-6)


def test_the_loop_of_a_generalized_plant_is_minus_k_times_g():
    plant = cb.examples.two_mass()
    design = cb.hinfsyn(plant)
    L = -design.controller * control.ss(plant.A, plant.B2, plant.C2, plant.D22)
    gain, phase = design.plot("bode").axes
    (omega, dB), (_, degrees) = longest(gain), longest(phase)
    near = dB < 60
    drawn_L = 10 ** (dB / 20) * np.exp(1j * np.radians(degrees))
    assert drawn_L[near] == pytest.approx(L(1j * omega[near]), rel=1e-5)
    assert degrees[0] == pytest.approx(-180, abs=20)  # a free mass


def test_several_loops_step_in_turn():
    G = control.ss(np.diag([-1.0, -2]), np.eye(2), [[1, 0.5], [-0.4, 2]], 0)
    design = cb.mixsyn(G, cb.makeweight(100, 1, 0.5), 0.1)
    L = design.controller * G
    axes = design.plot("load").axes
    t, y = labelled(axes, "y[1]").get_data()
    grid = np.linspace(0, t[-1] / 2, 2001)
    loaded = control.feedback(G, design.controller)
    first = control.step_response(loaded, np.linspace(0, t[-1], 4001)).outputs[1]
    expected = np.interp(t, np.linspace(0, t[-1], 4001), first[0])
    expected += np.interp(t - grid[-1], grid, first[1, :2001], left=0)
    assert y == pytest.approx(expected, abs=2e-3)
    (ax,) = design.plot("bode").axes
    omega, dB = labelled([ax], "singular value 2").get_data()
    least = np.linalg.svd(L(1j * omega).transpose(2, 0, 1), compute_uv=False)[:, 1]
    assert dB == pytest.approx(20 * np.log10(least), abs=1e-5)
    x, y = labelled(design.plot("nyquist").axes, "eigenvalues").get_data()
    loci = np.linalg.eigvals(L(1j * np.geomspace(0.5, 20, 30)).transpose(2, 0, 1))
    assert np.nanmin(np.abs(loci.reshape(-1, 1) - x - 1j * y), axis=1).max() < 0.1
