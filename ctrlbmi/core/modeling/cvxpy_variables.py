"""What the attributes of a cvxpy variable mean: its independent entries and its constraints."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from scipy import sparse

from ctrlbmi.core.conic.cones import positions
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

UNSUPPORTED = ("boolean", "integer", "complex", "imag", "hermitian")


def pattern(variable: Any) -> Array:
    """Numbers a variable's independent entries, with -1 for those that its structure makes zero."""
    attributes, shape = variable.attributes, variable.shape
    for name in UNSUPPORTED:
        if attributes.get(name) is not False:
            raise InputError(
                f"the variable {variable.name()} is {name}; it must be real and continuous"
            )
    if _is_symmetric(variable):
        one = positions(shape[-1])
        batch = np.arange(variable.size // one.size).reshape(*shape[:-2], 1, 1)
        return batch * (one.max() + 1) + one
    used = np.ones(shape, bool)
    if attributes["diag"]:
        used &= np.eye(shape[-1], dtype=bool)
    elif attributes.get("sparsity"):
        used[:] = False
        used[tuple(variable.sparse_idx)] = True
    return np.where(used, np.cumsum(used).reshape(shape) - 1, -1)


def implied(variable: Any) -> list[Any]:
    """The constraints that a variable's attributes stand for."""
    attributes, constraints = variable.attributes, []
    if variable.is_nonneg():
        constraints.append(variable >= 0)
    if variable.is_nonpos():
        constraints.append(variable <= 0)
    if attributes["PSD"] or attributes["NSD"]:
        matrices = [variable[k] if k else variable for k in np.ndindex(variable.shape[:-2])]
        constraints += [M >> 0 if attributes["PSD"] else M << 0 for M in matrices]
    if attributes.get("bounds") is not None:
        lower, upper = variable.bounds
        constraints += [variable >= lower, variable <= upper]
    return constraints


def stand_in(variable: Any, places: Array, entries: Any) -> Any:
    """The variable as an expression in a plain vector, of which cvxpy knows sign and symmetry."""
    places = places.ravel()
    rows = np.flatnonzero(places >= 0)
    select = sparse.csc_array(
        (np.ones(len(rows)), (rows, places[rows])), (len(places), entries.size)
    )
    expression = cp.reshape(select @ entries, variable.shape, order="C")
    if variable.is_nonneg():
        return wraps.nonneg_wrap(expression)
    if variable.is_nonpos():
        return wraps.nonpos_wrap(expression)
    if _is_symmetric(variable) and variable.ndim == 2:
        return wraps.symmetric_wrap(expression)
    return expression


def _is_symmetric(variable: Any) -> bool:
    return any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD"))
