"""One box's sweep over frequency: find scalings at the ends of intervals, check, and bisect."""

import functools
import itertools
import math
import time
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from ctrlbmi.analysis.robust.dg import Layout, balancing, central_scalings
from ctrlbmi.analysis.robust.dg_responses import Responses
from ctrlbmi.proofs.delayed import Magnitude
from ctrlbmi.proofs.scalings import expansion, forms
from ctrlbmi.proofs.scalings.forms import Form
from ctrlbmi.proofs.uncertain import UncertainSystem
from ctrlbmi.runtime.arrays import Array

WIDEST_TURN = 2.0  # a delay whose phase turns by more on an interval counts as a complex block
STUCK = 6  # a growing number of open intervals calls for high precision from here on
MOST_ENTRIES = 20_000  # of the matrices that are handled at once
MOST_INTERVALS, MOST_BISECTIONS, NARROWEST = 20_000, 100, 1 - 1e-14

Item = TypeVar("Item")


class Variant(NamedTuple):
    """Whether the channel counts, and the longest delay that is kept as it is."""

    has_channel: bool
    longest: float


class Interval(NamedTuple):
    """Frequencies, per sample if the loop is sampled."""

    low: float
    high: float
    has_channel: bool


class Box(NamedTuple):
    """The real parameters' ranges, the dynamics' norm, and the channel's gain."""

    lower: Array
    upper: Array
    level: float
    radius: float = 1.0


class Node(NamedTuple):
    """One entry of `dg.Scalings`, and whether the response there took high precision."""

    found: bool
    D: Array
    G: Array
    blame: Array
    depth: float
    is_noisy: bool


class Variants:
    """The forms of a loop that all its boxes share, each made when it is first needed."""

    def __init__(self, loop: UncertainSystem, limit: Magnitude | None) -> None:
        self._loop, self._limit = forms.with_shifts_as_delays(loop), limit
        self.delays = sorted({0.0, *map(float, self._loop.system.delays)})
        self.order = self._loop.system.system.order
        self.nominal = np.array([b.nominal for b in loop.blocks if b.shape is None], float)
        self._made: dict[Variant, tuple[list[Form], Layout]] = {}

    def __getitem__(self, variant: Variant) -> tuple[list[Form], Layout]:
        """The form on states of our choice and on the given ones, and its scalings' variables."""
        if variant not in self._made:
            loop = self._loop if variant.has_channel else self._loop.channel([], [])
            exact = forms.weighted(loop, self._limit)
            both = [forms.form(exact, variant.longest, keeps) for keeps in (False, True)]
            self._made[variant] = both, Layout(both[0].structure)
        return self._made[variant]

    def at(self, has_channel: bool, omega: float) -> Variant:
        """The variant for a single frequency."""
        return Variant(has_channel, self.delays[0 if math.isinf(omega) else -1])

    def on(self, interval: Interval) -> Variant:
        """The variant for an interval."""
        longest = WIDEST_TURN / max(interval.high - interval.low, 1e-300)
        return Variant(interval.has_channel, max(h for h in self.delays if h <= longest))


class Sweep:
    """A box, and the scalings found for it so far."""

    def __init__(
        self,
        variants: Variants,
        box: Box,
        deadline: float,
        balances: dict[Variant, Array] | None = None,
    ) -> None:
        self.variants, self.box, self.deadline = variants, box, deadline
        self.nodes: dict[tuple[Variant, float], Node] = {}
        self.balances = dict(balances or {})  # a diagonal D that suits most frequencies
        self._responses: dict[Variant, Responses] = {}

    def responses(self, variant: Variant) -> Responses:
        """The variant about the box's centre, with blocks of norm 1."""
        if variant not in self._responses:
            (lower, upper, level, radius), nominal = self.box, self.variants.nominal
            chosen, given = self.variants[variant][0]
            frame = expansion.frame(
                given.structure, lower - nominal, upper - nominal, radius, level
            )
            self._responses[variant] = Responses(chosen, given, frame, self.deadline)
        return self._responses[variant]

    def solve(self, places: Iterable[tuple[Variant, float]]) -> None:
        """Look for scalings wherever that has not been done."""
        wanted = defaultdict(list)
        for variant, omega in sorted(set(places) - self.nodes.keys()):
            wanted[variant].append(omega)
        for variant, grid in wanted.items():
            responses, layout = self.responses(variant), self.variants[variant][1]
            if variant not in self.balances:
                samples = layout.couplings(responses.at(0.9 * responses.corners())[0])
                typical = np.nan_to_num(np.exp(np.log(samples + 1e-300).mean(axis=0)), posinf=0)
                self.balances[variant] = balancing(typical, np.ones(1), 100)
            diagonal = functools.partial(layout.diagonal_for, start=self.balances[variant])
            for part in _chunks(grid, responses.size // 10):
                M, noisy = responses.at(np.array(part), diagonal)
                found = zip(
                    *central_scalings(M, layout, diagonal(M), self.deadline), noisy, strict=True
                )
                self.nodes |= {(variant, w): Node(*n) for w, n in zip(part, found, strict=True)}

    def unproved(self, intervals: list[Interval], is_stuck: bool = False) -> list[Interval]:
        """The intervals on which the checker does not confirm the scalings of their ends."""
        ends = {each: self._ends(each) for each in intervals}
        self.solve(place for places in ends.values() for place in places)
        ready, proved = defaultdict(list), set[Interval]()
        for each, places in ends.items():
            if all(self.nodes[place].found for place in places):
                ready[places[0][0], math.isinf(each.high)].append(each)
        for (variant, _), group in ready.items():
            responses = self.responses(variant)
            for part in _chunks(group, responses.size):
                if time.monotonic() > self.deadline:
                    break
                nodes = [[self.nodes[place] for place in ends[each]] for each in part]
                D, G, noisy = (
                    np.array([[getattr(node, name) for node in pair] for pair in nodes])
                    for name in ("D", "G", "is_noisy")
                )
                low, high, _ = np.array(part).T
                answers = responses.checked(low, high, D, G, noisy[:, 0] | noisy[:, 1], is_stuck)
                proved.update(itertools.compress(part, answers))
        return [each for each in intervals if each not in proved]

    def failures(self, intervals: list[Interval]) -> list[tuple[Variant, float]]:
        """Those of the intervals' ends that have no scalings, the worst first."""
        places = {
            (self.variants.at(each.has_channel, omega), omega)
            for each in intervals
            for variant, omega in self._ends(each)
            if not self.nodes[variant, omega].found
        }
        return self.failing(places)

    def failing(self, places: Iterable[tuple[Variant, float]]) -> list[tuple[Variant, float]]:
        """The places that have no scalings, the worst first."""
        self.solve(places := sorted(places))
        failed = (place for place in places if not self.nodes[place].found)
        return sorted(failed, key=lambda place: -self.nodes[place].depth)

    def cover(
        self, intervals: list[Interval]
    ) -> tuple[list[Interval], list[tuple[Variant, float]]]:
        """Bisect until all is proved or a frequency fails: what stays open, and the failures."""
        spent, counts = 0, [math.inf, 0.0]
        for depth in range(MOST_BISECTIONS):
            spent += len(intervals)
            if spent > MOST_INTERVALS or time.monotonic() > self.deadline:
                break
            is_stuck = counts[-1] >= max(1.3 * counts[-2], STUCK, self.variants.order**2 / 20)
            intervals = self.unproved(intervals, is_stuck)
            counts.append(len(intervals))
            if failures := self.failures(intervals):
                return intervals, failures
            if not intervals or (depth % 6 == 5 and self._is_lost_in_rounding(intervals)):
                break
            intervals = [half for each in intervals for half in halves(each)]
        return intervals, []

    def _is_lost_in_rounding(self, intervals: list[Interval]) -> bool:
        """Whether bisection is in vain, since the check fails even at single frequencies."""
        points = [each._replace(high=each.low) for each in intervals[:: len(intervals) // 8 + 1]]
        return bool(self.unproved(points, True)) or any(a > NARROWEST * b for a, b, _ in intervals)

    def _ends(self, interval: Interval) -> list[tuple[Variant, float]]:
        low, high, _ = interval
        variant = self.variants.on(interval)
        return [(variant, high if math.isinf(high) else low), (variant, high)]


def halves(interval: Interval) -> list[Interval]:
    """Two intervals that make up this one; or more, of equal ratios, towards infinity."""
    low, high, has_channel = interval
    if math.isinf(high):
        cuts = [low * 2**k for k in range(1, 5)]
    else:
        cuts = [min(max(math.sqrt(low) * math.sqrt(high), low), high) if low else high / 2]
    return [Interval(a, b, has_channel) for a, b in zip([low, *cuts], [*cuts, high], strict=True)]


def _chunks(items: list[Item], size: int) -> list[list[Item]]:
    step = max(MOST_ENTRIES // max(size, 1), 1)
    return [items[k : k + step] for k in range(0, len(items), step)]
