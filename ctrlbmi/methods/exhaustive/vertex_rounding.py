"""The quantities of the vertex bound, each with a first-order bound on its rounding error.

The errors are entrywise, so they do not depend on the units of the states or the signals.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.models.generalized import EPS, GeneralizedPlant, effective_gain
from ctrlbmi.models.system import System
from ctrlbmi.proofs.gain_box import is_never_stable
from ctrlbmi.runtime.arrays import Array

ROUNDING = 3 * EPS  # of an entry that a few sums and products have made, as a share of their terms
EXTENDED_EPS = float(np.finfo(np.longdouble).eps)


@dataclass(frozen=True)
class GainBox:
    """The gains ``centre + steps[k]`` are the vertices. `ends` are its bounds, if exactly known."""

    centre: Array
    half_widths: Array
    steps: Array
    ends: tuple[Array, Array] | None


class CentreLoop:
    """A plant, whose `matrix` is given, under the gain at the centre of a box.

    u and y are still there, for a change of that gain.
    """

    def __init__(self, plant: GeneralizedPlant, matrix: Array, box: GainBox) -> None:
        self.plant, self.box, self.dt, self._open = plant, box, plant.dt, matrix
        self._y, self._u = slice(plant.order + plant.nz, None), slice(plant.order + plant.nw, None)
        self._gain = effective_gain(box.centre, matrix[self._y, self._u])
        self._closed = matrix + matrix[:, self._u] @ self._gain @ matrix[self._y]
        self.A = self._closed[: plant.order, : plant.order]

    def system(self, channel: Channel | None) -> System:
        """From a channel's inputs and u to its outputs and y; with none, from u to y."""
        return self._part(self._closed, channel)

    def errors(self, channel: Channel | None) -> System:
        """How far each entry of that system may be from the true one."""
        return self._part(self._errors, channel)

    def is_ruled_out(self, decay: float) -> bool:
        """Whether rational arithmetic proves that no gain of the box gives this rate of decay."""
        ends, s = self.box.ends, self._part(self._open, None)
        is_exact = not (self.plant.system.former_size or (s.dt and decay))
        if ends is None or not is_exact or s.D.any() or s.order == 0:
            return False
        return bool(is_never_stable(s.A, s.B, s.C, *ends, discrete=bool(s.dt), decay=decay))

    def _part(self, M: Array, channel: Channel | None) -> System:
        plant, n, y, u = self.plant, self.plant.order, self._y, self._u
        if channel is None:
            return System(M[:n, :n], M[:n, u], M[y, :n], M[y, u], self.dt)
        whole = System.from_matrix(M, n, self.dt)
        if (channel.inputs, channel.outputs) == (tuple(range(plant.nw)), tuple(range(plant.nz))):
            return whole
        return replace(plant, system=whole).channel(channel.inputs, channel.outputs).system

    @functools.cached_property
    def _errors(self) -> Array:
        M, gain, n = abs(self._open), abs(self._gain), self.plant.order
        gain = gain + gain @ M[self._y, self._u] @ gain + self.box.half_widths
        errors = ROUNDING * (M + M[:, self._u] @ gain @ M[self._y])
        if former := self.plant.system.former_size:  # a full change of coordinates has rounded it
            errors[:n, :n] += EXTENDED_EPS * former**2 / np.linalg.norm(M[:n, :n])
        return errors


class Samples:
    """A transfer matrix `H` at some points."""

    def __init__(self, system: System, points: Array) -> None:
        self._system, self._points = system, points
        self.pencils = points[:, None, None] * np.eye(system.order) - system.A
        self._states = np.linalg.solve(self.pencils, system.B[None].astype(complex))
        self.H = system.C @ self._states + system.D

    def errors(self, k: int, entries: System) -> tuple[Array, float]:
        """The errors of ``H[k]``, and the relative one of ``det(sI - A)`` there.

        `entries` holds the errors of the system's own entries. The solve's are measured by its
        residual. Both results are infinite where the pencil may be singular.
        """
        s, pencil, X = self._system, self.pencils[k], self._states[k]
        inverse, sizes = np.linalg.inv(pencil), abs(X)
        moved = entries.A + ROUNDING * abs(self._points[k]) * np.eye(s.order)
        share = np.vdot(abs(inverse.T), moved) + abs((inverse.T * pencil).sum() - s.order)
        if not share < 0.5:
            return np.full(s.D.shape, np.inf), np.inf
        forcing = abs(s.B - pencil @ X) + moved @ sizes + entries.B
        first_order = abs(s.C @ inverse) @ forcing + entries.C @ sizes + entries.D
        return first_order / (1 - 2 * share), share / (1 - 2 * share)


def determinants(H: Array, steps: Array) -> Array:
    """``det(I - H step)`` for each matrix H and each step."""
    if min(H.shape[1:]) == 1:
        return 1 - H.reshape(len(H), steps[0].size) @ steps.reshape(len(steps), -1).T
    P = H[:, None] @ steps if H.shape[1] <= H.shape[2] else steps @ H[:, None]
    if P.shape[-1] == 2:
        return (1 - P[..., 0, 0]) * (1 - P[..., 1, 1]) - P[..., 0, 1] * P[..., 1, 0]
    return np.linalg.det(np.eye(P.shape[-1]) - P)


def determinant_error(H: Array, errors: Array, half_widths: Array) -> float:
    """The error of ``det(I - H step)`` at any vertex, from those of H.

    No sum of its terms is above the product of the rows' sums, under any diagonal similarity.
    """
    if H.shape[0] > H.shape[1]:
        H, errors, half_widths = H.T, errors.T, half_widths.T
    terms, changes = abs(H) @ half_widths, errors @ half_widths
    scales = 1 + terms.sum(axis=1)
    moved = changes @ scales / scales
    rows = 1 + terms @ scales / scales + moved
    return float(rows.prod() * ((moved / rows).sum() + len(rows) * ROUNDING))


def polynomials(roots: Array) -> Array:
    """The coefficients of the monic polynomial with each row's roots, the leading one first."""
    coefficients = np.zeros((roots.shape[1] + 1, len(roots)), roots.dtype)
    coefficients[0] = 1
    for root in roots.T:
        coefficients[1:] -= root * coefficients[:-1]
    return coefficients.T


def coefficient_errors(matrices: Array, errors: Array) -> Array:
    """The error of each coefficient of each characteristic polynomial, found from eigenvalues.

    See Ipsen and Rehman, "Perturbation bounds for determinants and characteristic polynomials".
    """
    n, values = matrices.shape[-1], np.linalg.svd(matrices, compute_uv=False)
    moved = np.linalg.norm(errors) + np.sqrt(n) * ROUNDING * values[:, :1]
    sums = polynomials(-(values + moved))
    return np.hstack([0 * moved, moved * np.arange(n, 0, -1) * sums[:, :-1]])
