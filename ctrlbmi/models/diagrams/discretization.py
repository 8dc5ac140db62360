"""Exact zero-order-hold discretization, for any delays that lie outside feedback loops.

Between two samples, the states follow a delay-free equation in delayed copies of the states
upstream, driven by piecewise constant inputs. The copies start from values that lie between
earlier samples, and are found in the same way. So every quantity is a finite sum of earlier samples
of the states and inputs. This generalizes the modified z-transform, and repeats no state.
"""

import itertools
from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.linalg import expm, matrix_balance

from ctrlbmi.models.diagrams.closing import delay_system
from ctrlbmi.models.diagrams.leaves import reached
from ctrlbmi.models.diagrams.network import WHOLE, Network
from ctrlbmi.models.diagrams.reading import network_from
from ctrlbmi.models.system import System, describe_time_base
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

TICKS = 10**13  # to a sample: times are counted in whole ticks, so that equal ones compare equal
MOST_TERMS = 2000


@np.errstate(all="ignore")
def discretized(network: Network, dt: float) -> Network:
    """The samples of a continuous diagram whose inputs are held."""
    if network.dt:
        raise InputError(f"the model is already {describe_time_base(network.dt)}")
    if network.free:
        raise InputError(
            f"the model has no value for {network.free[0]!r}; discretize the fixed systems, and "
            "connect the tunable and uncertain ones afterwards, or take its .nominal or .at(...)"
        )
    system, delays, _ = delay_system(network, 0)
    if max(delays, default=0) > dt / WHOLE:
        raise InputError(f"a delay of {max(delays):g} is too many samples of {dt:g}")
    terms, n = _by_delay(system, delays, dt), delays.count(0)
    samples = _Samples(terms, n, dt)
    width = terms[0].shape[1]
    by_lag: dict[int, Array] = defaultdict(lambda: np.zeros(terms[0].shape))
    for lag, M in samples.states(np.arange(n), TICKS).items():
        by_lag[lag][:n] += M
    for delay, M in terms.items():
        read = np.flatnonzero(M[n:, :n].any(axis=0))
        for lag, X in samples.earlier(read, delay).items():
            by_lag[lag][n:] += M[n:, read] @ X
        by_lag[-(-delay // TICKS)][n:, n:width] += M[n:, n:]
    if not all(np.isfinite(M).all() for M in by_lag.values()):
        raise InputError(f"an unstable mode overflows within one sample of {dt:g}")
    return replace(_network(by_lag, n, dt), inputs=network.inputs, outputs=network.outputs)


def _snapped(ticks: int) -> int:
    whole = round(ticks / TICKS) * TICKS
    return whole if abs(ticks - whole) <= WHOLE * ticks else ticks


def _by_delay(system: System, delays: tuple[float, ...], dt: float) -> dict[int, Array]:
    """``[[A, B], [C, D]]`` on the true states, as a sum of matrices that each have one delay."""
    M, late = system.matrix, np.flatnonzero(delays)
    links = system.A != 0
    for k in late:
        if reached(links, links[:, k])[k]:
            raise InputError(
                f"the delay of {delays[k]:g} is inside a feedback loop, whose samples follow no "
                "equation of finite order; discretize the plant, and close the loop afterwards"
            )
    rows, columns = (np.delete(np.arange(size), late) for size in M.shape)
    terms = defaultdict(lambda: np.zeros((len(rows), len(columns))), {0: M[np.ix_(rows, columns)]})
    waiting = {0: M[np.ix_(late, columns)]}  # what reaches the delays' inputs, by its delay so far
    while waiting:
        before = min(waiting)
        inputs = waiting.pop(before)
        for k, signal in zip(late, inputs, strict=True):
            if signal.any():
                after = _snapped(before + max(round(delays[k] / dt * TICKS), 1))
                terms[after] += np.outer(M[rows, k], signal)
                waiting[after] = waiting.get(after, 0) + np.outer(M[late, k], signal)
        _check_count(len(terms))
    return dict(terms)


def _check_count(terms: int) -> None:
    if terms > MOST_TERMS:
        raise InputError("the model has too many paths of different delays to discretize")


class _Samples:
    """States between samples, as matrices on earlier samples of (x, u), by their lag."""

    def __init__(self, terms: dict[int, Array], order: int, dt: float) -> None:
        self._terms, self._n, self._dt = terms, order, dt
        self._width = terms[0].shape[1]
        self._known: dict[tuple[bytes, int], dict[int, Array]] = {}

    def earlier(self, chosen: Array, ticks: int) -> dict[int, Array]:
        """Some states, so long before a sample."""
        lag = -(-ticks // TICKS)
        key = chosen.tobytes(), lag * TICKS - ticks
        if key not in self._known:
            self._known[key] = self.states(chosen, key[1])
        return {lag + own: M for own, M in self._known[key].items()}

    def states(self, chosen: Array, ticks: int) -> dict[int, Array]:
        """Some states, at most a period after a sample."""
        if not ticks or not len(chosen):
            return {0: np.eye(self._width)[chosen]}
        n, copies = self._n, self._copies(chosen)
        place = {node: k for k, node in enumerate((d, i) for d in copies for i in copies[d])}
        size = len(place)
        A = np.zeros((size, size))
        driven: dict[int, Array] = defaultdict(lambda: np.zeros((size, self._width)))
        for (offset, i), k in place.items():
            for delay, M in self._terms.items():
                total = _snapped(offset + delay)
                for j in np.flatnonzero(M[i, :n]):
                    A[k, place[total, j]] += M[i, j]
                if M[i, n:].any():
                    driven[total][k, n:] += M[i, n:]
        values: dict[int, Array] = defaultdict(lambda: np.zeros((size, self._width)))
        for offset, own in copies.items():
            for lag, M in self.earlier(own, offset).items():
                values[lag][[place[offset, i] for i in own]] = M
        steps = sorted({0, ticks, *(d % TICKS for d in driven if d % TICKS < ticks)})
        for start, stop in itertools.pairwise(steps):
            transition, integral = _held(A, (stop - start) / TICKS * self._dt)
            for lag in values:
                values[lag] = transition @ values[lag]
            for delay, B in driven.items():
                values[-((start - delay) // TICKS)] += integral @ B
        return {lag: M[[place[0, i] for i in chosen]] for lag, M in values.items()}

    def _copies(self, chosen: Array) -> dict[int, Array]:
        """The states on which some states depend, by delay."""
        n, copies = self._n, {}
        waiting = {0: np.isin(np.arange(n), chosen)}
        while waiting:
            offset = min(waiting)
            own = reached(self._terms[0][:n, :n].T != 0, waiting.pop(offset))
            copies[offset] = np.flatnonzero(own)
            for delay, M in self._terms.items():
                if delay and (read := M[:n, :n][own].any(axis=0)).any():
                    total = _snapped(offset + delay)
                    waiting[total] = np.logical_or(read, waiting.get(total, False))
            _check_count(sum(map(len, copies.values())) - n)
        return copies


def _held(A: Array, time: float) -> tuple[Array, Array]:
    """The transition matrix and its integral, with the zeros that the pattern of A implies."""
    n = len(A)
    balanced, (scales, _) = matrix_balance(A, permute=False, separate=True)
    both = expm(np.block([[balanced * time, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n]
    pattern = np.array([reached(A != 0, start) for start in np.eye(n, dtype=bool)]).T
    transition, integral = (
        np.where(pattern, M * scales[:, None] / scales, 0) for M in np.hsplit(both, 2)
    )
    integrators = np.flatnonzero(~A.any(axis=0) | ~A.any(axis=1))
    transition[integrators, integrators] = 1
    return transition, integral * time


def _network(by_lag: dict[int, Array], n: int, dt: float) -> Network:
    """One system, closed through a delay for each row or each column of each lag's matrix.

    The delays of one row, or of one column, form a chain, so that no sample is stored twice.
    """
    height, width = by_lag[0].shape
    taps: list[tuple[bool, int, int]] = []  # whether it is of a row, which one, and its lag
    for lag, M in by_lag.items():
        rows, columns = (np.flatnonzero(M.any(axis=axis)) for axis in (1, 0))
        by_rows = len(rows) < len(columns)
        taps += [(by_rows, int(i), lag) for i in (rows if by_rows else columns) if lag]
    taps, k, lags = sorted(taps), len(taps), []
    matrix = np.pad(by_lag[0], (0, k))
    for j, (by_rows, i, lag) in enumerate(taps):
        M, own = (matrix.T, by_lag[lag].T) if by_rows else (matrix, by_lag[lag])
        top, left = len(M) - k, M.shape[1] - k
        follows = j > 0 and taps[j - 1][:2] == (by_rows, i)
        M[:top, left + j], M[top + j, left + j - 1 if follows else i] = own[:, i], 1
        lags.append(lag - taps[j - 1][2] * follows)
    order = [np.r_[:n, size : size + k, n:size] for size in (height, width)]
    return network_from(System.from_matrix(matrix[np.ix_(*order)], n + k, dt), [0] * n + lags)
