"""A continuous design's controller at a sampling period, verified on the sampled plant."""

import contextlib
import math
import time
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.analysis.control_margins import Controlled
from ctrlbmi.analysis.poles import slowest_decay
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.models.blocks import count
from ctrlbmi.models.diagrams.closing import realized
from ctrlbmi.models.diagrams.functions import tf
from ctrlbmi.models.diagrams.leaves import leaf_of
from ctrlbmi.models.diagrams.model import Model, model_of
from ctrlbmi.models.diagrams.network import Network
from ctrlbmi.models.diagrams.signals import Diagram
from ctrlbmi.models.emulation import METHODS, emulated
from ctrlbmi.models.plant import Plant, delay_system_of
from ctrlbmi.models.realization import DelaySystem, distinct, read_system
from ctrlbmi.models.system import System, describe_time_base
from ctrlbmi.models.weighted import system_of
from ctrlbmi.models.weights import diagonal
from ctrlbmi.problem.claims import Claims, Unmet, claims_of
from ctrlbmi.problem.criteria.criterion import Unproved
from ctrlbmi.problem.criteria.norms import Norm
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.limits import channel_of
from ctrlbmi.problem.optimality import DEFAULT_GAP
from ctrlbmi.problem.specification import Specification
from ctrlbmi.proofs.given import Given, MixedSensitivity, Transfer, Weighted, polynomial_part
from ctrlbmi.runtime.arguments import choice, number
from ctrlbmi.runtime.blas import one_blas_thread
from ctrlbmi.runtime.errors import InputError, NotFoundError
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.design import BlockPlace, Design
from ctrlbmi.synthesis.mixed import weighted_plants
from ctrlbmi.synthesis.robust_design import RobustDesign
from ctrlbmi.synthesis.tuned_design import TunedDesign

MOST_CHANGE = 0.1  # of the norm or the decay rate
MOST_DISK_LOST = 0.2  # of the disk margin
CHECK_SECONDS = 60.0
ADVICE = "sample faster, ask for a slower loop, or design on the sampled plant"
SENSITIVITY = "the norm is the peak of the sensitivity S, since the objective has no sampled form"


class _Sampled(NamedTuple):
    """Sampled plants, and what is judged on them. `before` is that value in continuous time."""

    plants: list[Plant]
    channel: Channel | None
    before: float | None
    weights: tuple[System | None, ...] = ()
    requirements: Requirements = Requirements()
    notes: tuple[str, ...] = ()
    blocks: tuple[BlockPlace, ...] = ()
    disk: float | None = None  # in continuous time, if the design's own is at other signals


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
        try:
            K, sampled, claims, unmet = _verified(design, dt, method)
        except (Unproved, np.linalg.LinAlgError) as failure:
            raise NotFoundError(
                f"at a period of {dt:g}, the sampled controller gives "
                f"{str(failure) or 'an ill-posed loop'}; {ADVICE}"
            ) from None
        result = Design(
            objective=sampled.channel.norm if sampled.channel else "stabilize",
            status=Status.FEASIBLE,
            method=method,
            values=claims.values,
            lower_bound=None,
            iterations=0,
            seconds=time.monotonic() - started,
            history=(),
            constraints=claims.checks,
            plants=tuple(sampled.plants),
            notes=(*notes, *sampled.notes, *claims.notes),
            proof=claims.proof,
            _parameters={},
            _K=K,
            _channel=sampled.channel,
            _requirements=Requirements() if unmet else sampled.requirements,
            _gap=Gap(relative=DEFAULT_GAP),
            _weights=sampled.weights,
            _blocks=sampled.blocks,
        )
        losses = [*unmet, *_losses(design, result, sampled.before, sampled.disk)]
    if not losses:
        return result
    words = f"the period {dt:g} is too long for this design: {'; '.join(losses)}"
    warnings.warn(f"{words}; {ADVICE}", RuntimeWarning, stacklevel=3)
    return replace(result, notes=(*result.notes, words))


def _verified(design: Design, dt: float, method: str) -> tuple[System, _Sampled, Claims, list[str]]:
    """The controller, its plants, its claims, and the constraints that it no longer meets."""
    K = emulated(design._K, dt, method)
    if isinstance(design, TunedDesign) and not design._on_error:
        K, sampled = _of_a_diagram(design, dt, method)
    elif design._on_error:
        systems = _controlled_systems(design)
        with contextlib.suppress(InputError, Unproved):
            if weighted := _with_weights(design, [G.discretize(dt) for G in systems], dt):
                return K, weighted, *_checked(weighted, K)
        before = max(_checked(_sensitivity(systems), design._K)[0].values)
        sampled = _sensitivity([G.discretize(dt) for G in systems])._replace(before=before)
    else:
        plants = [
            Plant.from_system(
                _model(delay_system_of(p), p.inputs, p.outputs).discretize(dt), p.nmeas, p.ncon
            )
            for p in design.plants
        ]
        sampled = _like(design, plants, dt)
    return K, sampled, *_checked(sampled, K)


def _like(design: Design, plants: list[Plant], dt: float) -> _Sampled:
    """The design's own objective and constraints. A sampled H2 norm is for one held impulse, and so
    about the root of the period times as large."""

    def factor(channel: Channel | None) -> float:
        return math.sqrt(dt) if channel and channel.norm == "h2" else 1.0

    requirements = Requirements(
        replace(each, limit=each.limit * factor(each.channel)) if isinstance(each, Norm) else each
        for each in design._requirements
    )
    before = design.value * factor(design._channel) if design._channel else None
    notes = ("a sampled H2 norm is about sqrt(dt) times the continuous one",)
    is_h2 = design.objective == "h2" or any(x.channel.norm == "h2" for x in requirements.norms)
    return _Sampled(plants, design._channel, before, (), requirements, notes * is_h2)


def _with_weights(design: Design, systems: list[Model], dt: float) -> _Sampled | None:
    """A mixed-sensitivity problem with its weights sampled by Tustin's rule."""
    given = getattr(design.plants[0], "_given", None)
    if not isinstance(given, MixedSensitivity):
        return None
    weights = (w and emulated(_proper(w, dt), dt).to_control() for w in given[1:4])
    plants, read = weighted_plants(systems, *weights)
    return _like(design, plants, dt)._replace(weights=tuple(w.system if w else None for w in read))


def _sensitivity(systems: list[Model]) -> _Sampled:
    plants, read = weighted_plants(systems, 1, None, None)
    channel, weights = (
        channel_of(plants[0], "hinf", None, None),
        (w.system if w else None for w in read),
    )
    return _Sampled(plants, channel, None, tuple(weights), notes=(SENSITIVITY,))


def _proper(weight: Given, dt: float) -> System:
    """An improper weight gets the lags that turn Tustin's derivative into a backward difference."""
    excess = len(polynomial_part(weight))
    if not (excess and isinstance(weight, Transfer)):
        return system_of(weight, 0)
    lagged = Model(Network.of(leaf_of(weight, 0), 0)) * tf(1, [dt / 2, 1]) ** excess
    return read_system(lagged, "w3")[0]


def _controlled_systems(design: Design) -> list[Model]:
    """Each G around which the controller closes its negative feedback."""
    if not isinstance(design, TunedDesign):
        givens = (plant._given for plant in design.plants)
        return [_model(realized(given.G, 0)) for given in givens if isinstance(given, Weighted)]
    return [-_model(diagram.plant([], [])) for diagram in design._tuning.diagrams]  # e = -G u


def _of_a_diagram(design: TunedDesign, dt: float, method: str) -> tuple[System, _Sampled]:
    """Each tunable block has its own samplers and holds. The rest of the diagram is continuous."""
    blocks = {each.name: K for each, K in design._named_blocks()}
    diagrams = [
        Diagram.of(model.at(**values) if values else model)
        for model in (diagram.model for diagram in design._tuning.diagrams)
        for values in [{p.name: design._parameters[p.name] for p in model._network.parameters}]
    ]
    used = diagrams[0].tunables
    if not used or any([b.name for b in d.tunables] != [b.name for b in used] for d in diagrams):
        raise InputError(
            "discretize needs a tunable block, and the same ones in the same order in every model"
        )
    K, wholes = diagonal([blocks[each.name] for each in used]), []
    for diagram in diagrams:
        inputs, outputs = (
            [diagram.names[k] for k in own] + [x for b in used for x in getattr(b, labels)]
            for own, labels in (
                (diagram.inputs, "output_labels"),
                (diagram.outputs, "input_labels"),
            )
        )
        whole = diagram.plant(diagram.inputs, [(k, False) for k in diagram.outputs])
        wholes.append(_model(whole, _once(inputs, "w"), _once(outputs, "z")))
    ncon, nmeas = K.D.shape
    disk = Controlled([Plant.from_system(each, nmeas, ncon) for each in wholes], K).margins().disk
    plants = [Plant.from_system(each.discretize(dt), nmeas, ncon) for each in wholes]
    K = diagonal([emulated(blocks[each.name], dt, method) for each in used])
    places = tuple(BlockPlace(str(b.name), blocks[b.name].order, *b.shape) for b in used)
    notes = ("the goals were not checked again, only stability and the margins",)
    return K, _Sampled(plants, None, None, notes=notes, blocks=places, disk=disk)


def _once(names: list[str], letter: str) -> tuple[str, ...]:
    """Of a name that is used twice, the last use keeps it: that of a block."""
    kept = [None if x in names[k + 1 :] or "." in x else x for k, x in enumerate(names)]
    return distinct(kept, tuple(f"{letter}[{k}]" for k in range(len(names))))


def _model(whole: DelaySystem, inputs: Any = None, outputs: Any = None) -> Model:
    (p, m), (system, delays, _) = whole.system.D.shape, whole
    inputs = inputs or [f"u[{k}]" for k in range(m)]
    return model_of(system, delays, inputs, outputs or [f"y[{k}]" for k in range(p)])


def _checked(sampled: _Sampled, K: System) -> tuple[Claims, list[str]]:
    wanted = Specification.of_plants(sampled.plants, sampled.channel, sampled.requirements)
    try:
        return claims_of(wanted, K, deadline=time.monotonic() + CHECK_SECONDS), []
    except Unmet as failure:
        return replace(failure.claims, checks=()), [f"it misses a constraint, with {failure}"]


def _losses(design: Design, sampled: Design, before: float | None, disk: float | None) -> list[str]:
    """What sampling has changed by too much. A norm that falls may only hide between samples."""
    losses, dt = [], sampled._K.dt
    if before is not None and abs(sampled.value - before) > MOST_CHANGE * before:
        losses.append(f"the norm goes from {before:.4g} to {sampled.value:.4g}")
    if sampled._channel is None:
        old, new = (
            slowest_decay(np.concatenate(d._poles), t) for d, t in ((design, 0), (sampled, dt))
        )
        if new < (1 - MOST_CHANGE) * old < math.inf:
            losses.append(f"the decay rate falls from {old:.4g} to {new:.4g}")
    old, new = design.margins.disk if disk is None else disk, sampled.margins.disk
    if new < (1 - MOST_DISK_LOST) * min(old, 2):
        losses.append(f"the disk margin falls from {old:.3g} to {new:.3g}")
    return losses
