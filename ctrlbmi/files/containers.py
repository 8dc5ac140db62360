"""Files and folders as dictionaries of named values. Nothing is unpickled or evaluated."""

import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ctrlbmi.files.matlab import read_mat
from ctrlbmi.files.text import Table, decode, read_table
from ctrlbmi.models.blocks import check_size
from ctrlbmi.runtime.errors import InputError

Wanted = Callable[[str], bool]
Contents = dict[str, Any]
TEXT_SUFFIXES = (".csv", ".txt", ".tsv", ".dat", ".asc", "")
LARGEST_TEXT = 200e6  # bytes


def as_path(value: Any) -> Path:
    """Check a file's name."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"path must be a file's name, not {type(value).__name__}")
    return Path(value).expanduser()


def readings(path: Path, wanted: Wanted) -> list[Contents]:
    """What a path holds: one reading, or two if a folder's commas can be taken in two ways.

    Only the `wanted` names, and structs, are read; the rest may be of any size and kind.
    """
    try:
        if path.is_dir():
            return _read_folder(path, wanted)
        if not path.is_file():
            raise InputError("there is no such file or folder")
        with path.open("rb") as file:
            head = file.read(128)
        if not head:
            raise InputError("the file is empty")
        suffix = path.suffix.lower()
        if head.startswith(b"PK"):
            return [_read_npz(path, wanted)]
        if suffix == ".mat" or head.startswith(b"MATLAB"):
            return [read_mat(path, head, wanted)]
        if suffix == ".json" or decode(head).lstrip().startswith("{"):
            return [_read_json(path)]
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror or error}") from None
    if suffix in TEXT_SUFFIXES:
        raise InputError(
            "a text file holds one matrix; give the folder that has A.csv, B1.csv and the rest"
        )
    raise InputError("it is not a .mat, .npz or .json file, or a folder of text files")


def _read_json(path: Path) -> Contents:
    def unique(pairs: list[tuple[str, Any]]) -> Contents:
        found: Contents = {}
        for key, value in pairs:
            if found.setdefault(key, value) != value:
                raise InputError(f"{key!r} is given twice, with different values")
        return found

    _check_length(path)
    try:
        document = json.loads(decode(path.read_bytes()), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(
            f"it is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}"
        ) from None
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    document = document[0] if isinstance(document, list) and len(document) == 1 else document
    if not isinstance(document, dict):
        raise InputError('it must hold one JSON object, such as {"A": [[0, 1], [-1, 0]], ...}')
    return document


def _read_npz(path: Path, wanted: Wanted) -> Contents:
    found: Contents = {}
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.namelist() if member.endswith(".npy")]
            if not members:
                raise InputError("it is a zip file, but no .npz; export each matrix to a CSV file")
            for member in members:
                name = member.removesuffix(".npy")
                if wanted(name):
                    with archive.open(member) as file:
                        _check_header(name, file)
                    with archive.open(member) as file:
                        found[name] = np.lib.format.read_array(file, allow_pickle=False)
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and numpy each have their own
        raise InputError(f"it is damaged, or no .npz file: {error}") from None
    return found


def _check_header(name: str, file: Any) -> None:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise InputError(f"{name} is a pickled object, which is never loaded; save a dense array")
    check_size(name, shape)
    if dtype.itemsize * np.prod(shape, dtype=float) > 4 * LARGEST_TEXT:
        raise InputError(f"{name} is too large")


def _read_folder(folder: Path, wanted: Wanted) -> list[Contents]:
    tables: dict[str, Table] = {}
    for path in sorted(folder.iterdir()):
        if path.is_file() and path.suffix.lower() in TEXT_SUFFIXES and wanted(path.stem):
            if path.stem in tables:
                raise InputError(f"two files are named {path.stem}; keep one")
            _check_length(path)
            tables[path.stem] = read_table(path)
    shown = {table.dialect for table in tables.values()} - {""}
    by_point = {name: table.matrix for name, table in tables.items()}
    by_comma = by_point | {
        name: t.otherwise for name, t in tables.items() if t.otherwise is not None
    }
    if all(table.otherwise is None for table in tables.values()) or shown == {"point"}:
        options = [by_point]
    else:
        options = [by_comma] if shown == {"comma"} else [by_point, by_comma]
    return [_without_numbered_header(option) for option in options]


def _without_numbered_header(matrices: Contents) -> Contents:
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


def _check_length(path: Path) -> None:
    if path.stat().st_size > LARGEST_TEXT:
        raise InputError(f"{path.name} has over {LARGEST_TEXT / 1e6:.0f} MB, too large for a plant")
