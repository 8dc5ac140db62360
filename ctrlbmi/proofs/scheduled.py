"""Certificates for a plant and a controller that vary with the same parameters, at any rate.

Both are given at the corners of a box, and are interpolated multilinearly between them. Where the
loop is then the same interpolation of the corners' loops, an inequality that is convex in the loop
and holds at the corners holds on the whole box.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from flint import arb, arb_mat, fmpq_mat

from ctrlbmi.proofs.arithmetic import ball_matrix, decided, identity, is_positive_definite
from ctrlbmi.proofs.rational import Rational, closed_loop, joined
from ctrlbmi.runtime.arrays import Array

MOST_BITS = 2048


def corner_loops(plants: Sequence[Rational], K: Sequence[Rational]) -> list[Rational] | None:
    """The loops u = +K y; None unless those between the corners are their interpolations.

    That holds if no product in the loop's matrices has two factors that vary.
    """
    ncon, nmeas = K[0].D.nrows(), K[0].D.ncols()
    nz, nw = plants[0].D.nrows() - nmeas, plants[0].D.ncols() - ncon
    u, y = range(nw, nw + ncon), range(nz, nz + nmeas)
    acting = [joined([[part.B], [part.D]]) for part in (P.channel(u, range(nz)) for P in plants)]
    sensing = [joined([[part.C, part.D]]) for part in (P.channel(range(nw), y) for P in plants)]
    D22, (_, B, C, D) = [P.channel(u, y).D for P in plants], zip(*K, strict=True)
    if not (_is_zero(D22) or _is_zero(D)):
        return None
    for factors in ((acting, C), (B, sensing), (acting, D, sensing), (B, D22, C)):
        if sum(map(_varies, factors)) > 1 and not any(map(_is_zero, factors)):
            return None
    loops = [closed_loop(P, own) for P, own in zip(plants, K, strict=True)]
    return [loop for loop in loops if loop is not None] if None not in loops else None


def has_gain_below(loops: Sequence[Rational], X: Array, level: float, discrete: bool) -> bool:
    """Whether ``x' X x`` proves every path through the loops' hull stable, with an L2 gain below
    the level. This is the bounded real lemma."""

    def matrices() -> Iterable[arb_mat]:
        P, gamma = ball_matrix(X), arb(level)
        yield P
        for loop in loops:
            n, nw = loop.order, loop.D.ncols()
            step = arb_mat(joined([[loop.A, loop.B]]))
            error = arb_mat(joined([[loop.C, loop.D]]))
            state = arb_mat(joined([[identity(n), fmpq_mat(n, nw)]]))
            forcing = arb_mat(joined([[fmpq_mat(nw, n), identity(nw)]]))
            if discrete:
                rise = step.transpose() * P * step - state.transpose() * P * state
            else:
                rise = state.transpose() * P * step + step.transpose() * P * state
            supply = forcing.transpose() * forcing * gamma
            yield supply - rise - error.transpose() * error / gamma

    is_usable = 0 < level < np.inf and _is_symmetric(X, loops[0].order)
    return is_usable and _all_definite(matrices)


def has_poles_within(matrices: Sequence[fmpq_mat], Q: Array, radius: float) -> bool:
    """Whether each matrix stretches ``x' Q x`` by less than the radius. Then so does any convex
    combination of them, and its eigenvalues lie within that radius."""

    def contractions() -> Iterable[arb_mat]:
        P = ball_matrix(Q)
        yield P
        for A in map(arb_mat, matrices):
            yield P * arb(radius) ** 2 - A.transpose() * P * A

    is_usable = 0 < radius < np.inf and _is_symmetric(Q, matrices[0].nrows())
    return is_usable and _all_definite(contractions)


def _all_definite(matrices: Callable[[], Iterable[arb_mat]]) -> bool:
    def question() -> bool | None:
        return next((x for x in map(is_positive_definite, matrices()) if not x), True)

    return bool(decided(question, most=MOST_BITS))


def _is_symmetric(X: Array, side: int) -> bool:
    return X.shape == (side, side) and bool(np.isfinite(X).all()) and np.array_equal(X, X.T)


def _is_zero(matrices: Sequence[fmpq_mat]) -> bool:
    return not any(any(M.entries()) for M in matrices)


def _varies(matrices: Sequence[fmpq_mat]) -> bool:
    return any(matrices[0] != M for M in matrices)
