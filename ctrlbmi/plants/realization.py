"""Users' systems as matrices: state-space objects, transfer functions, tuples and gains."""

import sys
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ctrlbmi.plants.balancing import balance
from ctrlbmi.plants.blocks import SYSTEM, fit_system
from ctrlbmi.plants.modes import minimal
from ctrlbmi.plants.system import System, sampling_period
from ctrlbmi.runtime.arrays import Array, real_array
from ctrlbmi.runtime.errors import InputError


def as_system(value: Any, name: str, *, gains: bool = False) -> System:
    """Convert and check a system. With `gains`, a number or a matrix is a static system."""
    if isinstance(value, System):
        return value
    control = sys.modules.get("control")  # without it, `value` is none of its objects
    if control and isinstance(value, control.TransferFunction):
        return _realize(value, name)
    if control and isinstance(value, control.StateSpace):
        blocks = [real_array(f"{name}.{letter}", getattr(value, letter)) for letter in SYSTEM]
        return System(blocks[0], blocks[1], blocks[2], blocks[3], sampling_period(value.dt))
    if isinstance(value, tuple) and len(value) in (4, 5):
        given = {
            letter: real_array(letter, block) for letter, block in zip(SYSTEM, value, strict=False)
        }
        dt = sampling_period(value[4]) if len(value) == 5 else 0
        return fit_system(given, dt)
    if gains and isinstance(value, int | float | list | np.ndarray | np.number):
        gain = np.atleast_2d(real_array(name, value))
        if gain.ndim == 2:
            return System.from_matrix(gain, 0, 0)
    raise InputError(
        f"{name} must be a python-control state-space system or transfer function, "
        f"{'a gain, ' if gains else ''}or a tuple (A, B, C, D), not {type(value).__name__}"
    )


def _realize(transfer: Any, name: str) -> System:
    """Realize entry by entry, then drop the copies of the poles that entries share."""
    rows, columns = transfer.noutputs, transfer.ninputs
    parts = []
    D = np.zeros((rows, columns))
    for i, j in np.ndindex(rows, columns):
        entry = name if D.size == 1 else f"{name}[{i}, {j}]"
        part = _companion(transfer.num[i][j], transfer.den[i][j], entry)
        D[i, j] = part.D.item()
        parts.append((part.A, part.B * np.eye(columns)[j], np.eye(rows)[:, [i]] * part.C))
    A, B, C = zip(*parts, strict=True)
    dt = sampling_period(transfer.dt)
    return minimal(System(block_diag(*A), np.vstack(B), np.hstack(C), D, dt))


def _companion(numerator: Array, denominator: Array, name: str) -> System:
    num = np.trim_zeros(real_array(f"the numerator of {name}", numerator), "f")
    den = np.trim_zeros(real_array(f"the denominator of {name}", denominator), "f")
    if len(num) > len(den):
        raise InputError(
            f"{name} is improper: its numerator has degree {len(num) - 1} and its denominator "
            f"{len(den) - 1}; add fast poles until it is proper"
        )
    order = len(den) - 1 if len(num) else 0
    num = np.pad(num, (len(den) - len(num), 0)) / den[0]
    den = den / den[0]
    A = np.eye(order, k=-1)
    A[:1] = -den[1 : order + 1]
    C = (num - num[0] * den)[None, 1 : order + 1]
    return balance(System(A, np.eye(order, 1), C, num[None, :1]))
