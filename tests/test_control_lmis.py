"""The usual LMIs of control: proved bounds, and Lyapunov inequalities known by their form."""

import math
import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import ctrlbmi as cb
from ctrlbmi.core.conic import projective
from ctrlbmi.core.conic.cones import Cone, pack
from ctrlbmi.core.conic.program import Conic
from ctrlbmi.core.modeling.reader import Reading
from ctrlbmi.proofs import lyapunov_inequalities
from ctrlbmi.proofs.alternative import Alternative
from ctrlbmi.runtime.run import Run

STUDY = runpy.run_path(str(Path(__file__).parents[1] / "case_studies" / "solution_families.py"))
exact, is_semidefinite = STUDY["exact"], STUDY["is_semidefinite"]
I2 = np.eye(2)


def solve(cost, rules):
    return cb.solve(cp.Problem(cp.Minimize(cost), rules))


@pytest.mark.parametrize("n", [3, 5, 7])
def test_the_gain_of_a_sum_of_lags_is_proved(n):
    A, B = -np.diag(np.arange(1.0, n + 1)), np.ones((n, 1))
    P, g, one = cp.Variable((n, n), symmetric=True), cp.Variable(), np.eye(1)
    M = cp.bmat([[A @ P + P @ A, P @ B, B], [B.T @ P, -g * one, 0 * one], [B.T, 0 * one, -g * one]])
    found = solve(g, [P >> 0, M << 0])
    assert found.status == "optimal"
    assert found.lower_bound <= sum(1 / k for k in range(1, n + 1)) <= found.value


@pytest.mark.parametrize("name", ["bounded_real", "discrete_bounded_real", "positive_real"])
@pytest.mark.parametrize("seed", [1, 3, 5])
def test_frequency_domain_lemmas_are_solved(name, seed):
    assert STUDY["judge"](STUDY[name], seed) == (False, True)


def largest_eigenvalue(errors=None):
    """The least t with t I >= [[2, 1], [1, 2]], which is 3."""
    rows = np.column_stack([-pack(I2 + 1), pack(I2)])
    free, cones = np.full(1, np.inf), (Cone("semidefinite", 2),)
    return Conic(np.array([0.0, 1.0]), sparse.csc_array(rows), cones, -free, free, errors)


def test_the_projective_method_proves_only_true_bounds():
    assert projective.proves(largest_eigenvalue(), 3 - 1e-9, Run())
    assert not projective.proves(largest_eigenvalue(), 3 + 1e-9, Run())
    vague = largest_eigenvalue(sparse.csc_array(np.full((3, 2), 1e-6)))
    assert projective.proves(vague, 3 - 1e-3, Run())
    assert not projective.proves(vague, 3 - 1e-9, Run())


@pytest.mark.parametrize("size", [0.0, 1e-9, 1.0, None])
def test_no_change_of_variables_proves_a_false_bound(size):
    alternative = Alternative(largest_eigenvalue(), 3.5, np.ones(3, bool))
    G = np.hstack([block.reshape(2, -1) for block in alternative.centres()]).T
    identities = [np.eye(1), I2, np.eye(1)]
    alternative.transform(
        identities, np.linalg.inv(np.linalg.qr(G)[1]) if size is None else size * I2
    )
    assert not alternative.is_proved_by(identities)


@pytest.mark.parametrize(("large", "small"), [(1e4, 1e-7), (1e6, 1e-3), (1e2, 1e-11)])
def test_a_large_entry_hides_no_term_of_a_discrete_inequality(large, small):
    A, E = np.array([[2, large], [0, 0.5]]), np.diag([small, 0])
    known, P = (
        exact(np.diag([1, 1e3 * max(large**2, 1 / small)])),
        cp.Variable((2, 2), symmetric=True),
    )
    assert is_semidefinite(known - exact(A).T @ known @ exact(A) + known[1, 1] * exact(E))
    assert solve(0, [P >> I2, P - A.T @ P @ A + P[1, 1] * E >> 0]).status != "infeasible"


def test_a_large_entry_hides_no_term_of_a_continuous_inequality():
    """The extra term is as large as the modes, so the operator is not that of any matrix."""
    A, P = np.array([[-1e-3, 1e14], [0, 1e-3]]), cp.Variable((2, 2), symmetric=True)
    rules = [P >> I2, A.T @ P + P @ A + 1e-2 * P[0, 1] * (1 - I2) << 0]
    assert not lyapunov_inequalities.find(
        Reading(cp.Problem(cp.Minimize(0), rules), Run(), derive=False).problem
    )


@pytest.mark.parametrize(
    "A",
    [
        [[2, 1e9], [0, 0.5]],
        [[0, -3e6], [1e-6, 0]],
        [[0.5, 1e5, 0], [-1e-7, 0, 3], [0, 1, 0.1]],
        [[0.1, 0, 0], [0, 0, 1e4], [0, 2e-4, 0.3]],
    ],
)
def test_an_unstable_matrix_in_wide_units_is_still_recognized(A):
    A, P = np.array(A), cp.Variable(np.shape(A), symmetric=True)
    assert solve(0, [P >> np.eye(len(A)), A.T @ P @ A - P << 0]).status == "infeasible"


@pytest.mark.parametrize("form", range(3))
@pytest.mark.parametrize(("radius", "weight"), [(1.1, 1), (0.9, 1), (1.1, 2)])
def test_a_slack_matrix_stabilizes_nothing(form, radius, weight):
    A = np.random.default_rng(form).normal(size=(3, 3)) * [1, 1, form > 0]
    A *= radius / abs(np.linalg.eigvals(A)).max()
    P, G = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3))
    last = weight * (G + G.T) - P
    blocks = [
        [[P, A @ G], [G.T @ A.T, last]],
        [[P, A.T @ G.T], [G @ A, last]],
        [[last, G.T @ A.T], [A @ G, P]],
    ][form]
    found = solve(0, [cp.bmat(blocks) >> np.eye(6)])
    assert found.status == ("infeasible" if radius > weight else "feasible")


@pytest.mark.parametrize("weight", [1, 4])
def test_a_spectral_radius_is_proved(weight):
    A, P, a = np.array([[0.5, 1], [0, 0.8]]), cp.Variable((2, 2), symmetric=True), cp.Variable()
    found = solve(a, [P >> I2, cp.bmat([[a * P, A.T @ P], [P @ A, weight * a * P]]) >> 0])
    assert found.status == "optimal"
    assert found.lower_bound <= 0.8 / math.sqrt(weight) <= found.value
