import copy
import pickle
import subprocess
import sys
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, strategies as st

import ctrlbmi as cb
from ctrlbmi.core.bmi import methods
from ctrlbmi.core.bmi.problem import Point
from ctrlbmi.core.bmi.solution import Outcome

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
    assert all(np.max(constraint.violation()) < 1e-6 for constraint in problem.constraints)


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


def test_atoms_in_the_cost_that_bring_equalities_of_their_own():
    P, x, target = symmetric(), cp.Variable(3), np.array([2.0, -2, 0])
    assert_optimum(cp.Problem(cp.Minimize(cp.pnorm(x - target, 3)), [cp.abs(x) <= 1]), 2 ** (1 / 3))
    assert_optimum(cp.Problem(cp.Minimize(cp.sum(cp.huber(x - target))), [cp.abs(x) <= 0.5]), 4)
    assert_optimum(
        cp.Problem(cp.Maximize(x @ [3, 2, 1]), [cp.cumsum(x) <= [1, 2, 4]]), 7, "auto", 1e-3
    )
    D = np.diag([-1.0, -3])
    assert_optimum(cp.Problem(cp.Minimize(cp.lambda_max(D @ P + P @ D)), [cp.abs(P) <= 1]), -2)


@pytest.mark.parametrize("p", [3, 5, 6, 7, 10])
@pytest.mark.parametrize("ends", [(-1.5, 1.2), (-1.5, -0.2), (0.1, 1.2)])
def test_whole_powers_hold_for_negative_numbers(p, ends):
    x, grid = cp.Variable(), np.linspace(*ends, 20001)
    problem = cp.Problem(cp.Minimize(x**p + 2 * x), [x >= ends[0], x <= ends[1]])
    best = min(grid**p + 2 * grid)
    assert_optimum(problem, best, "auto", 2e-4 * max(1, abs(best)))


def test_an_odd_power_in_constraints_and_constants():
    x, c = cp.Variable(bounds=[-3, 3]), cp.Parameter(value=-2.0)
    assert_optimum(cp.Problem(cp.Maximize(x), [x**3 <= -8]), -2)
    assert_optimum(cp.Problem(cp.Maximize(x), [x**5 == -1]), -1)
    assert_optimum(cp.Problem(cp.Minimize(c**3 * cp.square(x))), -72, "auto", 1e-2)
    assert_optimum(cp.Problem(cp.Minimize(cp.power(x, cp.Parameter(value=3)))), -27, "auto", 3e-3)


def test_an_odd_power_stays_convex_where_bounds_give_its_sign():
    x = cp.Variable()
    for problem in (
        cp.Problem(cp.Minimize((x - 1) ** 3 - 3 * x), [x >= 1]),
        cp.Problem(cp.Minimize(3 * x - (x + 1) ** 3), [x <= -1]),
    ):
        assert_optimum(problem, -5, "auto", 5e-4)
        assert cb.solve(problem).method == "convex"


def test_negative_whole_powers():
    x = cp.Variable()
    assert_optimum(cp.Problem(cp.Minimize(x**-2 - 2 * x), [x <= 0]), 3, "auto", 3e-4)
    assert_optimum(cp.Problem(cp.Maximize(x**-3 + 3 * x), [x <= 0]), -4, "auto", 4e-4)
    assert_optimum(cp.Problem(cp.Minimize(cp.inv_pos(x) + x)), 2)
    with pytest.raises(cb.InputError, match="two branches"):
        cb.solve(cp.Problem(cp.Minimize(x**-2), [x >= -3, x <= 1]))
    with pytest.raises(cb.InputError, match="inv_pos"):
        cb.solve(cp.Problem(cp.Minimize(x**-1), [x >= -3, x <= -1]))


@pytest.mark.parametrize("p", [1.0004, 0.9997, 0.0003, -0.0003])
def test_an_exponent_that_cvxpy_would_round(p):
    x = cp.Variable(bounds=[20, 50])
    goal = cp.Maximize if 0 < p < 1 else cp.Minimize
    solution = cb.solve(cp.Problem(goal(x**p)))
    optimum = (20 if p > 1 else 50) ** p
    assert solution.status == "optimal"
    assert solution.lower_bound - 1e-12 <= optimum <= solution.upper_bound + 1e-12


def test_a_quadratic_form_keeps_its_small_eigenvalues():
    x = cp.Variable(2)
    cost = cp.quad_form(x, np.diag([1e8, 1e-3])) - 2e-3 * x[1]
    assert_optimum(cp.Problem(cp.Minimize(cost)), -1e-3, "auto", 1e-6)


def test_norms_and_magnitudes_broadcast():
    x, X, limits = cp.Variable(2), cp.Variable((3, 2)), np.array([1.0, 5])
    assert_optimum(cp.Problem(cp.Maximize(cp.sum(x)), [cp.norm_inf(x) <= limits]), 2)
    assert_optimum(cp.Problem(cp.Maximize(cp.sum(x)), [cp.abs(cp.sum(x)) <= limits]), 1)
    for small in (cp.abs(X), cp.norm_inf(X, axis=0)):
        assert_optimum(cp.Problem(cp.Maximize(cp.sum(X)), [small <= limits]), 18, "auto", 2e-3)


def test_a_vector_is_repeated_along_the_rows_of_a_matrix():
    x, X, row = cp.Variable(3), cp.Variable((2, 3)), np.array([1.0, 2, 4])
    for constraint in (
        row <= X,
        X - x >= 0,
        cp.minimum(X, 2 * x) >= x,
        cp.multiply(1 / row, X) >= 1,
    ):
        solution = cb.solve(cp.Problem(cp.Minimize(cp.sum(X)), [constraint, x == row]))
        assert solution.status == "optimal"
        assert X.value == pytest.approx(np.array([row, row]), abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*sparse CVXPY")
@pytest.mark.parametrize(
    ("attributes", "nearest"),
    [
        ({"nonneg": True}, [[1, 2], [2, 0]]),
        ({"pos": True}, [[1, 2], [2, 0]]),
        ({"nonpos": True}, [[0, 0], [0, -2]]),
        ({"diag": True}, [[1, 0], [0, -2]]),
        ({"sparsity": [(0, 1), (1, 1)]}, [[0, 2], [0, -2]]),
        ({"PSD": True}, [[1.6, 0.8], [0.8, 0.4]]),
        ({"NSD": True}, [[-0.6, 1.2], [1.2, -2.4]]),
        ({"bounds": [np.array([[0, -np.inf], [3, -1]]), None]}, [[1, 2], [3, -1]]),
    ],
)
def test_attributes_of_variables(attributes, nearest):
    X, target = cp.Variable((2, 2), name="X", **attributes), np.array([[1.0, 2], [2, -2]])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)))
    solution = cb.solve(problem)
    assert solution.status == "optimal"
    assert solution.variables["X"] == pytest.approx(np.array(nearest), abs=1e-3)
    assert problem.objective.value == pytest.approx(solution.value)
    assert cb.solve(problem).value == pytest.approx(solution.value)  # from the values it holds


def test_arrays_with_three_axes():
    X, k = cp.Variable((2, 3, 2), name="X"), cp.Variable(bounds=[1, 2])
    target = np.arange(12.0).reshape(X.shape)
    solution = cb.solve(cp.Problem(cp.Minimize(cp.sum(X)), [k * X >= target]))
    assert solution.variables["X"] == pytest.approx(target / 2, abs=1e-2)


@pytest.mark.skipif(cp.__version__.startswith("1.6"), reason="cvxpy 1.6 has no such variables")
def test_a_batch_of_symmetric_matrices():
    X = cp.Variable((3, 2, 2), symmetric=True)
    floors = [X[k] >> np.array([[k, 1], [1, 0]]) for k in range(3)]
    assert_optimum(cp.Problem(cp.Minimize(sum(cp.trace(X[k]) for k in range(3))), floors), 3)
    assert X.value[:, 0, 0] == pytest.approx([0, 1, 2], abs=1e-3)


def test_indicator_and_perspective():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    indicator = cp.transforms.indicator([x * s >= 4, s <= 2, x <= 9])
    assert cb.solve(cp.Problem(cp.Minimize(x + indicator))).value == pytest.approx(2, abs=1e-3)
    perspective = cp.Problem(cp.Minimize(cp.perspective(cp.square(x), s)), [x >= 2, s <= 4])
    assert cb.solve(perspective).value == pytest.approx(1, abs=1e-3)


def test_what_cannot_be_read_is_named():
    from cvxpy.transforms.partial_optimize import partial_optimize
    from cvxpy.transforms.suppfunc import SuppFunc

    x, y = cp.Variable(), cp.Variable()
    inner = cp.Problem(cp.Minimize(cp.abs(x - y)), [y >= 1])
    cases = {
        "partial_optimize": partial_optimize(inner, opt_vars=[y]),
        "support function": SuppFunc(y, [cp.abs(y) <= 1])(x),
        "complex entries": cp.abs(x - 1j),
        "is complex": cp.abs(cp.Variable(complex=True)),
        "is boolean": cp.Variable(boolean=True),
        "NaN": x * np.nan,
        "(?i)inf": x * np.inf,
        "the limit is": x**1001,
    }
    for message, cost in cases.items():
        with pytest.raises(cb.InputError, match=message):
            cb.solve(cp.Problem(cp.Minimize(cost)))


def solved_with_constant(F):
    """The largest eigenvalue of F, in each way that a constant matrix can come in."""
    t, I = cp.Variable(), np.eye(len(F))
    return [
        lambda: cb.solve(cp.Problem(cp.Minimize(t), [t * I >> F])).value,
        lambda: cb.solve(cp.Problem(cp.Minimize(cp.lambda_max(F + t * I)), [t >= 0])).value,
        lambda: cb.solve(cb.BMI.eigenvalue([[F]])).value,
        lambda: cb.solve(cb.BMI.from_coefficients([[F, -I]], d=[1])).value,
    ]


@given(st.integers(0, 1000), st.sampled_from(["{:.4f}", "{:.4g}", "{:.6g}", "{:.7f}"]))
def test_a_matrix_that_is_symmetric_to_its_printed_digits(seed, form):
    G = np.random.default_rng(seed).normal(size=(4, 4))
    F = G @ G.T + np.eye(4)
    printed = np.vectorize(lambda entry: float(form.format(entry)))(F)
    pasted = np.tril(printed) + np.triu(F.round(9), 1)
    for solve in solved_with_constant(pasted):
        assert solve() == pytest.approx(np.linalg.eigvalsh(F)[-1], rel=2e-3)


@pytest.mark.parametrize(
    "F",
    [
        [[2, 1], [2, 3]],
        [[1e7, 1], [2, 1e7]],
        [[5000, 1001], [1000, 5000]],
        [[1000, 0.1], [0.2, 1000]],
        [[2, 1.2345], [1.2354, 3]],
        [[1, 1e-4], [0, 1]],
    ],
)
def test_a_mistyped_entry_is_an_error(F):
    for solve in solved_with_constant(np.array(F, float)):
        with pytest.raises(cb.InputError, match=r"not symmetric: entries \([01], [01]\)"):
            solve()


def test_a_missing_transpose_in_a_fast_sampled_system():
    P, M = symmetric(), I + 1e-6 * A
    with pytest.raises(cb.InputError, match="missing transpose"):
        cb.solve(cp.Problem(cp.Minimize(0), [cp.bmat([[P, M @ P], [M @ P, P]]) >> 0]))


@given(st.floats(0.1, 10), st.floats(0.1, 10), st.integers(-6, 6))
def test_a_returned_point_meets_its_inequalities_in_rationals(a, b, decade):
    x, y, b = cp.Variable(), cp.Variable(), b * 10.0**decade
    solution = cb.solve(cp.Problem(cp.Maximize(x + y), [x / a <= b, a * (x + 0.1 * y) >= y * a]))
    x, y, a, b = (Fraction(float(each)) for each in (x.value, y.value, a, b))
    assert x / a <= b
    assert x + Fraction(0.1) * y >= y
    assert solution.value == pytest.approx(float(x + y), rel=1e-15)


def test_the_positive_real_lemma_with_no_feedthrough():
    P, M, B, C = symmetric(), -np.diag([1.0, 2]), np.array([[1.0], [0]]), np.array([[0.3, 0]])
    lemma = cp.bmat([[M.T @ P + P @ M, P @ B - C.T], [B.T @ P - C, np.zeros((1, 1))]])
    assert_optimum(cp.Problem(cp.Minimize(cp.trace(P)), [P >> 0.1 * I, lemma << 0]), 0.4)


def test_a_lyapunov_inequality_with_no_interior():
    P, consensus = symmetric(3), np.array([[-1.0, 1, 0], [0, -2, 2], [3, 0, -3]])
    constraints = [P >> np.eye(3), consensus.T @ P + P @ consensus << 0]
    assert cb.solve(cp.Problem(cp.Minimize(0), constraints)).status == "feasible"
    left_null_vector = np.array([6, 3, 2]) / 11
    weights = P.value.sum(axis=1)
    assert weights / weights.sum() == pytest.approx(left_null_vector, abs=1e-6)


def searching_gives(monkeypatch, y, bound):
    found = Outcome(Point(bound, np.zeros(0), np.array([y])), bound)
    monkeypatch.setattr(methods, "run_method", lambda *_: ("convex", found))


def test_a_point_that_breaks_the_users_constraints_is_moved_or_withheld(monkeypatch):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [x[0] + x[1] >= 1, x[0] - x[1] >= 1])
    found = Outcome(Point(1.0, np.zeros(0), np.array([1 - 1e-12, 0])), 1 - 1e-9)
    monkeypatch.setattr(methods, "run_method", lambda *_: ("convex", found))
    assert cb.solve(problem).status == "optimal"
    assert x.value[0] - abs(x.value[1]) >= 1
    impossible = cp.Problem(problem.objective, [*problem.constraints, cp.sum(x) <= 0.99])
    assert cb.solve(impossible).status == "unknown"
    assert x.value is None


def test_the_status_follows_from_the_users_own_cost(monkeypatch):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1])
    searching_gives(monkeypatch, 3.0, bound=1.0)
    solution = cb.solve(problem)
    assert (solution.status, solution.value, solution.lower_bound) == ("feasible", 3, 1)
    searching_gives(monkeypatch, 3.0, bound=4.0)
    with pytest.warns(RuntimeWarning, match="the bound 4 is dropped"):
        solution = cb.solve(problem)
    assert (solution.status, solution.value, solution.lower_bound) == ("feasible", 3, -np.inf)


def test_nothing_of_an_earlier_solve_is_left():
    x, floor = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(x), [x >= floor, x <= 3])
    for value, status, optimum in ((2.0, "optimal", 2), (4.0, "infeasible", np.inf)):
        floor.value = 1.0
        problem.solve(solver=cp.CLARABEL)
        floor.value = value
        assert problem.solve(method="bmi") == pytest.approx(optimum, abs=1e-6)
        assert problem.status == problem.solution.status == status
        assert problem.solution.opt_val == problem.value
        assert problem.solution.primal_vars.get(x.id) == x.value
        assert problem.solver_stats.solver_name == "bmi"
        assert [constraint.dual_value for constraint in problem.constraints] == [None, None]
    assert x.value is None


def test_a_solution_pickles_and_stays_read_only():
    x = cp.Variable(2, name="gain")
    solution = cb.solve(cp.Problem(cp.Minimize(cp.sum(x)), [x >= [1, 2]]))
    for twin in (pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution)):
        assert np.array_equal(twin.variables["gain"], x.value)
        with pytest.raises(TypeError):
            twin.variables["gain"] = 0
