"""Members that the searches find and the checker confirms."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.robust.boxes import Witness
from ctrlbmi.analysis.robust.dynamics import gain, realized
from ctrlbmi.analysis.robust.exact_forms import checked_member, feedback_part, gain_at
from ctrlbmi.analysis.robust.gain_search import GainSearch
from ctrlbmi.analysis.robust.growth_search import (
    distance,
    growth_at,
    least_stable,
    nearest_unstable,
)
from ctrlbmi.analysis.robust.members import Members, Point, towards_nominal
from ctrlbmi.models.system import System
from ctrlbmi.proofs.delayed import Delayed, Magnitude
from ctrlbmi.proofs.uncertain import UncertainSystem
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

MOST_SIGNALS = 2  # a wider channel's peak takes seconds, so it is checked at one frequency
AT_PEAK, NEAR_PEAK = 0.999, 0.95  # shares of a norm: to search no further, and to name a frequency


class Witnesses(NamedTuple):
    """`members` has the states that count for stability, where decay must be faster than `rate`."""

    loop: UncertainSystem
    counted: Sequence[int] | None
    band: tuple[float, float]
    members: Members
    search: GainSearch | None
    rate: float = 0.0

    @classmethod
    def of(
        cls,
        loop: UncertainSystem,
        counted: Sequence[int] | None = None,
        limit: Magnitude | None = None,
        band: tuple[float, float] = (0.0, math.inf),
    ) -> "Witnesses":
        whole, (d, v) = Members.of(loop), loop.around
        search = GainSearch.of(whole, gain, limit, band) if whole.system.D[v:, d:].size else None
        return cls(loop, counted, band, Members.of(feedback_part(loop, counted)), search)

    def first(self, starts: Sequence[Point], run: Run) -> Witness:
        """The worst member that a search of the whole set finds."""
        values, nominal = list(map(self.members.values, starts)), self.members.nominal
        return (
            self.confirmed_unstable(self.members.point(nominal), run)
            or self.unstable(values, run)
            or self._confirmed(self.largest_gain(values, run), run)
            or Witness(0.0, self.members.point(nominal), math.nan)
        )

    def largest_gain(self, starts: Sequence[Array], run: Run, local: bool = False) -> Witness:
        """Not confirmed. If `local`, only from the `starts`."""
        members = self.members
        if self.search is None:
            return Witness(0.0, members.point(members.nominal), math.nan)
        sizes = (8, 4) if members.dynamics else (32, 16)
        if not local:
            starts = [
                *starts,
                *self.search.likely_vertices(6),
                *members.samples(run.rng(3), *sizes),
            ]
        peak = self.search.highest(starts, run, 2 if members.dynamics else 3)
        point = members.point(peak.values, realized(members, peak.blocks, peak.omega))
        is_static = self.band[0] == 0 and peak.omega == self.search.grid[0] and not members.dynamics
        is_direct = peak.omega == self.search.grid[-1] and not members.system.dt
        omega = 0.0 if is_static else self.band[1] if is_direct else peak.omega
        return Witness(peak.value, point, omega, "floating-point")

    def worse_than(self, values: Array, known: float, run: Run) -> Witness | None:
        """A member near some parameters whose gain is above a known one."""
        if unstable := self.unstable([values], run, local=True):
            return unstable
        found = self.largest_gain([values], run, local=True)
        if not found.gain > known * (1 + 1e-7):
            return None
        confirmed = self._confirmed(found, run)
        return confirmed if confirmed and confirmed.gain > known else None

    def unstable(self, starts: Sequence[Array], run: Run, local: bool = False) -> Witness | None:
        """An unstable member. Rounding may hide a pole on the boundary, so near ones count."""
        growth = least_stable(self.members, run, starts, local)
        size = np.abs(self.members.rational.A).max(initial=0) / (self.members.system.dt or 1.0)
        if growth.rate < -self.rate - 1e-9 * size:
            return None
        return self.confirmed_unstable(growth.point, run)

    def unstable_near(
        self, names: Sequence[str], values: Array, known: float, run: Run
    ) -> Witness | None:
        """An unstable member near the values of some parameters."""
        start = self.members.values(dict(zip(names, values, strict=True)))
        return self.unstable([start], run, local=True)

    def confirmed_unstable(self, point: Point, run: Run) -> Witness | None:
        """The member, if the checker finds it unstable or ill-posed."""
        check = checked_member(self.loop, point, run, self.counted)
        if check is None:
            return Witness(math.inf, point, math.inf)
        if check.decay_verdict(self.rate) is not False:
            return None
        return Witness(math.inf, point, growth_at(self.members, point).omega, check.proof)

    def reached(self, member: Delayed, omega: float) -> float | None:
        """A proved lower bound on a member's gain at a frequency that the search names."""
        if self.search is None:
            return 0.0
        grid = self.search.grid
        return gain_at(member, float(np.clip(omega, grid[0], grid[-1])), self.search.limit)

    def _confirmed(self, found: Witness, run: Run) -> Witness | None:
        check = checked_member(self.loop, found.point, run, self.counted)
        if check is None or check.stable is False:
            return self.confirmed_unstable(found.point, run)
        if self.search is None:
            return found._replace(proof=check.proof)
        D, hints = check.exact.system.D, [found.omega] * (0 < found.omega < math.inf)
        limit = self.search.limit
        is_narrow = min(D.nrows(), D.ncols()) <= MOST_SIGNALS
        if is_narrow and (
            peak := check.peak(range(D.ncols()), range(D.nrows()), limit, self.band, hints)
        ):
            omega = self._peak_frequency(check.exact, peak.value, found.omega)
            return Witness(peak.value, found.point, omega, check.proof)
        value = self.reached(check.exact, found.omega)
        return None if value is None else found._replace(gain=value, proof=check.proof)

    def _peak_frequency(self, member: Delayed, peak: float, guess: float) -> float:
        """Where a member reaches its peak, which may not be where the search saw it; or nan."""
        reached = self.reached(member, guess) or 0.0
        if self.search is None or peak == math.inf or reached >= AT_PEAK * peak:
            return guess
        alone = Witnesses.of(UncertainSystem(member, ()), None, self.search.limit, self.band)
        other = alone.largest_gain([], Run()).omega
        reached, omega = max((reached, guess), (self.reached(member, other) or 0.0, other))
        return omega if reached >= NEAR_PEAK * peak else math.nan


def nearest_witness(witnesses: Witnesses, run: Run, known: Witness | None = None) -> Witness | None:
    """An unstable member at a small multiple of the ranges, and no farther than a `known` one."""
    members, blocks = witnesses.members, witnesses.loop.blocks
    growth = nearest_unstable(members, run, known.point if known else None)
    for excess in (1e-9, 0, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 0.1) if growth else ():
        point = towards_nominal(blocks, growth.point if growth else {}, 1 + excess)
        if known and distance(members, point) > distance(members, known.point):
            break
        if found := witnesses.confirmed_unstable(point, run):
            return found
    return known


def first_ill_posed(loop: UncertainSystem, point: Point, run: Run) -> Point:
    """Where the loop becomes ill-posed on the way to a point. Beyond that it may well be stable."""
    members, (d, v) = Members.of(loop), loop.around
    values = members.values(point)
    gains = np.linalg.eigvals(members.system.D[:v, :d] @ members.gains(values))
    step = (values - members.nominal) / gains[np.abs(gains.imag) < 1e-7].real.max(initial=1)
    tried = [members.nominal + step * (1 + excess) for excess in (0, 1e-15, 1e-12, 1e-9, 1e-6)]
    for trial in ([float(f"{x:.13g}") for x in tried[0]], *tried):
        moved = members.point(np.clip(trial, *members.box))
        if checked_member(loop, moved, run) is None:
            return moved
    return point


def slow_dynamics(members: Members, rate: float) -> Point:
    """The nominal loop beside dynamics that have no gain, and a mode at half this rate."""
    dt, systems = members.system.dt, {}
    for block in members.dynamics:
        matrix = np.zeros(np.add(block.shape or (), 1))
        matrix[0, 0] = math.exp(-rate * dt / 2) if dt else -rate / 2
        systems[block] = System.from_matrix(matrix, 1, dt)
    return members.point(members.nominal, systems)
