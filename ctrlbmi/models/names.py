"""The names of a plant's signals, and the labels that python-control is given for them."""

from collections import Counter
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ctrlbmi.runtime.errors import InputError


def default_names(**sizes: int) -> tuple[str, ...]:
    """Such as w[0], w[1], u[0]."""
    return tuple(f"{letter}[{i}]" for letter, size in sizes.items() for i in range(size))


def checked_names(argument: str, given: Sequence[str] | None, **sizes: int) -> tuple[str, ...]:
    """One distinct name for each signal; the defaults if none are given."""
    defaults = default_names(**sizes)
    if given is None:
        return defaults
    names = (given,) if isinstance(given, str) else tuple(np.atleast_1d(given).tolist())
    if len(names) != len(defaults) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{argument} must be {len(defaults)} name{'s' * (len(defaults) != 1)}, "
            f"for {' then '.join(sizes)}, not {given!r}"
        )
    for name, times in Counter(names).items():
        if times > 1 or not name:
            raise InputError(f"{argument} has {name!r}; names must differ, and not be empty")
    return names


def control_labels(*groups: Sequence[str] | None) -> tuple[tuple[str, ...], ...]:
    """Groups of names as python-control takes them, which is without dots.

    A dot becomes an underscore, and further ones follow until the label is no other name's.
    """
    labels = {name: name for group in groups for name in group or ()}
    taken = set(labels)
    for name in sorted(name for name in labels if "." in name):
        label = name.replace(".", "_")
        while label in taken:
            label += "_"
        taken.add(label)
        labels[name] = label
    return tuple(tuple(labels[name] for name in group or ()) for group in groups)


class Named(Protocol):
    """A plant's names, and how they are split."""

    @property
    def inputs(self) -> tuple[str, ...]: ...
    @property
    def outputs(self) -> tuple[str, ...]: ...
    @property
    def nmeas(self) -> int: ...
    @property
    def ncon(self) -> int: ...


def controller_labels(plant: Named) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The labels of y and of u, the same as in the plant's own system."""
    inputs, outputs = control_labels(plant.inputs, plant.outputs)
    return outputs[-plant.nmeas :], inputs[-plant.ncon :]


def loop_labels(plant: Named) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Likewise those of w and of z."""
    inputs, outputs = control_labels(plant.inputs, plant.outputs)
    return inputs[: -plant.ncon], outputs[: -plant.nmeas]
