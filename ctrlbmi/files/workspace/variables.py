"""Looking at single variables, whose names may be spelled in several ways."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ctrlbmi.files.formats.stored import Cells, Contents, Instance, Stored, shape_of, value_of
from ctrlbmi.models.blocks import check_size, describe_shape
from ctrlbmi.runtime.arrays import Array, real_array
from ctrlbmi.runtime.errors import InputError

LONGEST_TEXT = 1e6  # characters of names


def key(name: str) -> str:
    """A name without its case, spaces and underscores."""
    return re.sub(r"[\s_]", "", name).lower()


def named(scope: Contents, keys: Iterable[str]) -> list[str]:
    """The variables with one of these keys that have a value, and are no struct or object."""
    wanted = set(keys)
    return [name for name, x in scope.items() if key(name) in wanted and is_array(x)]


def is_array(variable: Any) -> bool:
    """Whether a variable is numbers or text, or may turn out to be."""
    return variable is not None and not isinstance(variable, dict | Instance)


def size_of(variable: Any) -> int | None:
    """How many numbers a variable holds; None if it holds anything else."""
    shape = shape_of(variable)
    return None if shape is None else math.prod(shape)


def side_of(variable: Any) -> int | None:
    """The side of a square matrix; None for anything else."""
    shape = shape_of(variable)
    if shape is None or len(shape) > 2:
        return None
    if (size := math.prod(shape)) <= 1:
        return size
    return shape[0] if shape == (shape[0], shape[0]) else None


def read_matrix(name: str, variable: Any) -> Array:
    """A variable as an array of floats."""
    shape = shape_of(variable) or ()
    check_size(name, shape[:32])
    if len(shape) > 32:
        raise InputError(f"{name} is nested too deeply")
    if len(shape) > 2:
        raise InputError(f"{name} must be a matrix, but it is {describe_shape(shape)}")
    if isinstance(variable, Stored) and math.prod(variable.shape or ()) > LONGEST_TEXT:
        if not variable.is_numeric:
            raise InputError(f"{name} must hold real numbers, not text")
        variable = Stored(variable.shape, variable.read)  # so that it is not kept twice
    try:
        return real_array(name, value_of(variable))
    except OverflowError:
        raise InputError(f"{name} has an infinite entry; every entry must be finite") from None
    except RecursionError:
        raise InputError(f"{name} is nested too deeply") from None


def matrix_or_none(variable: Any) -> Array | None:
    """A variable that may be unrelated, if it is real and finite."""
    try:
        return read_matrix("", variable)
    except InputError:
        return None


def number_or_none(variable: Any) -> float | None:
    """Likewise, if it is one number."""
    value = matrix_or_none(variable) if size_of(variable) == 1 else None
    return value.item() if value is not None and value.size == 1 else None


def is_zero(variable: Any) -> bool:
    """Whether a variable is empty, or small and zero."""
    size = size_of(variable)
    value = matrix_or_none(variable) if size is not None and size <= 1e4 else None
    return value is not None and not value.any()


def words_or_none(variable: Any) -> list[str] | None:
    """The strings in a list, a cell array or a character array."""
    if isinstance(variable, Stored) and (
        (variable.is_numeric and variable.shape is not None)
        or math.prod(variable.shape or ()) > LONGEST_TEXT
    ):
        return None
    if isinstance(variable, Cells):
        entries = [words_or_none(entry) for entry in variable.values()]
        return None if None in entries else ["".join(entry or ()) for entry in entries]
    if isinstance(variable, dict) or getattr(variable, "kind", "string") != "string":
        return None
    try:
        value = value_of(variable)
    except InputError:
        return None
    flat = value.ravel("F").tolist() if isinstance(value, np.ndarray) else value
    words = [_word(entry) for entry in (flat if isinstance(flat, list) else [flat])]
    return None if None in words else [word for word in words if word is not None]


def _word(entry: Any) -> str | None:
    if isinstance(entry, np.ndarray) and (entry.dtype.kind in "UT" or not entry.size):
        entry = "".join(entry.ravel().tolist())
    return entry.partition("\0")[0].strip() if isinstance(entry, str) else None


def is_text(variable: Any) -> bool:
    """Whether a variable in a workspace holds words, which no block is taken for."""
    return (
        isinstance(variable, Stored) and not variable.is_numeric and bool(words_or_none(variable))
    )
