"""Single matrices whose header gives their shape: numpy's .npy, and Matrix Market's .mtx."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from ctrlbmi.files.formats.stored import LARGEST_READ, Stored, reporting_damage, unread
from ctrlbmi.files.formats.text import LONG_TEXT, SPELLINGS, check_length, decode
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

BANNER = re.compile(
    r"\s*%+\s*MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern|complex)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)",
    re.IGNORECASE,
)


def list_npy(name: str, file: IO[bytes], again: Callable[[], Any]) -> Stored:
    """An array, from its header. `again` opens the file anew. Nothing is unpickled."""

    def read() -> Array:
        with again() as whole:
            return np.lib.format.read_array(whole, allow_pickle=False)

    formats = np.lib.format
    try:
        with reporting_damage(f"{name} is damaged"):
            is_first = formats.read_magic(file) == (1, 0)
            header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
            shape, _, dtype = header(file)
    except InputError as error:
        return unread(error)
    if dtype.hasobject:
        return unread(f"{name} is a pickled object, which is never loaded; save a dense array")
    if dtype.itemsize * math.prod(shape) > LARGEST_READ:
        return unread(f"{name} is too large", shape)
    return Stored(shape, read, dtype.kind in "biufc")


def list_mtx(path: Path) -> Stored:
    """A Matrix Market file, from its header."""
    with path.open("rb") as file:
        head = decode(file.read(LONG_TEXT // 16))
    if not (banner := BANNER.match(head)):
        return unread(f"{path.name} does not begin as '%%MatrixMarket matrix array real general'")
    layout, field, symmetry = (word.lower() for word in banner.groups())
    sizes = next((line.split() for line in _lines(head)), [])
    if len(sizes) != 2 + (layout == "coordinate") or not all(map(str.isdecimal, sizes)):
        return unread(f"{path.name} has {' '.join(sizes)[:40]!r} where its size should be")
    shape = int(sizes[0]), int(sizes[1])

    def read() -> Any:
        with reporting_damage(f"{path.name} is damaged"):
            if layout == "array":
                return _dense(path, shape, field, symmetry)
            return _sparse(path, shape, int(sizes[2]), field, symmetry)

    return Stored(shape, read)


def _lines(text: str) -> list[str]:
    lines = (line.strip() for line in text.translate(SPELLINGS).splitlines())
    return [line for line in lines if line and line[0] not in "%#"]


def _entries(path: Path, number: int, indices: int, field: str) -> tuple[Array, Array]:
    """The indices and the values. scipy's reader would take '1,5' for 1."""
    check_length(path)
    lines = _lines(decode(path.read_bytes()).replace("D", "e").replace("d", "e"))[1:]
    width = indices + {"pattern": 0, "complex": 2}.get(field, 1)
    try:
        numbers = np.loadtxt(lines, ndmin=2, comments="%") if lines else np.zeros((0, width))
    except ValueError as error:
        raise InputError(f"{path.name}: {str(error).partition('; use')[0]}") from None
    if numbers.size != number * width:
        raise InputError(
            f"{path.name} has {numbers.size} numbers, but its header says {number * width}"
        )
    table = numbers.reshape(number, width)
    values = np.ones(number) if field == "pattern" else table[:, indices]
    return table[:, :indices], values + 1j * table[:, -1] if field == "complex" else values


def _dense(path: Path, shape: tuple[int, int], field: str, symmetry: str) -> Array:
    if symmetry == "general":
        return _entries(path, math.prod(shape), 0, field)[1].reshape(shape, order="F")
    is_skew = symmetry == "skew-symmetric"
    columns, rows = np.triu_indices(shape[0], is_skew)
    values = _entries(path, len(rows), 0, field)[1]
    matrix = np.zeros(shape, values.dtype)
    matrix[columns, rows], matrix[rows, columns] = -values if is_skew else values, values
    return matrix


def _sparse(path: Path, shape: tuple[int, int], number: int, field: str, symmetry: str) -> Any:
    places, values = _entries(path, number, 2, field)
    if np.any((places < 1) | (places > shape) | (places % 1 != 0)):
        raise InputError(f"{path.name} has an index outside 1 to {shape[0]}, 1 to {shape[1]}")
    rows, columns = places.T.astype(int) - 1
    matrix = sparse.coo_array((values, (rows, columns)), shape)
    if symmetry == "general":
        return matrix
    if np.any(rows < columns) and np.any(rows > columns):
        raise InputError(
            f"{path.name} is {symmetry}, but has entries on both sides of its diagonal"
        )
    mirrored = values * (rows != columns) * (-1 if symmetry == "skew-symmetric" else 1)
    return matrix + sparse.coo_array((mirrored, (columns, rows)), shape)
