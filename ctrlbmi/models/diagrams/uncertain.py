"""Uncertain blocks pulled out of a diagram, and random values for them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.models.diagrams.leaves import Parametric, UncertainBlock
from ctrlbmi.models.diagrams.network import Network, eye, wires, with_blocks, zeros
from ctrlbmi.models.system import System
from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.arguments import integer
from ctrlbmi.runtime.errors import InputError


def expanded(network: Network) -> Network:
    """The diagram with each copy of an uncertain parameter as a block of its own.

    A parameter that cancels keeps one copy, which is connected to nothing.
    """
    places = [k for k, b in enumerate(network.blocks) if isinstance(b, Parametric) and b.uncertain]
    if not places:
        return network
    from ctrlbmi.models.diagrams.expansion import expansion

    blocks: Any = network.blocks
    result = with_blocks(network, {k: expansion(blocks[k], network.dt) for k in places})
    idle = [UncertainBlock(b) for b in network.uncertainties if b not in result.uncertainties]
    return replace(
        result,
        blocks=(*result.blocks, *idle),
        inner=np.pad(result.inner, (0, len(idle))),
        into=np.pad(result.into, ((0, len(idle)), (0, 0))),
        out=np.pad(result.out, ((0, 0), (0, len(idle)))),
    )


def counted(network: Network) -> tuple[Uncertainty, ...]:
    """The uncertain blocks of an `expanded` diagram, with their copies."""
    found = [b.uncertainty for b in network.blocks if isinstance(b, UncertainBlock)]
    return tuple(block._replace(copies=found.count(block)) for block in network.uncertainties)


def pulled_out(network: Network) -> Network:
    """An `expanded` diagram whose first signals lead around the `counted` blocks."""
    named = [(b.name, k) for k, b in enumerate(network.blocks) if isinstance(b, UncertainBlock)]
    if not named:
        return network
    free = [k for _, k in sorted(named)]
    fixed = [k for k in range(len(network.blocks)) if k not in free]
    (v_fixed, v_free), (y_fixed, y_free) = (
        [[i for k in blocks for i in span[k]] for blocks in (fixed, free)]
        for span in (network.block_inputs, network.block_outputs)
    )
    # Wires take the place of the blocks: some carry their outputs in, and some their inputs out.
    d, v, (p, m) = len(y_free), len(v_free), network.shape
    rows, columns = v_fixed + v_free, y_fixed + y_free
    inner, into = network.inner[np.ix_(rows, columns)], network.into[rows]
    n, q = len(v_fixed), len(y_fixed)
    inner = np.vstack([inner[:n], zeros(d, q + d), inner[n:]])
    into = np.block([[zeros(n, d), into[:n]], [eye(d, d + m)], [zeros(v, d), into[n:]]])
    return Network(
        (*(network.blocks[k] for k in fixed), *wires([None] * (d + v)).blocks),
        np.pad(inner, ((0, 0), (0, v))),
        into,
        np.block([[eye(v, q + d + v, q + d)], [network.out[:, columns], zeros(p, v)]]),
        (None,) * (d + m),
        (None,) * (v + p),
        network.dt,
    )


def nominal_point(blocks: Iterable[Uncertainty], dt: float = 0) -> dict[str, Any]:
    """Each parameter's nominal value, and a zero gain for dynamics."""
    return {
        b.name: System.from_matrix(np.zeros(b.shape), 0, dt) if b.shape else b.nominal
        for b in blocks
    }


def random_point(
    blocks: Iterable[Uncertainty], rng: np.random.Generator, band: tuple[float, float], dt: float
) -> dict[str, Any]:
    """Uniform parameters, and dynamics whose phase turns at frequencies within `band`."""
    return {
        b.name: _random_dynamics(b.shape, rng, band, dt)
        if b.shape
        else float(rng.uniform(b.lower, b.upper))
        for b in blocks
    }


def random_points(network: Network, n: Any, seed: Any) -> list[dict[str, Any]]:
    """Points of a diagram's set, with dynamics at the frequencies of its own blocks."""
    rng, dt = np.random.default_rng(integer("seed", seed, 0)), network.dt or 0
    if isinstance(n, float | np.floating):
        raise InputError(
            f"sample takes a number of random members, not {n!r}; G.discretize(dt) samples a "
            "continuous model in time"
        )
    blocks = network.uncertainties
    band = _band(network) if any(block.shape for block in blocks) else (1.0, 1.0)
    return [random_point(blocks, rng, band, dt) for _ in range(integer("n", n, 0))]


def _band(network: Network) -> tuple[float, float]:
    rates = [1 / time for time in network.delays]
    for block in expanded(network).blocks:
        system = getattr(block, "system", None)
        if system and system.A.dtype != object:
            poles = np.linalg.eigvals(system.A).astype(complex)
            poles = np.log(poles[poles != 0]) / network.dt if network.dt else poles
            rates += [rate for rate in abs(poles) if rate > 1e-9 * abs(poles).max()]
    return min(rates, default=1.0) / 3, max(rates, default=1.0) * 3


def _random_dynamics(
    shape: tuple[int, int], rng: np.random.Generator, band: tuple[float, float], dt: float
) -> System:
    """All-pass lags between two random rotations, with gains up to 1."""
    n = min(shape)
    U, V = (np.linalg.qr(rng.normal(size=(size, n)))[0] * rng.choice([-1, 1], n) for size in shape)
    U, omega = U * np.sqrt(rng.uniform(size=n)), band[0] * (band[1] / band[0]) ** rng.random(n)
    if dt:
        a = np.exp(-np.minimum(omega * dt, np.pi))
        root, direct = np.sqrt(1 - a * a), -a
    else:
        a, root, direct = -omega, np.sqrt(2 * omega), -np.ones(n)
    return System(np.diag(a), root[:, None] * V.T, U * root, U * direct @ V.T, dt)
