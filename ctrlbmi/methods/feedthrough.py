"""Holds a controller's D to the values that keep a continuous loop's H2 norms finite."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.methods.riccati.h2 import cancelling_feedthrough
from ctrlbmi.models.extended import ZERO
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.plant import as_given
from ctrlbmi.problem.blocks.parametrization import FreeEntries, Parametrization
from ctrlbmi.problem.blocks.scales import Scales
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.proofs.given import Channels
from ctrlbmi.proofs.obstacles import keeps_feedthrough
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InfeasibleError, InputError, NotFoundError


def with_finite_h2(problem: DesignProblem) -> DesignProblem:
    """The problem with its controllers' D held to the values that keep each H2 norm finite."""
    views = [
        plant.channel(channel.inputs, channel.outputs)
        for channel in _h2_channels(problem)
        for plant in problem.generalized
    ]
    parts = [view.blocks for view in views]
    if not any(b["D11"].any() or (b["D12"].any() and b["D21"].any()) for b in parts):
        return problem
    equations, wanted = map(
        np.concatenate, zip(*(_equations(view, problem) for view in views), strict=True)
    )
    alternatives = tuple(
        filter(
            None,
            (_cancelling(tunable, equations, wanted, problem) for tunable in problem.alternatives),
        )
    )
    if not alternatives:
        _refuse(problem, "admissible controller", "none cancels the feedthrough D11 + D12 Dk D21")
    return replace(problem, alternatives=alternatives)


def _h2_channels(problem: DesignProblem) -> list[Channel]:
    channels = [problem.channel, *(each.channel for each in problem.requirements.norms)]
    return [each for each in channels if each is not None and each.norm == "h2" and not problem.dt]


def _refuse(problem: DesignProblem, which: str, cause: str) -> NoReturn:
    """Raise that no controller has a finite norm: as a fact only if the checker agrees."""
    plant, k = problem.plants[0], problem.order
    u, y = (
        list(range(len(names)))[-n:]
        for names, n in ((plant.inputs, plant.ncon), (plant.outputs, plant.nmeas))
    )
    channels = [
        Channels(as_given(each), [*channel.inputs, *u], [*channel.outputs, *y])
        for channel in _h2_channels(problem)
        for each in problem.plants
    ]
    tunable = problem.entries
    box = None if tunable is None else (tunable.box[0][k:, k:], tunable.box[1][k:, k:])
    if keeps_feedthrough(channels, plant.nmeas, plant.ncon, box):
        raise InfeasibleError(f"the H2 norm is infinite under every {which}: {cause}")
    raise NotFoundError(f"no {which} with a finite H2 norm was found: to within rounding, {cause}")


def _rows(M: Array) -> Array:
    _, values, Vt = np.linalg.svd(M, full_matrices=False)
    return Vt[values > ZERO * values.max(initial=0)]


def _equations(plant: GeneralizedPlant, problem: DesignProblem) -> tuple[Array, Array]:
    """Linear equations on Dk's entries that give ``D11 + D12 Dk inv(I - D22 Dk) D21 = 0``.

    They are also necessary, unless D22 is not zero and both D12 and D21 lack rank.
    """
    D11, D12, D21, D22 = (plant.blocks[name] for name in ("D11", "D12", "D21", "D22"))
    gain = cancelling_feedthrough(plant)
    if np.abs(D11 + D12 @ gain @ D21).max() > 1e-10 * np.abs(D11).max():
        _refuse(
            problem,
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
    tunable: Parametrization, equations: Array, wanted: Array, problem: DesignProblem
) -> Parametrization | None:
    k = tunable.order
    if not isinstance(tunable, FreeEntries):
        rng = np.random.default_rng(0)
        D = tunable.controller(tunable.sample(Scales.of(problem.generalized[0]).draw(rng), rng)).D
        if np.abs(equations @ D.ravel() - wanted).max(initial=0) > 1e-12 * np.abs(D).max():
            raise InputError(
                "this structure passes w straight through to z (D12 Dk D21 is not -D11), so its "
                "H2 norm is infinite; make it strictly proper, or filter the measurement noise"
            )
        return tunable
    lower, upper = tunable.box
    places = np.arange(lower.size).reshape(lower.shape)[k:, k:].ravel()
    free = tunable.free.flat[places]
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
    return FreeEntries(k, tunable.dt, lower, upper, (places, projector * ~pinned[:, None], offset))
