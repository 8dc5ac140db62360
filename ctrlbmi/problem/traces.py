"""What a criterion looks like on one loop, as plain data for a figure."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

from ctrlbmi.runtime.arrays import Array


class Curve(NamedTuple):
    """Values over frequency or time; for poles, the real and the imaginary parts."""

    x: Array
    y: Array
    label: str = ""


class Limit(NamedTuple):
    """An edge that curves stay under or, if it `is_floor`, above; for poles, just an edge."""

    x: Array
    y: Array
    label: str = "limit"
    is_floor: bool = False


class Trace(NamedTuple):
    """`curves` must stay within `limits`. A goal's traces share a panel, and so a kind.

    `ratio` is the criterion's, as far as the samples show it. It tells which model is the worst.
    """

    kind: Literal["frequency", "time", "poles"]
    curves: Sequence[Curve]
    limits: Sequence[Limit]
    ratio: float
    quantity: str = ""


class Sampled(Protocol):
    """A closed loop with its true delays, as a figure samples it."""

    @property
    def dt(self) -> float: ...

    @property
    def poles(self) -> Array:
        """Those that count."""

    def response(
        self, inputs: Sequence[int], outputs: Sequence[int], marks: Sequence[float] = ()
    ) -> tuple[Array, Array]:
        """Rising frequencies that show what matters, and the transfer matrix at each.

        They include the `marks`, where those are positive and finite.
        """

    def simulated(
        self, column: int, outputs: Sequence[int], signal: str, until: float
    ) -> tuple[Array, Array]:
        """Times, at least to `until` and until the outputs settle, and a row of them for each."""
