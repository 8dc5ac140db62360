import itertools

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from systems import seeds

import ctrlbmi as cb
from ctrlbmi.core.bmi.relaxation import Relaxation
from ctrlbmi.core.conic import backends, sdp
from ctrlbmi.core.conic.program import Reply
from ctrlbmi.core.modeling.expressions import Model, block, positive_semidefinite
from ctrlbmi.runtime.run import Run

GLOBAL = ["global", "tuan-apkarian", "fukuda-kojima"]
OPTIMUM = -0.956532


def random_data(seed, nx, ny, m):
    F = np.random.default_rng(seed).uniform(-1, 1, (nx + 1, ny + 1, m, m))
    return (F + F.swapaxes(2, 3)) / 2


def largest_eigenvalue(F, x, y):
    return np.linalg.eigvalsh(np.einsum("i,j,ijab->ab", np.r_[1, x], np.r_[1, y], F))[-1]


def grid(F):
    nx, size = len(F) - 1, sum(F.shape[:2]) - 2
    return [
        (np.array(p[:nx]), np.array(p[nx:]))
        for p in itertools.product(np.linspace(-1, 1, 9), repeat=size)
    ]


@pytest.mark.parametrize("branching", ["relaxed", "bisection"])
@pytest.mark.parametrize("method", GLOBAL)
def test_the_classic_example(method, branching):
    solution = cb.solve(cb.examples.three_by_three(), method, abs_gap=1e-4, branching=branching)
    assert solution.status == "optimal"
    assert solution.value - 1e-4 <= solution.lower_bound <= OPTIMUM <= solution.value + 1e-6
    assert (*solution.x, *solution.y) == pytest.approx((1.0488, 1.4178), abs=0.02)
    assert [step.lower_bound for step in solution.history] == sorted(
        step.lower_bound for step in solution.history
    )


@pytest.mark.parametrize("method", ["undx", "undx-lmi"])
def test_genetic_algorithms_find_it_and_claim_no_bound(method):
    solution = cb.solve(cb.examples.three_by_three(), method, populations=6)
    assert solution.value == pytest.approx(OPTIMUM, abs=1e-5)
    assert (solution.status, solution.lower_bound) == ("local", -np.inf)


def test_a_local_method_stays_in_its_valley():
    solution = cb.solve(cb.examples.three_by_three(), "local", initial=([0.44], [4.0]))
    assert solution.value == pytest.approx(-0.4434, abs=1e-3)


def test_convexification_leaves_a_corner():
    """max(y - 2 x, x - 2 y) falls along x = y, but along neither axis."""
    F = np.zeros((2, 2, 2, 2))
    F[1, 0], F[0, 1], F[1, 1] = np.diag([-2, 1]), np.diag([1, -2]), 1e-3 * np.eye(2)
    bmi = cb.BMI.eigenvalue(F, (0, 1), (0, 1))
    assert cb.solve(bmi, "local", initial=[0]).value == pytest.approx(-0.999, abs=1e-6)


@given(seeds, st.sampled_from([(1, 1), (1, 2), (2, 1)]), st.sampled_from(GLOBAL))
def test_the_bound_is_below_a_grid_and_the_value_is_true(seed, sizes, method):
    F = random_data(seed, *sizes, 3)
    solution = cb.solve(cb.BMI.eigenvalue(F, (-1, 1), (-1, 1)), method, abs_gap=1e-3)
    assert solution.status == "optimal"
    assert solution.lower_bound <= min(largest_eigenvalue(F, x, y) for x, y in grid(F))
    assert solution.value == pytest.approx(largest_eigenvalue(F, solution.x, solution.y), abs=1e-6)
    assert abs(np.r_[solution.x, solution.y]).max() <= 1


@settings(max_examples=30)
@given(seeds, st.sampled_from(GLOBAL), st.booleans())
def test_the_general_form(seed, method, with_cost):
    F, rng = random_data(seed, 1, 2, 2), np.random.default_rng(seed)
    G = np.array([-np.eye(2), np.diag([1.0, -1]), [[0, 1], [1, 0]]])  # the unit disc
    c, d = with_cost * rng.normal(size=1), with_cost * rng.normal(size=2)
    solution = cb.solve(
        cb.BMI.from_coefficients(F, G, c, d, x_bounds=(-1, 1)), method, abs_gap=1e-3
    )
    costs = [c @ x + d @ y for x, y in grid(F) if y @ y <= 1 and largest_eigenvalue(F, x, y) < 0]
    assert solution.lower_bound <= min(costs, default=np.inf)
    assert solution.status in ("infeasible", "optimal" if with_cost else "feasible")
    if solution.x is not None:
        assert largest_eigenvalue(F, solution.x, solution.y) < 0
        assert solution.y @ solution.y <= 1 + 1e-6


@pytest.mark.parametrize("strength", ["mccormick", "own", "total", "tensor"])
@given(seeds)
def test_a_relaxation_is_below_every_point_of_its_box(strength, seed):
    F, rng = random_data(seed, 2, 2, 3), np.random.default_rng(seed)
    problem = cb.BMI.eigenvalue(F, (-1, 1), (-1, 1))._problem
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[:4], upper[:4] = np.sort(rng.uniform(-1, 1, (2, 4)), axis=0)
    bound = sdp.relax(Relaxation(problem, strength).conic(lower, upper), Run()).bound
    points = rng.uniform(lower[:4], upper[:4], (200, 4))
    assert -20 < bound <= min(largest_eigenvalue(F, p[:2], p[2:]) for p in points)


def test_corollary_1_is_exact_on_a_norm_ball():
    """The least of x trace(C'P) over |P - P0| <= 1/2 follows from the nuclear norm of C."""
    C, P0, model = np.array([[1.0, 2], [-1, 3]]), np.eye(2), Model()
    x, P = model.complicating("x", -1.0, 2.0), model.full("P", (2, 2))
    ball = positive_semidefinite(block([[np.eye(2) / 2, P - P0], [None, np.eye(2) / 2]]))
    problem = model.problem([ball], x * (C.T @ P).trace())
    bound = sdp.relax(Relaxation(problem, "own").conic(problem.lower, problem.upper), Run()).bound
    assert bound == pytest.approx(-np.trace(C) - np.linalg.norm(C, "nuc") / 2, abs=1e-5)


def lying(kind, share, rng):
    def backend(problem, run):
        true = backends.clarabel(problem, run)
        if rng.random() > share:
            return true
        return {
            "fails": Reply("failed", true.v * np.nan, true.z * np.nan),
            "says infeasible": Reply("infeasible", true.v, rng.normal(size=len(true.z))),
            "says unbounded": Reply("unbounded", rng.normal(size=len(true.v)), true.z),
            "inflates the dual": Reply("solved", true.v, true.z * rng.uniform(0.2, 3, len(true.z))),
            "cheats on the point": Reply("solved", true.v - np.sign(problem.cost[1:]), true.z),
        }[kind]

    return backend


@pytest.mark.parametrize(
    "kind",
    ["fails", "says infeasible", "says unbounded", "inflates the dual", "cheats on the point"],
)
@pytest.mark.parametrize("share", [0.3, 1.0])
@pytest.mark.parametrize("method", ["global", "fukuda-kojima"])
def test_a_lying_back_end_cannot_make_the_result_untrue(kind, share, method, monkeypatch):
    backend = lying(kind, share, np.random.default_rng(0))
    monkeypatch.setattr(backends, "backends", lambda *_, **__: [backend])
    solution = cb.solve(
        cb.examples.three_by_three(), method, abs_gap=1e-3, time_limit=0.3 if share == 1 else 20
    )
    assert solution.lower_bound <= OPTIMUM <= solution.value + 1e-6
    assert solution.status in (("optimal",) if share < 1 else ("optimal", "limit", "unknown"))
    assert solution.status != "optimal" or solution.value <= OPTIMUM + 1e-3


def test_the_helicopter_bmi():
    form = cb.builders.output_feedback(
        cb.examples.helicopter(), bounds=(-100, 100), lyapunov_bound=100
    )
    solution = cb.solve(form.bmi, abs_gap=0.05)
    assert solution.value <= -1.113
    assert solution.lower_bound <= -1.11339
    assert solution.variables["K"].ravel() == pytest.approx([-27.92, -9.94], rel=0.02)


def test_bad_coefficients():
    F = random_data(0, 1, 1, 2)
    F[1, 0, 0, 1] += 1e-3
    with pytest.raises(cb.InputError, match=r"F\[1, 0\] is not symmetric"):
        cb.BMI.eigenvalue(F)
    with pytest.raises(cb.InputError, match="shape"):
        cb.BMI.eigenvalue(F[0])
    with pytest.raises(cb.InputError, match="needs bounds on y"):
        cb.solve(cb.BMI.eigenvalue(random_data(0, 1, 1, 2), (-1, 1)), "fukuda-kojima")
