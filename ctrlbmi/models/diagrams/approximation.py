"""A system's own numbers with rational parts in place of its delays."""

from typing import Any

from ctrlbmi.models.diagrams.pade import all_pass
from ctrlbmi.models.realization import matrices_of
from ctrlbmi.proofs.given import Channels, Connection, Delay, Weighted

MOST_UNROLLED = 40  # samples of delay, in all, that are written out as states


def without_delays(given: Any, order: int, dt: float) -> Any:
    """The `Given` of the approximation of this order. Sampled delays up to it stay exact."""
    if isinstance(given, Delay):
        return matrices_of(all_pass(round(given.time / dt) if dt else given.time, order, dt))
    if isinstance(given, Connection):
        return given._replace(parts=tuple(without_delays(p, order, dt) for p in given.parts))
    if not isinstance(given, Channels | Weighted):
        return given
    parts: list[Any] = [without_delays(part, order, dt) for part in given]
    return type(given)(*parts)
