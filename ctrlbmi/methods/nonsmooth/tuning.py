"""Tuning a block diagram: descent from many starts, then corrections until the checker agrees."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctrlbmi.methods.nonsmooth.batch import Batch, Multistart
from ctrlbmi.methods.nonsmooth.cost import Cost, Target
from ctrlbmi.methods.nonsmooth.local_run import FAILURES, LocalRun
from ctrlbmi.methods.nonsmooth.multistart import batches
from ctrlbmi.problem.blocks.scales import Scales
from ctrlbmi.problem.claims import Claims
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

MET = 0.98  # with only hard goals, the search stops at this value
SEARCHING = 0.7  # of the time; the rest is for the checker
MOST_CHECKED, MOST_CORRECTIONS = 4, 5
AGREEMENT = 1e-3  # between a quick value and the checker's


def by_tuning(
    incumbent: Incumbent, scales: Scales, initial: Sequence[Array], effort: float, run: Run
) -> Batch | None:
    """Offer the incumbent the best tunings, and return the batch that came nearest."""
    problem = incumbent.problem
    wanted, tunable = problem.specification, problem.alternatives[0]
    own = [each for each in wanted.hard if not any(each is other for other in wanted.soft)]
    enough = MET if len(own) < len(wanted.hard) else -math.inf
    target = Target(replace(wanted, hard=Requirements(own)), enough)
    for theta in initial:
        incumbent.judge(tunable.controller(theta), tunable.named(theta))
    if incumbent.value <= enough:
        return None
    search, searching = (
        Multistart(target, [tunable], scales, initial=initial, effort=effort),
        run.part(SEARCHING),
    )
    found = []
    for batch in batches(search, searching, problem.starts if len(tunable.lower) else 1):
        found.append(batch)
        incumbent.count(batch.evaluations)
        searching.show(incumbent.iterations, min(each.value for each in found), "evaluations")
    incumbent.note_time_out(searching.expired)
    found.sort(key=lambda batch: (batch.value, batch.rank))
    for index, batch in enumerate(found[:MOST_CHECKED]):
        is_no_better = batch.value >= incumbent.value * (1 - AGREEMENT)
        if index and (is_no_better if incumbent.best or not batch.trail else False):
            break
        if batch.trail or not batch.rank[0]:
            _settle(incumbent, search, batch, run)
    return found[0] if found else None


def _settle(incumbent: Incumbent, search: Multistart, batch: Batch, run: Run) -> None:
    """Have a batch's best checked. Where an approximation misled, correct for it and go on."""
    tunable, wanted = batch.tunable, search.target.specification
    points = [theta for _, theta in batch.trail[::-1]] or [batch.last]
    theta, last = points[0], math.inf
    for attempt in range(MOST_CORRECTIONS):
        claims = incumbent.judge(tunable.controller(theta), tunable.named(theta))
        if claims is None or run.expired or not len(theta):
            break
        factors = _factors(search, theta, claims)
        is_met, value = all(check.met for check in claims.checks), max(claims.values)
        agrees = all(abs(math.log(factor)) < AGREEMENT for factor in factors)
        if (agrees and (is_met or not batch.trail)) or (is_met and value > last * (1 - AGREEMENT)):
            return
        last, room = value if is_met else last, 1 + 1e-4 * 4**attempt * (not is_met)
        soft = tuple(map(Criterion.tightened, wanted.soft, factors))
        hard = [
            c.tightened(f * room) for c, f in zip(wanted.hard, factors[len(soft) :], strict=True)
        ]
        corrected = replace(
            search.target, specification=replace(wanted, soft=soft, hard=Requirements(hard))
        )
        cost = Cost(corrected, tunable, search.scales.rate, search.scales.fastest)
        local_run = LocalRun(cost, theta, tunable.typical(search.scales.choices[4]), is_near=True)
        lap = 16 + 4 * len(theta)
        local_run.advance(20 * lap, run.part(0.4))
        local_run.finish(2 * lap, run.part(0.4))
        incumbent.count(local_run.evaluations)
        theta = local_run.trail[-1][1] if local_run.trail else local_run.theta
    for theta in [points[k] for k in (2, 6, 18, 40) if k < len(points)]:
        if incumbent.best is None and not run.expired:
            incumbent.judge(tunable.controller(theta), tunable.named(theta))


def _factors(search: Multistart, theta: Array, claims: Claims) -> list[float]:
    """For each criterion that is near its limit, the checker's ratio over the quick one."""
    wanted, scales = search.target.specification, search.scales
    cost = Cost(search.target, search.alternatives[0], scales.rate, scales.fastest)
    true = (
        claims.ratios[: len(wanted.soft)] + claims.ratios[len(claims.ratios) - len(wanted.hard) :]
    )
    factors = []
    for k, (criterion, ratio) in enumerate(zip((*wanted.soft, *wanted.hard), true, strict=True)):
        quick, level = ratio, max(claims.values) if k < len(wanted.soft) else 1.0
        with contextlib.suppress(*FAILURES), np.errstate(all="ignore"):
            criterion.confirm(at := cost.at(theta))
            terms = criterion.terms(at, math.inf, math.inf) if criterion.on_loops else []
            quick = math.exp(max(term.exact for term in terms)) if terms else ratio
        matters = max(quick, ratio) > 0.9 * level and 0 < min(quick, ratio) <= ratio < math.inf
        factors.append(ratio / quick if matters else 1.0)
    return factors
