"""Colours, labels and legends, which all the figures share."""

import textwrap
from collections.abc import Sequence
from typing import Any

# Okabe and Ito's palette, which readers with colour blindness can tell apart, and two of Tol's.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#999933")
GREY = "#777777"
LONGEST_LABEL = 56  # characters


def colour(index: int) -> str:
    """The colour of a series."""
    return COLOURS[index % len(COLOURS)]


def time_label(dt: float) -> str:
    """The name of a time axis."""
    return "sample" if dt is True else "time (s)"


def time_style(dt: float) -> dict[str, Any]:
    """How a signal is drawn over time: a sampled one is held between its samples."""
    return {"drawstyle": "steps-post"} if dt else {}


def frequency_unit(dt: float) -> str:
    """The unit of a frequency axis."""
    return "rad/sample" if dt is True else "rad/s"


def frequency_label(dt: float) -> str:
    """The name of a frequency axis."""
    return f"frequency ({frequency_unit(dt)})"


def key(label: str, **style: Any) -> Any:
    """An entry for a legend that stands for several curves."""
    from matplotlib.lines import Line2D

    style.setdefault("color", "#444444")
    return Line2D([], [], label=label, **style)


def literal(text: str) -> str:
    """A user's text, which matplotlib must neither take for a formula nor hide."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def label(ax: Any, title: str, xlabel: str, ylabel: str) -> None:
    """Label an axes, and give it a grid."""
    lines = title.split("\n")
    size = ax.xaxis.label.get_fontsize() if len(lines) > 1 else ax.title.get_fontsize()
    characters = max(int(_width(ax) / (0.54 * size)), 20)
    title = "\n".join(textwrap.fill(x, characters, max_lines=2, placeholder=" ...") for x in lines)
    ax.set_title(literal(title), fontsize=size)
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.grid(alpha=0.3)
    if ax.get_xscale() == "linear" and max(map(abs, ax.get_xlim())) < 0.1:  # long numbers
        ax.locator_params(axis="x", nbins=5)


def finish(
    ax: Any,
    title: str,
    xlabel: str,
    ylabel: str,
    keys: Sequence[Any] = (),
    notes: Sequence[str] = (),
) -> None:
    """Label an axes, and give it a grid and a legend."""
    label(ax, title, xlabel, ylabel)
    legend([ax], keys, notes)


def legend(stack: Sequence[Any], keys: Sequence[Any] = (), notes: Sequence[str] = ()) -> None:
    """Put one legend under a stack of axes, where it can cover no curve.

    It has the labelled curves, then the `keys`. The `notes` say what is not shown.
    """
    from matplotlib.transforms import ScaledTranslation

    ax = stack[-1]
    handles = [each for axes in stack for each in axes.get_legend_handles_labels()[0]]
    entries = {each.get_label(): each for each in (*handles, *keys)}
    if not entries:
        return
    plain = (text.replace(r"\$", "$") for text in entries)  # a line must not end inside an escape
    labels = [literal(textwrap.fill(text, LONGEST_LABEL, max_lines=2)) for text in plain]
    size, is_first = ax.xaxis.label.get_fontsize(), ax.get_legend() is None
    ax.apply_aspect()
    ticks = ax.xaxis.get_tightbbox()  # with the axis's label
    drop = (ax.bbox.y0 - ticks.y0 if ticks else 0) / ax.figure.dpi + 0.04  # inches
    below = ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
    note = textwrap.fill("; ".join(filter(None, notes)), max(int(_width(ax) / (0.45 * size)), 20))
    for columns in range(min(len(labels), 4), 0, -1):
        box = ax.legend(
            list(entries.values()),
            labels,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=columns,
            title=literal(note) or None,
            title_fontproperties={"size": "small", "style": "italic"},
            fontsize="small",
            frameon=False,
            borderaxespad=0,
            borderpad=0.2,
            labelspacing=0.3,
            columnspacing=1.2,
            handlelength=1.8,
            handletextpad=0.5,
        ).get_window_extent()
        if box.width * 72 / ax.figure.dpi <= _width(ax):
            break
    if is_first and ax.figure.get_layout_engine() is None:
        _make_room(stack, box.height)


def _width(ax: Any) -> float:
    """The width of an axes in points, as it will be after the figure's layout."""
    points, place = 72 / ax.figure.dpi, ax.get_subplotspec()
    if ax.figure.get_layout_engine() is None or place is None:
        return float(ax.get_position(original=True).width * ax.figure.bbox.width * points)
    place = place.get_topmost_subplotspec()
    share = len(place.colspan) / place.get_gridspec().ncols
    return float(share * ax.figure.bbox.width * points - 60)


def _make_room(stack: Sequence[Any], pixels: float) -> None:
    """Shrink axes that no layout engine moves, as a colour bar does, to fit a legend below."""
    boxes = [ax.get_position(original=True) for ax in stack]
    top, height = boxes[0].y1, boxes[0].y1 - boxes[-1].y0
    kept = max(1 - pixels / stack[0].figure.bbox.height / height, 0.4)
    for ax, box in zip(stack, boxes, strict=True):
        ax.set_position([box.x0, top - kept * (top - box.y0), box.width, kept * box.height])
        ax.set_in_layout(True)
