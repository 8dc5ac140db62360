"""All that a design claims about its controller, checked on the models as they were given."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlbmi.analysis.checked_loop import PATIENCE, CheckedLoop, Proof
from ctrlbmi.analysis.delayed_loop import DelayedLoop
from ctrlbmi.analysis.poles import abscissa_or_radius
from ctrlbmi.models.realization import matrices_of
from ctrlbmi.models.system import System
from ctrlbmi.models.weighted import has_boundary_poles
from ctrlbmi.problem.criteria.criterion import Check, Criterion, Evidence, Undecided, Unproved
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import FEEDBACK, WHOLE, PlantSource
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array

TIGHT = 1 + 2e-6  # of an enclosure that is wider, only the safe end is given as a value


@dataclass(frozen=True)
class Claims:
    """Every loop is stable and has its entry of `values`, and every one of `checks` is met.

    `ratios` has the worst model's safe end for each soft criterion, then for each hard one.
    `safe_values` are like `values`, but from the safe ends alone.
    """

    values: tuple[float, ...]
    checks: tuple[Check, ...]
    proof: Proof
    notes: tuple[str, ...]
    ratios: tuple[float, ...] = ()
    safe_values: tuple[float, ...] = ()


class Unmet(Unproved):
    """The loops are stable and have these `claims`, but some of the checks are not met."""

    def __init__(self, claims: Claims) -> None:
        super().__init__("; ".join(str(check) for check in claims.checks if not check.met))
        self.claims = claims


def claims_of(
    specification: Specification, K: System, seconds: float = PATIENCE, deadline: float = math.inf
) -> Claims:
    """Check a controller, or raise `Unproved`."""
    checked: dict[Any, Any] = {}

    def loops(view: int) -> list[Any]:
        sources = [each.source for each in specification.views[view]]
        for source in sources:
            if source is not None and source not in checked:
                checked[source] = source.checked(K, seconds, deadline)
        return [checked[source] for source in sources]

    for loop in loops(WHOLE):
        if loop.stable is None:
            raise Undecided("a loop too ill-conditioned to check")
        if not loop.stable:
            raise Unproved("an unstable loop")
    evidence = Evidence(K, loops, functools.partial(_own_poles, K))
    soft = [(each, each.measure(evidence)) for each in specification.soft]
    values = [_slowest(loop, K.dt) for loop in loops(FEEDBACK) if not soft]
    values = _worst(soft, len(loops(WHOLE)), _value) if soft else values
    if max(values) == math.inf:
        raise Unproved("an infinite norm" + _cause_of_infinity(specification))
    measured = {id(each): found for each, found in soft}
    hard = [(each, measured.get(id(each)) or each.measure(evidence)) for each in specification.hard]
    claims = Claims(
        tuple(values),
        tuple(each.check(found) for each, found in hard),
        "exact" if all(loop.proof == "exact" for loop in checked.values()) else "floating-point",
        tuple(dict.fromkeys(note for loop in checked.values() for note in loop.notes)),
        tuple(max(each.ratio(one.upper) for one in found) for each, found in soft + hard),
        tuple(_worst(soft, len(values), lambda found: found.upper)),
    )
    if not all(check.met for check in claims.checks):
        raise Unmet(claims)
    return claims


def _worst(
    soft: list[tuple[Criterion, list[Enclosure]]], count: int, end: Callable[[Enclosure], float]
) -> list[float]:
    """The largest ratio on each model."""
    values = [0.0] * count
    for criterion, found in soft:
        for model, each in zip(criterion.models or range(count), found, strict=True):
            values[model] = max(values[model], criterion.ratio(end(each)))
    return values


def _slowest(loop: Any, dt: float) -> float:
    """The spectral abscissa or radius. With delays, a proved bound on it."""
    if not isinstance(loop, DelayedLoop):
        return abscissa_or_radius(loop.poles, dt)
    if (rate := loop.decay_rate()) is None:
        raise Undecided("a loop whose decay rate cannot be checked")
    return math.exp(-rate * dt) if dt else -rate


def _value(found: Enclosure) -> float:
    return found.value if found.value <= found.upper <= found.value * TIGHT else found.upper


def _own_poles(K: System, states: tuple[int, ...] | None) -> Array:
    if states is not None:
        kept = list(states)
        K = System(K.A[np.ix_(kept, kept)], K.B[kept], K.C[:, kept], K.D, K.dt)
    return CheckedLoop.alone(K, matrices_of(K), exact=None).poles


def _cause_of_infinity(specification: Specification) -> str:
    source = specification.views[WHOLE][0].source
    is_weighted = isinstance(source, PlantSource) and has_boundary_poles(source.plant)
    return (
        ", since neither it nor G has exactly the weights' poles on the stability boundary"
        * is_weighted
    )
