"""Reads a cvxpy problem with one scalar variable held at one value after another."""

import contextlib
import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from scipy import sparse

from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.modeling.reader import Reading, variable_names
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.quiet import no_warnings
from ctrlbmi.runtime.run import Run


class FixedScalar:
    """The objective of `source` and some of its constraints, as functions of `scalar`.

    Reading is slow. So where the functions of the scalar are mere coefficients, each stands as a
    complicating variable, and the problem is read only once.
    """

    def __init__(self, source: Any, constraints: list[Any], scalar: Any, run: Run) -> None:
        self._source, self._scalar, self._run = source, scalar, run
        self._parameter = cp.Parameter(scalar.shape)
        items = [source.objective, *constraints]
        if not any(each.size for item in items for each in item.variables() if each is not scalar):
            items.append(cp.Variable() == 0)
        self._rest = _problem([self._with_parameter(item) for item in items])
        self._coefficients: list[tuple[Any, Any]] = []  # a variable, and what it stands for
        self._lifted: Reading | None = None
        with contextlib.suppress(InputError):
            done: dict[int, Any] = {}
            lifted = _problem([_rebuilt(item, scalar, self._lift, done) for item in items])
            held = [variable for variable, _ in self._coefficients]
            reading = Reading(lifted, run, derive=False, held=held)
            if reading.problem.nx == sum(variable.size for variable in held):
                self._lifted = reading

    def at(self, s: float) -> tuple[Problem, Reading] | None:
        """The convex problem at s, and the same as a reading of `source` whose x is held at s.

        None if it is not defined there, or is not convex.
        """
        self._parameter.value = np.full(self._scalar.shape, s)
        with np.errstate(all="ignore"), no_warnings():
            reading = self._read() if self._lifted is None else self._evaluated(self._lifted)
        if reading is None or reading.problem.nx:
            return None
        whole, convex = copy.copy(reading), reading.problem
        whole.source, whole.names = self._source, variable_names(self._source)
        whole.has_cost = bool(self._source.objective.variables())
        places = {whole.names[self._scalar.id]: np.zeros(self._scalar.shape, int)}
        for key in whole.names.keys() & reading.names.keys():
            place = convex.places[reading.names[key]]
            places[whole.names[key]] = np.where(place < 0, -1, place + 1)
        whole.problem = replace(
            convex,
            exponents=np.zeros((1, 1), int),
            lower=np.append(s, convex.lower),
            upper=np.append(s, convex.upper),
            places={name: places[name] for name in whole.names.values()},
        )
        return convex, whole

    def is_typical(self, s: float) -> bool:
        """Whether every function of the scalar is defined at s, and none removes its term."""
        self._parameter.value = np.full(self._scalar.shape, s)
        with np.errstate(all="ignore"), no_warnings():
            values = [expression.value for _, expression in self._coefficients]
        return all(np.isfinite(each).all() and np.any(each) for each in values)

    def untouched(self) -> Array | None:
        """Which variables of the convex problem meet no function of the scalar, if known."""
        return None if self._lifted is None else ~self._lifted.problem.coupled

    def _read(self) -> Reading | None:
        try:
            return Reading(self._rest, self._run, derive=False)
        except InputError as error:
            if "not symmetric" in str(error):
                raise
            return None

    def _evaluated(self, lifted: Reading) -> Reading | None:
        problem, nx = lifted.problem, lifted.problem.nx
        x = np.zeros(nx)
        for variable, expression in self._coefficients:
            x[problem.places[lifted.names[variable.id]]] = expression.value
        terms = sparse.csr_array(problem.rows_at(x))
        if not np.isfinite(terms.data).all() or np.any(
            x != x.clip(problem.lower[:nx], problem.upper[:nx])
        ):
            return None
        places = {name: np.where(p < 0, -1, p - nx) for name, p in problem.places.items()}
        reading = copy.copy(lifted)
        bounds = problem.lower[nx:], problem.upper[nx:]
        reading.problem = Problem(np.zeros((1, 0), int), terms, problem.cones, *bounds, places)
        return reading

    def _with_parameter(self, node: Any) -> Any:
        def swap(each: Any, _: Any) -> Any:
            return self._parameter if each is self._scalar else None

        return _rebuilt(node, self._scalar, swap, {})

    def _lift(self, node: Any, rebuild: Callable[[Any], Any]) -> Any:
        """A variable for a function of the scalar alone; None to look at the node's arguments."""
        if not isinstance(node, cp.Expression):
            return None
        is_leaf = node.size == 1 or not isinstance(node, AffAtom)
        if is_leaf and is_only_in(node, self._scalar):
            return self._coefficient(self._with_parameter(node))
        if isinstance(node, DivExpression) and is_only_in(node.args[1], self._scalar):
            inverse = self._coefficient(1 / self._with_parameter(node.args[1]))
            return cp.multiply(rebuild(node.args[0]), inverse)
        return None

    def _coefficient(self, expression: Any) -> Any:
        self._coefficients.append((cp.Variable(expression.shape), expression))
        return self._coefficients[-1][0]


def is_only_in(item: Any, variable: Any) -> bool:
    """Whether this is the one variable of an expression, a constraint or an objective."""
    return [each.id for each in item.variables()] == [variable.id]


def _problem(items: list[Any]) -> Any:
    return cp.Problem(items[0], items[1:])


def _rebuilt(node: Any, scalar: Any, swap: Callable[..., Any], done: dict[int, Any]) -> Any:
    """The node, with each part that holds the scalar replaced by what `swap` gives, if anything."""

    def rebuild(each: Any) -> Any:
        return _rebuilt(each, scalar, swap, done)

    if id(node) not in done:
        new = node
        if any(each is scalar for each in node.variables()):
            new = swap(node, rebuild)
            new = node.copy([rebuild(each) for each in node.args]) if new is None else new
        if getattr(node, "_is_strict", False):
            new._is_strict = True
        done[id(node)] = new
    return done[id(node)]
