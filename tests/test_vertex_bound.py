"""The vertex bound where floating point is short of digits, against 60-digit arithmetic."""

import control
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import minimize_scalar
from systems import seeds, specification

import ctrlbmi as cb
from ctrlbmi.analysis.channels import Channel
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods.exhaustive.boxes import FactoredHulls
from ctrlbmi.methods.exhaustive.coordinates import Coordinates
from ctrlbmi.methods.exhaustive.fractional import fractional_of
from ctrlbmi.methods.exhaustive.rounding import minors
from ctrlbmi.methods.exhaustive.sources import sources_of
from ctrlbmi.methods.exhaustive.vertex_bound import VertexBound
from ctrlbmi.models.plant import generalized_plant
from ctrlbmi.problem.blocks.parametrization import FreeEntries
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.proofs.gain_box import is_never_stable

NORM = Channel("hinf", (0,), (0,))
POLES = {
    "plain": lambda rng, n: -(10 ** rng.uniform(-1, 1.5, n)),
    "eight decades": lambda rng, n: -(10 ** rng.uniform(-4, 4, n)),
    "near-integrator": lambda rng, n: -(10 ** np.r_[rng.uniform(-12, -6), 4 * rng.random(n - 1)]),
    "repeated": lambda rng, n: np.full(n, -(10 ** rng.uniform(-1, 1))),
}


def engineers_loop(rng, poles, dt, coordinates):
    """A plant with signals in any units and perhaps D22, and a modest gain."""
    n, m = rng.integers(2, 5), rng.integers(1, 4)
    p = POLES[poles](rng, n)
    p = np.exp(p * dt) if dt else p
    A, T = np.diag(p) + (dt or 1) * np.eye(n, k=1), rng.normal(size=(n, n))
    if coordinates == "companion":
        A = np.vstack([-np.poly(p)[1:], np.eye(n)[:-1]])
    elif coordinates == "mixed":
        A = T @ A @ np.linalg.inv(T)
    B, C = rng.normal(size=(n, m + 1)), rng.normal(size=(m + 1, n))
    B /= abs(C @ np.linalg.solve((np.exp(0.3j * dt) if dt else 0.3j) * np.eye(n) - A, B)).max()
    D = 0.1 * rng.normal(size=(m + 1, m + 1)) * rng.integers(2)
    u, y = np.c_[np.ones(2), 10 ** rng.uniform(-6, 6, (2, m))]
    plant = cb.Plant.from_system(control.ss(A, B * u, y[:, None] * C, np.outer(y, u) * D, dt), m, m)
    K = rng.normal(size=(m, m)) * 10 ** rng.uniform(-9 if poles == "near-integrator" else -2, -1)
    return plant, K / np.outer(u[1:], y[1:])


@mpmath.workdps(60)
def growth_and_norm(plant, K):
    """The norm is the highest peak of a sweep that takes in every resonance."""
    b = {name: mpmath.matrix(M.tolist()) for name, M in generalized_plant(plant).blocks.items()}
    gain = mpmath.matrix(K.tolist())
    gain = (mpmath.eye(len(K)) - gain * b["D22"]) ** -1 * gain
    A, B = b["A"] + b["B2"] * gain * b["C2"], b["B1"] + b["B2"] * gain * b["D21"]
    C, D = b["C1"] + b["D12"] * gain * b["C2"], b["D11"] + b["D12"] * gain * b["D21"]
    poles, V = mpmath.eig(A)
    growth = max((mpmath.log(p) / plant.dt if plant.dt else p).real for p in poles)
    if growth >= 0:
        return float(growth), np.inf
    seen, excited = C * V, V**-1 * B
    residues = [seen[k] * excited[k] for k in range(A.rows)]

    def magnitude(logarithm):
        s = 1j * mpmath.exp(logarithm)
        s = (1 + s) / (1 - s) if plant.dt else s
        return float(abs(D[0] + sum(r / (s - p) for r, p in zip(residues, poles, strict=True))))

    rates = [complex((p - 1) / (p + 1) if plant.dt else p) for p in poles]
    corners = np.log([abs(rate) for rate in rates] + [abs(r.imag) + 1e-40 for r in rates])
    sweep = np.arange(corners[: A.rows].min() - 4, corners.max() + 4, 0.4)
    grid = np.unique(np.r_[corners, -80, 60, sweep].round(9))
    gains = [magnitude(x) for x in grid]
    peaks = [
        -minimize_scalar(lambda x: -magnitude(x), bounds=grid[[k - 1, k + 1]]).fun
        for k in range(1, len(grid) - 1)
        if max(gains[k - 1], gains[k + 1], 0.7 * max(gains)) < gains[k]
    ]
    return float(growth), max(gains + peaks)


def bound_on(plant, objective, tunable, target, reference=None):
    """What is proved of a whole box of gains, from polynomials about its centre or a reference."""
    wanted = specification((generalized_plant(plant).balanced(),), objective)
    problem, controller = DesignProblem(wanted, (tunable,), Gap(), 0), fractional_of(tunable)
    centre = (tunable.lower + tunable.upper) / 2
    coordinates = Coordinates.of(controller, centre if reference is None else reference, 1)
    with np.errstate(all="ignore"):
        step = VertexBound(coordinates, sources_of(problem, controller, coordinates), not objective)
        return step.bounded(step.roots(), target)[0].bounds[0]


def bounds_near(plant, K, growth, norm, reference=None):
    """What is proved of a tiny box around K, when a little more than the truth is asked for."""
    tunable = FreeEntries(0, plant.dt, K - 1e-8 * abs(K), K + 1e-8 * abs(K))
    targets = (growth + 1e-3 * abs(growth), growth - 0.1 * abs(growth), 0.0)
    rates = [bound_on(plant, None, tunable, target, reference) for target in targets]
    return max(rates), bound_on(plant, NORM, tunable, 1.001 * norm, reference)


@pytest.mark.parametrize("dt", [0, 1e-3, 1e-4])
@settings(max_examples=30)
@given(seeds, st.sampled_from(list(POLES)), st.sampled_from(["triangular", "mixed", "companion"]))
def test_no_bound_is_above_the_truth(dt, seed, poles, coordinates):
    plant, K = engineers_loop(np.random.default_rng(seed), poles, dt, coordinates)
    growth, norm = growth_and_norm(plant, K)
    reference = K.ravel() * [1, 0, -3, 1e3][seed % 4]
    growth_bound, norm_bound = bounds_near(plant, K, growth, norm, reference)
    assert growth_bound <= growth
    assert norm_bound <= norm * (1 + 1e-6)


@pytest.mark.parametrize("dt", [0, 1e-4])
@pytest.mark.parametrize("poles", ["plain", "repeated"])
@settings(max_examples=5)
@given(seed=seeds)
def test_the_errors_cost_a_well_conditioned_loop_nothing(dt, poles, seed):
    plant, K = engineers_loop(np.random.default_rng(seed), poles, dt, "mixed")
    growth, norm = growth_and_norm(plant, K)
    growth_bound, norm_bound = bounds_near(plant, K, growth, norm)
    assert growth_bound >= growth - 0.11 * abs(growth)
    assert norm_bound >= 0.999 * norm


@pytest.mark.parametrize(("friction", "answer"), [(0, True), (-1e-30, True), (1e-30, None)])
def test_an_undamped_mass_is_ruled_out_exactly(friction, answer):
    A, B, C = np.array([[0, 1], [-1, -friction]]), np.eye(2)[:, 1:], np.eye(2)[:1]
    ends = np.array([[-5.0]]), np.array([[0.5]])
    assert is_never_stable(A, B, C, *ends, discrete=False) is answer
    assert is_never_stable(A, B, C, *ends, discrete=False, decay=1e-30)
    assert is_ruled_out(cb.Plant(A, B, B, C, C), ends) is bool(answer)


def is_ruled_out(plant, bounds):
    try:
        cb.stabilize(plant, order=0, bounds=bounds, method="global", starts=1, time_limit=0.3)
    except cb.DesignError as error:
        return isinstance(error, cb.InfeasibleError)
    return False


@pytest.mark.parametrize(("product", "answer"), [(1, True), (1 - 2.0**-53, None)])
def test_a_sampled_undamped_mass_is_ruled_out_exactly(product, answer):
    A, B, C = np.array([[0, 1], [-product, 1]]), np.eye(2)[:, 1:], np.eye(2)[1:]
    ends = np.array([[-0.5]]), np.array([[0.5]])
    assert is_never_stable(A, B, C, *ends, discrete=True) is answer
    assert is_ruled_out(cb.Plant(A, B, B, C, C, dt=1), ends) is bool(answer)


@pytest.mark.parametrize("dt", [0.1, 1e-4])
@pytest.mark.parametrize("design", [cb.stabilize, cb.hinfsyn])
def test_no_gain_stabilizes_a_sampled_double_integrator(design, dt):
    B, C = [dt**2 / 2, dt], [1, 0]
    plant = cb.Plant([[1, dt], [0, 1]], B, B, C, C, dt=dt)
    with pytest.raises(cb.InfeasibleError, match="no static gain within the bounds"):
        design(plant, order=0, bounds=(-7, 10), method="global", starts=1)


@settings(max_examples=200)
@given(seeds, st.booleans())
def test_a_box_that_is_ruled_out_holds_no_stable_gain(seed, discrete):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 4)
    A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, 1)), rng.normal(size=(2, n))
    lower, upper = np.sort(rng.normal(size=(2, 1, 2)), axis=0)
    poles = np.linalg.eigvals(A + B @ rng.uniform(lower, upper, (200, 1, 2)) @ C)
    is_stable = (abs(poles) < 1 if discrete else poles.real < 0).all(axis=1)
    assert not (is_stable.any() and is_never_stable(A, B, C, lower, upper, discrete=discrete))


def test_the_box_follows_gains_that_cancel_a_feedthrough():
    """The projection takes a corner of this box further from the centre than the box is wide."""
    direction = np.array([0.92, 0.38]) / np.hypot(0.92, 0.38)
    cancel = np.arange(2), np.outer(direction, direction), np.zeros(2)
    tunable = FreeEntries(0, 0, -np.ones((1, 2)), np.ones((1, 2)), cancel)
    plant = cb.Plant(1.1, 1, 1, 1, [[1], [0]])
    assert 1.1 + tunable.matrix(-np.ones(2))[0, 0] < 0
    assert bound_on(plant, None, tunable, 0.0) < 0


def separate_loops(signs, units=0):
    """Loops ``x' = sign x + w + u`` with z = x, and gains in units from 10**-units to 10**units.

    Under a gain k, the norm of one is ``1 / (-sign - k)``. Also returns each gain's unit.
    """
    I, scales = np.eye(len(signs)), np.logspace(-units, units, len(signs))
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=I.shape))[0]
    plant = cb.Plant(Q * signs @ Q.T, Q, Q * scales, Q.T, Q.T)
    return plant, np.diag(1 / scales)


@pytest.mark.parametrize(("count", "units"), [(4, 6), (7, 6), (12, 0)])
def test_many_diagonal_gains_are_proved_in_any_units(count, units):
    plant, unit = separate_loops(-np.linspace(1, 3, count), units)
    options = {"mask": unit != 0, "bounds": (-0.1 * unit, 0.1 * unit), "starts": 1}
    design = cb.hinfsyn(plant, order=0, method="global", **options)
    assert design.status == "optimal"
    assert 0.99 / 1.1 <= design.lower_bound <= 1 / 1.1


def test_eleven_diagonal_gains_are_proved_too_small():
    plant, unit = separate_loops(np.r_[1, -np.linspace(1.5, 3, 10)])
    with pytest.raises(cb.InfeasibleError, match="it is proved"):
        cb.stabilize(plant, order=0, mask=unit, bounds=(-0.3, 0.3), method="global", starts=1)


@pytest.mark.parametrize("mask", [np.eye(7), np.ones((3, 4))])
def test_factored_hulls_give_the_polynomials_at_the_vertices(mask):
    rng, count = np.random.default_rng(0), int(mask.sum())
    controller = fractional_of(FreeEntries(0, 0, -mask, mask))
    coordinates = Coordinates.of(controller, np.zeros(count), 1)
    lower, upper = np.sort(rng.normal(size=(2, 3, count)), axis=0)
    table, scales = rng.normal(size=(2, 2, 4, len(coordinates.products))), rng.random(2**count) + 1
    hulls = coordinates.hulls(lower, upper).over(scales).take([2, 0])
    gains = np.where(coordinates.corners, upper[[2, 0], :, None], lower[[2, 0], :, None])
    X = np.stack([gains[:, each].prod(axis=1) for each in coordinates.products], axis=1) / scales
    assert isinstance(hulls, FactoredHulls)
    assert np.allclose(hulls.first(40), X[:, :40])
    assert np.allclose(hulls.values(table), table @ X[:, None])
    assert np.allclose(hulls.errors(abs(table)), abs(table) @ abs(X[:, None]))


@settings(max_examples=15)
@given(seeds, st.integers(3, 7), st.booleans())
def test_the_errors_of_large_minors_are_true_and_small_in_any_units(seed, rank, is_triangular):
    rng, subsets = np.random.default_rng(seed), [(0, 2, 3, 5, 6), tuple(range(7))]
    G = rng.normal(size=(7, rank)) @ (rng.normal(size=(rank, 7, 2)) @ [1, 1j])
    G, units = np.triu(G) if is_triangular else G, 10 ** rng.uniform(-8, 8, (2, 7))
    H = G * np.outer(*units)
    values, errors = minors(H[None], 1e-15 * abs(H[None]), subsets)
    for rows, value, error in zip(subsets, values[0], errors[0], strict=True):
        moved = 1 + 1e-15 * mpmath.mpf(0.99)
        with mpmath.workdps(200):
            truth = mpmath.det(mpmath.matrix(H[np.ix_(rows, rows)].tolist()) * moved)
            assert abs(truth - value) <= error
        assert error <= 1e-7 * abs(G).max() ** len(rows) * units[:, rows].prod()
