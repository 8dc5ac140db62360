"""Systems and loops with delays, as the plain data that the panels take."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.response import Response
from ctrlbmi.models.balancing import scale_states, state_scales
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System, bilinear
from ctrlbmi.models.weighted import series
from ctrlbmi.models.weights import diagonal
from ctrlbmi.runtime.arrays import Array

ENTRIES_AT_ONCE = 2_000_000


class DelaySystem(NamedTuple):
    """Where ``delays[k]`` is not zero, state k is ``(A x + B u)[k]`` that much earlier.

    In discrete time the delays are whole numbers of samples.
    """

    system: System
    delays: tuple[float, ...]

    @classmethod
    def of(cls, system: System, delays: tuple[float, ...] = ()) -> "DelaySystem":
        """The system in good coordinates. States beyond those in `delays` are plain ones."""
        delays = (*delays, *[0.0] * (system.order - len(delays)))
        if not any(delays):
            return cls(scale_states(system), delays)
        d = state_scales(system)  # only a diagonal change keeps the delays apart
        A, B, C = system.A * d / d[:, None], system.B / d[:, None], system.C * d
        return cls(replace(system, A=A, B=B, C=C), delays)

    @property
    def dt(self) -> float:
        return self.system.dt

    @property
    def total_delay(self) -> float:
        """The sum of the delays, in units of time. No term of the response is later."""
        return float(sum(self.delays) * (self.dt or 1))

    def channel(self, inputs: range | list[int], outputs: range | list[int]) -> "DelaySystem":
        """The system between some of its signals."""
        return self._replace(system=self.system.channel(inputs, outputs))

    def operator(self, rates: Array) -> Array:
        """For each complex rate s, the diagonal of L in ``C inv(L - A) B + D``."""
        s, delays = rates[:, None], np.array(self.delays)
        if self.dt:
            return np.exp(s * self.dt * np.maximum(delays, 1))
        return np.where(delays > 0, np.exp(s * delays), s)

    def response(self, omega: Array) -> Array:
        """The transfer matrix at each frequency."""
        s = self.system
        try:
            if not any(self.delays):
                return Response(s).at(np.exp(1j * omega * s.dt) if s.dt else 1j * omega)
            I, B = np.eye(s.order), s.B[None].astype(complex)
            parts = np.array_split(omega, 1 + len(omega) * s.A.size // ENTRIES_AT_ONCE)
            pencils = (self.operator(1j * part)[:, :, None] * I - s.A for part in parts)
            return np.concatenate([s.C @ np.linalg.solve(each, B) + s.D for each in pencils])
        except np.linalg.LinAlgError:  # a frequency is exactly a pole's
            return self.response(omega * (1 - 1e-9))

    def approximation(self, order: int) -> System:
        """The system with a Pade approximation for each delay; for choosing axes, not curves.

        A sampled delay is written out if it is short, and is otherwise an all-pass filter too.
        """
        if not any(self.delays):
            return self.system
        s, late = self.system, np.array(self.delays) > 0
        parts = [_all_pass(delay, order, s.dt) for delay in self.delays if delay]
        stand_in = diagonal(parts)
        rows, columns = (
            np.r_[np.flatnonzero(~late), s.order + np.arange(size), np.flatnonzero(late)]
            for size in s.D.shape
        )
        opened = System.from_matrix(s.matrix[np.ix_(rows, columns)], int(np.sum(~late)), s.dt)
        return GeneralizedPlant(opened, len(parts), len(parts)).close(stand_in)


class Loop(NamedTuple):
    """``y = G (u + d)`` under ``u = K (r - y)``, with the names of y and u."""

    G: DelaySystem
    K: System
    outputs: tuple[str, ...]
    controls: tuple[str, ...]

    @property
    def gain(self) -> DelaySystem:
        """L = K G, the loop cut at the controls."""
        return DelaySystem.of(series(self.G.system, self.K), self.G.delays)

    def closed(self, source: str, *signals: str) -> DelaySystem:
        """The closed loop from "r" or "d" to some of "y", "u", "e" (r - y) and "v" (u + d)."""
        G = self.G.system
        (p, m), n = G.D.shape, G.order
        w = p if source == "r" else m
        given, u = np.eye(w, n + w + m, n), np.eye(m, n + w + m, n + w)  # as rows on (x, w, u)
        v = u + given if source == "d" else u
        y = np.pad(G.C, ((0, 0), (0, w + m))) + G.D @ v
        rows = {"y": y, "u": u, "e": given - y if source == "r" else -y, "v": v}
        rate = np.pad(G.A, ((0, 0), (0, w + m))) + G.B @ v
        M = np.vstack([rate, *(rows[name] for name in (*signals, "e"))])
        plant = GeneralizedPlant(System.from_matrix(M, n, G.dt), p, m)
        return DelaySystem.of(plant.close(self.K), self.G.delays)


def negated(system: System) -> System:
    """The system times -1."""
    return replace(system, C=-system.C, D=-system.D)


def connected_part(whole: DelaySystem) -> DelaySystem:
    """The system without the states that lie on no path from an input to an output."""
    s = whole.system
    kept = _reached(s.A, s.B) & _reached(s.A.T, s.C.T)
    part = System(s.A[np.ix_(kept, kept)], s.B[kept], s.C[:, kept], s.D, s.dt)
    return DelaySystem(part, tuple(np.array(whole.delays)[kept].tolist()))


def _reached(A: Array, B: Array) -> Array:
    found = np.count_nonzero(B, axis=1) > 0
    while (new := A[:, found].any(axis=1) & ~found).any():
        found = found | new
    return found


def _all_pass(delay: float, order: int, dt: float) -> System:
    if dt and delay <= 10 * order:
        count = round(delay)
        B, C = np.eye(count, 1), np.eye(1, count, count - 1)
        return System(np.eye(count, k=-1), B, C, np.zeros((1, 1)), dt)
    # The continued fraction of tanh(s delay / 2) gives the inverse of A as a tridiagonal matrix.
    sizes = 2.0 * np.arange(order) + 1
    links = np.diag(1 / np.sqrt(sizes[:-1] * sizes[1:]), 1)
    first = np.eye(order, 1)
    mirrored = System(links - links.T - first @ first.T, first, -2 * first.T, np.ones((1, 1)))
    pade = bilinear(mirrored, 0, 2, delay, 0, 0)
    return bilinear(pade, 2, -2, 1, 1, dt) if dt else pade
