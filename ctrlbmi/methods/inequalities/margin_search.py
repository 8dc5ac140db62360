"""Searches along a family of time-varying systems, for where it stops being stable.

`span` is the lowest value and the highest that may be stable, and `step` is the accuracy.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from ctrlbmi.analysis.switching import Witness, balanced, find_witness
from ctrlbmi.builders.polynomial import Shape
from ctrlbmi.methods.inequalities.lyapunov_search import Certificate, LyapunovSearch
from ctrlbmi.methods.inequalities.polynomial_search import PolynomialSearch
from ctrlbmi.proofs.polynomial_lyapunov import LyapunovPolynomial
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

Family = Callable[[float], Array]
Proof = Certificate | LyapunovPolynomial

COARSE = 16  # each degree but the best places its value to one part in so many of the gap
NEAR = 50  # a gain of fewer steps than this is not worth a dearer search


def least_unstable(
    at: Family, dt: float, low: float, high: float, step: float, long: bool, run: Run
) -> tuple[float | None, Witness | None]:
    """The least value found to diverge, and its witness. `long` adds cycles of many switches."""

    def by_long_cycles(value: float, _: object = None) -> Witness | None:
        return find_witness(at(value), run, dt, similar=balanced(at(value)))

    if witness := find_witness(at(low), run, dt):
        return low, witness
    top, witness = high, find_witness(at(high), run, dt, thorough=True)
    if witness:
        top, witness = _bisect(
            lambda k, _: find_witness(at(k), run, dt), top, witness, low, step, run
        )
    trial = max(top - NEAR * step, low) if witness else top
    if long and top > low and (found := by_long_cycles(trial)):
        top, witness = _bisect(by_long_cycles, trial, found, low, NEAR * step, run)
    return top if witness else None, witness


def piecewise_margin(
    at: Callable[[float], LyapunovSearch],
    span: tuple[float, float],
    step: float,
    starts: int,
    run: Run,
) -> Iterator[tuple[float, Certificate]]:
    """Ever larger values that are proved stable, each with its certificate."""
    (low, top), first = span, at(span[0])
    proof = first.quadratic(run) or first.restarted(range(starts), run)
    if proof is None:
        return
    value, proof = _bisect(lambda k, _: at(k).quadratic(run), low, proof, top, step, run)
    yield value, proof
    stream, stride = 0, (top - value) / 4
    while (
        first.count > 1
        and stride > max(step, 4e-3 * (top - low))
        and value < top
        and not run.expired
    ):
        trial, stream = min(value + stride, top), stream + starts
        fresh = at(trial).restarted(range(stream - starts, stream), run)
        if fresh is not None:
            value, proof = _bisect(
                lambda k, known: at(k).continued(known, run), trial, fresh, top, 10 * step, run
            )
            yield value, proof
        stride = min(stride, (top - value) / 16) if fresh else stride / 4


def polynomial_margin(
    at: Family,
    dt: float,
    shapes: list[Shape],
    span: tuple[float, float],
    step: float,
    run: Run,
) -> Iterator[tuple[float, LyapunovPolynomial]]:
    """The same with polynomials of each shape in turn."""
    value: float | None = None
    (low, top), best = span, None
    search = functools.cache(lambda k: PolynomialSearch(at(k), bool(dt)))

    def attempt(shape: Shape) -> Callable[[float, Any], LyapunovPolynomial | None]:
        return lambda k, _: None if run.expired else search(k).stabilizing(shape, run)

    for shape in shapes:
        if value is None:
            if (proof := attempt(shape)(low, None)) is None:
                continue
            value, best = low, shape
            yield value, proof
        elif top - value <= NEAR * step:
            break
        coarse = max(step, (top - value) / COARSE)
        value, proof = _bisect(attempt(shape), value, None, top, coarse, run)
        if proof:
            best = shape
            yield value, proof
    if best and value is not None:
        value, proof = _bisect(attempt(best), value, None, top, step, run)
        if proof:
            yield value, proof


def _bisect(
    attempt: Callable[[float, Any], Any],
    good: float,
    evidence: Any,
    bad: float,
    step: float,
    run: Run,
) -> tuple[float, Any]:
    """Move from `good` towards `bad` while there is evidence; `bad` itself is tried last."""
    end = bad
    while good != end and not run.expired:
        close = abs(bad - good) <= step or (good + bad) / 2 in (good, bad)
        if close and bad != end:
            break
        trial = end if close else (good + bad) / 2
        found = attempt(trial, evidence)
        if found is None and close:
            break
        good, evidence, bad = (good, evidence, trial) if found is None else (trial, found, bad)
    return good, evidence
