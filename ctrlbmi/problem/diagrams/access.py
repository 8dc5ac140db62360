"""Turns goals into criteria, and notes which signals of the diagrams they need."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ctrlbmi.models.diagrams.signals import Diagram
from ctrlbmi.models.realization import DelaySystem
from ctrlbmi.problem.goal import Goal, Names, Path
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.given import delayed
from ctrlbmi.runtime.errors import InputError

Signal = tuple[int, ...]  # its number in each diagram
Cut = frozenset[Signal]


@dataclass
class Ports:
    """The inputs and the outputs that the goals with the same opened signals need."""

    inputs: list[Signal] = field(default_factory=list)
    outputs: list[tuple[Signal, bool]] = field(default_factory=list)

    def plant_of(self, diagram: Diagram, model: int, opened: Cut) -> DelaySystem:
        """One model between these signals, with its tunable blocks taken out."""
        own = diagram.tunables[0].outputs[0]  # so that there is an input and an output
        inputs = [signal[model] for signal in self.inputs] or [own]
        outputs = [(signal[model], before) for signal, before in self.outputs] or [(own, False)]
        return diagram.plant(inputs, outputs, [signal[model] for signal in opened])


class Request(NamedTuple):
    """A view that a criterion needs: of a channel or, with none, of the loops' modes.

    `at` has the signals at which a loop is broken, if the channel is its S or T.
    """

    opened: Cut
    models: tuple[int, ...]
    inputs: tuple[int, ...] = ()
    outputs: tuple[int, ...] = ()
    all_poles: bool = False
    at: tuple[Signal, ...] = ()


class DiagramAccess:
    """One goal's access to the diagrams. The views that it gives out are places in `requests`."""

    def __init__(
        self,
        diagrams: Sequence[Diagram],
        goal: Goal,
        ports: dict[Cut, Ports],
        requests: list[Request],
    ) -> None:
        self._diagrams, self._requests, self.dt = diagrams, requests, diagrams[0].dt
        self._opened = frozenset(self._find(goal.opened, "opened") if goal.opened else ())
        self._models = tuple(goal.models or range(len(diagrams)))
        if max(self._models) >= len(diagrams):
            raise InputError(
                f"models has {max(self._models)}, but the last model is {len(diagrams) - 1}"
            )
        self._ports = ports.setdefault(self._opened, Ports())

    def path(self, inputs: Names, outputs: Names, *, driven: bool = False) -> Path:
        return self._path(
            self._find(inputs, "the input"), self._find(outputs, "the output"), driven
        )

    def loop_at(self, at: Names, *, driven: bool = False) -> Path:
        signals = self._find(at, "at")
        for signal in self._opened.intersection(signals):
            raise InputError(f"{self._name(signal)!r} is opened, so no loop is left to judge there")
        path = self._path(signals, signals, driven)
        self._requests[path.view] = self._requests[path.view]._replace(at=tuple(signals))
        return path

    def open_loop(self, inputs: Names, outputs: Names) -> list[Delayed]:
        w, z, found = self._find(inputs, "the input"), self._find(outputs, "the output"), []
        for m, diagram in enumerate(self._diagrams):
            given = diagram.plant([each[m] for each in w], [(each[m], False) for each in z]).given
            found.append(delayed(given, self.dt).channel(range(len(w)), range(len(z))))
        return found

    def modes(self, *, all_poles: bool) -> int:
        self._requests.append(Request(self._opened, self._models, all_poles=all_poles))
        return len(self._requests) - 1

    def _path(self, inputs: list[Signal], outputs: list[Signal], driven: bool) -> Path:
        """What is read at an opened signal is what would drive it."""
        w = tuple(_place(self._ports.inputs, signal) for signal in inputs)
        z = tuple(_place(self._ports.outputs, (s, driven or s in self._opened)) for s in outputs)
        self._requests.append(Request(self._opened, self._models, w, z))
        labels, sources = (tuple(map(self._name, side)) for side in (outputs, inputs))
        return Path(len(self._requests) - 1, w, z, labels, sources)

    def _name(self, signal: Signal) -> str:
        return self._diagrams[0].names[signal[0]]

    def _find(self, names: Names, argument: str) -> list[Signal]:
        several = len(self._diagrams) > 1
        found = [
            diagram.find(names, argument + f", in model {m}," * several)
            for m, diagram in enumerate(self._diagrams)
        ]
        if len(set(map(len, found))) > 1:
            raise InputError(f"{names!r} has different sizes in the models")
        if len(set(found[0])) < len(found[0]):
            raise InputError(f"{names!r} names a signal twice")
        return list(zip(*found, strict=True))


def _place(listed: list[Any], item: Any) -> int:
    if item not in listed:
        listed.append(item)
    return listed.index(item)
