"""All that a design claims about its controller, checked on the models as they were given."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlbmi.analysis.checked_loop import PATIENCE, CheckedLoop, Proof
from ctrlbmi.analysis.poles import abscissa_or_radius
from ctrlbmi.models.realization import matrices_of
from ctrlbmi.models.system import System
from ctrlbmi.models.weighted import has_boundary_poles
from ctrlbmi.problem.criteria.criterion import Check, Evidence, Undecided, Unproved
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import FEEDBACK, WHOLE, PlantSource
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array

TIGHT = 1 + 2e-6  # of an enclosure that is wider, only the safe end is given as a value


@dataclass(frozen=True)
class Claims:
    """Every loop is stable and has its entry of `values`, and every one of `checks` is met.

    `ratios` has the safe end of each soft criterion, then of each hard one, on each model.
    """

    values: tuple[float, ...]
    checks: tuple[Check, ...]
    proof: Proof
    notes: tuple[str, ...]
    ratios: tuple[tuple[float, ...], ...] = ()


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
    values = [abscissa_or_radius(loop.poles, K.dt) for loop in loops(FEEDBACK) if not soft]
    if soft:
        ratios = [[each.ratio(_value(one)) for one in found] for each, found in soft]
        values = np.max(ratios, axis=0).tolist()
    if max(values) == math.inf:
        raise Unproved("an infinite norm" + _cause_of_infinity(specification))
    hard = [(each, each.measure(evidence)) for each in specification.hard]
    claims = Claims(
        tuple(values),
        tuple(each.check(found) for each, found in hard),
        "exact" if all(loop.proof == "exact" for loop in checked.values()) else "floating-point",
        tuple(dict.fromkeys(note for loop in checked.values() for note in loop.notes)),
        tuple(tuple(each.ratio(one.upper) for one in found) for each, found in soft + hard),
    )
    if not all(check.met for check in claims.checks):
        raise Unmet(claims)
    return claims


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
