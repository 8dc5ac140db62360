"""Gain and phase margins, by a disk that holds both."""

import math
from dataclasses import dataclass

import numpy as np

from ctrlbmi.analysis.response import largest_singular_values
from ctrlbmi.problem.criteria.criterion import Criterion, Evidence, Gain, decided
from ctrlbmi.problem.criteria.gains import FrequencyPeak
from ctrlbmi.problem.evaluation.frequency import Factors
from ctrlbmi.problem.goal import Access, Goal, Names, signal_names
from ctrlbmi.problem.traces import Curve, Limit, Sampled, Trace
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arguments import number
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

SWEEPS = 6  # of Osborne's scaling, which for two loops is the best after one


@dataclass(frozen=True, repr=False)
class Margins(Goal):
    """The loop stays stable under changes of gain and of phase at a signal.

    The value is the balanced disk that holds these changes, over the loop's disk margin. With
    several signals, it holds for changes in all of them at once.

    Parameters
    ----------
    at : name or list of names
    gain_db : float, optional
        The change of gain, up and down, in decibels.
    phase_deg : float, optional
        The change of phase, in degrees.
    opened, models : list, optional
        The signals that are cut while the goal is judged, and the models that it is for.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> G, C = cb.tf(1, [1, 2, 1], outputs="y"), cb.Tunable("C", cb.PI(), outputs="u")
    >>> loop = cb.feedback(G * C).named(inputs="r")
    >>> margins = cb.goals.Margins("u", gain_db=6, phase_deg=60)
    >>> cb.tune(loop, [cb.goals.LoopShape("y", 2)], [margins]).margins.phase_deg > 60
    True
    """

    at: Names
    gain_db: float = 0.0
    phase_deg: float = 0.0

    def _check(self) -> None:
        self._checked(
            at=signal_names("at", self.at),
            gain_db=number("gain_db", 0 if self.gain_db is None else self.gain_db, least=0),
            phase_deg=number(
                "phase_deg", 0 if self.phase_deg is None else self.phase_deg, least=0, most=179
            ),
        )
        if not (self.gain_db or self.phase_deg):
            raise InputError("Margins needs gain_db or phase_deg")

    def _criteria(self, diagram: Access) -> list[Criterion]:
        for_gain = 2 * math.tanh(self.gain_db * math.log(10) / 40)  # 2 (g - 1) / (g + 1)
        disk = max(for_gain, 2 * math.tan(math.radians(self.phase_deg) / 2))
        path = diagram.loop_at(self.at)
        return [
            InverseDisk(view=path.view, inputs=path.inputs, outputs=path.outputs, limit=1 / disk)
        ]


@dataclass(frozen=True, kw_only=True)
class InverseDisk(FrequencyPeak):
    """The peak of mu(S - I / 2), with a complex block for each loop."""

    name = "inverse disk margin"

    @property
    def as_gain(self) -> Gain | None:
        return Gain(offset=0.5) if len(self.inputs) == 1 else None

    def scaled(self, s: Array, T: Array) -> tuple[Array, Factors]:
        size = T.shape[1]
        M, scales = T - np.eye(size) / 2, np.ones(T.shape[:2])
        squares = (abs(M) ** 2 + 1e-24 * abs(M).max() ** 2) * (1 - np.eye(size))
        for k in list(range(1, size)) if size < 3 else list(range(size)) * SWEEPS:
            row, column = (squares[:, k] / scales**2).sum(1), (squares[:, :, k] * scales**2).sum(1)
            scales[:, k] = (column / row) ** 0.25
        return M * (scales[:, :, None] / scales[:, None, :]), (scales, 1 / scales)

    def measure(self, evidence: Evidence) -> list[Enclosure]:
        loops = evidence.loops(self.view)
        return [decided(loop.disk(self.inputs, self.outputs), "a disk margin") for loop in loops]

    def trace(self, loop: Sampled) -> Trace:
        omega, S = loop.response(self.inputs, self.outputs)
        sizes = np.maximum(largest_singular_values(self.scaled(1j * omega, S)[0]), 1e-100)
        curve, least = Curve(omega, 1 / sizes, "disk margin"), 1 / self.limit
        needed = Limit(omega[[0, -1]], np.full(2, least), f"at least {least:.4g}", is_floor=True)
        return Trace("frequency", [curve], [needed], sizes.max() / self.limit, "size of the disk")
