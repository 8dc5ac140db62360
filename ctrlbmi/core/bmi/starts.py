"""How many starts a local method gets."""

import itertools
import math
from collections.abc import Callable, Iterator

from ctrlbmi.runtime.run import Run

BETTER = 1e-3  # a start improves on the others if it lowers the value by this share


def numbered(
    asked: int | None, fewest: int, value: Callable[[], float], run: Run, floor: float = 0.0
) -> Iterator[int]:
    """Yield 0, 1, ... for the starts; `value` gives the best result so far.

    Unless a number is `asked` for, they end once the later half of them has not improved on the
    earlier half, but not before the `fewest`. A gain below `floor` is no improvement.
    """
    best, needed = math.inf, fewest
    for index in itertools.count():
        if index >= (asked or needed) or (index and run.expired):
            return
        yield index
        if value() < best - max(BETTER * abs(value()), floor):
            best, needed = value(), max(fewest, 2 * (index + 1))
