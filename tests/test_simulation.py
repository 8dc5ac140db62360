"""Simulated responses against closed forms, recursions and inverted transforms."""

import control
import numpy as np
import pytest
from delay_loops import (
    alone,
    by_laplace,
    by_samples,
    delayed_integrator,
    feedback,
    lag,
    pid,
    wired,
    wood_berry,
)
from hypothesis import given, strategies as st

from ctrlbmi.analysis.simulation import response
from ctrlbmi.runtime.errors import InputError


def assert_close(outputs, expected):
    assert np.all(abs(outputs - expected) <= 1e-4 * abs(np.asarray(expected)).max(axis=0))


@pytest.mark.parametrize(
    ("gain", "delay", "horizon"), [(0.5, 1, 30), (1.5e3, 1e-3, 0.04), (2, 1, 40), (1, 0.02, 5)]
)
def test_an_integrator_with_a_delay_follows_the_method_of_steps(gain, delay, horizon):
    times, y = response(*feedback(lag([gain], [1, 0], delay), lag([1], [1])), 0, horizon)
    assert times[0] == 0 and times[-1] == horizon and np.all(np.diff(times) > 0)
    assert 1500 <= len(times) <= 3500
    assert_close(y[::60, 0], [delayed_integrator(gain, delay, t) for t in times[::60]])


def test_a_neutral_loop_jumps_at_each_multiple_of_its_delay():
    times, y = response(*feedback(lag([1], [1], 0.75), lag([0.9], [1])), 0, 60.1)
    assert_close(y[:, 0], 0.9 * (1 - (-0.9) ** (times // 0.75)) / 1.9)
    assert np.diff(times)[abs(np.diff(y[:, 0])) > 1e-3].max() < 1e-9


@given(st.floats(-3, 3), st.floats(-4, -0.3), st.sampled_from([0, 1e-6, 0.3, 40]))
def test_a_ringing_mode_after_a_delay(log_rate, log_damping, delay):
    rate, zeta = 10**log_rate, 10**log_damping
    block = alone(lag([rate**2], [1, 2 * zeta * rate, rate**2], delay / rate))
    times, y = response(*block, 0, 100 / rate, "impulse")
    t, root = np.maximum(times * rate - delay, 0), np.sqrt(1 - zeta**2)
    assert_close(y[:, 0], rate * np.exp(-zeta * t) * np.sin(root * t) / root)


@pytest.mark.parametrize("delay", [0, 2.0])
def test_a_spike_far_narrower_than_the_grid_is_drawn(delay):
    blocks = [lag([1e5, 0], [1, 3e5, 2e10], delay), lag([0.1], [100, 1])]
    times, y = response(*wired(blocks, np.zeros((2, 2)), [1, 1], [[1, 1]]), 0, 500)
    t = np.maximum(times - delay, 0)
    assert_close(y[:, 0], np.exp(-1e5 * t) - np.exp(-2e5 * t) - 0.1 * np.expm1(-times / 100))
    assert y.max() > 0.245


@pytest.mark.parametrize("signal", ["step", "impulse"])
@pytest.mark.parametrize(
    ("loop", "horizon"),
    [
        (feedback(lag([1], [100, 1], 1e-4), pid(2, 0.05)), 300),
        (feedback(lag([1], [1, 2, 1], 0.5), pid(2, 1, 1, 1e-4)), 3.3),
        (feedback(lag([1], [1], 1e-3), pid(0.5, 0.1)), 30),
    ],
)
def test_stiff_loops_and_short_delays_match_their_transforms(loop, horizon, signal):
    times, y = response(*loop, 0, horizon, signal)
    assert_close(y[-1], by_laplace(*loop, times[-1], signal))


def test_the_impulse_response_of_the_column_is_the_slope_of_its_step_response():
    loop = wood_berry((1.03, 2.9, 7.31, np.pi))
    (times, step), (at, impulse) = (response(*loop, 0, 60, each) for each in ("step", "impulse"))
    for t, k in zip(times[-900::200], range(-900, 0, 200), strict=True):
        slope = (step[k + 1] - step[k - 1]) / (times[k + 1] - times[k - 1])
        assert slope == pytest.approx([np.interp(t, at, y) for y in impulse.T], abs=1e-4)


@pytest.mark.parametrize("signal", ["step", "impulse"])
@pytest.mark.parametrize(
    ("pole", "delay", "count"),
    [(0.9, 0, 40), (0.9, 3, 200), (-0.9, 7, 300), (0.9999, 0, 9001), (0.9999, 3000, 20_000)],
)
def test_sampled_loops_match_their_recursions(pole, delay, count, signal):
    gain = min(1 - pole, 0.05)
    loop = feedback(lag([gain], [1, -pole], delay), lag([1, -pole], [1, -1]), 1e-4)
    times, y = response(*loop, 0, count * 1e-4, signal)
    samples = np.round(times / 1e-4).astype(int)
    assert samples[-1] == count and min(count + 1, 1000) <= len(times) <= 3500
    assert_close(y, by_samples(*loop, count + 1, signal)[samples])


@pytest.mark.parametrize("dt", [0.1, True])
def test_a_sampled_impulse_is_that_of_python_control(dt):
    times, y = response(*alone(lag([2, 1], [1, -0.5]), dt), 0, 9 * dt, "impulse")
    assert_close(
        y[:, 0], control.impulse_response(control.tf([2, 1], [1, -0.5], dt), times).y[0, 0]
    )


@pytest.mark.parametrize(("delay", "stop"), [(0, 230), (1.0, 24)])
def test_a_diverging_response_stops_before_it_overflows(delay, stop):
    times, y = response(*alone(lag([1], [1, -1], delay)), 0, 1e4)
    assert times[-1] == pytest.approx(stop, abs=10)
    assert y[:, 0] == pytest.approx(np.expm1(np.maximum(times - delay, 0)), rel=1e-4, abs=1e-4)


def test_a_gain_and_a_delay_beyond_the_horizon():
    assert np.all(response(*alone(lag([2], [1])), 0, 1)[1] == 2)
    assert not response(*alone(lag([2], [1, 1], 1e6)), 0, 1)[1].any()


@pytest.mark.parametrize(("horizon", "signal"), [(0, "step"), (np.nan, "step"), (1, "ramp")])
def test_bad_input_is_named(horizon, signal):
    with pytest.raises(InputError, match="horizon" if signal == "step" else "signal"):
        response(*alone(lag([1], [1, 1])), 0, horizon, signal)
