"""Exact systems with delays. A delay is written as a state with another operator."""

from collections.abc import Iterable
from typing import NamedTuple

from ctrlbmi.proofs.rational import Rational


class Delayed(NamedTuple):
    """Where ``delays[k]`` is not zero, state k is ``(A x + B u)[k]`` that much earlier.

    In discrete time the delays are whole numbers of samples.
    """

    system: Rational
    delays: tuple[float, ...]
    dt: float

    def channel(self, inputs: Iterable[int], outputs: Iterable[int]) -> "Delayed":
        """The system between some of its signals."""
        return self._replace(system=self.system.channel(inputs, outputs))


class Magnitude(NamedTuple):
    """The modulus of a rational function, which may be improper. The highest powers come first.

    With ``dt = 0`` it is taken at s = j omega, for a sampled loop too; else on the unit circle.
    """

    num: tuple[float, ...]
    den: tuple[float, ...]
    dt: float
