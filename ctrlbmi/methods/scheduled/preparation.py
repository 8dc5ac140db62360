"""Vertices as the builder takes them, with the way back for controllers and Lyapunov matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ctrlbmi.models.balancing import state_scales, transformed
from ctrlbmi.models.conditioning import Conditioned, condition
from ctrlbmi.models.extended import ZERO
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.polytopic import Polytopic
from ctrlbmi.models.system import System
from ctrlbmi.proofs.rational import joined
from ctrlbmi.runtime.arrays import Array, symmetric_part

FILTER_SPEED = 10.0  # times the rate at which a loop will work; the controller can make up for it
FILTER_SHARE = 0.7  # of the limit on the controller's poles


@dataclass(frozen=True)
class Prepared:
    """Conditioned vertices in delta form, whose controls and measurements are constant and
    independent. A lag at the rate `bandwidth` is on each of the `filtered` signals, "u" and "y"."""

    vertices: list[GeneralizedPlant]
    image: Conditioned
    scales: Array  # of the states
    controls: Array  # from the independent ones to all
    measurements: Array  # from all to the independent ones
    filtered: str
    bandwidth: float
    dt: float

    @property
    def least_step(self) -> float:
        """The step of the plant's own time base."""
        return self.image.rate if self.dt else 0.0

    @property
    def speed(self) -> float:
        """The largest pole, or the speed at which a loop will work."""
        return max(1.0, *(spectral_radius(plant.system.A) for plant in self.vertices))

    def controller(self, K: System) -> System:
        """The controller for the user's plant. The filters' states come first."""
        K = System(
            K.A,
            K.B @ self.measurements,
            self.controls @ K.C,
            self.controls @ K.D @ self.measurements,
        )
        K = self.image.restore(K)
        if "y" in self.filtered:
            K = _lagged(K, K.D.shape[1], self.bandwidth, first=True)
        if "u" in self.filtered:
            K = _lagged(K.dual, len(K.D), self.bandwidth, first=True).dual
        return replace(K, A=K.A + bool(self.dt) * np.eye(K.order), dt=self.dt)

    def lyapunov(self, X: Array, T: Array) -> Array:
        """The matrix for the user's loop, from one for the plant's states ``inv(T) x``."""
        back = block_diag(np.linalg.inv(T) / self.scales, np.eye(len(X) - len(T)))
        wide = back.astype(np.longdouble)
        return symmetric_part((wide.T @ X @ wide).astype(float))


def prepared(plant: Polytopic, radius: float) -> Prepared:
    """Filter, scale and reduce a plant, for a controller whose poles are within a radius."""
    vertices = [
        replace(v, system=replace(v.system, A=v.system.A - bool(plant.dt) * np.eye(v.order), dt=0))
        for v in plant.vertices
    ]
    filtered, speed = _filtered_signals(plant), condition(_mean(vertices)).rate
    bandwidth = min(1.0 if plant.dt else FILTER_SPEED * speed, FILTER_SHARE * radius)
    if "u" in filtered:
        vertices = [replace(v, system=_lagged(v.system, v.ncon, bandwidth)) for v in vertices]
    if "y" in filtered:
        duals = (_lagged(v.system.dual, v.nmeas, bandwidth) for v in vertices)
        vertices = [GeneralizedPlant(s.dual, plant.nmeas, plant.ncon) for s in duals]
    image = condition(_mean(vertices))
    vertices = list(map(image.rescaled, vertices))
    sizes = np.max([abs(v.system.matrix) for v in vertices], axis=0)
    scales = state_scales(System.from_matrix(sizes, vertices[0].order, 0))
    vertices = [replace(v, system=transformed(v.system, np.diag(scales))) for v in vertices]
    controls, measurements = (_independent(v.corners[1]) for v in (vertices[0], vertices[0].dual))
    right = block_diag(np.eye(vertices[0].nw), controls)
    left = block_diag(np.eye(vertices[0].nz), measurements.T)
    vertices = [
        GeneralizedPlant(
            System(s.A, s.B @ right, left @ s.C, left @ s.D @ right),
            measurements.shape[1],
            controls.shape[1],
        )
        for s in (v.system for v in vertices)
    ]
    return Prepared(
        vertices, image, scales, controls, measurements.T, filtered, bandwidth, plant.dt
    )


def spectral_radius(A: Array) -> float:
    """The largest modulus of the eigenvalues."""
    return float(abs(np.linalg.eigvals(A)).max(initial=0))


def _filtered_signals(plant: Polytopic) -> str:
    """Those that must pass a lag, for the loop to be affine in the plant and the controller."""
    first = plant.vertices[0]
    u, y = range(first.nw, first.nw + first.ncon), range(first.nz, first.nz + first.nmeas)
    acting = (P.channel(u, range(first.nz + first.nmeas)) for P in plant.corners)
    sensing = (P.channel(range(first.nw + first.ncon), y) for P in plant.corners)
    blocks = {
        "u": [joined([[part.B], [part.D]]) for part in acting],
        "y": [joined([[part.C, part.D]]) for part in sensing],
    }
    varying = "".join(name for name, Ms in blocks.items() if any(Ms[0] != M for M in Ms))
    has_d22 = any(plant.corners[0].channel(u, y).D.entries())
    return varying or "y" * has_d22


def _lagged(system: System, count: int, rate: float, *, first: bool = False) -> System:
    """The system with ``rate / (s + rate)`` before each of its last inputs.

    The new states come `first` or last. They are scaled alike in the lags and in their duals.
    """
    n, kept = system.order, system.D.shape[1] - count
    root = np.sqrt(rate)
    A = np.block(
        [[system.A, root * system.B[:, kept:]], [np.zeros((count, n)), -rate * np.eye(count)]]
    )
    B = block_diag(system.B[:, :kept], root * np.eye(count))
    C = np.hstack([system.C, root * system.D[:, kept:]])
    D = np.pad(system.D[:, :kept], ((0, 0), (0, count)))
    order = np.roll(np.arange(n + count), count * first)
    return System(A[np.ix_(order, order)], B[order], C[:, order], D)


def _mean(vertices: Sequence[GeneralizedPlant]) -> GeneralizedPlant:
    """A typical member. It is off the centre, where a range about zero would hide a channel."""
    weights = 1.0 + np.arange(len(vertices)) ** 1.5
    matrix = np.average([v.system.matrix for v in vertices], axis=0, weights=weights)
    return replace(vertices[0], system=System.from_matrix(matrix, vertices[0].order, 0))


def _independent(M: Array) -> Array:
    """Combinations of a matrix's columns that are independent, and span them all."""
    lengths = np.linalg.norm(M, axis=0)
    lengths[lengths == 0] = 1
    _, values, Vt = np.linalg.svd(M / lengths, full_matrices=False)
    rank = int(np.sum(values > ZERO))
    return np.eye(rank) if rank == M.shape[1] else Vt[:rank].T / lengths[:, None]
