"""Homogeneous polynomials in the basis ``z_a(x) = sqrt(multinomial(a)) x**a``.

In it ``|z(x)| = |x|**degree``, and a rotation of x is a rotation of z, so that high degrees stay
well conditioned.
"""

import functools
import itertools
import math

import numpy as np

from ctrlbmi.runtime.arrays import Array


def count_monomials(n: int, degree: int) -> int:
    """How many there are in n variables."""
    return math.comb(n + degree - 1, degree)


@functools.lru_cache(256)
def exponents(n: int, degree: int) -> Array:
    """One row of powers for each monomial."""
    factors = itertools.combinations_with_replacement(range(n), degree)
    powers = np.array([[each.count(i) for i in range(n)] for each in factors])
    powers.setflags(write=False)
    return powers


@functools.lru_cache(256)
def weights(n: int, degree: int) -> Array:
    """The roots of the multinomial coefficients."""
    divisors = (math.prod(map(math.factorial, row)) for row in exponents(n, degree).tolist())
    return np.sqrt([math.factorial(degree) / divisor for divisor in divisors])


@functools.lru_cache(256)
def products(n: int, first: int, second: int) -> tuple[Array, Array]:
    """For two degrees, the places and factors in ``z_i z_j = factors[i, j] z[places[i, j]]``."""
    index = {tuple(row): k for k, row in enumerate(exponents(n, first + second).tolist())}
    sums = exponents(n, first)[:, None] + exponents(n, second)
    places = np.array([[index[tuple(each)] for each in row] for row in sums.tolist()])
    factors = np.outer(weights(n, first), weights(n, second))
    return places, factors / weights(n, first + second)[places]


def substitution(A: Array, degree: int) -> Array:
    """The matrix S with ``z(A x) = S z(x)``."""
    n, S = len(A), np.ones((1, 1))
    for lower in range(degree):
        places, factors = products(n, 1, lower)
        size = count_monomials(n, lower + 1)
        raised = np.zeros((n, len(S), size))
        for j in range(n):
            raised[j][:, places[j]] = S * factors[j]
        S = np.zeros((size, size))
        for i, mixed in enumerate(np.tensordot(A, raised, 1)):
            S[places[i]] += factors[i][:, None] * mixed
    return S


def derivation(A: Array, degree: int) -> Array:
    """The matrix D with ``dz = D z`` along ``dx = A x``."""
    places, factors = products(len(A), 1, degree - 1)
    D = np.zeros((count_monomials(len(A), degree),) * 2)
    terms = degree * A[:, :, None] * factors[:, None] * factors
    np.add.at(D, (places[:, None], places[None]), terms)
    return D
