"""Figures of searches: bounds over time, and norms against the order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctrlbmi.plots.layout import axes_for
from ctrlbmi.plots.style import colour, finish
from ctrlbmi.runtime.status import Step
from ctrlbmi.synthesis.orders import OrderSweep


def plot_history(history: Sequence[Step], ax: Any) -> Any:
    """See `Solution.plot`."""
    ax = axes_for(ax)
    seconds, _, lower, upper = np.array(history, float).reshape(-1, 4).T
    for k, (values, name) in enumerate(((upper, "upper bound"), (lower, "lower bound"))):
        known = np.isfinite(values)
        if known.any():
            label = f"{name}, ending at {values[known][-1]:.6g}"
            marker = "." if known.sum() < 60 else None
            ax.plot(
                seconds[known],
                values[known],
                drawstyle="steps-post",
                marker=marker,
                color=colour(k),
                label=label,
            )
    finish(ax, "Bounds on the optimum", "time (s)", "value")
    return ax.figure


def plot_orders(sweep: OrderSweep, ax: Any) -> Any:
    """See `OrderSweep.plot`."""
    ax, values = axes_for(ax), np.array(sweep.values)
    found = np.flatnonzero(np.isfinite(values))
    ax.plot(found, values[found], "o-", color=colour(0), label="best verified norm")
    if sweep.lower_bound is not None:
        ax.axhline(
            sweep.lower_bound,
            color=colour(1),
            linestyle=":",
            label=f"no order beats {sweep.lower_bound:.4g}",
        )
    for order in np.flatnonzero(np.isinf(values)):
        ax.text(
            order,
            0.5,
            "none found",
            transform=ax.get_xaxis_transform(),
            rotation=90,
            ha="center",
            va="center",
        )
    if values[found].max() > 20 * values[found].min() > 0:
        ax.set_yscale("log")
    ax.set(xticks=range(len(values)), xlim=(-0.4, len(values) - 0.6))
    finish(ax, "What each order achieves", "controller order", "closed-loop norm")
    return ax.figure
