"""The result of every design function."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from ctrlbmi.analysis.channels import NORM_NAMES, Channel
from ctrlbmi.analysis.checked_loop import PROOFS, CheckedLoop, Proof
from ctrlbmi.analysis.control_margins import Controlled
from ctrlbmi.analysis.margins import Margins
from ctrlbmi.analysis.verification import describe_poles, named_loop
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.models.plant import Plant, named_controller
from ctrlbmi.models.rounding import ALL_DIGITS
from ctrlbmi.models.system import System, describe_time_base
from ctrlbmi.models.weighted import feedback_plant, unity_feedback
from ctrlbmi.problem.criteria.criterion import Check
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.digits import USUAL_DIGITS, needed_digits, survives
from ctrlbmi.problem.specification import Specification
from ctrlbmi.proofs.given import LoopShaping
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.hooks import hook
from ctrlbmi.runtime.status import Status, Step
from ctrlbmi.runtime.summary import Summarized

if TYPE_CHECKING:
    import control

    from ctrlbmi.models.diagrams.model import Model

QUICKLY_COUNTED = 40  # states of a loop
FAR = 0.5  # a gap of more than this share says more about the bound than about the design
MEANINGS = {
    Status.LOCAL: "the search settled here, which proves no optimum; another design may be better",
    Status.LIMIT: "the search was cut short, and this is its best so far; more time may improve it",
}
UNPACKING = (
    "a design is not a tuple. Write design = cb.hinfsyn(...), and then\n"
    "    K, CL, gamma = design.controller, design.closed_loop, design.value"
)


class BlockPlace(NamedTuple):
    """One of the blocks that lie side by side in a controller: its name and its sizes."""

    name: str
    states: int
    outputs: int
    inputs: int


@dataclass(frozen=True, eq=False, repr=False)
class Design(Summarized):
    """A verified stabilizing controller, u = +K y. It is immutable.

    Attributes
    ----------
    controller : control.StateSpace
        With the plant's time base and signal names.
    closed_loop : control.StateSpace
        From w to z. With several plants it is the worst one's, and `closed_loops` has them all.
        With delays it is a `Model`, and `poles` has only the rightmost.
    poles : ndarray
        Of `closed_loop`, the least stable first. After `mixsyn` or `ncfsyn` they are those of the
        loop of G and the controller, without the weights'.
    margins : Margins
        The gain, phase, delay and disk margins at the plant's controls. With several plants, the
        worst of each.
    value : float
        The norm, recomputed from `controller` on the plant as it was given; for `stabilize`, the
        spectral abscissa, or in discrete time the radius. `values` has it for each plant.
    lower_bound : float or None
        No admissible design does better. None if there is no trustworthy bound.
    gap : float or None
        ``value - lower_bound``.
    status : Status
        "optimal" (the gap is closed), "local", "feasible", or "limit" (the best so far).
    objective : str
        "hinf", "h2", "stabilize", "tune" or "pidtune".
    method : str
    iterations : int
        Splits in a branch and bound, evaluations in a descent, and otherwise steps.
    seconds : float
    history : tuple
        Entries with ``seconds``, ``iteration``, ``lower_bound`` and ``upper_bound``.
    parameters : dict
        The tuned values of a structure, or of a co-design's plant, by name.
    constraints : tuple
        Entries with ``name``, ``value``, ``limit`` and ``active``. All of them are met.
    plants : tuple of Plant
        What the controller was verified on; after a co-design, at the chosen parameters.
    notes : tuple of str
        What the bound covers, and anything else that qualifies the result.
    digits : int
        How many significant digits the controller's entries need. Rounded to so many, or to one
        or two more, they keep every loop stable and raise the norm by under 2%.
    proof : str
        "exact" or "floating-point": how stability, `value` and the constraints were checked.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> print(cb.hinfsyn(cb.examples.two_mass()))
    Verified controller of order 4: optimal
      H-infinity norm  0.36...
      lower bound      0.360... (gap 0.3%), for any controller
    ...
    """

    objective: str
    status: Status
    method: str
    values: tuple[float, ...]
    lower_bound: float | None
    iterations: int
    seconds: float
    history: tuple[Step, ...]
    constraints: tuple[Check, ...]
    plants: tuple[Plant, ...]
    notes: tuple[str, ...]
    proof: Proof
    _parameters: Mapping[str, Any]
    _K: System
    _channel: Channel | None = None  # that of the objective
    _scope: str = "any controller"  # which designs the lower bound is for
    _requirements: Requirements = field(default_factory=Requirements)
    _gap: Gap | None = None  # within which it is optimal; files of format 1 do not say
    _formula: str | None = None  # "pid" or "lead-lag", if `parameters` are of such a formula
    _bound_is_checked: bool = True  # False if it was only read from a file
    _is_checked: bool = True  # likewise, of the controller
    _weights: tuple[System | None, ...] = ()  # w1, w2 and w3 of a mixed-sensitivity design
    _Ks: System | None = None  # the controller of `plants`, where those are shaped ones
    _blocks: tuple[BlockPlace, ...] = ()  # of a tuned diagram that was then sampled

    @property
    def value(self) -> float:
        return max(self.values)

    @property
    def gap(self) -> float | None:
        return None if self.lower_bound is None else self.value - self.lower_bound

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: np.copy(v) if np.ndim(v) else v for name, v in self._parameters.items()}

    @property
    def controller(self) -> "control.StateSpace":
        plant = self.plants[0]
        if self._K.D.shape != (plant.ncon, plant.nmeas):  # a weight of `ncfsyn` is not square
            return self._K.to_control()
        return named_controller(plant, self._K)

    @property
    def blocks(self) -> "dict[str, control.StateSpace]":
        if not self._blocks:
            raise AttributeError("only a design of tune or pidtune has blocks; see controller")
        K, starts = self.controller, np.zeros(3, int)
        found: dict[str, control.StateSpace] = {}
        for name, *sizes in self._blocks:
            x, u, y = (
                slice(first, first + size) for first, size in zip(starts, sizes, strict=True)
            )
            block = System(K.A[x, x], K.B[x, y], K.C[u, x], K.D[u, y], K.dt)
            found.setdefault(name, block.to_control(K.input_labels[y], K.output_labels[u]))
            starts += sizes
        return found

    @property
    def closed_loops(self) -> "tuple[control.StateSpace | Model, ...]":
        return tuple(named_loop(plant, self._Ks or self._K) for plant in self.plants)

    @property
    def closed_loop(self) -> "control.StateSpace | Model":
        return named_loop(self._worst, self._Ks or self._K)

    @property
    def poles(self) -> Array:
        return self._poles[int(np.argmax(self.values))]

    @functools.cached_property
    def margins(self) -> Margins:
        return Controlled(self._around, self._K).margins()

    @functools.cached_property
    def _margins_row(self) -> tuple[str, str]:
        return Controlled(self._around, self._K).summary_row()

    @functools.cached_property
    def digits(self) -> int:
        if self._Ks:  # a rounded product has no factor Ks whose norm could be checked
            return ALL_DIGITS
        return needed_digits(self._objective, self._K, self.value)

    @functools.cached_property
    def _may_need_many_digits(self) -> bool:
        """False for a large loop that survives the usual digits: the full count takes long."""
        if self._Ks or self.plants[0].nstates + self._K.order <= QUICKLY_COUNTED:
            return not self._Ks  # a product's note speaks of its digits
        return not survives(self._objective, self._K, self.value, USUAL_DIGITS)

    @functools.cached_property
    def _poles(self) -> list[Array]:
        return [CheckedLoop.of(plant, self._K, seconds=1.0).poles for plant in self._around]

    @property
    def _has_margins(self) -> bool:
        return self._is_checked

    @property
    def _objective(self) -> Specification:
        return Specification.of_plants(self.plants, self._channel)

    @property
    def _around(self) -> list[Plant]:
        """For each plant, the one without weights that the controller is put around."""
        shaped = [plant._given for plant in self.plants if isinstance(plant._given, LoopShaping)]
        if self._Ks:
            return [unity_feedback(given.G, self._K.dt) for given in shaped]
        return [feedback_plant(plant) for plant in self.plants]

    @property
    def _is_loop_shaping(self) -> bool:
        return self._on_error and isinstance(self.plants[0]._given, LoopShaping)

    @property
    def _on_error(self) -> bool:
        """Whether the controller is for negative feedback around the user's system."""
        return bool(self._weights)

    @property
    def _worst(self) -> Plant:
        return self.plants[int(np.argmax(self.values))]

    def plot(self, panel: str | None = None, ax: Any = None) -> Any:
        """Draw the design, and return the matplotlib figure.

        Delays are the true ones. Several plants are drawn as a bundle, with the worst in bold.

        Parameters
        ----------
        panel : str, optional
            One panel alone. Every design has "poles" and "history", and for its feedback loop
            "bode", "nyquist", "setpoint" and "load". After `tune` or `pidtune`, "goal0", "goal1"
            and so on show `goals` against their limits, and "bode:C", "nyquist:C" and "load:C"
            are of the loop at the block C. The other designs have "response", "effort" and
            "singular_values"; after `mixsyn` or `ncfsyn` also "S", "KS", "T" and "step"; and
            after `ncfsyn` "L", the loop's shape.
        ax : matplotlib axes, optional
            Where to draw that panel. A panel with two parts adds a second axes below it.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.hinfsyn(cb.examples.two_mass()).plot().savefig("design.png")
        """
        return hook("plot_design")(self, panel, ax)

    def discretize(self, dt: float, method: str = "tustin") -> "Design":
        """Sample a continuous controller, and verify it again on the plant behind a hold.

        Parameters
        ----------
        dt : float
            The sampling period.
        method : {"tustin", "backward", "zoh"}
            How the controller is sampled. The plant always gets a zero-order hold, with its true
            delays.

        Returns
        -------
        Design
            In discrete time. Its notes say what was verified.

        Raises
        ------
        NotFoundError
            If the sampled loop is not stable.

        Warns
        -----
        RuntimeWarning
            If the period is too long: the norm, the decay rate or a constraint is off by over 10%,
            the disk margin falls by over 20%, or the plant rings faster than the samples follow.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.hinfsyn(cb.examples.two_mass(), tol=0.05).discretize(0.01).controller.dt
        0.01
        """
        from ctrlbmi.synthesis.sampling import discretized

        return discretized(self, dt, method)

    def __getitem__(self, index: Any) -> NoReturn:
        """Unpacking asks for item 0. Without ``__iter__``, a design still is no `Iterable`."""
        raise TypeError(UNPACKING)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design to a .mat, .npz or .json file, which `load_design` reads.

        An existing file is replaced only once the new one is complete.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.hinfsyn(cb.examples.two_mass()).save("controller.mat")
        """
        hook("save_design")(self, path)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        dt = self._K.dt
        label = self._channel.label if self._channel else ""
        rows = [(self._measure, f"{self.value:.6g}{label}")]
        if self._is_loop_shaping and not label:
            rows.append(
                ("stability margin", f"{1 / self.value:.4g}, for normalized coprime factors")
            )
        if len(self.values) > 1:
            rows.append(("for each plant", ", ".join(f"{value:.6g}" for value in self.values)))
        if self.lower_bound is not None:
            rows.append(("lower bound", self._describe_bound(self.lower_bound)))
        rows += [(name, describe_numbers(value)) for name, value in self._parameters.items()]
        if self._K.order == 0 and self._K.D.size <= 12 and "kp" not in self._parameters:
            rows.append(("gain", describe_numbers(self._K.D)))
        poles = np.concatenate(self._poles)
        is_delayed = any(plant._delayed for plant in self.plants)
        whose = "loop's" if len(self.plants) == 1 else "all loops'"
        rows.append((f"{whose} poles", describe_poles(poles, dt, is_delayed)))
        rows += [self._margins_row] if self._has_margins else []
        rows += [
            ("constraint", f"{c}: {'active' if c.active else 'not active'}")
            for c in self.constraints
        ]
        if self._is_checked and self._may_need_many_digits and self.digits > USUAL_DIGITS:
            rows.append(
                ("digits", f"the controller's entries need {self.digits} significant digits")
            )
        rows.append(("proof", PROOFS[self.proof]))
        return self._title, rows + self._last_rows()

    @property
    def _measure(self) -> str:
        extent = "spectral radius" if self._K.dt else "spectral abscissa"
        return NORM_NAMES.get(self.objective, extent)

    @property
    def _title(self) -> str:
        status = str(self.status)
        if self.status == Status.OPTIMAL and not self._bound_is_checked:
            status += ", if the file's bound is right"
        state = "Verified" if self._is_checked else "UNCHECKED"
        return f"{state} controller of order {self._K.order}: {status}"

    def _describe_bound(self, bound: float) -> str:
        share = (self.value - bound) / abs(self.value) if self.value else 0.0
        source = "" if self._bound_is_checked else "; read from the file, and not checked"
        if bound == 0 < self.value and self.status == Status.OPTIMAL:
            return f"0, from which this norm hardly differs{source}"
        if share <= FAR or self.status == Status.OPTIMAL:
            gap = f"{100 * share:.{1 if share < 0.095 else 3}g}%"
            return f"{bound:.6g} (gap {gap}), for {self._scope}{source}"
        return f"{bound:.6g} for {self._scope}, too far below to judge this design by{source}"

    def _last_rows(self) -> list[tuple[str, str]]:
        rows = [
            ("time base", describe_time_base(self._K.dt)),
            ("method", f"{self.method}, {self.seconds:.2f} s, iterations: {self.iterations}"),
        ]
        rows += [(str(self.status), MEANINGS[self.status])] if self.status in MEANINGS else []
        return rows + [("note", note) for note in self.notes]


def describe_numbers(value: float | Sequence[Any] | Array) -> str:
    """A number or an array, on one line."""
    if np.ndim(value) == 0:
        return f"{value:.6g}"
    return "[" + ", ".join(map(describe_numbers, value)) + "]"  # type: ignore[arg-type]
