"""Convex solves in suitable units, tried again in other units or by another back end."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ctrlbmi.core.conic import backends, certificates, scaling
from ctrlbmi.core.conic.cones import identities, spans
from ctrlbmi.core.conic.program import Conic, Reply
from ctrlbmi.core.conic.scaling import Scaled
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run
from ctrlbmi.runtime.watchdog import on_time

R = TypeVar("R")

STRICT_MARGIN, LARGE_MARGIN = 1e-7, 1e-6
LOOSE = 1e-3  # a bound this far below the solver's own value is worth a second opinion
WELL_SCALED, USABLE = 2e3, 1e6  # how far from one the data may be, for a proof and for a step
RESCALINGS = 3
PUSHES = (1e-8, 1e-6)  # how far a dual point is moved into its cones when it proves too little
MOST_ATTEMPTS = 6  # for one relaxation


@dataclass(frozen=True)
class Answer:
    """A proved bound, inf for an infeasible problem, and a point that is only a guide.

    `units` are those in which it was found, if they are not the problem's own.
    """

    bound: float = -np.inf
    point: Array | None = None
    units: Array | None = None


@dataclass(frozen=True)
class Attempt:
    """One back end's reply to the problem in one set of units."""

    scaled: Scaled
    backend: backends.Backend
    reply: Reply

    @property
    def point(self) -> Array | None:
        """The solver's point or ray, in the problem's own units."""
        usable = self.reply.claim != "infeasible" and np.all(abs(self.reply.v) < 1e100)
        return self.reply.v * self.scaled.units if usable else None

    def proves_infeasible(self) -> bool:
        """Whether the reply leads to a proof that there is no point."""
        suspected = self.reply.claim in ("infeasible", "failed")
        return suspected and certificates.proves_infeasible(self.scaled.problem, self.reply.z)

    def bound(self, enough: float, run: Run) -> float:
        """A proved lower bound. While it is below `enough`, the dual point is pushed inside."""
        problem, unit = self.scaled.problem, self.scaled.cost_unit
        best = certificates.lower_bound(problem, self.reply.z)
        hoped = problem.cost[0] - problem.constant() @ self.reply.z
        for push in PUSHES:
            if best >= enough / unit or hoped < enough / unit:
                break
            if self.reply.claim != "solved" or run.expired or backends.is_slow(problem):
                break
            shift = push * abs(self.reply.z).max(initial=0) * identities(problem.cones)
            shift *= certificates.usable_rows(problem)
            again = _call(self.backend, problem.with_cost(problem.cost - shift @ problem.rows), run)
            if again.claim in ("infeasible", "unbounded"):
                break
            best = max(best, certificates.lower_bound(problem, again.z + shift))
        return best * unit


def watched(problem: Conic, work: Callable[[], R], otherwise: R, run: Run) -> R:
    """Do the work; on a large problem, abandon it when the run expires."""
    if backends.is_slow(problem):
        return on_time(work, otherwise, run)
    with np.errstate(all="ignore"):
        return work()


def attempts(
    problem: Conic, run: Run, target: float = np.inf, units: Array | None = None
) -> Iterator[Attempt]:
    """Replies for as long as the caller wants better ones.

    The units are given, left as they are, or taken from the data. Then they follow the solver's
    own point.
    """
    strict = np.repeat([c.strict for c in problem.cones], [c.rows for c in problem.cones] or 0) > 0
    seen: list[Scaled] = []
    given = [] if units is None else [Scaled.to_units(problem, units)]
    for scaled in itertools.chain(given, _first_units(problem, WELL_SCALED)):
        for _ in range(1 + RESCALINGS):
            if any(scaled.resembles(other) for other in seen):
                break
            seen.append(scaled)
            posed = scaled.problem
            posed = posed.tightened(STRICT_MARGIN * strict) if strict.any() else posed
            chosen = _backends(posed, target / scaled.cost_unit)
            if chosen == [backends.scs]:  # on so large a problem, a step inside would cost more
                reply = _call(backends.scs, posed.tightened(LARGE_MARGIN + 0 * strict), run)
                if reply.claim == "solved":
                    yield Attempt(scaled, backends.scs, reply)
                if run.expired:
                    return
            for backend in chosen:
                attempt = Attempt(scaled, backend, reply := _call(backend, posed, run))
                yield attempt
                if run.expired:
                    return
                if backend is backends.clarabel and reply.claim != "failed":
                    break
            diverged = reply.claim == "failed" and not np.all(abs(reply.v) < 1e20)
            if attempt.point is None or diverged or not reply.v.any():
                break
            v = reply.v * 1e6 / abs(reply.v).max() if reply.claim == "unbounded" else reply.v
            scaled = Scaled.to_units(problem, scaled.sizes_near(v))


def relax(problem: Conic, run: Run, target: float = np.inf, units: Array | None = None) -> Answer:
    """Prove a lower bound. One that reaches `target` is good enough."""
    return watched(problem, functools.partial(_relax, problem, run, target, units), Answer(), run)


def _relax(problem: Conic, run: Run, target: float, units: Array | None) -> Answer:
    best, rays = Answer(), 0
    for attempt in itertools.islice(attempts(problem, run, target, units), MOST_ATTEMPTS):
        if attempt.proves_infeasible():
            return Answer(np.inf, None, units)
        scaled, solved = attempt.scaled, attempt.reply.claim == "solved"
        if attempt.reply.claim == "unbounded":
            if (rays := rays + 1) > 1 or is_plain(problem):
                break
        elif (point := attempt.point) is not None and (solved or abs(attempt.reply.v).max() < 1e9):
            value = problem.value(point)
            if target == np.inf:
                enough = value - LOOSE * abs(value - problem.cost[0]) - 1e-9 * scaled.cost_unit
            else:  # below the target, the box must be split in any case
                enough = min(target, value - max((target - value) / 2, 1e-6 * abs(target)))
            bound = attempt.bound(enough, run)
            if bound > best.bound or best.point is None:
                best = Answer(bound, point, None if scaled.problem is problem else scaled.units)
            if best.bound >= (enough if solved else max(enough, min(target, value))):
                break
    return best


def guess(problem: Conic, run: Run, *, wide: bool = False) -> Array | None:
    """A solver's point, unchecked: for a step whose outcome the caller tests itself.

    `wide` says that the entries differ by many decades in units that the caller has chosen.
    """

    def work() -> Array | None:
        scaled = Scaled.unchanged(problem) if wide else next(_first_units(problem, USABLE))
        for backend in _backends(scaled.problem, wide=wide)[:2]:
            reply = _call(backend, scaled.problem, run)
            if reply.claim == "solved" and np.isfinite(reply.v).all():
                return reply.v * scaled.units
            # Iterates that drift off on a wide problem look like a ray.
            is_doubtful = reply.claim == "failed" or (wide and reply.claim == "unbounded")
            if not is_doubtful or run.expired:
                return None
        if reply.claim != "failed":
            return None
        return reply.v * scaled.units if np.isfinite(reply.v).all() and reply.v.any() else None

    return watched(problem, work, None, run)


def is_plain(problem: Conic) -> bool:
    """Whether all the data are so near one that other units would not change a solver's mind."""
    entries = abs(problem.rows.data[problem.rows.data != 0])
    return bool(np.all((entries > 1e-5) & (entries < WELL_SCALED)))


def _first_units(problem: Conic, limit: float) -> Iterator[Scaled]:
    finite = np.isfinite(problem.rows.data).all() and np.isfinite(problem.cost).all()
    if not finite or 0 in problem.rows.shape or scaling.is_well_scaled(problem, limit):
        yield Scaled.unchanged(problem)
    if finite and 0 not in problem.rows.shape:
        yield Scaled.to_units(problem, scaling.sizes_from_data(problem))
        yield Scaled.to_units(problem, np.ones(len(problem.lower)))


def _backends(
    problem: Conic, target: float = np.inf, *, wide: bool = False
) -> list[backends.Backend]:
    empty = problem.rows.shape[0] == 0 or len(problem.lower) == 0
    return [_by_hand] if empty else backends.backends(problem, target, wide=wide)


def _call(backend: backends.Backend, problem: Conic, run: Run) -> Reply:
    if not all(np.all(abs(data) < 1e100) for data in (problem.rows.data, problem.cost)):
        return Reply("failed", np.zeros(len(problem.lower)), np.zeros(problem.rows.shape[0]))
    plain, turn = backends.without_rotated_cones(problem)
    reply = backend(plain, run)
    return reply if turn is None else replace(reply, z=turn @ reply.z)


def _by_hand(problem: Conic, run: Run) -> Reply:
    """A problem with no variables or no constraints, which the solvers refuse."""
    if problem.cost[1:].any():
        return Reply("unbounded", -problem.cost[1:], np.zeros(0))
    v, values = np.zeros(len(problem.lower)), problem.constant()
    if all(cone.slack(values[span]).min() >= -1e-6 for cone, span in spans(problem.cones)):
        return Reply("solved", v, 0 * values)
    z = np.concatenate([cone.into_dual(-values[span]) for cone, span in spans(problem.cones)])
    return Reply("infeasible", v, z)
