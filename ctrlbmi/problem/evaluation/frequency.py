"""The peak over frequency of a loop's scaled response, with true delays, and its gradient."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ctrlbmi.analysis.peaks import Point, bracketed, gain_of, refine
from ctrlbmi.analysis.response import largest_singular_values
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.problem.evaluation.modal import soft_singular_values
from ctrlbmi.runtime.arrays import Array

BEYOND = 1e3  # the response is taken to be level this far beyond the poles
AROUND = np.array([[1 - 2e-3], [1.0], [1 + 2e-3]])
RIVALS, ACCURACY, TURNS = 5, 1e-7, 6
PHASES = np.arange(1, 5)[:, None] / 5  # shares of a turn of the delays' phase

# From frequencies and responses: what is judged, and the factors on their rows and their columns.
Factors = tuple[Array | float, Array | float]
Scaling = Callable[[Array, Array], tuple[Array, Factors]]


@dataclass
class Peaks:
    """What one descent has learnt of a response: its last peaks, and those that it once missed."""

    recent: Array = field(default_factory=lambda: np.zeros(0))
    missed: Array = field(default_factory=lambda: np.zeros(0))


class ScaledResponse:
    """One channel of a stable loop within a band. `corners` are the scaling's own frequencies."""

    def __init__(
        self,
        loop: Loop,
        inputs: Sequence[int],
        outputs: Sequence[int],
        scaling: Scaling,
        band: tuple[float, float] = (0.0, math.inf),
        corners: Array | Sequence[float] = (),
    ) -> None:
        self.loop, self._scaling, self._corners = loop, scaling, np.asarray(corners, float)
        self._signals, self._shape = loop.with_delays(inputs, outputs), (len(outputs), len(inputs))
        self._modal, dt = loop.modal.between(*self._signals), loop.system.dt
        slow, fast = loop.speeds
        top = math.pi / dt if dt else BEYOND * self._corners.max(initial=fast)
        self.low = min(max(band[0], self._corners.min(initial=slow) / BEYOND), band[1])
        self.high = max(min(band[1], top), self.low)

    def _points(self, omega: Array) -> Array:
        dt = self.loop.system.dt
        return np.exp(1j * omega * dt) if dt else 1j * omega

    def at(self, omega: Array) -> Array:
        """The response, not scaled."""
        return self._with_true_delays(omega, self._modal(self._points(omega)))

    def _with_true_delays(self, omega: Array, H: Array) -> Array:
        z, w = self._shape
        if self.loop.delays is None:
            return H
        errors = self.loop.delays.errors(omega)[:, None, :]
        return H[:, :z, :w] + (H[:, :z, w:] * errors) @ _around(H[:, z:, w:] * errors, H[:, z:, :w])

    def gains(self, omega: Array) -> Array:
        """The largest singular value of the scaled response."""
        return largest_singular_values(self._scaling(omega, self.at(omega))[0])

    def peaks(self, memory: Peaks, ceiling: float, rivalry: float) -> list[Point]:
        """The highest local maxima, the very highest first; or one point above `ceiling`."""
        loop = self.loop
        parts = [loop.sweep, self._corners, memory.missed, (AROUND * memory.recent).ravel()]
        if loop.delays:
            turn = 2 * math.pi / loop.delays.span
            parts.append(turn / 8 * np.arange(1, 25))
            if len(memory.missed):  # beyond those three turns, the phase may matter too
                parts.append((loop.sweep[loop.sweep > 3 * turn] + turn * PHASES).ravel())
        found = self._climbed(parts, ceiling, rivalry, RIVALS)
        if found[0][1] <= ceiling:
            memory.recent = np.array([omega for omega, _ in found])
        return found

    def confirm(self, memory: Peaks) -> bool:
        """Whether a far finer sweep finds nothing higher. If it does, that is remembered."""
        loop, rates = self.loop, self.loop.rates[self.loop.rates.imag > 0]
        sweep = np.geomspace(self.low, self.high, 600)
        parts = [sweep, (rates.imag + rates.real * np.linspace(-3, 3, 13)[:, None]).ravel()]
        if loop.delays:
            turn = 2 * math.pi / loop.delays.span
            parts.append(turn / 12 * np.arange(1, 1200))
            parts.append((sweep[sweep > 100 * turn] + turn * np.arange(1, 12)[:, None] / 6).ravel())
        omega, peak = self._climbed(parts, math.inf, 0.0, 8 * RIVALS)[0]
        if peak <= self.peaks(memory, math.inf, 0.0)[0][1] * (1 + 2e-5):
            return True
        memory.missed = np.append(memory.missed[-27:], omega * AROUND)
        return False

    def softened(self, peaks: list[Point], sharpness: float) -> tuple[float, Callable[[], Array]]:
        """The p-norm of the singular values at some peaks; and its gradient, on request."""
        omega = np.array([where for where, _ in peaks])
        if min(self._shape) == 1:
            top = peaks[0][1]
            norm = top * sum((gain / top) ** sharpness for _, gain in peaks) ** (1 / sharpness)
            return norm, lambda: self._gradient(omega, sharpness)[1]()
        return self._gradient(omega, sharpness)

    def pull_back(self, omega: Array, u: Array, v: Array, H: Array | None = None) -> Array:
        """The gradient of ``sum(u @ at(omega) @ v).real`` in the loop's matrix.

        H is the response with the signals around the delays, if it is known.
        """
        loop, points, (z, w) = self.loop, self._points(omega), self._shape
        (inputs, outputs), shape = self._signals, loop.system.D.shape
        left, right = (np.zeros((len(omega), size), complex) for size in shape)
        left[:, outputs[:z]], right[:, inputs[:w]] = u, v
        if loop.delays:
            H, errors = self._modal(points) if H is None else H, loop.delays.errors(omega)
            out = H[:, :z, w:].swapaxes(1, 2) @ u[:, :, None]
            out = _around(H[:, z:, w:].swapaxes(1, 2) * errors[:, None, :], out)
            into = _around(H[:, z:, w:] * errors[:, None, :], H[:, z:, :w] @ v[:, :, None])
            left[:, outputs[z:]], right[:, inputs[w:]] = (
                errors * out[:, :, 0],
                errors * into[:, :, 0],
            )
        return loop.modal.pull_back(points, left, right)

    def _gradient(self, omega: Array, sharpness: float) -> tuple[float, Callable[[], Array]]:
        H = self._modal(self._points(omega))
        T = self._with_true_delays(omega, H)
        scaled, (rows, columns) = self._scaling(omega, T)
        norm, k, u, v = soft_singular_values(scaled, sharpness)

        def in_loop() -> Array:
            left, right = np.ones(T.shape[:2]) * rows, np.ones(T.shape[::2]) * columns
            return self.pull_back(omega[k], u * left[k], v * right[k], H[k])

        return norm, in_loop

    def _climbed(
        self, parts: list[Array], ceiling: float, rivalry: float, count: int
    ) -> list[Point]:
        edges = (self.low, self.low * (1 + 1e-3), self.high / (1 + 1e-3), self.high)
        grid = np.minimum(np.maximum(np.concatenate([*parts, edges]), self.low), self.high)
        grid.sort()
        grid = grid[np.concatenate([(True,), grid[1:] > grid[:-1] * (1 + 1e-11)])]
        best, brackets, others = bracketed(grid, self.gains(grid), count, len(grid) - 1)
        if best[1] > ceiling:
            return [best]
        found = refine(self.gains, brackets, best[1], rivalry, ACCURACY, TURNS)
        return sorted(found + others, key=gain_of)[::-1]


def _around(loop_gain: Array, into: Array) -> Array:
    """``inv(I - loop_gain) @ into``, for stacks."""
    if loop_gain.shape[1] == 1:
        return into / (1 - loop_gain)
    return np.linalg.solve(np.eye(loop_gain.shape[1]) - loop_gain, into)


def grows_towards(
    end: float,
    loop: Loop,
    inputs: Sequence[int],
    outputs: Sequence[int],
    weight: Callable[[Array], Array],
) -> bool:
    """Whether a weighted response rises a decade or more for each decade towards 0 or infinity.

    `end` is a frequency well beyond all the poles on that side.
    """
    system, is_low = loop.system.channel(inputs, outputs), end < loop.speeds[0]
    omega = end * np.array([1, 0.1 if is_low else 10])
    s = 1j * omega - loop.shift
    gains = largest_singular_values(system.at(np.exp(s * system.dt) if system.dt else s))
    near, far = gains * weight(1j * omega)
    return bool(far > 5 * near and gains[1] > 1e-12 * abs(system.D).max())
