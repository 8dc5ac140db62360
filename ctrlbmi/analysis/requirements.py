"""What a loop must satisfy beside the objective, and the check that it does."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.norms import float_h2_norm, peak_gain
from ctrlbmi.analysis.poles import continuous_poles, damping_ratios
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array

NORM_NAMES = {"hinf": "H-infinity norm", "h2": "H2 norm"}
ACTIVE = 0.01  # a constraint within this share of its limit is called active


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


class Check(NamedTuple):
    """One constraint of a design: its `name`, the loop's `value`, and the `limit`."""

    name: str
    value: float
    limit: float
    is_floor: bool

    @property
    def met(self) -> bool:
        """Whether the value is on the right side of the limit."""
        return self.value >= self.limit if self.is_floor else self.value <= self.limit

    @property
    def active(self) -> bool:
        """Whether the value is within 1% of the limit."""
        return abs(self.value - self.limit) <= ACTIVE * abs(self.limit)

    def __str__(self) -> str:
        side = "least" if self.is_floor else "most"
        return f"{self.name} {self.value:.5g}, at {side} {self.limit:.5g}"


@dataclass(frozen=True)
class Requirements:
    """Limits on the poles, on the norms of channels, and on the controller's own poles."""

    decay: float = 0.0
    damping: float = 0.0
    max_pole: float = np.inf
    limits: tuple[tuple[Channel, float], ...] = ()
    stable_controller: bool = False

    @classmethod
    def behind(cls, checks: Sequence[Check], channels: Sequence[Channel]) -> "Requirements":
        """The requirements that some checks are of; `channels` belong to their norms."""
        limits = {check.name: float(check.limit) for check in checks}
        levels = [c.limit for c in checks if c.name.startswith(tuple(NORM_NAMES.values()))]
        return cls(
            limits.get("decay rate", 0.0),
            limits.get("damping", 0.0),
            limits.get("pole magnitude", np.inf),
            tuple(zip(channels, map(float, levels), strict=True)),
            "controller's decay rate" in limits,
        )

    @property
    def beyond_decay(self) -> bool:
        """Whether anything is asked but a decay rate."""
        return self != Requirements(self.decay)

    @property
    def on_poles(self) -> bool:
        """Whether anything is asked of the loops' poles."""
        return bool(self.decay or self.damping or np.isfinite(self.max_pole))

    def checks(
        self, poles: Array, own_poles: Array, dt: float, norm: Callable[[Channel], float]
    ) -> list[Check]:
        """Each requirement, from the poles of stable loops and of the controller, and the norms."""
        rates = continuous_poles(poles, dt)
        checks = []
        if self.decay:
            checks.append(Check("decay rate", _slowest(rates), self.decay, True))
        if self.damping:
            least = damping_ratios(poles, dt).min(initial=1)
            checks.append(Check("damping", float(least), self.damping, True))
        if np.isfinite(self.max_pole):
            fastest = np.abs(rates).max(initial=0)
            checks.append(Check("pole magnitude", float(fastest), self.max_pole, False))
        if self.stable_controller:
            own = continuous_poles(own_poles, dt)
            rounding = 1e-12 * np.abs(own).max(initial=1e-100)
            checks.append(Check("controller's decay rate", _slowest(own), rounding, True))
        for channel, level in self.limits:
            name = NORM_NAMES[channel.norm] + channel.label
            checks.append(Check(name, norm(channel), level, False))
        return checks


def _slowest(rates: Array) -> float:
    return float(-rates.real.max(initial=-np.inf))
