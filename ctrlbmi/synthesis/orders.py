"""The best norm at each controller order."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

from ctrlbmi.methods.routes import solve
from ctrlbmi.runtime.arguments import choice, integer, known_keywords, number
from ctrlbmi.runtime.errors import NotFoundError
from ctrlbmi.runtime.hooks import hook
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.runtime.summary import Summarized
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.reading import read_problem
from ctrlbmi.synthesis.results import finished

DEFAULT_ORDERS = 8


@dataclass(frozen=True, eq=False, repr=False)
class OrderSweep(Summarized):
    """The result of `order_sweep`.

    Attributes
    ----------
    designs : tuple
        The `Design` of each order from 0 up, or None where no stabilizing controller was found.
    values : tuple of float
        Their norms, which never rise; inf where there is no design.
    lower_bound : float or None
        The full-order optimum, which no order can beat.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> print(cb.order_sweep(cb.examples.mass_spring_damper()))
    Best verified norm at each order
      order 0 ...
    """

    designs: tuple[Design | None, ...]

    @property
    def values(self) -> tuple[float, ...]:
        own = (design.value if design else math.inf for design in self.designs)
        # Idle states can move the last digits of a recomputed norm.
        return tuple(
            itertools.accumulate(own, lambda low, v: low if low < v <= low * (1 + 1e-7) else v)
        )

    @property
    def lower_bound(self) -> float | None:
        bounds = [d.lower_bound for d in self.designs if d and d.lower_bound is not None]
        return min(max(bounds), *self.values) if bounds else None

    def smallest(self, within: float = 0.01) -> Design:
        """Return the design of the lowest order whose norm is within a share of the sweep's best.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.order_sweep(cb.examples.mass_spring_damper()).smallest().controller.nstates
        1
        """
        good = min(self.values) * (1 + number("within", within, least=0))
        return next(design for design in self.designs if design and design.value <= good)

    def plot(self, ax: Any = None) -> Any:
        """Draw the norms against the order, on `ax` or in a new figure, and return the figure.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.order_sweep(cb.examples.mass_spring_damper()).plot().savefig("orders.png")
        """
        return hook("plot_orders")(self, ax)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [
            (f"order {order}", f"{design.value:.6g} ({design.status})" if design else "none found")
            for order, design in enumerate(self.designs)
        ]
        bound = (
            [] if self.lower_bound is None else [("any order", f"at least {self.lower_bound:.6g}")]
        )
        return "Best verified norm at each order", rows + bound


@known_keywords
def order_sweep(
    plant: Any,
    nmeas: int | None = None,
    ncon: int | None = None,
    *,
    max_order: int | None = None,
    norm: str = "hinf",
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> OrderSweep:
    """Design at each order from 0 up, starting each from the one below, so that none is worse.

    Parameters
    ----------
    plant, nmeas, ncon
        As in `hinfsyn`.
    max_order : int, optional
        By default the plant's order, or 8 if that is lower.
    norm : {"hinf", "h2"}
    time_limit, seed, n_jobs, progress
        As in `hinfsyn`. The time is shared among the orders.

    Returns
    -------
    OrderSweep

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> sweep = cb.order_sweep(cb.examples.mass_spring_damper())
    >>> [round(value, 2) for value in sweep.values]
    [0.71, 0.58, 0.58]
    """
    choice("norm", norm, ("hinf", "h2"))
    given = {"plant": plant, "nmeas": nmeas, "ncon": ncon}
    designs: list[Design | None] = []
    with running("order_sweep", time_limit, seed, n_jobs, progress) as run:
        full = read_problem(norm, given).order
        top = min(full, DEFAULT_ORDERS) if max_order is None else integer("max_order", max_order, 0)
        failure = NotFoundError("no controller was found before the time limit")
        for order in range(top + 1):
            if run.expired:
                break
            below = designs[-1] if designs else None
            problem = read_problem(norm, given | {"order": order, "initial": below})
            share: Run = run.part(min(1.0, 1.5 / (top + 1 - order)))
            try:
                design = finished(*solve(problem, "auto", share))  # with bounds for any order
            except NotFoundError as error:
                design, failure = None, error
            designs.append(design)
            run.record(order, -math.inf, design.value if design else math.inf, "orders")
    if not any(designs):
        raise failure
    return OrderSweep(tuple(designs))
