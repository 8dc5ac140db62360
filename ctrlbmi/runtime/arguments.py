"""Checks of the arguments that public functions share."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

from ctrlbmi.runtime.errors import InputError, KeywordError

P = ParamSpec("P")
R = TypeVar("R")


def known_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Make an unknown keyword an error that lists the valid ones, and lack of memory another."""
    valid = [name for name in inspect.signature(function).parameters if name != "self"]
    caller = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in valid:
                raise KeywordError(
                    f"{caller} has no keyword {name!r}; the valid ones are {', '.join(valid)}"
                )
        try:
            return function(*args, **kwargs)
        except MemoryError:
            pass  # raising here would keep the arrays alive, through the traceback
        raise InputError(
            f"{caller} ran out of memory; reduce the numbers of states, signals or plants"
        )

    return checked


def choice(name: str, value: object, valid: Iterable[str]) -> str:
    """Return `value` if it is one of the `valid` strings."""
    options = list(valid)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def integer(name: str, value: object, least: int) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def number(
    name: str,
    value: object,
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    most: float = math.inf,
    finite: bool = True,
) -> float:
    """Return `value` as a float if it is a real number within the given limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"{name} must be a real number, not {value!r}")
    result = float(value)
    if finite and math.isinf(result):
        raise InputError(f"{name} must be finite, not {result}")
    if result < least:
        raise InputError(f"{name} must be at least {least:g}, not {result:g}")
    if result <= above and above > -math.inf:
        raise InputError(f"{name} must be above {above:g}, not {result:g}")
    if result > most:
        raise InputError(f"{name} must be at most {most:g}, not {result:g}")
    return result
