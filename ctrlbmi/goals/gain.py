"""A limit on the gain between signals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlbmi.models.system import describe_time_base, same_time_base
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.criteria.gains import PeakGain
from ctrlbmi.problem.goal import Access, Goal, Names, Path, signal_names
from ctrlbmi.problem.magnitudes import Profile, read_limit
from ctrlbmi.runtime.arguments import number
from ctrlbmi.runtime.errors import InputError


@dataclass(frozen=True, repr=False)
class Gain(Goal):
    """The peak over frequency of the gain from `inputs` to `outputs`, over `limit`.

    Parameters
    ----------
    inputs, outputs : name or list of names
        With several, the gain is the largest singular value.
    limit : float or system
        A number, or a SISO system whose magnitude is the limit. That may be improper or hold
        integrators. A continuous one is taken at s = j omega for a sampled loop too.
    band : (float, float), optional
        The frequencies that count, in radians per unit of time.
    opened, models : list, optional
        The signals that are cut while the goal is judged, and the models that it is for.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> G, C = cb.tf(1, [1, 2, 1], outputs="y"), cb.Tunable("C", cb.PI(), outputs="u")
    >>> loop = cb.feedback(G * C).named(inputs="r")
    >>> load = cb.goals.Gain("u", "y", cb.tf([1, 0], [1, 1]))  # a load is rejected at 1 rad/s
    >>> cb.tune(loop, soft=[load], hard=[cb.goals.Gain("r", "u", 5)]).value < 1
    True
    """

    inputs: Names
    outputs: Names
    limit: Any
    band: tuple[float, float] | None = None

    def _check(self) -> None:
        self._checked(
            inputs=signal_names("inputs", self.inputs),
            outputs=signal_names("outputs", self.outputs),
            limit=read_limit("limit", self.limit),
            band=None if self.band is None else _band(self.band),
        )

    def _criteria(self, diagram: Access) -> list[Criterion]:
        return [
            limited(diagram.path(self.inputs, self.outputs), self.limit, diagram.dt, band=self.band)
        ]


def limited(
    path: Path,
    limit: float | Profile,
    dt: float,
    label: str = "gain",
    band: tuple[float, float] | None = None,
) -> PeakGain:
    """The criterion that a path's gain stays under a limit."""
    profile = limit if isinstance(limit, Profile) else None
    if profile and profile.dt and not same_time_base(profile.dt, dt):
        raise InputError(
            f"the limit is {describe_time_base(profile.dt)}, "
            f"but the loop is {describe_time_base(dt)}"
        )
    if band and band[0] * dt > math.pi:
        raise InputError(f"band starts above the Nyquist frequency {math.pi / dt:g}")
    return PeakGain(
        view=path.view,
        inputs=path.inputs,
        outputs=path.outputs,
        limit=1.0 if isinstance(limit, Profile) else limit,
        profile=Profile(profile.num, profile.den, dt) if profile and profile.dt else profile,
        band=band or (0.0, math.inf),
        label=label,
    )


def _band(value: Any) -> tuple[float, float]:
    if np.array(value, object).shape != (2,):
        raise InputError(f"band must be (lowest, highest) frequency, not {value!r}")
    low = number("the lowest frequency of band", value[0], least=0)
    return low, number("the highest frequency of band", value[1], above=low, finite=False)
