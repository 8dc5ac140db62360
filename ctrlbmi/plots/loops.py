"""The panels of one feedback loop in each of several plants."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlbmi.analysis.margins import Margins
from ctrlbmi.plots.bode import draw_bode
from ctrlbmi.plots.bundles import Bundle
from ctrlbmi.plots.layout import Panel
from ctrlbmi.plots.nyquist import draw_nyquist
from ctrlbmi.plots.sampling import frequencies, peak_gain
from ctrlbmi.plots.steps import draw_steps, steps_of
from ctrlbmi.plots.systems import FloatSystem, Loop, sensitivity
from ctrlbmi.runtime.arrays import Array


@dataclass(frozen=True)
class LoopGains:
    """Each plant's L, for negative feedback. The worst has the highest peak of S, called Ms.

    `rank` is the most that L's can be, and `where` names the signals at which the loop is cut.
    """

    gains: Sequence[FloatSystem]
    rank: int
    margins: Callable[[], Margins]
    where: str = ""
    noun: str = "plant"
    places: tuple[int, ...] = ()

    @functools.cached_property
    def sweep(self) -> Array:
        """Frequencies that cover the poles of the open and the closed loops."""
        return frequencies([*self.gains, *map(sensitivity, self.gains)])

    @functools.cached_property
    def peaks(self) -> list[float]:
        return [peak_gain(sensitivity(gain), self.sweep) for gain in self.gains]

    @property
    def bundle(self) -> Bundle:
        worst = int(np.argmax(self.peaks)) if len(self.gains) > 1 else 0
        return Bundle(len(self.gains), worst, "largest Ms", self.noun, self.places)

    def bode(self, ax: Any) -> None:
        draw_bode(self.gains, self.rank, self.bundle, self.sweep, self.margins(), self._at, ax)

    def nyquist(self, ax: Any) -> None:
        draw_nyquist(self.gains, self.rank, self.bundle, self.sweep, max(self.peaks), self._at, ax)

    @property
    def _at(self) -> str:
        return f" at {self.where}" if self.where else ""


def loop_panels(loops: Sequence[Loop], margins: Callable[[], Margins]) -> dict[str, Panel]:
    """The Bode and Nyquist diagrams at the controls, and the set-point and load steps."""
    gains = LoopGains([loop.gain for loop in loops], min(loops[0].K.D.shape), margins)
    return {
        "bode": gains.bode,
        "nyquist": gains.nyquist,
        "setpoint": lambda ax: draw_steps(steps_of(loops, "r"), gains.bundle, ax),
        "load": lambda ax: draw_steps(steps_of(loops, "d"), gains.bundle, ax),
    }
