"""The figure of a tuned block diagram: its goals, and the loops at its blocks."""

import functools
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.analysis.margins import Margins, margins_of, worst_of
from ctrlbmi.models.diagrams.signals import Block
from ctrlbmi.plots.bundles import Bundle
from ctrlbmi.plots.goals import draw_goal
from ctrlbmi.plots.layout import Panel, draw_panels, grid_for
from ctrlbmi.plots.loops import LoopGains
from ctrlbmi.plots.poles import draw_poles
from ctrlbmi.plots.sampling import followed, settling_horizon
from ctrlbmi.plots.searches import plot_history
from ctrlbmi.plots.steps import UNSETTLED, Steps, draw_steps
from ctrlbmi.plots.systems import FloatSystem, connected_part, negated
from ctrlbmi.plots.traces import closed, traces_of
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.views import FEEDBACK
from ctrlbmi.synthesis.tuned_design import LAZY_SECONDS, TunedDesign


def plot_tuned(design: TunedDesign, panel: str | None, ax: Any) -> Any:
    """See `Design.plot`."""
    tuning, partial, is_pid = design._tuning, functools.partial, design._on_error
    goals: dict[str, Panel] = {
        f"goal{k}": partial(_draw_goal, design, k)
        for k, own in enumerate(tuning.criteria)
        if any(each.on_loops and type(each).trace is not Criterion.trace for each in own)
    }
    names = dict.fromkeys(each.name for each in tuning.tunables.occurrences if each.name)
    blocks = [block for name in names if (block := _Block(design, name)).has_loop]
    panels = dict(goals)
    for block in blocks:
        own = {"bode": block.gains.bode, "nyquist": block.gains.nyquist, "load": block.load}
        panels |= own if block is blocks[0] else {}
        panels |= {f"{kind}:{block.name}": draw for kind, draw in own.items() if not is_pid}
    if tuning.diagrams[0].inputs and tuning.diagrams[0].outputs:
        panels["setpoint"] = partial(_draw_inputs, design, blocks)
    panels["poles"] = partial(_draw_poles, design)
    panels["history"] = partial(plot_history, design.history)

    if len(blocks) > 1:
        loops = [f"{kind}:{block.name}" for block in blocks for kind in ("bode", "nyquist")]
        loops.append("setpoint")
    else:
        loops = ["bode", "nyquist", "setpoint", "load"]
    loops = [name for name in loops if name in panels]
    default = [*loops, *goals] if is_pid else [*goals, *loops]
    default += ["poles"] * (math.prod(grid_for(len(default))) > len(default))  # in a free place
    title = design._title + f"; {design._measure} {design.value:.4g}" * (tuning.soft_count > 0)
    return draw_panels(panels, default, title, panel, ax)


def _draw_goal(design: TunedDesign, index: int, ax: Any) -> None:
    tuning, goal = design._tuning, design.goals[index]
    traces = traces_of(tuning, tuning.criteria[index], design._K)
    worst = int(np.argmax([max(trace.ratio for trace in own) for own in traces.values()]))
    bundle = Bundle(len(traces), worst, noun="model", places=tuple(traces))
    kind, verdict = "hard" if goal.hard else "soft", "met" if goal.met else "NOT met"
    state = f"{kind} goal, value {goal.value:#.4g}: {verdict}"
    draw_goal(list(traces.values()), bundle, f"{goal.name}\n{state}", tuning.dt, ax)


def _draw_poles(design: TunedDesign, ax: Any) -> None:
    is_endless = design._tuning.has_endless_poles(FEEDBACK)
    draw_poles([], design._poles, [], _least_stable(design), design._K.dt, is_endless, ax)


def _least_stable(design: TunedDesign) -> Bundle:
    growth = [np.max(abs(p) if design._K.dt else p.real, initial=-np.inf) for p in design._poles]
    return Bundle(len(growth), int(np.argmax(growth)), "least stable", "model")


class _Block:
    """The loop at the output of a tunable block, in each model that has the block."""

    def __init__(self, design: TunedDesign, name: str) -> None:
        self.design, self.name, self.blocks = design, name, dict[int, Block]()
        for m, diagram in enumerate(design._tuning.diagrams):
            for block in (each for each in diagram.tunables if each.name == name):
                self.blocks.setdefault(m, block)

    @functools.cached_property
    def has_loop(self) -> bool:
        m = next(iter(self.blocks))
        gain = self._gain(m).system
        return bool(gain.order or gain.D.any())

    @functools.cached_property
    def gains(self) -> LoopGains:
        m, block = next(iter(self.blocks.items()))
        where = "" if self.design._on_error else _names(self.design, m, block.outputs)
        gains = list(map(self._gain, self.blocks))
        return LoopGains(gains, min(block.shape), self._margins, where, "model", tuple(self.blocks))

    def load(self, ax: Any) -> None:
        signals = {m: (block.outputs, block.outputs) for m, block in self.blocks.items()}
        _draw_steps(self.design, signals, self.gains.bundle, "Load step{s} at {inputs}", 0, ax)

    def _margins(self) -> Margins:
        tuning, each, deadline = self.design._tuning, [], time.monotonic() + LAZY_SECONDS
        for m, block in self.blocks.items():
            plant = tuning.diagrams[m].plant(block.outputs, [(u, False) for u in block.outputs])
            S = replace(tuning.sources(FEEDBACK)[m], plant=plant).closed(self.design._K)
            each.append(margins_of(S, deadline, counted=[]))  # the design is known to be stable
        return worst_of(each)

    def _gain(self, m: int) -> FloatSystem:
        u = self.blocks[m].outputs
        loop = _between(self.design, m, u, [(signal, True) for signal in u], opened=u)
        return loop._replace(system=negated(loop.system))


def _draw_inputs(design: TunedDesign, blocks: Sequence[_Block], ax: Any) -> None:
    """Steps in the model's own inputs, which are usually its set points."""
    signals = {
        m: (each.inputs, [u for block in each.tunables if block.name for u in block.outputs])
        for m, each in enumerate(design._tuning.diagrams)
    }
    bundle = blocks[0].gains.bundle if blocks else _least_stable(design)
    title = "Set-point step{s} in {inputs}" if design._on_error else "Step{s} in {inputs}"
    _draw_steps(design, signals, bundle, title, float(design._on_error), ax)


def _draw_steps(
    design: TunedDesign,
    signals: Mapping[int, tuple[Sequence[int], Sequence[int]]],
    bundle: Bundle,
    title: str,
    level: float,
    ax: Any,
) -> None:
    """`signals` has each model's inputs and controls. Models unlike the worst are left out."""
    worst = (bundle.places or range(bundle.count))[bundle.worst]
    systems, spans, names = dict[int, FloatSystem](), [], []
    for m in sorted(signals, key=lambda m: m != worst):
        w, u = signals[m]
        diagram = design._tuning.diagrams[m]
        y = [signal for signal in diagram.outputs if signal not in u] or diagram.outputs
        names.append([tuple(diagram.names[k] for k in side) for side in (w, y, u)])
        if [*map(len, names[-1])] != [*map(len, names[0])]:
            continue
        inner = [signal for each in diagram.tunables for signal in each.inputs]
        whole = _between(design, m, [*w, *u], [(k, k in u) for k in (*y, *u, *inner)])
        rows, columns = map(range, whole.system.D.shape)
        systems[m] = whole.channel(columns[: len(w)], rows[: len(y) + len(u)])
        within = (connected_part(whole.channel([k], rows[len(y) :])) for k in columns)
        own = [settling_horizon(x, 0, rows[1 : -len(y)]) if x.system.order else 0.0 for x in within]
        needed = max(settling_horizon(systems[m], k, [len(y)]) for k in columns[: len(w)])
        spans.append((needed, max(own[: len(w)]), max(own[len(w) :], default=0.0)))
    needed, *others = np.max(spans, axis=0)
    span, places = followed(needed, *others), tuple(systems)
    bundle = replace(bundle, count=len(places), worst=0, places=places)
    notes = [UNSETTLED * bool(needed > span)]
    notes.append(f"{len(places)} of {len(signals)} models" * (len(places) < len(signals)))
    inputs, outputs, controls = names[0]
    draw_steps(
        Steps(list(systems.values()), inputs, outputs, controls, title, span, level, notes),
        bundle,
        ax,
    )


def _between(
    design: TunedDesign,
    model: int,
    inputs: Sequence[int],
    outputs: Sequence[tuple[int, bool]],
    opened: Sequence[int] = (),
) -> FloatSystem:
    """A tuned model between some of its signals, which are given as to `Diagram.plant`."""
    tuning = design._tuning
    system, delays, _ = tuning.diagrams[model].plant(inputs, outputs, opened)
    K = tuning.sources(FEEDBACK)[model].placement.of(design._K)
    return connected_part(closed(system, delays, K))


def _names(design: TunedDesign, model: int, signals: Sequence[int]) -> str:
    return ", ".join(design._tuning.diagrams[model].names[k] for k in signals)
