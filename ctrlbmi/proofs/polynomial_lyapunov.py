"""Homogeneous polynomials that bound the growth of a time-varying system."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flint import arb, arb_mat

from ctrlbmi.proofs.arithmetic import ball_matrix, decided, is_positive_definite
from ctrlbmi.runtime.arrays import Array, real_array
from ctrlbmi.runtime.errors import InputError

MOST_BITS = 2048

Powers = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class LyapunovPolynomial:
    """``V(x) = min_i z' grams[i] z``, where ``z[j] = prod((transform @ x) ** exponents[j])``.

    Call it on one state, or on an array with a state in each row. At every vertex,
    ``V ** (1 / degree)`` grows more slowly than `rate`: an exponent, or in discrete time a factor
    for each step. There is one Gram matrix, except that in discrete time vertex k of K may lead
    from number i to number ``(i K + k) % len(grams)``. ``decreases[i, k]`` is near a Gram matrix
    of that decrease, and shows the checker that it is a sum of squares.
    """

    transform: Array = field(repr=False)
    exponents: Array = field(repr=False)
    grams: Array = field(repr=False)
    decreases: Array = field(repr=False)
    rate: float

    @property
    def degree(self) -> int:
        """That of V."""
        return 2 * int(self.exponents[0].sum())

    def __call__(self, x: Any) -> Any:
        """V at x."""
        x, n = np.atleast_1d(real_array("x", x)), len(self.transform)
        if x.shape[-1] != n:
            raise InputError(f"x must have {n} entries in each row, not the shape {x.shape}")
        z = np.prod((x @ self.transform.T)[..., None, :] ** self.exponents, axis=-1)
        return np.min([np.sum(z @ gram * z, axis=-1) for gram in self.grams], axis=0)

    def __str__(self) -> str:
        if len(self.grams) == 1:
            return f"a polynomial of degree {self.degree}"
        return f"the min of {len(self.grams)} polynomials of degree {self.degree}"


def bounds_growth(vertices: Array, V: LyapunovPolynomial, discrete: bool) -> bool | None:
    """Whether V proves that every path in the hull of the vertices grows more slowly than its rate.

    Each V_i must be positive definite, and for each vertex A so must ``V_i(x) - V_j(A x / rate)``,
    or in continuous time ``degree rate V - grad V A x``. The latter is affine in A. The former is
    not, but a product of convex combinations is a convex combination of products of vertices.
    """
    if not _is_well_formed(vertices, V, discrete):
        return False
    monomials = [tuple(row) for row in V.exponents.tolist()]
    groups = _by_product(monomials)

    def matrices() -> Iterator[arb_mat]:
        T, P = ball_matrix(V.transform), [ball_matrix(gram) for gram in V.grams]
        yield from P
        inverse = T.inv()  # raises unless T is proved to be regular
        for k, vertex in enumerate(vertices):
            A = T * ball_matrix(vertex) * inverse
            M = _image(A / arb(V.rate), monomials) if discrete else _slope(A, monomials)
            for i, own in enumerate(P):
                if discrete:
                    exact = own - M.transpose() * P[(i * len(vertices) + k) % len(P)] * M
                else:
                    exact = own * arb(V.rate) * V.degree - own * M - M.transpose() * own
                yield _same_polynomial(exact, ball_matrix(V.decreases[i, k]), groups)

    def question() -> bool | None:
        for matrix in matrices():
            if not (answer := is_positive_definite(matrix)):
                return answer
        return True

    return decided(question, most=MOST_BITS)


def _is_well_formed(vertices: Array, V: LyapunovPolynomial, discrete: bool) -> bool:
    """The exponents must list each monomial of one degree once, so that z is zero only at zero."""
    n, powers, count = vertices.shape[1], V.exponents, len(V.grams)
    if powers.dtype.kind != "i" or powers.shape[1:] != (n,) or not powers.size or V.degree < 2:
        return False
    size = math.comb(n + V.degree // 2 - 1, n - 1)
    return bool(
        powers.min() >= 0
        and (2 * powers.sum(axis=1) == V.degree).all()
        and len(powers) == len(np.unique(powers, axis=0)) == size
        and V.transform.shape == (n, n)
        and V.grams.shape == (count, size, size)
        and V.decreases.shape == (count, len(vertices), size, size)
        and all(np.isfinite(data).all() for data in (V.transform, V.grams, V.decreases, V.rate))
        and all(np.array_equal(M, M.mT) for M in (V.grams, V.decreases))
        and (V.rate > 0 and count > 0 if discrete else count == 1)
    )


def _by_product(monomials: list[Powers]) -> list[list[tuple[int, int, int]]]:
    """The entries (i, j) of a Gram matrix that belong to one coefficient, each with a weight."""
    whole = math.factorial(sum(monomials[0]))
    weights = [whole // math.prod(map(math.factorial, powers)) for powers in monomials]
    groups = defaultdict(list)
    for i, first in enumerate(monomials):
        for j, second in enumerate(monomials):
            product = tuple(map(int.__add__, first, second))
            groups[product].append((i, j, weights[i] * weights[j]))
    return list(groups.values())


def _same_polynomial(
    exact: arb_mat, near: arb_mat, groups: list[list[tuple[int, int, int]]]
) -> arb_mat:
    """Encloses a Gram matrix of just the polynomial of `exact`: `near`, with the error spread."""
    error, rows = (exact - near).tolist(), near.tolist()
    for group in groups:
        share = sum(error[i][j] for i, j, _ in group) / sum(weight for _, _, weight in group)
        for i, j, weight in group:
            rows[i][j] += share * weight
    return arb_mat(rows)


def _changed(powers: Powers, i: int, change: int) -> Powers:
    return (*powers[:i], powers[i] + change, *powers[i + 1 :])


def _image(A: arb_mat, monomials: list[Powers]) -> arb_mat:
    """M with ``z(A y) = M z(y)``."""
    rows, one = A.tolist(), (0,) * A.nrows()
    known: dict[Powers, dict[Powers, Any]] = {one: {one: 1}}

    def expanded(powers: Powers) -> dict[Powers, Any]:
        if powers not in known:
            i = next(i for i, power in enumerate(powers) if power)
            terms: dict[Powers, Any] = defaultdict(int)
            for term, coefficient in expanded(_changed(powers, i, -1)).items():
                for j, entry in enumerate(rows[i]):
                    terms[_changed(term, j, 1)] += coefficient * entry
            known[powers] = terms
        return known[powers]

    return arb_mat([[terms[each] for each in monomials] for terms in map(expanded, monomials)])


def _slope(A: arb_mat, monomials: list[Powers]) -> arb_mat:
    """M with ``dz = M z`` along ``dy = A y``."""
    index = {powers: k for k, powers in enumerate(monomials)}
    M = arb_mat(len(index), len(index))
    for powers, k in index.items():
        for i in (i for i, power in enumerate(powers) if power):
            for j in range(len(powers)):
                M[k, index[_changed(_changed(powers, i, -1), j, 1)]] += powers[i] * A[i, j]
    return M
