"""What every objective gives the descent: smooth pieces, whose maximum it is."""

from collections.abc import Callable
from typing import NamedTuple

from ctrlbmi.runtime.arrays import Array

# From some gains, some pieces of each, how near two pieces count as equal, and a real matrix to
# take from Q: those pieces' Hessians.
Hessians = Callable[[Array, Array, Array, Array], Array]


class Pieces(NamedTuple):
    """For each gain, the objective's logarithm; and the pieces, as shares of the objective."""

    merit: Array
    shares: Array
    gradients: Array
    hessians: Hessians


def outer(a: Array, b: Array) -> Array:
    """The outer products of two stacks of vectors, flattened."""
    product = a[..., :, None] * b[..., None, :]
    return product.reshape(*product.shape[:-2], -1)


def through_gain(Q: Array, gradient: Array) -> Array:
    """The matrix of the form ``Re sum(gradient * (Delta Q Delta))``, for stacks; not symmetric."""
    count, q, m = Q.shape
    form = Q[:, None, :, :, None] * gradient.reshape(count, m, 1, 1, q)
    return form.real.reshape(count, m * q, m * q)
