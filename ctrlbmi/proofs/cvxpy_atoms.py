"""The values of cvxpy's nonlinear atoms, from their definitions, in rationals or balls.

An atom is known by the name of its class. Each function takes the atom and its arguments' values.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from flint import arb, fmpq

from ctrlbmi.proofs.arithmetic import rational
from ctrlbmi.proofs.enclosures import (
    ONE,
    ZERO,
    UndefinedError,
    as_array,
    as_matrix,
    ascending,
    eigenvalues,
    exact,
    exponential,
    is_semidefinite,
    larger,
    largest,
    logarithm,
    product,
    real_power,
    symmetrized,
)
from ctrlbmi.runtime.arrays import Array

Rule: TypeAlias = Callable[..., Any]


def _entrywise(function: Rule, inputs: int = 1) -> Rule:
    return lambda _, *args: np.frompyfunc(function, inputs, 1)(*args)


def _along_axes(function: Rule) -> Rule:
    """An atom that turns the vectors along its `axis`, or its whole argument, into numbers."""

    def rule(atom: Any, x: Array) -> list[Any]:
        axis = getattr(atom, "axis", None)
        axes = range(x.ndim) if axis is None else np.atleast_1d(axis).tolist()
        moved = np.moveaxis(x, list(axes)[::-1], range(-len(axes), 0))  # in column-major order
        return [function(atom, vector) for vector in moved.reshape(atom.size, -1)]

    return rule


def _of_eigenvalues(function: Rule) -> Rule:
    def rule(atom: Any, M: Array) -> list[Any]:
        stack = symmetrized(M).reshape(-1, *M.shape[-2:])
        return [function(atom, eigenvalues(each)) for each in stack]

    return rule


def _in_domain(x: Any) -> Any:
    """An argument that must not be negative. A ball about zero is a rounded zero."""
    if x < 0:
        raise UndefinedError
    return x


def _power(atom: Any, x: Array) -> Any:
    """Whole powers hold for negative numbers, except -1, which is also cvxpy's `inv_pos`."""
    p = rational(atom.p.value)
    signed = p.q == 1 and (p != -1 or not atom.variables())
    return np.frompyfunc(lambda v: real_power(v if signed else _in_domain(v), p), 1, 1)(x)


def _pnorm(atom: Any, x: Array) -> Any:
    p = rational(atom.original_p)
    sizes = [abs(v) if p > 1 else _in_domain(v) for v in x]
    if p < 0 and any(v <= 0 for v in sizes):
        return ZERO
    return real_power(sum((real_power(v, p) for v in sizes), ZERO), 1 / p)


def _geometric_mean(atom: Any, x: Array) -> Any:
    weights = exact(atom.p)
    factors = zip(x[getattr(atom, "_keep", slice(None))], weights / weights.sum(), strict=True)
    return math.prod(real_power(_in_domain(v), weight) for v, weight in factors)


def _relative_entropy(x: Any, y: Any) -> Any:
    x, y = _in_domain(x), _in_domain(y)
    return ZERO if x <= 0 else x * (logarithm(x) - logarithm(y))


def _entropy(x: Any) -> Any:
    if x > 0 or x <= 0:
        return -_relative_entropy(x, ONE)
    return arb(0, x.abs_upper().sqrt())  # |x log x| <= sqrt(x) up to x = 1


def _huber(atom: Any, x: Array) -> Any:
    threshold = rational(atom.M.value)
    beyond = np.frompyfunc(larger, 2, 1)(abs(x) - threshold, ZERO)
    return x * x - beyond * beyond


def _sum_largest(atom: Any, x: Any) -> Any:
    weights = exact(np.clip(atom.k - np.arange(len(x)), 0, 1))
    return sum(w * v for w, v in zip(weights, ascending(x)[::-1], strict=True))


def _dotsort(_: Any, x: Array, w: Array) -> Any:
    weights = ascending([*w.flat, *[ZERO] * (x.size - w.size)])
    return sum(a * b for a, b in zip(ascending(x.flat), weights, strict=True))


def _quad_over_lin(atom: Any, x: Array, y: Array) -> Any:
    sums = _along_axes(lambda _, v: v @ v)(atom, x)
    return [
        ZERO if total <= 0 and y.item() >= 0 else total / _in_domain(y.item()) for total in sums
    ]


def _singular_values(M: Array) -> list[Any]:
    M = np.atleast_2d(M)
    gram = product(M, M.T) if M.shape[0] < M.shape[1] else product(M.T, M)
    return [real_power(value, fmpq(1, 2)) for value in eigenvalues(gram)]


def _definite(M: Array) -> Array:
    M = symmetrized(M)
    if not is_semidefinite(M, strict=True):
        raise UndefinedError
    return M


def _matrix_frac(_: Any, X: Array, P: Array) -> Any:
    X, P = X.reshape(len(P), -1), _definite(P)
    return (X * as_array(as_matrix(P, X).solve(as_matrix(X, P)))).sum()


RULES: dict[str, Rule] = {
    "abs": lambda _, x: abs(x),
    "cummax": lambda atom, x: np.frompyfunc(larger, 2, 1).accumulate(
        x.ravel() if atom.axis is None else x, atom.axis or 0
    ),
    "dotsort": _dotsort,
    "entr": _entrywise(_entropy),
    "exp": _entrywise(exponential),
    "geomean": _along_axes(_geometric_mean),
    "huber": _huber,
    "kldiv": _entrywise(lambda x, y: _relative_entropy(x, y) - x + y, 2),
    "lambdamax": _of_eigenvalues(lambda _, values: values[-1]),
    "lambdasumlargest": _of_eigenvalues(_sum_largest),
    "log": _entrywise(logarithm),
    "log1p": _entrywise(lambda x: logarithm(1 + x)),
    "logdet": lambda _, M: logarithm(as_matrix(_definite(M)).det()),
    "logistic": _entrywise(lambda x: logarithm(1 + exponential(x))),
    "logsumexp": _along_axes(lambda _, x: logarithm(sum(map(exponential, x)))),
    "matrixfrac": _matrix_frac,
    "max": _along_axes(lambda _, x: largest(x)),
    "maximum": lambda _, *args: functools.reduce(np.frompyfunc(larger, 2, 1), args),
    "min": _along_axes(lambda _, x: -largest(-x)),
    "minimum": lambda atom, *args: -RULES["maximum"](atom, *(-x for x in args)),
    "norm1": _along_axes(lambda _, x: abs(x).sum()),
    "norminf": _along_axes(lambda _, x: largest(abs(x))),
    "normnuc": lambda _, M: sum(_singular_values(M)),
    "pnorm": _along_axes(_pnorm),
    "power": _power,
    "prod": _along_axes(lambda _, x: math.prod(x)),
    "quadform": lambda _, x, P: x.ravel() @ P @ x.ravel(),
    "quadoverlin": _quad_over_lin,
    "relentr": _entrywise(_relative_entropy, 2),
    "sigmamax": lambda _, M: _singular_values(M)[-1],
    "sumlargest": _along_axes(_sum_largest),
    "trinv": lambda atom, M: _matrix_frac(atom, exact(np.eye(len(M))), M),
    "vonneumannentr": _of_eigenvalues(lambda _, values: sum(map(_entropy, values))),
    "xexp": _entrywise(lambda x: _in_domain(x) * exponential(x)),
}
