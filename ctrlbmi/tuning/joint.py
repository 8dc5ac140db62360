"""Descent on a controller and the plant's parameters together."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlbmi.plants.system import System
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.tuning.cost import Cost, Pieces
from ctrlbmi.tuning.forms import Parametrization
from ctrlbmi.tuning.loop import Loop
from ctrlbmi.tuning.scales import Scale

if TYPE_CHECKING:
    from ctrlbmi.plants.family import Family


class JointForm(Parametrization):
    """A controller's parameters, followed by the plant's. `home` is an admissible point."""

    def __init__(self, form: Parametrization, family: "Family", home: Array) -> None:
        self.form, self.family, self.home = form, family, home
        self.order, self.dt, self.cut = form.order, form.dt, len(form.lower)
        self.lower, self.upper = np.r_[form.lower, family.lower], np.r_[form.upper, family.upper]

    def matrix(self, theta: Array) -> Array:
        return self.form.matrix(theta[: self.cut])

    def pull_back(self, theta: Array, gradient: Any) -> Array:
        return np.r_[self.form.pull_back(theta[: self.cut], gradient), 0 * self.home]

    def typical(self, scale: Scale) -> Array:
        return np.r_[self.form.typical(scale), (self.family.upper - self.family.lower) / 3]

    def sample(self, scale: Scale, rng: np.random.Generator) -> Array:
        point = self.family.nearest(rng.uniform(self.family.lower, self.family.upper))
        return np.r_[self.form.sample(scale, rng), self.home if point is None else point]

    def fit(self, K: System, scale: Scale, rng: np.random.Generator) -> Array | None:
        theta = self.form.fit(K, scale, rng)
        return None if theta is None else np.r_[theta, self.home]

    def named(self, theta: Array) -> dict[str, Any]:
        return self.family.named(theta[self.cut :]) | self.form.named(theta[: self.cut])


class JointCost(Cost):
    """The merit of a `JointForm`, with the constraints on the plant's parameters as penalties."""

    form: JointForm

    def _loops(self, theta: Array) -> Sequence[Loop]:
        plant = self.form.family.numbers(theta[self.form.cut :]).augmented(self.form.order)
        return [Loop(plant, self.form.matrix(theta))]

    def _in_parameters(self, theta: Array, pieces: Pieces) -> Array:
        loop, G = pieces[0][0], sum(gradient for _, gradient in pieces)
        G = np.vstack([G, (loop.left @ loop.gain).T @ G])
        G = np.hstack([G, G @ (loop.gain @ loop.right).T])
        own = np.ix_(*self.goal.plants[0].places_when_augmented(self.form.order))
        total = super()._in_parameters(theta, pieces)
        total[self.form.cut :] = self.form.family.matrix.pull_back(theta[self.form.cut :], G[own])
        return total

    def _own_violations(self, theta: Array) -> Iterator[tuple[float, Array]]:
        yield from super()._own_violations(theta)
        family, point = self.form.family, theta[self.form.cut :]
        for index, room in enumerate(family.room(point)):
            if room < 1e-2:
                yield -room, np.r_[np.zeros(self.form.cut), -family.room_gradient(point, index)]
