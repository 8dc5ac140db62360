"""All that a design claims about its controller, checked on the plants as they were given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctrlbmi.analysis.checked_loop import PATIENCE, CheckedLoop, Proof
from ctrlbmi.analysis.poles import abscissa_or_radius
from ctrlbmi.analysis.requirements import Channel, Check, Requirements
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.realization import matrices_of
from ctrlbmi.models.system import System
from ctrlbmi.models.weighted import has_boundary_poles
from ctrlbmi.proofs.norms import Enclosure


class Unproved(Exception):
    """A claim is false or undecided. The message goes on from "the controller gives"."""


class Undecided(Unproved):
    """A claim is too ill-conditioned for floating point, and too large for exact arithmetic."""


@dataclass(frozen=True)
class Claims:
    """Every loop is stable and has its entry of `values`, and every one of `checks` is met."""

    values: tuple[float, ...]
    checks: tuple[Check, ...]
    proof: Proof
    notes: tuple[str, ...]


def claims_of(
    plants: Sequence[Plant],
    K: System,
    objective: Channel | None,
    requirements: Requirements,
    seconds: float = PATIENCE,
    deadline: float = math.inf,
) -> Claims:
    """Check a controller, or raise `Unproved`. With no objective, a value is the abscissa."""
    loops = [CheckedLoop.of(plant, K, seconds=seconds) for plant in plants]
    for loop in loops:
        loop.deadline = deadline
        if loop.stable is None:
            raise Undecided("a loop too ill-conditioned to check")
        if not loop.stable:
            raise Unproved("an unstable loop")
    values = [
        _norm(loop, objective).value if objective else abscissa_or_radius(loop.poles, K.dt)
        for loop in loops
    ]
    if max(values) == math.inf:
        cause = ", since neither it nor G has exactly the weights' poles on the stability boundary"
        raise Unproved("an infinite norm" + cause * has_boundary_poles(plants[0]))
    poles = own_poles = np.zeros(0, complex)
    if requirements.on_poles:
        poles = np.concatenate([loop.poles for loop in loops])
    if requirements.stable_controller:
        own_poles = CheckedLoop.alone(K, matrices_of(K), exact=None).poles
    checks = requirements.checks(
        poles, own_poles, K.dt, lambda channel: max(_norm(loop, channel).upper for loop in loops)
    )
    if broken := [str(check) for check in checks if not check.met]:
        raise Unproved("; ".join(broken))
    if requirements.decay and not all(loop.decays_at(requirements.decay) for loop in loops):
        raise Undecided("poles too ill-conditioned to check their decay rate")
    notes = dict.fromkeys(note for loop in loops for note in loop.notes)
    is_exact = all(loop.proof == "exact" for loop in loops)
    return Claims(
        tuple(values), tuple(checks), "exact" if is_exact else "floating-point", tuple(notes)
    )


def _norm(loop: CheckedLoop, channel: Channel) -> Enclosure:
    found = loop.norm(channel.norm, channel.inputs, channel.outputs)
    if found is None:
        raise Undecided("a norm too ill-conditioned to check")
    return found
