"""Holds a controller's D to the values that keep a continuous loop's H2 norms finite."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from ctrlbmi.analysis.requirements import Channel
from ctrlbmi.plants.partition import Partition
from ctrlbmi.plants.plant import as_given
from ctrlbmi.proofs.given import Channels
from ctrlbmi.proofs.obstacles import keeps_feedthrough
from ctrlbmi.riccati.h2 import cancelling_feedthrough
from ctrlbmi.riccati.sides import ZERO
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InfeasibleError, InputError, NotFoundError
from ctrlbmi.synthesis.task import Task
from ctrlbmi.tuning.forms import FreeEntries, Parametrization
from ctrlbmi.tuning.scales import Scales


def with_finite_h2(task: Task) -> Task:
    """The task with its controllers' D held to the values that keep each H2 norm finite."""
    views = [
        plant.channel(channel.inputs, channel.outputs)
        for channel in _h2_channels(task)
        for plant in task.numbers
    ]
    parts = [view.blocks for view in views]
    if not any(b["D11"].any() or (b["D12"].any() and b["D21"].any()) for b in parts):
        return task
    equations, wanted = map(
        np.concatenate, zip(*(_equations(view, task) for view in views), strict=True)
    )
    forms = tuple(filter(None, (_cancelling(form, equations, wanted, task) for form in task.forms)))
    if not forms:
        _refuse(task, "admissible controller", "none cancels the feedthrough D11 + D12 Dk D21")
    return replace(task, forms=forms)


def _h2_channels(task: Task) -> list[Channel]:
    channels = [task.channel, *(channel for channel, _ in task.requirements.limits)]
    return [each for each in channels if each is not None and each.norm == "h2" and not task.dt]


def _refuse(task: Task, which: str, cause: str) -> NoReturn:
    """Raise that no controller has a finite norm: as a fact only if the checker agrees."""
    plant, k = task.plants[0], task.order
    u, y = (
        list(range(len(names)))[-n:]
        for names, n in ((plant.inputs, plant.ncon), (plant.outputs, plant.nmeas))
    )
    channels = [
        Channels(as_given(each), [*channel.inputs, *u], [*channel.outputs, *y])
        for channel in _h2_channels(task)
        for each in task.plants
    ]
    form = task.entries
    box = None if form is None else (form.box[0][k:, k:], form.box[1][k:, k:])
    if keeps_feedthrough(channels, plant.nmeas, plant.ncon, box):
        raise InfeasibleError(f"the H2 norm is infinite under every {which}: {cause}")
    raise NotFoundError(f"no {which} with a finite H2 norm was found: to within rounding, {cause}")


def _rows(M: Array) -> Array:
    _, values, Vt = np.linalg.svd(M, full_matrices=False)
    return Vt[values > ZERO * values.max(initial=0)]


def _equations(plant: Partition, task: Task) -> tuple[Array, Array]:
    """Linear equations on Dk's entries that give ``D11 + D12 Dk inv(I - D22 Dk) D21 = 0``.

    They are also necessary, unless D22 is not zero and both D12 and D21 lack rank.
    """
    D11, D12, D21, D22 = (plant.blocks[name] for name in ("D11", "D12", "D21", "D22"))
    gain = cancelling_feedthrough(plant)
    if np.abs(D11 + D12 @ gain @ D21).max() > 1e-10 * np.abs(D11).max():
        _refuse(
            task,
            "controller",
            "D11 feeds w straight through to z, and no gain cancels it; make the weights strictly "
            "proper, or use hinfsyn",
        )
    left, right = _rows(D12), _rows(D21.T).T
    is_plain = not (D22.any() and left.size and right.size)
    if not is_plain and len(left) < plant.ncon:
        right = np.eye(plant.nmeas)
    wanted = left @ gain @ right
    if not is_plain and right.shape[1] == plant.nmeas:
        left = left + left @ gain @ D22
    elif not is_plain:
        right = right + D22 @ gain @ right
    return np.kron(left, right.T), wanted.ravel()


def _cancelling(
    form: Parametrization, equations: Array, wanted: Array, task: Task
) -> Parametrization | None:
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
    known = equations[:, ~free] * lower.flat[places[~free]]
    rest = wanted - known.sum(axis=1)
    inverse = np.linalg.pinv(equations[:, free], rtol=1e-10)
    offset, places = inverse @ rest, places[free]
    projector = np.eye(len(places)) - inverse @ equations[:, free]
    pinned = np.abs(projector).max(axis=1, initial=0) < 1e-12
    offset = np.where(pinned, np.clip(offset, lower.flat[places], upper.flat[places]), offset)
    size = max(np.abs(wanted).max(initial=0), np.abs(known).max(initial=0))
    if np.abs(equations[:, free] @ offset - rest).max(initial=0) > 1e-10 * size:
        return None
    return FreeEntries(k, form.dt, lower, upper, (places, projector * ~pinned[:, None], offset))
