"""The public solver."""

import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlbmi.core.bmi import methods
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.bmi.public import BMI
from ctrlbmi.core.bmi.solution import Outcome, Solution
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.runtime.arguments import choice, integer, known_keywords
from ctrlbmi.runtime.arrays import Array, real_array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.runtime.status import Status, Step

if TYPE_CHECKING:
    from ctrlbmi.core.modeling.reader import Reading


class _ReadOnly(Mapping[str, Array]):
    """The variables by name. Unlike a `MappingProxyType`, it can be pickled and copied."""

    def __init__(self, values: dict[str, Array]) -> None:
        self._values = values

    def __getitem__(self, name: str) -> Array:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)

    def copy(self) -> dict[str, Array]:
        """The same as a dict."""
        return dict(self._values)


@known_keywords
def solve(
    problem: Any,
    method: str = "auto",
    *,
    abs_gap: float | None = None,
    rel_gap: float | None = None,
    initial: Any = None,
    branching: str = "relaxed",
    populations: int = 20,
    starts: int | None = None,
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Solution:
    """Solve a problem with products of variables, to global optimality where it is bounded.

    Parameters
    ----------
    problem : cvxpy.Problem or BMI
        A cvxpy problem may multiply its variables, beside any convex constraints and costs. Or
        it may be convex but for one scalar, which enters in any way. Its variables receive the
        answer.
    method : str
        "global", "tuan-apkarian" and "fukuda-kojima" are branch and bound. "local" and
        "alternating" descend from several starts. "undx" and "undx-lmi" are genetic. "auto"
        searches directly if there is one complicating scalar; it is "global" if the complicating
        variables have bounds, and otherwise "local".
    abs_gap, rel_gap : float, optional
        The search stops when either is met. With neither given, both are 1e-4.
    initial : optional
        A start: a dict from cvxpy variables or names to values, a pair (x, y), x alone, or an
        earlier `Solution`. By default, the values that cvxpy variables already hold.
    branching : {"relaxed", "bisection"}
        The method's own rule, which follows the relaxed point, or plain bisection.
    populations : int
        How many populations a genetic algorithm founds.
    starts : int, optional
        How many starts a local method gets. By default there is one from `initial`. Without it
        there are at least eight, until the later half of them has not improved on the earlier.
    time_limit : float or None
        Seconds. At the limit, or on Ctrl-C, the best point so far is returned.
    seed : int
    n_jobs : int
        Workers for boxes and populations; -1 is one for each core.
    progress : bool, optional
        Whether to show the bounds as they move; by default, on a terminal or in a notebook.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        If a matrix inequality is not symmetric, a part of a cvxpy problem cannot be read, or a
        method needs bounds that do not exist.

    Examples
    --------
    >>> import cvxpy as cp, ctrlbmi as cb
    >>> x, y = cp.Variable(), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(x + y), [x * y >= 4, x >= 1, x <= 5])
    >>> solution = cb.solve(problem)
    >>> solution.status == "optimal", round(solution.value, 3), round(float(x.value), 1)
    (True, 4.0, 2.0)
    """
    choice("method", method, ("auto", *methods.METHODS))
    gap = Gap.asked(abs_gap, rel_gap, methods.Settings.gap)
    bisect = choice("branching", branching, ("relaxed", "bisection")) == "bisection"
    integer("populations", populations, 1)
    if starts is not None:
        integer("starts", starts, 1)
    cvxpy = sys.modules.get("cvxpy")
    with running("solve", time_limit, seed, n_jobs, progress) as run:
        settings = methods.Settings(gap, None, bisect, populations, starts=starts)
        if isinstance(problem, BMI):
            data = problem._problem
            settings = replace(settings, initial=_start(data, initial))
            used, outcome = methods.run_method(data, method, settings, run)
            return _solution(data, used, outcome, gap, run, 1, data.has_cost)
        if cvxpy is None or not isinstance(problem, cvxpy.Problem):
            raise InputError(
                f"problem must be a cvxpy.Problem or a BMI, not {type(problem).__name__}"
            )
        from ctrlbmi.core.modeling import cvxpy_answer

        reading, used, outcome = _solve_cvxpy(problem, method, settings, initial, run)
        outcome = cvxpy_answer.checked(reading, outcome, run)
        solution = _solution(
            reading.problem, used, outcome, gap, run, reading.sign, reading.has_cost
        )
    cvxpy_answer.write(reading, solution)
    return solution


def _solve_cvxpy(
    source: Any, method: str, settings: methods.Settings, initial: Any, run: Run
) -> tuple["Reading", str, Outcome]:
    from ctrlbmi.core.modeling import cvxpy_scalar
    from ctrlbmi.core.modeling.reader import Reading
    from ctrlbmi.core.modeling.rewriting import NotPolynomialError

    def start(reading: Reading) -> Array | None:
        return _start(reading.problem, reading.named_start(initial))

    try:
        reading = Reading(source, run, derive=method not in methods.LOCAL)
    except NotPolynomialError:
        found = cvxpy_scalar.search(source, start, run) if method in ("auto", "local") else None
        if found is None:
            raise
        return found[0], "scan", found[1]
    settings = replace(settings, initial=start(reading))
    return reading, *methods.run_method(reading.problem, method, settings, run)


def _start(problem: Problem, initial: Any) -> Array | None:
    """The complicating variables' values in `initial`; the others follow from them."""
    if initial is None:
        return None
    if isinstance(initial, Solution):
        initial = initial.variables
    if not isinstance(initial, Mapping):
        is_pair = isinstance(initial, tuple) and len(initial) == 2 and "y" in problem.places
        if is_pair or "x" in problem.places:
            initial = dict(zip("xy", initial, strict=True)) if is_pair else {"x": initial}
        else:
            x = real_array("initial", initial).ravel()
            if len(x) != problem.nx:
                raise InputError(f"initial has {len(x)} entries, but x has {problem.nx}")
            return x
    point = np.append(np.clip(0.0, problem.lower, problem.upper), 0.0)
    for name, value in initial.items():
        if name not in problem.places:
            raise InputError(
                f"initial names {name!r}; the variables are {', '.join(problem.places)}"
            )
        place, array = problem.places[name], real_array(f"initial {name}", value)
        if array.size != place.size:
            raise InputError(f"initial {name} has {array.size} entries, but needs {place.size}")
        point[place.ravel()] = array.ravel()
    return point[: problem.nx]


def _solution(
    problem: Problem, method: str, outcome: Outcome, gap: Gap, run: Run, sign: int, has_cost: bool
) -> Solution:
    best = outcome.best
    value = math.inf if best is None else best.value
    bound = min(outcome.bound, value)
    run.record(outcome.iterations, bound, value)
    x, y, variables = None, None, {}
    if best is not None:
        variables = problem.named(best.x, best.y)
        x, y = variables.get("x", best.x), variables.get("y", best.y)
    history = tuple(run.history)
    if sign < 0:
        history = tuple(Step(*step[:2], -step.upper_bound, -step.lower_bound) for step in history)
    lower, upper = sorted((sign * bound, sign * value))
    return Solution(
        value=sign * value,
        lower_bound=lower,
        upper_bound=upper,
        status=_status(has_cost, method, value, bound, gap, run),
        x=x,
        y=y,
        variables=_ReadOnly(variables),
        method=method,
        iterations=outcome.iterations,
        seconds=run.seconds,
        history=history,
    )


def _status(has_cost: bool, method: str, value: float, bound: float, gap: Gap, run: Run) -> Status:
    if value == math.inf:
        return Status.INFEASIBLE if bound == math.inf else Status.UNKNOWN
    if value == -math.inf:
        return Status.UNBOUNDED
    if not has_cost:
        return Status.FEASIBLE
    if gap.closed(bound, value):
        return Status.OPTIMAL
    if run.expired:
        return Status.LIMIT
    return Status.LOCAL if method in (*methods.LOCAL, *methods.GENETIC, "scan") else Status.FEASIBLE
