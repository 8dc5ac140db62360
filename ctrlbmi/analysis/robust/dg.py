"""Central D-G scalings for a stack of matrices, by Newton's method on the dual problem.

The scalings x minimize ``|x|^2 / 2 - log det F(x)``, where F(x) > 0 is the D-G inequality beside
D > 0, for the balanced matrix. They vary smoothly with frequency, so they can be interpolated. The
dual maximizes ``log det Z - |F*(Z)|^2 / 2``, and is unbounded if there are none: this is close to
Nemirovskii and Gahinet, "The projective method for solving linear matrix inequalities".
"""

import itertools
import math
import time
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ctrlbmi.proofs.scalings.balls import adjoint, approximate_cholesky, approximate_inverse
from ctrlbmi.proofs.scalings.forms import REAL, Structure
from ctrlbmi.runtime.arrays import Array

MOST_VARIABLES = 300  # beyond that, the copies of a block are scaled in smaller groups
MANY_VARIABLES = 60  # beyond that, diagonal scalings are tried first
AMPLE = 0.05  # the relative margin at which they are kept
MOST_STEPS = 60
CENTRAL = 0.3  # the largest eigenvalue of the last Newton step
THINNEST = 1e-9  # scalings with a smaller relative margin count as none
NEGLIGIBLE = 0.02  # a squared coupling that is not worth balancing
STEPS = np.array([0.3, 0.5, 0.65, 0.8, 0.9, 0.96, 0.99, 1.0])


class Term(NamedTuple):
    """The Hermitian part of ``sum((T x)[e] * outer(conj(rows[left[e]]), rows[right[e]]))``."""

    rows: Array  # the left ones, and then the right ones
    T: Array
    sparse: csr_array | None  # the transpose of a large T


class Scalings(NamedTuple):
    """For each matrix: whether scalings were found; D and G; and if not, what stood in the way."""

    found: Array
    D: Array
    G: Array
    blame: Array  # for each copy
    depth: Array  # larger where the inequality is further from having a solution


class Layout:
    """The variables of a structure's scalings, and how they enter the inequalities."""

    def __init__(self, structure: Structure, most: int = MOST_VARIABLES) -> None:
        self.structure = _, kinds, outputs, inputs = structure
        groups = _groups(structure, most)
        basis = [X for group in groups for X in _hermitian_basis(group, len(kinds))]
        skew = [1j * X for X in basis if kinds[np.nonzero(X)[0][0]] == REAL]
        self.X = np.array(basis + skew)  # D + j G
        self.is_D = np.arange(len(self.X)) < len(basis)
        pairs = [pair for group in groups for pair in itertools.product(group, group)]
        v, d = np.split(np.eye(len(outputs) + len(inputs)), [len(outputs)])
        entries = []
        for i, j in pairs:
            X, (vi, vj), (di, dj) = (
                self.X[:, i, j],
                *([M[c == k] for k in (i, j)] for M, c in ((v, outputs), (d, inputs))),
            )
            if kinds[i] == REAL:
                entries.append((di[0] - vi[0], dj[0] + vj[0], X))
            else:
                entries += [(a, b, X) for a, b in zip(di, dj, strict=True)]
                entries += [(a, b, -X) for a, b in zip(vi, vj, strict=True)]
        self.main = _term(entries)
        self.signals = np.linalg.pinv(self.main.rows)
        self.scalars = np.array(
            [self.X[:, g[0], g[0]].real.argmax() for g in groups if len(g) == 1], int
        )
        shared = [k for group in groups if len(group) > 1 for k in group]
        unit = dict(zip(shared, np.eye(len(shared)), strict=True))
        entries = [(unit[i], unit[j], self.X[:, i, j] * self.is_D) for i, j in pairs if i in unit]
        self.positive = [_term(entries)] if entries else []
        self.diagonal = Layout(structure, 0) if shared and len(self.X) > MANY_VARIABLES else None
        self.of_outputs, self.of_inputs = (np.eye(len(kinds))[c] for c in (outputs, inputs))

    def couplings(self, M: Array) -> Array:
        """The squared norms of the parts of M between different copies."""
        squares = self.of_outputs.T @ abs(M) ** 2 @ self.of_inputs
        return np.asarray(squares * (1 - np.eye(squares.shape[-1])))

    def diagonal_for(self, M: Array, start: Array) -> Array:
        """A diagonal D that balances each matrix."""
        return balancing(self.couplings(M), start)


def _groups(structure: Structure, most: int) -> list[list[int]]:
    blocks = [np.flatnonzero(structure.blocks == b) for b in np.unique(structure.blocks)]
    for size in range(max(map(len, blocks)), 0, -1):
        groups = [g for b in blocks for g in np.array_split(b, math.ceil(len(b) / size))]
        if sum(len(g) ** 2 * (1 + (structure.kinds[g[0]] == REAL)) for g in groups) <= most:
            break
    return [group.tolist() for group in groups]


def _hermitian_basis(group: list[int], size: int) -> list[Array]:
    basis = []
    for i, j in itertools.product(group, group):
        X = np.zeros((size, size), complex)
        X[i, j] = 1 if i <= j else 1j
        basis.append((X + X.conj().T) / np.linalg.norm(X + X.conj().T))
    return basis


def _term(entries: list[tuple[Array, Array, Array]]) -> Term:
    left, right, T = map(np.array, zip(*entries, strict=True))
    return Term(
        np.vstack([left, right]) + 0j, T, csr_array(T.T) if T.size > MANY_VARIABLES**2 else None
    )


def balancing(couplings: Array, start: Array, sweeps: int = 8) -> Array:
    """Osborne's diagonal D. A fixed number of damped sweeps keeps it smooth in the data."""
    d = np.broadcast_to(start, couplings.shape[:-1])[..., None]
    transposed = couplings.swapaxes(-1, -2)
    for _ in range(sweeps):
        d = d * ((transposed @ d / d + NEGLIGIBLE) / (couplings @ (1 / d) * d + NEGLIGIBLE)) ** 0.3
    return np.asarray(d[..., 0])


def central_scalings(
    M: Array, layout: Layout, diagonal: Array, deadline: float = math.inf
) -> Scalings:
    """Scalings that hold at each finite matrix M, where there are any. `diagonal` balances it.

    Where there are many variables, the search ends at the first matrix that has none.
    """
    _, _, outputs, inputs = layout.structure
    roots = np.sqrt(diagonal)
    M = M * roots[:, outputs, None] / roots[:, None, inputs]
    W = np.concatenate(
        [M, np.broadcast_to(np.eye(len(inputs)), (len(M), len(inputs), len(inputs)))], axis=1
    )
    is_finite = np.isfinite(W).all(axis=(1, 2))
    W[~is_finite] = 1
    W, first = np.linalg.qr(W)[0], layout.diagonal or layout
    found, x, blame, depth = _newton(W, first, AMPLE if layout.diagonal else THINNEST, deadline)
    X = np.tensordot(x, first.X, 1)
    for k in np.argsort(-depth) if layout.diagonal else []:
        if not found[k]:
            (found[k],), x, (blame[k],), _ = _newton(W[k, None], layout, THINNEST, deadline)
            X[k] = np.tensordot(x[0], layout.X, 1)
            if not found[k]:
                depth[k] = math.inf
                break
    X *= roots[:, :, None] * roots[:, None, :]
    return Scalings(found & is_finite, (X + adjoint(X)) / 2, (X - adjoint(X)) / 2j, blame, depth)


def _newton(W: Array, layout: Layout, thinnest: float, deadline: float) -> tuple[Array, ...]:
    """Each term's Z is kept as its rows times a factor of Z; that of the scalars in D is z."""
    count, size, scalars = len(W), len(layout.X), layout.scalars
    terms = [layout.main, *layout.positive]
    U = [layout.main.rows @ W, *(np.tile(term.rows, (count, 1, 1)) for term in layout.positive)]
    z, active, I = np.ones((count, len(scalars))), np.arange(count), np.eye(size)
    order = len(scalars) + sum(each.shape[2] for each in U)
    found, best, depth = np.zeros(count, bool), np.zeros((count, size)), np.zeros(count)
    duals = U[0].copy()
    for step in range(MOST_STEPS):
        y, H = np.zeros((len(z), size)), np.zeros((len(z), size, size))
        y[:, scalars], H[:, scalars, scalars] = z, z * z
        for term, each in zip(terms, U, strict=True):
            _add_derivatives(term, each, y, H)
        scale = np.sqrt(order / (y * y).sum(axis=1))[:, None]  # the best multiple of Z
        y *= scale
        H = H * (scale * scale)[:, None] + I
        H += 1e-15 * H * I
        x = _solved(H, 2 * y)
        changes = [_change(term.T, each, x * scale) for term, each in zip(terms, U, strict=True)]
        z_change = 1 - z * scale * x[:, scalars]
        rates = np.concatenate([z_change, *map(np.linalg.eigvalsh, changes)], axis=1)
        lowest, highest = rates.min(axis=1), rates.max(axis=1)
        is_feasible = highest < 0.999
        is_kept = is_feasible | ~found[active]
        best[active[is_kept]] = x[is_kept]
        found[active] |= is_feasible
        trace = (abs(U[0]) ** 2).sum(axis=(1, 2)) * scale[:, 0]
        is_hopeless = (trace * thinnest > order) | (
            (lowest > -1) & (trace * thinnest > np.sqrt((x * x).sum(axis=1))) & ~is_feasible
        )
        is_done = (np.maximum(highest, -lowest) < CENTRAL) | is_hopeless | ~x.any(axis=1)
        duals[active], depth[active] = U[0], np.log(trace) / (step + 1)
        if is_done.all() or time.monotonic() > deadline:
            break
        length = _step_length(rates, lowest, y, x, order)
        z = z * scale * (1 + length * z_change)
        U = [
            each @ approximate_cholesky((np.eye(X.shape[1]) + length[:, None] * X) * scale[:, None])
            for each, X in zip(U, changes, strict=True)
        ]
        if is_done.any():
            U, z, active = [each[~is_done] for each in U], z[~is_done], active[~is_done]
    return found, best, _blame(layout, duals), depth


def _solved(H: Array, y: Array) -> Array:
    try:
        x = np.linalg.solve(H, y[..., None])
    except np.linalg.LinAlgError:
        x = approximate_inverse(H) @ y[..., None]
    return np.where(np.isfinite(x).all(axis=1), x[..., 0], 0)


def _add_derivatives(term: Term, U: Array, y: Array, H: Array) -> None:
    """Add ``trace(F_i Z)`` to y, and ``trace(F_i Z F_j Z)`` to H."""
    (_, T, sparse), n = term, len(term.T)
    left, right = U[:, :n], U[:, n:]
    mixed = right @ adjoint(left)
    y += (mixed.diagonal(axis1=1, axis2=2) @ T).real
    P, Q = mixed * mixed.swapaxes(1, 2), (right @ adjoint(right)) * (left @ adjoint(left)).conj()
    if sparse is None:
        H += (T.T @ (P @ T + Q @ T.conj())).real / 2
        return
    for k in range(len(U)):
        H[k] += (sparse @ (sparse @ P[k] + (sparse @ Q[k]).conj()).T).real / 2


def _change(T: Array, U: Array, x: Array) -> Array:
    """Newton's step for Z, relative to Z."""
    X = adjoint(U[:, : len(T)]) @ ((x @ T.T / 2)[:, :, None] * U[:, len(T) :])
    X = np.eye(X.shape[1]) - X - adjoint(X)
    return np.where(np.isfinite(X), X, 0)


def _step_length(rates: Array, lowest: Array, y: Array, x: Array, order: int) -> Array:
    """The best of a few steps, for the dual objective at the best multiple of Z."""
    lengths = STEPS / np.maximum(-lowest / 0.98, 1)[:, None]
    ends = y[:, None] + lengths[..., None] * (x - y)[:, None]
    gains = np.log1p(lengths[..., None] * rates[:, None]).sum(axis=2)
    gains -= order / 2 * np.log((ends * ends).sum(axis=2))
    return np.asarray(lengths[np.arange(len(x)), gains.argmax(axis=1), None])


def _blame(layout: Layout, U: Array) -> Array:
    """For each real copy, how far the dual's signals are from an end of its range."""
    _, kinds, outputs, inputs = layout.structure
    v, d = np.split(layout.signals @ U, [len(outputs)], axis=1)
    v, d = v[:, kinds[outputs] == REAL], d[:, kinds[inputs] == REAL]
    blame = np.zeros((len(U), len(kinds)))
    blame[:, kinds == REAL] = (abs(d) ** 2).sum(axis=2) - abs((d * v.conj()).real.sum(axis=2))
    return np.maximum(np.nan_to_num(blame), 0)
