"""The panels of a feedback loop: Bode and Nyquist diagrams, and steps."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ctrlbmi.plots.bode import draw_bode
from ctrlbmi.plots.bundles import Bundle
from ctrlbmi.plots.layout import Panel
from ctrlbmi.plots.nyquist import draw_nyquist
from ctrlbmi.plots.sampling import frequencies, peak_gain
from ctrlbmi.plots.steps import draw_steps
from ctrlbmi.plots.systems import Loop
from ctrlbmi.runtime.arrays import Array


class LoopPanels:
    """One loop around each of several plants. The worst has the highest peak of S, called Ms."""

    def __init__(self, loops: Sequence[Loop], noun: str = "plant") -> None:
        self.loops, self.noun = loops, noun

    @property
    def panels(self) -> dict[str, Panel]:
        return {name: getattr(self, name) for name in ("bode", "nyquist", "setpoint", "load")}

    @functools.cached_property
    def sweep(self) -> Array:
        """Frequencies that cover the poles of the open and the closed loops."""
        return frequencies(
            [each for loop in self.loops for each in (loop.G, loop.closed("d", "v"))]
        )

    @functools.cached_property
    def peaks(self) -> list[float]:
        """Each loop's Ms, at the controls."""
        return [peak_gain(loop.closed("d", "v"), self.sweep) for loop in self.loops]

    @property
    def bundle(self) -> Bundle:
        if len(self.loops) == 1:
            return Bundle(1)
        return Bundle(len(self.loops), int(np.argmax(self.peaks)), "largest Ms", self.noun)

    def bode(self, ax: Any) -> None:
        draw_bode(self.loops, self.bundle, self.sweep, None, ax)

    def nyquist(self, ax: Any) -> None:
        draw_nyquist(self.loops, self.bundle, self.sweep, max(self.peaks), ax)

    def setpoint(self, ax: Any) -> None:
        draw_steps(self.loops, self.bundle, "r", ax)

    def load(self, ax: Any) -> None:
        draw_steps(self.loops, self.bundle, "d", ax)
