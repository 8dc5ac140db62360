"""A plain state-space system, and the passage to and from python-control."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlbmi.models.extended import extended, is_extended, solve
from ctrlbmi.models.names import control_labels
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

if TYPE_CHECKING:
    import control


@dataclass(frozen=True, eq=False)
class System:
    """Four matrices and a sampling period: 0 is continuous, True discrete with no period."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float = 0
    former_size: float = 0.0  # the norm of A in the coordinates in which it was rounded, if larger

    @classmethod
    def from_matrix(cls, matrix: Array, order: int, dt: float) -> "System":
        """Split ``[[A, B], [C, D]]``."""
        top, bottom = matrix[:order], matrix[order:]
        return cls(top[:, :order], top[:, order:], bottom[:, :order], bottom[:, order:], dt)

    @property
    def matrix(self) -> Array:
        """``[[A, B], [C, D]]``; for a controller, its gain on the augmented plant."""
        return np.vstack([np.hstack([self.A, self.B]), np.hstack([self.C, self.D])])

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def dual(self) -> "System":
        """The transposed system."""
        return System(self.A.T, self.C.T, self.B.T, self.D.T, self.dt)

    def channel(self, inputs: Sequence[int], outputs: Sequence[int]) -> "System":
        """The system between some of its signals."""
        rows, columns = list(outputs), list(inputs)
        return System(self.A, self.B[:, columns], self.C[rows], self.D[rows][:, columns], self.dt)

    def at(self, points: Array) -> Array:
        """The transfer matrix at each of the complex `points`, stacked."""
        pencils = points[:, None, None] * np.eye(self.order) - self.A
        return self.C @ np.linalg.solve(pencils, self.B[None].astype(complex)) + self.D

    def to_control(
        self, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
    ) -> "control.StateSpace":
        """The same system for python-control, with the given signal names."""
        import control

        names = dict(zip(("inputs", "outputs"), control_labels(inputs, outputs), strict=True))
        return control.StateSpace(
            *(np.array(block) for block in (self.A, self.B, self.C, self.D)),
            self.dt,
            remove_useless_states=False,
            **{kind: list(labels) for kind, labels in names.items() if labels},
        )


def sampling_period(dt: Any, joined: float = 0) -> float:
    """Check `dt`. None takes the time base that it is `joined` to, and True that one's period."""
    if dt is None:
        return joined
    if isinstance(dt, bool | np.bool_):
        return joined or True if dt else 0
    if not isinstance(dt, numbers.Real) or not 0 <= float(dt) < np.inf:
        raise InputError(
            f"dt must be 0 (continuous), a positive sampling period or True, not {dt!r}"
        )
    return float(dt) or 0


def same_time_base(first: float, second: float) -> bool:
    """Whether two systems may be connected."""
    if first is True or second is True:
        return bool(first) and bool(second)
    return bool(np.isclose(first, second, rtol=1e-9, atol=0))


def describe_time_base(dt: float) -> str:
    """The time base, for a message."""
    if not dt:
        return "continuous"
    return "discrete" if dt is True else f"discrete with dt = {dt:g}"


def bilinear(system: System, a: float, b: float, c: float, d: float, dt: float) -> System:
    """The system ``G((a s + b) / (c s + d))``, which has the same gains on the mapped points."""
    I = np.eye(system.order)
    inverse = solve(a * I - c * system.A, I)
    determinant = a * d - b * c
    root = (extended(np.ones(1)) if is_extended(inverse) else np.ones(1)) * abs(determinant)
    root = root**0.5
    return System(
        inverse @ (d * system.A - b * I),
        root * inverse @ system.B,
        np.sign(determinant) * root * system.C @ inverse,
        system.D + c * system.C @ inverse @ system.B,
        dt,
    )


def to_half_plane(system: System, sign: float = 1.0) -> System:
    """A continuous system with a discrete one's gains, by ``z = sign (1 + s) / (1 - s)``."""
    return bilinear(system, sign, sign, -1, 1, 0)


def to_disc(system: System, dt: float, sign: float = 1.0) -> System:
    """The inverse of `to_half_plane`."""
    return bilinear(system, 1, -sign, 1, sign, dt)
