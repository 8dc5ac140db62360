"""Makes ``problem.solve(method="bmi")`` work, whether cvxpy is imported before or after us."""

import importlib.abc
import importlib.machinery
import importlib.util
import sys
from types import ModuleType
from typing import Any, TypeVar

from ctrlbmi.runtime.errors import InputError

C = TypeVar("C")


def strict(constraint: C) -> C:
    """Mark a cvxpy inequality as strict for `solve`, and return it.

    cvxpy has no strict inequalities, and ``P >> 0`` allows P = 0. A marked one holds at the
    returned point strictly, in exact arithmetic.

    Parameters
    ----------
    constraint : cvxpy constraint
        Made with ``<<``, ``>>``, ``<=`` or ``>=``.

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, ctrlbmi as cb
    >>> A, P = np.eye(2), cp.Variable((2, 2), symmetric=True)
    >>> lyapunov = [cb.strict(P >> 0), cb.strict(A.T @ P + P @ A << 0)]
    >>> print(cb.solve(cp.Problem(cp.Minimize(0), lyapunov)).status)
    infeasible
    """
    cvxpy = sys.modules.get("cvxpy")
    if cvxpy is None or not isinstance(constraint, cvxpy.constraints.Constraint):
        raise InputError(f"strict takes a cvxpy constraint, not {type(constraint).__name__}")
    constraint._is_strict = True  # type: ignore[attr-defined]
    return constraint


def register() -> None:
    """Register the method now, or as soon as cvxpy is imported: importing it takes a second."""
    if "cvxpy" in sys.modules:
        _register_with(sys.modules["cvxpy"])
    else:
        sys.meta_path.insert(0, _WhenImported())


def _register_with(cvxpy: ModuleType) -> None:
    cvxpy.Problem.register_solve("bmi", _solve)


def _solve(problem: Any, *, bmi_method: str = "auto", **options: Any) -> float | None:
    from ctrlbmi.core.modeling.solve import solve

    solve(problem, bmi_method, **options)
    return problem._value


class _WhenImported(importlib.abc.MetaPathFinder):
    """Lets the usual finders find cvxpy, and runs our step after its own."""

    _searching = False

    def find_spec(self, name: str, *_: Any) -> importlib.machinery.ModuleSpec | None:  # type: ignore[override]
        if name != "cvxpy" or self._searching:
            return None
        self._searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                _register_with(module)

            spec.loader.exec_module = execute_and_register
        return spec
