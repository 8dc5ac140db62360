"""Sets of monomials, and polynomials on the unit box."""

import itertools
import math
import operator
from collections.abc import Iterable

import numpy as np
from scipy.special import comb

from ctrlbmi.runtime.arrays import Array

Powers = tuple[int, ...]


def divisors(powers: Powers) -> Iterable[Powers]:
    """Every monomial that divides this one."""
    return itertools.product(*(range(power + 1) for power in powers))


def closure(monomials: Iterable[Iterable[int]]) -> list[Powers]:
    """The monomials and all their divisors, by rising degree."""
    found = {divisor for powers in monomials for divisor in divisors(tuple(map(int, powers)))}
    return sorted(found, key=lambda powers: (sum(powers), powers[::-1]))


def times(first: Powers, second: Powers) -> Powers:
    """The product of two monomials."""
    return tuple(map(operator.add, first, second))


def axes(size: int) -> list[Powers]:
    """The monomials of degree one."""
    return [tuple(int(i == k) for i in range(size)) for k in range(size)]


def change_of_box(old: Array, new: Array, origin: Array, width: Array) -> Array:
    """The matrix that takes coefficients in x to those in t, where ``x = origin + width t``.

    `old` and `new` hold the powers of the two sets of monomials.
    """
    a, b = old[:, None, :], new[None, :, :]
    return np.prod(comb(a, b) * origin ** np.maximum(a - b, 0) * width**b, axis=-1)


def in_monomials(rising: Powers, falling: Powers) -> dict[Powers, float]:
    """``t**rising * (1 - t)**falling`` as coefficients of monomials."""
    return {
        times(rising, k): (-1) ** sum(k) * math.prod(map(math.comb, falling, k))
        for k in divisors(falling)
    }


def in_bernstein(rising: Powers, falling: Powers, degree: Powers) -> dict[Powers, float]:
    """``t**rising * (1 - t)**falling`` as coefficients of the Bernstein polynomials of a degree."""
    spare = tuple(d - a - b for d, a, b in zip(degree, rising, falling, strict=True))
    return {
        times(rising, k): math.prod(map(math.comb, spare, k))
        / math.prod(map(math.comb, degree, times(rising, k)))
        for k in divisors(spare)
    }
