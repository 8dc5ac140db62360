"""When a design is called optimal: from its value and its lower bound alone."""

from collections.abc import Sequence

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.analysis.response import largest_singular_values
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.models.compression import compressed
from ctrlbmi.models.plant import Plant, for_searches

DEFAULT_GAP = 0.01
SHARE = 1e-7  # of the open loop's least gain


def is_optimal(value: float, bound: float, gap: Gap, negligible: float) -> bool:
    """Whether the gap is closed, or the bound is zero and the value as good as zero."""
    return gap.closed(bound, value) or (bound == 0 and 0 <= value <= negligible)


def negligible_norm(plants: Sequence[Plant], channel: Channel) -> float:
    """The norm that counts as zero: a tiny share of the open loop's least gain.

    The gain is taken at the speeds of the poles, at the norm of A and at one radian per unit of
    time. Since the least counts, a slow pole or a choice of units cannot inflate it.
    """
    return SHARE * min(_least_gain(plant, channel) for plant in plants)


def _least_gain(plant: Plant, channel: Channel) -> float:
    system, dt = compressed(channel.of(for_searches(plant).system)), plant.dt
    speeds = abs(continuous_poles(np.linalg.eigvals(system.A), dt))
    speeds = np.quantile(speeds, [0, 0.5, 1]) if len(speeds) else speeds
    size = np.linalg.norm(plant.A - bool(dt) * np.eye(plant.nstates)) / (dt or 1)
    speeds = np.minimum(np.r_[speeds, size, 1], 2 / dt if dt else np.inf)
    speeds = speeds[speeds > 0]
    points = 1.01 * speeds * np.exp(1.1j)
    try:
        gains = largest_singular_values(system.at(np.exp(points * dt) if dt else points))
    except np.linalg.LinAlgError:
        return 0.0
    if channel.norm == "h2":
        gains = gains * np.sqrt(speeds * (dt or 1))
    return float(np.nan_to_num(gains, nan=0.0, posinf=0.0).min())
