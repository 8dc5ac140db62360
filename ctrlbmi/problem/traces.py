"""What a criterion looks like on one loop, as plain data for a figure."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

from ctrlbmi.runtime.arrays import Array


class Curve(NamedTuple):
    """Values over frequency or time; for poles, the real and the imaginary parts."""

    x: Array
    y: Array
    label: str = ""


class Trace(NamedTuple):
    """`curves` must stay within `limits`. Traces of one goal and one kind share a panel."""

    kind: Literal["frequency", "time", "poles"]
    curves: Sequence[Curve]
    limits: Sequence[Curve]
    quantity: str = ""


class Sampled(Protocol):
    """A closed loop with its true delays, as a figure samples it."""

    @property
    def dt(self) -> float: ...

    @property
    def omega(self) -> Array:
        """Positive frequencies that show what matters."""

    @property
    def poles(self) -> Array:
        """Those that count."""

    def response(self, inputs: Sequence[int], outputs: Sequence[int]) -> Array:
        """The transfer matrix at each of `omega`."""

    def simulated(
        self, column: int, outputs: Sequence[int], signal: str, until: float
    ) -> tuple[Array, Array]:
        """Times, at least to `until` and until the outputs settle, and a row of them for each."""
