"""The builder for uncertain plants, against grids of the box and closed forms."""

import itertools

import numpy as np
import pytest
from systems import gain, loop_of, reference_norm

import ctrlbmi as cb

k, m = cb.Uncertain("k", 1, 9), cb.Uncertain("m", 0.8, 1.5, nominal=1)
spring = cb.Plant(A=[[0, 1], [-k, 0]], B1=[0, 1], B2=[0, 1], C1=[1, 0], C2=[0, 1])


def solved(plant, *args, **options):
    form = cb.builders.robust_output_feedback(plant, *args, **options)
    solution = cb.solve(form.bmi, "local", starts=1, time_limit=20)
    return solution, form.controller(solution) if solution.variables else None


@pytest.mark.parametrize("lyapunov", ["affine", "vertex"])
def test_it_succeeds_where_no_constant_matrix_exists(lyapunov):
    _, K = solved(spring, decay=0.2, bounds=(-1, 1), lyapunov=lyapunov)
    for value in np.linspace(1, 9, 9):
        assert np.roots([1, -K.D[0, 0], value]).real.max() < -0.2
    # Two stable matrices of order 2 share none if their product has a negative eigenvalue.
    for damping in np.linspace(0.01, 1, 30):
        first, second = (np.array([[0, 1], [-value, -damping]]) for value in (1, 9))
        products = np.linalg.eigvals(first @ second)
        assert not products.imag.any() and products.real.max() < 0


def test_a_constant_matrix_needs_the_damping_of_the_circle_criterion():
    assert solved(spring, bounds=(-1.9, -1.9), lyapunov="constant")[1] is None
    assert solved(spring, bounds=(-2.1, -2.1), lyapunov="constant")[1] is not None


def test_an_instability_between_stable_vertices_is_not_missed():
    plant = cb.Plant(A=[[0.1 - (k - 4) ** 2]], B2=1, C2=1)
    assert solved(plant, bounds=(-0.05, -0.05), lyapunov="vertex")[1] is None
    assert solved(plant, bounds=(-0.2, -0.2), lyapunov="vertex")[1] is not None


@pytest.mark.parametrize("dt", [0, 0.2])
def test_the_level_bounds_the_norm_on_the_box(dt):
    A, B = np.array([[0, 1], [-(1 + k / 9) / m, -0.3 / m]]), np.array([0, 1 / m])
    A, B = (np.eye(2) + dt * A, dt * B) if dt else (A, B)
    plant = cb.Plant(A, B, B, [[1, 0], [0, 0]], [0, 1], D12=[0, 1], D22=0.05 * m, dt=dt)
    solution, K = solved(plant, norm="hinf", decay=0.05, bounds=(-3, 0))
    grid = itertools.product(np.linspace(1, 9, 3), np.linspace(0.8, 1.5, 3))
    worst = max(reference_norm(loop_of(plant.at(k=a, m=b), K)) for a, b in grid)
    assert worst <= solution.value <= 1.1 * worst


@pytest.mark.parametrize(("dt", "pole"), [(0, -1), (1, 0.5)])
def test_dynamics_give_the_worst_gain_of_a_lag(dt, pole):
    a, delta = cb.Uncertain("a", pole - 0.1, pole + 0.1), cb.UncertainDynamics("delta", (1, 2))
    G = cb.tf(1, [1, -a], dt) * (1 + delta * np.array([[0.3], [0.4]]))
    plant = cb.Plant.from_system(np.ones((2, 1)) * G * np.ones((1, 2)), 1, 1)
    solution, _ = solved(plant, norm="hinf", bounds=(0, 0))
    assert solution.value == pytest.approx(1.5 / (dt - pole - 0.1), rel=1e-3)


def test_a_dynamic_controller_for_a_model():
    G = cb.tf(1, [m, 0, 0])
    form = cb.builders.robust_output_feedback(G, 1, decay=0.1)
    K = form.controller(cb.solve(form.bmi, "local", starts=1, time_limit=20))
    assert K.nstates == 1
    assert all(cb.verify(G.at(m=x), K).poles.real.max() < -0.1 for x in np.linspace(0.8, 1.5, 5))


def test_a_certain_plant_gets_its_own_norm():
    plant = spring.nominal
    solution, _ = solved(plant, norm="hinf", bounds=(-1, -1))
    assert solution.value == pytest.approx(reference_norm(loop_of(plant, gain(-1, 0))), rel=1e-3)


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (lambda: cb.tf(k, [1, 1], delay=1), {}, "delays"),
        (lambda: cb.tf(k, [1, 1]), {"norm": "hinf"}, "no norm"),
        (lambda: spring, {"level": 1}, "needs a norm"),
        (lambda: spring, {"lyapunov": "cubic"}, "affine"),
        (lambda: cb.tf(1, [1, 1]) * cb.UncertainDynamics("d"), {"decay": 1}, "arbitrarily slow"),
        (lambda: cb.Plant(A=[[k * cb.Parameter("p", 1, 2)]], B2=1, C2=1), {}, "no value for 'p'"),
        (lambda: cb.tf(1, [1, *(cb.Uncertain(f"a{j}", 1, 2) for j in range(9))]), {}, "too many"),
    ],
)
def test_bad_input(plant, options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.builders.robust_output_feedback(plant(), **options)
