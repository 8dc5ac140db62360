"""A parametric plant with the set of its admissible parameters."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from ctrlbmi.models.blocks import PLANT
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.parameters import Evaluator, parameters_in
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.rational import check_denominators, slacks_of
from ctrlbmi.models.realization import check_certain
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array

INSIDE = 1e-9  # searches stay this far inside each constraint, relative to its range on the box


class Family:
    """Points are vectors of parameter values, in the order of `parameters`."""

    def __init__(self, plant: Plant, constraints: Any) -> None:
        check_certain(plant._uncertainties, "the plant")
        self.plant, self.slacks = plant, slacks_of(constraints)
        self.symbolic = GeneralizedPlant.from_blocks(
            **{k: getattr(plant, k) for k in PLANT}, dt=plant.dt
        )
        entries = [*self.symbolic.system.matrix.flat, *self.slacks]
        self.parameters = parameters_in(entries)
        check_denominators(entries)
        self.lower = np.array([parameter.lower for parameter in self.parameters])
        self.upper = np.array([parameter.upper for parameter in self.parameters])
        self.matrix = Evaluator(self.symbolic.system.matrix, self.parameters)
        self._slacks = Evaluator(np.array(self.slacks, object), self.parameters)
        samples = np.random.default_rng(0).uniform(self.lower, self.upper, (20, len(self.lower)))
        ranges = np.ptp([self._slacks(point) for point in samples], axis=0)
        self._ranges = np.where(ranges > 0, ranges, 1)

    def generalized_at(self, point: Array) -> GeneralizedPlant:
        """The plant at a point, quickly."""
        system = System.from_matrix(self.matrix(point), self.plant.nstates, self.plant.dt)
        return GeneralizedPlant(system, self.plant.nmeas, self.plant.ncon)

    def named(self, point: Array) -> dict[str, float]:
        """A point's values by name."""
        return {p.name: float(value) for p, value in zip(self.parameters, point, strict=True)}

    def plant_at(self, point: Array) -> Plant:
        """The plant at a point, exactly as the user would get it."""
        values = self.named(point)
        return self.plant.at(**{p.name: values[p.name] for p in self.plant.parameters})

    def room(self, point: Array) -> Array:
        """How far inside each constraint a point is, relative to that constraint's range."""
        return self._slacks(point) / self._ranges

    def room_gradient(self, point: Array, index: int) -> Array:
        """The gradient of one entry of `room`."""
        return self._slacks.pull_back(point, np.eye(len(self._ranges))[index] / self._ranges)

    def admits(self, point: Array) -> bool:
        """Whether a point of the box meets the constraints, to rounding."""
        return bool(np.all(self.room(point) >= -1e-12))

    def minimize(
        self, function: Any, start: Array, accuracy: float, step: float = 1e-7
    ) -> Array | None:
        """A local minimum of a smooth function over the admissible points, by SLSQP."""
        widths = self.upper - self.lower

        def point(t: Array) -> Array:
            return np.clip(self.lower + widths * t, self.lower, self.upper)

        for margin in (INSIDE, 0.0):  # a set may have no interior
            inside = {"type": "ineq", "fun": lambda t, margin=margin: self.room(point(t)) - margin}
            found = minimize(
                lambda t: function(point(t)),
                (start - self.lower) / np.where(widths > 0, widths, 1),
                method="SLSQP",
                bounds=[(0, 1)] * len(start),
                constraints=[inside] if self.slacks else [],
                options={"ftol": accuracy, "eps": step, "maxiter": 60},
            )
            if self.admits(point(found.x)):
                return point(found.x)
            if accuracy > 1e-12 and (nearest := self.nearest(point(found.x))) is not None:
                return nearest
        return None

    def nearest(self, point: Array) -> Array | None:
        """An admissible point close to this one."""
        if self.admits(point):
            return point
        widths = np.maximum(self.upper - self.lower, 1e-300)
        return self.minimize(lambda other: np.sum(((other - point) / widths) ** 2), point, 1e-13)
