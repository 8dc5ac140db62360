"""Stability of ``dx = A(t) x``, with A(t) anywhere in the convex hull of some vertices."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlbmi.analysis.switching import Witness, find_witness
from ctrlbmi.builders.piecewise import SIGNS
from ctrlbmi.methods.inequalities.lyapunov_search import Certificate, LyapunovSearch
from ctrlbmi.models.realization import check_certain
from ctrlbmi.models.uncertainty import uncertainties_of
from ctrlbmi.runtime.arguments import choice, integer, known_keywords
from ctrlbmi.runtime.arrays import Array, real_array, real_bounds
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.hooks import hook
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.runtime.summary import Summarized

MOST_STATES, LARGEST_DATA = 40, 4e7
ACCURACY = 2e-5  # of a margin, as a share of its interval


@dataclass(frozen=True, eq=False, repr=False)
class LpvResult(Summarized):
    """The result of `lpv_stability` or `lpv_margin`.

    Attributes
    ----------
    stable : bool or None
        Proved stable, proved unstable, or undecided. For a margin: at `value` or, if there is
        none, at the start of the interval.
    lyapunov : tuple of ndarray, or None
        The matrices P_i, proved to meet the inequalities.
    multipliers : ndarray or None
        ``tau[k, i, j]``, for vertex k and pieces i and j.
    witness : optional
        What diverges; for a margin, at `upper_bound`. Its ``kind`` is "vertex", "combination" or
        "switching". Hold each of its ``matrices`` for its entry of ``durations``, and repeat:
        the state grows at the rate ``growth``. Its ``weights`` make the matrices from the vertices.
    value, upper_bound : float or None
        For a margin: the largest value proved stable, and the least proved unstable.
    vertices : ndarray
        The system that `stable` is about.
    form : str
    seconds : float

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> print(cb.lpv_stability(cb.examples.switched_oscillator(8)))
    Unstable
      witness  switching between vertex 0 for ...
    """

    stable: bool | None
    lyapunov: tuple[Array, ...] | None
    multipliers: Array | None
    witness: Witness | None
    value: float | None
    upper_bound: float | None
    vertices: Array
    form: str
    seconds: float

    def plot(self, ax: Any = None) -> Any:
        """For two states, draw the level set with trajectories, and return the figure.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.lpv_stability(cb.examples.switched_oscillator(4.5)).plot().savefig("level.png")
        """
        return hook("plot_lpv")(self, ax)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = []
        if self.value is not None:
            rows.append(("proved stable at", f"{self.value:.6g}"))
        if self.lyapunov is not None:
            rows.append(
                ("Lyapunov function", f"the {self.form} of {len(self.lyapunov)} quadratic forms")
            )
        if self.upper_bound is not None:
            rows.append(("proved unstable at", f"{self.upper_bound:.6g}"))
        if self.witness is not None:
            rows.append(("witness", str(self.witness)))
        if self.stable is None:
            rows.append(("to try", "more pieces or starts, or the other form"))
        titles = {True: "Stable", False: "Unstable", None: "Undecided"}
        return titles[self.stable], [*rows, ("time", f"{self.seconds:.2f} s")]


@known_keywords
def lpv_stability(
    vertices: Any,
    pieces: int = 2,
    form: str = "max",
    *,
    starts: int = 16,
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> LpvResult:
    """Decide whether ``dx = A(t) x`` is stable for every A(t) in the hull of the vertices.

    Parameters
    ----------
    vertices : list of array_like
        Square matrices of one size, in continuous time.
    pieces : int
        How many quadratic forms make up the Lyapunov function. More prove more, and cost more.
    form : {"max", "min"}
        Whether it is their maximum or their minimum.
    starts : int
        How many local searches to try before the answer is "undecided".
    time_limit, seed, n_jobs, progress
        As in `hinfsyn`.

    Returns
    -------
    LpvResult

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> vertices = cb.examples.switched_oscillator(4.5)
    >>> cb.lpv_stability(vertices, pieces=1).stable, cb.lpv_stability(vertices, pieces=2).stable
    (None, True)
    """
    integer("starts", starts, 1)
    with running("lpv_stability", time_limit, seed, n_jobs, progress) as run:
        search = _search(vertices, pieces, form)
        witness = find_witness(search.vertices, run.part(0.3))
        proof = (
            None
            if witness
            else search.quadratic(run) or search.restarted(range(starts), run.part(0.9))
        )
        if not (proof or witness):
            witness = find_witness(search.vertices, run, thorough=True)
        return _result(search, proof, witness, run, refuted=witness is not None)


@known_keywords
def lpv_margin(
    family: Callable[[float], Any],
    interval: tuple[float, float],
    pieces: int = 2,
    form: str = "max",
    *,
    starts: int = 8,
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> LpvResult:
    """Bracket the value of a parameter at which a time-varying system loses its stability.

    Parameters
    ----------
    family : callable
        Gives the list of vertices for a value. Each bound is proved at its own value; it covers
        the values on its side if the hull grows with the parameter.
    interval : (lower, upper)
        Where to look.
    pieces, form, starts, time_limit, seed, n_jobs, progress
        As in `lpv_stability`.

    Returns
    -------
    LpvResult

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> result = cb.lpv_margin(cb.examples.switched_oscillator, (0, 10), pieces=1)
    >>> round(result.value, 3), round(result.upper_bound, 2)
    (3.828, 6.99)
    """
    low, high = map(float, real_bounds("interval", interval, ()))
    if not (callable(family) and math.isfinite(high - low)):
        raise InputError(
            "lpv_margin needs a function that gives the vertices, and a finite interval"
        )
    integer("starts", starts, 1)
    step = ACCURACY * (high - low)
    with running("lpv_margin", time_limit, seed, n_jobs, progress) as run:

        def at(value: float) -> LyapunovSearch:
            return first if value == low else _search(family(value), pieces, form)

        first, seeking = _search(family(low), pieces, form), run.part(0.3)
        top, witness = low, find_witness(first.vertices, seeking)
        if witness is None:
            top, witness = high, find_witness(at(high).vertices, seeking, thorough=True)
        if witness is not None:
            top, witness = _bisect(
                lambda k, _: find_witness(at(k).vertices, seeking), top, witness, low, step, seeking
            )
            if top == low:
                return _result(first, None, witness, run, None, low, refuted=True)
        upper = top if witness else None
        proof = first.quadratic(run) or first.restarted(range(starts), run)
        if proof is None:
            return _result(first, None, witness, run, None, upper)
        value, proof = _bisect(lambda k, _: at(k).quadratic(run), low, proof, top, step, run)
        stream, stride = 0, (top - value) / 4
        while (
            pieces > 1
            and stride > max(step, 4e-3 * (top - low))
            and value < top
            and not run.expired
        ):
            trial, stream = min(value + stride, top), stream + starts
            fresh = at(trial).restarted(range(stream - starts, stream), run)
            if fresh is not None:
                value, proof = _bisect(
                    lambda k, known: at(k).continued(known, run), trial, fresh, top, 10 * step, run
                )
            stride = min(stride, (top - value) / 16) if fresh else stride / 4
            run.record(stream, value, math.inf if upper is None else upper, "starts")
        return _result(first, proof, witness, run, value, upper)


def _bisect(
    attempt: Callable[[float, Any], Any],
    good: float,
    evidence: Any,
    bad: float,
    step: float,
    run: Run,
) -> tuple[float, Any]:
    """Move from `good` towards `bad` while there is evidence; `bad` itself is tried last."""
    end = bad
    while good != end and not run.expired:
        close = abs(bad - good) <= step
        if close and bad != end:
            break
        trial = end if close else (good + bad) / 2
        found = attempt(trial, evidence)
        if found is None and close:
            break
        good, evidence, bad = (good, evidence, trial) if found is None else (trial, found, bad)
    return good, evidence


def _search(vertices: Any, pieces: int, form: str) -> LyapunovSearch:
    if not hasattr(vertices, "__len__") or len(vertices) == 0:
        raise InputError("vertices must be a list of square matrices")
    check_certain(uncertainties_of(list(vertices)), "a vertex")
    if any(getattr(vertex, "dt", 0) for vertex in vertices):
        raise InputError("vertices must be in continuous time")
    matrices = [
        real_array(f"vertex {k}", getattr(vertex, "A", vertex)) for k, vertex in enumerate(vertices)
    ]
    matrices = [matrix.reshape(1, 1) if matrix.ndim == 0 else matrix for matrix in matrices]
    n = len(matrices[0])
    for k, matrix in enumerate(matrices):
        if matrix.shape != (n, n) or n == 0:
            raise InputError(
                f"vertex {k} has the shape {matrix.shape}; all must be square and of one size"
            )
    pieces = integer("pieces", pieces, 1)
    if n > MOST_STATES or len(matrices) * pieces**2 * (n**4 + 2000) > LARGEST_DATA:
        raise InputError(
            f"{len(matrices)} vertices of {n} states with {pieces} pieces are too large; "
            f"use fewer pieces, and at most {MOST_STATES} states"
        )
    return LyapunovSearch(np.array(matrices), pieces, choice("form", form, SIGNS))


def _result(
    search: LyapunovSearch,
    proof: Certificate | None,
    witness: Witness | None,
    run: Run,
    value: float | None = None,
    upper: float | None = None,
    *,
    refuted: bool = False,
) -> LpvResult:
    """It is about the proof's vertices or else the search's, which the witness has `refuted`."""
    return LpvResult(
        stable=True if proof else False if refuted else None,
        lyapunov=tuple(proof.pieces) if proof else None,
        multipliers=proof.multipliers if proof else None,
        witness=witness,
        value=value,
        upper_bound=upper,
        vertices=(proof or search).vertices,
        form=search.form,
        seconds=run.seconds,
    )
