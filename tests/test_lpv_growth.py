"""Polynomial Lyapunov functions, discrete time, and the bracket on the growth."""

import math
import pickle
from dataclasses import replace

import control
import matplotlib.pyplot as plt
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.linalg import block_diag, expm
from systems import seeds

import ctrlbmi as cb
from ctrlbmi.proofs.lpv import is_certificate, is_nilpotent, least_growth
from ctrlbmi.proofs.polynomial_lyapunov import LyapunovPolynomial, bounds_growth

oscillator, TWO = cb.examples.switched_oscillator, np.array(cb.examples.two_matrices())
RADIUS = math.sqrt(max(abs(np.linalg.eigvals(TWO[0] @ TWO[1]))))
SHIFT = np.eye(3, k=1)
few = settings(max_examples=8)


def curve(ax, label):
    return next(line.get_data() for line in ax.lines if line.get_label().startswith(label))


def sampled(k, dt=1e-4):
    return expm(np.array(oscillator(k)) * dt)


@mpmath.workdps(60)
def true_growth(vertices, weights, durations, discrete):
    flow = mpmath.eye(len(vertices[0]))
    for row, time in zip(weights.tolist(), durations.tolist(), strict=True):
        A = sum(mpmath.matrix(M.tolist()) * w for w, M in zip(row, vertices, strict=True))
        flow = (A ** int(time) if discrete else mpmath.expm(A * time)) * flow
    radius = max(map(abs, mpmath.eig(flow, left=False, right=False)))
    rate = mpmath.log(radius) / mpmath.fsum(durations.tolist())
    return mpmath.exp(rate) if discrete else rate


def assert_reached(witness, vertices):
    true = true_growth(vertices, witness.weights, witness.durations, bool(witness.dt))
    assert witness.growth <= true <= witness.growth + 1e-10 * abs(true)


def assert_falls(V, vertices, dt, step=0.01):
    """On random states, V is positive and each vertex raises it by less than its rate."""
    x = np.random.default_rng(0).normal(size=(300, len(vertices[0]))) @ np.linalg.inv(V.transform).T
    assert (V(x) > 0).all()
    for A in vertices:
        flow, factor = (A, V.rate) if dt else (expm(A * step), math.exp(V.rate * step))
        assert (V(x @ flow.T) < factor**V.degree * V(x) * (1 + 1e-11)).all()


@pytest.mark.parametrize(
    ("degree", "k"), [(2, 3.828), (4, 5.738), (6, 6.213), (10, 6.646), (16, 6.795), (28, 6.918)]
)
def test_each_degree_reaches_its_limit_on_the_oscillator(degree, k):
    result = cb.lpv_stability(oscillator(k), degree=degree)
    assert (result.stable, result.form, result.lyapunov) == (True, "polynomial", None)
    assert (result.polynomial.degree, result.polynomial.rate <= 0) == (degree, True)
    assert_falls(result.polynomial, oscillator(k), 0)


def test_polynomials_follow_only_where_no_form_is_named():
    assert cb.lpv_stability(oscillator(6.9), starts=1).form == "polynomial"
    assert cb.lpv_stability(oscillator(5.75), degree=4).stable is None
    result = cb.lpv_stability(oscillator(4.5))
    assert (result.form, len(result.lyapunov), result.polynomial) == ("max", 2, None)


def test_a_margin_with_no_form_and_its_bracket():
    assert len(cb.lpv_margin(oscillator, (4, 4.5), starts=1).lyapunov) == 2  # pieces suffice
    result = cb.lpv_margin(oscillator, (6.8, 26.8), starts=1)
    assert 6.9 < result.value < 6.985 < result.upper_bound < 6.986
    assert np.array_equal(result.vertices, oscillator(result.value))
    assert_falls(result.polynomial, result.vertices, 0)
    ax = result.plot("bracket").axes[0]
    assert curve(ax, "proved stable")[0][-1] == result.value
    assert curve(ax, "proved unstable")[0][0] == result.upper_bound
    assert result.polynomial(np.transpose(curve(result.plot().axes[0], "V(x)"))) == pytest.approx(1)


@pytest.mark.parametrize("form", ["max", "min", "polynomial"])
@pytest.mark.parametrize("vertices", [TWO / 3.93, sampled(4.3)], ids=["coarse", "10 kHz"])
def test_discrete_time_beyond_one_quadratic(vertices, form):
    result = cb.lpv_stability(vertices, form=form, dt=True)
    assert result.stable is True
    if form == "polynomial":
        assert result.polynomial.degree > 2
        assert_falls(result.polynomial, vertices, True)
        return
    x = np.random.default_rng(0).normal(size=(500, 2))
    for share in np.linspace(0, 1, 9):
        after = x @ (share * vertices[0] + (1 - share) * vertices[1]).T
        levels = np.einsum("sti,pij,stj->pst", [x, after], result.lyapunov, [x, after])
        assert (np.diff(getattr(levels, form)(axis=0), axis=0) < 0).all()


@pytest.mark.parametrize("vertices", [TWO / 3.917, sampled(7)], ids=["coarse", "10 kHz"])
def test_discrete_witnesses(vertices):
    result = cb.lpv_stability([control.ss(A, [[0], [1]], [1, 0], 0, 1e-4) for A in vertices])
    assert (result.stable, result.dt, result.witness.kind) == (False, 1e-4, "switching")
    assert result.witness.growth > 1
    assert_reached(result.witness, vertices)


def test_a_discrete_margin():
    result = cb.lpv_margin(lambda gain: gain * TWO, (0.25, 0.3), form="polynomial", dt=True)
    assert 0.9999 / RADIUS < result.value < 1 / RADIUS < result.upper_bound < 1.0001 / RADIUS


@pytest.mark.parametrize("units", [1, 1e9])
def test_the_two_matrices(units):
    vertices = TWO * [[1, units], [1 / units, 1]]
    result = cb.lpv_growth(vertices, dt=True)
    assert (result.status, result.stable) == ("optimal", False)
    assert result.lower_bound == pytest.approx(RADIUS, rel=1e-10)
    assert result.lower_bound < RADIUS < result.upper_bound < 1.001 * result.lower_bound
    assert_reached(result.witness, vertices)
    twin = pickle.loads(pickle.dumps(result))
    assert repr(twin) == repr(result)
    assert_falls(twin.polynomial, vertices, True)


def test_fast_sampling_gives_the_continuous_exponent():
    rate = cb.lpv_growth(oscillator(5), abs_gap=0.02)
    radius = cb.lpv_growth(sampled(5), dt=1e-4, abs_gap=2e-6)
    assert (rate.stable, radius.stable, rate.gap <= 0.02, radius.gap <= 2e-6) == (True,) * 4
    assert math.log(radius.lower_bound) / 1e-4 == pytest.approx(rate.lower_bound, rel=1e-4)
    assert_reached(rate.witness, oscillator(5))


@pytest.mark.parametrize(
    ("vertices", "dt", "true"),
    [
        ([-2, 0.5], 0, 0.5),
        ([-2, 0.5], True, 2),
        ([SHIFT, 2 * SHIFT], True, 0),
        ([np.zeros((2, 2))], 0, 0),
        ([SHIFT - np.eye(3)], 0, -1),
        ([SHIFT + np.eye(3) / 2], True, 0.5),
        ([[[0, 1], [0, 0]], [[0, 0], [1, 0]]], True, 1),
        ([[[-1, 1], [0, -1]], [[-1, 0], [1, -1]]], 0, -0.5),
        ([[[1, 1], [0, 1]], [[1, 0], [1, 1]]], True, (1 + 5**0.5) / 2),
        ([[[-1e4, 1], [0, -1e-4]], [[-2e4, 0], [0, -1e-3]]], 0, -1e-4),
        ([block_diag(A, 0.5) + 1e3 * np.eye(3, k=2) for A in TWO], True, RADIUS),
    ],
)
def test_degenerate_families(vertices, dt, true):
    result = cb.lpv_growth(vertices, dt=dt)
    assert result.status == "optimal"
    assert result.lower_bound <= true <= result.upper_bound
    assert result.gap <= 1e-3 * abs(true) + 1e-299


@pytest.mark.parametrize("dt", [0, True])
def test_the_figure_of_a_nilpotent_system(dt):
    result = cb.lpv_growth([SHIFT], dt=dt, abs_gap=0.1)
    bracket = next(ax for ax in result.plot().axes if ax.get_title().startswith("Bounds"))
    assert curve(bracket, "proved at most")[0][-1] == result.upper_bound


@few
@given(seeds, st.sampled_from(["commuting", "triangular", "symmetric"]), st.booleans())
def test_families_whose_growth_is_that_of_a_vertex(seed, kind, dt):
    rng = np.random.default_rng(seed)
    n = {"commuting": 3, "triangular": 3, "symmetric": 10}[kind]
    M, d = rng.normal(size=(3, n, n)), 10 ** rng.uniform(-3, 3, n)
    vertices = {
        "commuting": np.array([M[0], M[0] @ M[0] - np.eye(n)]),
        "triangular": np.triu(M),
        "symmetric": M + M.mT,
    }[kind] * 10 ** rng.uniform(-3, 3)
    poles = np.linalg.eigvals(vertices)
    true = (abs(poles) if dt else poles.real).max()
    result = cb.lpv_growth(vertices * d / d[:, None], dt=dt, rel_gap=1e-3)
    assert result.lower_bound == pytest.approx(true, rel=1e-9)
    assert result.lower_bound <= result.upper_bound <= true + 1e-3 * abs(true)


@few
@given(seeds, st.integers(2, 3), st.booleans())
def test_no_path_grows_faster_than_is_proved(seed, n, dt):
    rng = np.random.default_rng(seed)
    vertices = rng.normal(size=(3, n, n))
    poles = np.linalg.eigvals(vertices)[:, :, None]  # no vertex shall be the fastest signal
    if dt:
        vertices /= abs(poles).max(axis=1, keepdims=True)
    else:
        vertices -= (1 + poles.real.max(axis=1, keepdims=True)) * np.eye(n)
    result = cb.lpv_growth(vertices, dt=dt, abs_gap=0.02)
    V = result.polynomial
    assert result.lower_bound <= result.upper_bound == V.rate
    assert_reached(result.witness, vertices)
    assert_falls(V, vertices, dt)
    sphere = rng.normal(size=(2000, n))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    levels = V(sphere @ np.linalg.inv(V.transform).T) ** (1 / V.degree)
    x, step = sphere[:50] @ np.linalg.inv(V.transform).T, 0.3
    for _ in range(100):  # each path takes the worst of some vertices and combinations
        options = np.tensordot(np.vstack([np.eye(3), rng.dirichlet([0.5] * 3, 3)]), vertices, 1)
        after = x @ (options / V.rate if dt else expm((options - V.rate * np.eye(n)) * step)).mT
        x = after[V(after).argmax(axis=0), np.arange(len(x))]
        assert np.linalg.norm(x @ V.transform.T, axis=1).max() < 1.1 * levels.max() / levels.min()


def test_several_quadratics_on_a_graph():
    vertices = np.array([block_diag(A, np.eye(6)) for A in TWO])
    result = cb.lpv_growth(vertices, dt=True, rel_gap=0.005)
    assert result.lower_bound < RADIUS < result.upper_bound < 1.005 * RADIUS
    V = result.polynomial
    assert len(V.grams) > 1
    assert_falls(V, vertices, True)
    assert not bounds_growth(vertices[::-1], V, True)


@pytest.mark.parametrize(("vertices", "dt"), [(np.array(oscillator(6)), 0), (TWO / 3.92, True)])
def test_a_tampered_polynomial_is_refused(vertices, dt):
    V = cb.lpv_stability(vertices, degree=6, dt=dt).polynomial
    assert bounds_growth(vertices, V, dt)
    for change in (
        {"rate": 0.999 if dt else -0.06},  # a signal is faster than this
        {"rate": np.nan},
        {"grams": -V.grams, "decreases": -V.decreases},
        {"grams": V.grams + 1e-9 * np.eye(4, k=1)},
        {"grams": np.eye(4)[None]},
        {"transform": np.ones((2, 2))},
        {"exponents": V.exponents[[0, 0, 2, 3]]},
    ):
        assert not bounds_growth(vertices, replace(V, **change), dt)
    assert not bounds_growth(1.01 * vertices if dt else np.array(oscillator(7)), V, dt)


def test_a_negative_polynomial_that_falls_is_refused():
    one = np.ones((1, 1, 1))
    V = LyapunovPolynomial(one[0], np.array([[2]]), -one, 4 * one[None], 0.0)
    assert not bounds_growth(one, V, False)
    assert bounds_growth(-one, replace(V, grams=one), False)


def test_discrete_multipliers_must_not_exceed_one():
    vertices, pieces = np.full((1, 1, 1), 1.1), np.array([[[1.0]], [[2.0]]])
    tau = np.array([[[0, 1.0], [0, 0]]])
    for form in ("max", "min"):
        assert not is_certificate(vertices, pieces, tau, form, True)
    assert is_certificate(vertices / 4, pieces, tau, "max", True)
    assert not is_certificate(vertices / 4, pieces, tau * (1 + 1e-15), "max", True)


@few
@given(seeds, st.integers(1, 3), st.booleans())
def test_a_signals_lower_bound_does_not_trust_the_estimate(seed, length, discrete):
    rng = np.random.default_rng(seed)
    vertices = rng.normal(size=(3, 3, 3)) - np.eye(3)
    weights, durations = np.eye(3)[:length], rng.integers(1, 4, length) * 1.0
    true = true_growth(vertices, weights, durations, discrete)
    for estimate in (float(true), float(true) + 1, float(true) - 1):
        assert true - 1e-9 < least_growth(vertices, weights, durations, estimate, discrete) <= true
    assert least_growth(vertices, weights, durations + 0.5, 1.0, True) is None
    assert not is_nilpotent(np.array([SHIFT, 1e-300 * SHIFT.T]))


def test_the_bounds_hold_when_time_runs_out():
    result = cb.lpv_growth(TWO, dt=True, time_limit=1e-9)
    assert result.status == "limit"
    assert 0 < result.lower_bound < RADIUS < result.upper_bound < 10


def test_the_worst_signal_of_three_states():
    result = cb.lpv_stability([block_diag(A, -1) for A in oscillator(8)])
    witness, ax = result.witness, plt.subplots()[1]
    assert result.plot(ax) is ax.figure
    times, x = curve(ax, "x[1]")
    end = np.abs(times - witness.durations.sum()).argmin()
    assert abs(x[end] / x[0]) == pytest.approx(math.exp(witness.growth * times[end]))
    with pytest.raises(cb.InputError, match="two states, not 3"):
        result.plot("level_set")


def system(dt):
    return control.ss(-0.5, 1, 1, 0, dt)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cb.lpv_stability(TWO, degree=3), "must be even"),
        (lambda: cb.lpv_stability(TWO, 2, "polynomial"), "ask for one kind"),
        (lambda: cb.lpv_stability(TWO, form="min", degree=4), "ask for one kind"),
        (lambda: cb.lpv_stability([-np.eye(10)] * 2, degree=8), "at most 4"),
        (lambda: cb.lpv_growth([-np.eye(100)]), "fewer vertices or states"),
        (lambda: cb.lpv_growth(TWO, dt=-1), "dt must be"),
        (lambda: cb.lpv_growth(TWO, rel_gap=-1), "rel_gap must be"),
        (lambda: cb.lpv_growth([system(0)], dt=True), "time bases differ"),
        (lambda: cb.lpv_growth([system(True), system(0.1), system(0.2)]), "time bases differ"),
        (lambda: cb.lpv_stability([system(0.1)], dt=0), "time bases differ"),
        (lambda: cb.lpv_stability([-1], degree=2).polynomial([1, 2]), "x must have 1"),
        (
            lambda: cb.lpv_stability(
                [cb.Plant.from_system(cb.ss(-1, [[1, 1]], [[1], [1]], 0 * TWO[0], delay=1), 1, 1)]
            ),
            "has delays",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cb.InputError, match=message):
        call()


@pytest.mark.parametrize("slow", [1e-6, 1e-3])
def test_a_slow_pole_beside_a_fast_one_is_not_taken_for_marginal(slow):
    rate = cb.lpv_growth([np.diag([-slow, -1e9])], time_limit=2)
    assert rate.lower_bound <= -slow <= rate.upper_bound
    assert (rate.status == "optimal") == (rate.upper_bound - rate.lower_bound <= 1e-3 * slow)


def test_a_printed_margin_keeps_each_bound_on_its_side():
    result = cb.lpv_margin(lambda k: [[[k - 1000.0097]]], (1000, 1000.01), pieces=1)
    stable, unstable = (float(x.split()[-1]) for x in str(result).splitlines() if "proved" in x)
    assert 1000.0096 < stable < 1000.0097 < unstable < 1000.0098
