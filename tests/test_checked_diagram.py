"""Stability and norms with true delays, against closed forms, mpmath and sweeps."""

import math
import time

import mpmath
import numpy as np
import pytest
from diagrams import (
    added,
    append,
    complement,
    gain,
    largest_gain,
    matrix,
    pid,
    response,
    sensitivity,
    series,
    ss,
    swept_peak,
    tf,
    wood_berry,
)
from flint import acb, fmpq, fmpq_poly
from hypothesis import assume, given, settings, strategies as st
from scipy.special import lambertw

from ctrlbmi.analysis import checked_diagram
from ctrlbmi.analysis.checked_diagram import CheckedDiagram
from ctrlbmi.proofs.arithmetic import precision
from ctrlbmi.proofs.delayed import Magnitude
from ctrlbmi.proofs.frequency.axis import Interval, on_axis
from ctrlbmi.proofs.frequency.channels import Channel
from ctrlbmi.proofs.frequency.peaks import CRUDE

INF = math.inf
SIDES = st.sampled_from([-1e-6, 1e-6, -0.3, 0.5, 20])


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


def is_stable(L):
    return CheckedDiagram(sensitivity(L)).stable


def signals(loop):
    return range(loop.system.D.ncols()), range(loop.system.D.nrows())


def peak(loop, *more):
    return CheckedDiagram(loop).peak(*signals(loop), *more)


def h2_norm(loop):
    return CheckedDiagram(loop).norm("h2", *signals(loop))


def assert_encloses(found, truth, width=1e-6):
    assert found.value <= truth * (1 + 1e-9) and truth <= found.upper * (1 + 1e-12)
    assert found.upper <= found.value * (1 + width)


@given(decades(-4, 4), st.floats(-0.95, 0.95), SIDES)
def test_the_critical_delay_of_a_first_order_plant(k, pole, side):
    critical = math.acos(pole) / (k * math.sqrt(1 - pole**2))
    assert is_stable(tf([k], [1, -pole * k], critical * (1 + side))) is (side < 0)


@given(st.integers(1, 20_000), SIDES)
def test_the_critical_gain_of_a_sampled_integrator(n, side):
    critical = 2 * math.sin(math.pi / (4 * n + 2))
    assert is_stable(tf([critical * (1 + side)], [1, -1], n, 1e-4)) is (side < 0)


@given(decades(-3, 3), st.floats(-0.999, 0.999), SIDES)
def test_the_critical_integral_gain_on_a_pure_delay(delay, kp, side):
    critical = math.acos(-kp) * math.sqrt(1 - kp**2) / delay
    assert is_stable(series(pid(kp, critical * (1 + side)), tf([1], [1], delay))) is (side < 0)


@pytest.mark.parametrize(("delay", "stable"), [(1, 1), (3, 0), (7, 0), (7.1, 1), (9, 0)])
def test_stability_comes_and_goes_with_the_delay(delay, stable):
    assert is_stable(tf([-0.2], [1, 0, 1], delay)) is bool(stable)


def test_a_neutral_loop_must_be_strongly_stable():
    assert is_stable(tf([1], [1], 1)) is False
    assert is_stable(series(pid(1.001, 0.1), tf([1], [1], 1))) is False
    assert is_stable(added(tf([0.75], [1], 1), tf([0.5], [1], 2))) is False
    assert is_stable(added(tf([0.75], [1], 1), tf([0.2], [1], 2))) is True
    entries = [[(0.6, 1), (0.5, 1)], [(-0.5, 1), (0.6, 1)]]
    assert is_stable(matrix([[tf([k], [1], h) for k, h in row] for row in entries])) is True


def test_hidden_and_uncounted_modes():
    loop = series(tf([1, -1], [1, 2]), tf([1], [1, -1], 1))
    assert CheckedDiagram(loop).stable is False
    assert CheckedDiagram(loop, counted=[0, 1]).stable is True
    assert_encloses(peak(loop), 0.5)
    assert peak(tf([1], [1, -1], 1)) == h2_norm(tf([1], [1, 0], 1)) == (INF, INF)
    assert is_stable(series(tf([1, 0], [1, 1]), tf([1], [1, 0], 1))) is False
    assert CheckedDiagram(loop, counted=[]).decay_rate() == INF


@pytest.mark.parametrize(("dt", "n", "pole"), [(0, 3.0, 0), (1e-4, 4000, 1)])
def test_a_moving_sum_has_no_pole(dt, n, pole):
    loop = series(added(gain([[1]], dt), tf([-1], [1], n, dt)), tf([1], [1, -pole], dt=dt))
    assert Channel(loop, INF).stable
    assert Channel(series(loop, tf([1], [1, -pole], dt=dt)), INF).stable is False
    assert_encloses(peak(loop), n)
    assert_encloses(h2_norm(loop), math.sqrt(n))
    assert n <= Channel(loop, INF).peak(tolerances=CRUDE).upper <= 1.3 * n


def test_a_smith_predictor_has_the_poles_of_its_loop_without_the_delay():
    G, C = tf([2], [5, 1]), pid(4, 2)
    model = series(G, added(gain([[1]]), tf([-1], [1], 80)))
    K = sensitivity(added(tf([-3, -2], [4, 2]), model))  # the inverse of 1 / C + model
    S = sensitivity(series(K, G, tf([1], [1], 80)))
    assert CheckedDiagram(S).poles == pytest.approx([-0.2, -0.8, -1])
    inner = complement(sensitivity(series(C, G)))
    assert_encloses(peak(complement(S)), swept_peak(largest_gain(inner), np.geomspace(0.01, 9, 99)))


@given(decades(-3, 3), st.floats(0.05, 4))
def test_the_rightmost_poles_are_those_of_lambert(delay, k):
    loop = CheckedDiagram(sensitivity(tf([k / delay], [1, 0], delay)))
    truth = np.array([lambertw(-k, branch) / delay for branch in range(-4, 4)])
    assert np.sort_complex(loop.poles[:8]) == pytest.approx(np.sort_complex(truth), rel=1e-7)
    rate = -truth.real.max()
    assert rate - 1e-6 * abs(rate) <= loop.decay_rate() <= rate
    assert loop.decays_at(rate - 1e-5 * abs(rate)) and not loop.decays_at(rate + 1e-5 * abs(rate))


def test_decay_rates_of_a_chain_and_of_samples():
    assert CheckedDiagram(sensitivity(tf([0.5], [1], 2))).decay_rate() == pytest.approx(
        math.log(2) / 2
    )
    for n in (5, 3000):
        loop = CheckedDiagram(sensitivity(tf([0.5], [1], n, 1e-4)))
        assert loop.decay_rate() == pytest.approx(math.log(2) / (n * 1e-4))
        assert loop.poles**n == pytest.approx(np.full(len(loop.poles), -0.5))


@given(
    decades(-3, 3), st.floats(0.1, 0.9), st.floats(0.05, 0.5), decades(-6, -1), st.integers(0, 2)
)
def test_the_peaks_of_a_pid_loop(delay, kp, kd, tf_, which):
    K = pid(kp, 0.3 * kp / delay, kd * delay, tf_ * delay)
    S = sensitivity(series(K, tf([1], [delay, 1], delay)))
    loop = [S, complement(S), series(S, K)][which]
    omega = np.r_[np.geomspace(1e-7, 1, 50), 1.1:60:0.1]
    omega = np.r_[omega, np.add.outer(np.geomspace(70, 1e9, 60), np.linspace(0, 6.3, 30)).ravel()]
    found, swept = peak(loop), swept_peak(largest_gain(loop), omega / delay)
    assert swept <= found.upper <= found.value * (1 + 1e-6) <= swept * 1.02


@given(decades(-2, 4), decades(-6, -1), st.booleans())
def test_a_resonance_behind_a_delay(omega, zeta, sampled):
    G = tf([omega**2], [1, 2 * zeta * omega, omega**2], 7.0)
    truth = 1 / (2 * zeta * math.sqrt(1 - zeta**2))
    if sampled:  # with poles r exp(+-j angle)
        a, b = -2 * (1 - zeta) * math.cos(0.5), (1 - zeta) ** 2
        G, truth = (
            tf([1], [1, a, b], 900, 1 / omega),
            1 / ((1 - b) * math.sqrt(1 - a * a / (4 * b))),
        )
    assert peak(G).value == pytest.approx(truth, rel=2e-7)


def test_flat_responses_and_peaks_at_the_ends():
    assert_encloses(peak(tf([1, -3, 2], [1, 3, 2], 5)), 1)
    all_pass = series(sensitivity(tf([0.5], [1], 1)), added(gain([[0.5]]), tf([1], [1], 1)))
    assert_encloses(peak(all_pass), 1)
    assert_encloses(peak(append(all_pass, tf([1, -1], [1, 1], 2**0.5))), 1)
    assert_encloses(peak(sensitivity(series(tf([0.5, 0.1], [1, 1]), tf([1], [1], 1)))), 2)
    assert_encloses(peak(added(gain([[1]]), tf([1], [1], 1), tf([-1], [1], 2))), 5**0.5)
    assert_encloses(peak(added(gain([[1]]), tf([1], [1], 1), tf([-1], [1], math.e))), 3)
    assert_encloses(peak(series(*(tf([10.0**k], [1, 10.0**k], 1) for k in range(-4, 5)))), 1)
    assert peak(added(tf([1], [1, 1], 1), tf([-1], [1, 1], 1))) == (0, 0)


def test_limits_with_poles_and_zeros_on_the_axis():
    S = sensitivity(tf([0.25], [1, 0], 1))
    omega = np.geomspace(1e-5, 1e3, 2000)
    for loop, limit in ((S, ((2, 0), (1,))), (complement(S), ((0.5,), (1, 0)))):
        ratio = swept_peak(
            lambda w, X=loop, W=limit: (
                largest_gain(X)(w) / abs(np.polyval(W[0], 1j * w) / np.polyval(W[1], 1j * w))
            ),
            omega,
        )
        assert_encloses(peak(loop, Magnitude(*limit, 0)), ratio)
    for limit in (((1, 0, 0), (1,)), ((1,), (1, 0)), ((1, 0, 4), (1, 1, 1))):
        assert peak(S, Magnitude(*limit, 0)) == (INF, INF)
    assert_encloses(
        peak(S, Magnitude((1, 0, 4), (1,), 0), (0, 1)), abs(response(S, [1])[0, 0, 0]) / 3
    )
    assert_encloses(peak(tf([1, 0, 4], [1, 2, 1], 1), Magnitude((1, 0, 4), (1,), 0)), 1)


@given(st.integers(1, 5000), st.floats(0.1, 1.2), st.booleans(), st.floats(0.3, 30))
def test_a_sampled_loop_under_either_kind_of_limit(n, k, is_sampled, edge):
    h = 1e-4
    S = sensitivity(tf([k / (n + 1)], [1, -1], n, h))
    band = (0, min(edge / (n * h), math.pi / h))

    def ratio(w):
        return largest_gain(S)(w) / (abs(np.exp(1j * w * h) - 1) if is_sampled else w)

    found = peak(S, Magnitude((1, -1), (1,), h) if is_sampled else Magnitude((1, 0), (1,), 0), band)
    at_zero = (n + 1) / k * (1 if is_sampled else h)
    assert_encloses(found, max(at_zero, swept_peak(ratio, band[1] * np.geomspace(1e-3, 1, 300))))


def mu_of_two(M):
    """The spectral radius of diag(1, phase) M, at the best phase."""
    turned = np.exp(1j * np.linspace(0, 2 * np.pi, 720))[:, None]
    half, det = (M[:, 0, 0] + turned * M[:, 1, 1]) / 2, turned * np.linalg.det(M)
    root = np.sqrt(half**2 - det)
    return np.maximum(abs(half + root), abs(half - root)).max(axis=0)


def test_the_wood_berry_column():
    K = append(pid(0.1535, 0.021, 0.1714, 0.3), pid(-0.0692, -0.0136, -0.1725, 0.3))
    S, omega = sensitivity(series(K, wood_berry())), np.r_[np.geomspace(1e-4, 1, 200), 1.05:40:0.05]
    assert CheckedDiagram(S).stable
    for loop in (S, complement(S), series(S, K)):
        assert_encloses(peak(loop), swept_peak(largest_gain(loop), omega), 2e-5)
    shape = swept_peak(lambda w: largest_gain(complement(S))(w) * w, omega)
    assert_encloses(peak(complement(S), Magnitude((1,), (1, 0), 0)), shape, 1e-3)
    found = CheckedDiagram(S).disk([0, 1], [0, 1])
    mu = swept_peak(lambda w: mu_of_two(response(S, w) - np.eye(2) / 2), omega[:250])
    assert mu <= found.upper <= found.value * (1 + 1e-6) <= mu * (1 + 1e-5)


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.integers(2, 3))
def test_matrices_of_incommensurate_delays(seed, size):
    rng = np.random.default_rng(seed)
    gains = np.eye(size) + rng.uniform(-0.4, 0.4, (size, size))
    G = matrix(
        [[tf([k], [rng.uniform(5, 30), 1], rng.uniform(1, 8)) for k in row] for row in gains]
    )
    S = sensitivity(series(append(*[pid(1, 0.05)] * size), G))
    assume(CheckedDiagram(S).stable)
    assert_encloses(peak(S), swept_peak(largest_gain(S), np.geomspace(1e-3, 5, 400)))


@given(decades(-3, 3), st.floats(0.05, 1.55))
def test_the_h2_norm_of_a_delayed_integrator_loop(delay, k):
    S = sensitivity(tf([k / delay], [1, 0], delay))
    square = delay * (1 + math.sin(k)) / (2 * k * math.cos(k))
    assert_encloses(h2_norm(series(S, tf([1], [1, 0]))), math.sqrt(square))


def test_h2_norms_of_neutral_and_sampled_loops():
    echoes = series(sensitivity(tf([-0.5], [1], 2)), tf([1], [1, 1]))
    tail = mpmath.nsum(lambda k: (mpmath.exp(-2) / 2) ** k, [1, mpmath.inf])
    assert_encloses(h2_norm(echoes), float(mpmath.sqrt((1 + 2 * tail) * 2 / 3)))
    assert_encloses(h2_norm(sensitivity(tf([0.5], [1], 3000, 1e-4))), (4 / 3) ** 0.5)
    assert h2_norm(tf([1], [1], 1)) == (INF, INF)


@pytest.mark.parametrize("dt", [0, 0.01])
def test_floating_point_agrees_with_the_proofs(dt, monkeypatch):
    lag = tf([0.02], [1, -0.98], 60, dt) if dt else tf([1], [1, 1.2, 1], 1.2)
    S = sensitivity(series(tf([0.3, -0.295], [1, -1], dt=dt) if dt else pid(0.3, 0.2), lag))
    limit = Magnitude((1, 0), (1, 1), 0)

    def answers():
        loop, T = CheckedDiagram(S), complement(S)
        found = [loop.peak([0], [0], limit), loop.disk([0], [0]), h2_norm(T), peak(T, None, (1, 9))]
        return loop, [loop.decay_rate(), abs(loop.poles[0]), *(each.value for each in found)]

    proved, truth = answers()
    monkeypatch.setattr(checked_diagram, "MOST_EXACT", -1)
    loop, values = answers()
    assert (proved.proof, loop.proof, loop.stable) == ("exact", "floating-point", True)
    assert values == pytest.approx(truth, rel=2e-5)
    assert [is_stable(tf([k], [1, -1], 0.5)) for k in (0.99, 2.5, 2.6)] == [False, True, False]
    assert is_stable(tf([math.pi / 2], [1, 0], 1)) is None


def test_a_large_loop():
    n = 150
    chain = ss(n * (np.eye(n, k=-1) - np.eye(n)), n * np.eye(n, 1), np.eye(n)[-1:], 0)
    loop = CheckedDiagram(sensitivity(series(tf([0.5], [1, 0], 1), chain)))
    truth = swept_peak(
        lambda w: 1 / abs(1 + 0.5 * np.exp(-1j * w) / (1j * w) / (1 + 1j * w / n) ** n),
        np.geomspace(0.1, 9, 99),
    )
    assert loop.stable and loop.proof == "floating-point"
    assert_encloses(loop.norm("hinf", [0], [0]), truth, 2e-6)


def test_nothing_is_claimed_after_the_deadline():
    loop = CheckedDiagram(sensitivity(tf([1], [1, 0], 1)), deadline=time.monotonic() - 1)
    assert loop.stable is loop.peak([0], [0]) is loop.decay_rate() is loop.disk([0], [0]) is None
    assert not loop.decays_at(0)


def test_sixteen_delays_near_the_boundary():
    """With delays that are a row's plus a column's, a matrix of rank one is a single loop."""
    rows, columns = 1 + np.sqrt([2, 3, 5, 7]).round(3), np.array([0.11, 0.37, 0.73, 1.19])
    delays = np.add.outer(*(np.round(side * 1024) / 1024 for side in (rows, columns)))
    omega = float(mpmath.findroot(lambda w: sum(mpmath.cos(w * h) for h in np.diag(delays)), 0.4))
    critical = omega / np.sin(omega * np.diag(delays)).sum()
    for side in (-1e-6, 1e-6):
        G = matrix([[tf([critical * (1 + side)], [1], h) for h in row] for row in delays])
        loop = CheckedDiagram(sensitivity(series(G, append(*[tf([1], [1, 1e-9])] * 4))))
        assert loop.stable is (side < 0) and loop.proof == "exact"


@given(st.floats(-4, 4), st.floats(1e-3, 1), st.integers(1, 3000), st.booleans(), st.floats(-1, 1))
def test_a_taylor_model_holds_its_function(exponent, width, n, sampled, t):
    low = 10.0**exponent
    interval = Interval(low, low * (1 + width), sampled)
    while not interval.is_narrow(n):
        interval = interval.halves()[0]
    with precision(128), mpmath.workdps(60):
        model = interval.model(on_axis({fmpq(n): fmpq_poly([1, 2, 3])}), 2)(acb(t))
        s = (
            1j
            * (mpmath.mpf(interval.low) * (1 - mpmath.mpf(t)) + interval.high * (1 + mpmath.mpf(t)))
            / 2
        )
        truth = (1 + 2 * s + 3 * s**2) * (
            ((1 - s) / (1 + s)) ** n if sampled else mpmath.exp(-s * n)
        )
        assert model.overlaps(acb(str(truth.real), str(truth.imag)))
        assert model.rad() < 1e-13 * abs(model)
