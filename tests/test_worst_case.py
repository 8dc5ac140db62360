"""Worst cases and stability margins, against closed forms and sampled members."""

import math
import pickle

import control
import numpy as np
import pytest
import uncertain_loops
from hypothesis import given, settings, strategies as st

import ctrlbmi as cb
from ctrlbmi.analysis.robust import bounds, witnesses
from ctrlbmi.analysis.robust.bounds import Gap
from ctrlbmi.analysis.robust.exact_forms import gain_at
from ctrlbmi.core import branch_and_bound
from ctrlbmi.models.uncertainty import uncertain_form
from ctrlbmi.proofs.delayed import Magnitude
from ctrlbmi.proofs.vertices.cover import gain_proof, stability_proof
from ctrlbmi.runtime.run import Run

k = cb.Uncertain("k", 0.5, 2, nominal=1)
delta = cb.UncertainDynamics("delta", (1, 1))


def exact(model):
    return uncertain_form(model).exact


def random_model(seed, dt=0, extra=None):
    """Parameters of any unit, some repeated or inverted, in a system of any speed and gain."""
    rng = np.random.default_rng(seed)
    n, (p, m) = rng.integers(1, 5), rng.integers(1, 3 if extra else 4, 2)
    A = rng.normal(size=(n, n))
    A = (A - np.eye(n) * (np.linalg.eigvals(A).real.max() + 0.5)).astype(object)
    B, size = rng.normal(size=(n, m)).astype(object), 10.0 ** rng.integers(-5, 5)
    for index in range(rng.integers(1, 4)):
        unit = 10.0 ** rng.integers(-4, 5)
        q = cb.Uncertain(f"p{index}", 0.8 * unit, 1.3 * unit, nominal=unit) / unit
        for M in [A, (A, B)[rng.integers(2)]][: rng.integers(1, 3)]:
            entry = tuple(rng.integers(M.shape))
            M[entry] += float(rng.normal()) * ((q, 1 / q)[rng.integers(2)] - 1)
    speed, C = dt or 10.0 ** rng.integers(-3, 4), size * rng.normal(size=(p, n))
    G = cb.ss(speed * A + np.eye(n) * bool(dt), speed * B, C, np.zeros((p, m)), dt=dt)
    if extra == "dynamics":
        G = G * (np.eye(m) + 0.3 * cb.UncertainDynamics("delta", (m, m)))
    if extra == "delay":
        G = G * cb.delay(3 * dt or 1 / speed)
    return cb.feedback(G, rng.normal(size=(m, p)) * 0.03 / size) if extra else G


def peak_on_grid(system):
    """A lower bound on the norm that uses none of the checker."""
    omega = np.geomspace(1e-6, math.pi / system.dt if system.dt else 1e6, 200)
    points = np.exp(1j * omega * system.dt) if system.dt else 1j * omega
    return np.linalg.norm(system(points, squeeze=False), 2, axis=(0, 1)).max()


def growth(system):
    poles = system.poles()
    return np.abs(poles).max() - 1 if system.dt else poles.real.max()


def is_covered(proof, loop, level=math.inf):
    """The proof alone, with no search to lean on."""
    box = np.array([(block.lower, block.upper) for block in loop.blocks]).T
    part = np.zeros(box.shape[1]), np.ones(box.shape[1])
    return not proof.remainder(box, part, level).cells


seeds, periods = st.integers(0, 10**6), st.sampled_from([0, 1e-3, 0.1])


@settings(max_examples=15)
@given(seeds, periods, st.sampled_from([None, "dynamics", "delay"]))
def test_no_member_is_above_the_bound_and_the_witness_attains_its_own(seed, dt, extra):
    G = random_model(seed, dt, extra)
    worst = cb.worst_case(G)
    assert worst.status == "optimal"
    assert cb.hinf_norm(G.at(**worst.parameters)) == pytest.approx(worst.lower_bound, rel=1e-6)
    assert max(map(peak_on_grid, G.sample(4, seed))) <= worst.upper_bound
    assert worst.upper_bound <= 1.01 * worst.lower_bound
    for block in exact(G).blocks:
        value = worst.parameters[block.name]
        assert cb.hinf_norm(value) <= 1 if block.shape else block.lower <= value <= block.upper


@settings(max_examples=10)
@given(seeds, periods, st.sampled_from([None, "dynamics"]))
def test_the_margin_separates_stable_members_from_its_witness(seed, dt, extra):
    G, rng = random_model(seed, dt, extra), np.random.default_rng(seed)
    margin, blocks = cb.stability_margin(G), exact(G).blocks
    assert margin.status == "optimal" or margin.lower_bound > 1e6
    for _ in range(5):
        radius = margin.lower_bound * rng.choice([1, rng.random()])
        point = {
            b.name: radius * np.linalg.qr(rng.normal(size=b.shape))[0]
            if b.shape
            else b.nominal + radius * (rng.choice([b.lower, b.upper]) - b.nominal)
            for b in blocks
        }
        assert growth(G.at(**point)) < 0
    if math.isfinite(margin.omega):
        assert growth(G.at(**margin.parameters)) > -1e-10


@given(seeds, periods)
def test_the_vertex_proof_takes_a_true_level_and_no_false_one(seed, dt):
    loop = exact(random_model(seed, dt))
    reached = bounds.search_gain(loop, Run()).lower
    if reached == math.inf:
        assert not is_covered(stability_proof(loop), loop)
        return
    assert is_covered(stability_proof(loop), loop)
    proof = gain_proof(loop)
    assert is_covered(proof, loop, 1.02 * reached)
    assert not any(is_covered(proof, loop, share * reached) for share in (1 - 1e-7, 0.5, 1e-3))


def test_two_singular_values_above_the_level_are_not_taken_for_none():
    loop = exact(cb.ss(-k * np.eye(2), np.eye(2), 0.1 * np.eye(2), 5 * np.eye(2)))
    assert not is_covered(gain_proof(loop), loop, 1.0)
    assert is_covered(gain_proof(loop), loop, 5.21)


@pytest.mark.parametrize(
    ("loop", "value"),
    [(uncertain_loops.three_parameters, 0.3417), (uncertain_loops.two_masses, 2.8864)],
)
def test_published_margins(loop, value):
    margin = cb.stability_margin(loop(), rel_gap=1e-3)
    assert margin.upper_bound == pytest.approx(value, abs=5e-5)
    assert 0.999 * margin.upper_bound <= margin.lower_bound < margin.upper_bound
    assert margin.proof == "exact" and margin.stable == (value > 1)


def thin_region(depth):
    """The damping is negative only within sqrt(depth) of a point that is no vertex."""
    a, b = cb.Uncertain("a", 0, 1, nominal=0.9), cb.Uncertain("b", 0, 1, nominal=0.1)
    fast = cb.tf(1, [1, (a - 0.313) ** 2 + (b - 0.677) ** 2 - depth, 1])
    return fast * cb.tf(1e-9, [1, 1e-9])


@pytest.fixture
def no_first_search(monkeypatch):
    """Leaves it to the proofs to show where to look."""
    original = witnesses.least_stable

    def only_local(members, run, starts, local=False):
        growth = original(members, run, starts, local)
        return growth if local else growth._replace(rate=-math.inf)

    monkeypatch.setattr(witnesses, "least_stable", only_local)


@pytest.mark.usefixtures("no_first_search")
def test_an_instability_in_a_thin_region_is_found():
    G = thin_region(1e-8)
    holds, point = bounds.robust_decay(exact(G), 0, Run())
    assert holds is False and math.hypot(point["a"] - 0.313, point["b"] - 0.677) <= 1e-4
    worst = cb.worst_case(G)
    assert worst.stable is False and worst.upper_bound == math.inf
    assert bounds.robust_decay(exact(thin_region(-1e-6)), 0, Run()) == (True, None)


def test_the_margin_ends_at_a_thin_region():
    margin = cb.stability_margin(thin_region(1e-8), rel_gap=1e-3)
    assert margin.upper_bound == pytest.approx((0.9 - 0.3131) / 0.9, rel=1e-4)
    assert margin.status == "optimal"


@pytest.mark.parametrize("frequency", [1.2345e-3, 7.77, 31415.9])
def test_a_resonance_with_a_damping_of_1e_5(frequency):
    w = cb.Uncertain("w", 0.9 * frequency, 1.1 * frequency)
    G = cb.tf(1e-4 * frequency**2, [1, 2e-5 * frequency, w * frequency]) + cb.tf(
        1, [1 / frequency, 1]
    )
    worst = cb.worst_case(G)
    centre = frequency * math.sqrt(0.9)
    near = np.abs(G.at(w=0.9 * frequency)(1j * centre * (1 + np.linspace(-1e-4, 1e-4, 2001))))
    assert worst.status == "optimal" and worst.lower_bound == pytest.approx(near.max(), rel=1e-4)
    assert worst.upper_bound >= near.max()
    assert not is_covered(gain_proof(exact(G)), exact(G), 0.999 * near.max())


def test_a_delay_and_its_sampled_twin():
    """k exp(-s) / s is stable up to pi / 2, and k / (z (z - 1)) up to 1."""
    gain = cb.Uncertain("gain", 0.25, 0.75)
    for L, limit in (
        (cb.tf(gain, [1, 0]) * cb.delay(1), math.pi / 2),
        (cb.tf(gain, [1, -1], 1e-3) * cb.delay(1e-3, dt=1e-3), 1),
    ):
        margin = cb.stability_margin(cb.feedback(L.at(gain=1) * (gain + limit - 0.8)))
        assert margin.lower_bound < 1.2 <= margin.upper_bound < 1.2001
        assert margin.status == "optimal"


@pytest.mark.parametrize("dt", [0, 1e-3])
def test_dynamics_alone_give_the_small_gain_theorem(dt):
    M = control.ss([[-1, 3], [-3, -0.5]], [[1, 0], [2, 1]], [[1, 1], [0, 2], [1, 0]], 0)
    M = M.sample(dt) if dt else M
    loop = cb.feedback(M, cb.UncertainDynamics("delta", (2, 3)))
    margin = cb.stability_margin(loop, rel_gap=1e-3)
    assert margin.lower_bound <= 1 / cb.hinf_norm(M) <= margin.upper_bound
    assert margin.status == "optimal"
    assert cb.hinf_norm(margin.parameters["delta"]) <= margin.upper_bound
    assert growth(loop.at(**margin.parameters)) > -1e-12


def test_the_worst_dynamics_of_a_single_loop():
    """The worst sensitivity is |S| / (1 - |W T|)."""
    L, W = control.tf(2, [1, 1, 0]), control.tf([0.3, 0.1], [0.1, 1])
    s = 1j * np.geomspace(0.1, 10, 5000)
    value = (1 / (np.abs(1 + L(s)) - np.abs(W(s) * L(s)))).max()
    worst = cb.worst_case(cb.feedback(1, L * (1 + W * delta)), rel_gap=1e-3)
    assert worst.lower_bound == pytest.approx(value, rel=1e-4)
    assert value <= worst.upper_bound <= 1.001 * value


def test_how_a_margin_can_end():
    m = cb.Uncertain("m", 0.5, 4, nominal=1)
    massless = cb.stability_margin(cb.tf(1, [m, 1, 1]))
    assert (massless.upper_bound, massless.omega) == (pytest.approx(2), math.inf)
    assert 1.98 <= massless.lower_bound < 2
    assert cb.stability_margin(cb.tf(k, [1, 1])).lower_bound == math.inf
    assert cb.stability_margin(cb.tf(1, [1, k - 1.2])).upper_bound == 0
    unending = cb.stability_margin(cb.tf(1, [1, 1 + (k - 1) ** 2]))
    assert unending.lower_bound > 1e4 and unending.upper_bound == math.inf
    static = cb.stability_margin(cb.feedback(0.5 * delta, 0.5 * k))  # r (1 + r) = 4
    assert static.status == "optimal" and static.upper_bound == pytest.approx((17**0.5 - 1) / 2)
    touching = cb.tf(1, [1, k - 0.5])
    assert cb.stability_margin(touching).stable is cb.worst_case(touching).stable is False


def test_certain_systems():
    G = control.tf(1, [1, 0.2, 1])
    worst = cb.worst_case(G)
    assert worst.lower_bound <= worst.upper_bound == pytest.approx(cb.hinf_norm(G), rel=1e-6)
    assert cb.stability_margin(G).lower_bound == math.inf
    assert cb.worst_case(control.tf(1, [1, 0])).lower_bound == math.inf
    assert cb.worst_case(0 * cb.tf(k, [1, 1])).upper_bound <= 1e-100


def test_a_plant_and_its_controller_are_connected_as_in_verify():
    plant = cb.Plant(A=[[0, 1], [-k, -0.4]], B1=[[0], [1]], B2=[[0], [1]], C1=[[1, 0]], C2=[[1, 0]])
    G = cb.tf(k, [1, 1, 0])
    design = cb.mixsyn(G.nominal, control.tf(1, [1, 0.1]), 0.3)
    for P, K in ((plant, control.tf([-2, -1], [0.1, 1])), (plant, -1), (G, -0.5), (G, design)):
        worst = cb.worst_case(P, K)
        check = cb.verify(P.at(**worst.parameters), K)
        assert check.stable and worst.lower_bound == pytest.approx(check.hinf_norm, rel=1e-6)


def test_the_summary_ranks_the_parameters_and_survives_pickling():
    slight = cb.Uncertain("slight", 0.99, 1.01)
    worst = cb.worst_case(cb.feedback(cb.tf(k * slight, [1, 1, 0]) * (1 + 0.05 * delta)))
    assert list(worst.influence) == ["k", "delta", "slight"]
    copy = pickle.loads(pickle.dumps(worst))
    assert repr(copy) == repr(worst) and "matter most     k " in repr(copy)
    assert cb.hinf_norm(copy.model.at(**copy.parameters)) == pytest.approx(worst.lower_bound)


def test_both_bounds_are_true_with_no_time():
    loop = uncertain_loops.two_masses()
    margin, worst = (f(loop, time_limit=1e-6) for f in (cb.stability_margin, cb.worst_case))
    assert margin.status == worst.status == "limit"
    assert margin.lower_bound <= 2.8863 <= margin.upper_bound
    assert worst.lower_bound <= 1.04751 <= worst.upper_bound


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cb.worst_case(cb.examples.two_mass()), "needs its controller"),
        (lambda: cb.worst_case(cb.tf(k, [1, 1]), np.ones((2, 2))), "K has 2 inputs"),
        (lambda: cb.worst_case(cb.tf(k, [1, 1]), rel_gap=-1), "rel_gap"),
        (lambda: cb.stability_margin(cb.tf(k, [1, 1]) * cb.Tunable("C", cb.P())), "C"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cb.InputError, match=message):
        call()


@pytest.mark.parametrize("dt", [0, 0.01])
@pytest.mark.parametrize("delay", [0, 0.05])
def test_decay_rates(dt, delay):
    G = cb.tf(k * dt, [1, -1], dt) if dt else cb.tf(k, [1, 0])
    loop = cb.feedback(G * cb.delay(delay, dt=dt) if delay else G)
    pole = cb.verify(G.at(k=0.5) * cb.delay(delay, dt=dt) if delay else G.at(k=0.5), -1).poles[0]
    rate = -math.log(abs(pole)) / dt if dt else -pole.real
    assert bounds.search_growth(exact(loop), Run()).lower == pytest.approx(-rate)
    assert bounds.robust_decay(exact(loop), 0.999 * rate, Run()) == (True, None)
    assert bounds.robust_decay(exact(loop), 1.001 * rate, Run()) == (False, {"k": 0.5})


@pytest.mark.parametrize("part", [1, cb.delay(0.1), 1 + 0.1 * delta])
@pytest.mark.parametrize("where", ["states", "limit"])
def test_an_integrator_in_a_weight(part, where):
    """The ramp error of the loop k / (s (s + 1))."""
    S = cb.feedback(1, part * cb.tf(k, [1, 1, 0]))
    if where == "limit":
        loop, options = exact(S), {"limit": Magnitude((1.0, 0.0), (1.0,), 0)}
    else:
        loop = exact(cb.tf(1, [1, 0]) * cb.feedback(1, cb.tf(1, [1, 1, 0]) * k * part))
        A = np.array(loop.system.system.A.tolist(), object) != 0
        v = np.array(loop.system.system.C.tolist(), object)[: loop.around[1]] != 0
        options = {"counted": np.flatnonzero(A.any(axis=0) | v.any(axis=0)).tolist()}
    found = bounds.worst_gain(loop, Gap(0, 0.01), Run(), **options)
    s = 1j * np.geomspace(1e-3, 1e2, 2000)
    assert np.abs(S.at(**found.point)(s) / s).max() == pytest.approx(found.lower, rel=1e-4)
    assert found.lower <= found.upper <= 1.01 * found.lower


@pytest.mark.parametrize("dt", [0, 0.01])
def test_a_band_and_a_level_that_is_enough(dt):
    G = cb.tf(dt, [1, k * dt - 1], dt) if dt else cb.tf(1, [1, k])
    value = abs(G.at(k=0.5)(np.exp(3j * dt) if dt else 3j))
    found = bounds.worst_gain(exact(G), Gap(0, 1e-3), Run(), band=(3, 10))
    assert found.lower == pytest.approx(value) and value <= found.upper <= 1.001 * value
    assert 2.1 < bounds.worst_gain(exact(G), Gap(0, 1e-3), Run(), enough=5).upper <= 5


@pytest.mark.parametrize("dt", [0, 0.01])
def test_the_gain_at_one_frequency(dt):
    G, point = random_model(4, dt, "delay").nominal, np.exp(2j * dt) if dt else 2j
    value = np.linalg.norm(G(point, squeeze=False), 2) / abs(point + 3)
    assert gain_at(exact(G).system, 2.0, Magnitude((1.0, 3.0), (1.0,), dt)) == pytest.approx(value)


def test_workers_share_the_boxes(monkeypatch):
    monkeypatch.setattr("ctrlbmi.proofs.vertices.cover.WORK", 0)
    monkeypatch.setattr("ctrlbmi.core.branch_and_bound.SLICE_SECONDS", 0)
    monkeypatch.setattr("ctrlbmi.runtime.parallel.are_workers_idle", lambda: True)
    dealt, deal = [], branch_and_bound._share_out
    monkeypatch.setattr(branch_and_bound, "_share_out", lambda *a: dealt.append(deal(*a)))
    worst = cb.worst_case(uncertain_loops.two_masses(), n_jobs=2)
    assert dealt and worst.status == "optimal"
    assert worst.lower_bound == pytest.approx(1.0475039)
