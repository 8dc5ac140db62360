"""One box's sweep over frequency: find scalings at the ends of intervals, check, and bisect."""

import itertools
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
from ctrlbmi.proofs.scalings.forms import ALGEBRAIC, Form
from ctrlbmi.proofs.uncertain import UncertainSystem
from ctrlbmi.runtime.arrays import Array

WIDEST_TURN = 2.0  # a delay whose phase turns by more on an interval counts as a complex block
SLIGHT = 1e-8  # an error in the scaled matrix that is not worth a second enclosure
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
        self._made: dict[Variant, tuple[list[Form], Layout]] = {}

    def __getitem__(self, variant: Variant) -> tuple[list[Form], Layout]:
        """On states of our choice, and on the given ones, which suit sparse and stiff loops."""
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
        self._forms: dict[Variant, list[Form]] = {}

    def forms(self, variant: Variant) -> list[Form]:
        """The variant about the box's centre, with blocks of norm 1."""
        if variant not in self._forms:
            lower, upper, level, radius = self.box
            lower, upper = lower - self.variants.nominal, upper - self.variants.nominal
            self._forms[variant] = [
                expansion.normalized(form, lower, upper, radius, level)
                for form in self.variants[variant][0]
            ]
        return self._forms[variant]

    def corners(self, has_channel: bool) -> Array:
        """The moduli of the centre's poles, roughly, with and without its delays."""
        form = self.forms(self.variants.at(has_channel, 0))[0]
        n, is_dynamic = len(form.lags), form.lags != ALGEBRAIC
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
            both, layout = self.forms(variant), self.variants[variant][1]
            if variant not in self.balances:
                samples = layout.couplings(response(both, 0.9 * self.corners(variant.has_channel)))
                typical = np.nan_to_num(np.exp(np.log(samples + 1e-300).mean(axis=0)), posinf=0)
                self.balances[variant] = balancing(typical, np.ones(1), 100)
            for part in _chunks(grid, both[0].matrix.mid.size // 10):
                M, start = response(both, np.array(part)), self.balances[variant]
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
            both = self.forms(variant)
            for part in _chunks(group, both[0].matrix.mid.size):
                if time.monotonic() > self.deadline:
                    break
                D, G = (
                    np.array([[self.nodes[place][k] for place in ends[each]] for each in part])
                    for k in (1, 2)
                )
                proved.update(itertools.compress(part, _checked(both, part, D, G)))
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


def _checked(both: list[Form], intervals: list[Interval], D: Array, G: Array) -> Array:
    """The checker's answers. Where the enclosure's error may be at fault, other states are tried."""
    (low, high, _), structure = np.array(intervals).T, both[0].structure
    M = expansion.enclosed(both[0], low, high)
    proved = inequality.holds(M, structure, D, G)
    roots = np.sqrt(abs(np.einsum("keii->ki", D)))
    weights = roots[:, structure.outputs, None] / roots[:, None, structure.inputs]
    errors = np.nan_to_num((M.error * weights).max(axis=(1, 2)), nan=np.inf)
    if len(again := np.flatnonzero(~proved & (errors > SLIGHT))):
        M = expansion.enclosed(both[1], low[again], high[again])
        is_sharper = (M.error * weights[again]).max(axis=(1, 2)) < errors[again] / 2
        if len(again := again[is_sharper]):
            M = expansion.Expansion(M.terms[is_sharper], M.error[is_sharper])
            proved[again] = inequality.holds(M, structure, D[again], G[again])
    return proved


def halves(interval: Interval) -> list[Interval]:
    """Two intervals that make up this one; or more, of equal ratios, towards infinity."""
    low, high, has_channel = interval
    if math.isinf(high):
        cuts = [low * 2**k for k in range(1, 5)]
    else:
        cuts = [min(max(math.sqrt(low) * math.sqrt(high), low), high) if low else high / 2]
    return [Interval(a, b, has_channel) for a, b in zip([low, *cuts], [*cuts, high], strict=True)]


def response(both: list[Form], omega: Array) -> Array:
    """The matrix around the blocks at each frequency, each entry from the more accurate form."""
    lags, w = both[0].lags, np.where(np.isinf(omega), 1e100, omega)[:, None]
    n, L = len(lags), np.where(lags > 0, np.expm1(1j * w * lags), 1j * w * (lags == 0))
    mid, rad = (np.array([form.matrix[k] for form in both])[:, None] for k in (0, 1))
    P, B = L[:, :, None] * np.eye(n) - mid[..., :n, :n], mid[..., :n, n:]
    R = approximate_inverse(P)
    X, Y = R @ B, mid[..., n:, :n] @ R
    X += R @ (B - P @ X)
    M = mid[..., n:, n:] + mid[..., n:, :n] @ X
    rad = rad[..., n:] + rad[..., :n] @ abs(X)
    error = rad[..., n:, :] + abs(Y) @ (rad[..., :n, :] + abs(B - P @ X))
    return np.where((error[1] < error[0]) | np.isnan(M[0]), M[1], M[0])


def _chunks(items: list[Item], size: int) -> list[list[Item]]:
    step = max(MOST_ENTRIES // max(size, 1), 1)
    return [items[k : k + step] for k in range(0, len(items), step)]
