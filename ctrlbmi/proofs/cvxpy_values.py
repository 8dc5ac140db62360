"""Evaluates cvxpy's expression trees at a point, exactly, and measures the terms in them."""

import functools
import itertools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from flint import arb
from scipy import sparse

from ctrlbmi.proofs.cvxpy_atoms import RULES
from ctrlbmi.proofs.enclosures import ZERO, UndefinedError, exact, product, rounded
from ctrlbmi.runtime.arrays import Array

# Atoms that only move, repeat or drop entries.
MOVES = (
    *("broadcastto", "concatenate", "conj", "diagmat", "diagvec", "hstack", "imag", "index"),
    *("promote", "real", "reshape", "specialindex", "transpose", "uppertri", "vstack", "wrap"),
)


def _times(_: Any, left: Array, right: Array) -> Array:
    if 0 in (left.ndim, right.ndim):
        return left * right
    return product(left, right) if left.dtype == object else left @ right


def _convolve(_: Any, left: Array, right: Array) -> Array:
    return np.convolve(left.ravel(), right.ravel())


# Sums and products, for arrays of floats and of exact numbers alike.
ALGEBRA: dict[str, Callable[..., Any]] = {
    "addexpression": lambda _, *args: functools.reduce(operator.add, args),
    "conv": _convolve,
    "convolve": _convolve,
    "cumsum": lambda atom, x: np.cumsum(x, atom.axis),
    "divexpression": lambda _, x, y: x / y,
    "kron": lambda _, x, y: np.kron(x, y),
    "mulexpression": _times,
    "multiply": lambda _, x, y: x * y,
    "negexpression": lambda _, x: -x,
    "sum": lambda atom, x: np.sum(x, atom.axis),
    "trace": lambda _, x: np.trace(x, axis1=-2, axis2=-1),
}
KNOWN = {*MOVES, *ALGEBRA, *RULES, "indicator", "perspective"}
STEP = 2.0**-30  # of the differences that measure how an atom passes its arguments' errors on


def kind_of(node: Any, known: Collection[str] = KNOWN) -> str | None:
    """The nearest of a node's classes that is known. cvxpy's releases spell them differently."""
    names = (each.__name__.lower().replace("_", "") for each in type(node).__mro__)
    return next((name for name in names if name in known), None)


class Evaluation:
    """The expressions' values when each variable has the value that `point` has for its id.

    `implied` gathers the constraints of the indicator functions that were met.
    """

    def __init__(self, point: Mapping[int, Array]) -> None:
        self._point = point
        self._values: dict[int, Array] = {}
        self._sizes: dict[int, Array] = {}
        self.implied: list[Any] = []

    def value(self, node: Any) -> Array:
        """The node's entries, as rationals or balls."""
        if id(node) not in self._values:
            self._values[id(node)] = _shaped(node, self._value(node), object)
        return self._values[id(node)]

    def _value(self, node: Any) -> Any:
        kind = kind_of(node)
        if kind_of(node, ["variable"]):
            return self._point[node.id]
        if _is_data(node):
            return exact(_dense(node.value))
        if kind == "indicator":
            self.implied += node.args
            return ZERO
        if kind == "perspective":
            return self._perspective(node)
        if kind == "mulexpression" and any(map(_is_sparse, node.args)):
            return self._sparse_product(node)
        args = [self.value(argument) for argument in node.args]
        if kind in MOVES:
            return _moved(node, args, ZERO)
        if kind is None:
            return _in_floating_point(node, args)
        return (ALGEBRA.get(kind) or RULES[kind])(node, *args)

    def _perspective(self, node: Any) -> Any:
        s = self.value(node.args[0]).item()
        if s > 0:
            scaled = {v.id: self.value(v) / s for v in node.f.variables()}
            return Evaluation(scaled).value(node.f) * s
        if s < 0 or node.f_recession is None:
            raise UndefinedError
        return self.value(node.f_recession)

    def _sparse_product(self, node: Any) -> Array:
        left, right = node.args
        if _is_sparse(left) and right.ndim in (1, 2):
            return _sparse_times(left.value, self.value(right))
        if _is_sparse(right) and left.ndim in (1, 2):
            return _sparse_times(right.value.T, self.value(left).T).T
        return _times(node, self.value(left), self.value(right))

    def size(self, node: Any) -> Array:
        """For each entry, the sum of the magnitudes of the terms that make it, in floats."""
        if id(node) not in self._sizes:
            self._sizes[id(node)] = _shaped(node, self._size(node), float)
        return self._sizes[id(node)]

    def _size(self, node: Any) -> Any:
        kind = kind_of(node)
        if not node.args or _is_data(node) or kind in ("indicator", "perspective"):
            return abs(rounded(self.value(node)))
        if kind == "mulexpression" and all(each.ndim in (1, 2) for each in node.args):
            left, right = (abs(a.value) if _is_sparse(a) else self.size(a) for a in node.args)
            return _dense(left @ right)
        sizes = [self.size(argument) for argument in node.args]
        if kind in MOVES:
            return _moved(node, sizes, 0.0)
        if kind == "divexpression":
            return sizes[0] / abs(rounded(self.value(node.args[1])))
        if kind in ALGEBRA:
            return abs(ALGEBRA[kind](node, *sizes))
        if kind == "quadform":
            return RULES[kind](node, *sizes)
        value = self.value(node)
        change = np.zeros(node.shape)
        for step in (STEP, -STEP) if kind in RULES else ():
            moved = [
                np.asarray(self.value(argument) + exact(step * size), object)
                for argument, size in zip(node.args, sizes, strict=True)
            ]
            try:
                other = _shaped(node, RULES[str(kind)](node, *moved), object)
            except ArithmeticError:
                continue
            change = np.fmax(change, abs(rounded(other - value)) / STEP)
        return abs(rounded(value)) + change

    def terms(self, node: Any) -> list[Array]:
        """The summands that the user wrote, in floats, through scalings and block matrices."""
        kind = kind_of(node)
        if kind == "addexpression":
            parts = itertools.chain.from_iterable(map(self.terms, node.args))
            return [np.broadcast_to(part, node.shape) for part in parts if part.any()]
        if kind == "negexpression":
            return [-part for part in self.terms(node.args[0])]
        if kind in MOVES and not _is_data(node):
            blocks = [self.terms(argument) for argument in node.args]
            zeros = [np.zeros(argument.shape) for argument in node.args]
            layers = (
                [b[k] if k < len(b) else zero for b, zero in zip(blocks, zeros, strict=True)]
                for k in range(max(map(len, blocks)))
            )
            return [_shaped(node, _moved(node, layer, 0.0), float) for layer in layers]
        if kind in ("multiply", "divexpression") and not _is_data(node):
            k = int(kind == "multiply" and bool(node.args[1].variables()))
            other = rounded(self.value(node.args[1 - k]))
            return [ALGEBRA[kind](node, part, other) for part in self.terms(node.args[k])]
        return [rounded(self.value(node))]


def _is_data(node: Any) -> bool:
    """Whether the node's value is taken as given: a constant, or one made from complex ones."""
    if not node.args:
        return not node.variables()
    if kind_of(node) == "indicator":
        return False
    return any(each.is_complex() for each in node.args) and not node.variables()


def _is_sparse(node: Any) -> bool:
    return not node.args and _is_data(node) and node.ndim == 2 and sparse.issparse(node.value)


def _dense(value: Any) -> Array:
    return np.real(value.toarray() if sparse.issparse(value) else value)


def _shaped(node: Any, value: Any, dtype: type) -> Array:
    value = np.asarray(value, dtype)
    return (
        value.reshape(node.shape) if value.size == node.size else np.broadcast_to(value, node.shape)
    )


def _moved(node: Any, args: list[Array], zero: Any) -> Array:
    """Apply an atom that moves entries to their numbers, to see where it puts them."""
    ends = np.cumsum([1, *(each.size for each in args)])
    numbers = [
        np.arange(start, start + each.size, dtype=float).reshape(each.shape)
        for start, each in zip(ends, args, strict=False)
    ]
    entries = np.concatenate([np.array([zero], args[0].dtype), *(each.ravel() for each in args)])
    return entries[_dense(node.numeric(numbers)).astype(int)]


def _sparse_times(matrix: Any, x: Array) -> Array:
    entries, columns = matrix.tocoo(), x.reshape(len(x), -1)
    result = np.full((matrix.shape[0], columns.shape[1]), ZERO, object)
    np.add.at(result, entries.row, exact(entries.data)[:, None] * columns[entries.col])
    return result


def _in_floating_point(node: Any, args: list[Array]) -> Any:
    """An atom with no rule here: cvxpy's own value, taken to be right to twelve digits."""
    floats = _dense(node.numeric([rounded(each) for each in args])).astype(float)
    if not np.isfinite(floats).all():
        raise UndefinedError
    if not node.variables():
        return exact(floats)
    return np.frompyfunc(lambda v: arb(v, 1e-12 * abs(v)), 1, 1)(floats)
