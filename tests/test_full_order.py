import csv

import control
import numpy as np
import pytest
import slycot
from hypothesis import given, settings, strategies as st
from reference_data import FOLDER, compleib, plant_of, read
from systems import BLOCKS, assert_true, changed, random_plant, seeds

import ctrlbmi as cb

TABLE = FOLDER / "compleib" / "full_order.csv"
ROWS = list(csv.DictReader(TABLE.read_text().splitlines())) if TABLE.exists() else []


@pytest.mark.parametrize("method", ["riccati", "lmi"])
@pytest.mark.parametrize(
    ("plant", "optimum"),
    [(cb.examples.two_mass(), 0.36090), (cb.examples.mass_spring_damper(), 0.57886)],
)
def test_the_papers_plants(plant, optimum, method):
    design = cb.hinfsyn(plant, method=method)
    assert_true(design, plant)
    assert design.status == "optimal"
    assert 0.999 * optimum < design.lower_bound < optimum + 1e-5
    assert design.value < 1.005 * optimum


@given(seeds)
def test_the_bound_is_slicots_optimum(seed):
    plant = random_plant(np.random.default_rng(seed), n=4, nw=3, nz=3, nu=2, zero=())
    system, design = plant.to_system(), cb.hinfsyn(plant)
    level = slycot.sb10ad(4, 5, 4, 2, 1, 1e6, system.A, system.B, system.C, system.D, job=1)[0]
    assert_true(design, plant)
    assert design.lower_bound <= level * (1 + 1e-6)
    assert design.value <= 1.005 * level


@given(seeds, st.sampled_from([0, 0.5]), st.sampled_from([(), ("D12",), ("D21", "D11")]))
def test_lmis_agree_with_riccati_equations(seed, dt, zero):
    plant = random_plant(np.random.default_rng(seed), dt=dt, zero=zero)
    by_lmi, by_riccati = cb.hinfsyn(plant, method="lmi"), cb.hinfsyn(plant)
    assert_true(by_lmi, plant)
    assert by_lmi.value == pytest.approx(by_riccati.value, rel=0.01)


@given(seeds)
def test_h2_matches_slicot(seed):
    plant = random_plant(np.random.default_rng(seed), n=4, zero=("D11",))
    design = cb.h2syn(plant.to_system(), 1, 1)
    expected = cb.verify(plant, control.h2syn(plant.to_system(), 1, 1)).h2_norm
    assert_true(design, plant)
    assert (design.lower_bound, design.value) == pytest.approx((expected, expected), rel=1e-5)


@given(seeds)
def test_no_nearby_controller_beats_the_discrete_h2_bound(seed):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, dt=1, zero=())
    design = cb.h2syn(plant)
    assert_true(design, plant)
    assert design.lower_bound == pytest.approx(design.value, rel=1e-5)
    K = design.controller
    for _ in range(10):
        shaken = [M + 1e-3 * rng.normal(size=M.shape) for M in (K.A, K.B, K.C, K.D)]
        assert cb.verify(plant, (*shaken, 1)).h2_norm >= design.lower_bound


def test_a_right_half_plane_zero_sets_the_optimum():
    """The least weighted sensitivity is the weight's gain at the zero."""
    weight = control.tf([0.5, 2], [1, 0.01])
    design = cb.mixsyn(control.tf([-1, 3], [1, 3, 2]), weight)
    assert design.lower_bound == pytest.approx(abs(weight(3)), rel=1e-3)
    assert design.lower_bound <= abs(weight(3)) <= design.value <= 1.005 * abs(weight(3))


@settings(max_examples=30)
@given(seeds, st.sampled_from([0, 1]), st.sampled_from([(), ("D12",), ("D21", "D22")]))
def test_coordinates_and_time_units_do_not_matter(seed, dt, zero):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, n=4, dt=dt, zero=zero)
    U, V = (np.linalg.qr(rng.normal(size=(4, 4)))[0] for _ in range(2))
    T = U * np.geomspace(1e-3, 1e3, 4) @ V
    A, B1, B2 = (np.linalg.solve(T, M) for M in (plant.A @ T, plant.B1, plant.B2))
    others = [changed(plant, A=A, B1=B1, B2=B2, C1=plant.C1 @ T, C2=plant.C2 @ T)]
    for rate in () if dt else (1e4, 1e-4):
        others.append(changed(plant, A=rate * plant.A, B1=rate * plant.B1, B2=rate * plant.B2))
    expected = cb.hinfsyn(plant).value
    assert [cb.hinfsyn(other).value for other in others] == pytest.approx(
        [expected] * len(others), rel=0.01
    )


@settings(max_examples=120)
@given(
    seeds,
    st.integers(0, 4),
    st.sampled_from([0, 0.1, True]),
    st.sets(st.sampled_from(BLOCKS)),
    st.sampled_from([cb.hinfsyn, cb.h2syn, cb.stabilize]),
    st.sampled_from([None, None, 0, 1]),
    st.booleans(),
)
def test_every_call_ends_with_a_true_design_or_our_error(
    seed, n, dt, zero, function, order, hidden
):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, n, *rng.integers(1, 3, 4), dt=dt, zero=zero)
    if hidden and n:
        plant = changed(plant, A=np.triu(plant.A), B2=plant.B2 * (np.arange(n) < n - 1)[:, None])
    try:
        design = function(plant, order=order, starts=1, time_limit=10)
    except cb.DesignError as error:
        assert isinstance(error, cb.InfeasibleError) or order is not None, error
    else:
        assert_true(design, plant, rel=1e-3)
        assert design.controller.nstates in (range(n + 1) if order is None else [order])
        assert design.controller.dt == dt


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["plant"])
def test_compleib(row):
    plant, achieved = compleib(row["plant"]), float(row["achieved"])
    design = cb.hinfsyn(plant)
    assert_true(design, plant, rel=1e-4)
    assert design.value <= 1.01 * achieved + 1e-6
    assert design.lower_bound <= achieved * (1 + 1e-6)


@pytest.mark.parametrize("name", ["AC4", "AC8", "EB1", "HE5", "NN13"])
def test_lmis_on_regular_benchmark_plants(name):
    assert cb.hinfsyn(compleib(name), method="lmi").status == "optimal"


@pytest.mark.parametrize(
    "name",
    [
        "discrete_scalar",
        "distillation_column",
        "no_control_weight",
        "regular_three_states",
        "resonant_sensitivity",
        "servo_with_integrator",
    ],
)
def test_reported_cases(name):
    case = read(f"cases/{name}.json")
    design = cb.hinfsyn(plant_of(case), order=case["order"])
    assert_true(design, plant_of(case))
    assert design.value <= 1.01 * case["reference"]


def test_poles_at_both_ends_of_the_unit_circle():
    plant = cb.Plant(
        np.diag([1, -1]), np.eye(2), [1, 1], np.eye(3, 2), [1, 2], D12=[0, 0, 1], D21=[0.1, 0], dt=1
    )
    design = cb.hinfsyn(plant)
    assert_true(design, plant)
    assert design.status == "optimal"


def test_backing_off_gives_smaller_gains():
    plant = cb.examples.two_mass()
    tight, loose = cb.hinfsyn(plant, tol=1e-5), cb.hinfsyn(plant, tol=0.05)
    assert tight.value < 0.36092 < loose.value < 1.051 * 0.36090
    assert 100 * abs(loose.poles).max() < abs(tight.poles).max()


def test_the_controller_wires_by_name():
    plant = cb.examples.two_mass()
    design = cb.hinfsyn(plant)
    loop = control.interconnect(
        [plant.to_system(), design.controller], inputs=["d", "v"], outputs=["position", "effort"]
    )
    assert cb.hinf_norm(loop) == pytest.approx(design.value)
    assert design.closed_loop.input_labels == ["d", "v"]
