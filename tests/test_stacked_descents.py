"""The batched second-order descents, against finite differences, SLICOT and grids."""

import math

import control
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.linalg import block_diag
from scipy.optimize import minimize
from systems import changed, gain, loop_of, random_plant, reference_norm, seeds, specification

import ctrlbmi as cb
from ctrlbmi.analysis.channels import Channel
from ctrlbmi.methods.nonsmooth import multistart
from ctrlbmi.methods.nonsmooth.batch import Batch, Multistart
from ctrlbmi.methods.nonsmooth.cost import Target
from ctrlbmi.methods.sqp import phases
from ctrlbmi.methods.sqp.frequencies import _parabola
from ctrlbmi.methods.sqp.gramians import h2_norms, smoothed_growth
from ctrlbmi.methods.sqp.hinf import singular_values
from ctrlbmi.methods.sqp.loops import Plants
from ctrlbmi.methods.sqp.minimax import REACH, minimax_steps
from ctrlbmi.models.plant import generalized_plant
from ctrlbmi.problem.blocks.parametrization import FreeEntries
from ctrlbmi.problem.blocks.scales import Scales
from ctrlbmi.problem.incumbent import Incumbent

OBJECTIVES = {
    "hinf": singular_values,
    "h2": h2_norms,
    "growth": lambda loops: smoothed_growth(loops, np.full(1, 0.1), np.full(1, 3.0)),
}


def two_plants(rng, objective):
    zero = ("D11", "D21") if objective == "h2" else ()
    return [random_plant(rng, n, nw, 2, 3, 3, zero=zero, stable=True) for n, nw in ((4, 2), (2, 1))]


def pieces_at(plants, objective, K, into=None, out_of=None):
    stack = Plants.of([generalized_plant(plant) for plant in plants], 1.0)
    into, out_of = (np.eye(2), np.eye(3)) if into is None else (into, out_of)
    return OBJECTIVES[objective](stack.closed(K[None], into[None], out_of[None]))


@pytest.mark.parametrize("objective", ["hinf", "h2"])
@settings(max_examples=20)
@given(seed=seeds)
def test_the_merit_is_the_worst_plants_norm(objective, seed):
    rng = np.random.default_rng(seed)
    plants, K = two_plants(rng, objective), 1e-4 * rng.normal(size=(2, 3))
    norm = max(reference_norm(loop_of(plant, gain(K)), objective) for plant in plants)
    assert math.exp(pieces_at(plants, objective, K).merit[0]) == pytest.approx(norm, rel=3e-4)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("seed", range(6))
def test_derivatives_along_a_linear_fractional_step(objective, seed):
    rng = np.random.default_rng(seed)
    plants, K = two_plants(rng, objective), 1e-3 * rng.normal(size=(2, 3))
    if objective == "hinf":  # a broad peak's motion in frequency is damped on purpose
        resonance = block_diag([[-0.02, 1], [-1, -0.02]], -1, -2)
        plants[0], K = changed(plants[0], A=resonance), K / 10
    into, out_of, centre, step = (rng.normal(size=s) for s in ((2, 2), (3, 3), (3, 2), (2, 3)))
    here = pieces_at(plants, objective, K, into, out_of)
    top = here.shares.argmax(axis=1)
    slope = here.gradients[0, top[0]] @ step.ravel()
    H = here.hessians(np.zeros(1, int), top, np.full(1, 1e-12), centre[None])[0]

    def along(t):
        moved = K + into @ np.linalg.solve(np.eye(2) + t * step @ centre, t * step) @ out_of
        if objective == "growth":
            return math.exp(pieces_at(plants, objective, moved).merit[0])
        return max(reference_norm(loop_of(plant, gain(moved)), objective) for plant in plants)

    bend = step.ravel() @ H @ step.ravel()
    h = 3e-3 / (abs(slope) + math.sqrt(abs(bend)) + 10)
    before, middle, after = along(-h), along(0), along(h)
    scale = abs(bend) + slope**2
    accuracy = 2e-2 if objective == "hinf" else 2e-3  # a peak's sharpness is from a parabola
    assert (after - before) / (2 * h * middle) == pytest.approx(slope, abs=0.01 * math.sqrt(scale))
    assert (after - 2 * middle + before) / (h * h * middle) == pytest.approx(
        bend, abs=accuracy * scale
    )


@settings(max_examples=20)
@given(seeds, st.booleans())
def test_a_step_solves_its_quadratic_program(seed, is_bounded):
    rng = np.random.default_rng(seed)
    values, slopes = np.append(0, -rng.random(6)), rng.normal(size=(7, 3)) + 1
    limits = (np.full((1, 6), -0.1), np.vstack([np.eye(3), -np.eye(3)])[None])
    y, multipliers = minimax_steps(values[None], slopes[None], limits if is_bounded else None)
    reference = minimize(
        lambda x: x[:3] @ x[:3] / 2 + x[3] + x[3] ** 2 / (2 * REACH),
        np.zeros(4),
        bounds=[(-0.1, 0.1) if is_bounded else (None, None)] * 3 + [(None, None)],
        constraints={"type": "ineq", "fun": lambda x: x[3] - values - slopes @ x[:3]},
        tol=1e-12,
    )
    assert y[0] == pytest.approx(reference.x[:3], abs=1e-5)
    slack = reference.x[3] - values - slopes @ y[0]
    assert multipliers.sum() == pytest.approx(1) and multipliers[0] @ slack < 1e-5


def least_on_a_grid(plant, norm, gains):
    return min(reference_norm(loop_of(plant, gain(k, plant.dt)), norm) for k in gains)


@settings(max_examples=6)
@given(seeds, st.sampled_from([1e-3, 1, 1e4]), st.sampled_from([1e-6, 1, 1e5]), st.booleans())
def test_no_gain_on_a_wide_grid_is_better_in_any_units(seed, speed, unit, is_sampled):
    plant = random_plant(np.random.default_rng(seed), 4, stable=True, zero=())
    plant = changed(plant, A=speed * plant.A, B1=speed * plant.B1, B2=speed * plant.B2)
    if is_sampled:
        plant = cb.Plant.from_system(control.c2d(plant.to_system(), 1e-3 / speed), 1, 1)
    scaled = changed(plant, B2=unit * plant.B2, D12=unit * plant.D12, D22=unit * plant.D22)
    design = cb.hinfsyn(scaled, order=0, method="nonsmooth", rel_gap=1e-4)
    sizes = np.geomspace(1e-3, 1e2, 60)
    assert design.value <= 1.004 * least_on_a_grid(plant, "hinf", np.r_[-sizes, sizes])


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_stable_region_beats_the_wide_one(seed):
    """Small gains stabilize, and so do all large ones, which cost effort."""
    G = control.ss(control.tf([1, 0.5, 4], [1, 1, 1.1, 1]))
    plant = cb.Plant(
        A=G.A, B1=G.B, B2=-G.B, C1=np.vstack([G.C, 0 * G.C]), C2=G.C, D12=[0, 1], D21=9
    )
    design = cb.hinfsyn(plant, order=0, method="nonsmooth", seed=seed)
    low, high = np.linspace(-0.3, 0.3, 300), np.geomspace(1, 1e3, 100)
    assert design.value <= 1.004 * least_on_a_grid(plant, "hinf", np.r_[low, high])


def test_masks_and_bounds_hold_and_the_optimum_lies_on_a_bound():
    rng = np.random.default_rng(3)
    plants = [random_plant(rng, n, 2, 2, 3, 3, zero=("D11", "D21"), stable=True) for n in (4, 2)]
    mask, limit = [[1, 0, 0], [0, 0, 1]], 0.02
    design = cb.h2syn(plants, order=0, mask=mask, bounds=(-limit, limit), method="nonsmooth")
    steps = np.linspace(-limit, limit, 9)
    best = min(
        max(reference_norm(loop_of(plant, gain([[a, 0, 0], [0, 0, b]])), "h2") for plant in plants)
        for a in steps
        for b in steps
    )
    assert design.value <= best * (1 + 1e-4)
    assert abs(design.controller.D).max() == pytest.approx(limit)
    assert not design.controller.D[np.array(mask) == 0].any()


@pytest.mark.filterwarnings("ignore:connect")  # within python-control's augw
def test_a_loop_with_no_modal_form_is_still_tuned():
    """The weight's fourfold pole stays whatever the gain is."""
    s = control.tf("s")
    weight = control.ss(-np.eye(4) + np.eye(4, k=1), np.eye(4)[:, 3:], np.eye(4)[:1], 0)
    plant = cb.Plant.from_system(control.augw(control.ss(1 / (s + 2)), weight, gain(0.1)), 1, 1)
    design = cb.hinfsyn(plant, order=0, method="nonsmooth")
    assert design.value <= 1.004 * least_on_a_grid(plant, "hinf", np.geomspace(0.1, 100, 200))


def is_settled(batches, good=0.8, parameters=4):
    plant = generalized_plant(cb.examples.mass_spring_damper())
    wanted = specification([plant], Channel("hinf", (0,), (0,)))
    limit = np.full((1, parameters), np.inf)
    tunable = FreeEntries(0, 0, -limit, limit)
    search = Multistart(Target(wanted, good=good), [tunable], Scales.of(plant), effort=10.0)
    done = [
        Batch(0, tunable, [(min(ends), limit)], limit, (False, 0), 1, effort, 2, ends, True)
        for effort, ends in batches
    ]
    return multistart._is_settled(search, done)


def test_the_stopping_rule():
    needed = multistart.PATIENCE * 10 * math.sqrt(4 * math.log(1 / 0.8)) / 0.5**3  # 2 of 4 starts
    assert is_settled([(1, [1.0]), (1.01 * needed, [1.001, 2])])
    assert not is_settled([(1, [1.0]), (0.99 * needed, [1.001, 2])])
    assert not is_settled([(1, [1.0]), (1.01 * needed, [1.02, 2])])  # fewer starts find it
    assert not is_settled([(1, [1.0]), (1.01 * needed, [1.001, 2])], parameters=5)
    assert not is_settled([(1, [1.0]), (8, [0.9])])  # a better value starts the count again
    assert is_settled([(1, [1.0]), (9.1, [0.9])])  # all the effort is spent
    assert is_settled([(0.001, [0.8])])  # the gap is closed


def test_a_best_value_that_fails_its_check_does_not_end_the_search(monkeypatch):
    plant, refused, offer = cb.examples.mass_spring_damper(), [], Incumbent.offer
    expected = cb.hinfsyn(plant, order=2, method="nonsmooth").value

    def refusing_the_first_batch(self, *arguments, **options):
        refused.append(refused[0] if refused else self.iterations)
        return None if self.iterations == refused[0] else offer(self, *arguments, **options)

    monkeypatch.setattr(Incumbent, "offer", refusing_the_first_batch)
    assert cb.hinfsyn(plant, order=2, method="nonsmooth").value <= 1.01 * expected


@settings(max_examples=60)
@given(st.floats(-6, -2), st.floats(0, 2 * math.pi), st.floats(0.02, 3))
def test_the_peak_of_a_resonance_that_a_zero_nearly_cancels(decades, angle, size):
    """On a level background the resonance traces a circle, whose top may lie to one side."""
    damping = 10**decades
    A = block_diag([[-damping, 1], [-1, -damping]], -30)
    B = np.array([[math.cos(angle)], [math.sin(angle)], [0]]) * 2 * damping * size
    plant = cb.Plant(A=A, B1=B, B2=[0, 0, 1], C1=[[1, 0, 0]], C2=[[0, 0, 1]], D11=1)
    stack, one = Plants.of([generalized_plant(plant)], 1.0), np.ones((1, 1, 1))
    norm = math.exp(singular_values(stack.closed(0 * one, one, one)).merit[0])
    assert norm == pytest.approx(reference_norm(loop_of(plant, gain(0))), rel=2e-3)


def test_with_very_many_signals_the_descent_ends_on_the_whole_plant():
    n = 40
    heat = n * (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)) + 0.5 * np.eye(n)
    C1, D12 = np.vstack([np.eye(n), np.zeros(n)]), np.eye(n + 1)[:, -1:]
    plant = cb.Plant(A=heat, B1=np.eye(n), B2=np.eye(n)[:, 15:16], C1=C1, C2=np.eye(n)[22], D12=D12)
    design = cb.hinfsyn(plant, order=0, method="nonsmooth", starts=1)
    found = design.controller.D.item()
    assert design.value <= 1.001 * least_on_a_grid(plant, "hinf", found * np.geomspace(0.5, 2, 15))


def test_a_lone_stable_start_does_not_count_as_agreement(monkeypatch):
    stabilized, seen = phases.stabilized, []

    def only_one(*arguments):
        theta, rows, work = stabilized(*arguments)
        return theta[:1], rows[:1], work

    monkeypatch.setattr(phases, "stabilized", only_one)
    monkeypatch.setattr(
        multistart, "_is_settled", lambda _, done: seen.append(done[-1]) or done[1:]
    )
    cb.hinfsyn(cb.examples.mass_spring_damper(), order=0, method="nonsmooth")
    assert len(seen[1].ends) == 1 and 1 / seen[1].starts < multistart.LEAST_SHARE


@pytest.mark.parametrize("angle", np.linspace(0, 2 * math.pi, 12, endpoint=False))
def test_a_peak_between_a_near_point_and_a_far_one_is_sought_nearby(angle):
    x = np.array([[-1e-4, 0, 0.5]])
    depths = 1 + np.array([[2 + math.cos(angle), 0, 2 + math.sin(angle)]]) / 10
    assert abs(_parabola(x, depths)[0][0]) <= 2e-4
