"""MATLAB's .mat files, versions 4 to 7.3."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from ctrlbmi.files.formats.mat5 import list_mat5
from ctrlbmi.files.formats.mcos import Place, instance
from ctrlbmi.files.formats.stored import (
    DEEPEST,
    LARGEST_READ,
    LONGEST_ARRAY,
    Cells,
    Contents,
    Stored,
    old_object,
    reporting_damage,
    unread,
)
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.quiet import no_warnings

OCTAVE_ADVICE = (
    "it is in one of Octave's binary formats; save it there with save('-v7', 'plant.mat', ...)"
)
HDF5_VERSIONS = (b"\0\2IM", b"\2\0MI")
MOST_LISTED = 2000  # arrays in one variable of version 7.3, beyond which no model is looked for


def list_mat(path: Path, head: bytes) -> Contents:
    """The variables, unread."""
    if head.startswith(b"Octave-1"):
        raise InputError(OCTAVE_ADVICE)
    with reporting_damage("it is damaged, or no MATLAB file"):
        if head.startswith((b"MATLAB 7.3", b"\x89HDF")) or head[124:] in HDF5_VERSIONS:
            return _list_hdf5(path)
        if 0 in head[:4]:
            return _list_version_4(path)
        if head[126:] not in (b"IM", b"MI"):
            raise ValueError("it lacks the header")
        return list_mat5(path, head)


def _list_version_4(path: Path) -> Contents:
    def read(name: str) -> Any:
        with no_warnings():
            return io.loadmat(path, appendmat=False, variable_names=[name])[name]

    with no_warnings():
        listing = io.whosmat(path, appendmat=False)
    return {
        name: Stored(shape, functools.partial(read, name), kind != "char")
        for name, shape, kind in listing
    }


def _list_hdf5(path: Path) -> Contents:
    try:
        import h5py
    except ImportError:
        raise InputError(
            "a version 7.3 file needs h5py: run `pip install h5py`, or save it in MATLAB with '-v7'"
        ) from None
    listed: dict[str | int, int] = {}

    def later(reference: Any) -> Any:
        with h5py.File(path, "r") as again:
            return _hdf5_values(again[reference])

    def member(item: Any, place: Place) -> Any:
        marks = item.attrs
        kind = marks.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        listed[place[0]] = listed.get(place[0], 0) + 1
        if "OCTAVE_NEW_FORMAT" in marks:
            raise InputError(OCTAVE_ADVICE)
        if marks.get("MATLAB_object_decode") == 3:
            return instance(path, place, kind, object_bytes)
        read = functools.partial(later, item.ref)
        if "MATLAB_sparse" in marks:
            return Stored((int(marks["MATLAB_sparse"]), len(item["jc"]) - 1), read)
        if isinstance(item, h5py.Dataset) and item.dtype != object:
            shape = (0, 0) if marks.get("MATLAB_empty") else item.shape[::-1]
            return Stored(shape, read, kind != "char")
        is_spent = len(place) > DEEPEST or listed[place[0]] > MOST_LISTED
        if isinstance(item, h5py.Group) and not is_spent:
            fields = group(item, place)
            return old_object(kind, fields) if "MATLAB_object_decode" in marks else fields
        if is_spent or kind != "cell" or item.size > LONGEST_ARRAY:
            return unread(f"{place[-1]} is no matrix", is_numeric=False)
        cells = [member(file[ref], (*place, k)) for k, ref in enumerate(item[()].flat)]
        return Cells(cells, item.shape[::-1])

    def own(parent: Any) -> list[str]:
        return [x for x in parent if isinstance(parent.get(x, getlink=True), h5py.HardLink)]

    def group(parent: Any, place: Place) -> Contents:
        return {x: member(parent[x], (*place, x)) for x in own(parent) if x[0] != "#"}

    with h5py.File(path, "r") as file:
        object_bytes = 0
        if "#subsystem#" in own(file):
            parts = (file[ref] for ref in file["#subsystem#"].get("MCOS", np.zeros(0))[()].flat)
            object_bytes = sum(getattr(part, "nbytes", 0) for part in parts)
        return group(file, ())


def _hdf5_values(item: Any) -> Any:
    def stored(dataset: Any) -> Any:
        if dataset.external or dataset.is_virtual or dataset.nbytes > LARGEST_READ:
            raise InputError(f"{item.name[1:]} is too large, or is stored in another file")
        values = dataset[()]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    if "MATLAB_sparse" in item.attrs:
        shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        if "data" not in item:
            return sparse.csc_array(shape)
        matrix = sparse.csc_array(tuple(stored(item[x]) for x in ("data", "ir", "jc")), shape)
        matrix.check_format()  # damaged indices would otherwise be written through
        return matrix
    kind = item.attrs.get("MATLAB_class")
    if item.attrs.get("MATLAB_empty"):
        return "" if kind == b"char" else np.zeros((0, 0))
    values = stored(item).T
    if kind == b"char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values)])
    return values.astype(bool) if kind == b"logical" else values
