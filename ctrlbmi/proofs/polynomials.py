"""Where a polynomial's roots lie. Coefficients are balls or rationals, the constant first."""

from collections.abc import Sequence
from typing import Any


def is_hurwitz(coefficients: Sequence[Any]) -> bool | None:
    """Whether every root has a negative real part, by Routh's test.

    With rational coefficients it is always decided. With balls, a root on the axis leaves it
    undecided at any precision.
    """
    lead = coefficients[-1]
    if not (lead > 0 or lead < 0):
        return None
    falling = [c if lead > 0 else -c for c in reversed(coefficients)]
    if any(c <= 0 for c in falling):
        return False
    upper, lower = falling[::2], falling[1::2]
    while lower:
        if not lower[0] > 0:
            return False if lower[0] <= 0 else None
        ratio = upper[0] / lower[0]
        below = [a - ratio * b for a, b in zip(upper[1:], lower[1:], strict=False)]
        upper, lower = lower, below + upper[1 + len(below) :]
    return True


def onto_half_plane(coefficients: Sequence[Any], degree: int) -> list[Any]:
    """``(1 - s)**degree p((1 + s) / (1 - s))``: roots inside the unit circle go left of the axis.

    The coefficients may be matrices. A root at -1 makes the last one of the result zero.
    """
    weights = [[1]]
    for _ in range(degree):  # row k becomes (1 + s)**k (1 - s)**(degree - k)
        weights = [_times_linear(row, -1) for row in weights] + [_times_linear(weights[-1], 1)]
    first, *others = coefficients
    return [
        sum((c * weights[k][power] for k, c in enumerate(others, 1)), first * weights[0][power])
        for power in range(degree + 1)
    ]


def _times_linear(coefficients: list[int], sign: int) -> list[int]:
    return [a + sign * b for a, b in zip([*coefficients, 0], [0, *coefficients], strict=True)]
