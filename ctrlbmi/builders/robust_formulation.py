"""The public builder for uncertain plants."""

import math
from functools import partial
from typing import Any

from ctrlbmi.builders.formulation import LARGEST_LOOP, Formulation, from_gain, positive
from ctrlbmi.builders.robust import DEPENDENCES, Blocks, robust_problem
from ctrlbmi.core.bmi.public import BMI
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.plant_argument import as_plant
from ctrlbmi.models.uncertainty import uncertain_form, uncertainties_of
from ctrlbmi.runtime.arguments import choice, integer, known_keywords, number
from ctrlbmi.runtime.arrays import real_bounds
from ctrlbmi.runtime.errors import InputError

MOST_PARAMETERS = 8
LARGEST_DATA = 1e8  # entries of the inequalities' coefficients


@known_keywords
def robust_output_feedback(
    plant: Any,
    order: int = 0,
    *,
    norm: str | None = None,
    level: float | None = None,
    decay: float = 0.0,
    bounds: Any = None,
    lyapunov: str = "affine",
) -> Formulation:
    """Robust output feedback as a BMI in the gain K and a parameter-dependent Lyapunov matrix.

    The inequalities are stated at the vertices of the parameters' box, with a slack matrix S that
    makes them valid on all of it. They are sufficient, and not necessary.

    Parameters
    ----------
    plant : Plant or Model
        Rational in up to 8 `Uncertain` parameters, with or without `UncertainDynamics`. A model
        is taken from u to y; split one with ``Plant.from_system`` to bound a norm.
    order : int
        The controller's; K is its ``[[A, B], [C, D]]``, on the plant without its nominal D22.
    norm : {None, "hinf"}
        The norm to bound. With None, only the decay rate is asked for.
    level : float, optional
        The bound on the norm; by default it is the variable gamma, which is minimized.
    decay : float
        The rate at which every mode must decay. It must be 0 with uncertain dynamics.
    bounds : (lower, upper), optional
        On the entries of K. Equal bounds fix an entry.
    lyapunov : {"affine", "vertex", "constant"}
        How the Lyapunov matrix depends on the parameters: affinely, with a free value at each
        vertex, or not at all. The last also covers parameters that vary in time.

    Returns
    -------
    Formulation

    See Also
    --------
    output_feedback

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> G = cb.tf(1, [cb.Uncertain("m", 1, 2), -1])
    >>> form = cb.builders.robust_output_feedback(G, decay=0.5)
    >>> K = form.controller(cb.solve(form.bmi, "local"))
    >>> bool(cb.verify(G.at(m=2), K).poles.real.max() < -0.5)
    True
    """
    if norm is not None:
        choice("norm", norm, ("hinf",))
    elif level is not None:
        raise InputError("level needs a norm: give norm='hinf'")
    choice("lyapunov", lyapunov, DEPENDENCES)
    order, decay = integer("order", order, 0), number("decay", decay, least=0)
    if not uncertainties_of(plant):
        plant = as_plant(plant, None, None, plain=norm is None)
    elif not isinstance(plant, Plant):
        plant = Plant.from_system(plant, plant.noutputs, plant.ninputs)
    if norm and not plant.D11.size:
        raise InputError(
            "the plant has no disturbance w or no error z, so there is no norm to bound; give B1 "
            "and C1, or split a model with cb.Plant.from_system"
        )
    form = uncertain_form(plant, "the plant")
    if any(form.plant.delays):
        raise InputError("the plant has delays, which matrix inequalities cannot describe exactly")
    numbers = GeneralizedPlant(form.plant.system, plant.nmeas, plant.ncon)
    blocks = Blocks.of(form.blocks)
    if decay and blocks.dynamics:
        raise InputError("uncertain dynamics can be arbitrarily slow, so decay must be 0")
    _check_size(numbers, blocks, order)
    problem = robust_problem(
        numbers,
        blocks,
        order,
        real_bounds("bounds", bounds, (order + plant.ncon, order + plant.nmeas)),
        has_norm=norm is not None,
        level=positive("level", level),
        decay=decay,
        dependence=lyapunov,
    )
    return Formulation(BMI(problem), plant, partial(from_gain, numbers, order))


def _check_size(plant: GeneralizedPlant, blocks: Blocks, order: int) -> None:
    n, count = plant.order + order, len(blocks.ends)
    if not 0 < n <= LARGEST_LOOP:
        raise InputError(f"the builders take 1 to {LARGEST_LOOP} states, not {n}")
    side, gains = n + plant.nw, (order + plant.ncon) * (order + plant.nmeas)
    variables = (count + 1) * n * (n + 1) / 2 + side * len(blocks.d)
    data = math.prod(map(len, blocks.ends)) * (gains + 1) * variables * side**2
    if count > MOST_PARAMETERS or data > LARGEST_DATA:
        raise InputError(
            f"{count} uncertain parameters with {n} states are too many for inequalities at the "
            "vertices; fix some with plant.at, or use cb.hinfsyn or cb.stabilize"
        )
