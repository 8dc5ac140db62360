"""A channel's stability and norms, judged on its transfer matrix in lowest terms."""

import functools
import math
from collections.abc import Sequence

from flint import fmpq

from ctrlbmi.proofs.delayed import Delayed, Magnitude
from ctrlbmi.proofs.frequency.budget import Budget
from ctrlbmi.proofs.frequency.expansion import Fraction
from ctrlbmi.proofs.frequency.mu import mu_peak
from ctrlbmi.proofs.frequency.peaks import TOLERANCES, peak
from ctrlbmi.proofs.frequency.quadrature import h2_norm
from ctrlbmi.proofs.frequency.response import (
    Response,
    has_stable_poles,
    is_bounded_at_ends,
    over_limit,
    response_of,
    transfer_matrix,
    without_pure_delays,
)
from ctrlbmi.proofs.norms import Enclosure

UNBOUNDED, NOTHING = Enclosure(math.inf, math.inf), Enclosure(0.0, 0.0)


class Channel:
    """A system's transfer matrix. Each method may raise `Undecided`.

    With `is_stable`, the caller has proved that the system is. Frequencies are in radians per unit
    of time, and `deadline` is a time on the monotonic clock.
    """

    def __init__(
        self, system: Delayed, deadline: float = math.inf, is_stable: bool = False
    ) -> None:
        self.dt, self._system, self._deadline = float(system.dt), system, deadline
        if is_stable:
            self.stable = True

    @functools.cached_property
    def fraction(self) -> Fraction:
        return transfer_matrix(self._system, self.budget())

    @functools.cached_property
    def stable(self) -> bool:
        return has_stable_poles(self.fraction, self.budget())

    @functools.cached_property
    def response(self) -> Response:
        return response_of(self.fraction)

    def budget(self) -> Budget:
        """The work that one answer may take."""
        return Budget(self._deadline)

    def peak(
        self,
        limit: Magnitude | None = None,
        band: tuple[float, float] = (0.0, math.inf),
        hints: Sequence[float] = (),
        tolerances: Sequence[float] = TOLERANCES,
    ) -> Enclosure:
        """The peak in a band of the largest singular value over a limit."""
        if not any(self.response.entries):
            return NOTHING
        if not self.stable or (limit is not None and not any(limit.num)):
            return UNBOUNDED
        ends = self.nu(band[0], 1 - 1e-15), self.nu(band[1], 1 + 1e-15)
        response: Response | None = without_pure_delays(self.response)
        if response is not None and limit is not None:
            response = over_limit(response, limit, self.dt, ends)
        if response is None or not is_bounded_at_ends(response, ends):
            return UNBOUNDED
        return peak(response, self.budget(), ends, list(map(self.nu, hints)), tolerances)[0]

    def h2_norm(self) -> Enclosure:
        """The H2 norm."""
        if not any(self.response.entries):
            return NOTHING
        if not self.stable:
            return UNBOUNDED
        return h2_norm(without_pure_delays(self.response), self.budget())

    def disk(self, hints: Sequence[float] = ()) -> tuple[Enclosure, float]:
        """The peak of ``mu(S - I / 2)``, where S is the channel, and its frequency."""
        if not self.stable:
            return UNBOUNDED, math.nan
        half = self.fraction.den * fmpq(1, 2)
        num = [
            [entry - half * int(i == j) for j, entry in enumerate(row)]
            for i, row in enumerate(self.fraction.num)
        ]
        response, nus = response_of(self.fraction._replace(num=num)), list(map(self.nu, hints))
        if not any(response.entries):
            return NOTHING, 0.0
        found, nu = mu_peak(response, self.budget(), nus)
        return found, self.omega(nu)

    def nu(self, omega: float, factor: float = 1.0) -> float:
        """The point of the mapped axis at a frequency. `factor` rounds it outwards."""
        if not self.dt:
            return float(omega)
        angle = omega * self.dt / 2 * factor
        return math.tan(angle) * factor if angle < math.pi / 2 else math.inf

    def omega(self, nu: float) -> float:
        """The frequency at a point of the mapped axis."""
        return 2 * math.atan(nu) / self.dt if self.dt else nu
