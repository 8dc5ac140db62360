"""What a function is given as its plant, as a `Plant`."""

import copy
from typing import Any

from ctrlbmi.models.names import default_names
from ctrlbmi.models.plant import Plant, delay_system_of, made_from, split_system, with_system
from ctrlbmi.models.realization import (
    distinct,
    read_delay_system,
)
from ctrlbmi.proofs.given import Channels
from ctrlbmi.runtime.errors import InputError


def as_plant(
    value: Any, nmeas: int | None, ncon: int | None, *, plain: bool = False, dt: float = 0
) -> Plant:
    """Take a `Plant`, or a system with `nmeas` and `ncon`. `dt` is as in `read_system`.

    With `plain`, a plant or system that has only u and y is given a disturbance at its input and
    its output as the error, so that its closed loop is ``control.feedback(G, K, sign=1)``.
    """
    if isinstance(value, Plant):
        for name, given, own in (("nmeas", nmeas, value.nmeas), ("ncon", ncon, value.ncon)):
            if given is not None and given != own:
                raise InputError(f"{name} is {given!r}, but the plant has {name} = {own}")
        plant = value
        if plant.dt is True and dt and dt is not True:
            if plant._delayed:
                raise InputError(
                    f"the plant has delays and no sampling period; give it dt = {dt:g}"
                )
            plant = copy.copy(plant)
            plant.__dict__["dt"] = dt
    elif nmeas is not None and ncon is not None:
        plant = split_system(value, read_delay_system(value, "sys", dt=dt), nmeas, ncon)
    elif plain and nmeas is None and ncon is None:
        reading = read_delay_system(value, "plant", dt=dt)
        plant = split_system(value, reading, *reading[0].D.shape)
    else:
        read_delay_system(value, "plant, unless it is a cb.Plant,")
        raise InputError("a system needs both nmeas and ncon, to say which signals are y and u")
    if plant.D11.size:
        return plant
    if not plain:
        raise InputError(
            "the plant has no disturbance w or no error z, so there is no norm to minimize; "
            "give B1 and C1, or use mixsyn or stabilize"
        )
    return _with_plain_channel(plant)


def _with_plain_channel(plant: Plant) -> Plant:
    given, (system, delays, _) = plant._given, delay_system_of(plant)
    plant = with_system(plant, system) if any(delays) else plant
    B, C, D, p, m = plant.B2, plant.C2, plant.D22, plant.nmeas, plant.ncon
    inputs = distinct([*[None] * m, *plant.inputs[-m:]], default_names(w=m, u=m))
    outputs = distinct([*[None] * p, *plant.outputs[-p:]], default_names(z=p, y=p))
    blocks = (plant.A, B, B, C, C, D, D, D, D)
    u, y = (list(range(len(names)))[-k:] for names, k in ((plant.inputs, m), (plant.outputs, p)))
    return made_from(
        given and Channels(given, 2 * u, 2 * y),
        Plant(*blocks, plant.dt, inputs=inputs, outputs=outputs, states=plant.states),
        delays,
    )
