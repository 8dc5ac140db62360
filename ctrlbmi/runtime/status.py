"""How a search ended, and the record of its bounds."""

from enum import StrEnum
from typing import NamedTuple


class Status(StrEnum):
    """How a search ended. Members compare equal to their lower-case names.

    Attributes
    ----------
    OPTIMAL
        The gap to the lower bound is closed.
    LOCAL
        The search settled, and the gap is open or unknown. No optimum is claimed, even locally.
    FEASIBLE
        The requirements are met, and nothing more is claimed.
    LIMIT
        The time limit or Ctrl-C ended the search; the result is the best so far.
    INFEASIBLE, UNBOUNDED, UNKNOWN
        For a `Solution` only: proved to have no point, proved to have no optimum, undecided.

    Examples
    --------
    >>> Status.OPTIMAL == "optimal"
    True
    """

    OPTIMAL = "optimal"
    LOCAL = "local"
    FEASIBLE = "feasible"
    LIMIT = "limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    UNKNOWN = "unknown"


class Step(NamedTuple):
    """One entry of a result's ``history``. A bound that is not known yet is infinite."""

    seconds: float
    iteration: int
    lower_bound: float
    upper_bound: float
