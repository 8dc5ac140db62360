"""The live progress line, on standard error."""

import math
import sys
from typing import Any

from ctrlbmi.runtime.status import Step

QUIET_SECONDS = 1.5
REFRESH_SECONDS = 0.2


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class ProgressLine:
    """Shows elapsed time, bounds, gap and count. ``wanted=None`` decides by the terminal."""

    def __init__(self, wanted: bool | None, label: str, time_limit: float) -> None:
        self._enabled = _someone_is_watching() if wanted is None else wanted
        self._next_refresh = 0.0 if wanted else QUIET_SECONDS
        self._label = label
        self._total = time_limit if math.isfinite(time_limit) else None
        self._bar: Any = None

    def show(self, seconds: float, step: Step | None, unit: str) -> None:
        """Redraw the line if it is due."""
        if not self._enabled or seconds < self._next_refresh:
            return
        self._next_refresh = seconds + REFRESH_SECONDS
        if self._bar is None:
            from tqdm import tqdm

            layout = "{desc} {bar:12} {n:.0f}/{total:g} s" if self._total else "{desc} {n:.0f} s"
            self._bar = tqdm(
                desc=self._label, total=self._total, leave=False, bar_format=layout + "{postfix}"
            )
        self._bar.n = min(seconds, self._total or math.inf)
        self._bar.set_postfix_str(_describe(step, unit) if step else "")

    def close(self) -> None:
        """Erase the line."""
        if self._bar is not None:
            self._bar.close()


def _describe(step: Step, unit: str) -> str:
    figures = {
        "best": step.upper_bound,
        "bound": step.lower_bound,
        "gap": step.upper_bound - step.lower_bound,
    }
    known = [f"{name} {value:.6g}" for name, value in figures.items() if math.isfinite(value)]
    return ", ".join([*known, f"{step.iteration} {unit}"])
