"""The one gate between a method's candidates and the user: nothing unverified gets past it."""

import contextlib
import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctrlbmi.models.controller_forms import loop_balanced, tidied
from ctrlbmi.models.rounding import compensated, rounded
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import FreeEntries
from ctrlbmi.problem.claims import Claims, Unmet, claims_of
from ctrlbmi.problem.criteria.criterion import Unproved
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.digits import IN_A_ROW, survives
from ctrlbmi.problem.optimality import is_optimal
from ctrlbmi.problem.screening import UNMET, UNPROVED, Failure, looks_stable, screened
from ctrlbmi.runtime.run import Run

PROOF_SECONDS = 5.0  # the most that settling a doubt about one candidate may take
LONGEST_CHECK = 600.0  # seconds for one tuning, which leaves time for another
DROPPED = "a lower bound was dropped: rounding had put it above this design"


@dataclass(frozen=True)
class Verified:
    """A controller that stabilizes every plant and meets every requirement.

    One that was no better than the best so far was only screened, and has no `claims`.
    """

    K: System
    value: float
    parameters: Mapping[str, Any]
    claims: Claims | None = None


@dataclass(frozen=True, eq=False)
class Incumbent:
    """A call's best verified controller and best proved bound. Only its methods change it."""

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
    notes: tuple[str, ...] = ()
    nearest: Failure = Failure()  # noqa: RUF009  (it is a tuple)
    closest: Claims | None = None  # those of `nearest`, if `judge` found it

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
        if not (self.problem.specification.soft or self.problem.fastest):
            return self.best is not None
        near = self.bound + 1.6 * self.problem.tol * abs(self.bound)
        return self.value <= max(near, self.negligible or -math.inf) and self.closed

    def count(self, iterations: int = 1) -> None:
        """Add to the work done."""
        self._set(iterations=self.iterations + iterations)

    def count_afresh(self) -> None:
        """Forget the work done, before a method that counts in other units."""
        self._set(iterations=0, cut_short=False)

    def note(self, words: str) -> None:
        """Qualify the result."""
        self._set(notes=(*self.notes, words))

    def explain_gap(self, cause: str) -> None:
        """Say why the gap may stay open."""
        self._set(cause=cause)

    def note_time_out(self, cut_short: bool) -> None:
        """Say whether the search that matters ran out of its share of the time."""
        self._set(cut_short=cut_short)

    def note_zero_optimum(self, is_zero: bool) -> None:
        """Say whether the full-order optimum is zero."""
        self._set(is_zero=is_zero)

    def count_as_zero(self, negligible: float) -> None:
        """Where the bound is zero, let a norm this small close the gap."""
        self._set(negligible=negligible)

    def raise_bound(self, bound: float, scope: str = "any controller") -> None:
        """Note a proved bound, and which designs it is for."""
        if self.problem.known_bound is not None and scope == "any controller":
            bound = self.problem.known_bound
        if bound > self.bound:
            self._set(bound=float(bound), scope=scope)
            self.run.record(self.iterations, self.bound, self.value)

    def forget_bound(self) -> None:
        """Take back the bound, in the history too."""
        self._set(bound=-math.inf)
        self.run.history[:] = [step._replace(lower_bound=-math.inf) for step in self.run.history]

    def drop_bound(self) -> None:
        """Give up a bound that a verified controller has shown to be wrong."""
        self.forget_bound()
        self.note(DROPPED)

    def rival(self, run: Run) -> "Incumbent":
        """One with the same problem and bound, and no controller yet."""
        return Incumbent(self.problem, run, bound=self.bound, negligible=self.negligible)

    def prefer(self, rival: "Incumbent") -> None:
        """Take a rival's verified controller, which is better in other ways than its value."""
        assert rival.problem is self.problem and rival.best is not None
        self._set(best=rival.best)

    def moved_to(self, problem: DesignProblem) -> "Incumbent":
        """The same state, for a problem that differs only in the order of its controllers."""
        assert problem.specification is self.problem.specification
        return replace(self, problem=problem)

    def continued(self, problem: DesignProblem, run: Run, named: Mapping[str, Any]) -> "Incumbent":
        """The controller as the result of a search over the plant's `named` parameters too."""
        assert self.best is not None and problem.plants == self.problem.plants
        best = replace(self.best, parameters={**named, **self.best.parameters})
        return Incumbent(problem, run, best)

    def offer(
        self, K: System, parameters: Mapping[str, Any] | None = None, *, chosen: bool = False
    ) -> Verified | None:
        """Verify a controller, and keep it if it is the best.

        One that is `chosen` has been screened, and keeps its realization.
        """
        passed: list[Verified] = []
        for index, version in enumerate(self._versions(K, chosen)):
            for variant in self.problem.exact_variants(version):
                if (found := self.verify(variant, parameters, chosen=chosen)) is not None:
                    self.keep(found)
                    passed.append(found)
            if passed and not index:  # of the roundings, the best counts
                break
        return min(passed, key=lambda found: found.value, default=None)

    def _versions(self, K: System, chosen: bool) -> Iterator[System]:
        """K; and, where its digits are limited, K in better states and K rounded."""
        problem = self.problem
        is_free = problem.unstructured and not chosen and bool(np.isfinite(K.matrix).all())
        with contextlib.suppress(np.linalg.LinAlgError):
            K = tidied(K) if is_free else K
        yield K
        if problem.digits is None or problem.entries is None or (value := self.estimate(K)) is None:
            return
        if is_free:
            with contextlib.suppress(np.linalg.LinAlgError):
                K = loop_balanced(problem.generalized[0], K)[0]
                yield K
        yield rounded(K, problem.digits)
        if problem.channel is not None and not chosen:
            with contextlib.suppress(np.linalg.LinAlgError):
                yield from compensated(problem.objective_plants[0], K, problem.digits, value)

    def keep(self, found: Verified | None) -> None:
        """Keep a verified controller if it is the best."""
        if found is not None and found.claims is not None and found.value < self.value:
            self._set(best=found)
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

    def judge(self, K: System, parameters: Mapping[str, Any]) -> Claims | None:
        """Have a tuned controller checked as it is, and keep it if it is the best.

        The claims are those of any stable loops, even if some requirement is not met.
        """
        now = time.monotonic()
        deadline = now + min(max(self.run.deadline - now, 0) * 0.6 + 1.5, LONGEST_CHECK)
        try:
            claims = claims_of(self.problem.specification, K, PROOF_SECONDS, deadline)
        except Unmet as failure:
            excess = max(failure.claims.ratios[len(self.problem.specification.soft) :])
            if Failure(UNMET, excess) < self.nearest:
                self._set(nearest=Failure(UNMET, excess, str(failure)), closest=failure.claims)
            return failure.claims
        except (Unproved, np.linalg.LinAlgError) as failure:
            self._failed(
                Failure(UNPROVED, 0, f"the best tuning gives {str(failure) or 'an ill-posed loop'}")
            )
            return None
        self.keep(Verified(K, max(claims.values), parameters, claims))
        return claims

    def estimate(self, K: System, *, exact: bool = False) -> float | None:
        """The value that a controller should have; None if it should be rejected."""
        K = System(K.A, K.B, K.C, K.D, self.problem.dt)
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if not np.isfinite(K.matrix).all():
                return None
            if not exact:
                return self._screened(K)
            if looks_stable(self.problem.generalized, K):
                found = filter(None, map(self._claims, self.problem.exact_variants(K)))
                return min((max(claims.values) for claims in found), default=None)
        return None

    def _claims(self, K: System) -> Claims | None:
        problem, seconds = self.problem, min(PROOF_SECONDS, self.run.remaining + 0.2)
        deadline = self.run.deadline + 1.0
        try:
            return claims_of(problem.specification, K, seconds, deadline)
        except Unproved as failure:
            self._failed(
                Failure(UNPROVED, 0, f"on the plant's own numbers, the best one gives {failure}")
            )
            return None

    def _has_few_digits(self, K: System, value: float) -> bool:
        """Whether K needs no more digits than were asked for."""
        problem = self.problem
        if problem.digits is None:
            return True
        counts = range(problem.digits, problem.digits + IN_A_ROW)
        wanted = replace(problem.specification, hard=Requirements())
        if all(survives(wanted, K, value, count) for count in counts):
            return True
        self._failed(
            Failure(UNPROVED, -1, f"the controllers found need more digits than {problem.digits}")
        )
        return False

    def _screened(self, K: System, steady_below: float = -math.inf) -> float | None:
        found = screened(self.problem, K, steady_below, self.negligible)
        if isinstance(found, Failure):
            self._failed(found)
            return None
        return found

    def _failed(self, failure: Failure) -> None:
        self._set(nearest=min(self.nearest, failure))

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)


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
    boxes = [tunable.box for tunable in problem.alternatives if isinstance(tunable, FreeEntries)]
    return not boxes or any(np.all((low <= K.matrix) & (K.matrix <= high)) for low, high in boxes)
