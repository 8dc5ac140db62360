"""A norm between some of a loop's signals."""

from dataclasses import dataclass

from ctrlbmi.analysis.norms import float_h2_norm, peak_gain
from ctrlbmi.models.system import System

NORM_NAMES = {"hinf": "H-infinity norm", "h2": "H2 norm"}


@dataclass(frozen=True)
class Channel:
    """A norm, "hinf" or "h2", from some disturbances to some errors."""

    norm: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    label: str = ""

    def of(self, loop: System) -> System:
        """This channel of a closed loop."""
        return loop.channel(self.inputs, self.outputs)

    def measure(self, loop: System) -> float:
        """The norm, on a balanced loop."""
        return peak_gain(self.of(loop))[0] if self.norm == "hinf" else float_h2_norm(self.of(loop))
