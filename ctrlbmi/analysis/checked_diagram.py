"""The stability, poles and norms of a loop with true delays, as they may be claimed."""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np

from ctrlbmi.analysis.checked_loop import Proof
from ctrlbmi.analysis.poles import continuous_poles, in_order_of_stability
from ctrlbmi.proofs.delayed import Delayed, Magnitude
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.frequency.channels import Channel
from ctrlbmi.proofs.frequency.expansion import Fraction, diagonal_blocks, expanded, on_states
from ctrlbmi.proofs.frequency.poles import poles_of, proved_rate
from ctrlbmi.proofs.frequency.stability import is_stable
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array


class CheckedDiagram:
    """A closed loop. Every answer is computed when it is first asked for, and None is undecided.

    Only the `counted` states, by default all, have a say in stability and the poles. `deadline` is
    a time on the monotonic clock. Frequencies are in radians per unit of time.
    """

    def __init__(
        self, loop: Delayed, counted: Sequence[int] | None = None, deadline: float = math.inf
    ) -> None:
        self.dt, self.deadline = loop.dt, deadline
        self.proof: Proof = "exact"
        self.notes: list[str] = []
        self.exact = loop
        self._counted = loop if counted is None else on_states(loop, sorted(set(counted)))
        self._channels: dict[tuple[tuple[int, ...], ...], Channel] = {}

    @functools.cached_property
    def stable(self) -> bool | None:
        """Whether every root of the characteristic function is stable; if neutral, strongly so."""
        return self._decays_at(0.0)

    @functools.cached_property
    def poles(self) -> Array:
        """The poles, the least stable first. Of infinitely many, the rightmost."""
        found = [np.zeros(0, complex)]
        with contextlib.suppress(Undecided):
            found += self._block_poles
        return in_order_of_stability(np.concatenate(found), self.dt)

    def decay_rate(self) -> float | None:
        """A proved lower bound on the decay rate of every mode."""
        period, least = float(self.dt) or 1.0, math.inf
        with contextlib.suppress(Undecided):
            guesses = [
                -continuous_poles(p, bool(self.dt)).real.max(initial=-math.inf)
                for p in self._block_poles
            ]
            for k in np.argsort(guesses):
                block, fraction = self._blocks[k], self._fractions[k]
                if len(fraction.den) == 1 and (self.dt or any(block.delays)):
                    continue  # every mode ends in finite time
                scale = 1 / (max(block.delays) or 1.0)
                least = min(
                    least, proved_rate(fraction, min(guesses[k], least), scale, self.deadline)
                )
            return least / period
        return None

    def decays_at(self, rate: float) -> bool:
        """Whether every mode is proved to decay faster than this."""
        return bool(self._decays_at(rate))

    def peak(
        self,
        inputs: Sequence[int],
        outputs: Sequence[int],
        limit: Magnitude | None = None,
        band: tuple[float, float] = (0.0, math.inf),
        hints: Sequence[float] = (),
    ) -> Enclosure | None:
        """The peak in a band of a channel's gain over `limit`. It may be at one of the `hints`."""
        with contextlib.suppress(Undecided):
            return self._channel(inputs, outputs).peak(limit, band, hints)
        return None

    def norm(self, kind: str, inputs: Sequence[int], outputs: Sequence[int]) -> Enclosure | None:
        """A channel's norm, "hinf" or "h2"."""
        if kind == "hinf":
            return self.peak(inputs, outputs)
        with contextlib.suppress(Undecided):
            return self._channel(inputs, outputs).h2_norm()
        return None

    def disk(
        self, inputs: Sequence[int], outputs: Sequence[int], hints: Sequence[float] = ()
    ) -> Enclosure | None:
        """The peak of ``mu(S - I / 2)``, with S the channel and a complex block for each loop."""
        with contextlib.suppress(Undecided):
            return self._channel(inputs, outputs).disk(hints)[0]
        return None

    def _decays_at(self, rate: float) -> bool | None:
        with contextlib.suppress(Undecided):
            per_step = math.nextafter(rate * self.dt, math.inf) if self.dt and rate else rate
            return all(is_stable(f, Budget(self.deadline), per_step) for f in self._fractions)
        return None

    def _channel(self, inputs: Sequence[int], outputs: Sequence[int]) -> Channel:
        key = tuple(inputs), tuple(outputs)
        if key not in self._channels:
            is_stable = self._counted is self.exact and vars(self).get("stable") is True
            self._channels[key] = Channel(self.exact.channel(*key), self.deadline, is_stable)
        return self._channels[key]

    @functools.cached_property
    def _blocks(self) -> list[Delayed]:
        return diagonal_blocks(self._counted)

    @functools.cached_property
    def _fractions(self) -> list[Fraction]:
        return [expanded(block, Budget(self.deadline)) for block in self._blocks]

    @functools.cached_property
    def _block_poles(self) -> list[Array]:
        return list(map(poles_of, self._blocks, self._fractions))
