"""Two-sided bounds on the worst gain and the stability margin of an uncertain loop.

`counted`, `limit` and `band` are as in `CheckedDiagram`. One side of a result is a member that the
checker has confirmed, and the other is proved for the whole set. The searches alone prove nothing.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.checked_loop import Proof
from ctrlbmi.analysis.robust.boxes import Covered, Provers, covered
from ctrlbmi.analysis.robust.exact_forms import (
    checked_member,
    feedback_part,
    in_feedback,
    slowed,
)
from ctrlbmi.analysis.robust.growth_search import FARTHEST, distance, least_stable
from ctrlbmi.analysis.robust.hidden_modes import stable_form
from ctrlbmi.analysis.robust.members import Members, Point
from ctrlbmi.analysis.robust.scaled_bound import ScaledBound
from ctrlbmi.analysis.robust.witnesses import Witnesses, nearest_witness, slow_dynamics
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.proofs.delayed import Magnitude
from ctrlbmi.proofs.uncertain import UncertainSystem
from ctrlbmi.proofs.vertices.cover import gain_proof, stability_proof
from ctrlbmi.runtime.run import Run

__all__ = ["Bounds", "Gap", "margin", "robust_decay", "search_gain", "search_growth", "worst_gain"]

WHOLE_AXIS = (0.0, math.inf)
LOOSE_GAPS = (1.0, 0.1, 0.01, 1e-3, 1e-5)  # proved on the way, in case the time runs out
LEAST_GAP = Gap(1e-100, 1e-7)


class Bounds(NamedTuple):
    """Bounds on a number, with the member at which one of them is reached, and its frequency."""

    lower: float
    upper: float
    point: Point
    omega: float
    splits: int = 0
    proof: Proof = "floating-point"


@np.errstate(all="ignore")
def search_gain(
    loop: UncertainSystem,
    run: Run,
    *,
    counted: Sequence[int] | None = None,
    limit: Magnitude | None = None,
    band: tuple[float, float] = WHOLE_AXIS,
    starts: Sequence[Point] = (),
) -> Bounds:
    """The largest gain that a quick search finds, checked at its frequency; inf if unstable."""
    witnesses = Witnesses.of(loop, counted, limit, band)
    values = list(map(witnesses.members.values, starts))
    growth = least_stable(witnesses.members, run, values)
    if growth.rate >= 0:
        check = checked_member(loop, growth.point, run, counted)
        if not (check and check.stable):
            return Bounds(math.inf, math.inf, growth.point, growth.omega)
    found = witnesses.largest_gain([*values, witnesses.members.values(growth.point)], run)
    check = checked_member(loop, found.point, run, counted)
    gain = witnesses.reached(check.exact, found.omega) if check else math.inf
    return Bounds(gain or 0.0, math.inf, found.point, found.omega)


@np.errstate(all="ignore")
def search_growth(
    loop: UncertainSystem,
    run: Run,
    *,
    counted: Sequence[int] | None = None,
    starts: Sequence[Point] = (),
) -> Bounds:
    """The largest growth rate found quickly. Dynamics are 0 unless they destabilize."""
    members = Members.of(feedback_part(loop, counted))
    growth = least_stable(members, run, list(map(members.values, starts)))
    return Bounds(growth.rate, math.inf, growth.point, growth.omega)


@np.errstate(all="ignore")
def worst_gain(
    loop: UncertainSystem,
    gap: Gap,
    run: Run,
    *,
    counted: Sequence[int] | None = None,
    limit: Magnitude | None = None,
    band: tuple[float, float] = WHOLE_AXIS,
    starts: Sequence[Point] = (),
    enough: float = 0.0,
) -> Bounds:
    """The largest gain over `limit` in the set. It stops once the upper bound is `enough`."""
    witnesses = Witnesses.of(loop, counted, limit, band)
    if not loop.blocks and (certain := _certain_gain(witnesses, limit, run)):
        return certain
    best, upper, splits = witnesses.first(starts, run), math.inf, 0
    run.record(splits, best.gain, upper, "nodes split")
    gap = replace(attainable(gap), ceiling=-enough if enough else math.inf)
    inner = feedback_part(loop, counted)
    proof = _nominal_proof(inner, run) if best.gain < math.inf else None
    if not proof:
        return Bounds(best.gain, upper, best.point, best.omega, splits, best.proof)
    proofs, members = [proof], witnesses.members
    provers = _gain_provers(loop, counted, limit, band, run, proofs)
    level = 0.0
    if inner.system.system.order < loop.system.system.order or not witnesses.search:
        # Otherwise the proof of a gain shows stability too.
        level, found, splits = _stability(inner, witnesses, run)
        best = found or best
    search, radius = witnesses.worse_than, 1.0 if members.dynamics else None
    loose = [Gap(0, r, ceiling=gap.ceiling) for r in LOOSE_GAPS if members.reals]
    for each in [*loose, gap]:
        target, asked = (-g.target(-best.gain) for g in (each, gap))
        if level == math.inf or upper <= asked:
            break
        if each is gap or target - best.gain > 3 * (asked - best.gain):
            level, found, more = covered(provers, members.box, search, run, each, best, radius)
            best, upper, splits = found or best, min(upper, level), splits + more
            run.record(splits, best.gain, upper, "nodes split")
    # The gain is rounded to the nearest float. A bound any further below it would be untrue.
    upper = max(upper, best.gain) if upper >= best.gain * (1 - 1e-15) else math.inf
    return Bounds(best.gain, upper, best.point, best.omega, splits, _weakest(*proofs, best.proof))


@np.errstate(all="ignore")
def robust_decay(
    loop: UncertainSystem,
    rate: float,
    run: Run,
    *,
    counted: Sequence[int] | None = None,
    starts: Sequence[Point] = (),
) -> tuple[bool | None, Point | None]:
    """Whether every member's modes decay faster than `rate`, and if not, a member that shows it.

    Unmodelled dynamics may be as slow as they like, so with them no positive rate holds.
    """
    inner = feedback_part(loop, counted)
    witnesses = Witnesses.of(inner)._replace(rate=rate)
    members = witnesses.members
    if rate > 0 and members.dynamics:
        return False, slow_dynamics(members, rate)
    if found := witnesses.unstable(list(map(members.values, starts)), run):
        return False, found.point
    shifted = slowed(inner, rate) if rate else inner
    if not _nominal_proof(shifted, run):
        return None, None
    level, found, _ = _stability(shifted, witnesses, run)
    return (False, found.point) if found else (True if level == 0 else None, None)


@np.errstate(all="ignore")
def margin(
    loop: UncertainSystem,
    gap: Gap,
    run: Run,
    *,
    counted: Sequence[int] | None = None,
    enough: float = math.inf,
) -> Bounds:
    """The multiple of the ranges up to which the loop is stable. One that is `enough` ends it."""
    inner = feedback_part(loop, counted)
    witnesses = Witnesses.of(inner)
    members, core = witnesses.members, in_feedback(inner)
    nominal = members.point(members.nominal)
    if best := witnesses.confirmed_unstable(nominal, run):
        return Bounds(0.0, 0.0, nominal, best.omega, 0, best.proof)
    if not (proof := _nominal_proof(inner, run)):
        return Bounds(0.0, math.inf, {}, math.nan)
    if not core.blocks:
        return Bounds(math.inf, math.inf, {}, math.nan, 0, proof)
    best, lower, splits = nearest_witness(witnesses, run.part(0.5)), 0.0, 0
    gap, provers = attainable(gap), _stability_provers(core, run)
    failed = math.inf  # the least multiple at which no proof was found
    while True:
        upper = distance(members, best.point) if best else math.inf
        run.record(splits, lower, upper, "nodes split")
        if run.expired or lower >= enough:
            break
        radius = enough if enough < min(upper, failed) else _next_radius(lower, upper, failed, gap)
        if radius is None:
            break
        wider = witnesses._replace(members=members._replace(radius=radius))
        found = _stability(core, wider, run.part(0.6), provers)
        splits += found.splits
        if found.witness:
            best = nearest_witness(witnesses, run, found.witness)
        elif found.level == 0:
            lower = radius
        failed = radius if found.level and not found.witness else failed
    if best is None:
        return Bounds(lower, upper, {}, math.nan, splits, proof)
    return Bounds(lower, upper, best.point, best.omega, splits, _weakest(proof, best.proof))


def attainable(gap: Gap) -> Gap:
    """The gap, no narrower than floats can close."""
    return Gap(max(gap.absolute, LEAST_GAP.absolute), max(gap.relative, LEAST_GAP.relative))


def _certain_gain(witnesses: Witnesses, limit: Magnitude | None, run: Run) -> Bounds | None:
    """The checker's own enclosure, for a stable loop with no blocks."""
    check = checked_member(witnesses.loop, {}, run, witnesses.counted)
    if not (check and check.stable):
        return None
    D = check.exact.system.D
    peak = check.peak(range(D.ncols()), range(D.nrows()), limit, witnesses.band)
    return peak and Bounds(*peak, {}, witnesses.largest_gain([], run).omega, 0, check.proof)


def _next_radius(lower: float, upper: float, failed: float, gap: Gap) -> float | None:
    """Loose multiples come first, in case the time runs out, and the given ranges last."""
    is_stalled = Gap(0, max(gap.relative, 1e-3)).closed(lower, failed) or failed < 1 / FARTHEST
    if gap.closed(lower, upper) or is_stalled or (lower >= FARTHEST and upper == math.inf):
        return 1.0 if lower < 1 < min(upper, failed) else None
    if failed < upper:
        return (lower + failed) / 2 if lower else failed / 4
    if upper == math.inf:
        return max(1.0, 4 * lower)
    last = gap.target(upper)
    steps = [upper / (1 + r) for r in LOOSE_GAPS if upper / (1 + r) < upper - 1.5 * (upper - last)]
    return next((radius for radius in steps if radius > lower * (1 + 1e-6)), last)


def _stability(
    loop: UncertainSystem, witnesses: Witnesses, run: Run, provers: Provers | None = None
) -> Covered:
    """That no member of the witnesses' set has a pole on the boundary."""
    core, radius = in_feedback(loop), witnesses.members.radius
    if not core.blocks:
        return Covered(0.0, None, 0)
    members = Members.of(core)._replace(radius=radius)
    (lower, upper), size = members.box, radius if members.dynamics else None
    slack = 0 if radius == 1 else 1e-15 * (np.abs(members.nominal) + upper - lower)
    search = functools.partial(witnesses.unstable_near, [block.name for block in members.reals])
    provers = provers or _stability_provers(core, run)
    return covered(provers, (lower - slack, upper + slack), search, run, radius=size)


def _stability_provers(loop: UncertainSystem, run: Run) -> Provers:
    return [
        functools.cache(lambda: stability_proof(loop, run.part(0.5).deadline)),
        functools.cache(lambda: ScaledBound(loop)),
    ]


def _gain_provers(
    loop: UncertainSystem,
    counted: Sequence[int] | None,
    limit: Magnitude | None,
    band: tuple[float, float],
    run: Run,
    proofs: list[Proof],
) -> Provers:
    """The scalings add to `proofs` how they know one member to be stable."""

    def scalings() -> ScaledBound | None:
        found = stable_form(loop, counted, limit, band)
        if not (found and (proof := _nominal_proof(found[0], run))):
            return None
        proofs.append(proof)
        return ScaledBound(*found, band)

    vertices = functools.cache(lambda: gain_proof(loop, limit, band, run.part(0.5).deadline))
    return [vertices, functools.cache(scalings)]


def _nominal_proof(loop: UncertainSystem, run: Run) -> Proof | None:
    """How the nominal loop is shown to be stable, if it is."""
    check = checked_member(UncertainSystem(loop.system.channel([], []), ()), {}, run)
    return check.proof if check and check.stable else None


def _weakest(*proofs: Proof | None) -> Proof:
    return "floating-point" if "floating-point" in proofs else "exact"
