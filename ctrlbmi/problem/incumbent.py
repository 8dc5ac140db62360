"""The one gate between a route's candidates and the user: nothing unverified gets past it."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ctrlbmi.analysis.checked_loop import balanced_loop
from ctrlbmi.analysis.poles import abscissa_or_radius, continuous_poles, distance_inside, is_stable
from ctrlbmi.analysis.response import Response
from ctrlbmi.models.controller_forms import loop_balanced, tidied
from ctrlbmi.models.rounding import rounded
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import FreeEntries
from ctrlbmi.problem.claims import Claims, Unproved, claims_of
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.digits import IN_A_ROW, survives
from ctrlbmi.problem.optimality import is_optimal
from ctrlbmi.runtime.run import Run

JITTER = 2e-15  # a controller must work when its entries are off by this share
STEADY = 1e-5  # and its loop's gains may then move by this share of the norm
LARGEST_SHAKEN = 150  # states; a larger loop is only checked to stay stable
FRAGILE = (
    "the controllers found are numerically fragile: rounding their entries changes the loop's "
    "stability or norm"
)
PROOF_SECONDS = 5.0  # the most that settling a doubt about one candidate may take


@dataclass(frozen=True)
class Verified:
    """A controller that stabilizes every plant and meets every requirement.

    One that was no better than the best so far was only screened, and has no `claims`.
    """

    K: System
    value: float
    parameters: Mapping[str, Any]
    claims: Claims | None = None


@dataclass
class Incumbent:
    """Holds a call's best verified controller and best proved bound."""

    problem: DesignProblem
    run: Run
    best: Verified | None = None
    bound: float = -math.inf
    scope: str = "any controller"
    negligible: float = 0.0  # where the bound is zero, a norm this small counts as zero too
    is_zero: bool = False  # whether the full-order optimum was found to be zero
    cause: str = ""  # why the gap at full order may stay open
    iterations: int = 0
    cut_short: bool = False  # whether a search ran out of its share of the time
    notes: list[str] = field(default_factory=list)
    nearest: tuple[int, float, str] = (
        3,
        math.inf,
        "",
    )  # the best failure: its kind, size and words

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    @property
    def closed(self) -> bool:
        """Whether the best design is as near the bound as was asked."""
        return is_optimal(self.value, self.bound, self.problem.gap, self.negligible)

    @property
    def satisfied(self) -> bool:
        """Whether more work could gain no more than the tolerance."""
        if self.problem.channel is None and not self.problem.fastest:
            return self.best is not None
        near = self.value <= max(
            self.bound + 1.6 * self.problem.tol * abs(self.bound), self.negligible or -math.inf
        )
        return near and self.closed

    def raise_bound(self, bound: float, scope: str = "any controller") -> None:
        """Note a proved bound, and which designs it is for."""
        if self.problem.known_bound is not None and scope == "any controller":
            bound = self.problem.known_bound
        if bound > self.bound:
            self.bound, self.scope = float(bound), scope
            self.run.record(self.iterations, self.bound, self.value)

    def forget_bound(self) -> None:
        """Take back the bound, in the history too."""
        self.bound = -math.inf
        self.run.history[:] = [step._replace(lower_bound=-math.inf) for step in self.run.history]

    def drop_bound(self) -> None:
        """Give up a bound that a verified controller has shown to be wrong."""
        self.forget_bound()
        self.notes.append("a lower bound was dropped: rounding had put it above this design")

    def offer(
        self, K: System, parameters: Mapping[str, Any] | None = None, *, chosen: bool = False
    ) -> Verified | None:
        """Verify a controller, and keep it if it is the best.

        One that is `chosen` has been screened, and keeps its realization.
        """
        passed: list[Verified] = []
        for version in self._versions(K, chosen):
            for variant in self.problem.exact_variants(version):
                if (found := self.verify(variant, parameters, chosen=chosen)) is not None:
                    self.keep(found)
                    passed.append(found)
            if passed:
                break
        return min(passed, key=lambda found: found.value, default=None)

    def _versions(self, K: System, chosen: bool) -> Iterator[System]:
        """K; and, where its digits are limited, K in better states and K rounded."""
        problem = self.problem
        is_free = problem.unstructured and not chosen and bool(np.isfinite(K.matrix).all())
        with contextlib.suppress(np.linalg.LinAlgError):
            K = tidied(K) if is_free else K
        yield K
        if problem.digits is None or problem.entries is None or self.estimate(K) is None:
            return
        if is_free:
            with contextlib.suppress(np.linalg.LinAlgError):
                K = loop_balanced(problem.generalized[0], K)[0]
                yield K
        yield rounded(K, problem.digits)

    def keep(self, found: Verified | None) -> None:
        """Keep a verified controller if it is the best."""
        if found is not None and found.claims is not None and found.value < self.value:
            self.best = found
            self.run.record(self.iterations, self.bound, self.value)

    def verify(
        self, K: System, parameters: Mapping[str, Any] | None = None, *, chosen: bool = False
    ) -> Verified | None:
        """Screen a controller in floating point and, if it is the best, have it checked."""
        problem = self.problem
        if not np.isfinite(K.matrix).all():
            return None
        K = System(K.A, K.B, K.C, K.D, problem.dt)
        if not problem.any_order:
            K = _padded(K, problem.order)
        if not _admissible(_padded(K, problem.order), problem):
            return None
        parameters = {} if problem.unstructured else parameters or {}
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if not chosen:
                value = self._screened(K, steady_below=self.value)
                if value is None or value >= self.value:
                    return None if value is None else Verified(K, value, parameters)
            claims = self._claims(K)
            if claims and self._has_few_digits(K, max(claims.values)):
                return Verified(K, max(claims.values), parameters, claims)
        return None

    def estimate(self, K: System, *, exact: bool = False) -> float | None:
        """The value that a controller should have; None if it should be rejected."""
        K = System(K.A, K.B, K.C, K.D, self.problem.dt)
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if not np.isfinite(K.matrix).all():
                return None
            if not exact:
                return self._screened(K)
            if self._looks_stable(K):
                found = filter(None, map(self._claims, self.problem.exact_variants(K)))
                return min((max(claims.values) for claims in found), default=None)
        return None

    def _claims(self, K: System) -> Claims | None:
        problem, seconds = self.problem, min(PROOF_SECONDS, self.run.remaining + 0.2)
        deadline = self.run.deadline + 1.0
        try:
            return claims_of(
                problem.plants, K, problem.channel, problem.requirements, seconds, deadline
            )
        except Unproved as failure:
            self._failed(1, 0, f"on the plant's own numbers, the best one gives {failure}")
            return None

    def _has_few_digits(self, K: System, value: float) -> bool:
        """Whether K needs no more digits than were asked for."""
        problem = self.problem
        if problem.digits is None:
            return True
        counts = range(problem.digits, problem.digits + IN_A_ROW)
        if all(survives(problem.plants, K, problem.channel, value, count) for count in counts):
            return True
        self._failed(1, -1, f"the controllers found need more digits than {problem.digits}")
        return False

    def _looks_stable(self, K: System) -> bool:
        """Whether the loop's poles, as anyone would compute them, are stable."""
        loops = (plant.close(K).A for plant in self.problem.generalized)
        poles = [np.linalg.eigvals(M) for A in loops for M in (A, A.T)[: 1 + (len(A) <= 40)]]
        return bool(distance_inside(np.concatenate(poles), K.dt).min(initial=1) > 0)

    def _screened(self, K: System, steady_below: float = -math.inf) -> float | None:
        """The value in floating point. One below `steady_below` must not hang on rounding."""
        problem = self.problem
        loops = [balanced_loop(plant, K) for plant in problem.generalized]
        poles = [np.linalg.eigvals(loop.A).astype(complex) for loop in loops]
        if not all(map(is_stable, loops, poles)):
            worst = abscissa_or_radius(np.concatenate(poles), problem.dt)
            name = "radius" if problem.dt else "abscissa"
            self._failed(2, worst, f"the closest loop has the spectral {name} {worst:.4g}")
            return None
        own = poles
        if (problem.requirements.on_poles or problem.models or not problem.channel) and (
            inner := problem.feedback_plants
        ):
            own = [np.linalg.eigvals(balanced_loop(plant, K).A).astype(complex) for plant in inner]
        checks = problem.requirements.checks(
            np.concatenate(own),
            np.linalg.eigvals(K.A),
            problem.dt,
            lambda channel: max(map(channel.measure, loops)),
        )
        broken = [check for check in checks if not check.met]
        if broken:
            size = sum(
                abs(check.value - check.limit) / (abs(check.limit) + 1e-9) for check in broken
            )
            self._failed(0, size, "the closest stable loop has " + "; ".join(map(str, broken)))
            return None
        channel = problem.channel
        value = (
            max(map(channel.measure, loops))
            if channel
            else abscissa_or_radius(np.concatenate(own), K.dt)
        )
        if value == math.inf:
            self._failed(1, 1, "the stable loops that were found have an infinite norm")
            return None
        shown = own if problem.models else poles
        if not self._looks_stable(K) or (
            value < steady_below and not self._is_steady(K, loops, shown, value)
        ):
            self._failed(1, 0, FRAGILE)
            return None
        return value

    def _is_steady(self, K: System, loops: list[System], poles: list[Any], value: float) -> bool:
        """Whether the result survives errors in the last digits of the controller."""
        noise = 1 + JITTER * np.cos(np.arange(K.matrix.size) ** 2.0).reshape(K.matrix.shape)
        shaken = System.from_matrix(K.matrix * noise, K.order, K.dt)
        channel = self.problem.channel
        for plant, loop, own in zip(self.problem.generalized, loops, poles, strict=True):
            other = balanced_loop(plant, shaken)
            if not is_stable(other, np.linalg.eigvals(other.A)):
                return False
            if channel is None or not 0 < loop.order <= LARGEST_SHAKEN:
                continue
            if channel.norm == "h2":
                change = abs(channel.measure(loop) - channel.measure(other))
            else:
                rates = np.abs(continuous_poles(own, 1 if K.dt else 0))
                omega = np.geomspace(rates.min(), rates.max(), 4)
                omega = omega if self.problem.models else np.append(0, omega)  # or a weight's pole
                first, second = (Response(channel.of(each)).gains(omega) for each in (loop, other))
                change = np.abs(first - second).max()
            if not change <= STEADY * max(value, 100 * self.negligible):
                return False
        return True

    def _failed(self, kind: int, size: float, words: str) -> None:
        self.nearest = min(self.nearest, (kind, size, words))


def _padded(K: System, order: int) -> System:
    """K with stable, unconnected states up to the order that was asked for."""
    if K.order >= order:
        return K
    extra = order - K.order
    M = np.pad(K.matrix, ((extra, 0), (extra, 0)))
    if not K.dt:
        M[range(extra), range(extra)] = -np.abs(np.linalg.eigvals(K.A)).max(initial=1)
    return System.from_matrix(M, order, K.dt)


def _admissible(K: System, problem: DesignProblem) -> bool:
    """Whether K obeys the mask, the bounds and the fixed entries. A formula does so by itself."""
    boxes = [
        parametrization.box
        for parametrization in problem.parametrizations
        if isinstance(parametrization, FreeEntries)
    ]
    return not boxes or any(np.all((low <= K.matrix) & (K.matrix <= high)) for low, high in boxes)
