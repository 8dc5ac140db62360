"""Models as plain JSON values and back."""

import math
import uuid
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.files.expressions import array_from, array_record, entry_from, entry_record
from ctrlbmi.models.blocks import SYSTEM, check_size, fit_system
from ctrlbmi.models.diagrams.closing import check_well_posed
from ctrlbmi.models.diagrams.free_blocks import UncertainDynamics
from ctrlbmi.models.diagrams.leaves import (
    Leaf,
    Signal,
    TimeDelay,
    TunableBlock,
    UncertainBlock,
    is_improper,
    leaf_of,
)
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.models.diagrams.naming import name_list
from ctrlbmi.models.diagrams.network import Network, check_blocks
from ctrlbmi.models.diagrams.reading import network_of, time_base
from ctrlbmi.models.plant import read_block
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.structures import PI, PID, FixedOrder, Form, LeadLag, P, Structure
from ctrlbmi.proofs.given import Transfer
from ctrlbmi.runtime.arguments import choice, integer, number
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

# What reading a record that is not as it was written may raise.
DAMAGE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
STRUCTURES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "P": (P, ("kp", "diagonal")),
    "PI": (PI, ("kp", "ki", "diagonal")),
    "PID": (PID, ("kp", "ki", "kd", "tf", "diagonal")),
    "LeadLag": (LeadLag, ("gain", "lead", "lag")),
    "FixedOrder": (FixedOrder, ("order", "strictly_proper", "stable", "fixed")),
}


def model_record(model: Any) -> dict[str, Any]:
    """A model or a system, whole."""
    network = network_of(model, "the model")
    return {
        "dt": network.dt,
        "inputs": list(network.inputs),
        "outputs": list(network.outputs),
        "blocks": list(map(_block_record, network.blocks)),
        "wiring": wiring_record(network.wiring),
    } | ({"frozen": sorted(network.frozen)} if network.frozen else {})


def model_from(record: Any) -> Model:
    """The inverse of `model_record`; `InputError` if the record is damaged."""
    try:
        dt, identities = time_base(record["dt"]), defaultdict[str, str](lambda: uuid.uuid4().hex)
        blocks = tuple(_block(each, dt, identities) for each in record["blocks"])
        inputs, outputs = (tuple(map(_name, record[side])) for side in ("inputs", "outputs"))
        p, m = (sum(block.shape[k] for block in blocks) for k in range(2))
        wiring = wiring_from(record["wiring"])
        if wiring.shape != (m + len(outputs), p + len(inputs)) or wiring[m:, p:].any():
            raise InputError("its wiring does not fit its blocks")
        if not (blocks and inputs and outputs):
            raise InputError("it has no block, no input or no output")
        network = Network(
            blocks, wiring[:m, :p], wiring[:m, p:], wiring[m:, :p], inputs, outputs, dt
        )
        network = replace(network, frozen=frozenset(map(str, record.get("frozen", ()))))
        check_blocks(network)
        if not any(map(is_improper, blocks)):
            check_well_posed(network)
    except DAMAGE as error:
        cause = error if isinstance(error, InputError) else repr(error)
        raise InputError(f"a saved model is damaged: {cause}") from None
    return Model(network)


def wiring_record(wiring: Array) -> dict[str, Any]:
    """An integer matrix by its shape and its nonzero entries."""
    entries = [[i, j, int(wiring[i, j])] for i, j in np.argwhere(wiring).tolist()]
    return {"shape": list(wiring.shape), "entries": entries}


def wiring_from(record: Mapping[str, Any]) -> Array:
    """The inverse of `wiring_record`."""
    height, width = (integer("the wiring's shape", side, 1) for side in record["shape"])
    check_size("the wiring", (height, width))
    wiring = np.zeros((height, width), int)
    for i, j, entry in record["entries"]:
        wiring[integer("a row", i, 0), integer("a column", j, 0)] = integer(
            "a wire", entry, -(2**31)
        )
    return wiring


def transfer_record(transfer: Transfer) -> dict[str, Any]:
    """The coefficients of a transfer matrix."""
    return {
        name: [[list(map(entry_record, p)) for p in row] for row in getattr(transfer, name)]
        for name in ("num", "den")
    }


def transfer_from(record: Mapping[str, Any]) -> Transfer:
    """The inverse of `transfer_record`."""
    num, den = (
        [[list(map(entry_from, p)) for p in row] for row in record[x]] for x in ("num", "den")
    )
    if len(num) != len(den) or {len(row) for row in num + den} != {len(num[0]) or None}:
        raise InputError("a transfer matrix has rows of different lengths")
    return Transfer(num, den)


def structure_record(structure: Structure) -> dict[str, Any]:
    """A structure by its type and its arguments."""
    if isinstance(structure, Form):
        return {"type": "Form", **_matrices_record(structure._system)}
    for name, (kind, arguments) in STRUCTURES.items():
        if type(structure) is kind:
            return {"type": name} | {x: _plain(getattr(structure, f"_{x}")) for x in arguments}
    raise InputError(f"a structure of the type {type(structure).__name__} cannot be saved")


def structure_from(record: Mapping[str, Any]) -> Structure:
    """The inverse of `structure_record`."""
    if choice("a structure's type", record["type"], [*STRUCTURES, "Form"]) == "Form":
        system = _matrices(record)
        return Form(system.A, system.B, system.C, system.D)
    kind, arguments = STRUCTURES[record["type"]]
    structure: Structure = kind(**{name: _argument(record[name]) for name in arguments})
    return structure


def _block_record(block: Leaf) -> dict[str, Any]:
    if isinstance(block, Signal):
        return {"kind": "signal", "name": block.name}
    if isinstance(block, TimeDelay):
        return {"kind": "delay", "time": block.time}
    if isinstance(block, UncertainBlock):
        return {"kind": "uncertain", "name": block.name, "shape": list(block.shape)}
    if isinstance(block, TunableBlock):
        return {
            "kind": "tunable",
            "name": block.name,
            "structure": structure_record(block.structure),
            "shape": list(map(int, block.shape)),
            "unsized": list(block.unsized),
        }
    if isinstance(block.source, Transfer):
        return {"kind": "transfer", **transfer_record(block.source)}
    return {"kind": "matrices", **_matrices_record(block.source)}


def _block(record: Mapping[str, Any], dt: float | None, identities: Mapping[str, str]) -> Leaf:
    kinds = ("signal", "delay", "tunable", "uncertain", "transfer", "matrices")
    kind = choice("a block's kind", record["kind"], kinds)
    if kind == "signal":
        return Signal(_name(record["name"]))
    if kind == "delay":
        return TimeDelay(number("a delay", record["time"], above=0))
    if kind == "uncertain":
        return UncertainDynamics(record["name"], record["shape"])._network.blocks[0]
    if kind != "tunable":
        return leaf_of(transfer_from(record) if kind == "transfer" else _matrices(record), dt)
    (name,), structure = (
        name_list("a block's name", [record["name"]]),
        structure_from(record["structure"]),
    )
    p, m = (integer("a block's shape", side, 1) for side in record["shape"])
    identity = identities[name + repr(record["structure"])]
    outputs, inputs = map(bool, record["unsized"])
    return TunableBlock(name, structure, (p, m), identity, (outputs and p == 1, inputs and m == 1))


def _name(value: Any) -> str | None:
    if value is not None and not (isinstance(value, str) and value):
        raise InputError(f"a signal's name must be a string, not {value!r}")
    return value


def _matrices_record(system: System) -> dict[str, Any]:
    return {name: array_record(getattr(system, name)) for name in SYSTEM}


def _matrices(record: Mapping[str, Any]) -> System:
    return fit_system({name: read_block(name, array_from(record[name])) for name in SYSTEM}, 0)


def _plain(argument: Any) -> Any:
    """JSON has no tuples, which are ranges here, and no infinities or NaN."""
    if isinstance(argument, np.ndarray | np.generic):
        argument = argument.tolist()
    if isinstance(argument, tuple):
        return {"tuple": list(map(_plain, argument))}
    if isinstance(argument, Mapping):
        return {"mapping": {key: _plain(value) for key, value in argument.items()}}
    if isinstance(argument, list):
        return list(map(_plain, argument))
    if argument is None or isinstance(argument, int):
        return argument
    return float(argument) if math.isfinite(argument) else str(float(argument))


def _argument(record: Any) -> Any:
    if isinstance(record, dict):
        if "tuple" in record:
            return tuple(map(_argument, record["tuple"]))
        return {key: _argument(value) for key, value in record["mapping"].items()}
    if isinstance(record, str):
        return float(choice("a number", record, ("inf", "-inf", "nan")))
    return list(map(_argument, record)) if isinstance(record, list) else record
