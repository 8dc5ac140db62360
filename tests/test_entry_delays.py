"""A delay for each entry must not add an unstable mode that no controller moves."""

import control
import numpy as np
import pytest

import ctrlbmi as cb

ONES = [[[1], [1]], [[1], [1]]]


def by_entries(den, delays, points, dt=0):
    def entry(p, time):
        late = points ** -round(time / dt) if dt else np.exp(-points * time)
        return late / np.polyval(p, points)

    return [list(map(entry, *pair)) for pair in zip(den, delays, strict=True)]


@pytest.mark.parametrize("is_transposed", [False, True])
def test_an_integrating_row_or_column_keeps_one_integrator(is_transposed):
    den, delays = [[[1, 1, 0], [1, 2, 0]], [[1, 1], [1, 2]]], np.array([[0, 0], [0.3, 0.5]])
    if is_transposed:
        den, delays = [list(column) for column in zip(*den, strict=True)], delays.T
    G, points = cb.tf(ONES, den, delay=delays), 1j * np.array([0.1, 1, 7])
    assert np.allclose(G(points), by_entries(den, delays, points))
    assert cb.verify(G, np.diag([-0.1, 0.0])).stable


def test_a_sampled_matrix_keeps_one_copy_of_a_shared_pole():
    den, delays = [[[1, -1]] * 2] * 2, [[0.4, 0.2], [0.1, 0.3]]
    G, points = cb.tf(ONES, den, 0.1, delay=delays), np.exp(1j * np.array([0.1, 1, 3]))
    assert np.allclose(G(points), by_entries(den, delays, points, 0.1))
    assert max(abs(np.roots([1, -1, 0, 0, 0, 0.05]))) < 1
    assert cb.verify(G, np.diag([-0.05, 0.0])).stable


def test_a_mode_that_one_input_misses_is_not_copied():
    A, B = [[0, 1], [1, 0]], [[1, 1], [1, -1]]  # the second input reaches only the pole at -1
    G = cb.ss(A, B, np.eye(2), np.zeros((2, 2)), delay=[[0, 0.1], [0.2, 0.1]])
    assert cb.verify(G, np.diag([-2.0, 0.0])).stable


def test_a_system_keeps_its_own_hidden_mode():
    A, B, C = [[0, 1], [1, 0]], [[1, 2], [-1, -2]], np.eye(2)
    G = cb.ss(A, B, C, np.zeros((2, 2)), delay=[[0, 0.1], [0.2, 0.1]])
    assert not cb.verify(G, np.diag([-2.0, 0.0])).stable


def test_a_copy_that_cannot_be_avoided_is_refused():
    with pytest.raises(cb.InputError, match="share the unstable pole at s = 0"):
        cb.tf(ONES, [1, 0], delay=[[1, 2], [0.5, 0.3]])


@pytest.mark.filterwarnings("ignore:using ss")
def test_python_control_does_not_take_a_model_for_a_nonlinear_system():
    with pytest.raises(cb.InputError, match="nominal"):
        control.ss(cb.tf(1, [1, 1]))
    assert control.nlsys(lambda t, x, u, p: -x, states=1, inputs=1).nstates == 1
