"""The array type, and the one way in which users' numbers become arrays."""

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ctrlbmi.runtime.errors import InputError

Array: TypeAlias = NDArray[Any]


def real_array(name: str, value: Any) -> Array:
    """Return a read-only float copy of `value`, which must hold finite real numbers."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.array(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    if array.dtype.kind == "c":
        if np.any(array.imag != 0):
            raise InputError(f"{name} has complex entries; only real ones are supported")
        array = array.real
    try:
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = array.astype(float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers, not {_preview(value)}") from None
    if not np.isfinite(array).all():
        place = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        entry = "NaN" if np.isnan(array[place]) else "an infinite entry"
        raise InputError(f"{name} has {entry} at index {place}; every entry must be finite")
    array.setflags(write=False)
    return array


def real_bounds(name: str, value: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Check a pair (lower, upper) of numbers or arrays; None, or inf, leaves a side open."""
    try:
        pair = (None, None) if value is None else tuple(value)
        lower, upper = (
            np.broadcast_to(np.array(default if side is None else side, float), shape).copy()
            for side, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a pair (lower, upper) of numbers or of arrays of shape {shape}, "
            f"not {_preview(value)}"
        ) from None
    if np.isnan([lower, upper]).any():
        raise InputError(f"{name} has NaN")
    if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise InputError(f"{name} is empty: a lower bound is above its upper bound")
    return lower, upper


def holds_symbols(value: Any) -> bool:
    """Whether `value` has a sympy expression in it. It never imports sympy to find out."""
    sympy = sys.modules.get("sympy")
    if sympy is None or (isinstance(value, np.ndarray) and value.dtype != object):
        return False
    if isinstance(value, list | tuple | np.ndarray):
        entries = value.flat if isinstance(value, np.ndarray) else value
        return any(holds_symbols(entry) for entry in entries)
    return isinstance(value, sympy.Basic | sympy.MatrixBase) and bool(value.free_symbols)


def symmetric_part(M: Array) -> Array:
    """``(M + M') / 2``, for one matrix or a stack."""
    return (M + M.swapaxes(-1, -2)) / 2


def triangular_factor(M: Array) -> Array:
    """R of the QR factorization, for one matrix or a stack."""
    return np.asarray(np.linalg.qr(M, "r"))


def largest_gain(M: Array) -> float:
    """The largest singular value; zero for an empty matrix."""
    return float(np.linalg.svd(M, compute_uv=False)[0]) if M.any() else 0.0


def _preview(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
