"""Blocks and their wiring, and the one operation that joins diagrams."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy.linalg import block_diag

from ctrlbmi.models.blocks import check_size, describe_shape
from ctrlbmi.models.diagrams.leaves import Leaf, Parametric, Signal, TimeDelay, TunableBlock
from ctrlbmi.models.system import describe_time_base, same_time_base
from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

if TYPE_CHECKING:
    from ctrlbmi.models.parameters import Bounded, Parameter

Labels: TypeAlias = tuple[str | None, ...]

WHOLE = 1e-9  # how near, for its size, a delay must be to a whole number of samples


@dataclass(frozen=True, eq=False)
class Network:
    """Blocks with stacked inputs v and outputs y, and integer matrices that connect them.

    ``v = inner y + into u``, and the diagram's outputs are ``out y``. A label is None where an
    input or output has no name, and `dt` is None where any time base will do. The `frozen`
    parameters were taken to be constant, in order to merge blocks as transfer functions.
    """

    blocks: tuple[Leaf, ...]
    inner: Array
    into: Array
    out: Array
    inputs: Labels
    outputs: Labels
    dt: float | None
    frozen: frozenset[str] = frozenset()

    @classmethod
    def of(cls, leaf: Leaf, dt: float | None = None) -> "Network":
        """One block alone."""
        p, m = leaf.shape
        return cls((leaf,), zeros(m, p), eye(m), eye(p), (None,) * m, (None,) * p, dt)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), len(self.inputs)

    @functools.cached_property
    def block_inputs(self) -> list[range]:
        """Each block's places in v."""
        return spans(block.shape[1] for block in self.blocks)

    @functools.cached_property
    def block_outputs(self) -> list[range]:
        """Each block's places in y."""
        return spans(block.shape[0] for block in self.blocks)

    @property
    def wiring(self) -> Array:
        """The matrix from (y, u) to (v, outputs)."""
        return np.block([[self.inner, self.into], [self.out, zeros(*self.shape)]])

    @property
    def tunables(self) -> dict[str, TunableBlock]:
        """The tunable blocks, by name."""
        return {block.name: block for block in self.blocks if isinstance(block, TunableBlock)}

    @property
    def symbols(self) -> "tuple[Bounded, ...]":
        """The parameters of both kinds in the blocks, sorted by name."""
        found = [x for block in self.blocks if isinstance(block, Parametric) for x in block.symbols]
        if not found:
            return ()
        from ctrlbmi.models.parameters import symbols_in

        return symbols_in(found)

    @property
    def parameters(self) -> "tuple[Parameter, ...]":
        """The parameters that are to be chosen, sorted by name."""
        found = {p for b in self.blocks if isinstance(b, Parametric) for p in b.parameters}
        return tuple(sorted(found, key=lambda parameter: parameter.name))

    @property
    def uncertainties(self) -> tuple[Uncertainty, ...]:
        """The uncertain parameters and dynamics, sorted by name. Copies are not counted."""
        return distinct_uncertainties(x for b in self.blocks for x in getattr(b, "uncertain", ()))

    @property
    def tuned(self) -> list[str]:
        """The names of the tunable blocks and of the parameters that are to be chosen."""
        return [*self.tunables, *(parameter.name for parameter in self.parameters)]

    @property
    def free(self) -> list[str]:
        """The names of all that has no value: it is to be chosen, or uncertain."""
        return [*self.tuned, *(block.name for block in self.uncertainties)]

    @property
    def delays(self) -> list[float]:
        """The time of each delay."""
        return [block.time for block in self.blocks if isinstance(block, TimeDelay)]


def zeros(rows: int, columns: int) -> Array:
    """An integer matrix of zeros."""
    return np.zeros((rows, columns), int)


def eye(rows: int, columns: int | None = None, k: int = 0) -> Array:
    """An integer matrix with ones on a diagonal."""
    return np.eye(rows, columns, k, dtype=int)


def spans(sizes: Iterable[int]) -> list[range]:
    """Consecutive ranges of the given lengths."""
    return list(itertools.starmap(range, itertools.pairwise([0, *itertools.accumulate(sizes)])))


def connected(parts: Sequence[Network], inner: Array | None, into: Array, out: Array) -> Network:
    """Diagrams wired as if they were blocks. The result's inputs and outputs have no names."""
    dt = common_time_base(parts)
    check_size("the diagram's wiring", (sum(max(part.inner.shape) for part in parts),))
    own, read, written = (
        block_diag(*(getattr(part, name) for part in parts)) for name in ("inner", "into", "out")
    )
    network = Network(
        sum((in_time_base(part, dt).blocks for part in parts), ()),
        own if inner is None else own + _product(read, inner, written),
        _product(read, into),
        _product(out, written),
        (None,) * into.shape[1],
        (None,) * len(out),
        dt,
        frozenset().union(*(part.frozen for part in parts)),
    )
    check_blocks(network)
    return network


def wires(names: Iterable[str | None]) -> Network:
    """Signals side by side."""
    blocks = tuple(map(Signal, names))
    n = len(blocks)
    return Network(blocks, zeros(n, n), eye(n), eye(n), (None,) * n, (None,) * n, None)


def with_blocks(network: Network, new: Mapping[int, Network]) -> Network:
    """The diagram with other diagrams in place of some blocks, by number."""
    parts = [new.get(k) or Network.of(block, network.dt) for k, block in enumerate(network.blocks)]
    result = connected(parts, network.inner, network.into, network.out)
    dt = common_time_base([network, result])
    frozen = network.frozen | result.frozen
    return replace(result, inputs=network.inputs, outputs=network.outputs, dt=dt, frozen=frozen)


def common_time_base(parts: Sequence[Network]) -> float | None:
    """The time base of diagrams that are connected: None joins any, and True any period."""
    stated = [(part, part.dt) for part in parts if part.dt is not None]
    if not stated:
        return None
    first, dt = min(stated, key=lambda pair: pair[1] is True)
    for part, own in stated:
        if not same_time_base(own, dt):
            other = "another" if describe(part) == describe(first) else describe(part)
            raise InputError(
                f"{describe(first)} is {describe_time_base(dt)}, but {other} is "
                f"{describe_time_base(own)}; connected systems need one time base, and "
                "G.discretize(dt) samples a continuous model"
            )
    return dt


def in_time_base(network: Network, dt: float | None) -> Network:
    """The diagram in a time base that it joins. With ``dt=True``, its delays counted samples."""
    blocks = network.blocks
    if network.dt is True and dt:
        blocks = tuple(TimeDelay(b.time * dt) if isinstance(b, TimeDelay) else b for b in blocks)
    return replace(network, blocks=blocks, dt=dt)


def check_blocks(network: Network) -> None:
    """Refuse blocks that cannot be in one diagram."""
    first: dict[str, TunableBlock] = {}
    for block in network.blocks:
        if isinstance(block, TunableBlock):
            other = first.setdefault(block.name, block)
            if other.identity != block.identity:
                raise InputError(
                    f"two different tunable blocks are named {block.name!r}; rename one, or use "
                    "the same Tunable in both places"
                )
            if other.shape != block.shape:
                raise InputError(
                    f"the tunable block {block.name!r} is {describe_shape(other.shape)} in one "
                    f"place and {describe_shape(block.shape)} in another"
                )
    for parameter in network.symbols:
        if parameter.name in first:
            raise InputError(f"a parameter and a tunable block are both named {parameter.name!r}")
    for name in {block.name for block in network.uncertainties}.intersection(network.tuned):
        raise InputError(f"an uncertain block and a tunable one are both named {name!r}")
    check_samples(network.delays, network.dt)


def distinct_uncertainties(blocks: Iterable[Uncertainty]) -> tuple[Uncertainty, ...]:
    """Each block once, sorted by name. Two that differ cannot have one name."""
    found: dict[str, Uncertainty] = {}
    for block in blocks:
        if found.setdefault(block.name, block) != block:
            raise InputError(f"two different uncertain blocks are named {block.name!r}; rename one")
    return tuple(found[name] for name in sorted(found))


def check_samples(delays: Iterable[float], dt: float | None) -> None:
    """Refuse a delay that is no whole number of samples."""
    for time in delays if dt else ():
        samples = time / (dt or 1)
        if not abs(samples - np.round(samples)) <= WHOLE * samples < np.inf:
            raise InputError(
                f"a delay of {time:g} is {samples:.10g} samples, but a sampled model takes only "
                "whole ones; build the continuous model with its delay and call "
                "G.discretize(dt), which is exact for any delay"
            )


def describe(network: Network) -> str:
    """A diagram by its signals, for a message."""
    ends = [
        f"{word} {listed(labels)}"
        for word, labels in (("from", network.inputs), ("to", network.outputs))
        if any(labels)
    ]
    return " ".join(["the system", *ends]) if ends else f"a {describe_shape(network.shape)} system"


def listed(names: Iterable[Any], most: int = 12) -> str:
    """Names for a message, each once."""
    shown = [repr(name) for name in dict.fromkeys(names) if name]
    return ", ".join(shown[:most] + ["..."] * (len(shown) > most))


def _product(*matrices: Array) -> Array:
    """numpy multiplies integers slowly, and floats hold these exactly."""
    return functools.reduce(np.matmul, (M.astype(float) for M in matrices)).astype(int)
