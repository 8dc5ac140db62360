"""A design as plain JSON values, and back. docs/files.md describes the formats."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from fractions import Fraction
from typing import Any

import numpy as np

from ctrlbmi.analysis.channels import NORM_NAMES, Channel
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.files.expressions import entry_from, entry_record
from ctrlbmi.files.models import transfer_from, transfer_record, wiring_from, wiring_record
from ctrlbmi.models.blocks import PLANT, SYSTEM, fit_system
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.plant import Plant, delay_system_of, made_from
from ctrlbmi.models.realization import matrices_of
from ctrlbmi.models.system import System, sampling_period
from ctrlbmi.problem.criteria.criterion import Check
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.proofs.given import (
    Channels,
    Connection,
    Delay,
    Given,
    LoopShaping,
    Matrices,
    MixedSensitivity,
    Transfer,
    has_delay,
)
from ctrlbmi.runtime.arguments import choice, integer, number
from ctrlbmi.runtime.arrays import real_array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.status import Status, Step
from ctrlbmi.synthesis.design import BlockPlace, Design

FORMAT_VERSION = 2
KINDS = (
    "matrices",
    "fractions",
    "transfer",
    "delay",
    "connection",
    "channels",
    "mixed",
    "loop-shaping",
)
STATUSES = (Status.OPTIMAL, Status.LOCAL, Status.FEASIBLE, Status.LIMIT)


def search_record(design: Design) -> dict[str, Any]:
    """What every kind of design has, as plain JSON values; an infinite number is null."""
    return {
        "format_version": FORMAT_VERSION,
        "objective": design.objective,
        "status": str(design.status),
        "value": finite_or_none(design.value),
        "lower_bound": design.lower_bound,
        "controller": system_record(design._K),
        "parameters": {
            name: np.asarray(value).tolist() for name, value in design.parameters.items()
        },
        "method": design.method,
        "iterations": int(design.iterations),
        "seconds": design.seconds,
        "notes": list(design.notes),
        "proof": design.proof,
        "values": [finite_or_none(value) for value in design.values],
        "history": history_record(design.history),
    }


def history_record(history: Sequence[Step]) -> list[list[Any]]:
    """The steps of a search."""
    return [[step.seconds, int(step.iteration), *map(finite_or_none, step[2:])] for step in history]


def history_from(record: list[list[Any]]) -> tuple[Step, ...]:
    """The inverse of `history_record`."""
    return tuple(
        Step(s, k, _known(low, -math.inf), _known(high, math.inf)) for s, k, low, high in record
    )


def to_record(design: Design) -> dict[str, Any]:
    """A design for generalized plants."""
    return (
        search_record(design)
        | {
            "shaped_controller": design._Ks and system_record(design._Ks),
            "formula": design._formula,
            "gaps": design._gap and [design._gap.absolute, design._gap.relative],
            "bound_covers": design._scope,
            "constraints": [
                check._asdict() | {"value": finite_or_none(check.value)}
                for check in design.constraints
            ],
            "limited_channels": [asdict(norm.channel) for norm in design._requirements.norms],
            "channel": design._channel and asdict(design._channel),
            "weights": [weight and system_record(weight) for weight in design._weights],
            "plants": list(map(_plant_record, design.plants)),
        }
        | ({"blocks": design._blocks} if design._blocks else {})
    )


def finite_or_none(value: float) -> float | None:
    """A number for JSON, which has no infinity."""
    return float(value) if math.isfinite(value) else None


def system_record(system: System) -> dict[str, Any]:
    """Four matrices and the time base."""
    return {name: getattr(system, name).tolist() for name in SYSTEM} | {"dt": system.dt}


def system_from(record: dict[str, Any]) -> System:
    """The inverse of `system_record`."""
    blocks = {name: real_array(name, record[name]) for name in SYSTEM}
    return fit_system(blocks, sampling_period(record["dt"]))


def _given_record(given: Given | None) -> dict[str, Any] | None:
    if isinstance(given, Matrices) and given.D.dtype.hasobject:
        rows = np.block([[given.A, given.B], [given.C, given.D]])
        entries = [list(map(entry_record, row)) for row in rows]
        return {"kind": "fractions", "order": len(given.A), "matrix": entries}
    if isinstance(given, Matrices):
        blocks = {name: block.tolist() for name, block in zip(SYSTEM, given[:4], strict=True)}
        return {"kind": "matrices", **blocks, "rounded": given.rounded}
    if isinstance(given, Transfer):
        return {"kind": "transfer", **transfer_record(given), "surplus": given.surplus}
    if isinstance(given, Delay):
        return {"kind": "delay", "time": given.time}
    if isinstance(given, Connection):
        parts = list(map(_given_record, given.parts))
        return {"kind": "connection", "parts": parts, "wiring": wiring_record(given.wiring)}
    if isinstance(given, Channels):
        return {"kind": "channels", **given._asdict(), "system": _given_record(given.system)}
    if given is None:
        return None
    fields = given._asdict()
    flags: dict[str, Any] = {
        name: fields.pop(name) for name in ("shaped", "on_boundary") if name in fields
    }
    kind = "mixed" if isinstance(given, MixedSensitivity) else "loop-shaping"
    return {"kind": kind, "parts": [_given_record(part) for part in fields.values()], **flags}


def _given(record: dict[str, Any] | None) -> Any:
    if record is None:
        return None
    kind = choice("kind", record["kind"], KINDS)
    if kind == "matrices":
        return matrices_of(system_from(record | {"dt": 0}))._replace(
            rounded=bool(record["rounded"])
        )
    if kind == "fractions":
        entries = [[Fraction(entry_from(x)) for x in row] for row in record["matrix"]]
        order = integer("order", record["order"], 0)
        return matrices_of(System.from_matrix(np.array(entries, object), order, 0))
    if kind == "transfer":
        return transfer_from(record)._replace(surplus=integer("surplus", record["surplus"], 0))
    if kind == "delay":
        return Delay(number("a delay", record["time"], above=0))
    if kind == "connection":
        return Connection(tuple(map(_given, record["parts"])), wiring_from(record["wiring"]))
    if kind == "channels":
        return Channels(_given(record["system"]), record["inputs"], record["outputs"])
    parts, on_boundary = list(map(_given, record["parts"])), bool(record.get("on_boundary"))
    if kind == "mixed":
        return MixedSensitivity._make([*parts, on_boundary])
    return LoopShaping._make([*parts, bool(record["shaped"]), on_boundary])


def _channel(record: dict[str, Any]) -> Channel:
    norm = choice("norm", record["norm"], NORM_NAMES)
    return Channel(norm, tuple(record["inputs"]), tuple(record["outputs"]), record["label"])


def _plant_record(plant: Plant) -> dict[str, Any]:
    """With delays, the blocks have a state for each, and no approximation."""
    system, delays, _ = delay_system_of(plant)
    blocks = GeneralizedPlant(system, plant.nmeas, plant.ncon).blocks
    return {name: blocks[name].tolist() for name in PLANT} | {
        "dt": plant.dt,
        "inputs": plant.inputs,
        "outputs": plant.outputs,
        **({"delays": delays} if any(delays) else {"states": plant.states}),
        "given": _given_record(plant._given),
    }


def _plant(record: dict[str, Any]) -> Plant:
    plant = Plant(**{name: x for name, x in record.items() if name not in ("given", "delays")})
    given = _given(record["given"])
    delays = [number("a delay", length, least=0) for length in record.get("delays", ())]
    if any(delays) != has_delay(given):
        raise InputError("a plant's delays are not those of the system saved with it")
    return made_from(given, plant, delays)


def _from_format_1(record: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no gaps or transfer functions, and a limit's channel only in its name."""
    plant = Plant(**record["plants"][0])
    w, z = plant.inputs[: -plant.ncon], plant.outputs[: -plant.nmeas]
    channels = []
    for check in record["constraints"]:
        for norm, title in NORM_NAMES.items():
            if check["name"].startswith(title):
                label = check["name"].removeprefix(title)
                inputs, rest = _listed(label, " from ", w)
                outputs, rest = _listed(rest, " to ", z)
                if rest:
                    raise ValueError(f"the constraint {check['name']!r} names unknown signals")
                channels.append(asdict(Channel(norm, inputs, outputs, label)))
    weights = [weight and system_from(weight) for weight in record["weights"]]
    plants = [each | {"given": _unweighted(Plant(**each), weights)} for each in record["plants"]]
    return record | {"gaps": None, "formula": None, "limited_channels": channels, "plants": plants}


def _unweighted(plant: Plant, weights: list[System | None]) -> dict[str, Any] | None:
    """What a mixed-sensitivity plant of format 1 is made of. Its first states are those of G."""
    if not weights:
        return None
    n = plant.nstates - sum(weight.order for weight in weights if weight)
    G = Matrices(plant.A[:n, :n], plant.B2[:n], -plant.C2[:, :n], -plant.D22)
    w1, w2, w3 = (matrices_of(weight) if weight else None for weight in weights)
    return _given_record(MixedSensitivity(G, w1, w2, w3))


def _listed(text: str, opening: str, names: tuple[str, ...]) -> tuple[tuple[int, ...], str]:
    """The signals that a text lists after `opening`, or all if it does not; and what follows."""
    found: list[int] = []
    while matches := [k for k, name in enumerate(names) if text.startswith(opening + name)]:
        found.append(max(matches, key=lambda k: len(names[k])))
        text, opening = text.removeprefix(opening + names[found[-1]]), ", "
    return tuple(found or range(len(names))), text


def from_record(record: dict[str, Any]) -> Design:
    """What a record of any format claims, not yet checked."""
    if record["format_version"] == 1:
        record = _from_format_1(record)

    channel = record["channel"] and _channel(record["channel"])
    checks = tuple(
        Check(**check | {"value": _known(check["value"], math.inf)})
        for check in record["constraints"]
    )
    gaps = record["gaps"]
    return Design(
        objective=choice(
            "objective", record["objective"], [channel.norm if channel else "stabilize"]
        ),
        constraints=checks,
        plants=tuple(map(_plant, record["plants"])),
        _Ks=system_from(shaped) if (shaped := record.get("shaped_controller")) else None,
        _channel=channel,
        _formula=record["formula"],
        _scope=record["bound_covers"],
        _requirements=Requirements.behind(checks, list(map(_channel, record["limited_channels"]))),
        _gap=gaps and Gap.asked(gaps[0], gaps[1], Gap()),
        _weights=tuple(weight and system_from(weight) for weight in record["weights"]),
        _blocks=tuple(BlockPlace(*place) for place in record.get("blocks", ())),
        **search_fields(record),
    )


def search_fields(record: dict[str, Any]) -> dict[str, Any]:
    """The fields of a design that `search_record` wrote."""
    bound = record["lower_bound"]
    return {
        "status": Status(choice("status", record["status"], map(str, STATUSES))),
        "method": record["method"],
        "values": tuple(_known(value, -math.inf) for value in record["values"]),
        "lower_bound": None if bound is None else number("lower_bound", bound),
        "iterations": integer("iterations", record["iterations"], 0),
        "seconds": number("seconds", record["seconds"]),
        "history": history_from(record["history"]),
        "notes": tuple(record["notes"]),
        "proof": "floating-point",
        "_parameters": {
            name: np.array(real_array(name, v)) if isinstance(v, list) else number(name, v)
            for name, v in record["parameters"].items()
        },
        "_K": system_from(record["controller"]),
    }


def _known(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else float(value)
