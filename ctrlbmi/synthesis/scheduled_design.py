"""The result of `lpvsyn`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ctrlbmi.analysis.poles import continuous_poles
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods.scheduled.schedule import Schedule
from ctrlbmi.models.blocks import SYSTEM
from ctrlbmi.models.names import controller_labels, loop_labels
from ctrlbmi.models.polytopic import Polytopic
from ctrlbmi.models.system import System, describe_time_base
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.hooks import hook
from ctrlbmi.runtime.status import Status, Step
from ctrlbmi.runtime.summary import Summarized, as_bound
from ctrlbmi.synthesis.design import MEANINGS, UNPACKING

if TYPE_CHECKING:
    import control

    from ctrlbmi.models.diagrams.model import Model
    from ctrlbmi.models.parameters import Parameter


@dataclass(frozen=True, eq=False, repr=False)
class ScheduledDesign(Summarized):
    """A verified gain-scheduled controller, u = +K(p) y. It is immutable.

    K(p) interpolates the controllers at the corners of the parameters' box, linearly in each
    parameter. It keeps its states as p moves.

    Attributes
    ----------
    value : float
        From rest, ``|z| <= value |w|`` in energy, however the parameters move within their ranges.
    lower_bound, gap : float
        No controller does better than the bound, even with the parameters held still. `gap` is
        ``value - lower_bound``.
    status : Status
        "optimal" if the gap is closed, "limit" if the search was cut short, else "feasible".
    controller : control.NonlinearIOSystem
        From y and the parameters to u. A value beyond its range counts as the nearest end.
    closed_loop : control.NonlinearIOSystem
        Likewise, from w and the parameters to z.
    lyapunov : ndarray or None
        X of the bounded real lemma, for the states of `closed_loop`: the plant's, then the
        controller's. None if nothing varies and `value` was proved as an H-infinity norm.
    parameters : tuple of Parameter
        In the order in which those two systems take them.
    plant : Model
    max_pole : float or None
        The proved limit on the controller's poles.
    proof, method, iterations, seconds, history, notes
        As in `Design`.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> print(cb.lpvsyn(cb.examples.mass_spring_damper(k=cb.Parameter("k", 4, 12))))
    Verified gain-scheduled controller of order 2: ...
    """

    status: Status
    lower_bound: float
    max_pole: float | None
    method: str
    iterations: int
    seconds: float
    history: tuple[Step, ...]
    notes: tuple[str, ...]
    _plant: Polytopic
    _schedule: Schedule
    _gap: Gap

    proof = "exact"

    @property
    def value(self) -> float:
        return self._schedule.level

    @property
    def gap(self) -> float:
        return self.value - self.lower_bound

    @property
    def parameters(self) -> "tuple[Parameter, ...]":
        return self._plant.parameters

    @property
    def plant(self) -> "Model":
        return self._plant.model

    @property
    def lyapunov(self) -> Array | None:
        X = self._schedule.lyapunov
        return None if X is None else X.copy()

    @property
    def controller(self) -> "control.NonlinearIOSystem":
        return self._varying(self._schedule.controllers, *controller_labels(self._plant))

    @property
    def closed_loop(self) -> "control.NonlinearIOSystem":
        return self._varying(self._loops, *loop_labels(self._plant))

    @property
    def _loops(self) -> list[System]:
        pairs = zip(self._plant.vertices, self._schedule.controllers, strict=True)
        return [plant.close(K) for plant, K in pairs]

    @property
    def _stacked(self) -> dict[str, Array]:
        """The controller's matrices with a last axis for the corners, as MATLAB's arrays have."""
        return {x: np.dstack([getattr(K, x) for K in self._schedule.controllers]) for x in SYSTEM}

    def at(self, /, **values: float) -> "control.StateSpace":
        """Return the controller at these values of the parameters, which must be in their ranges.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> design = cb.lpvsyn(cb.examples.mass_spring_damper(k=cb.Parameter("k", 4, 12)))
        >>> design.at(k=5).input_labels
        ['y']
        """
        plant = self._plant
        K = interpolated(self._schedule.controllers, plant.weights(plant.point(values)))
        return K.to_control(*controller_labels(plant))

    def plot(self, panel: str | None = None, ax: Any = None) -> Any:
        """Draw the loop's response while its parameters move, and return the matplotlib figure.

        Parameters
        ----------
        panel : str, optional
            One panel alone: "response", "effort", "parameters" or "singular_values". The last is of
            the loops at the corners, under the proved gain.
        ax : matplotlib axes, optional
            Where to draw that panel.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> plant = cb.examples.mass_spring_damper(k=cb.Parameter("k", 4, 12))
        >>> cb.lpvsyn(plant).plot().savefig("scheduled.png")
        """
        return hook("plot_scheduled")(self, panel, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design to a .mat, .npz or .json file, which `load_design` reads.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> plant = cb.examples.mass_spring_damper(k=cb.Parameter("k", 4, 12))
        >>> cb.lpvsyn(plant).save("scheduled.json")
        """
        hook("save_design")(self, path)

    def discretize(self, dt: float, method: str = "tustin") -> NoReturn:
        """Refuse: the sampled loop is not affine in the parameters, so nothing would be proved."""
        raise InputError(
            "a gain-scheduled design cannot be sampled and verified; give lpvsyn a plant in "
            "discrete time, such as the one with A = I + dt A and B = dt B"
        )

    def __getitem__(self, index: Any) -> NoReturn:
        raise TypeError(UNPACKING.replace("hinfsyn", "lpvsyn"))

    def _varying(
        self, corners: Sequence[System], inputs: Sequence[str], outputs: Sequence[str]
    ) -> "control.NonlinearIOSystem":
        import control

        matrices, n, m = np.array([each.matrix for each in corners]), corners[0].order, len(inputs)

        def both(x: Array, u: Array) -> Array:
            return np.tensordot(self._plant.weights(u[m:]), matrices, 1) @ np.r_[x, u[:m]]

        names = list(inputs)
        for parameter in self.parameters:  # python-control takes no dot, and no name twice
            name = parameter.name.replace(".", "_")
            while name in (*names, *outputs):
                name += "_"
            names.append(name)
        return control.nlsys(
            (lambda t, x, u, params: both(x, u)[:n]) if n else None,
            lambda t, x, u, params: both(x if n else np.zeros(0), u)[n:],
            inputs=names,
            outputs=list(outputs),
            states=n or None,
            dt=self._plant.dt,
        )

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        controllers, dt = self._schedule.controllers, self._plant.dt
        ranges = ", ".join(f"{p.name} in [{p.lower:g}, {p.upper:g}]" for p in self.parameters)
        share = 100 * self.gap / self.value if self.value else 0.0
        poles = np.concatenate([np.linalg.eigvals(K.A) for K in controllers])
        fastest = abs(continuous_poles(poles.astype(complex), dt)).max(initial=0)
        limit = f"; under {self.max_pole:g} everywhere" if self.max_pole else ""
        rows = [
            ("L2 gain", f"at most {as_bound(self.value, up=True)}"),
            ("parameters", f"{ranges}, at any rate" if ranges else "none"),
            (
                "lower bound",
                f"{as_bound(self.lower_bound, up=False)}"
                + (f" (gap {share:.1f}%)" if self.lower_bound else "")
                + ", for any controller, from constant parameters",
            ),
            ("controller's poles", f"the fastest at a corner is {fastest:.3g}{limit}"),
            ("time base", describe_time_base(dt)),
            ("proof", "exact" + ", with one Lyapunov matrix" * (self.lyapunov is not None)),
            ("method", f"{self.method}, {self.seconds:.2f} s, iterations: {self.iterations}"),
        ]
        if self.status == Status.LIMIT:
            rows.append((str(self.status), MEANINGS[self.status]))
        title = f"Verified gain-scheduled controller of order {controllers[0].order}: {self.status}"
        return title, rows + [("note", note) for note in self.notes]


def interpolated(corners: Sequence[System], weights: Array) -> System:
    """A convex combination of systems. An entry that they share is kept exactly."""
    matrices = np.array([each.matrix for each in corners])
    is_shared = (matrices == matrices[0]).all(axis=0)
    matrix = np.where(is_shared, matrices[0], np.tensordot(weights, matrices, 1))
    return System.from_matrix(matrix, corners[0].order, corners[0].dt)
