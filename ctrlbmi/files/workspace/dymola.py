"""Linearizations from Dymola, such as dslin.mat."""

from typing import Any

import numpy as np

from ctrlbmi.files.formats.stored import Contents, Stored, shape_of
from ctrlbmi.files.workspace.variables import number_or_none, read_matrix, words_or_none


def with_dymola_blocks(scope: Contents) -> Contents:
    """Dymola saves a linearization as ABCD, its order nx, and the names of x, u and y."""
    n = number_or_none(scope.get("nx")) if "ABCD" in scope and "A" not in scope else None
    shape = shape_of(scope["ABCD"]) if n is not None else None
    if n is None or shape is None or len(shape) != 2 or n not in range(min(shape) + 1):
        return scope
    names, order = _characters(scope.get("xuyName")), int(n)
    is_transposed = "binTrans" in "".join(_characters(scope.get("Aclass")).T.flat)
    if is_transposed:
        shape, names = shape[::-1], names.T
    whole = Stored(shape, lambda: read_matrix("ABCD", scope["ABCD"]))
    parts = (range(order), range(order, shape[0])), (range(order), range(order, shape[1]))

    def block(rows: range, columns: range) -> Stored:
        return Stored(
            (len(rows), len(columns)),
            lambda: (whole.value.T if is_transposed else whole.value)[rows][:, columns],
        )

    found: Contents = {
        "ABCD"[2 * i + j]: block(parts[0][i], parts[1][j]) for i, j in np.ndindex(2, 2)
    }
    if words := ["".join(row).strip() for row in names]:
        found |= {"states": words[:order], "inputs": words[order : shape[1]]}
        found["outputs"] = words[shape[1] :]
    return found | ({"Ts": 0} if "Aclass" in scope else {}) | scope


def _characters(variable: Any) -> Any:
    """A character array as a matrix, with blanks for its padding."""
    if words_or_none(variable) is None:
        return np.zeros((0, 0), str)
    rows = np.ravel(getattr(variable, "value", variable)).tolist()
    width = max(map(len, rows), default=0)
    return np.array([list(row.replace("\0", " ").ljust(width)) for row in rows], str, ndmin=2)
