"""The margins at a plant's controls, for the results that hold a plant and its controller."""

import contextlib
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.checked_diagram import MOST_EXACT
from ctrlbmi.analysis.checked_loop import ALWAYS_EXACT
from ctrlbmi.analysis.margins import (
    Margins,
    float_sensitivity,
    floating_margins,
    margins_of,
    noting_merged,
    sensitivity,
    summary_row,
    worst_of,
)
from ctrlbmi.models.plant import Plant, as_given, generalized_plant
from ctrlbmi.models.realization import matrices_of
from ctrlbmi.models.system import System
from ctrlbmi.models.weighted import series
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.given import Given, delayed, has_delay
from ctrlbmi.proofs.rational import in_series
from ctrlbmi.runtime.run import one_blas_thread

SUMMARY_SECONDS = 1.5


class Controlled(NamedTuple):
    """Plants under u = +K y. `given` is what K was computed from, if it was."""

    plants: Sequence[Plant]
    K: System
    given: Given | None = None

    def margins(self) -> Margins:
        """The worst of each margin."""
        with one_blas_thread():
            return worst_of([self._of(plant, MOST_EXACT, math.inf, False) for plant in self.plants])

    def summary_row(self) -> tuple[str, str]:
        """The row for loops that are known to be stable. It takes about two seconds at most."""
        deadline, each = time.monotonic() + SUMMARY_SECONDS, []
        most = ALWAYS_EXACT * (len(self.K.D) <= 2)
        with one_blas_thread(), contextlib.suppress(ArithmeticError, np.linalg.LinAlgError):
            for plant in self.plants:
                each.append(self._of(plant, most, deadline, True))
                is_small = plant.nstates + self.K.order <= 2 * ALWAYS_EXACT
                if math.isnan(each[-1].phase_deg) and each[-1].proof != "exact" and is_small:
                    each[-1] = self._of(plant, 2 * ALWAYS_EXACT, deadline, True)
                if math.isnan(each[-1].phase_deg):
                    return summary_row(None)
            return summary_row(worst_of(each))
        return summary_row(None)

    def _of(self, plant: Plant, most_exact: int, deadline: float, is_stable: bool) -> Margins:
        parts = as_given(plant), self.given or matrices_of(self.K)
        if plant.nstates + self.K.order > most_exact and not any(map(has_delay, parts)):
            L = series(generalized_plant(plant).control_path, self.K)
            S = float_sensitivity(System(L.A, L.B, -L.C, -L.D, plant.dt))
            return noting_merged(floating_margins(S, deadline, is_stable), *parts)
        P, K = (delayed(part, plant.dt) for part in parts)
        outputs, inputs = range(P.system.D.nrows()), range(P.system.D.ncols())
        path = P.system.channel(inputs[-plant.ncon :], outputs[-plant.nmeas :])
        loop = in_series(path, K.system._replace(C=-K.system.C, D=-K.system.D))
        found = margins_of(sensitivity(Delayed(loop, P.delays + K.delays, plant.dt)), deadline)
        return noting_merged(found, *parts)
