"""The curves of several plants as one bundle, with the worst plant's in front."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlbmi.plots.style import COLOURS, colour, key, literal
from ctrlbmi.runtime.arrays import Array

Curve = tuple[Array, Array]  # x, and y with a column for each signal
MOST_IN_A_BUNDLE = 3  # signals


@dataclass(frozen=True)
class Bundle:
    """How many plants are drawn, which is the worst, and by what measure."""

    count: int
    worst: int = 0
    measure: str = ""
    noun: str = "plant"
    places: tuple[int, ...] = ()  # in the user's list, if they are not all drawn

    @property
    def faint(self) -> dict[str, Any]:
        """The style of all the plants but the worst."""
        return {"linewidth": 0.8, "alpha": max(0.75 * self.count**-0.4, 0.08), "zorder": 1.8}

    def draw(self, ax: Any, curves: Sequence[Curve], name: str | None, **style: Any) -> None:
        """Draw one signal of each plant. `name` goes in the legend."""
        bold = {"linewidth": 2.0} if self.count > 1 else {}
        lines = ax.plot(*curves[self.worst], **bold | style)
        if name:
            lines[0].set_label(literal(name))
        for k, curve in enumerate(curves):
            if k != self.worst:
                ax.plot(*curve, **style | self.faint)

    def draw_signals(
        self, ax: Any, curves: Sequence[Curve], names: Sequence[str], first: int = 0, **style: Any
    ) -> list[int]:
        """Draw the largest signals, in colours from the `first` on, and return which those are."""
        sizes = np.max([np.abs(y).max(axis=0) for _, y in curves], axis=0)
        most = len(COLOURS) if self.count == 1 else MOST_IN_A_BUNDLE
        rows = sorted(np.argsort(-sizes, kind="stable")[:most].tolist())
        for k, row in enumerate(rows, first):
            signal = [(x, y[:, row]) for x, y in curves]
            self.draw(ax, signal, names[row], color=colour(k), **style)
        return rows

    def keys(self, **style: Any) -> list[Any]:
        """The legend's entries that tell the worst plant from the others."""
        if self.count == 1:
            return []
        places = self.places or range(self.count)
        measure = f" ({self.measure})" if self.measure else ""
        others = f"the other {self.count - 1} {self.noun}s"
        others = others if self.count > 2 else f"{self.noun} {places[1 - self.worst]}"
        return [
            key(f"worst: {self.noun} {places[self.worst]}{measure}", linewidth=2.0, **style),
            key(others, linewidth=0.8, alpha=0.5, **style),
        ]


def largest_of(shown: int, count: int, noun: str) -> str:
    """A note that only the largest signals are drawn, or nothing if all are."""
    if shown >= count:
        return ""
    return f"the {f'{shown} ' * (shown > 1)}largest of {count} {noun}"
