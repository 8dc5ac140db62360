"""Members of an uncertain set: a number for each real parameter, and a system for each dynamics."""

from collections.abc import Sequence

import numpy as np

from ctrlbmi.analysis.robust.members import Point
from ctrlbmi.models.system import System, bilinear
from ctrlbmi.proofs.uncertain import Uncertainty


def generic_point(blocks: Sequence[Uncertainty], dt: float) -> Point:
    """A member at no special values, so that none of the model's modes cancels in it."""
    shares = 0.1 + 0.8 * (np.sqrt(np.arange(len(blocks)) + 0.5) % 1)
    return {
        block.name: System.from_matrix(np.full(block.shape, share / max(block.shape)), 0, dt)
        if block.shape
        else float(np.interp(share, (0, 1), (block.lower, block.upper)))
        for block, share in zip(blocks, shares, strict=True)
    }


def random_dynamics(
    shape: tuple[int, int], omega: float, dt: float, rng: np.random.Generator
) -> System:
    """A system of rank one and unit gain, whose phase turns near a frequency."""
    u, v = (
        each / np.linalg.norm(each)
        for each in (rng.normal(size=(shape[0], 1)), rng.normal(size=(1, shape[1])))
    )
    pole = np.tan(min(omega * dt / 2, 1.5)) if dt else omega
    all_pass = System(np.array([[-pole]]), v, 2 * pole * u, -u @ v)
    return bilinear(all_pass, 1, -1, 1, 1, dt) if dt else all_pass


def is_same(first: Point, second: Point, blocks: Sequence[Uncertainty]) -> bool:
    """Whether two members differ by no more than a search resolves."""

    def agree(block: Uncertainty) -> bool:
        a, b = first[block.name], second[block.name]
        if block.shape is None:
            return bool(abs(a - b) <= 1e-4 * (block.upper - block.lower))
        return a.order == b.order and np.allclose(a.matrix, b.matrix, rtol=1e-4, atol=0)

    return all(map(agree, blocks))


def describe_point(point: Point) -> str:
    """A member, for a summary."""
    return ", ".join(
        f"{name} of order {value.order}" if isinstance(value, System) else f"{name} = {value:.5g}"
        for name, value in point.items()
    )
