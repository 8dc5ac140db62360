"""A piecewise polynomial that nearly solves linear delay equations. Nothing here is proved.

The equations are ``(x', v, y) = matrix @ (x, w) + forcing`` with ``w_k(t) = v_k(t - delays[k])``.
In discrete time x' is the forward difference, and the polynomials count at whole samples only.
Times are integers, in units of `tick`, so that a step can end exactly at a sum of delays.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.linalg import lapack

from ctrlbmi.runtime.arrays import Array

DEGREE = 10
NOISE = 4 * float(np.finfo(float).eps)  # of a residual, relative to its terms
LARGEST = 1e120

_ORDERS = np.arange(DEGREE + 1)
_GAUSS, _GAUSS_WEIGHTS = legendre.leggauss(DEGREE + 1)
_RADAU = np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real).clip(-1, 1)
_DERIVATIVE = np.vstack([chebyshev.chebder(np.eye(DEGREE + 1)), np.zeros(DEGREE + 1)]).round()
_TAYLOR = [np.linalg.matrix_power(_DERIVATIVE, k) / math.factorial(k) for k in _ORDERS[1:]]


class Equations(NamedTuple):
    """The first `order` rows are the states', the next the delays', and the rest the outputs'."""

    matrix: Array
    forcing: Array
    order: int
    delays: tuple[int, ...]
    tick: float
    discrete: bool


class Piece(NamedTuple):
    """Chebyshev coefficients on ``[start, start + width)``, with a column for each of x, v, y."""

    start: int
    width: int
    coefficients: Array


class Weights(NamedTuple):
    """The effect of each row's residual, for its L2 norm and for its largest magnitude."""

    l2: Array
    sup: Array


def equations(matrix: Array, order: int, delays: Sequence[float], discrete: bool) -> Equations:
    """From a matrix whose last column is the forcing, and the delays that are not zero."""
    tick = 1.0
    if not discrete:
        fastest = abs(matrix[:order, :order]).max(initial=1e-30)
        tick = math.ulp(min([1 / fastest, *delays]))
    ticks = tuple(round(delay / tick) for delay in delays)  # exact: the tick is a power of two
    return Equations(matrix[:, :-1], matrix[:, -1], order, ticks, tick, discrete)


def sampled_transfer(system: Equations, slowest: float) -> tuple[Array, Array]:
    """Rates from `slowest` upwards, and the transfer from each row's residual to the outputs.

    It is taken on a ray beside the frequency axis, for rough sizes.
    """
    n, size = system.order, system.matrix.shape[1]
    delays = np.array(system.delays, float) * system.tick
    fastest = 10 * max(abs(np.linalg.eigvals(system.matrix[:n, :n])).max(initial=0), slowest)
    fastest = 2.0 if system.discrete else max(fastest, 1 / delays.min(initial=np.inf))
    rates = np.geomspace(slowest, fastest, 4 + int(2 * abs(math.log10(fastest / slowest))))
    s = rates[:, None] * np.exp(1.3j)
    lags = np.hstack([np.ones((len(s), n)), np.exp(-s * delays)])
    matrices = system.matrix * lags[:, None, :]
    left = np.hstack([np.tile(np.expm1(s) if system.discrete else s, n), np.ones_like(lags[:, n:])])
    G = matrices[:, size:] @ np.linalg.inv(left[:, None] * np.eye(size) - matrices[:, :size])
    return rates, np.concatenate([G, np.tile(np.eye(G.shape[1]), (len(s), 1, 1))], axis=2)


def basis(points: Array) -> Array:
    """The Chebyshev polynomials at points of [-1, 1], along a new last axis."""
    return np.cos(np.arccos(np.minimum(np.maximum(points, -1), 1))[..., None] * _ORDERS)


def rate_matrix(system: Equations, width: int) -> Array:
    """From a piece's coefficients to those of its derivative, or forward difference.

    No term of an entry is negative, so its relative error is a few roundings.
    """
    if not system.discrete:
        return _DERIVATIVE * (2 / (width * system.tick))
    matrix = np.zeros_like(_DERIVATIVE)
    for term in _TAYLOR[::-1]:
        matrix = (matrix + term) * (2 / width)
    return matrix


def march(
    system: Equations, past: list[Piece], weights: Weights, sizes: Array | None = None
) -> Iterator[Piece]:
    """Pieces until they overflow, each with a weighted residual below one, or the rounding so far.

    `past` covers the longest delay and ends at time zero. Steps end at the sums of delays that
    matter, and may be far longer than the delays. If every output outgrows its entry of `sizes`,
    the residuals may grow with them.
    """
    n, pieces, starts = system.order, list(past), [*(piece.start for piece in past), 0]
    step_of = functools.lru_cache(64)(functools.partial(_Step, system, weights))
    channels = {d: np.flatnonzero([d == each for each in system.delays]) for d in system.delays}
    shortest, breaks = DEGREE if system.discrete else 1, set(starts)
    x = past[-1].coefficients[:, :n].sum(axis=0)
    width = proposed = _rounded(max(min(system.delays, default=2**52), shortest))
    rounding = 0.0  # the weighted residual that is let pass, which never falls
    source = None  # the piece whose start, delayed, is where this step is to end
    while True:
        step = step_of(width)
        windows = [_Window(system, pieces, starts, width, *each) for each in channels.items()]
        coefficients, error, misfit, worst, noise = step.solve(x, windows)
        if not (abs(coefficients).max() < LARGEST and error + misfit < math.inf):
            return
        noise = max(noise, rounding)
        error, misfit = (max(each - noise, 0) / max(noise, 1) for each in (error, misfit))
        factor = 0.8 * (error + misfit + 1e-30) ** (-1 / DEGREE)
        if error + misfit <= 1 or width <= shortest:
            pieces.append(Piece(starts[-1], width, coefficients))
            starts.append(starts[-1] + width)
            yield pieces[-1]
            rounding = noise
            if sizes is not None:
                rounding = max(noise, (abs(coefficients[0, -len(sizes) :]) / sizes).min() / 4)
            x, proposed = coefficients[:, :n].sum(axis=0), int(width * min(max(factor, 1), 4))
            if source is not None:
                proposed = 2 * (pieces[source].width if source < len(pieces) - 1 else width)
            if any(starts[-1] - delay in breaks for delay in channels):
                breaks.add(starts[-1])
            width, source = _rounded(max(proposed, shortest)), None
            continue
        joints = [joint for window in windows for joint in window.joints]
        kinks = [joint for joint in joints if starts[joint[1]] in breaks]
        if kinks and misfit > 0.5:
            width, source = min(kinks, key=lambda joint: abs(joint[0] - worst))
            continue
        width, source = _rounded(max(int(width * min(max(factor, 0.1), 0.7)), shortest)), None
        if misfit > 0.5:
            width = max((at for at, _ in joints if width < 4 * at <= 4 * width), default=width)


def _rounded(width: int) -> int:
    """Down to three bits, so that factorizations can be used again."""
    spare = max(width.bit_length() - 3, 0)
    return width >> spare << spare


def _quadrature(lengths: Array, discrete: bool) -> tuple[Array, Array]:
    """Offsets and weights, with a row for each interval."""
    lengths = lengths[:, None]
    offsets, weights = (lengths - discrete) * (_GAUSS + 1) / 2, lengths * _GAUSS_WEIGHTS / 2
    if not discrete:
        return offsets, weights
    few = lengths <= DEGREE + 1
    return (
        np.where(few, np.minimum(_ORDERS, lengths - 1), offsets),
        np.where(few, lengths > _ORDERS, weights),
    )


class _Window:
    """Least squares for the signals of one delay on a step: w is ``known + own @ v``."""

    def __init__(
        self,
        system: Equations,
        pieces: list[Piece],
        starts: list[int],
        width: int,
        delay: int,
        channels: Array,
    ) -> None:
        begin = starts[-1] - delay
        first, last = bisect.bisect(starts, begin) - 1, bisect.bisect_left(starts, begin + width)
        self.channels, self.joints = (
            channels,
            [(starts[k] - begin, k) for k in range(first + 1, last)],
        )
        edges = [0, *(at for at, _ in self.joints), width]
        seen = pieces[first:last]
        spans = [piece.width for piece in seen] + [width] * (width > delay)
        lengths = np.array([b - a for a, b in itertools.pairwise(edges)], float)
        offsets, weights = _quadrature(lengths, system.discrete)
        self.times = offsets + np.array(edges[:-1], float)[:, None]
        offsets[0] += float(begin - starts[first])
        there = basis(offsets * (2 / np.array(spans, float))[:, None] - 1)
        self._here = basis(self.times.ravel() * (2 / width) - 1)
        self._weights, count = weights.ravel() * system.tick, len(seen) * (DEGREE + 1)
        past = np.array([piece.coefficients for piece in seen])[:, :, system.order + channels]
        self._past = (there[: len(seen)] @ past).reshape(count, -1)
        self._now = there[-1] if width > delay else None
        terms = min(width, DEGREE + 1) if system.discrete else DEGREE + 1
        here, fit = self._here[:, :terms], np.zeros(self._here.T.shape)
        weighted = here.T * self._weights
        fit[:terms] = lapack.dposv(weighted @ here, weighted)[1]
        self.known = fit[:, :count] @ self._past
        self.own = None if self._now is None else fit[:, count:] @ self._now

    def misfit(self, w: Array, v: Array, weights: Weights) -> tuple[float, float]:
        """The weighted distance of w from the delayed v, and the time at which it is largest."""
        k = self.channels
        exact = self._past if self._now is None else np.vstack([self._past, self._now @ v[:, k]])
        gaps = abs(self._here @ w[:, k] - exact)
        total = np.sqrt(self._weights @ gaps**2) @ weights.l2[k] + gaps.max(axis=0) @ weights.sup[k]
        return total, self.times.flat[np.argmax(gaps @ (weights.l2[k] + weights.sup[k]))]


class _Step:
    """Radau collocation on a step of one width."""

    def __init__(self, system: Equations, weights: Weights, width: int) -> None:
        n, M = system.order, system.matrix
        self._system, self._sizes, self._l2 = system, abs(M), weights.l2[:n]
        self._delayed = Weights(*(each @ self._sizes[:, n:] for each in weights))
        nodes = _RADAU
        if system.discrete:
            terms = min(width, DEGREE)
            spread = np.round((width - terms) * (_RADAU[:terms] + 1) / 2)
            nodes = 2 * (_ORDERS[:terms] + spread) / width - 1
        terms, self._at_nodes, self._rate = len(nodes), basis(nodes), rate_matrix(system, width)
        self._lift = np.eye(DEGREE + 1, terms, -1)  # polynomials that vanish at the start
        self._lift[0] = -((-1.0) ** _ORDERS[1 : terms + 1])
        self._rows = self._l2 + 1e-30 * self._l2.max(initial=0) + 1e-100  # they guide the pivoting
        values, rates = self._at_nodes @ self._lift, self._at_nodes @ self._rate @ self._lift
        pencil = _kron(rates, np.diag(self._rows)) - _kron(values, self._rows[:, None] * M[:n, :n])
        self._factors = lapack.dgetrf(pencil)[:2] if n else None
        offsets, shares = _quadrature(np.array([float(width)]), system.discrete)
        self._norm = np.sqrt(shares[0] * system.tick)[:, None] * basis(offsets[0] * 2 / width - 1)
        self._noise = NOISE * (weights.l2 * math.sqrt(width * system.tick) + weights.sup)

    def solve(self, x: Array, windows: list[_Window]) -> tuple[Array, float, float, float, float]:
        """Coefficients, weighted errors of x and w, where that of w peaks, and rounding."""
        n, size = self._system.order, self._sizes.shape[1]
        w = np.zeros((DEGREE + 1, size - n))
        own = np.zeros((*w.shape, *w.shape)) if any(e.own is not None for e in windows) else None
        for window in windows:
            w[:, window.channels] = window.known
            if own is not None and window.own is not None:
                own[:, window.channels, :, window.channels] = window.own
        both, rows = self._driven(x, w)
        if own is not None:
            own = own.reshape(w.size, w.size)
            loop = np.eye(w.size) - own @ self._coupling
            w = w + lapack.dgesv(loop, own @ rows[:, n:size].ravel())[2].reshape(w.shape)
            both, rows = self._driven(x, w)
        residual = self._norm @ (self._rate @ both[:, :n] - rows[:, :n])
        error = np.sqrt((residual**2).sum(axis=0)) @ self._l2
        misfits = [window.misfit(w, rows[:, n:size], self._delayed) for window in windows]
        misfit, worst = sum(each for each, _ in misfits), max(misfits, default=(0, 0))[1]
        noise = self._noise @ (self._sizes @ abs(both).sum(axis=0) + abs(self._system.forcing))
        rows[:, :n] = both[:, :n]
        return rows, error, misfit, worst, noise

    def _driven(self, x: Array, w: Array) -> tuple[Array, Array]:
        """The coefficients of (x, w) and of the right-hand side, from x at the start."""
        n, M, forcing = self._system.order, self._system.matrix, self._system.forcing
        both = np.zeros((DEGREE + 1, M.shape[1]))
        both[0, :n], both[:, n:] = x, w
        if self._factors:
            slopes = (self._at_nodes @ both @ M[:n].T + forcing[:n]) * self._rows
            change = lapack.dgetrs(*self._factors, slopes.ravel())[0]
            both[:, :n] += self._lift @ change.reshape(-1, n)
        rows = both @ M.T
        rows[0] += forcing
        return both, rows

    @functools.cached_property
    def _coupling(self) -> Array:
        """From the coefficients of w to those of v."""
        n, M = self._system.order, self._system.matrix[: self._sizes.shape[1]]
        direct = _kron(np.eye(DEGREE + 1), M[n:, n:])
        if not self._factors:
            return direct
        slopes = _kron(self._at_nodes, self._rows[:, None] * M[:n, n:])
        return direct + _kron(self._lift, M[n:, :n]) @ lapack.dgetrs(*self._factors, slopes)[0]


def _kron(first: Array, second: Array) -> Array:
    """numpy's, without its overhead."""
    product = first[:, None, :, None] * second[:, None]
    return product.reshape(len(first) * len(second), first.shape[1] * second.shape[1])
