"""An uncertain model under a controller: exactly for a proof, and at one point for a search."""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.analysis.robust.members import Point
from ctrlbmi.models.generalized import IllPosed
from ctrlbmi.models.realization import matrices_of
from ctrlbmi.models.system import System
from ctrlbmi.models.uncertainty import UncertainForm
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.diagrams.source import pattern_of
from ctrlbmi.problem.diagrams.structure import SignalGraph
from ctrlbmi.problem.evaluation.iterate import Iterate
from ctrlbmi.problem.views import View, approximation_order
from ctrlbmi.proofs.arithmetic import identity, rational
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
        """The states whose modes depend on the uncertain blocks. Any one member has the others'."""
        is_moving, is_limited = self._states
        return np.flatnonzero(is_moving & is_limited if only_limited else is_moving).tolist()

    @property
    def limited(self) -> list[int]:
        """The states whose modes are the loop's own, and no weight's."""
        return np.flatnonzero(self._states[1]).tolist()

    @functools.cached_property
    def _states(self) -> tuple[Array, Array]:
        open_loop = self.form.exact
        A, B, C, D = open_loop.system.system
        n, (d, v) = A.nrows(), open_loop.around
        sizes = [block.shape or (1, 1) for block in open_loop.blocks for _ in range(block.copies)]
        outputs, inputs = (np.repeat(np.arange(len(sizes)), [s[k] for s in sizes]) for k in (0, 1))
        pattern = pattern_of(joined([[A, B], [C, D]]))
        links = (outputs[:, None] == inputs).astype(int) @ pattern[
            n : n + v
        ] > 0  # each d as a state
        pattern = np.vstack([pattern[:n], links, pattern[n + v :]])
        graph = SignalGraph(pattern, n + d, self.K.matrix != 0, self.K.order)
        is_moving = graph.on_cycles_with(np.arange(n, n + d))
        is_limited = graph.in_loops(with_blocks=not self.is_opened) | (not self.has_weights)
        return np.delete(is_moving, np.arange(n, n + d)), np.delete(is_limited, np.arange(n, n + d))

    def channel(self, criterion: Criterion) -> UncertainSystem:
        """The one whose gain a criterion is about, with its offset taken off."""
        loop = self.exact.channel(*criterion.signals)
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
            if not at.loops(0)[0].is_stable:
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
