"""A file's variables before they are read. A struct is a dictionary of them."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ctrlbmi.models.blocks import PLANT, SYSTEM, check_size
from ctrlbmi.runtime.errors import InputError

Contents = dict[str, Any]
Shape = tuple[int, ...]
Wanted = Callable[[str], bool]
DEEPEST = 8  # levels of structs
LONGEST_ARRAY = 1000  # cells, or structs of an array
LARGEST_READ = 450e6  # bytes of one variable
MOST_ENTRIES = 6000**2  # of all the blocks of a plant
LARGE = 1000  # rows and columns; no record of an experiment has so many of both


@dataclass(frozen=True, eq=False)
class Stored:
    """A variable that is still on disk. Its shape is None if only reading it can tell."""

    shape: Shape | None
    read: Callable[[], Any]
    is_numeric: bool = True

    @functools.cached_property
    def value(self) -> Any:
        with reporting_damage("it is damaged"):
            return self.read()


@dataclass(frozen=True, eq=False)
class Instance:
    """An object of MATLAB or Octave. With `is_small`, reading it costs little."""

    kind: str
    read: Callable[[], Any]
    is_small: bool = True

    @functools.cached_property
    def value(self) -> Any:
        with reporting_damage(f"its {self.kind} object cannot be read"):
            return self.read()


class Cells(dict[str, Any]):
    """A cell array or an array of structs, numbered from 1 down the columns."""

    def __init__(self, entries: list[Any], shape: Shape) -> None:
        super().__init__((str(k), entry) for k, entry in enumerate(entries, 1))
        self.shape = shape


@contextlib.contextmanager
def reporting_damage(what: str) -> Iterator[None]:
    """Make an `InputError` of the many kinds that other libraries raise on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what}: {str(error) or type(error).__name__}") from None


def unread(reason: object, shape: Shape | None = None, *, is_numeric: bool = True) -> Stored:
    """A variable that is an error only if it turns out to be needed."""

    def refuse() -> NoReturn:
        raise InputError(str(reason))

    return Stored(shape, refuse, is_numeric)


def old_object(kind: str, fields: Any) -> Instance:
    """An object that is stored as a struct, as Octave's are."""
    return Instance(kind, lambda: value_of(fields))


def value_of(variable: Any) -> Any:
    """Read a variable, with all that it holds."""
    if isinstance(variable, Stored | Instance):
        return variable.value
    if isinstance(variable, Cells):
        cells = np.empty(len(variable), object)
        for k, entry in enumerate(variable.values()):
            cells[k] = value_of(entry)
        return cells.reshape(variable.shape, order="F")
    if isinstance(variable, dict):
        return {name: value_of(entry) for name, entry in variable.items()}
    return variable


def shape_of(variable: Any) -> Shape | None:
    """A numeric variable's shape. None for text, and for what cannot be read."""
    if isinstance(variable, Stored):
        if not variable.is_numeric or variable.shape is not None:
            return variable.shape if variable.is_numeric else None
        try:
            variable = variable.value
        except InputError:
            return None
    shape = []
    while isinstance(variable, list) and variable:
        shape.append(len(variable))
        variable = variable[0]
    if isinstance(variable, str | dict | Instance) or (variable is None and not shape):
        return None
    return (*shape, *((0,) if isinstance(variable, list) else getattr(variable, "shape", ())))


def check_entries(entries: float) -> None:
    """Refuse a plant that would fill the memory."""
    if entries > MOST_ENTRIES:
        raise InputError(
            f"the plant is too large: its blocks have {entries / 1e6:.0f} million entries or more, "
            f"and at most {MOST_ENTRIES / 1e6:.0f} million are read; reduce the model first"
        )


def check_large_blocks(shapes: Mapping[str, Shape | None]) -> None:
    """Refuse at once what can only be a plant, and too large a one."""
    large = {
        name: shape
        for name, shape in shapes.items()
        if (name in PLANT or name in SYSTEM) and shape and min(shape) > LARGE and len(shape) > 1
    }
    for name, shape in large.items():
        check_size(name, shape)
    check_entries(sum(map(math.prod, large.values())))
