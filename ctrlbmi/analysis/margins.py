"""How far a loop is from instability: its gain, phase, delay and disk margins."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlbmi.analysis.checked_diagram import MOST_EXACT, WIDE, CheckedDiagram
from ctrlbmi.analysis.checked_loop import MERGED, PROOFS, Proof
from ctrlbmi.models.balancing import scale_states
from ctrlbmi.models.blocks import count
from ctrlbmi.models.realization import matrices_of, read_delay_system
from ctrlbmi.models.system import System
from ctrlbmi.proofs.arithmetic import identity
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.frequency import floating
from ctrlbmi.proofs.frequency.budget import Undecided
from ctrlbmi.proofs.frequency.crossings import Crossings, Margin, crossings
from ctrlbmi.proofs.frequency.floating_crossings import floating_crossings
from ctrlbmi.proofs.frequency.sweep import Sweep
from ctrlbmi.proofs.given import Given, delayed, has_delay, is_rounded, surplus_of
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.proofs.rational import inverse
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import one_blas_thread
from ctrlbmi.runtime.summary import Summarized

NAN = math.nan
UNDERSTATED = "the {} margin is a lower bound, and the true one may be larger"
UNDECIDED = "a figure that could not be established is nan"


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Summarized):
    """The least changes that destabilize a loop. None is overstated; an unstable loop has zeros.

    With several loops, `gain_db` and `phase_deg` are what `disk` guarantees in all of them at once,
    and `delay` is nan. So is a figure that could not be established.

    Attributes
    ----------
    stable : bool
        Whether the closed loop is shown to be stable.
    gain_db : tuple of float
        How far the gain may fall and rise: ``(down, up)``, with ``down <= 0 <= up``.
    phase_deg : float
        How much lag or lead may be added.
    delay : float
        How much delay may be added, in units of time.
    disk : float
        The size of the balanced disk: one over the peak of mu(S - I / 2).
    gain_omega : tuple of float
    phase_omega, delay_omega, disk_omega : float
        The frequency at which each is reached, in radians per unit of time; nan if there is none.
    loops : int
        The number of signals at which the loop is broken.
    proof : str
        "exact" or "floating-point".
    notes : tuple of str

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> found = cb.margins(control.tf(2, [1, -1]))
    >>> round(found.gain_db[0], 2), found.gain_db[1], round(found.phase_deg, 2)
    (-6.02, inf, 60.0)
    """

    stable: bool
    loops: int
    proof: Proof
    gain_db: tuple[float, float] = (NAN, NAN)
    phase_deg: float = NAN
    delay: float = NAN
    disk: float = NAN
    gain_omega: tuple[float, float] = (NAN, NAN)
    phase_omega: float = NAN
    delay_omega: float = NAN
    disk_omega: float = NAN
    notes: tuple[str, ...] = ()

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        last = [("proof", PROOFS[self.proof]), *(("note", note) for note in self.notes)]
        if not self.stable:
            verdict = "NOT stable, so every margin is zero" if self.disk == 0 else "UNDECIDED"
            return f"The closed loop is {verdict}", last
        disk = ("disk margin", f"{self.disk:.4g}{_at(self.disk_omega)}")
        if self.loops > 1:
            rows = [disk, ("which allows", f"{self._in_brief()}, in all loops at once")]
            return f"The closed loop is stable, with {self.loops} loops", rows + last
        gains = (
            f"{db:+.4g} dB{_at(w)}" for db, w in zip(self.gain_db, self.gain_omega, strict=True)
        )
        rows = [
            ("gain margin", ", ".join(gains)),
            ("phase margin", f"{self.phase_deg:.4g} degrees{_at(self.phase_omega)}"),
            ("delay margin", f"{self.delay:.4g}{_at(self.delay_omega)}"),
        ]
        return "The closed loop is stable", [*rows, disk, *last]

    def _in_brief(self) -> str:
        down, up = self.gain_db
        return f"gain {down:+.3g} to {up:+.3g} dB, phase {self.phase_deg:.3g} degrees"


def _at(omega: float) -> str:
    return "" if math.isnan(omega) else f" at omega = {omega:.4g}"


def summary_row(found: Margins | None) -> tuple[str, str]:
    """The margins in the summary of a loop."""
    if found is None or math.isnan(found.phase_deg):
        return "margins", "not computed"
    if found.loops == 1:
        return "margins", found._in_brief()
    return "margins", f"disk {found.disk:.3g}, so {found._in_brief()} in all loops at once"


def margins(L: Any) -> Margins:
    """Return the gain, phase, delay and disk margins of a loop in negative unity feedback.

    They are the nearest changes that make the closed loop unstable, over all crossovers.

    Parameters
    ----------
    L : system or Model
        The open loop, with as many outputs as inputs. Continuous or discrete; it may be unstable,
        and a model may have delays. Every state counts for stability, hidden ones too.

    Returns
    -------
    Margins

    Raises
    ------
    InputError
        If L is not square, or the loop is ill-posed.

    See Also
    --------
    verify : the stability, poles and norms of a plant under a controller.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> print(cb.margins(cb.tf([0.5], [1, 0]) * cb.delay(1)))
    The closed loop is stable
      gain margin   -inf dB, +9.943 dB at omega = 1.571
      phase margin  61.35 degrees at omega = 0.5
      delay margin  2.142 at omega = 0.5
      disk margin   0.8832 at omega = 1.03
      proof         exact, on the numbers as given
    """
    with one_blas_thread():
        system, _, given = read_delay_system(L, "L", gains=True)
        outputs, inputs = system.D.shape
        if outputs != inputs or not inputs:
            raise InputError(
                f"L has {count(inputs, 'input')} and {count(outputs, 'output')}; to be fed back "
                "it needs as many of each, and at least one"
            )
        with contextlib.suppress(ZeroDivisionError, np.linalg.LinAlgError):
            if system.order > MOST_EXACT and not has_delay(given):
                return noting_merged(floating_margins(float_sensitivity(system)), given)
            return noting_merged(margins_of(sensitivity(delayed(given, system.dt))), given)
    raise InputError("the loop is ill-posed: I + L is singular at infinite frequency")


def noting_merged(found: Margins, *parts: Given) -> Margins:
    """With a note, if the margins are those of a realization and not of the user's numbers."""
    if any(is_rounded(part) or (found.proof != "exact" and surplus_of(part)) for part in parts):
        return dataclasses.replace(found, proof="floating-point", notes=(MERGED, *found.notes))
    return found


def sensitivity(L: Delayed) -> Delayed:
    """The inverse of I + L."""
    D = L.system.D
    return L._replace(system=inverse(L.system._replace(D=D + identity(D.nrows()))))


def float_sensitivity(L: System) -> System:
    """The same, rounded."""
    L = scale_states(L)
    D = np.linalg.inv(L.D + np.eye(len(L.D)))
    return System(L.A - L.B @ D @ L.C, L.B @ D, -D @ L.C, D, L.dt)


def margins_of(
    loop: Delayed, deadline: float = math.inf, counted: Sequence[int] | None = None
) -> Margins:
    """The margins at a point of a closed loop. `loop` is the sensitivity there.

    Only the `counted` states, by default all, must be stable. `deadline` is on the monotonic clock.
    """
    checked, signals = CheckedDiagram(loop, counted, deadline), range(loop.system.D.nrows())
    if not checked.stable:
        return _unstable(len(signals), checked.proof, checked.stable is False)
    part, period = checked.channel(signals, signals), float(loop.dt) or 1.0

    def float_disk() -> tuple[Enclosure, float]:
        found, x = floating.disk(part.stable_sweep, with_value=False)
        return found, x / period

    disk, found = checked.settled(part, part.exact.disk, float_disk), None
    if disk and disk[0].value == math.inf:
        return _unstable(len(signals), checked.proof, True)
    if len(signals) == 1 and disk:
        found = checked.settled(
            part,
            lambda: crossings(part.exact.response, part.exact.budget()),
            lambda: floating_crossings(part.stable_sweep),
        )
    return _stable(len(signals), checked.proof, disk, found, period)


def floating_margins(S: System, deadline: float = math.inf, is_stable: bool = False) -> Margins:
    """The same for a sensitivity in floats. With `is_stable`, that has been shown."""
    sweep, period = Sweep(matrices_of(S), np.zeros(S.order), bool(S.dt), deadline), S.dt or 1.0
    stable: bool | None = is_stable or None
    disk, found = None, None
    with contextlib.suppress(Undecided, np.linalg.LinAlgError), np.errstate(all="ignore"):
        if stable := is_stable or floating.is_stable(sweep):
            peak, x = floating.disk(sweep, with_value=False)
            disk = peak, x / period
            found = floating_crossings(sweep) if len(S.D) == 1 else None
    if not stable:
        return _unstable(len(S.D), "floating-point", stable is False)
    return _stable(len(S.D), "floating-point", disk, found, period)


def worst_of(each: Sequence[Margins]) -> Margins:
    """The least of each margin over several loops, with its frequency."""

    def least(values: list[float], omegas: list[float]) -> tuple[float, float]:
        k = int(np.argmin(np.abs(values)))  # a nan comes first
        return values[k], omegas[k]

    down, up = (
        least([m.gain_db[k] for m in each], [m.gain_omega[k] for m in each]) for k in (0, 1)
    )
    phase = least([m.phase_deg for m in each], [m.phase_omega for m in each])
    delay = least([m.delay for m in each], [m.delay_omega for m in each])
    disk = least([m.disk for m in each], [m.disk_omega for m in each])
    return _assembled(
        all(m.stable for m in each),
        each[0].loops,
        "exact" if all(m.proof == "exact" for m in each) else "floating-point",
        [down, up, phase, delay, disk],
        list(dict.fromkeys(note for m in each for note in m.notes)),
    )


def _unstable(loops: int, proof: Proof, is_decided: bool) -> Margins:
    if not is_decided:
        return Margins(False, loops, proof, notes=(UNDECIDED,))
    return Margins(False, loops, proof, (0.0, 0.0), 0.0, 0.0, 0.0)


def _stable(
    loops: int,
    proof: Proof,
    peak: tuple[Enclosure, float] | None,
    found: Crossings | None,
    period: float,
) -> Margins:
    if peak is None:
        return Margins(True, loops, proof, notes=(UNDECIDED,))
    disk, omega = _lessened(1 / peak[0].upper) if peak[0].upper else math.inf, peak[1]
    if loops > 1:
        down = Margin(max((2 - disk) / (2 + disk), 0.0) if disk < math.inf else 0.0, omega * period)
        up = Margin(1 / down.value if down.value else math.inf, omega * period)
        found = Crossings(down, up, Margin(2 * math.atan(disk / 2), omega * period), Margin(NAN))
    if found is None:
        return Margins(True, loops, proof, disk=disk, disk_omega=omega, notes=(UNDECIDED,))
    decibels = [20 * math.log10(k.value) if k.value else -math.inf for k in (found.down, found.up)]
    values = [*decibels, math.degrees(found.phase.value), found.delay.value * period]
    omegas = [each.frequency / period for each in (found.down, found.up, found.phase, found.delay)]
    figures = [*zip(map(_lessened, values), omegas, strict=True), (disk, omega)]
    is_wide = proof == "exact" and peak[0].upper > WIDE * peak[0].value
    notes = [UNDERSTATED.format("upper gain")] * (not found.is_tight)
    return _assembled(True, loops, proof, figures, notes + [UNDERSTATED.format("disk")] * is_wide)


def _assembled(
    stable: bool, loops: int, proof: Proof, figures: list[tuple[float, float]], notes: list[str]
) -> Margins:
    """From the value and frequency of both gain margins, and of phase, delay and disk."""
    (down, up, *values), (below, above, *omegas) = zip(*figures, strict=True)
    return Margins(stable, loops, proof, (down, up), *values, (below, above), *omegas, tuple(notes))  # type: ignore[call-arg, arg-type]


def _lessened(value: float) -> float:
    """Nearer to zero by more than the rounding of the few operations that gave it."""
    return float(value * (1 - 1e-14))
