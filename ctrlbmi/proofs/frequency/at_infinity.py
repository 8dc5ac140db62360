"""The values that a continuous response approaches again and again at high frequencies.

The phases of delays with no simple ratio come arbitrarily near to any combination, by Kronecker's
theorem. Those of delays that add up to one another, or are small multiples, stay tied.
"""

import math
from collections.abc import Callable

import numpy as np
from flint import acb, arb, fmpq, fmpz_mat
from scipy.optimize import minimize

from ctrlbmi.proofs.frequency.axis import Terms
from ctrlbmi.runtime.arrays import Array

SIMPLE = 100  # the most that the integers in a relation between delays may add up to
MOST_DELAYS, SAMPLES, CLIMBS = 40, 1024, 3


def highest_limit(quasis: list[Terms], degree: int, gains: Callable[[Array], Array]) -> list[acb]:
    """The leading coefficients at phases with a high gain, which `gains` gives for rows of them."""
    leading = [{h: p[degree] for h, p in terms.items() if p.degree() == degree} for terms in quasis]
    delays = sorted({h for terms in leading for h in terms})
    table = np.array([[complex(terms.get(h, 0)) for terms in leading] for h in delays])
    multiples = _free_phases(delays)
    Q = np.array(multiples, float).reshape(-1, len(delays))
    scale = abs(Q).max(axis=1, initial=0)

    def gain(angles: Array) -> Array:
        return gains(np.exp(-1j * (np.atleast_2d(angles) / scale) @ Q) @ table)

    best = np.zeros(len(Q))
    if len(Q):
        starts = np.random.default_rng(0).uniform(0, 2 * np.pi, (SAMPLES, len(Q))) * scale
        sampled, steps = gain(starts), 1e-6 * np.eye(len(Q))

        def cost(angles: Array) -> tuple[float, Array]:
            values = gain(angles + np.r_[steps[:1] * 0, steps, -steps]) / (sampled.max() + 1e-300)
            return -values[0], -np.subtract(*values[1:].reshape(2, -1)) / 2e-6

        firsts = starts[np.argsort(-sampled)[: CLIMBS if len(delays) > 2 else 1]]
        climbs = [minimize(cost, x, jac=True, method="BFGS", tol=1e-7) for x in firsts]
        best = min(climbs, key=lambda found: found.fun).x / scale
    phases = (
        sum((arb(x) * row[k] for x, row in zip(best, multiples, strict=True)), arb(0))
        for k in range(len(delays))
    )
    factors = {h: acb(0, -phase).exp() for h, phase in zip(delays, phases, strict=True)}
    return [sum((c * factors[h] for h, c in terms.items()), acb(0)) for terms in leading]


def _free_phases(delays: list[fmpq]) -> list[list[int]]:
    """Rows of integers whose combinations are the phases that keep every simple relation."""
    unit = math.lcm(*(int(delay.q) for delay in delays))
    whole, m = [int(delay * unit) for delay in delays], len(delays)
    if m > MOST_DELAYS:
        return [whole]
    lattice = [[int(i == j) for j in range(m)] + [h * SIMPLE**2] for i, h in enumerate(whole)]
    short = (row for row in fmpz_mat(lattice).lll().tolist() if sum(map(abs, row)) <= SIMPLE)
    basis, nullity = fmpz_mat([[0] * m, *(row[:m] for row in short)]).nullspace()
    rows = [[int(basis[i, k]) for i in range(m)] for k in range(nullity)]
    rows = [[x // math.gcd(*row) for x in row] for row in rows]
    return [list(map(int, row)) for row in fmpz_mat(rows).lll().tolist()] if rows else []
