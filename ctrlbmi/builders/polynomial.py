"""Homogeneous polynomial Lyapunov functions, as sums of squares.

In discrete time there may be several, on a De Bruijn graph that remembers the last vertices
(Ahmadi, Jungers, Parrilo and Roozbehani, "Joint Spectral Radius and Path-Complete Graph Lyapunov
Functions").
"""

from typing import NamedTuple

import numpy as np

from ctrlbmi.core.conic import monomials
from ctrlbmi.proofs.polynomial_lyapunov import LyapunovPolynomial
from ctrlbmi.runtime.arrays import Array, symmetric_part


class Shape(NamedTuple):
    """The degree of the polynomials, and how many there are."""

    degree: int
    pieces: int = 1


def positive_polynomials(vertices: Array, shape: Shape, rate: float, discrete: bool) -> Array:
    """From the stacked coefficients to each V_i, and then to its decrease at each vertex."""
    degree, count = shape
    size = monomials.count_monomials(vertices.shape[1], degree)
    V = np.eye(count * size).reshape(count, size, -1)
    decreases = np.repeat(V[:, None], len(vertices), axis=1)
    for k, A in enumerate(vertices):
        if not discrete:
            decreases[0, k] = monomials.derivation(rate * np.eye(len(A)) - A, degree).T
            continue
        image = monomials.substitution(A / rate, degree).T
        for i in range(count):
            j = (i * len(vertices) + k) % count
            decreases[i, k, :, j * size : (j + 1) * size] -= image
    return np.concatenate([V, *decreases])


def polynomial_of(grams: Array, transform: Array, shape: Shape, rate: float) -> LyapunovPolynomial:
    """The certificate in plain monomials, from a Gram matrix for each of `positive_polynomials`."""
    n, (degree, count) = len(transform), shape
    weights = monomials.weights(n, degree // 2)
    plain = symmetric_part(grams * np.outer(weights, weights))
    decreases = plain[count:].reshape(count, -1, *plain.shape[1:])
    exponents = monomials.exponents(n, degree // 2)
    return LyapunovPolynomial(transform, exponents, plain[:count], decreases, float(rate))
