"""D-K iteration at full order, at the nominal real parameters."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ctrlbmi.methods.nonsmooth.local_run import FAILURES
from ctrlbmi.methods.riccati.optimum import Optimum
from ctrlbmi.methods.robust.fitting import fits
from ctrlbmi.methods.robust.levels import ScaledProblem
from ctrlbmi.models.controller_forms import loop_balanced, residualized, truncated
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System, to_disc
from ctrlbmi.problem.criteria.mu import frequencies
from ctrlbmi.problem.evaluation.scalings import BlockStructure
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

MOST_STEPS, PROGRESS = 14, 0.004  # it ends once two steps have gained less than this share
BACK_OFF = 0.01  # from each step's optimum
MOST_ORDER, MOST_STATES = 5, 60  # of one scaling, and of all of them in the plant
FIT = 0.01  # the share of the peak by which a fit may raise mu at any frequency
SOFT = 40.0  # the sharpness of the p-norm, at which scalings are smooth in frequency


class Step(NamedTuple):
    """A controller in balanced states, and its level."""

    K: System
    value: float

    def reductions(self, order: int) -> Iterator[System]:
        """The controller cut down to an order, in two ways."""
        if order >= self.K.order:
            yield self.K
            return
        with contextlib.suppress(np.linalg.LinAlgError):
            yield residualized(self.K, order)
        yield truncated(self.K, order)


def dk_iteration(problem: ScaledProblem, run: Run) -> list[Step]:
    """The steps, the best first. Each copy of a block gets a scaling of its own."""
    copies = [
        (1, rows, columns)
        for count, rows, columns in problem.structure.blocks
        for _ in range(count)
    ]
    problem = replace(problem.nominal, structure=BlockStructure(copies))
    scalings = [_constant(problem.plant.dt)] * len(copies)
    steps: list[Step] = []
    level, peaks = 1.0, [math.inf] * 2
    with contextlib.suppress(*FAILURES), np.errstate(all="ignore"):
        for _ in range(MOST_STEPS if len(copies) > 1 else 1):
            plant = _scaled(problem, level, scalings)
            K = _controller(problem, plant, level, run)
            if K is None:
                break
            steps.append(Step(K, problem.value(K, level)))
            excess = problem.excess(K, level, {})
            level = steps[-1].value if steps[-1].value < math.inf else level * math.exp(1 + excess)
            peaks.append(min(peaks[-1], steps[-1].value))
            if peaks[-1] > peaks[-3] * (1 - PROGRESS) or run.expired:
                break
            scalings = _fitted(problem, K, level)
    return sorted(steps, key=lambda step: (step.value, -step.K.order))


def _controller(
    problem: ScaledProblem, plant: GeneralizedPlant, level: float, run: Run
) -> System | None:
    """A stabilizing controller near the scaled plant's optimum."""
    optimum = Optimum.of(plant, "hinf", BACK_OFF / 4, run)
    near = (itertools.islice(optimum.controllers(tol, run), 2) for tol in (BACK_OFF, 0.1))
    rough = (itertools.islice(each, 2) for each in optimum.descents(0.1, run))
    for K in itertools.chain.from_iterable(itertools.chain(near, rough)):
        with contextlib.suppress(np.linalg.LinAlgError):
            if problem.loop(K, problem.scenarios[0], level):
                return loop_balanced(plant, K)[0]
    return None


def _fitted(problem: ScaledProblem, K: System, level: float) -> list[System]:
    """Scalings of the lowest order that keeps mu, fitted most closely where they matter."""
    structure, loop = problem.structure, problem.iterate(K, level, {}).loops(0)[0]
    omega, dt = frequencies(loop, 3)[1:-1], K.dt
    M = problem.criterion(level).responses(loop, omega)
    found = structure.best(M, SOFT, reach=math.inf)
    best = np.log(np.einsum("nii->ni", found.D[:, 0]).real)
    peak = found.gains.max()

    def gains(logarithms: Array) -> Array:
        d = np.exp(logarithms)
        N = M * d[:, structure.rows, None] / d[:, None, structure.columns]
        return np.asarray(np.linalg.norm(N, 2, axis=(1, 2)))

    signals = len(structure.rows) + len(structure.columns)
    signals -= sum(structure.blocks[-1][1:])
    most, scalings = int(np.clip(MOST_STATES // max(signals, 1), 1, MOST_ORDER)), []
    warped = np.tan(omega * dt / 2) if dt else omega
    for unit in np.eye(structure.size)[:-1]:
        k, least = int(unit.argmax()), gains(best)
        weights = np.sqrt(
            np.maximum(gains(best + unit) + gains(best - unit) - 2 * gains(best), 0) / peak
        )
        weights = (weights + 1e-3) * (0.1 + (found.gains[:, 0] / peak) ** 2)
        tried = []
        for system, logarithm in fits(warped, best[:, k], weights, most):
            trial = best + np.outer(logarithm - best[:, k], unit)
            loss = (gains(trial) - least).max() / peak
            tried.append((loss + system.order * FIT / 4, system, trial))
            if loss <= FIT:
                break
        _, system, best = min(tried, key=lambda each: each[0])
        scalings.append(to_disc(system, dt) if dt else system)
    return [*scalings, _constant(dt)]


def _constant(dt: float) -> System:
    return System.from_matrix(np.ones((1, 1)), 0, dt)


def _scaled(problem: ScaledProblem, level: float, scalings: list[System]) -> GeneralizedPlant:
    """``D P inv(D)``, with the level's weights."""
    plant, structure = problem.plant, problem.structure
    plant = plant.channel(range(len(structure.columns)), range(len(structure.rows)))
    s, one = plant.system, _constant(plant.dt)
    weights = np.r_[problem.criterion(level).weights, np.ones(plant.nmeas)][:, None]
    left = _diagonal([scalings[k] for k in structure.rows] + [one] * plant.nmeas)
    right = _diagonal([_inverse(scalings[k]) for k in structure.columns] + [one] * plant.ncon)
    system = _product(left, _product(replace(s, C=weights * s.C, D=weights * s.D), right))
    return replace(plant, system=system).balanced()


def _inverse(s: System) -> System:
    return System(s.A - s.B @ s.C / s.D, s.B / s.D, -s.C / s.D, 1 / s.D, s.dt)


def _diagonal(parts: list[System]) -> System:
    A, B, C, D = (block_diag(*(getattr(part, name) for part in parts)) for name in "ABCD")
    return System(A, B, C, D, parts[0].dt)


def _product(a: System, b: System) -> System:
    A = np.block([[a.A, a.B @ b.C], [np.zeros((b.order, a.order)), b.A]])
    return System(A, np.vstack([a.B @ b.D, b.B]), np.hstack([a.C, a.D @ b.C]), a.D @ b.D, a.dt)
