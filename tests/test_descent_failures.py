"""A descent survives failures of the arithmetic, and does not hide errors in the program."""

import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from systems import changed, random_plant, seeds, specification

import ctrlbmi as cb
from ctrlbmi.analysis.channels import Channel
from ctrlbmi.methods.nonsmooth.cost import Cost, Target
from ctrlbmi.methods.nonsmooth.local_run import LocalRun
from ctrlbmi.methods.sqp.loops import Loops
from ctrlbmi.models.plant import generalized_plant
from ctrlbmi.problem.blocks.parametrization import FreeEntries
from ctrlbmi.runtime.run import Run

NORMS = [Channel(norm, (0, 1), (0, 1)) for norm in ("hinf", "h2")]
EXTREMES = [
    0,
    0,
    1,
    -1,
    -0.5,
    1e-300,
    -1e-160,
    1e-20,
    -1e20,
    1e100,
    -1e140,
    1e300,
    math.inf,
    math.nan,
]


@pytest.mark.parametrize("method", ["merit", "metric", "confirm"])
def test_an_error_in_the_program_gets_through(monkeypatch, method):
    monkeypatch.setattr(Cost, method, lambda *_: np.ones(2) + np.ones(3))
    with pytest.raises(ValueError, match="broadcast"):
        cb.hinfsyn(cb.examples.mass_spring_damper(), order=1, damping=0.1, starts=1)


@pytest.mark.parametrize("method", ["metric", "barrier", "at"])
def test_an_error_in_the_program_gets_through_a_stacked_batch(monkeypatch, method):
    monkeypatch.setattr(Loops, method, lambda *_: np.ones(2) + np.ones(3))
    with pytest.raises(ValueError, match="broadcast"):
        cb.hinfsyn(cb.examples.mass_spring_damper(), order=1, starts=1)


@settings(max_examples=300)
@given(
    seeds,
    st.sampled_from([0, 1e-4, 1]),
    st.sampled_from([*NORMS, None]),
    st.lists(st.sampled_from(EXTREMES), min_size=4, max_size=4),
    st.booleans(),
)
def test_a_descent_from_anywhere_ends_with_finite_values_or_none(seed, dt, objective, start, warm):
    rng = np.random.default_rng(seed)
    n = rng.integers(4)
    plant = random_plant(rng, n, dt=dt, zero=("D11", "D22")[: rng.integers(3)])
    plant = changed(plant, A=rng.choice([0, -1, -0.5, 1]) * np.eye(n) + np.eye(n, k=1))
    wanted = {"decay": 0.1, "damping": 0.1, "max_pole": 10, "stable_controller": True}
    wanted = wanted | {"limits": [(NORMS[seed % 2], 1)]} if rng.integers(2) else {}
    goal = Target(specification([generalized_plant(plant)], objective, **wanted))
    order = rng.integers(2)
    limit = np.full((order + 1, order + 1), np.inf)
    cost = Cost(goal, FreeEntries(order, dt, -limit, limit), 1.0, 1.0)
    with np.errstate(all="ignore"):
        local_run = LocalRun(
            cost, np.array(start[: limit.size], float), np.ones(limit.size), warm=warm
        )
    local_run.advance(10, Run())
    local_run.finish(2, Run())
    assert all(
        math.isfinite(value) and np.isfinite(theta).all() for value, theta in local_run.trail
    )


def test_a_plant_without_states():
    rng = np.random.default_rng(0)
    plant = random_plant(rng, 0, 2, 2, 2, 2)  # D12 and D21 are invertible, so a gain cancels D11
    assert cb.hinfsyn(plant, order=0, method="nonsmooth", starts=2).value < 1e-4
