"""The panels of mixed sensitivity and of loop shaping, with their weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctrlbmi.models.weighted import series
from ctrlbmi.plots.bundles import Bundle
from ctrlbmi.plots.generalized import draw_gains
from ctrlbmi.plots.sampling import singular_values
from ctrlbmi.plots.style import GREY, colour, finish, frequency_label
from ctrlbmi.plots.systems import FloatSystem, Loop
from ctrlbmi.proofs.arithmetic import nearest_floats
from ctrlbmi.proofs.given import LoopShaping, MixedSensitivity, polynomial_part
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.loop_shaping import shaping_weights

SENSITIVITIES = {  # the signal that each takes r to, and its title
    "S": ("e", "Sensitivity S"),
    "KS": ("u", "Control sensitivity KS"),
    "T": ("y", "Complementary sensitivity T"),
}


def draw_sensitivity(
    design: Design, loops: Sequence[Loop], bundle: Bundle, sweep: Array, name: str, ax: Any
) -> None:
    """S, KS or T, with the bound that its weight and the achieved norm put on it."""
    index, (signal, title) = list(SENSITIVITIES).index(name), SENSITIVITIES[name]
    curves = [singular_values(loop.closed("r", signal), sweep) for loop in loops]
    keys, note = draw_gains(ax, curves, name, bundle)
    if design._weights[index] is not None:
        inverse, weight = 1 / np.maximum(_least_gain(design, index, sweep), 1e-300), f"w{index + 1}"
        ax.plot(sweep, inverse, "--", color="black", linewidth=1, label=f"1 / {weight}")
        reached = f"{design.value:.3g} / {weight}"
        ax.plot(sweep, design.value * inverse, ":", color=GREY, label=reached)
    top = max(values.max() for _, values in curves)
    ax.set_ylim(max(ax.get_ylim()[0], 1e-4 * top), min(ax.get_ylim()[1], 1e3 * top))
    finish(ax, title, frequency_label(design._K.dt), "gain", keys, [note])


def draw_loop_shape(
    design: Design, loops: Sequence[Loop], bundle: Bundle, sweep: Array, ax: Any
) -> None:
    """The loop gain G K, beside the shape w2 G w1 that was asked for."""
    K, given = design._K, design.plants[0]._given
    assert isinstance(given, LoopShaping)
    w1, w2 = shaping_weights(given, K.D.shape, K.dt)
    achieved, wanted = [], []
    for G in (loop.G for loop in loops):
        gain = FloatSystem.of(series(K, G.system), (0.0,) * K.order + G.delays)
        shape = FloatSystem.of(series(w1, G.system, w2), (0.0,) * w1.order + G.delays)
        omega, values = singular_values(gain, sweep)
        achieved.append((omega, values[:, : min(K.D.shape)]))
        values = np.linalg.svd(shape.response(omega), compute_uv=False)
        wanted.append((omega, values[:, : min(K.D.shape)]))
    keys, note = draw_gains(ax, achieved, "G K", bundle)
    draw_gains(ax, wanted, "w2 G w1", bundle, color=colour(1), linestyle="--")
    ax.axhline(1, color=GREY, linewidth=1)
    ax.set_ylim(max(ax.get_ylim()[0], 1e-4), min(ax.get_ylim()[1], 1e5))
    finish(ax, "Loop shape", frequency_label(K.dt), "gain", keys, [note])


def _least_gain(design: Design, index: int, omega: Array) -> Array:
    """A weight's least singular value at each frequency, with the improper part of w3."""
    weight, given = design._weights[index], design.plants[0]._given
    assert weight is not None
    response = FloatSystem.of(weight).response(omega)
    if index == 2 and isinstance(given, MixedSensitivity):
        points = np.exp(1j * omega * weight.dt) if weight.dt else 1j * omega
        for k, power in enumerate(map(nearest_floats, polynomial_part(given.w3)), 1):
            whole = power * np.eye(len(weight.D)) if power.size == 1 else power
            response = response + points[:, None, None] ** k * whole
    return np.linalg.svd(response, compute_uv=False)[:, -1]
