"""The same enclosures in high precision, for realizations whose response is lost in floats.

With ``P(t) = L(t) - A`` and Q(t) the Taylor polynomial of its inverse, ``N = I - P Q`` is of high
order in t on any states, and ``inv(P) = Q inv(I - N)``.
"""

import numpy as np
from flint import acb, acb_mat, arb, ctx

from ctrlbmi.proofs.rational import joined
from ctrlbmi.proofs.scalings.balls import neumann_bound, up
from ctrlbmi.proofs.scalings.bases import as_ball
from ctrlbmi.proofs.scalings.expansion import KEPT, ORDER, Expansion, Frame, centred, operators
from ctrlbmi.proofs.scalings.forms import ALGEBRAIC, REAL, Form
from ctrlbmi.runtime.arrays import Array

BITS = 640


class PreciseBox:
    """A form about the centre of a box, scaled so that every block has a norm up to 1."""

    def __init__(self, form: Form, frame: Frame) -> None:
        (A, B, C, D), self._lags = form.exact, form.lags
        n, (_, kinds, outputs, inputs) = len(form.lags), form.structure
        rows, columns = np.eye(n + len(outputs)), np.eye(n + len(inputs))
        with ctx.workprec(BITS):
            M = acb_mat(joined([[A, B], [C, D]]))
            if frame.centre.any():
                is_real = kinds == REAL
                into = _exact(frame.centre[:, None] * rows[n:][is_real[outputs]]) * M
                back = _exact(columns[:, n:][:, is_real[inputs]])
                around = _exact(np.eye(len(frame.centre))) - into * back
                M += M * back * around.solve(into, nonstop=True)
            left = _exact(rows[:n]), _exact(frame.roots[outputs, None] * rows[n:])
            right = _exact(columns[:, :n]), _exact(columns[:, n:] * frame.roots[inputs])
            self._matrices = [first * M * second for first in left for second in right]
        self._states = {
            lag: _exact(np.diag(1.0 * (form.lags == lag)))
            for lag in set(form.lags.tolist()) - {ALGEBRAIC}
        }

    def at(self, omega: float) -> Array:
        """The response at a finite frequency, rounded."""
        _, B, C, D = self._matrices
        with ctx.workprec(BITS):
            return as_ball(C * self._pencil(omega).solve(B, nonstop=True) + D).mid

    def between(self, low: Array, high: Array) -> Expansion:
        """As `expansion.between`."""
        centres, radii = centred(low, high)
        remainders = operators(self._lags, centres, radii)[1].swapaxes(0, 1)
        with ctx.workprec(BITS):
            found = map(self._expanded, centres.tolist(), radii.tolist(), remainders)
            return Expansion(*map(np.array, zip(*found, strict=True)))

    def _pencil(self, omega: float) -> acb_mat:
        P = -self._matrices[0]
        for lag, states in self._states.items():
            P += states * (acb(0, arb(omega) * lag).expm1() if lag else acb(0, omega))
        return P

    def _expanded(self, centre: float, radius: float, remainders: Array) -> tuple[Array, Array]:
        _, B, C, D = self._matrices
        R = self._pencil(centre).solve(_exact(np.eye(len(self._lags))), nonstop=True)
        series = []
        for lag, states in self._states.items():
            step = acb(0, arb(radius) * (lag or 1))
            turn = acb(0, arb(centre) * lag).exp()
            L = [turn * step**j / arb.fac_ui(j) for j in range(1, ORDER + 1)] if lag else [step]
            series.append((-R * states, L))
        Q = [R]
        for _ in range(ORDER):
            parts = (
                factor * sum((X * c for X, c in zip(Q[::-1], L, strict=False)), R * 0)
                for factor, L in series
            )
            Q.append(sum(parts, R * 0))
        seen = [C * X for X in Q]
        terms = [as_ball(X * B if k else X * B + D) for k, X in enumerate(seen)]
        N, residual = np.zeros((R.nrows(), R.nrows())), np.zeros((R.nrows(), B.ncols()))
        for X, remainder in zip(Q, remainders[::-1], strict=True):
            if remainder.any():
                N += remainder * as_ball(X).size
                residual += remainder * as_ball(X * B).size
        error = sum(as_ball(X).size for X in seen) @ neumann_bound(up(N), up(residual))
        error += sum(M.rad if k <= KEPT else M.size for k, M in enumerate(terms))
        return np.array([M.mid for M in terms[: KEPT + 1]]), up(error)


def _exact(M: Array) -> acb_mat:
    return acb_mat(*M.shape, M.ravel().tolist())
