"""One bank of problems with known answers, which every SDP back end must pass alone."""

import functools

import numpy as np
import pytest
from scipy import linalg, sparse

import ctrlbmi as cb
from ctrlbmi.core.bmi.box_relaxations import BoxRelaxations
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.conic import backends, schur
from ctrlbmi.core.conic.cones import Cone, pack
from ctrlbmi.runtime.run import Run


def lmi(*matrices):
    """``matrices[0] + y[0] matrices[1] + ... >= 0``."""
    return Cone("semidefinite", np.int64(len(matrices[0]))), pack(np.array(matrices, float)).T


def rows(kind, *table):
    cone = Cone(kind, len(table)) if kind == "second-order" else Cone(kind, 1, len(table))
    return cone, np.array(table, float)


def problem(cost, *constraints):
    cones, tables = zip(*constraints, strict=True)
    terms, free = sparse.csr_array(np.vstack([[0, *cost], *tables])), np.full(len(cost), np.inf)
    return Problem(np.zeros((1, 0), int), terms, cones, -free, free)


I, Z, SWAP = np.eye(2), np.zeros((2, 2)), np.array([[0, 1], [1, 0]])
FIRST, SECOND = np.diag([1, 0]), np.diag([0, 1])
PATH = np.eye(8, k=1) + np.eye(8, k=-1)
A = np.array([[-1.0, 3], [0, -0.2]])
GRAMIAN = linalg.solve_continuous_lyapunov(A, -I)
LYAPUNOV = lmi(-I, *(-A @ X - X @ A.T for X in (FIRST, SWAP, SECOND)))

# The problem, its optimum, and a bound on the size of each entry of its solution.
BANK = {
    "linear": (problem([-1, -1], rows("nonnegative", [4, -1, -2], [6, -3, -1])), -2.8, 5),
    "eigenvalue": (problem([1], lmi(-PATH, np.eye(8))), 2 * np.cos(np.pi / 9), 5),
    "gramian": (problem([1, 0, 1], LYAPUNOV), GRAMIAN.trace(), 100),
    "two blocks, one not active": (
        problem([1, 4], lmi(SWAP, FIRST, SECOND), lmi(9 * np.eye(3), -np.eye(3), -np.eye(3))),
        4,
        10,
    ),
    "many solutions": (problem([1, 1], lmi(SWAP, I, I)), 1, 10),
    "bad scaling": (
        problem([1e-6, 1e5], lmi(1e2 * SWAP, 1e-8 * FIRST, 1e11 * SECOND)),
        2.0,
        np.array([1e7, 1e-4]),
    ),
    "equality and disc": (
        problem(
            [1, 0],
            rows("second-order", [1, 0, 0], [0, 1, 0], [0, 0, 1]),
            rows("zero", [-0.6, 0, 1]),
        ),
        -0.8,
        2,
    ),
    "infeasible": (problem([1, 0], lmi(SWAP, FIRST, SECOND), lmi(I, -I, -I)), np.inf, 10),
    "unbounded": (problem([-1, 0], lmi(SWAP, FIRST, SECOND), lmi(I, Z, -I / 2)), -np.inf, 1e3),
}
BACK_ENDS = {
    "clarabel": backends.clarabel,
    "clarabel, rescaled": backends.clarabel_rescaled,
    "scs": functools.partial(backends.scs, isolated=False),
    "schur": schur.solve,
}


@pytest.mark.parametrize("name", BANK)
@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_a_back_end_leads_to_the_proved_answer(back_end, name, monkeypatch):
    monkeypatch.setattr(backends, "backends", lambda *_, **__: [BACK_ENDS[back_end]])
    data, optimum, _ = BANK[name]
    solution = cb.solve(cb.BMI(data), rel_gap=1e-5)
    assert solution.status == {np.inf: "infeasible", -np.inf: "unbounded"}.get(optimum, "optimal")
    assert solution.lower_bound <= optimum
    assert solution.value == pytest.approx(optimum, rel=1e-5)


def test_scs_in_a_process_of_its_own():
    data, optimum, _ = BANK["eigenvalue"]
    reply = backends.scs(data.at(np.zeros(0)), Run())
    assert (reply.claim, *reply.v) == ("solved", pytest.approx(optimum))


@pytest.mark.parametrize("name", BANK)
def test_the_stacked_method_bounds_the_same_problems_on_boxes(name):
    """It takes only inequalities, and on a box an unbounded problem ends at the side."""
    data, optimum, size = BANK[name]
    assert BoxRelaxations.takes(data) == (name != "equality and disc")
    if not BoxRelaxations.takes(data):
        return
    upper = np.outer([1, 2, 3], size * np.ones(data.ny))
    target = 1e3 if optimum == np.inf else np.inf
    found = BoxRelaxations(data, "own").solve(-upper, upper, target, Run())
    for solved, side in zip(found, upper, strict=True):
        expected = -side[0] if optimum == -np.inf else optimum
        assert solved.ended and solved.bound <= expected
        assert min(solved.bound, target) == pytest.approx(min(expected, target), rel=1e-4)
