"""The check of a controller on a plant, whoever designed it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlbmi.analysis.norms import energy_gain, peak_gain
from ctrlbmi.analysis.poles import damping_ratios, extent, is_stable
from ctrlbmi.plants.balancing import balance
from ctrlbmi.plants.blocks import count
from ctrlbmi.plants.partition import IllPosed, Partition
from ctrlbmi.plants.plant import Plant, as_plant, partition
from ctrlbmi.plants.realization import as_system
from ctrlbmi.plants.system import System, describe_time_base, same_time_base
from ctrlbmi.runtime.arguments import known_keywords
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import one_blas_thread
from ctrlbmi.runtime.summary import Summarized

if TYPE_CHECKING:
    import control


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Summarized):
    """What `verify` finds.

    Attributes
    ----------
    stable : bool
        Whether every pole of the loop is stable by more than rounding.
    poles : ndarray
    hinf_norm, h2_norm : float
        The norms from w to z; inf if the loop is unstable.
    closed_loop : control.StateSpace

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> cb.verify(control.tf(1, [1, -1]), -3).poles
    array([-2.+0.j])
    """

    stable: bool
    poles: Array
    hinf_norm: float
    h2_norm: float
    closed_loop: "control.StateSpace"

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [("H-infinity norm", f"{self.hinf_norm:.6g}"), ("H2 norm", f"{self.h2_norm:.6g}")]
        rows.append(("poles", describe_poles(self.poles, self.closed_loop.dt)))
        return f"The closed loop is {'stable' if self.stable else 'NOT stable'}", rows


@known_keywords
def verify(plant: Any, K: Any, nmeas: int | None = None, ncon: int | None = None) -> Verification:
    """Close the loop u = +K y, and compute its stability, poles and norms.

    Parameters
    ----------
    plant : Plant or system
        A system's last outputs and inputs go to the controller. If those are all that it has,
        the loop is ``control.feedback(plant, K, sign=1)``.
    K : system, array_like or Design
        The controller, or a static gain.
    nmeas, ncon : int, optional
        The split of a system; by default, the controller's numbers of inputs and outputs.

    Returns
    -------
    Verification

    Raises
    ------
    InputError
        If the sizes or time bases differ, or the loop is ill-posed.

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> check = cb.verify(control.tf(1, [1, -1]), -3)
    >>> check.stable, round(check.hinf_norm, 6)
    (True, 0.5)
    """
    if isinstance(plant, Plant) and plant.parameters and getattr(K, "parameters", None):
        plant = plant.at(**{p.name: K.parameters.get(p.name) for p in plant.parameters})
    K = getattr(K, "controller", K)
    if not isinstance(plant, Plant):
        outputs, inputs = as_system(K, "K", gains=True).D.shape
        nmeas, ncon = inputs if nmeas is None else nmeas, outputs if ncon is None else ncon
    plant = as_plant(plant, nmeas, ncon, plain=True)
    controller = as_controller(K, "K", plant.nmeas, plant.ncon, plant.dt)
    with one_blas_thread():
        try:
            loop = balanced_loop(partition(plant).balanced(), controller)
        except IllPosed:
            raise InputError("the loop is ill-posed: I - D22 K.D is singular") from None
        poles = sorted_poles(loop)
        stable = is_stable(loop, poles)
        norms = (peak_gain(loop)[0], energy_gain(loop)) if stable else (np.inf, np.inf)
    return Verification(stable, poles, *norms, named_loop(plant, controller))


def as_controller(value: Any, name: str, nmeas: int, ncon: int, dt: float) -> System:
    """Check that a system, a gain or a design can be connected to a plant."""
    value = getattr(value, "controller", value)
    K = as_system(value, name, gains=True)
    if K.order == 0 and nmeas == 1 and isinstance(value, list | np.ndarray) and np.ndim(value) == 1:
        K = System.from_matrix(K.D.T, 0, dt)
    if K.D.shape != (ncon, nmeas):
        raise InputError(
            f"{name} has {count(K.D.shape[1], 'input')} and {count(K.D.shape[0], 'output')}, but "
            f"the plant has {count(nmeas, 'measurement')} and {count(ncon, 'control')}"
        )
    if K.order and not same_time_base(K.dt, dt):
        raise InputError(
            f"{name} is {describe_time_base(K.dt)}, but the plant is {describe_time_base(dt)}"
        )
    return System(K.A, K.B, K.C, K.D, dt)


def balanced_loop(plant: Partition, K: System) -> System:
    """The closed loop of a balanced plant, ready for `peak_gain` and `energy_gain`."""
    return balance(plant.close(balance(K)))


def sorted_poles(loop: System) -> Array:
    """The poles, the least stable first."""
    poles = np.linalg.eigvals(loop.A).astype(complex)
    poles = poles[np.lexsort((-poles.imag, -np.abs(poles) if loop.dt else -poles.real))]
    poles.setflags(write=False)
    return poles


def named_loop(plant: Plant, K: System) -> "control.StateSpace":
    """The loop in the user's coordinates, with the names of w and z."""
    loop = partition(plant).close(K)
    return loop.to_control(plant.inputs[: -plant.ncon], plant.outputs[: -plant.nmeas])


def describe_poles(poles: Array, dt: float) -> str:
    """One line on a loop's poles."""
    if len(poles) == 0:
        return "none"
    return (
        f"{'radius' if dt else 'abscissa'} {extent(poles, dt):.4g}, "
        f"least damping {damping_ratios(poles, dt).min():.3g}"
        + ("" if dt else f", fastest {np.abs(poles).max():.3g}")
    )
