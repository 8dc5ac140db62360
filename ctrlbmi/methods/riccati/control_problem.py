"""The control Riccati problem of a plant. The filter Riccati problem is the dual plant's."""

from dataclasses import replace

import numpy as np

from ctrlbmi.methods.riccati.equations import Stabilizing, distance_from_axis, stabilizing_solution
from ctrlbmi.models.extended import EXTENDED_ZERO, ZERO, column_space, floats, is_extended, solve
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.runtime.arrays import Array, largest_gain


class ControlProblem:
    """The full-information problem, with the part of z that u cancels taken out.

    A singular D12 is handled exactly. A control that costs nothing steers its states at will, so
    those states become controls of a smaller plant, until D12 has full column rank (the reduction
    of Stoorvogel and of Scherer). `basis` spans the states that remain, and X is zero on the rest.
    With `as_regular`, any D12 that is not exactly singular is taken as it is.
    """

    def __init__(self, plant: GeneralizedPlant, *, as_regular: bool = False) -> None:
        b = plant.blocks
        A, B1, B2, C1, self.D11, D12 = (b[k] for k in ("A", "B1", "B2", "C1", "D11", "D12"))
        self.basis = np.eye(len(A))
        self.regular, self.floor = True, np.nan
        zero = 0.0 if as_regular else EXTENDED_ZERO if is_extended(A) else ZERO
        z_size, x_size = (np.linalg.norm(floats(np.hstack(M))) for M in ((C1, D12), (A, B2)))
        while True:
            costly, cheap = column_space(D12.T, zero * z_size)
            self.cancelled, self.kept = column_space(D12 @ costly, 0.0)
            if np.isnan(self.floor):  # Parrott's bound at infinite frequency
                self.floor = largest_gain(floats(self.kept.T @ self.D11))
            if cheap.size == 0:
                break
            self.regular = False
            free, rest = column_space(B2 @ cheap, zero * x_size)
            D12 = np.hstack([D12 @ costly, C1 @ free])
            B2 = rest.T @ np.hstack([B2 @ costly, A @ free])
            A, B1, C1, self.basis = rest.T @ A @ rest, rest.T @ B1, C1 @ rest, self.basis @ rest
        self.to_control = solve(self.cancelled.T @ D12, np.eye(D12.shape[1]))
        self.B2, self.C1 = B2 @ self.to_control, C1
        self.A0 = A - self.B2 @ (self.cancelled.T @ C1)
        self.B0 = B1 - self.B2 @ (self.cancelled.T @ self.D11)
        self.C0, self.D0 = self.kept.T @ C1, self.kept.T @ self.D11

    def solve(self, level: float) -> Stabilizing:
        """X at an H-infinity level above `floor`; an infinite level gives the H2 solution."""
        A, G, Q = self.A0, -self.B2 @ self.B2.T, self.C0.T @ self.C0
        if np.isfinite(level):
            cross = self.C0.T @ self.D0
            both = self._worst(level, np.concatenate([cross.T, self.B0.T], 1))
            left, right = both[:, : len(A)], both[:, len(A) :]
            A, G, Q = A + self.B0 @ left, G + self.B0 @ right, Q + cross @ left
        found = stabilizing_solution(A, G, Q)
        return found if self.regular else replace(found, X=self.basis @ found.X @ self.basis.T)

    def has_room(self) -> bool:
        """Whether the plant's zeros are clear of the axis; `NoSolution` if some are on it."""
        if is_extended(self.A0):  # their polynomial tells, in a tenth of a solution's time
            return distance_from_axis(self.A0, -self.B2 @ self.B2.T, self.C0.T @ self.C0) > 1e-14
        found = self.solve(np.inf)
        return found.error < 1e-3 and found.margin > 1e-14

    def gains(self, level: float, X: Array) -> tuple[Array, Array]:
        """The worst disturbance w = F1 x and the best control u = F2 x, of a regular problem."""
        F1 = self._worst(level, self.D0.T @ self.C0 + self.B0.T @ X)
        F2 = -self.B2.T @ X - self.cancelled.T @ (self.C1 + self.D11 @ F1)
        return F1, self.to_control @ F2

    def _worst(self, level: float, right: Array) -> Array:
        if not np.isfinite(level):
            return 0 * right
        if not floats(self.D0).any():
            return right / level**2
        return solve(level**2 * np.eye(self.D0.shape[1]) - self.D0.T @ self.D0, right)
