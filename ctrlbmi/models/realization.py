"""Users' systems as matrices: state-space objects, transfer functions, tuples and gains."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ctrlbmi.models.blocks import SYSTEM, fit_system
from ctrlbmi.models.diagrams.pade import FIRST_ORDER, approximated
from ctrlbmi.models.system import System, sampling_period
from ctrlbmi.proofs.given import Given, Matrices, Transfer
from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.arrays import real_array
from ctrlbmi.runtime.errors import InputError


class DelaySystem(NamedTuple):
    """Where ``delays[k]`` is not zero, state k is ``(A x + B u)[k]`` that much earlier.

    In discrete time the delays count samples. Only a diagonal change of states keeps this form.
    """

    system: System
    delays: tuple[float, ...]
    given: Given

    @property
    def approximation(self) -> System:
        """The system itself if it has no delay, and otherwise a rough rational one."""
        return approximated(self.system, self.delays, FIRST_ORDER)


def read_system(
    value: Any, name: str, *, gains: bool = False, dt: float = 0
) -> tuple[System, Given]:
    """Convert and check a system, and keep the user's own numbers for the checker.

    With `gains`, a number or a matrix is a static system. `dt` is the time base of what the system
    is connected to, which it takes if it leaves its own open.
    """
    if is_model(value):
        system, delays, given = read_delay_system(value, name, dt=dt)
        if any(delays):
            raise InputError(f"{name} has a delay, but must be a rational system here")
        return system, given
    control = sys.modules.get("control")  # without it, `value` is none of its objects
    if control and isinstance(value, control.TransferFunction):
        from ctrlbmi.models.transfer import realize

        try:
            return realize(coefficients_of(value, name), sampling_period(value.dt, dt))
        except OverflowError:
            raise InputError(f"{name} has coefficients whose ratios overflow; rescale it") from None
    if isinstance(value, System):
        system = value
    elif control and isinstance(value, control.StateSpace):
        A, B, C, D = (real_array(f"{name}.{letter}", getattr(value, letter)) for letter in SYSTEM)
        system = System(A, B, C, D, sampling_period(value.dt, dt))
    elif isinstance(value, tuple) and len(value) in (4, 5):
        blocks = {
            letter: real_array(letter, block) for letter, block in zip(SYSTEM, value, strict=False)
        }
        system = fit_system(blocks, sampling_period(value[4], dt) if len(value) == 5 else 0)
    elif (
        gains and _is_numbers(value) and (gain := np.atleast_2d(real_array(name, value))).ndim == 2
    ):
        system = System.from_matrix(gain, 0, dt)
    else:
        raise InputError(
            f"{name} must be a python-control state-space system or transfer function, a cb.Model, "
            f"{'a gain, ' if gains else ''}or a tuple (A, B, C, D), not {type(value).__name__}"
        )
    return system, matrices_of(system)


def read_delay_system(value: Any, name: str, *, gains: bool = False, dt: float = 0) -> DelaySystem:
    """As `read_system`, for a system that may have delays. Short sampled ones become states."""
    if is_model(value):
        from ctrlbmi.models.diagrams.closing import read_network

        return read_network(value._network, name, dt)
    system, given = read_system(value, name, gains=gains, dt=dt)
    return DelaySystem(system, (0.0,) * system.order, given)


def check_certain(blocks: Sequence[Uncertainty], name: str) -> None:
    """Refuse a system that has these uncertain blocks, if there are any."""
    if blocks:
        raise InputError(
            f"{name} is uncertain in {', '.join(repr(block.name) for block in blocks)}, but one "
            f"system is needed here: take its .nominal or .at({blocks[0].name}=...), or analyse "
            "the whole set with cb.worst_case or cb.stability_margin"
        )


def is_model(value: Any) -> bool:
    """Whether `value` is a `Model`. It imports nothing to find out."""
    return hasattr(value, "_network")


def is_improper_model(value: Any) -> bool:
    """Whether `value` is a `Model` with an improper part, which only `coefficients_of` reads."""
    if not is_model(value):
        return False
    from ctrlbmi.models.diagrams.leaves import is_improper

    return any(map(is_improper, value._network.blocks))


def matrices_of(system: System) -> Matrices:
    """A system's own numbers, for the checker."""
    return Matrices(system.A, system.B, system.C, system.D)


def shared_time_base(*values: Any) -> float:
    """The time base that systems take together: the first stated period, as in python-control.

    ``dt=None`` joins any time base, and ``dt=True`` any sampling period. Whether the others agree
    with the result is for the caller to check.
    """
    stated = [
        (*value, 0)[4]
        if isinstance(value, tuple) and len(value) > 3
        else getattr(value, "dt", None)
        for value in values
    ]
    known = [sampling_period(dt) for dt in stated if dt is not None]
    periods = (dt for dt in known if dt and dt is not True)
    return next(periods, True) if known and known[0] is True else next(iter(known), 0)


def signal_names(system: Any, kind: str, defaults: tuple[str, ...]) -> tuple[str, ...]:
    """A python-control system's labels of one kind: "input", "output" or "state".

    python-control keeps one entry for a label that is used twice; the others get their defaults.
    """
    places = {k: name for name, k in getattr(system, f"{kind}_index", {}).items() if name}
    return distinct([places.get(k) for k in range(len(defaults))], defaults)


def distinct(names: list[str | None], defaults: tuple[str, ...]) -> tuple[str, ...]:
    """The names, with a default that differs from them all in place of each None."""
    filled = []
    for name, default in zip(names, defaults, strict=True):
        while default in names:
            default += "_"
        filled.append(name or default)
    return tuple(filled)


def _is_numbers(value: Any) -> bool:
    return isinstance(value, int | float | list | np.ndarray | np.number)


def coefficients_of(value: Any, name: str, *, proper: bool = True) -> Transfer:
    """The checked coefficients of a python-control transfer function.

    Without `proper`, a model that has no delay gives its exact ones.
    """
    if is_model(value) and not proper:
        from ctrlbmi.models.diagrams.ratios import read_transfer

        return read_transfer(value._network, name)
    transfer = Transfer([[] for _ in value.num], [[] for _ in value.num])
    for i, j in np.ndindex(value.noutputs, value.ninputs):
        entry = name if value.issiso() else f"{name}[{i}, {j}]"
        num = np.trim_zeros(real_array(f"the numerator of {entry}", value.num[i][j]), "f")
        den = np.trim_zeros(real_array(f"the denominator of {entry}", value.den[i][j]), "f")
        if proper and len(num) > len(den):
            raise InputError(
                f"{entry} is improper: its numerator has degree {len(num) - 1} and its denominator "
                f"{len(den) - 1}; add fast poles until it is proper"
            )
        transfer.num[i].append(num.tolist())
        transfer.den[i].append(den.tolist())
    return transfer
