"""A limit that varies over frequency: the magnitude of a system, which may be improper."""

import functools
import numbers
import sys
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq, fmpq_poly

from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.models.realization import coefficients_of, is_model, read_system
from ctrlbmi.models.system import sampling_period
from ctrlbmi.proofs.delayed import Magnitude
from ctrlbmi.proofs.given import exactly
from ctrlbmi.proofs.polynomials import roots
from ctrlbmi.runtime.arguments import number
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError


@dataclass(frozen=True)
class Profile:
    """``|num / den|``, with exact coefficients and the highest power first.

    With ``dt = 0`` it is taken at s = j omega, for a sampled loop too.
    """

    num: tuple[Fraction, ...]
    den: tuple[Fraction, ...]
    dt: float = 0

    @classmethod
    def of(cls, num: Any, den: Any, dt: float = 0) -> "Profile":
        """From floats, or fractions written out."""
        return cls(tuple(map(Fraction, num)), tuple(map(Fraction, den)), dt)

    @property
    def magnitude(self) -> Magnitude:
        """For the checker."""
        return Magnitude(self.num, self.den, self.dt)  # type: ignore[arg-type]

    @functools.cached_property
    def _factors(self) -> tuple[float, Array, Array]:
        """The gain, the zeros and the poles, and 1 for each zero and -1 for each pole."""
        zeros, poles = ([complex(x) for x in roots(_exact(p))] for p in (self.num, self.den))
        powers = np.repeat([1.0, -1.0], [len(zeros), len(poles)])
        return abs(float(self.num[0] / self.den[0])), np.array(zeros + poles, complex), powers

    @functools.cached_property
    def corners(self) -> Array:
        """The frequencies of the poles and the zeros, but for integrators."""
        moduli = abs(continuous_poles(self._factors[1], self.dt))
        return moduli[moduli > (1e-13 / self.dt if self.dt else 0)]

    def at(self, s: Array) -> Array:
        """The magnitude at points on or near the imaginary axis."""
        gain, places, powers = self._factors
        distances = abs((np.exp(s * self.dt) if self.dt else s)[:, None] - places) + 1e-100
        return gain * np.exp(np.log(distances) @ powers)

    def above(self, s: Array) -> Array:
        """No less than the magnitude, whatever the rounding of the points and the roots."""
        gain, places, powers = self._factors
        points = (np.exp(s * self.dt) if self.dt else s)[:, None]
        slack = 2e-15 * (abs(points) + abs(places))
        return gain * np.exp(np.log(np.maximum(abs(points - places) + powers * slack, 0)) @ powers)

    def __repr__(self) -> str:
        num, den = ([float(f"{float(c):.6g}") for c in terms] for terms in (self.num, self.den))
        return f"tf({num}, {den}{f', {self.dt}' if self.dt else ''})"


def read_limit(name: str, value: Any) -> float | Profile:
    """A positive number, or the magnitude of a SISO system."""
    if isinstance(value, Profile):
        return value
    if isinstance(value, numbers.Number):
        return number(name, value, above=0)
    control = sys.modules.get("control")
    has_coefficients = is_model(value) or (control and isinstance(value, control.TransferFunction))
    if has_coefficients and value.ninputs == value.noutputs == 1:
        transfer = coefficients_of(value, name, proper=False)
        profile = Profile.of(transfer.num[0][0], transfer.den[0][0], sampling_period(value.dt))
    else:
        system, given = read_system(value, name)
        if system.D.size != 1:
            raise InputError(f"{name} must be a number or a system with one input and one output")
        A, B, C, D = exactly(given)
        den = A.charpoly()
        num = (A - B * C).charpoly() + (D[0, 0] - 1) * den
        profile = Profile.of(map(str, num.coeffs()[::-1]), map(str, den.coeffs()[::-1]), system.dt)
    if not profile.num:
        raise InputError(f"{name} is zero, which no loop can stay under")
    return profile


def _exact(terms: tuple[Fraction, ...]) -> fmpq_poly:
    return fmpq_poly([fmpq(c.numerator, c.denominator) for c in reversed(terms)])
