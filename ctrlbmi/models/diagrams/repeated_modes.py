"""Copies of unstable poles, which splitting a system for its entries' delays may make.

No controller moves such a copy, so every loop would be called unstable.
"""

import math
from dataclasses import replace

import numpy as np

from ctrlbmi.models.diagrams.closing import delay_system
from ctrlbmi.models.diagrams.leaves import Linear, TimeDelay, gain_leaf, is_improper, leaf_of
from ctrlbmi.models.diagrams.network import Network
from ctrlbmi.proofs.given import Transfer
from ctrlbmi.proofs.obstacles import fixed_polynomials, too_slow
from ctrlbmi.runtime.arrays import Array

NEAR = 1e-7  # to the boundary, a pole counts as unstable; as a share of the largest


def unstable_states(network: Network) -> int:
    """About how many of the linear blocks' poles are unstable."""
    systems = [b.system for b in network.blocks if isinstance(b, Linear) and b.system]
    poles: Array = np.concatenate([np.zeros(0), *(np.linalg.eigvals(each.A) for each in systems)])
    growth = np.abs(poles) - 1 if network.dt else poles.real
    return int(np.sum(growth >= -NEAR * np.abs(poles).max(initial=0)))


def hidden_modes(network: Network) -> list[complex]:
    """The unstable modes that a diagram with no loop hides, whatever its delays are.

    At a pole, a delay is a gain: one at s = 0 or z = 1, and elsewhere as good as arbitrary.
    """
    if network.free or any(map(is_improper, network.blocks)) or not unstable_states(network):
        return []
    dt, longest = network.dt or 0, max(network.delays, default=1.0)

    def hidden(rate: float) -> list[complex]:
        blocks = tuple(
            gain_leaf(np.array([[math.exp(-rate * b.time)]])) if isinstance(b, TimeDelay) else b
            for b in network.blocks
        )
        given = delay_system(replace(network, blocks=blocks), dt).given
        polynomials = fixed_polynomials(given, *network.shape, dt)
        if not rate:
            return [complex(bool(dt)) for p in polynomials if p(int(bool(dt))) == 0]
        return [complex(mode) for p in polynomials for mode in too_slow(p, 0.0, dt)]

    return hidden(0.0) or hidden(1 / longest)


def with_samples_as_poles(transfer: Transfer, samples: Array, dt: float) -> Network:
    """A sampled transfer matrix with each entry's delay in its denominator."""
    den = [
        [[*p, *[0.0] * int(k)] for p, k in zip(*pair, strict=True)]
        for pair in zip(transfer.den, samples, strict=True)
    ]
    return Network.of(leaf_of(Transfer(transfer.num, den), dt), dt)
