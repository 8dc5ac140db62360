"""One plant under one gain: its modes, and the chain rule back to that gain."""

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.analysis.modes import Modes
from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.models.generalized import GeneralizedPlant, effective_gain
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array

LARGEST_ENTRY = 1e150  # so that products of two entries are finite


class Loop:
    """The closed loop ``direct + left @ gain @ right``. `rates` are its poles in continuous time.

    The methods named ``of_...`` give gradients in the loop's matrix.
    """

    def __init__(self, plant: GeneralizedPlant, K: Array) -> None:
        direct, self.left, self.right, self.D22 = plant.corners
        self.gain = effective_gain(K, self.D22)
        self.matrix = direct + self.left @ self.gain @ self.right
        if not abs(self.matrix).max(initial=0) < LARGEST_ENTRY:
            raise np.linalg.LinAlgError("the loop overflows")
        self.system = System.from_matrix(self.matrix, plant.order, plant.dt)
        self.modes = Modes(self.system.A)
        self.rates = continuous_poles(self.modes.poles, plant.dt)
        self.growth = float(self.rates.real.max(initial=-1e100))
        self._is_plain = self.gain is K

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

    def of_channel(self, channel: Channel, G: Array) -> Array:
        """For a function of one channel, given its gradient in that channel's matrix."""
        n, spread = self.system.order, np.zeros(self.matrix.shape)
        rows, columns = (np.r_[:n, n + np.array(s)] for s in (channel.outputs, channel.inputs))
        spread[np.ix_(rows, columns)] = G
        return spread

    def in_gain(self, G: Array) -> Array:
        """The gradient in the controller's matrix, from one in the loop's."""
        G = self.left.T @ G @ self.right.T
        if not self._is_plain:
            G = G + (self.gain @ self.D22).T @ G
            G = G + G @ (self.D22 @ self.gain).T
        return G
