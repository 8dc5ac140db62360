"""MATLAB's objects, such as ss models, which mat-io reads."""

from pathlib import Path
from typing import Any

import numpy as np

from ctrlbmi.files.formats.stored import Instance
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.quiet import no_warnings

Place = tuple[str | int, ...]  # a variable's name, then fields, and indices down the columns
EXPORT = (
    "export its matrices in MATLAB: [A, B, C, D] = ssdata(sys); Ts = sys.Ts; "
    "save('plant.mat', 'A', 'B', 'C', 'D', 'Ts')"
)
SMALL, LARGEST = 20e6, 400e6  # bytes of all a file's objects, which are stored and read as one


def instance(path: Path, place: Place, kind: str, object_bytes: float) -> Instance:
    """The object at a place in a file."""

    def read() -> Any:
        if object_bytes > LARGEST:
            raise InputError(
                f"its objects take {object_bytes / 1e6:.0f} MB, too large for a plant, and can "
                f"only be read together; save the model alone: save('plant.mat', '{place[0]}')"
            )
        try:
            with no_warnings():
                from matio import load_from_mat
        except ImportError:
            raise InputError(
                f"a MATLAB {kind} object needs the extra ctrlbmi[matlab]: run "
                f"`pip install mat-io`, or {EXPORT}"
            ) from None
        with no_warnings():
            value = load_from_mat(str(path), variable_names=[place[0]])[place[0]]
        for step in place[1:]:
            value = value.ravel("F")[step] if isinstance(step, int) else _field(value, step)
        return _plain(value)

    return Instance(kind, read, object_bytes <= SMALL)


def _field(record: Any, name: str) -> Any:
    return record[name].flat[0] if isinstance(record, np.ndarray) else record[name]


def _plain(value: Any) -> Any:
    """Objects and structs as dictionaries. What users attach to a model is left out."""
    if isinstance(properties := getattr(value, "properties", None), dict):
        return {name: _plain(x) for name, x in properties.items() if name != "UserData"}
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names and value.size == 1:
        return {name: _plain(_field(value, name)) for name in value.dtype.names}
    return value
