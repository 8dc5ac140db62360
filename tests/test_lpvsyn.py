"""Gain-scheduled design, against simulated paths, cvxpy, and time-invariant designs."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import control
import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.linalg import block_diag, expm, null_space
from systems import seeds

import ctrlbmi as cb
from ctrlbmi.methods.scheduled.schedule import Schedule, is_proved
from ctrlbmi.models.polytopic import read_polytopic
from ctrlbmi.models.system import System

DATA = Path(__file__).parent / "data"
k = cb.Parameter("k", 4, 12)


def varying_plant(seed, blocks=("A",), dt=0, width=0.3, units=False):
    """A random plant with one or two parameters in the named blocks, perhaps in SI-like units."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 4))
    shapes = {"A": (n, n), "B1": (n, 2), "B2": (n, 1), "C1": (2, n), "C2": (1, n)}
    shapes |= {"D11": (2, 2), "D12": (2, 1), "D21": (1, 2), "D22": (1, 1)}
    M = {name: rng.normal(size=shape).round(2).astype(object) for name, shape in shapes.items()}
    M["A"], M["D11"], M["D22"] = M["A"] - np.eye(n), 0.1 * M["D11"], M["D22"] * ("D22" in blocks)
    for letter in "pq"[: 1 + seed % 2]:
        parameter = cb.Parameter(letter, 1 - width, 1 + width)
        for name in blocks:
            M[name] = M[name] + (parameter - 1) * (0.4 * rng.normal(size=shapes[name])).round(2)
    rate, x, u, y = (10.0 ** rng.integers(-3, 4, size) if units else 1.0 for size in (1, n, 1, 1))
    x, rate = x * np.ones(n), dt or float(np.ravel(rate)[0])
    for name in ("A", "B1", "B2"):
        M[name] = M[name] * rate / x[:, None]
    for name in ("A", "C1", "C2"):
        M[name] = M[name] * x
    M["A"] = M["A"] + bool(dt) * np.eye(n)
    for name in ("B2", "D12", "D22"):
        M[name] = M[name] * u
    for name in ("C2", "D21", "D22"):
        M[name] = M[name] * y
    return cb.Plant(**M, dt=dt)


def loop_at(plant, design, point):
    K = design.at(**point)
    return plant.at(**point).to_system().lft(K, nu=plant.ncon, ny=plant.nmeas)


def gain_along(loops, hold):
    """The L2 gain over inputs that are held as long as each loop is, from exact energies."""
    n, m = loops[0].nstates, loops[0].ninputs
    state, energy = np.zeros((n, m * len(loops))), 0
    for index, s in enumerate(loops):
        both = np.vstack([state, np.eye(m, m * len(loops), m * index)])
        F, H = np.block([[s.A, s.B], [np.zeros((m, n)), bool(s.dt) * np.eye(m)]]), np.c_[s.C, s.D]
        doublings = hold if s.dt else max(int(np.log2(hold * np.linalg.norm(F))) + 2, 0)
        flow, W = F, H.T @ H
        if not s.dt:  # Van Loan's formula, on a step short enough for it
            whole = expm(np.block([[-F.T, W], [0 * F, F]]) * hold / 2**doublings)
            flow = whole[n + m :, n + m :]
            W = flow.T @ whole[: n + m, n + m :]
        for _ in range(doublings):
            flow, W = flow @ flow, W + flow.T @ W @ flow
        state, energy = (flow @ both)[:n], energy + both.T @ W @ both
    return np.sqrt(np.linalg.eigvalsh(energy)[-1] / (2**hold if loops[0].dt else hold))


def worst_simulated_gain(plant, design, seed):
    rng, ranges = np.random.default_rng(seed), plant.parameters
    points = [{p.name: rng.choice([p.lower, p.upper]) for p in ranges} for _ in range(4)]
    points += [{p.name: rng.uniform(p.lower, p.upper) for p in ranges} for _ in range(2)]
    loops = [loop_at(plant, design, point) for point in points]
    sizes = np.sqrt(np.diag(design.lyapunov))  # only to keep the simulation accurate
    loops = [
        control.ss(s.A * sizes[:, None] / sizes, s.B * sizes[:, None], s.C / sizes, s.D, s.dt)
        for s in loops
    ]
    slowest = abs(loops[0].poles() - bool(plant.dt)).min()
    holds = [0.1 / slowest, 1 / slowest, 4 / slowest]
    holds = [max(int(np.log2(hold)), 0) for hold in holds] if plant.dt else holds
    return max(gain_along([loops[i] for i in rng.integers(6, size=40)], hold) for hold in holds)


KINDS = [("A",), ("A", "B1", "C1", "D11"), ("A", "B2"), ("C2", "D21"), ("B2", "C2", "D22")]


@settings(max_examples=8)
@given(seeds, st.sampled_from(KINDS), st.sampled_from([0, 0, 1e-3, 0.2]), st.booleans())
def test_no_simulated_path_has_a_gain_above_the_proved_one(seed, blocks, dt, units):
    plant = varying_plant(seed, blocks, dt, 0.1, units)
    design = cb.lpvsyn(plant)
    assert 0.4 * design.lower_bound < worst_simulated_gain(plant, design, seed) <= design.value
    assert design.lower_bound <= design.value
    assert any("filter" in note for note in design.notes) == bool({"B2", "C2"} & set(blocks))


@settings(max_examples=8)
@given(seeds, st.sampled_from([0, 1e-3]), st.booleans())
def test_ranges_of_no_width_agree_with_hinfsyn(seed, dt, units):
    plant = varying_plant(seed, dt=dt, width=0, units=units)
    fixed = plant.at(**{p.name: 1 for p in plant.parameters})
    design = cb.lpvsyn(plant, method="lmi")
    assert design.value == pytest.approx(cb.hinfsyn(fixed).value, rel=0.01)
    assert design.status == "optimal" and cb.verify(fixed, design.at()).hinf_norm <= design.value


def test_a_constant_sampled_plant_with_feedthrough_needs_no_filter():
    plant = varying_plant(4, ("D22",), dt=0.5, width=0)
    design = cb.lpvsyn(plant)
    assert design.value == pytest.approx(cb.hinfsyn(plant.at(p=1)).value, rel=0.005)
    assert (design.notes, design.lyapunov) == ((), None)
    design.save("constant.json")
    assert str(cb.load_design("constant.json")) == str(design)


def test_the_level_is_the_least_that_the_inequalities_allow():
    plant = varying_plant(3, width=0.6)
    n, gamma = plant.nstates, cp.Variable()
    R, S = (cp.Variable((n, n), symmetric=True) for _ in "RS")
    constraints = [cp.bmat([[R, np.eye(n)], [np.eye(n), S]]) >> 0]
    for v in (plant.at(p=p, q=q) for p in (0.4, 1.6) for q in (0.4, 1.6)):
        sides = (
            (R, v.A, v.B1, v.C1, v.D11, v.B2.T, v.D12.T),
            (S, v.A.T, v.C1.T, v.B1.T, v.D11.T, v.C2, v.D21),
        )
        for X, A, B, C, D, first, second in sides:
            N, level = block_diag(null_space(np.c_[first, second]), np.eye(2)), -gamma * np.eye(2)
            F = cp.bmat([[A @ X + X @ A.T, X @ C.T, B], [C @ X, level, D], [B.T, D.T, level]])
            constraints.append(N.T @ (F + F.T) @ N << 0)
    cp.Problem(cp.Minimize(gamma), constraints).solve(cp.CLARABEL)
    design = cb.lpvsyn(plant)
    assert gamma.value * (1 - 1e-5) <= design.value <= gamma.value * 1.005
    assert design.lower_bound < gamma.value * (1 + 1e-5)


@pytest.fixture(scope="module")
def missile():
    """From Apkarian, Gahinet and Becker. Its weight on u has a pole at -11127."""
    Z, M = cb.Parameter("Z", 0.5, 4), cb.Parameter("M", 0, 106)
    parts = [
        cb.ss([[-Z, 1], [-M, 0]], [0, 1], np.eye(2), 0, inputs="u", outputs=["a", "q"]),
        cb.tf(2.0101, [1, 0.20101], inputs="e", outputs="z1"),
        cb.tf(
            [9.6785, 0.029035, 0, 0], [1, 1.2064e4, 1.136e7, 1.0661e10], inputs="u", outputs="z2"
        ),
        control.summing_junction(["r", "a"], "e"),
    ]
    return cb.interconnect(parts, inputs=["r", "u"], outputs=["z1", "z2", "e", "q"])


@pytest.mark.parametrize("max_pole", [None, 500])
def test_the_missile_gets_a_slow_controller_that_beats_the_published_level(missile, max_pole):
    design = cb.lpvsyn(missile, 2, 1, max_pole=max_pole)
    assert design.value < 0.16
    for Z, M in [(0.5, 0), (4, 106), (1, 50), (3.3, 7)]:
        K = design.at(Z=Z, M=M)
        assert abs(K.poles()).max() < 500 and K.input_labels == ["e", "q"]
        assert cb.verify(missile.at(Z=Z, M=M), K, 2, 1).hinf_norm <= design.value


@pytest.mark.parametrize("dt", [0, 1e-3])
def test_max_pole_holds_the_controller_and_costs_gain(dt):
    A = np.array([[0, 1], [-k, 0.2]]) * (dt or 1) + bool(dt) * np.eye(2)
    B = np.array([0, dt or 1])
    plant = cb.Plant(A, B, B, [[1, 0], [0, 0]], [1, 0], D12=[0, 0.01], dt=dt)
    free, slow = cb.lpvsyn(plant), cb.lpvsyn(plant, max_pole=12)

    def speed(design):
        poles = np.concatenate([design.at(k=x).poles() for x in np.linspace(4, 12, 9)])
        return abs(np.log(poles) / dt if dt else poles).max()

    assert speed(slow) <= 12 < speed(free) and free.value < slow.value < 10 * free.value
    assert worst_simulated_gain(plant, slow, 0) <= slow.value


@pytest.fixture(scope="module")
def spring():
    return cb.lpvsyn(cb.examples.mass_spring_damper(k=k), max_pole=50)


def test_the_controller_takes_the_parameters_as_inputs(spring):
    def dynamics(t, x, u, params):
        return [x[1], (u[0] + u[1] - u[2] * x[0] - x[1]) / 4]

    mass = control.nlsys(
        dynamics, lambda t, x, *_: x[0], inputs=["d", "u", "k"], outputs="y", states=2
    )
    loop = control.interconnect([mass, spring.controller], inputs=["d", "k"], outputs="y")
    times = np.linspace(0, 6, 61)
    inputs, options = [np.ones(61), 8 + 4 * np.sin(3 * times)], {"rtol": 1e-6, "atol": 1e-9}
    own, theirs = (
        control.input_output_response(each, times, inputs, solve_ivp_kwargs=options).y[0]
        for each in (spring.closed_loop, loop)
    )
    assert abs(own).max() > 0.01 and np.allclose(own, theirs, atol=1e-6)
    frozen = spring.controller.linearize([0, 0], [0, 6.5])
    assert np.allclose(frozen.A, spring.at(k=6.5).A, atol=1e-6)


@pytest.mark.parametrize("suffix", ["json", "mat", "npz"])
def test_a_design_saves_and_loads_whole(spring, suffix):
    spring.save(f"design.{suffix}")
    for again in (cb.load_design(f"design.{suffix}"), pickle.loads(pickle.dumps(spring))):
        assert str(again) == str(spring) and again.history == spring.history
        assert np.array_equal(again.lyapunov, spring.lyapunov) and again.parameters == (k,)
        assert np.array_equal(again.at(k=5).A, spring.at(k=5).A)


def test_the_sample_file_opens():
    design = cb.load_design(DATA / "scheduled_v2.json")
    assert design.max_pole == 50 and not design.notes
    assert worst_simulated_gain(cb.examples.mass_spring_damper(k=k), design, 0) <= design.value


@pytest.mark.parametrize(
    "edit",
    [
        lambda r: r.update(value=0.98 * r["value"], lower_bound=0),
        lambda r: r["scheduled"].update(max_pole=1),
        lambda r: r["scheduled"].update(lyapunov=None),
        lambda r: r["controller"].update(C=(3 * np.array(r["controller"]["C"])).tolist()),
    ],
)
def test_an_edited_file_is_refused(spring, edit):
    spring.save("design.json")
    edit(record := json.loads(Path("design.json").read_text()))
    Path("design.json").write_text(json.dumps(record))
    with pytest.raises(cb.InputError, match="the file was changed"):
        cb.load_design("design.json")


def test_a_raised_bound_in_a_file_does_not_make_it_optimal(spring):
    spring.save("design.json")
    record = json.loads(Path("design.json").read_text())
    Path("design.json").write_text(
        json.dumps(record | {"lower_bound": spring.value, "status": "optimal"})
    )
    again = cb.load_design("design.json")
    assert again.status == "feasible" and again.lower_bound == pytest.approx(
        spring.lower_bound, 1e-3
    )


def test_corners_prove_nothing_where_the_loop_multiplies_two_varying_factors():
    """B2 = p and the gain -2 p are stable at p = 1 and p = -1, and unstable at p = 0."""
    plant = cb.Plant(1, 1, cb.Parameter("p", -1, 1), 1, 1)

    gains = tuple(System.from_matrix(np.array([[-2.0 * p]]), 0, 0) for p in (-1, 1))
    schedule = Schedule(gains, 5.0, np.eye(1))
    assert not is_proved(read_polytopic(plant, None, None), schedule, np.inf)
    one_corner = read_polytopic(plant.at(p=1), None, None)
    assert is_proved(one_corner, replace(schedule, controllers=gains[1:]), np.inf)
    with pytest.raises(cb.InfeasibleError, match="at the centre of its ranges"):
        cb.lpvsyn(plant)


def test_frozen_stability_is_not_enough():
    """Each frozen plant is stable with no control, but switching destabilizes it."""
    stiffness = cb.Parameter("k", 0, 8)
    plant = cb.Plant([[0, 1], [-2 - stiffness, -1]], [0, 1], [0, 0], [1, 0], [1, 0])
    with pytest.raises(cb.NotFoundError, match="one Lyapunov matrix"):
        cb.lpvsyn(plant)


def test_redundant_and_idle_signals_do_no_harm(spring):
    base = cb.examples.mass_spring_damper(k=k)
    twice = np.array([[1, 2, 0]])
    plant = cb.Plant(
        base.A, base.B1, base.B2 @ twice, base.C1, twice.T @ base.C2, D12=base.D12 @ twice
    )
    assert cb.lpvsyn(plant, max_pole=50).value == pytest.approx(spring.value, rel=0.01)


m = cb.Parameter("m", 3, 5)
LAG = cb.ss(-1, [[1, 1]], [[1], [1]], 0)


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (cb.examples.mass_spring_damper(m=m), "not affine.*a Parameter of its own"),
        (cb.Plant(-k * m, 1, 1, 1, 1), r"-k\*m is not affine"),
        (
            cb.ss(-k, [[1, 1]], [[m], [1]], 0) * 1 + k * cb.ss(-1, [[1, 1]], [[m], [1]], 0),
            "multiply",
        ),
        (cb.tf(1, [1, k]) * LAG, "choice of states"),
        (cb.Plant(-cb.Uncertain("a", 1, 2), 1, 1, 1, 1), "uncertain"),
        (cb.delay(0.1) * LAG, "delays"),
        (cb.Plant(-k, None, 1, None, 1), "no disturbance"),
        (cb.Plant(-sum(cb.Parameter(f"p{i}", 1, 2) for i in range(7)), 1, 1, 1, 1), "at most 6"),
        (cb.Plant(-np.eye(30), *[np.ones(30)] * 4), "too many"),
    ],
)
def test_a_plant_that_cannot_be_scheduled_gets_advice(plant, words):
    with pytest.raises(cb.InputError, match=words):
        cb.lpvsyn(plant, 1, 1)


@pytest.mark.parametrize(
    ("point", "words"),
    [({}, "needs a value of 'k'"), ({"k": 13}, "outside"), ({"c": 1}, "no param")],
)
def test_a_point_must_be_in_the_box(spring, point, words):
    with pytest.raises(cb.InputError, match=words):
        spring.at(**point)


def test_the_figure_shows_the_loop_that_python_control_simulates(spring):
    response, _, parameters, _ = spring.plot().axes
    times, share = parameters.lines[0].get_data()
    doublet = np.select([times < times[-1] / 3, times < 2 * times[-1] / 3], [1, -1], 0)
    inputs = [doublet, 4 + 8 * share]
    found = control.input_output_response(spring.closed_loop, times, inputs).y[0]
    assert abs(response.lines[0].get_ydata() - found).max() < 0.1 * abs(found).max()


s, DIRECT = cb.tf([1, 0], [1]), cb.ss([], [], [], [[1, 1], [1, 1]])


@pytest.mark.parametrize(
    "merged",
    [
        lambda: s * (cb.feedback(cb.tf(1, [1, 0]), k) * cb.tf(1, [1, 1])),  # s passes the loop
        lambda: (s + 1) * cb.ss(-1, 1, k, 0),  # k u, less a term in the rate of k
        lambda: cb.ss(-k, 1, 1, 0) * cb.tf(1, [1, 1]) / cb.ss(-k, 1, 1, 0),
    ],
)
def test_blocks_that_were_merged_for_constant_parameters_are_refused(merged):
    with pytest.raises(cb.InputError, match="as if 'k' were constant"):
        cb.lpvsyn(LAG + merged() * DIRECT, 1, 1)


def mixed_sensitivity(w1, w2):
    G = cb.ss([[0, 1], [-k, -1]], [0, 1], [1, 0], 0, inputs="u", outputs="y")
    parts = [
        G,
        w1.named("e", "z1"),
        w2.named("u", "z2"),
        control.summing_junction(["r", "-y"], "e"),
    ]
    return cb.interconnect(parts, inputs=["r", "u"], outputs=["z1", "z2", "e"])


@pytest.mark.parametrize(
    ("w1", "w2", "most"),
    [
        (cb.tf([0.7, 1], [1, 1e-3]) ** 2, (s + 1) * cb.tf(1, [1e-3, 100]), 1.26),
        (cb.tf([0.5, 1], [1, 1e-6]), cb.tf([1, 1], [1e-5, 100]), 1),
    ],
)
def test_weights_with_poles_all_but_on_the_axis(w1, w2, most):
    model = mixed_sensitivity(w1, w2)
    design = cb.lpvsyn(model, 1, 1)
    corner = max(cb.hinfsyn(model.at(k=end), 1, 1).lower_bound for end in (4, 12))
    assert corner * 0.997 <= design.lower_bound <= design.value < most
