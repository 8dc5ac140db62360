"""The highest and lowest values of a step or impulse response, from given times to infinity."""

import contextlib
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from flint import arb, fmpq, fmpq_poly

from ctrlbmi.proofs.arithmetic import LEAST_BITS, decided, float_above, precision, rational
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.frequency.expansion import (
    Fraction,
    connected_part,
    degree_of,
    expanded,
    in_lowest_terms,
    in_z,
)
from ctrlbmi.proofs.frequency.response import has_stable_poles
from ctrlbmi.proofs.frequency.stability import is_stable, root_at_zero
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.proofs.responses.bounds import Extremes
from ctrlbmi.proofs.responses.eigenvectors import modal_expansion
from ctrlbmi.proofs.responses.exponentials import ranges
from ctrlbmi.proofs.responses.impulses import differentiated, has_impulse
from ctrlbmi.proofs.responses.partial_fractions import Expansion, decays, partial_fractions
from ctrlbmi.proofs.responses.realization import observer_form
from ctrlbmi.proofs.responses.with_delays import step_extremes
from ctrlbmi.runtime.errors import InputError

FEW_STATES, MOST_STATES = 30, 100  # between them, eigenvectors are tried before exact arithmetic
SHARP, SHARP_WITH_DELAYS = 1e-6, 1e-5  # relative widths that need no second method
FEW_POLES = 10  # up to here a sampled loop is first realized in z - 1, for fast sampling
MOST_DEGREE = 60  # in z, up to which sampled delays become poles


UNBOUNDED = Extremes(Enclosure(math.inf, math.inf), Enclosure(math.inf, math.inf))


def extremes(
    system: Delayed,
    signal: Literal["step", "impulse"],
    afters: Sequence[float],
    deadline: float = math.inf,
) -> list[list[Extremes]] | None:
    """Enclose each output's extremes from each time of `afters` on.

    Parameters
    ----------
    system : Delayed
        With one input. Only its transfer function counts, not its hidden modes.
    signal : {"step", "impulse"}
        A sampled impulse has height 1 / dt.
    afters : sequence of float
        Times. A sample that is earlier than one of them by rounding alone counts too.
    deadline : float
        A time on the monotonic clock.

    Returns
    -------
    list of list of Extremes, or None
        Indexed by output and then by time; None if undecided or late. The enclosures are infinite
        if the response has a mode that does not decay, other than a constant, or if an impulse
        reaches the output at that time or later.

    Examples
    --------
    The step response of ``1 / (s**2 + s + 1)`` overshoots by 16%:

    >>> from flint import fmpq_mat
    >>> from ctrlbmi.proofs.rational import Rational
    >>> system = Rational(*map(fmpq_mat, ([[0, 1], [-1, -1]], [[0], [1]], [[1, 0]], [[0]])))
    >>> ((whole, late),) = extremes(Delayed(system, (0, 0), 0), "step", [0, 5])
    >>> print(f"{whole.highest.upper:.6f} {-late.lowest.upper:.6f}")
    1.163034 0.973420
    """
    if signal not in ("step", "impulse"):
        raise InputError(f"signal must be 'step' or 'impulse', not {signal!r}")
    if system.system.D.ncols() != 1:
        raise InputError(f"a response needs one input, not {system.system.D.ncols()}")
    if not all(0 <= after < math.inf for after in afters):
        raise InputError(f"times must be finite and not negative, but they are {list(afters)}")
    starts = [_first_time(after, system.dt) for after in afters]
    budget, found = Budget(deadline), []
    try:
        for output in range(system.system.D.nrows()):
            loop = connected_part(system.channel([0], [output]))
            is_direct = signal == "impulse" and not system.dt
            struck = [is_direct and has_impulse(loop, after, budget) for after in afters]
            others = [start for start, hit in zip(starts, struck, strict=True) if not hit]
            loop = connected_part(differentiated(loop)) if signal == "impulse" else loop
            each = iter(_of_step(loop, others, budget) if others else [])
            found.append([UNBOUNDED if hit else next(each) for hit in struck])
        budget.spend(0)
    except (Undecided, np.linalg.LinAlgError, OverflowError):
        return None
    return found


def _first_time(after: float, dt: float) -> fmpq:
    """`after`, or the number of the first sample that counts."""
    if not dt:
        return rational(after)
    return fmpq((rational(after) / rational(dt) * (1 - fmpq(1, 2**50))).ceil())


def _of_step(loop: Delayed, starts: list[fmpq], budget: Budget) -> list[Extremes]:
    """The extremes of the step response of one output."""
    budget.spend(0)
    order, rough = loop.system.order, None
    if order > FEW_STATES and not any(loop.delays):
        rough = _by_eigenvectors(loop, starts, budget)
        if rough and (order > MOST_STATES or _is_sharp(rough, SHARP)):
            return rough
    if order > MOST_STATES:
        raise Undecided
    whole = expanded(loop, budget)
    fraction = in_lowest_terms(whole)
    if split := _without_delay(fraction):
        return _by_partial_fractions(*split, fraction.discrete, starts, budget)
    if not has_stable_poles(fraction, budget):
        return [UNBOUNDED] * len(starts)
    hidden = whole._replace(den=whole.den / fraction.den)
    if root_at_zero(fraction, fraction.den) or not _is_proved_stable(hidden, budget):
        return step_extremes(*observer_form(fraction, loop.dt), starts, budget)
    if loop.dt and fraction.den.degrees()[0] <= FEW_POLES:
        with contextlib.suppress(Undecided):
            rough = step_extremes(*observer_form(fraction, loop.dt), starts, budget)
        if rough and _is_sharp(rough, SHARP_WITH_DELAYS):
            return rough
    found = step_extremes(loop, {}, starts, budget)
    return list(map(Extremes.within, found, rough or found))


def _is_sharp(found: list[Extremes], width: float) -> bool:
    return all(each.relative_width <= width for each in found)


def _is_proved_stable(fraction: Fraction, budget: Budget) -> bool:
    with contextlib.suppress(Undecided):
        return is_stable(fraction, budget)
    return False


def _without_delay(fraction: Fraction) -> tuple[fmpq_poly, fmpq_poly, fmpq] | None:
    """A numerator and denominator without common roots, and a delay after them, if that is all."""
    above, below = fraction.quasi(fraction.num[0][0]), fraction.quasi(fraction.den)
    if not above:
        return fmpq_poly(), fmpq_poly([1]), fmpq(0)
    dead = min(above)
    above = {delay - dead: term for delay, term in above.items()}
    longest = max([*above, *below])
    if longest and not (fraction.discrete and longest + degree_of([below]) <= MOST_DEGREE):
        return None
    numerator, denominator = in_z(above, longest), in_z(below, longest)
    common = numerator.gcd(denominator)
    return numerator // common, denominator // common, dead


def _by_partial_fractions(
    numerator: fmpq_poly,
    denominator: fmpq_poly,
    dead: fmpq,
    discrete: bool,
    starts: list[fmpq],
    budget: Budget,
) -> list[Extremes]:
    if not decays(denominator, discrete):
        return [UNBOUNDED] * len(starts)

    def enclose() -> list[Extremes] | None:
        budget.spend(0)
        expansion = partial_fractions(numerator, denominator, discrete)
        return _searched(expansion, [start - dead for start in starts], discrete, budget)

    found = decided(enclose, LEAST_BITS * (1 + denominator.degree() // 12))
    if found is None:
        raise Undecided
    return found


def _by_eigenvectors(loop: Delayed, starts: list[fmpq], budget: Budget) -> list[Extremes] | None:
    with precision(2 * LEAST_BITS), np.errstate(all="ignore"):
        try:
            expansion = modal_expansion(loop.system, bool(loop.dt))
        except np.linalg.LinAlgError:
            return None
        return None if expansion is None else _searched(expansion, starts, bool(loop.dt), budget)


def _searched(
    expansion: Expansion, starts: list[fmpq], discrete: bool, budget: Budget
) -> list[Extremes] | None:
    """A start before time zero takes in the zero that the response has there."""
    found = []
    for start in starts:
        sides = ranges(expansion, arb(max(start, fmpq(0))), discrete, budget)
        if sides is None:
            return None
        floor = 0.0 if start < 0 else -math.inf
        ends = [(max(float(low), floor), max(float_above(high), floor)) for low, high in sides]
        found.append(Extremes(*(Enclosure(*each) for each in ends)))
    return found
