import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.linalg import block_diag
from systems import seeds, stable_system

import ctrlbmi as cb
from ctrlbmi.analysis import switching
from ctrlbmi.proofs.lpv import is_certificate, proved_growth
from ctrlbmi.runtime.run import Run

oscillator = cb.examples.switched_oscillator


def precise(matrix):
    return mpmath.matrix(np.asarray(matrix, float).tolist())


@mpmath.workdps(120)
def true_growth(vertices, weights, durations):
    flow = mpmath.eye(len(vertices[0]))
    for row, duration in zip(weights.tolist(), durations.tolist(), strict=True):
        A = sum(precise(vertex) * weight for weight, vertex in zip(row, vertices, strict=True))
        if len(durations) == 1:
            return float(max(pole.real for pole in mpmath.eig(A, right=False)))
        flow = mpmath.expm(A * duration) * flow
    return float(mpmath.log(max(map(abs, mpmath.eig(flow, right=False)))) / durations.sum())


@mpmath.workdps(120)
def truly_certifies(vertices, pieces, tau, form):
    P, sign = [precise(piece) for piece in pieces], 1 if form == "max" else -1
    definite = list(P)
    for k, i in np.ndindex(len(vertices), len(P)):
        A = precise(vertices[k])
        others = sum((P[i] - Q) * t for t, Q in zip(tau[k, i].tolist(), P, strict=True))
        definite.append(-(A.T * P[i] + P[i] * A + sign * others))
    return tau.min() >= 0 and all(min(mpmath.eigsy(M, eigvals_only=True)) > 0 for M in definite)


def assert_evidence(result, vertices):
    """The result is decided, and its evidence holds on these vertices."""
    assert result.stable is not None
    assert np.array_equal(result.vertices, vertices)
    if result.stable:
        assert truly_certifies(vertices, result.lyapunov, result.multipliers, result.form)
    else:
        assert result.lyapunov is None
        assert_diverges(result.witness, vertices)


def assert_diverges(witness, vertices):
    assert witness.weights.min() >= 0
    assert (witness.weights.sum(axis=1) == 1).all()
    assert witness.matrices == pytest.approx(np.tensordot(witness.weights, vertices, 1), abs=0)
    growth = true_growth(vertices, witness.weights, witness.durations)
    assert growth > 0
    assert witness.growth == pytest.approx(growth, rel=2e-8, abs=0)


def cascade(size, pole):
    """Equal lags whose coupling varies, in skewed coordinates: every signal grows like the pole."""
    T, inverse = np.tril(np.ones((size, size))), np.eye(size) - np.eye(size, k=-1)
    return np.array([T @ (c * np.eye(size, k=1) + pole * np.eye(size)) @ inverse for c in (1, 3)])


@pytest.mark.parametrize(("pieces", "least"), [(1, 3.828), (2, 4.75), (4, 5.5), (6, 5.9)])
def test_the_oscillators_margin(pieces, least):
    result = cb.lpv_margin(oscillator, (0, 10), pieces)
    assert least <= result.value < (3.8285 if pieces == 1 else 6.985)
    assert 6.984 < result.upper_bound <= 7
    assert_evidence(result, oscillator(result.value))
    assert_diverges(result.witness, oscillator(result.upper_bound))


def test_the_min_form():
    result = cb.lpv_stability(oscillator(4.3), form="min")
    assert result.stable is True
    assert_evidence(result, oscillator(4.3))


@pytest.mark.parametrize(
    ("vertices", "kind"),
    [
        ([-np.eye(2), np.diag([-1, 0.1])], "vertex"),
        ([[[-1, 5], [0, -1]], [[-1, 0], [5, -1]]], "combination"),
        (oscillator(7.1), "switching"),
    ],
)
def test_witnesses(vertices, kind):
    result = cb.lpv_stability(vertices)
    assert (result.stable, result.witness.kind) == (False, kind)
    assert_evidence(result, np.array(vertices))


def test_what_is_neither_proved_nor_refuted_is_undecided():
    assert cb.lpv_stability(oscillator(6), pieces=2, starts=3).stable is None
    assert cb.lpv_stability([[[0, 1], [-1, 0]]]).stable is None


@given(seeds)
def test_every_verdict_has_its_evidence_in_any_units(seed):
    rng = np.random.default_rng(seed)
    centre, d = stable_system(rng, 3).A - 0.3 * np.eye(3), 10 ** rng.uniform(-1.5, 1.5, 3)
    vertices = (
        (centre + 0.3 * rng.normal(size=(3, 3, 3))) * d / d[:, None] * 10 ** rng.uniform(-3, 3)
    )
    result = cb.lpv_stability(vertices, starts=2)
    assert (result.lyapunov is not None, result.witness is not None) == (
        result.stable is True,
        result.stable is False,
    )
    assert_evidence(result, vertices)


@given(st.sampled_from([3, 4.4, 7.1, 9]), st.floats(-8, 8), st.floats(-6, 6), st.floats(0, 3))
def test_the_oscillator_in_any_units_and_coordinates(k, units, rate, skew):
    T = np.diag([1, 10**units]) @ [[1, 1], [1, 1 + 10**-skew]]
    vertices = 10**rate * T @ np.array(oscillator(k)) @ np.linalg.inv(T)
    result = cb.lpv_stability(vertices)
    assert result.stable is (k < 6.985)
    assert_evidence(result, vertices)


@given(st.integers(2, 6), st.integers(0, 14), st.sampled_from([-1, 1]))
def test_repeated_poles_get_no_false_witness_and_their_true_growth(size, slowness, sign):
    pole = sign * 2.0**-slowness
    witness = switching.find_witness(cascade(size, pole), Run())
    assert (witness and witness.growth) == (pytest.approx(pole, rel=2e-8) if pole > 0 else None)


@pytest.mark.parametrize("real", [[[[1e-8]], [[-1]]], oscillator(7.1)], ids=["vertex", "switching"])
def test_a_false_candidate_does_not_hide_a_real_witness(real):
    lags = cascade(6, -(2.0**-30))[1]
    assert np.linalg.eigvals(lags).real.max() > 1e-7  # rounding makes them look unstable
    vertices = [block_diag(-np.eye(6), real[0]), block_diag(lags, real[1])]
    assert_diverges(switching.find_witness(np.array(vertices), Run(), thorough=True), vertices)


def test_a_false_candidate_does_not_hide_a_certificate():
    vertices = cascade(4, -(2.0**-6))
    result = cb.lpv_stability(vertices)
    assert result.stable is True
    assert_evidence(result, vertices)


@pytest.mark.parametrize("slow", [-1e-4, 1e-4])
def test_a_slow_pole_beside_a_fast_one(slow):
    vertices = [[[-1e4, 1], [0, slow]], [[-2e4, 0], [0, -1e-3]]]
    result = cb.lpv_stability(vertices)
    assert result.stable is (slow < 0)
    assert_evidence(result, vertices)


@given(seeds, st.sampled_from(["max", "min"]))
def test_the_checker_draws_a_certificates_boundary_where_it_is(seed, form):
    rng = np.random.default_rng(seed)
    vertices, roots = rng.normal(size=(2, 2, 2, 2))
    pieces, tau = roots @ roots.swapaxes(1, 2) + np.eye(2), rng.uniform(0, 3, (2, 2, 2))
    pieces = pieces + pieces.swapaxes(1, 2)

    def damped(rate):
        return vertices - rate * np.eye(2), pieces, tau, form

    fails, holds = -1e3, 1e3
    while (middle := (fails + holds) / 2) not in (fails, holds):
        fails, holds = (fails, middle) if is_certificate(*damped(middle)) else (middle, holds)
    assert truly_certifies(*damped(holds))
    assert not truly_certifies(*damped(fails))


def test_the_checker_refuses_malformed_evidence():
    stable, pieces, tau = -np.eye(2)[None], np.array([np.eye(2)] * 2), np.zeros((1, 2, 2))
    assert is_certificate(stable, pieces, tau, "max")
    assert not is_certificate(stable, pieces, tau - 1e-300, "max")
    assert not is_certificate(stable, pieces + 1e-9 * np.eye(2, k=1), tau, "max")
    assert not is_certificate(stable, pieces * np.nan, tau, "max")
    assert not is_certificate(-stable, -pieces, tau, "max")
    assert not is_certificate(0 * stable, pieces, tau, "max")
    vertices, once = np.array([[[1.0]], [[-1.0]]]), np.ones(1)
    assert proved_growth(vertices, np.array([[0.75, 0.25]]), once, 0.5) == 0.5
    for weights in ([0.5, 0.5], [1.5, -0.5], [0.75, 0.5], [0.9, 0.1]):
        assert proved_growth(vertices, np.array([weights]), once, 0.5) is None
    assert proved_growth(vertices, np.eye(2), np.array([2.0, -1.0]), 3.0) is None


@given(seeds, st.integers(1, 4))
def test_the_checker_finds_the_growth_whatever_the_estimate(seed, length):
    rng = np.random.default_rng(seed)
    vertices = rng.normal(size=(4, 3, 3)) - 0.5 * np.eye(3)
    weights, durations = np.eye(4)[:length], rng.uniform(0.1, 2, length)
    true = true_growth(vertices, weights, durations)
    for estimate in (true, abs(true) * 1.0001, np.nan):
        found = proved_growth(vertices, weights, durations, estimate)
        assert found == (pytest.approx(true, rel=2e-8) if true > 0 else None)


def test_a_witness_is_not_taken_for_that_of_a_nearby_system():
    def family(k):  # marginal, and then unstable by a change in the thirteenth digit
        return [[[-1, 1], [1, -1 + 2.0**-40 * (k > 0.5)]]]

    result = cb.lpv_margin(family, (0, 1), pieces=1)
    assert (result.stable, result.value) == (None, None)
    assert result.upper_bound == pytest.approx(0.5, abs=1e-4)
    assert_diverges(result.witness, family(result.upper_bound))


def test_a_margin_at_either_end_of_its_interval():
    whole, none = cb.lpv_margin(oscillator, (0, 2)), cb.lpv_margin(oscillator, (8, 9))
    assert (whole.stable, none.stable) == (True, False)
    assert (whole.value, whole.upper_bound, none.value, none.upper_bound) == (2, None, None, 8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "list of square"),
        (([np.eye(2), np.eye(3)],), "vertex 1 has the shape"),
        ((oscillator(1), 0), "pieces must be"),
        ((oscillator(1), 2, "sum"), "form must be"),
        (([-np.eye(100)],), "too large"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(cb.InputError, match=message):
        cb.lpv_stability(*arguments)
