"""How many significant digits a controller's entries need."""

import functools
import time

import numpy as np

from ctrlbmi.models.rounding import rounded
from ctrlbmi.models.system import System
from ctrlbmi.problem.claims import claims_of
from ctrlbmi.problem.criteria.criterion import Unproved
from ctrlbmi.problem.specification import Specification
from ctrlbmi.runtime.run import one_blas_thread

USUAL_DIGITS = 6  # as printed, and about what single precision holds
RISE = 0.02  # of the norm, that rounding may cause
IN_A_ROW = 3  # roundings that must pass, so that a lucky one does not count


def survives(wanted: Specification, K: System, value: float, digits: int) -> bool:
    """Whether the checker finds K, rounded, to be stabilizing and about as good as its `value`."""
    short = rounded(K, digits)
    if np.array_equal(short.matrix, K.matrix):
        return True
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            claims = claims_of(wanted, short, 2.0, time.monotonic() + 5)
    except (Unproved, np.linalg.LinAlgError):
        return False
    return not wanted.soft or max(claims.values) <= value * (1 + RISE)


def needed_digits(wanted: Specification, K: System, value: float) -> int:
    """The fewest digits that K `survives`, together with the next few, searched for from six."""
    passes = functools.cache(functools.partial(survives, wanted, K, value))
    digits = USUAL_DIGITS
    while not all(map(passes, range(digits, digits + IN_A_ROW))):
        digits += 1
    while digits > 1 and passes(digits - 1):
        digits -= 1
    return digits
