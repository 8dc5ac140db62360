"""MATLAB's .mat files, versions 4 to 7.3."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from ctrlbmi.models.blocks import LARGEST_SIDE, check_size
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.quiet import no_warnings

OBJECT = "a MATLAB object"  # stands for a value that only MATLAB can read
OBJECT_ADVICE = (
    "it holds a MATLAB object, such as an ss model, which only MATLAB can read. Export its "
    "matrices there: [A, B, C, D] = ssdata(sys); Ts = sys.Ts; "
    "save('plant.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7')"
)
OCTAVE_ADVICE = "it is in Octave's own format; save it there with save('-v7', 'plant.mat', ...)"
HDF5_VERSIONS = (b"\0\2IM", b"\2\0MI")
DEEPEST = 3  # levels of structs


def read_mat(path: Path, head: bytes, wanted: Callable[[str], bool]) -> dict[str, Any]:
    """The wanted variables and the structs, as arrays and dictionaries."""
    if head.startswith((b"# Created by Octave", b"Octave-1")):
        raise InputError(OCTAVE_ADVICE)
    try:
        if head.startswith((b"MATLAB 7.3", b"\x89HDF")) or head[124:] in HDF5_VERSIONS:
            return _read_hdf5(path, wanted)
        with no_warnings():
            return _read_classic(path, wanted)
    except InputError:
        raise
    except Exception as error:  # scipy and h5py raise many kinds on a damaged file
        raise InputError(
            f"it is damaged, or no MATLAB file: {error or type(error).__name__}"
        ) from None


def _read_classic(path: Path, wanted: Callable[[str], bool]) -> dict[str, Any]:
    names = None
    found: dict[str, Any] = {}
    try:
        listing = io.whosmat(path, appendmat=False)
    except TypeError:  # scipy cannot list a file with an object of a modern class
        found["object"] = OBJECT
    else:
        names = [name for name, _, kind in listing if wanted(name) or kind == "struct"]
        found |= {
            name: OBJECT for name, _, kind in listing if kind in ("object", "opaque", "function")
        }
        for name, shape, kind in listing:
            if wanted(name) and kind != "char":
                check_size(name, shape)
    variables = io.loadmat(path, appendmat=False, variable_names=names)
    return found | {
        name: _plain(value, DEEPEST) for name, value in variables.items() if name[:2] != "__"
    }


def _plain(value: Any, depth: int) -> Any:
    if isinstance(
        value, io.matlab.MatlabOpaque | io.matlab.MatlabObject | io.matlab.MatlabFunction
    ):
        return OBJECT
    if sparse.issparse(value):
        matrix = value.tocsc() if value.shape[1] <= LARGEST_SIDE else value
        if matrix.format == "csc":
            matrix.check_format()  # damaged indices would otherwise be written through
        return matrix
    if value.dtype.names and depth:
        structs = [
            {name: _plain(entry[name], depth - 1) for name in value.dtype.names}
            for entry in value.flat
        ]
        return (
            structs[0]
            if len(structs) == 1
            else dict(zip(map(str, range(1, len(structs) + 1)), structs, strict=True))
        )
    if value.dtype == object and all(
        getattr(entry, "dtype", np.dtype(int)).kind == "U" for entry in value.flat
    ):
        return ["".join(entry) for entry in value.flat]  # a cell array of names
    return value


def _read_hdf5(path: Path, wanted: Callable[[str], bool]) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        raise InputError(
            "a version 7.3 file needs h5py: run `pip install h5py`, or save it in MATLAB with '-v7'"
        ) from None

    def stored(name: str, dataset: Any) -> Any:
        check_size(name, dataset.shape if dataset.ndim > 1 else (1,))
        if dataset.external or dataset.is_virtual or dataset.size > 25e6:
            raise InputError(f"{name} is too large, or is stored in another file")
        values = dataset[()]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def member(name: str, item: Any, depth: int) -> Any:
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            raise InputError(OCTAVE_ADVICE)
        if "MATLAB_object_decode" in item.attrs:
            return OBJECT
        if "MATLAB_sparse" in item.attrs and wanted(name):
            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            check_size(name, shape)
            if "data" not in item:
                return np.zeros(shape)
            matrix = sparse.csc_array(
                tuple(stored(name, item[part]) for part in ("data", "ir", "jc")), shape
            )
            matrix.check_format()
            return matrix
        if isinstance(item, h5py.Group):
            return group(item, depth - 1) if depth else None
        if not wanted(name) or item.dtype == object:
            return None
        if item.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        values = stored(name, item)
        return (
            "".join(map(chr, values.ravel()))
            if item.attrs.get("MATLAB_class") == b"char"
            else values.T
        )

    def group(parent: Any, depth: int) -> dict[str, Any]:
        own = [
            name
            for name in parent
            if name[0] != "#" and isinstance(parent.get(name, getlink=True), h5py.HardLink)
        ]
        members = {name: member(name, parent[name], depth) for name in own}
        return {name: value for name, value in members.items() if value is not None}

    with h5py.File(path, "r") as file:
        return group(file, DEEPEST)
