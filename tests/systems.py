"""Random systems, and references that owe nothing to ctrlbmi."""

import control
import flint
import numpy as np
import pytest
from hypothesis import strategies as st

import ctrlbmi as cb
from ctrlbmi.problem.criteria.norms import Norm
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import View

seeds = st.integers(0, 2**31)
BLOCKS = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22")


def stable_system(rng, n, outputs=2, inputs=2, dt=0, proper=True):
    A = rng.normal(size=(n, n))
    poles = np.linalg.eigvals(A)
    margin = 10 ** rng.uniform(-2, -0.3)
    A = A * (1 - margin) / abs(poles).max() if dt else A - (poles.real.max() + margin) * np.eye(n)
    D = rng.normal(size=(outputs, inputs)) * proper
    return control.ss(A, rng.normal(size=(n, inputs)), rng.normal(size=(outputs, n)), D, dt)


def random_plant(rng, n=3, nw=2, nu=1, nz=2, ny=1, dt=0, zero=("D22",), stable=False):
    sizes = {"A": (n, n), "B1": (n, nw), "B2": (n, nu), "C1": (nz, n), "C2": (ny, n)}
    sizes |= {"D11": (nz, nw), "D12": (nz, nu), "D21": (ny, nw), "D22": (ny, nu)}
    blocks = {name: rng.normal(size=size) * (name not in zero) for name, size in sizes.items()}
    if stable:
        blocks["A"] = stable_system(rng, n, dt=dt).A
    elif dt:
        blocks["A"] /= np.sqrt(max(n, 1))
    return cb.Plant(**blocks, dt=dt)


def changed(plant, **blocks):
    return cb.Plant(**{name: getattr(plant, name) for name in BLOCKS} | blocks, dt=plant.dt)


def loop_of(plant, K):
    return plant.to_system().lft(K, nu=plant.ncon, ny=plant.nmeas)


def gain(matrix, dt=0):
    return control.ss([], [], [], np.atleast_2d(matrix), dt)


def abscissa_or_radius(loop):
    poles = np.linalg.eigvals(loop.A)
    return abs(poles).max(initial=0) if loop.dt else poles.real.max(initial=-np.inf)


def reference_norm(loop, norm="hinf"):
    """By SLICOT; inf for an unstable loop."""
    if abscissa_or_radius(loop) >= (1 if loop.dt else 0):
        return np.inf
    if loop.nstates == 0:
        return np.linalg.norm(loop.D, 2 if norm == "hinf" else "fro")
    if norm == "hinf":
        return control.linfnorm(loop, 1e-10)[0]
    if not loop.dt:
        assert abs(loop.D).max() < 1e-9
        loop = control.ss(loop.A, loop.B, loop.C, 0 * loop.D)
    return control.norm(loop, 2, print_warning=False)


def exact_peak(plant, K):
    """The largest gain, to 60 digits, at SLICOT's peak and on a sweep that closes in on its own."""
    loop, (z, w) = loop_of(plant, K), plant.D11.shape
    whole = plant.to_system()

    def response(system, point):
        A, B, C, D = (flint.acb_mat(*M.shape, M.ravel().tolist()) for M in control.ssdata(system))
        shift = flint.acb_mat(np.eye(system.nstates).tolist()) * point
        return np.array((C * (shift - A).solve(B) + D if system.nstates else D).tolist())

    def gain_at(omega):
        point = flint.acb(0, omega * (plant.dt or 1))
        P, gain = (response(each, point.exp() if plant.dt else point) for each in (whole, K))
        around = flint.acb_mat((np.eye(plant.nmeas) - P[z:, w:] @ gain).tolist()).inv()
        T = P[:z, :w] + P[:z, w:] @ gain @ np.array(around.tolist()) @ P[z:, :w]
        return np.linalg.norm(T.astype(complex), 2)

    speeds = abs(np.log(loop.poles() + 0j) / plant.dt if plant.dt else loop.poles())
    sweep = np.geomspace(speeds.min() / 10, min(speeds.max(), 1e30), 120)
    with flint.ctx.workprec(400):
        omega = max([min(control.linfnorm(loop, 1e-10)[1], 1e30) + 1e-30, *sweep], key=gain_at)
        for step in 0.3 / 2.0 ** np.arange(12):
            omega = max(omega * np.exp([-step, 0, step]), key=gain_at)
        return gain_at(omega)


def assert_true(design, plants, rel=1e-5):
    """The design's value is that of its controller, and its bound is not above it."""
    loops = [loop_of(plant, design.controller) for plant in np.atleast_1d(plants)]
    if design.objective == "stabilize":
        assert max(map(abscissa_or_radius, loops)) < (1 if loops[0].dt else 0)
        expected, rel = max(map(abscissa_or_radius, loops)), 1e-2
    else:
        expected = max(reference_norm(loop, design.objective) for loop in loops)
        if design.objective == "hinf" and design.value != pytest.approx(expected, rel, 1e-7):
            # With huge gains, SLICOT's own rounding shows. Take the peak in ball arithmetic.
            expected = max(exact_peak(plant, design.controller) for plant in np.atleast_1d(plants))
    assert design.value == pytest.approx(expected, rel=rel, abs=1e-7)
    assert design.proof == "exact" or max(loop.nstates for loop in loops) > 24
    assert not any("dropped" in note for note in design.notes)
    if design.objective != "stabilize" and design.lower_bound is not None:
        assert design.lower_bound <= expected * (1 + rel) + 1e-7
    assert design.lower_bound is None or design.lower_bound <= design.value


def specification(plants, objective, **wanted):
    """For the searches alone: one norm of some generalized plants, or their growth rate."""
    views = tuple(map(View, plants))
    soft = () if objective is None else (Norm(channel=objective),)
    return Specification((views, views), soft, Requirements.of(**wanted))
