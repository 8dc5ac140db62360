"""A box's response in three arithmetics. Each is tried only where the cheaper ones fall short."""

import functools
import time
from collections.abc import Callable

import numpy as np

from ctrlbmi.proofs.scalings import expansion, inequality
from ctrlbmi.proofs.scalings.balls import approximate_inverse
from ctrlbmi.proofs.scalings.expansion import Expansion, Frame
from ctrlbmi.proofs.scalings.forms import ALGEBRAIC, Form
from ctrlbmi.proofs.scalings.precise import PreciseBox
from ctrlbmi.runtime.arrays import Array

SLIGHT, NOISY, GROSS = 1e-8, 1e-6, 1e-2  # errors in the scaled matrix


class Responses:
    """In floats on states of our choice; on the given ones, good if sparse; and precise."""

    def __init__(self, chosen: Form, given: Form, frame: Frame, deadline: float) -> None:
        self._given, self._frame, self.structure = given, frame, given.structure
        self._first = expansion.normalized(chosen, frame)
        self.size, self._deadline = given.matrix.mid.size, deadline

    @functools.cached_property
    def _second(self) -> Form:
        return expansion.normalized(self._given, self._frame)

    @functools.cached_property
    def _precise(self) -> PreciseBox:
        return PreciseBox(self._given, self._frame)

    def corners(self) -> Array:
        """The moduli of the centre's poles, roughly, and the inverses of its delays."""
        lags = self._first.lags
        states = np.flatnonzero(lags != ALGEBRAIC)
        A = self._first.matrix.mid[np.ix_(states, states)] / np.where(lags, lags, 1)[states, None]
        poles = np.linalg.eigvals(np.nan_to_num(A, posinf=0, neginf=0))
        sizes = np.r_[abs(poles), 1 / lags[lags > 0]]
        sizes = sizes[sizes > 1e-14 * sizes.max(initial=0)]
        return sizes if len(sizes) else np.ones(1)

    def at(
        self, omega: Array, diagonal: Callable[[Array], Array] | None = None
    ) -> tuple[Array, Array]:
        """The response with no claim, and where it took high precision, under a `diagonal` D."""
        M, error = _evaluated(self._first, omega)
        if diagonal is None:
            return M, np.zeros(len(M), bool)

        def is_noisy() -> Array:
            weights = self._weights(diagonal(M))
            size = np.maximum((abs(M) * weights).max(axis=(1, 2)), 1)
            return ~((error * weights).max(axis=(1, 2)) < NOISY * size) & np.isfinite(omega)

        if (noisy := is_noisy()).any():
            other, other_error = _evaluated(self._second, omega)
            M = np.where((other_error < error) | np.isnan(error), other, M)
            error = np.fmin(error, other_error)
            for k in np.flatnonzero(noisy := is_noisy()):
                M[k] = self._precise.at(float(omega[k]))
        return M, noisy

    def checked(
        self, low: Array, high: Array, D: Array, G: Array, noisy: Array, is_stuck: bool
    ) -> Array:
        """The checker's answers; in high precision where `noisy`, or if bisection is stuck."""
        weights = self._weights(abs(np.einsum("keii->ki", D)))
        proved, errors = np.zeros(len(low), bool), np.full(len(low), np.inf)

        def attempt(enclose: Callable[[Array, Array], Expansion], is_wanted: Array) -> None:
            if len(chosen := np.flatnonzero(is_wanted & ~proved)):
                M = enclose(low[chosen], high[chosen])
                error = (M.error * weights[chosen]).max(axis=(1, 2))
                is_sharper = error < errors[chosen] / 2
                if len(chosen := chosen[is_sharper]):
                    M, errors[chosen] = Expansion(*(X[is_sharper] for X in M)), error[is_sharper]
                    proved[chosen] = inequality.holds(M, self.structure, D[chosen], G[chosen])

        attempt(lambda *ends: expansion.enclosed(self._first, *ends), ~proved)
        attempt(lambda *ends: expansion.enclosed(self._second, *ends), errors > SLIGHT)
        is_wanted = (noisy & (errors > NOISY)) | (is_stuck & (errors > GROSS))
        for k in np.flatnonzero(is_wanted & np.isfinite(high) & ~proved):
            if time.monotonic() <= self._deadline:
                attempt(self._precise.between, np.arange(len(low)) == k)
        return proved

    def _weights(self, diagonal: Array) -> Array:
        roots, (_, _, outputs, inputs) = np.sqrt(diagonal), self.structure
        return np.asarray(roots[:, outputs, None] / roots[:, None, inputs])


def _evaluated(form: Form, omega: Array) -> tuple[Array, Array]:
    """The response, and its error to first order."""
    (mid, rad), lags, w = form.matrix, form.lags, np.where(np.isinf(omega), 1e100, omega)[:, None]
    n, L = len(lags), np.where(lags > 0, np.expm1(1j * w * lags), 1j * w * (lags == 0))
    P, B, C = L[:, :, None] * np.eye(n) - mid[:n, :n], mid[:n, n:], mid[n:, :n]
    R = approximate_inverse(P)
    X = R @ B
    X += R @ (B - P @ X)
    rad = rad[:, n:] + rad[:, :n] @ abs(X)
    return mid[n:, n:] + C @ X, rad[:, n:] + abs(C @ R) @ (rad[:, :n] + abs(B - P @ X))
