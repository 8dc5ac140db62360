"""Each gradient of the tuner, against central differences of the value that it belongs to."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from systems import changed, random_plant, reference_norm, seeds, specification

import ctrlbmi as cb
from ctrlbmi.analysis.channels import Channel
from ctrlbmi.analysis.modes import Modes
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.goals.integral_action import FilterTime, IntegralAction
from ctrlbmi.methods.nonsmooth import cost as costs
from ctrlbmi.methods.nonsmooth.cost import Cost, Target
from ctrlbmi.methods.nonsmooth.scaling import VariableScaling
from ctrlbmi.models.family import Family
from ctrlbmi.models.plant import generalized_plant
from ctrlbmi.problem.blocks.parametrization import FreeEntries
from ctrlbmi.problem.blocks.structures import Socket, parametrizations_of
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.diagrams.tuning import Tuning
from ctrlbmi.problem.evaluation import modal
from ctrlbmi.problem.plant_parameters import with_plant_parameters

HINF, H2 = (Channel(norm, (0, 1), (0, 1)) for norm in ("hinf", "h2"))
HINF_PART, H2_PART = Channel("hinf", (1,), (1, 0)), Channel("h2", (0, 1), (1,))
few = settings(max_examples=3)
either_time = pytest.mark.parametrize("dt", [0, 0.1])


def differences(function, x, step):
    moves = step * np.eye(len(x))
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in moves])


def assert_gradient(measure, x, step=1e-6, rel=1e-5):
    gradient = measure(x, math.inf)[1]
    expected = differences(lambda y: measure(y, math.inf)[0], x, step)
    assert abs(expected).max() > 1e-4
    assert gradient == pytest.approx(expected, abs=rel * abs(expected).max())


def assert_merit_gradient(cost, theta):
    """A peak's frequency is located to a share of its width, which limits its gradient."""
    has_peaks = any(each.has_peaks for each in (*cost.soft, *cost.target.specification.hard))
    for _ in range(2):  # the trackers learn the peaks
        cost.merit(theta, math.inf)
    assert_gradient(cost.merit, theta, *((1e-4, 2e-3) if has_peaks else ()))


def plant_for(rng, dt):
    """Well inside the stable region, with two controls, two measurements and D22."""
    plant = random_plant(rng, 3, 2, 2, 2, 2, dt=dt, zero=())
    A = plant.A / (2 * np.linalg.norm(plant.A, 2))
    return changed(plant, A=A if dt else 2 * A - 1.5 * np.eye(3))


def free_form(rng, dt, order=2):
    limit = np.full((order + 2, order + 2), np.inf)
    K = 0.03 * rng.normal(size=limit.shape)
    K[:order, :order] += np.array([[0.4, 0.3], [-0.3, 0.4]])[:order, :order] - (not dt) * np.eye(
        order
    )
    return FreeEntries(order, dt, -limit, limit), K.ravel()


def problem(seed, dt, objective, plants=1, **wanted):
    rng = np.random.default_rng(seed)
    numbers = tuple(generalized_plant(plant_for(rng, dt)) for _ in range(plants))
    tunable, theta = free_form(rng, dt)
    return Cost(Target(specification(numbers, objective, **wanted)), tunable, 0.7, 2.0), theta


@pytest.fixture(params=["modal", "dense"])
def solves(request):
    """With "dense", every loop is treated as one whose eigenvectors cannot be trusted."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "dense":
            patch.setattr(modal, "ILL_CONDITIONED", 0.0)
        yield


@either_time
@pytest.mark.parametrize("objective", [HINF, HINF_PART, H2, H2_PART, None])
@pytest.mark.parametrize(("plants", "sharpness"), [(1, math.inf), (2, math.inf), (2, 30.0)])
@few
@given(seed=seeds)
def test_objectives(solves, dt, objective, plants, sharpness, seed):
    cost, theta = problem(seed, dt, objective, plants)
    cost.sharpness = sharpness
    assert_merit_gradient(cost, theta)


@either_time
@few
@given(seed=seeds)
def test_softening_over_singular_values_and_frequencies(solves, dt, seed):
    cost, theta = problem(seed, dt, HINF)
    (loop,) = cost.at(theta).loops(0)

    def softened(entries, _):
        system = loop.system.from_matrix(entries.reshape(loop.matrix.shape), 5, dt)
        value, G = modal.ModalResponse(system, Modes(system.A)).gain_gradient([0, 0.5, 2], 3)
        return value, G.ravel()

    assert_gradient(softened, loop.matrix.ravel())


@either_time
@pytest.mark.parametrize("measure", ["instability", "energy"])
@few
@given(seed=seeds)
def test_the_way_to_stability(solves, dt, measure, seed):
    cost, theta = problem(seed, dt, None, plants=2)
    theta = 3 * theta
    cost.shift = cost.growth(theta) + 0.5
    assert_gradient(getattr(cost, measure), theta)


@either_time
@few
@given(seed=seeds)
def test_the_barrier(dt, seed):
    cost, theta = problem(seed, dt, H2, plants=2)
    without = cost.merit(theta, math.inf).merit
    cost.rate = 10 / costs.BARRIER

    def barrier(x, _):
        terms = cost._barriers(cost.at(x))
        gradient = cost.tunable.pull_back(x, sum(term.gradient() for term in terms))
        return sum(term.value for term in terms), gradient

    assert cost.merit(theta, math.inf).merit == pytest.approx(without + barrier(theta, 0)[0])
    assert_gradient(barrier, theta)
    assert_merit_gradient(cost, theta)


@either_time
@pytest.mark.parametrize(
    "wanted",
    [
        {"decay": 20.0},
        {"damping": 1.0},
        {"max_pole": 0.1},
        {"limits": ((HINF_PART, 1e-3),)},
        {"limits": ((H2_PART, 1e-3),)},
    ],
    ids=["decay", "damping", "max_pole", "hinf", "h2"],
)
@few
@given(seed=seeds)
def test_penalties(dt, wanted, seed):
    cost, theta = problem(seed, dt, H2, plants=2, **wanted)
    assert cost.merit(theta, math.inf).value == math.inf  # the requirement is broken
    assert_merit_gradient(cost, theta)


@either_time
@few
@given(seed=seeds)
def test_the_penalty_on_an_unstable_controller(dt, seed):
    cost, theta = problem(seed, dt, None, stable_controller=True)
    theta[[0, 5]] += 1.1
    assert cost.merit(theta, math.inf).value == math.inf
    assert_merit_gradient(cost, theta)


@either_time
@pytest.mark.parametrize("objective", [HINF, H2])
def test_a_loop_with_a_repeated_pole(dt, objective):
    A = 0.5 * np.eye(3) * (1 if dt else -1) + np.eye(3, k=1)
    plant = generalized_plant(
        changed(plant_for(np.random.default_rng(0), dt), A=A, D11=np.zeros((2, 2)))
    )
    tunable, theta = free_form(np.random.default_rng(0), dt, 0)
    cost = Cost(Target(specification([plant], objective)), tunable, 1.0, 1.0)
    expected = reference_norm(
        plant.close(tunable.controller(0 * theta)).to_control(), objective.norm
    )
    assert cost.merit(0 * theta, math.inf).value == pytest.approx(expected, rel=1e-5)
    assert_gradient(cost.merit, 0 * theta, 1e-4, 2e-3)


def structures():
    a, b = cb.Parameter("a", -1, 1), cb.Parameter("b", -1, 1)
    return {
        "P": (cb.P(), [[1, 1], [1, 1]]),
        "PI": (cb.PI(diagonal=True), [[1, 1], [1, 1]]),
        "PID": (cb.PID(), [[1, 1], [0, 1]]),
        "tall PID": (cb.PID(tf=0.2), [[1, 0], [1, 0]]),
        "LeadLag": (cb.LeadLag(), [[1, 1], [1, 1]]),
        "masked": (cb.FixedOrder(2, strictly_proper=True), [[1, 0], [1, 1]]),
        "Form": (cb.Form(A=a / (2 + b), B=[[a * b, 1]], C=[[b**2], [a]]), [[1, 1], [1, 1]]),
    }


def assert_derivatives(tunable, rng):
    theta = rng.uniform(-0.9, 0.9, len(tunable.lower))
    expected = differences(tunable.matrix, theta, 1e-6)
    G = rng.normal(size=expected.shape[1:])
    assert abs(expected).max() > 0.01
    assert tunable.jacobian(theta) == pytest.approx(expected, abs=1e-7)
    assert tunable.pull_back(theta, G) == pytest.approx(np.tensordot(expected, G), abs=1e-6)


@either_time
@pytest.mark.parametrize("name", structures())
def test_parametrizations(name, dt):
    structure, mask = structures()[name]
    for tunable in parametrizations_of(structure, Socket(np.array(mask, bool), dt, None)):
        assert_derivatives(tunable, np.random.default_rng(0))


@given(seeds)
def test_the_map_that_cancels_the_feedthrough(seed):
    rng = np.random.default_rng(seed)
    cancel = np.array([4, 5, 7]), rng.normal(size=(3, 3)), rng.normal(size=3)
    upper = np.where(np.eye(3, k=-2), 0, np.inf)
    assert_derivatives(FreeEntries(1, 0, -upper, upper, cancel), rng)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("bound", [np.inf, 2.0])
@given(seed=seeds)
def test_variable_scalings_within_and_beyond_the_bounds(curved, bound, seed):
    rng = np.random.default_rng(seed)
    tunable = FreeEntries(0, 0, np.full((2, 2), -bound), np.full((2, 2), bound))
    scaling = VariableScaling(tunable, rng.uniform(-2, 2, 4), rng.uniform(0.1, 3, 4), curved)

    def merit(x, _):
        theta = scaling.parameters(x)
        return scaling.pulled_back(x, np.sin(theta).sum(), np.cos(theta))

    assert_gradient(merit, scaling.coordinates(np.array([-3, -1, 0.5, 4]) + rng.uniform(0, 0.4, 4)))


@either_time
@pytest.mark.parametrize("objective", [HINF_PART, H2, None])
@pytest.mark.parametrize("order", [0, 2])
def test_co_design_with_parameters_in_every_block(dt, objective, order):
    rng = np.random.default_rng(order)
    p, q = cb.Parameter("p", -1, 1), cb.Parameter("q", -1, 1)
    blocks = {
        name: M + 0.2 * (rng.normal(size=M.shape) * p + rng.normal(size=M.shape) * q / (2 + p))
        for name, M in generalized_plant(plant_for(rng, dt)).blocks.items()
    }
    family, point = Family(cb.Plant(**blocks, dt=dt), [p + q**2 <= 0.1]), np.array([0.2, 0.3])
    tunable, theta = free_form(rng, dt, order)
    wanted = specification([family.generalized_at(0 * point)], objective, decay=10.0)
    joint = with_plant_parameters(
        DesignProblem(wanted, (tunable,), Gap(), 0.01), [family], 0 * point
    )
    cost = Cost(Target(joint.specification), joint.alternatives[0], 0.7, 2.0)
    alone = Cost(
        Target(specification([family.generalized_at(point)], objective)), tunable, 0.7, 2.0
    )
    assert cost.growth(np.r_[theta, point]) == pytest.approx(alone.growth(theta), rel=1e-9)
    theta = np.r_[theta, point]
    assert_merit_gradient(cost, theta)
    cost.penalty, cost.shift = 0.0, 0.1
    assert_merit_gradient(cost, theta)
    assert_gradient(cost.energy, theta)
    assert_gradient(cost.instability, theta)


def tuning_cost(dt, goal, size):
    """A soft goal on a delayed plant under a cautious PID, away from any tie between peaks."""
    rng = np.random.default_rng(size)
    G = cb.ss(
        -np.diag([1, 2, 3.0]),
        np.eye(3, size) + 0.3 * rng.random((3, size)),
        np.eye(size, 3) + 0.3 * rng.random((size, 3)),
        0,
    )
    G = G * cb.delay([1.2, 0.4, 0.8][:size])
    G = (G.discretize(dt) if dt else G).named(inputs="u", outputs="y")
    loop = cb.feedback(G * cb.Tunable("C", cb.PID(), inputs="e")).named(inputs="r")
    tuning = Tuning([loop], [goal], [])
    blocks, gains = tuning.tunables.combined, np.eye(size) + 0.1 * rng.random((size, size))
    theta = blocks.from_named(
        {"C.kp": 0.3 * gains, "C.ki": 0.45 * gains, "C.kd": 0.02 * gains, "C.tf": 0.3}
    )
    return Cost(Target(tuning.specification()), blocks, 1.0, 3.0), theta


@either_time
@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize(
    "goal",
    [
        cb.goals.Gain("u", "y", cb.tf([1, 0], [1, 1]), band=(0.1, 9)),
        cb.goals.LoopShape("y", 0.5),
        cb.goals.Margins("u", 6, 45),
        cb.goals.Variance("u", "y", 1),
        cb.goals.Poles(decay=1),
        cb.goals.Step("r", "y", 6, 0.01),
        cb.goals.Peak("u", "y", 1, signal="impulse", after=3),
        cb.goals.Peak("u", "y", 1),
        IntegralAction(),
        FilterTime(),
    ],
    ids=repr,
)
def test_goals_on_a_loop_with_delays(dt, size, goal):
    cost, theta = tuning_cost(dt, goal, size)
    cost.sharpness = 30.0
    for _ in range(2):
        cost.merit(theta, math.inf)
    assert_gradient(cost.merit, theta, 1e-5, 5e-3)


@either_time
@pytest.mark.parametrize("excess", [-0.02, 0.0, 0.3])
def test_a_softened_penalty(dt, excess):
    free, theta = problem(0, dt, HINF_PART)
    level = free.merit(theta, math.inf).value / math.exp(excess)
    cost = problem(0, dt, H2, limits=[(HINF_PART, level)])[0]
    cost.sharpness = 30.0
    assert cost.merit(theta, math.inf).softened > 0
    assert_merit_gradient(cost, theta)
