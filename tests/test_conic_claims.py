"""Points, bounds, "infeasible" and "unbounded", against closed forms and rational arithmetic."""

import os
import runpy
import signal
import subprocess
import threading
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import cvxpy as cp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import linalg, sparse
from systems import seeds

import ctrlbmi as cb
from ctrlbmi.core import branch_and_bound as engine
from ctrlbmi.core.bmi import interior
from ctrlbmi.core.bmi.relaxation import Relaxation
from ctrlbmi.core.conic import backends, certificates, sdp
from ctrlbmi.core.conic.cones import Cone, pack
from ctrlbmi.core.conic.program import Conic
from ctrlbmi.core.modeling.expressions import (
    Model,
    block,
    plus_transpose,
    positive_semidefinite,
    zero,
)
from ctrlbmi.proofs import cones, duals, points, singular_values
from ctrlbmi.proofs.propagation import implied_bounds
from ctrlbmi.runtime.run import Run

STUDY = runpy.run_path(str(Path(__file__).parents[1] / "case_studies" / "solution_families.py"))
exact, is_semidefinite = STUDY["exact"], STUDY["is_semidefinite"]
I2, I3, NO_X = np.eye(2), np.eye(3), np.zeros(0)
MIXED = np.array([[0.3, 1.1, -0.4], [0.2, -1.7, 0.9], [0.1, 0.6, -2.3]])  # one unstable mode
ABSCISSA = np.linalg.eigvals(MIXED).real.max()


def symmetric(n):
    return cp.Variable((n, n), symmetric=True)


def solve(cost, rules=(), **options):
    return cb.solve(cp.Problem(cp.Minimize(cost), list(rules)), **options)


def assert_optimum(solution, optimum, error=1e-13):
    assert solution.status == "optimal"
    assert solution.lower_bound <= optimum + error * abs(optimum)
    assert solution.value >= optimum - error * abs(optimum)


def linear_program(cost, rows, lower=-np.inf, upper=np.inf):
    free = np.ones(len(cost) - 1)
    return Conic(
        np.array(cost, float),
        sparse.csc_array(np.array(rows, float)),
        (Cone("nonnegative", 1, len(rows)),),
        lower * free,
        upper * free,
    )


@pytest.mark.parametrize("family", STUDY["FAMILIES"], ids=lambda family: family.__name__)
def test_a_seeded_family_is_decided_with_no_false_claim(family):
    assert [STUDY["judge"](family, seed) for seed in range(3)] == [(False, True)] * 3


@pytest.mark.parametrize("size", [1e-12, 3e-5, 7e4, 1e10])
def test_squares_of_any_size(size):
    x = cp.Variable()
    assert_optimum(solve(cp.square(x) / size - 4 * x, rel_gap=1e-5), -4 * size)
    assert_optimum(solve(cp.square(x), [x >= size], rel_gap=1e-5), size**2)
    assert x.value >= size


@pytest.mark.parametrize("slope", [1e-7, 1e-10, 1e-12])
def test_a_small_slope_bounds_a_linear_program(slope):
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    assert_optimum(solve(-x, [slope * x + y <= 3]), -3 / slope)
    assert solve(-x, [-slope * x + y <= 3]).status == "unbounded"


def test_a_tiny_bound_is_kept():
    L, f = cp.Variable(), cp.Variable()
    found = solve(-f, [L * f <= 0.02, L >= 4e-12, L <= 3e-10, f >= 0, f <= 1e11])
    assert_optimum(found, -5e9)
    assert L.value >= 4e-12
    assert Fraction(float(L.value)) * Fraction(float(f.value)) <= 0.02


@pytest.mark.parametrize("margin", [1e-12, 1e-9, 1e-6, 1])
@pytest.mark.parametrize("form", ["continuous", "discrete", "schur"])
def test_a_margin_on_p_alone_hides_no_mode(form, margin):
    def status(A):
        P, F = symmetric(3), linalg.expm(A)
        falls = {
            "continuous": -A.T @ P - P @ A,
            "discrete": P - F.T @ P @ F,
            "schur": cp.bmat([[P, F.T @ P], [P @ F, P]]),
        }[form]
        return solve(0, [P >> margin * I3, falls >> 0]).status

    assert status(MIXED - (ABSCISSA - 1e-3) * I3) == "infeasible"
    assert status(MIXED - (ABSCISSA + 1e-3) * I3) == "feasible"


@pytest.mark.parametrize("unit_trace", [False, True])
def test_a_decay_rate_is_that_of_the_slowest_mode(unit_trace):
    P, t = symmetric(3), cp.Variable()
    rules = [P >> 1e-9 * I3, MIXED.T @ P + P @ MIXED + 2 * t * P << 0]
    assert_optimum(solve(-t, rules + [cp.trace(P) == 1] * unit_trace), ABSCISSA)
    half = exact(P.value) @ (exact(MIXED) + exact(t.value * I3))
    assert is_semidefinite(-half - half.T)


@given(seeds, st.floats(-1, 1), st.floats(0, 0.5))
def test_a_box_is_called_unstable_only_if_it_is(seed, centre, radius):
    A, E = np.random.default_rng(seed).normal(size=(2, 3, 3))
    model = Model()
    k, P = model.complicating("k", -2.0, 2.0), model.symmetric("P", 3)
    falls = -plus_transpose(P @ (A - I3 + k * E))
    problem = model.problem([positive_semidefinite(M) for M in (P - I3, falls)])
    ks = np.linspace(centre - radius, centre + radius, 21)
    unstable = [np.linalg.eigvals(A - I3 + each * E).real.max() > 0 for each in ks]
    assert [problem.is_unstable_on(each, each) for each in ks[:, None]] == unstable
    assert all(unstable) or not problem.is_unstable_on(ks[:1], ks[-1:])


def test_an_inequality_that_is_not_lyapunovs_is_not_taken_for_one():
    P, coupling = symmetric(2), np.array([[0, 1e-6], [1e-6, 0]])
    A = np.array([[1e-7, 0], [0, -1.0]])
    helped = -A.T @ P - P @ A + P[1, 1] * np.diag([1e-6, 0]) + P[0, 0] * coupling
    assert solve(0, [P >> I2, helped >> 0]).status == "feasible"


def test_an_unstable_mode_rules_out_a_gramian_only_if_it_is_seen():
    P, A = symmetric(2), np.array([[0.5, 0.25], [0, -1]])
    for C, status in (([[1.0, 3]], "infeasible"), ([[0.0, 1]], "optimal")):
        rules = [P >> 0, A.T @ P + P @ A + np.transpose(C) @ C << 0]
        assert solve(cp.trace(P), rules).status == status


def test_no_gain_in_a_box_moves_one_of_the_modes_far_enough():
    P, k = symmetric(3), cp.Variable()
    loop = MIXED + k * np.diag([0.02, 1, 0.5])
    assert solve(0, [P >> I3, loop.T @ P + P @ loop << 0, cp.abs(k) <= 1]).status == "infeasible"


def test_state_feedback_has_the_bound_of_its_projected_inequality():
    Q, Y, B = symmetric(3), cp.Variable((1, 3)), np.array([[0.3], [0.7], [-1.1]])
    drift, N = MIXED @ Q + Q @ MIXED.T + I3, linalg.null_space(B.T)
    optimum = cp.Problem(cp.Minimize(cp.trace(Q)), [Q >> I3, N.T @ drift @ N << 0]).solve(
        "CLARABEL"
    )
    assert optimum > 3.1
    assert_optimum(solve(cp.trace(Q), [Q >> I3, drift + B @ Y + Y.T @ B.T << 0]), optimum, 1e-7)


def test_problems_with_no_interior():
    P, x, a = symmetric(3), cp.Variable(3), np.array([0.1, 0.7, -0.3])
    J = MIXED - MIXED.T
    assert_optimum(solve(cp.trace(P), [P >> I3, J.T @ P + P @ J << 0]), 3)
    assert abs(J.T @ P.value + P.value @ J).max() < 1e-11
    assert_optimum(solve(a @ x, [a @ x >= 1]), 1)  # the dual equations are dependent
    assert_optimum(solve(x[0], [a @ x >= 1, a @ x <= 1, cp.abs(x) <= 9]), -9)
    assert abs(a @ x.value - 1) < 1e-12


def test_an_error_is_measured_along_the_direction_that_fails():
    model = Model()
    a, b = model.scalar("a"), model.scalar("b")
    problem = model.problem([positive_semidefinite(block([[a, 0], [0, b]]))])
    assert points.Evaluation(problem, NO_X, np.array([1e6, 0])).is_on_boundary()
    assert not points.Evaluation(problem, NO_X, np.array([1e6, -1e-30])).is_on_boundary()
    equal = model.problem([zero(a - b)])
    assert points.Evaluation(equal, NO_X, np.array([1, 1 + 1e-15])).is_inside(0)
    for far in ([1e-20, 2e-20], [1e12, 1e12 + 1e-3]):
        assert not points.Evaluation(equal, NO_X, np.array(far)).is_inside(0)


def test_rounding_is_no_excuse_where_a_margin_is_lost_in_it():
    """The mode at 1e-3 breaks the inequality by 1e-15 of its terms, as P is nearly singular."""
    model, stable = Model(), np.array([[1.0, -1], [-1, 1]]) / 2
    P, A = model.symmetric("P", 2), 1e-3 * (I2 - stable) - stable
    rules = [positive_semidefinite(M) for M in (P - 1e-9 * I2, -plus_transpose(P @ A))]
    y = (2e-9 * I2 + 1e3 * stable)[np.tril_indices(2)]
    assert points.Evaluation(model.problem(rules[:1]), NO_X, y).is_inside(0)
    assert not points.Evaluation(model.problem(rules), NO_X, y).is_on_boundary()


@pytest.mark.parametrize("room", [1e-12, 1e-8])
def test_stepping_further_inside(room):
    model = Model()
    a, b = model.scalar("a", lower=2), model.scalar("b")
    problem = model.problem([positive_semidefinite(block([[a, 3], [3, b]]))], 9 * a + b)
    point = interior.step_inside(
        problem, interior.Point(22.5, NO_X, np.array([2, 4.5])), room, Run()
    )
    a, b = exact(point.y) * (1 - Fraction(room) * Fraction(99, 100))
    assert a >= 2
    assert a * b >= 9
    assert 22.5 < point.value < 22.5 * (1 + 1e3 * room)


@settings(max_examples=60)
@given(seeds, st.integers(-18, -11), st.sampled_from([-1, 1]), st.booleans())
def test_the_matrix_tests_agree_with_forty_digits(seed, exponent, sign, dual):
    rng = np.random.default_rng(seed)
    V = np.linalg.qr(rng.normal(size=(4, 4)))[0] * 10 ** rng.uniform(-6, 6, (4, 1))
    rows, cone = pack(V * [sign * 10.0**exponent, 1, 2, 3] @ V.T), Cone("semidefinite", 4)
    with mpmath.workdps(80):
        weight = mpmath.mpf(2**0.5) / 2 if dual else 1 / mpmath.mpf(2**0.5)
        M = mpmath.matrix((rows[cones.layout(4)] * np.where(np.eye(4), 1, weight)).tolist())
        truth = min(mpmath.eigsy(M, eigvals_only=True)) > 0
    assert cones.contains(cone, [points.rational(row) for row in rows], dual=dual) == truth
    shown = cones.encloses(cone, rows, 0 * rows, dual=dual)
    assert shown == truth or (truth and exponent < -12)


@pytest.mark.parametrize("kind", ["second-order", "rotated", "exponential", "power"])
@given(seeds)
def test_a_cone_and_its_dual_have_no_negative_product(kind, seed):
    cone, samples = Cone(kind, 3, power=0.3), np.random.default_rng(seed).normal(size=(120, 3))
    inside, dual = (
        np.array([cones.encloses(cone, each, 0 * each, dual=dual) for each in samples])
        for dual in (False, True)
    )
    assert np.array_equal(inside, cone.slack(samples)[:, 0] > 0)
    assert (samples[inside] @ samples[dual].T).min() > 0


def test_a_residual_on_a_free_variable_is_never_neglected():
    """x >= 1 - 1e-13 y says nothing of x while y is free, and much once it is bounded."""
    problem, z = linear_program([0, 1, 0], [[-1, 1, 1e-13]]), np.ones(1)
    assert certificates.lower_bound(problem, z) == -np.inf
    boxed = replace(problem, lower=np.full(2, -1e12), upper=np.full(2, 1e12))
    assert 0.89 < certificates.lower_bound(boxed, z) <= 0.9
    wedge = linear_program([0, 0, 0], [[-1, 1, -1], [0, -1, 1 + 2**-50]])  # it opens at 2**50
    assert not certificates.proves_infeasible(wedge, np.ones(2))
    assert certificates.proves_infeasible(
        linear_program([0, 0, 0], [[-1, 1, -1], [0, -1, 1]]), np.ones(2)
    )


@given(seeds)
def test_no_dual_point_proves_too_much(seed):
    rng = np.random.default_rng(seed)
    A, z = rng.integers(-9, 10, (6, 3)) * 1.0, rng.integers(1, 9, 6) * 1.0
    problem = linear_program([0, *z @ A], np.column_stack([-A.sum(axis=1), A]))
    optimum, free = (z @ A).sum(), np.arange(1, 4)  # at v = 1, where every row is active
    assert optimum - 1e-9 < duals.enclosed_bound(problem, z + 1e-3, free, z) <= optimum
    assert optimum - 1e-9 < duals.exact_bound(problem, z + 1e-3, free, np.arange(6)) <= optimum
    looser = problem.constrained(np.array([[5.0, 1, 0, 0]]))
    for wrong in (np.append(z, -1.0), rng.normal(size=7)):
        assert duals.enclosed_bound(looser, wrong, free, rng.uniform(size=7)) <= optimum
        assert duals.exact_bound(looser, wrong, free, np.arange(7)) <= optimum


def test_bounds_follow_from_a_trace():
    model = Model()
    P = model.symmetric("P", 2)
    lower, upper = implied_bounds(model.problem([positive_semidefinite(P)], P.trace()).at(NO_X), 4)
    assert np.all((lower <= [0, -2, 0]) & (lower > -5) & (upper >= [4, 2, 4]) & (upper < 5))


def test_a_relaxation_carries_the_rounding_of_its_box():
    """Far from the origin, (x - 1e8)**2 y expands into terms that cancel."""
    model = Model()
    x, y = model.complicating("x", 1e8 + 0.3, 1e8 + 0.4), model.scalar("y", 1, 2)
    problem = model.problem([], (x * x - 2e8 * x + 1e16) * y)
    for low in 1e8 + np.linspace(0.01, 2, 15):
        convex = Relaxation(problem, "tensor").conic(np.array([low, 1]), np.array([low + 0.1, 2]))
        assert -1e4 < sdp.relax(convex, Run()).bound <= (low - 1e8) ** 2


def test_a_relaxation_with_dependent_columns_has_a_bound():
    F = np.random.default_rng(0).normal(size=(3, 2, 1, 1))
    problem = cb.BMI.eigenvalue(F[:, :1], (-1, 1))._problem
    convex = Relaxation(problem, "tensor").conic(problem.lower, problem.upper)
    least = F[0, 0, 0, 0] - abs(F[1:, 0]).sum()
    assert least - 1e-6 < sdp.relax(convex, Run()).bound <= least


def test_a_ray_must_be_exact():
    model = Model()
    a, b = model.scalar("a"), model.scalar("b")
    rules, direction, row = [zero(0.3 * a - 0.7 * b)], np.array([7.0, 3.0]), np.array([1])
    assert points.is_ray(model.problem(rules, -a), NO_X, direction, row)
    assert not points.is_ray(model.problem(rules, a), NO_X, direction, row)
    rules.append(positive_semidefinite(0.7 * b - (0.3 + 1e-15) * a + 1))
    for rows in (row, np.array([1, 2])):
        assert not points.is_ray(model.problem(rules, -a), NO_X, direction, rows)


def test_scs_prints_nothing(monkeypatch, capfd):
    """The program is made to print as SCS does, beside a thread of the user's."""
    noisy = "import os; os.write(1, b'WARNING'); os.write(2, b'ERROR')" + backends.SCS_PROGRAM
    monkeypatch.setattr(backends, "SCS_PROGRAM", noisy)
    user = threading.Timer(0.05, os.write, (1, b"mine"))
    user.start()
    reply = backends.scs(linear_program([0, 1], [[-2, 1]]), Run())
    user.join()
    assert reply.v == pytest.approx([2])
    assert capfd.readouterr() == ("mine", "")


def test_clarabel_is_stopped_before_it_overflows_and_panics(capfd):
    """On a problem that is barely infeasible, its iterates grow a hundredfold at each step."""
    largest, I = 0, np.eye(4)
    for seed in range(260):
        rng = np.random.default_rng(seed)
        F = rng.normal(size=(3, 4, 4))
        F[1:] -= np.trace(F[1:], axis1=1, axis2=2)[:, None, None] * I / 4
        F = (F + F.swapaxes(1, 2)) * 10 ** rng.uniform(-2, 2, (3, 1, 1))
        rows, free = sparse.csc_array(pack(np.array([*F, I])).T), np.full(3, np.inf)
        problem = Conic(I[-1], rows, (Cone("semidefinite", 4),), -free, free)
        least = problem.value(backends.clarabel(problem, Run()).v)
        barely = problem.capped(least - abs(least) * 10 ** rng.uniform(-8, -3))
        largest = max(largest, abs(backends.clarabel(barely, Run(), max_iter=500).z).max())
    assert largest > 1e20
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_ends_scs_during_its_set_up(monkeypatch):
    started, popen = [], subprocess.Popen

    def start(*arguments, **options):
        started.append(popen(*arguments, **options))
        signal.raise_signal(signal.SIGINT)
        return started[-1]

    monkeypatch.setattr(backends, "backends", lambda *_, **__: [backends.scs])
    monkeypatch.setattr(subprocess, "Popen", start)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        solution = cb.solve(cb.BMI.eigenvalue(np.ones((1, 1, 2, 2))))
    finally:
        signal.signal(signal.SIGINT, before)
    assert solution.status == "unknown"
    assert [process.returncode != 0 for process in started] == [True]


@pytest.mark.parametrize("gap", [None, 1e-7])
@pytest.mark.parametrize(("power", "value"), [(3, -1), (3, 2), (5, -1), (5, 40), (7, 0.3)])
def test_an_equality_that_leaves_one_point_is_closed(power, value, gap):
    x, t = cp.Variable(bounds=[-3, 3]), cp.Variable()
    root = np.sign(value) * abs(value) ** (1 / power)
    for cost, more, best in ((-x, [], -root), (t, [t >= x * x + 3 * x], root**2 + 3 * root)):
        problem = cp.Problem(cp.Minimize(cost), [x**power == value, *more])
        solution = cb.solve(problem, rel_gap=gap, time_limit=20)
        assert solution.status == "optimal"
        assert solution.lower_bound <= best + 1e-14
        assert solution.value == pytest.approx(best)


@pytest.mark.parametrize(
    ("n", "norm", "divisor"), [(2000, 1, 1), (10_000, 1, 1), (10_000, 2, 100), (8000, "inf", 8000)]
)
def test_a_large_sparse_problem_with_free_variables_is_proved(n, norm, divisor):
    a, v = np.random.default_rng(0).normal(size=n), cp.Variable(n)
    solution = cb.solve(cp.Problem(cp.Minimize(cp.norm(v - a, norm)), [cp.sum(v) == 1]))
    assert solution.status == "optimal"
    assert solution.lower_bound <= abs(1 - sum(map(Fraction, a))) / divisor <= solution.value + 1e-9


@given(seeds)
def test_the_least_singular_value_is_bounded_from_below(seed):
    rng = np.random.default_rng(seed)
    B = rng.normal(size=(14, 8)) * (rng.random((14, 8)) < 0.3) + np.eye(14, 8)
    B[:, 0] = B[:, 1] + 10.0 ** rng.integers(-18, 1) * B[:, 0]
    least, B = linalg.svdvals(B)[-1], sparse.csc_array(B)
    misleading = singular_values.normal_factors(sparse.csc_array(10 * np.eye(8)))
    assert singular_values.least_singular_value(B, misleading) <= least
    if factors := singular_values.normal_factors(B):
        bound = singular_values.least_singular_value(B, factors)
        assert 0.2 * least * (least > 1e-5) <= bound <= least


@given(seeds)
def test_a_sparse_repair_never_proves_too_much(seed):
    """The least of c v with A v >= b is c A^-1 b, if A' z = c has a solution z >= 0."""
    rng = np.random.default_rng(seed)
    A, b = np.eye(5) + np.diag(rng.integers(-2, 3, 4), 1), rng.integers(-9, 10, 5)
    z = rng.integers(1, 9, 5) * 1.0
    z[0] = rng.choice([1, -(2.0**-30)])
    problem = linear_program(np.append(0, z @ A), np.column_stack([-b, A]))
    guess = abs(z + 1e-3 * rng.normal(size=5))
    bound = duals.sparse_bound(problem, guess, np.arange(1, 6), guess)
    assert z @ b - 1e-6 <= bound <= z @ b if z[0] > 0 else bound == -np.inf


def test_the_bound_of_the_boxes_is_not_hidden_by_the_best_point():
    parts = engine.Parts(lambda *_: engine.Estimate(2.0), lambda *_: None, engine.bisection)
    best, root = interior.Point(1.0, NO_X, NO_X), engine.Box(np.zeros(1), np.ones(1))
    tree = engine.branch_and_bound(parts, root, engine.Gap(), Run(), best)
    assert (tree.lower_bound, tree.least_box_bound) == (1, 2)


def test_the_tip_of_a_cone_is_found_when_it_is_the_only_point():
    x = cp.Variable()
    solution = cb.solve(cp.Problem(cp.Maximize(cp.sqrt(x)), [x <= 0]))
    assert (solution.status, solution.value, x.value) == ("optimal", 0, 0)
