"""The check of a controller on a plant, whoever designed it, and of a system's norms."""

import functools
import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlbmi.analysis.checked_loop import MERGED, MOST_ENTRIES, PROOFS, CheckedLoop, Proof
from ctrlbmi.analysis.control_margins import Controlled
from ctrlbmi.analysis.delayed_loop import DelayedLoop
from ctrlbmi.analysis.margins import Margins
from ctrlbmi.analysis.poles import abscissa_or_radius, damping_ratios
from ctrlbmi.models.blocks import count
from ctrlbmi.models.generalized import GeneralizedPlant, IllPosed
from ctrlbmi.models.names import loop_labels
from ctrlbmi.models.plant import Plant, as_given, delay_system_of, generalized_plant
from ctrlbmi.models.plant_argument import as_plant
from ctrlbmi.models.realization import (
    is_model,
    matrices_of,
    read_delay_system,
    read_system,
    shared_time_base,
)
from ctrlbmi.models.system import System, describe_time_base, same_time_base
from ctrlbmi.models.weighted import feedback_plant
from ctrlbmi.proofs.given import Given, Matrices, has_delay, is_rounded
from ctrlbmi.runtime.arguments import known_keywords
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import one_blas_thread
from ctrlbmi.runtime.summary import Summarized

if TYPE_CHECKING:
    import control

    from ctrlbmi.models.diagrams.model import Model

LARGEST_EXACT = 130  # states; the time of a proof grows with their fourth power


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Summarized):
    """What `verify` finds.

    Attributes
    ----------
    stable : bool
        Whether every pole of the loop is shown to be stable.
    poles : ndarray
        With delays, the rightmost.
    hinf_norm, h2_norm : float
        The norms from w to z; inf if the loop is unstable.
    closed_loop : control.StateSpace
        With delays, a `Model`.
    margins : Margins
        At the plant's controls.
    proof : str
        "exact" or "floating-point": how stability and the norms were checked.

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
    closed_loop: "control.StateSpace | Model"
    _controlled: Controlled
    proof: Proof = "floating-point"
    _notes: tuple[str, ...] = ()
    _is_decided: bool = True

    @functools.cached_property
    def margins(self) -> Margins:
        return self._controlled.margins()

    @functools.cached_property
    def _margins_row(self) -> tuple[str, str]:
        return self._controlled.summary_row()

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [("H-infinity norm", f"{self.hinf_norm:.6g}"), ("H2 norm", f"{self.h2_norm:.6g}")]
        dt, is_delayed = self.closed_loop.dt or 0, is_model(self.closed_loop)
        rows.append(("poles", describe_poles(self.poles, dt, is_delayed)))
        rows += [self._margins_row] if self.stable else []
        rows.append(("time base", describe_time_base(dt)))
        rows += [("proof", PROOFS[self.proof]), *(("note", note) for note in self._notes)]
        verdict = "stable" if self.stable else "NOT stable" if self._is_decided else "UNDECIDED"
        return f"The closed loop is {verdict}", rows


@known_keywords
def verify(
    plant: Any, K: Any, nmeas: int | None = None, ncon: int | None = None, *, exact: bool = False
) -> Verification:
    """Close the loop u = +K y, and compute its stability, poles and norms.

    Parameters
    ----------
    plant : Plant or system
        A system's last outputs and inputs go to the controller. If those are all that it has,
        the loop is ``control.feedback(plant, K, sign=1)``.
    K : system, array_like or Design
        The controller, or a static gain. A design that acts on the error, as those of `mixsyn`
        and `ncfsyn` do, is put in negative feedback around a plant that has only u and y.
    nmeas, ncon : int, optional
        The split of a system; by default, the controller's numbers of inputs and outputs.
    exact : bool
        Whether to prove the result in exact arithmetic even if the loop has over 24 states. That
        takes about a second at 40 states, and a minute at 100.

    Returns
    -------
    Verification

    Raises
    ------
    InputError
        If the sizes or time bases differ, the loop is ill-posed, or it cannot be checked exactly
        as asked.

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> check = cb.verify(control.tf(1, [1, -1]), -3)
    >>> check.stable, round(check.hinf_norm, 6)
    (True, 0.5)
    """
    if not isinstance(exact, bool | np.bool_):
        raise InputError(f"exact must be True or False, not {exact!r}")
    plant, controller, given = _connected(plant, K, nmeas, ncon)
    if exact:
        _check_provable(plant, controller, is_rounded(as_given(plant)) or is_rounded(given))
    with one_blas_thread():
        try:
            loop = CheckedLoop.of(plant, controller, given, exact=exact or None)
            norms = [_norm(loop, kind) for kind in ("hinf", "h2")]
        except IllPosed:
            raise InputError("the loop is ill-posed: I - D22 K.D is singular") from None
        proof, poles = loop.proof, loop.poles
    return Verification(
        bool(loop.stable),
        poles,
        norms[0],
        norms[1],
        named_loop(plant, controller, given),
        Controlled([feedback_plant(plant)], controller, given),
        proof,
        tuple(loop.notes),
        loop.stable is not None,
    )


def hinf_norm(sys: Any) -> float:
    """Return the H-infinity norm: the peak gain of a stable system, and inf for any other.

    Parameters
    ----------
    sys : control.StateSpace, control.TransferFunction, Model or tuple (A, B, C, D[, dt])
        Continuous or discrete. Every state counts for stability, hidden ones too.

    Returns
    -------
    float
        The norm, to a relative 1e-6.

    Warns
    -----
    RuntimeWarning
        If the system is too ill-conditioned for floating point, and too large for more digits.

    Notes
    -----
    The result is computed in floating point with an estimate of its error, and again in ball
    arithmetic if that is too large. A transfer function's norm is that of its own coefficients.

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> round(cb.hinf_norm(control.tf(1, [1, 0.2, 1])), 5)
    5.02519
    >>> cb.hinf_norm(control.tf(1, [1, -1]))
    inf
    """
    return _own_norm(sys, "hinf")


def h2_norm(sys: Any) -> float:
    """Return the H2 norm: inf for an unstable system, or a continuous one with feedthrough.

    Parameters
    ----------
    sys : control.StateSpace, control.TransferFunction, Model or tuple (A, B, C, D[, dt])
        Continuous or discrete. In discrete time the norm is that of the impulse response's
        samples, whatever the sampling period.

    Returns
    -------
    float
        The norm, to a relative 1e-6. It is checked, and may warn, as in `hinf_norm`.

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> round(cb.h2_norm(control.tf(2, [1, 2])), 6)
    1.0
    """
    return _own_norm(sys, "h2")


def _own_norm(sys: Any, kind: str) -> float:
    with one_blas_thread():
        system, _, given = read_delay_system(sys, "sys")
        exact = False if isinstance(given, Matrices) else None  # a realization is not the user's
        return _norm(CheckedLoop.alone(system, given, exact=exact), kind, stacklevel=4)


def _norm(loop: CheckedLoop, kind: str, stacklevel: int = 3) -> float:
    """The norm over all the signals, with a warning if it cannot be vouched for."""
    outputs, inputs = map(range, loop.shape)
    if loop.stable is False:
        return math.inf
    if loop.stable and (found := loop.norm(kind, inputs, outputs)):
        return found.value
    if isinstance(loop, DelayedLoop):
        doubt = "its norm" if loop.stable else "its stability"
        warnings.warn(
            f"the checker cannot decide {doubt}: this system with delays is too large, or too near "
            "the stability boundary",
            RuntimeWarning,
            stacklevel,
        )
        return math.nan if loop.stable else math.inf
    value, doubt = math.inf, "rounding leaves its stability undecided"
    if loop.stable:
        value, error = loop.rough_norm(kind, inputs, outputs)
        doubt = f"its norm of {value:.6g} may be off by {error:.2g}"
    warnings.warn(
        f"this system of {loop.balanced.order} states is ill-conditioned, and {doubt}; "
        "give it in better state coordinates, or reduce it",
        RuntimeWarning,
        stacklevel,
    )
    return value


def _connected(
    plant: Any, K: Any, nmeas: int | None, ncon: int | None
) -> tuple[Plant, System, Given]:
    """The plant, and the controller for u = +K y, in their shared time base."""
    if isinstance(plant, Plant) and plant.parameters and getattr(K, "parameters", None):
        plant = plant.at(**{p.name: K.parameters.get(p.name) for p in plant.parameters})
    on_error, K = getattr(K, "_on_error", False), getattr(K, "controller", K)
    dt = shared_time_base(plant, K)
    if isinstance(plant, Plant):
        is_plain = plant.D11.size == 0
    else:
        outputs, inputs = read_delay_system(K, "K", gains=True, dt=dt).system.D.shape
        nmeas, ncon = inputs if nmeas is None else nmeas, outputs if ncon is None else ncon
        is_plain = on_error and read_delay_system(plant, "plant", dt=dt).system.D.shape == (
            nmeas,
            ncon,
        )
    plant = as_plant(plant, nmeas, ncon, plain=True, dt=dt)
    K = -K if on_error and is_plain else K
    return plant, *read_controller(K, "K", plant.nmeas, plant.ncon, plant.dt, delays=True)


def _check_provable(plant: Plant, K: System, merged: bool) -> None:
    if merged:
        raise InputError(f"exact=True cannot be met: {MERGED}; give a state-space system")
    states = plant.nstates + K.order
    if states > LARGEST_EXACT or plant.D11.size > 10 * MOST_ENTRIES:
        raise InputError(
            f"exact=True takes loops of up to {LARGEST_EXACT} states and {10 * MOST_ENTRIES} pairs "
            f"of w and z, not {states} and {plant.D11.size}"
        )


def read_controller(
    value: Any, name: str, nmeas: int, ncon: int, dt: float, *, delays: bool = False
) -> tuple[System, Given]:
    """Check that a system, a gain or a design can be connected to a plant; see `read_system`.

    With `delays` it may have some, which only its `Given` holds truly.
    """
    if hasattr(value, "_schedule"):
        raise InputError(
            f"{name} is gain-scheduled; its .at(...) gives the controller at one point"
        )
    value = getattr(value, "controller", value)
    if delays:
        reading = read_delay_system(value, name, gains=True, dt=dt)
        K, given = reading.approximation, reading.given
    else:
        K, given = read_system(value, name, gains=True, dt=dt)
    if K.order == 0 and nmeas == 1 and isinstance(value, list | np.ndarray) and np.ndim(value) == 1:
        K = System.from_matrix(K.D.T, 0, dt)
        given = matrices_of(K)
    if K.D.shape != (ncon, nmeas):
        raise InputError(
            f"{name} has {count(K.D.shape[1], 'input')} and {count(K.D.shape[0], 'output')}, but "
            f"the plant has {count(nmeas, 'measurement')} and {count(ncon, 'control')}"
        )
    if K.order and not same_time_base(K.dt, dt):
        raise InputError(
            f"{name} is {describe_time_base(K.dt)}, but the plant is {describe_time_base(dt)}"
        )
    return System(K.A, K.B, K.C, K.D, dt), given


def named_loop(plant: Plant, K: System, given: Given | None = None) -> "control.StateSpace | Model":
    """The loop in the user's coordinates, with the names of w and z. `given` has K's delays."""
    names = loop_labels(plant)
    if not (plant._delayed or has_delay(given)):
        return generalized_plant(plant).close(K).to_control(*names)
    from ctrlbmi.models.diagrams.closing import realized
    from ctrlbmi.models.diagrams.model import model_of

    system, delays, _ = delay_system_of(plant)
    K, own, _ = realized(given or matrices_of(K), plant.dt)
    loop = GeneralizedPlant(system, plant.nmeas, plant.ncon).close(K)
    return model_of(loop, delays + own, *names)


def describe_poles(poles: Array, dt: float, is_endless: bool = False) -> str:
    """One line on a loop's poles. If their number `is_endless`, these are only the rightmost."""
    if len(poles) == 0:
        return "not found" if is_endless else "none"
    if is_endless:
        return f"{'radius' if dt else 'abscissa'} {abscissa_or_radius(poles, dt):.4g}"
    return (
        f"{'radius' if dt else 'abscissa'} {abscissa_or_radius(poles, dt):.4g}, "
        f"least damping {damping_ratios(poles, dt).min():.3g}"
        + ("" if dt else f", fastest {np.abs(poles).max():.3g}")
    )
