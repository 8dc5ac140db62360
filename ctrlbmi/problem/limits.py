"""Channels chosen by name, and limits on their norms."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ctrlbmi.analysis.channels import NORM_NAMES, Channel
from ctrlbmi.models.plant import Plant
from ctrlbmi.runtime.arguments import choice, number
from ctrlbmi.runtime.errors import InputError


@dataclass(frozen=True)
class Limit:
    """A limit on the norm of one channel, for ``limits=`` of a design function.

    Parameters
    ----------
    norm : {"hinf", "h2"}
    level : float
        The norm must be at most this.
    inputs, outputs : name, number, or a list of them, optional
        The channel's disturbances and errors; by default all. The name "z" stands for "z[0]",
        "z[1]" and so on.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> limit = cb.Limit("hinf", 0.2, inputs="d", outputs="effort")
    >>> design = cb.h2syn(cb.examples.two_mass(), limits=[limit])
    >>> design.constraints[0].value <= 0.2
    True
    """

    norm: str
    level: float
    inputs: Any = None
    outputs: Any = None

    def __post_init__(self) -> None:
        choice("norm", self.norm, NORM_NAMES)
        number("level", self.level, above=0)


def channel_of(plant: Plant, norm: str, inputs: Any, outputs: Any) -> Channel:
    """The channel between the named disturbances and errors."""
    w, z = plant.inputs[: -plant.ncon], plant.outputs[: -plant.nmeas]
    columns, rows = _indices("inputs", inputs, w), _indices("outputs", outputs, z)
    label = "" if inputs is None else " from " + ", ".join(w[i] for i in columns)
    label += "" if outputs is None else " to " + ", ".join(z[i] for i in rows)
    return Channel(norm, columns, rows, label)


def _indices(argument: str, chosen: Any, names: Sequence[str]) -> tuple[int, ...]:
    if chosen is None:
        return tuple(range(len(names)))
    found: set[int] = set()
    for item in [chosen] if isinstance(chosen, str) or not hasattr(chosen, "__iter__") else chosen:
        if isinstance(item, numbers.Integral):
            matches = [int(item)] if 0 <= int(item) < len(names) else []
        else:
            matches = [i for i, name in enumerate(names) if item in (name, name.partition("[")[0])]
        if not matches:
            raise InputError(f"{argument} has {item!r}, which is not among {', '.join(names)}")
        found.update(matches)
    if not found:
        raise InputError(f"{argument} is empty")
    return tuple(sorted(found))
