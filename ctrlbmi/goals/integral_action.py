"""The objective of `pidtune`."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ctrlbmi.problem.criteria.criterion import Criterion, Evidence
from ctrlbmi.problem.evaluation.iterate import Iterate, Term
from ctrlbmi.problem.goal import Access, Goal
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array, real_array

Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True, repr=False)
class IntegralAction(Goal):
    """The norm of the inverse of ``G(0) Ki``, where the one block is a PID controller.

    `gains` has G(0) for each model, and the controller's first `integrators` states give Ki.
    """

    gains: tuple[Matrix, ...]
    integrators: int

    def _check(self) -> None:
        gains = real_array("gains", self.gains).tolist()
        self._checked(gains=tuple(tuple(map(tuple, gain)) for gain in gains))

    def _criteria(self, diagram: Access) -> list[Criterion]:
        return [_InverseGain(gains=np.array(self.gains), integrators=self.integrators)]

    def __repr__(self) -> str:
        return "integrated error"


@dataclass(frozen=True, kw_only=True, eq=False)
class _InverseGain(Criterion):
    name = "integrated error"
    on_loops: ClassVar[bool] = False
    honours_delays: ClassVar[bool] = True
    gains: Array
    integrators: int

    def terms(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        k, n, period = self.integrators, at.order, at.dt or 1
        B, C = at.K[:k, n:], at.K[n:, :k]

        def term(gain: Array) -> Term:
            U, values, Vt = np.linalg.svd(gain @ C @ B / period, full_matrices=False)
            powers = (values[-1] / values) ** sharpness
            exact = -math.log(values[-1] * self.limit) if values[-1] > 0 else math.inf

            def gradient() -> Array:
                G, in_ki = np.zeros(at.K.shape), -gain.T @ (U * powers / values) @ Vt / powers.sum()
                G[:k, n:], G[n:, :k] = C.T @ in_ki / period, in_ki @ B.T / period
                return G

            return Term(exact + math.log(powers.sum()) / sharpness, exact, gradient)

        return list(map(term, self.gains))

    def measure(self, evidence: Evidence) -> list[Enclosure]:
        K, k, found = evidence.K, self.integrators, []
        ki = K.C[:, :k] @ K.B[:k] / (K.dt or 1)  # one of the two factors only selects
        for gain in self.gains:
            least = float(np.linalg.svd(gain @ ki, compute_uv=False)[-1])
            error = 8 * ki.size * np.finfo(float).eps * float(np.linalg.norm(abs(gain) @ abs(ki)))
            found.append(
                Enclosure(1 / least, 1 / (least - error))
                if least > error
                else Enclosure(math.inf, math.inf)
            )
        return found
