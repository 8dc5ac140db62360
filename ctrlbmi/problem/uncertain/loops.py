"""An uncertain model under a controller: exactly for a proof, and at one point for a search."""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.analysis.checked_diagram import CheckedDiagram
from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.analysis.robust.members import Point
from ctrlbmi.models.generalized import IllPosed
from ctrlbmi.models.realization import matrices_of
from ctrlbmi.models.system import System
from ctrlbmi.models.uncertainty import UncertainForm
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.criteria.norms import Norm
from ctrlbmi.problem.diagrams.source import ON_BOUNDARY, pattern_of
from ctrlbmi.problem.diagrams.structure import SignalGraph
from ctrlbmi.problem.evaluation.iterate import Iterate
from ctrlbmi.problem.views import View, approximation_order
from ctrlbmi.proofs.arithmetic import identity, rational
from ctrlbmi.proofs.frequency.expansion import on_states
from ctrlbmi.proofs.given import exactly
from ctrlbmi.proofs.rational import joined, selection
from ctrlbmi.proofs.uncertain import UncertainSystem
from ctrlbmi.runtime.arrays import Array

SHIFT = 1e-7  # times the poles' typical speed: how far hidden modes are moved off the boundary


@dataclass(frozen=True, eq=False)
class UncertainLoop:
    """K closes the last signals of `form`.

    If the model `has_weights`, poles outside the feedback loops are not limited. If some signal
    `is_opened`, neither are K's own there.
    """

    form: UncertainForm
    K: System
    has_weights: bool = False
    is_opened: bool = False

    @functools.cached_property
    def exact(self) -> UncertainSystem:
        """From the disturbances to the errors."""
        loop = self.form.exact.under(exactly(matrices_of(self.K)))
        if loop is None:
            raise IllPosed
        return loop

    def moving(self, *, only_limited: bool = False) -> list[int]:
        """The states whose modes depend on the uncertain blocks."""
        is_moving, is_limited = self._states
        return np.flatnonzero(is_moving & is_limited if only_limited else is_moving).tolist()

    @functools.cached_property
    def fixed(self) -> CheckedDiagram:
        """The limited modes that no block moves. A scenario may lack one, where it cancels."""
        is_moving, is_limited = self._states
        return self._modes(~is_moving & is_limited)

    def fixed_modes_hold(self, criterion: Criterion | None) -> bool:
        """Whether no fixed mode grows that a criterion sees. For stability, all are seen."""
        is_moving, is_limited = self._states
        if criterion is None and not self.fixed.stable:
            return False
        seen = self._seen(criterion) if criterion else ~is_limited
        part, dt = self._modes(seen & ~is_moving), self.K.dt
        if part.stable:
            return True
        speed = 1e-3 / dt if dt else abs(part.poles).max(initial=0) or 1.0
        return bool(part.decays_at(-ON_BOUNDARY * speed))

    def _modes(self, states: Array) -> CheckedDiagram:
        system = self.exact.system.channel([], [])
        return CheckedDiagram(on_states(system, np.flatnonzero(states).tolist()))

    def _seen(self, criterion: Criterion) -> Array:
        """The states that its gain is taken on. In an opened loop, others may be unstable."""
        if not self.is_opened:
            return np.ones(self.exact.system.system.order, bool)
        graph, around = self._graph
        return np.delete(graph.between(*criterion.signals), around)

    @property
    def limited(self) -> list[int]:
        """The states whose modes are the loop's own, and no weight's."""
        return np.flatnonzero(self._states[1]).tolist()

    @functools.cached_property
    def _states(self) -> tuple[Array, Array]:
        graph, around = self._graph
        is_limited = graph.in_loops(with_blocks=not self.is_opened) | (not self.has_weights)
        return np.delete(graph.on_cycles_with(around), around), np.delete(is_limited, around)

    @functools.cached_property
    def _graph(self) -> tuple[SignalGraph, Array]:
        """With the blocks' outputs as further states of the plant, and the places of those."""
        open_loop = self.form.exact
        A, B, C, D = open_loop.system.system
        n, (d, v) = A.nrows(), open_loop.around
        sizes = [block.shape or (1, 1) for block in open_loop.blocks for _ in range(block.copies)]
        outputs, inputs = (np.repeat(np.arange(len(sizes)), [s[k] for s in sizes]) for k in (0, 1))
        pattern = pattern_of(joined([[A, B], [C, D]]))
        links = (outputs[:, None] == inputs).astype(int) @ pattern[n : n + v] > 0
        pattern = np.vstack([pattern[:n], links, pattern[n + v :]])
        graph = SignalGraph(pattern, n + d, self.K.matrix != 0, self.K.order)
        return graph, np.arange(n, n + d)

    def counted(self, criterion: Criterion) -> list[int]:
        """The moving states, as they are numbered in a criterion's `channel`."""
        return np.flatnonzero(self._states[0][self._seen(criterion)]).tolist()

    def channel(self, criterion: Criterion) -> UncertainSystem:
        """The one whose gain a criterion is about, with its offset taken off."""
        loop = self.exact.channel(*criterion.signals)
        if self.is_opened:
            seen = np.flatnonzero(self._seen(criterion)).tolist()
            loop = loop._replace(system=on_states(loop.system, seen))
        assert criterion.as_gain is not None
        if not criterion.as_gain.offset:
            return loop
        system, (d, v) = loop.system.system, loop.around
        rows, columns = system.D.nrows(), system.D.ncols()
        own = (
            selection(range(v, rows), rows).transpose()
            * identity(rows - v)
            * selection(range(d, columns), columns)
        )
        moved = system._replace(D=system.D - own * rational(criterion.as_gain.offset))
        return loop._replace(system=loop.system._replace(system=moved))

    def ratio_at(self, criterion: Criterion, point: Point) -> float:
        """A criterion's quick ratio for one member; inf if that seems unstable."""
        own = replace(criterion, view=0, models=None)
        try:
            at = self._iterate(own, point)
            if not at.loops(0)[0].is_stable or _passes_through(own, at):
                return math.inf
            own.confirm(at)
            return math.exp(
                max((term.exact for term in own.terms(at, math.inf, math.inf)), default=-700)
            )
        except (np.linalg.LinAlgError, OverflowError):
            return math.inf

    def _iterate(self, criterion: Criterion, point: Point) -> Iterate:
        (system, delays), K = self.form.at(point), self.K
        kept = np.ones(system.order + K.order, bool)
        if self.has_weights:
            graph, signals = (
                SignalGraph(system.matrix != 0, system.order, K.matrix != 0, K.order),
                criterion.signals,
            )
            kept = (
                graph.between(*signals)
                if signals[0]
                else graph.in_loops(with_blocks=not self.is_opened)
            )
        x = np.flatnonzero(kept[: system.order])
        part = System(system.A[np.ix_(x, x)], system.B[x], system.C[:, x], system.D, system.dt)
        lengths = list(itertools.compress(delays, kept))
        order = approximation_order(part, lengths, criterion.honours_delays) or 1
        view = View.of_delayed(part, lengths, K.D.shape[1], len(K.D), order, None)
        view = replace(view, idle=tuple(np.flatnonzero(~kept[system.order :]).tolist()))

        def closed(shift: float) -> Iterate:
            views = [[replace(view, shift=shift).augmented(K.order)]]
            return Iterate(np.zeros(0), K.matrix, K.order, views, 1.0, {})

        at = closed(0.0)
        rates = continuous_poles(at.loops(0)[0].modes.poles, K.dt)
        shift = SHIFT * float(np.median(abs(rates))) if len(rates) else 0.0
        return closed(shift) if self.has_weights and np.any(abs(rates.real) < shift / 2) else at


def _passes_through(criterion: Criterion, at: Iterate) -> bool:
    """Whether a feedthrough above rounding makes an H2 norm infinite; its `terms` ignore that."""
    if not isinstance(criterion, Norm) or criterion.has_peaks or at.dt:
        return False
    system = criterion.channel.of(at.loops(0)[0].system)
    poles = np.linalg.eigvals(system.A)
    scale = abs(system.at(1j * abs(poles))).max(initial=0) if len(poles) else 0.0
    return bool(abs(system.D).max() > 1e-12 * scale)
