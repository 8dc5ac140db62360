"""A witness reproduces what is said of it, also where floats lose the loop."""

import math

import control
import mpmath
import numpy as np
import pytest

import ctrlbmi as cb
from ctrlbmi.analysis.robust import bounds, witnesses
from ctrlbmi.analysis.robust.gain_search import GainSearch
from ctrlbmi.models.uncertainty import uncertain_form
from ctrlbmi.runtime.run import Run

k = cb.Uncertain("k", 0.7, 1.3)


def fast_sampled(dt):
    """The weighted sensitivity of a triple integrator, and its gain in high precision."""
    parts = [
        control.c2d(control.tf(*each), dt, "tustin")
        for each in (
            ([1], [1, 0, 0, 0]),
            (np.poly([-0.2, -0.2]), np.poly([-30, -30]) / 900),
            ([0.5, 0.1], [1, 1e-6]),
        )
    ]
    parts = [(part.num[0][0].tolist(), part.den[0][0].tolist()) for part in parts]
    G, K, W = (cb.tf(*part, dt=dt) for part in parts)

    @mpmath.workdps(60)
    def gain(value, omega):
        z = mpmath.expj(mpmath.mpf(omega) * dt)
        G, K, W = (mpmath.polyval(num, z) / mpmath.polyval(den, z) for num, den in parts)
        return float(abs(W / (1 + value * G * K)))

    return W * cb.feedback(1, G * k * K), gain


@pytest.mark.parametrize("dt", [1e-3, 1e-4, 4e-5])
def test_the_search_keeps_a_fast_sampled_loop(dt):
    model, gain = fast_sampled(dt)
    highest = max(gain(x, omega) for x in (0.7, 1.3) for omega in np.geomspace(0.01, 100, 150))
    found = bounds.search_gain(uncertain_form(model).exact, Run())
    assert found.lower == pytest.approx(highest, rel=2e-3)
    worst = cb.worst_case(model)
    assert highest <= worst.upper_bound < 1.02 * highest
    assert gain(worst.parameters["k"], worst.omega) == pytest.approx(worst.lower_bound, rel=1e-3)


def test_a_search_that_errs_reports_only_what_its_member_reaches(monkeypatch):
    true = GainSearch.highest

    def noisy(search, *arguments):
        peak = true(search, *arguments)
        return peak._replace(value=35.0, omega=0.01) if search.members.reals else peak

    monkeypatch.setattr(GainSearch, "highest", noisy)
    model = cb.tf(k, [1, 1, 1])
    found = bounds.search_gain(uncertain_form(model).exact, Run())
    assert found.lower == pytest.approx(1.3 / abs(1 + 0.01j - 1e-4))
    worst = cb.worst_case(model)
    assert worst.lower_bound == pytest.approx(2.6 / 3**0.5)
    assert worst.omega == pytest.approx(0.5**0.5, rel=1e-3)


def test_an_unstable_member_that_is_rounding_alone_is_not_reported(monkeypatch):
    true = witnesses.least_stable
    monkeypatch.setattr(bounds, "least_stable", lambda *given: true(*given)._replace(rate=1e-9))
    found = bounds.search_gain(uncertain_form(cb.tf(k, [1, 1])).exact, Run())
    assert found.lower == pytest.approx(1.3)


@pytest.mark.parametrize("G", [cb.tf(1, 1), cb.tf([1, 1], [1, 1.1]), cb.tf(1, 1, dt=1e-3)])
def test_the_witness_is_the_ill_posed_member_and_not_a_stable_one_beyond_it(G):
    worst = cb.worst_case(cb.feedback(cb.Uncertain("k", -3, 2) * G))
    assert worst.lower_bound == math.inf and worst.parameters == {"k": -1.0}
    assert "ill-posed at" in str(worst)


def test_a_neutral_loop_is_told_what_stable_means():
    k = cb.Uncertain("k", 0.1, 0.6)
    # The roots of 1 + k z + k z^2 lie outside the unit circle, but 2 k exceeds 1.
    neutral = cb.worst_case(cb.feedback(1, k * (cb.delay(1) + cb.delay(2))))
    assert neutral.stable is False
    assert "small change of the delays" in str(neutral)
    assert "small change" not in str(cb.worst_case(cb.feedback(cb.tf(k, [1, 0], delay=1))))
