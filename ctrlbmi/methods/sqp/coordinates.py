"""The coordinates of a step: how parameters give gains, and how a step is measured and taken."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrlbmi.methods.sqp.loops import inverses, kronecker
from ctrlbmi.runtime.arrays import Array


class Frames(NamedTuple):
    """For each gain, matrices that turn a step Delta into the change ``into @ Delta @ out_of``."""

    into: Array
    out_of: Array


@dataclass(frozen=True)
class FreeGain:
    """Every entry is a free parameter.

    Steps then do not depend on the basis of u, of y or of the controller's states. They are linear
    fractional, so that a gain can turn while it is huge and nearly singular, and can pass through
    infinity: many optima lie along such valleys, which are sharply curved in the entries.
    """

    shape: tuple[int, int]

    def gains(self, theta: Array) -> Array:
        """The matrices that some rows of parameters stand for."""
        return theta.reshape(-1, *self.shape)

    def restricted(self, derivatives: Array, order: int) -> Array:
        """Gradients (`order` 1) or Hessians (2) in a step's coordinates, from those in Delta."""
        return derivatives

    def centre(self, Q: Array) -> Array:
        """The part of the loop's own feedback that a step takes account of by itself."""
        return Q

    def jacobian(self, frames: Frames) -> Array:
        """The change of each parameter with each coordinate of a step."""
        return kronecker(frames.into, frames.out_of.mT)

    def regularized(self, metric: Array, weight: float, frames: Frames) -> tuple[Array, Frames]:
        """A better conditioned metric; and frames in which the next will be near the identity.

        It adds the metric's nearest Kronecker product, as Marquardt's method adds the diagonal.
        """
        (m, q), (into, out_of) = self.shape, frames
        metric += 1e-10 * np.trace(metric, axis1=1, axis2=2)[:, None, None] * np.eye(m * q)
        blocks = metric.reshape(-1, m, q, m, q)
        right = np.einsum("nabad->nbd", blocks) / m
        right_root = np.linalg.inv(np.linalg.cholesky(right))
        left = np.einsum("nabcd,nbd->nac", blocks, right_root.mT @ right_root) / q
        left_root = np.linalg.inv(np.linalg.cholesky(left))
        product = kronecker(left, right)
        return metric + weight * product, Frames(into @ left_root.mT, right_root @ out_of)

    def limits(self, theta: Array, basis: Array) -> tuple[Array, Array] | None:
        """``offsets + rows @ y <= 0`` keeps the step ``basis @ y`` within the bounds."""
        return None

    def moved(self, theta: Array, step: Array, frames: Frames, centre: Array) -> Array:
        """The parameters after a step."""
        step = self.gains(step)
        step = inverses(np.eye(self.shape[0]) + step @ centre) @ step
        return theta + (frames.into @ step @ frames.out_of).reshape(theta.shape)


@dataclass(frozen=True)
class AffineGain:
    """The gain is ``fixed + theta @ slopes``, for parameters within bounds. See `FreeGain`."""

    fixed: Array
    slopes: Array
    lower: Array
    upper: Array

    def gains(self, theta: Array) -> Array:
        return self.fixed + (theta @ self.slopes).reshape(-1, *self.fixed.shape)

    def restricted(self, derivatives: Array, order: int) -> Array:
        return (derivatives if order == 1 else self.slopes @ derivatives) @ self.slopes.T

    def centre(self, Q: Array) -> Array:
        return 0 * Q

    def jacobian(self, frames: Frames) -> Array:
        return np.eye(len(self.slopes))[None]

    def regularized(self, metric: Array, weight: float, frames: Frames) -> tuple[Array, Frames]:
        return metric * (1 + weight / 30 * np.eye(len(self.slopes))), frames

    def limits(self, theta: Array, basis: Array) -> tuple[Array, Array] | None:
        is_limit = np.isfinite(np.r_[self.upper, self.lower])
        if not is_limit.any():
            return None
        offsets = np.concatenate([theta - self.upper, self.lower - theta], axis=1)
        return offsets[:, is_limit], np.concatenate([basis, -basis], axis=1)[:, is_limit]

    def moved(self, theta: Array, step: Array, frames: Frames, centre: Array) -> Array:
        return np.clip(theta + step, self.lower, self.upper)


Coordinates = FreeGain | AffineGain
