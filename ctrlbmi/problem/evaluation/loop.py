"""One plant under one gain: its modes, and the chain rule back to that gain."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from ctrlbmi.analysis.modes import Modes
from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.models.generalized import GeneralizedPlant, IllPosed
from ctrlbmi.models.system import System
from ctrlbmi.problem.evaluation.delays import Delays
from ctrlbmi.problem.evaluation.modal import ModalResponse
from ctrlbmi.runtime.arrays import Array

LARGEST_ENTRY = 1e150  # so that products of two entries are finite

Signals = tuple[Array, Array]


class Loop:
    """The closed loop ``direct + left @ gain @ right``. `rates` are its poles in continuous time.

    With `delays`, its last signals lead around their approximations. Its poles were moved left by
    `shift`. The methods named ``of_...`` give gradients in the loop's matrix.
    """

    def __init__(
        self, plant: GeneralizedPlant, K: Array, delays: Delays | None = None, shift: float = 0.0
    ) -> None:
        self.delays, self.shift = delays, shift
        direct, self.left, self.right, self.D22 = plant.corners
        self.gain = K
        if plant.has_d22:
            *_, self.gain, failed = lapack.dgesv(np.eye(len(K)) - K @ self.D22, K)
            if failed:
                raise IllPosed
        self.matrix = direct + self.left @ self.gain @ self.right
        if not abs(self.matrix).max(initial=0) < LARGEST_ENTRY:
            raise np.linalg.LinAlgError("the loop overflows")
        self.system = System.from_matrix(self.matrix, plant.order, plant.dt)
        self.modes = Modes(self.system.A)
        self.rates = continuous_poles(self.modes.poles, plant.dt)
        self.growth = float(self.rates.real.max(initial=-1e100))
        self._is_plain = self.gain is K

    @property
    def is_stable(self) -> bool:
        """Whether it is, and seems to be with the true delays."""
        if self.delays is None or self.growth >= 0:
            return self.growth < 0
        return self.delays.keeps_stable(self.modal.between(*self.with_delays((), ())), self.sweep)

    @functools.cached_property
    def speeds(self) -> tuple[float, float]:
        """The magnitudes of the slowest and the fastest pole, without those that were shifted."""
        moduli = abs(self.rates)
        moduli = moduli[moduli > max(10 * self.shift, 1e-100)]
        return (float(moduli.min()), float(moduli.max())) if len(moduli) else (1.0, 1.0)

    @functools.cached_property
    def sweep(self) -> Array:
        """Rising true frequencies over all the poles, with the flanks of each resonance."""
        (slow, fast), dt = self.speeds, self.system.dt
        top = math.pi / dt if dt else 30 * fast
        low = min(slow / 4, top / 10)
        sharp = self.rates[self.rates.imag > -self.rates.real]
        count = min(int(5 * math.log10(top / low)), 60) + 1
        steps = np.arange(count + 1) / count
        parts = [
            low * (top / low) ** steps,
            sharp.imag,
            sharp.imag + sharp.real,
            sharp.imag - sharp.real,
        ]
        return np.minimum(np.sort(np.concatenate(parts)), top)

    @functools.cached_property
    def modal(self) -> ModalResponse:
        """The response between all the signals."""
        return ModalResponse(self.system, self.modes)

    def with_delays(self, inputs: Sequence[int], outputs: Sequence[int]) -> Signals:
        """Some inputs and outputs, each followed by those around the delays."""
        count = len(self.delays.lengths) if self.delays else 0
        return _signals(tuple(inputs), tuple(outputs), count, self.system.D.shape)

    def of_rates(self, slopes: Array) -> Array:
        """For a function whose change is ``Re(slopes @ change of rates)``."""
        n, dt = self.system.order, self.system.dt
        G = np.zeros(self.matrix.shape)
        G[:n, :n] = self.modes.gradient(slopes / (dt * np.exp(dt * self.rates)) if dt else slopes)
        return G

    def of_rate(self, index: int, slope: complex) -> Array:
        """For a function of one rate."""
        return self.of_rates(slope * (np.arange(len(self.rates)) == index))

    def of_growth(self) -> Array:
        """For the growth rate."""
        return (
            self.of_rate(int(self.rates.real.argmax()), 1.0) if len(self.rates) else 0 * self.matrix
        )

    def of_channel(self, inputs: Sequence[int], outputs: Sequence[int], G: Array) -> Array:
        """For a function of one channel, given its gradient in that channel's matrix."""
        n, spread = self.system.order, np.zeros(self.matrix.shape)
        rows, columns = (np.r_[:n, n + np.array(s, int)] for s in (outputs, inputs))
        spread[np.ix_(rows, columns)] = G
        return spread

    def in_gain(self, G: Array) -> Array:
        """The gradient in the controller's matrix, from one in the loop's."""
        G = self.left.T @ G @ self.right.T
        if not self._is_plain:
            G = G + (self.gain @ self.D22).T @ G
            G = G + G @ (self.D22 @ self.gain).T
        return G


@functools.lru_cache(256)
def _signals(
    inputs: tuple[int, ...], outputs: tuple[int, ...], count: int, shape: tuple[int, int]
) -> Signals:
    z, w = shape
    return np.array([*inputs, *range(w - count, w)], int), np.array(
        [*outputs, *range(z - count, z)], int
    )
