"""Designs on disk. docs/files.md describes the format."""

import io
import json
import math
import os
from typing import Any

import numpy as np
from scipy.io import savemat

from ctrlbmi.files.containers import as_path, readings
from ctrlbmi.files.mu_records import mu_from, mu_record
from ctrlbmi.files.plants import naming
from ctrlbmi.files.records import FORMAT_VERSION, from_record, to_record
from ctrlbmi.files.robust_records import robust_from, robust_record
from ctrlbmi.files.scheduled_records import scheduled_from, scheduled_record
from ctrlbmi.files.tuned_records import OBJECTIVES, tuned_from, tuned_record
from ctrlbmi.files.writing import checked_target, write_atomically
from ctrlbmi.models.blocks import SYSTEM
from ctrlbmi.runtime.arrays import real_array
from ctrlbmi.runtime.errors import DesignError, InputError
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.mu_design import MuDesign
from ctrlbmi.synthesis.recheck import checked_again
from ctrlbmi.synthesis.robust_design import RobustDesign
from ctrlbmi.synthesis.scheduled_design import ScheduledDesign
from ctrlbmi.synthesis.tuned_design import TunedDesign
from ctrlbmi.synthesis.tuned_recheck import tuning_checked_again

SUFFIXES = (".mat", ".npz", ".json")


def save_design(design: Design | ScheduledDesign, path: str | os.PathLike[str]) -> None:
    """See `Design.save`."""
    target = checked_target(path, SUFFIXES)
    record = scheduled_record(design) if isinstance(design, ScheduledDesign) else record_of(design)
    buffer = io.BytesIO()
    if target.suffix.lower() == ".json":
        buffer.write(json.dumps(record, allow_nan=False).encode() + b"\n")
    else:
        dt = record.pop("controller")["dt"]
        matrices = design._stacked if isinstance(design, ScheduledDesign) else vars(design._K)
        variables: dict[str, Any] = {name: matrices[name] for name in SYSTEM} | {
            "Ts": -1.0 if dt is True else float(dt),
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
    write_atomically(target, buffer.getvalue())


def load_design(path: str | os.PathLike[str]) -> Design | ScheduledDesign:
    """Read a design that `Design.save` wrote, and check it again on the plants saved with it.

    Stability, the value and the constraints are checked as for a new design, and the status
    against the value and the bound. A full-order bound is computed again; the summary marks any
    other as read from the file.

    Parameters
    ----------
    path : str or path
        A .mat, .npz or .json file.

    Returns
    -------
    Design or ScheduledDesign

    Raises
    ------
    InputError
        If the file is damaged, is of a later format, or claims something that is not so.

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
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"its format version is {version:g}, and this ctrlbmi reads 1 to "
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
            return (scheduled_from if "scheduled" in contents else _checked_design)(contents)
        except InputError:
            raise
        except DesignError as error:
            raise InputError(f"{error}; the file was changed") from None
        except (
            KeyError,
            TypeError,
            ValueError,
            IndexError,
            AttributeError,
            ZeroDivisionError,
        ) as error:
            raise InputError(f"the saved design is damaged: {error!r}") from None


def record_of(design: Design) -> dict[str, Any]:
    """A design as plain JSON values."""
    if isinstance(design, MuDesign):
        return mu_record(design, record_of)
    if isinstance(design, RobustDesign):
        return robust_record(design, record_of)
    return tuned_record(design) if isinstance(design, TunedDesign) else to_record(design)


def _checked_design(record: dict[str, Any]) -> Design:
    if "mu" in record:
        return mu_from(record, _checked_design)
    if "robust" in record:
        return robust_from(record, _checked_design)
    if record["objective"] in OBJECTIVES:
        return tuning_checked_again(tuned_from(record))
    return checked_again(from_record(record))
