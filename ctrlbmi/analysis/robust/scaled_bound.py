"""Proofs by D-G scalings for one box of an uncertain loop, over every frequency."""

import hashlib
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.robust.dg_sweep import Box, Interval, Sweep, Variant, Variants, halves
from ctrlbmi.proofs.delayed import Magnitude
from ctrlbmi.proofs.scalings.forms import REAL
from ctrlbmi.proofs.uncertain import UncertainSystem
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

RATIO = 1.6  # of the first intervals' ends
FARTHEST = 1e20  # the largest factor that a search for the least level tries beyond its start


class State(NamedTuple):
    """What a box leaves to its parts: the intervals that it has not proved, and where it failed."""

    problem: bytes  # a digest of the loop, the limit and the band
    box: Box
    intervals: list[Interval]
    failures: list[tuple[Variant, float]]
    balances: dict[Variant, Array]


class Verdict(NamedTuple):
    """Whether a box is proved; a level that is, or inf; and else where it failed and what to cut.

    `scores` has an entry for each real parameter, and is None if no frequency was seen to fail.
    `omega` is nan if the box is proved.
    """

    proved: bool
    level: float
    scores: Array | None
    omega: float
    state: State | None


class ScaledBound:
    """The bound on a loop whose other signals, if any, are a channel.

    A box is proved if no member is ill-posed or has a pole on the stability boundary, and within
    `band` no member's gain over the modulus of `limit` exceeds the level. The caller has to prove
    that one member is stable. Neutral loops must pass for every phase of each delay.
    """

    def __init__(
        self,
        loop: UncertainSystem,
        limit: Magnitude | None = None,
        band: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        if limit is not None and not (any(limit.num) and any(limit.den)):
            raise InputError("the limit on a gain must not be zero or infinite at every frequency")
        (d, v), D, dt = loop.around, loop.system.system.D, loop.system.dt
        if limit is not None and limit.dt and not dt:
            raise InputError("a sampled limit needs a sampled loop")
        data = [M.tolist() for M in loop.system.system], loop.system[1:], loop.blocks, limit, band
        self._problem = hashlib.sha256(repr(data).encode()).digest()
        self._variants, self._period = Variants(loop, limit), dt or 1.0
        self._last = math.nextafter(math.pi, 4) if dt else math.inf
        low, high = band
        if dt:
            low, high = math.nextafter(low * dt, 0), math.nextafter(high * dt, math.inf)
        self._band = min(low, math.pi) if dt else low, min(high, self._last)
        self._has_channel, self._has_blocks = D.nrows() > v and D.ncols() > d, d > 0

    def __call__(
        self,
        lower: Array,
        upper: Array,
        level: float,
        radius: float = 1.0,
        inherited: State | None = None,
        deadline: float = math.inf,
    ) -> Verdict:
        """Try to prove a level, or with inf stability alone, for dynamics of norm up to `radius`.

        `inherited` is the state of a verdict on a box that holds this one, at a level no higher;
        any other is ignored. `deadline` is on the clock of `time.monotonic`.
        """
        box = Box(np.array(lower, float), np.array(upper, float), float(level), float(radius))
        if not (level > 0 and radius >= 0 and np.all(box.lower <= box.upper)):
            return Verdict(False, math.inf, None, math.nan, None)
        if inherited and not (
            inherited.problem == self._problem and _is_within(box, inherited.box)
        ):
            inherited = None
        sweep = Sweep(self._variants, box, deadline, inherited.balances if inherited else None)
        with np.errstate(all="ignore"):
            if inherited is None:
                intervals, failures = self._first_intervals(sweep), []
            else:
                intervals, failures = inherited.intervals, inherited.failures[:1]
                if math.isinf(level) and any(each.has_channel for each in intervals):
                    intervals = [each._replace(has_channel=False) for each in intervals]
                    intervals, failures = intervals * self._has_blocks, []
            if not (failures := sweep.failing(failures)):
                intervals, failures = sweep.cover(intervals)
        state = State(self._problem, box, intervals, failures, sweep.balances)
        if not intervals:
            return Verdict(True, box.level, None, math.nan, state)
        if not failures:
            return Verdict(False, math.inf, None, intervals[0].low / self._period, state)
        blocks, kinds = self._variants[failures[0][0]][1].structure[:2]
        blame = sweep.nodes[failures[0]].blame[kinds == REAL]
        scores = np.bincount(blocks[kinds == REAL], blame, len(box.lower)) * (box.upper > box.lower)
        return Verdict(False, math.inf, scores, failures[0][1] / self._period, state)

    def least(
        self,
        path: Callable[[float], Box],
        rel_gap: float = 1e-3,
        start: float = 0.0,
        inherited: State | None = None,
        deadline: float = math.inf,
    ) -> tuple[float, Verdict]:
        """The least t from `start` on, to within `rel_gap`, at which ``path(t)`` is proved; or inf.

        The box must get easier as t grows. For mu, ranges and radius are 1 / t and the level is t.
        """
        with np.errstate(all="ignore"):
            t = start or self._first_guess(path, rel_gap, deadline)
            first, growth = t, rel_gap
            while True:
                verdict = self(*path(t), inherited, deadline)
                if verdict.proved:
                    return t, verdict
                if time.monotonic() > deadline or verdict.state is None or t > FARTHEST * first:
                    return math.inf, verdict
                inherited, growth = verdict.state, 2 * growth
                if inherited.failures:
                    t = self._threshold(path, t, inherited, rel_gap, deadline) * (1 + rel_gap / 2)
                else:
                    t, growth = t * (1 + growth), 4 * growth
                if math.isinf(t):
                    return t, verdict

    def _first_guess(self, path: Callable[[float], Box], rel_gap: float, deadline: float) -> float:
        """A t that fails at some frequency, if there is one."""
        for t in 1e-3 ** np.arange(11):
            sweep = Sweep(self._variants, path(t), deadline)
            intervals = self._first_intervals(sweep)
            places = {(self._variants.at(i.has_channel, w), w) for i in intervals for w in i[:2]}
            if failures := sweep.failing(places):
                state = State(self._problem, sweep.box, intervals, failures, sweep.balances)
                found = self._threshold(path, t, state, rel_gap, deadline)
                return found * (1 + rel_gap / 2) if found < math.inf else t
        return float(t)

    def _threshold(
        self, path: Callable[[float], Box], t: float, state: State, rel_gap: float, deadline: float
    ) -> float:
        """By bisection from a t that fails, where the failing frequencies and those nearby pass."""
        low, high, factor, failures = t, math.inf, 1 + 2 * rel_gap, state.failures
        first, last = self._band
        seen = {w for each in state.intervals for w in each[:2]} | {w for _, w in failures}
        while high > low * (1 + rel_gap / 4) and time.monotonic() <= deadline:
            if low > FARTHEST * t:
                return math.inf
            trial = low * factor if math.isinf(high) else math.sqrt(low * high)
            if len(failures) <= 3:
                nearby = [(v, w) for v, omega in failures for w in _beside(omega, sorted(seen))]
                nearby = [(v, w) for v, w in nearby if first <= w <= last or not v.has_channel]
                failures, seen = failures + nearby, seen | {w for _, w in nearby}
            sweep = Sweep(self._variants, path(trial), deadline, state.balances)
            if failed := sweep.failing(failures):
                low, failures, factor = trial, failed, min(factor**4, 100)
            else:
                high = trial
        return high

    def _first_intervals(self, sweep: Sweep) -> list[Interval]:
        """A partition of all frequencies, with the channel counting on the band."""
        has_channel = self._has_channel and sweep.box.level < math.inf
        if not (has_channel or self._has_blocks):
            return []
        corners = sweep.responses(self._variants.at(has_channel, 0)).corners()
        low, high = self._band
        first, last = min(corners.min(), self._last) / 3, min(4 * corners.max(), self._last)
        grid = np.geomspace(first, last, math.ceil(math.log(last / first, RATIO)) + 1).tolist()
        edges = sorted({0.0, *(w for w in grid if w < self._last), self._last})
        pieces = [(0.0, self._last, False)]
        if has_channel:
            pieces = [(0.0, low, False), (high, self._last, False)]
        pieces = [piece for piece in pieces if piece[0] < piece[1] and self._has_blocks]
        intervals = []
        for a, b, counts in pieces + ([(low, high, True)] if has_channel else []):
            cuts = [w for w in edges if a < w < b]
            intervals += [Interval(*e, counts) for e in zip([a, *cuts], [*cuts, b], strict=True)]
        return intervals


def _is_within(box: Box, outer: Box) -> bool:
    is_inside = np.all(box.lower >= outer.lower) and np.all(box.upper <= outer.upper)
    return bool(is_inside and box.level >= outer.level and box.radius <= outer.radius)


def _beside(omega: float, seen: list[float]) -> list[float]:
    """Halfway to the neighbours."""
    k = seen.index(omega)
    neighbours = [w for w in seen[max(k - 1, 0) : k + 2] if w != omega and w + omega < math.inf]
    return [halves(Interval(min(w, omega), max(w, omega), False))[0].high for w in neighbours]
