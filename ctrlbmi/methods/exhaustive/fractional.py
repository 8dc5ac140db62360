"""Controllers as linear fractional transformations of scalar gains.

A filter ``s / (tf s + 1)`` is the gain ``1 / (tf + dt)`` with an integrator fed back around it. So
each coefficient of a PID or a lead-lag is one gain, as each entry of a static controller is.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctrlbmi.problem.blocks.combined import Combined
from ctrlbmi.problem.blocks.formulas import Formula, LeadLagFormula, PidFormula
from ctrlbmi.problem.blocks.parametrization import FreeEntries, Parametrization
from ctrlbmi.runtime.arrays import Array

Signal = tuple[str, int]  # "x", "u", "y", or "p" and "q": the output and the input of a gain


class Link(NamedTuple):
    """Adds `source` times `factor` to `target` or, for a state, to its rate or next value."""

    source: Signal
    target: Signal
    factor: float = 1.0


class Port(NamedTuple):
    """The gain ``p = (offset + sum(factor * values[k] for k, factor in terms)) q``."""

    name: tuple[Any, ...]
    offset: float
    terms: tuple[tuple[int, float], ...] = ()


@dataclass(frozen=True, eq=False)
class Fractional:
    """A controller's signal graph. Its values are the parameters, but for time constants.

    A lead `is_logarithm` as a parameter and not as a value. A filter's value `is_rate` too.
    """

    tunable: Parametrization
    links: tuple[Link, ...]
    ports: tuple[Port, ...]
    is_logarithm: Array
    is_rate: Array

    def values(self, theta: Array) -> Array:
        """From the parameters. A time constant's least parameter stands for zero."""
        with np.errstate(all="ignore"):
            times = np.where(theta > np.log(2e-30), np.exp(theta), 0)
            rates = 1 / (times + self.tunable.dt)
        return np.where(self.is_rate, rates, np.where(self.is_logarithm, times, theta))

    def theta(self, values: Array) -> Array:
        """The inverse of `values`, within the ranges."""
        with np.errstate(all="ignore"):
            times = np.where(self.is_rate, 1 / values - self.tunable.dt, values)
            theta = np.where(self.is_logarithm, np.log(np.clip(times, 1e-30, 1e30)), values)
        return np.clip(theta, self.tunable.lower, self.tunable.upper)

    @property
    def ranges(self) -> tuple[Array, Array]:
        """Of the values, rounded outwards."""
        ends = np.sort([self.values(self.tunable.lower), self.values(self.tunable.upper)], axis=0)
        slack = 1e-13 * self.is_logarithm
        return ends[0] * (1 - slack), ends[1] * (1 + slack)

    @property
    def free(self) -> list[int]:
        """The ports whose gains vary."""
        return [k for k, port in enumerate(self.ports) if port.terms]

    @property
    def spread(self) -> Array:
        """The derivative of each free gain in each value."""
        S = np.zeros((len(self.free), len(self.is_rate)))
        for row, k in zip(S, self.free, strict=True):
            for index, factor in self.ports[k].terms:
                row[index] += factor
        return S

    def gains(self, values: Array) -> Array:
        """Of all the ports."""
        return np.array([p.offset + sum(f * values[k] for k, f in p.terms) for p in self.ports])

    def products(self) -> list[tuple[int, ...]]:
        """The sets of free gains whose product may occur in a loop, the smallest first.

        Two gains that read the same signal, or drive the same one, are never multiplied.
        """
        ends = [
            (
                {(link.source, link.factor) for link in self.links if link.target == ("q", k)},
                {(link.target, link.factor) for link in self.links if link.source == ("p", k)},
            )
            for k in self.free
        ]
        found: list[tuple[int, ...]] = [()]
        for k, (reads, drives) in enumerate(ends):
            apart = {j for j in range(k) if ends[j][0] != reads and ends[j][1] != drives}
            found += [(*each, k) for each in found if apart.issuperset(each)]
        return sorted(found, key=len)


def fractional_of(tunable: Parametrization) -> Fractional | None:
    """None for a user's own formula."""
    count = len(tunable.lower)
    graph = _Graph(tunable.dt, [], [], np.zeros(count, bool), np.zeros(count, bool))
    blocks: list[tuple[Any, ...]]
    if isinstance(tunable, Combined):
        signals = zip(tunable.states, tunable.outputs, tunable.inputs, tunable.places, strict=True)
        blocks = [(b.tunable, *own) for b, own in zip(tunable.blocks, signals, strict=True)]
    else:
        blocks = [(tunable, *[range(1 << 30)] * 4)]
    for block, *numbers, places in blocks:
        x, u, y = (_Signals(kind, own) for kind, own in zip("xuy", numbers, strict=True))
        if isinstance(block, FreeEntries):
            _entries(graph, block, x, u, y, places)
        elif isinstance(block, PidFormula):
            _pid(graph, block, x, u, y, _coefficients(graph, block, places))
        elif isinstance(block, LeadLagFormula):
            _lead_lag(graph, block, x, u, y, _coefficients(graph, block, places))
        else:
            return None
    return Fractional(tunable, tuple(graph.links), tuple(graph.ports), graph.logs, graph.rates)


@dataclass(frozen=True)
class _Signals:
    """One block's states, outputs or inputs, among those of all the blocks."""

    kind: str
    numbers: Sequence[int]

    def __getitem__(self, k: int) -> Signal:
        return self.kind, int(self.numbers[k])


@dataclass(frozen=True)
class _Graph:
    dt: float
    links: list[Link]
    ports: list[Port]
    logs: Array
    rates: Array

    def gain(self, port: Port, *sources: Signal) -> Signal:
        """A new gain on a sum of signals, and its output."""
        k = len(self.ports)
        self.ports.append(port)
        self.links.extend(Link(source, ("q", k)) for source in sources)
        return "p", k

    def add(self, target: Signal, *sources: Signal) -> None:
        self.links.extend(Link(source, target) for source in sources)

    def integrate(self, state: Signal, *sources: Signal) -> None:
        self.links.extend(Link(source, state, float(self.dt or 1)) for source in sources)
        self.links.extend([Link(state, state)] if self.dt else [])

    def derivative(self, rate: Port, state: Signal, *sources: Signal) -> Signal:
        """The filtered derivative of a sum of signals."""
        output = self.gain(rate, *sources)
        self.links.append(Link(state, ("q", output[1]), -1.0))
        self.integrate(state, output)
        return output


def _entries(
    graph: _Graph, block: FreeEntries, x: _Signals, u: _Signals, y: _Signals, places: Sequence[int]
) -> None:
    n, origin = block.order, np.zeros(len(block.lower))
    offsets = block.matrix(origin)
    slopes = block.jacobian(origin) if len(origin) else np.zeros((0, *offsets.shape))
    for i, j in np.argwhere((offsets != 0) | slopes.any(axis=0)).tolist():
        terms = tuple((int(places[k]), slope) for k, slope in enumerate(slopes[:, i, j]) if slope)
        output = graph.gain(Port(("K", i, j), offsets[i, j], terms), x[j] if j < n else y[j - n])
        graph.add(x[i] if i < n else u[i - n], output)


def _coefficients(graph: _Graph, block: Formula, places: Sequence[int]) -> dict[Hashable, Port]:
    """The gains that are not zero, by name and index."""
    ports: dict[Hashable, Port] = {}
    free = iter(places)
    for name, bounds in block.ranges.items():
        is_rate = name in ("tf", "lag")
        for index in np.ndindex(bounds.shape[1:]):
            key, low, high = (name, *index), bounds[0][index], bounds[1][index]
            if low < high:
                k = int(next(free))
                ports[key] = Port(key, 0.0, ((k, 1.0),))
                graph.logs[k], graph.rates[k] = is_rate or name == "lead", is_rate
            elif low or name in ("gain", "lead"):
                ports[key] = Port(key, 1 / (low + graph.dt) if is_rate else low)
    return ports


def _pid(
    graph: _Graph, block: PidFormula, x: _Signals, u: _Signals, y: _Signals, ports: dict
) -> None:
    """With the states where the formula has them, so that the loop has the same poles."""
    shape, state = block.ranges["kp"].shape[1:], 0
    for i, j in np.ndindex(shape):
        if ("kp", i, j) in ports:
            graph.add(u[i], graph.gain(ports["kp", i, j], y[j]))
    for name in (name for name in ("ki", "kd") if name in block.states):
        at_outputs, signals = block.states[name]
        for signal in signals.tolist():
            own = [
                e for e in np.ndindex(shape) if e[not at_outputs] == signal and (name, *e) in ports
            ]
            sources = [y[signal]]
            if at_outputs:
                sources = [graph.gain(ports[name, i, j], y[j]) for i, j in own]
            if name == "ki":
                graph.integrate(output := x[state], *sources)
            else:
                output = graph.derivative(ports["tf",], x[state], *sources)
            if at_outputs:
                graph.add(u[signal], output)
            else:
                for i, j in own:
                    graph.add(u[i], graph.gain(ports[name, i, j], output))
            state += 1


def _lead_lag(
    graph: _Graph, block: LeadLagFormula, x: _Signals, u: _Signals, y: _Signals, ports: dict
) -> None:
    """``1 / (lag s + 1)`` is the filter's state, plus dt times its derivative."""
    for i in range(block.order):
        rate = graph.derivative(ports["lag", i], x[i], y[i])
        output = graph.gain(ports["gain", i], x[i], graph.gain(ports["lead", i], rate))
        graph.links.extend([Link(rate, ("q", output[1]), float(graph.dt))] if graph.dt else [])
        graph.add(u[i], output)
