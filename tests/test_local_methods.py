"""The barrier methods on BMIs and on reciprocal pairs, and the rule for their starts."""

import math

import control
import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.linalg import solve_continuous_are

import ctrlbmi as cb
from ctrlbmi.core.bmi import starts
from ctrlbmi.core.bmi.smooth import Smooth
from ctrlbmi.core.modeling.reader import Reading
from ctrlbmi.methods.inequalities.starts import candidates
from ctrlbmi.models.plant import for_searches
from ctrlbmi.runtime.run import Run


def stage(mass=1.0, rate=1.0):
    """An unstable stage with a force, whose position and speed are measured, in any units."""
    stiffness = mass * rate**2
    return cb.Plant(
        A=[[0, 1], [rate**2, 0]],
        B1=[0, rate**2],
        B2=[0, 1 / mass],
        C1=[[1, 0], [0, 1 / rate], [0, 0]],
        D12=[0, 0, 1 / stiffness],
        C2=np.eye(2),
    )


@pytest.mark.parametrize("method", ["local", "reciprocal"])
@settings(max_examples=2)
@given(st.floats(-3, 4), st.floats(-2, 4))
def test_state_feedback_reaches_the_full_order_optimum_in_any_units(method, mass, rate):
    """At rest the gain is ``hypot(1, k) / (k - 1)``, which falls to one as k grows."""
    design = cb.hinfsyn(stage(10**mass, 10**rate), order=0, method=method, starts=1)
    assert 1 <= design.value <= 1.01


@pytest.mark.parametrize("method", ["local", "alternating"])
def test_the_h2_optimum_is_the_riccati_one(method):
    A, B = np.array([[0, 1.0], [1, 0]]), np.array([[0], [1.0]])
    X = solve_continuous_are(A, B, np.eye(2), 1)
    design = cb.h2syn(stage(), order=0, method=method, starts=2)
    assert design.value == pytest.approx(X[1, 1] ** 0.5, rel=2e-3)


@pytest.mark.parametrize("method", ["local", "reciprocal"])
def test_a_sampled_dynamic_controller_is_near_the_full_order_one(method):
    G = control.ss(-300, [[300, 0, 300]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 0.5], [0, 0.2, 0]])
    plant = cb.Plant.from_system(G.sample(1e-3), 1, 1)
    design = cb.hinfsyn(plant, order=1, method=method, starts=2)
    assert design.value == pytest.approx(cb.hinfsyn(plant).value, rel=5e-3)


def test_a_mask_and_bounds_hold_on_the_transposed_plant_too():
    plant, box = stage(), ([[-3, -9]], [[0, 0]])
    design = cb.hinfsyn(plant, order=0, bounds=box, method="local", starts=2)
    grid = [cb.verify(plant, [[-3, -d]]).hinf_norm for d in np.linspace(1, 9, 9)]
    assert design.value <= 1.001 * min(grid) and design.controller.D[0, 0] >= -3


def test_the_largest_decay_rate_on_the_path():
    """s^2 + 2 s + k has both roots at -1 at best."""
    design = cb.stabilize(control.tf(1, [1, 2, 0]), order=0, decay="max", method="local", starts=1)
    assert design.value == pytest.approx(-1, abs=2e-3)


@pytest.mark.parametrize("objective", ["stabilize", "hinf", "h2"])
def test_candidates_stabilize(objective):
    plant = stage(40.0, 300.0)
    found = list(candidates(for_searches(plant), 0, objective, Run()))
    assert [cb.verify(plant, K.D).stable for K in found] == [True, True]


def test_the_derivatives_match_differences():
    x, y = cp.Variable(2), cp.Variable(2)
    M = cp.bmat([[x[0] ** 2 * y[0] + 3, x[0] * x[1]], [x[0] * x[1], x[1] ** 3 * y[1] + 2]])
    rules = [M >> 0, cp.norm(y - x) <= 5, cp.abs(x) <= 4, y <= 9]
    source = cp.Problem(cp.Minimize(x[0] * x[1] * y[0]), rules)
    problem, rng = Smooth(Reading(source, Run(), derive=False).problem), np.random.default_rng(0)
    v = rng.normal(size=problem.nx + problem.ny)
    steps = 1e-5 * np.eye(len(v))
    differences = [(problem.rows(v + h) - problem.rows(v - h)) / 2e-5 for h in steps]
    assert problem.slopes(v) == pytest.approx(np.array(differences), abs=1e-7)
    duals = problem.matrices(weights := rng.normal(size=len(problem.rows(v))))
    weights = np.append(1, -weights[1:])
    second = [(problem.slopes(v + h) - problem.slopes(v - h)) @ weights / 2e-5 for h in steps]
    found = np.vstack(problem.curvature(v, duals))
    assert found == pytest.approx(np.array(second)[:, problem.ny :], abs=1e-7)


@pytest.mark.parametrize(
    ("values", "count"), [([5] * 20, 4), ([5, 5, 4] + [4] * 17, 6), ([math.inf] * 3 + [1] * 17, 8)]
)
def test_starts_end_when_the_later_half_brings_nothing(values, count):
    seen = []
    for index in starts.numbered(None, 4, lambda: min(seen), Run()):
        seen.append(values[index])
    assert len(seen) == count


def test_several_starts_leave_the_valley_of_the_first():
    """Of x^4 - 8 x^2 - 3 x, the middle of the range lies in the higher valley."""
    x, y = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(x**2 * y - 8 * x**2 - 3 * x), [y == x**2, x >= -7, x <= 3])
    minima = np.polyval([1, 0, -8, -3, 0], np.sort(np.roots([4, 0, -16, -3])))
    assert cb.solve(problem, "local", starts=1).value == pytest.approx(minima[0], rel=1e-4)
    x.value = y.value = None
    solution = cb.solve(problem, "local")
    assert (solution.status, solution.value) == ("local", pytest.approx(minima[2], rel=1e-4))
    with pytest.raises(cb.InputError, match="starts"):
        cb.solve(problem, starts=0)


def test_a_decay_rate_at_a_double_pole_is_not_overstated():
    """The Lyapunov matrix grows without end there, and would hide an error in its tolerance."""
    k, t, P = cp.Variable(), cp.Variable(), cp.Variable((2, 2), symmetric=True)
    A = np.array([[0, 1], [0, -2.0]]) - k * np.array([[0, 0], [1, 0.0]])
    rules = [P >> np.eye(2), A.T @ P + P @ A << -2 * t * P, k >= 0, k <= 50]
    solution = cb.solve(cp.Problem(cp.Maximize(t), rules), starts=2)
    assert 0.995 <= solution.value <= -np.roots([1, 2, k.value]).real.max()
