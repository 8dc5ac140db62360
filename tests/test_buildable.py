"""Full-order designs on stiff and singular plants, and controllers that survive rounding."""

import math

import control
import mixed_families
import numpy as np
import pytest
from high_precision import Modal, closed, exact, weighted
from hypothesis import given, settings, strategies as st
from reference_data import compleib
from systems import assert_true, loop_of, random_plant, reference_norm, seeds

import ctrlbmi as cb
from ctrlbmi.methods import full_order
from ctrlbmi.methods.riccati.optimum import Optimum
from ctrlbmi.models.plant import as_given, for_searches
from ctrlbmi.proofs import norms as exact_norms
from ctrlbmi.proofs.given import exactly
from ctrlbmi.runtime.run import Run

s = control.tf("s")
pytestmark = pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")


def printed(K, digits):
    read = np.vectorize(lambda entry: float(f"{entry:.{digits}g}"), otypes=[float])
    return control.ss(*map(read, control.ssdata(K)), K.dt)


def true_norm(plant, K):
    return Modal(closed(exact(plant.to_system()), K), plant.dt).hinf_norm()


@pytest.mark.parametrize("seed", [1, 3, 9, 14, 15, 23, 25, 33, 58, 81, 160])
def test_a_share_of_the_mixed_sensitivity_family(seed):
    G, *weights = mixed_families.problem(seed)
    design = cb.mixsyn(G, *weights)
    reference = Modal(closed(weighted(G, *weights), design.controller), G.dt).hinf_norm()
    assert design.value == pytest.approx(reference, rel=1e-6)
    assert design.status == "optimal"
    poles = loop_of(design.plants[0], design.controller).poles()
    assert abs(poles).max() < 1 if G.dt else poles.real.max() < 0


@pytest.mark.parametrize("seed", [9, 14, 25])
def test_lmis_on_stiff_plants(seed):
    problem = mixed_families.problem(seed)
    by_lmi = cb.mixsyn(*problem, method="lmi")
    assert (by_lmi.method, by_lmi.status) == ("lmi", "optimal")
    assert by_lmi.value == pytest.approx(cb.mixsyn(*problem).value, rel=0.01)


@pytest.mark.parametrize("seed", [8, 23, 166, 191])
def test_a_floating_point_bound_is_below_a_verified_norm(seed):
    """The pencils of these plants are graded, and look singular where they are not."""
    design = cb.mixsyn(*mixed_families.problem(seed), tol=1e-4)
    found = Optimum.of(for_searches(design.plants[0]), "hinf", 1e-5, Run())
    assert found.proved * found.unit <= design.value


@pytest.mark.parametrize("pole", [1e-3, 1e-4, 1e-6])
def test_the_double_integrator_whatever_the_weights_pole(pole):
    design = cb.mixsyn(1 / s**2, (s / 2 + 1) / (s + pole), 0.1)
    assert design.status == "optimal"
    assert design.value == pytest.approx(0.79, rel=0.01)


@settings(max_examples=10)
@given(seeds, st.sampled_from([0, 1]), st.sampled_from(["hinf", "h2"]), st.booleans())
def test_long_numbers_and_floats_find_one_optimum(seed, dt, norm, singular):
    zero = ("D11", "D22", *(["D21"] * singular))
    plant = random_plant(np.random.default_rng(seed), 3, 2, 1, 2, 1, dt, zero)
    rough = Optimum.of(for_searches(plant), norm, 1e-6, Run())
    assert 0 < rough.proved == pytest.approx(rough.extended(1e-6, Run()).proved, rel=1e-4)


def test_a_stable_rod_whose_fast_modes_hardly_show():
    n = 60
    A = n**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    ends = np.eye(n)[[0, -1]]
    plant = cb.Plant(A, n**2 * ends[0], n**2 * ends[0], [ends[1], 0 * ends[1]], ends[1], D12=[0, 1])
    design = cb.hinfsyn(plant)
    assert_true(design, plant)
    assert design.status == "optimal"


@pytest.mark.parametrize(("dt", "q", "V"), [(1e-4, 1e-6, 100.0), (1e-3, 1e-8, 1.0)])
def test_the_bound_of_quickly_sampled_lqg(dt, q, V):
    plant = cb.Plant(1, [[q, 0]], dt, [1, 0], 1, D12=[0, 1], D21=[0, V**0.5], dt=dt)
    X, Y = (1 + math.sqrt(1 + 4 / dt**2)) / 2, q * q * (1 + math.sqrt(1 + 4 * V / q**2)) / 2
    optimum = math.sqrt(q * q * X + (dt * X) ** 2 / (1 + dt * dt * X) * Y * V / (Y + V))
    design = cb.h2syn(plant)
    assert 0.999 * optimum <= design.lower_bound <= optimum * (1 + 1e-9)
    assert design.status == "optimal"


@settings(max_examples=8)
@given(seeds, st.sampled_from([None, 1]), st.sampled_from([0, 0.01]))
def test_a_design_survives_its_digits_and_no_fewer(seed, order, dt):
    plant = random_plant(np.random.default_rng(seed), 3, stable=True, zero=("D21", "D22"))
    plant = cb.Plant.from_system(control.c2d(plant.to_system(), dt), 1, 1) if dt else plant
    design = cb.hinfsyn(plant, order=order, starts=1)
    K, limit = design.controller, 1.02 * design.value
    assert all(true_norm(plant, printed(K, design.digits + more)) <= limit for more in range(3))
    assert design.digits == 1 or true_norm(plant, printed(K, design.digits - 1)) > limit
    assert ("significant digits" in str(design)) == (design.digits > 6)


@pytest.mark.parametrize("name", ["AC3", "HE1", "JE2", "NN1", "NN6", "ROC3"])
def test_benchmark_designs_survive_six_digits(name):
    plant = compleib(name)
    design = cb.hinfsyn(plant)
    assert design.status == "optimal"
    assert reference_norm(loop_of(plant, printed(design.controller, 6))) < 1.02 * design.value


@pytest.mark.parametrize(("order", "digits"), [(None, 2), (2, 4)])
def test_norm_is_given_up_for_digits(order, digits):
    G = control.c2d(control.ss(1 / (s * s + 0.2 * s + 1)), 1e-3)
    w1 = cb.makeweight(100, 1, 0.5, 1e-3)
    free = cb.mixsyn(G, w1, 0.1, order=order, starts=1)
    design = cb.mixsyn(G, w1, 0.1, order=order, starts=1, digits=digits)
    assert design.digits <= digits < free.digits
    assert true_norm(design.plants[0], printed(design.controller, digits)) < 1.02 * design.value


def test_digits_must_be_a_count():
    with pytest.raises(cb.InputError, match="digits must be a whole number"):
        cb.hinfsyn(cb.examples.two_mass(), digits=0)


@pytest.mark.parametrize("function", [cb.hinfsyn, cb.h2syn, cb.stabilize])
def test_idle_states_go_unless_an_order_is_given(function):
    core = cb.examples.two_mass()
    pad = lambda M, rows, columns: np.pad(M, ((0, rows), (0, columns)))  # noqa: E731
    A = pad(core.A, 3, 3) - np.diag([0, 0, 0, 0, 1, 2, 3])
    B1, B2 = np.vstack([core.B1, np.ones((3, core.B1.shape[1]))]), pad(core.B2, 3, 0)
    plant = cb.Plant(A, B1, B2, pad(core.C1, 0, 3), pad(core.C2, 0, 3), D12=core.D12, D21=core.D21)
    assert function(plant).controller.nstates <= 4
    assert function(plant, order=7).controller.nstates == 7


def test_the_fast_pole_of_a_nearly_optimal_controller_goes():
    problem = 1 / (s + 1), (s / 2 + 1) / (s + 0.01), 0.1
    whole, design = cb.mixsyn(*problem, order=2), cb.mixsyn(*problem)
    assert design.status == "optimal"
    assert abs(design.poles).max() < 5 < 100 < abs(whole.poles).max()


def test_a_zero_optimum_stops_at_a_controller_that_can_be_built():
    plant = cb.Plant([[0, 1], [-1, -1]], [0, 1], [0, 1], [1, 0], [1, 0])
    design = cb.hinfsyn(plant)
    assert_true(design, plant)
    assert (design.lower_bound, design.digits <= 6, design.value < 1e-3) == (0, True, True)
    assert abs(design.poles).max() <= 1.01e3
    assert "needs a weight on u or noise on y" in design.notes[0]


def test_an_open_gap_is_explained():
    design = cb.hinfsyn(cb.examples.two_mass(), digits=1)
    assert design.status != "optimal"
    assert design.notes == ("the gap is open because better controllers need more digits than 1",)


def slow_unstable_pole(seed):
    """A regular plant in dense coordinates, and a controller designed for its two slow modes."""
    rng = np.random.default_rng(seed)
    n, slow = rng.choice([14, 20, 32, 36]), 10 ** rng.uniform(-10, -6)
    poles = np.r_[slow, -slow * 10 ** rng.uniform(0, 2), -(10 ** rng.uniform(-1, 1, n - 2))]
    sizes = np.r_[slow**0.5, slow**0.5, np.full(n - 2, 0.05)]
    B, C = rng.normal(size=(n, 3)) * sizes[:, None], rng.normal(size=(3, n)) * sizes
    B[:, 1] = C[1] = B[2:, 2] = 0
    D = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    whole = control.ss(Q.T @ np.diag(poles) @ Q, Q.T @ B, C @ Q, D)
    core = control.ss(np.diag(poles[:2]), B[:2], C[:, :2], D - C[:, 2:] / poles[2:] @ B[2:])
    return cb.Plant.from_system(whole, 1, 1), cb.hinfsyn(core, 1, 1, tol=1e-3).controller


@pytest.mark.parametrize("seed", [31, 32, 33])
def test_the_bound_of_a_large_plant_with_a_slow_unstable_pole(seed):
    plant, K = slow_unstable_pole(seed)
    found = Optimum.of(for_searches(plant), "hinf", 1.25e-5, Run()).confirmed(1.25e-5, Run())
    assert found.proved * found.unit <= cb.verify(plant, K, exact=True).hinf_norm < math.inf


def test_a_controller_is_kept_before_long_numbers_take_the_time(monkeypatch):
    kept = []
    monkeypatch.setattr(full_order, "_extended", lambda incumbent, *_: kept.append(incumbent.best))
    cb.hinfsyn(compleib("NN11"), method="riccati")
    assert kept
    assert None not in kept


def test_an_exact_norm_is_not_begun_after_its_deadline():
    system = exactly(as_given(cb.Plant(-1, 1, 1, 1, 1))).channel([0], [0])
    assert exact_norms.hinf_norm(system, False).value == 1
    assert exact_norms.hinf_norm(system, False, deadline=-math.inf) is None


def test_no_digits_are_claimed_for_a_product_that_cannot_be_checked():
    problem = 1 / (s - 1), 10 / s / (s + 30), (s + 1) / (s + 10)
    assert cb.ncfsyn(*problem).digits == 17
    with pytest.raises(cb.InputError, match="rounded w1 Ks w2 cannot be checked"):
        cb.ncfsyn(*problem, digits=4)


def test_loop_shaping_explains_an_open_gap():
    design = cb.ncfsyn(1 / (s + 1), (s + 0.1) / s, decay=0.5, starts=1)
    assert design.status != "optimal"
    assert "the gap is open because the bound takes no account of the constraints" in design.notes


@pytest.mark.parametrize("cost", [0, 1])
def test_only_a_plant_without_a_cost_is_called_singular(cost):
    plant = cb.Plant(-1, [[1, 0]], 1, [1, 0], 1, D12=[0, cost], D21=[0, 1])
    assert full_order._is_singular(for_searches(plant)) == (cost == 0)


def test_few_digits_cost_a_reduced_order_design_little():
    G = control.ss(control.tf(-20, np.polymul([1, 0, -1960], [0.01, 1])))
    B1, C1 = np.hstack([G.B, 0 * G.B]), np.vstack([G.C, 0 * G.C])
    plant = cb.Plant(G.A, B1, G.B, C1, G.C, D12=[0, 1e-3], D21=[0, 1e-4])
    short = cb.hinfsyn(plant, order=2, digits=3)
    assert short.digits <= 3 and short.value <= 1.02 * cb.hinfsyn(plant, order=2).value


def test_a_search_that_gains_by_speed_alone_says_so():
    design = cb.stabilize(control.tf(1, [1, 1, 1]), order=1, decay="max")  # any poles can be had
    assert design.status != "optimal" and "still higher gains may do better" in design.notes[0]


def test_a_small_tol_keeps_a_search_going_within_the_gap():
    rng = np.random.default_rng(48)
    n = rng.integers(3, 7)
    A, B1, B2, C1, C2 = map(rng.standard_normal, [(n, n), (n, 2), (n, 2), (2, n), (2, n)])
    D12, D21 = (rng.standard_normal((2, 2)) * rng.choice([0, 0.1, 1]) for _ in range(2))
    plant = cb.Plant(A - 1.2 * np.eye(n), B1, B2, C1, C2, D12=D12, D21=D21)
    design = cb.hinfsyn(plant, order=1, tol=1e-4)  # another valley is 0.85% above the bound
    assert design.value <= 1.002 * design.lower_bound
