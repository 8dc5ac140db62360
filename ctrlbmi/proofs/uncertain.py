"""Exact systems with uncertain blocks, in linear fractional form."""

from collections.abc import Iterable
from typing import NamedTuple

from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.rational import Rational, closed_loop


class Uncertainty(NamedTuple):
    """A block that occurs `copies` times.

    With a `shape`, (outputs, inputs), it is any stable system with a norm up to 1. Without, it is
    the gain ``p - nominal`` for a constant p from `lower` to `upper`.
    """

    name: str
    copies: int
    shape: tuple[int, int] | None = None
    lower: float = -1.0
    upper: float = 1.0
    nominal: float = 0.0

    @property
    def signals(self) -> tuple[int, int]:
        """The outputs and the inputs of all its copies."""
        outputs, inputs = self.shape or (1, 1)
        return self.copies * outputs, self.copies * inputs


class UncertainSystem(NamedTuple):
    """The first outputs of `system` drive the blocks, copy by copy, and they its first inputs."""

    system: Delayed
    blocks: tuple[Uncertainty, ...]

    @property
    def around(self) -> tuple[int, int]:
        """How many inputs and outputs lead around the blocks."""
        return sum(b.signals[0] for b in self.blocks), sum(b.signals[1] for b in self.blocks)

    def channel(self, inputs: Iterable[int], outputs: Iterable[int]) -> "UncertainSystem":
        """Between some of the other signals, which are numbered from 0."""
        d, v = self.around
        chosen = [*range(d), *(d + k for k in inputs)], [*range(v), *(v + k for k in outputs)]
        return self._replace(system=self.system.channel(*chosen))

    def under(self, K: Rational) -> "UncertainSystem | None":
        """The loop u = +K y on the last signals; None if it is ill-posed at the nominal values."""
        loop, (_, delays, dt) = closed_loop(self.system.system, K), self.system
        return loop and self._replace(system=Delayed(loop, delays + (0.0,) * K.order, dt))
