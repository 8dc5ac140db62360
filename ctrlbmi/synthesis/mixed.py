"""Mixed-sensitivity design, and its weights."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from ctrlbmi.analysis.poles import describe_modes, distance_inside, is_stable
from ctrlbmi.methods.applicability import METHODS
from ctrlbmi.models.balancing import scale_states
from ctrlbmi.models.plant import Plant, made_from
from ctrlbmi.models.realization import (
    DelaySystem,
    read_delay_system,
    shared_time_base,
    signal_names,
)
from ctrlbmi.models.system import System, bilinear, sampling_period
from ctrlbmi.models.uncertainty import uncertainties_of
from ctrlbmi.models.weighted import mixed_sensitivity, series
from ctrlbmi.models.weights import Weight, check_weight_size, is_absent, read_weight
from ctrlbmi.proofs.given import MixedSensitivity, delayed, differentiated
from ctrlbmi.runtime.arguments import choice, integer, known_keywords, number
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import running
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.keywords import OF_A_RUN, NormKeywords, with_keywords
from ctrlbmi.synthesis.reading import listed_plants
from ctrlbmi.synthesis.robust import PlantDesigner, best_suited, check_method, mixed_model, robustly
from ctrlbmi.synthesis.solving import synthesize
from ctrlbmi.synthesis.uncertain_sets import PlantSet

if TYPE_CHECKING:
    import control

HIGHEST_ORDER = 20  # of `makeweight`


@with_keywords
def mixsyn(
    G: Any,
    w1: Any = None,
    w2: Any = None,
    w3: Any = None,
    **options: Unpack[NormKeywords],
) -> Design:
    """Find a controller that minimizes the H-infinity norm of ``[w1 S; w2 K S; w3 T]``.

    The controller acts on the error, u = K (r - G u), so the loop is
    ``control.feedback(G * K, 1)``. The keywords and errors are those of `hinfsyn`; for `limits`
    and `outputs`, the weighted signals are named "z1", "z2" and "z3".

    Parameters
    ----------
    G : system, or a list of them
    w1, w2, w3 : number, matrix or system, optional
        Weights on the error, the control and the output; None or ``[]`` for none. A number or a
        SISO system weights every channel alike. A weight is stable, or is diagonal with poles on
        the stability boundary, which the loop then cancels exactly. w3 may be improper if w3 G is
        proper. A weight's poles do not count among the loop's.

    Returns
    -------
    Design

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> G = control.tf(1, [1, 2, 1])
    >>> design = cb.mixsyn(G, cb.makeweight(100, 0.5, 0.5), 0.1, structure=cb.PI())
    >>> design.value < 1, sorted(design.parameters)
    (True, ['ki', 'kp'])
    """
    if all(map(is_absent, (w1, w2, w3))):
        raise InputError("mixsyn needs at least one of the weights w1, w2 and w3")
    if uncertainties_of([G, w1, w2, w3]):
        return _robust_mixsyn(G, (w1, w2, w3), dict(options))
    plants, weights = weighted_plants(G, w1, w2, w3)
    return _with_weights(synthesize("hinf", {"plant": plants, **options}), weights)


def _robust_mixsyn(G: Any, given: tuple[Any, Any, Any], options: dict[str, Any]) -> Design:
    if uncertainties_of(list(given)):
        raise InputError("a weight cannot be uncertain; put the uncertainty in G, or use hinfsyn")
    check_method(choice("method", options["method"], METHODS))
    with running("mixsyn", *(options[name] for name in OF_A_RUN)) as run:
        listed = listed_plants(G)
        weights = weighted_plants([getattr(each, "nominal", each) for each in listed], *given)[1]
        if weights[2] and weights[2].powers:
            raise InputError("with an uncertain G, w3 must be proper; add fast poles to it")
        exact = [  # a static weight as it was read: a vector is a diagonal
            read and (w if read.system.order else read.system.D)
            for w, read in zip(given, weights, strict=True)
        ]
        models = tuple(mixed_model(each, exact) for each in listed)
        designer = PlantDesigner(
            "hinf", listed, options, lambda members: weighted_plants(members, *given)[0]
        )
        whole = PlantSet(models, True)
        chosen = best_suited(designer, whole, run)
        return robustly(
            lambda *task: _with_weights(chosen(*task), weights),
            whole,
            options,
            run,
        )


def _with_weights(design: Design, weights: list[Weight | None]) -> Design:
    return replace(design, _weights=tuple(w.system if w else None for w in weights))


def weighted_plants(G: Any, w1: Any, w2: Any, w3: Any) -> tuple[list[Plant], list[Weight | None]]:
    """The generalized plant of each G, and the weights as they were read."""
    models = read_models(G, *(w for w in (w1, w2, w3) if not is_absent(w)))
    first = models[0][0].approximation
    sizes = (*first.D.shape, len(first.D))
    weights = [_weight(f"w{k + 1}", w, sizes[k], first) for k, w in enumerate((w1, w2, w3))]
    own1, own2, own3 = (w.given if w else None for w in weights)
    on_boundary = any(w and w.held for w in weights)
    plants = []
    for (system, delays, own), controls in models:
        is_improper = weights[2] and weights[2].powers
        if is_improper and differentiated(own3, *delayed(own, system.dt)[:2]) is None:
            raise InputError(
                "w3 G is improper: w3 may have more zeros than poles only by as many as G has "
                "fewer (in state space, C B and the like must be exactly zero)"
                + ", counted after its last delay" * any(delays)
                + "; add fast poles"
            )
        source = MixedSensitivity(own, own1, own2, own3, on_boundary)
        plants.append(made_from(source, mixed_sensitivity(system, weights, controls), delays))
    return plants, weights


def read_models(G: Any, *weights: Any) -> list[tuple[DelaySystem, tuple[str, ...]]]:
    """A system or each of a list: its numbers, and the names of its inputs."""
    listed = listed_plants(G)
    if not listed:
        raise InputError("the list of plants is empty")
    dt, models = shared_time_base(*listed, *weights), []
    for model in listed:
        reading = read_delay_system(model, "G", dt=dt)
        system = reading.system
        defaults = tuple(f"u[{i}]" for i in range(system.D.shape[1]))
        models.append((reading, signal_names(model, "input", defaults)))
        if system.D.shape != models[0][0].system.D.shape:
            raise InputError("every G in the list must have the same numbers of inputs and outputs")
    return models


@known_keywords
def makeweight(
    low_gain: float,
    crossover: float | tuple[float, float] | list[float],
    high_gain: float,
    dt: float = 0,
    order: int = 1,
) -> "control.StateSpace":
    """Return a weight with these gains at both ends, and a given gain at one frequency between.

    Parameters
    ----------
    low_gain, high_gain : float
        The gains at zero and at the highest frequency.
    crossover : float or (frequency, gain)
        The frequency of unit gain, in radians per unit of time, or a frequency and the gain there.
        That gain lies strictly between the other two.
    dt : float
        The sampling period, for a discrete weight.
    order : int
        The number of states. The poles and the zeros lie in Butterworth patterns, so a higher
        order gives a steeper passage.

    Returns
    -------
    control.StateSpace

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> w = cb.makeweight(100, 2, 0.5)
    >>> [round(float(abs(w(s))), 6) for s in (0, 2j, 1e9j)]
    [100.0, 1.0, 0.5]
    >>> round(float(abs(cb.makeweight(100, (2, 10), 0.5, order=3)(2j))), 6)
    10.0
    """
    low, high = number("low_gain", low_gain, least=0), number("high_gain", high_gain, least=0)
    is_pair = isinstance(crossover, list | tuple) or np.ndim(crossover) > 0
    point: Any = crossover if is_pair else (crossover, 1.0)
    if len(point) != 2:
        raise InputError(f"crossover must be a frequency or (frequency, gain), not {crossover!r}")
    omega, gain = (
        number("crossover", point[0], above=0),
        number("crossover's gain", point[1], above=0),
    )
    dt, order = sampling_period(dt), integer("order", order, 1)
    if order > HIGHEST_ORDER:
        raise InputError(f"order must be at most {HIGHEST_ORDER}, not {order}")
    if (low - gain) * (high - gain) >= 0:
        raise InputError(
            f"one of low_gain and high_gain must be above {gain:g} and the other below, not "
            f"{low:g} and {high:g}; give another gain as crossover=(frequency, gain)"
        )
    if omega * dt >= np.pi:
        raise InputError(f"crossover must be below the Nyquist frequency {np.pi / dt:g}")
    # The squared gain is (low**2 + high**2 x) / (1 + x), with x = (omega / pole)**(2 order).
    ratio = np.sqrt((high**2 - gain**2) / (gain**2 - low**2)) ** (1 / order)
    pole = (np.tan(omega * dt / 2) if dt else omega) * ratio
    a, b = low ** (1 / order), high ** (1 / order)
    sections = [np.array([[-pole, 1], [pole * (a - b), b]])] * (order % 2)
    for k in range(order // 2):
        c = 2 * np.sin(np.pi * (2 * k + 1) / (2 * order))  # twice the damping ratio
        output = [a * a - b * b, c * b * (a - b), b * b]
        sections.append(np.array([[0, pole, 0], [-pole, -c * pole, pole], output]))
    weight = series(*(System.from_matrix(M, len(M) - 1, 0) for M in sections))
    return (bilinear(weight, 1, -1, 1, 1, dt) if dt else weight).to_control()


def _weight(name: str, value: Any, size: int, G: System) -> Weight | None:
    if is_absent(value):
        return None
    weight = read_weight(name, value, size, G, improper=name == "w3")
    poles = np.linalg.eigvals(weight.system.A).astype(complex)
    if not (weight.held or is_stable(scale_states(weight.system), poles)):
        inside = distance_inside(poles, G.dt)
        raise InputError(
            f"{name} has {describe_modes(poles[inside <= max(inside.min(), 1e-9)], G.dt)}, and no "
            "controller can move a weight's poles; they must be stable or, in a SISO or diagonal "
            "weight, on the stability boundary"
        )
    check_weight_size(name, "input", weight.system.D.shape[1], size)
    return weight
