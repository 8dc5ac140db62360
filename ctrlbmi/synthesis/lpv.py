"""Stability of ``dx = A x`` or ``x+ = A x``, with A varying in the convex hull of some vertices."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

from ctrlbmi.analysis.switching import Witness, find_witness
from ctrlbmi.builders.piecewise import SIGNS
from ctrlbmi.builders.polynomial import Shape
from ctrlbmi.methods.inequalities.lyapunov_search import Certificate, LyapunovSearch
from ctrlbmi.methods.inequalities.margin_search import (
    Proof,
    least_unstable,
    piecewise_margin,
    polynomial_margin,
)
from ctrlbmi.methods.inequalities.polynomial_search import (
    QUADRATIC,
    PolynomialSearch,
    check_size,
    shapes,
)
from ctrlbmi.models.vertices import read_vertices
from ctrlbmi.runtime.arguments import choice, integer, known_keywords
from ctrlbmi.runtime.arrays import Array, real_bounds
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.synthesis.lpv_results import LpvResult, Stages

MOST_STATES, LARGEST_DATA = 40, 4e7
ACCURACY = 2e-5  # of a margin, as a share of its interval

Form = Literal["max", "min", "polynomial"]


@known_keywords
def lpv_stability(
    vertices: Any,
    pieces: int | None = None,
    form: Form | None = None,
    *,
    degree: int | None = None,
    dt: float | None = None,
    starts: int = 16,
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> LpvResult:
    """Decide whether ``dx = A(t) x`` is stable for every A(t) in the hull of the vertices.

    With none of `pieces`, `form` and `degree`, it tries the maximum of two quadratic forms, and
    then polynomials.

    Parameters
    ----------
    vertices : list of array_like
        Square matrices of one size, or state-space systems.
    pieces : int, optional
        How many quadratic forms make up a piecewise Lyapunov function; two by default. More prove
        more, and cost more.
    form : {"max", "min", "polynomial"}, optional
        Their maximum, their minimum, or a homogeneous polynomial.
    degree : int, optional
        The polynomial's even degree. By default it rises for as long as size and time allow.
    dt : float or True, optional
        True or a sampling period for ``x+ = A(k) x``. Systems bring their own; matrices are
        otherwise in continuous time.
    starts : int
        How many local searches for a piecewise function to try.
    time_limit, seed, n_jobs, progress
        As in `hinfsyn`.

    Returns
    -------
    LpvResult

    See Also
    --------
    lpv_margin, lpv_growth

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> vertices = cb.examples.switched_oscillator(4.5)
    >>> cb.lpv_stability(vertices, pieces=1).stable, cb.lpv_stability(vertices, pieces=2).stable
    (None, True)
    >>> result = cb.lpv_stability(cb.examples.switched_oscillator(6.9), form="polynomial")
    >>> result.stable, result.polynomial.degree
    (True, 30)
    """
    integer("starts", starts, 1)
    asked = _asked(pieces, form, degree)
    with running("lpv_stability", time_limit, seed, n_jobs, progress) as run:
        matrices, dt = asked.read(vertices, dt)
        proof: Proof | None = None
        witness = find_witness(matrices, run.part(0.3), dt)
        if asked.pieces and not witness:
            search = LyapunovSearch(matrices, asked.pieces, asked.form, bool(dt))
            proof = search.quadratic(run) or search.restarted(range(starts), run.part(0.9))
        if not (proof or witness):
            share = 0.3 if asked.polynomials else 1.0
            witness = find_witness(matrices, run.part(share), dt, thorough=True)
        if asked.polynomials and not (proof or witness):
            proof, witness = _by_polynomials(matrices, dt, asked.shapes(matrices), run)
        return _result(asked, matrices, dt, proof, witness, run, refuted=witness is not None)


@known_keywords
def lpv_margin(
    family: Callable[[float], Any],
    interval: tuple[float, float],
    pieces: int | None = None,
    form: Form | None = None,
    *,
    degree: int | None = None,
    dt: float | None = None,
    starts: int = 8,
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> LpvResult:
    """Bracket the value of a parameter at which a time-varying system loses its stability.

    With none of `pieces`, `form` and `degree`, it gives what the maximum of two quadratic forms
    proves, and tries polynomials only if that is nothing. ``form="polynomial"`` often proves more.

    Parameters
    ----------
    family : callable
        Gives the list of vertices for a value. Each bound is proved at its own value; it covers
        the values on its side if the hull grows with the parameter.
    interval : (lower, upper)
        Where to look.
    pieces, form, degree, dt, starts, time_limit, seed, n_jobs, progress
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
    asked, step = _asked(pieces, form, degree), ACCURACY * (high - low)
    with running("lpv_margin", time_limit, seed, n_jobs, progress) as run:
        first, base = asked.read(family(low), dt)

        @functools.cache
        def at(value: float) -> Array:
            matrices, own = (first, base) if value == low else asked.read(family(value), dt)
            if bool(own) != bool(base):
                raise InputError("the family mixes continuous and discrete time; give dt")
            return matrices

        upper, witness = least_unstable(at, base, low, high, step, asked.polynomials, run.part(0.3))
        if upper == low:
            return _result(asked, first, base, None, witness, run, None, low, refuted=True)
        span = low, high if upper is None else upper
        value: float | None = None
        proof: Proof | None = None
        stages: dict[str, float] = {}

        def keep(found: Iterable[tuple[float, Proof]]) -> None:
            nonlocal value, proof
            for value, proof in found:
                stages[_name(proof, asked.form)] = value
                run.record(len(stages), value, math.inf if upper is None else upper, "forms")

        if asked.pieces:

            def piecewise(value: float) -> LyapunovSearch:
                return LyapunovSearch(at(value), asked.pieces, asked.form, bool(base))

            keep(piecewise_margin(piecewise, span, step, starts, run))
        if asked.polynomials and proof is None:
            keep(polynomial_margin(at, base, asked.shapes(first), span, step, run))
        vertices, reached = at(low if value is None else value), tuple(stages.items())
        return _result(asked, vertices, base, proof, witness, run, value, upper, reached)


@dataclass(frozen=True)
class _Asked:
    """The Lyapunov functions to try. There are no `pieces` if the form is "polynomial"."""

    form: str
    pieces: int
    polynomials: bool
    degree: int | None = None

    def read(self, vertices: Any, dt: Any) -> tuple[Array, float]:
        """The matrices and their time base, if their size allows the search."""
        matrices, dt = read_vertices(vertices, dt)
        count, n = matrices.shape[:2]
        if not self.pieces:
            check_size(count, n, self.degree or QUADRATIC.degree)
        elif n > MOST_STATES or count * self.pieces**2 * (n**4 + 2000) > LARGEST_DATA:
            raise InputError(
                f"{count} vertices of {n} states with {self.pieces} pieces are too large; "
                f"use fewer pieces, and at most {MOST_STATES} states"
            )
        return matrices, dt

    def shapes(self, vertices: Array) -> list[Shape]:
        """The polynomials, in the order to try them."""
        return [Shape(self.degree)] if self.degree else [QUADRATIC, *shapes(*vertices.shape[:2])]


def _asked(pieces: int | None, form: str | None, degree: int | None) -> _Asked:
    if form is not None:
        choice("form", form, [*SIGNS, "polynomial"])
    is_piecewise = pieces is not None or form in SIGNS
    if form != "polynomial" and degree is None:
        count = 2 if pieces is None else integer("pieces", pieces, 1)
        return _Asked(form or "max", count, not is_piecewise)
    if is_piecewise:
        raise InputError(
            'pieces go with the forms "max" and "min", and degree with "polynomial"; '
            "ask for one kind"
        )
    if degree is not None and (degree := integer("degree", degree, 2)) % 2:
        raise InputError(f"degree must be even, not {degree}: an odd polynomial changes its sign")
    return _Asked("polynomial", 0, True, degree)


def _by_polynomials(
    vertices: Array, dt: float, kinds: list[Shape], run: Run
) -> tuple[Proof | None, Witness | None]:
    """Once the first kind has failed, a long cycle that diverges may save trying the others."""
    search = PolynomialSearch(vertices, bool(dt))
    for k, shape in enumerate(kinds):
        if proof := search.stabilizing(shape, run):
            return proof, None
        if k == 0 and (witness := find_witness(vertices, run.part(0.3), dt, similar=search.scaled)):
            return None, witness
    return None, None


def _name(proof: Proof, form: str) -> str:
    if not isinstance(proof, Certificate):
        return str(proof)
    if (proof.pieces == proof.pieces[0]).all():
        return "one quadratic form"
    return f"the {form} of {len(proof.pieces)} quadratic forms"


def _result(
    asked: _Asked,
    vertices: Array,
    dt: float,
    proof: Proof | None,
    witness: Witness | None,
    run: Run,
    value: float | None = None,
    upper: float | None = None,
    stages: Stages = (),
    *,
    refuted: bool = False,
) -> LpvResult:
    """It is about these vertices, which the proof holds for or the witness has `refuted`."""
    piecewise = proof if isinstance(proof, Certificate) else None
    polynomial = None if isinstance(proof, Certificate) else proof
    return LpvResult(
        stable=True if proof else False if refuted else None,
        lyapunov=tuple(piecewise.pieces) if piecewise else None,
        multipliers=piecewise.multipliers if piecewise else None,
        witness=witness,
        value=value,
        upper_bound=upper,
        vertices=vertices,
        form="polynomial" if polynomial else asked.form,
        seconds=run.seconds,
        polynomial=polynomial,
        dt=dt,
        stages=stages,
    )
