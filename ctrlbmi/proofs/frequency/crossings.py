"""The gain, phase and delay margins of one stable loop, from its sensitivity S.

With ``S = N / (N + R)`` the loop is ``L = R / N``. The frequencies at which L is real or has
modulus one are isolated, and each margin is taken at the unfavourable end of its enclosure.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from flint import acb, acb_poly, arb, arb_poly, fmpq, fmpq_poly

from ctrlbmi.proofs.arithmetic import float_above, float_below
from ctrlbmi.proofs.frequency.axis import (
    Interval,
    Terms,
    TooCoarse,
    at_rising_precision,
    first_intervals,
    longest_delay,
    on_axis,
    series_at_zero,
    without_root_at_zero,
)
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.frequency.envelope import Envelope
from ctrlbmi.proofs.frequency.expansion import Quasi, content, degree_of
from ctrlbmi.proofs.frequency.response import ZERO, Response
from ctrlbmi.proofs.frequency.taylor import (
    EXACT_TERMS,
    conjugate,
    disc,
    possible_roots,
    real_part,
    size_of,
    squared_modulus,
)

SLACK = 1e-7  # of a gain margin that is approached at ever higher frequencies
MOST_PRODUCTS = 100  # of the terms of N and R
PATIENCE = 2000  # intervals, after which a gain margin may be understated


class Margin(NamedTuple):
    """A margin and its frequency, in radians per sample if the loop is sampled."""

    value: float
    frequency: float = math.nan


NO_FACTOR, NO_LIMIT = Margin(0.0), Margin(math.inf)


@dataclass
class Crossings:
    """The nearest changes found so far: two factors of the gain, an angle and a delay."""

    down: Margin = NO_FACTOR
    up: Margin = NO_LIMIT
    phase: Margin = NO_LIMIT
    delay: Margin = NO_LIMIT
    is_tight: bool = True  # False if `up` may be well under the truth

    def add_gain(self, low: float, high: float, frequency: float) -> None:
        """The loop may have a root on the axis if its gain is multiplied by a factor in a range."""
        if self.down.value < high and low < 1:
            self.down = Margin(min(high, 1.0), frequency)
        if low < self.up.value and high > 1:
            self.up = Margin(max(low, 1.0), frequency)

    def add_crossover(self, lag: float, lead: float, frequency: float) -> None:
        """L has modulus one, and needs at least this lag, or this lead, to be -1."""
        if min(lag, lead) < self.phase.value:
            self.phase = Margin(min(lag, lead), frequency)
        if frequency > 0 and lag / frequency < self.delay.value:
            self.delay = Margin(lag / frequency, frequency)


def crossings(S: Response, budget: Budget) -> Crossings:
    """The margins of a stable loop with one input."""
    N = S.num[0][0]
    R = _sum({h: -p for h, p in N.items()}, S.den)

    def search() -> Crossings:
        found = Crossings()
        if not (N and R):
            return found
        if S.degree == S.delay == 0:
            _at_end(N, R, False, math.pi if S.discrete else math.inf, found)
        elif S.discrete or not S.delay:  # the upper half of the axis is the lower one of L(1 / s)
            _Search(N, R, S.discrete, False, found, budget).run(1.0)
            below, above = (_reversed(quasi, S.degree) for quasi in (N, R))
            _Search(below, above, S.discrete, True, found, budget).run(1.0)
        else:
            _at_infinity(N, R, found)
            _Search(N, R, False, False, found, budget).run(math.inf)
        return found

    return at_rising_precision(search, S.degree)


class _Search:
    """Covers the axis from zero. If `is_mirrored`, its nu is the reciprocal of the loop's."""

    def __init__(
        self,
        N: Quasi,
        R: Quasi,
        discrete: bool,
        is_mirrored: bool,
        found: Crossings,
        budget: Budget,
    ) -> None:
        self.discrete, self.is_mirrored, self.found, self.budget = (
            discrete,
            is_mirrored,
            found,
            budget,
        )
        self.degree, self.delay, self.exact = degree_of([N, R]), longest_delay([N, R]), (N, R)
        self.N, self.R = on_axis(N), on_axis(R)
        self.gain, self.inverse = (
            Envelope(a, self.degree, [[b]]) for a, b in ((self.N, self.R), (self.R, self.N))
        )
        # Where an open-loop pole or zero is on the axis, no finite change of gain makes a root.
        plain = [_without_mirrored_roots(quasi) for quasi in (N, R)]
        self.plain = [on_axis(quasi) for quasi, _ in plain]
        self.turn = acb(0, 1) ** (plain[1][1] - plain[0][1] + 3)
        parity = (plain[1][1] - plain[0][1] + 1) % 2
        self.orders = (
            _order([(1, plain[1][0], plain[0][0])], parity, discrete),
            _order([(1, R, R), (-1, N, N)], 0, discrete),
        )
        self.level = 0.0  # under which |L| was shown to be, where its phase was not followed

    def run(self, end: float) -> None:
        _at_end(*self.exact, self.discrete, self.frequency(0.0), self.found)
        heap: list[tuple[float, float, int, Interval]] = []
        new, order = first_intervals(0, end, self.delay, self.discrete), itertools.count()
        for count in itertools.count():
            for interval in new:
                is_direct = interval.is_narrow(self.delay) or interval.low == 0
                bound = math.inf if is_direct else self.gain.sizes(interval).gain
                heapq.heappush(heap, (-bound, interval.low, next(order), interval))
            if not heap:
                break
            interval = heapq.heappop(heap)[-1]
            self.budget.spend(10 * self.gain.work)
            if interval.is_narrow(self.delay):
                is_done = self.isolate(interval)
            else:
                is_done = interval.low > 0 and self.is_excluded(interval, count > PATIENCE)
            new = [] if is_done else interval.halves()
        if self.level and (factor := float_below(1 / arb(self.level))) < self.found.up.value:
            where = self.found.up.frequency if self.found.is_tight else math.nan
            self.found.up = Margin(factor, where)

    def frequency(self, nu: float) -> float:
        if self.discrete:
            return math.pi - 2 * math.atan(nu) if self.is_mirrored else 2 * math.atan(nu)
        return (1 / nu if nu else math.inf) if self.is_mirrored else nu

    def isolate(self, interval: Interval) -> bool:
        def imaginary(where: Interval) -> list[acb_poly]:
            N, R = (where.model(terms, self.degree) for terms in self.plain)
            return [R * conjugate(N) * self.turn]

        def modulus(where: Interval) -> list[acb_poly]:
            N, R = (where.model(terms, self.degree) for terms in (self.N, self.R))
            return [squared_modulus(R) - squared_modulus(N)]

        uses: list[Callable[[acb, acb, float, float], None]] = [self.add_gain, self.add_crossover]
        for order, models_on, use in zip(self.orders, (imaginary, modulus), uses, strict=True):
            model: arb_poly = real_part(without_root_at_zero(interval, order, models_on)[0])
            if (parts := possible_roots(model)) is None:
                return False
            ends = [
                (_nu(interval, a, float_below), _nu(interval, b, float_above)) for a, b in parts
            ]
            if interval.high - interval.low > 1e-6 * interval.high and any(
                high - low > 1e-12 * high for low, high in ends
            ):
                return False
            for low, high in ends:
                self.budget.spend(5 * self.gain.work)
                near = Interval(low, high, self.discrete)
                N, R = (near.model(terms, self.degree) for terms in (self.N, self.R))
                values = (p[0] + disc(size_of(acb_poly(p.coeffs()[1:]))) for p in (N, R))
                use(*values, *sorted([self.frequency(low), self.frequency(high)]))
        return True

    def add_gain(self, N: acb, R: acb, low: float, high: float) -> None:
        if abs(R.mid()) > abs(N.mid()):
            factor = (-N / R).real
            least, most = float_below(factor), float_above(factor)
        elif (inverse := (-R / N).real) <= 0:
            return
        else:
            least = float_below(1 / inverse.upper())
            most = float_above(1 / inverse.lower()) if inverse > 0 else math.inf
        if least < 1 < most:
            raise TooCoarse
        self.found.add_gain(least, most, (low + high) / 2)

    def add_crossover(self, N: acb, R: acb, low: float, high: float) -> None:
        L = (R / N).conjugate() if self.is_mirrored else R / N
        lag = L.arg() + arb.pi() if L.real > 0 else (-L).arg()
        lag = lag + 2 * arb.pi() if lag < 0 else lag
        if not lag > 0:
            raise TooCoarse
        self.found.add_crossover(
            float_below(lag), float_below(2 * arb.pi() - lag), high * (1 + 1e-15)
        )

    def is_excluded(self, interval: Interval, is_late: bool) -> bool:
        """Whether no crossing on a wide interval matters."""
        sizes = self.gain.sizes(interval)
        level = min((1 + SLACK) / self.found.up.value, 1.0)
        if self.gain.holds(interval, sizes, level):
            self.level = max(self.level, level)
            return True
        is_small = self.gain.holds(interval, sizes)
        if not (is_small or self.inverse.holds(interval, self.inverse.sizes(interval))):
            return False
        if self.is_never_negative(interval):
            return True
        level = min(1.25 * sizes.gain, 1.0)
        if is_late and self.gain.holds(interval, sizes, level):
            self.found.is_tight, self.level = False, max(self.level, level)
            return True
        return False

    def is_never_negative(self, interval: Interval) -> bool:
        """Whether L keeps off the real axis, or right of the imaginary one, at any phases."""
        for is_real, (terms, degree, envelope) in enumerate(self._parts):
            is_right = not is_real or interval.value(terms.get(ZERO, acb_poly()), degree).real > 0
            if is_right and envelope.holds(interval, envelope.sizes(interval)):
                return True
        return False

    @functools.cached_property
    def _parts(self) -> list[tuple[Terms, int, Envelope]]:
        """The imaginary and the real part of R times the conjugate of N, if they have few terms."""
        N, R = self.exact
        if len(N) * len(R) > MOST_PRODUCTS:
            return []
        product = _sum(*({h - k: p * _mirrored(q)} for h, p in R.items() for k, q in N.items()))
        parts = [
            _sum(product, {-h: sign * _mirrored(p) for h, p in product.items()}) for sign in (-1, 1)
        ]
        sized = [(on_axis(part), degree_of([part])) for part in parts]
        return [(terms, n, Envelope(terms, n)) for terms, n in sized] if all(parts) else []


def _at_end(N: Quasi, R: Quasi, discrete: bool, frequency: float, found: Crossings) -> None:
    """At s = 0, which stands for one end of the axis, L is real and known exactly."""
    pairs = zip(series_at_zero(N, discrete), series_at_zero(R, discrete), strict=True)
    n, r = next(pair for pair in pairs if any(pair))
    if n * r < 0:
        found.add_gain(float_below(arb(-n / r)), float_above(arb(-n / r)), frequency)
    if n == r:
        found.add_crossover(math.pi, math.pi, frequency)
    if frequency and abs(r) >= abs(n):
        found.delay = Margin(0.0, frequency)


def _at_infinity(N: Quasi, R: Quasi, found: Crossings) -> None:
    """What the limit of a continuous loop at high frequencies allows."""
    degree = degree_of([N, R])
    n, r = ({h: p[degree] for h, p in quasi.items() if p[degree]} for quasi in (N, R))
    size, direct = sum(map(abs, r.values())), r.get(ZERO, ZERO)
    room = 2 * abs(n.get(ZERO, ZERO)) - sum(map(abs, n.values()))
    if size >= room:
        found.delay = Margin(0.0, math.inf)
    if not (r and ZERO in n):
        return
    if r == {h: c * direct / n[ZERO] for h, c in n.items()}:
        factor = arb(-n[ZERO] / direct)
    elif size < room and not (direct * n[ZERO] > 0 and 2 * abs(direct) > size):
        factor = arb(room / size)
        found.is_tight = len(n) == 1 and direct * n[ZERO] <= 0
    else:
        return
    found.add_gain(float_below(factor), float_above(factor), math.inf)


def _order(products: list[tuple[int, Quasi, Quasi]], parity: int, discrete: bool) -> int:
    """That at s = 0 of the even or odd part of the sum of ``sign A(s) B(-s)``."""

    def first_terms(quasi: Quasi) -> list[fmpq]:
        return list(itertools.islice(series_at_zero(quasi, discrete), EXACT_TERMS))

    series = [(sign, first_terms(A), first_terms(B)) for sign, A, B in products]
    for k in range(parity, EXACT_TERMS, 2):
        if sum(c * a[k - i] * b[i] * (-1) ** i for c, a, b in series for i in range(k + 1)):
            return k
    raise Undecided


def _without_mirrored_roots(quasi: Quasi) -> tuple[Quasi, int]:
    """Divided by its even or odd polynomial factor, and the degree of that."""
    common = content([quasi])
    common = common.gcd(_mirrored(common))
    return {h: p // common for h, p in quasi.items()}, common.degree()


def _mirrored(polynomial: fmpq_poly) -> fmpq_poly:
    return polynomial(fmpq_poly([0, -1]))


def _reversed(quasi: Quasi, degree: int) -> Quasi:
    """At 1 / s, times ``s ** degree``. It is sampled, or has no delay."""
    return {
        h: fmpq_poly([p[k] for k in range(degree, -1, -1)]) * (-1) ** int(h)
        for h, p in quasi.items()
    }


def _sum(*quasis: Quasi) -> Quasi:
    total: Quasi = {}
    for delay, term in (pair for quasi in quasis for pair in quasi.items()):
        total[delay] = total.get(delay, 0) + term
    return {delay: term for delay, term in total.items() if term != 0}


def _nu(interval: Interval, t: fmpq, rounded: Callable[[arb], float]) -> float:
    return rounded((arb(1 - t) * interval.low + arb(1 + t) * interval.high) / 2)
