"""A loop's stability, poles and norms as they may be claimed.

A small loop goes to the exact checker. A larger one gets the floating-point tests, and goes to the
checker only if they leave a doubt. What neither can settle is None.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from flint import fmpq_mat

from ctrlbmi.analysis.norms import float_h2_norm, peak_gain
from ctrlbmi.analysis.poles import (
    boundary_for_decay,
    distance_inside,
    in_order_of_stability,
    slowest_decay,
)
from ctrlbmi.models.balancing import scale_states
from ctrlbmi.models.generalized import GeneralizedPlant, IllPosed
from ctrlbmi.models.plant import Plant, as_given, for_searches, generalized_plant
from ctrlbmi.models.realization import matrices_of
from ctrlbmi.models.system import System
from ctrlbmi.models.triangular import with_resolved_poles
from ctrlbmi.models.weighted import feedback_plant
from ctrlbmi.proofs import norms as exact_norms
from ctrlbmi.proofs.arithmetic import nearest_floats
from ctrlbmi.proofs.floating import FloatLoop
from ctrlbmi.proofs.given import (
    Given,
    Weighted,
    boundary_polynomial,
    exactly,
    has_delay,
    is_rounded,
    surplus_of,
)
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.proofs.polynomials import roots
from ctrlbmi.proofs.rational import Rational, closed_loop, without_modes
from ctrlbmi.runtime.arrays import Array

Proof: TypeAlias = Literal["exact", "floating-point"]
Answer = TypeVar("Answer")

ALWAYS_EXACT = 24  # states of the loop
MOST_ENTRIES = 2500  # of a transfer matrix that is checked exactly
ACCURACY = 5e-7  # the relative error that a floating-point norm may have
PATIENCE = 20.0  # seconds for one exact check, by `exact_seconds`, unless the caller has fewer
PROOFS = {
    "exact": "exact, on the numbers as given",
    "floating-point": "floating-point, with the rounding errors estimated",
}
MERGED = (
    "a transfer matrix or a descriptor system was checked through a realization in floating point, "
    "in which poles that are shared only to within rounding count once"
)
FEEDTHROUGH = "the feedthrough from w to z cancels only to rounding, and is left out of the H2 norm"
SNAPPED = (
    "a weight's poles are on the stability boundary only to within rounding, and were put on it"
)


def exact_seconds(side: int) -> float:
    """About how long the characteristic polynomial of a matrix of this side takes."""
    return 3e-8 * side**4


class CheckedLoop:
    """One plant under one controller. Every answer is computed when it is first asked for.

    `exact` is True for exact answers at any size, False for them only in case of doubt, and None
    for the default. An exact check that should take over `seconds` is not begun.
    """

    def __init__(
        self,
        balanced: System,
        parts: tuple[System, System],
        given: tuple[Given, Given],
        exact: bool | None = None,
        seconds: float = PATIENCE,
    ) -> None:
        self.balanced, self.dt, self._parts, self._given = balanced, balanced.dt, parts, given
        self._surplus = sum(map(surplus_of, given))
        self._order = balanced.order + self._surplus  # of the exact loop
        is_small = self._order <= ALWAYS_EXACT and balanced.D.size <= MOST_ENTRIES
        self._closing_seconds = 5e-9 * sum(parts[1].D.shape) ** 3  # for u and y, exactly
        is_small &= self._closing_seconds < 0.2
        self._always = is_small if exact is None else exact
        self._seconds = math.inf if self._always else seconds
        self.deadline = math.inf  # on the monotonic clock, for a large loop's H-infinity norm
        self.proof: Proof = "exact"
        self.is_merged = any(map(is_rounded, given))  # whether an answer is the realization's
        if self.is_merged:
            self.proof = "floating-point"
        self.dropped_feedthrough = False  # whether an H2 norm left out one of rounding size

    @classmethod
    def of(
        cls,
        plant: Plant,
        K: System,
        given: Given | None = None,
        *,
        exact: bool | None = None,
        seconds: float = PATIENCE,
    ) -> "CheckedLoop":
        """The loop of a plant. `given` is what K was computed from, if it was."""
        if plant._delayed or has_delay(given):
            own, inner = as_given(plant), feedback_plant(plant)
            return _delayed(own, own if inner is plant else as_given(inner), K, given, plant.dt)
        balanced = balanced_loop(for_searches(plant), with_resolved_poles(K))
        parts = generalized_plant(plant).system, K
        loop = balanced, parts, (as_given(plant), given or matrices_of(K)), exact, seconds
        if (inner := feedback_plant(plant)) is plant:
            return cls(*loop)
        return WeightedLoop(cls.of(inner, K, given, exact=exact, seconds=seconds), *loop)

    @classmethod
    def alone(cls, system: System, given: Given, *, exact: bool | None) -> "CheckedLoop":
        """A system with no controller."""
        nothing = System.from_matrix(np.zeros((0, 0)), 0, system.dt)
        if has_delay(given):
            return _delayed(given, given, nothing, None, system.dt)
        return cls(scale_states(system), (system, nothing), (given, matrices_of(nothing)), exact)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of errors and of disturbances."""
        return self.balanced.D.shape[0], self.balanced.D.shape[1]

    @property
    def notes(self) -> list[str]:
        """What qualifies the answers so far."""
        return [MERGED] * self.is_merged + [FEEDTHROUGH] * self.dropped_feedthrough

    @functools.cached_property
    def stable(self) -> bool | None:
        """Whether every pole is stable."""
        edge = boundary_for_decay(0, self.dt)
        if self._affords(self._order) and (
            self._always or self._surplus or self._floats.is_stable(edge) is None
        ):
            return exact_norms.is_stable(self._exact, bool(self.dt))
        self._note_floating_point()
        return self._floats.is_stable(edge)

    @functools.cached_property
    def poles(self) -> Array:
        """The poles, the least stable first, without the copies that were merged."""
        if self._surplus:
            self._note_floating_point()
        if not self._always:
            poles, errors = self._floats.poles
            is_sure = np.all(errors <= ACCURACY * abs(distance_inside(poles, self.dt)))
            if is_sure or not self._affords(self.balanced.order):
                self.proof = "floating-point"
                return in_order_of_stability(poles, self.dt)
        loop = _closed(*map(matrices_of, self._parts)) if self._surplus else self._exact
        poles = np.array([complex(root) for root in roots(loop.A.charpoly())], complex)
        return in_order_of_stability(poles, self.dt)

    def decay_rate(self) -> float | None:
        """That of the least stable pole; None if only `decays_at` can vouch for the poles."""
        return slowest_decay(self.poles, self.dt) if self._affords(self.balanced.order) else None

    def decays_at(self, rate: float) -> bool:
        """Whether `poles`, which show that every mode decays at this rate, can be believed."""
        edge = boundary_for_decay(rate, self.dt)
        return self._affords(self.balanced.order) or bool(self._floats.is_stable(edge))

    def norm(self, kind: str, inputs: Sequence[int], outputs: Sequence[int]) -> Enclosure | None:
        """A stable loop's norm, "hinf" or "h2", between some of its signals."""
        system = self.balanced.channel(inputs, outputs)
        if system.D.size == 0:
            return Enclosure(0.0, 0.0)
        if kind == "h2" and not self.dt and system.D.any():
            return Enclosure(math.inf, math.inf)
        is_single = kind == "h2" or min(system.D.shape) == 1
        affords = self._affords(self._order * (1 if is_single else 2), system.D.size)
        measured = not (self._always or (self._surplus and affords))
        value, error, omega = self._estimate(kind, inputs, outputs, measured=measured)
        if error <= ACCURACY * value < math.inf:
            self._note_floating_point()
            return Enclosure(value, value * (1 + 2 * ACCURACY))
        if not affords:
            return None
        loop = self._exact.channel(inputs, outputs)
        if kind == "hinf":
            deadline = math.inf if self._always else self.deadline
            return exact_norms.hinf_norm(loop, bool(self.dt), omega, deadline)
        if not self.dt and any(loop.D.entries()):  # no float may cancel it exactly
            self.dropped_feedthrough = True
            loop = loop._replace(D=fmpq_mat(*system.D.shape))
        return exact_norms.h2_norm(loop, bool(self.dt))

    def _estimate(
        self, kind: str, inputs: Sequence[int], outputs: Sequence[int], *, measured: bool
    ) -> tuple[float, float, float]:
        """A norm in floating point, its error if that is `measured`, and the peak's frequency."""
        system = self.balanced.channel(inputs, outputs)
        value, error, omega = math.nan, math.inf, 1.0
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if kind == "hinf":
                value, omega = peak_gain(system)
                if measured:
                    again, error = self._floats.gain(omega, inputs, outputs)
            elif measured:
                value = float_h2_norm(system)
                again, error = self._floats.h2_norm(inputs, outputs)
            if measured:
                error += abs(again - value)
        return value, error, omega

    def rough_norm(
        self, kind: str, inputs: Sequence[int], outputs: Sequence[int]
    ) -> tuple[float, float]:
        """For a norm that cannot be claimed: its floating-point value, and the estimated error."""
        self.proof = "floating-point"
        return self._estimate(kind, inputs, outputs, measured=True)[:2]

    def _note_floating_point(self) -> None:
        self.proof, self.is_merged = "floating-point", self.is_merged or self._surplus > 0

    def _affords(self, side: int, entries: int = 0) -> bool:
        seconds = exact_seconds(side) + self._closing_seconds
        return self._always or (seconds <= self._seconds and entries <= 10 * MOST_ENTRIES)

    @functools.cached_property
    def _floats(self) -> FloatLoop:
        plant, K = map(matrices_of, self._parts)
        return FloatLoop(plant, K, bool(self.dt))

    @functools.cached_property
    def _exact(self) -> Rational:
        return _closed(*self._given)


class WeightedLoop(CheckedLoop):
    """The loop of G and K, with weights outside it. Their poles are not the loop's.

    A weight's modes on the boundary must cancel exactly, or the norm is infinite.
    """

    def __init__(self, feedback: CheckedLoop, *loop: Any) -> None:
        super().__init__(*loop)
        weighted = self._given[0]
        assert isinstance(weighted, Weighted)
        self._feedback, self._weighted = feedback, weighted
        self._is_snapped = weighted.on_boundary and self.is_merged and not feedback.is_merged
        self.is_merged &= not self._is_snapped

    @property
    def notes(self) -> list[str]:
        return super().notes + [SNAPPED] * self._is_snapped

    @functools.cached_property
    def stable(self) -> bool | None:
        if not self._weighted.on_boundary:
            return super().stable
        return self._taken(self._feedback, self._feedback.stable)

    @functools.cached_property
    def poles(self) -> Array:
        return self._taken(self._feedback, self._feedback.poles)

    def decay_rate(self) -> float | None:
        return self._taken(self._feedback, self._feedback.decay_rate())

    def decays_at(self, rate: float) -> bool:
        return self._feedback.decays_at(rate)

    def norm(self, kind: str, inputs: Sequence[int], outputs: Sequence[int]) -> Enclosure | None:
        if not self._weighted.on_boundary:
            return super().norm(kind, inputs, outputs)
        modes = boundary_polynomial(self._weighted, bool(self.dt))
        exact = without_modes(self._exact.channel(inputs, outputs), modes, bool(self.dt))
        if exact is None:
            return Enclosure(math.inf, math.inf)
        A, B, C, D = map(nearest_floats, exact)
        system = System(A, B, C, D, self.dt)
        rest = CheckedLoop.alone(system, matrices_of(system), exact=self._always)
        rest._exact, rest._seconds, rest.deadline = exact, self._seconds, self.deadline
        found = rest.stable and rest.norm(kind, range(len(inputs)), range(len(outputs)))
        return self._taken(rest, found or None)

    def _taken(self, other: CheckedLoop, answer: Answer) -> Answer:
        """Another loop's answer, with what qualifies it."""
        self.proof = "floating-point" if other.proof != "exact" else self.proof
        self.is_merged |= other.is_merged
        self.dropped_feedthrough |= other.dropped_feedthrough
        return answer


def _delayed(
    plant: Given, feedback: Given, K: System, given: Given | None, dt: float
) -> CheckedLoop:
    from ctrlbmi.analysis.delayed_loop import DelayedLoop

    return DelayedLoop(plant, feedback, given or matrices_of(K), dt)


def _closed(plant: Given, K: Given) -> Rational:
    loop = closed_loop(exactly(plant), exactly(K))
    if loop is None:
        raise IllPosed
    return loop


def balanced_loop(plant: GeneralizedPlant, K: System) -> System:
    """The closed loop of a balanced plant, ready for `peak_gain` and `float_h2_norm`."""
    return scale_states(plant.close(scale_states(K)))
