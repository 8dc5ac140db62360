"""Octave's text format, in which its ``save`` writes by default."""

import contextlib
import functools
import math
import mmap
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ctrlbmi.files.formats.stored import (
    DEEPEST,
    Cells,
    Contents,
    Shape,
    Stored,
    old_object,
    reporting_damage,
    unread,
)
from ctrlbmi.files.formats.text import SPELLINGS, check_length, decode
from ctrlbmi.runtime.errors import InputError

HEADER = re.compile(rb"name:[ \t]*([^\r\n]*?)\s+[#%][ \t]*type:[ \t]*(?:global )?([^\r\n]*)")
KEYWORD = re.compile(rb"\s*[#%][ \t]*(?!name:)(\w+):[ \t]*([^\r\n]*)")
SIDES = re.compile(rb"\s*(\d+(?:[ \t]+\d+)*)")
COMMENT = re.compile(r"[#%].*")
NUMERIC = re.compile(r"(\w+ )*(scalar|matrix|bool)|null_matrix")
MOST_ARRAYS = 200_000


class _Record(NamedTuple):
    """A variable, field or cell: its header, and where its numbers are."""

    name: str
    kind: str
    keywords: dict[str, str]
    shape: Shape
    start: int
    end: int


def is_octave_text(head: str) -> bool:
    """Whether a file begins as Octave writes it."""
    return bool(re.search(r"^\s*[#%] *(Created by Octave|name:.*\s+[#%] *type:)", head, re.M))


def list_octave(path: Path) -> Contents:
    """The variables, unread."""
    with reporting_damage("it is damaged, or not in Octave's text format"):
        with _opened(path) as data:
            records = iter(_records(data))

        def text(record: _Record) -> bytes:
            with _opened(path) as again:
                return bytes(again[record.start : record.end])

        return {record.name: _variable(record, records, text, 0) for record in records}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if b"\0" in data[:4]:  # UTF-16 or UTF-32
            check_length(path)
            yield decode(data[:]).encode()
        else:
            yield data


def _records(data: Any) -> list[_Record]:
    headers = []
    for match in HEADER.finditer(data):
        headers.append((decode(match[1]), decode(match[2]).strip(), *match.span()))
        if len(headers) > MOST_ARRAYS:
            raise InputError(f"it holds over {MOST_ARRAYS} arrays; save the model alone")
    records, ends = [], [header[2] for header in headers[1:]] + [len(data)]
    for (name, kind, _, start), end in zip(headers, ends, strict=False):
        keywords, shape = {}, (1, 1)
        while found := KEYWORD.match(data, start, end):
            keywords[found[1].decode()], start = decode(found[2]).strip(), found.end()
            if found[1] == b"ndims" and (sides := SIDES.match(data, start, end)):
                shape, start = tuple(map(int, sides[1].split())), sides.end()  # type: ignore[assignment]
            if "string" in kind:  # its text may look like anything
                break
        if "rows" in keywords:
            shape = (int(keywords["rows"]), int(keywords["columns"]))
        if "size" in keywords:
            shape = (int(keywords["size"]),) * 2
        if kind == "function handle":  # the variables that it has captured follow
            captured = re.search(rb"# length: *(\d+)", data[start:end])
            keywords["length"] = captured[1].decode() if captured else "0"
        records.append(_Record(name, kind, keywords, shape, start, end))
    return records


def _variable(
    record: _Record, rest: Iterator[_Record], text: Callable[[_Record], bytes], depth: int
) -> Any:
    kind, shape = record.kind, record.shape
    if depth > 2 * DEEPEST:  # a level of structs may have one of cells
        missing = _held(record)
        while missing:
            missing += _held(_following(record, rest)) - 1
        return unread(f"{record.name} is nested too deeply", is_numeric=False)
    inner = []
    for _ in range(_held(record)):
        part = _following(record, rest)
        inner.append((part.name, _variable(part, rest, text, depth + 1)))
    if kind == "cell":
        return Cells([entry for _, entry in inner], shape)
    if kind == "scalar struct":
        return dict(inner)
    if kind in ("struct", "class"):  # each field is a cell array, over the structs
        columns = {name: cells for name, cells in inner if isinstance(cells, Cells)}
        rows = zip(*(cells.values() for cells in columns.values()), strict=True)
        structs = [dict(zip(columns, row, strict=True)) for row in rows]
        fields = structs[0] if len(structs) == 1 else Cells(structs, (len(structs), 1))
        return old_object(record.keywords["classname"], fields) if kind == "class" else fields
    if "string" in kind:
        return Stored(shape, lambda: _strings(record, text(record)), is_numeric=False)
    if "range" in kind:
        base, limit, step = _numbers(record, text(record))[:3]
        if not np.isfinite([base, limit, step]).all():
            return unread(f"{record.name} is an endless range")
        length = max(int((limit - base) / step + 1 + 1e-9), 0) if step else 0
        return Stored((1, length), lambda: base + step * np.arange(length)[None])
    if NUMERIC.fullmatch(kind):
        return Stored(shape, functools.partial(_matrix, record, text))
    return unread(f"{record.name} is of type {kind}, not a matrix", is_numeric=False)


def _held(record: _Record) -> int:
    """How many of the following records belong to this one."""
    if record.kind == "cell":
        return math.prod(record.shape)
    has_fields = record.kind in ("scalar struct", "struct", "class", "function handle")
    return int(record.keywords["length"]) if has_fields else 0


def _following(record: _Record, rest: Iterator[_Record]) -> _Record:
    if (part := next(rest, None)) is None:
        raise ValueError(f"it ends inside {record.name}")
    return part


def _strings(record: _Record, data: bytes) -> Any:
    rows = re.finditer(rb"# length: *(\d+)[ \t]*(?:\r\n|\r|\n)", data)
    return np.array([decode(data[row.end() : row.end() + int(row[1])]) for row in rows], str)


def _numbers(record: _Record, data: bytes) -> Any:
    text = COMMENT.sub("", decode(data).replace("\r", "\n").translate(SPELLINGS))
    text = re.sub(r"[(,)]", " ", text) if "complex" in record.kind else text
    rows = []
    for line in text.splitlines():
        try:
            rows.append(np.array(re.sub(r"\bNA\b", "nan", line).split(), float))
        except ValueError as error:
            word = str(error).rpartition(": ")[2][:40]
            raise InputError(f"in {record.name}, {word} is not a number") from None
    return np.concatenate([np.zeros(0), *rows])


def _matrix(record: _Record, text: Callable[[_Record], bytes]) -> Any:
    kind, shape, numbers = record.kind, record.shape, _numbers(record, text(record))
    width = 1 + ("complex" in kind) + 2 * ("sparse" in kind)
    is_one_line = "diagonal" in kind or "permutation" in kind
    size = int(record.keywords.get("nnz", min(shape) if is_one_line else math.prod(shape)))
    if len(numbers) != size * width:
        raise InputError(
            f"{record.name} has {len(numbers)} numbers, but its header says {size * width}"
        )
    table = numbers.reshape(size, width)
    values = table[:, -2] + 1j * table[:, -1] if "complex" in kind else table[:, -1]
    values = values.astype(np.float32) if "float" in kind and "complex" not in kind else values
    places = np.arange(size)
    if "sparse" in kind:
        return sparse.coo_array((values, tuple(table[:, :2].T.astype(int) - 1)), shape)
    if "diagonal" in kind:
        return sparse.coo_array((values, (places, places)), shape)
    if "permutation" in kind:
        matrix = sparse.coo_array((np.ones(size), (places, values.astype(int) - 1)), shape)
        return matrix.T if record.keywords["orient"] == "c" else matrix
    values = values.reshape(shape, order="F" if "ndims" in record.keywords else "C")
    return values.astype(bool) if "bool" in kind else values
