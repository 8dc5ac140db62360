"""A block diagram's own numbers, on which the checker closes the loop."""

import functools
from dataclasses import dataclass

import numpy as np
from flint import fmpq_mat

from ctrlbmi.analysis.checked_diagram import CheckedDiagram
from ctrlbmi.analysis.checked_loop import MERGED
from ctrlbmi.analysis.poles import continuous_poles, describe_modes
from ctrlbmi.models.diagrams.signals import DelaySystem
from ctrlbmi.models.generalized import IllPosed
from ctrlbmi.models.realization import matrices_of
from ctrlbmi.models.system import System
from ctrlbmi.problem.diagrams.structure import SignalGraph
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.frequency.expansion import diagonal_blocks, on_states
from ctrlbmi.proofs.given import delayed, exactly, is_rounded
from ctrlbmi.proofs.rational import closed_loop, joined
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InfeasibleError, NotFoundError

ON_BOUNDARY = 1e-7  # a growth rate, as a share of the modes' own speed, that counts as none
ROUNDING = 1e-7  # of the fastest mode's speed: the least that is taken for a slower part's own


@dataclass(frozen=True, eq=False)
class Placement:
    """Where one model's blocks lie in the matrix of them all, and which entries may be set."""

    states: Array
    rows: Array
    columns: Array
    pattern: Array

    def of(self, K: System) -> System:
        """The model's own blocks."""
        return System.from_matrix(K.matrix[np.ix_(self.rows, self.columns)], len(self.states), K.dt)


@dataclass(frozen=True, eq=False)
class DiagramSource:
    """One model, with its tunable blocks taken out.

    The modes that count are those of the feedback loops through them and, unless some signal
    `is_opened`, the blocks' own.
    """

    plant: DelaySystem
    placement: Placement
    is_opened: bool = False
    notes: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_exact"}

    @functools.cached_property
    def _exact(self) -> Delayed:
        return delayed(self.plant.given, self.plant.system.dt)

    def closed(self, K: System) -> Delayed:
        """The exact loop."""
        own, plant = self.placement.of(K), self._exact
        loop = closed_loop(plant.system, exactly(matrices_of(own)))
        if loop is None:
            raise IllPosed
        return Delayed(loop, plant.delays + (0.0,) * own.order, plant.dt)

    def counted(self, K: System) -> list[int]:
        """The states of the exact loop whose modes count."""
        return np.flatnonzero(self._counted(self.placement.of(K).matrix != 0)).tolist()

    def checked(self, K: System, seconds: float, deadline: float) -> CheckedDiagram:
        loop = CheckedDiagram(self.closed(K), self.counted(K), deadline)
        loop.notes += self.notes
        if is_rounded(self.plant.given):
            loop.proof, loop.notes = "floating-point", [*loop.notes, MERGED]
        return loop

    def outside_modes(self, name: str, deadline: float) -> tuple[str, ...]:
        """A note on any modes that lie outside the tuned loops and on the stability boundary.

        Those are taken for a weight's. Beyond the boundary they are an error. Parts in series are
        judged each by its own speed, so that a fast filter excuses no slow instability.
        """
        plant = self._exact
        outside = np.flatnonzero(~self._counted(False)[: plant.system.order]).tolist()
        rest = CheckedDiagram(plant, outside, deadline)
        if not outside or rest.stable:
            return ()
        dt, on_boundary = plant.dt, []
        fastest = abs(continuous_poles(rest.poles, dt)).max(initial=0)
        for block in diagonal_blocks(on_states(plant, outside)):
            part = CheckedDiagram(block, None, deadline)
            if part.stable:
                continue
            rates = continuous_poles(part.poles, dt)
            speed = 1e-3 / dt if dt else max(abs(rates).max(initial=0), ROUNDING * fastest) or 1.0
            slack = ON_BOUNDARY * speed
            grows = rates.real > slack
            modes = part.poles[grows if grows.any() else rates.real >= -slack]
            if len(modes) and part.decays_at(-slack):
                on_boundary.append(modes)
            elif grows.any() and part.stable is False:
                raise InfeasibleError(
                    f"{name} has {describe_modes(modes, dt)} in no loop through a tunable block, "
                    f"so no tuning stops it from growing at the rate {rates.real.max():.3g}"
                )
            else:
                raise NotFoundError(
                    f"the part of {name} outside the tuned loops is not shown to be stable"
                )
        return tuple(
            f"{name} has {describe_modes(modes, dt)} in no tuned loop; such a mode counts only "
            "for goals that both excite and see it"
            for modes in on_boundary
        )

    def _counted(self, entries: Array | bool) -> Array:
        A, B, C, D = system = self._exact.system
        plant, place = pattern_of(joined([[A, B], [C, D]])), self.placement
        graph = SignalGraph(plant, system.order, place.pattern | entries, len(place.states))
        return graph.in_loops(with_blocks=not self.is_opened)


def pattern_of(matrix: fmpq_mat) -> Array:
    """Which entries are not zero."""
    return np.array(list(map(bool, matrix.entries())), bool).reshape(matrix.nrows(), matrix.ncols())
