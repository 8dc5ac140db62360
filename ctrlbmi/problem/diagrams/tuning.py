"""Block diagrams with tunable blocks, and goals, as a specification."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.models.diagrams.signals import Diagram
from ctrlbmi.models.realization import check_certain
from ctrlbmi.models.system import System, describe_time_base, same_time_base
from ctrlbmi.problem.blocks.combined import Combined
from ctrlbmi.problem.blocks.scales import Scales
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.diagrams.access import Cut, DiagramAccess, Ports, Request
from ctrlbmi.problem.diagrams.blocks import Tunables, generic
from ctrlbmi.problem.diagrams.controls import at_controls
from ctrlbmi.problem.diagrams.source import DiagramSource
from ctrlbmi.problem.diagrams.structure import SignalGraph
from ctrlbmi.problem.evaluation.iterate import Iterate
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.problem.goal import Goal
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import FEEDBACK, View, approximation_order
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError, NotFoundError

CLOSED: Cut = frozenset()
SHIFT = 1e-6  # times the plant's rate: how far a search moves hidden modes off the boundary


class _Part(NamedTuple):
    """One model in a view: its opened signals, and which states of its loop are kept."""

    opened: Cut
    model: int
    kept: tuple[bool, ...]


class Tuning:
    """Some models with the same blocks, and what they must do.

    `goals` has the soft ones first, and ``criteria[k]`` are those of goal k.
    """

    def __init__(
        self,
        models: Sequence[Any],
        soft: Sequence[Goal],
        hard: Sequence[Goal],
        deadline: float = math.inf,
    ) -> None:
        self.diagrams = diagrams = [Diagram.of(model) for model in models]
        self.dt, self.goals, self.soft_count = diagrams[0].dt, (*soft, *hard), len(soft)
        for m, diagram in enumerate(diagrams):
            check_certain(diagram.uncertainties, "the model")
            if not same_time_base(diagram.dt, self.dt):
                raise InputError(
                    f"model {m} is {describe_time_base(diagram.dt)}, "
                    f"but model 0 is {describe_time_base(self.dt)}"
                )
        self.tunables = Tunables.of(diagrams)
        self.placements = [self.tunables.placement(m) for m in range(len(diagrams))]
        ports, requests = {CLOSED: Ports()}, [Request(CLOSED, tuple(range(len(diagrams))))]
        asked = [criteria_of(goal, diagrams, ports, requests) for goal in self.goals]
        self._sources = {cut: self._sources_of(cut, each, deadline) for cut, each in ports.items()}
        self._views = [self._parts(requests[0])] * 2  # the whole loop is the feedback loop
        self.criteria = [
            [
                self._placed(each, requests[each.view], goal) if each.on_loops else each
                for each in own
            ]
            for goal, own in zip(self.goals, asked, strict=True)
        ]

    @property
    def soft(self) -> list[Criterion]:
        """The criteria to minimize: with no soft goal, the hard ones."""
        return [c for own in self.criteria[: self.soft_count or None] for c in own]

    @property
    def hard(self) -> list[Criterion]:
        return [c for own in self.criteria[self.soft_count :] for c in own]

    def sources(self, view: int) -> list[DiagramSource]:
        """The own numbers of each model of a view."""
        return [self._sources[part.opened][part.model] for part in self._views[view]]

    @functools.cached_property
    def at_controls(self) -> list[DiagramSource]:
        """For each model with a feedback loop, one that gives the sensitivity at the controls."""
        return list(filter(None, map(at_controls, self.diagrams, self.placements)))

    @functools.cached_property
    def delay_order(self) -> int:
        """To which the search approximates the delays at first; 0 if there are none."""
        is_rough = all(c.honours_delays for own in self.criteria for c in own)
        return max(approximation_order(*each.plant[:2], is_rough) for each in self._sources[CLOSED])

    @functools.cached_property
    def scales(self) -> Scales:
        """Of the first model, with all its states."""
        source = self._sources[CLOSED][0]
        return Scales.of(self._view(source, np.ones(len(source.plant.delays), bool), 1).plant)

    def specification(self, delay_order: int | None = None) -> Specification:
        """With the delays approximated to an order, for the search."""
        built = {}
        for part in dict.fromkeys(part for parts in self._views for part in parts):
            view = self._view(
                self._sources[part.opened][part.model],
                np.array(part.kept),
                delay_order or self.delay_order,
            )
            built[part] = view if part in self._views[FEEDBACK] else self._shifted(view)
        views = {parts: tuple(built[part] for part in parts) for parts in self._views}
        hard = Requirements([*self.hard, *self.tunables.requirements])
        return Specification(tuple(views[parts] for parts in self._views), tuple(self.soft), hard)

    def finite_blocks(self, specification: Specification) -> Combined:
        """The blocks, restricted no more than it takes for every goal to be finite."""
        fewest: list[Goal] | None = None
        is_well_posed = False
        for combined in self.tunables.restricted():
            views = specification.augmented(combined.order)
            infinite = list(self.goals)
            for theta in self._samples(combined):
                at = Iterate(
                    theta, combined.matrix(theta), combined.order, views, self.scales.rate, {}
                )
                try:
                    pairs = zip(self.goals, self.criteria, strict=True)
                    infinite = [
                        g
                        for g, own in pairs
                        if g in infinite and any(c.is_unbounded(at) for c in own)
                    ]
                except np.linalg.LinAlgError:
                    continue
                is_well_posed = True
                if not infinite:
                    return combined
            fewest = infinite if fewest is None or len(infinite) < len(fewest) else fewest
        if not is_well_posed:
            raise NotFoundError(
                "the loop seems to be ill-posed however the blocks are tuned: its direct "
                "feedthroughs make a loop gain of exactly 1"
            )
        raise NotFoundError(
            f"{' and '.join(map(repr, fewest or ()))} seems to be infinite however the blocks "
            "are tuned. A limit that falls to zero, or a weight that integrates, needs integral "
            "action; a limit that rolls off needs as steep a loop; white noise and impulses must "
            "not reach an output directly"
        )

    def _samples(self, combined: Combined) -> list[Array]:
        rng = np.random.default_rng(0)
        return [generic(combined, scale, rng) for scale in self.scales.choices[2:7:2]]

    def _sources_of(self, cut: Cut, ports: Ports, deadline: float) -> list[DiagramSource]:
        sources = []
        for m, diagram in enumerate(self.diagrams):
            plant = ports.plant_of(diagram, m, cut)
            source = DiagramSource(plant, self.placements[m], bool(cut))
            name = f"model {m}" if len(self.diagrams) > 1 else "the model"
            sources.append(
                source if cut else replace(source, notes=source.outside_modes(name, deadline))
            )
        return sources

    def _placed(self, criterion: Criterion, request: Request, goal: Goal) -> Criterion:
        """The criterion on a view that has the states which it needs, and few others."""
        parts, opened = self._parts(request), ", once its signals are opened" * bool(request.opened)
        if request.at and not any(self._is_looped(request, model) for model in request.models):
            raise InputError(f"in {goal!r}, no feedback loop passes through that signal{opened}")
        if not request.inputs and not all(any(part.kept) for part in parts):
            raise InputError(
                f"in {goal!r}, no loop through a tunable block has a pole to judge{opened}"
            )
        self._views += [parts] * (parts not in self._views)
        view = self._views.index(parts, FEEDBACK)
        if request.all_poles and self.has_endless_poles(view):
            raise InputError(
                f"in {goal!r}: a loop with a delay has poles of every size and ever less damping, "
                "so only decay can be asked of it; Margins or Sensitivity limit ringing"
            )
        return replace(criterion, view=view, models=request.models)

    def _is_looped(self, request: Request, model: int) -> bool:
        """Whether what is added at the signals of a request comes back to them."""
        at, cut = ([signal[model] for signal in each] for each in (request.at, request.opened))
        system = self.diagrams[model].plant(at, [(signal, True) for signal in at], cut).system
        own = self.placements[model]
        return SignalGraph(
            system.matrix != 0, system.order, own.pattern, len(own.states)
        ).has_path()

    def _parts(self, request: Request) -> tuple[_Part, ...]:
        parts = []
        for model in request.models:
            source = self._sources[request.opened][model]
            system, own = source.plant.system, source.placement
            graph = SignalGraph(system.matrix != 0, system.order, own.pattern, len(own.states))
            states = graph.between(request.inputs, request.outputs)
            if not (request.opened and request.inputs):
                states |= graph.in_loops(with_blocks=not request.opened)
            parts.append(_Part(request.opened, model, tuple(states.tolist())))
        return tuple(parts)

    def has_endless_poles(self, view: int) -> bool:
        """Whether a view keeps a delay in continuous time."""
        return not self.dt and any(
            any(itertools.compress(source.plant.delays, part.kept))
            for source, part in zip(self.sources(view), self._views[view], strict=True)
        )

    def _view(self, source: DiagramSource, kept: Array, delay_order: int) -> View:
        """The `kept` states of a model, with ports for the blocks of all the models."""
        (system, delays, _), own, combined = source.plant, source.placement, self.tunables.combined
        x, k, mine = np.flatnonzero(kept[: system.order]), combined.order, len(own.states)
        ncon, nmeas = sum(map(len, combined.outputs)), sum(map(len, combined.inputs))
        u, y = own.rows[mine:] - k, own.columns[mine:] - k
        nz, nw = len(system.D) - len(y), system.D.shape[1] - len(u)
        M = np.zeros((len(x) + nz + nmeas, len(x) + nw + ncon))
        rows, columns = (
            np.r_[: len(x) + count, len(x) + count + ends] for count, ends in ((nz, y), (nw, u))
        )
        M[np.ix_(rows, columns)] = np.block(
            [[system.A[np.ix_(x, x)], system.B[x]], [system.C[:, x], system.D]]
        )
        lengths = np.array(delays)[x].tolist()
        view = View.of_delayed(
            System.from_matrix(M, len(x), system.dt), lengths, nmeas, ncon, delay_order, source
        )
        busy = own.states[kept[system.order :]] if len(kept) > system.order else own.states
        return replace(view, idle=tuple(np.setdiff1d(np.arange(k), busy).tolist()))

    def _shifted(self, view: View) -> View:
        """The view with a shift, if it has a mode on the boundary whatever the blocks are."""
        combined, shift = self.tunables.combined, SHIFT * self.scales.rate
        plant = view.augmented(combined.order).plant
        for theta in self._samples(combined):
            try:
                poles = Loop(plant, combined.matrix(theta)).modes.poles
            except np.linalg.LinAlgError:
                continue
            if not np.any(abs(continuous_poles(poles, self.dt).real) < shift / 2):
                return view
        return replace(view, shift=shift)


def criteria_of(
    goal: Goal, diagrams: Sequence[Diagram], ports: dict[Cut, Ports], requests: list[Request]
) -> list[Criterion]:
    """A goal's criteria, with places in `requests` for views. `ports` gains their signals."""
    try:
        return goal._criteria(DiagramAccess(diagrams, goal, ports, requests))
    except InputError as error:
        raise InputError(f"in {goal!r}, {error}") from None
