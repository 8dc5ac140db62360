"""The stability, poles and norms of a loop with true delays, as they may be claimed.

A small loop is expanded exactly. A large one gets the floating-point tests. Each way is tried if
the other leaves a doubt, and what neither can settle is None.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ctrlbmi.analysis.checked_loop import Proof
from ctrlbmi.analysis.poles import continuous_poles, in_order_of_stability
from ctrlbmi.proofs import norms as rational_norms
from ctrlbmi.proofs.arithmetic import nearest_floats
from ctrlbmi.proofs.delayed import Delayed, Magnitude
from ctrlbmi.proofs.frequency import floating
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.frequency.channels import NOTHING, Channel
from ctrlbmi.proofs.frequency.expansion import (
    Fraction,
    connected_part,
    diagonal_blocks,
    expanded,
    on_states,
)
from ctrlbmi.proofs.frequency.poles import RIGHTMOST, poles_of, proved_rate
from ctrlbmi.proofs.frequency.stability import is_stable
from ctrlbmi.proofs.frequency.sweep import Sweep
from ctrlbmi.proofs.given import Matrices
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array

Answer = TypeVar("Answer")

ALWAYS_EXACT, MOST_EXACT = 64, 130  # states that are not delays
MOST_SIGNALS = 6  # on the narrower side of a transfer matrix that is expanded
WIDE = 1.001  # the ratio of an enclosure's ends from which a note says so
LOOSE = "a peak over frequency is known only by an upper bound, which may be over 0.1% too high"


class CheckedDiagram:
    """A closed loop. Every answer is computed when it is first asked for, and None is undecided.

    Only the `counted` states, by default all, have a say in stability and the poles. A norm is that
    of a channel's transfer matrix in lowest terms, and infinite if that is unstable. `deadline` is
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
        self._channels: dict[tuple[tuple[int, ...], ...], Part] = {}

    @functools.cached_property
    def stable(self) -> bool | None:
        """Whether every root of the characteristic function is stable; if neutral, strongly so."""
        return self.decay_verdict(0.0)

    @functools.cached_property
    def poles(self) -> Array:
        """The poles, the least stable first. Of infinitely many, the rightmost."""
        found = [np.zeros(0, complex), *map(self._poles_of, self._blocks)]
        return in_order_of_stability(np.concatenate(found), self.dt)

    def decay_rate(self) -> float | None:
        """A proved lower bound on the decay rate of every mode."""
        rates = [continuous_poles(self._poles_of(block), bool(self.dt)) for block in self._blocks]
        guesses, least = [-each.real.max(initial=-math.inf) for each in rates], math.inf
        for k in np.argsort(guesses):
            if (rate := self._rate_of(self._blocks[k], min(guesses[k], least))) is None:
                return None
            least = min(least, rate)
        return float(least / (self.dt or 1.0))

    def decays_at(self, rate: float) -> bool:
        """Whether every mode is proved to decay faster than this."""
        return bool(self.decay_verdict(rate))

    def peak(
        self,
        inputs: Sequence[int],
        outputs: Sequence[int],
        limit: Magnitude | None = None,
        band: tuple[float, float] = (0.0, math.inf),
        hints: Sequence[float] = (),
    ) -> Enclosure | None:
        """The peak in a band of a channel's gain over `limit`. It may be at one of the `hints`."""
        part = self.channel(inputs, outputs)
        if 0 in part.shape:
            return NOTHING
        is_plain = limit is None and tuple(band) == (0, math.inf) and not any(part.system.delays)
        if is_plain and min(part.shape) > MOST_SIGNALS and part.order <= ALWAYS_EXACT / 2:
            system, discrete = part.system.system, bool(self.dt)
            if rational_norms.is_stable(system, discrete):
                return rational_norms.hinf_norm(system, discrete, deadline=self.deadline)
        found = self.settled(
            part,
            lambda: part.exact.peak(limit, band, hints),
            lambda: floating.peak(part.stable_sweep, limit, band, float(self.dt) or 1.0),
        )
        return self._noting_width(found)

    def norm(self, kind: str, inputs: Sequence[int], outputs: Sequence[int]) -> Enclosure | None:
        """A channel's norm, "hinf" or "h2"."""
        part = self.channel(inputs, outputs)
        if kind == "hinf" or 0 in part.shape:
            return self.peak(inputs, outputs)
        return self.settled(part, part.exact.h2_norm, lambda: floating.h2_norm(part.stable_sweep))

    def disk(
        self, inputs: Sequence[int], outputs: Sequence[int], hints: Sequence[float] = ()
    ) -> Enclosure | None:
        """The peak of ``mu(S - I / 2)``, with S the channel and a complex block for each loop."""
        part = self.channel(inputs, outputs)
        found = self.settled(
            part, lambda: part.exact.disk(hints)[0], lambda: floating.disk(part.stable_sweep)[0]
        )
        return self._noting_width(found)

    def channel(self, inputs: Sequence[int], outputs: Sequence[int]) -> "Part":
        """A channel, on the states that are connected to it."""
        key = tuple(inputs), tuple(outputs)
        if key not in self._channels:
            self._channels[key] = Part(connected_part(self.exact.channel(*key)), self.deadline)
        if self._counted is self.exact and vars(self).get("stable"):
            self._channels[key].exact.stable = True
        return self._channels[key]

    def settled(
        self, part: "Part", exactly: Callable[[], Answer], in_floats: Callable[[], Answer]
    ) -> Answer | None:
        """The answer by the way that suits the part's size, or else by the other."""
        is_narrow = min(part.shape) <= MOST_SIGNALS
        ways = [in_floats, exactly] if is_narrow and part.order <= MOST_EXACT else [in_floats]
        for way in ways[::-1] if part.order <= ALWAYS_EXACT else ways:
            with contextlib.suppress(Undecided, np.linalg.LinAlgError), np.errstate(all="ignore"):
                Budget(self.deadline).spend(0)
                answer = way()
                self.proof = "floating-point" if way is in_floats else self.proof
                return answer
        return None

    def _noting_width(self, found: Enclosure | None) -> Enclosure | None:
        if found and found.upper > WIDE * found.value and LOOSE not in self.notes:
            self.notes.append(LOOSE)
        return found

    def decay_verdict(self, rate: float) -> bool | None:
        """Whether every mode decays faster than this."""
        per_step = math.nextafter(rate * self.dt, math.inf) if self.dt and rate else rate

        def decays(block: Part) -> bool | None:
            return self.settled(
                block,
                lambda: is_stable(block.characteristic, Budget(self.deadline), per_step),
                lambda: floating.is_stable(block.sweep, per_step),
            )

        answers = set(map(decays, self._blocks))
        return False if False in answers else None if None in answers else True

    def _poles_of(self, block: "Part") -> Array:
        if block.poles is None:
            block.poles = self.settled(
                block,
                lambda: poles_of(block.system, block.characteristic),
                lambda: floating.refined_poles(block.sweep, RIGHTMOST // 2),
            )
        return np.zeros(0, complex) if block.poles is None else block.poles

    def _rate_of(self, block: "Part", guess: float) -> float | None:
        """A block's decay rate per step, or `guess` if that is less."""
        scale = 1 / (max(block.system.delays) or 1.0)

        def exactly() -> float:
            fraction = block.characteristic
            if len(fraction.den) == 1 and (self.dt or not block.order):
                return math.inf  # every mode ends in finite time
            return proved_rate(
                lambda rate: is_stable(fraction, Budget(self.deadline, 2e4), rate),
                guess,
                scale,
                self.deadline,
            )

        def in_floats() -> float:
            test = functools.partial(floating.is_stable, block.sweep)
            return proved_rate(test, guess, scale, self.deadline, steps=3)

        return self.settled(block, exactly, in_floats)

    @functools.cached_property
    def _blocks(self) -> list["Part"]:
        return [Part(block, self.deadline) for block in diagonal_blocks(self._counted)]


class Part:
    """A channel or a diagonal block, in the forms that the two ways need."""

    def __init__(self, system: Delayed, deadline: float) -> None:
        self.system, self.exact, self._deadline = system, Channel(system, deadline), deadline
        self.order = system.delays.count(0)
        self.shape = system.system.D.nrows(), system.system.D.ncols()
        self.poles: Array | None = None

    @functools.cached_property
    def characteristic(self) -> Fraction:
        return expanded(self.system, Budget(self._deadline))

    @functools.cached_property
    def sweep(self) -> Sweep:
        (A, B, C, D), delays, dt = map(nearest_floats, self.system.system), *self.system[1:]
        return Sweep(Matrices(A, B, C, D), np.array(delays, float), bool(dt), self._deadline)

    @functools.cached_property
    def stable_sweep(self) -> Sweep:
        """Floats cannot tell whether an unstable mode cancels."""
        if not (vars(self.exact).get("stable") or floating.is_stable(self.sweep)):
            raise Undecided
        return self.sweep
