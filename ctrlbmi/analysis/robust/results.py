"""The results of `worst_case` and `stability_margin`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlbmi.analysis.checked_loop import PROOFS, Proof
from ctrlbmi.analysis.robust.members import Point
from ctrlbmi.models.system import System
from ctrlbmi.models.uncertainty import uncertain_form
from ctrlbmi.runtime.hooks import hook
from ctrlbmi.runtime.status import Status, Step
from ctrlbmi.runtime.summary import Summarized, as_bound

if TYPE_CHECKING:
    from ctrlbmi.models.diagrams.model import Model

MOST_NAMED = 5  # of the blocks that matter most


@dataclass(frozen=True, eq=False, repr=False)
class _Bracket(Summarized):
    lower_bound: float
    upper_bound: float
    omega: float
    influence: dict[str, float]
    status: Status
    proof: Proof
    seconds: float
    history: tuple[Step, ...]
    model: "Model"
    _point: Point
    _splits: int

    @property
    def parameters(self) -> dict[str, Any]:
        """The member that was found, for ``model.at``; dynamics are a ``control.StateSpace``."""
        dt = self.model.dt or 0
        return {
            name: System(x.A, x.B, x.C, x.D, dt).to_control() if isinstance(x, System) else x
            for name, x in self._point.items()
        }

    def _rows(self, label: str) -> list[tuple[str, str]]:
        values = [
            f"{name} of order {x.order}" if isinstance(x, System) else f"{name} = {x:.6g}"
            for name, x in self._point.items()
        ]
        shares = [f"{name} {share:.0%}" for name, share in self.influence.items() if share >= 0.005]
        rows = [(label, ", ".join(values))] if values else []
        rows += [] if math.isnan(self.omega) else [("frequency", f"{self.omega:.6g}")]
        if shares and len(values) > 1:
            rows.append(("matter most", ", ".join(shares[:MOST_NAMED])))
        if self._is_neutral():
            rows.append(("stable means", "also under any small change of the delays"))
        return [*rows, ("proof", PROOFS[self.proof]), ("time", f"{self.seconds:.2f} s")]

    def _is_neutral(self) -> bool:
        """Whether the member that was found has a loop through delays alone."""
        try:
            system, delays = uncertain_form(self.model).at(self._point)
        except np.linalg.LinAlgError:
            return False
        places = [] if system.dt else np.flatnonzero(delays).tolist()
        links = system.A[np.ix_(places, places)] != 0
        return len(places) > 0 and bool(np.linalg.matrix_power(links, len(places)).any())


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(_Bracket):
    """What `worst_case` finds: the largest H-infinity norm in an uncertain set.

    Attributes
    ----------
    lower_bound : float
        The norm of the member at `parameters`; inf if that is unstable or ill-posed.
    upper_bound : float
        Proved for every member and frequency; inf if the set is not proved stable.
    parameters : dict
    omega : float
        The frequency of that member's peak, or of its rightmost pole if it is unstable; nan if
        the peak was not located.
    influence : dict
        Each block's share of the drops in the norm when one at a time takes its nominal value.
    status : Status
        "optimal" if the gap is closed, "limit" at the time limit, and else "local".
    proof : str
        "exact" or "floating-point".
    seconds : float
    history : tuple of Step
    model : Model
        The uncertain closed loop.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> worst = cb.worst_case(cb.tf(1, [1, cb.Uncertain("a", 0.5, 2)]))
    >>> worst.lower_bound, worst.parameters, worst.stable
    (2.0, {'a': 0.5}, True)
    """

    @property
    def stable(self) -> bool | None:
        """Whether every member is stable. None is undecided."""
        return (
            True if self.upper_bound < math.inf else None if self.lower_bound < math.inf else False
        )

    def plot(self, panel: str | None = None, ax: Any = None) -> Any:
        """Draw the nominal, sampled and worst responses, and return the figure.

        `panel` is one of "gain", "step", "poles" and "parameters", to be drawn alone or on `ax`.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> figure = cb.worst_case(cb.tf(1, [1, cb.Uncertain("a", 0.5, 2)])).plot()
        """
        return hook("plot_worst_case")(self, panel, ax)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        if self.stable is False:
            label = "ill-posed at" if self.omega == math.inf else "unstable at"
            return "A member of the set is NOT stable", self._rows(label)
        proved = f"{as_bound(self.upper_bound, up=True)}, for the whole set"
        rows = [
            ("reached", f"{self.lower_bound:.6g}"),
            ("proved at most", proved if self.stable else "no bound, and stability is UNDECIDED"),
        ]
        return f"Worst-case H-infinity norm: {self.status}", rows + self._rows("reached at")


@dataclass(frozen=True, eq=False, repr=False)
class StabilityMargin(_Bracket):
    """What `stability_margin` finds, in multiples of the ranges about the nominal values.

    Attributes
    ----------
    lower_bound : float
        Every member up to this multiple is proved stable, unless it is 0.
    upper_bound : float
        The multiple at `parameters`, where the loop is unstable or ill-posed; inf if no such point
        was found.
    parameters : dict
    omega : float
        The frequency at which stability is lost; inf if the loop becomes ill-posed.
    influence : dict
        Each block's share in moving the pole that crosses.
    status, proof, seconds, history, model
        As in `WorstCase`.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> margin = cb.stability_margin(cb.tf(1, [1, cb.Uncertain("a", 1, 3)]))
    >>> round(margin.upper_bound, 6), margin.stable
    (2.0, True)
    """

    @property
    def stable(self) -> bool | None:
        """Whether every member within the given ranges is stable. None is undecided."""
        return True if self.lower_bound >= 1 else False if self.upper_bound <= 1 else None

    def plot(self, panel: str | None = None, ax: Any = None) -> Any:
        """Draw the nominal, sampled and destabilized loops, and return the figure.

        `panel` is one of "poles", "growth" and "parameters", to be drawn alone or on `ax`.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> figure = cb.stability_margin(cb.tf(1, [1, cb.Uncertain("a", 1, 3)])).plot()
        """
        return hook("plot_stability_margin")(self, panel, ax)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        if self.upper_bound == 0:
            return "The nominal loop is NOT stable", self._rows("unstable at")
        lower, upper = as_bound(self.lower_bound, up=False), f"{self.upper_bound:.6g}"
        verdict = {True: "stable", False: "NOT stable", None: "UNDECIDED"}[self.stable]
        rows = [
            ("given ranges", verdict),
            ("proved stable", f"up to {lower} times the ranges" if self.lower_bound else "nothing"),
            ("destabilized", f"at {upper} times the ranges" if self._point else "nowhere found"),
        ]
        return f"Stability margin: {self.status}", rows + self._rows("at")
