"""A piecewise polynomial continued to infinite time by the modes that are left in it.

The modes and their weights are guesses in floating point. The error of the continuation is proved.
"""

import bisect
import contextlib
import math
from typing import NamedTuple

import numpy as np
from flint import acb, arb

from ctrlbmi.proofs.arithmetic import LEAST_BITS, precision
from ctrlbmi.proofs.frequency.poles import pade_poles
from ctrlbmi.proofs.responses.bounds import EPS, SLACK, TINY
from ctrlbmi.proofs.responses.collocation import DEGREE, Equations, Piece, basis
from ctrlbmi.proofs.responses.gains import Gains
from ctrlbmi.proofs.responses.residuals import SERIES_ERROR, chebyshev, nodes
from ctrlbmi.runtime.arrays import Array

MOST_MODES, MOST_NEWTON_STEPS = 40, 12
FITTED_PIECES, MOST_TERMS = 40, 20_000
DEAD = 50.0  # a mode is gone after this many time constants


class Tail(NamedTuple):
    """The real part of ``exp(rates t) @ shapes``, from the end of the last piece on.

    A shape has an entry for each of x, v and y.
    """

    rates: Array
    shapes: Array


def no_tail(model: Equations) -> Tail:
    """The continuation by zero."""
    return Tail(np.zeros(0, complex), np.zeros((0, len(model.matrix)), complex))


def fitted_tail(model: Equations, pieces: list[Piece], costs: Array) -> Tail:
    """The slow modes that fit the last pieces best, with each column weighted by its cost."""
    end, window = pieces[-1].start + pieces[-1].width, _window(model, pieces)
    modes = _slow_modes(model, DEAD / (end * model.tick))
    if not len(modes.rates) or len(window) * len(modes.rates) > MOST_TERMS:
        return no_tail(model)
    chosen = window[:: 1 + len(window) // FITTED_PIECES] + pieces[-FITTED_PIECES:]
    widths = np.array([piece.width for piece in chosen], float)
    shares = nodes(widths, model.discrete)[0][:, ::3]
    times = (
        np.array([piece.start - end for piece in chosen], float)[:, None] + shares * widths[:, None]
    )
    values = basis(2 * shares - 1) @ np.array([piece.coefficients for piece in chosen]) * costs
    waves = np.exp(times.reshape(-1, 1, 1) * model.tick * modes.rates) * (modes.shapes * costs).T
    columns = np.concatenate([waves.real, -waves.imag], axis=2).reshape(values.size, -1)
    norms = np.linalg.norm(columns, axis=0).reshape(2, -1).max(axis=0) + TINY
    if not np.isfinite(norms).all():
        return no_tail(model)
    real, imag = np.split(np.linalg.lstsq(columns / np.tile(norms, 2), values.ravel(), 1e-11)[0], 2)
    return Tail(modes.rates, modes.shapes * ((real + 1j * imag) / norms)[:, None])


def tail_error(model: Equations, pieces: list[Piece], tail: Tail, gains: Gains) -> float:
    """What the continuation adds to the output's error, from the end of the last piece on.

    The states jump to it, the delayed signals differ from it for one more delay, and the modes
    leave residuals of their own.
    """
    n, size, (rates, shapes) = model.order, model.matrix.shape[1], tail
    window, end = _window(model, pieces), pieces[-1].start + pieces[-1].width
    coefficients = np.array([piece.coefficients for piece in window])
    shares, factors = nodes(np.array([piece.width for piece in window], float), model.discrete)
    with precision(LEAST_BITS):
        exact, tick = [acb(rate) for rate in rates.tolist()], arb(model.tick)
        times = [
            (arb(piece.width) * share + (piece.start - end)) * tick
            for piece, row in zip(window, shares.tolist(), strict=True)
            for share in row
        ]
        waves = _exponentials(exact, times).reshape(*shares.shape, len(rates))
        lags = _exponentials(exact, [-delay * tick for delay in model.delays]).T
        slopes = np.array([complex(p.expm1()) for p in exact]) if model.discrete else rates

    # The shares are off by 2 EPS at most. Between the nodes, a mode leaves its interpolant.
    spans = np.outer([piece.width * model.tick for piece in window], abs(rates))
    between = (spans / 2) ** (DEGREE + 1) / math.factorial(DEGREE + 1) * 2.0 ** (2 - DEGREE)
    rounding = (len(rates) + 4 + 4 * spans) * EPS * factors[:, None]
    gaps = abs(chebyshev(2 * shares - 1) @ coefficients - (waves @ shapes).real).max(axis=1)
    gaps = factors[:, None] * (gaps + SERIES_ERROR @ abs(coefficients))
    gaps += (abs(waves[:, 0]) * (rounding + between * (factors[:, None] > 1))) @ abs(shapes)
    jumps = abs(coefficients[-1].sum(axis=0) - shapes.real.sum(axis=0))
    jumps += SERIES_ERROR @ abs(coefficients[-1]) + len(rates) * EPS * abs(shapes).sum(axis=0)

    left = np.hstack([shapes[:, :n] * slopes[:, None], shapes[:, n:]])
    right = np.hstack([shapes[:, :n], shapes[:, n:size] * lags])
    own = abs(left - right @ model.matrix.T)
    own += (size + 8) * EPS * (abs(left) + abs(right) @ abs(model.matrix).T)
    lengths = np.sqrt(model.discrete - 0.5 / rates.real)  # the L2 norm of a mode is at most this
    total = lengths @ own @ gains.weights.l2 + own.sum(axis=0) @ gains.weights.sup
    total += gains.costs(model) @ (np.concatenate([jumps[:n], gaps.max(axis=0)[n:]]) + TINY)
    return float(total) * SLACK if np.all(rates.real < 0) and total >= 0 else math.inf


def _window(model: Equations, pieces: list[Piece]) -> list[Piece]:
    """The pieces that still act on the future."""
    begin = pieces[-1].start + pieces[-1].width - max(model.delays, default=1)
    return pieces[bisect.bisect(pieces, begin, key=lambda piece: piece.start) - 1 :]


def _exponentials(rates: list[acb], times: list[arb]) -> Array:
    """With a row for each time, and each within EPS of its modulus."""
    balls = [(rate * time).exp() for time in times for rate in rates]
    floats = [complex(z) if z.rel_accuracy_bits() > 64 else math.nan for z in balls]
    return np.array(floats, complex).reshape(len(times), len(rates))


def _slow_modes(model: Equations, fastest: float) -> Tail:
    """Those that decay more slowly than `fastest`, by Newton's method from Pade approximations."""
    n, size = model.order, model.matrix.shape[1]
    M, is_state = model.matrix[:size], np.arange(size) < n
    delays = np.append(np.zeros(n), np.array(model.delays, float) * model.tick)
    guesses = pade_poles(M + model.discrete * np.diag(is_state), delays, model.discrete)
    guesses = np.log(guesses + 0j) if model.discrete else guesses
    guesses = guesses[(guesses.imag >= 0) & (guesses.real > -fastest)]
    rates, shapes = [], []
    for k, rate in enumerate(guesses[np.argsort(-guesses.real)][:MOST_MODES]):
        shape = np.cos((k + 1) * np.arange(1, size + 1)) + 0j
        with contextlib.suppress(np.linalg.LinAlgError):  # at the root itself
            for step in range(MOST_NEWTON_STEPS):
                lagged = M * np.exp(-rate * delays)
                own = np.where(is_state, np.expm1(rate) if model.discrete else rate, 1)
                slope = lagged * delays + np.diag(is_state * np.exp(rate * model.discrete))
                image = np.linalg.solve(np.diag(own) - lagged, slope @ shape)
                rate -= (step > 0) / np.vdot(shape, image)
                shape = image / np.linalg.norm(image)
        if -fastest < rate.real < 0 and np.isfinite(shape).all():
            rates.append(rate)
            shapes.append([*shape, model.matrix[-1] @ (shape * np.exp(-rate * delays))])
    return Tail(np.array(rates, complex), np.array(shapes, complex).reshape(-1, size + 1))
