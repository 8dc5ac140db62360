"""Descent on a controller and the plant's parameters together."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlbmi.methods.nonsmooth.cost import Cost, Pieces
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import Parametrization
from ctrlbmi.problem.blocks.scales import Scale
from ctrlbmi.problem.evaluation.loop import Loop
from ctrlbmi.runtime.arrays import Array

if TYPE_CHECKING:
    from ctrlbmi.models.family import Family


class JointForm(Parametrization):
    """A controller's parameters, followed by the plant's. `home` is an admissible point."""

    def __init__(self, parametrization: Parametrization, family: "Family", home: Array) -> None:
        self.parametrization, self.family, self.home = parametrization, family, home
        self.order, self.dt, self.cut = (
            parametrization.order,
            parametrization.dt,
            len(parametrization.lower),
        )
        self.lower, self.upper = (
            np.r_[parametrization.lower, family.lower],
            np.r_[parametrization.upper, family.upper],
        )

    def matrix(self, theta: Array) -> Array:
        return self.parametrization.matrix(theta[: self.cut])

    def pull_back(self, theta: Array, gradient: Any) -> Array:
        return np.r_[self.parametrization.pull_back(theta[: self.cut], gradient), 0 * self.home]

    def typical(self, scale: Scale) -> Array:
        return np.r_[
            self.parametrization.typical(scale), (self.family.upper - self.family.lower) / 3
        ]

    def sample(self, scale: Scale, rng: np.random.Generator) -> Array:
        point = self.family.nearest(rng.uniform(self.family.lower, self.family.upper))
        return np.r_[self.parametrization.sample(scale, rng), self.home if point is None else point]

    def fit(self, K: System, scale: Scale, rng: np.random.Generator) -> Array | None:
        theta = self.parametrization.fit(K, scale, rng)
        return None if theta is None else np.r_[theta, self.home]

    def named(self, theta: Array) -> dict[str, Any]:
        return self.family.named(theta[self.cut :]) | self.parametrization.named(theta[: self.cut])


class JointCost(Cost):
    """The merit of a `JointForm`, with the constraints on the plant's parameters as penalties."""

    parametrization: JointForm

    def _loops(self, theta: Array) -> Sequence[Loop]:
        plant = self.parametrization.family.generalized_at(
            theta[self.parametrization.cut :]
        ).augmented(self.parametrization.order)
        return [Loop(plant, self.parametrization.matrix(theta))]

    def _in_parameters(self, theta: Array, pieces: Pieces) -> Array:
        loop, G = pieces[0][0], sum(gradient for _, gradient in pieces)
        G = np.vstack([G, (loop.left @ loop.gain).T @ G])
        G = np.hstack([G, G @ (loop.gain @ loop.right).T])
        own = np.ix_(*self.goal.plants[0].places_when_augmented(self.parametrization.order))
        total = super()._in_parameters(theta, pieces)
        total[self.parametrization.cut :] = self.parametrization.family.matrix.pull_back(
            theta[self.parametrization.cut :], G[own]
        )
        return total

    def _own_violations(self, theta: Array) -> Iterator[tuple[float, Array]]:
        yield from super()._own_violations(theta)
        family, point = self.parametrization.family, theta[self.parametrization.cut :]
        for index, room in enumerate(family.room(point)):
            if room < 1e-2:
                yield (
                    -room,
                    np.r_[np.zeros(self.parametrization.cut), -family.room_gradient(point, index)],
                )
