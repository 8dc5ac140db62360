"""Controllers that hold a weight's boundary poles exactly, as a finite weighted norm requires.

This is the internal model principle (Francis and Wonham). A search sees those poles moved just
inside, so its controllers hold the model only nearly.
"""

import contextlib
import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq_poly
from scipy.linalg import block_diag, lstsq, qr

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.analysis.checked_loop import ALWAYS_EXACT
from ctrlbmi.analysis.poles import describe_modes
from ctrlbmi.models.balancing import transformed
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.system import System
from ctrlbmi.models.weighted import has_boundary_poles
from ctrlbmi.models.weights import boundary_factors, section
from ctrlbmi.problem.blocks.parametrization import FreeEntries
from ctrlbmi.proofs.given import Given, LoopShaping, MixedSensitivity, exactly, is_rounded
from ctrlbmi.proofs.polynomials import roots
from ctrlbmi.proofs.rational import unreachable_polynomial
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InfeasibleError

Factors = list[list[fmpq_poly]]  # for each signal


@dataclass(frozen=True)
class InternalModel:
    """The first states of a controller obey ``dx = A x + on_error e + on_control u``.

    With `dual`, that holds of the transposed controller.
    """

    A: Array
    on_error: Array
    on_control: Array
    dual: bool = False

    def imposed_on(self, K: System) -> System | None:
        """A controller near K that holds the model exactly, if K has the states for it."""
        if K.order >= len(self.A):
            with contextlib.suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
                return _transposed(self._imposed(_transposed(K))) if self.dual else self._imposed(K)
        return None

    def pinned(self, tunable: FreeEntries) -> FreeEntries | None:
        """The form with the model's entries fixed, if it allows them."""
        r, n = len(self.A), tunable.order
        if r > n or self.on_control.any():
            return None
        low, high = (side.copy() for side in tunable.box)
        below, above = (side.T if self.dual else side for side in (low, high))
        ends, signals = np.nonzero(self.on_error)
        states: list[int] = []  # a mask lets each state read only some of the signals
        for signal in signals[np.searchsorted(ends, np.arange(r))]:
            able = [k for k in range(n) if k not in states and above[k, n + signal] > 0]
            if not able:
                return None
            states.append(able[0])
        rows = np.hstack([np.zeros((r, n)), self.on_error])
        rows[:, states] = self.A
        if np.any((rows < below[states]) | (rows > above[states])):
            return None
        below[states] = above[states] = rows
        return FreeEntries(n, tunable.dt, low, high, tunable.cancel)

    def _imposed(self, K: System) -> System:
        """Find the combinations T x that come nearest to the model, and make them states."""
        r, n = len(self.A), K.order
        I, origin = np.eye(r), bool(K.dt)
        rates = abs(np.linalg.eigvals(K.A) - origin)
        weight = (max(np.median(rates), 1e4 * rates.min()) or 1.0) / (np.linalg.norm(K.B) or 1.0)
        left = np.vstack(
            [np.kron(I, K.A.T) - np.kron(self.A, np.eye(n)), weight * np.kron(I, K.B.T)]
        )
        drive = self.on_error + self.on_control @ K.D
        right = np.r_[(self.on_control @ K.C).ravel(), weight * drive.ravel()]
        T = lstsq(left, right, cond=1e-17)[0].reshape(r, n)
        lengths = np.linalg.norm(T, axis=1, keepdims=True)
        others = np.sort(qr(T / lengths, mode="r", pivoting=True)[1][r:])
        M = transformed(K, np.linalg.inv(np.vstack([T, np.eye(n)[others]]))).matrix
        own = np.hstack([self.A, np.zeros((r, n - r)), self.on_error])
        for row, control in np.argwhere(self.on_control):  # so that the sum below is not rounded
            M[n + control] = (own[row] + M[n + control]) - own[row]
        M[:r] = own + self.on_control @ M[n:]
        return System.from_matrix(M, n, K.dt)


def internal_models(plant: Plant) -> tuple[InternalModel, ...]:
    """The whole model that a plant's weights ask for, and the parts that G may leave to K."""
    if not has_boundary_poles(plant):
        return ()
    given, (p, m) = plant._given, plant.D22.shape
    if isinstance(given, LoopShaping):
        at_input, at_output = _factors(given.w1, m, plant.dt), _factors(given.w2, p, plant.dt)
        if not any(at_output):
            return tuple(_models(at_input, [[]] * p, dual=True))
        return tuple(_models([own + _union(at_input) for own in at_output], [[]] * m))
    assert isinstance(given, MixedSensitivity)
    shared = _union(_factors(given.w3, p, plant.dt))
    controls = [_union([own, shared]) for own in _factors(given.w2, m, plant.dt)]
    return tuple(_models(_factors(given.w1, p, plant.dt), controls))


def check_internal_model(plant: Plant, channels: Sequence[Channel], order: int) -> None:
    """Raise if it is proved that no controller of this order cancels the boundary poles of w1.

    The controls must reach those modes. And the determinant of S, whose zeros are the poles of G
    and K, must vanish at them.
    """
    given = plant._given
    if not (isinstance(given, MixedSensitivity) and given.on_boundary) or is_rounded(given.G):
        return
    if plant._delayed:
        return
    if not any((len(set(c.outputs)), len(set(c.inputs))) == plant.D11.shape for c in channels):
        return
    factors = [factor for own in _factors(given.w1, plant.nmeas, plant.dt) for factor in own]
    needed = functools.reduce(operator.mul, factors, fmpq_poly([1]))
    if plant.nstates <= ALWAYS_EXACT and (blocked := _blocked(given, needed)).degree() > 0:
        raise InfeasibleError(
            f"w1 has {_described(blocked, plant.dt)}, where G has a zero or too few inputs to hold "
            "every error at zero, so no controller gives a finite norm; move the weight's poles "
            "inside the stable region"
        )
    if needed.degree() <= order:
        return
    lacking = needed // needed.gcd(exactly(given.G).A.charpoly())
    if lacking.degree() > order:
        modes = _described(lacking, plant.dt)
        raise InfeasibleError(
            f"w1 has {modes}, which G does not have exactly, so the norm is finite only if the "
            f"controller has {'them' if lacking.degree() > 1 else 'it'}; that takes order "
            f"{lacking.degree()}, not {order}. Raise the order, or move the weight's poles inside"
        )


def _blocked(given: MixedSensitivity, modes: fmpq_poly) -> fmpq_poly:
    """Those of the modes of w1 that r excites, z1 shows and u cannot reach."""
    if given.w1 is None or unreachable_polynomial(exactly(given.w1).dual).degree() > 0:
        return fmpq_poly([1])
    plant = exactly(given._replace(w2=None, w3=None))
    controls = range(exactly(given.G).D.nrows(), plant.D.ncols())
    fixed = unreachable_polynomial(plant.channel(controls, []))
    return modes.gcd(fixed // unreachable_polynomial(plant))


def _described(modes: fmpq_poly, dt: float) -> str:
    return describe_modes(np.array([complex(root) for root in roots(modes)]), dt)


def _factors(weight: Given | None, size: int, dt: float) -> Factors:
    own = boundary_factors(weight, dt) if weight else []
    return own if len(own) == size else (own or [[]])[:1] * size


def _union(signals: Factors) -> list[fmpq_poly]:
    """The least common multiple."""
    union: list[fmpq_poly] = []
    for factors in signals:
        for factor in factors:
            union += [factor] * (factors.count(factor) > union.count(factor))
    return union


def _models(errors: Factors, controls: Factors, *, dual: bool = False) -> Iterator[InternalModel]:
    """The model, and the same with ever fewer integrators, or with only those."""
    signals, seen = errors + controls, []

    def less(factors: list[fmpq_poly], dropped: int, pairs: bool) -> list[fmpq_poly]:
        real = [factor for factor in factors if factor.degree() == 1]
        return real[dropped:] + [factor for factor in factors if factor.degree() == 2 and pairs]

    for dropped in range(max(map(len, signals)) + 1):
        for pairs in (True, False):
            kept = [less(factors, dropped, pairs) for factors in signals]
            if any(kept) and kept not in seen:
                seen.append(kept)
                chains = [_chain(factors) for factors in kept]
                A, B = (block_diag(*blocks) for blocks in zip(*chains, strict=True))
                yield InternalModel(A, B[:, : len(errors)], B[:, len(errors) :], dual)


def _chain(factors: list[fmpq_poly]) -> tuple[Array, Array]:
    """A and B of one over the factors' product."""
    A = block_diag(np.zeros((0, 0)), *map(section, factors))
    A[np.eye(len(A), k=1, dtype=bool)] = 1
    return A, np.eye(len(A), 1, 1 - len(A))


def _transposed(K: System) -> System:
    return System.from_matrix(K.matrix.T, K.order, K.dt)
