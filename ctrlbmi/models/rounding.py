"""A controller's entries in a few decimal digits."""

from collections.abc import Iterator

import numpy as np

from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.modes import points_beside
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array, triangular_factor

ALL_DIGITS = 17
MOST_ENTRIES, MOST_POINTS = 1800, 80
RESTRAINTS = (1e-3, 1e-5)  # the change of the loop that moving an entry by one last digit is worth


def rounded(K: System, digits: int) -> System:
    """K with each entry as it reads when printed to so many significant digits."""
    M = K.matrix
    entries = [_printed(entry, digits) for entry in M.ravel().tolist()]
    return System.from_matrix(np.reshape(entries, M.shape), K.order, K.dt)


def compensated(plant: GeneralizedPlant, K: System, digits: int, norm: float) -> Iterator[System]:
    """K rounded one entry after another, with those still to come making up for the errors.

    A realization has far more entries than its transfer matrix needs, so most of an error's effect
    on the loop can be cancelled. This is Babai's nearest plane, on the loop's linearization.
    """
    M = K.matrix
    places = np.flatnonzero(M)
    if not (K.order and 0 < len(places) <= MOST_ENTRIES and norm > 0):
        return
    entries = M.ravel()[places]
    quanta = 10.0 ** (np.floor(np.log10(abs(entries))) + 1 - digits)
    slopes = _slopes(plant, K, places, norm) * quanta
    order = np.argsort(np.linalg.norm(slopes, axis=0))  # the most sensitive is rounded first
    places, entries, quanta = places[order], entries[order], quanta[order]
    slopes = triangular_factor(slopes[:, order])
    for restraint in RESTRAINTS:
        R = triangular_factor(np.vstack([slopes, restraint * np.eye(len(places))]))
        moves, short = np.zeros(len(places)), M.copy()
        for k in reversed(range(len(places))):
            wanted = entries[k] - quanta[k] * (R[k] @ moves) / R[k, k]
            short.flat[places[k]] = value = _printed(wanted, digits)
            moves[k] = (value - entries[k]) / quanta[k]
        yield System.from_matrix(short, K.order, K.dt)


def _slopes(plant: GeneralizedPlant, K: System, places: Array, norm: float) -> Array:
    """The relative changes that K's entries make in the response and in the poles' polynomial."""
    loop = plant.augmented(K.order).under(K.matrix)
    points = points_beside(np.linalg.eigvals(loop.system.A).astype(complex), K.dt, sweep=8)
    points = points[:: 1 + len(points) // MOST_POINTS]
    H, z, w = loop.system.at(points), loop.nz, loop.nw
    rows, columns = np.unravel_index(places, K.matrix.shape)
    out, into = H[:, :z, w:], H[:, z:, :w].swapaxes(1, 2)
    out, into = (_leading(M, 3)[:, :, chosen] for M, chosen in ((out, rows), (into, columns)))
    changes = (out[:, :, None] * into[:, None] / norm).reshape(-1, len(places))
    changes = np.vstack([changes, 0.1 * H[:, z + columns, w + rows]])
    return np.vstack([changes.real, changes.imag])


def _leading(M: Array, count: int) -> Array:
    """Each matrix of a stack, cut down to its strongest rows."""
    if M.shape[1] <= count:
        return M
    U = np.linalg.svd(M, full_matrices=False)[0]
    return U[:, :, :count].conj().swapaxes(1, 2) @ M


def _printed(entry: float, digits: int) -> float:
    return float(f"{entry:.{min(digits, ALL_DIGITS) - 1}e}")
