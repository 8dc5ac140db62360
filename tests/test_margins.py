"""Gain, phase, delay and disk margins, against closed forms and perturbed loops."""

import math
import pickle

import control
import numpy as np
import pytest
from diagrams import swept_peak
from hypothesis import assume, given, strategies as st

import ctrlbmi as cb
from ctrlbmi.analysis import checked_diagram, control_margins

s, z, INF = control.tf("s"), control.tf([1, 0], [1], 0.1), math.inf


def decibels(factor):
    return 20 * math.log10(factor)


def figures(found):
    return [*found.gain_db, found.phase_deg, found.delay, found.disk]


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@pytest.mark.parametrize(
    ("L", "down", "up", "phase", "delay"),
    [
        (0.5 / s * cb.delay(1), -INF, decibels(math.pi), 90 - math.degrees(0.5), math.pi - 1),
        (2 / (s - 1), decibels(0.5), INF, 60, math.pi / 3 / 3**0.5),
        (1 / (s + 1), -INF, INF, 180, INF),
        (4 / (s + 1) ** 3 / 8, -INF, decibels(16), INF, INF),
        (-0.5 / (s + 1), -INF, decibels(2), INF, INF),
        (0.5 * cb.delay(3), -INF, decibels(2), INF, INF),
        (control.tf(2, 1), -INF, INF, INF, 0),
        ((2 * s + 3) / (s + 1), -INF, INF, INF, 0),
        ((1 - 0.25 * s) / (s + 2), -INF, decibels(4), INF, INF),
        (s / (s**2 + 2), -INF, INF, 90, math.pi / 4),
        (1 / (z - 1), -INF, decibels(2), 60, 0.1),
        (control.tf(2, 1, 0.1), -INF, INF, INF, 0),
        (0 * s / (s + 1), -INF, INF, INF, INF),
    ],
)
def test_margins_in_closed_form(L, down, up, phase, delay):
    found = cb.margins(L)
    assert found.stable and found.proof == "exact"
    for value, truth in zip(figures(found), (down, up, phase, delay), strict=False):
        assert value == pytest.approx(truth, rel=1e-6)
        assert abs(value) <= abs(truth)


def test_the_frequencies_are_those_of_the_crossings():
    found = cb.margins(0.5 / s * cb.delay(1))
    assert found.gain_omega[1] == pytest.approx(math.pi / 2) and math.isnan(found.gain_omega[0])
    assert found.phase_omega == found.delay_omega == pytest.approx(0.5)
    assert cb.margins(1 / (z - 1)).gain_omega[1] == pytest.approx(math.pi / 0.1)


def is_stable(L, factor=1.0):
    num, den = L.num[0][0], L.den[0][0]
    poles = np.roots(np.polyadd(den, factor * num))
    return abs(poles).max() < 1 if L.dt else poles.real.max() < 0


@given(
    decades(-3, 4),
    st.integers(1, 3),
    decades(-3, -1),
    st.floats(3, 30),
    st.floats(1.2, 20),
    st.booleans(),
)
def test_the_gain_and_phase_may_change_just_so_far(wc, integrators, zeta, lead, mode, sampled):
    x = s if sampled else s / wc
    L = (x + 1 / lead) ** (integrators - 1) / x**integrators / (x / lead + 1)
    L = (
        L
        * (x**2 + 2 * zeta * mode * x + (0.9 * mode) ** 2)
        / (x**2 + 2 * zeta * mode * x + mode**2)
    )
    if sampled:
        L = control.c2d(L, 0.1, "tustin") / z
        L = control.tf(L.num, L.den, 0.1 / wc)
    assume(is_stable(L))
    found = cb.margins(L)
    for db in np.clip(found.gain_db, -60, 60):
        assert all(is_stable(L, 10 ** (share * db / 20)) for share in np.linspace(0, 0.999, 30))
        assert abs(db) == 60 or not is_stable(L, 10 ** (1.0001 * db / 20))
    turns = np.exp(1j * np.radians(found.phase_deg) * np.linspace(0, 0.999, 30))
    assert all(is_stable(L, turn) for turn in turns)
    assert not is_stable(L, np.exp(1.0001j * np.radians(found.phase_deg)))


@given(decades(-3, 3), st.floats(0.05, 0.5), st.floats(2.5, 60), decades(-3, -1))
def test_a_delay_before_a_resonance_against_a_sweep(delay, gain, mode, zeta):
    x = s * delay
    G = gain / x * (x**2 + 3 * zeta * mode * x + mode**2) / (x**2 + 2 * zeta * mode * x + mode**2)
    G = G * (1 + 0.1 * x) / (1 + 0.01 * x)
    found = cb.margins(G * cb.delay(delay))
    omega = np.unique(np.r_[0.01:100:0.002, mode * (1 + zeta * np.linspace(-9, 9, 999))]) / delay

    def loop(w):
        return G(1j * w) * np.exp(-1j * w * delay)

    L = loop(omega)
    k = np.flatnonzero(L.imag[:-1] * L.imag[1:] < 0)
    real = (L[k] - L.imag[k] * (L[k + 1] - L[k]) / (L.imag[k + 1] - L.imag[k])).real
    assert found.gain_db[1] == pytest.approx(-decibels(-real.min()), rel=1e-4)
    assert abs(loop(found.delay_omega)) == pytest.approx(1)
    assert loop(found.delay_omega) * np.exp(-1j * found.delay_omega * found.delay) == pytest.approx(
        -1
    )
    peak = swept_peak(lambda w: abs(1 / (1 + loop(w)) - 0.5), omega)
    assert found.disk == pytest.approx(1 / peak, rel=1e-6) and found.disk <= 1 / peak


@pytest.mark.parametrize("G", [2 / (s - 1), 3 * (s + 1) / s**2, (s + 0.1) / (s**2 + 1)])
def test_the_delay_margin_is_where_stability_ends(G):
    delay = cb.margins(G).delay
    assert cb.margins(G * cb.delay(delay)).stable
    assert not cb.margins(G * cb.delay(delay * (1 + 1e-9))).stable


def test_thousands_of_samples_of_delay():
    n, h = 5000, 1e-4
    found = cb.margins(control.tf(h, [1, -1], h) * cb.delay(n * h, dt=h))
    assert found.gain_db[1] == pytest.approx(decibels(2 * math.sin(math.pi / (4 * n + 2)) / h))
    angle = 2 * math.asin(h / 2)
    assert found.phase_deg == pytest.approx(90 - math.degrees((n + 0.5) * angle))


def test_a_delay_in_a_side_path_leaves_the_gain_margin_infinite():
    assert cb.margins(3 / (s + 1) * (1 + 0.1 / (s + 1) * cb.delay(1))).gain_db == (-INF, INF)


def test_the_spinning_satellite():
    found = cb.margins(([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], np.zeros((2, 2))))
    assert found.disk == pytest.approx(0.0998, abs=5e-5) and math.isnan(found.delay)
    assert found.gain_db[1] == pytest.approx(decibels((2 + found.disk) / (2 - found.disk)))
    assert found.phase_deg == pytest.approx(math.degrees(2 * math.atan(found.disk / 2)))
    assert "in all loops at once" in repr(found)


def test_an_unstable_loop_has_no_margins():
    for L in (0.5 / (s - 1), 1 / s**2, 2 / s * cb.delay(1), 1.0 * cb.delay(1)):
        found = cb.margins(L)
        assert not found.stable and figures(found) == [0] * 5 and "NOT stable" in repr(found)


def test_bad_loops_are_named():
    with pytest.raises(cb.InputError, match="2 inputs and 1 output"):
        cb.margins(([[-1]], [[1, 1]], [[1]], [[0, 0]]))
    with pytest.raises(cb.InputError, match="ill-posed"):
        cb.margins(-s / (s + 1))
    with pytest.raises(cb.InputError, match="L must be"):
        cb.margins("L")


@pytest.mark.parametrize(
    "L",
    [
        20 * (s + 1) ** 2 / s**3 / (s / 50 + 1) ** 2,
        2 / (s - 1) * cb.delay(0.3),
        3e3 / s / (s**2 + 0.5 * s + 1e4) * cb.delay(1),
        (z - 0.5) / (z - 0.9),
        0.01 / (z - 1) * cb.delay(5, dt=0.1),
    ],
)
def test_floating_point_agrees_with_the_proof(L, monkeypatch):
    proved = cb.margins(L)
    monkeypatch.setattr(checked_diagram, "MOST_EXACT", -1)
    found = cb.margins(L)
    assert found.proof == "floating-point"
    assert figures(found) == pytest.approx(figures(proved), rel=1e-5)


def test_a_large_loop():
    n = 200
    found = cb.margins((np.eye(n, k=-1) - np.eye(n), np.eye(n, 1), 0.9 * np.eye(n)[-1:], [[0]]))
    assert found.proof == "floating-point"
    assert found.gain_db[1] == pytest.approx(-decibels(0.9 * math.cos(math.pi / n) ** n), rel=1e-5)


def test_the_margins_of_designs_are_at_the_controls():
    G = 200 / (10 * s + 1) / (0.05 * s + 1) ** 2
    for design in (cb.mixsyn(G, (s / 1.5 + 10) / (s + 1e-3), 1), cb.ncfsyn(G, (s + 2) / s)):
        gain, phase, _, _ = control.margin(G * design.controller)
        assert design.margins.gain_db[1] == pytest.approx(decibels(gain), rel=1e-5)
        assert design.margins.phase_deg == pytest.approx(phase, rel=1e-5)
        assert f"phase {phase:.3g} degrees" in repr(design)
        assert figures(cb.verify(G, design).margins) == pytest.approx(figures(design.margins))


def test_several_plants_give_the_worst_of_each():
    plants = [control.ss(k / (s - 1) / (lag * s + 1) ** 2) for k, lag in ((1, 0.02), (2, 0.06))]
    design = cb.stabilize(plants, 1, 1, order=0)
    each = [cb.margins(-design.controller * plant) for plant in plants]
    least = np.min([np.abs(figures(found)) for found in each], axis=0)
    assert np.abs(figures(design.margins)) == pytest.approx(least)


def test_a_summary_has_one_row_and_never_fails(monkeypatch):
    G = control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    assert "disk 0.0998" in repr(cb.verify(G, -np.eye(2)))
    assert "margins" not in repr(cb.verify(G, np.eye(2)))
    monkeypatch.setattr(control_margins, "SUMMARY_SECONDS", -1.0)
    assert "not computed" in repr(cb.verify(G, -np.eye(2)))


def test_results_pickle():
    found, check = cb.margins(2 / (s - 1)), cb.verify(1 / (s - 1), -2)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    assert figures(pickle.loads(pickle.dumps(check)).margins) == figures(found)
