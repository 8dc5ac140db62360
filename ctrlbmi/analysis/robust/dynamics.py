"""The worst complex value of dynamics at a frequency, and a stable system that has it."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ctrlbmi.analysis.robust.members import Members, fed_back
from ctrlbmi.models.system import System
from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.arrays import Array

# From stacks of responses and of the blocks' matrices: values, and a and b, with which a change X
# of the blocks changes a value by the real part of a @ X @ b.
Measure: TypeAlias = Callable[[Array, Array], tuple[Array, Array, Array]]

SHRINKAGE = 1 - 1e-9  # keeps a rounded all-pass within its norm


def gain(M: Array, blocks: Array) -> tuple[Array, Array, Array]:
    """The largest singular value between the other signals."""
    d, v = blocks.shape[1:]
    closed = fed_back(M, blocks) if blocks.any() else M
    U, values, Vh = np.linalg.svd(closed[:, v:, d:], full_matrices=False)
    a = U[:, None, :, 0].conj() @ closed[:, v:, :d]
    return values[:, 0], a[:, 0], (closed[:, :v, d:] @ Vh[:, 0, :, None].conj())[..., 0]


def loop_radius(M: Array, blocks: Array) -> tuple[Array, Array, Array]:
    """The spectral radius of the loop through the dynamics: they destabilize it from 1 on."""
    d, v = blocks.shape[1:]
    loop, each = M[:, :v, :d] @ blocks, np.arange(len(M))
    (values, right), (others, left) = np.linalg.eig(loop), np.linalg.eig(loop.swapaxes(1, 2))
    top = np.abs(values).argmax(axis=1)
    value, b = values[each, top], right[each, :, top]
    left = left[each, :, np.abs(others - value[:, None]).argmin(axis=1)]
    a = (left[:, None] @ M[:, :v, :d])[:, 0] * (np.sign(value.conj()) / (left * b).sum(1))[:, None]
    return np.abs(value), np.nan_to_num(a, posinf=0, neginf=0), b


def aligned(
    members: Members, measure: Measure, M: Array, blocks: Array, steps: int
) -> tuple[Array, Array]:
    """A power iteration at each frequency, damped where a full step would lower the value."""
    values, a, b = measure(M, blocks)
    lengths = np.full((len(M), 1, 1), 4.0)
    for _ in range(steps if members.dynamics else 0):
        trial = np.zeros(blocks.shape, complex)
        for places in members.dynamics.values():
            slope = np.sum([a[:, i, None] * b[:, None, j] for i, j in places], axis=0).conj()
            slope /= np.linalg.norm(slope, axis=(1, 2), keepdims=True) + 1e-300
            moved = _of_rank_one(blocks[:, *places[0]] + lengths * members.radius * slope)
            for place in places:
                trial[:, *place] = members.radius * moved
        found, left, right = measure(M, trial)
        better = found > values
        is_settled = np.abs(found - values).max() <= 1e-9 * values.max()
        blocks = np.where(better[:, None, None], trial, blocks)
        values[better], a[better], b[better] = found[better], left[better], right[better]
        lengths *= np.where(better, 1.2, 0.25)[:, None, None]
        if is_settled:
            break
    return values, blocks


def random_blocks(members: Members, rng: np.random.Generator) -> Array:
    """A matrix of the blocks whose dynamics have rank one and their full size."""
    blocks = np.zeros(members.around, complex)
    for block, places in members.dynamics.items():
        value = _of_rank_one(rng.standard_normal((1, *(block.shape or ()), 2)) @ [1, 1j])[0]
        for place in places:
            blocks[place] = members.radius * value
    return blocks


def realized(members: Members, blocks: Array, omega: float) -> dict[Uncertainty, System]:
    """Stable systems that equal blocks of rank one at a frequency, and are nowhere larger."""
    systems, dt = {}, members.system.dt
    for block, places in members.dynamics.items():
        U, sizes, Vh = np.linalg.svd(blocks[places[0]])
        phase = np.sign(Vh[0, np.abs(Vh[0]).argmax()])
        column = _all_passes(U[:, 0] * phase * sizes[0] * SHRINKAGE, omega, dt)
        row = _all_passes(Vh[0] / phase, omega, dt).dual
        zeros = np.zeros((row.order, column.order))
        A = np.block([[row.A, zeros], [column.B @ row.C, column.A]])
        B, C = np.vstack([row.B, column.B @ row.D]), np.hstack([column.D @ row.C, column.C])
        systems[block] = System(A, B, C, column.D @ row.D, dt)
    return systems


def _all_passes(values: Array, omega: float, dt: float) -> System:
    """A column of multiples of first-order all-passes, which has these values at a frequency."""
    signs = np.where(values.imag > 0, -1.0, 1.0)
    lags, gains = np.abs(np.angle(signs * values)), signs * np.abs(values)
    nu = math.tan(min(omega * dt, math.pi) / 2) if dt else omega
    corners = nu / np.tan(np.maximum(lags, 1e-300) / 2)  # of (corner - s) / (corner + s)
    moving = (np.abs(np.sin(lags)) > 1e-7) & (gains != 0) & (corners > 0) & np.isfinite(corners)
    if dt:
        moving &= (corners > 1e-6) & (corners < 1e6)
    corners, D = corners[moving], np.where(lags < math.pi / 2, gains, -gains)
    poles = (1 - corners) / (1 + corners) if dt else -corners
    D[moving] = gains[moving] * (-poles if dt else -1)
    B = (1 - poles) * (1 + poles) if dt else 2 * corners
    return System(np.diag(poles), B[:, None], np.diag(gains)[:, moving], D[:, None], dt)


def _of_rank_one(stack: Array) -> Array:
    """The nearest matrices of rank one and norm one."""
    if min(stack.shape[1:]) == 1:
        return stack / (np.linalg.norm(stack, axis=(1, 2), keepdims=True) + 1e-300)
    U, _, Vh = np.linalg.svd(stack)
    return U[:, :, :1] @ Vh[:, :1]
