"""The names of a diagram's inputs and outputs, and how they become inner signals."""

import difflib
import numbers
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ctrlbmi.models.blocks import count
from ctrlbmi.models.diagrams.leaves import Signal
from ctrlbmi.models.diagrams.network import Labels, Network, eye, listed, zeros
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

Names: TypeAlias = str | Sequence[str]


def name_list(argument: str, value: object) -> list[str]:
    """One name or several, checked."""
    names = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    for name in names:
        if not isinstance(name, str) or not name or "." in name or name.startswith("-"):
            raise InputError(
                f"{argument} must be a signal's name or a list of them, with no dot and no "
                f"leading minus, not {value!r}"
            )
    return [str(name) for name in names]


def labels_from(argument: str, value: object, size: int) -> Labels:
    """The labels of `size` signals: "u" stands for u[0], u[1] and so on."""
    if isinstance(value, numbers.Integral) and value == size:
        return (None,) * size
    names = [] if isinstance(value, numbers.Integral) else name_list(argument, value)
    if isinstance(value, str):
        return numbered(value, size)
    if len(names) != size:
        raise InputError(
            f"{argument} is {value!r}, but the system has {count(size, argument[:-1])}"
        )
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{argument} has {name!r} twice")
    return tuple(names)


def numbered(name: str | None, size: int) -> Labels:
    """A vector signal's entries. A scalar keeps its name."""
    return (name,) if size == 1 else tuple(name and f"{name}[{i}]" for i in range(size))


def split(label: str) -> tuple[str, int | None]:
    """A label's base name and its index, if it has one."""
    match = re.fullmatch(r"(.+)\[(\d+)\]", label)
    return (match[1], int(match[2])) if match else (label, None)


def entries(name: str, labels: Iterable[str | None]) -> list[str]:
    """The labels that a name stands for: itself, or else name[0], name[1] and so on."""
    known = {label for label in labels if label}
    if name in known:
        return [name]
    return sorted((x for x in known if split(x)[0] == name), key=lambda x: split(x)[1] or 0)


def suggestion(name: str, labels: Iterable[str | None], noun: str = "signals") -> str:
    """The end of a message about an unknown name."""
    known = [label for label in labels if label]
    options = {x.lower(): x for label in known for x in (label, split(label)[0])}
    near = difflib.get_close_matches(name.lower(), options, 1)
    guess = f"did you mean {options[near[0]]!r}? The" if near else "the"
    return f"{guess} {noun} are {listed(known, 30) or 'unnamed'}"


def places(names: Names, labels: Labels, argument: str, noun: str = "signals") -> tuple[int, ...]:
    """Where some names are among labels, in the order given."""
    found = []
    for name in name_list(argument, names):
        if not (meant := entries(name, labels)):
            raise InputError(
                f"{argument} has {name!r}, which is unknown; {suggestion(name, labels, noun)}"
            )
        for label in meant:
            if labels.count(label) > 1:
                raise InputError(
                    f"{argument} has {name!r}, but {labels.count(label)} different signals are "
                    f"named {label!r}; rename them with .named(...)"
                )
            found.append(labels.index(label))
    return tuple(found)


def with_default_labels(network: Network) -> Network:
    """The diagram with python-control's labels, u[0] or y[0], in place of missing ones."""
    taken = {*network.inputs, *network.outputs, *inner_names(network)}

    def filled(labels: Labels, base: str) -> Labels:
        while any(f"{base}[{k}]" in taken for k, label in enumerate(labels) if not label):
            base += "_"
        return tuple(label or f"{base}[{k}]" for k, label in enumerate(labels))

    return replace(
        network, inputs=filled(network.inputs, "u"), outputs=filled(network.outputs, "y")
    )


def inner_names(network: Network) -> list[str]:
    """The names of the signals that are blocks."""
    return [block.name for block in network.blocks if isinstance(block, Signal) and block.name]


def renamed(network: Network, inputs: object, outputs: object) -> Network:
    """The diagram with new labels, where they are not None. They hide inner names of their own."""
    for side, value, find in (
        ("inputs", inputs, input_signal),
        ("outputs", outputs, output_signal),
    ):
        if value is not None:
            old = getattr(network, side)
            new = labels_from(side, value, len(old))
            own = {find(network, k) for k in range(len(old))}
            network = hidden(unnamed(network, own), new)
            network = replace(network, **{side: new})  # type: ignore[arg-type]
    return network


def hidden(network: Network, names: Collection[str | None], kept: Collection[int] = ()) -> Network:
    """The diagram without these inner names, except at the blocks that are `kept`."""
    named = (k for k, b in enumerate(network.blocks) if isinstance(b, Signal) and b.name in names)
    return unnamed(network, set(named) - set(kept))


def unnamed(network: Network, blocks: Collection[int | None]) -> Network:
    """The diagram without the names of those of these blocks that are signals."""
    new = (
        Signal() if k in blocks and isinstance(block, Signal) else block
        for k, block in enumerate(network.blocks)
    )
    return replace(network, blocks=tuple(new))


def input_signal(network: Network, j: int) -> int | None:
    """The block that is an input's signal, if there is one."""
    k = _only_signal(network, network.into[:, j], network.block_inputs, network.inputs[j])
    if k is None:
        return None
    row = network.block_inputs[k][0]
    return k if abs(network.into[row]).sum() == 1 and not network.inner[row].any() else None


def output_signal(network: Network, i: int) -> int | None:
    """The block that is an output's signal, if there is one."""
    return _only_signal(network, network.out[i], network.block_outputs, network.outputs[i])


def with_input_signals(network: Network, chosen: Iterable[int]) -> Network:
    """The diagram with a signal block, which takes the label, at each of these inputs."""
    for j in chosen:
        if (k := input_signal(network, j)) is None:
            k, into = len(network.blocks), network.into.copy()
            into[:, j] = 0
            network = replace(
                network,
                blocks=(*network.blocks, Signal()),
                inner=np.pad(np.c_[network.inner, network.into[:, j]], ((0, 1), (0, 0))),
                into=np.r_[into, eye(1, len(network.inputs), j)],
                out=np.c_[network.out, zeros(len(network.out), 1)],
            )
        network = _with_name(network, k, network.inputs[j])
    return network


def with_output_signals(network: Network, chosen: Iterable[int]) -> Network:
    """The diagram with a signal block, which takes the label, at each of these outputs."""
    for i in chosen:
        if (k := output_signal(network, i)) is None:
            k, out = len(network.blocks), np.c_[network.out, zeros(len(network.out), 1)]
            out[i, :-1], out[i, -1] = 0, 1
            network = replace(
                network,
                blocks=(*network.blocks, Signal()),
                inner=np.pad(np.r_[network.inner, network.out[[i]]], ((0, 0), (0, 1))),
                into=np.r_[network.into, zeros(1, len(network.inputs))],
                out=out,
            )
        network = _with_name(network, k, network.outputs[i])
    return network


def inputs_kept(network: Network, outer: Labels | None = None) -> Network:
    """The diagram with its named inputs as inner signals, unless `outer` ones have those names."""
    pairs = list(enumerate(zip(network.inputs, outer or (None,) * network.shape[1], strict=True)))
    same = {input_signal(network, j) for j, (own, other) in pairs if own and own == other}
    differing = [j for j, (own, other) in pairs if own and own != other]
    return with_input_signals(unnamed(network, same), differing)


def outputs_kept(network: Network) -> Network:
    """The diagram with its named outputs as inner signals."""
    return with_output_signals(network, [i for i, label in enumerate(network.outputs) if label])


def _only_signal(
    network: Network, line: Array, spans: list[range], label: str | None
) -> int | None:
    if abs(line).sum() != 1 or line.sum() != 1:
        return None
    k = next(k for k, span in enumerate(spans) if int(line.argmax()) in span)
    return k if network.blocks[k] in (Signal(), Signal(label)) else None


def _with_name(network: Network, k: int, name: str | None) -> Network:
    return replace(network, blocks=(*network.blocks[:k], Signal(name), *network.blocks[k + 1 :]))
