"""Which method takes which problem, and up to what size."""

import numpy as np

from ctrlbmi.core.bmi import global_methods, methods, reciprocal
from ctrlbmi.methods.exhaustive.bounded_gains import obstacle_to_vertices
from ctrlbmi.problem.design_problem import MOST_PARAMETERS, DesignProblem
from ctrlbmi.runtime.errors import InputError

METHODS = ("auto", "riccati", "lmi", "nonsmooth", *reciprocal.METHODS, *methods.METHODS)
# The most states, the controller's included except at full order.
LARGEST = {"lmi": 35} | dict.fromkeys((*reciprocal.METHODS, *methods.LOCAL), 30)
LARGEST |= dict.fromkeys((*methods.GENETIC, *methods.GLOBAL), 15)


def takes_vertex_bound(problem: DesignProblem) -> bool:
    """Whether "global" can do without a BMI."""
    is_h2 = problem.channel is not None and problem.channel.norm == "h2"
    return (problem.order == 0 or problem.entries is None or problem.has_delays) and not is_h2


def check_method(problem: DesignProblem, method: str) -> None:
    """Refuse at once what a method cannot do, and name one that can."""
    gains = len(problem.alternatives[0].lower)
    if method in ("auto", "nonsmooth"):
        if gains > MOST_PARAMETERS and not (method == "auto" and problem.full_order):
            raise InputError(
                f"this controller has {gains} free entries, and descent takes at most "
                f"{MOST_PARAMETERS}; lower the order, or use method='riccati' at full order"
            )
        return
    obstacle = _obstacle(problem, method, gains)
    if obstacle:
        other = (
            "riccati"
            if problem.full_order and not problem.requirements.beyond_decay
            else "nonsmooth"
        )
        raise InputError(f"method={method!r} {obstacle}; method='auto' would use {other!r}")


def _obstacle(problem: DesignProblem, method: str, gains: int) -> str | None:
    norm = problem.channel.norm if problem.channel else None
    if method == "global" and takes_vertex_bound(problem):
        return obstacle_to_vertices(problem)
    states = max(plant.order for plant in problem.generalized) + (
        0 if method == "lmi" else problem.order
    )
    if problem.entries is None and method == "global":
        return "takes a structure only for the H-infinity norm or for stability"
    if problem.entries is None:
        return "takes no structure but an order, a mask, bounds and fixed entries"
    if method in ("riccati", "lmi") and not problem.full_order:
        return "designs unstructured full-order controllers for one plant"
    if method in reciprocal.METHODS and not (problem.unstructured and len(problem.plants) == 1):
        return "designs unstructured controllers for one plant"
    if norm == "h2" and method in ("lmi", *reciprocal.METHODS):
        return "does not take the H2 norm"
    if method in ("riccati", "lmi") and norm and problem.requirements:
        return "takes no constraints beside the norm"
    if problem.requirements.beyond_decay:
        return "takes no constraint but a decay rate"
    if method in methods.GLOBAL:
        most = global_methods.MOST_BRANCHED
        if gains > most:
            return f"takes at most {most} gains, not {gains}"
        if not np.isfinite([problem.entries.lower, problem.entries.upper]).all():
            return "searches a box: give finite bounds=(lower, upper) on the gains"
    if not (method == "riccati" or 0 < states <= LARGEST[method]):
        return f"takes 1 to {LARGEST[method]} states, not {states}"
    has_feedthrough = any(plant.blocks["D22"].any() for plant in problem.generalized)
    if (
        method in methods.METHODS
        and has_feedthrough
        and not (problem.unstructured and len(problem.plants) == 1)
    ):
        return "takes D22 only on one plant, with no mask or bounds"
    return None
