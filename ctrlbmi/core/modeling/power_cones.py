"""Powers, norms and means with the user's own exponents, which cvxpy would round to fractions.

Each function takes affine arguments. It returns a new variable that bounds the atom on the side
that its curvature allows, and the constraints that make it do so.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np

MOST_DENOMINATOR = 1024  # cvxpy's default


def is_simple(weight: float) -> bool:
    """Whether cvxpy's fraction for a weight in (0, 1) is that weight, up to rounding."""
    fraction = Fraction(weight).limit_denominator(MOST_DENOMINATOR)
    return 0 < fraction < 1 and math.isclose(fraction, weight, rel_tol=1e-15)


def weight_of(p: float) -> float:
    """The first weight of the geometric mean that describes an exponent."""
    return 1 / p if p > 1 else p if p > 0 else p / (p - 1)


def mean_at_least(bases: Sequence[Any], weights: Sequence[float], z: Any) -> list[Any]:
    """A weighted geometric mean of the bases is at least |z|, entry by entry."""
    shape = (z.size,) if z.size > 1 else ()
    vectors: list[Any] = [cp.reshape(each, shape, order="C") for each in (z, *bases)]
    z, first, *others = vectors
    constraints, total = [], weights[0]
    if not others:
        return [cp.abs(z) <= first]
    for count, (base, weight) in enumerate(zip(others, weights[1:], strict=True), 1):
        mean = z if count == len(others) else cp.Variable(shape)
        constraints.append(cp.PowCone3D(first, base, mean, total / (total + weight)))
        first, total = mean, total + weight
    return constraints


def power(x: Any, p: float) -> tuple[Any, list[Any]]:
    """``x**p`` for x >= 0."""
    t = cp.Variable(x.shape)
    return t, [x >= 0, t >= 0, *_power_cone(x, t, cp.Constant(np.ones(x.shape)), p)]


def pnorm(x: Any, p: float) -> tuple[Any, list[Any]]:
    """The p-norm of all the entries."""
    t, shares = cp.Variable(), cp.Variable(x.shape)
    return t, [t >= 0, cp.sum(shares) == t, *_power_cone(x, shares, t * np.ones(x.shape), p)]


def geometric_mean(bases: Any, weights: Sequence[float]) -> tuple[Any, list[Any]]:
    """The weighted geometric mean of each column."""
    t = cp.Variable(bases.shape[1])
    return t, [t >= 0, *mean_at_least([bases[k] for k in range(len(weights))], weights, t)]


def _power_cone(x: Any, t: Any, unit: Any, p: float) -> list[Any]:
    """``t / unit`` bounds ``(x / unit)**p``."""
    a, b, z = (t, unit, x) if p > 1 else (x, unit, t) if p > 0 else (x, t, unit)
    return mean_at_least([a, b], [weight_of(p), 1 - weight_of(p)], z)
