"""`tune` and `pidtune`: each goal's value against a sweep or a simulation, and their errors."""

import json
import math
import pickle
import re
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import minimize_scalar
from systems import seeds

import ctrlbmi as cb
from ctrlbmi import goals

s = control.tf("s")
LAG = cb.tf(1, [1, 2, 1])
STUDIES = Path(__file__).parents[1] / "case_studies"


def unity(G, structure):
    G = cb.Model(G).named(inputs="u", outputs="y")
    C = cb.Tunable("C", structure, inputs="e", outputs="u")
    return cb.interconnect([G, C, control.summing_junction(["r", "-y"], "e")], "r", "y")


def values(loop, *asked):
    """Of goals, on a loop whose blocks are fixed."""
    return [goal.value for goal in cb.tune(loop, soft=list(asked)).goals]


def peak(gain, low, high):
    omega = np.geomspace(low, high, 30_000)
    k = int(np.argmax(gain(omega)))
    bounds = omega[max(k - 1, 0)], omega[min(k + 1, len(omega) - 1)]
    found = minimize_scalar(lambda w: -gain(np.array([w]))[0], bounds=bounds, options={"xatol": 0})
    return max(-found.fun, gain(omega[[k]])[0])


def study(name):
    source = (STUDIES / f"{name}.py").read_text()
    assert len(source.splitlines()) <= 25
    exec(re.sub(r".*savefig.*", "", source), names := {})
    return names


@settings(max_examples=8)
@given(seeds, st.sampled_from([0, 1e-3, 0.1]), st.booleans())
def test_frequency_goals_match_a_sweep(seed, period, is_delayed):
    """A process with its own time scale and gain in SI units, under a cautious PI."""
    rng = np.random.default_rng(seed)
    T, gain = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-6, 6)
    dt, lag = period * T, round(rng.uniform(1, 9)) / 10 * T * is_delayed
    G = control.ss(gain / ((T * s + 1) * (0.1 * T * s + 1)))
    G = G.sample(dt) if dt else G
    kp, ki, wc = 0.4 / gain, 0.5 / gain / T, 0.5 / T
    loop = unity(G * cb.delay(lag) if lag else G, cb.PI(kp, ki))
    top = math.pi / dt if dt else 1e5 / T

    def parts(omega):
        z = np.exp(1j * omega * dt) if dt else 1j * omega
        P = (G.C @ np.linalg.solve(z[:, None, None] * np.eye(2) - G.A, G.B[None]))[:, 0, 0]
        P, K = P * np.exp(-1j * omega * lag), kp + ki * (dt / (z - 1) if dt else 1 / z)
        return P, 1 / (1 + P * K)

    def load(omega):
        return abs(np.prod(parts(omega), axis=0))

    def shape(omega):
        S = parts(omega)[1]
        return np.maximum(abs(S) * wc / omega, abs(1 - S) * omega / wc) / 10**0.1

    omega = np.geomspace(1e-5 / T, top, 60_000)
    rms = math.sqrt(np.trapezoid(load(omega) ** 2, omega) * (dt or 1) / math.pi)
    limit = gain * T * s / (T * s + 1)
    found = values(
        loop,
        goals.Sensitivity("u", 2),
        goals.Gain("u", "y", limit),
        goals.Gain("u", "y", gain, band=(2 / T, 5 / T)),
        goals.LoopShape("y", wc),
        goals.Margins("u", gain_db=6, phase_deg=45),
        goals.Variance("u", "y", rms),
    )
    expected = [
        peak(lambda w: abs(parts(w)[1]), 1e-4 / T, top) / 2,
        peak(lambda w: load(w) / abs(limit(1j * w)), 1e-4 / T, top),
        peak(load, 2 / T, 5 / T) / gain,
        peak(shape, 1e-4 / T, top),
        peak(lambda w: abs(parts(w)[1] - 0.5), 1e-4 / T, top) * 2 * math.tan(math.pi / 8),
        1.0,
    ]
    assert found == pytest.approx(expected, rel=2e-4)
    assert all(np.array(found[:5]) >= np.array(expected[:5]) * (1 - 1e-8))


@settings(max_examples=6)
@given(seeds, st.sampled_from([0, 0.05]))
def test_time_and_pole_goals_match_a_simulation(seed, dt):
    rng = np.random.default_rng(seed)
    G = control.ss(1 / ((s + 1) * (rng.uniform(0.2, 1) * s + 1)))
    G, kp, ki = G.sample(dt) if dt else G, rng.uniform(0.5, 2), rng.uniform(1, 1.8)
    K = kp + ki * (control.tf(dt, [1, -1], dt) if dt else 1 / s)
    T, times = control.feedback(G * K), np.arange(0, 40, dt or 0.004)
    y = control.step_response(T, times).outputs
    u = control.step_response(control.feedback(control.ss(K), G), times).outputs
    load = control.impulse_response(control.feedback(G, K), times).outputs
    rates = np.log(T.poles()) / dt if dt else T.poles()
    found = values(
        unity(G, cb.PI(kp, ki)),
        goals.Step("r", "y", 3),
        goals.Step("r", "y", 150, overshoot=0.1),
        goals.Step("r", "y", 150, overshoot=10),
        goals.Peak("r", "u", 2),
        goals.Peak("u", "y", 0.1, signal="impulse", after=2),
        goals.Poles(decay=1),
        goals.Poles(damping=0.5),
        goals.Poles(max_pole=10),
    )
    expected = [
        abs(y - 1)[times >= 3 - 1e-9].max() / 0.02,
        *[(y.max() - 1) / 0.1] * 2,
        abs(u).max() / 2,
        abs(load)[times >= 2 - 1e-9].max() / 0.1,
        -1 / rates.real.max(),
        0.5 / (-rates.real / abs(rates)).min(),
        abs(rates).max() / 10,
    ]
    assert found == pytest.approx(list(map(float, expected)), rel=1e-4, abs=1e-4)


def test_a_step_through_a_true_delay():
    """Under the gain k, an integrator with a unit delay peaks where t - 1 has y = 1."""
    k, step = 0.6, 1e-4
    y, n = np.zeros(round(12 / step)), round(1 / step)
    for start in range(n, len(y), n):
        slopes = k * (1 - y[start - n : start + 1])
        grown = np.cumsum((slopes[1:] + slopes[:-1]) / 2 * step)
        y[start + 1 : start + n + 1] = (
            (y[start] + grown)[: len(y) - start - 1]
            if start > n
            else k * step * np.arange(1, n + 1)
        )
    found = values(unity(cb.tf(1, [1, 0], delay=1), cb.P(k)), goals.Peak("r", "y", 1))
    assert found == pytest.approx([y.max()], rel=1e-4)


def test_the_fastest_decay_with_a_delay_is_one_over_the_delay():
    design = cb.tune(unity(cb.tf(1, [1, 0], delay=2), cb.P()), goals.Poles(decay=0.5))
    assert 1 <= design.value < 1.02
    assert design.parameters["C.kp"] == pytest.approx(1 / (2 * math.e), rel=0.01)


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("pi_with_delay", 1 / 0.02662),
        ("three_lags", 1 / 5.831),
        ("cascade", 0.860),
        ("acc_benchmark", 0.33),
    ],
)
def test_published_jobs(name, most):
    assert study(name)["design"].value <= 1.01 * most


def test_wood_berry_holds_its_limits_under_the_true_delays():
    names = study("wood_berry")
    assert names["diagonal"].value <= 1.01 * 13.36 and names["design"].value <= 1.01 * 2.25
    x = 1j * np.geomspace(1e-4, 1e3, 20_000)[:, None, None]
    steady = np.array([[12.8, -18.9], [6.6, -19.4]])
    G = steady * np.exp(-x * [[1, 3], [7, 3]]) / (x * [[16.7, 21], [10.9, 14.2]] + 1)
    p = names["design"].parameters
    K = p["kp"] + p["ki"] / x + p["kd"] * x / (0.3 * x + 1)
    S = np.linalg.inv(np.eye(2) + G @ K)
    peaks = [np.linalg.norm(M, 2, axis=(1, 2)).max() for M in (S, np.eye(2) - S, K @ S)]
    assert np.all(np.array(peaks) <= [1.4, 1.4, 0.7381]) and peaks[0] > 1.39
    assert names["design"].value == pytest.approx(
        np.linalg.norm(np.linalg.inv(steady @ p["ki"]), 2)
    )


def test_a_cascade_equals_python_control_at_the_tuned_values():
    names = study("cascade")
    design, parts = names["design"], names["parts"]
    blocks = [parts[0].nominal, parts[1].nominal, *design.blocks.values(), *parts[4:]]
    expected, x = (
        control.interconnect(blocks, inputs="r", outputs="y1"),
        1j * np.geomspace(0.01, 10, 9),
    )
    assert design.closed_loop(x) == pytest.approx(expected(x), rel=1e-7)
    inner = control.feedback(1, design.blocks["inner"] * parts[0].nominal)
    found = peak(
        lambda w: np.maximum(abs(inner(1j * w)) * 2 / w, abs(1 - inner(1j * w)) * w / 2), 1e-3, 1e4
    )
    assert design.goals[1].value == pytest.approx(found / 10**0.1, rel=1e-4)


def test_pidtune_on_a_list_takes_the_worst_plant():
    plants = [cb.tf(k, [1, 1], delay=0.5) for k in (1, 2)]
    both, worse = (cb.pidtune(G, cb.PI()) for G in (plants, plants[1]))
    assert both.value == pytest.approx(worse.value, rel=2e-3)
    assert both.value == pytest.approx(1 / both.parameters["ki"])
    assert sorted(both.parameters) == ["ki", "kp"]


@pytest.mark.parametrize(("gain", "time"), [(-3e-7, 1e4), (5e6, 1e-4)])
def test_pidtune_does_not_depend_on_units(gain, time):
    unit = cb.pidtune(cb.tf(1, [1, 1], delay=0.3)).parameters
    found = cb.pidtune(cb.tf(gain, [time, 1], delay=0.3 * time)).parameters
    assert found["ki"] * gain * time == pytest.approx(unit["ki"], rel=2e-3)


def test_a_weight_with_an_integrator_does_not_count():
    loop = unity(LAG, cb.PI())
    W = cb.tf([0.5, 0.4], [1, 0], inputs="e", outputs="z")
    weighted = cb.interconnect([W, cb.tf(1, 1, inputs="y", outputs="m"), *parts_of(LAG)], "r", "z")
    effort = goals.Gain("r", "u", 5)
    design = cb.tune(weighted, goals.Gain("r", "z", 1), effort)
    same = cb.tune(loop, goals.Sensitivity("e", s / (0.5 * s + 0.4)), effort)
    assert design.value == pytest.approx(same.value, rel=3e-3)
    assert "s = 0" in design.notes[0]


def parts_of(G, structure=None):
    C = cb.Tunable("C", structure or cb.PI(), inputs="e", outputs="u")
    return [G.named(inputs="u", outputs="y"), C, control.summing_junction(["r", "-y"], "e")]


def test_a_cancelled_unstable_mode_is_never_stable():
    """The block could cancel the plant's pole, and the goal would not see it."""
    zero = cb.Form(A=-1, B=1, C=-2, D=1)  # (s - 1) / (s + 1)
    with pytest.raises(cb.NotFoundError, match="no stabilizing"):
        cb.tune(unity(cb.tf(1, [1, -1]), zero), goals.Gain("r", "y", 1))


def test_an_unstable_mode_outside_the_loop_is_infeasible():
    loop = cb.interconnect([cb.tf(1, [1, -2], inputs="y", outputs="z"), *parts_of(LAG)], "r", "z")
    with pytest.raises(cb.InfeasibleError, match=r"s = 2 in no loop"):
        cb.tune(loop, goals.Sensitivity("y", 2))


def test_a_fast_filter_excuses_no_slow_instability_outside_the_loop():
    loop = cb.tf(1, [1, -1e-3]) * cb.tf(1, [1, 1e5]) * unity(LAG, cb.PI())
    with pytest.raises(cb.InfeasibleError, match=r"s = 0\.001 in no loop"):
        cb.tune(loop, goals.Sensitivity("u", 2))


def test_pidtune_refuses_a_plant_that_blocks_constants():
    with pytest.raises(cb.InfeasibleError, match=r"G\(0\) is zero"):
        cb.pidtune(s / (s + 1) ** 2)


def test_failures_name_a_pole_on_the_boundary():
    with pytest.raises(cb.NotFoundError, match="on the stability boundary"):
        cb.tune(unity(s / (s + 1) ** 2, cb.PI()), goals.Sensitivity("y", 2), starts=1)
    opened = goals.Gain("r", "y", 0.1, band=(10, math.inf), opened="y")
    with pytest.raises(cb.NotFoundError, match="channel must be stable"):
        cb.tune(unity(LAG, cb.PI()), opened, goals.Poles(decay=0.3), starts=1)


def test_rounding_to_its_digits_keeps_the_hard_goals():
    design = cb.pidtune(cb.tf([1, 2], [1, 1], delay=1), Ms=1.4, starts=1)
    kp, ki = (float(f"{design.parameters[name]:.{design.digits}g}") for name in ("kp", "ki"))

    def S(w):
        return 1 / abs(1 + (kp + ki / (1j * w)) * (1j * w + 2) / (1j * w + 1) * np.exp(-1j * w))

    assert peak(S, 1e-2, 1e2) <= 1.4 * 1.02


def test_a_pid_file_has_the_integrated_error_as_its_only_soft_goal():
    cb.pidtune(cb.tf(1, [1, 3, 3, 1]), starts=1).save("a.json")
    record = json.loads(Path("a.json").read_text())
    record["goals"][1]["hard"] = False
    Path("a.json").write_text(json.dumps(record))
    with pytest.raises(cb.InputError, match="not those of pidtune"):
        cb.load_design("a.json")


def test_a_loop_that_is_always_ill_posed_says_so():
    with pytest.raises(cb.NotFoundError, match="ill-posed"):
        cb.tune(unity(cb.tf(-1, 1), cb.P((1, 1))), goals.Gain("r", "y", 1))


def test_a_free_block_gets_the_integrator_and_the_roll_off_that_goals_need():
    noise = goals.Variance("y", "u", 3)
    design = cb.tune(unity(LAG, cb.FixedOrder(2)), goals.LoopShape("y", 0.5), noise, starts=1)
    K = design.blocks["C"]
    assert design.value < 1.1 and not K.D.any() and np.linalg.det(K.A) == 0


def test_a_goal_that_no_tuning_makes_finite_says_so():
    with pytest.raises(cb.NotFoundError, match=r"LoopShape.*infinite.*integral action"):
        cb.tune(unity(LAG, cb.P()), goals.LoopShape("y", 1))


def test_unmet_hard_goals_are_named_with_how_close_they_came():
    """Under a gain k, S(0) = 1 / (1 + k), and k is at most 3."""
    hard = [goals.Gain("r", "e", 0.1, band=(0, 1e-6)), goals.Gain("r", "u", 100)]
    with pytest.raises(cb.NotFoundError, match=r"Gain\('r', 'e'.* at 2\.5 times") as error:
        cb.tune(unity(cb.tf(1, [1, 1]), cb.P((0, 3))), hard=hard)
    assert "'u'" not in str(error.value)


def test_parameters_of_the_plant_and_a_block_used_twice():
    zero, F = cb.Parameter("zero", 0.5, 2), cb.Tunable("F", cb.P((0, 5)))
    G = cb.tf([1, zero], [1, 1]) * F * F
    error = (G - 1).named(inputs="r", outputs="e")
    design = cb.tune(error, goals.Gain("r", "e", 1))
    assert design.parameters == pytest.approx({"zero": 1, "F.kp": 1}, abs=1e-4)
    assert cb.hinf_norm(design.closed_loop) == pytest.approx(design.value, rel=1e-3, abs=1e-9)


def test_a_start_is_never_worsened_and_a_seed_repeats():
    loop, asked = (
        unity(LAG, cb.PID(tf=0.1)),
        ([goals.LoopShape("y", 2)], [goals.Gain("r", "u", 20)]),
    )
    first = cb.tune(loop, *asked, starts=1)
    assert cb.tune(loop, *asked, starts=1, n_jobs=2).parameters == first.parameters
    assert cb.tune(loop, *asked, starts=1, seed=3, initial=first).value <= first.value


def test_only_hard_goals_give_a_feasible_design():
    design = cb.tune(
        unity(cb.tf(1, [2, 1], delay=0.5), cb.PI()), hard=goals.Step("r", "y", 5, 0.05)
    )
    assert design.status == "feasible" and design.goals[0].met and design.value <= 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda loop: cb.tune(loop, goals.Gain("r", "yy", 1)), "'yy'.*did you mean 'y'"),
        (lambda loop: cb.tune(loop, goals.Sensitivity("y", 2, opened="y")), "'y' is opened"),
        (lambda loop: cb.tune(loop, goals.Poles(damping=0.5)), "only decay"),
        (lambda loop: cb.tune(loop, goals.Poles(decay=1, models=[1])), "last model is 0"),
        (lambda loop: cb.tune(loop, goals.Margins("r", 6)), "no feedback loop"),
        (lambda loop: cb.tune(loop, goals.Sensitivity("u", 2, opened="y")), "no feedback.*opened"),
        (lambda loop: cb.tune(loop, goals.Poles(decay=1, opened="y")), "pole to judge"),
        (lambda loop: cb.tune([loop, LAG], goals.Poles(decay=1)), "model 1 has nothing"),
        (lambda loop: goals.Gain("r", "y", 1, band=(1, (2, 3))), "band"),
        (lambda loop: goals.Margins("u", np.array([3, 6])), "gain_db"),
        (lambda loop: goals.Poles(np.array([3, 6])), "decay"),
        (lambda loop: cb.tune(loop), "at least one goal"),
        (lambda loop: cb.tune(loop, cb.Limit("hinf", 1)), "goals from"),
        (lambda loop: cb.tune(loop.at(C=1), goals.Poles(decay=1)), "nothing to tune"),
        (lambda loop: cb.tune(loop, goals.Poles(decay=1), initial={"kp": 1}), "C.kp"),
        (
            lambda loop: cb.tune([loop, unity(LAG, cb.P())], goals.Poles(decay=1)),
            "another structure",
        ),
        (lambda loop: goals.Step("r", "y", 1, overshoot=0), "above 0"),
        (lambda loop: goals.Gain("r", "y", -1), "limit must be above 0"),
        (lambda loop: goals.Gain("r", "y", 1, band=(2, 1)), "band"),
        (lambda loop: goals.Margins("u"), "gain_db or phase_deg"),
        (lambda loop: cb.pidtune(LAG, cb.P()), "no integral action"),
        (lambda loop: cb.pidtune(LAG, cb.LeadLag()), "cb.PI"),
        (lambda loop: cb.pidtune(LAG, Ms=None), "at least one of the limits"),
    ],
)
def test_errors_name_their_cause(call, words):
    with pytest.raises(cb.InputError, match=words):
        call(unity(cb.tf(1, [1, 1], delay=1), cb.PI()))


@pytest.fixture(scope="module")
def tuned():
    k = cb.Parameter("k", 1, 2)
    F = cb.Tunable("F", cb.FixedOrder(1, stable=True))
    loop = unity(cb.tf(k, [1, 1], delay=0.3), cb.PI()) * F.named(inputs="w")
    soft = [goals.Gain("w", "e", s / (s + 1), band=(0, math.inf)), goals.LoopShape("y", 1)]
    return cb.tune(loop, soft, [goals.Margins("u", 6, 45), goals.Poles(decay=0.1)], starts=1)


@pytest.mark.parametrize("name", ["a.json", "a.mat", "a.npz", "pickle", "pid.json"])
def test_tuned_designs_save_and_load_whole(tuned, name):
    design = cb.pidtune(cb.tf(1, [1, 1], delay=1).discretize(0.3)) if name == "pid.json" else tuned
    if name == "pickle":
        loaded = pickle.loads(pickle.dumps(design))
    else:
        design.save(name)
        loaded = cb.load_design(name)
    assert str(loaded) == str(design) and isinstance(loaded, cb.Design)
    assert (loaded.goals, loaded.parameters, loaded.history) == (
        design.goals,
        design.parameters,
        design.history,
    )
    assert loaded.closed_loop(0.5j) == design.closed_loop(0.5j)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda r: r["parameters"].update({"k": 1.234}), "not those of its structures"),
        (lambda r: r["goals"][0].update(value=0.01), "not the saved"),
        (lambda r: r["goals"][2]["arguments"].update(phase_deg=100), "does not meet Margins"),
        (lambda r: r.update(status="optimal"), "gap is not closed"),
        (lambda r: r["goals"][0].update(kind="eval"), "kind"),
        (lambda r: r.update(values=[]), "one value for each"),
        (lambda r: r.pop("models"), "damaged"),
    ],
)
def test_an_edited_file_is_refused(tuned, edit, words):
    tuned.save("a.json")
    edit(record := json.loads(Path("a.json").read_text()))
    Path("a.json").write_text(json.dumps(record))
    with pytest.raises(cb.InputError, match=words):
        cb.load_design("a.json")


def test_a_free_filter_is_no_second_integrator():
    G = cb.tf(1, [1, 1], delay=1)
    found, fast = (cb.pidtune(G, cb.PID(tf=tf), Mks=10).parameters for tf in (None, 0.04))
    assert found["kp"] > 0 and found["tf"] < 1 and 1 <= found["ki"] / fast["ki"] < 1.1
