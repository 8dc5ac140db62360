"""Global proofs for structures and static gains, against sweeps with the true delays."""

import json
import math
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from scipy.optimize import linprog, minimize
from systems import seeds

import ctrlbmi as cb
from ctrlbmi.methods.exhaustive.coordinates import Coordinates
from ctrlbmi.methods.exhaustive.fractional import fractional_of
from ctrlbmi.methods.exhaustive.games import strategies
from ctrlbmi.methods.exhaustive.reference_loop import ReferenceLoop
from ctrlbmi.methods.exhaustive.sources import sources_of
from ctrlbmi.methods.exhaustive.vertex_bound import VertexBound
from ctrlbmi.problem.blocks.structures import Socket, parametrizations_of
from ctrlbmi.problem.views import View
from ctrlbmi.synthesis.reading import read_problem

LAGS = cb.tf(1, [1, 3, 3, 1], delay=1)
RANGES = cb.PID(kp=(0, 5), ki=(0, 5), kd=(0, 5), tf=0.1)


def random_plant(rng, n, nu, ny, dt=0):
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.1, 1)) * np.eye(n)
    D = 0.1 * rng.normal(size=(ny + 2, nu + 2)) * rng.integers(2)
    G = control.ss(A, rng.normal(size=(n, nu + 2)), rng.normal(size=(ny + 2, n)), D)
    return cb.Plant.from_system(control.c2d(G, dt) if dt else G, ny, nu)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    ("structure", "shape"),
    [
        (cb.PID(), (1, 2)),
        (cb.PID(kp=0.3), (2, 1)),
        (cb.PID(diagonal=True, tf=0.2), (2, 2)),
        (cb.LeadLag(), (2, 2)),
        (cb.FixedOrder(1, fixed={"B": [[1]]}), (1, 1)),
    ],
)
def test_the_fractional_form_closes_the_same_loop(structure, shape, dt):
    rng = np.random.default_rng(0)
    plant = random_plant(rng, 3, *shape, dt)
    tunable = parametrizations_of(structure, Socket(np.ones(shape, bool), dt))[0]
    controller, (first, second) = fractional_of(tunable), rng.normal(size=(2, len(tunable.lower)))
    loop = ReferenceLoop.of(View.of_plant(plant, None), controller, controller.values(first))
    K, k = tunable.controller(first).to_control(), loop.count
    closed = plant.to_system().lft(K, nu=shape[0], ny=shape[1])
    assert loop.at(np.array([0.3 + 2j]))[0, k:, k:] == pytest.approx(closed(0.3 + 2j))
    change = controller.spread @ (controller.values(second) - controller.values(first))
    closed = plant.to_system().lft(
        tunable.controller(second).to_control(), nu=shape[0], ny=shape[1]
    )
    assert np.poly(loop.poles(change[None])[0]) == pytest.approx(np.poly(closed.poles()))
    assert controller.theta(controller.values(second)) == pytest.approx(second)


def test_games_agree_with_linear_programs():
    payoffs = np.random.default_rng(0).uniform(-1, 1, (10, 6, 16))
    for A, rows, columns in zip(payoffs, *strategies(payoffs), strict=True):
        value = 1 / linprog(np.ones(6), -(A.T + 2), -np.ones(16)).fun - 2
        assert (rows @ A).min() / rows.sum() == pytest.approx(value)
        assert (A @ columns).max() / columns.sum() == pytest.approx(value)


def assert_never_refuted(problem, values, value, reference):
    """No cut fails at an admissible controller, and no box around it is bounded above its value."""
    controller = fractional_of(problem.alternatives[0])
    coordinates = Coordinates.of(controller, reference, abs(reference) / 3 + 1e-30)
    point = values - coordinates.reference
    if coordinates.is_unbounded.any():
        sizes = np.maximum(-coordinates.roots[0][0], coordinates.roots[1][0])[:-1]
        t = 1 / max(1, (abs(point) / sizes)[coordinates.is_unbounded].max())
        point = np.r_[np.where(coordinates.is_unbounded, t, 1) * point, t]
    monomials, normal = coordinates.at(point[None])[0], coordinates.determinant
    point = point if normal is None else np.r_[point, normal @ monomials]
    with np.errstate(all="ignore"):
        step = VertexBound(coordinates, sources_of(problem, controller, coordinates))
        boxes, slack = step.roots(), 1e-14 * abs(point)
        for _ in range(5):
            boxes = step.bounded(boxes.halves().halves().halves(), 1.02 * value)[0]
            at_point = boxes.cuts.table[:, :4] @ monomials
            errors = boxes.cuts.table[:, 4:] @ abs(monomials)
            N, D = (
                np.hypot(*at_point.T[:2]) - errors[:, 0],
                np.hypot(*at_point.T[2:]) + errors[:, 1],
            )
            assert np.all(np.where(boxes.cuts.is_soft, value, 1 + 1e-9) * D >= N)
            holds = np.all((boxes.lower <= point + slack) & (point - slack <= boxes.upper), axis=1)
            assert holds.any() and boxes.bounds[holds].max() <= value
            boxes = boxes.take(np.r_[np.flatnonzero(holds), np.argsort(boxes.bounds)[:2]])


def swept(num, den, delay, K, dt):
    """Whether the loop is stable, by its phase, and the peaks of S and T. K is (num, den)."""
    omega = np.r_[0, np.geomspace(1e-8, 1, 30000) * (np.pi / dt if dt else 1e3 / delay)]
    s = np.exp(1j * omega * dt) if dt else 1j * omega
    opened = np.polyval(den, s) * np.polyval(K[1], s)
    closed = opened + np.polyval(num, s) * np.polyval(K[0], s) * np.exp(-1j * omega * delay)
    phase = np.unwrap(np.angle(closed))
    turns = (phase[-1] - phase[0]) / (np.pi if dt else np.pi / 2)
    S = opened / closed
    return abs(turns - (len(den) + len(K[1]) - 2)) < 0.4, abs(S).max(), abs(1 - S).max()


@settings(max_examples=10)
@given(seeds, st.sampled_from([1, 1e-7, 0, -0.3]), st.booleans(), st.booleans())
def test_an_admissible_pid_is_never_refuted_on_a_plant_with_a_delay(seed, pole, sampled, bounded):
    rng = np.random.default_rng(seed)
    time, unit = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-6, 6)
    delay, dt = time * 0.002 * rng.integers(50, 400), time * 0.002 * sampled
    G = control.tf(unit, np.polymul([time, pole], [0.2 * time, 1]))
    G = control.c2d(G, dt) if dt else G
    kp, ki, kd = rng.uniform([0.4, 0.01, 0], [1.2, 0.15, 0.3]) * [1, 1 / time, time] / unit
    tf = time * rng.uniform(0.05, 0.2)
    slow, fast = ([1 / dt, -1 / dt], [tf / dt + 1, -tf / dt]) if dt else ([1, 0], [tf, 1])
    terms = kp * np.polymul(slow, fast), ki * np.r_[0, fast], kd * np.polymul(slow, slow)
    K = sum(terms), np.polymul(slow, fast)
    stable, Ms, Mt = swept(G.num[0][0], G.den[0][0], delay, K, dt)
    assume(stable and Ms < 10)
    wide = [(-3 * k, 30 * k) if bounded else None for k in (kp, ki, kd)]
    free = seed % 2
    plant = cb.Plant.from_system(sensitivities(G * cb.delay(delay)), 1, 1)
    options = {"structure": cb.PID(*wide, (tf / 9, tf * 9) if free else tf), "outputs": [0]}
    limits = [cb.Limit("hinf", 1.001 * Mt, outputs=[1])]
    problem = read_problem("hinf", {"plant": plant, "limits": limits, **options})
    values = np.array([kp, ki, kd, 1 / (tf + dt)][: 3 + free])
    assert_never_refuted(problem, values, 1.001 * Ms, values * rng.uniform(0.3, 2, len(values)))


def sensitivities(G):
    """From (r, u) to the error, the output and the error."""
    return np.array([[1, 0], [0, 0], [1, 0]]) + np.array([[-1], [1], [-1]]) * G * np.array([[0, 1]])


@settings(max_examples=10)
@given(seeds, st.sampled_from([0, 1e-3, 0.3]), st.sampled_from([(2, 2), (2, 2), (1, 2), (3, 1)]))
def test_a_static_gain_that_just_meets_its_limits_is_never_refuted(seed, dt, shape):
    rng = np.random.default_rng(seed)
    plant, K = random_plant(rng, 4, *shape, dt), 0.2 * rng.normal(size=shape)
    loop = plant.to_system().lft(control.ss([], [], [], K, dt), nu=shape[0], ny=shape[1])
    rates = np.log(loop.poles() + 0j) / dt if dt else loop.poles()
    assume(rates.real.max() < 0)
    wanted = {"decay": -0.999 * rates.real.max(), "bounds": (-9, 7) if seed % 3 else None}
    if dt:
        wanted["limits"] = [cb.Limit("h2", 1.001 * control.norm(loop, 2))]
    else:
        wanted |= {"damping": 0.999 * min(-rates.real / abs(rates))}
        wanted |= {"max_pole": 1.001 * max(abs(rates))}
    problem = read_problem("hinf", {"plant": plant, "order": 0, **wanted})
    value = 1.0001 * control.linfnorm(loop, 1e-8)[0]
    assert_never_refuted(problem, K.ravel(), value, 0.1 * rng.normal(size=K.size))


@pytest.fixture(scope="module")
def proved():
    return cb.pidtune(LAGS, RANGES, Ms=1.4, Mt=1.4, method="global", starts=1)


def test_a_pid_with_a_delay_is_proved_against_a_grid(proved):
    assert (proved.status, proved.method) == ("optimal", "global")
    assert 0 <= proved.gap <= 0.01 * proved.value
    assert "for any controller of this structure within these ranges" in str(proved)
    s = 1j * np.geomspace(0.05, 10, 300)
    kp, kd = np.meshgrid(np.linspace(0.3, 0.9, 50), np.linspace(0.6, 1.3, 50))

    def least_peak(ki):
        K = kp.reshape(-1, 1) + ki / s + kd.reshape(-1, 1) * s / (0.1 * s + 1)
        return abs(1 / (1 + K * np.exp(-s) / (s + 1) ** 3)).max(axis=1).min()

    assert least_peak(0.98 / proved.value) < 1.4 < least_peak(1 / proved.lower_bound)


def test_a_saved_bound_is_proved_again_or_marked(proved):
    proved.save("pid.json")
    assert str(cb.load_design("pid.json")) == str(proved)
    cb.pidtune(LAGS, cb.PI((0, 1), (0, 0.123)), method="global", starts=1).save("pi.json")
    text = Path("pi.json").read_text()
    Path("pi.json").write_text(text.replace("[0, 0.123]", "[0, 5]"))
    assert "read from the file, and not checked" in str(cb.load_design("pi.json"))
    Path("pi.json").write_text(text.replace(" of this structure within these ranges", ""))
    assert "of this structure within these ranges" in str(cb.load_design("pi.json"))
    Path("pi.json").write_text(json.dumps(json.loads(text) | {"lower_bound": 9}))
    with pytest.raises(cb.InputError, match="above its value"):
        cb.load_design("pi.json")


def test_ranges_that_hold_no_design_are_proved_to():
    with pytest.raises(cb.InfeasibleError, match="no controller of this structure within these"):
        cb.stabilize(
            cb.tf(-1, [1, -1], delay=1.1), structure=cb.P((0, 50)), method="global", starts=1
        )


def test_a_claim_about_poles_leaves_out_the_terms_that_are_zero():
    """A gain of -1 alone puts the only pole at -2."""
    G, options = cb.tf(1, [1, 1]), {"method": "global", "starts": 1}
    with pytest.raises(cb.InfeasibleError, match="ranges with nonzero ki meets"):
        cb.stabilize(G, structure=cb.PI((-5, 0), (0, 5)), decay=0.5, **options)
    design = cb.stabilize(G, structure=cb.PID((-5, 0), 0, (0, 0.01), 10), decay="max", **options)
    assert design.lower_bound > -2 and "ranges with nonzero kd\n" in str(design)
    design = cb.mixsyn(G, 0.5, 0.4, structure=cb.PI(), decay=1.5, starts=1)
    assert "structure with nonzero ki\n" in str(design)


@pytest.mark.parametrize("mask", [None, [[0, 1], [0, 0]]])
def test_a_bound_covers_every_gain_that_cancels_a_feedthrough(mask):
    """The gain -1 from y[1] to u[0] cancels it, and has the norm ``sqrt(2) / 2``."""
    D = {"D12": [[0, 0], [1, 0]], "D21": [[0, 1], [0, 0]], "D22": [[0, 0], [0, 0.01]]}
    plant = cb.Plant(-1, [[1, 0]], [[1, 0]], [[1], [0]], [[0], [1]], **D)
    options = {"bounds": (-5, 5), "mask": mask, "limits": [cb.Limit("h2", 10)], "starts": 1}
    design = cb.hinfsyn(plant, order=0, method="global", **options)
    assert design.lower_bound <= math.sqrt(0.5)


def test_a_figure_says_that_a_bound_is_for_the_structure():
    design = cb.mixsyn(cb.tf(1, [1, 3, 3, 1]), cb.makeweight(100, 0.2, 0.5), 0.1, order=0, starts=1)
    assert "for any static gain" in str(design)
    plain = cb.hinfsyn(design.plants[0].to_system(), 1, 1, order=0, starts=1)
    labels = [line.get_label() for ax in plain.plot().axes for line in ax.lines]
    assert f"lower bound {plain.lower_bound:.4g} for this structure" in labels


def test_a_proof_that_is_not_tried_is_not_blamed_for_the_gap():
    G, w1 = cb.tf(1, [1, 3, 3, 1]), cb.tf([1, 0.3], [1, 0])
    assert "ill-conditioned" not in str(cb.ncfsyn(G, w1, structure=cb.PI(), starts=1))


def test_the_search_finds_a_narrow_range_that_a_delay_leaves():
    G = cb.tf(-1, [1, -1], delay=0.95)
    design = cb.stabilize(G, order=0, bounds=(-50, 50), decay="max", method="global", starts=1)
    assert design.lower_bound <= 1 - 1 / 0.95 <= design.value  # a double pole, in closed form
    assert design.status == "optimal"


def test_a_decay_rate_is_proved_past_poles_that_mirror_each_other():
    G, structure = -1 * LAGS, cb.PI((0, 5), (0, 5))
    design = cb.stabilize(G, structure=structure, decay="max", method="global", starts=1)
    assert design.status == "optimal" and design.value < -0.42


def test_tune_proves_a_lead_lag_for_goals_that_bound_a_gain():
    C = cb.Tunable("C", cb.LeadLag((0.1, 10), (0.05, 5), 0.1), outputs="u")
    loop = cb.feedback(cb.tf(1, [1, 1, 0], delay=0.3, outputs="y") * C).named(inputs="r")
    goals = cb.goals.LoopShape("y", 2), cb.goals.Margins("u", 6, 45)
    design = cb.tune(loop, *goals, method="global", starts=1)
    s = 1j * np.geomspace(1e-3, 100, 400)
    gain, lead = (each.reshape(-1, 1) for each in np.meshgrid(*[np.geomspace(0.5, 2, 60)] * 2))
    S = 1 / (1 + gain * (lead * s + 1) / (0.1 * s + 1) * np.exp(-0.3 * s) / (s * s + s))
    values = np.maximum(abs(2 * S / s), abs((1 - S) * s / 2)).max(axis=1) / 10**0.1
    best = values[abs(S - 0.5).max(axis=1) * 2 * math.tan(math.pi / 8) <= 1].min()
    assert design.status == "optimal" and 0.96 * best <= design.lower_bound <= best


def test_auto_bounds_every_gain_however_large():
    """A gain of -k has the norm ``hypot(1, k / 1000) / (1 + k)``, least at a million."""
    plant = cb.Plant(-1, 1, 1, [[1], [0]], 1, D12=[[0], [1e-3]])
    design = cb.hinfsyn(plant, structure=cb.P())
    assert design.status == "optimal" and design.lower_bound <= math.hypot(1, 1e3) / (1 + 1e6)
    design = cb.pidtune(LAGS, cb.PI(), starts=1)
    assert design.status == "optimal" and "for any controller of this structure\n" in str(design)


def test_the_result_does_not_depend_on_the_workers(monkeypatch):
    monkeypatch.setattr("ctrlbmi.methods.exhaustive.vertex_bound.MOST", 32)  # so there are shares
    plant = random_plant(np.random.default_rng(3), 4, 2, 2)
    options = {"order": 0, "bounds": (-10, 10), "method": "global", "starts": 1, "rel_gap": 0.2}
    with pytest.importorskip("joblib").parallel_config(backend="threading"):
        one, two = (cb.hinfsyn(plant, **options, n_jobs=n) for n in (1, 2))
    assert one.status == "optimal" and one.iterations > 500
    assert (one.value, one.lower_bound, one.iterations) == (
        two.value,
        two.lower_bound,
        two.iterations,
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda **k: cb.pidtune(LAGS, cb.PI(kp=(0, 1)), **k), "give ki a value or a finite range"),
        (lambda **k: cb.pidtune(LAGS, cb.PID(1, (0, 1), 1, (0, 1)), **k), "starts above 0"),
        (lambda **k: cb.pidtune(LAGS * cb.Uncertain("k", 1, 2), RANGES, **k), "no uncertain"),
        (lambda **k: cb.stabilize(LAGS, structure=cb.Form(D=cb.Parameter("k", 0, 1)), **k), "Form"),
        (lambda **k: cb.h2syn(cb.Plant(-1, 1, 1, 1, 1), structure=RANGES, **k), "H-infinity"),
    ],
)
def test_what_cannot_be_proved_is_refused(call, words):
    with pytest.raises(cb.InputError, match=words):
        call(method="global")


def test_loop_shaping_with_an_integrator_is_proved_against_its_formula():
    G, w1 = control.tf(1, [1, 2, 1]), control.tf([1, 1], [1, 0])
    design = cb.ncfsyn(G, w1, structure=cb.PI((0, 9), (0.01, 9)), method="global")
    s = 1j * np.geomspace(1e-4, 1e3, 600)
    Gs = G(s) * w1(s)

    def gamma(gains):
        Ks = (gains[0] + gains[1] / s) / w1(s)
        return (np.hypot(1, abs(Gs)) * np.hypot(1, abs(Ks)) / abs(1 + Gs * Ks)).max()

    least = minimize(gamma, [1, 1], method="Nelder-Mead", bounds=[(0.5, 2), (0.2, 2)]).fun  # stable
    assert design.status == "optimal"
    assert 0.98 * least <= design.lower_bound <= least
