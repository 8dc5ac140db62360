"""What rules a design out before any search: modes that no controller moves, and feedthrough."""

from dataclasses import replace

import numpy as np

from ctrlbmi.analysis.poles import describe_modes, distance_inside, extent, extent_for_decay
from ctrlbmi.plants.modes import unreachable_modes
from ctrlbmi.plants.partition import Partition
from ctrlbmi.riccati.h2 import cancelling_feedthrough
from ctrlbmi.riccati.sides import ZERO
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InfeasibleError, InputError
from ctrlbmi.synthesis.task import Task
from ctrlbmi.tuning.forms import FreeEntries, Parametrization
from ctrlbmi.tuning.scales import Scales

EXACT, NEARLY = 1e-12, 1e-7  # how weakly a mode may be coupled: for a proof, and for a hint
CAUSES = ("cannot be reached from the control inputs", "cannot be seen in the measurements")
PROPERTIES = ("stabilizable", "detectable")


def check_modes(task: Task) -> None:
    """Raise if a mode that no controller moves is unstable, or too slow."""
    decay, dt = task.requirements.decay, task.dt
    for index, plant in enumerate(task.numbers):
        name = f"plant {index}" if len(task.numbers) > 1 else "this plant"
        for modes, cause, quality in zip(
            _fixed_modes(plant, decay, EXACT), CAUSES, PROPERTIES, strict=True
        ):
            if len(modes):
                result = f"stabilizes {name}: it is not {quality}"
                if decay and distance_inside(modes, dt).min() > 1e-9:
                    result = f"gives {name} the decay rate {decay:g}"
                raise InfeasibleError(
                    f"{describe_modes(modes, dt)} {cause}, so no controller {result}"
                )
    if decay > task.requirements.max_pole:
        raise InfeasibleError(
            f"no pole can decay at the rate {decay:g} with a magnitude below that"
        )


def weak_modes_hint(task: Task) -> str:
    """A sentence on unstable modes that are all but fixed, if there are any."""
    for plant in task.numbers:
        for modes, cause in zip(
            _fixed_modes(plant, task.requirements.decay, NEARLY), CAUSES, strict=True
        ):
            if len(modes):
                return f" To within rounding, {describe_modes(modes, task.dt)} {cause}."
    return ""


def fixed_extent(task: Task) -> float | None:
    """The abscissa or radius of the modes that no controller moves: no loop's is smaller."""
    modes = [m for plant in task.numbers for m in _fixed_modes(plant, np.inf, EXACT)]
    found = np.concatenate(modes)
    return extent(found, task.dt) if len(found) else None


def _fixed_modes(plant: Partition, decay: float, tolerance: float) -> list[Array]:
    """The unreachable and the unseen modes that do not decay at this rate."""
    path, edge = plant.control_path, extent_for_decay(decay, plant.dt)
    poles = np.linalg.eigvals(path.A).astype(complex)
    size = np.linalg.norm(path.A)
    blur = 1e-4 * size  # rounding spreads a repeated eigenvalue; examine the whole cluster

    def beyond(values: Array, slack: float) -> Array:
        return values[(np.abs(values) if plant.dt else values.real) >= edge - slack]

    near = beyond(poles, blur)
    sides = ((path.A, path.B), (path.A.T, path.C.T))
    return [
        beyond(unreachable_modes(A, B, near, tolerance).astype(complex), 1e-15 * size)
        for A, B in sides
    ]


def with_finite_h2(task: Task) -> Task:
    """The task with its controllers' D held to the values that keep each H2 norm finite."""
    channels = [task.channel, *(channel for channel, _ in task.requirements.limits)]
    views = [
        plant.channel(channel.inputs, channel.outputs)
        for channel in channels
        if channel is not None and channel.norm == "h2" and not task.dt
        for plant in task.numbers
    ]
    parts = [view.blocks for view in views]
    if not any(b["D11"].any() or (b["D12"].any() and b["D21"].any()) for b in parts):
        return task
    # D11 + D12 Dk D21 = 0 is linear in Dk; each block is first cut down to its row space.
    equations = np.vstack([np.kron(_rows(b["D12"]), _rows(b["D21"].T)) for b in parts])
    wanted = np.concatenate([_needed_gain(view).ravel() for view in views])
    return replace(
        task, forms=tuple(_cancelling(form, equations, wanted, task) for form in task.forms)
    )


def _rows(M: Array) -> Array:
    _, values, Vt = np.linalg.svd(M, full_matrices=False)
    return Vt[values > ZERO * values.max(initial=0)]


def _needed_gain(plant: Partition) -> Array:
    """What Dk must be, seen between the row spaces of D12 and D21'."""
    D11, D12, D21 = (plant.blocks[name] for name in ("D11", "D12", "D21"))
    gain = cancelling_feedthrough(plant)
    if np.abs(D11 + D12 @ gain @ D21).max() > 1e-10 * np.abs(D11).max():
        raise InfeasibleError(
            "the H2 norm is infinite under every controller: D11 feeds w straight through to z, "
            "and no gain cancels it; make the weights strictly proper, or use hinfsyn"
        )
    return _rows(D12) @ gain @ _rows(D21.T).T


def _cancelling(
    form: Parametrization, equations: Array, wanted: Array, task: Task
) -> Parametrization:
    k = form.order
    if not isinstance(form, FreeEntries):
        rng = np.random.default_rng(0)
        D = form.controller(form.sample(Scales.of(task.numbers[0]).draw(rng), rng)).D
        if np.abs(equations @ D.ravel() - wanted).max(initial=0) > 1e-12 * np.abs(D).max():
            raise InputError(
                "this structure passes w straight through to z (D12 Dk D21 is not -D11), so its "
                "H2 norm is infinite; make it strictly proper, or filter the measurement noise"
            )
        return form
    lower, upper = form.box
    places = np.arange(lower.size).reshape(lower.shape)[k:, k:].ravel()
    free = form.free.flat[places]
    rest = wanted - equations[:, ~free] @ lower.flat[places[~free]]
    inverse = np.linalg.pinv(equations[:, free], rtol=1e-10)
    offset, places = inverse @ rest, places[free]
    projector = np.eye(len(places)) - inverse @ equations[:, free]
    pinned = np.abs(projector).max(axis=1, initial=0) < 1e-12
    outside = pinned & ((offset < lower.flat[places]) | (offset > upper.flat[places]))
    if (
        np.abs(equations[:, free] @ offset - rest).max(initial=0)
        > 1e-10 * np.abs(rest).max(initial=0)
        or outside.any()
    ):
        raise InfeasibleError(
            "the H2 norm is infinite under every admissible controller: none cancels the "
            "feedthrough D11 + D12 Dk D21"
        )
    return FreeEntries(k, form.dt, lower, upper, (places, projector * ~pinned[:, None], offset))
