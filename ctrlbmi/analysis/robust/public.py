"""The worst case and the stability margin of an uncertain loop."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from ctrlbmi.analysis.robust.bounds import Bounds, Gap, attainable, margin, worst_gain
from ctrlbmi.analysis.robust.influence import influence
from ctrlbmi.analysis.robust.results import StabilityMargin, WorstCase
from ctrlbmi.analysis.robust.witnesses import first_ill_posed
from ctrlbmi.models.blocks import count
from ctrlbmi.models.diagrams.functions import feedback
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.realization import read_delay_system, shared_time_base
from ctrlbmi.models.system import System
from ctrlbmi.models.uncertainty import model_of, uncertain_form
from ctrlbmi.models.weighted import has_boundary_poles
from ctrlbmi.proofs.given import Matrices, is_rounded
from ctrlbmi.runtime.arguments import known_keywords
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.runtime.status import Status, Step

Result = TypeVar("Result", WorstCase, StabilityMargin)

DEFAULT_GAP = Gap(relative=0.01)


@known_keywords
def worst_case(
    sys: Any,
    K: Any = None,
    *,
    rel_gap: float | None = None,
    abs_gap: float | None = None,
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> WorstCase:
    """Bracket the largest H-infinity norm of an uncertain loop.

    Parameters
    ----------
    sys : Model, Plant or system
        The closed loop; with `K`, the plant.
    K : system, array_like or Design, optional
        The controller, connected as in `verify`: u = +K y on the plant's last signals.
    rel_gap, abs_gap : float, optional
        Stop when the bounds are this close; by default, within 1%.
    time_limit, seed, n_jobs, progress
        As in `hinfsyn`. At the time limit both bounds are still true.

    Returns
    -------
    WorstCase

    See Also
    --------
    stability_margin, Uncertain, UncertainDynamics

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> G = cb.tf(cb.Uncertain("k", 0.5, 2), [1, 1, 0])
    >>> worst = cb.worst_case(cb.feedback(G))
    >>> round(worst.lower_bound, 4), worst.parameters, worst.upper_bound < 1.53
    (1.5119, {'k': 2.0}, True)
    """
    gap = Gap.asked(abs_gap, rel_gap, DEFAULT_GAP)
    with running("worst_case", time_limit, seed, n_jobs, progress) as run:
        model = _closed_loop(sys, K)
        loop = uncertain_form(model, "sys").exact
        bounds = _as_given(sys, worst_gain(loop, gap, run))
        if bounds.lower == bounds.omega == math.inf:
            bounds = bounds._replace(point=first_ill_posed(loop, bounds.point, run))
        status = _status(bounds.lower, bounds.upper, bounds.lower, gap, run)
        return _result(WorstCase, model, bounds, status, run.seconds, run.history)


@known_keywords
def stability_margin(
    sys: Any,
    K: Any = None,
    *,
    rel_gap: float | None = None,
    abs_gap: float | None = None,
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> StabilityMargin:
    """Bracket the multiple of its uncertainty at which a loop loses its stability.

    Each range grows about its nominal value, each side in proportion, and so does the norm of
    unmodelled dynamics. A margin above 1 means that the given set is stable. A point at which the
    loop is ill-posed, such as a mass of zero, ends the margin too.

    Parameters
    ----------
    sys, K, rel_gap, abs_gap, time_limit, seed, n_jobs, progress
        As in `worst_case`.

    Returns
    -------
    StabilityMargin

    See Also
    --------
    worst_case, margins

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> G = cb.tf(cb.Uncertain("k", 3, 7), [1, 3, 3, 1])
    >>> margin = cb.stability_margin(G, -1)
    >>> round(margin.upper_bound, 4), round(margin.parameters["k"], 4), margin.lower_bound > 1.48
    (1.5, 8.0, True)
    """
    gap = Gap.asked(abs_gap, rel_gap, DEFAULT_GAP)
    with running("stability_margin", time_limit, seed, n_jobs, progress) as run:
        model = _closed_loop(sys, K)
        bounds = _as_given(sys, margin(uncertain_form(model, "sys").exact, gap, run))
        status = _status(bounds.lower, bounds.upper, bounds.upper, gap, run)
        return _result(StabilityMargin, model, bounds, status, run.seconds, run.history)


def worst_case_of(model: Model, bounds: Bounds) -> WorstCase:
    """The result for a closed loop whose `worst_gain` is known."""
    status = _status(bounds.lower, bounds.upper, bounds.lower, DEFAULT_GAP, Run())
    return _result(WorstCase, model, bounds, status, 0.0, ())


def closed_model(plant: Any, K: Any, on_error: bool = False) -> Model:
    """The loop u = +K y on a plant's last signals. If those are all, it runs from u to y.

    Around such a plant a controller that acts `on_error` is put in negative feedback.
    """
    K = K.to_control() if isinstance(K, System) else K
    P, dt = (
        model_of(plant) if isinstance(plant, Plant) else Model(plant),
        shared_time_base(plant, K),
    )
    if not hasattr(K, "dt") and not isinstance(K, tuple):
        gain = read_delay_system(K, "K", gains=True, dt=dt).system.D
        is_column = np.ndim(K) == 1 and isinstance(plant, Plant) and plant.nmeas == 1
        K = System.from_matrix(gain.T if is_column else gain, 0, dt).to_control()
    C, p, m = Model(K), P.noutputs, P.ninputs
    nmeas, ncon = C.ninputs, C.noutputs
    if (
        nmeas > p
        or ncon > m
        or (isinstance(plant, Plant) and (plant.nmeas, plant.ncon) != (nmeas, ncon))
    ):
        p, m = (plant.nmeas, plant.ncon) if isinstance(plant, Plant) else (p, m)
        raise InputError(
            f"K has {count(nmeas, 'input')} and {count(ncon, 'output')}, but the plant has "
            f"{count(p, 'measurement')} and {count(m, 'control')}"
        )
    y, u = np.eye(nmeas, p, p - nmeas), np.eye(m, ncon, ncon - m)
    is_plain = nmeas == p or ncon == m
    loop = feedback(P, u * C * y, sign=-1 if on_error and is_plain else 1)
    if is_plain:
        return (y * loop * u).named(P.input_labels[m - ncon :], P.output_labels[p - nmeas :])
    loop = np.eye(p - nmeas, p) * loop * np.eye(m, m - ncon)
    return loop.named(P.input_labels[: m - ncon], P.output_labels[: p - nmeas])


def _closed_loop(sys: Any, K: Any) -> Model:
    if K is None:
        if isinstance(sys, Plant):
            raise InputError("a Plant needs its controller K; or else give the closed loop")
        return Model(sys)
    if isinstance(sys, Plant) and has_boundary_poles(sys):
        raise InputError(
            "this plant's weights have poles on the stability boundary; give the plant without "
            "its weights, or check the loop with cb.verify"
        )
    if isinstance(sys, Plant) and sys.parameters and getattr(K, "parameters", None):
        sys = sys.at(**{p.name: K.parameters.get(p.name) for p in sys.parameters})
    return closed_model(sys, getattr(K, "controller", K), getattr(K, "_on_error", False))


def _as_given(sys: Any, bounds: Bounds) -> Bounds:
    """A certain plant that was made from transfer functions enters through its realization."""
    is_certain = isinstance(sys, Plant) and not sys._uncertainties
    is_realized = is_certain and not isinstance(sys._given, Matrices | None)
    return bounds._replace(proof="floating-point") if is_realized else bounds


def _status(lower: float, upper: float, reached: float, gap: Gap, run: Run) -> Status:
    allowed = max(attainable(gap).absolute, attainable(gap).relative * reached)
    if lower == upper or (upper < math.inf and upper - lower <= allowed):
        return Status.OPTIMAL
    return Status.LIMIT if run.expired else Status.LOCAL


def _result(
    kind: type[Result],
    model: Model,
    bounds: Bounds,
    status: Status,
    seconds: float,
    history: Sequence[Step],
) -> Result:
    form, (lower, upper, point, omega, splits, proof) = uncertain_form(model, "sys"), bounds
    shares = influence(form.exact, point, omega, kind is StabilityMargin or lower == math.inf)
    proof = "floating-point" if is_rounded(form.plant.given) else proof
    return kind(
        float(lower),
        float(upper),
        omega,
        shares,
        status,
        proof,
        seconds,
        tuple(history),
        model,
        point,
        splits,
    )
