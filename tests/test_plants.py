import pickle

import control
import numpy as np
import pytest
from hypothesis import given
from systems import random_plant, seeds

import ctrlbmi as cb

GOOD = {"A": np.eye(2), "B1": [[1], [0]], "B2": [[0], [1]], "C1": [[1, 0]], "C2": [[0, 1]]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B2": np.ones((3, 1))}, "B2 has 3 rows, but A is 2 x 2"),
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"D12": np.ones((1, 2))}, "D12 has 2 columns, but B2 is 2 x 1"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A has NaN at index \(0, 1\)"),
        ({"C1": [[np.inf, 0]]}, "C1 has an infinite entry"),
        ({"A": [[1, 2], [3]]}, "different lengths"),
        ({"A": 1j * np.eye(2)}, "complex"),
        ({"B1": "ones"}, "B1 must hold real numbers"),
        ({"B2": None}, "no control input"),
        ({"dt": -1}, "dt must be"),
        ({"inputs": ["w"]}, "inputs must be 2 names"),
        ({"outputs": ["z", "z"]}, "names must differ"),
        ({"B": 1}, "no keyword 'B'; the valid ones are A, B1"),
    ],
)
def test_bad_blocks(change, message):
    with pytest.raises(cb.InputError, match=message):
        cb.Plant(**GOOD | change)


def test_a_plant_is_immutable_and_owns_its_data():
    A = np.eye(2)
    plant = cb.Plant(**GOOD | {"A": A})
    A[0, 0] = 5
    assert plant.A[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        plant.D11[0, 0] = 1
    with pytest.raises(AttributeError):
        plant.dt = 1


def test_vectors_become_the_rows_and_columns_that_fit():
    plant = cb.Plant(A=-1, B1=[1, 2], B2=3, C1=[4, 5, 6], C2=7, D12=[0, 0, 1], D21=[0, 1], D11=0)
    shapes = [getattr(plant, name).shape for name in ("B1", "C1", "D11", "D12", "D21")]
    assert shapes == [(1, 2), (3, 1), (3, 2), (3, 1), (1, 2)]


@given(seeds)
def test_a_system_goes_in_and_comes_out(seed):
    plant = random_plant(np.random.default_rng(seed), nu=2, dt=0.1, zero=())
    again = cb.Plant.from_system(plant.to_system(), 1, 2)
    assert np.array_equal(again.D22, plant.D22)
    assert np.array_equal(again.B1, plant.B1)
    assert (again.dt, again.inputs) == (0.1, ("w[0]", "w[1]", "u[0]", "u[1]"))


@pytest.mark.parametrize(("numerators", "states"), [([[1, 2], [3, 6]], 2), ([[1, 2], [3, 4]], 4)])
def test_shared_poles_of_a_transfer_matrix_appear_once(numerators, states):
    G = control.tf([[[n] for n in row] for row in numerators], [[[1, 1, -2]] * 2] * 2)
    plant = cb.Plant.from_system(G, 2, 2)
    assert plant.nstates == states
    assert plant.to_system()(1j) == pytest.approx(G(1j))
    assert cb.stabilize(G).value < 0


def test_a_stiff_transfer_function_keeps_its_modes():
    s = control.tf("s")
    G = (s + 2e-4) * 1e6 / ((s + 1e-4) * (s + 1) * (s + 1e6))
    assert cb.Plant.from_system(G, 1, 1).nstates == 3
    assert cb.hinf_norm(G) == pytest.approx(2, rel=1e-6)


def test_bad_systems():
    with pytest.raises(cb.InputError, match="improper"):
        cb.stabilize(control.tf([1, 0, 0], [1, 1]))
    with pytest.raises(cb.InputError, match="nmeas is 3, but the system has 1 output"):
        cb.Plant.from_system(control.tf(1, [1, 1]), 3, 1)
    with pytest.raises(cb.InputError, match="nmeas and ncon"):
        cb.hinfsyn(cb.examples.two_mass().to_system())


def test_parameters():
    k, m = cb.Parameter("k", 4, 12), cb.Parameter("m", 3, 5)
    plant = pickle.loads(pickle.dumps(cb.examples.mass_spring_damper(k, 1, m)))
    assert plant.parameters == (k, m)
    assert plant.at(k=8).at(m=4).A.tolist() == [[0, 1], [-2, -0.25]]
    for action, message in [
        (lambda: plant.at(c=1), "no parameter 'c'"),
        (lambda: plant.at(m=0), "divides by zero"),
        (lambda: cb.hinfsyn(plant), r"plant.at\(k=..., m=...\)"),
        (lambda: cb.Parameter("k", 2, 1), "empty"),
        (lambda: cb.examples.mass_spring_damper(k**0.5), "not polynomial or rational"),
        (lambda: cb.examples.mass_spring_damper(k, cb.Parameter("k", 0, 1)), "named 'k'"),
    ]:
        with pytest.raises(cb.InputError, match=message):
            action()
