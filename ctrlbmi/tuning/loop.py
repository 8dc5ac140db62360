"""One plant under one gain: its modes, and the chain rule back to that gain."""

import math

import numpy as np
from scipy.linalg import lapack

from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.analysis.requirements import Channel
from ctrlbmi.plants.partition import Partition, effective_gain
from ctrlbmi.plants.system import System
from ctrlbmi.runtime.arrays import Array


class Modes:
    """``A = V diag(poles) W``. The eigenvectors are assembled only if they are asked for."""

    def __init__(self, A: Array) -> None:
        self.poles, self._packed = np.zeros(0, complex), A
        if len(A):
            real, imaginary, _, self._packed, failed = lapack.dgeev(A, compute_vl=0, lwork=40 * len(A))
            if failed:
                raise np.linalg.LinAlgError
            self.poles = real + 1j * imaginary
        self._vectors: tuple[Array, Array] | None = None

    @property
    def vectors(self) -> tuple[Array, Array]:
        """V and W."""
        if self._vectors is None:
            V = self._packed.astype(complex)
            pairs = (self.poles.imag > 0).nonzero()[0]
            if len(pairs):
                upper = V[:, pairs] + 1j * V[:, pairs + 1]
                V[:, pairs], V[:, pairs + 1] = upper, upper.conj()
            self._vectors = V, np.linalg.inv(V)
        return self._vectors

    def gradient(self, slopes: Array) -> Array:
        """The gradient in A of a function whose change is ``Re(slopes @ change of poles)``."""
        V, W = self.vectors
        return ((V * slopes) @ W).real.T


class Loop:
    """The closed loop ``direct + left @ gain @ right``. `rates` are its poles in continuous time.

    The methods named ``of_...`` give gradients in the loop's matrix.
    """

    def __init__(self, plant: Partition, K: Array) -> None:
        direct, self.left, self.right, self.D22 = plant.corners
        self.gain = effective_gain(K, self.D22)
        self.matrix = direct + self.left @ self.gain @ self.right
        if not math.isfinite(self.matrix.sum()):
            raise np.linalg.LinAlgError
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
        return self.of_rate(int(self.rates.real.argmax()), 1.0) if len(self.rates) else 0 * self.matrix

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
