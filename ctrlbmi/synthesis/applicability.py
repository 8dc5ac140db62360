"""Which method takes which task, and up to what size."""

import numpy as np

from ctrlbmi.analysis.requirements import Requirements
from ctrlbmi.core import global_methods, methods, reciprocal
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.synthesis.task import MOST_PARAMETERS, Task
from ctrlbmi.tuning.vertex_bound import MOST_GAINS

METHODS = ("auto", "riccati", "lmi", "nonsmooth", *reciprocal.METHODS, *methods.METHODS)
# The most states, the controller's included except at full order.
LARGEST = {"lmi": 35} | dict.fromkeys((*reciprocal.METHODS, *methods.LOCAL), 30)
LARGEST |= dict.fromkeys((*methods.GENETIC, *methods.GLOBAL), 15)


def takes_vertex_bound(task: Task) -> bool:
    """Whether "global" can do without a BMI."""
    is_h2 = task.channel is not None and task.channel.norm == "h2"
    return task.order == 0 and not is_h2


def check_method(task: Task, method: str) -> None:
    """Refuse at once what a method cannot do, and name one that can."""
    gains = len(task.forms[0].lower)
    if method in ("auto", "nonsmooth"):
        if gains > MOST_PARAMETERS and not (method == "auto" and task.full_order):
            raise InputError(
                f"this controller has {gains} free entries, and descent takes at most "
                f"{MOST_PARAMETERS}; lower the order, or use method='riccati' at full order"
            )
        return
    obstacle = _obstacle(task, method, gains)
    if obstacle:
        other = "riccati" if task.full_order and not task.requirements.beyond_decay else "nonsmooth"
        raise InputError(f"method={method!r} {obstacle}; method='auto' would use {other!r}")


def _obstacle(task: Task, method: str, gains: int) -> str | None:
    norm = task.channel.norm if task.channel else None
    by_vertices = method == "global" and takes_vertex_bound(task)
    states = max(plant.order for plant in task.numbers) + (0 if method == "lmi" else task.order)
    if task.entries is None:
        return "takes no structure but an order, a mask, bounds and fixed entries"
    if method in ("riccati", "lmi") and not task.full_order:
        return "designs unstructured full-order controllers for one plant"
    if method in reciprocal.METHODS and not (task.unstructured and len(task.plants) == 1):
        return "designs unstructured controllers for one plant"
    if norm == "h2" and method in ("lmi", *reciprocal.METHODS):
        return "does not take the H2 norm"
    if method in ("riccati", "lmi") and norm and task.requirements != Requirements():
        return "takes no constraints beside the norm"
    if task.requirements.beyond_decay and not by_vertices:
        return "takes no constraint but a decay rate"
    if method in methods.GLOBAL:
        most = MOST_GAINS if by_vertices else global_methods.MOST_BRANCHED
        if gains > most:
            return f"takes at most {most} gains, not {gains}"
        if not np.isfinite([task.entries.lower, task.entries.upper]).all():
            return "searches a box: give finite bounds=(lower, upper) on the gains"
    if by_vertices:
        return None
    if not (method == "riccati" or 0 < states <= LARGEST[method]):
        return f"takes 1 to {LARGEST[method]} states, not {states}"
    has_feedthrough = any(plant.blocks["D22"].any() for plant in task.numbers)
    if (
        method in methods.METHODS
        and has_feedthrough
        and not (task.unstructured and len(task.plants) == 1)
    ):
        return "takes D22 only on one plant, with no mask or bounds"
    return None
