import control
import numpy as np
import pytest
from scipy.optimize import differential_evolution
from systems import assert_true, loop_of, random_plant, reference_norm

import ctrlbmi as cb

s = control.tf("s")
G = 1 / ((s + 1) * (0.5 * s + 1))
W1 = cb.makeweight(50, 0.8, 0.5)
MIMO = control.ss(control.tf([[[1], [0.5]], [[0.3], [1]]], [[[1, 1], [2, 1]], [[3, 1], [1, 1]]]))


def mixed_norm(G, K, w1=None, w2=None, w3=None):
    P = control.augw(
        G, *(w if w is None else control.ss(w + 0 * control.tf(1, 1, G.dt)) for w in (w1, w2, w3))
    )
    return reference_norm(P.lft(control.ss(K), nu=G.ninputs, ny=G.noutputs))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("model", [G, MIMO, G + 0.2], ids=["siso", "mimo", "feedthrough"])
def test_mixsyn_means_what_python_control_means(model):
    w3 = cb.makeweight(0.5, 5, 10)
    design = cb.mixsyn(model, W1, 0.1, w3)
    assert design.value == pytest.approx(
        mixed_norm(model, design.controller, W1, 0.1, w3), rel=1e-5
    )
    assert design.status == "optimal"


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("dt", [0, 0.1])
def test_named_values_are_those_of_the_controller(dt):
    model, w1 = control.ss(G).sample(dt) if dt else G, cb.makeweight(50, 0.8, 0.5, dt)
    point = np.exp(0.7j * dt) if dt else 0.7j
    integral, slope = (dt / (point - 1), (point - 1) / (dt * point)) if dt else (1 / point, point)
    design = cb.mixsyn(model, w1, 0.1, structure=cb.PID())
    p = design.parameters
    assert design.controller(point) == pytest.approx(
        p["kp"] + p["ki"] * integral + p["kd"] * slope / (p["tf"] * slope + 1)
    )
    assert design.value == pytest.approx(mixed_norm(model, design.controller, w1, 0.1), rel=1e-5)
    assert "kp" in str(design)
    design = cb.mixsyn(model, w1, 0.1, structure=cb.LeadLag(lag=(0.01, 100)))
    p = design.parameters
    assert design.controller(point) == pytest.approx(
        p["gain"] * (p["lead"] * slope + 1) / (p["lag"] * slope + 1)
    )
    assert 0.01 <= p["lag"] <= 100


def test_a_pi_is_as_good_as_differential_evolution():
    omega = 1j * np.geomspace(1e-4, 1e3, 1500)
    response, weight = G(omega), W1(omega)

    def norm(gains):
        K = gains[0] + gains[1] / omega
        stable = np.roots([0.5, 1.5, 1 + gains[0], gains[1]]).real.max() < 0
        return (
            (np.hypot(abs(weight), 0.1 * abs(K)) / abs(1 + response * K)).max() if stable else 1e3
        )

    best = differential_evolution(norm, [(0, 10)] * 2, rng=0, tol=1e-4).fun
    assert cb.mixsyn(G, W1, 0.1, structure=cb.PI()).value == pytest.approx(best, rel=2e-3)


def test_a_users_form_matches_the_built_in_one():
    kp, ki = cb.Parameter("kp", -20, 20), cb.Parameter("ki", -20, 20)
    own = cb.mixsyn(G, W1, 0.1, structure=cb.Form(A=0, B=1, C=ki, D=kp))
    assert own.parameters == pytest.approx(
        cb.mixsyn(G, W1, 0.1, structure=cb.PI()).parameters, rel=0.02
    )


def test_diagonal_and_full_pi():
    diagonal, full = (cb.mixsyn(MIMO, W1, 0.1, structure=cb.PI(diagonal=d)) for d in (True, False))
    assert diagonal.parameters["ki"][0, 1] == diagonal.controller(1j)[1, 0] == 0
    assert full.value <= diagonal.value * 1.004


def test_a_wide_plant_gets_no_surplus_integrator():
    design = cb.mixsyn(MIMO[0, :], W1, 0.1, structure=cb.PI())
    assert (design.controller.nstates, design.parameters["ki"].shape) == (1, (2, 1))


@pytest.mark.parametrize("mask", [[[1, 0], [0, 1]], [[1, 0], [1, 1]]])
@pytest.mark.parametrize("order", [0, 2])
def test_masks_and_bounds_hold(mask, order):
    plant = random_plant(np.random.default_rng(1), 3, 2, 2, 3, 2, stable=True, zero=())
    design = cb.hinfsyn(plant, order=order, mask=mask, bounds=(-0.7, 0.5), starts=1)
    K = design.controller
    assert_true(design, plant)
    assert not (K(1j) * (1 - np.array(mask))).any()
    assert all(M.min(initial=0) >= -0.7 and M.max(initial=0) <= 0.5 for M in (K.A, K.B, K.C, K.D))


def test_a_stable_controller():
    plant = cb.Plant(
        [[0, 1], [-1, 0.2]], [0, 1], [0, 1], [[1, 0], [0, 0]], [1, 0], D12=[0, 0.1], D21=0.01
    )
    design = cb.hinfsyn(
        plant, structure=cb.FixedOrder(2, stable=True, strictly_proper=True), starts=2
    )
    assert_true(design, plant)
    assert design.controller.poles().real.max() < 0
    assert not design.controller.D.any()


def test_several_plants():
    plants = [cb.examples.mass_spring_damper(k) for k in (4, 8, 12)]
    design = cb.hinfsyn(plants, order=1)
    assert_true(design, plants)
    assert design.values == pytest.approx(
        [reference_norm(loop) for loop in design.closed_loops], rel=1e-6
    )
    for plant in plants:
        alone = cb.hinfsyn(plant, order=1).controller
        assert design.value <= 1.004 * max(cb.verify(each, alone).hinf_norm for each in plants)


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("wanted", [{"decay": 0.6}, {"damping": 0.5}, {"max_pole": 1.2}])
def test_pole_constraints_hold_and_are_reported_active(wanted, dt):
    plant = cb.examples.mass_spring_damper()
    plant = cb.Plant.from_system(plant.to_system().sample(dt), 1, 1) if dt else plant
    design = cb.hinfsyn(plant, starts=2, **wanted)
    poles = loop_of(plant, design.controller).poles().astype(complex)
    rates = np.log(poles) / dt if dt else poles
    assert_true(design, plant)
    assert rates.real.max() <= -wanted.get("decay", 0)
    assert (-rates.real / abs(rates)).min() >= wanted.get("damping", 0)
    assert abs(rates).max() <= wanted.get("max_pole", np.inf)
    (check,), (limit,) = design.constraints, wanted.values()
    reached = {
        "decay": -rates.real.max(),
        "damping": (-rates.real / abs(rates)).min(),
        "max_pole": abs(rates).max(),
    }[next(iter(wanted))]
    assert reached == pytest.approx(limit, rel=0.01)
    assert (check.value, check.limit) == (pytest.approx(reached, rel=1e-4), limit)
    assert check.active
    assert ": active" in str(design)


@pytest.mark.parametrize("wanted", [{"decay": 0.01}, {"damping": 0.001}, {"max_pole": 100}])
def test_a_loose_constraint_is_reported_not_active(wanted):
    design = cb.hinfsyn(cb.examples.mass_spring_damper(), order=0, starts=1, **wanted)
    assert [check.active for check in design.constraints] == [False]
    assert ": not active" in str(design)


def test_a_start_that_meets_the_constraints_is_still_improved():
    plant = cb.examples.mass_spring_damper()
    start = cb.stabilize(plant, decay=0.7)
    design = cb.hinfsyn(plant, decay=0.6, initial=start, starts=1)
    assert design.value < 0.9 * cb.verify(plant, start).hinf_norm


def test_mixed_h2_and_hinf():
    plant = cb.examples.two_mass()
    free, mixed = cb.h2syn(plant), cb.h2syn(plant, limits=[cb.Limit("hinf", 0.45)], starts=1)
    assert reference_norm(free.closed_loop) > 0.45 >= reference_norm(mixed.closed_loop)
    assert_true(mixed, plant)
    assert mixed.constraints[0].active
    assert free.value < mixed.value < 1.2 * free.value


def test_an_objective_on_one_channel():
    plant = cb.examples.mass_spring_damper()
    design = cb.hinfsyn(
        plant, order=1, outputs="position", limits=cb.Limit("h2", 0.5, outputs="effort"), starts=1
    )
    assert design.value == pytest.approx(reference_norm(design.closed_loop[0, :]), rel=1e-6)
    assert reference_norm(design.closed_loop[1, :], "h2") <= 0.5


def test_a_broken_constraint_is_never_a_success():
    with pytest.raises(
        cb.NotFoundError, match=r"closest stable loop has decay rate 0.125, at least 1"
    ):
        cb.hinfsyn(cb.examples.mass_spring_damper(), order=0, decay=1, starts=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"w1": 1 / (s - 1)}, "w1 has the mode at s = 1.*must be stable"),
        ({"w1": s + 1}, "w1 is improper"),
        ({"w1": np.eye(2)}, "w1 has 2 inputs"),
        ({}, "at least one"),
        ({"w1": W1, "structure": "PID"}, "structure must be"),
        ({"w1": W1, "structure": cb.PID(), "order": 3}, "has its own"),
        ({"w1": W1, "structure": cb.PID(tf=-1)}, "tf must be positive"),
        ({"w1": W1, "structure": cb.PI(), "initial": {"kp": 1}}, "dict with kp, ki"),
        ({"w1": W1, "outputs": "z2"}, r"not among z1\[0\]"),
    ],
)
def test_bad_mixsyn_arguments(options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.mixsyn(G, **options)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(("low", "high"), [(100, 0.5), (0.1, 30), (10, 0)])
def test_makeweight(low, high, dt):
    weight = cb.makeweight(low, 2, high, dt)
    points = np.array([1, np.exp(0.2j), -1]) if dt else np.array([0, 2j, 1e12j])
    assert abs(weight(points)) == pytest.approx([low, 1, high], abs=1e-8)
