"""Designs on disk. docs/files.md describes the format."""

import io
import json
import math
import os
import secrets
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from ctrlbmi.analysis.poles import is_stable
from ctrlbmi.analysis.requirements import Channel, Check
from ctrlbmi.analysis.verification import balanced_loop
from ctrlbmi.files.containers import as_path, readings
from ctrlbmi.files.plants import naming
from ctrlbmi.plants.blocks import PLANT, SYSTEM, fit_system
from ctrlbmi.plants.plant import Plant, partition
from ctrlbmi.plants.system import System, sampling_period
from ctrlbmi.runtime.arrays import real_array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import one_blas_thread
from ctrlbmi.runtime.status import Status, Step
from ctrlbmi.synthesis.design import Design, measured

FORMAT_VERSION = 1
SUFFIXES = (".mat", ".npz", ".json")
AGREEMENT = 1e-4  # between the saved value and the one recomputed on loading


def save_design(design: Design, path: str | os.PathLike[str]) -> None:
    """See `Design.save`."""
    target = checked_target(path, SUFFIXES)
    record, buffer = to_record(design), io.BytesIO()
    if target.suffix.lower() == ".json":
        buffer.write(json.dumps(record, allow_nan=False).encode() + b"\n")
    else:
        del record["controller"]
        K = design._K
        variables: dict[str, Any] = {name: getattr(K, name) for name in SYSTEM} | {
            "Ts": -1.0 if K.dt is True else float(K.dt),
            "value": design.value,
            "lower_bound": math.nan if design.lower_bound is None else design.lower_bound,
            "status": str(design.status),
            "format_version": float(FORMAT_VERSION),
            "record": json.dumps(record, allow_nan=False),
        }
        if target.suffix.lower() == ".npz":
            np.savez_compressed(buffer, **variables)
        else:
            savemat(buffer, variables, do_compression=True)
    _write_atomically(target, buffer.getvalue())


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a design that `Design.save` wrote, and check it again on the plants saved with it.

    Parameters
    ----------
    path : str or path
        A .mat, .npz or .json file.

    Returns
    -------
    Design

    Raises
    ------
    InputError
        If the file is damaged, is of a later format, or its controller does not give its value.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.hinfsyn(cb.examples.two_mass()).save("controller.json")
    >>> cb.verify(cb.examples.two_mass(), cb.load_design("controller.json")).stable
    True
    """
    source = as_path(path)
    with naming(source):
        contents = readings(
            source, lambda name: name in (*SYSTEM, "Ts", "format_version", "record")
        )[0]
        if "format_version" not in contents:
            raise InputError("it is not a saved design; a plant is read with load")
        version = real_array("format_version", contents["format_version"]).max(initial=0)
        if version != FORMAT_VERSION:
            raise InputError(
                f"its format version is {version:g}, and this ctrlbmi reads only "
                f"{FORMAT_VERSION}; upgrade ctrlbmi"
            )
        try:
            if "record" in contents:
                period = float(np.ravel(contents["Ts"])[0])
                controller = {name: contents[name] for name in SYSTEM} | {
                    "dt": True if period == -1 else period
                }
                contents = json.loads("".join(np.ravel(contents["record"]))) | {
                    "controller": controller
                }
            design = _from_record(contents)
            _check_again(design)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            raise InputError(f"the saved design is damaged: {error!r}") from None
    return design


def checked_target(path: Any, suffixes: tuple[str, ...]) -> Path:
    """Check that a file of one of these kinds could be written there."""
    target = as_path(path)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{target}: the name must end in one of {', '.join(suffixes)}")
    if target.is_dir() or not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        raise InputError(
            f"{target} cannot be written: it is a folder, or its folder is missing or read-only"
        )
    return target


def to_record(design: Design) -> dict[str, Any]:
    """A design as plain JSON values; an infinite number is null."""
    return {
        "format_version": FORMAT_VERSION,
        "objective": design.objective,
        "status": str(design.status),
        "value": finite_or_none(design.value),
        "lower_bound": design.lower_bound,
        "controller": _system_record(design._K),
        "parameters": {
            name: np.asarray(value).tolist() for name, value in design.parameters.items()
        },
        "method": design.method,
        "iterations": int(design.iterations),
        "seconds": design.seconds,
        "notes": list(design.notes),
        "bound_covers": design._scope,
        "values": [finite_or_none(value) for value in design.values],
        "constraints": [
            check._asdict() | {"value": finite_or_none(check.value)} for check in design.constraints
        ],
        "history": [
            [step.seconds, int(step.iteration), *map(finite_or_none, step[2:])]
            for step in design.history
        ],
        "channel": design._channel and asdict(design._channel),
        "weights": [weight and _system_record(weight) for weight in design._weights],
        "plants": [
            {name: getattr(plant, name).tolist() for name in PLANT}
            | {
                "dt": plant.dt,
                "inputs": plant.inputs,
                "outputs": plant.outputs,
                "states": plant.states,
            }
            for plant in design.plants
        ],
    }


def finite_or_none(value: float) -> float | None:
    """A number for JSON, which has no infinity."""
    return float(value) if math.isfinite(value) else None


def _system_record(system: System) -> dict[str, Any]:
    return {name: getattr(system, name).tolist() for name in SYSTEM} | {"dt": system.dt}


def _system(record: dict[str, Any]) -> System:
    blocks = {name: real_array(name, record[name]) for name in SYSTEM}
    return fit_system(blocks, sampling_period(record["dt"]))


def _from_record(record: dict[str, Any]) -> Design:
    def known(value: float | None, otherwise: float) -> float:
        return otherwise if value is None else float(value)

    channel = record["channel"]
    return Design(
        objective=record["objective"],
        status=Status(record["status"]),
        method=record["method"],
        values=tuple(known(value, -math.inf) for value in record["values"]),
        lower_bound=None if record["lower_bound"] is None else float(record["lower_bound"]),
        iterations=record["iterations"],
        seconds=record["seconds"],
        history=tuple(
            Step(s, k, known(low, -math.inf), known(high, math.inf))
            for s, k, low, high in record["history"]
        ),
        constraints=tuple(
            Check(**check | {"value": known(check["value"], math.inf)})
            for check in record["constraints"]
        ),
        plants=tuple(Plant(**plant) for plant in record["plants"]),
        notes=tuple(record["notes"]),
        _parameters={
            name: np.array(v) if isinstance(v, list) else v
            for name, v in record["parameters"].items()
        },
        _K=_system(record["controller"]),
        _channel=channel
        and Channel(
            channel["norm"], tuple(channel["inputs"]), tuple(channel["outputs"]), channel["label"]
        ),
        _scope=record["bound_covers"],
        _weights=tuple(weight and _system(weight) for weight in record["weights"]),
    )


def _check_again(design: Design) -> None:
    """A `Design` is a verified one, even if its file was edited or rounded."""
    for plant, saved in zip(design.plants, design.values, strict=True):
        with one_blas_thread():
            loop = balanced_loop(partition(plant).balanced(), design._K)
            poles = np.linalg.eigvals(loop.A)
            value = measured(loop, poles, design._channel) if is_stable(loop, poles) else math.inf
        # Repeated poles move with the root of a rounding error, so an abscissa gets more room.
        room = AGREEMENT if design._channel else 0.05
        if not math.isclose(
            value, saved, rel_tol=room, abs_tol=1e-9 if design._channel else 1e-3 * bool(loop.dt)
        ):
            found = "an unstable loop" if value == math.inf else f"{value:.6g}"
            raise InputError(
                f"its controller gives {found}, not the saved {saved:.6g}; the file was changed"
            )


def _write_atomically(target: Path, data: bytes) -> None:
    target = target.resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)
