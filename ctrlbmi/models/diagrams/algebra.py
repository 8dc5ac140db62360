"""Series, parallel and feedback connections, inverses, and the choice of some signals."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctrlbmi.models.blocks import count, describe_shape
from ctrlbmi.models.diagrams.closing import check_well_posed
from ctrlbmi.models.diagrams.leaves import (
    Linear,
    Parametric,
    Signal,
    TimeDelay,
    is_improper,
    leaf_of,
    part_of,
    reached,
)
from ctrlbmi.models.diagrams.naming import (
    inputs_kept,
    outputs_kept,
    with_input_signals,
    with_output_signals,
)
from ctrlbmi.models.diagrams.network import Labels, Network, connected, describe, eye, wires, zeros
from ctrlbmi.models.diagrams.sizing import is_unsized, sized, sizes_others, widened
from ctrlbmi.proofs.given import Transfer
from ctrlbmi.runtime.errors import InputError

SISO = (1, 1)
LARGEST_POWER = 200


def product(left: Network, right: Network) -> Network:
    """`right` drives `left`. A SISO factor acts on each signal."""
    left, right = _fitted(left, right)
    if left.shape[1] != right.shape[0]:
        if left.shape == SISO:
            left = widened(sized(left), right.shape[0], right.shape[0])
        elif right.shape == SISO:
            right = widened(sized(right), left.shape[1], left.shape[1])
        else:
            raise InputError(
                f"in a product, {describe(left)} has {count(left.shape[1], 'input')}, but is "
                f"driven by {describe(right)}, which has {count(right.shape[0], 'output')}"
            )
    (p, k), m = left.shape, right.shape[1]
    parts = outputs_kept(right), inputs_kept(left, right.outputs)
    inner = zeros(m + k, k + p)
    inner[m:, :k] = eye(k)
    network = connected(parts, inner, eye(m + k, m), eye(p, k + p, k))
    return _settled(replace(network, inputs=right.inputs, outputs=left.outputs))


def total(first: Network, second: Network) -> Network:
    """The sum. As in python-control, a SISO term is added to every entry."""
    if is_unsized(first) and sizes_others(second):
        first = widened(first, *second.shape)
    if is_unsized(second) and sizes_others(first):
        second = widened(second, *first.shape)
    if first.shape != second.shape:
        if SISO not in (first.shape, second.shape):
            raise InputError(
                f"in a sum, {describe(first)} is {describe_shape(first.shape)}, but "
                f"{describe(second)} is {describe_shape(second.shape)}"
            )
        shape = max(first.shape, second.shape)
        first, second = (x if x.shape == shape else _everywhere(x, shape) for x in (first, second))
    p, m = first.shape
    pairs = zip(first.inputs, second.inputs, strict=True)
    inputs = _once([None if a and b and a != b else a or b for a, b in pairs])
    parts = [inputs_kept(outputs_kept(part), inputs) for part in (first, second)]
    network = connected(parts, None, np.vstack([eye(m)] * 2), np.hstack([eye(p)] * 2))
    return _settled(replace(network, inputs=inputs))


def negative(network: Network) -> Network:
    """The diagram with the signs of its outputs changed."""
    network = outputs_kept(network)
    return replace(network, out=-network.out, outputs=(None,) * len(network.outputs))


def closed(forward: Network, back: Network, sign: int) -> Network:
    """The loop ``y = forward (u + sign back y)``. Its outputs are signals inside the loop."""
    forward, back = _fitted(forward, back)
    p, m = forward.shape
    if back.shape == SISO and p == m > 1:
        back = widened(sized(back), p, p)
    if back.shape != (m, p):
        raise InputError(
            f"in a feedback loop, {describe(forward)} is {describe_shape((p, m))}, so the return "
            f"path must be {describe_shape((m, p))}, but {describe(back)} is "
            f"{describe_shape(back.shape)}"
        )
    parts = (
        with_output_signals(inputs_kept(forward), range(p)),
        outputs_kept(inputs_kept(back, forward.outputs)),
    )
    inner = np.block([[zeros(m, p), sign * eye(m)], [eye(p), zeros(p, m)]])
    network = replace(
        connected(parts, inner, eye(m + p, m), eye(p, p + m)), outputs=forward.outputs
    )
    network = made_proper(network)
    check_well_posed(network)
    return network


def inverse(network: Network) -> Network:
    """The inverse of a square diagram."""
    n = len(network.inputs)
    if network.shape != (n, n):
        raise InputError(f"{describe(network)} is not square, so it has no inverse")
    if _is_ratio(network):
        from ctrlbmi.models.diagrams.ratios import reciprocal

        return reciprocal(network)
    I, O = eye(n), zeros(n, n)  # v = v + u - G v makes G v equal to u
    parts = wires([None] * n), outputs_kept(inputs_kept(sized(network))), wires([None] * n)
    inner = np.block([[I, -I, O], [I, O, O], [I, O, O]])
    result = connected(parts, inner, eye(3 * n, n), eye(n, 3 * n, 2 * n))
    try:
        check_well_posed(result)
    except InputError:
        raise InputError(
            f"{describe(network)} has no causal inverse: it is strictly proper, or delays its input"
        ) from None
    return result


def quotient(top: Network, bottom: Network) -> Network:
    """Division by a SISO system. Common factors of ``L / (1 + L)`` and its like cancel."""
    if bottom.shape != SISO:
        raise InputError(
            f"a divisor must be a number or a SISO system, but it is {describe_shape(bottom.shape)}"
        )
    result = product(top, inverse(bottom))
    if set(top.blocks) & set(bottom.blocks) and _is_ratio(result):
        from ctrlbmi.models.diagrams.ratios import collapsed

        return collapsed(result)
    return result


def power(network: Network, exponent: int) -> Network:
    """A whole power of a square diagram."""
    n = len(network.inputs)
    if network.shape != (n, n):
        raise InputError(f"{describe(network)} is not square, so it has no powers")
    if abs(exponent) > LARGEST_POWER:
        raise InputError(f"a model's power must be at most {LARGEST_POWER}, not {exponent}")
    if exponent == 0:
        return replace(wires([None] * n), dt=network.dt)
    factor = network if exponent > 0 else inverse(network)
    return functools.reduce(product, [factor] * abs(exponent))


def selected(network: Network, rows: Sequence[int], columns: Sequence[int]) -> Network:
    """Some outputs and inputs. The others' names stay as inner signals.

    Of a mere transfer matrix, with or without delays, only those entries are left.
    """
    inputs, outputs = network.inputs, network.outputs
    is_matrix = all(isinstance(b, Linear | Parametric | TimeDelay) for b in network.blocks)
    if not is_matrix:
        network = with_input_signals(
            sized(network), [j for j, label in enumerate(inputs) if label and j not in columns]
        )
        network = with_output_signals(
            network, [i for i, label in enumerate(outputs) if label and i not in rows]
        )
    network = replace(
        network,
        into=network.into[:, list(columns)],
        out=network.out[list(rows)],
        inputs=_once([inputs[j] for j in columns]),
        outputs=_once([outputs[i] for i in rows]),
    )
    return _pruned(network) if is_matrix else network


def _pruned(network: Network) -> Network:
    """The diagram without the blocks and entries that no path from input to output passes."""
    m, p = network.inner.shape
    through = np.zeros((p, m), bool)
    for v, y in zip(network.block_inputs, network.block_outputs, strict=True):
        through[np.ix_(y, v)] = True
    links = np.block(
        [[np.zeros((m, m), bool), network.inner != 0], [through, np.zeros((p, p), bool)]]
    )
    used = reached(links, np.r_[network.into.any(axis=1), np.zeros(p, bool)])
    used &= reached(links.T, np.r_[np.zeros(m, bool), network.out.any(axis=0)])
    if not used.any():
        zero = Network.of(leaf_of(Transfer([[[]]], [[[1.0]]]), None), network.dt)
        zero = _everywhere(zero, network.shape)
        return replace(zero, inputs=network.inputs, outputs=network.outputs)
    blocks = []
    for block, v, y in zip(
        network.blocks, network.block_inputs, network.block_outputs, strict=True
    ):
        rows, columns = np.flatnonzero(used[m:][y]).tolist(), np.flatnonzero(used[v]).tolist()
        if rows and (len(rows), len(columns)) != block.shape:
            assert isinstance(block, Linear | Parametric)
            source = block.source
            if isinstance(source, Transfer):
                block = leaf_of(part_of(source, rows, columns), network.dt)
            else:
                block = leaf_of(source.channel(columns, rows), network.dt)
        blocks += [block] * bool(rows)
    return replace(
        network,
        blocks=tuple(blocks),
        inner=network.inner[np.ix_(used[:m], used[m:])],
        into=network.into[used[:m]],
        out=network.out[:, used[m:]],
    )


def _fitted(left: Network, right: Network) -> tuple[Network, Network]:
    """Two factors, of which an unsized one takes the shape that closes a loop with the other."""
    if is_unsized(left) and sizes_others(right):
        left = widened(left, *right.shape[::-1], inputs_first=True)
    if is_unsized(right) and sizes_others(left):
        right = widened(right, *left.shape[::-1])
    return left, right


def _everywhere(scalar: Network, shape: tuple[int, int]) -> Network:
    """A matrix whose entries are all one SISO system."""
    part = outputs_kept(inputs_kept(sized(scalar)))
    return connected([part], None, np.ones((1, shape[1]), int), np.ones((shape[0], 1), int))


def _once(labels: Sequence[str | None]) -> Labels:
    return tuple(None if label in labels[:k] else label for k, label in enumerate(labels))


def _is_ratio(network: Network) -> bool:
    kinds = Linear | Parametric | Signal
    return network.shape == SISO and all(isinstance(block, kinds) for block in network.blocks)


def made_proper(network: Network) -> Network:
    """The diagram with its improper blocks multiplied into others, as far as that can be."""
    if not any(map(is_improper, network.blocks)):
        return network
    from ctrlbmi.models.diagrams.ratios import absorbed

    return absorbed(network)


def _settled(network: Network) -> Network:
    """A sum or product `made_proper`; if that fails or leaves one block, one transfer function."""
    result = made_proper(network)
    if not (any(map(is_improper, network.blocks)) and _is_ratio(result)):
        return result
    from ctrlbmi.models.diagrams.ratios import collapsed

    is_one = sum(block != Signal() for block in result.blocks) == 1
    return collapsed(result) if is_one or any(map(is_improper, result.blocks)) else result
