"""A continuous design's controller at a sampling period, verified on the sampled plant."""

import math
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.analysis.poles import slowest_decay
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.models.blocks import count
from ctrlbmi.models.emulation import METHODS, emulated
from ctrlbmi.models.system import describe_time_base
from ctrlbmi.models.weights import diagonal
from ctrlbmi.problem.claims import Unmet, claims_of
from ctrlbmi.problem.criteria.criterion import Check, Unproved
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.optimality import DEFAULT_GAP
from ctrlbmi.problem.specification import Specification
from ctrlbmi.runtime.arguments import choice, number
from ctrlbmi.runtime.blas import one_blas_thread
from ctrlbmi.runtime.errors import InputError, NotFoundError
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.robust_design import RobustDesign
from ctrlbmi.synthesis.sampled_problems import Problem, controlled_systems, norm_factor, problems

MOST_CHANGE = 0.1  # of the norm, the decay rate, or a constraint's limit
MOST_DISK_LOST = 0.2  # of the disk margin
RINGING = 0.2  # a mode with less damping rings between the samples, if they cannot follow it
CHECK_SECONDS = 60.0
ADVICE = "sample faster, ask for a slower loop, or design on the sampled plant"


def discretized(design: Design, dt: Any, method: str) -> Design:
    """See `Design.discretize`."""
    dt, started = number("dt", dt, above=0), time.monotonic()
    choice("method", method, METHODS)
    if design._K.dt:
        raise InputError(f"the design is already {describe_time_base(design._K.dt)}")
    notes = [f"sampled by {METHODS[method]}, and verified at the samples, with every input held"]
    if isinstance(design, RobustDesign):
        notes.append(
            f"verified on the design's {count(len(design.plants), 'scenario')} only, and NOT for "
            "the whole uncertain set"
        )
        design = design._inner
    with one_blas_thread(), np.errstate(all="ignore"):
        for problem, twin in problems(design, dt):
            try:
                sampled, missed = _verified(problem, dt, method)
                before = design if twin is None else _verified(twin, 0, method)[0]
                break
            except (Unproved, np.linalg.LinAlgError) as failure:
                cause = str(failure) or "an ill-posed loop"
        else:
            raise NotFoundError(
                f"at a period of {dt:g}, the sampled controller gives {cause}; {ADVICE}"
            )
        losses = [*_losses(before, sampled, missed), *_aliased(design, dt)]
    notes += [*sampled.notes, *(f"it misses a constraint: {check}" for check in missed)]
    doubts = [f"the period {dt:g} is too long for this design: {'; '.join(losses)}; {ADVICE}"]
    doubts = [*problem.doubts, *doubts * bool(losses)]
    for words in doubts:
        warnings.warn(words, RuntimeWarning, stacklevel=3)
    return replace(sampled, notes=(*notes, *doubts), seconds=time.monotonic() - started)


def _verified(problem: Problem, dt: float, method: str) -> tuple[Design, list[Check]]:
    """The design at a period, or with none in continuous time; and the constraints that it misses.

    It claims only the others.
    """
    K = diagonal([emulated(part, dt, method) if dt else part for part in problem.parts])
    wanted = Specification.of_plants(problem.plants, problem.channel, problem.requirements)
    try:
        claims = claims_of(wanted, K, deadline=time.monotonic() + CHECK_SECONDS)
    except Unmet as failure:
        claims = failure.claims
    pairs = zip(problem.requirements, claims.checks, strict=True)
    design = Design(
        objective=problem.channel.norm if problem.channel else "stabilize",
        status=Status.FEASIBLE,
        method=method,
        values=claims.values,
        lower_bound=None,
        iterations=0,
        seconds=0.0,
        history=(),
        constraints=tuple(check for check in claims.checks if check.met),
        plants=tuple(problem.plants),
        notes=(*problem.notes, *claims.notes),
        proof=claims.proof,
        _parameters={},
        _K=K,
        _channel=problem.channel,
        _requirements=Requirements(each for each, check in pairs if check.met),
        _gap=Gap(relative=DEFAULT_GAP),
        _weights=problem.weights,
        _blocks=problem.blocks,
    )
    return design, [check for check in claims.checks if not check.met]


def _losses(before: Design, after: Design, missed: list[Check]) -> list[str]:
    """What sampling has changed by too much. A norm that falls may only hide between samples."""
    dt = after._K.dt
    losses = [
        f"it has {check}"
        for check in missed
        if abs(check.value - check.limit) > MOST_CHANGE * abs(check.limit)
    ]
    if after._channel is not None:
        old, new = before.value * norm_factor(after._channel, dt), after.value
        if abs(new - old) > MOST_CHANGE * old:
            losses.append(f"the norm goes from {old:.4g} to {new:.4g}")
    else:
        old, new = (slowest_decay(np.concatenate(d._poles), d._K.dt) for d in (before, after))
        if new < (1 - MOST_CHANGE) * old < math.inf:
            losses.append(f"the decay rate falls from {old:.4g} to {new:.4g}")
    old, new = before.margins.disk, after.margins.disk
    if new < (1 - MOST_DISK_LOST) * min(old, 2):
        losses.append(f"the disk margin falls from {old:.3g} to {new:.3g}")
    return losses


def _aliased(design: Design, dt: float) -> list[str]:
    """A resonance of the plant near or beyond the Nyquist frequency, which the samples hide."""
    for system, delays, _ in controlled_systems(design):
        states = np.array(delays) == 0
        poles = np.linalg.eigvals(system.A[np.ix_(states, states)])
        ringing = abs(poles.imag[abs(poles.real) < RINGING * abs(poles)])
        if len(ringing := ringing[ringing > 0.8 * np.pi / dt]):
            return [
                f"the plant rings at omega = {ringing.min():.4g}, near or beyond the Nyquist "
                f"frequency {np.pi / dt:.4g}, and may do so unseen between the samples"
            ]
    return []
