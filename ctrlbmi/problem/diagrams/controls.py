"""Where a diagram's loops are broken for its margins: at the plant's controls."""

import numpy as np

from ctrlbmi.models.diagrams.signals import Diagram
from ctrlbmi.problem.diagrams.source import DiagramSource, Placement
from ctrlbmi.problem.diagrams.structure import SignalGraph


def at_controls(diagram: Diagram, placement: Placement) -> DiagramSource | None:
    """The model whose closed loop is the sensitivity at the controls; None if it has no loop.

    The controls are the outputs of the tunable blocks in feedback loops, except those that only
    give another block its set point.
    """
    own = diagram.tunables[0].outputs[0]
    system = diagram.plant([own], [(own, False)]).system
    graph = SignalGraph(system.matrix != 0, system.order, placement.pattern, len(placement.states))
    ends = np.cumsum([block.shape for block in diagram.tunables], axis=0)[:-1]
    is_looped = np.split(graph.looped_controls(), ends[:, 0])
    feeds = np.array(  # rows are fed directly by columns
        [
            [part.any() for part in np.hsplit(row, ends[:, 0])]
            for row in np.vsplit(system.D[1:, 1:], ends[:, 1])
        ]
    )
    looped = [k for k, each in enumerate(is_looped) if each.any()]
    looped = [k for k in looped if diagram.tunables[k].name] or looped
    last = [k for k in looped if not any(feeds[j, k] and not feeds[k, j] for j in looped)] or looped
    signals = [
        s for k in last for s in np.array(diagram.tunables[k].outputs)[is_looped[k]].tolist()
    ]
    if not signals:
        return None
    return DiagramSource(diagram.plant(signals, [(s, False) for s in signals]), placement)
