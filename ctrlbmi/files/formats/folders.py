"""Folders with a file for each matrix."""

import functools
import re
from pathlib import Path

import numpy as np

from ctrlbmi.files.formats.arrays import list_mtx, list_npy
from ctrlbmi.files.formats.stored import Contents, Stored, Wanted, check_large_blocks, unread
from ctrlbmi.files.formats.text import Table, measure, read_table
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

TEXT_SUFFIXES = (".csv", ".txt", ".tsv", ".dat", ".asc", "")
MATRIX_SUFFIXES = (*TEXT_SUFFIXES, ".mtx", ".npy")
OTHER_DATA = (".mat", ".npz", ".json", ".xlsx", ".xls", ".ods", ".h5", ".bin", ".pkl", ".gz")


def list_folder(folder: Path, is_block: Wanted) -> list[Contents]:
    """One reading, or two if the commas in its blocks can be taken in two ways."""
    files: dict[str, list[Path]] = {}
    others: Contents = {}
    for path in sorted(filter(Path.is_file, folder.iterdir())):
        if path.suffix.lower() in MATRIX_SUFFIXES:
            files.setdefault(path.stem, []).append(path)
        elif path.suffix.lower() in OTHER_DATA and any(
            map(is_block, re.split(r"[\W_]+", stem := path.name.partition(".")[0]))
        ):
            others[stem] = unread(f"{path.name} is not read in a folder; use .csv, .mtx or .npy")
    texts = {}
    for name, paths in files.items():
        others.pop(name, None)
        if found := _with_header(name, paths):
            others[name] = found
        else:
            texts[name] = paths[0]
    shapes = {name: measure(path) for name, path in texts.items() if is_block(name)}
    check_large_blocks(shapes | {name: variable.shape for name, variable in others.items()})
    tables: dict[str, Table] = {}
    for name, shape in shapes.items():
        try:
            tables[name] = read_table(texts[name])
        except InputError as error:
            others[name] = unread(error, shape)
    return [
        {name: Stored(None, functools.partial(_read, path, commas)) for name, path in texts.items()}
        | others
        | without_numbered_header({name: _matrix(table, commas) for name, table in tables.items()})
        for commas in _decimal_commas(list(tables.values()))
    ]


def without_numbered_header(matrices: Contents) -> Contents:
    """pandas heads its columns 0, 1, 2. Only A, being square, can prove that it did."""
    A = next((matrix for name, matrix in matrices.items() if name.upper() == "A"), np.zeros((0, 0)))
    numbered = [
        len(M) > 1 and np.array_equal(M[0], np.arange(M.shape[1]))
        for M in matrices.values()
        if M.size > 1
    ]
    if len(A) == A.shape[1] + 1 and all(numbered):
        return {name: M[1:] if M.size > 1 else M for name, M in matrices.items()}
    return matrices


def _with_header(name: str, paths: list[Path]) -> Stored | None:
    """A file that states its shape; None for a plain table."""
    if len(paths) > 1:
        return unread(f"two files are named {name}, {paths[0].name} and {paths[1].name}; keep one")
    path = paths[0]
    try:
        with path.open("rb") as file:
            if path.suffix.lower() == ".npy":
                return list_npy(path.name, file, functools.partial(path.open, "rb"))
            is_market = path.suffix.lower() == ".mtx" or b"%MatrixMarket" in file.read(20)
        return list_mtx(path) if is_market else None
    except OSError as error:
        return unread(f"{path.name} cannot be read: {error.strerror}")


def _decimal_commas(tables: list[Table]) -> list[bool]:
    """Whether a line such as 1,5 is one number: each answer that the files leave open."""
    shown = {table.dialect for table in tables} - {""}
    if shown == {"comma"}:
        return [True]
    if shown == {"point"} or all(table.otherwise is None for table in tables):
        return [False]
    return [False, True]


def _matrix(table: Table, commas: bool) -> Array:
    return table.otherwise if commas and table.otherwise is not None else table.matrix


def _read(path: Path, commas: bool) -> Array:
    return _matrix(read_table(path), commas)
