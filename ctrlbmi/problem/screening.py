"""A quick look at a candidate in floating point, to spare the checker those that would fail."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.analysis.checked_loop import balanced_loop
from ctrlbmi.analysis.poles import (
    abscissa_or_radius,
    continuous_poles,
    distance_inside,
    is_stable,
    slowest_decay,
)
from ctrlbmi.analysis.response import Response
from ctrlbmi.models.compression import compressed
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System
from ctrlbmi.problem.criteria.criterion import Evidence, known
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.views import FEEDBACK, WHOLE
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array

JITTER = 2e-15  # a controller must work when its entries are off by this share
STEADY = 1e-5  # and its loop's gains may then move by this share of the norm
LARGEST_SHAKEN = 150  # states; a larger loop is only checked to stay stable
FRAGILE = (
    "the controllers found are numerically fragile: rounding their entries changes the loop's "
    "stability or norm"
)
UNMET, UNPROVED, UNSTABLE, NOTHING = range(4)


class Failure(NamedTuple):
    """Why a candidate was refused. The least one came nearest."""

    kind: int = NOTHING
    size: float = math.inf
    words: str = ""


@dataclass(frozen=True)
class FloatingLoop:
    """A balanced loop that answers as a `CheckedLoop` does, but vouches for nothing."""

    system: System

    @property
    def dt(self) -> float:
        return self.system.dt

    @functools.cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(self.system.A).astype(complex)

    def decay_rate(self) -> float:
        return slowest_decay(self.poles, self.dt)

    def norm(self, kind: str, inputs: Sequence[int], outputs: Sequence[int]) -> Enclosure:
        return known(Channel(kind, tuple(inputs), tuple(outputs)).measure(self.system))


def screened(
    problem: DesignProblem, K: System, steady_below: float = -math.inf, negligible: float = 0.0
) -> float | Failure:
    """The value in floating point. One below `steady_below` must survive rounding."""
    specification = problem.specification

    @functools.cache
    def loops(view: int) -> list[FloatingLoop]:
        if view != WHOLE and specification.views[view] is specification.views[WHOLE]:
            return loops(WHOLE)
        return [FloatingLoop(balanced_loop(each.plant, K)) for each in specification.views[view]]

    def worst(view: int) -> float:
        return abscissa_or_radius(np.concatenate([loop.poles for loop in loops(view)]), K.dt)

    if not all(is_stable(loop.system, loop.poles) for loop in loops(WHOLE)):
        words = f"the spectral {'radius' if K.dt else 'abscissa'} {worst(WHOLE):.4g}"
        return Failure(UNSTABLE, worst(WHOLE), f"the closest loop has {words}")
    evidence = Evidence(K, loops, lambda _: np.linalg.eigvals(K.A))
    checks = (each.check(each.measure(evidence)) for each in specification.hard)
    if broken := [check for check in checks if not check.met]:
        size = sum(abs(check.value - check.limit) / (abs(check.limit) + 1e-9) for check in broken)
        return Failure(UNMET, size, "the closest stable loop has " + "; ".join(map(str, broken)))
    ratios = [
        each.ratio(one.value) for each in specification.soft for one in each.measure(evidence)
    ]
    value = max(ratios) if ratios else worst(FEEDBACK)
    if value == math.inf:
        return Failure(UNPROVED, 1, "the stable loops that were found have an infinite norm")
    is_steady = looks_stable(problem.generalized, K)
    if is_steady and value < steady_below:
        shown = loops(FEEDBACK if problem.internal_models else WHOLE)
        allowed = STEADY * max(value, 100 * negligible)
        is_steady = _is_steady(problem, K, loops(WHOLE), [loop.poles for loop in shown], allowed)
    return value if is_steady else Failure(UNPROVED, 0, FRAGILE)


def looks_stable(plants: Sequence[GeneralizedPlant], K: System) -> bool:
    """Whether the loops' poles, as anyone would compute them, are stable."""
    loops = (plant.close(K).A for plant in plants)
    poles = [np.linalg.eigvals(M) for A in loops for M in (A, A.T)[: 1 + (len(A) <= 40)]]
    return bool(distance_inside(np.concatenate(poles), K.dt).min(initial=1) > 0)


def _is_steady(
    problem: DesignProblem, K: System, loops: list[FloatingLoop], poles: list[Array], allowed: float
) -> bool:
    """Whether the result survives errors in the last digits of the controller."""
    noise = 1 + JITTER * np.cos(np.arange(K.matrix.size) ** 2.0).reshape(K.matrix.shape)
    shaken = System.from_matrix(K.matrix * noise, K.order, K.dt)
    channel = problem.channel
    for plant, loop, own in zip(problem.generalized, loops, poles, strict=True):
        pair = loop.system, balanced_loop(plant, shaken)
        if not is_stable(pair[1], np.linalg.eigvals(pair[1].A)):
            return False
        if channel is None or not 0 < loop.system.order <= LARGEST_SHAKEN:
            continue
        if channel.norm == "h2":
            change = abs(channel.measure(pair[0]) - channel.measure(pair[1]))
        else:
            rates = np.abs(continuous_poles(own, 1 if K.dt else 0))
            omega = np.geomspace(rates.min(), rates.max(), 4)
            omega = omega if problem.internal_models else np.append(0, omega)  # a weight's pole
            first, second = (Response(compressed(channel.of(each))).gains(omega) for each in pair)
            change = np.abs(first - second).max()
        if not change <= allowed:
            return False
    return True
