"""Verified control design, and a global solver for bilinear matrix inequalities.

The names in ``__all__`` are the public interface. Each is imported on first use, so that
``import ctrlbmi`` and ``ctrlbmi --help`` load no numerical library.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ctrlbmi.core import cvxpy_method as _cvxpy_method
from ctrlbmi.runtime import hooks as _hooks

if TYPE_CHECKING:
    from ctrlbmi.runtime.errors import DesignError as DesignError

_HOMES = {
    "runtime.errors": ["DesignError", "InfeasibleError", "InputError", "NotFoundError"],
    "runtime.status": ["Status"],
    "core.bmi": ["BMI"],
    "core.cvxpy_method": ["strict"],
    "core.solution": ["Solution"],
    "core.solve": ["solve"],
    "plants.plant": ["Plant"],
    "plants.parameters": ["Parameter"],
    "analysis.norms": ["h2_norm", "hinf_norm"],
    "analysis.verification": ["Verification", "verify"],
    "tuning.structures": ["FixedOrder", "Form", "LeadLag", "P", "PI", "PID"],
    "synthesis.limits": ["Limit"],
    "synthesis.mixed": ["makeweight", "mixsyn"],
    "synthesis.codesign": ["codesign"],
    "synthesis.lpv": ["LpvResult", "lpv_margin", "lpv_stability"],
    "synthesis.orders": ["OrderSweep", "order_sweep"],
    "files.plants": ["load"],
    "files.designs": ["load_design"],
    "synthesis.design": ["Design"],
    "synthesis.functions": ["h2syn", "hinfsyn", "stabilize"],
}
_SUBMODULES = ["builders", "examples"]
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted([*_HOME_OF, *_SUBMODULES])
__version__ = "0.1.0"

_cvxpy_method.register()
_hooks.provide(
    plot_history="ctrlbmi.plots.searches:plot_history",
    plot_orders="ctrlbmi.plots.searches:plot_orders",
    plot_lpv="ctrlbmi.plots.level_sets:plot_lpv",
    plot_design="ctrlbmi.plots.design:plot_design",
    save_design="ctrlbmi.files.designs:save_design",
)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"ctrlbmi.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'ctrlbmi' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"ctrlbmi.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
