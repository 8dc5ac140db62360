"""The tunable blocks of some diagrams, as one controller."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctrlbmi.models.diagrams import signals
from ctrlbmi.models.diagrams.signals import Diagram
from ctrlbmi.problem.blocks.combined import Block, Combined
from ctrlbmi.problem.blocks.formulas import UserFormula
from ctrlbmi.problem.blocks.parametrization import FreeEntries, Parametrization
from ctrlbmi.problem.blocks.scales import scale_of
from ctrlbmi.problem.blocks.structures import Socket, parametrizations_of
from ctrlbmi.problem.criteria.poles import StableController
from ctrlbmi.problem.diagrams.source import Placement
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

MOST_RESTRICTIONS = 64


@dataclass(frozen=True, eq=False)
class Tunables:
    """`occurrences` are the blocks of `combined`, and ``used[m]`` those of model m, in order."""

    occurrences: tuple[signals.Block, ...]
    used: tuple[tuple[int, ...], ...]
    combined: Combined

    @classmethod
    def of(cls, diagrams: Sequence[Diagram]) -> "Tunables":
        """Blocks with one name have the same parameters, in whichever model they are."""
        found: dict[Any, signals.Block] = {}
        used = []
        for m, diagram in enumerate(diagrams):
            names = [each.name for each in diagram.tunables]
            keys = [
                (name, names[:k].count(name)) if name else (None, (m, k))
                for k, name in enumerate(names)
            ]
            for key, each in zip(keys, diagram.tunables, strict=True):
                first = found.setdefault(key, each)
                if each.name and (repr(first.structure), first.shape) != (
                    repr(each.structure),
                    each.shape,
                ):
                    raise InputError(
                        f"the block {each.name!r} has another structure or size in model {m}"
                    )
            used.append(tuple(map(list(found).index, keys)))
        if not all(used):
            name = f"model {used.index(())}" if len(used) > 1 else "the model"
            raise InputError(
                f"{name} has nothing to tune: put a cb.Tunable block or a cb.Parameter in it"
            )
        blocks = [_block(each, diagrams[0].dt) for each in found.values()]
        _check_parameters(blocks)
        return cls(tuple(found.values()), tuple(used), Combined(blocks))

    @property
    def requirements(self) -> list[StableController]:
        """What the structures themselves ask."""
        pairs = zip(self.occurrences, self.combined.states, strict=True)
        return [
            StableController(states=tuple(states.tolist()))
            for each, states in pairs
            if getattr(each.structure, "_stable", False) and len(states)
        ]

    def placement(self, model: int) -> Placement:
        """Where one model's blocks are."""
        combined = self.combined
        x, u, y = (
            np.concatenate([spans[k] for k in self.used[model]])
            for spans in (combined.states, combined.outputs, combined.inputs)
        )
        rows, columns = np.r_[x, combined.order + u], np.r_[x, combined.order + y]
        return Placement(x, rows, columns, self.pattern[np.ix_(rows, columns)])

    @property
    def pattern(self) -> Array:
        """The entries of the blocks' matrix that are not always zero."""
        combined, rng = self.combined, np.random.default_rng(0)
        shape = sum(map(len, combined.inputs)), sum(map(len, combined.outputs))
        scale = scale_of(1 / (combined.dt or 1), np.ones(shape))
        return np.any([combined.matrix(generic(combined, scale, rng)) for _ in range(2)], axis=0)

    def restricted(self) -> Iterator[Combined]:
        """The blocks; then with free ones made strictly proper or given integrators, fewest first.

        A goal may be finite only for such exact entries, which no search would come upon.
        """
        blocks = self.combined.blocks
        options = {block.prefix: _restrictions(block) for block in blocks}
        choices = itertools.product(*(range(len(each)) for each in options.values()))
        for choice in sorted(itertools.islice(choices, 4096), key=sum)[:MOST_RESTRICTIONS]:
            chosen = {name: options[name][k] for name, k in zip(options, choice, strict=True) if k}
            yield Combined([_with(block, chosen.get(block.prefix)) for block in blocks])


def generic(tunable: Parametrization, scale: Any, rng: np.random.Generator) -> Array:
    """Random parameters, of which none is at a bound by chance."""
    theta, low, high = tunable.sample(scale, rng), tunable.lower, tunable.upper
    step = np.minimum(high - low, abs(theta) + tunable.typical(scale)) * rng.uniform(
        0.1, 0.4, len(theta)
    )
    return np.where(theta <= low, low + step, np.where(theta >= high, high - step, theta))


def _block(occurrence: signals.Block, dt: float) -> Block:
    name, structure, shape = occurrence[:3]
    if name is None:
        return _with(Block(UserFormula(structure, dt), shape), None)
    try:
        tunable = parametrizations_of(structure, Socket(np.ones(shape, bool), dt))[0]
    except InputError as error:
        raise InputError(f"in the block {name!r}, {error}") from None
    return _with(Block(tunable, shape, f"{name}."), None)


def _with(block: Block, tunable: Parametrization | None) -> Block:
    """A `Parameter` is the same number in every block; other parameters, in those of one name."""
    tunable = tunable or block.tunable
    if isinstance(tunable, UserFormula):
        return replace(block, keys=list(tunable.named(tunable.lower)))
    keys = [(block.prefix, k) for k in range(len(tunable.lower))]
    return replace(block, tunable=tunable, keys=keys)


def _check_parameters(blocks: Sequence[Block]) -> None:
    ranges: dict[Any, tuple[float, float]] = {}
    for block in blocks:
        for key, *bounds in zip(
            block.keys or (), block.tunable.lower, block.tunable.upper, strict=True
        ):
            if list(ranges.setdefault(key, (bounds[0], bounds[1]))) != bounds:
                raise InputError(f"two parameters with different bounds are named {key!r}")


def _restrictions(block: Block) -> list[Parametrization]:
    free = block.tunable
    if not isinstance(free, FreeEntries):
        return [free]
    (low, high), k = free.box, free.order
    found: list[Parametrization] = []
    for integrators, is_strict in itertools.product(range(min(k, *block.shape) + 1), (False, True)):
        values = np.full(low.shape, np.nan)
        values[:integrators, :k] = bool(free.dt) * np.eye(integrators, k)
        values[k:, k:] = 0 if is_strict else np.nan
        if not np.any((values < low) | (values > high)):
            box = [np.where(np.isnan(values), side, values) for side in (low, high)]
            found.append(FreeEntries(k, free.dt, box[0], box[1]))
    return found
