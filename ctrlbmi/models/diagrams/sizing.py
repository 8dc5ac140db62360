"""Scalar diagrams widened to vector signals, which is how a tunable block gets its size."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ctrlbmi.models.diagrams.leaves import Leaf, Signal, TunableBlock, is_static
from ctrlbmi.models.diagrams.naming import numbered
from ctrlbmi.models.diagrams.network import Network, spans
from ctrlbmi.runtime.arrays import Array


def is_unsized(network: Network) -> bool:
    """Whether a tunable block still waits for its size."""
    return any(any(block.unsized) for block in network.tunables.values())


def sizes_others(network: Network) -> bool:
    """Whether a partner takes its size from this diagram. Numbers and delays fit any size."""
    if is_unsized(network):
        return False
    sources = [block.source for block in network.blocks if hasattr(block, "source")]
    return network.shape != (1, 1) or bool(network.tunables) or not all(map(is_static, sources))


def sized(network: Network) -> Network:
    """The diagram with each tunable block held to the size that it has."""
    blocks = (
        replace(block, unsized=(False, False)) if isinstance(block, TunableBlock) else block
        for block in network.blocks
    )
    return replace(network, blocks=tuple(blocks))


def widened(network: Network, outputs: int, inputs: int, *, inputs_first: bool = False) -> Network:
    """The diagram with vectors in place of its one input and its one output, where it can be.

    Scalar blocks are repeated and unsized ones grow. If the two sizes cannot differ, the outputs'
    is taken, or the inputs' with `inputs_first`.
    """
    (m, p), (ny, nu) = network.inner.shape, network.shape
    v, u = network.block_inputs, m + ny + p  # the nodes are v, the outputs, y and the inputs
    y = [range(m + ny + span.start, m + ny + span.stop) for span in network.block_outputs]
    links, scalars = np.zeros((u + nu, u + nu), bool), []
    links[: m + ny, m + ny :] = network.wiring != 0
    for block, own_inputs, own_outputs in zip(network.blocks, v, y, strict=True):
        unsized = getattr(block, "unsized", (False, False))
        if block.shape == (1, 1) and not any(unsized):
            links[own_inputs[0], own_outputs[0]] = True
        else:
            scalars += [*own_outputs] * (not unsized[0]) + [*own_inputs] * (not unsized[1])
    group = connected_components(links, directed=False)[1]
    width = dict.fromkeys(group[scalars], 1)
    wishes = [(m, outputs)] * (ny == 1) + [(u, inputs)] * (nu == 1)
    for node, size in wishes[::-1] if inputs_first else wishes:
        width.setdefault(group[node], size)
    sizes = [width.get(each, min(outputs, inputs)) for each in group]
    blocks: list[Leaf] = []
    for block, own_inputs, own_outputs in zip(network.blocks, v, y, strict=True):
        shape = sum(sizes[k] for k in own_outputs), sum(sizes[k] for k in own_inputs)
        if isinstance(block, TunableBlock) and any(block.unsized):
            blocks.append(replace(block, shape=shape, unsized=(False, False)))
        elif isinstance(block, Signal):
            blocks += map(Signal, numbered(block.name, shape[0]))
        else:
            blocks += [block] * (shape[0] // block.shape[0])
    wiring = _repeated(network.wiring, sizes[: m + ny], sizes[m + ny :])
    rows, columns = sum(sizes[:m]), sum(sizes[m + ny : u])
    return Network(
        tuple(blocks),
        wiring[:rows, :columns],
        wiring[:rows, columns:],
        wiring[rows:, :columns],
        sum(map(numbered, network.inputs, sizes[u:]), ()),
        sum(map(numbered, network.outputs, sizes[m:]), ()),
        network.dt,
        network.frozen,
    )


def _repeated(matrix: Array, heights: list[int], widths: list[int]) -> Array:
    """Each entry times an identity matrix."""
    rows, columns = spans(heights), spans(widths)
    result = np.zeros((sum(heights), sum(widths)), int)
    for i, j in np.argwhere(matrix):
        result[rows[i], columns[j]] = matrix[i, j]
    return result
