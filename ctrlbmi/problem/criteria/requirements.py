"""The criteria that a design must meet, and what the methods can read from them."""

import math
from collections.abc import Iterable, Sequence

from ctrlbmi.analysis.channels import NORM_NAMES, Channel
from ctrlbmi.problem.criteria.criterion import Check, Criterion
from ctrlbmi.problem.criteria.norms import Norm
from ctrlbmi.problem.criteria.poles import Damping, Decay, PoleMagnitude, StableController


class Requirements(tuple[Criterion, ...]):
    """Hard criteria."""

    @classmethod
    def of(
        cls,
        decay: float = 0.0,
        damping: float = 0.0,
        max_pole: float = math.inf,
        limits: Iterable[tuple[Channel, float]] = (),
        stable_controller: bool = False,
    ) -> "Requirements":
        """Those of a design function's keywords."""
        criteria: list[Criterion] = [Decay(limit=decay)] if decay else []
        criteria += [Damping(limit=damping)] if damping else []
        criteria += [PoleMagnitude(limit=max_pole)] if max_pole < math.inf else []
        criteria += [StableController()] if stable_controller else []
        return cls([*criteria, *(Norm(channel=channel, limit=level) for channel, level in limits)])

    @classmethod
    def behind(cls, checks: Sequence[Check], channels: Sequence[Channel]) -> "Requirements":
        """The requirements that some checks are of; `channels` belong to their norms."""
        limits = {check.name: float(check.limit) for check in checks}
        levels = [c.limit for c in checks if c.name.startswith(tuple(NORM_NAMES.values()))]
        return cls.of(
            limits.get(Decay.name, 0.0),
            limits.get(Damping.name, 0.0),
            limits.get(PoleMagnitude.name, math.inf),
            zip(channels, map(float, levels), strict=True),
            StableController.name in limits,
        )

    def tightened(self, factor: float) -> "Requirements":
        """With room to spare on the loops, for the members of a set that are not among them."""
        return Requirements(each.tightened(factor) if each.on_loops else each for each in self)

    @property
    def decay(self) -> float:
        """The rate at which every mode must decay."""
        return max((each.limit for each in self if isinstance(each, Decay)), default=0.0)

    @property
    def max_pole(self) -> float:
        """The largest magnitude that a pole may have."""
        limits = (each.limit for each in self if isinstance(each, PoleMagnitude))
        return min(limits, default=math.inf)

    @property
    def norms(self) -> list[Norm]:
        """The limits on channels."""
        return [each for each in self if isinstance(each, Norm)]

    @property
    def beyond_decay(self) -> "Requirements":
        """All that is asked but a decay rate."""
        return Requirements(each for each in self if not isinstance(each, Decay))

    @property
    def on_poles(self) -> bool:
        """Whether anything is asked of the loops' poles."""
        return any(isinstance(each, Decay | Damping | PoleMagnitude) for each in self)
