"""Several tunable blocks as one block-diagonal controller."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import Parametrization
from ctrlbmi.problem.blocks.scales import Scale, scale_of
from ctrlbmi.runtime.arrays import Array


@dataclass(frozen=True)
class Block:
    """A block with `shape` (outputs, inputs). `prefix` goes before its parameters' names.

    Parameters with the same entry of `keys` are one, in whichever blocks they are.
    """

    tunable: Parametrization
    shape: tuple[int, int]
    prefix: str = ""
    keys: Sequence[Any] | None = None


class Combined(Parametrization):
    """The states of all the blocks come first, and then their signals, each in their order."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks, self.dt = tuple(blocks), blocks[0].tunable.dt
        sizes = np.array([(block.tunable.order, *block.shape) for block in blocks])
        self.order, outputs, inputs = map(int, sizes.sum(axis=0))
        self._shape = self.order + outputs, self.order + inputs
        spans = [
            list(map(np.arange, end - size, end))
            for size, end in zip(sizes, sizes.cumsum(axis=0), strict=True)
        ]
        self.states, self.outputs, self.inputs = zip(*spans, strict=True)
        self._entries = [
            np.ix_(np.r_[x, self.order + u], np.r_[x, self.order + y]) for x, u, y in spans
        ]
        numbers: dict[Any, int] = {}
        self.places = []
        for k, block in enumerate(blocks):
            keys = block.keys or [(k, i) for i in range(len(block.tunable.lower))]
            self.places.append(
                np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)
            )
        self._size = len(numbers)
        self.lower = self.joined([block.tunable.lower for block in blocks])
        self.upper = self.joined([block.tunable.upper for block in blocks])
        self._scales: dict[float, list[Scale]] = {}

    def parts(self, theta: Array) -> list[tuple[Parametrization, Array]]:
        """Each block, with its own parameters."""
        return [(b.tunable, theta[own]) for b, own in zip(self.blocks, self.places, strict=True)]

    def split(self, K: System) -> list[System]:
        """The blocks of a controller."""
        orders = (block.tunable.order for block in self.blocks)
        return [
            System.from_matrix(K.matrix[entries], order, K.dt)
            for entries, order in zip(self._entries, orders, strict=True)
        ]

    def matrix(self, theta: Array) -> Array:
        K = np.zeros(self._shape)
        for entries, (tunable, own) in zip(self._entries, self.parts(theta), strict=True):
            K[entries] = tunable.matrix(own)
        return K

    def pull_back(self, theta: Array, gradient: Any) -> Array:
        total = np.zeros(self._size)
        for block, entries, places in zip(self.blocks, self._entries, self.places, strict=True):
            if len(places):
                total[places] += block.tunable.pull_back(theta[places], gradient[entries])
        return total

    def jacobian(self, theta: Array) -> Array:
        total = np.zeros((self._size, *self._shape))
        for block, entries, places in zip(self.blocks, self._entries, self.places, strict=True):
            if len(places):
                total[places[:, None, None], *entries] += block.tunable.jacobian(theta[places])
        return total

    def typical(self, scale: Scale) -> Array:
        return self.joined([tunable.typical(own) for tunable, own in self._with_scales(scale)])

    def sample(self, scale: Scale, rng: np.random.Generator) -> Array:
        return self.joined([tunable.sample(own, rng) for tunable, own in self._with_scales(scale)])

    def fit(self, K: System, scale: Scale, rng: np.random.Generator) -> Array | None:
        return self._joined_if_all(
            [each.fit(K, own, rng) for each, own in self._with_scales(scale)]
        )

    def vary(self, theta: Array, scale: Scale, rng: np.random.Generator) -> Array:
        """Vary one block, and each of the others one time in two."""
        is_varied = rng.random(len(self.blocks)) < 0.5
        is_varied[rng.integers(len(self.blocks))] = True
        every = zip(self._with_scales(scale), self.places, is_varied, strict=True)
        return self.joined(
            [
                each.vary(theta[at], own, rng) if varied else theta[at]
                for (each, own), at, varied in every
            ]
        )

    def revived(self, theta: Array, scale: Scale, rng: np.random.Generator) -> Array | None:
        for (tunable, own), places in zip(self._with_scales(scale), self.places, strict=True):
            if (found := tunable.revived(theta[places], own, rng)) is not None:
                theta = theta.copy()
                theta[places] = found
                return theta
        return None

    def named(self, theta: Array) -> dict[str, Any]:
        return {
            block.prefix + name: value
            for block, places in zip(self.blocks, self.places, strict=True)
            for name, value in block.tunable.named(theta[places]).items()
        }

    def from_named(self, values: Mapping[str, Any]) -> Array | None:
        return self._joined_if_all([self.of_block(k, values) for k in range(len(self.blocks))])

    def of_block(self, index: int, values: Mapping[str, Any]) -> Array | None:
        """One block's parameters, from values by their full names."""
        block = self.blocks[index]
        own = {
            k.removeprefix(block.prefix): v for k, v in values.items() if k.startswith(block.prefix)
        }
        return block.tunable.from_named(own)

    def joined(self, parts: Sequence[Array]) -> Array:
        """The parameters, from each block's. Of a shared one, the first counts."""
        theta = np.zeros(self._size)
        for places, part in reversed(list(zip(self.places, parts, strict=True))):
            theta[places] = part
        return theta

    def _joined_if_all(self, parts: Sequence[Array | None]) -> Array | None:
        found = [part for part in parts if part is not None]
        return self.joined(found) if len(found) == len(parts) else None

    def scales_by_block(self, scale: Scale) -> list[Scale]:
        """From that of the plant with the signals of all the blocks."""
        if scale.omega not in self._scales:
            self._scales[scale.omega] = self._own_scales(scale)
        return self._scales[scale.omega]

    def _with_scales(self, scale: Scale) -> list[tuple[Parametrization, Scale]]:
        tunables = (block.tunable for block in self.blocks)
        return list(zip(tunables, self.scales_by_block(scale), strict=True))

    def _own_scales(self, scale: Scale) -> list[Scale]:
        """The plant that each block sees. An outer one sees it once the inner loops are closed."""
        G = scale.response
        seen: dict[int, Array] = {}
        paths = [np.ix_(y, u) for u, y in zip(self.outputs, self.inputs, strict=True)]
        for _ in self.blocks:
            noise = 1e-13 * abs(G).max()
            new = [
                k for k, path in enumerate(paths) if k not in seen and abs(G[path]).max() > noise
            ]
            seen |= {k: G[paths[k]] for k in new}
            for k in new:
                with contextlib.suppress(np.linalg.LinAlgError):
                    gain = np.linalg.pinv(G[paths[k]], rtol=1e-6) / 2  # at unit loop gain
                    G = G - G[:, self.outputs[k]] @ gain @ G[self.inputs[k]]
        return [scale_of(scale.omega, seen.get(k, 0 * G[path])) for k, path in enumerate(paths)]
