"""Designs for uncertain plants, against sampled members, and their files."""

import dataclasses
import json
import pickle
from pathlib import Path

import control
import numpy as np
import pytest

import ctrlbmi as cb
from ctrlbmi import goals

k, c = cb.Uncertain("k", 4, 12), cb.Uncertain("c", 0.5, 1.5, nominal=0.6)
SPRING = cb.examples.mass_spring_damper(k, c)
GRID = [{"k": a, "c": b} for a in np.linspace(4, 12, 5) for b in (0.5, 1, 1.5)]
gain = cb.Uncertain("gain", 1, 2)
PROCESS = gain * cb.tf(1, [2, 1], delay=0.5)
OMEGA = 1j * np.geomspace(1e-3, 1e2, 3000)


def members(design, plant=SPRING, grid=GRID):
    return [cb.verify(plant.at(**point), design) for point in grid]


def unity(G, structure):
    G = G.named(inputs="u", outputs="y")
    return cb.feedback(G * cb.Tunable("C", structure, inputs="e")).named(inputs="r")


@pytest.fixture(scope="module")
def robust():
    return cb.hinfsyn(SPRING, order=1, decay=0.2, starts=1)


def test_the_value_and_the_decay_hold_for_every_member_and_are_tight(robust):
    found = members(robust)
    worst = max(each.hinf_norm for each in found)
    assert worst <= robust.value <= 1.01 * worst and robust.searched == ()
    assert min(-each.poles.real.max() for each in found) >= robust.constraints[0].value >= 0.2
    optima = [cb.hinfsyn(plant).lower_bound for plant in robust.plants]
    assert robust.lower_bound == pytest.approx(max(optima), rel=2e-3)
    witness = cb.verify(SPRING.at(**robust.worst_case.parameters), robust)
    assert witness.hinf_norm == pytest.approx(robust.worst_case.lower_bound, rel=1e-5)
    assert robust.worst_case.upper_bound == pytest.approx(robust.value, rel=1e-5)


def test_a_worst_member_inside_the_range_is_found():
    """The open loop's pole, 1 - (p - 0.37)**2, is furthest right well inside the range."""
    p = cb.Uncertain("p", -3, 3, nominal=2.5)
    G = cb.ss(1 - (p - 0.37) ** 2, 1, 1, 0)
    design = cb.stabilize(G, structure=cb.P((-10, 10)), decay=0.5)
    assert 1 + design.parameters["kp"] <= design.value <= -0.5 and design.status == "feasible"


def test_the_fastest_decay_is_proved():
    design = cb.stabilize(cb.ss(gain, 1, 1, 0), order=0, bounds=(-5, 0), decay="max")
    assert -3 <= design.value <= -2.98


def test_an_unreachable_member_is_infeasible_or_not_found():
    b = cb.Uncertain("b", -1, 1, nominal=0.5)
    with pytest.raises(cb.DesignError, match="member"):
        cb.stabilize(cb.ss(1, b, 1, 0), order=0, time_limit=10, starts=1)


def test_an_h2_norm_is_labelled_as_searched():
    design = cb.h2syn(SPRING, order=0, starts=1)
    assert design.value == pytest.approx(max(each.h2_norm for each in members(design)), rel=1e-3)
    assert design.searched == ("H2 norm",) and design.status != "optimal"
    assert "NOT proved" in str(design).splitlines()[1]


def test_mixsyn_with_an_integrating_weight():
    s, G = control.tf("s"), gain * cb.tf(1, [1, 2, 1])
    w1 = (0.5 * s + 0.3) / s
    design = cb.mixsyn(G, w1, 0.1, structure=cb.PI(), starts=1)
    K, peaks = design.controller(OMEGA), []
    for value in np.linspace(1, 2, 6):
        S = 1 / (1 + value / (OMEGA + 1) ** 2 * K)
        peaks.append(np.hypot(abs(w1(OMEGA) * S), abs(0.1 * K * S)).max())
    assert max(peaks) <= design.value <= 1.01 * max(peaks)


def test_pidtune_holds_its_limit_for_every_gain_with_the_true_delay():
    design, highest = cb.pidtune(PROCESS), cb.pidtune(PROCESS.at(gain=2))
    L = PROCESS.at(gain=1)(OMEGA) * design.controller(OMEGA)
    peak = max(abs(1 / (1 + value * L)).max() for value in np.linspace(1, 2, 11))
    assert peak / 1.4 <= design.goals[1].value <= 1 and design.searched == ()
    assert highest.value * 0.999 <= design.value <= 1.04 * highest.value


def test_pidtune_against_unmodelled_dynamics():
    weight, G = cb.tf([0.3, 0.1], [0.1, 1]), cb.tf(1, [1, 3, 3, 1])
    design = cb.pidtune(G * (1 + weight * cb.UncertainDynamics("delta", (1, 1))), Ms=1.6)
    L = G(OMEGA) * design.controller(OMEGA)
    assert 1.53 < (1 / (abs(1 + L) - abs(weight(OMEGA) * L))).max() <= 1.6


@pytest.fixture(scope="module")
def tuned():
    soft, hard = goals.LoopShape("y", 0.6), [goals.Peak("r", "y", 1.05), goals.Margins("u", 6, 45)]
    return cb.tune(unity(gain * cb.tf(1, [1, 2, 1]), cb.PI()), soft, hard, starts=1)


def test_tune_proves_gains_and_labels_time_responses(tuned):
    assert [goal.proved for goal in tuned.goals] == [True, False, True]
    assert tuned.searched == (tuned.goals[1].name,)
    lines = [line for line in str(tuned).splitlines() if "Peak" in line]
    assert len(lines) == 1 and "NOT proved" in lines[0]
    for value in np.linspace(1, 2, 5):
        L = control.tf(value, [1, 2, 1]) * tuned.blocks["C"]
        S = 1 / (1 + L(OMEGA))
        shape = max(abs(S * 0.6 / OMEGA).max(), abs((1 - S) * OMEGA / 0.6).max()) / 10**0.1
        assert shape <= tuned.value and cb.margins(L).phase_deg >= 45
        assert control.step_response(control.feedback(L)).outputs.max() <= 1.05


def test_codesign_chooses_parameters_for_the_worst_member():
    damper = cb.Parameter("damper", 0.5, 1.5)
    plant = cb.examples.mass_spring_damper(k, damper)
    design = cb.codesign(plant, [damper <= 1.2], order=0, starts=1)
    worst = max(each.hinf_norm for each in members(design, plant, [{"k": x} for x in (4, 6, 12)]))
    assert design.parameters["damper"] == pytest.approx(1.2, abs=2e-3)
    assert worst <= design.value <= 1.01 * worst and design.lower_bound is None


@pytest.mark.parametrize("name", ["a.json", "a.mat", "pickle"])
@pytest.mark.parametrize("which", ["robust", "tuned"])
def test_robust_designs_save_and_load_whole(request, which, name):
    design = request.getfixturevalue(which)
    if name == "pickle":
        loaded = pickle.loads(pickle.dumps(design))
    else:
        design.save(name)
        loaded = cb.load_design(name)
    for field in ("value", "lower_bound", "status", "searched", "history", "parameters"):
        assert getattr(loaded, field) == getattr(design, field)
    assert str(loaded).startswith("Verified robust")
    assert loaded.worst_case.lower_bound == pytest.approx(design.worst_case.lower_bound, rel=0.01)


def widen(record):
    text = json.dumps(record["robust"]["models"])
    assert "0.5" in text
    record["robust"]["models"] = json.loads(text.replace("0.5", "0.01"))


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda r: r.update(value=r["value"] * 0.9), "not the saved"),
        (lambda r: r.update(value=None, status="optimal"), "not the saved"),
        (lambda r: r.update(lower_bound=r["value"]), "lower bound"),
        (lambda r: r["robust"]["scenarios"][1][1].update(k=100), "no member"),
        (widen, "whole set"),
    ],
)
def test_an_edited_file_is_refused(robust, edit, words):
    robust.save("a.json")
    edit(record := json.loads(Path("a.json").read_text()))
    Path("a.json").write_text(json.dumps(record))
    with pytest.raises(cb.InputError, match=words):
        cb.load_design("a.json")


def test_a_method_for_one_plant_is_refused():
    with pytest.raises(cb.InputError, match="uncertain"):
        cb.hinfsyn(SPRING, method="riccati")


small = cb.Uncertain("small", -1e-8, 1e-8)


def beside_the_loop(side):
    """A generalized plant that has `side` from w to z, on top of a first-order lag."""
    first, both = np.array([[1.0, 0]]), np.ones((1, 2))
    return first.T * side * first + both.T * cb.tf(1, [1, 1]) * both


def test_a_mode_that_cancels_in_the_nominal_member_still_counts():
    options = {"order": 0, "bounds": (-3, 3), "starts": 1}
    unstable, slow = (beside_the_loop(cb.tf([small], [1, a])) for a in (-1, 0.01))
    assert unstable.nominal.nstates == 1
    with pytest.raises(cb.InfeasibleError, match="s = 1 "):
        cb.stabilize(unstable, 1, 1, **options)
    with pytest.raises(cb.DesignError, match=r"s = -0\.01"):
        cb.hinfsyn(slow, 1, 1, decay=0.5, **options)
    assert -0.01 <= cb.stabilize(slow, 1, 1, **options).value <= -0.0099


def around(G):
    C = cb.Tunable("C", cb.P((0, 5)), inputs="e", outputs="u")
    blocks = [G, C, control.summing_junction(["r", "-y"], "e")]
    return cb.interconnect(blocks, inputs=["r", "d"], outputs="y")


def test_an_opened_loop_counts_the_modes_that_its_goal_sees_and_no_others():
    signals, soft = {"inputs": ["u", "d"], "outputs": "y"}, goals.Gain("r", "e", 1)
    loop = around(cb.ss(gain, [[1, 1]], 1, [[0, 0]], **signals))
    design = cb.tune(loop, soft, goals.Gain("r", "u", 4, opened=["y"]), starts=1)
    assert 3.9 < design.parameters["C.kp"] <= 4 * design.goals[1].value <= 4
    loop = around(cb.ss(1, [[1, small]], 1, [[0, 1]], **signals))
    with pytest.raises(cb.NotFoundError):
        cb.tune(loop, soft, goals.Gain("d", "y", 5, opened=["u"]), starts=1)


def test_a_certain_model_in_a_list_may_be_the_worst():
    soft = cb.examples.mass_spring_damper(1, 0.2)
    design = cb.hinfsyn([SPRING, soft], order=0, starts=1)
    norm, worst = cb.verify(soft, design).hinf_norm, design.worst_case
    assert (
        worst.lower_bound == pytest.approx(norm, rel=1e-5) and norm <= worst.upper_bound * 1.00001
    )
    assert str(design).splitlines()[2].split() == ["worst", "member", "model", "1"]


def test_a_constraint_that_leaves_little_room_is_met():
    plant = cb.Plant(
        A=[[-1.003, 0], [0, gain]], B1=[[1], [1]], B2=[[0], [1]], C1=[[1, 1]], C2=[[0, 1]]
    )
    design = cb.hinfsyn(plant, order=0, bounds=(-9, 0), decay=1, starts=1)
    assert 1 <= design.constraints[0].value <= 1.003


def test_a_vector_is_a_diagonal_weight():
    G = cb.ss([[-gain, 0], [0, -1]], np.eye(2), np.eye(2), np.zeros((2, 2)))
    weights = cb.tf(1, [1, 0.1]), np.array([0.1, 0.2])
    design = cb.mixsyn(G, *weights, order=0, mask=np.eye(2), starts=1)
    K, peaks = np.diag(design.controller.D), []
    for pole, own, w2 in [(1, K[0], 0.1), (2, K[0], 0.1), (1, K[1], 0.2)]:
        S = abs(1 / (1 + own / (OMEGA + pole)))
        peaks.append((S * np.hypot(abs(1 / (OMEGA + 0.1)), w2 * own)).max())
    assert max(peaks) <= design.value <= 1.01 * max(peaks)


def test_an_unchecked_design_does_not_say_proved(robust):
    assert "proved" not in str(dataclasses.replace(robust, _is_checked=False))


def test_a_nominal_norm_of_zero_does_not_end_the_search():
    """The norm is |p| / (1 - K)."""
    G = cb.ss(-1, [[cb.Uncertain("p", -1, 1), 1]], [[1], [1]], np.zeros((2, 2)))
    design = cb.hinfsyn(G, np.int64(1), np.int64(1), order=0, bounds=(-9, 9), starts=1)
    design.save("a.json")
    assert 0.1 <= design.value == cb.load_design("a.json").value <= 0.101


def test_an_uncertain_feedthrough_has_no_h2_norm():
    plant = beside_the_loop(cb.ss(-1, 0, 0, small))
    with pytest.raises(cb.DesignError, match="H2"):
        cb.h2syn(plant, 1, 1, order=0, bounds=(-3, 3), starts=1)
