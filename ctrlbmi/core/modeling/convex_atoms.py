"""Rebuilds the convex atoms that cvxpy would approximate, or cannot copy, on new arguments."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.pnorm import Pnorm
from scipy import sparse

from ctrlbmi.core.modeling import power_cones
from ctrlbmi.runtime.arrays import Array, symmetric_part

Graph: TypeAlias = Callable[[Any], tuple[Any, list[Any]]]
MOST_SUMMED = 1_000_000  # nonzeros in the matrix that stands for a cumsum


class ConvexAtoms:
    """Makes atoms whose conic form is exact.

    Where cvxpy has no such atom, one with the same curvature, sign and monotonicity holds the
    place while cvxpy's rules are checked. `expanded` then puts the true constraints there.
    """

    def __init__(self) -> None:
        self._graphs: dict[int, tuple[Any, Graph]] = {}

    def __len__(self) -> int:
        return len(self._graphs)

    def copy(self, node: Any, args: list[Any]) -> Any:
        """`node` with other arguments."""
        if isinstance(node, Pnorm):
            return self._pnorm(node, args[0])
        if hasattr(node, "w") and hasattr(node, "p"):
            return self._geometric_mean(node, args[0])
        if isinstance(node, cp.von_neumann_entr):
            return cp.von_neumann_entr(args[0])  # with no quadrature
        if isinstance(node, cp.cumsum) and args[0].size * max(node.shape or [1]) <= MOST_SUMMED:
            return _cumsum(node, args[0])
        if isinstance(node, cp.real | cp.conj):
            return args[0]
        return cp.Constant(np.zeros(node.shape)) if isinstance(node, cp.imag) else node.copy(args)

    def power(self, x: Any, p: float) -> Any:
        """``x**p``, which asks for x >= 0 unless p is even and positive."""
        if p > 0 and p % 2 == 0 and not (p <= 1024 and math.log2(p).is_integer()):
            x = cp.abs(x)
        if power_cones.is_simple(power_cones.weight_of(p)):
            return cp.power(x, int(p) if p.is_integer() else p)
        return self._held(cp.power(x, _alike(p)), functools.partial(power_cones.power, p=p))

    def indicator(self, constraints: list[Any]) -> Any:
        """Zero where the constraints hold."""
        return self._held(cp.abs(cp.Variable()), lambda _: (cp.Constant(0.0), constraints))

    def constrained(self, atom: Any, constraints: list[Any]) -> Any:
        """An atom of new variables, which these constraints tie to the problem's."""
        return self._held(atom, lambda _: (atom, constraints))

    def expanded(self, item: Any) -> tuple[Any, list[Any]]:
        """A constraint or objective with no place held in it, and the constraints this adds."""
        added: list[Any] = []
        done: dict[int, Any] = {}

        def expand(node: Any) -> Any:
            if id(node) not in done:
                done[id(node)] = replaced(node, [expand(argument) for argument in node.args])
            return done[id(node)]

        def replaced(node: Any, args: list[Any]) -> Any:
            if id(node) not in self._graphs:
                same = all(new is old for new, old in zip(args, node.args, strict=True))
                return node if same else _copy(node, args)
            x = args[0]
            if not x.is_affine():
                x = cp.Variable(x.shape)
                added.append(x >= args[0] if args[0].is_convex() else x <= args[0])
            t, constraints = self._graphs[id(node)][1](x)
            added.extend(constraints)
            return t if t is node else wraps.nonneg_wrap(cp.reshape(t, node.shape, order="C"))

        return (expand(item) if self._graphs else item), added

    def _held(self, atom: Any, graph: Graph) -> Any:
        self._graphs[id(atom)] = atom, graph
        return atom

    def _pnorm(self, node: Any, x: Any) -> Any:
        p: Any = float(node.original_p)
        if p == 2:
            return cp.reshape(cp.pnorm(x, 2, axis=node.axis), node.shape, order="C")
        x = cp.vec(x, order="C")
        if power_cones.is_simple(power_cones.weight_of(p)):
            atom = cp.pnorm(x, p)
        else:
            atom = self._held(cp.pnorm(x, _alike(p)), functools.partial(power_cones.pnorm, p=p))
        return cp.reshape(atom, node.shape, order="C")

    def _geometric_mean(self, node: Any, x: Any) -> Any:
        weights = np.array(node.p, float) / float(sum(node.p))
        if hasattr(node, "tree") and np.allclose(np.array(node.w, float), weights, 1e-15, 0):
            return node.copy([x])
        bases = node._aligned_arg(x) if hasattr(node, "_aligned_arg") else x
        bases = cp.reshape(bases, (len(weights), node.size), order="F")
        graph = functools.partial(power_cones.geometric_mean, weights=weights.tolist())
        lowest = self._held(cp.min(bases, axis=0), graph)
        return wraps.nonneg_wrap(cp.reshape(lowest, node.shape, order="F"))


def as_sum_of_squares(x: Any, P: Array) -> Any:
    """x'Px, if P is semidefinite up to rounding; else None.

    cvxpy's own factorization drops the eigenvalues that are ten decades below the largest.
    """
    sign = 1 if P.diagonal().max() > 0 else -1
    P = sign * symmetric_part(P)
    used = P.diagonal() > 0
    if P[~used].any():
        return None
    if not used.any():
        return cp.Constant(0.0)
    scales, columns = np.sqrt(P.diagonal()[used]), np.flatnonzero(used)
    unit = P[np.ix_(used, used)] / scales / scales[:, None]
    eigenvalues, V = np.linalg.eigh(unit)
    rounding = 4 * len(unit) * np.finfo(float).eps * eigenvalues[-1]
    if eigenvalues[0] < -rounding:
        return None
    if eigenvalues[0] > rounding:
        factor = np.linalg.cholesky(unit)
    else:
        factor = V[:, eigenvalues > rounding] * np.sqrt(eigenvalues[eigenvalues > rounding])
    return sign * cp.sum_squares(sparse.csc_array(factor.T * scales) @ x[columns])


def _alike(p: float) -> Any:
    """A simple exponent with the curvature and the monotonicity of p."""
    return 1.5 if p > 1 else 0.5 if p > 0 else -1


def _copy(node: Any, args: list[Any]) -> Any:
    return (
        cp.pnorm(args[0], node.original_p, node.axis)
        if isinstance(node, Pnorm)
        else node.copy(args)
    )


def _cumsum(node: Any, x: Any) -> Any:
    """As a matrix product: cvxpy would add variables, and equalities that define them."""
    numbers = np.arange(x.size).reshape(x.shape or 1)
    lines = numbers.ravel() if node.axis is None else np.moveaxis(numbers, node.axis, -1)
    later, earlier = np.tril_indices(lines.shape[-1])
    rows, columns = lines[..., later].ravel(), lines[..., earlier].ravel()
    sums = sparse.csc_array((np.ones(len(rows)), (rows, columns)), (x.size, x.size))
    return cp.reshape(sums @ cp.vec(x, order="C"), node.shape, order="C")
