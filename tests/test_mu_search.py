"""The parts of the search by scalings, against closed forms and differences."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from ctrlbmi.methods.robust.dk import dk_iteration
from ctrlbmi.methods.robust.fitting import fits
from ctrlbmi.methods.robust.levels import ScaledProblem
from ctrlbmi.models.system import System, to_disc
from ctrlbmi.problem.evaluation.scalings import BlockStructure
from ctrlbmi.problem.views import View
from ctrlbmi.runtime.run import Run

BLOCKS = st.lists(st.tuples(*[st.integers(1, 2)] * 3), max_size=3)


@given(BLOCKS, st.integers(0, 99))
def test_the_scaled_norm_of_a_matrix_of_rank_one_is_its_mu(blocks, seed):
    structure, rng = BlockStructure([*blocks, (1, 2, 1)]), np.random.default_rng(seed)
    a, b, mu = [], [], 0.0
    for copies, outputs, inputs in structure.blocks:
        left, right = (rng.normal(size=(copies, n, 2)) @ [1, 1j] for n in (inputs, outputs))
        unit = 10 ** rng.uniform(-4, 4)
        a, b = [*a, *left.ravel() * unit], [*b, *right.ravel() / unit]
        mu += np.linalg.norm(right.T @ left, "nuc")
    assert structure.best(np.outer(a, b)[None], 500.0).gains.max() == pytest.approx(mu, rel=2e-3)


@pytest.mark.parametrize(("dt", "delay"), [(0, 0), (0, 0.3), (0.01, 0), (0.01, 30)])
def test_the_gradient_of_the_scaled_peak(dt, delay):
    rng, structure = np.random.default_rng(1), BlockStructure([(2, 1, 1), (1, 2, 1), (1, 1, 2)])
    M = 0.3 * rng.normal(size=(10, 10))
    M[:3, :3] -= 2 * np.eye(3)
    system = to_disc(System.from_matrix(M, 3, 0), dt) if dt else System.from_matrix(M, 3, 0)
    system = (
        System.from_matrix(system.matrix, 4, dt) if delay else system.channel(range(6), range(6))
    )
    view = View.of_delayed(system, (0, 0, 0, delay)[: system.order], 1, 1, 2, None)
    problem, memory = ScaledProblem(lambda _: view, ((),), structure, False), {}

    def term(K):
        at = problem.iterate(System.from_matrix(K, 1, dt), 3.0, memory)
        return problem.criterion(3.0).terms(at, np.inf, 30.0)[0]

    K, change = np.array([[0.5 if dt else -1, 0.2], [0.3, 0.1]]), rng.normal(size=(2, 2))
    slope = np.vdot(term(K).gradient(), change)
    up, down = (term(K + step * change).value for step in (1e-3, -1e-3))
    assert slope == pytest.approx((up - down) / 2e-3, rel=5e-3)


@given(st.floats(-4, 6), st.floats(-6, 6))
def test_a_fit_recovers_a_magnitude_in_any_units(speed, gain):
    omega = np.geomspace(1e-3, 1e3, 80)
    s = 1j * omega
    wanted = 10**gain * abs((s + 0.05) * (s + 40) / ((s + 0.7) * (s + 3)))
    system, logarithm = list(fits(omega * 10**speed, np.log(wanted), np.ones(80), 3))[-1]
    assert abs(system.at(s * 10**speed)[:, 0, 0]) == pytest.approx(wanted, rel=0.02)
    assert np.exp(logarithm) == pytest.approx(wanted, rel=0.02)
    for A in (system.A, system.A - system.B @ system.C / system.D):
        assert np.linalg.eigvals(A).real.max() < 0


def test_dk_iteration_gains_on_its_first_step():
    # G = (1 + 0.3 delta) / (s + 1), with delta's signals in bad units; 1 / (s + 0.1) on the error.
    M = [
        [-1, 0, 1e-2, 0, 1],
        [-1, -0.1, 0, 1, 0],
        [0, 0, 0, 0, 30],
        [0, 1, 0, 0, 0],
        [-1, 0, 0, 1, 0],
    ]
    view = View.of_delayed(System.from_matrix(np.array(M), 2, 0), (0, 0), 1, 1, 1, None)
    steps = dk_iteration(
        ScaledProblem(lambda _: view, ((),), BlockStructure([(1, 1, 1)] * 2), True), Run()
    )
    s = 1j * np.geomspace(1e-4, 1e5, 3000)
    L = steps[0].K.at(s)[:, 0, 0] / (s + 1)
    assert steps[0].value == pytest.approx(
        ((abs(1 / (s + 0.1)) + abs(0.3 * L)) / abs(1 + L)).max(), rel=2e-3
    )
    assert steps[0].value <= 0.3 * 1.1 < 1 < steps[-1].value  # mu is at least 0.3 where T is near 1
