"""Limits on the work for one answer."""

import math
import time

MOST_WORK = 6e5  # in products of Taylor models, of about 0.1 ms each


class Undecided(Exception):
    """The question is given up."""


class Budget:
    """Counts work, so that without a deadline an answer does not depend on the machine."""

    def __init__(self, deadline: float = math.inf, most: float = MOST_WORK) -> None:
        self.deadline, self.most, self.spent = deadline, most, 0.0

    def spend(self, work: float) -> None:
        """Raise `Undecided` if this much more is too much, or the deadline has passed."""
        self.spent += work
        if self.spent > self.most or time.monotonic() > self.deadline:
            raise Undecided
