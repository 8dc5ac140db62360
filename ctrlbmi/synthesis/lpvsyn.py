"""Gain-scheduled H-infinity design."""

import contextlib
import math
from typing import Any

import numpy as np

from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods.scheduled.frozen import frozen_bound
from ctrlbmi.methods.scheduled.preparation import Prepared, prepared
from ctrlbmi.methods.scheduled.schedule import Schedule, frozen_norm, is_proved, pole_radius
from ctrlbmi.methods.scheduled.search import Search
from ctrlbmi.methods.scheduled.slowing import contraction
from ctrlbmi.models.polytopic import Polytopic, read_polytopic
from ctrlbmi.problem.incumbent import DROPPED
from ctrlbmi.problem.optimality import DEFAULT_GAP, is_optimal
from ctrlbmi.runtime.arguments import choice, known_keywords, number
from ctrlbmi.runtime.errors import DesignError, InputError, NotFoundError
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.reading import read_problem
from ctrlbmi.synthesis.scheduled_design import ScheduledDesign
from ctrlbmi.synthesis.solving import solve_problem

MOST_STATES = 25
LARGEST_DATA = 1.3e7  # vertices times the inequalities' entries times the variables


@known_keywords
def lpvsyn(
    plant: Any,
    nmeas: int | None = None,
    ncon: int | None = None,
    *,
    max_pole: float | None = None,
    method: str = "auto",
    tol: float = 0.003,
    abs_gap: float | None = None,
    rel_gap: float | None = None,
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> ScheduledDesign:
    """Find a gain-scheduled controller, u = +K(p) y, that minimizes the L2 gain from w to z.

    The parameters p are measured, and may vary within their ranges at any rate. The gain is proved
    for all such paths, with one Lyapunov matrix.

    Parameters
    ----------
    plant : Plant or Model
        Affine in `Parameter` objects. Where B2, C2, D12 or D21 vary, or D22 is not zero, the
        controller gets first-order filters, and a note says so.
    nmeas, ncon : int, optional
        For a model: how many of its last outputs are measured, and last inputs are controls.
    max_pole : float, optional
        A limit on the magnitude of the controller's poles, at every value of the parameters. In
        discrete time it applies to ``log(z) / dt``.
    method : {"auto", "lmi"}
        Both solve the (R, S) inequalities. Where nothing varies, "auto" also tries `hinfsyn`.
    tol : float
        Relative suboptimality: accept a gain up to (1 + tol) times the least that the inequalities
        allow, for a slower controller.
    abs_gap, rel_gap, time_limit, seed, n_jobs, progress
        As in `hinfsyn`. The search draws no random numbers, and uses one core.

    Returns
    -------
    ScheduledDesign

    Raises
    ------
    InputError
        If the plant is not affine, or is too large.
    InfeasibleError
        If it is proved that the plant cannot be stabilized at some constant parameters.
    NotFoundError
        If no controller with one Lyapunov matrix was found.

    See Also
    --------
    lpv_stability, hinfsyn

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> plant = cb.examples.mass_spring_damper(k=cb.Parameter("k", 4, 12))
    >>> design = cb.lpvsyn(plant, max_pole=100)
    >>> bool(cb.verify(plant.at(k=5), design.at(k=5)).hinf_norm <= design.value)
    True
    """
    choice("method", method, ("auto", "lmi"))
    limit = math.inf if max_pole is None else number("max_pole", max_pole, above=0, finite=False)
    tol = number("tol", tol, above=0, most=1)
    gap = Gap.asked(abs_gap, rel_gap, Gap(relative=DEFAULT_GAP))
    with running("lpvsyn", time_limit, seed, n_jobs, progress) as run, np.errstate(all="ignore"):
        whole = read_polytopic(plant, nmeas, ncon)
        _check_size(whole)
        bound, negligible = frozen_bound(whole, tol / 8, run.part(0.25))
        radius = pole_radius(limit, whole.dt)
        try:
            ready = prepared(whole, radius)
        except np.linalg.LinAlgError:
            raise InputError("the plant's entries overflow when it is scaled; rescale it") from None
        may_fall_back = method == "auto" and len(whole.corners) == 1
        search = Search(
            whole, ready, tol, bound, negligible, radius, run.part(0.6) if may_fall_back else run
        )
        search.solve()
        best, used, notes = search.best, "lmi", _filter_notes(ready)
        if may_fall_back and not (best and best.level <= bound * (1 + 2 * tol)):
            fixed, better = _time_invariant(whole, tol, radius, run)
            if fixed and (best is None or fixed.level < best.level):
                best, used, notes, search.cut_short = fixed, "riccati", (), False
            bound = max(bound, better)
        if best is None:
            raise NotFoundError(_failure(search, limit))
        if best.level <= negligible or search.is_zero:
            notes += (
                "the least gain is as good as zero; a weight on u or noise on y may be lacking",
            )
        elif (
            best.level > search.least * (1 + 3 * tol) and limit == math.inf and not search.cut_short
        ):
            notes += (
                f"the inequalities seem to allow {search.least:.4g}, but no controller for that "
                "level passed the check; a weight on u and noise on y may help",
            )
        if bound > best.level:
            bound, notes = 0.0, (*notes, DROPPED)
        run.record(search.iterations, bound, best.level)
        status = Status.LIMIT if search.cut_short or run.expired else Status.FEASIBLE
        return ScheduledDesign(
            status=Status.OPTIMAL if is_optimal(best.level, bound, gap, negligible) else status,
            lower_bound=bound,
            max_pole=None if limit == math.inf else limit,
            method=used,
            iterations=search.iterations,
            seconds=run.seconds,
            history=tuple(run.history),
            notes=notes,
            _plant=whole,
            _schedule=best,
            _gap=gap,
        )


def _check_size(plant: Polytopic) -> None:
    first, count = plant.vertices[0], len(plant.corners)
    n = first.order + (first.nmeas + first.ncon) // 2
    if not first.order:
        raise InputError("the plant has no state; a scheduled design needs at least one")
    if first.order > MOST_STATES or count * (n * (n + first.nw + first.nz)) ** 2 > LARGEST_DATA:
        raise InputError(
            f"{first.order} states with {count} vertices are too many for lpvsyn; reduce the model "
            f"to at most {MOST_STATES} states, or fix some parameters or signals"
        )


def _time_invariant(
    plant: Polytopic, tol: float, radius: float, run: Run
) -> tuple[Schedule | None, float]:
    """Where nothing varies, the L2 gain is the H-infinity norm. With it comes a lower bound."""
    with contextlib.suppress(DesignError):
        problem = read_problem("hinf", {"plant": plant.frozen([0]), "tol": tol})
        design = solve_problem(problem, "auto", run.part())
        K, Q = design._K, None
        if radius < math.inf and K.order:
            Q = contraction([K.A - bool(K.dt) * np.eye(K.order)], radius, run)
        found = Schedule((K,), frozen_norm(plant, K), None, Q)
        is_true = found.level < math.inf and is_proved(plant, found, radius)
        return found if is_true else None, design.lower_bound or 0.0
    return None, 0.0


def _filter_notes(ready: Prepared) -> tuple[str, ...]:
    if not ready.filtered:
        return ()
    signals = " and ".join({"u": "control", "y": "measurement"}[name] for name in ready.filtered)
    kind = f"with its pole at {'z' if ready.dt else 's'} = {bool(ready.dt) - ready.bandwidth:.4g}"
    return (
        f"the controller includes a first-order filter on each {signals}, {kind}, because B2, C2, "
        "D12 or D21 varies, or D22 is not zero",
    )


def _failure(search: Search, limit: float) -> str:
    if search.cut_short or search.run.expired:
        ending = "before Ctrl-C" if search.run.interrupted else "in the time limit"
        return f"no scheduled controller was found {ending}"
    if search.least == math.inf:
        return (
            "no scheduled controller was found that is stable with one Lyapunov matrix. Narrow "
            "the ranges; above all, no control or measurement may lose its effect within them"
        )
    if limit < math.inf:
        return (
            f"no scheduled controller with poles under {limit:g} was found, though faster ones "
            "seem to exist; raise max_pole"
        )
    return (
        "the inequalities seem to hold, but no controller passed the check; rescale the plant, or "
        "add a weight on u and noise on y"
    )
