"""A model as the goals see it: numbered signals, and the plant between any of them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctrlbmi.models.diagrams.closing import DelaySystem, check_proper, delay_system
from ctrlbmi.models.diagrams.leaves import Parametric, Signal, TunableBlock
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.models.diagrams.naming import (
    Names,
    input_signal,
    output_signal,
    places,
    with_default_labels,
    with_input_signals,
    with_output_signals,
)
from ctrlbmi.models.diagrams.network import Network, eye, wires, with_blocks
from ctrlbmi.models.diagrams.reading import network_of
from ctrlbmi.models.diagrams.sizing import sized
from ctrlbmi.models.diagrams.uncertain import counted, expanded, pulled_out
from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.arrays import Array

__all__ = ["Block", "DelaySystem", "Diagram"]


class Block(NamedTuple):
    """One occurrence of a tunable block, with the numbers of the signals at its ends.

    A block that is written in parameters has no name, and its `structure` is a `System` whose
    entries are expressions.
    """

    name: str | None
    structure: Any
    shape: tuple[int, int]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    input_labels: tuple[str, ...]
    output_labels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Diagram:
    """A model whose inputs and outputs are named signals like the inner ones.

    `names` has every scalar signal, and `inputs` and `outputs` number the model's own. A signal
    with no name is called after its block, as "C.u[0]" or "C.y[0]", or else after its number.
    """

    model: Model
    dt: float
    names: tuple[str, ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    tunables: tuple[Block, ...]
    uncertainties: tuple[Uncertainty, ...]
    _wired: Network
    _signals: tuple[int, ...]  # the block of each signal

    @classmethod
    def of(cls, model: Any) -> "Diagram":
        """The diagram of any model or system."""
        own = network_of(model, "the model")
        check_proper(own, "the model")
        network = with_default_labels(expanded(sized(own)))
        network = with_input_signals(network, range(network.shape[1]))
        network = with_output_signals(network, range(network.shape[0]))
        network = with_blocks(network, _with_ends(network))
        signals = tuple(k for k, block in enumerate(network.blocks) if isinstance(block, Signal))
        names = [getattr(network.blocks[k], "name", None) for k in signals]
        tunables = []
        for k in _tunable_blocks(network):
            block = network.blocks[k]
            name, structure = (
                (block.name, block.structure)
                if isinstance(block, TunableBlock)
                else (None, getattr(block, "system", None))
            )
            u, y = (tuple(map(signals.index, side)) for side in _ends(network, k) if side)
            labels = []
            for letter, side in (("u", u), ("y", y)):
                known = [names[j] for j in side]
                is_named = all(x and "." not in x and known.count(x) == 1 for x in known)
                defaults = [f"{letter}[{i}]" for i in range(len(side))]
                labels.append(tuple(map(str, known if is_named else defaults)))
                for j, default in zip(side, defaults, strict=True):
                    names[j] = names[j] or (name and f"{name}.{default}")
            tunables.append(Block(name, structure, block.shape, u, y, *labels))
        return cls(
            model if isinstance(model, Model) else Model(own),
            network.dt or 0,
            tuple(name or f".{k}" for k, name in enumerate(names)),
            tuple(signals.index(input_signal(network, j)) for j in range(network.shape[1])),
            tuple(signals.index(output_signal(network, i)) for i in range(network.shape[0])),
            tuple(tunables),
            counted(network),
            network,
            signals,
        )

    def find(self, names: Names, argument: str) -> tuple[int, ...]:
        """The numbers of some signals, in the order given. "e" is all of e[0], e[1] and so on."""
        return places(names, tuple(None if "." in x else x for x in self.names), argument)

    def plant(
        self,
        inputs: Sequence[int],
        outputs: Sequence[tuple[int, bool]],
        opened: Collection[int] = (),
    ) -> DelaySystem:
        """The system from (w, the tunables' outputs) to (z, the tunables' inputs).

        Each w is added at its signal, and an `opened` signal passes on only that. An output
        (signal, before) reads what drives the signal if `before`, and else what it passes on.
        The signals around the `uncertainties` come before all these.
        """
        network, free = self._wired, _tunable_blocks(self._wired)
        fixed = [k for k in range(len(network.blocks)) if k not in free]
        v, y = network.block_inputs, network.block_outputs
        row, column = ([span[k][0] for k in self._signals] for span in (v, y))
        inner, into = network.inner.copy(), np.zeros((len(network.inner), len(inputs)), int)
        inner[[row[k] for k in opened]] = 0
        into[[row[k] for k in inputs], range(len(inputs))] = 1
        passed = eye(inner.shape[1])
        z = [network.inner[row[k]] if before else passed[column[k]] for k, before in outputs]
        (v_fixed, v_free), (y_fixed, y_free) = (
            [[i for k in blocks for i in span[k]] for blocks in (fixed, free)] for span in (v, y)
        )
        out = np.vstack([*z, inner[v_free]])
        # A free block's outputs are inputs now, and wires carry them to whatever reads them.
        order, n = y_fixed + y_free, len(y_free)
        blocks = (*(network.blocks[k] for k in fixed), *wires([None] * n).blocks)
        into = np.block(
            [
                [into[v_fixed], np.zeros((len(v_fixed), n), int)],
                [eye(n, len(inputs) + n, len(inputs))],
            ]
        )
        opened_up = replace(
            network,
            blocks=blocks,
            inner=np.pad(inner[np.ix_(v_fixed, order)], ((0, n), (0, 0))),
            into=into,
            out=out[:, order],
            inputs=(None,) * into.shape[1],
            outputs=(None,) * len(out),
        )
        return delay_system(pulled_out(opened_up), self.dt)


def _tunable_blocks(network: Network) -> list[int]:
    return [k for k, b in enumerate(network.blocks) if isinstance(b, TunableBlock | Parametric)]


def _ends(network: Network, k: int) -> tuple[list[int] | None, list[int] | None]:
    """The signals that a block reads, and those that it alone drives; None if there are none."""

    def signals(lines: Array, spans: list[range], across: Array | None) -> list[int] | None:
        found = []
        for line in lines:
            place = int(line.argmax())
            j = next(j for j, span in enumerate(spans) if place in span)
            is_shared = across is not None and abs(across[place]).sum() != 1
            if abs(line).sum() != 1 or line[place] != 1 or is_shared:
                return None
            found.append(j)
        return found if all(isinstance(network.blocks[j], Signal) for j in found) else None

    return (
        signals(network.inner[network.block_inputs[k]], network.block_outputs, None),
        signals(network.inner.T[network.block_outputs[k]], network.block_inputs, network.wiring),
    )


def _with_ends(network: Network) -> dict[int, Network]:
    """Each tunable block with signals at those ends that have none."""
    new = {}
    for k in _tunable_blocks(network):
        part, (inputs, outputs) = Network.of(network.blocks[k]), _ends(network, k)
        part = with_input_signals(part, range(0 if inputs else part.shape[1]))
        new[k] = with_output_signals(part, range(0 if outputs else part.shape[0]))
    return new
