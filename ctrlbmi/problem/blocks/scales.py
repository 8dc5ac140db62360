"""The sizes of gain and the frequencies that matter on a plant, for starts of any unit."""

from dataclasses import dataclass

import numpy as np

from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.analysis.response import Response
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.runtime.arrays import Array

FASTEST = 1e7  # times the plant's fastest rate: no pole goes beyond, so that none drowns the rest


@dataclass(frozen=True)
class Scale:
    """Near the frequency `omega`, a gain of ``outputs[i] * inputs[j]`` gives a loop gain of one."""

    omega: float
    outputs: Array
    inputs: Array
    response: Array  # of the plant, from u to y

    @property
    def gains(self) -> Array:
        return np.outer(self.outputs, self.inputs)


@dataclass(frozen=True)
class Scales:
    """A plant's typical and fastest rates, and a `Scale` at each of several frequencies."""

    rate: float
    fastest: float
    choices: tuple[Scale, ...]

    @classmethod
    def of(cls, plant: GeneralizedPlant, shifted: int = 0) -> "Scales":
        """Measure a plant, with its `shifted` least damped stable poles put on the boundary."""
        path, dt = plant.control_path, plant.dt
        response = Response(path)
        rates = continuous_poles(response.poles, dt)
        is_moved = np.argsort(np.argsort(np.where(rates.real < 0, -rates.real, np.inf))) < shifted
        rates = np.abs(np.where(is_moved, rates.imag, rates))
        if dt:
            rates = np.minimum(rates, 2 / dt)
        rates = rates[rates > 1e-6 * rates.max(initial=0)]
        if len(rates) == 0:
            rates = np.array([0.1 / dt if dt else np.abs(path.A).max(initial=0) or 1.0])
        omega = np.geomspace(rates.min() / 3, rates.max() * (1 if dt else 3), 9)
        points = omega * np.exp(1.2j)  # off the axis, so that no resonance sets the scale
        responses = response.at(np.exp(points * dt) if dt else points)
        choices = tuple(map(scale_of, omega, responses))
        return cls(float(np.exp(np.log(rates).mean())), float(rates.max()), choices)

    def draw(self, rng: np.random.Generator) -> Scale:
        """One of the choices, at random."""
        return self.choices[rng.integers(len(self.choices))]


def scale_of(omega: float, response: Array) -> Scale:
    """The scale of a plant with this response near the frequency."""
    size = np.abs(response)
    size = size + 1e-8 * size.max() if size.any() else size + 1
    inputs = np.ones(len(size))
    for _ in range(3):
        outputs = 1 / np.linalg.norm(size * inputs[:, None], axis=0)
        inputs = 1 / np.linalg.norm(size * outputs, axis=1)
    even = np.exp((np.log(inputs).mean() - np.log(outputs).mean()) / 2)
    return Scale(float(omega), outputs * even, inputs / even, response)
