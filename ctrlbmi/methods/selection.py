"""Of the full-order candidates within the tolerance, picks one that can be built.

Each is realized so as to survive rounding. Where the order is open, it also loses the fast poles
and the states that it does not need. Only the one that is picked goes to the checker.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from ctrlbmi.analysis.checked_loop import balanced_loop
from ctrlbmi.analysis.poles import distance_inside
from ctrlbmi.models import controller_forms
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.rounding import ALL_DIGITS, compensated, rounded
from ctrlbmi.models.system import System
from ctrlbmi.problem.digits import RISE, USUAL_DIGITS
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.problem.optimality import is_optimal
from ctrlbmi.runtime.run import Run

LARGEST_FEEDTHROUGH = 1e6  # python-control takes a loop with a far larger D for ill-posed
IDLE = 1e-9  # without a norm to judge by, a state with this share of the top Hankel value is idle


@dataclass(frozen=True)
class Candidate:
    """A controller with its estimated value, and whether that survives rounding."""

    K: System
    value: float
    survives: bool = False


@dataclass
class Selection:
    """`spare` holds the candidates that were passed over, in case no better one comes."""

    incumbent: Incumbent
    run: Run
    spare: list[Candidate] = field(default_factory=list)
    exact: bool = False  # whether to judge by the checker where floating point fails

    @property
    def is_closed(self) -> bool:
        """Whether some candidate seems to close the gap."""
        return any(self._closes(each.value) for each in self.spare) or self.incumbent.closed

    def pick(self, candidates: Iterable[System]) -> bool:
        """Offer the first candidate that closes the gap and survives rounding; False if none."""
        for K in candidates:
            self.incumbent.count()
            found = self.built(K, only_to_close=not self.incumbent.problem.digits)
            if found is None:
                continue
            if self._closes(found.value) and found.survives and self.offer(found):
                return True
            self.spare.append(found)
            if self._closes(found.value):
                break
        return False

    def settle(self) -> None:
        """Offer the best of the spare candidates that the checker takes."""
        for found in sorted(self.spare, key=lambda each: each.value):
            if found.value >= self.incumbent.value or self.offer(found):
                break
        self.spare.clear()

    def offer(self, found: Candidate) -> bool:
        """Whether the checker takes a candidate, which must not depend on a float's last digits."""
        if not found.survives:
            short = self._judged(rounded(found.K, ALL_DIGITS - 3))
            if short is None or short.value > found.value + RISE * abs(found.value):
                return False
        return self.incumbent.offer(found.K, chosen=True) is not None

    def built(self, K: System, *, only_to_close: bool = False) -> Candidate | None:
        """K in its best form, or None if its loop is not stable or breaks a requirement.

        With `only_to_close`, no work is spent on one that leaves the gap open.
        """
        problem = self.incumbent.problem
        starts = (
            lambda: controller_forms.loop_balanced(self._plant, controller_forms.tidied(K))[0],
            lambda: controller_forms.tidied(K),
        )
        found = None
        for start in (*starts, lambda: K):
            with contextlib.suppress(np.linalg.LinAlgError):
                other = self._judged(start())
                found = other if other and (not found or other.value < found.value) else found
                if found and (self._closes(found.value) or not self.exact):
                    break
        if found is None or self.run.expired or (only_to_close and not self._closes(found.value)):
            return found
        if problem.any_order:
            with contextlib.suppress(np.linalg.LinAlgError):
                smaller = self._robust(self._simplest(found))
                if smaller.survives or smaller.K.order == found.K.order:
                    return smaller
                whole = self._robust(found)
                return whole if whole.survives else smaller
        return self._robust(found)

    @functools.cached_property
    def _plant(self) -> GeneralizedPlant:
        """The plant with the signals by which a realization is judged."""
        problem = self.incumbent.problem
        return problem.objective_plants[0] if problem.channel else problem.generalized[0]

    def _closes(self, value: float) -> bool:
        incumbent = self.incumbent
        if incumbent.problem.channel is None:
            return True
        return is_optimal(
            value * (1 + 1e-6), incumbent.bound, incumbent.problem.gap, incumbent.negligible
        )

    def _judged(self, K: System | None) -> Candidate | None:
        value = None if K is None else self.incumbent.estimate(K, exact=self.exact)
        return None if K is None or value is None else Candidate(K, value)

    def _simplest(self, found: Candidate) -> Candidate:
        """Remove fast poles and then weak states, for at most a third of the tolerance."""
        problem, start = self.incumbent.problem, found.value
        is_h2 = (
            problem.channel is not None and problem.channel.norm == "h2"
        )  # its optimum is attained
        ceiling, room = (
            start + abs(start) * (1e-6 if is_h2 else problem.tol / 3),
            self._room(found.K),
        )
        largest_d = max(LARGEST_FEEDTHROUGH, abs(found.K.D).max())

        def is_tame(K: System) -> bool:
            return bool(abs(K.D).max() <= largest_d and self._room(K) > room / 2)

        def tried(make: Callable[..., System | None], *arguments: object) -> Candidate | None:
            with contextlib.suppress(np.linalg.LinAlgError):
                K = None if self.run.expired else make(*arguments)
                other = self._judged(K) if K and is_tame(K) else None
                if (
                    other
                    and other.value <= ceiling
                    and self._closes(other.value) >= self._closes(start)
                ):
                    return other
            return None

        keeps_d = is_h2 and not problem.dt
        while (
            problem.channel
            and not keeps_d
            and (slower := tried(controller_forms.without_fastest_poles, found.K))
        ):
            found = slower
        K, values = controller_forms.loop_balanced(self._plant, found.K)
        low, high = -1, K.order
        order = int(np.sum(values > (1e-4 if problem.channel else IDLE) * values.max(initial=0)))
        while high - low > 1 + K.order // 12 and (problem.channel or order < high):
            order = min(order, high - 1)
            cuts = (
                [controller_forms.truncated]
                if keeps_d
                else [controller_forms.residualized, controller_forms.truncated]
            )
            smaller = next(filter(None, (tried(cut, K, order) for cut in cuts)), None)
            found, low, high = (smaller, low, order) if smaller else (found, order, high)
            order = (low + high) // 2 if problem.channel else high
        if found.K.order == K.order and (balanced := self._judged(K)) and balanced.value <= ceiling:
            return balanced
        return found

    def _room(self, K: System) -> float:
        """How far the loop's poles are inside the stable region."""
        poles = np.linalg.eigvals(balanced_loop(self.incumbent.problem.generalized[0], K).A)
        return float(distance_inside(poles, K.dt).min(initial=math.inf))

    def _robust(self, found: Candidate) -> Candidate:
        """The first realization that survives rounding; or else one rounded that is good enough."""
        problem, options = self.incumbent.problem, []
        digits = problem.digits or USUAL_DIGITS
        for K in controller_forms.realizations(found.K):
            short = self._judged(rounded(K, digits))
            if short and (problem.channel is None or short.value <= found.value * (1 + RISE / 2)):
                longer = self._judged(rounded(K, digits + 1))
                if longer and (
                    problem.channel is None or longer.value <= found.value * (1 + RISE / 2)
                ):
                    return Candidate(K, found.value, True)
            options += [short] if short else []
            if self.run.expired:
                break
        wanted = found.value + abs(found.value) * problem.tol / 3
        with contextlib.suppress(np.linalg.LinAlgError):
            for K in (controller_forms.triangular(found.K), found.K) if problem.channel else ():
                for short in map(self._judged, compensated(self._plant, K, digits, found.value)):
                    options += [short] if short else []
                    if self.run.expired or (short and short.value <= wanted):
                        break
                if any(self._closes(each.value) or each.value <= wanted for each in options):
                    break
        best = min(options, key=lambda each: each.value, default=None)
        if best and (problem.digits or self._closes(best.value) or best.value <= wanted):
            return Candidate(best.K, best.value, True)
        return found


def choose_realization(incumbent: Incumbent) -> None:
    """Put a search's best controller into states in which it survives rounding, if it does not."""
    best, problem = incumbent.best, incumbent.problem
    if best is None or best.K.order == 0 or problem.digits or not problem.unstructured:
        return
    short = incumbent.estimate(rounded(best.K, USUAL_DIGITS))
    if incumbent.run.expired or (
        short is not None and short <= best.value + RISE / 2 * abs(best.value)
    ):
        return
    rival = Incumbent(problem, incumbent.run.part())
    found = Selection(rival, rival.run).built(best.K)
    if found and found.survives and rival.offer(found.K, chosen=True):
        stays_closed = (
            is_optimal(rival.value, incumbent.bound, problem.gap, incumbent.negligible)
            >= incumbent.closed
        )
        if stays_closed and rival.value <= best.value + 1e-6 * abs(best.value):
            incumbent.prefer(rival)
