"""Problems that are convex once one scalar is fixed, against closed forms."""

import math

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import ctrlbmi as cb

I = np.eye(2)


def lyapunov(shift, rate=1.0):
    """Feasible when `shift` is below `rate`, the decay rate of an oscillator."""
    A, P = rate * np.array([[-1.0, 2], [-2, -1]]), cp.Variable((2, 2), symmetric=True)
    return [P >> I, cb.strict((A.T @ P + P @ A + 2 * shift * P) / rate << 0)]


def solved(objective, constraints, **options):
    solution = cb.solve(cp.Problem(objective, constraints), **options)
    assert solution.status != "limit"
    assert all(np.max(each.violation()) <= 1e-9 for each in constraints)
    return solution


@settings(max_examples=2)
@given(st.sampled_from([1e-4, 1e4]), st.floats(1.5, 20), st.booleans())
def test_an_exponential_of_a_scalar_without_bounds_in_any_units(unit, rate, minimizing):
    h, sign = cp.Variable(), -1 if minimizing else 1
    objective = cp.Minimize(h) if minimizing else cp.Maximize(h)
    solution = solved(objective, lyapunov(cp.exp(sign * h / unit), rate))
    assert solution.value == h.value == pytest.approx(sign * unit * math.log(rate), rel=1e-4)
    assert (solution.status, solution.method, solution.gap) == ("local", "scan", math.inf)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_square_is_found_to_four_digits_in_any_units(unit):
    h = cp.Variable()
    solution = solved(cp.Maximize(h), lyapunov((h / unit) ** 2, 2.0))
    assert solution.value == pytest.approx(unit * 2**0.5, rel=1e-4)
    assert solution.upper_bound >= unit * 2**0.5


@pytest.mark.parametrize("inverse", [lambda h: 1 / h**2, lambda h: h**-2])
def test_both_branches_of_an_inverse_square(inverse):
    h = cp.Variable()
    solution = solved(cp.Minimize(cp.square(h + 0.1)), lyapunov(inverse(h), 4.0))
    assert h.value == pytest.approx(-0.5, rel=1e-4) and solution.lower_bound == -math.inf


@pytest.mark.parametrize("outer", [lambda x: x, lambda x: cp.exp(x / 100)])
@pytest.mark.parametrize("bounded", [False, True])
def test_a_feasible_set_in_two_pieces(outer, bounded):
    """h lies in (-1, 1) or in (6, 7.5)."""
    h = cp.Variable()
    shift = outer((h + 1) * (h - 1) * (h - 6) * (h - 7.5))
    rules = lyapunov(shift - outer(cp.Constant(0.0)) + 1) + [cp.abs(h) <= 10] * bounded
    solution = solved(cp.Maximize(h), rules)
    assert solution.value == pytest.approx(7.5, rel=1e-3) and solution.upper_bound >= 7.5


def test_a_feasible_set_that_is_narrower_than_any_grid():
    h, y = cp.Variable(), cp.Variable(2)
    rules = [cp.exp(h) * y >= 20.08, cp.exp(h) * y <= 20.09, y == 1]
    assert solved(cp.Minimize(h), rules).value == pytest.approx(math.log(20.08), rel=2e-5)


@pytest.mark.parametrize("size", [cp.sum, cp.norm1])
def test_an_objective_in_other_variables(size):
    """exp(h) / h**2 is least at h = 2. A norm's coefficient is read afresh for each h."""
    h, y = cp.Variable(pos=True), cp.Variable(2)
    solution = solved(cp.Minimize(cp.exp(h) * size(y)), [y >= 1 / h**2, h >= 1, h <= 5.3])
    assert solution.value == pytest.approx(math.e**2 / 2, rel=1e-5)
    assert h.value == pytest.approx(2, rel=1e-2) and y.value == pytest.approx(h.value**-2)


def test_a_polynomial_objective_with_two_valleys_and_no_bounds():
    h, y = cp.Variable(), cp.Variable()
    solution = solved(cp.Minimize(y), [(1 + h**2) * y >= (h**2 - 1) * (h - 30) * (h - 40)])
    grid = np.linspace(-5, 50, 550001)
    values = (grid**2 - 1) * (grid - 30) * (grid - 40) / (1 + grid**2)
    assert solution.value == pytest.approx(values.min(), rel=1e-4)


def test_the_end_of_the_range_is_optimal_and_no_point_is_not_infeasible():
    h = cp.Variable(name="h")
    solution = solved(cp.Maximize(h), [*lyapunov(cp.log(h)), h <= 2])
    assert (solution.status, solution.variables["h"]) == ("optimal", 2)
    y = cp.Variable()
    solution = cb.solve(cp.Problem(cp.Maximize(h), [cp.exp(h) * y >= 1, y <= 0, h >= 0, h <= 1]))
    assert (solution.status, h.value) == ("unknown", None)


def test_a_point_outside_an_atoms_domain_is_not_returned():
    h, y = cp.Variable(), cp.Variable()
    solution = solved(cp.Minimize(y), [y >= cp.inv_pos(h) * (y / 2 + 1), y >= 1, h >= -4, h <= 1])
    assert (solution.value, h.value) == (pytest.approx(2), 1)


def test_a_pinned_scalar_and_a_problem_with_no_cost():
    h = cp.Variable()
    assert solved(cp.Minimize(0), [*lyapunov(cp.exp(h)), h == -0.123]).status == "feasible"
    assert h.value == pytest.approx(-0.123)


def test_what_one_scalar_does_not_make_convex_is_refused():
    h, y, z = cp.Variable(), cp.Variable(2), cp.Variable(2)
    with pytest.raises(cb.InputError, match="one scalar"):
        cb.solve(cp.Problem(cp.Minimize(cp.exp(h) * (y @ z))))
    with pytest.raises(cb.InputError, match="method='auto'"):
        cb.solve(cp.Problem(cp.Maximize(h), lyapunov(cp.exp(h))), "global")
    with pytest.raises(cb.InputError, match="not symmetric"):
        cb.solve(cp.Problem(cp.Maximize(h), [cp.exp(h) * cp.Variable((2, 2)) << I]))


def test_a_delay_with_no_sign_prints_nothing(capfd):
    """dx = -x(t - h), by Jensen's inequality, is proved stable up to the root of two."""
    h, p, r, q = (cp.Variable() for _ in range(4))
    now, late = np.eye(2)[:, :, None]
    M = q * (now @ now.T - late @ late.T) - p * (now @ late.T + late @ now.T)
    M += h**2 * r * (late @ late.T) - r * ((now - late) @ (now - late).T)
    solution = solved(cp.Maximize(h), [M << -1e-5 * I, p >= 1e-5, r >= 1e-5, q >= 1e-5])
    assert solution.value == pytest.approx(2**0.5, rel=1e-3)
    assert capfd.readouterr() == ("", "")


def test_a_coefficient_that_underflows_is_not_a_ray():
    h, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    rules = [y * cp.exp(-h) <= cp.exp(-h), h >= 0, h <= 1000]
    solution = solved(cp.Maximize(y), rules)
    assert solution.status == "local" and solution.value == pytest.approx(1)
    assert cb.solve(cp.Problem(cp.Maximize(z), [*rules, z >= y])).status == "unbounded"


def test_a_point_that_holds_only_by_cancellation_gives_way_to_one_inside():
    h, y = cp.Variable(), cp.Variable()
    solution = solved(cp.Maximize(y), [(cp.exp(h) - 1) * y <= h, h >= 1e-20, h <= 1])
    assert 0.999 < solution.value <= 1


def test_the_scalar_is_the_one_whose_every_value_leaves_a_convex_problem():
    """A negative y leaves one too."""
    h, y = cp.Variable(), cp.Variable()
    solution = solved(cp.Minimize(y), [h == 2, y * cp.exp(h) >= 1])
    assert solution.value == pytest.approx(math.exp(-2))


def test_a_range_of_one_value_is_not_infeasible_without_a_proof():
    h, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    rules = [h >= 1, h <= 1, cp.exp(y) <= h * z, z <= 1e-30]
    assert cb.solve(cp.Problem(cp.Minimize(h), rules), time_limit=0.6).lower_bound <= 1


def test_a_feasibility_problem_has_the_bound_zero():
    h, y = cp.Variable(), cp.Variable()
    found = cb.solve(cp.Problem(cp.Minimize(0), [cp.exp(h) * y >= 3, y <= 1, h <= 2, h >= -2]))
    assert (found.method, found.value, found.lower_bound) == ("scan", 0, 0)
    assert np.exp(h.value) * y.value >= 3
