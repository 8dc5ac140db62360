"""A goal's panel, drawn from the traces of its criteria."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ctrlbmi.plots.bundles import Bundle
from ctrlbmi.plots.poles import mark_poles, scale_plane
from ctrlbmi.plots.style import (
    COLOURS,
    GREY,
    colour,
    frequency_label,
    key,
    label,
    legend,
    literal,
    time_label,
    time_style,
)
from ctrlbmi.problem.traces import Limit, Trace
from ctrlbmi.runtime.arrays import Array

DECADES = 3.5  # of gain, below the highest curve
EDGES = ("--", "-.", ":")


def draw_goal(
    traces: Sequence[Sequence[Trace]], bundle: Bundle, title: str, dt: float, ax: Any
) -> None:
    """``traces[m]`` are those of model m, one for each criterion, and all of one kind."""
    first = traces[0][0]
    if first.kind == "poles":
        keys, notes = (
            _draw_poles(traces, bundle, ax),
            ["as rates log(z) / dt, which z = 0 lacks" * bool(dt)],
        )
        label(ax, title, "real part", "imaginary part")
    elif first.kind == "time":
        keys, notes = _draw_curves(traces, bundle, ax, time_style(dt)), []
        _draw_limits(traces[bundle.worst], ax, is_coloured=False)
        label(ax, title, time_label(dt), first.quantity)
    else:
        ax.set_xscale("log")
        keys, notes = _draw_curves(traces, bundle, ax, {}), []
        _frame_gains(traces, ax)
        _draw_limits(traces[bundle.worst], ax, is_coloured=len(traces[0]) > 1)
        label(ax, title, frequency_label(dt), first.quantity)
    legend([ax], keys, notes)


def _draw_curves(
    traces: Sequence[Sequence[Trace]], bundle: Bundle, ax: Any, style: dict[str, Any]
) -> list[Any]:
    """Curves with one label are one. Those beyond the palette are grey."""
    named = [{curve.label: curve[:2] for trace in own for curve in trace.curves} for own in traces]
    for k, name in enumerate(named[0]):
        shade, text = (colour(k), name) if k < len(COLOURS) else (GREY, None)
        bundle.draw(ax, [own[name] for own in named], text, color=shade, **style)
    x = next(iter(named[bundle.worst].values()))[0]
    ax.set_xlim(x[0] - 0.02 * x[-1] * (ax.get_xscale() == "linear"), x[-1])
    more = len(named[0]) - len(COLOURS)
    return [key(f"{more} more", color=GREY)] * (more > 0) + bundle.keys()


def _frame_gains(traces: Sequence[Sequence[Trace]], ax: Any) -> None:
    """A linear scale shows how near a level a curve comes; a log one, a limit that slopes."""
    curves = np.concatenate([c.y for own in traces for trace in own for c in trace.curves])
    limits = [limit for trace in traces[0] for limit in trace.limits]
    levels = np.concatenate([limit.y for limit in limits] or [curves])
    if limits and all(limit.is_floor for limit in limits):
        lowest = max(curves.min(), levels.max())
        ax.set_ylim(0, 1.15 * max(lowest, min(curves.max(), 4 * lowest)))
    elif np.ptp(levels) == 0 and levels[0] / 10 < curves.max() < 4 * levels[0]:
        ax.set_ylim(0, 1.15 * max(curves.max(), levels[0]))
    else:
        low, high = _telling_band(traces, *ax.get_xlim())
        every = [each for own in traces for trace in own for each in trace.curves]
        curves = np.concatenate([c.y[(low <= c.x) & (c.x <= high)] for c in every])
        least = max(min(curves.min(), levels.min()), min(curves.max(), levels.max()) / 10**DECADES)
        top = max(curves.max(), levels.min())
        ax.set(yscale="log", xlim=(low, high), ylim=(least / 1.5, 4 * top))


def _telling_band(
    traces: Sequence[Sequence[Trace]], low: float, high: float
) -> tuple[float, float]:
    """The frequencies, less those far above any at which a curve is near a limit that slopes."""
    last = 0.0
    for trace in (trace for own in traces for trace in own):
        for curve, limit in itertools.product(trace.curves, trace.limits):
            ratios = np.interp(limit.x, curve.x, curve.y) / limit.y
            near = limit.x[ratios >= 0.1 * ratios.max()]
            last = max(last, 10 * near.max(initial=0) if np.ptp(limit.y) else high)
    return low, min(max(last, 100 * low), high)


def _draw_limits(traces: Sequence[Trace], ax: Any, *, is_coloured: bool) -> None:
    """Draw each limit once, and shade its wrong side."""
    limits: dict[bytes, tuple[Limit, str]] = {}
    for k, trace in enumerate(traces):
        for limit in trace.limits:
            shade = colour(k) if is_coloured else "black"
            limits.setdefault(np.r_[limit.x, limit.y].tobytes(), (limit, shade))
    for limit, shade in limits.values():
        ax.plot(limit.x, limit.y, "--", color=shade, linewidth=1.1, label=literal(limit.label))
    low, high = ax.set_ylim(ax.get_ylim())
    for limit, shade in limits.values():
        if not _has_band_beyond(limit, [each for each, _ in limits.values()]):
            far = low if limit.is_floor else high
            if is_coloured:  # only a strip, since the other curves may go there
                far = limit.y * 1.6 ** (-1 if limit.is_floor else 1)
            edge = np.clip(limit.y, low, high)
            ax.fill_between(limit.x, edge, far, color=shade, alpha=0.12, linewidth=0)


def _has_band_beyond(limit: Limit, limits: Sequence[Limit]) -> bool:
    """Whether another signal's band lies on the wrong side of a limit."""
    sign = -1 if limit.is_floor else 1
    return any(
        other.is_floor != limit.is_floor and np.min(sign * other.y) > np.max(sign * limit.y)
        for other in limits
    )


def _draw_poles(traces: Sequence[Sequence[Trace]], bundle: Bundle, ax: Any) -> list[Any]:
    poles = [_points(own[0].curves[0]) for own in traces]
    keys = mark_poles(ax, poles, bundle)
    edges = [limit for trace in traces[bundle.worst] for limit in trace.limits]
    every = np.concatenate(poles)
    crossings = [points[np.abs(points.imag).argmin()].real for points in map(_points, edges)]
    reach = np.abs(every).max(initial=0) or np.abs(crossings).max()
    shown = np.r_[every, [x for x in crossings if -x <= 3 * reach]]
    ax.update_datalim([(x, 0) for x in (*shown.real, 0)])
    scale_plane(ax, shown, 0, spread=100)
    is_linear = ax.get_xscale() == "linear"
    ax.autoscale_view()
    height = max(1.3 * np.abs(shown.imag).max(initial=0), 0.3 * reach * is_linear) or reach
    ax.set(xlim=ax.get_xlim(), ylim=(-height, height))
    ax.axvline(0, color="black", linewidth=1)
    for k, limit in enumerate(edges):
        style = {"linestyle": EDGES[k % len(EDGES)], "color": colour(k + 1), "linewidth": 1.2}
        ax.plot(limit.x, limit.y, label=literal(limit.label), **style)
    return keys


def _points(curve: Any) -> Array:
    return np.asarray(curve.x + 1j * curve.y)
