"""Rewrites a cvxpy problem so that cvxpy sees no product: each becomes a variable of its own."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import Equality, Inequality
from scipy import sparse

from ctrlbmi.core.modeling import cvxpy_variables
from ctrlbmi.core.modeling.convex_atoms import ConvexAtoms, as_sum_of_squares
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

MOST_DEGREE = 100
QUADRATURE = "cvxpy only approximates it, so no bound could be proved"
REFUSED = {
    "FiniteSet": "it needs integer variables; solve once for each value",
    "OpRelEntrConeQuad": QUADRATURE,
    "PartialProblem": "put the variables and constraints of partial_optimize into the problem",
    "RelEntrConeQuad": f"{QUADRATURE}; use ExpCone or rel_entr",
    "SuppFuncAtom": "write the support function through its dual problem",
    "gmatmul": "it belongs to geometric programming",
    "quantum_rel_entr": QUADRATURE,
}
# The atoms of a symmetric matrix: which argument it is, and whether cvxpy constrains it to be
# symmetric. Otherwise cvxpy takes its symmetric part.
MATRIX_ATOMS = {
    "MatrixFrac": (1, True),
    "lambda_max": (0, True),
    "lambda_sum_largest": (0, True),
    "log_det": (0, False),
    "tr_inv": (0, False),
    "von_neumann_entr": (0, True),
}


class NotPolynomialError(InputError):
    """A term is neither convex nor polynomial. With one scalar fixed, it may still be convex."""


@dataclass(frozen=True)
class Product:
    """Entry ``out[k]`` of `variable` has ``left[i[k]] * right[j[k]]`` as one of its terms."""

    variable: Any
    left: Any
    right: Any
    out: Array
    i: Array
    j: Array


@dataclass(frozen=True)
class Power:
    """The user's `node`, a whole power whose meaning or curvature rests on the sign of `base`."""

    node: Any
    base: Any
    p: int


class Rewriter:
    """Replaces the user's variables by the entries of one plain vector, `entries`.

    `places` says where each variable's entries are, with -1 for those that are zero by its
    structure. `symmetric` lists the matrices that must be so. `powers` lists those whose base's
    sign is not known; `signs` gives the ones that are, by the ids of the user's nodes.
    """

    def __init__(self, variables: list[Any], signs: Mapping[int, int]) -> None:
        self.places: dict[int, Array] = {}
        size = 0
        for variable in variables:
            pattern = cvxpy_variables.pattern(variable)
            self.places[variable.id] = np.where(pattern < 0, -1, pattern + size)
            size += int(pattern.max(initial=-1)) + 1
        self.entries = cp.Variable(size)
        self.products: list[Product] = []
        self.symmetric: list[Any] = []
        self.powers: list[Power] = []
        self._signs, self._atoms = signs, ConvexAtoms()
        self._done: dict[int, Any] = {}

    def convex(self, item: Any, name: str) -> tuple[Any, list[Any]]:
        """A constraint or objective that follows cvxpy's rules, with the fewest products.

        It comes with the further constraints that its atoms need.
        """
        _refuse_unreadable(item)
        lists: list[list[Any]] = [self.products, self.symmetric, self.powers]
        lengths = [len(each) for each in lists]
        for expand in (False, True):
            self._done = {}
            args = [self._rewrite(argument, expand) for argument in item.args]
            compares = isinstance(item, Equality | Inequality)
            rewritten = item.copy(_broadcast(args) if compares else args)
            if rewritten.is_dcp():
                return self._atoms.expanded(rewritten)
            for each, length in zip(lists, lengths, strict=True):
                del each[length:]
        raise NotPolynomialError(
            f"{name} is neither convex nor polynomial in the variables; multiply out any division, "
            "and keep other nonlinear terms convex. Only one scalar may enter in any way, if the "
            "rest is then convex, and with method='auto' or 'local'"
        )

    def refuse_unsigned_powers(self) -> None:
        """Raise if a power cannot be read without the sign of its base."""
        for power in self.powers:
            if power.p > MOST_DEGREE:
                raise self._too_high(power.node)
            if power.p < -1:
                raise self._refusal(
                    f"{power.node} has two branches, and the bounds on the variables do not choose "
                    f"one; add such bounds, or write inv_pos(x)**{-power.p} for a positive x"
                )

    def _too_high(self, node: Any) -> InputError:
        return self._refusal(
            f"{node} is not convex here, and the limit is then a degree of {MOST_DEGREE}"
        )

    def _refusal(self, words: str) -> InputError:
        """Of a power. With no other variable, the advice serves better than a search would."""
        return (NotPolynomialError if self.entries.size > 1 else InputError)(words)

    def _rewrite(self, node: Any, expand: bool) -> Any:
        """With `expand`, squares and even powers are products too, not convex atoms."""
        if id(node) not in self._done:
            self._done[id(node)] = self._rewritten(node, expand)
        return self._done[id(node)]

    def _rewritten(self, node: Any, expand: bool) -> Any:
        if isinstance(node, cp.Variable):
            return cvxpy_variables.stand_in(node, self.places[node.id], self.entries)
        if not node.variables():
            return _constant(node)
        _refuse_unreadable(node)
        if isinstance(node, cp.transforms.indicator):
            return self._indicator(node)
        if isinstance(node, cp.perspective):
            return self._perspective(node)
        args = [self._rewrite(argument, expand) for argument in node.args]
        if isinstance(node, AddExpression | DivExpression | Elementwise | cp.multiply):
            args = _broadcast(args)
        if isinstance(node, MulExpression):
            return self._product(args[0], args[1], lambda *sides: node.copy(list(sides)))
        if isinstance(node, Elementwise) and hasattr(node, "p"):
            return self._power(node, args[0], expand)
        if isinstance(node, QuadForm):
            return cp.reshape(self._quadratic_form(args[0], args[1], expand), node.shape, "C")
        if isinstance(node, cp.Prod) and args[0].is_affine():
            return self._product_along(node, args[0])
        if expand and isinstance(node, cp.quad_over_lin) and _is_polynomial(*args):
            squares = cp.sum(self._product(args[0], args[0]), getattr(node, "axis", None))
            return cp.reshape(squares / args[1], node.shape, "C")
        if type(node).__name__ in MATRIX_ATOMS:
            k, constrained = MATRIX_ATOMS[type(node).__name__]
            self.symmetric += [args[k]] if constrained else []
            args[k] = _symmetric_part(args[k])
        return self._atoms.copy(node, args)

    def _power(self, node: Any, base: Any, expand: bool) -> Any:
        p = float(_constant(node.p).value)
        if p in (0, 1):
            return base if p else cp.Constant(np.ones(node.shape))
        if not p.is_integer():
            return self._atoms.power(base, p)
        sign = 1 if base.is_nonneg() else -1 if base.is_nonpos() else self._signs.get(id(node), 0)
        if p == -1 and sign < 0:
            raise InputError(
                f"{node} has a negative argument, but cvxpy does not tell x**-1 from inv_pos(x), "
                "which needs a positive one; write -inv_pos(-x)"
            )
        if not sign and (p < 0 or p % 2):
            self.powers.append(Power(node, base, int(p)))
            if not -1 <= p <= MOST_DEGREE:
                return cp.Variable(node.shape)  # only until the bounds have been read
        if p > 0 and ((expand and base.is_affine()) or (p % 2 and not sign)):
            if p > MOST_DEGREE:
                raise self._too_high(node)
            return self._repeated_product(base, int(p))
        if sign < 0 and (p < 0 or p % 2):
            return (-1) ** int(p % 2) * self._atoms.power(-base, p)
        return self._atoms.power(base, p)

    def _repeated_product(self, base: Any, p: int) -> Any:
        if p == 1:
            return base
        half = self._repeated_product(base, p // 2)
        square = self._product(half, half)
        return self._product(square, base) if p % 2 else square

    def _quadratic_form(self, x: Any, P: Any, expand: bool) -> Any:
        x = cp.vec(x, order="C")
        if not P.variables() and not (expand and x.is_affine()):
            squares = as_sum_of_squares(x, _dense(P.value))
            if squares is not None:
                return squares
        return cp.sum(self._product(x, self._product(P, x, cp.matmul)))

    def _product_along(self, node: Any, x: Any) -> Any:
        numbers = np.arange(x.size).reshape(x.shape)
        axes = np.arange(x.ndim) if node.axis is None else np.atleast_1d(node.axis)
        factors = np.moveaxis(numbers, axes, range(len(axes))).reshape(-1, node.size)
        vector = cp.vec(x, order="C")
        result = functools.reduce(self._product, (vector[each] for each in factors))
        return cp.reshape(result, node.shape, "C")

    def _product(self, left: Any, right: Any, atom: Any = cp.multiply) -> Any:
        plain = atom(left, right)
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

    def _indicator(self, node: Any) -> Any:
        done, constraints = self._done, []
        for constraint in node.args:
            rewritten, added = self.convex(constraint, "a constraint of an indicator")
            constraints += [rewritten, *added]
        self._done = done
        return self._atoms.indicator(constraints)

    def _perspective(self, node: Any) -> Any:
        """cvxpy takes the perspective in all the variables of f, so f gets its own."""
        inner, s = Rewriter(node.f.variables(), {}), cp.Variable(nonneg=True)
        f = inner._rewrite(node.f, False)
        if inner.products or inner.powers or len(inner._atoms):
            raise InputError(
                f"the function in {node} must be convex or concave for arguments of either sign, "
                "and its exponents simple fractions"
            )
        ties = [s == self._rewrite(node.args[0], False)]
        for variable in node.f.variables():
            own, first = np.unique(inner.places[variable.id], return_index=True)
            outer = self.places[variable.id].ravel()[first]
            ties.append(inner.entries[own[own >= 0]] == self.entries[outer[own >= 0]])
        ties += [M == M.T for M in inner.symmetric if not M.is_symmetric()]
        return self._atoms.constrained(cp.perspective(f, s), ties)


def _refuse_unreadable(item: Any) -> None:
    kind = type(item).__name__
    if kind in REFUSED:
        raise InputError(f"cvxpy's {kind} is not supported: {REFUSED[kind]}")


def _constant(node: Any) -> Any:
    """The node's value. cvxpy's idea of its sign may be wrong, as for an odd power."""
    unset = [parameter.name() for parameter in node.parameters() if parameter.value is None]
    if unset:
        raise InputError(f"the cvxpy parameter {unset[0]} has no value")
    value = node.value
    data = value.data if sparse.issparse(value) else value
    if np.iscomplexobj(data) or np.isnan(data).any():
        raise InputError("the problem's data has NaN or complex entries; they must be real numbers")
    if isinstance(node, cp.Constant):
        return node
    return cp.Constant(value if sparse.issparse(value) else np.reshape(value, node.shape))


def _broadcast(args: list[Any]) -> list[Any]:
    """The arrays in their common shape. cvxpy 1.6 would repeat their entries in the wrong order."""
    shape = np.broadcast_shapes(*(each.shape for each in args))

    def repeated(x: Any) -> Any:
        if x.shape in ((), shape):
            return x
        if isinstance(x, cp.abs):
            return cp.abs(repeated(x.args[0]))
        entries = np.broadcast_to(np.arange(x.size).reshape(x.shape), shape).ravel()
        if not x.variables():
            return cp.Constant(_dense(x.value).ravel()[entries].reshape(shape))
        return cp.reshape(cp.vec(x, order="C")[entries], shape, order="C")

    return [repeated(each) for each in args]


def _dense(value: Any) -> Array:
    return value.toarray() if sparse.issparse(value) else np.asarray(value)


def _is_polynomial(numerator: Any, denominator: Any) -> bool:
    return numerator.is_affine() and not denominator.variables()


def _symmetric_part(M: Any) -> Any:
    if M.ndim == 2:
        return wraps.symmetric_wrap((M + M.T) / 2) if M.variables() else M
    return (M + cp.swapaxes(M, -1, -2)) / 2
