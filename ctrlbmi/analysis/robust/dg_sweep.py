"""One box's sweep over frequency: find scalings at the ends of intervals, check, and bisect."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from ctrlbmi.analysis.robust.dg import Layout, balancing, central_scalings
from ctrlbmi.proofs.delayed import Magnitude
from ctrlbmi.proofs.scalings import expansion, forms, inequality
from ctrlbmi.proofs.scalings.balls import approximate_inverse
from ctrlbmi.proofs.uncertain import UncertainSystem
from ctrlbmi.runtime.arrays import Array

WIDEST_TURN = 2.0  # a delay whose phase turns by more on an interval counts as a complex block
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
    """One entry of `dg.Scalings`."""

    found: bool
    D: Array
    G: Array
    blame: Array
    depth: float


class Variants:
    """The forms of a loop that all its boxes share, each made when it is first needed."""

    def __init__(self, loop: UncertainSystem, limit: Magnitude | None) -> None:
        self._loop, self._limit = loop, limit
        self.delays = sorted({0.0, *map(float, loop.system.delays)})
        self.nominal = np.array([b.nominal for b in loop.blocks if b.shape is None], float)
        self._made: dict[Variant, tuple[forms.Form, Layout]] = {}

    def __getitem__(self, variant: Variant) -> tuple[forms.Form, Layout]:
        if variant not in self._made:
            loop = self._loop if variant.has_channel else self._loop.channel([], [])
            form = forms.form(forms.weighted(loop, self._limit), variant.longest)
            self._made[variant] = form, Layout(form.structure)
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
        self._forms: dict[Variant, forms.Form] = {}

    def form(self, variant: Variant) -> forms.Form:
        """The variant about the box's centre, with blocks of norm 1."""
        if variant not in self._forms:
            lower, upper, level, radius = self.box
            lower, upper = lower - self.variants.nominal, upper - self.variants.nominal
            self._forms[variant] = expansion.normalized(
                self.variants[variant][0], lower, upper, radius, level
            )
        return self._forms[variant]

    def corners(self, has_channel: bool) -> Array:
        """The moduli of the centre's poles, roughly, with and without its delays."""
        form = self.form(self.variants.at(has_channel, 0))
        n, is_dynamic = len(form.lags), form.lags != forms.ALGEBRAIC
        A = form.matrix.mid[:n, :n] / np.where(form.lags > 0, form.lags, 1)[:, None]
        A = np.nan_to_num(A[is_dynamic][:, is_dynamic], posinf=0, neginf=0)
        sizes = np.r_[abs(np.linalg.eigvals(A)), 1 / form.lags[form.lags > 0]]
        sizes = sizes[sizes > 1e-14 * sizes.max(initial=0)]
        return sizes if len(sizes) else np.ones(1)

    def solve(self, places: Iterable[tuple[Variant, float]]) -> None:
        """Look for scalings wherever that has not been done."""
        wanted = defaultdict(list)
        for variant, omega in sorted(set(places) - self.nodes.keys()):
            wanted[variant].append(omega)
        for variant, grid in wanted.items():
            form, layout = self.form(variant), self.variants[variant][1]
            if variant not in self.balances:
                samples = layout.couplings(response(form, 0.9 * self.corners(variant.has_channel)))
                typical = np.nan_to_num(np.exp(np.log(samples + 1e-300).mean(axis=0)), posinf=0)
                self.balances[variant] = balancing(typical, np.ones(1), 100)
            for part in _chunks(grid, form.matrix.mid.size // 10):
                M, start = response(form, np.array(part)), self.balances[variant]
                found = zip(*central_scalings(M, layout, start, self.deadline), strict=True)
                self.nodes |= {(variant, w): Node(*n) for w, n in zip(part, found, strict=True)}

    def unproved(self, intervals: list[Interval]) -> list[Interval]:
        """The intervals on which the checker does not confirm the scalings of their ends."""
        ends = {each: self._ends(each) for each in intervals}
        self.solve(place for places in ends.values() for place in places)
        ready, proved = defaultdict(list), set()
        for each, places in ends.items():
            if all(self.nodes[place].found for place in places):
                ready[places[0][0], math.isinf(each.high)].append(each)
        for (variant, _), group in ready.items():
            form = self.form(variant)
            for part in _chunks(group, form.matrix.mid.size):
                if time.monotonic() > self.deadline:
                    break
                low, high, _ = np.array(part).T
                D, G = (
                    np.array([[self.nodes[place][k] for place in ends[each]] for each in part])
                    for k in (1, 2)
                )
                holds = inequality.holds(expansion.enclosed(form, low, high), form.structure, D, G)
                proved |= {each for each, is_proved in zip(part, holds, strict=True) if is_proved}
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
        spent = 0
        for depth in range(MOST_BISECTIONS):
            spent += len(intervals)
            if spent > MOST_INTERVALS or time.monotonic() > self.deadline:
                break
            intervals = self.unproved(intervals)
            if failures := self.failures(intervals):
                return intervals, failures
            if not intervals or (depth % 6 == 5 and self._is_lost_in_rounding(intervals)):
                break
            intervals = [half for each in intervals for half in halves(each)]
        return intervals, []

    def _is_lost_in_rounding(self, intervals: list[Interval]) -> bool:
        """Whether bisection is in vain, since the check fails even at single frequencies."""
        points = [each._replace(high=each.low) for each in intervals[:: len(intervals) // 8 + 1]]
        return bool(self.unproved(points)) or any(a > NARROWEST * b for a, b, _ in intervals)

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


def response(form: forms.Form, omega: Array) -> Array:
    """The matrix around the blocks at each frequency, with no claim."""
    n, matrix, lags = len(form.lags), form.matrix.mid, form.lags
    w = np.where(np.isinf(omega), 1e100, omega)[:, None]
    L = np.where(lags > 0, np.expm1(1j * w * lags), 1j * w * (lags == 0))
    R = approximate_inverse(L[:, :, None] * np.eye(n) - matrix[:n, :n])
    return np.asarray(matrix[n:, n:] + matrix[n:, :n] @ R @ matrix[:n, n:])


def _chunks(items: list[Item], size: int) -> list[list[Item]]:
    step = max(MOST_ENTRIES // max(size, 1), 1)
    return [items[k : k + step] for k in range(0, len(items), step)]
