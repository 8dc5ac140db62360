"""Generalized plants that are made of a system G and weights, and the loop of G alone."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import block_diag

from ctrlbmi.models.diagrams.closing import realized
from ctrlbmi.models.plant import Plant, made_from
from ctrlbmi.models.realization import distinct
from ctrlbmi.models.system import System
from ctrlbmi.models.transfer import realize
from ctrlbmi.models.weights import Weight, diagonal
from ctrlbmi.proofs.given import (
    Channels,
    Given,
    Matrices,
    MixedSensitivity,
    Transfer,
    Weighted,
    has_delay,
)
from ctrlbmi.runtime.arrays import Array

_loops: "WeakKeyDictionary[Plant, Plant]" = WeakKeyDictionary()


def feedback_plant(plant: Plant) -> Plant:
    """The plant whose closed loop has the poles that a design reports and constrains.

    That is the plant itself, less any weights that lie outside the loop.
    """
    given = plant._given
    if not isinstance(given, Weighted) or getattr(given, "shaped", False):
        return plant
    if plant not in _loops:
        _loops[plant] = unity_feedback(given.G, plant.dt)
    return _loops[plant]


def has_boundary_poles(plant: Plant) -> bool:
    """Whether the plant's blocks have a weight's poles moved off the stability boundary."""
    return isinstance(plant._given, Weighted) and plant._given.on_boundary


def unity_feedback(given: Given, dt: float) -> Plant:
    """The plant from (r, u) to the error r - G u, twice."""
    G, delays = realized(given, dt)[:2] if has_delay(given) else (system_of(given, dt), ())
    (p, m), I = G.D.shape, np.eye(len(G.D))
    plant = Plant(G.A, np.zeros((G.order, p)), G.B, -G.C, -G.C, I, -G.D, I, -G.D, dt)
    loop = MixedSensitivity(given, None, None, None)
    return made_from(Channels(loop, list(range(p + m)), 2 * list(range(p))), plant, delays)


def system_of(given: Given, dt: float) -> System:
    """The searches' realization of a system that a user gave; with delays, an approximation."""
    if isinstance(given, Transfer):
        return realize(given, dt)[0]
    if isinstance(given, Matrices):
        return System(given.A, given.B, given.C, given.D, dt)
    return realized(given, dt).approximation


def series(*systems: System) -> System:
    """Each system drives the next."""
    first, *others = systems
    for second in others:
        A = block_diag(first.A, second.A)
        A[first.order :, : first.order] = second.B @ first.C
        B, C = np.vstack([first.B, second.B @ first.D]), np.hstack([second.D @ first.C, second.C])
        first = System(A, B, C, second.D @ first.D, first.dt)
    return first


def inverse(system: System) -> System:
    """The inverse of a system whose D is invertible."""
    D = np.linalg.inv(system.D)
    return System(system.A - system.B @ D @ system.C, system.B @ D, -D @ system.C, D, system.dt)


def mixed_sensitivity(
    G: System, weights: Sequence[Weight | None], controls: tuple[str, ...]
) -> Plant:
    """The plant from (r, u) to the weighted (e, u, G u) and the error e = r - G u."""
    (p, m), n = G.D.shape, G.order
    output = np.hstack([G.C, np.zeros((p, p)), G.D])  # each signal as a row on (x, r, u)
    error, control = np.eye(p, n + p + m, n) - output, np.eye(m, n + p + m, n + p)
    rate = np.hstack([G.A, np.zeros((n, p)), G.B])
    into, out, own, names = [rate], [], [], []
    for k, (w, signal) in enumerate(zip(weights, (error, control, output), strict=True), 1):
        if w:
            into.append(w.system.B @ signal)
            out.append(w.system.D @ signal + _derivatives(w.powers, G, rate))
            own.append(w.system)
            names += [f"z{k}[{i}]" for i in range(len(w.system.D))]
    AB, CD, W = np.vstack(into), np.vstack([*out, error]), diagonal(own)
    A = np.hstack([AB[:, :n], np.pad(W.A, ((n, 0), (0, 0)))])
    C = np.hstack([CD[:, :n], np.pad(W.C, ((0, p), (0, 0)))])
    references = tuple(f"r[{i}]" for i in range(p))
    return _named(System(A, AB[:, n:], C, CD[:, n:], G.dt), references, controls, names)


def four_block(G: System, weights: Sequence[System] | None, controls: tuple[str, ...]) -> Plant:
    """The plant from (r, d, u) to (e, u) and the error e = r - G (u + d).

    `weights` are on r, d, e and u, in this order.
    """
    (p, m), n = G.D.shape, G.order
    error = np.hstack([np.eye(p), -G.D, -G.D])
    system = System(
        G.A,
        np.hstack([np.zeros((n, p)), G.B, G.B]),
        np.vstack([-G.C, np.zeros((m, n)), -G.C]),
        np.vstack([error, np.eye(m, p + 2 * m, p + m), error]),
        G.dt,
    )
    if weights:
        u, e = (System.from_matrix(np.eye(size), 0, G.dt) for size in (m, p))
        system = series(diagonal([*weights[:2], u]), system, diagonal([*weights[2:], e]))
    w, z = (
        [f"{name}[{i}]" for name, size in zip(names, (p, m), strict=True) for i in range(size)]
        for names in (("r", "d"), ("z1", "z2"))
    )
    return _named(system, tuple(w), controls, z)


def _derivatives(powers: Sequence[Array], G: System, rate: Array) -> Array | float:
    """The sum of ``powers[k]`` times the output's derivative k + 1, where no derivative of u is."""
    total, C = 0.0, G.C
    for power in powers:
        total, C = total + power @ C @ rate, C @ G.A
    return total


def _named(system: System, w: tuple[str, ...], u: tuple[str, ...], z: list[str]) -> Plant:
    (B1, B2), (C1, C2) = np.hsplit(system.B, [len(w)]), np.vsplit(system.C, [len(z)])
    (D11, D12), (D21, D22) = (np.hsplit(rows, [len(w)]) for rows in np.vsplit(system.D, [len(z)]))
    return Plant(
        *(system.A, B1, B2, C1, C2, D11, D12, D21, D22, system.dt),
        inputs=distinct([*[None] * len(w), *u], w + u),
        outputs=[*z, *(f"e[{i}]" for i in range(len(D22)))],
    )
