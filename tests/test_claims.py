"""Each kind of false claim about a design, against mpmath or a closed form."""

import json
import math
import warnings
from pathlib import Path

import control
import design_families
import numpy as np
import pytest
from high_precision import Modal, closed, exact, plain, weighted
from hypothesis import given, settings, strategies as st
from systems import seeds, stable_system

import ctrlbmi as cb
from ctrlbmi.cli.main import main
from ctrlbmi.problem.incumbent import Incumbent

s = control.tf("s")
PLANT = cb.examples.mass_spring_damper()
pytestmark = pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("family", design_families.FAMILIES, ids=lambda family: family.__name__)
def test_a_share_of_the_families(family, seed):
    outcome, false_claim = design_families.judge(family, seed)
    assert (false_claim, outcome != "not found") == ("", True)


@given(seeds, st.floats(-4, -1), st.booleans())
def test_norms_of_quickly_sampled_systems(seed, decade, companion):
    G = control.c2d(design_families.process(np.random.default_rng(seed)), 10**decade)
    G = control.tf2ss(G, method="scipy") if companion else G
    reference = Modal(exact(G), G.dt)
    assert cb.hinf_norm(G) == pytest.approx(reference.hinf_norm(), rel=1e-6)
    assert cb.h2_norm(G) == pytest.approx(reference.h2_norm(), rel=1e-6)


@given(seeds, st.floats(-4, -1))
def test_a_sampled_transfer_function_keeps_its_states_and_its_response(seed, decade):
    G = control.c2d(design_families.process(np.random.default_rng(seed)), 10**decade)
    plant = cb.Plant.from_system(G, 1, 1)
    assert plant.nstates == len(G.den[0][0]) - 1
    ours, reference = Modal(exact(plant.to_system()), G.dt), Modal(exact(G), G.dt)
    for omega in (0.03, 1, 30):
        assert ours.gain(omega) == pytest.approx(reference.gain(omega), rel=1e-7)


def test_poles_all_around_the_circle_and_a_long_delay():
    z = control.tf("z")
    assert cb.hinf_norm(1 / (z**40 - 0.5)) == pytest.approx(2, rel=1e-6)
    G = control.c2d(1 / ((s + 1) * (s + 2)), 1e-4) * control.tf(1, [1] + [0] * 30, 1e-4)
    assert cb.hinf_norm(G) == pytest.approx(0.5, rel=1e-6)


def test_a_sampled_transfer_matrix_has_its_shared_poles_once():
    entry = control.c2d(1 / ((s - 1) * (s + 2)), 1e-3)
    num, den = entry.num[0][0], entry.den[0][0]
    G = control.tf([[num, 2 * num], [num / 2, num]], [[den, den], [den, den]], 1e-3)
    design = cb.stabilize(G)
    assert (design.plants[0].nstates, design.proof) == (2, "exact")


def test_a_pole_shared_only_to_rounding_is_merged_with_a_note():
    G = control.tf([[[0.1], [0.3]], [[0.7], [2.1]]], [[[1, -1]] * 2] * 2)
    design = cb.stabilize(G)
    assert (design.plants[0].nstates, design.proof) == (1, "floating-point")
    assert "only to within rounding" in str(design)
    with pytest.raises(cb.InputError, match="exact=True cannot be met"):
        cb.verify(G, design, exact=True)


def as_one_matrix(G, w):
    return control.combine_tf([[w, -w * G], [0, 0.1], [1, -G]])


@pytest.mark.parametrize("dt", [0, 0.1, 0.01, 0.001])
@pytest.mark.parametrize(
    "G", [1 / s**2, 1 / (s * s + 2.1), 1 / ((s - 1.1) * (s + 2.3)), 1 / (s * (s + 0.7))]
)
def test_a_generalized_plant_as_one_transfer_matrix(G, dt):
    G, w = (control.c2d(each, dt) if dt else each for each in (G, (s / 2 + 1.3) / (s + 0.017)))
    design = cb.hinfsyn(as_one_matrix(G, w), 1, 1)
    assert (design.plants[0].nstates, design.status) == (3, "optimal")
    reference = Modal(closed(weighted(G, w, 0.1), design.controller), dt).hinf_norm()
    assert design.value == pytest.approx(reference, rel=1e-6 if design.proof == "exact" else 1e-3)


def test_poles_without_their_stable_copies_are_not_called_exact():
    P = as_one_matrix(1 / ((s + 0.3) * (s + 2.3)), (s / 2 + 1.3) / (s + 1.7))
    assert cb.hinfsyn(P, 1, 1).proof == "exact"
    design = cb.stabilize(P, 1, 1, decay=0.5)
    assert (design.value <= -0.5, design.proof) == (True, "floating-point")
    assert "count once" in design.notes[0]


@pytest.mark.parametrize("slow", [1e-3, 1e-6, 0])
def test_a_slow_unstable_pole_of_one_entry_is_kept(slow):
    G = control.combine_tf([[(s + 1e-3) / ((s - slow) * (s + 0.005)), 1e6 / (s + 1e6)]] * 2)
    assert cb.hinf_norm(G) == cb.h2_norm(G) == math.inf


@given(seeds, st.sampled_from([0, 0.1, 0.01]), st.integers(1, 4))
def test_a_transfer_matrix_made_from_a_model_gets_its_order_back(seed, dt, size):
    model = stable_system(np.random.default_rng(seed), 3, 2, size)
    model = control.ss(model.A + 0.5 * np.eye(3), model.B, model.C, model.D)
    model = control.c2d(model, dt) if dt else model
    design = cb.stabilize(control.tf(model))
    assert design.plants[0].nstates == 3
    assert Modal(closed(plain(model), design.controller), dt).stable


def test_coefficients_that_overflow_are_refused():
    with pytest.raises(cb.InputError, match="overflow"):
        cb.hinf_norm(control.tf([1e200], [1e-200, 1]))


def test_an_unstable_pole_beside_a_zero_is_not_cancelled():
    G = control.tf([1, -0.1], np.polymul([1, -0.1 * (1 + 1e-13)], [1, 0.3]))
    assert not cb.verify(G, -1).stable
    with pytest.raises(cb.NotFoundError, match=r"the mode at s = 0\.1 "):
        cb.stabilize(G, order=0)


@settings(max_examples=8)
@given(seeds, st.sampled_from([0, 0.1]), st.integers(1, 3))
def test_exact_and_floating_point_checks_agree_with_slicot(seed, dt, outputs):
    G = stable_system(np.random.default_rng(seed), 26, outputs, 2, dt, proper=bool(dt))
    K = np.zeros((2, outputs))
    for asked, proof in ((False, "floating-point"), (True, "exact")):
        found = cb.verify(G, K, exact=asked)
        assert (found.stable, found.proof) == (True, proof)
        assert proof in str(found)
        assert found.hinf_norm == pytest.approx(control.linfnorm(G, 1e-10)[0], rel=1e-6)
        assert found.h2_norm == pytest.approx(control.norm(G, 2, print_warning=False), rel=1e-6)


@pytest.mark.parametrize("copies", [1, 2])
def test_a_sharp_resonance_is_found_from_a_wrong_hint(copies):
    from ctrlbmi.proofs import given, norms

    A = np.array([[0, 1, 0], [-49, -14e-9, 0], [0, 0, -1.0]])
    blocks = (A, np.array([[0], [1e-6], [1]]), np.array([[1.0, 0, 1]]), np.zeros((1, 1)))
    system = given.exactly(given.Matrices(*(np.kron(np.eye(copies), M) for M in blocks)))
    found = norms.hinf_norm(system, False, hint=0.0)
    expected = Modal(exact(control.ss(*blocks)), 0).hinf_norm()
    assert 10 < found.value == pytest.approx(expected, rel=2e-7)
    assert found.value < expected * (1 + 1e-12) < found.upper


def test_a_large_loop_in_doubt_is_decided_exactly():
    """Thirty equal lags in other coordinates: floating point puts poles right of the axis."""
    n = 30
    T, inverse = np.tril(np.ones((n, n))), np.eye(n) - np.eye(n, k=-1)
    A = T @ (np.eye(n, k=1) - np.eye(n) / 8) @ inverse
    assert np.linalg.eigvals(A).real.max() > 0
    found = cb.verify((A, T[:, -1:], inverse[:1], [[0]]), 0)
    assert (found.stable, found.proof) == (True, "exact")
    assert found.hinf_norm == pytest.approx(8.0**n, rel=1e-6)
    assert found.poles == pytest.approx(np.full(n, -1 / 8))


def test_a_doubt_that_is_too_large_to_settle_is_said():
    n = 200
    T, inverse = np.tril(np.ones((n, n))), np.eye(n) - np.eye(n, k=-1)
    system = (T @ (np.eye(n, k=1) - np.eye(n) / 8) @ inverse, T[:, -1:], inverse[:1], [[0]])
    with pytest.warns(RuntimeWarning, match="stability undecided"):
        found = cb.verify(system, 0)
    assert not found.stable and "UNDECIDED" in str(found)
    with pytest.raises(cb.InputError, match="up to 130 states"):
        cb.verify(system, 0, exact=True)


def test_repeated_poles_of_a_large_system_need_no_exact_arithmetic():
    n = 250
    system = (np.eye(n, k=1) - 1.25 * np.eye(n), np.eye(n)[:, -1:], np.ones((1, n)), [[0]])
    with warnings.catch_warnings(action="error"):
        assert cb.hinf_norm(system) == pytest.approx(4, rel=1e-6)


def test_a_value_without_a_weight_on_u_has_six_digits():
    G, w1 = (50 - s) / (s + 0.02) * 0.04 / (s * s + 0.004 * s + 0.04), cb.makeweight(100, 0.1, 0.5)
    design = cb.mixsyn(G, w1)
    reference = Modal(closed(weighted(G, w1), design.controller), 0).hinf_norm()
    assert design.value == pytest.approx(reference, rel=2e-7)


@pytest.mark.parametrize("gain", [1e-10, 1, 1e9])
def test_a_small_norm_is_not_optimal_for_being_small(gain):
    design = cb.mixsyn(control.tf(gain, [1, -3]), w2=1)
    assert design.status == "optimal"
    assert design.lower_bound <= 6 / gain <= design.value <= 6.06 / gain


@pytest.mark.parametrize("friction", [1e-2, 1e-5])
def test_a_slow_pole_does_not_make_a_norm_negligible(friction):
    plant = cb.Plant([[0, 1], [0, -friction]], [0, 1], [0, 1], [1, 0], [1, 0])
    design = cb.hinfsyn(plant, order=1, starts=1)
    assert design.lower_bound == 0
    assert (design.status == "optimal") == (design.value <= 1e-7)


def test_an_exactly_fixed_mode_of_a_large_plant_is_found_by_its_pattern():
    A, B = -np.eye(120) + np.eye(120, k=1), np.eye(120)[:, [100]]
    A[-1, -1] = 0.5
    with pytest.raises(cb.InfeasibleError, match=r"s = 0\.5 cannot be reached"):
        cb.stabilize((A, B, np.ones((1, 120)), [[0]]))


def test_a_weak_coupling_is_no_proof():
    G = control.ss([[1, 1e-14], [0, -1]], [[0], [1]], [[1e14, 0]], 0)
    assert Modal(closed(plain(G), cb.stabilize(G).controller), 0).stable


@pytest.mark.parametrize("options", [{}, {"order": 0}, {"order": 0, "bounds": (-5, -4)}])
def test_an_h2_norm_with_d11_and_d22(options):
    """K / (1 - K / 4) = -2 at K = -4, and the loop is then -2 / (s + 3)."""
    plant = cb.Plant(A=-1, B1=4, B2=1, C1=1, C2=1, D11=2, D12=1, D21=1, D22=0.25)
    design = cb.h2syn(plant, **options)
    assert design.controller.D.item() == pytest.approx(-4)
    assert design.value <= 2 / math.sqrt(6) * (1 + 1e-9)
    with pytest.raises(cb.InfeasibleError, match="none cancels"):
        cb.h2syn(plant, order=0, bounds=(-3, -1))


def test_a_feedthrough_that_only_a_tiny_gain_cancels_is_not_called_infeasible():
    plant = cb.Plant(-1, 1, [[1, 1]], [1, 1], 1, D11=[0, 1], D12=np.diag([1, 1e-15]), D21=1)
    with pytest.raises(cb.NotFoundError, match="to within rounding"):
        cb.h2syn(plant, order=0)


def test_a_feedthrough_that_no_float_cancels_is_noted():
    design = cb.h2syn(cb.Plant(A=-1, B1=1, B2=1, C1=1, C2=1, D11=0.1, D12=3, D21=1), order=0)
    assert "cancels only to rounding" in str(design)


def test_a_design_on_the_error_is_verified_in_negative_feedback(capsys):
    G = control.ss(2, 1, 1, 0)
    design = cb.mixsyn(G, cb.makeweight(100, 5, 0.5), 0.1)
    loop = control.feedback(G, design.controller)
    for plant in (G, cb.Plant(A=2, B2=1, C2=1)):
        assert cb.verify(plant, design).hinf_norm == pytest.approx(control.linfnorm(loop)[0], 1e-6)
    assert cb.verify(design.plants[0], design).hinf_norm == pytest.approx(design.value)
    assert not cb.verify(G, design.controller).stable
    np.savez("G.npz", A=2, B=1, C=1, D=0)
    design.save("K.mat")
    assert main(["verify", "G.npz", "K.mat", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["proof"] == "exact"


def test_open_time_bases_join_the_others():
    G = control.tf(1, [1, -1.5], 0.1)
    assert cb.verify(control.tf(1, [1, -1.5], None), control.tf(-1, 1, 0.1)).poles == [0.5]
    assert cb.verify(G, control.tf([-1, 0], [1, 0.1], None)).closed_loop.dt == 0.1
    for first in (True, None):
        plants = [control.tf(1, [1, -1.4], first), G]
        assert repr(cb.stabilize(plants, order=0).controller.dt) == "0.1"
        with pytest.raises(cb.InputError, match=r"plant 2 is discrete with dt = 0\.2"):
            cb.stabilize([*plants, control.tf(1, [1, -1.5], 0.2)], order=0)
    weight = cb.makeweight(10, 1, 0.5, 0.1)
    assert cb.mixsyn(control.tf(1, [1, -0.5], True), weight, 1).controller.dt == 0.1
    with pytest.raises(cb.InputError, match="plant 1 is continuous"):
        cb.stabilize([control.tf(1, [1, 2], True), 1 / (s + 1)], order=0)


def test_any_labels_of_python_control_are_taken():
    P = control.ss(PLANT.to_system(), states=["m.x", "m.v"])
    assert cb.hinfsyn(P, 1, 1).plants[0].states == ("m.x", "m.v")
    assert cb.hinfsyn(P[[2, 1, 2], :], 1, 1).controller.input_labels == ["y"]
    G = control.ss(1, 1, 1, 0, inputs="w[0]", outputs="z[0]")
    assert cb.stabilize(G).controller.output_labels == ["w[0]"]


@pytest.mark.drops_a_bound
def test_a_bound_above_the_design_is_dropped_with_a_note(monkeypatch):
    original = Incumbent.raise_bound
    monkeypatch.setattr(Incumbent, "raise_bound", lambda self, bound: original(self, 2 * bound))
    design = cb.hinfsyn(PLANT)
    assert (design.lower_bound, design.status) == (None, "feasible")
    assert "dropped" in design.notes[0]
    assert all(step.lower_bound == -math.inf for step in design.history)


def edited(design, change):
    design.save("design.json")
    record = json.loads(Path("design.json").read_text())
    Path("design.json").write_text(json.dumps(record | change(record)))
    return cb.load_design("design.json")


def constraint(**fields):
    return lambda record: {"constraints": [record["constraints"][0] | fields]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda _: {"status": "optimal"}, "its gap is not closed"),
        (lambda _: {"status": "infeasible"}, "status must be"),
        (lambda _: {"objective": "h2"}, "objective must be"),
        (lambda _: {"lower_bound": 5.0}, "above its value"),
        (constraint(value=0.95, limit=0.9), "gives damping 0.0"),
        (lambda r: {"controller": r["controller"] | {"dt": 0.1}}, "different time bases"),
        (lambda _: {"seconds": "long"}, "seconds must be"),
        (constraint(name="comfort"), "not ones that a design can have"),
    ],
)
def test_a_false_claim_in_a_file_is_refused(change, message):
    with pytest.raises(cb.InputError, match=message):
        edited(cb.hinfsyn(PLANT, order=0, damping=0.05), change)


@pytest.mark.parametrize("structure", [cb.PID(), cb.LeadLag()])
@pytest.mark.parametrize("dt", [0, 0.01])
def test_a_files_parameters_must_be_its_controllers(structure, dt):
    G = control.c2d(1 / (s + 1) ** 2, dt) if dt else 1 / (s + 1) ** 2
    design = cb.mixsyn(G, cb.makeweight(100, 0.5, 0.5, dt), 0.1, structure=structure, starts=1)
    assert edited(design, lambda _: {}).parameters == design.parameters
    for name, value in design.parameters.items():
        with pytest.raises(cb.InputError, match="parameters are not those"):
            edited(design, lambda r, new={name: 3 * value}: {"parameters": r["parameters"] | new})


def test_a_files_constraint_is_measured_and_its_bound_is_marked():
    design = cb.hinfsyn(PLANT, order=0, damping=0.05)
    assert edited(design, constraint(value=0.95)).constraints == design.constraints
    forged = edited(design, lambda _: {"lower_bound": design.value, "status": "optimal"})
    assert "optimal, if the file's bound is right" in str(forged)
    assert "read from the file, and not checked" in str(forged)


def test_a_saved_design_is_checked_on_its_transfer_function():
    G = control.c2d(1 / ((s - 1) * (s + 2)), 1e-3)
    design = cb.mixsyn(G, cb.makeweight(100, 5, 0.5, 1e-3), 0.01)
    assert str(edited(design, lambda _: {})) == str(design)

    def other_gain(record):
        record["plants"][0]["given"]["parts"][0]["num"][0][0][0] *= 1.5
        return {}

    with pytest.raises(cb.InputError, match="the file was changed"):
        edited(design, other_gain)


def test_a_limit_of_format_1_finds_its_channel_by_name():
    def as_format_1(record):
        del (
            record["gaps"],
            record["formula"],
            record["limited_channels"],
            record["plants"][0]["given"],
        )
        Path("old.json").write_text(json.dumps(record | {"format_version": 1}))
        return cb.load_design("old.json")

    design = cb.h2syn(PLANT, order=0, limits=[cb.Limit("hinf", 0.1, "d", "effort")], rel_gap=0.9)
    design.save("design.json")
    again = as_format_1(json.loads(Path("design.json").read_text()))
    assert (again.constraints, again.value) == (design.constraints, design.value)
    assert (design.status, again.status) == ("optimal", "feasible")
    assert "the file says optimal" in again.notes[0]
