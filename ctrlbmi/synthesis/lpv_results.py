"""The results of the analysis of time-varying systems."""

import math
from dataclasses import dataclass
from typing import Any

from ctrlbmi.analysis.switching import Witness
from ctrlbmi.proofs.polynomial_lyapunov import LyapunovPolynomial
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.hooks import hook
from ctrlbmi.runtime.status import Status
from ctrlbmi.runtime.summary import Summarized, as_bound

Stages = tuple[tuple[str, float], ...]


@dataclass(frozen=True, eq=False, repr=False)
class LpvResult(Summarized):
    """The result of `lpv_stability` or `lpv_margin`.

    Attributes
    ----------
    stable : bool or None
        Proved stable, proved unstable, or undecided. For a margin: at `value` or, if there is
        none, at the start of the interval.
    form : str
        "max" or "min" if the proof is in `lyapunov`, and "polynomial" if it is in `polynomial`.
    lyapunov : tuple of ndarray, or None
        The matrices P_i, proved to meet the inequalities.
    multipliers : ndarray or None
        ``tau[k, i, j]``, for vertex k and pieces i and j.
    polynomial : callable or None
        The polynomial Lyapunov function: call it on a state, or on an array with one in each row.
        It has a ``degree``, and is ``z' grams[0] z`` with
        ``z[j] = prod((transform @ x) ** exponents[j])``.
    witness : optional
        What diverges; for a margin, at `upper_bound`. Its ``kind`` is "vertex", "combination" or
        "switching". Hold each of its ``matrices`` for its entry of ``durations``, and repeat:
        the state grows at the rate ``growth``. Its ``weights`` make the matrices from the vertices.
        In discrete time the durations count steps, and ``growth`` is the factor for one step.
    value, upper_bound : float or None
        For a margin: the largest value proved stable, and the least proved unstable.
    stages : tuple of (str, float)
        For a margin: each kind of Lyapunov function that raised `value`, and how far.
    vertices : ndarray
        The system that `stable` is about.
    dt : float or True
    seconds : float

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> print(cb.lpv_stability(cb.examples.switched_oscillator(8)))
    Unstable
      witness  switching between vertex 0 for ...
    """

    stable: bool | None
    lyapunov: tuple[Array, ...] | None
    multipliers: Array | None
    witness: Witness | None
    value: float | None
    upper_bound: float | None
    vertices: Array
    form: str
    seconds: float
    polynomial: LyapunovPolynomial | None = None
    dt: float = 0
    stages: Stages = ()

    def plot(self, panel: Any = None, ax: Any = None) -> Any:
        """Draw the result, and return the figure.

        Parameters
        ----------
        panel : {"level_set", "signal", "bracket"}, optional
            For two states, the level set with trajectories, which is then the default; the worst
            switching signal with its response; a margin's bounds.
        ax : matplotlib axes, optional
            Where to draw one panel. It may also be the only argument.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.lpv_stability(cb.examples.switched_oscillator(4.5)).plot().savefig("level.png")
        """
        return hook("plot_lpv")(self, panel, ax)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows, digits = [], 6
        if self.value and self.upper_bound:  # enough to tell the two apart
            closeness = abs(self.value) / (self.upper_bound - self.value)
            digits = min(max(digits, math.ceil(math.log10(closeness)) + 2), 15)
        if self.value is not None:
            rows.append(("proved stable at", as_bound(self.value, digits, up=False)))
        if self.lyapunov is not None:
            rows.append(
                ("Lyapunov function", f"the {self.form} of {len(self.lyapunov)} quadratic forms")
            )
        if self.polynomial is not None:
            rows.append(("Lyapunov function", str(self.polynomial)))
        if self.upper_bound is not None:
            rows.append(("proved unstable at", as_bound(self.upper_bound, digits, up=True)))
        if self.witness is not None:
            rows.append(("witness", str(self.witness)))
        if self.stable is None:
            more = "a higher degree" if self.form == "polynomial" else "more pieces or starts"
            rows.append(("to try", f"more time, {more}, another form, or lpv_growth"))
        elif self.lyapunov and self.value is not None and self.upper_bound is not None:
            rows.append(("to try", 'form="polynomial" may prove more'))
        titles = {True: "Stable", False: "Unstable", None: "Undecided"}
        return titles[self.stable], [*rows, ("time", f"{self.seconds:.2f} s")]


@dataclass(frozen=True, eq=False, repr=False)
class LpvGrowth(Summarized):
    """The result of `lpv_growth`.

    Attributes
    ----------
    lower_bound, upper_bound : float
        The Lyapunov exponent, or in discrete time the joint spectral radius, lies between them.
    status : Status
        "optimal" if the gap is closed, "limit" if time ran out, and "local" if the size allows
        no better certificate.
    witness
        The periodic signal that reaches `lower_bound`, as in `LpvResult`.
    polynomial : callable or None
        What proves `upper_bound`, as in `LpvResult`. In discrete time it may be the minimum of
        several, one for each of its ``grams``. None if all long products are exactly zero.
    stages : tuple of (str, float)
        Each kind of certificate that lowered `upper_bound`, and how far.
    vertices : ndarray
    dt : float or True
    seconds : float

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> print(cb.lpv_growth(cb.examples.two_matrices(), dt=True))
    Joint spectral radius: optimal
      at least     3.917384
      at most      3.92...
    """

    lower_bound: float
    upper_bound: float
    status: Status
    witness: Witness | None
    polynomial: LyapunovPolynomial | None
    stages: Stages
    vertices: Array
    dt: float
    seconds: float

    @property
    def gap(self) -> float:
        """``upper_bound - lower_bound``."""
        return self.upper_bound - self.lower_bound

    @property
    def stable(self) -> bool | None:
        """True if every path decays, False if one diverges, None if the bounds allow both."""
        edge = float(bool(self.dt))
        return True if self.upper_bound < edge else False if self.lower_bound > edge else None

    def plot(self, panel: Any = None, ax: Any = None) -> Any:
        """Draw the "signal" and the "bracket", or one panel as `LpvResult.plot` does.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.lpv_growth(cb.examples.two_matrices(), dt=True).plot().savefig("growth.png")
        """
        return hook("plot_lpv")(self, panel, ax)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        digits = 10 if self.dt and abs(self.lower_bound - 1) < 1e-2 else 7
        rows = [
            ("at least", as_bound(self.lower_bound, digits, up=False)),
            ("at most", as_bound(self.upper_bound, digits, up=True)),
        ]
        if self.witness is not None:
            rows.append(("witness", str(self.witness)))
        if self.stages:
            rows.append(("certificate", self.stages[-1][0]))
        title = "Joint spectral radius" if self.dt else "Lyapunov exponent"
        return f"{title}: {self.status}", [*rows, ("time", f"{self.seconds:.2f} s")]
