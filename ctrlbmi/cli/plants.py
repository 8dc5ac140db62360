"""The systems that a command's options name."""

import sys
from argparse import Namespace
from typing import Any

from ctrlbmi.files.plants import load
from ctrlbmi.models.diagrams.functions import delay
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.models.diagrams.reading import network_given
from ctrlbmi.models.plant import Plant
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.synthesis.mixed import makeweight


def plant_of(options: Namespace) -> Plant:
    """The plant in the command's file."""
    return load(options.file, options.nmeas, options.ncon, name=options.name, dt=options.dt)


def system_of(plant: Plant) -> Any:
    """A plant as a system that keeps what it was computed from, for the checker."""
    if plant._given is None:
        return plant.to_system()
    return Model(network_given(plant._given, plant.dt))


def controlled_system(options: Namespace, plant: Plant) -> Any:
    """The system from its controls to its measurements, after any ``--delay``."""
    G = system_of(plant)
    if (G.noutputs, G.ninputs) != (plant.nmeas, plant.ncon):
        print(f"ctrlbmi: using the path from u to y of {options.file}", file=sys.stderr)
        G = G[G.noutputs - plant.nmeas :, G.ninputs - plant.ncon :]
    return Model(G) * delay(options.delay, plant.dt) if options.delay else G


def weight_of(name: str, words: list[str] | None, dt: float) -> Any:
    """A gain, the three numbers of `makeweight`, or the system in a file."""
    if words is None:
        return None
    try:
        numbers = list(map(float, words))
    except ValueError:
        if len(words) == 1:
            return system_of(load(words[0]))
        numbers = []
    if len(numbers) not in (1, 3):
        raise InputError(
            f"--{name} takes a gain, or LOW CROSSOVER HIGH, or a file; not {' '.join(words)}"
        )
    try:
        return (
            numbers[0] if len(numbers) == 1 else makeweight(numbers[0], numbers[1], numbers[2], dt)
        )
    except InputError as error:
        raise InputError(f"in --{name}, {error}") from None
