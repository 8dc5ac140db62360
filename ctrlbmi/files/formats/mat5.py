"""Lists a .mat file of versions 5 to 7, down into its structs, without reading the numbers.

scipy lists neither a struct's fields nor a file that holds an object. It reads the arrays here.
"""

import functools
import io
import math
import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.io import loadmat

from ctrlbmi.files.formats.mcos import Place, instance
from ctrlbmi.files.formats.stored import (
    DEEPEST,
    LARGEST_READ,
    LONGEST_ARRAY,
    Cells,
    Contents,
    Shape,
    Stored,
    check_large_blocks,
    old_object,
    unread,
)
from ctrlbmi.models.blocks import LARGEST_SIDE, PLANT, SYSTEM
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.quiet import no_warnings

MATRIX, COMPRESSED = 14, 15  # types of element
CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17  # classes of array
LOGICAL = 0x200
CHUNK = 1 << 16
TINY = 1024  # bytes of an array that is cheaper to keep than to find again
FARTHEST = 100e6  # bytes into a variable, beyond which no model is looked for
MOST_LISTED = 20_000  # arrays in one variable, likewise


class _Stream:
    """One variable's bytes. Those that are skipped are inflated only to reach later ones."""

    def __init__(self, file: BinaryIO, start: int, is_compressed: bool) -> None:
        self.file, self.start, self.is_compressed = file, start, is_compressed
        self.position = self._inflated = 0
        self._inflater = zlib.decompressobj()
        file.seek(start)

    def read(self, size: int) -> bytes:
        if self.is_compressed:
            while self._inflated < self.position:
                self._inflate(self.position - self._inflated)
            parts = []
            while (missing := self.position + size - self._inflated) > 0:
                parts.append(self._inflate(missing))
            data = b"".join(parts)
        else:
            self.file.seek(self.start + self.position)
            data = self.file.read(size)
        if len(data) < size:
            raise ValueError("it ends too soon")
        self.position += size
        return data

    def _inflate(self, most: int) -> bytes:
        source = self._inflater.unconsumed_tail or self.file.read(CHUNK)
        data = self._inflater.decompress(source, min(most, 16 * CHUNK))
        if not data and (self._inflater.eof or not source):
            raise ValueError("it ends too soon")
        self._inflated += len(data)
        return data


class _Lister:
    """Walks one variable."""

    def __init__(self, path: Path, order: str, stream: _Stream, object_bytes: int) -> None:
        self.path, self.order, self.stream, self.object_bytes = path, order, stream, object_bytes
        self.listed = 0

    def array(self, place: Place) -> tuple[str, Any]:
        """The next array's name, and the array. It has no `place` if it is the variable."""
        kind, size = struct.unpack(f"{self.order}II", self.stream.read(8))
        if kind != MATRIX:
            raise ValueError(f"an array is marked as type {kind}")
        end = self.stream.position + size
        self.listed += 1
        found = self._body(place, end) if size else ("", Stored((0, 0), lambda: np.zeros((0, 0))))
        self.stream.position = end
        return found

    def _body(self, place: Place, end: int) -> tuple[str, Any]:
        flags = self._field()
        kind = self._integers(flags)[0] & 0xFF
        sides = b"" if kind == OPAQUE else self._field()
        shape, name = self._integers(sides), self._field().decode("latin-1")
        place = place or (name,)
        if kind == OPAQUE:
            _, title = self._field(), self._field().decode("latin-1")
            return name, instance(self.path, place, title, self.object_bytes)
        if kind not in (CELL, STRUCT, OBJECT, FUNCTION):
            read = functools.partial(_values, self.order, flags, sides, self._later(end))
            return name, Stored(shape, read, kind != CHAR)
        if kind == FUNCTION or len(place) > DEEPEST or math.prod(shape) > LONGEST_ARRAY:
            return name, _not_listed(place)
        if kind == CELL:
            entries = [self._next((*place, k)) for k in range(math.prod(shape))]
            return name, Cells(entries, shape)
        if kind == OBJECT:
            title = self._field().decode("latin-1")
            return name, old_object(title, self._structs(place, shape))
        return name, self._structs(place, shape)

    def _next(self, place: Place) -> Any:
        is_far = self.stream.is_compressed and self.stream.position > FARTHEST
        return _not_listed(place) if is_far or self.listed > MOST_LISTED else self.array(place)[1]

    def _structs(self, place: Place, shape: Shape) -> Contents:
        width, text = max(self._integers(self._field())[0], 1), self._field().decode("latin-1")
        names = [text[k : k + width].partition("\0")[0] for k in range(0, len(text), width)]
        if math.prod(shape) == 1:
            return self._struct(place, names)
        return Cells([self._struct((*place, k), names) for k in range(math.prod(shape))], shape)

    def _struct(self, place: Place, names: list[str]) -> Contents:
        """One that may be a model is listed whole or not at all, since any field may matter."""
        if self.listed > MOST_LISTED or not {"A", "a"} & set(names):
            return {name: self._next((*place, name)) for name in names}
        fields: Contents = {}
        shapes = {}
        for name in names:
            fields[name] = self.array((*place, name))[1]
            if name in PLANT or name in SYSTEM:
                shapes[name] = getattr(fields[name], "shape", None)
                try:
                    check_large_blocks(shapes)
                except InputError as error:
                    return {each: unread(error, shapes.get(each)) for each in names}
        return fields

    def _later(self, end: int) -> Callable[[], bytes]:
        """A way to the bytes from here to `end`."""
        stream, position = self.stream, self.stream.position
        if (size := end - position) <= TINY:
            data = stream.read(max(size, 0))
            return lambda: data

        def read() -> bytes:
            if size > LARGEST_READ:
                raise InputError(f"an array of {size / 1e6:.0f} MB is too large for a plant")
            with self.path.open("rb") as file:
                again = _Stream(file, stream.start, stream.is_compressed)
                again.position = position
                return again.read(size)

        return read

    def _field(self) -> bytes:
        """A short element, such as a name."""
        tag = self.stream.read(8)
        kind, size = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:
            return tag[4 : 4 + (kind >> 16)]
        if size > 64 * CHUNK:
            raise ValueError("a header is too long")
        data = self.stream.read(size)
        self.stream.position += -size % 8
        return data

    def _integers(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)


def list_mat5(path: Path, head: bytes) -> Contents:
    """The variables, unread."""
    order, length = "<" if head[126:] == b"IM" else ">", path.stat().st_size
    found: Contents = {}
    with path.open("rb") as file:

        def opened(offset: int) -> tuple[_Stream, int]:
            file.seek(offset)
            kind, size = struct.unpack(f"{order}II", file.read(8))
            if offset + 8 + size > length:
                raise ValueError("it ends too soon")
            return _Stream(file, offset + 8 * (kind == COMPRESSED), kind == COMPRESSED), size

        objects, object_bytes = struct.unpack(f"{order}Q", head[116:124])[0], 0
        if 128 <= objects < length:  # where the properties of all the objects are
            object_bytes = struct.unpack(f"{order}II", opened(objects)[0].read(8))[1]
        offset = 128
        while offset < length:
            stream, size = opened(offset)
            name, variable = _Lister(path, order, stream, object_bytes).array(())
            if name:
                found[name] = variable
            offset += 8 + size
    return found


def _not_listed(place: Place) -> Stored:
    name = ".".join(str(step + 1 if isinstance(step, int) else step) for step in place)
    reason = f"{name} is no matrix, or lies too deep in a large variable"
    return unread(reason, is_numeric=False)


def _values(order: str, flags: bytes, sides: bytes, read: Callable[[], bytes]) -> Any:
    """An array of numbers or characters, which scipy reads as a file of its own."""

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)

    header, data = element(6, flags) + element(5, sides) + element(1, b"x"), read()
    version = struct.pack(f"{order}HH", 0x100, 0x4D49)
    tag = struct.pack(f"{order}II", MATRIX, len(header) + len(data))
    file = io.BytesIO(b"".join([b"MATLAB 5.0".ljust(124), version, tag, header, data]))
    with no_warnings():
        value = loadmat(file)["x"]
    (marks,) = struct.unpack(f"{order}I", flags[:4])
    if marks & 0xFF == SPARSE and value.shape[1] <= LARGEST_SIDE:
        value = value.tocsc()
        value.check_format()  # damaged indices would otherwise be written through
    return value.astype(bool) if marks & LOGICAL else value
