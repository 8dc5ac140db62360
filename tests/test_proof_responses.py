"""Enclosures of step and impulse responses, against closed forms, mpmath and simulation."""

import itertools
import math
import time

import control
import mpmath
import numpy as np
import pytest
from delay_loops import (
    alone,
    by_samples,
    delayed_integrator,
    exact,
    feedback,
    lag,
    pid,
    wired,
    wood_berry,
)
from flint import fmpq
from hypothesis import given, strategies as st
from numpy.polynomial import chebyshev
from scipy.linalg import expm
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from ctrlbmi.analysis.simulation import response
from ctrlbmi.models.system import System
from ctrlbmi.proofs.responses import residuals, with_delays
from ctrlbmi.proofs.responses.extremes import UNBOUNDED, extremes
from ctrlbmi.runtime.errors import InputError


def enclosed(loop, signal="step", after=0.0, output=0):
    return extremes(exact(*loop).channel([0], [output]), signal, [after])[0][0]


def assert_encloses(found, highest, lowest, width=1e-7, known_to=1e-12):
    """`highest` and `lowest` are the suprema of y and of -y."""
    size = max(highest, lowest)
    for (value, upper), truth in zip(found, (highest, lowest), strict=True):
        assert value - known_to * size <= truth <= upper + known_to * size
        assert upper - value <= width * size


def in_parallel(blocks, dt=0):
    return wired(blocks, np.zeros((len(blocks),) * 2), [1] * len(blocks), [[1] * len(blocks)], dt)


def in_series(blocks, dt=0):
    I = np.eye(len(blocks))
    return wired(blocks, np.eye(len(I), k=-1), I[0], I[-1:], dt)


def supremum(f, times, vectorized=False):
    """The best point of a grid, polished."""
    values = f(times) if vectorized else [f(t) for t in times]
    k = int(np.argmax(values))
    ends = times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)]
    best = minimize_scalar(
        lambda share: -f(ends[0] + share * (ends[1] - ends[0])),
        bounds=(0, 1),
        options={"xatol": 1e-9},
    )
    return max(values[k], -best.fun)


# Without delays


@given(st.floats(-4, 6), st.floats(-4, -0.2), st.integers(0, 3), st.sampled_from([0, 2.5]))
def test_every_swing_of_a_second_order_step(log_rate, log_damping, cycles, delay):
    rate, zeta = 10**log_rate, 10**log_damping
    root = math.sqrt(1 - zeta**2)
    ratio, after = math.exp(-math.pi * zeta / root), (delay + (2 * cycles + 1) * math.pi / root)
    loop = alone(lag([rate**2], [1, 2 * zeta * rate, rate**2], delay / rate))
    found = enclosed(loop, after=after / rate * (1 - 1e-9))
    assert_encloses(found, 1 + ratio ** (2 * cycles + 1), ratio ** (2 * cycles + 2) - 1)


def test_the_time_before_a_delay_counts():
    loop = alone(lag([1, 2], [1, 1], 3.0))
    assert_encloses(enclosed(loop, after=2.999), 2, 0)
    assert_encloses(enclosed(loop, after=3), 2, -1)


@pytest.mark.parametrize(
    "loop",
    [
        in_series([lag([0.1], [1, 0.1])] * 8),
        alone(lag([1e-8], np.poly([-0.1] * 8))),
        in_series([lag([0.1], [1, 0.1 + k * 2.0**-56]) for k in range(8)]),
    ],
    ids=["equal", "rounded coefficients", "one float apart"],
)
def test_repeated_poles(loop):
    assert_encloses(enclosed(loop, "impulse"), 0.1 * 7**7 * math.exp(-7) / math.factorial(7), 0)


@pytest.mark.parametrize("count", [24, 40])
def test_a_chain_of_lags_whose_residues_cancel(count):
    loop = in_series([lag([k], [1, k]) for k in range(1, count + 1)])  # y = (1 - exp(-t))**count
    assert_encloses(enclosed(loop, "impulse"), (1 - 1 / count) ** (count - 1), 0, 1e-6)
    assert_encloses(enclosed(loop, after=3), 1, -((1 - math.exp(-3)) ** count), 1e-6)


def test_a_repeated_resonance_peaks_after_thousands_of_cycles():
    sigma = 2.0**-13
    loop = in_series([lag([1], [1, 2 * sigma, 1 + sigma**2])] * 2)

    def y(t):
        return np.exp(-sigma * t) * (np.sin(t) - t * np.cos(t)) / 2

    times = 1 / sigma + np.arange(-20, 20, 1e-4)
    assert_encloses(
        enclosed(loop, "impulse"), supremum(y, times, True), supremum(lambda t: -y(t), times, True)
    )


def test_a_narrow_spike_and_a_very_late_peak_are_both_found():
    spike, slow = lag([4e6, 0], [1, 3e6, 2e12]), lag([-3.6e-6, 0], [1, 3e-6, 2e-12])
    loop = in_parallel([spike, slow])
    assert_encloses(enclosed(loop), 1, 0.9, known_to=1e-11)
    assert_encloses(enclosed(loop, after=1), 0, 0.9)


def test_a_late_extreme_is_sharp_however_small():
    loop = alone(lag([1], [1, 2, 2]))  # exp(-t) sin(t)
    highest = math.exp(-60.25 * math.pi) / math.sqrt(2)
    assert_encloses(enclosed(loop, "impulse", 60 * math.pi), highest, highest / math.exp(math.pi))


@given(
    st.lists(
        st.tuples(st.floats(-4, 4), st.floats(-2, 0), st.floats(-1, 1)), min_size=1, max_size=4
    ),
    st.floats(-5, 4),
)
def test_no_point_of_a_stiff_response_is_outside(modes, log_after):
    rates, zetas, gains = (np.array(each) for each in zip(*modes, strict=True))
    rates, zetas, gains = 10**rates, 0.99 * 10**zetas, gains.round(3) + 2e-4
    blocks = [
        lag([k * w**2], [1, 2 * z * w, w**2]) for w, z, k in zip(rates, zetas, gains, strict=True)
    ]
    poles, after = rates * (1j * np.sqrt(1 - zetas**2) - zetas), 10**log_after

    def y(t):
        waves = np.exp(np.multiply.outer(t, poles))
        return (1 - waves.real + poles.real / poles.imag * waves.imag) @ gains

    times = after + np.unique(np.outer(-1 / poles.real, np.linspace(0, 20, 40_000)))
    found = enclosed(in_parallel(blocks), after=after)
    for sign, (value, upper) in zip((1, -1), found, strict=True):
        best = supremum(lambda t, sign=sign: sign * y(t), times, True)
        assert value - 1e-3 * abs(gains).sum() <= best <= upper + 1e-11
    assert found.relative_width <= 1e-7


def test_a_pade_approximation_against_mpmath():
    num, den = control.pade(1, 10)
    with mpmath.workdps(50):
        poles = mpmath.polyroots(den, maxsteps=500, extraprec=300)
        slopes = [mpmath.polyval(den, p, derivative=True)[1] for p in poles]
        weights = [mpmath.polyval(num, p) / (p * d) for p, d in zip(poles, slopes, strict=True)]

        def y(t):
            return float(
                1 + sum(w * mpmath.exp(p * t) for p, w in zip(poles, weights, strict=True)).real
            )

        times = np.linspace(0, 2, 400)
        truth = supremum(y, times), supremum(lambda t: -y(t), times)
    assert_encloses(enclosed(alone(lag(num, den))), *truth, known_to=1e-10)


@pytest.mark.parametrize(("states", "dt"), [(10, 0), (120, 0), (45, 0.05)])
def test_dense_systems_against_their_exponentials(states, dt):
    rng = np.random.default_rng(states)
    A = rng.normal(size=(states, states)) / math.sqrt(states) - 1.5 * np.eye(states)
    B, C = rng.normal(size=(states, 1)), rng.normal(size=(1, states))
    loop = System(expm(A * dt) if dt else A, B, C, np.zeros((1, 1)), dt), (0,) * states
    if dt:
        y = by_samples(*loop, 2000, "impulse")
        truth = y.max(), -y.min()
    else:
        poles, V = np.linalg.eig(A)
        weights = (C @ V)[0] * np.linalg.solve(V, B)[:, 0]
        truth = [
            supremum(lambda t, k=k: k * (np.exp(t * poles) @ weights).real, np.arange(0, 60, 0.02))
            for k in (1, -1)
        ]
    assert_encloses(enclosed(loop, "impulse"), *truth, width=1e-6, known_to=1e-10)


# What counts


@pytest.mark.parametrize("delay", [0, 0.5])
@pytest.mark.parametrize("den", [[1, -1e-12], [1, 0], [1, 0, 1]])
def test_a_mode_that_does_not_decay_gives_infinity(den, delay):
    assert enclosed(alone(lag([1], den, delay))) == UNBOUNDED


def test_the_stability_limit_of_a_delayed_integrator():
    def loop(gain):
        return feedback(lag([gain], [1, 0], 1.0), lag([1], [1]))

    assert enclosed(loop(1.5709)) == UNBOUNDED
    times = np.linspace(1, 12, 100)
    truth = [supremum(lambda t, k=k: k * delayed_integrator(1.5707, 1, t), times) for k in (1, -1)]
    assert_encloses(enclosed(loop(1.5707)), *truth, 1e-5)


@pytest.mark.parametrize("delay", [0, 1.0])
def test_a_cancelled_integrator_does_not_count(delay):
    blocks = [lag([1], [1, 0], delay), lag([0.5], [1]), lag([1], [1, 0])]
    loop = wired(blocks, [[0, 1, 0], [-1, 0, 0], [-1, 0, 0]], [0, 1, 1], [[0, 0, 1]])
    highest = 2
    if delay:
        highest *= supremum(lambda t: delayed_integrator(0.5, 1, t), np.linspace(1, 9, 50))
    assert_encloses(enclosed(loop), highest, 0, 1e-6)


@pytest.mark.parametrize("delay", [0, 0.75])
def test_an_unstable_mode_that_is_not_excited_does_not_count(delay):
    twins = wired(
        [lag([1], [1, -1], delay)] * 2 + [lag([1], [1, 1], 2 * delay)],
        np.zeros((3, 3)),
        [1, 1, 1],
        [[1, -1, 1]],
    )
    assert_encloses(enclosed(twins, after=2), 1, math.expm1(2 * delay - 2))


def test_an_integrator_that_only_the_delay_cancels():
    blocks = [lag([1], [1]), lag([1], [1, 1], 2.0), lag([1], [1, 0])]
    loop = wired(blocks, [[0, 0, 0], [0, 0, 0], [1, -1, 0]], [1, 1, 0], [[0, 0, 1]])
    assert_encloses(enclosed(loop, after=1.5), 3, -1.5, 1e-6)
    assert_encloses(enclosed(loop, after=4), 3, math.exp(-2) - 3, 1e-6)
    blocks = [lag([1], [1]), lag([0.5], [1, -0.5], 200), lag([1], [1, -1])]
    loop = wired(blocks, [[0, 0, 0], [0, 0, 0], [1, -1, 0]], [1, 1, 0], [[0, 0, 1]], True)
    assert_encloses(enclosed(loop, after=77), 202, -77, 1e-6)


def test_an_impulse_through_one_integrator_is_bounded():
    assert_encloses(enclosed(alone(lag([1], [1, 1, 0])), "impulse", 1), 1, math.expm1(-1))
    blocks = [lag([1], [1, 0], 1.0), lag([0.5], [1]), lag([1], [1, 0])]
    loop = wired(blocks, [[0, 1, 0], [-1, 0, 0], [1, 0, 0]], [0, 1, 0], [[0, 0, 1]])
    highest = supremum(lambda t: delayed_integrator(0.5, 1, t), np.linspace(1, 9, 50))
    assert_encloses(enclosed(loop, "impulse"), highest, 0, 1e-6)


def test_an_impulse_that_reaches_the_output_counts_until_it_has_passed():
    found = extremes(exact(*alone(lag([1, 2], [1, 1], 3.0))), "impulse", [0, 3, 3.5])[0]
    assert found[:2] == [UNBOUNDED] * 2
    assert_encloses(found[2], math.exp(-0.5), 0)
    assert enclosed(feedback(lag([1], [1], 1.0), pid(0.3, 0.5)), "impulse", 1e6) == UNBOUNDED


@pytest.mark.parametrize("dt", [0, 0.1])
def test_systems_without_dynamics(dt):
    assert_encloses(enclosed(alone(lag([-2], [1]), dt)), -2, 2)
    assert enclosed(alone(lag([-2], [1]), dt), "impulse", 0.05) == ((0, 0), (0, 0))


# Sampled


def test_a_time_constant_of_minutes_at_ten_kilohertz():
    pole = 1 - 2.0**-20
    loop = in_series([lag([1 - pole], [1, -pole])] * 2, 1e-4)
    k = 2**20  # the impulse response is (k - 1) pole**(k - 2)
    assert_encloses(enclosed(loop, "impulse"), 2.0**-40 * (k - 1) * pole ** (k - 2) / 1e-4, 0)


@pytest.mark.parametrize(("after", "sample"), [(0.3, 3), (3 * 0.1, 3), (0.30001, 4), (0.7, 7)])
def test_a_sample_at_the_given_time_counts(after, sample):
    found = enclosed(alone(lag([1, 0], [1, -0.5]), 0.1), "impulse", after)
    assert_encloses(found, 10 * 0.5**sample, 0)


@given(
    st.lists(st.sampled_from([0, 1e-17, 0.5, 0.9, 0.99, -0.6, -0.99]), min_size=1, max_size=5),
    st.integers(0, 30),
    st.sampled_from(["step", "impulse"]),
)
def test_sampled_chains_against_their_recursions(poles, after, signal):
    loop = in_series([lag([0.5, 1], [1, -pole]) for pole in poles], True)
    y = by_samples(*loop, 6000, signal)[after:]
    (low, high), (below, above) = enclosed(loop, signal, after)
    slack = 1e-11 * abs(y).max() + 1e-100
    assert low - slack <= y.max() <= high + slack and below - slack <= -y.min() <= above + slack
    assert max(high - low, above - below) <= 1e-7 * abs(y).max() + 1e-100


@pytest.mark.parametrize("signal", ["step", "impulse"])
@pytest.mark.parametrize(
    ("pole", "delay"), [(0.9, 3), (0.99, 45), (0.99, 70), (-0.5, 64), (0.999, 900)]
)
def test_sampled_loops_with_delays_against_their_recursions(pole, delay, signal):
    loop = feedback(lag([0.8 / (delay + 2)], [1, -pole], delay), lag([1, -pole], [1, -1]), 1e-3)
    y, afters = by_samples(*loop, 80 * (delay + 2), signal), [0, 3 * delay + 1]
    for k, row in enumerate(extremes(exact(*loop), signal, [1e-3 * each for each in afters])):
        for after, found in zip(afters, row, strict=True):
            assert_encloses(found, y[after:, k].max(), -y[after:, k].min(), 1e-5, 1e-9)


@pytest.mark.parametrize("angle", [2.0**-10, 0.1])
def test_a_sampled_resonance_behind_two_delays(angle):
    pole = np.exp(angle * (1j - 1e-3))
    den = [1, -2 * pole.real, abs(pole) ** 2]
    loop = in_parallel([lag([1], den, 100), lag([1], den, 450)], True)
    y = lfilter([0, 0, 1], den, (np.arange(20_000) >= 100) + 1.0 * (np.arange(20_000) >= 450))
    assert_encloses(enclosed(loop, after=1000), y[1000:].max(), -y[1000:].min(), 1e-5, 1e-8)


# With delays


@given(st.floats(-3, 3), st.floats(0.45, 1.3), st.floats(0, 6))
def test_a_delayed_integrator_against_the_method_of_steps(log_delay, product, delays_after):
    delay = 10**log_delay
    gain, times = product / delay, delay * (delays_after + np.linspace(0, 18, 60))
    truth = [
        supremum(lambda t, sign=sign: sign * delayed_integrator(gain, delay, t), times)
        for sign in (1, -1)
    ]
    loop = feedback(lag([gain], [1, 0], delay), lag([1], [1]))
    assert_encloses(enclosed(loop, after=times[0]), *truth, 1e-5)


def test_a_late_extreme_with_a_delay_is_sharp_though_small():
    def y(t):  # the impulse response
        return 0.5 * (1 - delayed_integrator(0.5, 1, t - 1))

    times = np.linspace(19, 30, 50)
    truth = supremum(y, times), supremum(lambda t: -y(t), times)
    assert max(truth) < 1e-6
    loop = feedback(lag([0.5], [1, 0], 1.0), lag([1], [1]))
    assert_encloses(enclosed(loop, "impulse", 19), *truth, 1e-4, 1e-8)


def test_the_jumps_of_a_neutral_loop_count_from_their_exact_times():
    loop = feedback(lag([1], [1], 0.75), lag([0.9], [1]))
    level = [0.9 * (1 - (-0.9) ** k) / 1.9 for k in range(8)]
    assert_encloses(enclosed(loop, after=math.nextafter(3, 0)), level[3], -level[4], 1e-5)
    assert_encloses(enclosed(loop, after=3), level[5], -level[4], 1e-5)


def test_pi_control_of_a_pure_delay_against_the_method_of_steps():
    kp, ki = 0.4, 0.9
    y, integral, points = np.polynomial.Polynomial([0.0]), 0.0, []
    for _ in range(40):
        ends = [0, 1, *(t.real for t in y.deriv().roots() if 0 < t.real < 1)]
        points.append(y(np.array(ends)))
        area = (1 - y).integ(k=integral)
        y, integral = kp * (1 - y) + ki * area, area(1)
    points = np.concatenate(points[2:])
    found = enclosed(feedback(lag([1], [1], 1.0), pid(kp, ki)), after=2)
    assert_encloses(found, points.max(), -points.min(), 1e-5)


def test_a_pulse_between_delays_that_differ_by_rounding():
    blocks = [lag([1], [1], 0.1), lag([1], [1], 0.2), lag([1], [1], 0.3)]
    loop = wired(blocks, [[0, 0, 0], [1, 0, 0], [0, 0, 0]], [1, 0, 1], [[0, -1, 1]])
    assert_encloses(enclosed(loop), 1, 0)  # 0.3 is less than 0.1 + 0.2


def test_a_delayed_spike_and_a_very_late_peak_are_both_found():
    spike, slow = lag([4e4, 0], [1, 3e4, 2e8], 7.3), lag([-3.6e-4, 0], [1, 3e-4, 2e-8], 11.0)
    assert_encloses(enclosed(in_parallel([spike, slow])), 1, 0.9, 1e-5)


@pytest.mark.parametrize("after", [0, 5000.0])
def test_long_ringing_behind_two_delays(after):
    sigma = 2.0**-13
    loop = in_parallel([lag([1], [1, 2 * sigma, 1 + sigma**2], delay) for delay in (0.5, 1.75)])

    def y(t):
        return sum(np.exp(-sigma * (t - h)) * np.sin(np.maximum(t - h, 0)) for h in (0.5, 1.75))

    times = after + np.arange(0, 20, 1e-4)
    truth = supremum(y, times, True), supremum(lambda t: -y(t), times, True)
    assert_encloses(enclosed(loop, "impulse", after), *truth, 1e-5, 1e-11)


def assert_holds_the_simulation(loop, signal, horizon, afters):
    times, y = response(*loop, 0, horizon, signal)
    for k, row in enumerate(extremes(exact(*loop), signal, afters)):
        for after, found in zip(afters, row, strict=True):
            part = np.append(y[times >= after, k], np.interp(after, times, y[:, k]))
            assert_encloses(found, part.max(), -part.min(), 1e-5, known_to=2e-3)
            slack = 1e-5 * abs(y[:, k]).max()
            assert np.all(part[:-1] <= found.highest.upper + slack)
            assert np.all(-part[:-1] <= found.lowest.upper + slack)


def test_the_column_with_incommensurate_delays():
    assert_holds_the_simulation(wood_berry((1.03, 2.9, 7.31, np.pi)), "step", 400, [0, 20])


def test_an_unstable_plant():
    assert_holds_the_simulation(feedback(lag([1], [1, -1], 0.2), pid(2.5, 0.8)), "step", 40, [0, 2])


@given(st.floats(-3, 3), st.floats(-2, 0.5), st.floats(-3, -1), st.floats(-6, 6))
def test_pid_loops_in_any_units(log_lag, log_ratio, log_filter, log_gain):
    T, gain = 10**log_lag, 10**log_gain
    delay = T * 10**log_ratio
    kp = 0.4 * T / delay / gain
    controller = pid(kp, kp / min(T, 8 * delay), kp * delay / 3, delay * 10**log_filter)
    loop = feedback(lag([gain], [T, 1], delay), controller)
    assert_holds_the_simulation(loop, "step", 100 * delay, [0])


# The bound does not rest on the approximation


def wrong_steps(change):
    march = with_delays.march

    def changed(model, past, weights):
        for k, piece in enumerate(march(model, past, weights)):
            yield piece._replace(coefficients=change(k, piece.coefficients.copy()))

    return changed


@pytest.mark.parametrize("dt", [0, 1.0])
@pytest.mark.parametrize(
    "change",
    [
        lambda k, c: 0.99 * c,
        lambda k, c: c * (k < 3),
        lambda k, c: c * (np.arange(len(c)) < 2)[:, None],
        lambda k, c: np.column_stack([c[:, :-1], 0.99 * c[:, -1]]),
        lambda k, c: np.column_stack([c[:, :-2], 0.99 * c[:, -2], c[:, -1]]),
    ],
    ids=["scaled", "cut short", "linear", "output", "delayed signal"],
)
def test_a_wrong_approximation_only_widens_the_enclosure(monkeypatch, change, dt):
    loop = feedback(lag([0.012], [1, -dt], 100), lag([1], [1]), dt)
    sharp = enclosed(loop, after=350)
    monkeypatch.setattr(with_delays, "march", wrong_steps(change))
    found = enclosed(loop, after=350)
    assert found.relative_width > 1e-3
    for (value, upper), truth in zip(found, sharp, strict=True):
        assert value <= truth.upper and truth.value <= upper


def test_a_wrong_continuation_only_widens_the_enclosure(monkeypatch):
    loop = feedback(lag([1], [1, 2e-3, 1], 0.01), lag([0.05], [1]))
    sharp, approximation = enclosed(loop, after=2000), with_delays._approximation

    def changed(*arguments):
        pieces, tail = approximation(*arguments)
        return pieces, tail._replace(rates=tail.rates - 1e-4)

    monkeypatch.setattr(with_delays, "_approximation", changed)
    found = enclosed(loop, after=2000)
    assert found.relative_width > 1e-3
    for (value, upper), truth in zip(found, sharp, strict=True):
        assert value <= truth.upper and truth.value <= upper


def test_the_constants_of_the_rounding_bounds():
    nodes, points = 2 * residuals.NODES - 1, np.linspace(-1, 1, 20_001)
    values = chebyshev.chebvander(points, len(nodes) - 1)
    cardinal = values @ np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
    assert abs(cardinal).sum(axis=1).max() < 0.99 * residuals.LEBESGUE
    for point in itertools.chain(points[:40], points[::500]):
        x = fmpq(*point.as_integer_ratio())
        true = [fmpq(1), x]
        while len(true) < len(nodes):
            true.append(2 * x * true[-1] - true[-2])
        errors = abs(residuals.chebyshev(point) - [int(t.p) / int(t.q) for t in true])
        assert np.all(errors <= 2 * residuals.ORDERS**2 * np.finfo(float).eps)


# Limits and bad input


@pytest.mark.parametrize("delay", [0, 1.0])
def test_after_the_deadline_there_is_no_answer(delay):
    loop = exact(*feedback(lag([1], [1, 1], delay), pid(0.5, 0.5)))
    assert extremes(loop, "step", [0], time.monotonic() - 1) is None


def test_bad_input_is_named():
    loop = exact(*alone(lag([1], [1, 1])))
    with pytest.raises(InputError, match="signal"):
        extremes(loop, "ramp", [0])
    with pytest.raises(InputError, match="one input"):
        extremes(loop.channel([0, 0], [0]), "step", [0])
    with pytest.raises(InputError, match="finite"):
        extremes(loop, "step", [math.nan])
