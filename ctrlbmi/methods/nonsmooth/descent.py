"""The route for fixed orders and structures: nonsmooth descent from many starts."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ctrlbmi.methods.nonsmooth.batch import Batch, Multistart
from ctrlbmi.methods.nonsmooth.cost import Target
from ctrlbmi.methods.nonsmooth.multistart import batches
from ctrlbmi.methods.nonsmooth.seeds import ReciprocalDesigns, seeds_for
from ctrlbmi.methods.riccati.optimum import Optimum
from ctrlbmi.problem.blocks.parametrization import FreeEntries, Parametrization
from ctrlbmi.problem.blocks.scales import Scales
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.runtime.run import Run

WORTH_BACKING_OFF = 5.0  # the gains must shrink by this factor
GOOD_WITHIN = 4.0  # times `tol`: further from the bound, even a closed gap does not end the search


def target_of(incumbent: Incumbent, scales: Scales) -> Target:
    """The problem as the tuner sees it, and the value at which it may stop."""
    problem, wanted = incumbent.problem, incumbent.problem.requirements
    if problem.channel is not None:
        enough = max(incumbent.bound * (1 + problem.tol), incumbent.negligible)
        enough = enough if problem.gap.closed(incumbent.bound, enough) else incumbent.negligible
        share = min(problem.gap.relative, GOOD_WITHIN * problem.tol)
        good = incumbent.bound * (1 + share) + problem.gap.absolute * (not problem.gap.relative)
        return Target(problem.specification, enough, good)
    if problem.fastest:
        rate = math.log(max(incumbent.bound, 1e-6)) / problem.dt if problem.dt else incumbent.bound
        enough = max(rate * (1 - problem.tol), -1e4 * scales.fastest)
    else:
        enough = -1.05 * wanted.decay - 0.02 * scales.rate  # with room, if it is to be had
    return Target(replace(problem.specification, hard=wanted.beyond_decay), enough)


def by_descent(
    incumbent: Incumbent,
    optima: Sequence[Optimum],
    run: Run,
    starts: int | None = None,
    prove: Callable[[], None] | None = None,
) -> None:
    """Descend from many starts, verify the best, and back off from needlessly large gains.

    Each clearly better controller is given to `prove`, which may close the gap and end the search.
    """
    problem = incumbent.problem
    scales = scales_of(problem)
    initial = [problem.alternatives[0].from_named(problem.initial_values or {})]
    seeds = seeds_for(problem, optima, run) if problem.entries is not None else []
    seeds = [incumbent.best.K, *seeds] if incumbent.best else seeds
    if problem.initial is not None and problem.entries is not None:
        incumbent.offer(problem.initial)
        if incumbent.satisfied:
            return
        initial = [problem.entries.fit(problem.initial, scales.choices[4], run.rng(0))]
    alternatives = _with_internal_models(problem)
    if alternatives[0] is not problem.alternatives[0]:
        seeds = [problem.exact_variants(K)[0] for K in filter(None, [problem.initial, *seeds])]
        initial = []
    search = Multistart(
        target_of(incumbent, scales),
        alternatives,
        scales,
        seeds,
        [t for t in initial if t is not None],
        designs=ReciprocalDesigns.of(problem),
    )
    done, unproved = [], math.inf
    searching = run.part(max(0.6, 1 - verification_seconds(problem) / max(run.remaining, 1e-9)))
    screen = functools.partial(_offered, incumbent, run)
    with contextlib.closing(batches(search, searching, problem.starts or starts, screen)) as found:
        for batch in found:
            done.append(batch)
            run.record(incumbent.iterations, incumbent.bound, incumbent.value, "evaluations")
            if prove and incumbent.value < 0.99 * unproved:
                prove()
                unproved = incumbent.value
            if incumbent.satisfied or (prove and incumbent.closed and problem.starts is None):
                break
    incumbent.note_time_out(incumbent.cut_short or searching.expired)
    if incumbent.best is not None and problem.channel is not None and not searching.expired:
        _back_off(incumbent, done)


def _offered(incumbent: Incumbent, run: Run, batch: Batch) -> Batch:
    """Offer a batch's best points until one passes. Return it without those that failed."""
    incumbent.count(batch.evaluations)
    tunable, trail, stride = batch.tunable, batch.trail, 1.0
    if not trail:
        incumbent.offer(tunable.controller(batch.last), tunable.named(batch.last))
    while trail:
        value, theta = trail[-1]
        if incumbent.problem.channel is not None and value > incumbent.value:
            break
        if incumbent.offer(tunable.controller(theta), tunable.named(theta)) or run.expired:
            break
        trail, stride = trail[: -int(stride)] or trail[: len(trail) > 1], 1.3 * stride
    if trail is batch.trail:
        return batch
    ends = [end for end in batch.ends if trail and end >= trail[-1][0]]
    return replace(batch, trail=trail, ends=ends, rank=batch.rank if trail else (True, math.inf))


def scales_of(problem: DesignProblem) -> Scales:
    """The scales of the first plant, to which poles moved off the boundary add nothing."""
    return Scales.of(
        problem.generalized[0], len(problem.internal_models[0].A) if problem.internal_models else 0
    )


def _with_internal_models(problem: DesignProblem) -> Sequence[Parametrization]:
    """The alternatives with each internal model that they can hold; as they are if G may too."""
    if not problem.internal_models or problem.entries is None:
        return problem.alternatives
    alternatives = [tunable for tunable in problem.alternatives if isinstance(tunable, FreeEntries)]
    pinned = [
        [model.pinned(tunable) for tunable in alternatives] for model in problem.internal_models
    ]
    poles = np.linalg.eigvals((problem.feedback_plants or problem.generalized)[0].system.A)
    wanted = np.linalg.eigvals(problem.internal_models[0].A)
    if any(pinned[0]) and not np.isclose(poles[:, None], wanted, 1e-6, 1e-7).any():
        return [tunable for tunable in pinned[0] if tunable]
    return [
        *(tunable for each in pinned for tunable in each if tunable),
        *alternatives,
    ]


def verification_seconds(problem: DesignProblem) -> float:
    """A generous estimate of what the last verification takes, to be kept back from the search."""
    total = 0.02 * max(len(problem.plants) - 20, 0)  # in a long list, even small loops add up
    for plant in problem.objective_plants:
        n, signals = plant.order + problem.order, min(plant.nw, plant.nz)
        total += 6e-8 * n**3 + 1e-7 * signals * (n * n + n * max(plant.nw, plant.nz) + signals**2)
    return total


def _back_off(incumbent: Incumbent, done: list[Batch]) -> None:
    """Prefer a much smaller controller that was met on the way, and is within the tolerance."""
    problem, best = incumbent.problem, incumbent.value
    ceiling = min(best, incumbent.bound if incumbent.satisfied else best) * (1 + problem.tol)
    near = [
        (value, np.abs(batch.tunable.matrix(theta)).max(initial=0), batch.tunable, theta)
        for batch in done
        for value, theta in batch.trail
        if value <= ceiling
    ]
    if not near:
        return
    _, size, tunable, theta = min(near, key=lambda point: point[1])
    if WORTH_BACKING_OFF * size < min(near, key=lambda point: point[0])[1]:
        rival = incumbent.rival(Run())
        rival.offer(tunable.controller(theta), tunable.named(theta))
        start = problem.initial and incumbent.verify(problem.initial)
        is_near = rival.value <= min(ceiling, start.value if start else math.inf)
        if is_near and rival.closed >= incumbent.closed:
            incumbent.prefer(rival)
