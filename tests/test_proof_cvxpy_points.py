"""The checker of points on cvxpy's expression trees, against closed forms and mpmath."""

import math

import cvxpy as cp
import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse

import ctrlbmi as cb
from ctrlbmi.proofs.arithmetic import precision
from ctrlbmi.proofs.cvxpy_points import check_point
from ctrlbmi.proofs.enclosures import eigenvalues, exact, is_semidefinite

I = np.eye(2)
TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
x, v, P = cp.Variable(), cp.Variable(2), cp.Variable((2, 2), symmetric=True)


def verdict(constraints, variable, value, cost=0):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    return check_point(problem, {variable.id: np.array(value, float)})


with mpmath.workdps(50):
    EDGES = [  # each constraint holds just for x up to this number
        (3 * x <= 1, mpmath.mpf(1) / 3),
        (cp.NonNeg(1 - x / 10), 10),
        (x * x * x <= -2, -mpmath.cbrt(2)),
        (x**5 <= -3, -mpmath.root(3, 5)),
        (cp.exp(x) <= 2, mpmath.log(2)),
        (cp.log(3 - x) >= 1, 3 - mpmath.e),
        (cp.norm(cp.hstack([x, 1])) <= 2, mpmath.sqrt(3)),
        (cp.SOC(cp.Constant(2), cp.hstack([x, 1])), mpmath.sqrt(3)),
        (cp.ExpCone(x, 2, 3), 2 * mpmath.log(1.5)),
        (cp.PowCone3D(2, 1, x, 0.25), mpmath.root(2, 4)),
        (cp.PowConeND(cp.Constant([2, 3]), x, np.array([0.5, 0.5])), mpmath.sqrt(6)),
        (cp.bmat([[1, x], [x, 2]]) >> 0, mpmath.sqrt(2)),
        (cp.sum(sparse.csr_array([[3.0, 0], [0, 4]]) @ cp.hstack([x, x])) <= 1, mpmath.mpf(1) / 7),
    ]


@pytest.mark.parametrize(("constraint", "edge"), EDGES)
def test_neighbouring_floats_are_told_apart(constraint, edge):
    below = float(edge) if float(edge) <= edge else math.nextafter(float(edge), -math.inf)
    assert verdict([constraint], x, below).inside is True
    above = verdict([constraint], x, math.nextafter(below, math.inf))
    assert (above.inside, above.close) == (False, True)
    assert not verdict([constraint], x, below + 1e-5).close


@given(st.integers(0, 1000), st.integers(2, 6), st.integers(-12, 10))
def test_eigenvalues_are_enclosed_tightly(seed, side, decade):
    G = np.random.default_rng(seed).normal(size=(side, side)) * 10.0**decade
    with mpmath.workdps(60), precision(200):
        truth = mpmath.eigsy(mpmath.matrix(G + G.T), eigvals_only=True)
        for ball, value in zip(eigenvalues(exact(G + G.T)), truth, strict=True):
            assert ball.contains(type(ball)(str(value)))
            assert ball.rad() < 1e-13 * abs(G).max()


def test_a_singular_matrix_is_semidefinite_and_not_definite():
    M = np.outer([1.0, 2, 3], [1, 2, 3])
    with precision(128):
        assert (is_semidefinite(exact(M)), is_semidefinite(exact(M), strict=True)) == (True, False)
        M[2, 2] = math.nextafter(9, 0)
        assert is_semidefinite(exact(M)) is False


def test_a_strict_inequality_is_given_no_allowance():
    assert verdict([x >= 1], x, 1).close
    assert not verdict([cb.strict(x >= 1)], x, 1).close
    assert not verdict([cb.strict(P >> 0)], P, np.ones((2, 2))).close


def test_an_error_must_be_tiny_both_beside_its_terms_and_absolutely():
    assert verdict([cp.sum(v) == 0.3], v, [0.1, 0.2]).close
    assert not verdict([x >= 1e-12], x, 0.7e-12).close
    assert not verdict([x == 1e-12], x, 0.7e-12).close
    assert not verdict([x <= 1e6], x, 1e6 + 1e-5).close


@pytest.mark.parametrize("T", [I, TURN], ids=["diagonal", "turned"])
@pytest.mark.parametrize("form", [lambda M: M << 0, lambda M: cp.lambda_max(M) <= 0])
def test_a_small_eigenvalue_of_p_does_not_hide_an_unstable_mode(T, form):
    A, hiding = T @ np.diag([0.01, -1]) @ T.T, T @ np.diag([2e-9, 1]) @ T.T
    assert not verdict([form(A.T @ P + P @ A)], P, (hiding + hiding.T) / 2).close


def test_an_inequality_with_no_interior_passes_on_rounding():
    A = np.array([[0, 1], [-0.3, 0]])
    found = verdict([A.T @ P + P @ A << 0], P, np.diag([0.3 * 7, 7]))
    assert (found.inside, found.close) == (False, True)


@pytest.mark.parametrize("cost", [cp.sqrt(x), cp.log(x), cp.inv_pos(x), cp.entr(x), cp.xexp(x)])
def test_a_point_outside_a_domain_fails(cost):
    assert verdict([], x, 0.5, cost).cost == pytest.approx(cost.copy([cp.Constant(0.5)]).value)
    assert not verdict([], x, -1e-300, cost).close


@pytest.mark.parametrize("attribute", ["nonneg", "nonpos", "symmetric", "diag", "PSD", "NSD"])
def test_attributes_are_checked(attribute):
    X = cp.Variable((2, 2), **{attribute: True})
    wrong = [[1, 0], [1e-300, 1]] if attribute in ("symmetric", "diag") else np.diag([1, -1])
    assert verdict([], X, 0 * I, cp.sum(X)).inside
    assert not verdict([], X, wrong, cp.sum(X)).close


def test_the_cost_keeps_its_digits():
    assert verdict([], x, 1e8 + 1, x * x - 2e8 * x + 1e16).cost == 1
