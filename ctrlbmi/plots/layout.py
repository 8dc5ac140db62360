"""Figures and their axes: a grid of panels, or one panel on the user's axes."""

import functools
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ctrlbmi.plots.style import literal
from ctrlbmi.runtime.arguments import choice
from ctrlbmi.runtime.errors import InputError

Panel = Callable[[Any], object]  # draws on an axes
PANEL_SIZE = (5.0, 4.1)  # inches
PARTS = (4, 3)  # the heights of a panel's two axes, where it has two


def draw_panels(
    panels: Mapping[str, Panel], default: Sequence[str], title: str, panel: str | None, ax: Any
) -> Any:
    """Draw the one `panel`, or else the `default` ones under a title. Return the figure."""
    import matplotlib.pyplot as plt

    if panel is not None:
        draw, ax = panels[choice("panel", panel, panels)], axes_for(ax)
        draw(ax)
        return ax.figure
    if ax is not None:
        raise InputError(f"with ax, name one panel: {', '.join(panels)}")
    rows, columns = grid_for(len(default))
    width, height = max(PANEL_SIZE[0] * columns, 6.4), PANEL_SIZE[1] * rows + 0.3
    figure = _shown_once(plt.figure(figsize=(width, height), layout="constrained"))
    figure.get_layout_engine().set(h_pad=0.06, w_pad=0.08, hspace=0, wspace=0.02)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=PARTS * rows)  # for `axes_below`
    for k, name in enumerate(default):
        row, column = divmod(k, columns)
        panels[name](figure.add_subplot(grid[2 * row : 2 * row + 2, column]))
    figure.suptitle(literal(textwrap.fill(title, int(10 * width))))
    return figure


def grid_for(count: int) -> tuple[int, int]:
    """The rows and the columns for so many panels."""
    columns = max(count, 1) if count <= 3 else 2 if count == 4 else 3 if count in (5, 6, 9) else 4
    return max(math.ceil(count / columns), 1), columns


def axes_for(ax: Any) -> Any:
    """The user's axes, or those of a new figure."""
    import matplotlib.pyplot as plt

    if ax is not None and not hasattr(ax, "semilogy"):
        raise InputError(f"ax must be one matplotlib axes, not {type(ax).__name__}")
    if ax is None:
        ax = plt.subplots(figsize=(6.4, 4.8), layout="constrained")[1]
    _shown_once(ax.figure)
    return ax


def axes_below(ax: Any) -> Any:
    """Give the lower part of an axes' place to a second one, with the same horizontal axis."""
    for other in ax.get_shared_x_axes().get_siblings(ax):
        if other.get_gid() == f"below {id(ax)}":  # a second design on the same axes
            return other
    place = ax.get_subplotspec()
    if place is None:
        x, y, width, height = ax.get_position().bounds
        ax.set_position([x, y + 0.46 * height, width, 0.54 * height])
        lower = ax.figure.add_axes([x, y, width, 0.42 * height], sharex=ax)
    else:
        if len(place.rowspan) == 2 and len(place.colspan) == 1:  # a nested grid would not line up
            parts = [place.get_gridspec()[row, place.colspan[0]] for row in place.rowspan]
        else:
            gap = 0.0 if ax.figure.get_layout_engine() else 0.08
            parts = place.subgridspec(2, 1, height_ratios=PARTS, hspace=gap)
        ax.set_subplotspec(parts[0])
        lower = ax.figure.add_subplot(parts[1], sharex=ax)
    ax.tick_params(labelbottom=False, which="both")
    lower.set_gid(f"below {id(ax)}")
    return lower


def _shown_once(figure: Any) -> Any:
    """Keep a notebook from showing a figure both as a cell's value and as an open figure."""
    figure._repr_mimebundle_ = functools.partial(_close_if_inline, figure)
    return figure


def _close_if_inline(figure: Any, **_: Any) -> None:
    """IPython calls this as it shows a figure, and then renders it in the usual way.

    When a cell ends, the inline backend shows and closes the figures that are still open.
    """
    import matplotlib.pyplot as plt

    if "inline" in plt.get_backend() and isinstance(figure, plt.Figure):
        plt.close(figure)
