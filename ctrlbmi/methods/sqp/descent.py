"""Many descents in step with each other, damped as in Levenberg and Marquardt's method.

Small penalties keep poles off the axis and gains from drifting. Their weight follows the decrease
that steps promise, so it fades. A step may raise the merit, but not above its running mean.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrlbmi.methods.sqp.coordinates import Coordinates, Frames
from ctrlbmi.methods.sqp.loops import Loops, Plants
from ctrlbmi.methods.sqp.model import Models, second_order
from ctrlbmi.methods.sqp.pieces import Pieces
from ctrlbmi.problem.evaluation.modal import ILL_CONDITIONED
from ctrlbmi.runtime.arrays import Array

FIRST_WEIGHT, LAST_WEIGHT = 1e-2, 1e-6  # of the penalties
FADING = 10  # the most that their weight falls in a step
NEAR = 0.3  # times the plant's rate: how far from the axis a pole is repelled

Objective = Callable[[Loops, Array], Pieces]  # of the loops of some of the descents
Barrier = tuple[Array, Array, Array] | None


@dataclass(frozen=True)
class Setting:
    """What is common to all descents. `rate` is the plant's, and no pole goes beyond `fastest`."""

    plants: Plants
    coordinates: Coordinates
    rate: float
    fastest: float


class Phase(NamedTuple):
    """How boldly descents go. Those that `keep_stable` start from stable loops."""

    keep_stable: bool
    memory: float  # of the running mean
    absolute: float  # the cost of a step that the loops do not feel, at a parameter's own size
    relative: float  # the weight of the metric's regularization
    size: float  # the penalty on the logarithm of the gain's size


TO_STABILITY, AMONG_STABLE = Phase(False, 0.5, 0.03, 1.0, 1.0), Phase(True, 0.85, 1e-4, 0.3, 0.3)


class Descents:
    """Descents from the rows of `theta`, in which a change of `typical` matters.

    Call `advance`, `keep` and `plan` in turn. `tried` holds each descent's last point, with its
    `merits` and `growth` rate, and `promised` what its last planned step should gain.
    """

    def __init__(
        self, setting: Setting, phase: Phase, objective: Objective, theta: Array, typical: Array
    ) -> None:
        self._setting, self._phase, self._objective = setting, phase, objective
        count, (m, q) = len(theta), setting.coordinates.gains(theta).shape[1:]
        self.going, self.tried = np.arange(count), theta.copy()
        self.merits, self.growth = np.full((2, count), math.inf)
        self.promised, self._damping = np.ones((2, count))
        self._next, self._typical = theta.copy(), typical
        self._merit, self._mean = np.full((2, count), math.inf)  # at the points that were kept
        self._penalty, self._stiffness = np.zeros((2, count))
        # Light penalties let a descent into the valleys that hug the stability boundary.
        self._weight = FIRST_WEIGHT * 0.1 ** (np.arange(count) % 3 * phase.keep_stable)
        self._heaviest = self._weight.copy()
        self._frames = Frames(np.tile(np.eye(m), (count, 1, 1)), np.tile(np.eye(q), (count, 1, 1)))
        self._models: Models | None = None

    def advance(self) -> None:
        """Try the next point of each descent that is going, and keep it if it is good enough."""
        going, setting = self.going, self._setting
        self.tried[going] = theta = self._next[going]
        frames = Frames(*(each[going] for each in self._frames))
        loops = setting.plants.closed(setting.coordinates.gains(theta), *frames)
        is_sound = loops.worst(loops.conditions) < ILL_CONDITIONED
        is_sound &= loops.worst(abs(loops.poles)) < setting.fastest
        self.growth[going] = growth = np.where(is_sound, loops.worst(loops.poles.real), math.inf)
        is_valid = growth < (0 if self._phase.keep_stable else math.inf)
        self.merits[going] = math.inf
        is_first, gained = np.isinf(self._merit[going]), np.full(len(going), -math.inf)
        if is_valid.any():
            gained[is_valid] = self._judge(loops.only(is_valid), going[is_valid])
        ratio, damping = gained / self.promised[going], self._damping[going]
        raised = np.maximum(4 * damping, self._stiffness[going])
        lowered = np.where(ratio > 0.7, np.maximum(damping / 4, 1e-9), damping)
        self._damping[going] = np.where(is_first, damping, np.where(ratio > 0, lowered, raised))
        self.keep(np.isfinite(self._merit[going]) & (self._damping[going] < 1e9))

    def keep(self, goes_on: Array) -> None:
        """End the `going` descents that a mask leaves out."""
        self.going = self.going[goes_on]

    def plan(self) -> None:
        """Find the next point of each descent that is going."""
        assert self._models is not None
        going = self.going
        models = Models(*(each[going] for each in self._models))
        steps = models.steps(self._setting.coordinates, self._damping[going])
        self._next[going], self.promised[going], self._stiffness[going] = steps

    def _judge(self, loops: Loops, rows: Array) -> Array:
        """Keep the points that are good enough, and return how much each gained."""
        pieces, phase, weight = self._objective(loops, rows), self._phase, self._weight[rows]
        is_finite = np.isfinite(pieces.gradients.sum(axis=(1, 2)) + pieces.merit)
        self.merits[rows] = merit = np.where(is_finite, pieces.merit, math.inf)
        barrier = loops.barrier(NEAR * self._setting.rate) if phase.keep_stable else None
        shares = self.tried[rows] / self._typical[rows]
        penalty = phase.size * np.log1p(np.vecdot(shares, shares)) / 2
        penalty += barrier[0] if barrier else 0
        gained = self._merit[rows] - merit + weight * (self._penalty[rows] - penalty)
        is_kept = (gained > 0) | (merit + weight * penalty < self._mean[rows])
        if is_kept.any():
            kept, weight = rows[is_kept], weight[is_kept]
            if phase.keep_stable:
                highest = np.minimum(2 * weight, self._heaviest[kept])
                weight = np.maximum(np.minimum(self.promised[kept] / 10, highest), weight / FADING)
                self._weight[kept] = weight = np.maximum(weight, LAST_WEIGHT)
            self._merit[kept], self._penalty[kept] = merit[is_kept], penalty[is_kept]
            now, mean = merit[is_kept] + weight * penalty[is_kept], self._mean[kept]
            self._mean[kept] = np.where(np.isinf(mean), now, now + phase.memory * (mean - now))
            self._remodel(loops.only(is_kept), pieces, barrier, is_kept.nonzero()[0], kept)
        return np.where(is_finite, gained, -math.inf)

    def _remodel(
        self, loops: Loops, pieces: Pieces, barrier: Barrier, places: Array, rows: Array
    ) -> None:
        """Build the models of some descents, which have these `places` among the pieces."""
        coordinates, phase = self._setting.coordinates, self._phase
        theta, typical, weight = self.tried[rows], self._typical[rows], self._weight[rows]
        frames = Frames(*(each[rows] for each in self._frames))
        metric, Q = loops.metric(phase.keep_stable, self._setting.rate)
        jacobian, centre = coordinates.jacobian(frames), coordinates.centre(Q)
        changes = jacobian / np.hypot(theta, typical)[:, :, None]
        metric = coordinates.restricted(metric, 2) + phase.absolute * changes.mT @ changes
        metric, ahead = coordinates.regularized(metric, phase.relative, frames)
        self._frames.into[rows], self._frames.out_of[rows] = ahead
        slope, curvature = (phase.size * each for each in _of_size(theta, typical, jacobian))
        if barrier:
            slope += coordinates.restricted(barrier[1][places, None], 1)
            curvature += coordinates.restricted(barrier[2][places], 2)
        values = pieces.shares[places] - 1
        gradients = coordinates.restricted(pieces.gradients[places], 1)
        gradients = gradients + weight[:, None, None] * slope
        equal = np.minimum(self.promised[rows], 0.1) + 1e-7

        def hessians_of(active: Array) -> Array:
            gains, near, centres = (x.repeat(active.shape[1], 0) for x in (places, equal, centre))
            H = coordinates.restricted(pieces.hessians(gains, active.ravel(), near, centres), 2)
            return H.reshape(*active.shape, *H.shape[1:])

        stiffness = np.maximum(self._stiffness[rows], self._damping[rows])
        rest = second_order(
            *(values, gradients, hessians_of, weight[:, None, None] * curvature),
            *(metric, stiffness, functools.partial(coordinates.limits, theta)),
        )
        models = Models(theta, *frames, centre, values, gradients, *rest)
        if self._models is None:
            count = len(self.tried)
            self._models = Models(*(np.zeros((count, *x.shape[1:]), x.dtype) for x in models))
        for stored, new in zip(self._models, models, strict=True):
            stored[rows] = new


def _of_size(theta: Array, typical: Array, jacobian: Array) -> tuple[Array, Array]:
    """The gradient and the Gauss-Newton matrix of ``log(1 + |theta / typical|^2) / 2``."""
    shares = theta / typical
    length = np.sqrt(1 + np.vecdot(shares, shares))[:, None]
    changes = jacobian / (typical * length)[:, :, None]
    return (shares / length)[:, None] @ changes, changes.mT @ changes
