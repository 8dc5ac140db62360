"""Plants, and plain controllers, from files."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ctrlbmi.files.containers import Contents, as_path, readings
from ctrlbmi.files.matlab import OBJECT, OBJECT_ADVICE
from ctrlbmi.models.blocks import PLANT, SYSTEM, check_size, fit_system
from ctrlbmi.models.plant import Plant, generalized_plant
from ctrlbmi.models.system import System, sampling_period
from ctrlbmi.runtime.arguments import known_keywords
from ctrlbmi.runtime.arrays import Array, real_array
from ctrlbmi.runtime.errors import InputError

T = TypeVar("T")
LABELS = ("inputs", "outputs", "states")
NAMES = (*PLANT, "B", "C", "D", "E", "K", "dt", "Ts", "nmeas", "ncon", "format_version", *LABELS)
CANONICAL = {name.lower(): name for name in NAMES} | {"ncont": "ncon"}
BLOCK_LIKE = re.compile(r"[bcd]\d\d?")


@known_keywords
def load(
    path: str | os.PathLike[str],
    nmeas: int | None = None,
    ncon: int | None = None,
    *,
    name: str | None = None,
    dt: float | None = None,
) -> Plant:
    """Read a plant from a .mat, .npz or .json file, or a folder with a text file for each matrix.

    The matrices may be named A, B1, B2, C1, C2, D11, ...; or as in COMPleib, with B and C for B2
    and C2; or A, B, C, D. Case does not matter, and they may be in a struct. ``dt`` or ``Ts`` is
    the sampling period, -1 being discrete with no stated period.

    Parameters
    ----------
    path : str or path
    nmeas, ncon : int, optional
        For A, B, C, D: how many of the last outputs are measured, and last inputs are controls.
        They may be in the file. With neither, all are, and the plant serves only `stabilize`.

    Returns
    -------
    Plant

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in more than one way.

    Examples
    --------
    >>> import numpy as np, ctrlbmi as cb
    >>> np.savez("plant.npz", A=-1, B=[[1, 1]], C=[[1], [1]], D=0, Ts=0)
    >>> cb.load("plant.npz", nmeas=1, ncon=1)
    <Plant: 1 state, 1 disturbance, 1 control, 1 error, 1 measurement, continuous>
    """
    return _interpreted(as_path(path), lambda c: _plant(_chosen(c, name, dt), nmeas, ncon))


def load_controller(
    path: str | os.PathLike[str], *, name: str | None = None, dt: float | None = None
) -> tuple[System, bool]:
    """Read A, B, C, D or a gain K, and whether the file states a time base."""

    def controller(contents: Contents) -> tuple[System, bool]:
        fields = _fields(_chosen(contents.get("controller", contents), name, dt), ("A", "D", "K"))
        given = {name: _matrix(name, fields[name]) for name in SYSTEM if name in fields}
        if "K" in fields and not given:
            given = {"D": _matrix("K", fields["K"])}
        if not any(given.get(name, np.zeros(0)).size for name in "ABC"):
            given = {"D": np.atleast_2d(given.get("D", np.zeros(0)))}
        return fit_system(given, _period(fields)), "dt" in fields or "Ts" in fields

    return _interpreted(as_path(path), controller)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a file's name before the errors about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _interpreted(path: Path, interpret: Callable[[Contents], T]) -> T:
    """The one reading of a file that makes sense."""
    with naming(path):
        options = readings(
            path, lambda name: _key(name) in CANONICAL or bool(BLOCK_LIKE.fullmatch(_key(name)))
        )
        results, errors = [], []
        for contents in options:
            try:
                results.append(interpret(contents))
            except InputError as error:
                errors.append(error)
        if len(results) > 1:
            name = next(
                name for name, value in options[0].items() if value.shape != options[1][name].shape
            )
            raise InputError(
                f"in {name}, a comma may separate two numbers or be a decimal mark, and both "
                "readings fit; write a decimal point in one of the numbers, as in 1.0"
            )
        if not results:
            raise errors[0]
        return results[0]


def _chosen(contents: Contents, name: str | None, dt: float | None) -> Contents:
    if name is not None:
        if not isinstance(contents.get(name), dict):
            raise InputError(f"it has no model named {name}")
        contents = contents[name]
    return contents if dt is None else contents | {"dt": dt, "Ts": dt}


def _key(name: str) -> str:
    return re.sub(r"[\s_]", "", name).lower()


def _fields(contents: Any, leading: tuple[str, ...]) -> Contents:
    """The known values by their usual names, from the top level or the one struct with them."""
    holders = list(_holders(contents, leading, ""))
    if not holders:
        if _has_object(contents):
            raise InputError(OBJECT_ADVICE)
        raise InputError(f"it has no matrix named {' or '.join(leading)}")
    if len(holders) > 1:
        places = ", ".join(place or "the top level" for place, _ in holders)
        raise InputError(f"it holds several systems, in {places}; save one alone")
    holder = holders[0][1]
    outer = {
        k: v for k, v in contents.items() if CANONICAL.get(_key(k)) in ("dt", "Ts", "nmeas", "ncon")
    }
    fields: Contents = {}
    for source in (outer, holder):
        for name in {CANONICAL[_key(key)] for key in source if _key(key) in CANONICAL}:
            keys = [key for key in source if CANONICAL.get(_key(key)) == name]
            if len(keys) > 1 and name not in keys:
                raise InputError(f"both {keys[0]} and {keys[1]} could be {name}; keep one")
            fields[name] = source[name if name in keys else keys[0]]
    for key in holder:
        if BLOCK_LIKE.fullmatch(_key(key)) and _key(key) not in CANONICAL:
            warnings.warn(f"{key} is not the name of a block, and was passed over", stacklevel=6)
    return fields


def _holders(contents: Any, leading: tuple[str, ...], place: str) -> Iterator[tuple[str, Contents]]:
    if not isinstance(contents, dict):
        return
    names = {
        CANONICAL.get(_key(key))
        for key, value in contents.items()
        if not isinstance(value, dict) and value is not OBJECT
    }
    inner = [
        found
        for key, value in contents.items()
        for found in _holders(value, leading, f"{place}.{key}".lstrip("."))
    ]
    is_whole = bool(names & {"B", "B2"})
    if names & set(leading) and (is_whole or not inner):
        yield place, contents
    yield from inner


def _has_object(contents: Any) -> bool:
    return contents is OBJECT or (
        isinstance(contents, dict) and any(map(_has_object, contents.values()))
    )


def _matrix(name: str, value: Any) -> Array:
    if value is OBJECT:
        raise InputError(OBJECT_ADVICE)
    check_size(name, getattr(value, "shape", ()))
    return real_array(name, value)


def _scalar(name: str, value: Any) -> float:
    array = _matrix(name, value)
    if array.size != 1:
        raise InputError(f"{name} must be one number")
    return array.item()


def _period(fields: Contents) -> float:
    periods = set()
    for name in ("dt", "Ts"):
        value = fields.get(name)
        if value is not None and np.size(value):
            period = (
                True if np.asarray(value).dtype == bool and np.all(value) else _scalar(name, value)
            )
            periods.add(sampling_period(True if period == -1 else period))
    if len(periods) > 1:
        raise InputError("dt and Ts differ; keep the one that is the sampling period")
    return periods.pop() if periods else 0


def _count(name: str, given: int | None, fields: Contents) -> int | None:
    if given is not None or name not in fields:
        return given
    value = _scalar(name, fields[name])
    return int(value) if value.is_integer() else value  # type: ignore[return-value]


def _labels(fields: Contents) -> dict[str, Any]:
    """Signal names, where the file has words under those names."""
    found = {
        name: np.ravel(fields[name])
        for name in LABELS
        if isinstance(fields.get(name), list | np.ndarray)
    }
    return {
        name: [word.strip() for word in words]
        for name, words in found.items()
        if words.dtype.kind == "U"
    }


def _plant(contents: Contents, nmeas: int | None, ncon: int | None) -> Plant:
    if "format_version" in contents:
        raise InputError("it holds a design, not a plant; read it with load_design")
    fields = _fields(contents, ("A",))
    nmeas, ncon = _count("nmeas", nmeas, fields), _count("ncon", ncon, fields)
    absent = [name for name, value in fields.items() if value is None and name[0] == "D"]
    matrices = {
        name: _matrix(name, fields[name])
        for name in (*PLANT, *SYSTEM, "E")
        if name in fields and name not in absent
    }
    E = matrices.pop("E", np.zeros(0))
    if E.size == matrices["A"].size > 1 and not np.array_equal(E, np.eye(len(E))):
        raise InputError(
            "E is not the identity, and descriptor systems are not supported; "
            "use inv(E) A and inv(E) B"
        )
    if set(matrices) & (set(PLANT) - {"A"}):
        plant = Plant(**_renamed(matrices), dt=_period(fields), **_labels(fields))
        for name, given, own in (("nmeas", nmeas, plant.nmeas), ("ncon", ncon, plant.ncon)):
            if given not in (None, own):
                raise InputError(f"{name} is {given}, but the blocks have {name} = {own}")
        return plant
    if missing := [name for name in "BC" if name not in matrices]:
        raise InputError(
            f"it has A, but no {' or '.join(f'{name} or {name}2' for name in missing)}"
        )
    system = fit_system(matrices, _period(fields))
    if (nmeas is None) != (ncon is None):
        raise InputError("give both nmeas and ncon, or neither")
    plant = Plant.from_system(
        system, *(system.D.shape if nmeas is None or ncon is None else (nmeas, ncon))
    )
    blocks = {name: getattr(plant, name) for name in PLANT}
    return Plant(**blocks, dt=plant.dt, **_labels(fields))


def _renamed(matrices: dict[str, Array]) -> dict[str, Any]:
    """COMPleib's B and C are B2 and C2. Beside those, they must agree with the blocks."""
    blocks: dict[str, Any] = {name: value for name, value in matrices.items() if name in PLANT}
    for short, block in (("B", "B2"), ("C", "C2")):
        if short in matrices:
            blocks.setdefault(block, matrices[short])
    if "D" in matrices and "B2" not in matrices and "C2" not in matrices:
        blocks.setdefault("D22", matrices["D"])
    plant = Plant(**blocks)
    joined = generalized_plant(plant).system
    for short, block in (("B", "B2"), ("C", "C2"), ("D", "D22")):
        value, own = matrices.get(short, np.zeros(0)).ravel(), getattr(plant, block)
        if value.any() and not any(
            np.array_equal(value, each.ravel()) for each in (own, getattr(joined, short))
        ):
            raise InputError(
                f"{short} is neither {block} nor the blocks joined, so it is unclear "
                "which is meant; keep one"
            )
    return blocks
