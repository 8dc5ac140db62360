"""The Nyquist diagram of a loop, with the circle around -1 that it stays out of."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ctrlbmi.plots.bundles import Bundle
from ctrlbmi.plots.sampling import frequency_response, resolved_up_to
from ctrlbmi.plots.style import GREY, colour, finish, key, literal
from ctrlbmi.plots.systems import FloatSystem
from ctrlbmi.runtime.arrays import Array

FAR = 1e3  # a curve is broken where it is this far out, so that no chord crosses the view
WIDEST = 8.0


def draw_nyquist(
    gains: Sequence[FloatSystem],
    count: int,
    bundle: Bundle,
    sweep: Array,
    Ms: float,
    where: str,
    ax: Any,
) -> None:
    """L in the complex plane; with several controls its eigenvalues, the characteristic loci."""
    loci, is_scalar = [_loci(gain, sweep, count) for gain in gains], len(gains[0].system.D) == 1
    name = "L" if is_scalar else "eigenvalues of L"
    bundle.draw(ax, [(each.real, each.imag) for each in loci], name, color=colour(0))
    worst, keys = loci[bundle.worst], bundle.keys()
    if bundle.count == 1:
        mirrored = {"color": colour(0), "linewidth": 0.8, "linestyle": "--", "alpha": 0.45}
        ax.plot(worst.real, -worst.imag, **mirrored)
        keys.append(key("negative frequencies", **mirrored))
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    ax.plot(circle.real, circle.imag, ":", color=GREY, linewidth=1, label="|L| = 1")
    edge = circle / Ms - 1
    ax.fill(edge.real, edge.imag, color=colour(1), alpha=0.12, linewidth=0)
    peak = f"Ms = {Ms:.3g}" + ("" if is_scalar else where or " at the controls")
    ax.plot(edge.real, edge.imag, color=colour(1), linewidth=1, label=literal(peak))
    ax.plot(-1, 0, "+", color=colour(1), markersize=9)
    _frame(ax, worst, 1 / Ms)
    title = "Nyquist diagram" if is_scalar else "Characteristic loci"
    finish(ax, title + where, "real part", "imaginary part", keys)


def _loci(gain: FloatSystem, sweep: Array, count: int) -> Array:
    """A column for each of the `count` largest eigenvalues, followed from one frequency on."""
    above = [] if gain.dt else sweep[-1] * np.geomspace(1.1, 100, 30)
    wider = np.r_[sweep[0] / np.geomspace(100, 1.1, 30), sweep, above]
    omega, values = frequency_response(gain, wider)
    loci: Array = np.linalg.eigvals(values[omega <= max(resolved_up_to(gain), omega[1])])
    loci = np.take_along_axis(loci, np.argsort(-np.abs(loci))[:, :count], axis=1)
    for k in range(1, len(loci) if count > 1 else 0):
        loci[k] = loci[k, linear_sum_assignment(np.abs(loci[k - 1, :, None] - loci[k]))[1]]
    return np.where(np.abs(loci) < FAR, loci, complex(np.nan, np.nan))


def _frame(ax: Any, loci: Array, radius: float) -> None:
    """Show both circles and the nearest crossing left of -1, and mark the direction."""
    crosses = (loci[1:].imag * loci[:-1].imag <= 0) | (np.arange(len(loci) - 1) == 0)[:, None]
    on_axis = loci[1:][crosses & (np.abs(loci[1:].imag) < 0.1 * np.abs(loci[1:].real))].real
    beyond = -on_axis[(on_axis < -1) & (on_axis > -WIDEST)]
    left = max(2.2, 1.15 * beyond.min()) if len(beyond) else 2.2
    left, right = max(left, 1 + 1.2 * radius), max(1.3, 1.7 * radius - 1)
    half = 0.36 * (left + right)
    ax.set(xlim=(-left, right), ylim=(-1.15 * half, 0.95 * half))
    ax.set_aspect("equal", "box")
    for locus in loci.T:
        distance = np.nan_to_num(np.abs(np.abs(locus[:-1]) - 0.85), nan=np.inf)
        k = int(distance.argmin())
        if distance[k] < 0.5 and np.abs(locus[k + 1] - locus[k]) > 0:
            start, end = ((point.real, point.imag) for point in locus[k : k + 2])
            head = {"arrowstyle": "-|>", "color": colour(0), "shrinkA": 0, "shrinkB": 0}
            ax.annotate("", end, start, arrowprops=head | {"mutation_scale": 14})
