import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import ctrlbmi as cb

A = np.array([[-1.0, 2], [-3, -4]])
I = np.eye(2)
OSCILLATOR = np.array([[0.0, 1], [-1, 0]])


def symmetric(n=2, name="P"):
    return cp.Variable((n, n), symmetric=True, name=name)


def three_by_three():
    """The data of YALMIP's global optimization tutorial."""
    A0 = np.array([[-10, -0.5, -2], [-0.5, 4.5, 0], [-2, 0, 0]])
    A1 = np.array([[9, 0.5, 0], [0.5, 0, -3], [0, -3, -1]])
    A2 = np.array([[-1.8, -0.1, -0.4], [-0.1, 1.2, -1], [-0.4, -1, 0]])
    A3 = np.array([[0, 0, 2], [0, -5.5, 3], [2, 3, 0]])
    x, y = cp.Variable(), cp.Variable()
    return x, y, A0 + x * A1 + y * A2 + x * y * A3, [x >= -0.5, x <= 2, y >= -3, y <= 7]


def assert_optimum(problem, expected, method="auto", tolerance=2e-4):
    solution = cb.solve(problem, method)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(expected, abs=tolerance)
    assert solution.lower_bound - 1e-5 <= expected <= solution.upper_bound + 1e-5
    assert problem.objective.value == problem.value == solution.value
    assert max(np.max(constraint.violation()) for constraint in problem.constraints) < 1e-6


@pytest.mark.parametrize("method", ["global", "tuan-apkarian", "fukuda-kojima"])
def test_a_convex_cost_beside_the_bilinear_inequality(method):
    x, _, F, box = three_by_three()
    t = cp.Variable()
    assert_optimum(cp.Problem(cp.Minimize(t + x**2), [F << t * np.eye(3), *box]), -0.24667, method)


def test_a_product_inside_a_convex_atom():
    x, y, F, box = three_by_three()
    assert_optimum(cp.Problem(cp.Minimize(cp.lambda_max(F)), box), -0.956532)
    assert (x.value, y.value) == pytest.approx((1.0488, 1.4178), abs=2e-3)


def test_a_genetic_algorithm_takes_a_cvxpy_problem():
    _, _, F, box = three_by_three()
    solution = cb.solve(cp.Problem(cp.Minimize(cp.lambda_max(F)), box), "undx", populations=6)
    assert solution.value == pytest.approx(-0.956532, abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "global"])
@pytest.mark.parametrize("shift", [0, 4])
def test_an_unbounded_decay_rate_is_bisected(method, shift):
    P, t, M = symmetric(), cp.Variable(), A + shift * I
    problem = cp.Problem(cp.Maximize(t), [P >> I, M.T @ P + P @ M + 2 * t * P << 0])
    assert_optimum(problem, 2.5 - shift, method, 3e-4)


@pytest.mark.parametrize("method", ["auto", "tuan-apkarian", "local"])
def test_a_gain_times_itself(method):
    P, K, B = symmetric(), cp.Variable((1, 2)), np.ones((2, 1))
    loop = A + B @ K
    constraints = [P >> 0, loop.T @ P + P @ loop + I + K.T @ K << 0, cp.abs(K) <= 0.1]
    solution = cb.solve(cp.Problem(cp.Minimize(cp.trace(P)), constraints), method)
    assert solution.value == pytest.approx(0.48341, abs=1.1e-4)
    assert solution.status == ("local" if method == "local" else "optimal")
    assert len(solution.x) == 2


def test_equalities_and_whole_powers():
    x, y = cp.Variable(), cp.Variable()
    assert_optimum(cp.Problem(cp.Maximize(x + y), [x**2 + y**2 == 1]), np.sqrt(2))
    assert_optimum(
        cp.Problem(cp.Minimize(x + 4 * y), [x * y == 1, x >= 0.1, x <= 9]), 4, "auto", 5e-4
    )
    assert_optimum(cp.Problem(cp.Minimize(x**3 - 3 * x), [x >= -1.9, x <= 2]), -2)


def test_entries_of_one_vector_and_an_indefinite_form():
    z = cp.Variable(3, bounds=[-1, 2])
    assert_optimum(cp.Problem(cp.Minimize(z[0] * z[1] + z[2]), [cp.sum(z) <= 5]), -3)
    Q = np.diag([1.0, -1, -2])
    assert_optimum(cp.Problem(cp.Minimize(cp.quad_form(z, Q)), [z[0] <= 1]), -12, "auto", 2e-3)


def test_exponential_and_norm_constraints():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    assert_optimum(cp.Problem(cp.Maximize(x * y), [cp.norm(cp.hstack([x, y])) <= 2]), 2)
    assert_optimum(cp.Problem(cp.Maximize(x * y), [cp.exp(x) + cp.exp(y) <= 2 * np.e]), 1)


def test_outer_and_elementwise_products():
    X, Y = cp.Variable((1, 2)), cp.Variable((2, 1))
    box = [X >= 1, X <= 2, Y >= -1, Y <= 3]
    weights = np.array([[1.0, -2], [3, 1]])
    cost = cp.sum(cp.multiply(weights, Y @ X)) + cp.sum(cp.multiply(X, Y.T))
    corners = [np.array([a, b]) for a in (0, 1) for b in (0, 1)]
    best = min((4 * y - 1) @ (weights + I) @ (x + 1) for x in corners for y in corners)
    assert_optimum(cp.Problem(cp.Minimize(cost), box), best, "auto", 3e-3)


def test_the_bounded_side_is_chosen_even_if_larger():
    x, Y, t = cp.Variable(), cp.Variable(2), np.linspace(0, 2 * np.pi, 2000)
    assert_optimum(
        cp.Problem(cp.Minimize(x + Y[0]), [x * cp.sum(Y) >= 2, cp.norm(Y - 1) <= 0.5]),
        min(2 / (2 + (np.cos(t) + np.sin(t)) / 2) + 1 + np.cos(t) / 2),
        "global",
    )


@pytest.mark.parametrize(
    "M", [I, OSCILLATOR, 1e-3 * I + OSCILLATOR], ids=["unstable", "undamped", "barely"]
)
@pytest.mark.parametrize("margin", [None, 1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("floor", [0, 1])
def test_no_lyapunov_matrix_for_a_system_that_is_not_stable(M, margin, floor):
    P = symmetric()
    if margin is None:
        constraints = [cb.strict(P >> floor * I), cb.strict(M.T @ P + P @ M << 0)]
    else:
        constraints = [P >> (floor + margin) * I, M.T @ P + P @ M << -margin * I]
    solution = cb.solve(cp.Problem(cp.Minimize(0), constraints))
    assert solution.status in ("infeasible", "unknown")
    assert P.value is None


def test_strict_inequalities_hold_strictly():
    P, K, B, M = symmetric(), cp.Variable((1, 2)), np.array([[0.0], [1]]), OSCILLATOR
    lyapunov = (M + B @ K).T @ P + P @ (M + B @ K)
    constraints = [cb.strict(P >> 0), cb.strict(lyapunov << 0), cp.abs(K) <= 2]
    assert cb.solve(cp.Problem(cp.Minimize(0), constraints)).status == "feasible"
    assert np.linalg.eigvalsh(P.value)[0] > 0 > np.linalg.eigvalsh(lyapunov.value)[-1]


@pytest.mark.parametrize("method", ["global", "tuan-apkarian"])
def test_no_gain_in_the_box_is_proved(method):
    P, k = symmetric(), cp.Variable()
    loop = I + OSCILLATOR + k * np.diag([1.0, 0])
    constraints = [cb.strict(P >> 0), cb.strict(loop.T @ P + P @ loop << 0), cp.abs(k) <= 1]
    problem = cp.Problem(cp.Minimize(0), constraints)
    assert cb.solve(problem, method).status == problem.status == "infeasible"


def test_unbounded():
    x, y = cp.Variable(), cp.Variable()
    assert cb.solve(cp.Problem(cp.Minimize(x * y), [x >= 1, x <= 2])).status == "unbounded"


@pytest.mark.parametrize("method", ["local", "alternating"])
def test_local_methods_from_an_infeasible_start(method):
    P, K = symmetric(), cp.Variable((1, 2))
    loop = np.array([[0.0, 1], [2, 1]]) + np.array([[0.0], [1]]) @ K
    problem = cp.Problem(cp.Minimize(0), [P >> I, loop.T @ P + P @ loop << -I])
    assert cb.solve(problem, method, initial={K: [[0, 0]]}).status == "feasible"
    assert np.linalg.eigvals(loop.value).real.max() < 0


def test_errors_name_their_cause():
    P, K, x, y = (
        symmetric(),
        cp.Variable((2, 2), name="K"),
        cp.Variable(name="x"),
        cp.Variable(name="y"),
    )
    cases = {
        r"constraint 1 .* not symmetric": cp.Problem(cp.Minimize(0), [P >> I, A @ P + P @ A << 0]),
        r"constraint 0 \(K .* symmetric=True": cp.Problem(cp.Minimize(0), [K >> 0]),
        "needs bounds on [xy]": cp.Problem(cp.Minimize(x + y), [x * y >= 1, x >= 0]),
        "neither convex nor polynomial": cp.Problem(cp.Minimize(x / y)),
        "integer": cp.Problem(cp.Minimize(x * cp.Variable(integer=True))),
        "no value": cp.Problem(cp.Minimize(x * cp.Parameter())),
    }
    for message, problem in cases.items():
        with pytest.raises(cb.InputError, match=message):
            cb.solve(problem, "global")


@pytest.mark.parametrize("imports", ["import cvxpy as cp, ctrlbmi", "import ctrlbmi, cvxpy as cp"])
def test_the_method_is_registered_in_either_order(imports):
    program = f"""{imports}
x, y = cp.Variable(), cp.Variable()
problem = cp.Problem(cp.Maximize(x * y), [x + y == 2, x >= 0, y >= 0])
print(round(problem.solve(method="bmi"), 3), problem.status, round(problem.value, 3))"""
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == ["1.0", "optimal", "1.0"]
