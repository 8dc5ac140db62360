"""Fitting the blocks of a partitioned system together, with an error for each misfit."""

from collections.abc import Mapping

import numpy as np

from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

# Each block's rows and columns, named by the signal that they count.
Layout = Mapping[str, tuple[str, str]]
PLANT: Layout = {
    "A": ("x", "x"),
    "B1": ("x", "w"),
    "B2": ("x", "u"),
    "C1": ("z", "x"),
    "C2": ("y", "x"),
    "D11": ("z", "w"),
    "D12": ("z", "u"),
    "D21": ("y", "w"),
    "D22": ("y", "u"),
}
SYSTEM: Layout = {"A": ("x", "x"), "B": ("x", "u"), "C": ("y", "x"), "D": ("y", "u")}
LARGEST_SIDE = 5000
MOST_SIGNALS = LARGEST_SIDE  # of each kind: disturbances, controls, errors and measurements


def fit_blocks(given: Mapping[str, Array], layout: Layout) -> dict[str, Array]:
    """Return every block of `layout` as a matrix.

    A vector becomes the row or the column that fits. An absent or empty block is zero, and so is
    a zero scalar that stands for a larger block.
    """
    sizes: dict[str, tuple[int, str]] = {}
    blocks: dict[str, Array] = {}
    present = {name: given[name] for name in layout if name in given and given[name].size}
    if "A" not in present:
        sizes["x"] = (0, "A is empty")
    # Matrices settle the sizes first; vectors and zero scalars then adapt to them.
    for name in sorted(present, key=lambda name: _rank_of_evidence(name, present[name])):
        block = present[name]
        rows, columns = layout[name]
        known = [sizes.get(signal, (None,))[0] for signal in (rows, columns)]
        if _is_zero_scalar(block) and name != "A":
            block = np.zeros([1 if size is None else size for size in known])
        block = _as_matrix(name, block, known[0], known[1])
        if name == "A" and block.shape[0] != block.shape[1]:
            raise InputError(f"A must be square, but it is {describe_shape(block.shape)}")
        for signal, size, word in zip(layout[name], block.shape, ("row", "column"), strict=True):
            expected, reason = sizes.setdefault(
                signal, (size, f"{name} is {describe_shape(block.shape)}")
            )
            if size != expected:
                raise InputError(f"{name} has {count(size, word)}, but {reason}")
        blocks[name] = block
    for signal, (size, _) in sizes.items():
        if signal != "x":
            check_signals(signal, size)
    for name, signals in layout.items():
        blocks.setdefault(name, np.zeros([sizes.get(signal, (0,))[0] for signal in signals]))
    return {name: blocks[name] for name in layout}


def fit_system(given: Mapping[str, Array], dt: float) -> System:
    """The system of the blocks A, B, C and D, fitted together."""
    A, B, C, D = fit_blocks(given, SYSTEM).values()
    return System(A, B, C, D, dt)


def check_size(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a matrix that no method could take, before memory is spent on it."""
    if max(shape, default=0) > LARGEST_SIDE or np.prod(shape, dtype=float) > LARGEST_SIDE**2:
        raise InputError(
            f"{name} is {describe_shape(shape)}, too large: no method takes more than "
            f"{LARGEST_SIDE} states or signals; reduce the model first"
        )


def check_signals(name: str, number: int) -> None:
    """Refuse too many signals of one kind, before the blocks between them are filled in."""
    if number > MOST_SIGNALS:
        raise InputError(
            f"{name} has {number} signals, too many: no method takes more than {MOST_SIGNALS} "
            "of one kind; keep those that matter, or combine them"
        )


def describe_shape(shape: tuple[int, ...]) -> str:
    """A shape as ``4 x 2``."""
    return " x ".join(map(str, shape))


def count(number: int, noun: str) -> str:
    """A number with its noun, as ``1 row`` or ``3 rows``."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _is_zero_scalar(block: Array) -> bool:
    return block.size == 1 and bool(block.item() == 0)


def _rank_of_evidence(name: str, block: Array) -> int:
    if name == "A":
        return 0
    return 3 if _is_zero_scalar(block) else 1 if block.ndim == 2 else 2


def _as_matrix(name: str, block: Array, rows: int | None, columns: int | None) -> Array:
    if block.ndim > 2:
        raise InputError(f"{name} must be a matrix, but it is {describe_shape(block.shape)}")
    if block.ndim == 2:
        return block
    if block.size > 1 and rows is None and columns is None and name != "A":
        raise InputError(f"{name} could be a row or a column; give it as a matrix")
    is_row = rows == 1 or (rows is None and columns != 1) or (columns or 0) == block.size > 1
    return block.reshape((1, -1) if is_row else (-1, 1))
