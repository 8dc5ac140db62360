"""Controllers given by a formula in named parameters: PID, lead-lag, and the user's own."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import Parametrization
from ctrlbmi.problem.blocks.scales import Scale
from ctrlbmi.runtime.arrays import Array

COMPLEX_STEP = 1e-30
TIME_CONSTANTS = ("tf", "lead", "lag")


class Formula(Parametrization):
    """Named arrays, each within a range. Time constants are searched on a log scale.

    `_build` takes a leading axis and complex numbers, so that one call differentiates it.
    """

    def __init__(self, ranges: Mapping[str, Array], dt: float) -> None:
        self.dt, self._shapes = dt, {name: bounds.shape[1:] for name, bounds in ranges.items()}
        self.ranges = ranges
        self._box = np.hstack([bounds.reshape(2, -1) for bounds in ranges.values()])
        sizes = [bounds[0].size for bounds in ranges.values()]
        self._spans = dict(
            zip(ranges, map(slice, np.cumsum([0, *sizes]), np.cumsum(sizes)), strict=False)
        )
        self._free = self._box[0] < self._box[1]
        self._logarithmic = np.repeat([name in TIME_CONSTANTS for name in ranges], sizes)[
            self._free
        ]
        self.lower, self.upper = (self._to_theta(side) for side in self._box)

    @abstractmethod
    def _build(self, values: dict[str, Array]) -> Array:
        """The controller's matrix."""

    @abstractmethod
    def _guess(self, scale: Scale, rng: np.random.Generator | None) -> dict[str, Any]:
        """Values that suit a scale: their sizes, or with `rng` a random draw."""

    def matrix(self, theta: Array) -> Array:
        return self._build(self._values(theta[None]))[0]

    def pull_back(self, theta: Array, gradient: Any) -> Array:
        probes = theta + 1j * COMPLEX_STEP * np.eye(len(theta))
        slopes = self._build(self._values(probes)).imag.reshape(len(theta), gradient.size)
        return slopes @ gradient.ravel() / COMPLEX_STEP

    def typical(self, scale: Scale) -> Array:
        return np.where(self._logarithmic, 1.0, self._flat(self._guess(scale, None))[self._free])

    def sample(self, scale: Scale, rng: np.random.Generator) -> Array:
        return np.clip(self._to_theta(self._flat(self._guess(scale, rng))), self.lower, self.upper)

    def named(self, theta: Array) -> dict[str, Any]:
        values = {name: value[0] for name, value in self._values(theta[None]).items()}
        return {name: value.item() if value.size == 1 else value for name, value in values.items()}

    def from_named(self, values: Mapping[str, Any]) -> Array | None:
        return self._to_theta(self._flat(values)) if set(self._shapes) <= set(values) else None

    def _flat(self, values: Mapping[str, Any]) -> Array:
        parts = (
            np.broadcast_to(values[name], shape).ravel() for name, shape in self._shapes.items()
        )
        return np.concatenate(list(parts)).astype(float)

    def _to_theta(self, flat: Array) -> Array:
        theta = flat[self._free]
        return np.where(self._logarithmic, np.log(np.maximum(theta, 1e-30)), theta)

    def _values(self, thetas: Array) -> dict[str, Array]:
        flat = np.empty((len(thetas), len(self._free)), thetas.dtype)
        flat[:] = self._box[0]
        flat[:, self._free] = np.where(
            self._logarithmic, np.exp(thetas * self._logarithmic), thetas
        )
        if flat.dtype == float:  # exp(log(bound)) may round to the wrong side
            flat = np.minimum(np.maximum(flat, self._box[0]), self._box[1])
        return {
            name: flat[:, span].reshape(len(flat), *self._shapes[name])
            for name, span in self._spans.items()
        }

    def _derivative(self, tf: Array) -> tuple[Array, Array, Array]:
        """The pole, residue and feedthrough of ``s / (tf s + 1)``."""
        if not self.dt:
            return -1 / tf, -1 / tf**2, 1 / tf
        return tf / (tf + self.dt), -self.dt / (tf + self.dt) ** 2, 1 / (tf + self.dt)


def _random_gains(scale: Scale, rng: np.random.Generator) -> Array:
    """Near negative feedback of unit loop gain, or, one time in three, anything of that size."""
    noise = scale.gains * rng.normal(size=scale.gains.shape)
    inverse = -np.linalg.pinv(scale.response, rtol=1e-3).real
    size = np.abs(inverse / scale.gains).max()
    if size == 0 or rng.random() < 1 / 3:
        return noise * 10 ** rng.uniform(-1, 0.5)
    return (inverse / size + 0.1 * noise) * 10 ** rng.uniform(-1, 0.5)


class PidFormula(Formula):
    """``kp + ki / s + kd s / (tf s + 1)``, with no more states than the nonzero gains need."""

    def __init__(self, ranges: Mapping[str, Array], dt: float) -> None:
        super().__init__(ranges, dt)
        self.states = {}  # for each term: whether its states sit at the outputs, and at which
        for name in ranges.keys() & {"ki", "kd"}:
            used = np.abs(ranges[name]).max(axis=0) > 0
            rows, columns = np.flatnonzero(used.any(axis=1)), np.flatnonzero(used.any(axis=0))
            self.states[name] = (True, rows) if len(rows) <= len(columns) else (False, columns)
        self.order = sum(len(signals) for _, signals in self.states.values())
        self.integrators = len(self.states["ki"][1]) if "ki" in ranges else 0  # the first states
        self.has_free_filter = self.order > self.integrators and bool(np.ptp(ranges["tf"]))

    def _build(self, values: dict[str, Array]) -> Array:
        k, kp = self.order, values["kp"]
        M = np.zeros((len(kp), k + kp.shape[1], k + kp.shape[2]), kp.dtype)
        M[:, k:, k:] = kp
        terms: dict[str, tuple[Any, Array]] = {}
        if "ki" in values:
            terms["ki"] = (1.0 if self.dt else 0.0), values["ki"] * (self.dt or 1)
        if "kd" in values:
            pole, residue, direct = self._derivative(values["tf"][:, None, None])
            terms["kd"] = pole[:, 0], values["kd"] * residue
            M[:, k:, k:] += values["kd"] * direct
        start = 0
        for name, (pole, gains) in terms.items():
            at_outputs, signals = self.states[name]
            states = start + np.arange(len(signals))
            M[:, states, states] = pole
            if at_outputs:
                M[:, states, k:], M[:, k + signals, states] = gains[:, signals], 1
            else:
                M[:, k:, states], M[:, states, k + signals] = gains[:, :, signals], 1
            start += len(signals)
        return M

    def revived(self, theta: Array, scale: Scale, rng: np.random.Generator) -> Array | None:
        """A filter slower than the integral action makes the derivative a second kp: a trap."""
        values = self.named(theta)
        if "tf" not in values:
            return None
        kp = values["kp"] + values["kd"] / (values["tf"] + self.dt)
        integral_time = np.abs(kp).max() / (np.abs(values["ki"]).max() + 1e-100)
        if values["tf"] < 0.5 * min(integral_time, 3 / scale.omega):
            return None
        tf = min(1 / scale.omega, integral_time) * 10 ** rng.uniform(-2, -1)
        return self.from_named(values | {"kp": kp, "kd": 0.0, "tf": tf})

    def _guess(self, scale: Scale, rng: np.random.Generator | None) -> dict[str, Any]:
        kp = scale.gains if rng is None else _random_gains(scale, rng)
        slow, lead, fast = (0.1, 0.3, 0.1) if rng is None else 10 ** rng.uniform(-1.7, [0, 0.3, 0])
        omega = scale.omega
        return {"kp": kp, "ki": kp * omega * slow, "kd": kp * lead / omega, "tf": fast / omega}


class LeadLagFormula(Formula):
    """``gain (lead s + 1) / (lag s + 1)`` on the diagonal."""

    def __init__(self, ranges: Mapping[str, Array], dt: float) -> None:
        super().__init__(ranges, dt)
        self.order = ranges["gain"].shape[1]

    def _build(self, values: dict[str, Array]) -> Array:
        gain, k, i = values["gain"], self.order, np.arange(self.order)
        pole, residue, direct = self._derivative(values["lag"])
        kd = gain * (values["lead"] - values["lag"])
        M = np.zeros((len(gain), 2 * k, 2 * k), gain.dtype)
        M[:, i, i], M[:, i, k + i] = pole, kd * residue
        M[:, k + i, i], M[:, k + i, k + i] = 1, gain + kd * direct
        return M

    def _guess(self, scale: Scale, rng: np.random.Generator | None) -> dict[str, Any]:
        gains = scale.gains if rng is None else _random_gains(scale, rng)
        lead, lag = np.ones(2) if rng is None else 10 ** rng.uniform(-1.3, 1, (2, self.order))
        return {"gain": np.diag(gains), "lead": lead / scale.omega, "lag": lag / scale.omega}


class UserFormula(Parametrization):
    """A matrix of expressions in parameters."""

    def __init__(self, system: System, dt: float) -> None:
        from ctrlbmi.models.parameters import Evaluator, parameters_in

        parameters = parameters_in(system.matrix.flat)
        self.order, self.dt = system.order, dt
        self._names = [parameter.name for parameter in parameters]
        self._evaluator = Evaluator(system.matrix, parameters)
        self.lower = np.array([parameter.lower for parameter in parameters])
        self.upper = np.array([parameter.upper for parameter in parameters])

    def matrix(self, theta: Array) -> Array:
        return self._evaluator(theta)

    def pull_back(self, theta: Array, gradient: Any) -> Array:
        return self._evaluator.pull_back(theta, gradient)

    def typical(self, scale: Scale) -> Array:
        return (self.upper - self.lower) / 100

    def sample(self, scale: Scale, rng: np.random.Generator) -> Array:
        """Uniform in the box, drawn towards zero by up to three decades: bounds are often loose."""
        anchor = np.clip(0, self.lower, self.upper)
        shrink = 10 ** -(3 * rng.random() * rng.random(len(anchor)))
        return anchor + (rng.uniform(self.lower, self.upper) - anchor) * shrink

    def named(self, theta: Array) -> dict[str, Any]:
        return dict(zip(self._names, theta.tolist(), strict=True))

    def from_named(self, values: Mapping[str, Any]) -> Array | None:
        known = set(self._names) <= set(values)
        return np.array([values[name] for name in self._names], float) if known else None
