"""The objective of `pidtune`, and the limit that keeps it meaningful."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ctrlbmi.models.system import System
from ctrlbmi.problem.criteria.criterion import Criterion, Evidence, known
from ctrlbmi.problem.evaluation.iterate import Iterate, Term, plain
from ctrlbmi.problem.goal import Access, Goal
from ctrlbmi.proofs.arithmetic import nearest_floats
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InfeasibleError


@dataclass(frozen=True, repr=False)
class IntegralAction(Goal):
    """The norm of the inverse of ``G(0) Ki``, for one PID block from e to u and G from u to y.

    With one signal, or if a plant integrates, it is that of Ki alone.
    """

    _is_on_loops: ClassVar[bool] = False

    def _check(self) -> None:
        """It has no fields."""

    def _criteria(self, diagram: Access) -> list[Criterion]:
        plants = diagram.open_loop("u", "y")
        shape = plants[0].system.D.nrows(), plants[0].system.D.ncols()
        gains = list(map(_steady_gain, plants))
        is_plain = shape == (1, 1) or any(gain is None for gain in gains)
        return [InverseGain(gains=np.array([np.eye(*shape)] * len(gains) if is_plain else gains))]

    def __repr__(self) -> str:
        return "integrated error"


@dataclass(frozen=True, kw_only=True, eq=False)
class InverseGain(Criterion):
    """The norm of the inverse of Ki times each model's matrix in `gains`."""

    name = "integrated error"
    on_loops: ClassVar[bool] = False
    honours_delays: ClassVar[bool] = True
    gains: Array

    def terms(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        n, period = at.order, at.dt or 1
        k = _integrators(at.K[:n, :n], at.dt)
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
        K, k, found = evidence.K, _integrators(evidence.K.A, evidence.K.dt), []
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


@dataclass(frozen=True, repr=False)
class FilterTime(Goal):
    """The derivative's filter is no slower than the integral time, ``|kp + kd / tf| / |ki|``.

    A slower one acts as a second integrator, and lets ki grow without end while kp and kd cancel.
    """

    _is_on_loops: ClassVar[bool] = False

    def _check(self) -> None:
        """It has no fields."""

    def _criteria(self, diagram: Access) -> list[Criterion]:
        return [FilterRatio()]

    def __repr__(self) -> str:
        return "tf within the integral time"


@dataclass(frozen=True, kw_only=True)
class FilterRatio(Criterion):
    """The filter's time constant over the integral time."""

    name = "filter time"
    on_loops: ClassVar[bool] = False
    honours_delays: ClassVar[bool] = True

    def terms(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        K = System.from_matrix(at.K, at.order, at.dt)
        k, n, G = _integrators(K.A, K.dt), K.order, np.zeros(at.K.shape)
        ki, pole = K.C[:, :k] @ K.B[:k], K.A[-1, -1]
        in_ki = ki / np.vdot(ki, ki)
        G[:k, n:], G[n:, :k] = K.C[:, :k].T @ in_ki, in_ki @ K.B[:k].T
        G[n:, n:], G[n - 1, n - 1] = (
            -K.D / np.vdot(K.D, K.D),
            1 / (pole * (1 - pole) if K.dt else -pole),
        )
        return [plain(math.log(max(_filter_ratio(K), 1e-300) / self.limit), lambda: G)]

    def measure(self, evidence: Evidence) -> list[Enclosure]:
        return [known(_filter_ratio(evidence.K))]


def _filter_ratio(K: System) -> float:
    k, pole = _integrators(K.A, K.dt), K.A[-1, -1]
    time = pole / (1 - pole) if K.dt else -1 / pole  # in samples if discrete, as ki is there
    return float(time * np.linalg.norm(K.C[:, :k] @ K.B[:k]) / np.linalg.norm(K.D))


def _integrators(A: Array, dt: float) -> int:
    """How many of a PID's states integrate. They come first."""
    return int(np.sum(np.diag(A) == bool(dt)))


def _steady_gain(plant: Delayed) -> Array | None:
    (A, B, C, D), delays, dt = plant
    pencil = -A
    for k, delay in enumerate(delays):
        pencil[k, k] += int(bool(delay or dt))
    if pencil.det() == 0:
        return None
    gain = D + C * pencil.solve(B) if delays else D
    if gain.rank() < gain.nrows():
        state = "zero" if gain.nrows() == 1 else "singular"
        raise InfeasibleError(
            f"G(0) is {state}, so no controller with integral action on every error stabilizes G"
        )
    return nearest_floats(gain)
