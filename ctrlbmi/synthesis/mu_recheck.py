"""Checks a design of `musyn` that was read from a file, whose nominal design is checked."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.runtime.run import running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.mu_design import MuDesign, mu_bounds, mu_design, nominal_scenario
from ctrlbmi.synthesis.recheck import SAME, changed
from ctrlbmi.synthesis.robust_recheck import SECONDS, check_scenarios
from ctrlbmi.synthesis.uncertain_sets import PlantSet


def mu_checked_again(model: Model, inner: Design, value: float, fields: dict[str, Any]) -> MuDesign:
    """The design with its mu proved anew, or marked; `InputError` if a claim is false."""
    whole = PlantSet((model,))
    if inner.objective != "hinf":
        raise changed("its nominal design is not one for the H-infinity norm")
    with running("load_design", SECONDS, progress=False) as run, np.errstate(all="ignore"):
        check_scenarios(whole, inner, (nominal_scenario(whole, inner),))
        mu = mu_bounds(whole, inner, SAME, run, value)
    if (least := max(mu.lower, inner.value)) > value * (1 + SAME):
        raise changed(f"its mu is at least {least:.6g}, and not the saved {value:.6g}")
    bound, gap = fields["lower_bound"], inner._gap
    if bound is not None and (bound != inner.lower_bound or inner._scope != "any controller"):
        raise changed("its lower bound is not that of its nominal design")
    is_closed = bound is not None and gap is not None and gap.closed(bound, value)
    if fields["status"] == Status.OPTIMAL and not is_closed:
        raise changed("its status is optimal, but its gap is not closed")
    if mu.upper <= value * (1 + SAME):
        return mu_design(whole, inner, mu._replace(upper=max(value, mu.upper)), **fields)
    design = mu_design(whole, inner, mu._replace(upper=value), **fields)
    note = f"not checked again: the proof of its mu was not found within {SECONDS:g} s"
    return replace(design, notes=(*design.notes, note), _is_checked=False)
