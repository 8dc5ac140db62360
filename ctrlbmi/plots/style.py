"""What all the figures share."""

from typing import Any

from ctrlbmi.runtime.errors import InputError

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#777777"


def colour(index: int) -> str:
    """The colour of a series."""
    return COLOURS[index % len(COLOURS)]


def axes_for(ax: Any) -> Any:
    """The user's axes, or those of a new figure."""
    import matplotlib.pyplot as plt

    if ax is not None and not hasattr(ax, "semilogy"):
        raise InputError(f"ax must be one matplotlib axes, not {type(ax).__name__}")
    return plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1] if ax is None else ax


def finish(ax: Any, title: str, xlabel: str, ylabel: str) -> None:
    """Label an axes, and give it a grid and a legend."""
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", framealpha=0.85)
