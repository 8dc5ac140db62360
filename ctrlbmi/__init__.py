"""Verified control design, and a global solver for bilinear matrix inequalities.

The public names are those of ``__init__.pyi``. Each is imported on first use, so that
``import ctrlbmi`` and ``ctrlbmi --help`` load no numerical library.
"""

import lazy_loader as _lazy_loader

from ctrlbmi.core.modeling import cvxpy_method as _cvxpy_method
from ctrlbmi.runtime import hooks as _hooks

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_cvxpy_method.register()
_hooks.provide(
    plot_history="ctrlbmi.plots.searches:plot_history",
    plot_orders="ctrlbmi.plots.searches:plot_orders",
    plot_lpv="ctrlbmi.plots.lpv:plot_lpv",
    plot_design="ctrlbmi.plots.design:plot_design",
    plot_worst_case="ctrlbmi.plots.uncertain:plot_worst_case",
    plot_stability_margin="ctrlbmi.plots.uncertain:plot_stability_margin",
    plot_scheduled="ctrlbmi.plots.scheduled:plot_scheduled",
    save_design="ctrlbmi.files.designs:save_design",
)
