"""Numbers, arrays, systems and coefficients as diagrams, with delays for their entries."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from ctrlbmi.models.blocks import describe_shape
from ctrlbmi.models.diagrams.leaves import (
    Linear,
    Parametric,
    Polynomials,
    Signal,
    TimeDelay,
    gain_leaf,
    is_static,
    leaf_of,
    part_of,
)
from ctrlbmi.models.diagrams.network import Labels, Network, check_blocks, connected, eye
from ctrlbmi.models.diagrams.repeated_modes import (
    hidden_modes,
    unstable_states,
    with_samples_as_poles,
)
from ctrlbmi.models.plant import read_block
from ctrlbmi.models.realization import coefficients_of, is_model, read_system
from ctrlbmi.models.system import System, sampling_period
from ctrlbmi.proofs.arithmetic import nearest_floats
from ctrlbmi.proofs.given import Connection, Delay, Given, Transfer, exactly
from ctrlbmi.runtime.arrays import Array, holds_symbols, real_array
from ctrlbmi.runtime.errors import InputError

MOST_FOLDED = 60  # samples of delay that may become poles, to keep a shared pole single


def is_operand(value: Any) -> bool:
    """Whether `value` is of a type that a model combines with."""
    return is_model(value) or _is_system(value) or _is_gain(value)


def network_of(value: Any, name: str) -> Network:
    """A model, a python-control system, a tuple of matrices or a gain."""
    if is_model(value):
        network: Network = value._network
        return network
    if _is_gain(value):
        gain = np.atleast_2d(read_block(name, value))
        if gain.ndim > 2 or not gain.size:
            raise InputError(f"{name} must be a matrix, but it is {describe_shape(gain.shape)}")
        return Network.of(gain_leaf(gain))
    source: System | Transfer
    if _is_system(value) and hasattr(value, "den"):
        source = coefficients_of(value, name, proper=False)
    else:
        source = read_system(value, name)[0]
    dt = time_base(value.dt if hasattr(value, "dt") else (*value, 0)[4])
    network = Network.of(leaf_of(source, dt), dt)
    if 0 in network.shape:
        raise InputError(f"{name} has no input or no output")
    p, m = network.shape
    return replace(
        network, inputs=_labels(value, "input", "u", m), outputs=_labels(value, "output", "y", p)
    )


def time_base(dt: Any) -> float | None:
    """A checked `dt`, which may be None."""
    return None if dt is None else sampling_period(dt)


def transfer_from(num: Any, den: Any) -> Transfer:
    """Coefficients as python-control takes them. One denominator may serve every entry."""
    tops, bottoms = _polynomials("num", num), _polynomials("den", den)
    shape, other = ((len(side), len(side[0])) for side in (tops, bottoms))
    if other == (1, 1):
        bottoms = [[bottoms[0][0]] * shape[1]] * shape[0]
    elif other != shape:
        raise InputError(f"num is {describe_shape(shape)}, but den is {describe_shape(other)}")
    return Transfer(tops, bottoms)


def delay_times(delay: Any, shape: tuple[int, int]) -> Array:
    """The delay of each entry of a transfer matrix."""
    if holds_symbols(delay):
        raise InputError(
            "a delay must be a number; it cannot be a Parameter or an Uncertain, but "
            "UncertainDynamics with a weight can cover a range of delays"
        )
    times = real_array("delay", delay)
    if np.any(times < 0):
        raise InputError(f"a delay cannot be negative, but one is {times.min():g}")
    try:
        return np.broadcast_to(times[:, None] if times.ndim == 1 == shape[1] else times, shape)
    except ValueError:
        raise InputError(
            f"delay is {describe_shape(times.shape)}, but the system is {describe_shape(shape)}; "
            "give a number, one for each input, or one for each entry"
        ) from None


def with_delays(network: Network, delay: Any) -> Network:
    """A system with a delay for each entry.

    Delays go to the inputs and outputs if they can, so that the system stays whole. Otherwise it
    is split into columns or rows, whichever repeats fewer unstable poles, and then fewer states.
    """
    times = delay_times(delay, network.shape)
    if not times.any():
        return network
    result = _at_the_ends(network, times) or _without_copies(network, times)
    check_blocks(result)
    return replace(result, inputs=network.inputs, outputs=network.outputs)


def delay_bank(times: Array) -> Network:
    """A delay for each of several signals."""
    parts = [Network.of(TimeDelay(float(time)) if time else Signal()) for time in times]
    return connected(parts, None, eye(len(parts)), eye(len(parts)))


def network_from(system: System, delays: Sequence[float]) -> Network:
    """The diagram of a system whose states with `delays` are delays."""
    late, (p, m) = np.flatnonzero(delays), system.D.shape
    k, dt = len(late), system.dt
    rows, columns = (np.r_[np.delete(np.arange(size), late), late] for size in system.matrix.shape)
    opened = System.from_matrix(system.matrix[np.ix_(rows, columns)], system.order - k, dt)
    network = Network.of(leaf_of(opened, dt), dt)
    if not k:
        return network
    inner = np.zeros((m + 2 * k, p + 2 * k), int)
    inner[m : m + k, p + k :] = inner[m + k :, p : p + k] = eye(k)
    parts = [network, delay_bank(np.array(delays)[late] * (dt or 1))]
    return connected(parts, inner, eye(m + 2 * k, m), eye(p, p + 2 * k))


def _at_the_ends(network: Network, times: Array) -> Network | None:
    """The system between delays whose sums are exactly these, if there are such."""
    p, m = times.shape
    least_in, least_out = times.min(axis=0), times.min(axis=1)
    options = [(least_in, (times - least_in)[:, 0]), ((times.T - least_out)[:, 0], least_out)]
    for before, after in sorted(options, key=lambda pair: np.count_nonzero(np.r_[pair])):
        sums = (Fraction(before[j]) + Fraction(after[i]) for i, j in np.ndindex(p, m))
        if all(total == time for total, time in zip(sums, times.flat, strict=True)):
            for side, lengths in enumerate((before, after)):
                network = _delayed_side(network, lengths, at_outputs=bool(side))
            return network
    return None


def _delayed_side(network: Network, times: Array, *, at_outputs: bool) -> Network:
    (p, m), late = network.shape, np.flatnonzero(times)
    if not (k := len(late)):
        return network
    inner, into, out = np.zeros((m + k, p + k), int), eye(m + k, m), eye(p, p + k)
    for n, j in enumerate(late):
        if at_outputs:
            out[j, j], inner[m + n, j], out[j, p + n] = 0, 1, 1
        else:
            into[j, j], into[m + n, j], inner[j, p + n] = 0, 1, 1
    return connected([network, delay_bank(times[late])], inner, into, out)


def _split(network: Network, times: Array) -> Network:
    leaf, (p, m) = network.blocks[0], network.shape
    if len(network.blocks) > 1 or not isinstance(leaf, Linear | Parametric):
        raise InputError(
            "only a single system takes a delay for each entry; multiply a diagram by cb.delay"
        )
    options = []
    for pieces in (
        [(list(range(p)), [j]) for j in range(m)],
        [([i], list(range(m))) for i in range(p)],
    ):
        parts, into, out = [], [], []
        for rows, columns in pieces:
            part = Network.of(leaf_of(part_of(leaf.source, rows, columns), network.dt), network.dt)
            own = times[np.ix_(rows, columns)]
            is_column = len(columns) == 1 and np.ptp(own) > 0
            parts.append(
                _delayed_side(part, own.ravel(), at_outputs=is_column)
                if np.ptp(own)
                else _at_the_ends(part, own) or part
            )
            into.append(eye(m)[columns])
            out.append(eye(p)[:, rows])
        options.append(connected(parts, None, np.vstack(into), np.hstack(out)))
    return min(options, key=lambda each: (unstable_states(each), states_in(each), len(each.delays)))


def _without_copies(network: Network, times: Array) -> Network:
    """`_split`, unless that hides an unstable mode which the system itself does not."""
    split, dt = _split(network, times), network.dt
    check_blocks(split)
    if not (modes := hidden_modes(split)) or hidden_modes(network):
        return split
    from ctrlbmi.models.diagrams.ratios import transfer_of

    transfer = transfer_of(network)
    split = _split(Network.of(leaf_of(transfer, dt), dt), times)
    if not hidden_modes(split):
        return split
    if dt and (samples := np.rint(times / dt)).sum() <= MOST_FOLDED:
        return with_samples_as_poles(transfer, samples, dt)
    pole = modes[0] if modes[0].imag else modes[0].real
    raise InputError(
        f"entries with different delays share the unstable pole at {'z' if dt else 's'} = "
        f"{pole:.4g}, and a model would hold a copy of it that no controller moves; write the "
        "system as a product, in which that pole occurs once and a stable factor has the delays"
    )


def states_in(network: Network) -> int:
    """The order of the blocks that have one."""
    return sum(system.order for b in network.blocks if (system := getattr(b, "system", None)))


def default_time_base(source: System | Transfer) -> float | None:
    """As in python-control: a gain joins any time base, and all else is continuous."""
    return None if is_static(source) else 0


def _is_system(value: Any) -> bool:
    control = sys.modules.get("control")
    return bool(control) and isinstance(value, control.StateSpace | control.TransferFunction)  # type: ignore[union-attr]


def _is_gain(value: Any) -> bool:
    sympy = sys.modules.get("sympy")
    is_symbolic = sympy and isinstance(value, sympy.Expr | sympy.MatrixBase)
    return bool(is_symbolic) or isinstance(
        value, int | float | complex | Fraction | list | np.ndarray | np.number
    )


def _labels(system: Any, kind: str, letter: str, size: int) -> Labels:
    """python-control's default labels are no names."""
    names = {k: name for name, k in getattr(system, f"{kind}_index", {}).items()}
    if all(name == f"{letter}[{k}]" for k, name in names.items()):
        return (None,) * size
    return tuple(names.get(k) or None for k in range(size))


def _polynomials(name: str, value: Any) -> Polynomials:
    def is_list(x: Any) -> bool:
        return isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.ndim > 0)

    def coefficients(x: Any) -> list[Any]:
        array = read_block(name, x if is_list(x) else [x])
        if array.ndim != 1:
            raise InputError(f"{name} is nested too deeply")
        return [c if holds_symbols(c) else float(c) for c in array]

    if not is_list(value) or not any(map(is_list, value)):
        return [[coefficients(value)]]
    if not all(is_list(row) and len(row) == len(value[0]) > 0 for row in value):
        raise InputError(f"{name} has rows of different lengths")
    if len(value) == 1 and not any(map(is_list, value[0])):
        return [[coefficients(value[0])]]  # as scipy.signal writes a SISO numerator
    return [list(map(coefficients, row)) for row in value]


def network_given(given: Given, dt: float) -> Network:
    """The diagram whose claims are checked on these very numbers."""
    if isinstance(given, Connection):
        parts = [network_given(part, dt) for part in given.parts]
        p, m = (sum(part.shape[k] for part in parts) for k in range(2))
        return connected(parts, given.wiring[:m, :p], given.wiring[:m, p:], given.wiring[m:, :p])
    if isinstance(given, Delay):
        return Network.of(TimeDelay(given.time), dt)
    if isinstance(given, Transfer):
        return Network.of(leaf_of(given, dt), dt)
    A, B, C, D = map(nearest_floats, exactly(given))
    return Network.of(Linear(System(A, B, C, D), System(A, B, C, D), given), dt)
