"""A design problem's criteria as sources of cuts."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ctrlbmi.goals.integral_action import InverseGain
from ctrlbmi.methods.exhaustive.coordinates import Coordinates
from ctrlbmi.methods.exhaustive.cuts import Cuts, Polynomials, Source
from ctrlbmi.methods.exhaustive.fractional import Fractional
from ctrlbmi.methods.exhaustive.gain_cuts import GainCuts
from ctrlbmi.methods.exhaustive.pole_cuts import PoleCuts
from ctrlbmi.methods.exhaustive.reference_loop import ReferenceLoop
from ctrlbmi.methods.exhaustive.rounding import ROUNDING
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.criteria.norms import Norm
from ctrlbmi.problem.criteria.poles import Damping, Decay, PoleMagnitude
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import FEEDBACK, View
from ctrlbmi.runtime.arrays import Array

REGIONS: dict[type, str] = {Decay: "decay", Damping: "damping", PoleMagnitude: "largest"}


def is_covered(criterion: Criterion, wanted: Specification) -> bool:
    """Whether cuts express the whole of a criterion, so that a gap can close on it."""
    if isinstance(criterion, InverseGain):
        return criterion.gains.shape[1] <= 2
    if type(criterion) in REGIONS:
        is_hard = any(criterion is each for each in wanted.hard)
        views = wanted.views[criterion.view]
        is_plain = views is wanted.views[FEEDBACK] or not any(v.idle or v.shift for v in views)
        return is_hard and is_plain and (isinstance(criterion, Decay) or not views[0].plant.dt)
    return criterion.as_gain is not None


def objectives(wanted: Specification) -> list[Criterion]:
    """The soft criteria, unless they only stand in for the hard ones."""
    return [each for each in wanted.soft if not any(each is other for other in wanted.hard)]


def sources_of(
    problem: DesignProblem, controller: Fractional, coordinates: Coordinates
) -> list[Source]:
    """Those of stability, and of each criterion that has any. Leaving one out lowers the bound."""
    wanted, products = problem.specification, coordinates.products
    rounds = 2 if problem.gap.relative >= 1e-3 else 6

    @functools.cache
    def loop(view: View, without: tuple[int, ...] = ()) -> ReferenceLoop:
        return ReferenceLoop.of(view, controller, coordinates.reference, without)

    def on_poles(view: int, **region: float) -> list[Source]:
        loops = [loop(each, each.idle).channel((), ()) for each in wanted.views[view]]
        return [PoleCuts(each, products, **region) for each in loops if each.system.order]  # type: ignore[arg-type]

    sources = on_poles(FEEDBACK, is_soft=not wanted.soft)
    soft = objectives(wanted)
    for criterion, is_soft in [*((c, True) for c in soft), *((c, False) for c in wanted.hard)]:
        if criterion.as_gain or isinstance(criterion, Norm):
            sources += [
                GainCuts(
                    loop(view).channel(*criterion.signals),
                    *(products, criterion.as_gain, criterion.limit, is_soft, rounds),
                )
                for view in wanted.views[criterion.view]
            ]
        elif not is_covered(criterion, wanted):
            continue
        elif isinstance(criterion, InverseGain):
            sources += [_Integral(gain, controller, coordinates) for gain in criterion.gains]
        else:
            sources += on_poles(criterion.view, **{REGIONS[type(criterion)]: criterion.limit})
    return sources


@dataclass(frozen=True, eq=False)
class _Integral:
    """The norm of the inverse of ``gain @ Ki``, which has one or two rows.

    It is at least one over the length of ``gain @ Ki @ v``, whose entries make a complex number.
    """

    gain: Array
    controller: Fractional
    coordinates: Coordinates

    @functools.cached_property
    def _terms(self) -> Array:
        """The coefficient of each product in Ki."""
        controller, products = self.controller, list(self.coordinates.products)
        terms = np.zeros((len(products), *self.gain.T.shape))
        gains = controller.gains(self.coordinates.reference)
        for k, (port, value) in enumerate(zip(controller.ports, gains, strict=True)):
            if port.name[0] == "ki":
                terms[0][port.name[1:]] = value
                if port.terms:
                    terms[products.index((controller.free.index(k),))][port.name[1:]] = 1
        return terms

    def probe(self, changes: Array, target: float) -> tuple[list[Cuts], Array]:
        terms, size = self._terms, len(self.gain)
        at = np.stack([changes[:, p].prod(axis=1) for p in self.coordinates.products], axis=1)
        _, values, Vt = np.linalg.svd(self.gain @ np.tensordot(at, terms, 1))
        v = Vt[: len(Vt) if size > 1 else 1, -1]
        D = np.einsum("i,mij,pj->pm", np.array([1, 1j])[:size], self.gain @ terms, v)
        errors = np.einsum("mij,pj->pm", abs(self.gain) @ abs(terms), abs(v))
        N = np.zeros(D.shape) + np.eye(1, len(terms))
        sides = Polynomials(N, 0 * N), Polynomials(D, terms[0].size * ROUNDING * errors)
        return [Cuts.of(*sides, is_soft=True)] * (target < math.inf), 1 / values[:, -1]
