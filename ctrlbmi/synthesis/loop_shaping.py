"""Loop shaping with normalized coprime factors.

McFarlane and Glover, "A loop shaping design procedure using H-infinity synthesis".
"""

import math
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ctrlbmi.analysis.poles import is_stable
from ctrlbmi.methods.applicability import METHODS
from ctrlbmi.methods.riccati.optimum import Optimum
from ctrlbmi.models.balancing import scale_states
from ctrlbmi.models.plant import Plant, for_searches, made_from
from ctrlbmi.models.realization import DelaySystem
from ctrlbmi.models.system import System
from ctrlbmi.models.weighted import four_block, has_boundary_poles, inverse, series, system_of
from ctrlbmi.models.weights import Weight, check_weight_size, diagonal, is_absent, read_weight
from ctrlbmi.problem.claims import Claims, claims_of
from ctrlbmi.problem.criteria.criterion import Unproved
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.problem.specification import Specification
from ctrlbmi.proofs.given import LoopShaping
from ctrlbmi.runtime.arguments import choice
from ctrlbmi.runtime.errors import InfeasibleError, InputError, NotFoundError
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.keywords import OF_A_RUN, NormKeywords, with_keywords
from ctrlbmi.synthesis.mixed import read_models
from ctrlbmi.synthesis.reading import read_problem
from ctrlbmi.synthesis.results import OPEN_GAP, finished
from ctrlbmi.synthesis.solving import solve_problem

ON_CONTROLLER = ("order", "mask", "bounds", "structure", "initial")
PRODUCT = (
    "a weight has no stable inverse, so the norm was checked for Ks on the shaped plant; the "
    "controller is the rounded product w1 Ks w2, and was checked to stabilize G, with all its "
    "digits"
)


@with_keywords
def ncfsyn(
    G: Any,
    w1: Any = None,
    w2: Any = None,
    **options: Unpack[NormKeywords],
) -> Design:
    """Find a controller that keeps the loop shape ``Gs = w2 G w1`` and makes it robustly stable.

    The value is gamma, the H-infinity norm of ``[I; Ks] inv(I + Gs Ks) [I, Gs]``. Its inverse is
    the stability margin for normalized coprime factors; a gamma below 4 is usually good. The
    controller is ``K = w1 Ks w2``. It goes around G itself and acts on the error, as in `mixsyn`.

    The keywords and errors are those of `hinfsyn`. `order`, `structure`, `mask`, `bounds` and
    `initial` describe K, not Ks. The inputs are named "r" and "d", and the outputs "z1" and "z2".

    Parameters
    ----------
    G : system, or a list of them
    w1, w2 : number, matrix or system, optional
        Proper weights before and after G. A number or a SISO system weights every channel alike.
        With any keyword that describes K, each must have a stable, proper inverse, and be stable
        or diagonal with poles on the stability boundary, as ``(s + 2) / s`` is.

    Returns
    -------
    Design

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> G, w1 = control.tf(1, [1, 1]), control.tf([1, 1], [1, 0])
    >>> round(cb.ncfsyn(G, w1).value, 1)
    1.4
    >>> sorted(cb.ncfsyn(G, w1, structure=cb.PI()).parameters)
    ['ki', 'kp']
    """
    given: dict[str, Any] = dict(options)
    method = choice("method", options["method"], METHODS)
    with running("ncfsyn", *(given[name] for name in OF_A_RUN)) as run:
        models = read_models(G, *(w for w in (w1, w2) if not is_absent(w)))
        before, after = _weights(w1, w2, models[0][0].approximation)
        obstacle = _obstacle("w1", before) or _obstacle("w2", after)
        asked = [name for name in ON_CONTROLLER if given[name] is not None]
        if obstacle and asked:
            raise InputError(
                f"{obstacle}, so {asked[0]}= cannot describe the controller w1 Ks w2; leave it "
                "out, or design Ks by passing w2 * G * w1 as the plant"
            )
        if obstacle and options["digits"] is not None:
            raise InputError(
                f"{obstacle}, so the norm of a rounded w1 Ks w2 cannot be checked; leave digits= "
                "out, or design Ks by passing w2 * G * w1 as the plant"
            )
        shaped = [_plant(*model, before, after, shaped=True) for model in models]
        if obstacle:
            design = _of_shaped(given | {"plant": shaped}, method, run)
            design = _multiplied_out(design, before, after)
        else:
            plants = [_plant(*model, before, after, shaped=False) for model in models]
            problem = read_problem("hinf", given | {"plant": plants})
            is_dynamic = before.system.order or after.system.order
            found = None
            if is_dynamic and not asked and _is_whole(problem):
                inner = _of_shaped(given | {"plant": shaped}, method, run)
                found = _around_plant(problem, inner, before, after, run)
            design = found or solve_problem(_bounded(problem, run), method, run)
    return replace(design, _weights=(None, None, None))


def of_product(design: Design, claims: Claims) -> Claims:
    """The claims about Ks, once it is checked that the controller stabilizes G, or `Unproved`."""
    claims_of(Specification.of_plants(design._around, None), design._K)
    return replace(claims, proof="floating-point", notes=(*claims.notes, PRODUCT))


def is_product(design: Design) -> bool:
    """Whether a design's controller has the response of w1 Ks w2."""
    given, K, Ks = design.plants[0]._given, design._K, design._Ks
    if not (Ks and isinstance(given, LoopShaping) and given.shaped):
        return False
    w1, w2 = shaping_weights(given, K.D.shape, K.dt)
    expected = series(w2, Ks, w1)
    speeds = abs(np.linalg.eigvals(K.A) - bool(K.dt))
    points = bool(K.dt) + np.append(speeds[speeds > 0], 1) * np.exp(0.7j)
    wanted = expected.at(points)
    scale = abs(wanted).max(axis=(1, 2), keepdims=True)
    return bool(np.all(abs(K.at(points) - wanted) <= 1e-6 * scale))


def for_bound(plant: Plant) -> Plant:
    """The plant itself or, if it is one of loop shaping, the shaped one with the same optimum."""
    given = plant._given
    if not (isinstance(given, LoopShaping) and given.on_boundary):
        return plant
    w1, w2 = shaping_weights(given, plant.D22.T.shape, plant.dt)
    return four_block(
        series(w1, system_of(given.G, plant.dt), w2), None, plant.inputs[-plant.ncon :]
    )


def shaping_weights(given: LoopShaping, shape: tuple[int, ...], dt: float) -> list[System]:
    """w1 and w2, in the sizes that fit a controller of this shape."""
    systems = (system_of(weight, dt) for weight in (given.w1, given.w2))
    return [
        diagonal([w] * size) if w.D.size == 1 else w for w, size in zip(systems, shape, strict=True)
    ]


def _weights(w1: Any, w2: Any, G: System) -> tuple[Weight, Weight]:
    p, m = G.D.shape
    before = read_weight("w1", 1.0 if is_absent(w1) else w1, m, G)
    after = read_weight("w2", 1.0 if is_absent(w2) else w2, p, G)
    check_weight_size("w1", "output", len(before.system.D), m)
    check_weight_size("w2", "input", after.system.D.shape[1], p)
    return before, after


def _own(weight: Weight) -> System:
    """The weight with its poles where they were given."""
    return weight.held or weight.system


def _obstacle(name: str, weight: Weight) -> str | None:
    """Why the norm cannot be written in terms of the controller of G, if it cannot."""
    system = _own(weight)
    if system.D.shape[0] != system.D.shape[1] or not np.linalg.cond(system.D) < 1e14:
        return f"{name} has no proper inverse"
    for each, fault in (
        (inverse(system), "has zeros that are not stable"),
        (system, "" if weight.held else "is unstable, or is not diagonal and has boundary poles"),
    ):
        if fault and not is_stable(scale_states(each), np.linalg.eigvals(each.A).astype(complex)):
            return f"{name} {fault}"
    return None


def _plant(
    reading: DelaySystem, controls: tuple[str, ...], w1: Weight, w2: Weight, *, shaped: bool
) -> Plant:
    G, delays, own = reading
    ahead = w1.system.order + (0 if shaped else w2.system.order)  # the states before those of G
    if shaped:
        Gs = series(_own(w1), G, _own(w2))
        plant = four_block(Gs, None, tuple(f"u[{i}]" for i in range(Gs.D.shape[1])))
    else:
        plant = four_block(
            G, [inverse(_own(w2)), w1.system, w2.system, inverse(_own(w1))], controls
        )
    on_boundary = not shaped and bool(w1.held or w2.held)
    first, second = (w.unsnapped if shaped and w.unsnapped else w.given for w in (w1, w2))
    return made_from(
        LoopShaping(own, first, second, shaped, on_boundary), plant, (0.0,) * ahead + delays
    )


def _of_shaped(given: dict[str, Any], method: str, run: Run) -> Design:
    try:
        return solve_problem(read_problem("hinf", given), method, run)
    except InfeasibleError as failure:
        raise InfeasibleError(f"in the shaped plant w2 G w1, {failure}") from None


def _is_whole(problem: DesignProblem) -> bool:
    """Whether the objective is all four blocks. Only then must K hold the weights' poles."""
    assert problem.channel is not None
    signals = (problem.channel.outputs, problem.channel.inputs)
    return tuple(len(set(each)) for each in signals) == problem.plants[0].D11.shape


def _bounded(problem: DesignProblem, run: Run) -> DesignProblem:
    """With boundary poles, the weighted plants are too ill-conditioned to give a bound."""
    if not has_boundary_poles(problem.plants[0]):
        return problem
    if problem.has_delays or not _is_whole(problem):
        return replace(problem, known_bound=-math.inf)
    views = (for_searches(for_bound(plant)) for plant in problem.plants)
    accuracy, part = problem.tol / 8, run.part(0.25)
    optima = [Optimum.of(view, "hinf", accuracy, part).confirmed(accuracy, part) for view in views]
    return replace(problem, known_bound=max(each.proved * each.unit for each in optima))


def _around_plant(
    problem: DesignProblem, inner: Design, w1: Weight, w2: Weight, run: Run
) -> Design | None:
    """The shaped plants' design, multiplied out and checked on the weighted plants."""
    K = series(_own(w2), inner._K, _own(w1))
    if problem.has_delays:
        incumbent = Incumbent(problem.of_order(K.order), run, iterations=inner.iterations)
        incumbent.keep(incumbent.verify(K, chosen=True))
        incumbent.note_time_out(inner.status == Status.LIMIT)
        for note in inner.notes[:1]:
            incumbent.note(note)
        return finished(incumbent, inner.method) if incumbent.best else None
    incumbent = Incumbent(problem, run, iterations=inner.iterations)
    if inner.lower_bound is not None:
        incumbent.raise_bound(inner.lower_bound, inner._scope)
    causes = (note.removeprefix(OPEN_GAP) for note in inner.notes if note.startswith(OPEN_GAP))
    incumbent.explain_gap(next(causes, ""))
    incumbent.keep(incumbent.verify(K))
    if not (incumbent.closed or incumbent.value <= inner.value * (1 + problem.tol)):
        incumbent.offer(K)
    return finished(incumbent, inner.method) if incumbent.best else None


def _multiplied_out(design: Design, w1: Weight, w2: Weight) -> Design:
    """A design for the shaped plants, with the controller for G."""
    design = replace(design, _K=series(_own(w2), design._K, _own(w1)), _Ks=design._K)
    try:
        claims = of_product(design, Claims(design.values, (), design.proof, design.notes))
    except Unproved as failure:
        raise NotFoundError(
            f"around G, the product w1 Ks w2 gives {failure}; a weight may cancel a pole or a zero "
            "of G that is not stable"
        ) from None
    return replace(design, proof=claims.proof, notes=claims.notes)
