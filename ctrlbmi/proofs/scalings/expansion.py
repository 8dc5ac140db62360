"""The response around the blocks of one box, enclosed on intervals of frequency."""

import math
from typing import NamedTuple

import numpy as np
from flint import acb, arb

from ctrlbmi.proofs.scalings import balls
from ctrlbmi.proofs.scalings.balls import EPS, Ball, exact, plus, rounding, scaled, times, up
from ctrlbmi.proofs.scalings.bases import triangular
from ctrlbmi.proofs.scalings.forms import ALGEBRAIC, CHANNEL, DYNAMIC, REAL, Form, Structure
from ctrlbmi.runtime.arrays import Array

ORDER, KEPT = 13, 5  # terms above the kept order count as error, by their size
EVERY = slice(None)


class Expansion(NamedTuple):
    """For each interval, M is within `error` of ``sum(terms[k] t ** k)`` at some t in [-1, 1].

    A finite error proves also that the box's centre has no pole on the interval.
    """

    terms: Array  # interval, power, output, input
    error: Array


class Frame(NamedTuple):
    """A box: each real copy's centre, and for every copy a bound on the root of its radius."""

    centre: Array
    roots: Array


def frame(structure: Structure, lower: Array, upper: Array, radius: float, level: float) -> Frame:
    """`lower` and `upper` are deviations from the nominal values, rounded once at most."""
    blocks, kinds, _, _ = structure
    centre, is_real = (lower + upper) / 2, kinds == REAL
    half = np.maximum(upper - centre, centre - lower) + EPS * (abs(lower) + abs(upper))
    sizes = np.select([kinds == DYNAMIC, kinds == CHANNEL], [radius, 1 / level], 1.0)
    sizes[is_real] = half[blocks[is_real]]
    return Frame(centre[blocks[is_real]], up(np.sqrt(sizes)))


def normalized(form: Form, box: Frame) -> Form:
    """The form's `matrix` about the centre of a box, scaled so that blocks have norms up to 1."""
    matrix, lags, (_, kinds, outputs, inputs), groups, floor, _ = form
    n, is_real, (centre, roots) = len(lags), kinds == REAL, box
    if centre.any():
        rows, columns = n + np.flatnonzero(is_real[outputs]), n + np.flatnonzero(is_real[inputs])
        into = scaled(matrix.part(rows, EVERY), centre[:, None])
        around = plus(exact(np.eye(len(rows))), into.part(EVERY, columns), -1)
        matrix = plus(matrix, times(matrix.part(EVERY, columns), balls.solve(around, into)))
    ones = np.ones(n)
    matrix = scaled(matrix, np.concatenate([ones, roots[outputs]])[:, None])
    matrix = scaled(matrix, np.concatenate([ones, roots[inputs]]))
    return form._replace(matrix=triangular(matrix, groups, floor))


def _parts(form: Form) -> list[Ball]:
    halves = slice(len(form.lags)), slice(len(form.lags), None)
    return [form.matrix.part(rows, columns) for rows in halves for columns in halves]


def between(form: Form, low: Array, high: Array) -> Expansion:
    """Taylor polynomials on finite intervals, with errors bounded through their residuals."""
    A, B, C, D = _parts(form)
    count, n, m = len(low), len(form.lags), D.mid.shape[1]
    L, remainders = operators(form.lags, *centred(low, high))
    I = np.eye(n)
    P = plus(Ball(L.mid[0] * I, L.rad[0] * I), A, -1)
    R = balls.approximate_inverse(P.mid)
    X = np.empty((ORDER + 1, count, n, m), complex)
    forcing = np.empty_like(X)
    reach = ORDER if (form.lags > 0).any() else 1
    for k in range(ORDER + 1):
        lower_terms = (L.mid[j] * X[k - j] for j in range(1, min(k, reach) + 1))
        forcing[k] = -sum(lower_terms) if k else B.mid
        X[k] = R @ forcing[k]
    sizes = abs(X)
    total = sizes.sum(axis=0)
    # B - (L(t) - A) X(t): the powers up to the order, their rounding, and the higher ones.
    residual = abs(forcing - P.mid @ X).sum(axis=0) + B.rad
    residual += up(P.rad + rounding(n) * abs(P.mid)) @ total
    residual += up(L.rad[1:] + rounding(ORDER) * abs(L.mid[1:])).sum(axis=0) * total
    residual += (remainders[::-1] * sizes).sum(axis=0)
    N = up(balls.defect(R, P) + abs(R) * remainders[0].swapaxes(1, 2))
    error = C.size @ balls.neumann_bound(N, abs(R) @ up(residual))
    terms = C.mid @ X
    terms[0] += D.mid
    error += up(C.rad + rounding(n) * abs(C.mid)) @ total + D.rad + EPS * abs(terms[0])
    error += abs(terms[KEPT + 1 :]).sum(axis=0)
    return Expansion(terms[: KEPT + 1].swapaxes(0, 1), up(error))


def centred(low: Array, high: Array) -> tuple[Array, Array]:
    """The frequency is ``centre + radius t``."""
    centre = (low + high) / 2
    return centre, up(np.maximum(high - centre, centre - low))


def operators(lags: Array, centre: Array, radius: Array) -> tuple[Ball, Array]:
    """The Taylor coefficients of L in t, and a bound on what follows each, as columns."""
    mid = np.zeros((ORDER + 1, len(centre), len(lags), 1), complex)
    rad, remainders = np.zeros(mid.shape), np.zeros(mid.shape)
    for lag in set(lags.tolist()) - {ALGEBRAIC}:
        states = lags == lag
        if not lag:
            mid[0][:, states], mid[1][:, states] = (1j * x[:, None, None] for x in (centre, radius))
            remainders[0][:, states] = radius[:, None, None]
            continue
        values = [acb(0, arb(w) * lag).expm1() for w in centre.tolist()]
        first = np.array([complex(value) for value in values])
        error = up(np.array([float(value.rad()) for value in values]) + EPS * abs(first))
        steps = np.cumprod([lag * radius / k for k in range(1, ORDER + 2)], axis=0)
        turns = np.array([(1, 1j, -1, -1j)[k % 4] for k in range(1, ORDER + 1)])[:, None]
        mid[:, :, states] = np.vstack([first, (1 + first) * turns * steps[:-1]])[..., None, None]
        errors = np.vstack([error, (error + rounding(2 * ORDER) * (1 + error)) * steps[:-1]])
        rad[:, :, states] = up(errors)[..., None, None]
        remainders[:, :, states] = up(steps)[..., None, None]
    return Ball(mid, rad), remainders


def beyond(form: Form, low: float) -> Expansion:
    """A constant enclosure from `low` to infinity, where ``1 / s`` lies in a disc about zero."""
    A, B, C, D = _parts(form)
    if (form.lags > 0).any():
        return Expansion(D.mid[None, None] + 0j, D.rad[None] * np.nan)
    is_integrated = (form.lags == 0)[:, None]
    A, B = (
        Ball(M.mid * ~is_integrated, np.where(is_integrated, up(M.size / low), M.rad))
        for M in (A, B)
    )
    M = plus(D, times(C, balls.solve(plus(exact(np.diag(is_integrated[:, 0] + 0j)), A, -1), B)))
    return Expansion(M.mid[None, None] + 0j, M.rad[None])


def enclosed(form: Form, low: Array, high: Array) -> Expansion:
    """`between` for finite intervals, or `beyond` for one that is not."""
    return beyond(form, low[0]) if math.isinf(high[0]) else between(form, low, high)
