"""Systems connected by the names of their signals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctrlbmi.models.blocks import count
from ctrlbmi.models.diagrams.algebra import made_proper
from ctrlbmi.models.diagrams.closing import check_well_posed
from ctrlbmi.models.diagrams.leaves import Linear, gain_leaf
from ctrlbmi.models.diagrams.naming import (
    entries,
    hidden,
    inner_names,
    numbered,
    output_signal,
    outputs_kept,
    split,
    suggestion,
    with_default_labels,
)
from ctrlbmi.models.diagrams.network import Network, connected, describe, eye, listed, wires
from ctrlbmi.models.diagrams.sizing import is_unsized, sized, widened
from ctrlbmi.models.system import System
from ctrlbmi.runtime.errors import InputError


def interconnected(parts: Sequence[Network], inputs: list[str], outputs: list[str]) -> Network:
    """Each input of a part is driven by the output or the outer input of the same name."""
    parts = _with_sizes(list(map(with_default_labels, parts)), inputs + outputs)
    read = [label for part in parts for label in part.inputs if label]
    driven = [label for part in parts for label in part.outputs if label]
    sources = _outer_inputs(inputs, read, driven)
    for label in driven:
        if (driven + sources).count(label) > 1:
            drivers = [describe(part) for part in parts if label in part.outputs]
            raise InputError(
                f"the signal {label!r} is driven twice: by "
                f"{' and by '.join(drivers + ['the inputs'] * (label in sources))}; "
                "rename one, or add them with control.summing_junction"
            )
    signals = driven + sources
    columns = [_driver(label, part, signals) for part in parts for label in part.inputs if label]
    results = []
    for name in outputs:
        if not (meant := entries(name, signals)):
            inner = any(entries(name, inner_names(part)) for part in parts)
            raise InputError(
                f"outputs has {name!r}, which "
                + (
                    "is inside one of the systems; make it an output of that system"
                    if inner
                    else f"no system drives; {suggestion(name, signals)}"
                )
            )
        results += meant
    _check_once("outputs", results)
    pieces = []
    for part in map(outputs_kept, parts):
        own = [output_signal(part, i) for i in range(len(part.outputs))]
        pieces.append(hidden(part, signals, [k for k in own if k is not None]))
    k, I = len(sources), eye(len(signals))
    network = connected(
        [*pieces, wires(sources)],
        np.pad(I[columns], ((0, k), (0, 0))),
        eye(len(columns) + k, k, -len(columns)),
        I[[signals.index(label) for label in results]],
    )
    network = made_proper(replace(network, inputs=tuple(sources), outputs=tuple(results)))
    check_well_posed(network)
    return network


def _outer_inputs(inputs: list[str], read: list[str], driven: list[str]) -> list[str]:
    sources = []
    for name in inputs:
        if not (meant := entries(name, read) or entries(name, driven)):
            waiting = [label for label in read if not entries(label, driven)]
            raise InputError(
                f"inputs has {name!r}, which no system reads; "
                + suggestion(name, waiting or read, "undriven signals" if waiting else "signals")
            )
        sources += meant
    _check_once("inputs", sources)
    return sources


def _check_once(argument: str, labels: list[str]) -> None:
    if not labels:
        raise InputError(f"{argument} must name at least one signal")
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"{argument} has {listed(twice)} twice")


def _driver(label: str, part: Network, signals: list[str]) -> int:
    """The signal that an input reads. A scalar y and a lone y[0] are the same."""
    base, index = split(label)
    meant = entries(label, signals)
    if not meant and index == 0 and entries(base, part.inputs) == [label]:
        meant = [base] * (base in signals)
    if len(meant) == 1:
        return signals.index(meant[0])
    if wide := entries(base, signals):
        raise InputError(
            f"the sizes of the signal {base!r} differ: {describe(part)} reads "
            f"{listed(entries(base, part.inputs))}, but it is driven as {listed(wide)}; a summing "
            "junction of vectors needs dimension="
        )
    raise InputError(
        f"nothing drives the signal {label!r}, which {describe(part)} reads: connect it, or add "
        f"it to inputs; {suggestion(base, signals, 'driven signals')}"
    )


def _with_sizes(parts: list[Network], outer: list[str]) -> list[Network]:
    """The parts, with unsized blocks and scalar summing junctions as wide as their signals."""
    widths: dict[str, int] = {}

    def note(labels: Sequence[str | None]) -> None:
        for base, index in map(split, filter(None, labels)):
            widths[base] = max(widths.get(base, 1), (index or 0) + 1)

    waiting = [k for k, part in enumerate(parts) if is_unsized(part) or _is_junction(part)]
    note([name for name in outer if split(name)[1] is not None])
    for k, part in enumerate(parts):
        if k not in waiting:
            note(part.inputs + part.outputs)

    def known(labels: Sequence[str | None]) -> list[int]:
        return [widths[label] for label in labels if label in widths]

    def certainty(k: int) -> int:
        sides = bool(known(parts[k].inputs)) + bool(known(parts[k].outputs))
        return 2 if sides and not is_unsized(parts[k]) else sides

    while waiting:
        k = max(waiting, key=certainty)
        waiting.remove(k)
        part = parts[k]
        if is_unsized(part):
            p, m = (known(side) if len(side) == 1 else [] for side in (part.outputs, part.inputs))
            parts[k] = widened(part, *(p or m or [1]), *(m or p or [1]))
        else:
            parts[k] = _widened_junction(part, widths)
        note(parts[k].inputs + parts[k].outputs)
    return list(map(sized, parts))


def _is_junction(part: Network) -> bool:
    block, labels = part.blocks[0], part.inputs + part.outputs
    if len(part.blocks) > 1 or not isinstance(block, Linear) or len(part.outputs) > 1:
        return False
    is_sum = isinstance(block.source, System) and np.all(abs(block.source.matrix) == 1)
    is_static = block.system and not block.system.order
    return bool(is_sum and is_static) and all(x and split(x)[1] is None for x in labels)


def _widened_junction(part: Network, widths: dict[str, int]) -> Network:
    sizes = {label: widths[label] for label in part.inputs + part.outputs if label in widths}
    if len(set(sizes.values())) > 1:
        told = ", ".join(f"{label!r} has {count(n, 'channel')}" for label, n in sizes.items())
        raise InputError(
            f"the summing junction to {part.outputs[0]!r} adds signals of different sizes: {told}; "
            "they must agree with each other and with its dimension="
        )
    n, block = max(sizes.values(), default=1), part.blocks[0]
    assert isinstance(block, Linear) and block.system
    D = (part.out @ block.system.D @ part.into).astype(float)
    return replace(
        Network.of(gain_leaf(np.kron(D, np.eye(n))), part.dt),
        inputs=sum((numbered(label, n) for label in part.inputs), ()),
        outputs=numbered(part.outputs[0], n),
    )
