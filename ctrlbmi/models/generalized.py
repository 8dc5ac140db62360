"""A numeric plant as the solvers use it: unchecked, unnamed and cheap to transform."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.models.balancing import scale_states
from ctrlbmi.models.extended import floats, solve
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array

EPS = float(np.finfo(float).eps)


class IllPosed(np.linalg.LinAlgError):
    """``I - D22 Dk`` is singular, so the loop's equations have no solution."""


@dataclass(frozen=True, eq=False)
class GeneralizedPlant:
    """A system whose last `nmeas` outputs are y and whose last `ncon` inputs are u."""

    system: System
    nmeas: int
    ncon: int

    @classmethod
    def from_blocks(cls, *, dt: float, **b: Array) -> "GeneralizedPlant":
        """Join the nine blocks."""
        D = np.vstack([np.hstack([b["D11"], b["D12"]]), np.hstack([b["D21"], b["D22"]])])
        B, C = np.hstack([b["B1"], b["B2"]]), np.vstack([b["C1"], b["C2"]])
        return cls(System(b["A"], B, C, D, dt), *b["D22"].shape)

    @property
    def dt(self) -> float:
        return self.system.dt

    @property
    def order(self) -> int:
        return self.system.order

    @property
    def nz(self) -> int:
        return len(self.system.D) - self.nmeas

    @property
    def nw(self) -> int:
        return self.system.D.shape[1] - self.ncon

    @property
    def blocks(self) -> dict[str, Array]:
        """A, B1, B2, C1, C2, D11, D12, D21 and D22, in this order."""
        s, z, w = self.system, self.nz, self.nw
        return {
            "A": s.A,
            "B1": s.B[:, :w],
            "B2": s.B[:, w:],
            "C1": s.C[:z],
            "C2": s.C[z:],
            "D11": s.D[:z, :w],
            "D12": s.D[:z, w:],
            "D21": s.D[z:, :w],
            "D22": s.D[z:, w:],
        }

    @functools.cached_property
    def corners(self) -> tuple[Array, Array, Array, Array]:
        """The matrix cut before y and u: a loop is the first + second @ gain @ third."""
        top, bottom = np.vsplit(self.system.matrix, [self.order + self.nz])
        cut = self.order + self.nw
        return (
            top[:, :cut].copy(),
            top[:, cut:].copy(),
            bottom[:, :cut].copy(),
            bottom[:, cut:].copy(),
        )

    @functools.cached_property
    def has_d22(self) -> bool:
        """Whether u reaches y directly."""
        return bool(self.corners[3].any())

    @property
    def control_path(self) -> System:
        """The system from u to y."""
        b = self.blocks
        return System(b["A"], b["B2"], b["C2"], b["D22"], self.dt)

    @property
    def dual(self) -> "GeneralizedPlant":
        """The transposed plant, in which control and estimation change places."""
        return GeneralizedPlant(self.system.dual, self.ncon, self.nmeas)

    def with_blocks(self, **blocks: Array) -> "GeneralizedPlant":
        """The plant with some blocks replaced."""
        return GeneralizedPlant.from_blocks(**self.blocks | blocks, dt=self.dt)

    def balanced(self) -> "GeneralizedPlant":
        """The same plant in good state coordinates, whatever the units of its signals."""
        s = self.system
        return replace(self, system=scale_states(s, groups=(self.nz, self.nw)))

    def channel(self, inputs: Sequence[int], outputs: Sequence[int]) -> "GeneralizedPlant":
        """The plant with only the chosen disturbances and errors."""
        rows = [*outputs, *range(self.nz, self.nz + self.nmeas)]
        columns = [*inputs, *range(self.nw, self.nw + self.ncon)]
        return replace(self, system=self.system.channel(columns, rows))

    def under(self, gain: Array) -> "GeneralizedPlant":
        """The plant under a static gain, with u and y still there for a change of that gain."""
        M, n = self.system.matrix, self.order
        around = effective_gain(gain, self.blocks["D22"])
        closed = M + M[:, n + self.nw :] @ around @ M[n + self.nz :]
        return replace(self, system=System.from_matrix(closed, n, self.dt))

    def shifted(self, decay: float) -> "GeneralizedPlant":
        """The plant that `shift` makes, whose loop is stable if this one's decays fast enough."""
        return replace(self, system=shift(self.system, decay))

    def augmented(self, order: int) -> "GeneralizedPlant":
        """The plant on which a controller of this order is the static gain ``K.matrix``.

        This is equation (6) of Balandin and Kogan.
        """
        n, z, w = self.order, self.nz, self.nw
        if order == 0:
            return self
        rows, columns = self.places_when_augmented(order)
        M = np.zeros((rows[-1] + 1, columns[-1] + 1))
        M[np.ix_(rows, columns)] = self.system.matrix
        new = n + np.arange(order)
        M[new, new + order + w] = M[new + order + z, new] = 1
        system = System.from_matrix(M, n + order, self.dt)
        return GeneralizedPlant(system, self.nmeas + order, self.ncon + order)

    def places_when_augmented(self, order: int) -> tuple[Array, Array]:
        """The rows and columns of the augmented plant's matrix that hold this plant's."""
        n, (rows, columns) = (
            self.order,
            (self.order + np.arange(size) for size in self.system.D.shape),
        )
        return (
            np.r_[:n, rows + order * (1 + (rows >= n + self.nz))],
            np.r_[:n, columns + order * (1 + (columns >= n + self.nw))],
        )

    def close(self, K: System) -> System:
        """The loop from w to z under u = +K y, with the plant's states first."""
        plant = self.augmented(K.order)
        direct, left, right, D22 = plant.corners
        gain = effective_gain(K.matrix, D22)
        loop = System.from_matrix(direct + left @ gain @ right, plant.order, self.dt)
        # A feedthrough that cancels to rounding is zero; otherwise no H2 norm would be finite.
        n = plant.order
        noise = 64 * EPS * (abs(direct[n:, n:]) + abs(left[n:]) @ abs(gain) @ abs(right[:, n:]))
        return replace(loop, D=np.where(abs(loop.D) <= noise, 0.0, loop.D))


def effective_gain(K: Array, D22: Array) -> Array:
    """``K inv(I - D22 K)``: the gain that acts on the measurement less its feedthrough."""
    if not floats(D22).any():
        return K
    through = K @ D22
    return_difference = np.eye(len(K)) - through
    if np.abs(np.linalg.eigvals(floats(return_difference))).min() < 1e-10:
        raise IllPosed
    return solve(return_difference, K)


def around_feedthrough(K: System, D22: Array) -> System:
    """The controller that does on a plant with D22 what K does on the plant without it."""
    padded = np.zeros(K.matrix.T.shape, D22.dtype)
    padded[K.order :, K.order :] = -D22
    return System.from_matrix(effective_gain(K.matrix, padded), K.order, K.dt)


def shift(system: System, decay: float) -> System:
    """Move every pole towards instability by the rate `decay`; ``-decay`` undoes it."""
    if not system.dt:
        return replace(system, A=system.A + decay * np.eye(system.order))
    growth = np.exp(decay * system.dt)
    return replace(system, A=system.A * growth, B=system.B * growth)
