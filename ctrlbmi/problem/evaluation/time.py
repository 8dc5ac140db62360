"""A loop's step or impulse response from its modal form, its extremes and their gradients."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ctrlbmi.analysis.modes import Modes
from ctrlbmi.analysis.peaks import local_maxima
from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.runtime.arrays import Array

ILL_CONDITIONED, NUDGE = 1e6, 1e-7  # repeated poles are parted by changing A by this share
RIVALS, ZOOMS = 8, 3
NINE = np.linspace(0, 1, 9)


class TimeResponse:
    """Some outputs of a stable loop, after a unit step or impulse in one input."""

    def __init__(self, loop: Loop, column: int, outputs: Sequence[int], signal: str) -> None:
        self.loop, self._signals, self._is_step = loop, ([column], outputs), signal == "step"
        system, modes = loop.system.channel([column], outputs), loop.modes
        self.dt, self._D = float(system.dt), system.D[:, 0]
        if not _condition(modes) < ILL_CONDITIONED:
            A = system.A - bool(self.dt) * np.eye(system.order)
            sizes = np.linalg.norm(A, axis=1) + 1e-300
            noise = np.cos(np.arange(A.size) ** 2.0).reshape(A.shape)
            modes = Modes(system.A + NUDGE * np.minimum(sizes, sizes[:, None]) * noise)
        self._V, self._W = modes.vectors
        self._poles = np.where(modes.poles == 0, 1e-30, modes.poles)
        self._rates = continuous_poles(self._poles, self.dt)
        self._C, self._B = system.C @ self._V, self._W @ system.B[:, 0]
        self._residues = (self._C * self._B).T
        self._direct = 1.0 if self._is_step else 0.0

    def _modal(self, times: Array) -> Array:
        """Each mode's own response, with a row for each time."""
        exponents = times[:, None] * self._rates
        if self._is_step:
            return np.expm1(exponents) / (self._poles - bool(self.dt))
        if not self.dt:
            return np.exp(exponents)
        return (
            np.exp(np.maximum(times - self.dt, 0)[:, None] * self._rates)
            * (times[:, None] > 0)
            / self.dt
        )

    def _through(self, times: Array) -> Array:
        """The factor on D at each time."""
        if self._is_step or not self.dt:
            return np.full(len(times), self._direct)
        return (times == 0) / self.dt

    def at(self, times: Array) -> Array:
        """The outputs, with a row for each time."""
        return (self._modal(times) @ self._residues).real + self._through(times)[:, None] * self._D

    def maxima(
        self, size: Callable[[Array], Array], after: float, extra: Array, density: int = 1
    ) -> tuple[Array, Array]:
        """The times and values of the top local maxima of the outputs' `size`, highest first."""
        grid = self._grid(after, extra, density)
        values = size(self.at(grid))
        best = local_maxima(values)[: RIVALS * density]
        if len(best) == 0:
            raise np.linalg.LinAlgError("the response has no digits left")
        best = best[values[best] >= values[best[0]] - 0.5 * abs(values[best[0]])]
        low, high = grid[np.maximum(best - 1, 0)], grid[np.minimum(best + 1, len(grid) - 1)]
        times, tops, each = grid[best], values[best], np.arange(len(best))
        for _ in range(ZOOMS + 2 * bool(self.dt)):
            fine = self._sampled(low[:, None] + (high - low)[:, None] * NINE)
            values = size(self.at(fine.ravel())).reshape(fine.shape)
            k = values.argmax(axis=1)
            times = np.where(values[each, k] > tops, fine[each, k], times)
            tops, step = np.maximum(values[each, k], tops), (high - low) / 8
            low, high = np.maximum(times - step, low), np.minimum(times + step, high)
        if not self.dt:  # the vertex of a parabola through the last three points
            inner = np.clip(k, 1, 7)
            left, middle, right = (values[each, inner + shift] for shift in (-1, 0, 1))
            bend = 2 * middle - left - right
            move = np.where((k == inner) & (bend > 0), (right - left) / 2, 0) / np.maximum(
                bend, 1e-300
            )
            is_higher = middle + bend * move**2 / 2 > tops
            times = np.where(is_higher, fine[each, inner] + move * step, times)
            tops = np.where(is_higher, middle + bend * move**2 / 2, tops)
        order = np.argsort(-tops)
        return times[order], tops[order]

    def gradient(self, times: Array, slopes: Array) -> Array:
        """In the loop's matrix, of the sum of the outputs at some times, times their `slopes`."""
        poles, f, t = self._poles, self._modal(times), times[:, None]
        k = t / self.dt if self.dt else t
        if self._is_step:
            grown = k * np.exp(t * self._rates) / (poles if self.dt else 1)
            derivatives = (grown - f) / (poles - bool(self.dt))
        else:
            derivatives = (k - 1) * f / poles if self.dt else t * f
        gaps = poles[:, None] - poles
        is_same = abs(gaps) <= 1e-10 * abs(poles - bool(self.dt))
        divided = (f[:, :, None] - f[:, None, :]) / np.where(is_same, 1, gaps)
        seen = slopes @ self._C
        inner = (seen[:, :, None] * np.where(is_same, derivatives[:, :, None], divided)).sum(axis=0)
        top = [
            self._W.T @ (inner * self._B) @ self._V.T,
            self._W.T @ (seen * f).sum(axis=0)[:, None],
        ]
        bottom = [slopes.T @ (f * self._B) @ self._V.T, slopes.T @ self._through(times)[:, None]]
        return self.loop.of_channel(
            *self._signals, np.vstack([np.hstack(top), np.hstack(bottom)]).real
        )

    def _sampled(self, times: Array) -> Array:
        return np.rint(times / self.dt) * self.dt if self.dt else times

    def _grid(self, after: float, extra: Array, density: int) -> Array:
        """A sweep over the modes' time scales, and the first swings of those that still show."""
        after = math.ceil(after / self.dt - 1e-9) * self.dt if self.dt else after
        rates = self._rates
        if len(rates) == 0:
            return np.array([after])
        decays = np.maximum(-rates.real, 1e-100)
        sizes = abs(self._residues).max(axis=1) * np.exp(-decays * after)
        sizes = sizes / abs(self._poles - bool(self.dt)) if self._is_step else sizes
        shows = sizes >= 1e-2 / density**2 * sizes.max()
        first, last = 0.1 / abs(rates[shows]).max(), 20 / decays.min()
        count = density * min(int(8 * math.log10(last / first)), 120)
        parts = [np.zeros(1), first * (last / first) ** np.linspace(0, 1, count)]
        for rate in rates[shows & (rates.imag > 0.5 * decays)]:
            swings = min(5 * rate.imag / -rate.real, 40 * density) if rate.real < 0 else 40
            parts.append(np.arange(0, swings, 0.6 / math.sqrt(density)) / rate.imag)
        return np.unique(self._sampled(np.append(after + np.concatenate(parts), extra)))


def _condition(modes: Modes) -> float:
    try:
        V, W = modes.vectors
    except np.linalg.LinAlgError:
        return math.inf
    return float(
        np.vecdot(abs(W), abs(V.T)).max(initial=0) if abs(W).max(initial=0) < 1e10 else math.inf
    )
