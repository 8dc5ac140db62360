"""Files and folders as dictionaries of named values. Nothing is unpickled or evaluated."""

import contextlib
import functools
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ctrlbmi.files.formats.arrays import list_npy
from ctrlbmi.files.formats.folders import MATRIX_SUFFIXES, list_folder
from ctrlbmi.files.formats.json_text import read_json
from ctrlbmi.files.formats.matlab import list_mat
from ctrlbmi.files.formats.octave import is_octave_text, list_octave
from ctrlbmi.files.formats.stored import Contents, Stored, Wanted, reporting_damage
from ctrlbmi.files.formats.text import decode
from ctrlbmi.files.formats.workbook import BOOK, list_workbook
from ctrlbmi.models.blocks import check_size
from ctrlbmi.runtime.errors import InputError

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
GZIP = b"\x1f\x8b"


def as_path(value: Any) -> Path:
    """Check a file's name."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"path must be a file's name, not {type(value).__name__}")
    return Path(value).expanduser()


def readings(path: Path, wanted: Wanted) -> list[Contents]:
    """The `listings`, with the `wanted` variables read and the other stored ones left out."""

    def read(name: str, variable: Any) -> Any:
        if not isinstance(variable, Stored):
            return variable
        if variable.is_numeric:
            check_size(name, variable.shape or ())
        return variable.value

    return [
        {name: read(name, x) for name, x in each.items() if wanted(name) or type(x) is not Stored}
        for each in listings(path, wanted, whole_json=True)
    ]


def listings(path: Path, is_block: Wanted, *, whole_json: bool = False) -> list[Contents]:
    """What a path holds: one listing, or two if a folder's commas can be taken in two ways.

    Variables may be of any size and kind, since they are read only when they are asked for. Tables
    state no shape, so those whose name `is_block` are read now.
    """
    try:
        if path.is_dir():
            return list_folder(path, is_block)
        if not path.is_file():
            raise InputError("there is no such file or folder")
        with path.open("rb") as file:
            head = file.read(4096)
        if not head:
            raise InputError("the file is empty")
        suffix, text = path.suffix.lower(), decode(head)
        if head.startswith(b"PK"):
            return [_list_zip(path, is_block)]
        if head.startswith(GZIP):
            raise InputError("it is compressed with gzip; unpack it first")
        if is_octave_text(text):
            return [list_octave(path)]
        if suffix == ".mat" or head.startswith((b"MATLAB", b"Octave-1")):
            return [list_mat(path, head[:128])]
        if suffix == ".json" or text.lstrip().startswith("{"):
            return [read_json(path, at_once=whole_json)]
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror or error}") from None
    if head.startswith(OLD_WORKBOOK):
        raise InputError("it is an old or an encrypted workbook; save it as a plain .xlsx file")
    if suffix in MATRIX_SUFFIXES:
        raise InputError(
            f"a {suffix or 'text'} file holds one matrix; give the folder that has "
            f"A{suffix}, B{suffix} and the rest"
        )
    raise InputError("it is not a .mat, .npz, .json or .xlsx file, or a folder of matrices")


def _list_zip(path: Path, is_block: Wanted) -> Contents:
    @contextlib.contextmanager
    def opened(member: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as again, again.open(member) as file:
            yield file

    found: Contents = {}
    with (
        reporting_damage("it is damaged, or no .npz or .xlsx file"),
        zipfile.ZipFile(path) as zipped,
    ):
        if BOOK in zipped.namelist():
            return list_workbook(path, zipped, is_block)
        for member in zipped.namelist():
            if member.endswith(".npy"):
                name, again = member.removesuffix(".npy"), functools.partial(opened, member)
                with zipped.open(member) as file:
                    found[name] = list_npy(name, file, again)
    if not found:
        raise InputError("it is a zip file, but no .npz or .xlsx; unpack it, or save it as one")
    return found
