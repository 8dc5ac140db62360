"""BFGS with a weak Wolfe line search, which also descends nonsmooth functions.

See Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods".
"""

import math
from collections.abc import Callable

from ctrlbmi.runtime.arrays import Array

# The value and gradient at a point. Above the ceiling, any value above it will do, alone.
Function = Callable[[Array, float], tuple[float, Array | None]]
ARMIJO, WOLFE = 1e-4, 0.7
FIRST_STEP = 0.3
TRIALS = 25


class Descent:
    """The state of one descent, in coordinates whose typical size is one.

    `shape` is the first inverse Hessian, but for its scale. It takes no step that
    promises less than `accuracy`.
    """

    def __init__(self, x: Array, value: float, gradient: Array, accuracy: float, shape: Array):
        self.x, self.value, self.gradient, self.accuracy = x, value, gradient, accuracy
        self._inverse_hessian, self._last_step, self._learnt = shape, 1.0, False

    def step(self, function: Function, stop: Callable[[], bool]) -> bool:
        """Take one step; False if none descends."""
        g, H = self.gradient, self._inverse_hessian
        if not g.any():
            return False
        direction = -H @ g
        if not self._learnt:
            direction *= FIRST_STEP / math.sqrt(abs(g @ direction) + 1e-300)
        longest = 10 * (1 + abs(self.x).max())
        direction *= min(1.0, longest / (abs(direction).max() + 1e-300))
        slope = float(g @ direction)
        if not slope < -self.accuracy:
            return False
        low, high, t = 0.0, math.inf, min(1.0, 4 * self._last_step)
        accepted = None
        for _ in range(TRIALS):
            ceiling = self.value + ARMIJO * t * slope
            value, gradient = function(self.x + t * direction, ceiling)
            if gradient is None or not value < ceiling:
                high = t
            else:
                low, accepted = t, (t, value, gradient)
                if gradient @ direction >= WOLFE * slope:
                    break
            if stop() or t > 1e3 or (min(high, 3 * t) - low) * slope > -self.accuracy:
                break
            t = 3 * t if high == math.inf else (low + high) / 2 if low else t / 3
        if accepted is None:
            return False
        self._last_step, self.value, self.gradient = accepted
        self._update(self._last_step * direction, self.gradient - g)
        return True

    def _update(self, s: Array, y: Array) -> None:
        self.x = self.x + s
        curvature = float(s @ y)
        if curvature <= 1e-300:
            return
        H = self._inverse_hessian
        if not self._learnt:
            H, self._learnt = H * (curvature / (y @ H @ y + 1e-300)), True
        Hy = H @ y / curvature
        half = s[:, None] * (s * (0.5 * (1 + y @ Hy) / curvature) - Hy)
        self._inverse_hessian = H + half + half.T
