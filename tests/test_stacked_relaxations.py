import itertools
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse
from systems import seeds

import ctrlbmi as cb
from ctrlbmi.core.bmi import genetic
from ctrlbmi.core.bmi.box_relaxations import BoxRelaxations
from ctrlbmi.core.bmi.landscape import Landscape
from ctrlbmi.core.bmi.relaxation import Relaxation
from ctrlbmi.core.conic import batched, sdp
from ctrlbmi.core.modeling.expressions import Model, positive_semidefinite
from ctrlbmi.proofs.unit_box import Enclosure, lower_bounds
from ctrlbmi.runtime.run import Run

STRENGTHS = ["mccormick", "own", "total", "tensor"]
OPTIMUM = -0.956532  # of the 3 x 3 example


def random_data(rng, nx=2, ny=2, m=3):
    F = rng.uniform(-1, 1, (nx + 1, ny + 1, m, m))
    return (F + F.swapaxes(2, 3)) / 2


def largest_eigenvalues(F, points):
    x, y = (np.insert(part, 0, 1, axis=1) for part in np.split(points, [len(F) - 1], axis=1))
    return np.linalg.eigvalsh(np.einsum("ki,kj,ijab->kab", x, y, F))[:, -1]


@pytest.mark.parametrize("strength", STRENGTHS)
@settings(max_examples=8)
@given(seeds, st.sampled_from([1e-6, 1.0, 1e5]))
def test_a_stack_is_below_its_points_and_as_strong_as_one_box(strength, seed, unit):
    rng = np.random.default_rng(seed)
    F, units = random_data(rng), np.array([unit, 1, 1, 1 / unit])
    scaled = F / np.array([1, unit, 1])[:, None, None, None] * np.array([1, 1, unit])[:, None, None]
    ends = np.sort(rng.uniform(-1, 1, (2, 3, 4)), axis=0)
    lower, upper = (
        np.c_[end * units, [20 * sign] * 3] for end, sign in zip(ends, (-1, 1), strict=True)
    )
    problem = cb.BMI.eigenvalue(scaled)._problem
    found = BoxRelaxations(problem, strength).solve(lower, upper, np.inf, Run())
    for solved, low, high in zip(found, *ends, strict=True):
        corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
        points = np.vstack([corners, rng.uniform(low, high, (300, 4))])
        assert solved.bound <= largest_eigenvalues(F, points).min()
    plain = cb.BMI.eigenvalue(F, ends[:, 0, :2], ends[:, 0, 2:])._problem
    alone = sdp.relax(Relaxation(plain, strength).conic(plain.lower, plain.upper), Run())
    assert found[0].bound >= alone.bound - 1e-4


@pytest.mark.parametrize("method", ["global", "fukuda-kojima"])
def test_a_polynomial_cost_on_a_box_far_from_zero(method):
    """With ``y >= 1 / x``, the cost ``x**2 / 2e6 + 1e3 y`` is least at x = 1000."""
    model = Model()
    x, y = model.complicating("x", 300.0, 5000.0), model.scalar("y", 0, 0.01)
    problem = model.problem([positive_semidefinite(x * y - 1)], x * x * 5e-7 + 1e3 * y)
    solution = cb.solve(cb.BMI(problem), method, abs_gap=1e-3)
    assert solution.status == "optimal"
    assert solution.lower_bound <= 1.5 <= solution.value + 1e-12


@pytest.mark.parametrize("lie", ["inflates", "is negative", "is not a number", "is huge"])
def test_a_lying_stack_cannot_make_the_result_untrue(lie, monkeypatch):
    solve, rng, calls = batched.solve, np.random.default_rng(0), []

    def lying(*arguments):
        true = solve(*arguments)
        calls.append(lie)
        factor = {"inflates": 1.5, "is negative": -1, "is not a number": np.nan, "is huge": 1e100}
        z, *factors = (factor[lie] * rng.random(a.shape) * a for a in (true.z, *true.factors))
        return true._replace(ended=np.zeros(len(z), bool), z=z, factors=factors)

    monkeypatch.setattr(batched, "solve", lying)
    solution = cb.solve(cb.examples.three_by_three(), "tuan-apkarian", abs_gap=1e-3)
    assert calls and solution.status == "optimal"
    assert solution.lower_bound <= OPTIMUM <= solution.value + 1e-6


@settings(max_examples=40)
@given(seeds, st.sampled_from([0, 1e-12]))
def test_the_checked_bound_is_below_the_exact_one_when_terms_cancel(seed, radius):
    rng, exact = np.random.default_rng(seed), np.vectorize(Fraction, [object])
    forms = rng.integers(-2, 3, (2 + 2 * 3, 4))
    terms = rng.normal(size=(2, 2, 3)) * 10 ** rng.uniform(-3, 8, 3)
    terms, R, z = terms + terms.swapaxes(0, 1), rng.normal(size=(2, 2, 2)), rng.random(2)
    true = exact(terms) * (1 + Fraction(radius))
    paired = [(each @ each.T).ravel() @ true.reshape(4, 3) for each in exact(R)]
    product = np.concatenate([exact(z), *paired]) @ forms
    cost = product.astype(float)
    residual = exact(cost) - product
    least = residual[0] + np.minimum(residual[1:], 0).sum()
    (bound,) = lower_bounds(
        Enclosure(cost[None], np.zeros((1, 4))),
        sparse.csr_array(1.0 * forms),
        z[None],
        [Enclosure(terms[None, None], radius * abs(terms)[None, None])],
        [R[None, None]],
    )
    assert least - 1e-9 * abs(terms).sum() <= Fraction(bound) <= least


@pytest.mark.parametrize("ahead", [0, 1e9])
def test_edx_replaces_the_parent_child_by_child(ahead, monkeypatch):
    monkeypatch.setattr(genetic, "AHEAD_WORK", ahead)
    rng = np.random.default_rng(0)
    F, parents = random_data(rng), rng.uniform(-1, 1, (5, 3, 4))
    landscape = Landscape(cb.BMI.eigenvalue(F, (-1, 1), (-1, 1))._problem, False)
    found, _ = genetic.edx(landscape, parents, landscape(parents[:, 0]), np.random.default_rng(1))
    draws = np.random.default_rng(1).normal(size=(5, 30, 4))
    for (first, second, third), normals, end in zip(parents, draws, found, strict=True):
        for normal in normals:
            d = second - first
            across = np.eye(4) - np.outer(d, d) / (d @ d)
            distance = np.linalg.norm(across @ (third - first))
            child = np.clip(first + distance * 0.35 / 2 * across @ normal, -1, 1)
            old, new = largest_eigenvalues(F, np.array([first, child]))
            first = child if new < old else first
        assert end == pytest.approx(first)


@pytest.mark.parametrize("width", [1.0, 1e-3])
def test_the_lmi_individual_is_clarabels(width):
    rng = np.random.default_rng(2)
    problem = cb.BMI.eigenvalue(random_data(rng, 2, 2, 6), (-2, 2), (-2, 2))._problem
    families = rng.uniform(-1, 1, (3, 1, 4)) + width * rng.uniform(-1, 1, (3, 32, 4))
    found = Landscape(problem, True).lmi_individuals(families, Run())
    for family, individual in zip(families, found, strict=True):
        lower, upper = np.append(family.min(axis=0), -np.inf), np.append(family.max(axis=0), np.inf)
        relaxation = Relaxation(replace(problem, lower=lower, upper=upper), "mccormick")
        relaxed = relaxation.read(sdp.guess(relaxation.conic(lower, upper), Run()), lower, upper)
        assert individual == pytest.approx(np.append(relaxed.x, relaxed.y[:2]), abs=0.05 * width)
