"""The fastest growth of a time-varying system: its Lyapunov exponent or joint spectral radius."""

import math
from typing import Any

import numpy as np

from ctrlbmi.analysis.cycles import coupled_rate
from ctrlbmi.analysis.switching import Witness, balanced, fastest_signal, fastest_vertex
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods.inequalities.polynomial_search import (
    QUADRATIC,
    PolynomialSearch,
    check_size,
    shapes,
)
from ctrlbmi.models.vertices import read_vertices
from ctrlbmi.proofs.lpv import is_nilpotent
from ctrlbmi.runtime.arguments import known_keywords
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.lpv_results import LpvGrowth

DEFAULT_GAP = 1e-3
MARGINAL = 1e-3  # the share of the fastest rate that stands in for an exponent of zero
FAST_SAMPLING = 1e-2  # how near to one the radius and a pole are then
ROUGH, FINE = 0.3, 0.04  # the share of the gap to which a bisection goes: on the way, and last


@known_keywords
def lpv_growth(
    vertices: Any,
    *,
    dt: float | None = None,
    abs_gap: float | None = None,
    rel_gap: float | None = None,
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> LpvGrowth:
    """Bracket the fastest growth of the state, while A varies freely in the hull of the vertices.

    For ``dx = A(t) x`` that is the Lyapunov exponent, which is negative for a stable system. For
    ``x+ = A(k) x`` it is the joint spectral radius: a factor for each step, whatever the period.

    Parameters
    ----------
    vertices, dt
        As in `lpv_stability`.
    abs_gap, rel_gap : float, optional
        Stop when the bounds are this close; if only one is given, it alone counts. The default is
        0.1% of the radius, or of the larger of the exponent and the slowest pole. Under fast
        sampling, where the radius and a pole are within 1% of one, it is 0.1% of their larger
        distance from one. For a system that is exactly marginal it is 1e-6 of the fastest rate.
    time_limit, seed, n_jobs, progress
        As in `hinfsyn`.

    Returns
    -------
    LpvGrowth

    See Also
    --------
    lpv_stability : only whether the state decays.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> rate = cb.lpv_growth(cb.examples.two_matrices(), dt=True)
    >>> round(rate.lower_bound, 6), rate.upper_bound < 1.001 * rate.lower_bound
    (3.917385, True)
    """
    asked = None if abs_gap is None and rel_gap is None else Gap.asked(abs_gap, rel_gap, Gap())
    with running("lpv_growth", time_limit, seed, n_jobs, progress) as run:
        matrices, dt = read_vertices(vertices, dt)
        check_size(len(matrices), matrices.shape[1], QUADRATIC.degree)
        witness = fastest_vertex(matrices, dt, run)
        if dt and witness and witness.growth == 0 and is_nilpotent(matrices):
            proof = (("all long products are zero", 0.0),)
            return LpvGrowth(
                0.0, 0.0, Status.OPTIMAL, witness, None, proof, matrices, dt, run.seconds
            )
        return _bracket(PolynomialSearch(matrices, bool(dt)), dt, witness, asked, run)


def _bracket(
    search: PolynomialSearch, dt: float, witness: Witness | None, asked: Gap | None, run: Run
) -> LpvGrowth:
    """One quadratic gives the coordinates for the search for signals, and for higher degrees."""
    vertices, stages = search.vertices, {}

    def lower() -> float:
        return witness.growth if witness else 0.0 if dt else -math.inf

    def goal() -> float:
        gap = asked or Gap(DEFAULT_GAP * _scale(vertices, dt, lower()))
        size = abs(lower()) / (1 + gap.relative)  # that of either bound, at least
        return lower() + 0.99 * max(gap.absolute, gap.relative * size)

    def note() -> None:
        if search.best:
            stages[str(search.best)] = search.rate
        run.record(len(stages), lower(), search.rate, "certificates")

    search.lower(QUADRATIC, goal(), FINE, run.part(0.4))
    note()
    if search.rate > goal():
        witness = fastest_signal(vertices, search.scaled, dt, witness, run.part(0.4))
    best = QUADRATIC
    for shape in (QUADRATIC, *shapes(*vertices.shape[:2], graphs=bool(dt))):
        before = search.rate
        search.lower(shape, goal(), ROUGH, run)
        best = shape if search.rate < before else best
        note()
    search.lower(best, goal(), FINE, run)
    note()
    status = (
        Status.OPTIMAL if search.rate <= goal() else Status.LIMIT if run.expired else Status.LOCAL
    )
    found = witness, search.best, tuple(stages.items())
    return LpvGrowth(lower(), search.rate, status, *found, vertices, dt, run.seconds)


def _scale(vertices: Array, dt: float, growth: float) -> float:
    """What the default gap is a share of."""
    edge = float(bool(dt))
    changes = balanced(vertices) - edge * np.eye(vertices.shape[1])
    scale = max(abs(growth - edge), float(np.abs(np.linalg.eigvals(changes)).min()))
    fastest = coupled_rate(changes) or float(np.abs(changes).max()) or 1.0
    poles = np.linalg.eigvals(balanced(vertices))
    is_on_edge = (abs(poles) if dt else poles.real).max() == edge
    if is_on_edge and abs(growth - edge) <= 1e-11 * (fastest + edge):
        scale = max(scale, MARGINAL * fastest)
    return growth if dt and scale > FAST_SAMPLING else scale
