"""Step and impulse responses with true delays, in plain floating point, for figures."""

import itertools
import math
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.linalg import expm

from ctrlbmi.models.balancing import state_scales
from ctrlbmi.models.system import System
from ctrlbmi.proofs.responses.collocation import (
    DEGREE,
    Equations,
    Piece,
    Weights,
    basis,
    equations,
    march,
    sampled_transfer,
)
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

POINTS = 1500
TOLERANCE = 2e-6  # of one step, relative to the output's size
MOST_STEPS = 20_000
LARGEST, MOST_GROWTH = 1e100, 1e9


def response(
    system: System,
    delays: tuple[float, ...],
    column: int,
    horizon: float,
    signal: Literal["step", "impulse"] = "step",
) -> tuple[Array, Array]:
    """The response to a unit step or impulse at one input.

    Parameters
    ----------
    system : System
    delays : tuple of float
        One for each state: zero, or the delay that the state stands for (in samples if sampled).
    column : int
        The input.
    horizon : float
        The last time. A response ends sooner if it passes 1e100. With delays it also does once it
        has grown by about 1e9, or after 20,000 steps.
    signal : {"step", "impulse"}
        A sampled impulse has height 1 / dt. In continuous time, impulses that reach an output
        directly are left out.

    Returns
    -------
    times : ndarray
        About 1500, rising, and closer together where the response is fast. A jump has a point on
        each side. A sampled system gives its samples, thinned if there are more.
    outputs : ndarray
        A row for each time.

    Examples
    --------
    An integrator in a loop with a delay of one second:

    >>> A, B = np.array([[0.0, 1], [-1, 0]]), np.array([[0.0], [1]])
    >>> loop = System(A, B, np.array([[1.0, 0]]), np.zeros((1, 1)))
    >>> times, outputs = response(loop, (0, 1.0), 0, 3.0)
    >>> print(times[-1], outputs[-1].round(4))
    3.0 [1.5]
    """
    if not 0 < horizon < math.inf:
        raise InputError(f"the horizon must be a positive time, not {horizon!r}")
    if signal not in ("step", "impulse"):
        raise InputError(f"signal must be 'step' or 'impulse', not {signal!r}")
    system, lags = system.channel([column], range(len(system.C))), np.array(delays, float)
    if signal == "impulse":
        system, lags = _differentiated(system, lags)
    system, lags = _connected(system, lags)
    if system.order:
        d = state_scales(system)
        system = replace(
            system, A=system.A * d / d[:, None], B=system.B / d[:, None], C=system.C * d
        )
    period = float(system.dt) or 1.0
    end = math.floor(horizon / period * (1 + 1e-12)) if system.dt else horizon
    with np.errstate(all="ignore"):
        times, outputs = _with_delays(system, lags, end) if lags.any() else _rational(system, end)
        kept = np.logical_and.accumulate((abs(outputs) < LARGEST).all(axis=1))
    return times[kept] * period, outputs[kept]


def _differentiated(system: System, lags: Array) -> tuple[System, Array]:
    """A system whose step response is this one's impulse response."""
    A, B, C, D, n = system.A, system.B, system.C, system.D, system.order
    if system.dt:  # one more state holds the last input
        B, D = B / system.dt, D / system.dt
        matrix = np.block([[A, -B, B], [np.zeros((1, n + 1)), np.ones((1, 1))], [C, -D, D]])
        return System.from_matrix(matrix, n + 1, system.dt), np.append(lags, 0)
    late = lags > 0  # copies of the delays carry the impulses, integrated, to the states
    direct = np.hstack([A[:, late], B])
    into = np.vstack([A, C])[:, ~late] @ direct[~late]
    copies = np.hstack([np.zeros((late.sum(), n)), direct[late]])
    matrix = np.vstack([np.hstack([A, into[:n]]), copies, np.hstack([C, into[n:]])])
    return System.from_matrix(matrix, n + late.sum(), 0), np.append(lags, lags[late])


def _connected(system: System, lags: Array) -> tuple[System, Array]:
    """The states on a path from the input to an output, with the delays last."""
    links, reached, seen = system.A != 0, system.B.any(axis=1), system.C.any(axis=0)
    for _ in range(system.order):
        reached, seen = reached | links @ reached, seen | seen @ links
    k = np.flatnonzero(reached & seen)
    k = k[np.argsort(lags[k] > 0, kind="stable")]
    return System(system.A[np.ix_(k, k)], system.B[k], system.C[:, k], system.D, system.dt), lags[k]


def _rational(system: System, end: float) -> tuple[Array, Array]:
    """By transition matrices, on steps that double until they reach the spacing of the grid."""
    A, B, n = system.A, system.B, system.order
    size = abs(B).max(initial=0) / (abs(A).max(initial=0) + 1 / max(end, 1e-100)) or 1.0
    M = np.block([[A, B / size], [np.zeros((1, n)), np.full((1, 1), bool(system.dt))]])
    if system.dt:
        doublings = max(math.ceil(math.log2(max(end, 1) / (1.4 * POINTS))), 0)
        step, transition = 1.0, M
    else:
        doublings = math.ceil(math.log2(1 + 8 * abs(A).sum(axis=1).max(initial=0) * end / POINTS))
        step = end / POINTS / 2**doublings
        transition = expm(M * step)
    counts = [32] + [16] * (doublings - 1) if doublings else []
    counts.append((end // 2**doublings if system.dt else POINTS) - 16 * bool(doublings))
    times, states = [np.zeros(1)], [np.append(np.zeros(n), size)]
    for count in counts:
        times.append(times[-1][-1] + step * np.arange(1, count + 1))
        for _ in range(int(count)):
            states.append(transition @ states[-1])
        step, transition = 2 * step, transition @ transition
    grid = np.concatenate(times)
    if not system.dt:
        grid[-1] = end
    elif grid[-1] < end:
        states.append(np.linalg.matrix_power(M, int(end - grid[-1])) @ states[-1])
        grid = np.append(grid, end)
    return grid, np.array(states) @ np.hstack([system.C, system.D / size]).T


def _with_delays(system: System, lags: Array, end: float) -> tuple[Array, Array]:
    """By collocation, with steps chosen for their effect on the outputs."""
    n, matrix = int((lags == 0).sum()), system.matrix.astype(float)
    matrix[:n, :n] -= bool(system.dt) * np.eye(n)
    model = equations(matrix, n, lags[n:].tolist(), bool(system.dt))
    rates, G = sampled_transfer(model, 1 / (end or 1))
    sizes = abs(G @ model.forcing).max(axis=0)
    gains = abs(G / np.where(sizes > 0, TOLERANCE * sizes, np.inf)[:, None]).max(axis=1)
    l2, sup = (gains * np.sqrt(rates)[:, None]).max(axis=0), gains.max(axis=0)
    l2[system.order :], sup[:n] = 0, 0
    rest = Piece(-max(model.delays), max(model.delays), np.zeros((DEGREE + 1, len(matrix))))
    steps = itertools.islice(march(model, [rest], Weights(l2, sup), sizes), MOST_STEPS)
    pieces = []
    for piece in steps:
        pieces.append(piece)
        has_diverged = abs(piece.coefficients[0, system.order :]) > MOST_GROWTH * sizes
        if (piece.start + piece.width) * model.tick > end or has_diverged[sizes > 0].any():
            break
    return _sampled(model, pieces, end)


def _sampled(model: Equations, pieces: list[Piece], end: float) -> tuple[Array, Array]:
    """The outputs on an even grid, at both ends of each piece, and within the short ones."""
    starts, widths = (np.array([piece[k] for piece in pieces], float) * model.tick for k in (0, 1))
    end = min(end, starts[-1] + widths[-1] - model.discrete)
    inner = min(12, POINTS // len(pieces))
    shares = np.arange(inner) / max(inner, 1)
    parts = [np.linspace(0, end, POINTS), (starts[:, None] + widths[:, None] * shares).ravel()]
    if inner:
        parts.append(starts[1:] - 1 if model.discrete else starts[1:] * (1 - 1e-12))
    times = np.concatenate(parts)
    times = np.unique(np.round(times) if model.discrete else times)
    times = times[times <= end]
    k = np.searchsorted(starts, times, side="right") - 1
    outputs = np.array([piece.coefficients[:, model.matrix.shape[1] :] for piece in pieces])
    return times, (basis(2 * (times - starts[k]) / widths[k] - 1)[:, None] @ outputs[k])[:, 0]
