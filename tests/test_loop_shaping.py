import json
import pickle

import control
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.linalg import solve_continuous_are

import ctrlbmi as cb

s, z = control.tf("s"), control.tf([1, 0], [1], 0.125)
G = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)
W1, ONE = (s + 2) / s, control.tf(1, 1, None)
LAG = 1 / (s + 1) ** 2


def least_gamma(Gs):
    """The closed form of Glover and McFarlane. A bilinear map leaves it as it is."""
    A, B, C, D = Gs.A, Gs.B, Gs.C, Gs.D
    if Gs.dt:
        M = np.linalg.inv(A + np.eye(len(A)))
        A, B, C, D = np.eye(len(A)) - 2 * M, 2 * M @ B, C @ M, D - C @ M @ B
    X = solve_continuous_are(A, B, C.T @ C, np.eye(D.shape[1]) + D.T @ D, s=C.T @ D)
    Z = solve_continuous_are(A.T, C.T, B @ B.T, np.eye(len(D)) + D @ D.T, s=B @ D.T)
    return np.sqrt(1 + abs(np.linalg.eigvals(X @ Z)).max())


def on_a_grid(plant, K, w1, w2):
    """Gamma of a SISO loop, from the controller that goes around the plant."""
    omega = np.geomspace(1e-4, np.pi / plant.dt if plant.dt else 1e6, 6001)
    points = np.exp(1j * omega * plant.dt) if plant.dt else 1j * omega
    shape = w1(points) * w2(points)
    Gs, Ks = plant(points) * shape, K(points) / shape
    return (np.hypot(1, abs(Gs)) * np.hypot(1, abs(Ks)) / abs(1 + Gs * Ks)).max()


PROBLEMS = {
    "textbook": (G, W1, ONE, "exact"),
    "both weights": (LAG, W1, 3 * (s + 1) / (s + 5), "exact"),
    "integrator after G": (LAG, ONE, W1, "exact"),
    "feedthrough": ((s + 3) / (s - 1), W1, ONE, "exact"),
    "sampled": (control.c2d(LAG, 0.125), (z - 0.9) / (z - 1), ONE, "exact"),
    "no proper inverse": (LAG, 1 / s, 10 / (s + 10), "floating-point"),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_full_order_reaches_the_closed_form(name):
    plant, w1, w2, proof = PROBLEMS[name]
    design = cb.ncfsyn(plant, w1, w2)
    least = least_gamma(control.ss(w2 * plant * w1))
    assert design.lower_bound <= least * (1 + 1e-9) and least <= design.value <= 1.005 * least
    assert (design.status, design.proof) == ("optimal", proof)
    assert on_a_grid(plant, design.controller, w1, w2) == pytest.approx(design.value, rel=1e-3)
    assert bool(plant.dt) in design.controller.poles()
    assert cb.verify(plant, design).stable
    assert f"{1 / design.value:.4g}" in str(design)
    for suffix in ("json", "mat"):
        design.save(f"design.{suffix}")
        again = cb.load_design(f"design.{suffix}")
        assert str(again) == str(design) and cb.verify(plant, again).stable
    assert np.array_equal(pickle.loads(pickle.dumps(design)).controller.A, design.controller.A)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 3), st.sampled_from([0, 0.1]))
def test_random_plants_with_feedthrough(seed, p, m, dt):
    rng = np.random.default_rng(seed)
    plant = control.ss(*(rng.normal(size=k) / 2 for k in ((3, 3), (3, m), (p, 3), (p, m))), dt)
    w1, w2 = rng.normal(size=(m, m)) + 3 * np.eye(m), rng.normal(size=(3, p))
    design = cb.ncfsyn(plant, w1, w2)
    shaped = control.ss(plant.A, plant.B @ w1, w2 @ plant.C, w2 @ plant.D @ w1, dt)
    assert design.value == pytest.approx(least_gamma(shaped), rel=0.01)
    assert cb.verify(plant, design).stable


@pytest.mark.parametrize("options", [{"structure": cb.PID()}, {"order": 2}])
def test_a_structure_describes_the_controller_of_the_plant(options):
    design = cb.ncfsyn(G, W1, starts=2, **options)
    assert design.controller.nstates == 2 and 0 in design.controller.poles()
    assert 2.33 < design.lower_bound < 2.34 < design.value < 2.45
    assert on_a_grid(G, design.controller, W1, ONE) == pytest.approx(design.value, rel=1e-3)
    assert len(design.poles) == 5


@pytest.mark.parametrize("speed", [0.01, 1, 300])
def test_the_bound_holds_with_two_integrators(speed):
    x = s / speed
    plant, w1 = 1 / (x + 1), (x / 2 + 1) * (x + 0.3) / x**2
    design = cb.ncfsyn(plant, w1, order=2, starts=1)
    assert design.lower_bound == pytest.approx(least_gamma(control.ss(plant * w1)), rel=2e-3)
    assert not design.controller.poles().any() and design.value < 1.5 * design.lower_bound


def test_one_block_alone_does_not_inherit_the_bound_of_all_four():
    design = cb.ncfsyn(1 / (s + 1), W1, inputs="r", outputs="z2", starts=1)
    assert design.lower_bound is None


def test_one_controller_for_two_plants():
    design = cb.ncfsyn([LAG, 3 * LAG], W1, starts=2)
    found = [on_a_grid(gain * LAG, design.controller, W1, ONE) for gain in (1, 3)]
    assert design.values == pytest.approx(found, rel=1e-3)


def test_a_structure_needs_weights_that_can_be_inverted():
    with pytest.raises(cb.InputError, match="w1 has no proper inverse, so order="):
        cb.ncfsyn(LAG, 1 / s, order=2)
    with pytest.raises(cb.InputError, match="w2 has 2 inputs, but weights 1 signal"):
        cb.ncfsyn(LAG, [], np.eye(2))


def test_a_file_with_another_controller_is_refused(tmp_path):
    cb.ncfsyn(LAG, 1 / s).save(path := tmp_path / "design.json")
    record = json.loads(path.read_text())
    record["controller"]["C"] = (0.99 * np.array(record["controller"]["C"])).tolist()
    path.write_text(json.dumps(record))
    with pytest.raises(cb.InputError, match="not w1 Ks w2"):
        cb.load_design(path)


@pytest.mark.parametrize("w1", [W1, 1 / s])
def test_the_figure_shows_the_loop_of_the_plant(w1):
    design = cb.ncfsyn(LAG, w1)
    loop, target = design.plot().axes[0].lines[:2]
    points = 1j * loop.get_xdata()
    assert loop.get_ydata() == pytest.approx(abs(LAG(points) * design.controller(points)), 1e-5)
    assert target.get_ydata() == pytest.approx(abs((LAG * w1)(points)), 1e-5)
