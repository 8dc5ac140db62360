"""Design parameters, and arrays of rational expressions in them."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from ctrlbmi.runtime.arguments import number
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError


class Parameter(sympy.Symbol):
    """A number to be chosen between two bounds.

    Parameters combine with numbers and each other through ``+ - * /`` and whole powers, to give
    entries of a `Plant` or a `Form`, and through ``<=`` and ``>=``, to give constraints.

    Parameters
    ----------
    name : str
        Its key in ``design.parameters`` and ``plant.at``.
    lower, upper : float
        Its finite bounds.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> k, m = cb.Parameter("k", 4, 12), cb.Parameter("m", 3, 5)
    >>> k + 1 / m <= 8.5
    k + 1/m <= 8.5
    """

    __slots__ = ("lower", "upper")
    lower: float
    upper: float

    def __new__(cls, name: str, lower: float, upper: float) -> "Parameter":
        if not isinstance(name, str) or not name:
            raise InputError(f"a parameter's name must be a string, not {name!r}")
        lower = number(f"the lower bound of {name}", lower)
        upper = number(f"the upper bound of {name}", upper)
        if lower > upper:
            raise InputError(
                f"the range of {name} is empty: its lower bound {lower:g} "
                f"is above its upper bound {upper:g}"
            )
        parameter = sympy.Symbol.__xnew__(cls, name, real=True)
        parameter.lower, parameter.upper = lower, upper
        return parameter

    def __getnewargs_ex__(self) -> tuple[tuple[str, float, float], dict[str, Any]]:
        return (self.name, self.lower, self.upper), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), self.lower, self.upper)


def symbolic_array(name: str, value: Any) -> Array:
    """`value` as an array of expressions, each rational in parameters."""
    array = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=object)
    for place in np.ndindex(array.shape):
        if isinstance(array[place], list | tuple | np.ndarray):
            raise InputError(f"{name} has rows of different lengths")
        array[place] = rational_expression(name, array[place])
    return array


def rational_expression(name: str, value: Any) -> sympy.Expr:
    """Check that `value` is a real number or a ratio of polynomials in parameters."""
    if not isinstance(value, sympy.Expr):
        return sympy.Float(number(f"each entry of {name}", value))
    for symbol in value.free_symbols:
        if not isinstance(symbol, Parameter):
            raise InputError(f"{name} has the symbol {symbol}, which is not a cb.Parameter")
    undefined = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.I)
    whole = value.replace(
        lambda e: e.is_Pow and e.exp.is_Float and float(e.exp).is_integer(),
        lambda e: e.base ** int(e.exp),
    )
    if whole.has(*undefined) or not whole.is_rational_function():
        raise InputError(f"{name} has {value}, which is not polynomial or rational in parameters")
    return whole


def parameters_in(expressions: Iterable[Any]) -> tuple[Parameter, ...]:
    """The parameters in some expressions, sorted by name."""
    found = {symbol for entry in expressions for symbol in getattr(entry, "free_symbols", ())}
    ordered = sorted(found, key=lambda parameter: parameter.name)
    for first, second in itertools.pairwise(ordered):
        if first.name == second.name:
            raise InputError(f"two parameters with different bounds are named {first.name!r}")
    return tuple(ordered)


def substitute(
    blocks: Mapping[str, Array], parameters: Sequence[Parameter], values: Mapping[str, float]
) -> dict[str, Any]:
    """The blocks with some parameters replaced by numbers."""
    by_name = {parameter.name: parameter for parameter in parameters}
    for name in values:
        if name not in by_name:
            known = ", ".join(by_name) or "none"
            raise InputError(f"the plant has no parameter {name!r}; its parameters: {known}")
    numbers = {by_name[name]: sympy.Float(number(name, value)) for name, value in values.items()}

    def fixed(name: str, entry: sympy.Expr) -> Any:
        result = entry.xreplace(numbers)
        if result.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
            raise InputError(f"the entry {entry} of {name} divides by zero at {dict(values)}")
        return result if result.free_symbols else float(result)

    return {
        name: [[fixed(name, entry) for entry in row] for row in block]
        if block.dtype == object
        else block
        for name, block in blocks.items()
    }


class Evaluator:
    """An array of expressions as a fast function of the parameters, with its derivatives."""

    def __init__(self, array: Array, parameters: Sequence[Parameter]) -> None:
        varying = [bool(getattr(entry, "free_symbols", None)) for entry in array.flat]
        self.varying = np.flatnonzero(varying)
        self._constant = np.where(varying, 0, array.ravel()).astype(float).reshape(array.shape)
        self._entries = list(array.ravel()[self.varying])
        self._parameters = list(parameters)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_functions"}

    @functools.cached_property
    def _functions(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        plain = sympy.symbols(f"p:{len(self._parameters)}", seq=True)
        names = dict(zip(self._parameters, plain, strict=True))
        entries = [entry.xreplace(names) for entry in self._entries]
        slopes = [[entry.diff(symbol) for entry in entries] for symbol in plain]
        return sympy.lambdify(plain, entries, "math"), sympy.lambdify(plain, slopes, "math")

    def __call__(self, values: Array) -> Array:
        result = self._constant.copy()
        result.flat[self.varying] = self._functions[0](*values)
        return result

    def pull_back(self, values: Array, gradient: Array) -> Array:
        """The gradient in the parameters, from one in the entries."""
        slopes = np.array(self._functions[1](*values), float).reshape(len(values), -1)
        return slopes @ gradient.ravel()[self.varying]
