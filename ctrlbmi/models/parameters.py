"""Design parameters and uncertain ones, and arrays of rational expressions in them."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import sympy

from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.arguments import number
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError


class Bounded(sympy.Symbol):
    """A real symbol with a range."""

    __slots__ = ("lower", "upper")
    lower: float
    upper: float

    def __new__(cls, name: str, lower: float, upper: float) -> Self:
        if not isinstance(name, str) or not name:
            raise InputError(f"a parameter's name must be a string, not {name!r}")
        lower = number(f"the lower bound of {name}", lower)
        upper = number(f"the upper bound of {name}", upper)
        if lower > upper:
            raise InputError(
                f"the range of {name} is empty: its lower bound {lower:g} "
                f"is above its upper bound {upper:g}"
            )
        parameter: Self = sympy.Symbol.__xnew__(cls, name, real=True)
        parameter.lower, parameter.upper = lower, upper
        return parameter

    def __getnewargs_ex__(self) -> tuple[tuple[str, float, float], dict[str, Any]]:
        return (self.name, self.lower, self.upper), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), self.lower, self.upper)


class Parameter(Bounded):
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

    __slots__ = ()


class Uncertain(Bounded):
    """A real constant of which only a range is known.

    It combines with numbers and other parameters through ``+ - * /`` and whole powers, to give
    entries of a `Plant`, of `ss` and of `tf`, or a gain that multiplies a system.

    Parameters
    ----------
    name : str
        Its key in ``at`` and in the ``parameters`` of a worst case.
    lower, upper : float
        Its finite bounds.
    nominal : float, optional
        Its value in the nominal system; by default, the middle of the range.

    See Also
    --------
    UncertainDynamics, worst_case, stability_margin

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> k, m = cb.Uncertain("k", 0.5, 2, nominal=1), cb.Uncertain("m", 3, 5)
    >>> G = cb.ss([[0, 1], [-k / m, -0.1]], [0, 1 / m], [1, 0], 0)
    >>> G.nominal.A[1], G.at(k=2, m=5).A[1]
    (array([-0.25, -0.1 ]), array([-0.4, -0.1]))
    """

    __slots__ = ("nominal",)
    nominal: float

    def __new__(
        cls, name: str, lower: float, upper: float, nominal: float | None = None
    ) -> "Uncertain":
        from ctrlbmi.models.diagrams.model import defer_to_models

        defer_to_models()
        return _uncertain(name, lower, upper, nominal)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _uncertain, (self.name, self.lower, self.upper, self.nominal)

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), self.nominal)

    @property
    def block(self) -> Uncertainty:
        """Its description in a linear fractional form."""
        return Uncertainty(self.name, 1, None, self.lower, self.upper, self.nominal)


def _uncertain(name: str, lower: float, upper: float, nominal: float | None) -> Uncertain:
    """An `Uncertain`, made without importing python-control, which workers do not need."""
    symbol = Bounded.__new__(Uncertain, name, lower, upper)
    middle = symbol.lower / 2 + symbol.upper / 2
    symbol.nominal = middle if nominal is None else number(f"the nominal value of {name}", nominal)
    if not symbol.lower <= symbol.nominal <= symbol.upper:
        raise InputError(
            f"the nominal value of {name} is {symbol.nominal:g}, which is outside its range "
            f"[{symbol.lower:g}, {symbol.upper:g}]"
        )
    return symbol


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
        if not isinstance(symbol, Bounded):
            raise InputError(
                f"{name} has the symbol {symbol}, which is not a cb.Parameter or a cb.Uncertain"
            )
    undefined = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.I)
    whole = value.replace(
        lambda e: e.is_Pow and e.exp.is_Float and float(e.exp).is_integer(),
        lambda e: e.base ** int(e.exp),
    )
    if whole.has(*undefined) or not whole.is_rational_function():
        raise InputError(f"{name} has {value}, which is not polynomial or rational in parameters")
    return whole


def parameters_in(expressions: Iterable[Any]) -> tuple[Parameter, ...]:
    """The parameters in some expressions, which must have no uncertain one, sorted by name."""
    symbols = symbols_in(expressions)
    for symbol in symbols:
        if isinstance(symbol, Uncertain):
            raise InputError(
                f"{symbol.name!r} is uncertain, but only numbers and cb.Parameter objects can be "
                f"used here; fix it with .nominal or .at({symbol.name}=...)"
            )
    return symbols


def symbols_in(expressions: Iterable[Any]) -> tuple[Any, ...]:
    """The parameters of both kinds in some expressions, sorted by name."""
    found = {symbol for entry in expressions for symbol in getattr(entry, "free_symbols", ())}
    ordered = sorted(found, key=lambda parameter: parameter.name)
    for first, second in itertools.pairwise(ordered):
        if first.name == second.name:
            if type(first) is not type(second):
                raise InputError(f"a cb.Parameter and a cb.Uncertain are both named {first.name!r}")
            if (first.lower, first.upper) == (second.lower, second.upper):
                raise InputError(
                    f"two parameters with different nominal values are named {first.name!r}"
                )
            raise InputError(f"two parameters with different bounds are named {first.name!r}")
    return tuple(ordered)


def substitute(
    blocks: Mapping[str, Array], parameters: Sequence[Bounded], values: Mapping[str, float]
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
