"""The members of an uncertain loop in floats, for the searches."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from ctrlbmi.models.balancing import state_scales
from ctrlbmi.models.diagrams.pade import approximated
from ctrlbmi.models.system import System
from ctrlbmi.proofs.arithmetic import identity, nearest_floats
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.rational import joined
from ctrlbmi.proofs.scalings.bases import rounded
from ctrlbmi.proofs.scalings.forms import NEAR_ZERO
from ctrlbmi.proofs.uncertain import UncertainSystem, Uncertainty
from ctrlbmi.runtime.arrays import Array

Point: TypeAlias = dict[str, Any]  # each block's value, or its `System`
Places: TypeAlias = list[tuple[slice, slice]]  # of each copy of a block in the matrix of them all

PADE_ORDER, MOST_UNROLLED = 8, 40


class Members(NamedTuple):
    """The loop, and the set: the real parameters in a box, and dynamics up to a `radius`.

    `rational` has an approximation in place of each delay, and serves to find poles.
    """

    system: System
    delays: Array
    rational: System
    around: tuple[int, int]
    reals: dict[Uncertainty, Places]
    dynamics: dict[Uncertainty, Places]
    radius: float = 1.0

    @classmethod
    def of(cls, loop: UncertainSystem) -> "Members":
        (A, B, C, D), delays, dt = _in_floats(loop.system), *loop.system[1:]
        scales = state_scales(System(A, B, C, D, dt))
        A, B, C = A * scales / scales[:, None], B / scales[:, None], C * scales
        system = rational = System(A, B, C, D, float(dt))
        if any(delays):
            order = max(delays) if dt and sum(delays) <= MOST_UNROLLED else PADE_ORDER
            rational = approximated(system, delays, int(order))
        places: dict[Uncertainty, Places] = {block: [] for block in loop.blocks}
        row = column = 0
        for block in loop.blocks:
            rows, columns = block.shape or (1, 1)
            for _ in range(block.copies):
                places[block].append((slice(row, row + rows), slice(column, column + columns)))
                row, column = row + rows, column + columns
        reals = {block: found for block, found in places.items() if not block.shape}
        dynamics = {block: found for block, found in places.items() if block.shape}
        return cls(system, np.array(delays, float), rational, loop.around, reals, dynamics)

    @property
    def nominal(self) -> Array:
        return np.array([block.nominal for block in self.reals], float)

    @property
    def box(self) -> tuple[Array, Array]:
        """The real parameters' least and largest values."""
        ends = np.array([(b.lower, b.upper) for b in self.reals], float).reshape(-1, 2).T
        if self.radius != 1:
            ends = self.nominal + self.radius * (ends - self.nominal)
        return ends[0], ends[1]

    def values(self, point: Mapping[str, Any]) -> Array:
        """The real parameters of a point, moved into the box."""
        return np.clip([float(point.get(b.name, b.nominal)) for b in self.reals], *self.box)

    def point(self, values: Array, systems: Mapping[Uncertainty, System] | None = None) -> Point:
        """The point with these real parameters. Dynamics that are not given are zero."""
        point: Point = {b.name: float(value) for b, value in zip(self.reals, values, strict=True)}
        for block in self.dynamics:
            zero = System.from_matrix(np.zeros(block.shape or ()), 0, self.system.dt)
            point[block.name] = (systems or {}).get(block, zero)
        return point

    def gains(self, values: Array) -> Array:
        """The matrix of all the blocks, with no dynamics; or a stack of them."""
        matrix = np.zeros((*values.shape[:-1], *self.around))
        for (block, places), value in zip(self.reals.items(), values.T, strict=True):
            for row, column in places:
                matrix[..., row.start, column.start] = value - block.nominal
        return matrix

    def slopes(self, left: Array, right: Array) -> Array:
        """The derivative of ``left @ gains @ right`` by each real parameter, on the last axis."""
        found = np.zeros((*left.shape[:-1], len(self.reals)), complex)
        for k, places in enumerate(self.reals.values()):
            for row, column in places:
                found[..., k] += left[..., row.start] * right[..., column.start]
        return found

    def member(self, point: Point) -> System:
        """The rational loop at a point, dynamics and all."""
        system = closed(self.rational, self.gains(np.array([point[b.name] for b in self.reals])))
        for block, places in self.dynamics.items():
            for rows, columns in places:
                own, (A, B, C, D) = point[block.name], (system.A, system.B, system.C, system.D)
                A = block_diag(A, own.A) if own.order else A
                n, feed = system.order, np.zeros(self.around)
                A[:n, n:], A[n:, :n] = B[:, rows] @ own.C, own.B @ C[columns]
                A[n:, n:] += own.B @ D[columns, rows] @ own.C
                B, C = np.vstack([B, own.B @ D[columns]]), np.hstack([C, D[:, rows] @ own.C])
                feed[rows, columns] = own.D
                system = closed(System(A, B, C, D, system.dt), feed)
        return system

    def samples(self, rng: np.random.Generator, vertices: int, inside: int) -> list[Array]:
        """The nominal values, some vertices of the box, and some points in it."""
        lower, upper = self.box
        if not (count := len(lower)):
            return [self.nominal]
        if 2**count <= vertices:
            high = (np.arange(2**count)[:, None] >> np.arange(count)) % 2 == 1
        else:
            high = rng.random((vertices, count)) < 0.5
        within = rng.uniform(lower, upper, (min(inside, 8 * count), count))
        return [self.nominal, *np.where(high, upper, lower), *within]

    def ascended(
        self, function: Callable[[Array], tuple[float, Array]], start: Array
    ) -> tuple[float, Array]:
        """A local maximum in the box of a function that comes with its gradient."""
        lower, upper = self.box
        widths, (value, gradient) = upper - lower, function(start)
        best, scale = [(value, start)], np.abs(gradient * widths).max(initial=0)
        if not (math.isfinite(value) and 0 < scale < math.inf):
            return best[0]

        def negative(t: Array) -> tuple[float, Array]:
            values = np.clip((1 - t) * lower + t * upper, lower, upper)
            found, slope = function(values)
            best.append((found, values))
            if not (math.isfinite(found) and np.isfinite(slope).all()):
                raise StopIteration
            return (value - found) / scale, -slope * widths / scale

        first = (start - lower) / np.where(widths > 0, widths, 1)
        options = {"maxfun": 25, "maxls": 8, "ftol": 1e-10, "gtol": 1e-7}
        try:
            minimize(negative, first, jac=True, bounds=[(0, 1)] * len(first), options=options)
        except StopIteration:
            return max(best, key=lambda pair: pair[0])
        return max(best, key=lambda pair: pair[0])


def _in_floats(loop: Delayed) -> list[Array]:
    """A, B, C and D. Rounded as it is given, a fast-sampled transfer function loses its poles."""
    (A, B, C, D), delays, dt = loop
    if not (dt and (n := len(delays))):
        return list(map(nearest_floats, loop.system))
    whole, shifted = joined([[A - identity(n), B], [C, D]]), np.flatnonzero(np.equal(delays, 0))
    M = rounded(whole, [shifted], NEAR_ZERO, real=True).mid.real
    return [M[:n, :n] + np.eye(n), M[:n, n:], M[n:, :n], M[n:, n:]]


def fed_back(matrix: Array, gains: Array, order: int = 0) -> Array:
    """A matrix, or a stack, with `gains` around its first signals. Every signal is kept.

    Its first rows and columns, `order` of each, belong to states.
    """
    d, v = gains.shape[-2:]
    out, into = matrix[..., order : order + d] @ gains, matrix[..., order : order + v, :]
    return matrix + out @ np.linalg.solve(np.eye(v) - out[..., order : order + v, :], into)


def closed(system: System, gains: Array) -> System:
    """The system with `gains` around its first signals, which are kept."""
    matrix = fed_back(system.matrix, gains, system.order)
    return System.from_matrix(matrix, system.order, system.dt)


def continuous(poles: Array, dt: float) -> Array:
    """Poles in the s-plane."""
    poles = poles.astype(complex)
    return np.log(np.where(poles == 0, 1e-300, poles)) / dt if dt else poles


def towards_nominal(blocks: tuple[Uncertainty, ...], point: Point, factor: float) -> Point:
    """The point with these blocks' distances from their nominal values multiplied by a factor."""
    moved = dict(point)
    for block in blocks if factor != 1 else ():
        value = point[block.name]
        if block.shape:
            moved[block.name] = replace(value, C=factor * value.C, D=factor * value.D)
        else:
            moved[block.name] = block.nominal + factor * (value - block.nominal)
    return moved
