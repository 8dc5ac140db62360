"""The interior-point method on the BMIs of a gain: first for stability, and then for a norm.

The plants have no D22, and a gain is the matrix of a controller of some order.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.builders.lyapunov import abscissa_problem
from ctrlbmi.core.bmi import barrier
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.bmi.smooth import Smooth
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array, symmetric_part
from ctrlbmi.runtime.quiet import no_warnings
from ctrlbmi.runtime.run import Run

LAST_GAP = 1e-4  # of the norm, or of the decay rate
SLOWEST = 1e-7  # a gap in the abscissa at which a loop that is still unstable is given up
LYAPUNOV_RADIUS = 1e3  # times the first norm


def stabilizing_gains(
    plants: Sequence[GeneralizedPlant],
    order: int,
    box: tuple[Array, Array],
    K: Array,
    radius: float,
    run: Run,
    *,
    alternating: bool = False,
) -> Iterator[tuple[Array, float]]:
    """Yield gains from K on, each with the decay rate that its Lyapunov matrices show.

    The gains stay within a few times `radius` for as long as that costs little.
    """
    problem, dt = abscissa_problem(plants, order, box), plants[0].dt
    K = barrier.off_the_bounds(K, *box)
    loops = [_loop(plant, order, K).A for plant in plants]
    poles = np.concatenate([np.linalg.eigvals(A) for A in loops])
    worst = np.abs(poles).max() if dt else poles.real.max()
    t = worst + 0.1 * abs(worst) + (0.1 if dt else 1)
    start = np.zeros(len(problem.lower))
    start[: problem.nx] = np.append(K, t)
    for place, A in zip(_places(problem, "X"), loops, strict=True):
        X = _lyapunov(A / t if dt else A - t * np.eye(len(A)), dt)
        start[place] = X * 0.9 * len(X) / X.trace()
    radii = np.full(len(start), 100 * (1 + abs(t)))
    radii[: K.size] = 3 * radius + abs(K).ravel() / barrier.DRIFT
    for each in barrier.follow(Smooth(problem), start, 1.0, radii, run, alternating=alternating):
        decay = -math.log(max(each.value, 1e-9)) / dt if dt else -each.value
        yield each.x[:-1].reshape(K.shape), decay
        if each.central and each.gap < max(SLOWEST, LAST_GAP * abs(each.value - bool(dt))):
            return


def lower_gains(
    problem: Problem,
    plants: Sequence[GeneralizedPlant],
    order: int,
    norm: str,
    K: Array,
    share: float,
    radius: float,
    run: Run,
    *,
    alternating: bool = False,
) -> Iterator[barrier.Iterate]:
    """Yield the iterates on a `gain_problem` with a norm, from a K that meets its requirements.

    The path is joined at this `share` of the first norm.
    """
    smooth, start = Smooth(problem), np.zeros(len(problem.lower))
    start[: K.size] = barrier.off_the_bounds(
        K.ravel(), problem.lower[: K.size], problem.upper[: K.size], 1e-6
    )
    level = first = 0.0
    for place, plant in zip(_places(problem, "X"), plants, strict=True):
        loop = _loop(plant, order, K)
        channel = Channel(norm, tuple(range(plant.nw)), tuple(range(plant.nz)))
        X, first = _lyapunov(loop.A, loop.dt), max(first, channel.measure(loop))
        B, C, D = (np.linalg.norm(M) + 1e-6 for M in (X @ loop.B, loop.C, loop.D))
        start[place], level = X * C / B, max(level, B * C + D)
    gamma = problem.places["gamma"]
    for start[gamma] in level * 2.0 ** np.arange(-10, 3):
        if smooth.is_inside(smooth.variables(start)):
            break
    level = float(start[gamma])
    start[gamma] = 2 * level
    radii = np.full(len(start), LYAPUNOV_RADIUS * max(1, level))
    radii[: K.size] = radius + abs(K).ravel() / barrier.DRIFT
    gap = share * (first if 0 < first < level else level)
    for each in barrier.follow(
        smooth, start, gap, radii, run, excess=level, alternating=alternating
    ):
        yield each
        if each.central and each.gap < LAST_GAP * each.value:
            return


def _places(problem: Problem, letter: str) -> list[Array]:
    return [place for name, place in problem.places.items() if name.startswith(letter)]


def _loop(plant: GeneralizedPlant, order: int, K: Array) -> System:
    return plant.close(System.from_matrix(K, order, plant.dt))


def _lyapunov(A: Array, dt: float) -> Array:
    """The Lyapunov matrix of a stable A, for the identity."""
    I = np.eye(len(A))
    with contextlib.suppress(np.linalg.LinAlgError, ValueError), no_warnings():
        X = solve_discrete_lyapunov(A.T, I) if dt else solve_continuous_lyapunov(A.T, -I)
        return symmetric_part(X)
    return I
