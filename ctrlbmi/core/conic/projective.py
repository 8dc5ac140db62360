"""Finds a dual point deep inside its cones that proves a given bound. Nothing here is trusted.

The dual points of a bounded real lemma are as badly conditioned as a controllability Gramian, so a
solver's residual is larger than their least eigenvalues. The method of Gahinet and Nemirovski, "The
projective method for solving linear matrix inequalities", works in the dual point's own metric.
"""

import numpy as np
from scipy import linalg

from ctrlbmi.core.conic.certificates import usable_rows
from ctrlbmi.core.conic.cones import pack, unpack
from ctrlbmi.core.conic.program import Conic
from ctrlbmi.proofs.alternative import Alternative
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

MOST_ENTRIES, MOST_BLOCKS = 3e5, 300  # rows times columns, and constraints
STAGES, STEPS = 5, 40  # the checker's balls are brought up to date after each stage
INSIDE = 1e-7  # the share of its largest entry by which the first dual point is moved inside
STRETCH = 1e11  # the largest change of variables that one stage leaves to floats
EQUALITY_WEIGHT = 1e6  # gained in each of the first two stages


def proves(problem: Conic, bound: float, run: Run, z: Array | None = None) -> bool:
    """Whether every point is proved to cost more than `bound`. A solver's z shortens the way."""
    height, width = problem.rows.shape
    if height * width > MOST_ENTRIES or sum(cone.count for cone in problem.cones) > MOST_BLOCKS:
        return False
    if run.expired or not any(cone.kind == "semidefinite" for cone in problem.cones):
        return False
    if not all(np.all(abs(data) < 1e100) for data in (problem.rows.data, problem.cost, bound)):
        return False
    alternative = Alternative(problem, bound, usable_rows(problem))
    for stage in range(STAGES):
        weights = np.where(alternative.equal, EQUALITY_WEIGHT if stage < 2 else 1, 1)
        blocks = alternative.centres()
        steps = [np.eye(F.shape[1]) * w**0.5 for F, w in zip(blocks, weights, strict=True)]
        if stage == 0 and z is not None and 0 < abs(z).max() < 1e100:
            roots = _roots(z, alternative.places, float(abs(problem.constant()) @ abs(z)))
            steps = [
                step if e else root
                for step, root, e in zip(steps, roots, alternative.equal, strict=True)
            ]
        found = _stage(blocks, alternative.equal, steps, run)
        if found is None:
            return False
        congruences, change, Z = found
        alternative.transform(congruences, change)
        if Z and alternative.is_proved_by(Z):
            return True
    return False


def _roots(z: Array, places: list[Array], terms: float) -> list[Array]:
    """Square roots of the blocks of a dual point, moved inside their cones."""
    roots = [np.ones((1, 1))]
    for rows in places:
        values, V = np.linalg.eigh(unpack(z[rows[np.tril_indices(len(rows))]], len(rows)))
        roots.append(V * np.sqrt(abs(values) + INSIDE * abs(z).max()))
    return [*roots, np.full((1, 1), np.sqrt(INSIDE * (terms or 1)))]


def _stage(
    blocks: list[Array], equal: list[bool], steps: list[Array], run: Run
) -> tuple[list[Array], Array, list[Array]] | None:
    """Congruences, a change of variables, and the dual point if it is reached; None if hopeless."""
    sides = [block.shape[1] for block in blocks]
    ends = np.cumsum([side * (side + 1) // 2 for side in sides])[:-1]
    identity = np.concatenate(
        [pack(np.eye(s)) * (not e) for s, e in zip(sides, equal, strict=True)]
    )
    congruences, change = [np.eye(side) for side in sides], np.eye(len(blocks[0]))
    for count in range(STEPS):
        congruences = [T @ step for T, step in zip(congruences, steps, strict=True)]
        G = np.hstack([pack(T.T @ F @ T) for F, T in zip(blocks, steps, strict=True)]).T
        if run.expired or len(G) <= len(change) or not np.isfinite(G).all():
            return None
        Q, R = linalg.qr(G, mode="economic", check_finite=False)
        if not np.all(abs(R.diagonal()) > 1e-14 * abs(R).max(axis=0)):
            return None
        change = linalg.blas.dtrsm(1.0, R, change, side=1)
        if not np.all(abs(change) < 1e100):
            return None
        blocks = [unpack(q.T, side) for q, side in zip(np.split(Q, ends), sides, strict=True)]
        parts = np.split(Q @ (identity @ Q), ends)  # the nearest primal slack to the identity
        slacks = [unpack(part, side) for part, side in zip(parts, sides, strict=True)]
        spectra = [np.linalg.eigh(S * (not e)) for S, e in zip(slacks, equal, strict=True)]
        values = np.concatenate([each for each, _ in spectra])
        if values.max() < 0.9:
            Z = [np.eye(len(S)) * (not e) - S for S, e in zip(slacks, equal, strict=True)]
            return congruences, change, Z
        if values.min() > -1e-12:
            return None
        if count and abs(change).max() > STRETCH:
            break
        length = _step_length(values)
        steps = [V / np.sqrt(1 + length * each) for each, V in spectra]
    return congruences, change, []


def _step_length(values: Array) -> float:
    """The t, on a grid, at which the product of ``1 + t * values`` is largest."""
    lengths = np.r_[2.0 ** np.arange(-20, -3), np.linspace(0.1, 0.95, 18)] / -values.min()
    return float(lengths[np.log1p(np.outer(lengths, values)).sum(axis=1).argmax()])
