"""Robust output feedback as a BMI, with a Lyapunov matrix that depends on the parameters.

The loop is ``dx = A x + B (d, w)`` and ``(v, z) = C x + D (d, w)``, with ``d = Delta v``. A slack
matrix S multiplies that last equation (Finsler's lemma), so that no parameter multiplies X. Each
inequality is then affine in X and Delta together, and holds on the box if it does at the vertices,
even for a plant that is rational in its parameters. It also implies that the loop is well-posed.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.builders.lyapunov import Loop
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.modeling.expressions import (
    Inequality,
    Matrix,
    Model,
    block,
    negative_definite,
    plus_transpose,
    positive_definite,
)
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.arrays import Array

DEPENDENCES = ("affine", "vertex", "constant")


@dataclass(frozen=True)
class Blocks:
    """The places in d and v of the parameters' copies, and of each copy of the dynamics."""

    d: list[int]
    v: list[int]
    owners: list[int]  # the parameter of each copy
    ends: list[tuple[float, ...]]  # each parameter's, less its nominal value and over its radius
    radii: Array  # for each entry of d
    dynamics: list[tuple[slice, slice]]
    around: tuple[int, int]

    @classmethod
    def of(cls, uncertainties: Sequence[Uncertainty]) -> "Blocks":
        d, v, owners = list[int](), list[int](), list[int]()
        ends, dynamics = list[tuple[float, ...]](), []
        radii, j = list[float](), 0
        for each in uncertainties:
            low, high = each.lower - each.nominal, each.upper - each.nominal
            (p, m), radius = each.shape or (1, 1), max(-low, high) or 1.0
            for _ in range(each.copies):
                i = len(radii)
                if each.shape:
                    dynamics.append((slice(i, i + p), slice(j, j + m)))
                else:
                    d, v, owners = [*d, i], [*v, j], [*owners, len(ends)]
                radii, j = radii + [radius] * p, j + m
            if not each.shape:
                ends.append(tuple(sorted({low / radius, high / radius})))
        return cls(d, v, owners, ends, np.array(radii), dynamics, (len(radii), j))


def robust_problem(
    plant: GeneralizedPlant,
    blocks: Blocks,
    order: int,
    box: tuple[Array, Array],
    *,
    has_norm: bool,
    level: float | None,
    decay: float,
    dependence: str,
) -> Problem:
    """One gain K, in a box, for a plant without D22 whose first signals lead around the blocks."""
    model, (nd, nv), system = Model(), blocks.around, plant.system
    scales = np.r_[blocks.radii, np.ones(system.D.shape[1] - nd)]
    plant = replace(plant, system=replace(system, B=system.B * scales, D=system.D * scales))
    K, inequalities = model.complicating("K", *box), list[Inequality]()
    cost = model.scalar("gamma", 0) if has_norm and level is None else 0.0
    if has_norm:
        loop = Loop.of(plant, order, K)
        inequalities += _at_vertices(model, "XSt", loop, blocks, dependence, level or cost, 0.0)
    if decay or not has_norm:
        loop, names = Loop.of(plant.channel(range(nd), range(nv)), order, K), "PRr"
        names = names if has_norm else "XSt"
        inequalities += _at_vertices(model, names, loop, blocks, dependence, None, decay)
    return model.problem(inequalities, cost)


def _at_vertices(
    model: Model,
    names: str,
    loop: Loop,
    blocks: Blocks,
    dependence: str,
    gamma: Matrix | float | None,
    decay: float,
) -> Iterator[Inequality]:
    """`names` has the letters of the Lyapunov matrices, of the slack matrix and of the scalings."""
    (n, m), (nd, nv) = loop.B.shape, blocks.around
    AB, CD = block([[loop.A, loop.B]]), block([[loop.C, loop.D]])
    x, d, w = np.vsplit(np.eye(n + m), [n, n + nd])  # each from (x, d, w)
    S = model.full(names[1], (n + m, len(blocks.d))) if blocks.d else None
    scalings = [model.scalar(f"{names[2]}{k}") for k in range(len(blocks.dynamics))]
    for k, (vertex, X) in enumerate(_lyapunov_matrices(model, names[0], n, blocks, dependence)):
        if loop.dt:
            form, squares = -np.exp(-2 * decay * loop.dt) * (x.T @ X @ x), [(X @ AB, X)]
        else:
            form, squares = plus_transpose(x.T @ X @ AB) + 2 * decay * (x.T @ X @ x), []
        if S is not None:
            Delta = vertex[blocks.owners, None] * np.eye(CD.shape[0])[blocks.v]
            form += plus_transpose(S @ (Delta @ CD - d[blocks.d]))
        for t, (own_d, own_v) in zip(scalings, blocks.dynamics, strict=True):
            form -= t * (d[own_d].T @ d[own_d])
            squares.append((t * CD[own_v, :], t * np.eye(own_v.stop - own_v.start)))
        if gamma is not None:
            form -= gamma * Matrix.of(w.T @ w)
            squares.append((CD[nv:, :], gamma * Matrix.of(np.eye(CD.shape[0] - nv))))
        yield negative_definite(_with_squares(form, squares))
        if not loop.dt and (dependence != "constant" or not k):
            yield positive_definite(X)


def _lyapunov_matrices(
    model: Model, letter: str, n: int, blocks: Blocks, dependence: str
) -> Iterator[tuple[Array, Matrix]]:
    """Each vertex with its matrix. Between the vertices, the matrix is multi-affine."""
    vertices = np.array(list(itertools.product(*blocks.ends)))
    if dependence == "vertex":
        yield from ((at, model.symmetric(f"{letter}{k}", n)) for k, at in enumerate(vertices))
        return
    X = model.symmetric(letter, n)
    varying = [k for k, ends in enumerate(blocks.ends) if dependence == "affine" and len(ends) > 1]
    slopes = {k: model.symmetric(f"{letter}{k + 1}", n) for k in varying}
    yield from ((at, sum((at[k] * M for k, M in slopes.items()), X)) for at in vertices)


def _with_squares(form: Matrix, squares: list[tuple[Matrix, Matrix]]) -> Matrix:
    """Negative definite when each Q is positive and ``form + sum(M' inv(Q) M)`` negative."""
    rows = [
        [M, *(-Q if i == j else None for j in range(len(squares)))]
        for i, (M, Q) in enumerate(squares)
    ]
    return block([[form, *[None] * len(squares)], *rows])
