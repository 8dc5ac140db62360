"""The proof by D-G scalings, against closed forms, sampled members and exact arithmetic."""

import math
import pickle
import time
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from flint import fmpq, fmpq_mat
from hypothesis import given, settings, strategies as st
from scipy import signal

import ctrlbmi as cb
from ctrlbmi.analysis.robust import dg_sweep
from ctrlbmi.analysis.robust.dg_sweep import Box
from ctrlbmi.analysis.robust.scaled_bound import ScaledBound
from ctrlbmi.models.uncertainty import uncertain_form
from ctrlbmi.proofs.delayed import Delayed, Magnitude
from ctrlbmi.proofs.rational import Rational
from ctrlbmi.proofs.scalings import balls, expansion, forms, inequality
from ctrlbmi.proofs.scalings.precise import PreciseBox
from ctrlbmi.proofs.uncertain import UncertainSystem, Uncertainty
from ctrlbmi.runtime.errors import InputError

NONE = np.zeros(0)
SEEDS = st.integers(0, 10**6)


def exact(M):
    M = np.array(M, float)
    return fmpq_mat(*M.shape, [fmpq(*x.as_integer_ratio()) for x in M.ravel().tolist()])


def uncertain(A, B, C, D, blocks, delays=None, dt=0.0):
    system = Rational(*map(exact, (A, B, C, D)))
    return UncertainSystem(Delayed(system, tuple(delays or [0.0] * len(A)), dt), tuple(blocks))


def real(lower, upper, nominal, copies=1, name="p"):
    return Uncertainty(name, copies, None, lower, upper, nominal)


def least_level(bound, lower, upper, rel_gap=1e-3, deadline=math.inf):
    stable = bound(lower, upper, math.inf, 1.0, None, deadline)
    if not stable.proved:
        return stable
    return bound.least(lambda level: Box(lower, upper, level, 1.0), rel_gap, 0.0, None, deadline)[1]


def ranges(loop):
    ends = [(b.lower, b.upper) for b in loop.blocks if b.shape is None]
    return tuple(np.array(ends, float).reshape(-1, 2).T)


def assert_tight(loop, worst, **options):
    """The level 0.1% above the worst gain is proved, and the level just under it is not."""
    bound = ScaledBound(loop, **options)
    assert not bound(*ranges(loop), worst * (1 - 1e-7)).proved
    assert worst <= least_level(bound, *ranges(loop), 1e-3).level <= worst * 1.0011


def oscillator(rate, damping):
    """Its stiffness is uncertain by 20%, and the channel is force to position."""
    A, k = [[0, 1], [-(rate**2), -2 * damping * rate]], rate**2
    block = real(0.8 * k, 1.2 * k, k)
    return uncertain(A, [[0, 0], [-1, k]], [[1, 0], [1, 0]], np.zeros((2, 2)), [block])


def delayed_integrator(delay, dt=0.0, sensitivity=False):
    """``x' = w - k x(t - delay)`` for k from 0.8 to 1.2. The channel ends at x or at x'."""
    step = dt or 1.0
    A, B = [[float(dt > 0), -step], [1, 0]], [[-step, step], [0, 0]]
    C, D = ([0, -1], [-1, 1]) if sensitivity else ([1, 0], [0, 0])
    delays = [0.0, round(delay / dt) if dt else delay]
    return uncertain(A, B, [[0, 1], C], [[0, 0], D], [real(0.8, 1.2, 1)], delays, dt)


def random_loop(seed):
    """Far-apart poles in scaled units, with all kinds of blocks; at times sampled, or delayed."""
    rng = np.random.default_rng(seed)
    blocks = [real(-1, 2, 0, int(rng.integers(1, 3))), real(3, 5, 4, name="q")]
    blocks.insert(int(rng.integers(3)), Uncertainty("d", int(rng.integers(1, 3)), (1, 2)))
    d, v = (sum(b.signals[k] for b in blocks) for k in (0, 1))
    rates, dt = 10 ** rng.uniform(-3, 3, 3), float(rng.choice([0, 1e-4]))
    A = np.diag(np.repeat(-rates * 10 ** rng.uniform(-1, 0, 3), 2))
    A[[0, 2, 4], [1, 3, 5]], A[[1, 3, 5], [0, 2, 4]] = rates, -rates
    B = -np.diag(A)[:, None] * rng.normal(size=(6, d + 1)) / 4
    C, D = rng.normal(size=(v + 2, 6)) / 6, rng.normal(size=(v + 2, d + 1)) / 30
    A, B, delays = *((np.eye(6) + dt * A, dt * B) if dt else (A, B)), [0.0] * 6
    if rng.random() < 0.5:  # the first output comes late
        A, B = np.block([[A, np.zeros((6, 1))], [C[:1], 0]]), np.vstack([B, D[:1]])
        C, delays = np.c_[C, np.eye(v + 2)[0]], [*delays, 70.0 if dt else 0.007]
        C[0, :6] = D[0] = 0
    units = 10 ** rng.uniform(-4, 4, len(A))
    matrices = A * units / units[:, None], B / units[:, None], C * units, D
    return uncertain(*matrices, blocks, delays, dt), matrices, rates


def responses(loop, matrices, omega):
    (A, B, C, D), (_, delays, dt) = matrices, loop.system
    s, delays = 1j * omega[:, None], np.array(delays)
    L = np.exp(s * dt * np.maximum(delays, 1)) if dt else np.where(delays, np.exp(s * delays), s)
    return C @ np.linalg.solve(L[:, :, None] * np.eye(len(A)) - A, B) + D


def sampled_gain(loop, matrices, rates, seed):
    """The largest gain over vertices and random complex blocks of norm 1."""
    rng, (d, v) = np.random.default_rng(seed), loop.around
    M, largest = responses(loop, matrices, np.outer(rates, np.linspace(0, 2, 41)).ravel()), 0.0
    for _ in range(40):
        delta, row, column = np.zeros((d, v), complex), 0, 0
        for b in loop.blocks:
            one = np.array([[rng.choice([b.lower, b.upper]) - b.nominal]])
            if b.shape:
                one = rng.normal(size=b.shape) + 1j * rng.normal(size=b.shape)
                one /= np.linalg.norm(one, 2)
            height, width = b.signals
            delta[row : row + height, column : column + width] = np.kron(np.eye(b.copies), one)
            row, column = row + height, column + width
        inner = np.linalg.solve(np.eye(v) - M[:, :v, :d] @ delta, M[:, :v, d:])
        gains = np.linalg.norm(M[:, v:, d:] + M[:, v:, :d] @ delta @ inner, axis=(1, 2))
        largest = max(largest, gains.max())
    return largest


@pytest.mark.parametrize(("rate", "damping"), [(1, 0.01), (1e4, 1e-5)])
def test_a_resonance_that_moves(rate, damping):
    assert_tight(oscillator(rate, damping), 1 / (2 * damping * math.sqrt(0.8 - damping**2)))


def test_a_repeated_parameter():
    z = 1e-5
    A, B, C = [[0, 1], [-1, -2 * z]], [[1, 0, 0], [0, 1, 1]], [[0, 1], [-1, -2 * z], [1, 0]]
    assert_tight(uncertain(A, B, C, np.zeros((3, 3)), [real(0.8, 1.2, 1, 2)]), 1 / (2 * z * 0.8))


def test_many_copies_need_full_scalings():
    """The gain is ``1 + p ** 2 - p ** 2``. Five more copies of p lead nowhere."""
    D = np.zeros((10, 10))
    D[[0, 2, 4, 9], 9] = D[[1, 3, 5, 6, 7, 8], [0, 2, 4, 5, 6, 7]] = 1
    D[9, [1, 3]] = 1, -1
    assert_tight(uncertain([[-1]], np.zeros((1, 10)), np.zeros((10, 1)), D, [real(-1, 1, 0, 9)]), 1)


def test_the_small_gain_theorem_for_a_block_that_is_not_square():
    B, C = np.array([[3.0, 4]]), np.array([[1.0], [2], [2]])
    bound = ScaledBound(uncertain([[-5]], B, C, np.zeros((3, 2)), [Uncertainty("d", 1, (2, 3))]))
    assert bound(NONE, NONE, math.inf, 0.9999 / 3).proved
    assert not bound(NONE, NONE, math.inf, 1.0000001 / 3).proved


@given(SEEDS)
@settings(max_examples=5)
def test_mu_of_rank_one(seed):
    rng = np.random.default_rng(seed)
    b, c = rng.normal(size=(2, 4)) * 10 ** (np.outer([1, -1], rng.uniform(-6, 6, 4)))
    blocks = [real(-1, 1, 0), real(-1, 1, 0, name="q"), *(Uncertainty(n, 1, (1, 1)) for n in "de")]
    bound, one = (
        ScaledBound(uncertain([[-1]], [b], c[:, None], np.zeros((4, 4)), blocks)),
        np.ones(2),
    )
    mu = bound.least(lambda t: Box(-one / t, one / t, math.inf, 1 / t))[0]
    assert 1 <= mu / abs(b * c).sum() <= 1.0011


def test_a_real_gain_may_exceed_the_small_gain_bound():
    A, B, C, D = signal.tf2ss([-1], [1, 3, 3, 1])
    bound = ScaledBound(uncertain(A, B, C, D, [real(0, 8, 0)]))
    assert bound([-0.999], [7.999], math.inf).proved
    high, low = bound([0], [8.000001], math.inf), bound([-1], [1], math.inf)
    assert not high.proved and high.omega == pytest.approx(math.sqrt(3), rel=1e-3)
    assert not low.proved and low.omega == 0


def test_a_member_that_is_ill_posed_fails_at_infinity():
    bound = ScaledBound(uncertain([[-1]], [[1]], [[-1]], [[1]], [real(0, 2, 0)]))  # s / (s + 1)
    assert bound([-5], [0.999], math.inf).proved
    assert not bound([0], [1], math.inf).proved


@pytest.mark.parametrize(("depth", "is_stable"), [(-1e-8, False), (1e-4, True)])
def test_a_thin_unstable_region(depth, is_stable):
    """The damping is ``(p - 0.3) ** 2 + depth``."""
    A, B, C = [[0, 1], [-1, -depth]], [[0, 0], [0, -1]], [[0, 1], [0, 0]]
    bound = ScaledBound(uncertain(A, B, C, [[0, 0], [1, 0]], [real(-1, 1, 0.3, 2)]))
    assert bound([-1], [1], math.inf).proved == is_stable
    assert bound([0.301], [1], math.inf).proved


def test_a_transfer_function_sampled_at_ten_kilohertz():
    den = np.poly(np.exp(-1e-3 * np.arange(1, 5)))
    gain = float(sum(map(Fraction, den)))
    A, B, C, _ = signal.tf2ss([1], den)
    C, D = gain * np.r_[C, C], np.zeros((2, 2))
    assert_tight(uncertain(A, np.c_[B, B], C, D, [real(-0.5, 0.5, 0)], dt=1e-4), 2)


def test_a_lead_with_a_gain_of_1e11():
    """Two masses under ``100 ((s + 1) / (0.001 s + 1)) ** 3``; the channel ends at the position."""
    k = cb.Uncertain("k", 0.8, 1.2)
    lead, points = cb.tf([1, 1], [0.001, 1]), 1j * np.geomspace(1, 1e3, 100_000)
    plant = cb.ss(
        [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]],
        np.eye(4, 1, -2),
        np.eye(1, 4, 1),
        0,
    )
    spring = np.array([[0.8], [1.2]])
    L = (
        100
        * ((points + 1) / (0.001 * points + 1)) ** 3
        * spring
        / (points**4 + 2 * spring * points**2)
    )
    loop = uncertain_form(cb.feedback(plant * 100 * lead * lead * lead)).exact
    assert_tight(loop, abs(L / (1 + L)).max())


def test_three_sampled_integrators_behind_a_delay():
    """In companion form, floats lose this loop at low frequencies."""
    dt, k = 2.0**-13, cb.Uncertain("k", 0.8, 1.2)
    numerator = 2 * dt * np.poly([1 - dt / 4] * 2)
    L = k * cb.tf(numerator, np.poly([1] * 3), dt=dt) * cb.delay(20 * dt)
    rate = np.expm1(1j * dt * np.geomspace(0.05, 3000, 100_000))
    values = 2 * dt * (rate + dt / 4) ** 2 / rate**3 / (1 + rate) ** 20 * np.array([[0.8], [1.2]])
    assert_tight(uncertain_form(cb.feedback(1, L)).exact, abs(1 / (1 + values)).max())


@pytest.mark.parametrize("dt", [0.0, 1e-4])
@pytest.mark.parametrize(
    ("sensitivity", "limit", "band"),
    [
        (False, None, (0, math.inf)),
        (True, None, (0, math.inf)),
        (False, Magnitude((1.0,), (1.0, 1.0), 0), (0, math.inf)),
        (False, Magnitude((1.0,), (1.0, 0.0, 0.0, 0.0), 0), (0.5, 1)),
    ],
)
def test_delays_and_limits(dt, sensitivity, limit, band):
    s = 1j * np.linspace(max(band[0], 1e-9), min(band[1], 3), 30_001)
    rate = np.expm1(s * dt) / dt if dt else s
    k = np.clip(-(rate * np.exp(s)).real, 0.8, 1.2)  # the worst at each frequency
    gains = abs((rate if sensitivity else 1) / (rate + k * np.exp(-s)))
    if limit:
        gains *= abs(np.polyval(limit.den, s) / np.polyval(limit.num, s))
    assert_tight(delayed_integrator(1.0, dt, sensitivity), gains.max(), limit=limit, band=band)


def test_a_limit_that_vanishes_with_the_channel_at_zero_frequency():
    limit = Magnitude((1.0, 0.0), (1.0, 1.0), 0)
    assert_tight(delayed_integrator(0.01, sensitivity=True), 1 / 0.8, limit=limit)
    assert least_level(ScaledBound(delayed_integrator(0.01), limit), [1], [1]).level == math.inf


def test_stability_counts_outside_the_band():
    bound = ScaledBound(delayed_integrator(1.0), band=(0, 0.1))
    assert bound([0.8], [1.57], 10).proved
    assert not bound([0.8], [1.571], 10).proved  # the margin is pi / 2


def test_a_neutral_loop_must_pass_for_every_phase():
    """``x(t) = p x(t - 1) - 0.5 x(t - 2)`` is stable up to p = 1.5, but strongly only up to 0.5."""
    A, B, C = [[0, -0.5], [0, -0.5]], [[1], [1]], [[1, 0]]
    bound = ScaledBound(uncertain(A, B, C, [[0]], [real(0, 1, 0)], [1.0, 2.0]))
    assert bound([0], [0.49], math.inf).proved
    assert not bound([0], [0.51], math.inf).proved


@given(SEEDS)
@settings(max_examples=8)
def test_no_sampled_member_is_above_a_proved_level(seed):
    loop, matrices, rates = random_loop(seed)
    bound, worst = ScaledBound(loop), sampled_gain(loop, matrices, rates, seed)
    assert not bound(*ranges(loop), worst).proved
    assert worst < least_level(bound, *ranges(loop), 0.01).level < 1.5 * worst


@pytest.mark.parametrize("fault", ["kept", "negative", "dense", "skew", "huge", "nan"])
def test_wrong_scalings_prove_nothing_false(monkeypatch, fault):
    loop, matrices, rates = random_loop(3)
    search, rng = dg_sweep.central_scalings, np.random.default_rng(0)

    def corrupted(M, *arguments):
        found = search(M / 2, *arguments)
        D, G, noise = found.D, found.G, rng.normal(size=found.D.shape)
        D, G = {
            "kept": (D, G),
            "negative": (-D, G),
            "dense": (D + noise * D.diagonal(axis1=1, axis2=2)[:, None], G),
            "skew": (D, G + 1j * noise),
            "huge": (D * 1e305, G * 1e305),
            "nan": (D * np.nan, G),
        }[fault]
        return found._replace(found=np.ones(len(M), bool), D=D, G=G)

    monkeypatch.setattr(dg_sweep, "central_scalings", corrupted)
    monkeypatch.setattr(dg_sweep, "MOST_INTERVALS", 150)
    assert not ScaledBound(loop)(*ranges(loop), sampled_gain(loop, matrices, rates, 0)).proved


@pytest.mark.parametrize(
    ("M", "kind", "D", "G"),
    [
        ([[2]], forms.DYNAMIC, [[-1]], [[0]]),  # D must be positive
        ([[2j]], forms.DYNAMIC, [[1]], [[-1]]),  # G is for real blocks
        ([[0, 2], [0.5, 0]], forms.REAL, [[1, 0], [0, 4]], [[0, -1j], [1j, 0]]),
        ([[2, -2], [2, -2]], forms.REAL, [[1, -0.99], [-0.99, 1]], [[0, 0], [0, 0]]),
    ],
)
def test_scalings_outside_the_structure_are_refused(M, kind, D, G):
    places = np.arange(len(M))
    structure = forms.Structure(places, np.full(len(M), kind), places, places)
    response = expansion.Expansion(np.array([[M]], complex), np.zeros((1, len(M), len(M))))
    D, G = (np.array([[X, X]], complex) for X in (D, G))
    assert not inequality.holds(response, structure, D, G)[0]
    assert inequality.holds(response._replace(terms=response.terms / 9), structure, abs(D), 0 * G)


@pytest.mark.parametrize(("peak", "error", "holds"), [(0.9, 0, 1), (1.001, 0, 0), (0.9, 0.11, 0)])
def test_the_inside_of_an_interval_and_the_error_count(peak, error, holds):
    first = np.zeros(1, int)
    structure = forms.Structure(first, first + forms.DYNAMIC, first, first)
    terms = np.array([peak, 0, -0.2, 0, 0, 0], complex).reshape(1, 6, 1, 1)
    response, D = expansion.Expansion(terms, np.full((1, 1, 1), error)), np.ones((1, 2, 1, 1))
    assert inequality.holds(response, structure, D, 0 * D)[0] == holds


@pytest.mark.parametrize("is_precise", [False, True])
@given(SEEDS)
@settings(max_examples=6)
def test_the_expansion_encloses_the_response(is_precise, seed):
    loop, (A, B, C, D), rates = random_loop(seed)
    _, delays, dt = loop.system
    form = forms.form(forms.weighted(loop, None), math.inf)
    _, kinds, outputs, inputs = form.structure
    frame = expansion.frame(form.structure, np.array([-1, 0.5]), np.array([2, 1]), 0.5, 3)
    gains = np.zeros(D.T.shape)
    gains[kinds[inputs] == forms.REAL, kinds[outputs] == forms.REAL] = frame.centre
    low = rates[:1] * (dt or 1)
    for high in low * 1.05, low * (1 + 1e-9):
        if is_precise:
            (terms,), (error,) = PreciseBox(form, frame).between(low, high)
        else:
            (terms,), (error,) = expansion.between(expansion.normalized(form, frame), low, high)
        (centre,), (radius,) = expansion.centred(low, high)
        with mpmath.workdps(40):
            s = 1j * (mpmath.mpf(centre) + mpmath.mpf(radius))
            L = mpmath.diag([mpmath.exp(s * (h or 1)) if h or dt else s for h in delays])
            a, b, c, d, k = (mpmath.matrix(M.tolist()) for M in (A, B, C, D, gains))
            M = c * (L - a) ** -1 * b + d
            left, right = (mpmath.diag(frame.roots[each].tolist()) for each in (outputs, inputs))
            rest = left * (mpmath.eye(len(D)) - M * k) ** -1 * M * right
            for term in terms:
                rest -= mpmath.matrix(term.tolist())
        assert np.all(abs(np.array(rest.tolist(), complex)) <= error)
    assert error.max() < (1e-14 if is_precise else 1e-9)


@given(SEEDS)
def test_a_singular_matrix_is_never_positive_definite(seed):
    rng = np.random.default_rng(seed)
    F = rng.integers(-999, 999, (6, 5)) + 1j * rng.integers(-999, 999, (6, 5))
    S = F @ F.conj().T
    assert not balls.is_positive_definite(balls.exact(S))
    assert balls.is_positive_definite(balls.exact(S + np.eye(6)))
    assert not balls.is_positive_definite(balls.Ball(S + np.eye(6), np.eye(6)))


def test_only_parts_of_a_box_inherit_its_intervals():
    loop, worst = oscillator(1, 0.01), 1 / (0.02 * math.sqrt(0.8 - 1e-4))
    bound = ScaledBound(loop)
    whole = bound([0.8], [1.2], 0.95 * worst)
    assert not whole.proved and whole.scores.shape == (1,) and 0.85 < whole.omega < 1
    half = pickle.loads(pickle.dumps(bound))([1], [1.2], 0.95 * worst, inherited=whole.state)
    assert half.proved and half.level == 0.95 * worst
    assert not bound([0.8], [1], 0.95 * worst, inherited=whole.state).proved
    assert not bound([0.8], [1.2], 0.95 * worst, inherited=half.state).proved
    assert not bound([1], [1.2], 0.5 * worst, inherited=half.state).proved
    assert not ScaledBound(oscillator(1, 0.001))([1], [1.2], worst, inherited=half.state).proved


def test_nothing_is_proved_after_the_deadline():
    bound = ScaledBound(oscillator(1, 0.01))
    assert bound([1], [1], 100).proved
    assert least_level(bound, [1], [1], deadline=time.monotonic() - 1).level == math.inf


def test_a_limit_of_zero_is_refused():
    with pytest.raises(InputError, match="zero or infinite"):
        ScaledBound(oscillator(1, 0.01), Magnitude((0.0,), (1.0,), 0))
