"""Checks a point against the user's own cvxpy constraints, and gives its cost.

Whether an inequality holds is decided exactly. Floats cannot meet every equality, nor inequalities
that leave no interior. For those there is a second, floating-point test: the error is tiny beside
the terms along the direction that fails, and tiny in absolute terms.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ctrlbmi.proofs.arithmetic import precision
from ctrlbmi.proofs.cvxpy_values import Evaluation, kind_of
from ctrlbmi.proofs.enclosures import (
    ONE,
    all_hold,
    exact,
    exponential,
    is_nonnegative,
    is_semidefinite,
    norm,
    real_power,
    rounded,
    symmetrized,
)
from ctrlbmi.runtime.arrays import Array

BITS = 256
RELATIVE, ABSOLUTE = 1e-9, 1e-7  # a tiny error: beside its terms, and by itself
ROUNDING = 1e-13  # beside its terms, an error that is put down to rounding
SCALAR = ("inequality", "nonneg", "nonpos")
CONES = ("soc", "expcone", "powcone3d", "powconend")
CONSTRAINTS = (*SCALAR, *CONES, "equality", "zero", "psd")


@dataclass(frozen=True)
class Verdict:
    """What is known of a point.

    With `inside`, every inequality holds exactly, and the marked ones strictly. With `close`, the
    marked ones do, and every other constraint passes at least the floating-point test. `cost` is
    the objective's value, and `cost_terms` the sum of its terms' magnitudes.
    """

    inside: bool | None
    close: bool
    cost: float = math.nan
    cost_terms: float = math.nan


def check_point(problem: Any, point: Mapping[int, Array]) -> Verdict:
    """Check the values in `point`, which are listed by the ids of the problem's variables."""
    if not all(np.isfinite(value).all() for value in point.values()):
        return Verdict(False, False)
    with precision(BITS), np.errstate(all="ignore"):
        at = Evaluation({key: exact(value) for key, value in point.items()})
        try:
            objective = problem.objective.args[0]
            cost = rounded(at.value(objective)).item()
            answers = [a for v in problem.variables() for a in _attributes(v, point[v.id])]
            pending = list(problem.constraints)
            while pending or at.implied:
                answers.append(_constraint((pending or at.implied).pop(), at))
        except ArithmeticError:  # outside an atom's domain
            return Verdict(False, False)
        inside = all_hold(inside for inside, _ in answers)
        close = math.isfinite(cost) and all(close for _, close in answers)
        return Verdict(inside, close, cost, at.size(objective).item())


def _allowance(size: Any) -> Array:
    """The error that the floating-point test lets pass in entries whose terms have this size."""
    return np.minimum(RELATIVE * size, np.fmax(ABSOLUTE, 0.1 * ROUNDING * size))


def _attributes(variable: Any, value: Array) -> Iterator[tuple[bool | None, bool]]:
    """What was declared with the variable. Its signs, bounds and structure must hold exactly."""
    has = variable.attributes.get
    facts = [
        not (has("nonneg") or has("pos")) or np.all(value >= 0),
        not (has("nonpos") or has("neg")) or np.all(value <= 0),
        not has("diag") or not (value * (1 - np.eye(value.shape[-1]))).any(),
    ]
    if has("symmetric") or has("PSD") or has("NSD"):
        facts.append(np.array_equal(value, value.swapaxes(-1, -2)))
    if has("sparsity"):
        others = value.copy()
        others[tuple(variable.sparse_idx)] = 0
        facts.append(not others.any())
    if has("bounds") is not None:
        lower, upper = (getattr(side, "value", side) for side in variable.bounds)
        lower, upper = (
            side.toarray() if sparse.issparse(side) else side for side in (lower, upper)
        )
        facts.append(np.all((lower <= value) & (value <= upper)))
    yield all(facts), all(facts)
    if has("PSD") or has("NSD"):
        for M in (value if has("PSD") else -value).reshape(-1, *value.shape[-2:]):
            inside = is_semidefinite(exact(M))
            yield inside, bool(inside) or _is_nearly_semidefinite(M, abs(M), [M])


def _constraint(constraint: Any, at: Evaluation) -> tuple[bool | None, bool]:
    """Whether it holds exactly, and whether it at least passes the floating-point test."""
    kind, args = kind_of(constraint, CONSTRAINTS), constraint.args
    strict = getattr(constraint, "_is_strict", False)
    if kind is None:
        return None, False
    if kind in CONES:
        values = [at.value(each) for each in args]
        inside = _in_cone(kind, constraint, values)
        return inside, bool(inside or _is_nearly_in_cone(kind, constraint, at))
    if kind == "psd":
        stack = symmetrized(at.value(args[0])).reshape(-1, *args[0].shape[-2:])
        answers = [is_semidefinite(M, strict) for M in stack]
        failed = [k for k, answer in enumerate(answers) if not answer]
        return all_hold(answers), not failed or (not strict and _are_close(args[0], failed, at))
    slack = at.value(args[-1]) - (at.value(args[0]) if len(args) == 2 else 0)
    slack = np.asarray(-slack if kind == "nonpos" else slack, object)
    slack = slack if kind in SCALAR else np.asarray(-abs(slack), object)
    inside = all_hold(is_nonnegative(v, strict) for v in slack.flat)
    if inside or strict:
        return inside, bool(inside)
    close = bool(np.all(rounded(slack) >= -_allowance(sum(at.size(each) for each in args))))
    if kind in SCALAR:
        return inside, close and _eigenvalue_is_close(args, at)
    return True, close


def _in_cone(kind: str, constraint: Any, values: list[Array]) -> bool | None:
    if kind == "expcone":
        return all_hold(map(_in_exponential_cone, *(each.flat for each in values)))
    if kind == "powcone3d":
        x, y, z = (each.ravel() for each in values)
        alpha = np.broadcast_to(exact(constraint.alpha.value).ravel(), x.shape)
        bases, weights = np.column_stack([x, y]), np.column_stack([alpha, ONE - alpha])
        return all_hold(map(_in_power_cone, bases, weights, z))

    def vectors(array: Array) -> Array:
        return array.reshape(1, -1) if array.ndim < 2 else np.moveaxis(array, constraint.axis, 1)

    if kind == "powconend":
        weights = vectors(exact(constraint.alpha.value))
        weights = weights / weights.sum(axis=1, keepdims=True)
        return all_hold(map(_in_power_cone, vectors(values[0]), weights, values[1].flat))
    pairs = zip(values[0].flat, vectors(values[1]), strict=True)
    return all_hold(is_nonnegative(t - norm(x)) for t, x in pairs)


def _in_exponential_cone(x: Any, y: Any, z: Any) -> bool | None:
    if y > 0:
        return is_nonnegative(z - y * exponential(x / y))
    return all_hold(map(is_nonnegative, (-x, y, z)))


def _in_power_cone(bases: Array, weights: Array, z: Any) -> bool | None:
    signs = all_hold(map(is_nonnegative, bases))
    return signs and is_nonnegative(math.prod(map(real_power, bases, weights)) - abs(z))


def _is_nearly_in_cone(kind: str, constraint: Any, at: Evaluation) -> bool | None:
    """Whether the arguments are in the cone once each has moved inwards by its allowance."""
    values = []
    for k, argument in enumerate(constraint.args):
        value, step = at.value(argument), _allowance(at.size(argument))
        if k == {"soc": 1, "powcone3d": 2, "powconend": 1}.get(kind):  # only its magnitude counts
            step = np.clip(-rounded(value), -step, step)
        values.append(np.asarray(value + exact(-step if (kind, k) == ("expcone", 0) else step)))
    return _in_cone(kind, constraint, values)


def _are_close(node: Any, failed: list[int], at: Evaluation) -> bool:
    """The floating-point test on these matrices of a stack."""
    arrays = [rounded(symmetrized(at.value(node))), at.size(node), *at.terms(node)]
    stacks = [each.reshape(-1, *node.shape[-2:]) for each in arrays]
    return all(
        _is_nearly_semidefinite(stacks[0][k], stacks[1][k], [each[k] for each in stacks[2:]])
        for k in failed
    )


def _eigenvalue_is_close(args: list[Any], at: Evaluation) -> bool:
    """A bound on `lambda_max` or `lambda_min` is a matrix inequality, and is tested as one."""
    if len(args) != 2 or any(each.size != 1 for each in args):
        return True
    atom, limit, sign = args[0], args[1], 1
    if kind_of(limit) == "negexpression" and kind_of(atom) != "lambdamax":
        atom, limit, sign = limit.args[0], atom, -1
    if kind_of(atom) != "lambdamax" or atom.args[0].ndim != 2:
        return True
    matrix, I = atom.args[0], np.eye(atom.args[0].shape[0])
    level = exact(sign * I) * at.value(limit).item()
    M = rounded(level - symmetrized(at.value(matrix)))
    size = at.size(matrix) + at.size(limit).item() * I
    return _is_nearly_semidefinite(M, size, [rounded(level), *at.terms(matrix)])


def _is_nearly_semidefinite(M: Array, size: Array, terms: list[Array]) -> bool:
    """Whether v'Mv is at worst a tiny error for each eigenvector v, beside the terms along v.

    Those are measured entry by entry. They are also measured as the vectors T v, for each summand
    T: where all of these are small, as A'P v is if P hides an unstable mode, only rounding passes.
    """
    size, terms = symmetrized(size), [T for T in terms if T.any()]
    if not (np.isfinite(M).all() and np.isfinite(size).all()):
        return False
    if np.linalg.eigvalsh(M)[0] < -_allowance(np.linalg.norm(size, 2)):
        return False
    scales = np.sqrt(size.diagonal())
    coupling = (size / np.where(scales > 0, scales, np.inf)).max(axis=1)
    scales = np.where(scales > 0, scales, np.where(coupling > 0, coupling, 1))
    M, size, *terms = (each / scales / scales[:, None] for each in (M, size, *terms))
    V = np.linalg.eigh(M)[1]
    errors = -np.sum(V * (M @ V), axis=0)
    along = np.sum(abs(V) * (size @ abs(V)), axis=0)
    allowed = RELATIVE * along
    if len(terms) > 1:
        vectors = sum(np.linalg.norm(T @ V, axis=0) for T in terms)
        allowed = np.minimum(allowed, RELATIVE * vectors + ROUNDING * along)
    return bool(np.all(errors <= allowed))
