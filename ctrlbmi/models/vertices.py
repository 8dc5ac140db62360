"""The vertices of a time-varying system, read from the user's matrices or systems."""

from typing import Any

import numpy as np

from ctrlbmi.models.realization import check_certain
from ctrlbmi.models.system import describe_time_base, same_time_base, sampling_period
from ctrlbmi.models.uncertainty import uncertainties_of
from ctrlbmi.runtime.arrays import Array, real_array
from ctrlbmi.runtime.errors import InputError

LARGEST_ENTRY = 1e305  # sums of larger ones overflow


def read_vertices(vertices: Any, dt: Any) -> tuple[Array, float]:
    """The stacked matrices, and the time base that they share with `dt`."""
    if not hasattr(vertices, "__len__") or getattr(vertices, "ndim", 1) == 0 or len(vertices) == 0:
        raise InputError("vertices must be a list of square matrices")
    check_certain(uncertainties_of(list(vertices)), "a vertex")
    if any(getattr(vertex, "_delayed", None) is not None for vertex in vertices):
        raise InputError("a vertex has delays; give matrices, or systems without delays")
    matrices = [
        real_array(f"vertex {k}", getattr(vertex, "A", vertex)) for k, vertex in enumerate(vertices)
    ]
    matrices = [matrix.reshape(1, 1) if matrix.ndim == 0 else matrix for matrix in matrices]
    n = len(matrices[0])
    for k, matrix in enumerate(matrices):
        if matrix.shape != (n, n) or n == 0:
            raise InputError(
                f"vertex {k} has the shape {matrix.shape}; all must be square and of one size"
            )
        if abs(matrix).max() > LARGEST_ENTRY:
            raise InputError(
                f"vertex {k} has entries over {LARGEST_ENTRY:g}; rescale the states or time"
            )
    return np.array(matrices), _time_base(vertices, dt)


def _time_base(vertices: Any, dt: Any) -> float:
    stated = {f"vertex {k}": getattr(vertex, "dt", None) for k, vertex in enumerate(vertices)}
    stated["the keyword dt"] = dt
    known = {name: sampling_period(each) for name, each in stated.items() if each is not None}
    if not known:
        return 0
    first = min(known, key=lambda name: known[name] is True)
    for name, each in known.items():
        if not same_time_base(known[first], each):
            raise InputError(
                f"the time bases differ: {first} is {describe_time_base(known[first])}, "
                f"but {name} is {describe_time_base(each)}"
            )
    return known[first]
