"""Local ascent of a gain over frequency, real parameters and unmodelled dynamics."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.peaks import local_maxima, refine
from ctrlbmi.analysis.response import largest_singular_values
from ctrlbmi.analysis.robust.dynamics import Measure, aligned, gain, loop_radius, random_blocks
from ctrlbmi.analysis.robust.members import Members, closed, continuous, fed_back
from ctrlbmi.models.system import System
from ctrlbmi.proofs.delayed import Magnitude
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

PER_DECADE = 5
BEYOND = 1e5  # how far past the poles a frequency stands for zero or infinity


class Peak(NamedTuple):
    """A value, with the real parameters, the frequency and the complex dynamics that give it."""

    value: float
    values: Array
    omega: float
    blocks: Array


class GainSearch(NamedTuple):
    """The search for the largest `measure` over a limit. Every `grid` lies in the band."""

    members: Members
    measure: Measure
    limit: Magnitude | None
    grid: Array

    @classmethod
    def of(
        cls,
        members: Members,
        measure: Measure = gain,
        limit: Magnitude | None = None,
        band: tuple[float, float] = (0.0, math.inf),
    ) -> "GainSearch":
        dt, roots = members.system.dt, [np.ones(0)]
        for polynomial in limit[:2] if limit else ():
            roots.append(continuous(np.roots(polynomial), dt if limit and limit.dt else 0))
        roots.append(continuous(np.linalg.eigvals(members.rational.A), dt))
        sizes = np.abs(np.concatenate(roots))
        sizes = sizes[sizes > 1e-13 * sizes.max(initial=0)]
        sizes = np.append(sizes, 1 / (dt or 1.0)) if dt or not len(sizes) else sizes
        top = min(band[1], math.pi / dt if dt else max(sizes.max(), band[0]) * BEYOND)
        bottom = min(max(band[0], min(sizes.min(), top) / BEYOND), top)
        first, last = sizes.min() / 30, sizes.max() * 30
        grid = np.geomspace(first, last, int(PER_DECADE * math.log10(last / first)) + 2)
        for delay in members.delays[members.delays > 0] * (dt or 1.0):
            grid = np.append(grid, np.arange(1, 30) / delay)
        ends = [bottom, top, 100 * bottom, top / 100]
        return cls(members, measure, limit, np.unique(np.clip([*grid, *ends], bottom, top)))

    def highest(self, starts: Sequence[Array], run: Run, ascents: int = 3) -> Peak:
        """The best of the ascents from the most promising starts."""
        blocks, peaks = random_blocks(self.members, run.rng(1)), []
        for values in starts:
            peaks.append(self.over_dynamics(values, blocks, rough=True))
            if run.expired:
                break
        peaks.sort(key=lambda peak: -peak.value)
        chosen = peaks[:ascents]
        for peak in peaks[ascents:]:  # and some at other frequencies
            if len(chosen) < 2 * ascents and all(
                abs(peak.omega - other.omega) > 0.3 * other.omega for other in chosen
            ):
                chosen.append(peak)
        found = [self.ascended(peak) for k, peak in enumerate(chosen) if not (k and run.expired)]
        best = max(found, key=_value)
        while not run.expired and (other := self._across(best)).value > best.value * (1 + 1e-6):
            best = other
        return best

    def likely_vertices(self, count: int) -> list[Array]:
        """At each frequency, follow the gradient from vertex to vertex; those at the best peaks.

        An ascent of the highest peak alone would miss a lower one that grows faster.
        """
        members, (lower, upper) = self.members, self.members.box
        if not len(lower):
            return []
        omega = self._frequencies(members.nominal, np.zeros(members.around))
        omega = np.exp(
            np.interp(np.arange(4 * len(omega) - 3) / 4, range(len(omega)), np.log(omega))
        )
        values = best = np.tile(members.nominal, (len(omega), 1))
        highest = np.zeros(len(omega))
        with contextlib.suppress(np.linalg.LinAlgError):
            M = self._response(members.system, omega)
            for _ in range(5):
                found, a, b = gain(M, members.gains(values))
                best = np.where((found > highest)[:, None], values, best)
                highest = np.fmax(highest, found)
                values = np.where(members.slopes(a, b).real > 0, upper, lower)
        tops = local_maxima(highest * self._weights(omega))
        return list({best[k].tobytes(): best[k] for k in tops}.values())[:count]

    def ascended(self, peak: Peak) -> Peak:
        """Improve the dynamics and the real parameters in turn."""
        for _ in range(4):
            if self.members.dynamics:
                peak = max(peak, self.over_dynamics(peak.values, peak.blocks), key=_value)
            before, peak = peak, self._over_reals(peak)
            if not self.members.dynamics or not peak.value > before.value * (1 + 1e-5):
                break
        return peak

    def over_dynamics(self, values: Array, blocks: Array, rough: bool = False) -> Peak:
        """The peak over frequency and the dynamics, at these real parameters."""
        if not self.members.dynamics:
            return self.over_frequency(values, blocks, turns=0 if rough else 6)
        try:
            system = closed(self.members.system, self.members.gains(values))
            omega = self._frequencies(values, 0 * blocks.real)
            for steps in (6,) if rough else (15, 12, 12, 20):
                stack = np.repeat(blocks[None], len(omega), axis=0)
                M = self._response(system, omega)
                found, stack = aligned(self.members, self.measure, M, stack, steps)
                k = int((found := found * self._weights(omega)).argmax())
                peak, blocks = Peak(float(found[k]), values, float(omega[k]), stack[k]), stack[k]
                sides = omega[max(k - 1, 0)], omega[k], omega[min(k + 1, len(omega) - 1)]
                omega = np.unique([np.geomspace(*sides[:2], 6), np.geomspace(*sides[1:], 6)])
        except np.linalg.LinAlgError:
            return Peak(0.0, values, float(self.grid[0]), blocks)
        return peak

    def over_frequency(self, values: Array, blocks: Array, turns: int = 6) -> Peak:
        """The peak over frequency alone."""
        (d, v), is_gain = self.members.around, self.measure is gain

        def gains(omega: Array) -> Array:
            M = self._response(system, omega)
            if is_gain:
                M = fed_back(M, blocks) if self.members.dynamics else M
                return largest_singular_values(M[:, v:, d:]) * self._weights(omega)
            return np.abs(np.linalg.eigvals(M[:, :v, :d] @ blocks)).max(axis=1)

        try:
            system = closed(self.members.system, self.members.gains(values))
            omega = self._frequencies(values, blocks if is_gain else 0 * blocks.real)
            found = np.nan_to_num(gains(omega), posinf=1e300)
            points = list(zip(omega.tolist(), found.tolist(), strict=True))
            tops = [k for k in local_maxima(found)[:3] if 0 < k < len(omega) - 1 and found[k] > 0]
            brackets = [points[k - 1 : k + 2] for k in tops]
            points += refine(gains, brackets, float(found.max()), 0.0, 1e-9, turns)
        except np.linalg.LinAlgError:
            return Peak(0.0, values, float(self.grid[0]), blocks)
        frequency, value = max(points, key=lambda point: point[1])
        return Peak(value, values, frequency, blocks)

    def _across(self, peak: Peak) -> Peak:
        """The ascent from the best point with one parameter at another end of its range."""
        moved = [
            self.over_frequency(
                np.where(np.arange(len(end)) == k, end, peak.values), peak.blocks, 1
            )
            for end in self.members.box
            for k in np.flatnonzero(end != peak.values)
        ]
        return self.ascended(max(moved, key=_value)) if moved else peak

    def _over_reals(self, start: Peak) -> Peak:
        peaks, members = [start], self.members

        def logarithm(values: Array) -> tuple[float, Array]:
            peaks.append(peak := self.over_frequency(values, start.blocks))
            if not peak.value > 0:
                return -math.inf, 0 * values
            M = self._response(
                closed(members.system, members.gains(values)), np.array([peak.omega])
            )
            (value,), a, b = self.measure(M, start.blocks[None])
            if self.measure is loop_radius:  # a real parameter acts on the loop, not beside it
                a = a * top_eigenvalue(M[0], start.blocks)
            return math.log(peak.value), members.slopes(a[0], b[0]).real / value

        members.ascended(logarithm, start.values)
        return max(peaks, key=_value)

    def loop_gain(self, peak: Peak) -> complex:
        """The largest eigenvalue of the loop through the dynamics."""
        system = closed(self.members.system, self.members.gains(peak.values))
        return top_eigenvalue(self._response(system, np.array([peak.omega]))[0], peak.blocks)

    def _frequencies(self, values: Array, blocks: Array) -> Array:
        """The grid, and points at each lightly damped pole."""
        members = self.members
        gains = members.gains(values) + (blocks if members.dynamics else 0)
        poles = continuous(np.linalg.eigvals(closed(members.rational, gains).A), members.system.dt)
        poles = poles[poles.imag > 1.5 * np.abs(poles.real)]
        near = poles.imag + np.array([[-0.7], [0], [0.7]]) * poles.real
        return np.unique(np.clip(np.append(self.grid, near), self.grid[0], self.grid[-1]))

    def _response(self, system: System, omega: Array) -> Array:
        s, delays = 1j * omega[:, None], self.members.delays
        if system.dt:
            diagonal = np.exp(s * system.dt * np.maximum(delays, 1))
        else:
            diagonal = np.where(delays > 0, np.exp(s * delays), s)
        pencils = diagonal[:, :, None] * np.eye(system.order) - system.A
        return system.C @ np.linalg.solve(pencils, system.B[None].astype(complex)) + system.D

    def _weights(self, omega: Array) -> Array | float:
        if self.limit is None:
            return 1.0
        num, den, dt = self.limit
        points = np.exp(1j * omega * self.members.system.dt) if dt else 1j * omega
        return np.abs(np.polyval(den, points)) / (np.abs(np.polyval(num, points)) + 1e-300)


def top_eigenvalue(M: Array, blocks: Array) -> complex:
    """That of largest size of the loop through some blocks."""
    return complex(max(np.linalg.eigvals(M[: blocks.shape[1], : len(blocks)] @ blocks), key=abs))


def _value(peak: Peak) -> float:
    return peak.value
