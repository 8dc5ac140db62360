"""What a continuous design becomes behind samplers and holds: plants, and what to judge on them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.goals import Gain, Sensitivity
from ctrlbmi.models.diagrams.closing import realized
from ctrlbmi.models.diagrams.functions import tf
from ctrlbmi.models.diagrams.leaves import leaf_of, reached
from ctrlbmi.models.diagrams.model import Model, model_of
from ctrlbmi.models.diagrams.network import Network, listed
from ctrlbmi.models.diagrams.signals import Diagram
from ctrlbmi.models.emulation import emulated
from ctrlbmi.models.plant import Plant, delay_system_of
from ctrlbmi.models.realization import DelaySystem, distinct, read_system
from ctrlbmi.models.system import System
from ctrlbmi.models.weighted import system_of
from ctrlbmi.problem.criteria.norms import Norm
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.proofs.given import Given, MixedSensitivity, Transfer, Weighted, polynomial_part
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.synthesis.design import BlockPlace, Design
from ctrlbmi.synthesis.mixed import weighted_plants
from ctrlbmi.synthesis.tuned_design import TunedDesign

NEAR_THE_AXIS = 1e-9  # times the largest pole


class Problem(NamedTuple):
    """Plants under the controller's `parts` side by side. `doubts` are worth a warning."""

    plants: list[Plant]
    parts: list[System]
    channel: Channel | None
    requirements: Requirements = Requirements()
    weights: tuple[System | None, ...] = ()
    blocks: tuple[BlockPlace, ...] = ()
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def problems(design: Design, dt: float) -> Iterator[tuple[Problem, Problem | None]]:
    """Sampled problems, the most faithful first. Where one judges something else than the design
    did, its continuous twin comes with it."""
    if not design._on_error and isinstance(design, TunedDesign):
        yield _of_a_diagram(design, dt), _of_a_diagram(design, 0)
    elif not design._on_error:
        plants = [
            _plant(delay_system_of(p), dt, p.inputs, p.outputs, p.nmeas, p.ncon)
            for p in design.plants
        ]
        yield _like(design, plants, dt), None
    else:
        systems = [_model(each) for each in controlled_systems(design)]
        held = [G.discretize(dt) for G in systems]
        if weighted := _with_weights(design, held, dt):
            yield weighted, None
        yield _of_sensitivities(design, held), _of_sensitivities(design, systems)


def controlled_systems(design: Design) -> list[DelaySystem]:
    """The continuous systems around the controller; for negative feedback, each G."""
    if isinstance(design, TunedDesign):
        wholes = [diagram.plant([], []) for diagram in _diagrams(design)]
        return [  # in `pidtune`, the controller sees e = -G u
            each._replace(system=replace(each.system, C=-each.system.C, D=-each.system.D))
            for each in wholes
        ]
    givens = [plant._given for plant in design.plants]
    if design._on_error:
        return [realized(given.G, 0) for given in givens if isinstance(given, Weighted)]
    return list(map(delay_system_of, design.plants))


def norm_factor(channel: Channel | None, dt: float) -> float:
    """A sampled H2 norm is for one held pulse, and so about this much of the continuous one."""
    return math.sqrt(dt) if channel and channel.norm == "h2" else 1.0


def _like(design: Design, plants: list[Plant], dt: float) -> Problem:
    """With the design's own objective and constraints."""
    requirements = Requirements(
        replace(each, limit=each.limit * norm_factor(each.channel, dt))
        if isinstance(each, Norm)
        else each
        for each in design._requirements
    )
    is_h2 = design.objective == "h2" or any(x.channel.norm == "h2" for x in requirements.norms)
    notes = ("a sampled H2 norm is about sqrt(dt) times the continuous one",) * is_h2
    return Problem(plants, [design._K], design._channel, requirements, notes=notes)


def _with_weights(design: Design, systems: list[Model], dt: float) -> Problem | None:
    """A mixed-sensitivity problem with its weights sampled by Tustin's rule."""
    given = getattr(design.plants[0], "_given", None)
    if not isinstance(given, MixedSensitivity):
        return None
    try:
        sampled = (w and emulated(_proper(w, dt), dt).to_control() for w in given[1:4])
        plants, weights = _weighted(design, systems, *sampled)
    except InputError:  # rounding has moved a pole across the boundary
        return None
    return _like(design, plants, dt)._replace(weights=weights)


def _proper(weight: Given, dt: float) -> System:
    """An improper weight gets the lags that turn Tustin's derivative into a backward difference."""
    excess = len(polynomial_part(weight))
    if not (excess and isinstance(weight, Transfer)):
        return system_of(weight, 0)
    lagged = Model(Network.of(leaf_of(weight, 0), 0)) * tf(1, [dt / 2, 1]) ** excess
    return read_system(lagged, "w3")[0]


def _of_sensitivities(design: Design, systems: list[Model]) -> Problem:
    """The peak of S, under the limits of `pidtune`."""
    limits = {}
    for goal in design._tuning.goals if isinstance(design, TunedDesign) else ():
        if isinstance(goal, Gain | Sensitivity):
            name = "S" if isinstance(goal, Sensitivity) else "K S" if "u" in goal.outputs else "T"
            limits[name] = goal.limit
    plants, weights = _weighted(design, systems, 1, 1, 1)
    m, p = design._K.D.shape
    rows = {"S": range(p), "K S": range(p, p + m), "T": range(p + m, 2 * p + m)}
    channels = {x: Channel("hinf", tuple(range(p)), tuple(rows[x]), f" of {x}") for x in rows}
    wanted = Requirements.of(limits=[(channels[name], limit) for name, limit in limits.items()])
    notes = ("the norm is the peak of the sensitivity S, not the design's own objective",)
    return Problem(plants, [design._K], channels["S"], wanted, weights, notes=notes)


def _weighted(
    design: Design, systems: list[Model], *weights: Any
) -> tuple[list[Plant], tuple[System | None, ...]]:
    """Mixed-sensitivity plants in which the controller keeps the names of its signals."""
    (plants, read), K = weighted_plants(systems, *weights), design.controller
    for plant in plants:
        inputs = _once([*plant.inputs[: -plant.ncon], *K.output_labels], "w")
        outputs = _once([*plant.outputs[: -plant.nmeas], *K.input_labels], "z")
        plant.__dict__.update(inputs=inputs, outputs=outputs)
    return plants, tuple(w.system if w else None for w in read)


def _diagrams(design: TunedDesign) -> list[Diagram]:
    """With the tuned parameters put in, so that only the tunable blocks are left open."""
    models = (diagram.model for diagram in design._tuning.diagrams)
    return [
        Diagram.of(model.at(**values) if values else model)
        for model in models
        for values in [{p.name: design._parameters[p.name] for p in model._network.parameters}]
    ]


def _of_a_diagram(design: TunedDesign, dt: float) -> Problem:
    """Each tunable block has its own samplers and holds. The rest of the diagram is continuous."""
    blocks, diagrams = {each.name: K for each, K in design._named_blocks()}, _diagrams(design)
    used = diagrams[0].tunables
    if not used or any([b.name for b in d.tunables] != [b.name for b in used] for d in diagrams):
        raise InputError(
            "discretize needs cb.Tunable blocks, the same ones in the same order in every model"
        )
    u, y = (
        [x for b in used for x in getattr(b, side)] for side in ("output_labels", "input_labels")
    )
    plants = []
    for diagram in diagrams:
        w, z = ([diagram.names[k] for k in own] for own in (diagram.inputs, diagram.outputs))
        whole = diagram.plant(diagram.inputs, [(k, False) for k in diagram.outputs])
        whole = _without_outer_integrators(whole, len(y), len(u))
        plants.append(_plant(whole, dt, _once(w + u, "w"), _once(z + y, "z"), len(y), len(u)))
    analog = [p.name for d in design._tuning.diagrams for p in d.model._network.parameters]
    doubt = (
        f"the tuned parameters {listed(analog)} stay continuous, as parts of the plant; a gain "
        "that will be digital must be a cb.Tunable"
    )
    return Problem(
        plants,
        [blocks[each.name] for each in used],
        None,
        blocks=tuple(BlockPlace(str(b.name), blocks[b.name].order, *b.shape) for b in used),
        notes=("the goals were not checked again, only stability and the margins",),
        doubts=(doubt,) * bool(analog),
    )


def _without_outer_integrators(whole: DelaySystem, nmeas: int, ncon: int) -> DelaySystem:
    """Weights may have poles on the axis. Then only the states between u and y are kept."""
    s, delays = whole.system, np.array(whole.delays)
    driven, seen = np.any(s.B[:, -ncon:] != 0, axis=1), np.any(s.C[-nmeas:] != 0, axis=0)
    inner = reached(s.A != 0, np.asarray(driven)) & reached(s.A.T != 0, np.asarray(seen))
    outer = ~inner & (delays == 0)
    poles = np.linalg.eigvals(s.A[np.ix_(outer, outer)])
    if (poles.real < -NEAR_THE_AXIS * abs(poles).max(initial=0)).all():
        return whole
    kept = System(s.A[np.ix_(inner, inner)], s.B[inner], s.C[:, inner], s.D)
    return whole._replace(system=kept, delays=tuple(delays[inner].tolist()))


def _once(names: list[str], letter: str) -> tuple[str, ...]:
    """Of a name that is used twice, the last use keeps it: that of the controller."""
    kept = [None if x in names[k + 1 :] or x.startswith(".") else x for k, x in enumerate(names)]
    return distinct(kept, tuple(f"{letter}[{k}]" for k in range(len(names))))


def _plant(
    whole: DelaySystem, dt: float, inputs: Any, outputs: Any, nmeas: int, ncon: int
) -> Plant:
    model = _model(whole)
    plant = Plant.from_system(model.discretize(dt) if dt else model, nmeas, ncon)
    plant.__dict__.update(inputs=tuple(inputs), outputs=tuple(outputs))
    return plant


def _model(whole: DelaySystem) -> Model:
    (p, m), (system, delays, _) = whole.system.D.shape, whole
    return model_of(system, delays, [f"u[{k}]" for k in range(m)], [f"y[{k}]" for k in range(p)])
