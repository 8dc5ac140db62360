"""A structure's size as its arguments give it, and its member at named values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ctrlbmi.models.blocks import describe_shape
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import Parametrization
from ctrlbmi.runtime.arrays import real_array
from ctrlbmi.runtime.errors import InputError


def sides_of(given: Any, ndim: int) -> tuple[int | None, int | None]:
    """The rows and columns of a value or a range, if it is a matrix, or a diagonal for ndim 1."""
    for side in given if isinstance(given, tuple) else (given,):
        if len(shape := np.array(side, object).shape) == ndim:
            return shape[0], shape[-1]
    return None, None


def member(parametrization: Parametrization, name: str, values: Mapping[str, Any]) -> System:
    """The controller at named values. Those that the structure fixes may be left out."""
    with np.errstate(all="ignore"):
        lower, upper = map(parametrization.named, (parametrization.lower, parametrization.upper))
    if not lower and len(parametrization.lower):
        raise InputError(f"the block {name!r} has no named parameters; give it a system")
    for key in values:
        if key not in lower:
            raise InputError(
                f"the block {name!r} has no parameter {key!r}; its parameters: {', '.join(lower)}"
            )
    known = {}
    for key, least in lower.items():
        if key not in values and not np.array_equal(least, upper[key]):
            raise InputError(f"the block {name!r} needs a value for {key} too")
        value = real_array(f"{name}.{key}", values.get(key, least))
        if value.size > 1 and value.shape != np.shape(least):
            raise InputError(
                f"{name}.{key} must be {describe_shape(np.shape(least)) or 'a number'}, "
                f"but it is {describe_shape(value.shape)}"
            )
        known[key] = value if value.size > 1 else value.item()
        slack = 1e-12 * abs(value)  # time constants pass through their logarithms
        if np.any((value < least - slack) | (value > upper[key] + slack)):
            raise InputError(
                f"{name}.{key} = {value.tolist()} is outside the range that its structure allows; "
                f"to use it all the same, give {name} a system"
            )
    theta = parametrization.from_named(known)
    return parametrization.controller(np.zeros(0) if theta is None else theta)
