"""A diagram as one system. The wiring is closed exactly, and only the result is rounded."""

import random
from typing import Any

import numpy as np
from flint import fmpq_mat
from scipy.linalg import block_diag

from ctrlbmi.models.diagrams.approximation import MOST_UNROLLED, without_delays
from ctrlbmi.models.diagrams.leaves import Leaf, Linear, Parametric, Signal, TimeDelay, is_improper
from ctrlbmi.models.diagrams.network import (
    Network,
    check_samples,
    describe,
    eye,
    in_time_base,
    listed,
)
from ctrlbmi.models.diagrams.pade import approximated
from ctrlbmi.models.realization import DelaySystem, check_certain, matrices_of
from ctrlbmi.models.system import System, sampling_period
from ctrlbmi.models.transfer import realize
from ctrlbmi.proofs.arithmetic import identity, nearest_floats, rational_matrix
from ctrlbmi.proofs.given import Channels, Connection, Delay, Given, Transfer, delayed
from ctrlbmi.proofs.wiring import integer_matrix
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

ENTRIES_AT_ONCE = 1_000_000
WIRE = System.from_matrix(np.ones((1, 1)), 0, 0)


def delay_system(network: Network, dt: float, name: str = "the model") -> DelaySystem:
    """A diagram that has no free block, in the time base `dt`."""
    check_fixed(network, name)
    check_proper(network, name)
    check_samples(network.delays, dt)
    systems, givens = zip(*map(_realized, network.blocks), strict=True)
    p, m = network.shape
    if len(givens) == 1 and np.array_equal(network.wiring, np.roll(eye(p + m), p, axis=1)):
        given = givens[0]
    else:
        given = Connection(givens, network.wiring)
    try:
        exact = delayed(Connection(systems, network.wiring), dt)
    except ZeroDivisionError:
        check_well_posed(network)
        raise
    A, B, C, D = map(nearest_floats, exact.system)
    if not all(np.isfinite(M).all() for M in (A, B, C, D)):
        raise InputError(f"{name} has gains whose product overflows; rescale its signals")
    return DelaySystem(System(A, B, C, D, dt), exact.delays, given)


def realized(given: Given, dt: float) -> DelaySystem:
    """The searches' realization of any system that a user gave."""

    def in_floats(part: Any) -> Any:
        if isinstance(part, Transfer):
            return matrices_of(realize(part, dt)[0])
        if isinstance(part, Connection):
            return part._replace(parts=tuple(map(in_floats, part.parts)))
        return part._replace(system=in_floats(part.system)) if isinstance(part, Channels) else part

    exact = delayed(in_floats(given), dt)
    A, B, C, D = map(nearest_floats, exact.system)
    return DelaySystem(System(A, B, C, D, dt), exact.delays, given)


def read_network(network: Network, name: str, dt: float) -> DelaySystem:
    """`read_delay_system` for a model."""
    dt = sampling_period(network.dt, dt)
    system, delays, given = delay_system(in_time_base(network, dt), dt, name)
    if dt and 0 < sum(delays) <= MOST_UNROLLED:
        system = approximated(system, delays, MOST_UNROLLED)
        return DelaySystem(system, (0.0,) * system.order, without_delays(given, MOST_UNROLLED, dt))
    return DelaySystem(system, delays, given)


def check_fixed(network: Network, name: str) -> None:
    """Refuse a diagram with a tunable or an uncertain part."""
    check_tuned(network, name)
    check_certain(network.uncertainties, name)


def check_tuned(network: Network, name: str) -> None:
    """Refuse a diagram with a tunable block or a parameter that is to be chosen."""
    if free := network.tuned:
        values = ", ".join(f"{each}=..." for each in free)
        raise InputError(
            f"{name} has no value for {listed(free)}: choose with cb.tune, "
            f"or fix with .at({values})"
        )


def check_proper(network: Network, name: str) -> None:
    """Refuse a diagram with an improper block."""
    if any(map(is_improper, network.blocks)):
        raise InputError(
            f"{name} is improper, or has an improper part that no SISO system in series makes "
            "proper; add fast poles to that part"
        )


def check_well_posed(network: Network) -> None:
    """Refuse an algebraic loop that has no unique solution, whatever the free blocks are."""
    check_proper(network, describe(network))
    draw = random.Random(0)
    D = block_diag(*(_feedthrough(block, draw) for block in network.blocks))
    difference = identity(len(D)) - rational_matrix(D) * integer_matrix(network.inner)
    if difference.det() != 0:
        return
    in_loop = _in_kernel(difference) & _in_kernel(difference.transpose())
    names = listed(
        getattr(block, "name", None)
        for block, span in zip(network.blocks, network.block_outputs, strict=True)
        if in_loop[span].any()
    )
    raise InputError(
        f"the loop {f'through {names} ' if names else ''}is ill-posed: its gain at infinite "
        "frequency is exactly one, so its signals have no unique value; add a lag to it"
    )


@np.errstate(all="ignore")
def response(network: Network, points: Array) -> Array:
    """The transfer matrix at complex points, stacked. It is infinite at a pole."""
    check_fixed(network, "the model")
    dt = network.dt or 0
    whole = None if any(map(is_improper, network.blocks)) else delay_system(network, dt)

    def at(x: Array) -> Array:
        try:
            if whole:
                return _at(whole.system, whole.delays, x)
            G = np.array(
                [block_diag(*(_block_at(b, each, dt) for b in network.blocks)) for each in x]
            )
            difference = np.eye(G.shape[1]) - G @ network.inner
            return network.out @ np.linalg.solve(difference, G @ network.into)
        except np.linalg.LinAlgError:
            if len(x) == 1:
                return np.full((1, *network.shape), complex(np.inf, np.nan))
            return np.concatenate(list(map(at, np.array_split(x, 2))))

    step = 1 + ENTRIES_AT_ONCE // (whole.system.matrix if whole else network.wiring).size
    parts = [at(points[k : k + step]) for k in range(0, len(points), step)]
    return np.concatenate([np.zeros((0, *network.shape), complex), *parts])


def _at(system: System, delays: tuple[float, ...], points: Array) -> Array:
    T, x = np.array(delays, float), points[:, None]
    lag = np.where(T > 0, x**-T if system.dt else np.exp(-x * T), 1)[:, :, None]
    pencils = np.where(T > 0, 1, x)[:, :, None] * np.eye(len(T)) - lag * system.A
    return system.C @ np.linalg.solve(pencils, lag * system.B) + system.D


def _block_at(block: Leaf, x: complex, dt: float) -> Array:
    if isinstance(block, TimeDelay):
        return np.array([[x ** -round(block.time / dt) if dt else np.exp(-x * block.time)]])
    if isinstance(block, Linear) and isinstance(block.source, Transfer) and not block.system:
        num, den = (
            np.array([[np.polyval(np.array(p, float), x) for p in row] for row in side])
            for side in block.source[:2]
        )
        return num / den
    return (getattr(block, "system", None) or WIRE).at(np.array([x]))[0]


def _realized(block: Leaf) -> tuple[Given, Given]:
    """A block as the searches see it, and as the checker does."""
    if isinstance(block, TimeDelay):
        return Delay(block.time), Delay(block.time)
    if isinstance(block, Signal):
        return matrices_of(WIRE), matrices_of(WIRE)
    assert isinstance(block, Linear) and block.system and block.given
    return matrices_of(block.system), block.given


def _feedthrough(block: Leaf, draw: random.Random) -> Array:
    """A block's D, with arbitrary numbers where it is free."""
    if isinstance(block, Signal | TimeDelay):
        return np.full((1, 1), float(isinstance(block, Signal)))
    if isinstance(block, Linear | Parametric) and block.system:
        entries = list(block.system.D.flat)
    else:
        entries = [None] * (block.shape[0] * block.shape[1])
    is_free = (x is None or getattr(x, "free_symbols", None) for x in entries)
    values = [draw.uniform(1, 2) if free else x for x, free in zip(entries, is_free, strict=True)]
    return np.array(values, float).reshape(block.shape)


def _in_kernel(matrix: fmpq_mat) -> Array:
    """Which entries are nonzero in some vector of the kernel."""
    basis, nullity = matrix.numer_denom()[0].nullspace()
    return np.array([any(row[:nullity]) for row in basis.tolist()])
