"""Mu synthesis."""

import math
from typing import Any, Unpack

import numpy as np

from ctrlbmi.methods.routes import solve
from ctrlbmi.models.diagrams.uncertain import nominal_point
from ctrlbmi.models.realization import shared_time_base
from ctrlbmi.models.uncertainty import uncertain_form, uncertainties_of
from ctrlbmi.runtime.arguments import choice
from ctrlbmi.runtime.errors import InputError, NotFoundError
from ctrlbmi.runtime.run import running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.by_scalings import asked_of, search_on, searching_part, verified
from ctrlbmi.synthesis.keywords import OF_A_RUN, SearchKeywords, with_keywords
from ctrlbmi.synthesis.mu_design import MuDesign, mu_bounds, mu_design
from ctrlbmi.synthesis.reading import listed_plants
from ctrlbmi.synthesis.results import finished
from ctrlbmi.synthesis.robust import PROOF_SHARE, generalized_model, member
from ctrlbmi.synthesis.uncertain_sets import PlantSet


class MuKeywords(SearchKeywords, total=False):
    """Those of `musyn`."""

    order: int | None
    mask: Any
    bounds: Any
    structure: Any
    inputs: Any
    outputs: Any
    tol: float


@with_keywords
def musyn(
    model: Any, nmeas: int | None = None, ncon: int | None = None, **options: Unpack[MuKeywords]
) -> MuDesign:
    """Find a controller, u = +K y, that minimizes the robust-performance mu.

    The design's `value` is proved: with the uncertainty divided by it, every loop is stable and has
    an H-infinity norm of at most `value`. The other arguments and the errors are those of
    `hinfsyn`, which minimizes the worst norm over the set as it is declared.

    Parameters
    ----------
    model : Model or Plant
        From (w, u) to (z, y), in `Uncertain` parameters and `UncertainDynamics`.
    nmeas, ncon : int, optional
        For a model: how many of its last outputs are measured, and last inputs are controls.
    order : int, optional
        The controller's states. By default, D-K iteration and reduction choose how many.
    tol : float
        With no `order`, states are dropped while mu rises by less than this share.
    abs_gap, rel_gap : float, optional
        The design is "optimal" when either is met. The proof comes within a third of `rel_gap`,
        by default 0.01, of the controller's true mu, if the scalings allow it.

    Returns
    -------
    Design
        `worst_case` has the worst norm over the declared set. `lower_bound` is the nominal optimum.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> delta = cb.UncertainDynamics("delta", (1, 1))
    >>> G = cb.tf(1, [1, 1]) * (1 + cb.tf([1, 0.2], [0.5, 1]) * delta)
    >>> error = cb.ss([], [], [], [[1, 0]]) - G * [[0, 1]]
    >>> model = cb.tf([[[0.5, 0.2]], [[1]]], [[[1, 0.01]], [[1]]]) * error
    >>> cb.musyn(model, 1, 1).value < 1
    True
    """
    given: dict[str, Any] = {**options, "nmeas": nmeas, "ncon": ncon}
    choice("method", given["method"], ("auto", "nonsmooth"))
    if len(listed := listed_plants(model)) != 1:
        raise InputError("musyn takes one model; for the worst norm over several, use hinfsyn")
    with running("musyn", *(given[name] for name in OF_A_RUN)) as run, np.errstate(all="ignore"):
        point = nominal_point(uncertainties_of(listed), shared_time_base(*listed))
        asked = asked_of([member(listed[0], point)], given)
        whole = PlantSet((generalized_model(listed[0], nmeas, ncon),))
        if point:
            searching = searching_part(run)
            search = search_on(uncertain_form(whole.models[0]), asked, searching, is_mu=True)[1]
            inner = verified(asked, search.best(asked, searching), search, run.part())
        else:
            inner = finished(*solve(asked, given["method"], run.part()))
        mu = mu_bounds(whole, inner, PROOF_SHARE * (asked.gap.relative or 0.01), run.part())
        if mu.upper == math.inf:
            ending = " before Ctrl-C" if run.interrupted else " in the time limit" * run.expired
            raise NotFoundError(
                f"a controller was found, but no bound on its mu was proved{ending}"
            )
        bound = inner.lower_bound if inner._scope == "any controller" else None
        status = Status.LIMIT if run.expired or inner.status == Status.LIMIT else Status.LOCAL
        run.record(inner.iterations, -math.inf if bound is None else bound, mu.upper, "evaluations")
        return mu_design(
            whole,
            inner,
            mu,
            status=Status.OPTIMAL
            if bound is not None and asked.gap.closed(bound, mu.upper)
            else status,
            lower_bound=bound,
            seconds=run.seconds,
            history=tuple(run.history),
        )
