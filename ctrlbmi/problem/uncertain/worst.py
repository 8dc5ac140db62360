"""A criterion's worst case over a set: searched for quickly, and proved where that can be done."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.checked_loop import Proof
from ctrlbmi.analysis.poles import continuous_poles, slowest_decay
from ctrlbmi.analysis.robust import bounds
from ctrlbmi.analysis.robust.bounds import Bounds
from ctrlbmi.analysis.robust.members import Point
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.criteria.poles import Damping, Decay, PoleMagnitude
from ctrlbmi.problem.uncertain.loops import UncertainLoop
from ctrlbmi.problem.uncertain.pattern_search import worst_member
from ctrlbmi.problem.uncertain.points import generic_point
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import Run


class Worst(NamedTuple):
    """A ratio is `found` at `point`, and is at most `proved` on the whole set: inf if not shown."""

    found: float
    point: Point
    proved: float = math.inf
    proof: Proof = "exact"
    bounds: Bounds | None = None


@dataclass(frozen=True, eq=False)
class Question:
    """One criterion on one model's loop. Without a criterion it asks for stability: 0 or inf."""

    loop: UncertainLoop
    model: int
    criterion: Criterion | None = None
    hard: bool = True
    goal: int = -1  # the place of the goal or the constraint that it belongs to

    def check(self, is_minimized: bool) -> None:
        """Refuse a decay rate that no design can have."""
        names = [block.name for block in self.loop.form.blocks if block.shape]
        if (
            names
            and isinstance(self.criterion, Decay | Damping | PoleMagnitude)
            and (self.hard or is_minimized)
        ):
            raise InputError(
                f"{names[0]} is any stable system, with poles as slow, fast or lightly damped as "
                f"it likes, so no {self.criterion.name} holds for the whole set; limit a gain"
            )

    @property
    def can_be_proved(self) -> bool:
        criterion = self.criterion
        return criterion is None or criterion.as_gain is not None or isinstance(criterion, Decay)

    def searched(self, known: Sequence[Point], run: Run) -> Worst:
        """The worst member that a local search finds, from some `known` ones too."""
        criterion, loop = self.criterion, self.loop
        if self._fails_by_fixed_modes:
            return Worst(math.inf, self._generic)
        if criterion is None or isinstance(criterion, Decay):
            growth, point = self._growth(known, run)
            if criterion and (rate := slowest_decay(loop.fixed.poles, loop.K.dt)) < -growth:
                growth, point = -rate, self._generic
            return Worst(self._ratio_of_rate(-growth), point)
        if (gain := criterion.as_gain) is not None:
            found = bounds.search_gain(
                loop.channel(criterion),
                run,
                counted=loop.counted(criterion),
                limit=gain.magnitude,
                band=gain.band,
                starts=known,
            )
            return Worst(criterion.ratio(found.lower), found.point)
        system = loop.form.at(known[0])[0]
        speeds = abs(continuous_poles(np.linalg.eigvals(system.A), system.dt))
        speeds = speeds[speeds > 0] if speeds.any() else np.ones(1)
        measure = functools.partial(loop.ratio_at, criterion)
        return Worst(*worst_member(measure, loop.form.blocks, known, speeds, system.dt, run))

    def proved(self, searched: Worst, gap: float, run: Run, enough: float = 0.0) -> Worst:
        """With a bound for the whole set within a relative gap, or at a ratio that is `enough`."""
        criterion, loop = self.criterion, self.loop
        if not self.can_be_proved or self._fails_by_fixed_modes:
            return searched
        if criterion is None or (gain := criterion.as_gain) is None:
            return self._proved_rate(searched, gap, run, enough)
        found = bounds.worst_gain(
            loop.channel(criterion),
            Gap(relative=gap),
            run,
            counted=loop.counted(criterion),
            limit=gain.magnitude,
            band=gain.band,
            starts=[searched.point],
            enough=enough * criterion.limit,
        )
        return Worst(
            criterion.ratio(found.lower),
            found.point,
            criterion.ratio(found.upper),
            found.proof,
            found,
        )

    @functools.cached_property
    def _fails_by_fixed_modes(self) -> bool:
        """In a closed loop the question of stability answers for the gains too."""
        criterion, loop = self.criterion, self.loop
        is_asked = criterion is None or (loop.is_opened and criterion.as_gain is not None)
        return is_asked and not loop.fixed_modes_hold(criterion)

    @property
    def _generic(self) -> Point:
        return generic_point(self.loop.form.blocks, self.loop.K.dt)

    @property
    def _counted(self) -> list[int]:
        return self.loop.moving(only_limited=self.criterion is not None)

    def _growth(self, known: Sequence[Point], run: Run) -> tuple[float, Point]:
        found = bounds.search_growth(
            self.loop.exact.channel((), ()), run, counted=self._counted, starts=known
        )
        return found.lower, found.point

    def _ratio_of_rate(self, rate: float) -> float:
        return self.criterion.ratio(rate) if self.criterion else 0.0 if rate > 0 else math.inf

    def _proved_rate(self, searched: Worst, gap: float, run: Run, enough: float) -> Worst:
        """Try for a rate near the one found, and then for lower ones."""
        ratios = [0.0]
        if self.criterion:
            ratios = [max(searched.found, 1e-6) * (1 + share) for share in (gap, 0.05, 1.0)]
            ratios = [*(r for r in ratios[:1] if r < 1), 1.0] if self.hard else ratios
            ratios = [enough] if enough else ratios
        for k, ratio in enumerate(ratios):
            rate = math.nextafter(self.criterion.limit / ratio, math.inf) if self.criterion else 0.0
            part = run.part(1.0 if k == len(ratios) - 1 else 0.4)
            holds, point = bounds.robust_decay(
                self.loop.exact.channel((), ()),
                rate,
                part,
                counted=self._counted,
                starts=[searched.point],
            )
            if holds and (not rate or self.loop.fixed.decays_at(rate)):
                return searched._replace(proved=ratio)
            if point is not None:
                searched = Worst(math.nextafter(ratio, math.inf) if rate else math.inf, point)
        return searched
