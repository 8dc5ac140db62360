"""Plants, and plain controllers, from files."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

from ctrlbmi.files.containers import as_path, listings
from ctrlbmi.files.formats.stored import Contents
from ctrlbmi.files.workspace.choice import chosen_controller, chosen_plant
from ctrlbmi.files.workspace.description import plant_of, realized
from ctrlbmi.files.workspace.layouts import ROLES
from ctrlbmi.files.workspace.variables import key
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.system import System, sampling_period
from ctrlbmi.proofs.given import Matrices
from ctrlbmi.runtime.arguments import known_keywords
from ctrlbmi.runtime.errors import InputError

T = TypeVar("T")
BLOCKS = {*map(key, ROLES), "k", "dt", "ts", "nmeas", "ncon", "inputdelay", "outputdelay"}


@known_keywords
def load(
    path: str | os.PathLike[str],
    nmeas: int | None = None,
    ncon: int | None = None,
    *,
    name: str | None = None,
    dt: float | None = None,
) -> Plant:
    """Read a plant from a .mat, .npz, .json or .xlsx file, or a folder with a file for each matrix.

    The file may hold an ``ss``, ``tf`` or ``zpk`` object; or A, B1, B2, C1, C2, D11, ...; or those
    as in COMPleib, with B and C for B2 and C2; or A, B, C, D; or A and B, for state feedback. They
    may be in a struct, and have an E and delays. ``dt`` or ``Ts`` is the sampling period, -1 being
    discrete with no stated period. Other variables are not read.

    Parameters
    ----------
    path : str or path
    nmeas, ncon : int, optional
        For a system that is not in blocks: how many of the last outputs are measured, and last
        inputs are controls. They may be in the file. With neither, all are, and the plant has no
        disturbance or error.
    name : str, optional
        Which of several models: an object, a struct such as "models.pitch", or a state matrix such
        as "Ad".
    dt : float or True, optional
        The model's time base, in place of what the file suggests: 0 for continuous time, or the
        sampling period. It does not sample the model.

    Returns
    -------
    Plant

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in more than one way.

    Warns
    -----
    UserWarning
        If a variable that may belong to the plant is passed over, or the time base is in doubt.

    Examples
    --------
    >>> import numpy as np, ctrlbmi as cb
    >>> np.savez("plant.npz", A=-1, B=[[1, 1]], C=[[1], [1]], D=0, Ts=0)
    >>> cb.load("plant.npz", nmeas=1, ncon=1)
    <Plant: 1 state, 1 disturbance, 1 control, 1 error, 1 measurement, continuous>
    """
    period = _period(dt)

    def plant(contents: Contents) -> tuple[Plant, list[str]]:
        if "format_version" in contents:
            raise InputError("it holds a design, not a plant; read it with load_design")
        model = chosen_plant(contents, name, period)
        return plant_of(model, nmeas, ncon), model.notes

    return _interpreted(as_path(path), plant)


@known_keywords
def load_controller(
    path: str | os.PathLike[str], *, name: str | None = None, dt: float | None = None
) -> tuple[System, bool]:
    """Read a system or a gain K, and whether its time base is stated. The rest is as in `load`."""
    period = _period(dt)

    def controller(contents: Contents) -> tuple[tuple[System, bool], list[str]]:
        if "format_version" in contents and isinstance(contents.get("controller"), dict):
            contents = contents["controller"] | {"format_version": contents["format_version"]}
        model = chosen_controller(contents, name, period)
        system, delays, given = realized(model)
        if any(delays):
            raise InputError("the controller has a delay; build it with cb.ss, and use cb.verify")
        if not isinstance(given, Matrices):
            model.notes.append("the controller was realized in floating point, and that is checked")
        notes = [note for note in model.notes if "no period was found" not in note]
        return (system, model.dt is not None), notes

    return _interpreted(as_path(path), controller)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a file's name before the errors about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _period(dt: float | None) -> float | None:
    is_unstated = isinstance(dt, int | float) and dt == -1
    return None if dt is None else sampling_period(True if is_unstated else dt)


def _interpreted(path: Path, interpret: Callable[[Contents], tuple[T, list[str]]]) -> T:
    """The one reading of a file that makes sense, with its notes as warnings."""
    with naming(path):
        options = listings(path, lambda name: key(name) in BLOCKS)
        results, errors = [], []
        for contents in options:
            try:
                results.append(interpret(contents))
            except InputError as error:
                errors.append(error)
        if not results:
            raise errors[0]
        results.sort(key=lambda result: len(result[1]))  # a misfit may have been passed over
        if len(results) > 1 and len(results[0][1]) == len(results[1][1]):
            name = next(
                name
                for name, value in options[0].items()
                if isinstance(value, np.ndarray) and value.shape != options[1][name].shape
            )
            raise InputError(
                f"in {name}, a comma may separate two numbers or be a decimal mark, and both "
                "readings fit; write a decimal point in one of the numbers, as in 1.0"
            )
    for note in dict.fromkeys(results[0][1]):
        warnings.warn(f"{path}: {note}", stacklevel=4)
    return results[0][0]
