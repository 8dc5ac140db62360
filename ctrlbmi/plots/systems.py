"""Systems and loops with delays, as the plain data that the panels take."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.response import Response
from ctrlbmi.models.balancing import scale_states, state_scales
from ctrlbmi.models.diagrams.pade import approximated
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System
from ctrlbmi.models.weighted import inverse, series
from ctrlbmi.runtime.arrays import Array

ENTRIES_AT_ONCE = 2_000_000


class FloatSystem(NamedTuple):
    """Where ``delays[k]`` is not zero, state k is ``(A x + B u)[k]`` that much earlier.

    In discrete time the delays are whole numbers of samples.
    """

    system: System
    delays: tuple[float, ...]

    @classmethod
    def of(cls, system: System, delays: tuple[float, ...] = ()) -> "FloatSystem":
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

    def channel(self, inputs: Sequence[int], outputs: Sequence[int]) -> "FloatSystem":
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
        """The system with an all-pass filter for each delay; for choosing axes, not for curves."""
        return approximated(self.system, self.delays, order)


class Loop(NamedTuple):
    """``y = G (u + d)`` under ``u = K (r - y)``, with the names of y and u."""

    G: FloatSystem
    K: System
    outputs: tuple[str, ...]
    controls: tuple[str, ...]

    @property
    def gain(self) -> FloatSystem:
        """L = K G, the loop cut at the controls."""
        return FloatSystem.of(series(self.G.system, self.K), self.G.delays)

    def closed(self, source: str, *signals: str) -> FloatSystem:
        """The closed loop from "r" or "d" to some of "y", "u" and "e", which is r - y."""
        G = self.G.system
        (p, m), n = G.D.shape, G.order
        w = p if source == "r" else m
        given, u = np.eye(w, n + w + m, n), np.eye(m, n + w + m, n + w)  # as rows on (x, w, u)
        v = u + given if source == "d" else u
        y = np.pad(G.C, ((0, 0), (0, w + m))) + G.D @ v
        rows = {"y": y, "u": u, "e": given - y if source == "r" else -y}
        rate = np.pad(G.A, ((0, 0), (0, w + m))) + G.B @ v
        M = np.vstack([rate, *(rows[name] for name in (*signals, "e"))])
        plant = GeneralizedPlant(System.from_matrix(M, n, G.dt), p, m)
        return FloatSystem.of(plant.close(self.K), self.G.delays)


def sensitivity(gain: FloatSystem) -> FloatSystem:
    """``inv(I + L)``."""
    L = gain.system
    return gain._replace(system=inverse(replace(L, D=np.eye(len(L.D)) + L.D)))


def negated(system: System) -> System:
    """The system times -1."""
    return replace(system, C=-system.C, D=-system.D)


def connected_part(whole: FloatSystem) -> FloatSystem:
    """The system without the states that lie on no path from an input to an output."""
    s = whole.system
    kept = _reached(s.A, s.B) & _reached(s.A.T, s.C.T)
    part = System(s.A[np.ix_(kept, kept)], s.B[kept], s.C[:, kept], s.D, s.dt)
    return FloatSystem(part, tuple(np.array(whole.delays)[kept].tolist()))


def _reached(A: Array, B: Array) -> Array:
    found = np.count_nonzero(B, axis=1) > 0
    while (new := A[:, found].any(axis=1) & ~found).any():
        found = found | new
    return found
