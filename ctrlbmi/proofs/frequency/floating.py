"""Stability and norms in floating point, for systems too large to expand. Errors are estimated."""

import math
from collections.abc import Callable

import numpy as np

from ctrlbmi.proofs.delayed import Magnitude
from ctrlbmi.proofs.floating import ROUNDING, FloatLoop
from ctrlbmi.proofs.frequency.budget import Undecided
from ctrlbmi.proofs.frequency.scalings import amplified_vectors, best_scaling, scaled_norm
from ctrlbmi.proofs.frequency.sweep import NEAREST, STEP, Sweep, resolving
from ctrlbmi.proofs.given import Matrices
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array

Gains = Callable[[Array, Array], Array]  # from frequencies and the responses there

ACCURACY, LOOSEST = 5e-7, 5e-4  # the relative error that is aimed at, and the most that is accepted
MOST_SCALINGS, MOST_CANDIDATES = 40, 12


def is_stable(sweep: Sweep, rate: float = 0.0) -> bool:
    """Whether every root decays faster than `rate` (per sample, if sampled)."""
    A, delays = sweep.system.A, sweep.delays
    if not len(sweep.lags):
        edge = math.exp(-rate) if sweep.discrete else -rate
        if (answer := _float_loop(sweep).is_stable(edge)) is None:
            raise Undecided
        return answer
    if rate:
        if rate * delays.max() > 300:
            raise Undecided
        A = A * np.exp(rate * np.maximum(delays, sweep.discrete))[:, None]
        A = A + np.diag(rate * (delays == 0) * (not sweep.discrete))
        sweep = Sweep(sweep.system._replace(A=A), delays, sweep.discrete, sweep.budget.deadline)
    return _unstable_roots(sweep) == 0


def _unstable_roots(sweep: Sweep) -> int:
    """By the argument principle, on ``det(I - delays H)`` with its unstable poles moved."""
    m, poles = len(sweep.lags), sweep.cut_poles
    noise = 1e3 * ROUNDING * np.linalg.norm(sweep.system.A) + NEAREST * abs(poles - sweep.discrete)
    poles = poles[(abs(poles) - 1 if sweep.discrete else poles.real) > -noise]
    moved = 0 * poles if sweep.discrete else -abs(poles) - 1e4 * sweep.x[0]

    def logarithms() -> tuple[Array, Array, Array]:
        """That of the determinant; which gaps need no resolving; and the rest of their changes."""
        lag = np.exp(-1j * np.outer(sweep.x, sweep.lags))[:, :, None]
        first = np.log(1 - np.linalg.eigvals(lag * sweep.H[:, :m, :m])).sum(axis=1)
        s, is_small = sweep.points(sweep.x)[:, None], sweep.spread()[0]
        second = np.log((s - poles) / (s - moved)).sum(axis=1)
        is_far = is_small[:-1] & is_small[1:] & sweep.is_coarse()
        change = np.diff(second) + np.diff(first) * ~is_far
        return first, is_far, change.real + 1j * np.angle(np.exp(1j * change.imag))

    def is_too_wide() -> Array:
        is_small = sweep.spread()[0]
        if not (sweep.discrete or is_small[-1]):
            raise Undecided
        is_open = ~(is_small[:-1] & is_small[1:])
        return (is_open & sweep.is_coarse()) | (abs(logarithms()[2]) > 2 * STEP)

    sweep.refine(is_too_wide)
    first, is_far, change = logarithms()
    turned = (change + np.diff(first) * is_far).imag.sum() - first[-1].imag * (not sweep.discrete)
    count = -turned / math.pi
    if not (abs(count - round(count)) < 0.1 and abs(change[0]) < 0.01 and count > -0.5):
        raise Undecided
    return round(count)


def peak(
    sweep: Sweep, limit: Magnitude | None, band: tuple[float, float], period: float
) -> Enclosure:
    """The peak in a band of a stable system's gain over a limit. `period` is 1 if continuous."""
    num, den, is_sampled = limit or ((1.0,), (1.0,), 0)

    def weight(x: Array) -> Array:
        s = np.exp(1j * x) if is_sampled else 1j * x / period
        return np.asarray(abs(np.polyval(den, s) / np.polyval(num, s)))

    def gains(x: Array, G: Array) -> Array:
        return np.asarray(np.linalg.norm(G, 2, axis=(1, 2)) * weight(x))

    corners = np.r_[np.roots(num), np.roots(den)].astype(complex)
    corners = sweep.as_rates(corners) if is_sampled else corners * period
    low, high = band[0] * period, min(band[1] * period, math.pi if sweep.discrete else math.inf)
    sizes = np.r_[abs(corners), low, high]
    sizes = sizes[(sizes > 0) & (sizes < math.inf)]
    first = low or min(sweep.x[0], 1e-4 * sizes.min(initial=math.inf))
    last = high if high < math.inf else max(sweep.x[-1], 1e4 * sizes.max(initial=0))
    if not first <= last:
        raise Undecided
    more = np.geomspace(first, last, int(16 * math.log10(last / first)) + 2)
    sweep.add(resolving(more, corners))
    value, upper, x = _highest(sweep, gains, first, last)
    for end, near in [(first, 2 * first)] * int(low == 0) + [(last, last / 2)] * math.isinf(high):
        ends = np.array([end, near])
        outer, inner = gains(ends, abs(sweep.closed(ends)))
        if outer > 1.2 * inner and outer > 1e-6 * value:  # it may grow without bound
            raise Undecided
    return _vouched(sweep, gains, value, upper, x)


def disk(sweep: Sweep, with_value: bool = True) -> tuple[Enclosure, float]:
    """The peak of ``mu(S - I / 2)`` for a stable S, and its frequency.

    Unless it is asked for `with_value`, the enclosure's lower end is zero.
    """
    D = sweep.system.D
    half, scalings, reached = np.eye(len(D)) / 2, [np.ones(len(D))], 0.0

    def gains(x: Array, M: Array) -> Array:
        values, is_open = np.full(len(M), np.inf), np.ones(len(M), bool)
        for d in scalings[::-1]:
            sweep.budget.spend(0)
            values[is_open] = np.minimum(values[is_open], scaled_norm(M[is_open], d))
            is_open = values > 0.9 * reached
        return values

    for count in range(MOST_SCALINGS):
        value, upper, x = _highest(sweep, gains, sweep.x[0], sweep.x[-1], half)
        M = sweep.closed(np.array([x]))[0] - half
        scalings += [best_scaling(M)] * (len(D) > 1)
        reached = max(reached, float(scaled_norm(M, scalings[-1])))
        if value <= reached * (1 + (ACCURACY if count < 10 else LOOSEST)):
            upper = _vouched(
                sweep, gains, float(scaled_norm(M, scalings[-1])), upper, x, half
            ).upper
            vectors = amplified_vectors(M) if with_value else []
            ratios = (abs(M @ v)[v != 0] / abs(v[v != 0]) for v in vectors)
            return Enclosure(float(max(map(min, ratios), default=0.0)), upper), x
    raise Undecided


def h2_norm(sweep: Sweep) -> Enclosure:
    """A stable system's H2 norm; with delays, by adaptive Gauss quadrature."""
    m, (outputs, inputs) = len(sweep.lags), sweep.system.D.shape
    if not sweep.discrete and sweep.system.D.any():
        return Enclosure(math.inf, math.inf)
    if not m:
        value, error = _float_loop(sweep).h2_norm(range(inputs), range(outputs))
        return _with_error(value, value, error)
    nodes, weights = np.polynomial.legendre.leggauss(4)

    def squares(x: Array) -> Array:
        return np.asarray(np.sum(abs(sweep.closed(x.ravel())) ** 2, axis=(1, 2)).reshape(x.shape))

    def integrals(low: Array, high: Array) -> Array:
        radius = (high - low) / 2
        return np.asarray(
            squares((low + radius)[:, None] + np.outer(radius, nodes)) @ weights * radius
        )

    ends = np.r_[0, resolving(np.geomspace(sweep.x[0], sweep.x[-1], 60), np.zeros(0)), sweep.x[::4]]
    low, high = np.unique(ends)[:-1], np.unique(ends)[1:]
    tail = 0.0 if sweep.discrete else float(squares(high[-1:])[0] * high[-1])
    whole, total, error, points = integrals(low, high), tail, tail, 0
    while len(low):
        middle = (low + high) / 2
        low, high = np.r_[low, middle], np.r_[middle, high]
        halves = integrals(low, high)
        change = np.tile(abs(halves.reshape(2, -1).sum(axis=0) - whole), 2)
        points += 4 * len(low)
        is_done = (change <= ACCURACY / 10 * (total + halves.sum())) | (points > 20_000)
        total, error = total + halves[is_done].sum(), error + change[is_done].sum()
        low, high, whole = low[~is_done], high[~is_done], halves[~is_done]
    x = sweep.x[np.argmax(np.sum(abs(sweep.closed(sweep.x, sweep.H)) ** 2, axis=(1, 2)) * sweep.x)]
    share = response_error(sweep, x) / math.sqrt(squares(np.array([x]))[0] + 1e-300)
    value = math.sqrt(total / math.pi)
    return _with_error(value, value, value * (error / (2 * total + 1e-300) + share))


def response_error(sweep: Sweep, x: float) -> float:
    """About how far the response at a frequency may be off, in norm."""
    again, error = sweep.directly(x)
    return float(np.linalg.norm(abs(sweep.closed(np.array([x]))[0] - again) + error))


def _highest(
    sweep: Sweep, gains: Gains, first: float, last: float, offset: Array | float = 0.0
) -> tuple[float, float, float]:
    """The peak for the response less `offset`, a bound with the unresolved gaps, and its place."""
    m = len(sweep.lags)

    def on_grid() -> Array:
        is_inside = (sweep.x >= first) & (sweep.x <= last)
        return np.where(is_inside, gains(sweep.x, sweep.closed(sweep.x, sweep.H) - offset), -1)

    def unresolved() -> Array:
        is_small, spread = sweep.spread()
        bound = gains(sweep.x, sweep.H[:, m:, m:] - offset) + gains(sweep.x, spread)
        bound = np.where(is_small, bound, np.inf)
        is_inside = (sweep.x[:-1] >= first) & (sweep.x[1:] <= last)
        return np.where(is_inside & sweep.is_coarse(), np.maximum(bound[:-1], bound[1:]), 0)

    if m:
        sweep.refine(lambda: unresolved() > on_grid().max() * (1 + LOOSEST / 2))
    values = on_grid()
    is_peak = (values >= np.r_[-1, values[:-1]]) & (values >= np.r_[values[1:], -1])
    chosen = np.flatnonzero(is_peak & (values >= 0.9 * values.max()))
    chosen = chosen[np.argsort(-values[chosen])[: MOST_CANDIDATES * (1 + 10 * bool(m))]]
    low = np.maximum(sweep.x[np.maximum(chosen - 1, 0)], first)
    high = np.minimum(sweep.x[np.minimum(chosen + 1, len(values) - 1)], last)
    for step in range(8):
        grid = np.linspace(low, high, 9, axis=1)
        found = gains(grid.ravel(), sweep.closed(grid.ravel()) - offset).reshape(grid.shape)
        rows = np.flatnonzero(found.max(axis=1) >= found.max() * (1 - 0.1 / 16**step))
        k = found[rows].argmax(axis=1)
        low, high = grid[rows, np.maximum(k - 1, 0)], grid[rows, np.minimum(k + 1, 8)]
    row = np.argmax(found.max(axis=1))
    if not found[row].min() >= found.max() * (1 - 1e-3):
        raise Undecided
    rest = float(unresolved().max(initial=0)) if m else 0.0
    return float(found.max()), max(float(found.max()), rest), float(grid.flat[np.argmax(found)])


def _vouched(
    sweep: Sweep, gains: Gains, value: float, upper: float, x: float, offset: Array | float = 0.0
) -> Enclosure:
    """The enclosure, if the gain at its peak is the same from the matrices as given."""
    again, error = sweep.directly(x)
    gain, rounding = gains(np.array([x, x]), np.array([again - offset, error]))
    return _with_error(value, upper, abs(gain - value) + rounding)


def _with_error(value: float, upper: float, error: float) -> Enclosure:
    if not error <= LOOSEST / 2 * value < math.inf:
        raise Undecided
    return Enclosure(value, float(upper + max(2 * error, 2 * ACCURACY * value)))


def _float_loop(sweep: Sweep) -> FloatLoop:
    return FloatLoop(sweep.system, Matrices(*[np.zeros((0, 0))] * 4), sweep.discrete)  # type: ignore[arg-type]


def refined_poles(sweep: Sweep, count: int) -> Array:
    """The poles; with delays, the rightmost, by Newton's method on ``det(I - delays H)``."""
    m, guesses = len(sweep.lags), sweep.as_rates(sweep.poles)
    if not m:
        return sweep.poles
    guesses = guesses[guesses.imag >= 0]
    s = first = guesses[np.argsort(-guesses.real)[:count]]

    def determinant(s: Array) -> Array:
        lag = np.exp(-np.outer(s, sweep.lags))[:, :, None]
        return np.asarray(np.linalg.det(np.eye(m) - lag * sweep.cut(-1j * s)[:, :m, :m]))

    is_moved = abs(s) * sweep.lags.max() > 3  # below that the approximation is right to rounding
    s = s[
        is_moved
        & (
            abs(s[:, None] - sweep.as_rates(sweep.cut_poles)).min(axis=1, initial=np.inf)
            > 1e-9 * abs(s)
        )
    ]
    kept, start = first[~np.isin(first, s)], s
    for _ in range(12):
        value, h = determinant(s), 1e-9 * abs(s)
        step = value * h / (determinant(s + h) - value)
        s = np.where(abs(s - step - start) * sweep.lags.max() < 30, s - step, s)
    s = s[abs(step) <= 1e-8 * abs(s)]
    s = s[~np.triu(abs(s[:, None] - s) <= 1e-8 * abs(s), 1).any(axis=0)]
    found = np.r_[kept, s]
    found = np.r_[found, found[found.imag != 0].conj()]
    return np.exp(found) if sweep.discrete else found
