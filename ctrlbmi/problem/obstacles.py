"""Modes that no controller moves, which rule a design out before any search."""

from collections.abc import Sequence

import numpy as np
from flint import fmpq_poly

from ctrlbmi.analysis.checked_loop import ALWAYS_EXACT
from ctrlbmi.analysis.poles import abscissa_or_radius, boundary_for_decay, describe_modes
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.modes import unreachable_modes
from ctrlbmi.models.plant import Plant, as_given, for_searches
from ctrlbmi.models.weighted import feedback_plant
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.internal_model import check_internal_model
from ctrlbmi.proofs.given import is_rounded, surplus_of
from ctrlbmi.proofs.obstacles import fixed_polynomials, too_slow
from ctrlbmi.proofs.polynomials import roots
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InfeasibleError
from ctrlbmi.runtime.run import Run

ROUNDING, NEARLY = 1e-12, 1e-7  # how weakly a mode may be coupled, to be all but fixed
CAUSES = ("cannot be reached from the control inputs", "cannot be seen in the measurements")
PROPERTIES = ("stabilizable", "detectable")


def check_modes(problem: DesignProblem, run: Run | None = None) -> None:
    """Raise if it is proved that a mode that no controller moves is unstable, or too slow."""
    decay = problem.requirements.decay
    for index, plant in enumerate((run or Run()).in_time(problem.plants)):
        name = f"plant {index}" if len(problem.plants) > 1 else "this plant"
        check_internal_model(plant, [problem.channel] if problem.channel else [], problem.order)
        check_plant_modes(plant, name, decay)
    if decay > problem.requirements.max_pole:
        raise InfeasibleError(
            f"no pole can decay at the rate {decay:g} with a magnitude below that"
        )


def check_plant_modes(plant: Plant, name: str, decay: float = 0.0) -> None:
    """The same for one plant, which a message calls by this name."""
    for polynomial, cause, quality in zip(_fixed(plant, decay), CAUSES, PROPERTIES, strict=False):
        result, modes = (
            f"stabilizes {name}: it is not {quality}",
            too_slow(polynomial, 0.0, plant.dt),
        )
        if decay and not len(modes):
            modes = too_slow(polynomial, decay, plant.dt)
            result = f"gives {name} the decay rate {decay:g}"
        if len(modes):
            raise InfeasibleError(
                f"{describe_modes(modes, plant.dt)} {cause}, so no controller {result}"
            )


def weak_modes_hint(problem: DesignProblem, run: Run, tolerance: float = NEARLY) -> str:
    """A sentence on unstable or slow modes that are all but fixed, if there are any."""
    for plant in run.in_time(problem.feedback_plants or problem.generalized):
        for modes, cause in zip(
            _weak_modes(plant, problem.requirements.decay, tolerance), CAUSES, strict=True
        ):
            if len(modes):
                return f" To within rounding, {describe_modes(modes, problem.dt)} {cause}."
    return ""


def fixed_abscissa_or_radius(plants: Sequence[Plant]) -> float | None:
    """The abscissa or radius of the modes that no controller moves: no loop's is smaller."""
    polynomials = [p for plant in plants for p in _fixed(plant, np.inf)]
    modes = np.array([complex(root) for p in polynomials for root in roots(p)], complex)
    return abscissa_or_radius(modes, plants[0].dt) if len(modes) else None


def _fixed(plant: Plant, decay: float) -> list[fmpq_poly]:
    """A plant's exact `fixed_polynomials`; none where they would be slow and seem to be one."""
    plant = feedback_plant(plant)
    given = as_given(plant)
    is_small = plant.nstates <= ALWAYS_EXACT
    if is_rounded(given) or surplus_of(given):  # a mere copy of a pole would count as fixed
        return []
    if not (is_small or any(map(len, _weak_modes(for_searches(plant), decay, NEARLY)))):
        return []
    return fixed_polynomials(given, plant.nmeas, plant.ncon, plant.dt)


def _weak_modes(plant: GeneralizedPlant, decay: float, tolerance: float) -> list[Array]:
    """The modes that do not decay at this rate, and seem to be unreachable; and unseen."""
    path, edge = plant.control_path, boundary_for_decay(decay, plant.dt)
    poles = np.linalg.eigvals(path.A).astype(complex)
    size = np.linalg.norm(path.A)
    blur = 1e-4 * size  # rounding spreads a repeated eigenvalue; examine the whole cluster

    def beyond(values: Array, slack: float) -> Array:
        return values[(np.abs(values) if plant.dt else values.real) >= edge - slack]

    def among_poles(modes: Array) -> Array:
        distances = abs(modes[:, None] - poles).min(axis=1, initial=np.inf)
        return modes[distances <= 1e-3 * abs(modes - bool(plant.dt)) + 1e-7 * size]

    near = beyond(poles, blur)
    sides = ((path.A, path.B), (path.A.T, path.C.T))
    return [
        among_poles(beyond(unreachable_modes(A, B, near, tolerance).astype(complex), 1e-15 * size))
        for A, B in sides
    ]
