"""The public builders."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlbmi.builders import projection
from ctrlbmi.builders.lyapunov import gain_problem
from ctrlbmi.core.bmi.public import BMI
from ctrlbmi.core.bmi.reciprocal import coupling
from ctrlbmi.core.modeling.expressions import Model, positive_semidefinite
from ctrlbmi.models.conditioning import Conditioned, in_continuous_time
from ctrlbmi.models.generalized import GeneralizedPlant, around_feedthrough, shift
from ctrlbmi.models.plant import Plant, generalized_plant, named_controller
from ctrlbmi.models.plant_argument import as_plant
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arguments import choice, integer, known_keywords, number
from ctrlbmi.runtime.arrays import Array, real_array, real_bounds
from ctrlbmi.runtime.errors import InputError, NotFoundError
from ctrlbmi.runtime.run import running

if TYPE_CHECKING:
    import control

LARGEST_LOOP = 40  # states; the inequalities' data grows with the fourth power
MARGIN = 1e-5

Lookup = Callable[[str], Array]  # a matrix of the solution, by its name


@dataclass(frozen=True, eq=False)
class Formulation:
    """A design problem as matrix inequalities, with the way back to a controller.

    Attributes
    ----------
    bmi : BMI
        The inequalities, for `solve`. ``variables`` of its solution has the matrices by name.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.builders.output_feedback(cb.examples.helicopter()).bmi
    <BMI: 2 complicating and 10 other variables, matrices of size 4, 4>
    """

    bmi: BMI
    _plant: Plant
    _rebuild: Callable[[Lookup], System | None]

    def __repr__(self) -> str:
        return f"<Formulation in {', '.join(self.bmi._problem.places)}: {repr(self.bmi)[6:]}"

    def controller(self, solution: Any) -> "control.StateSpace":
        """Rebuild the controller from a `Solution`, or from a dict of the matrices by name.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> form = cb.builders.output_feedback(cb.examples.helicopter())
        >>> form.controller({"K": [[-22], [-8]]}).D.tolist()
        [[-22.0], [-8.0]]
        """
        values, places = getattr(solution, "variables", solution), self.bmi._problem.places

        def value(name: str) -> Array:
            if not isinstance(values, Mapping) or name not in values:
                raise InputError(f"the solution has no value of {name}, so it holds no controller")
            array = real_array(name, values[name])
            if array.size != places[name].size:
                raise InputError(f"{name} must have the shape {places[name].shape}")
            return array.reshape(places[name].shape)

        try:
            K = self._rebuild(value)
        except np.linalg.LinAlgError:
            K = None
        if K is None:
            raise NotFoundError(
                "these matrices are singular or not definite, and give no controller"
            )
        return named_controller(self._plant, K)


@known_keywords
def output_feedback(
    plant: Any,
    order: int = 0,
    *,
    norm: str | None = None,
    level: float | None = None,
    decay: float = 0.0,
    bounds: Any = None,
    lyapunov_bound: float | None = None,
) -> Formulation:
    """Static or reduced-order output feedback as a BMI in the gain K and a Lyapunov matrix X.

    Parameters
    ----------
    plant : Plant or system
    order : int
        The controller's; K is its ``[[A, B], [C, D]]``, on the plant without D22.
    norm : {None, "hinf", "h2"}
        The norm to bound. With None, only the decay rate is asked for.
    level : float, optional
        The bound on the norm; by default it is the variable gamma, which is minimized.
    decay : float
        The rate at which every mode must decay.
    bounds : (lower, upper), optional
        On the entries of K. Equal bounds fix an entry.
    lyapunov_bound : float, optional
        On the entries of the other variables, for methods that need a box. With no norm, the
        problem is then to minimize the largest eigenvalue, as in Kawanishi and Ikuyama's (36).

    Returns
    -------
    Formulation

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> plant = cb.examples.helicopter()
    >>> form = cb.builders.output_feedback(plant, decay=0.1)
    >>> cb.verify(plant, form.controller(cb.solve(form.bmi, "local"))).stable
    True
    """
    if norm is not None:
        choice("norm", norm, ("hinf", "h2"))
    elif level is not None:
        raise InputError("level needs a norm: give norm='hinf' or norm='h2'")
    plant, numbers = _checked(plant, order, plain=norm is None)
    problem = gain_problem(
        [numbers],
        order,
        real_bounds("bounds", bounds, (order + plant.ncon, order + plant.nmeas)),
        norm,
        level=positive("level", level),
        decay=number("decay", decay, least=0),
        lyapunov_bound=positive("lyapunov_bound", lyapunov_bound) or np.inf,
    )
    return Formulation(BMI(problem), plant, partial(from_gain, numbers, order))


@known_keywords
def reciprocal(
    plant: Any, order: int = 0, *, level: float | None = None, decay: float = 0.0
) -> Formulation:
    """Reduced-order output feedback as LMIs in X and Y (Balandin and Kogan, eq. 11).

    A controller exists if they hold with X Y = I. That condition is not in ``bmi``, which has its
    convex part ``[[X, I], [I, Y]] >= 0``; the methods "reciprocal" and "cone-complementarity" of
    the design functions pursue it. The controller is rebuilt from X.

    Parameters
    ----------
    plant : Plant or system
        A discrete one is mapped to continuous time, and X and Y belong to that image.
    order : int
    level : float, optional
        A bound on the H-infinity norm.
    decay : float
        The rate at which every mode must decay.

    Returns
    -------
    Formulation

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> G = control.ss(1, 1, 1, 0)
    >>> K = cb.builders.reciprocal(G, decay=0.5).controller({"X": [[1]]})
    >>> cb.verify(G, K).poles.real.max() < -0.5
    np.True_
    """
    gamma, decay = positive("level", level) or 1.0, number("decay", decay, least=0)
    plant, numbers = _checked(plant, order, plain=level is None)
    image = in_continuous_time(
        (numbers.channel([], []) if level is None else numbers).shifted(decay)
    )
    model, augmented = Model(), image.plant.augmented(order)
    X, Y = model.symmetric("X", augmented.order), model.symmetric("Y", augmented.order)
    inequalities = projection.projected_inequalities(augmented, Y, X, gamma, MARGIN)
    problem = model.problem([*inequalities, positive_semidefinite(coupling(X, Y))])
    return Formulation(BMI(problem), plant, partial(_from_lyapunov, image, order, gamma, decay))


@known_keywords
def full_order(plant: Any, *, level: float | None = None) -> Formulation:
    """Full-order H-infinity design as the LMIs in R and S of Gahinet and Apkarian.

    Parameters
    ----------
    plant : Plant
        A discrete one is mapped to continuous time, and R and S belong to that image.
    level : float, optional
        By default the level gamma is minimized. The optimum lies on the edge of the inequalities,
        so for a sound controller solve again at a level a little above it: then their ``margin``
        is maximized, and is positive if the level can be reached.

    Returns
    -------
    Formulation

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> plant = cb.examples.two_mass()
    >>> round(cb.solve(cb.builders.full_order(plant).bmi).value, 4)
    0.3609
    >>> form = cb.builders.full_order(plant, level=0.363)
    >>> cb.verify(plant, form.controller(cb.solve(form.bmi))).hinf_norm < 0.363
    True
    """
    level = positive("level", level)
    plant, numbers = _checked(plant, 0, plain=False)
    image = in_continuous_time(numbers)
    problem = projection.level_problem(
        image.plant, level=level, bound=np.inf if level is None else 1e5
    )
    return Formulation(BMI(problem), plant, partial(_from_pair, image, level))


def from_gain(plant: GeneralizedPlant, order: int, value: Lookup) -> System | None:
    """The controller of the gain K, which acts on the plant without D22."""
    K = System.from_matrix(value("K"), order, plant.dt)
    return around_feedthrough(K, plant.blocks["D22"])


def _from_lyapunov(
    image: Conditioned, order: int, gamma: float, decay: float, value: Lookup
) -> System | None:
    with running("", progress=False) as run:
        K = projection.controller_from_lyapunov(image.plant, order, value("X"), gamma, run)
    return K and shift(image.restore(K), -decay)


def _from_pair(image: Conditioned, level: float | None, value: Lookup) -> System:
    gamma = level or 1.001 * float(value("gamma"))
    K = projection.controller_from_pair(image.plant, value("R"), value("S"), gamma)
    return image.restore(K)


def _checked(value: Any, order: int, *, plain: bool) -> tuple[Plant, GeneralizedPlant]:
    plant = as_plant(value, None, None, plain=plain)
    if plant._delayed:
        raise InputError("the plant has delays, which matrix inequalities cannot describe exactly")
    states = plant.nstates + integer("order", order, 0)
    if not 0 < states <= LARGEST_LOOP:
        raise InputError(
            f"the builders take 1 to {LARGEST_LOOP} states, not {states}; "
            "the design functions with method='auto' take more"
        )
    return plant, generalized_plant(plant)


def positive(name: str, value: float | None) -> float | None:
    """A checked argument that is positive or None."""
    return None if value is None else number(name, value, above=0)
