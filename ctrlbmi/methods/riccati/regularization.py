"""Small extra errors and disturbances that make a singular plant regular.

The regularized plant's norm is at least the plant's under any controller. So its controllers
serve, but its optimum is no lower bound. The heavier the weights, the slower the controller.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ctrlbmi.methods.riccati.control_problem import ControlProblem
from ctrlbmi.models.conditioning import in_continuous_time
from ctrlbmi.models.extended import floats
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.runtime.arrays import Array

SLOW = 1e-4  # zeros nearer than this to the axis, on a conditioned plant, are worth moving


class Weights(NamedTuple):
    """Errors on u, y, x and on what u does to z at once; then their duals, as disturbances."""

    control: Array
    filter: Array

    @classmethod
    def of(cls, feedthrough: float, loop: float = 0.0, state: float = 0.0) -> "Weights":
        """The same weights for control and filter."""
        return cls(*np.array([[feedthrough, loop, state, 0.0]] * 2))


def regularized(plant: GeneralizedPlant, weights: Weights | Array) -> GeneralizedPlant:
    """The plant with the extra errors and disturbances."""
    n, extra = plant.order, []
    for view, (feedthrough, loop, state, slope) in zip((plant, plant.dual), weights, strict=True):
        C2 = view.blocks["C2"]
        lengths = np.linalg.norm(floats(C2), axis=1, keepdims=True)
        measured = C2 * (loop / np.where(lengths > 0, lengths, 1))
        direct = view.blocks["C1"] @ view.blocks["B2"] if slope else np.zeros((0, view.ncon))
        direct = direct * (slope / (np.linalg.norm(floats(direct)) or 1))
        rows = block_diag(
            np.vstack([state * np.eye(n), measured]),
            np.vstack([feedthrough * np.eye(view.ncon), direct]),
        )
        extra.append(rows[floats(rows).any(axis=1)])
    for rows in extra:
        b = plant.blocks
        plant = plant.with_blocks(
            C1=np.vstack([b["C1"], rows[:, :n]]),
            D12=np.vstack([b["D12"], rows[:, n:]]),
            D11=np.vstack([b["D11"], np.zeros((len(rows), plant.nw))]),
        ).dual
    return plant


def patterns(plant: GeneralizedPlant) -> list[Array]:
    """Which weights to use, as arrays of 0 and 1: first those that a float plant is seen to need.

    A weight on u mends a singular D12 and zeros on the axis. One on y moves the zeros that hidden
    modes put there, and leaves alone the slow states of a weighting filter, which a weight on
    every state would drive. Where some controls act on z later than others, a weight on z's slope
    keeps the quick ones from getting the tiny weight that the late ones need.
    """
    needed = np.zeros((2, 4))
    plant = in_continuous_time(plant).plant
    for row, view in zip(needed, (plant, plant.dual), strict=True):
        try:
            riccati = ControlProblem(view)
            row[0] = not riccati.regular
            row[3] = view.ncon > 1 and view.order - riccati.basis.shape[1] > view.ncon
            found = riccati.solve(np.inf)
            is_slow = found.margin < SLOW or found.error > 1e-6
        except np.linalg.LinAlgError:
            is_slow = True
        row[:2] = np.maximum(row[:2], is_slow)
    options = [needed, np.array(Weights.of(1, 1)), np.array(Weights.of(1, 0, 1e-3))]
    return options[np.array_equal(needed, options[1]) :]


def heaviest(pattern: Array, passes: Callable[[Array], bool], deepest: float) -> Iterator[Array]:
    """Yield about the heaviest weights of a pattern that pass, down to ``10**-deepest``.

    All are lowered together until they pass, and then each is raised alone. The second yield is
    from before that, for a caller whom the first did not suit.
    """
    if not pattern.any():
        yield from [pattern] * passes(pattern)
        return
    failed, depth = 0.0, 1.0
    while not passes(pattern * 10**-depth):
        if depth >= deepest:
            return
        failed, depth = depth, min(depth + 1 + depth // 4, deepest)
    while depth - failed > 0.5:
        middle = (depth + failed) / 2
        failed, depth = (failed, middle) if passes(pattern * 10**-middle) else (middle, depth)
    depths, places = np.full(pattern.shape, depth), np.argwhere(pattern)
    for place in map(tuple, places if len(places) > 1 and depth > 2 else ()):
        failed, stride = 0.0, 1.0
        while depths[place] - failed > 1.1 * min(stride, 1):
            trial = depths.copy()
            trial[place] = max(depths[place] - stride, (depths[place] + failed) / 2)
            if passes(pattern * 10**-trial):
                depths, stride = trial, 3 * stride
            else:
                failed = trial[place]
    yield pattern * 10**-depths
    if np.any(depths < depth):
        yield pattern * 10**-depth
