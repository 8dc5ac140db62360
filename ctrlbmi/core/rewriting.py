"""Rewrites a cvxpy problem so that cvxpy sees no product: each becomes a variable of its own."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.quad_form import QuadForm
from scipy import sparse

from ctrlbmi.core.cones import positions
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

UNSUPPORTED = ("boolean", "integer", "complex", "imag", "hermitian")


@dataclass(frozen=True)
class Product:
    """Entry ``out[k]`` of `variable` has ``left[i[k]] * right[j[k]]`` as one of its terms."""

    variable: Any
    left: Any
    right: Any
    out: Array
    i: Array
    j: Array


class Rewriter:
    """Replaces the user's variables by the entries of one plain vector, `entries`.

    `places` says where each variable's entries are, with -1 for those that are zero by its
    structure, and `implied` holds the constraints that its attributes stand for.
    """

    def __init__(self, variables: list[Any]) -> None:
        self.places: dict[int, Array] = {}
        size = 0
        for variable in variables:
            pattern = _pattern(variable)
            self.places[variable.id] = np.where(pattern < 0, -1, pattern + size)
            size += int(pattern.max()) + 1
        self.entries = cp.Variable(size)
        self.products: list[Product] = []
        self.implied = [constraint for variable in variables for constraint in _implied(variable)]

    def convex(self, item: Any, name: str) -> Any:
        """A constraint or objective that follows cvxpy's rules, with the fewest products."""
        for expand in (False, True):
            before = len(self.products)
            rewritten = item.copy([self._rewrite(argument, expand) for argument in item.args])
            if rewritten.is_dcp():
                return rewritten
            del self.products[before:]
        raise InputError(
            f"{name} is neither convex nor polynomial in the variables; "
            "multiply out any division, and keep other nonlinear terms convex"
        )

    def _rewrite(self, node: Any, expand: bool) -> Any:
        """With `expand`, squares and whole powers are products too, not convex atoms."""
        if isinstance(node, cp.Variable):
            return self._stand_in(node)
        if not node.variables():
            return _constant(node)
        args = [self._rewrite(argument, expand) for argument in node.args]
        if isinstance(node, MulExpression):
            return self._product(node, *args)
        if isinstance(node, QuadForm) and (expand or args[1].variables()):
            x = cp.vec(args[0], order="C")
            return cp.reshape(
                self._dot(x, self._product(x @ x, args[1], x, cp.matmul)), node.shape, "C"
            )
        if expand and isinstance(node, cp.quad_over_lin) and node.size == 1:
            return cp.reshape(self._dot(args[0], args[0]) / args[1], node.shape, "C")
        power = _whole_power(node) if expand else None
        if power is None:
            return node.copy(args)
        result = args[0]
        for _ in range(power - 1):
            result = self._product(node, result, args[0], cp.multiply)
        return result

    def _dot(self, left: Any, right: Any) -> Any:
        return cp.sum(self._product(left, left, right, cp.multiply))

    def _product(self, node: Any, left: Any, right: Any, atom: Any = None) -> Any:
        plain = atom(left, right) if atom else node.copy([left, right])
        if not (left.variables() and right.variables() and left.is_affine() and right.is_affine()):
            return plain
        i, j = (np.arange(side.size).reshape(side.shape) for side in (left, right))
        if isinstance(plain, cp.multiply) or 0 in (left.ndim, right.ndim):
            i, j = i[..., None], j[..., None]
        else:
            j = j[:, None] if j.ndim == 1 else j
            i, j = np.atleast_2d(i)[..., :, None, :], j.swapaxes(-1, -2)[..., None, :, :]
        i, j = np.broadcast_arrays(i, j)
        variable = cp.Variable(plain.size)
        out = np.repeat(np.arange(plain.size), i.shape[-1])
        self.products.append(Product(variable, left, right, out, i.ravel(), j.ravel()))
        return cp.reshape(variable, plain.shape, order="C")

    def _stand_in(self, variable: Any) -> Any:
        places = self.places[variable.id].ravel()
        rows = np.flatnonzero(places >= 0)
        select = sparse.csc_array(
            (np.ones(len(rows)), (rows, places[rows])), (len(places), self.entries.size)
        )
        expression = cp.reshape(select @ self.entries, variable.shape, order="C")
        if variable.is_nonneg():
            return wraps.nonneg_wrap(expression)
        if variable.is_nonpos():
            return wraps.nonpos_wrap(expression)
        return wraps.symmetric_wrap(expression) if _is_symmetric(variable) else expression


def _constant(node: Any) -> Any:
    if node.value is None:
        raise InputError(f"the cvxpy parameter in {node} has no value")
    data = node.value.data if sparse.issparse(node.value) else node.value
    if np.iscomplexobj(data) or np.isnan(data).any():
        raise InputError("the problem's data has NaN or complex entries; they must be real numbers")
    return cp.Constant(node.value) if node.parameters() else node


def _whole_power(node: Any) -> int | None:
    if not isinstance(node, Elementwise) or not hasattr(node, "p"):
        return None
    power = float(getattr(node.p, "value", node.p))
    return int(power) if power.is_integer() and 1 <= power <= 8 else None


def _is_symmetric(variable: Any) -> bool:
    return any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def _pattern(variable: Any) -> Array:
    """Numbers a variable's independent entries."""
    attributes = variable.attributes
    for name in UNSUPPORTED:
        if attributes.get(name):
            raise InputError(
                f"the variable {variable.name()} is {name}; only real ones are supported"
            )
    if _is_symmetric(variable):
        return positions(variable.shape[0])
    used = np.ones(variable.shape, bool)
    if attributes["diag"]:
        used = np.eye(variable.shape[0], dtype=bool)
    elif attributes.get("sparsity"):
        used[:] = False
        used[tuple(variable.sparse_idx)] = True
    return np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1)


def _implied(variable: Any) -> list[Any]:
    attributes, constraints = variable.attributes, []
    if variable.is_nonneg():
        constraints.append(variable >= 0)
    if variable.is_nonpos():
        constraints.append(variable <= 0)
    if attributes["PSD"] or attributes["NSD"]:
        constraints.append(variable >> 0 if attributes["PSD"] else variable << 0)
    if attributes.get("bounds") is not None:
        lower, upper = variable.bounds
        constraints += [variable >= lower, variable <= upper]
    return constraints
