"""The figure of a design."""

import functools
from typing import Any

import numpy as np

from ctrlbmi.models.diagrams.leaves import reached
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.plant import Plant, for_searches
from ctrlbmi.models.weighted import has_boundary_poles
from ctrlbmi.plots.bundles import Bundle
from ctrlbmi.plots.generalized import Disturbed
from ctrlbmi.plots.layout import Panel, draw_panels
from ctrlbmi.plots.loops import loop_panels
from ctrlbmi.plots.poles import draw_poles
from ctrlbmi.plots.sampling import frequencies
from ctrlbmi.plots.searches import plot_history
from ctrlbmi.plots.steps import draw_steps, steps_of
from ctrlbmi.plots.systems import FloatSystem, Loop, connected_part, negated
from ctrlbmi.plots.tuned import plot_tuned
from ctrlbmi.plots.weighted import SENSITIVITIES, draw_loop_shape, draw_sensitivity
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.tuned_design import TunedDesign


def plot_design(design: Design, panel: str | None, ax: Any) -> Any:
    """See `Design.plot`."""
    if isinstance(design, TunedDesign):
        return plot_tuned(design, panel, ax)
    K, partial = design._K, functools.partial
    around = [_numbers(plant) for plant in design._around]  # without the weights
    opened = [FloatSystem.of(plant.system, delays) for plant, delays in around]
    closed = [FloatSystem.of(plant.close(K), delays) for plant, delays in around]
    weights = [] if has_boundary_poles(design.plants[0]) else design._weights
    sweep = frequencies([*closed, *opened, *(FloatSystem.of(w) for w in weights if w)])
    loops = [_loop(design, *each) for each in around]
    measure = "least stable" if design.objective == "stabilize" else "largest norm"
    bundle = Bundle(len(loops), int(np.argmax(design.values)), measure)
    disturbed = Disturbed(design, [*map(_numbers, design.plants)], loops, bundle, sweep)

    panels: dict[str, Panel] = {
        "response": disturbed.response,
        "effort": disturbed.effort,
        "singular_values": disturbed.singular_values,
        "poles": partial(_draw_poles, design, opened, bundle),
    }
    default = list(panels)
    if design._weights:
        for name in SENSITIVITIES:
            panels[name] = partial(draw_sensitivity, design, loops, bundle, sweep, name)
        panels["step"] = lambda ax: draw_steps(steps_of(loops, "r", controls=False), bundle, ax)
        robustness = "nyquist" if K.D.size == 1 else "singular_values"
        default = [*SENSITIVITIES, "step", robustness, "poles"]
    if design._is_loop_shaping:
        panels["L"] = partial(draw_loop_shape, design, loops, bundle, sweep)
        default[:3] = "L", "S", "KS"
    panels |= loop_panels(loops, lambda: design.margins) | {
        "history": partial(plot_history, design.history)
    }
    title = f"{design._title}; {design._measure} {design.value:.4g}"
    return draw_panels(panels, default, title, panel, ax)


def _numbers(plant: Plant) -> tuple[GeneralizedPlant, tuple[float, ...]]:
    """A plant's matrices, and the delays that its states stand for."""
    if plant._delayed:
        system, delays, _ = plant._delayed
        return GeneralizedPlant(system, plant.nmeas, plant.ncon), delays
    return for_searches(plant), ()


def _draw_poles(design: Design, opened: list[FloatSystem], bundle: Bundle, ax: Any) -> None:
    decays = [check.limit for check in design.constraints if check.name == "decay rate"]
    before, is_endless = list(map(_open_poles, opened)), any(p._delayed for p in design.plants)
    draw_poles(before, design._poles, decays, bundle, design._K.dt, is_endless, ax)


def _open_poles(plant: FloatSystem) -> Array:
    """Those of a plant's own states; none are given where it has a loop through a delay."""
    A, late = plant.system.A, np.array(plant.delays) > 0
    if any(reached(A != 0, A[:, k] != 0)[k] for k in np.flatnonzero(late)):
        return np.zeros(0, complex)
    return np.linalg.eigvals(A[np.ix_(~late, ~late)])


def _loop(design: Design, plant: GeneralizedPlant, delays: tuple[float, ...]) -> Loop:
    """The controller's loop around a plant, written as negative feedback."""
    G, K, named = plant.control_path, design._K, design.plants[0]
    controls, outputs = named.inputs[-named.ncon :], named.outputs[-named.nmeas :]
    if design._on_error:  # the plant's measurement is r - G u
        G, outputs = negated(G), _numbered("y", plant.nmeas)
        controls = controls if len(controls) == plant.ncon > 1 else _numbered("u", plant.ncon)
    else:
        K = negated(K)
    return Loop(connected_part(FloatSystem.of(G, delays)), K, outputs, controls)


def _numbered(name: str, count: int) -> tuple[str, ...]:
    return (name,) if count == 1 else tuple(f"{name}[{k}]" for k in range(count))
