"""Routes for full order: Riccati equations, and the (R, S) inequalities. They also give the bound
that holds at every order."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ctrlbmi.methods.inequalities.pairs import lmi_controllers
from ctrlbmi.methods.riccati.optimum import LARGEST_CONFIRMED, LARGEST_EXTENDED, Optimum
from ctrlbmi.methods.selection import Candidate, Selection
from ctrlbmi.models.conditioning import condition
from ctrlbmi.models.generalized import GeneralizedPlant, shift
from ctrlbmi.models.system import System
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.problem.optimality import negligible_norm
from ctrlbmi.problem.screening import UNMET
from ctrlbmi.runtime.run import Run

NOISE = 1e-6  # a bound this far below a negligible norm is rounding
ROUNDING = 1e-10  # on a conditioned plant, an optimum this small is zero but for rounding
WIDER = 3.0  # times the tolerance may be given up, within the gap, to survive rounding
FASTEST = 1e3  # times the plant's own speeds: no faster controller is built to near a zero optimum
BACK_OFFS = (0.02, 0.05, 0.2, 1.0, 10.0)  # shares of the norm given up for the digits asked for

Route = Callable[[Optimum, float, Run], Iterator[System]]


def bound_by_full_order(incumbent: Incumbent, accuracy: float, run: Run) -> list[Optimum]:
    """No controller beats the best full-order one on any single plant."""
    problem = incumbent.problem
    if problem.channel is None:
        return []
    each = [negligible_norm([plant], problem.channel) for plant in run.in_time(problem.plants)]
    if len(each) < len(problem.plants):
        _note_bound(incumbent, 0.0, 0.0)
        return []
    negligible = min(each)
    optima = [
        Optimum.of(plant, problem.channel.norm, accuracy, run, negligible).confirmed(accuracy, run)
        for plant in run.in_time(problem.objective_plants)
    ]
    _note_bound(incumbent, max(optimum.proved * optimum.unit for optimum in optima), negligible)
    return optima


def _note_bound(incumbent: Incumbent, bound: float, negligible: float) -> None:
    is_zero = bound <= NOISE * negligible
    incumbent.count_as_zero(negligible if is_zero else 0.0)
    incumbent.raise_bound(0.0 if is_zero else bound)


def by_riccati(incumbent: Incumbent, optimum: Optimum, run: Run) -> None:
    """Aim at the bound; failing that, come as near as regularized plants allow."""
    if optimum.is_expensive:
        selection = Selection(incumbent, run)
        if not selection.pick(optimum.in_floats.controllers(_tolerance(incumbent), run)):
            _come_near(selection, optimum.in_floats, run)
    if not incumbent.closed:
        selection, optimum = _aim(incumbent, optimum, Optimum.controllers, run)
        if not optimum.is_expensive:
            _come_near(selection, optimum, run)
        selection.settle()
    _explain(incumbent, optimum, run)


def _come_near(selection: Selection, optimum: Optimum, run: Run) -> None:
    """Keep the best controller that regularized plants give, or else any that stabilizes."""
    incumbent = selection.incumbent
    if not (selection.is_closed or incumbent.nearest.kind == UNMET) or incumbent.problem.digits:
        _approach(selection, optimum, run)
    selection.settle()
    if incumbent.best is None and incumbent.nearest.kind != UNMET:
        _stabilize(selection, run)


def by_lmi(incumbent: Incumbent, optimum: Optimum, run: Run) -> None:
    """Minimize the level, back off to the inequalities' middle, and rebuild the controller."""
    selection, optimum = _aim(incumbent, optimum, lmi_controllers, run)
    selection.settle()
    _explain(incumbent, optimum, run)


def _aim(
    incumbent: Incumbent, optimum: Optimum, route: Route, run: Run
) -> tuple[Selection, Optimum]:
    """Try for the bound, in floating point and then with long numbers."""
    selection, problem, tol = Selection(incumbent, run), incumbent.problem, _tolerance(incumbent)

    def lengthened() -> Optimum | None:
        """Where long numbers may take all the time, floating point's best is kept first."""
        is_slow = LARGEST_CONFIRMED < optimum.image.plant.order <= LARGEST_EXTENDED
        if is_slow and not optimum.is_extended and route is not lmi_controllers:
            _come_near(selection, optimum, run)
        return None if incumbent.closed else _extended(incumbent, optimum, run)

    if incumbent.bound <= 0:
        if optimum.reached > optimum.least:
            optimum = lengthened() or optimum
        incumbent.note_zero_optimum(optimum.reached <= max(optimum.least, ROUNDING))
    while not incumbent.is_zero or route is lmi_controllers:
        selection.exact = optimum.is_extended
        if selection.pick(route(optimum, tol, run)):
            break
        room = (
            1 - problem.gap.target(incumbent.bound) / incumbent.bound
            if incumbent.bound > 0
            else 0.0
        )
        wider = min(WIDER * tol, 0.9 * room)
        is_worth_it = wider > tol and (selection.is_closed or optimum.is_extended)
        if is_worth_it and selection.pick(route(optimum, wider, run)):
            break
        if selection.is_closed and not problem.digits:
            selection.settle()
        if selection.is_closed or incumbent.nearest.kind == UNMET or run.expired:
            break
        if (longer := lengthened()) is None:
            break
        optimum = longer
    if problem.digits and incumbent.best is None and not incumbent.is_zero:
        for share in BACK_OFFS:
            if any(found.survives for found in selection.spare):
                break
            selection.pick(itertools.islice(route(optimum, share, run), 3))
    return selection, optimum


def _extended(incumbent: Incumbent, optimum: Optimum, run: Run) -> Optimum | None:
    """The optimum by long numbers. Where they find it, their bound replaces floating point's."""
    tol = _tolerance(incumbent)
    longer = optimum.extended(tol / 8, run)
    if longer is not None:
        if longer.proved * (1 + tol) >= longer.reached:
            incumbent.forget_bound()
        _note_bound(incumbent, longer.proved * longer.unit, incumbent.negligible)
    return longer


def _approach(selection: Selection, optimum: Optimum, run: Run) -> None:
    """Go through ever better controllers, for as long as they gain and can be built."""
    incumbent, tol = selection.incumbent, _tolerance(selection.incumbent)
    is_zero, selection.exact = incumbent.is_zero, optimum.is_extended
    if incumbent.best is not None and incumbent.closed:
        return
    for descent in optimum.descents(0.1 if is_zero else tol, run):
        best, idle = math.inf, 0
        for K in descent:
            incumbent.count()
            found = selection.built(K)
            if (
                found
                and is_zero
                and selection.spare
                and not _can_be_built(found, incumbent, optimum)
            ):
                found = None
            if found:
                selection.spare.append(found)
            if selection.is_closed:
                return
            idle = 0 if found and found.value < best * (1 - tol) else idle + (best < math.inf)
            best = min(best, found.value if found else math.inf)
            if idle > 3:
                break
        if is_zero and selection.spare:
            return


def _can_be_built(found: Candidate, incumbent: Incumbent, optimum: Optimum) -> bool:
    plant = incumbent.problem.generalized[0]
    own, loop = (np.linalg.eigvals(system.A) for system in (plant.system, plant.close(found.K)))
    speed = max(abs(own).max(initial=0), optimum.image.rate)
    return found.survives and bool(plant.dt or abs(loop).max(initial=0) <= FASTEST * speed)


def _stabilize(selection: Selection, run: Run) -> None:
    """Take any controller that stabilizes: none at all, or one that weights every state."""
    plant = selection.incumbent.problem.generalized[0]
    nothing = System.from_matrix(np.zeros((plant.ncon, plant.nmeas)), 0, plant.dt)
    for K in itertools.chain([nothing], stabilizing_controllers(plant, 0.0, run)):
        if (found := selection.built(K)) and selection.offer(found):
            return


def _explain(incumbent: Incumbent, optimum: Optimum, run: Run) -> None:
    """Note why a gap may stay open."""
    problem, plant = incumbent.problem, optimum.image.plant
    if run.expired:
        cause = "the search was cut short"
    elif problem.requirements:
        cause = "the bound takes no account of the constraints"
    elif problem.digits:
        cause = f"better controllers need more digits than {problem.digits}"
    elif incumbent.bound * (1 + 2 * problem.tol) < optimum.reached * optimum.unit:
        cause = "the Riccati equations are too ill-conditioned to prove a higher bound"
        cause += f", and over {LARGEST_EXTENDED} states get no longer numbers" * (
            plant.order > LARGEST_EXTENDED
        )
    else:
        cause = "no better controller was found that survives rounding and can be checked"
        if _is_singular(incumbent.problem.objective_plants[0]):
            cause += "; the plant is singular, and a weight on u and noise on y may help"
    incumbent.explain_gap(cause)


def _is_singular(plant: GeneralizedPlant) -> bool:
    """Whether some control has no direct cost, or some measurement no noise."""
    sides = (plant.blocks["D12"], plant.blocks["D21"].T)
    return any(not D.size or np.linalg.matrix_rank(D) < D.shape[1] for D in sides)


def stabilizing_controllers(
    plant: GeneralizedPlant, decay: float, run: Run | None = None
) -> Iterator[System]:
    """Observer-based candidates whose loops decay at this rate; with a `run`, extended too."""
    optimum = Optimum(condition(plant.channel([], []).shifted(decay)), "h2")
    versions = [optimum, *([optimum.lengthened()] if run else [])]
    for version in filter(None, versions):
        yield from (shift(K, -decay) for K in version.stabilizing_controllers(run or Run()))


def _tolerance(incumbent: Incumbent) -> float:
    """The back-off, cut down to what an absolute gap leaves room for."""
    gap, tol = incumbent.problem.gap, incumbent.problem.tol
    return (
        min(tol, gap.absolute / incumbent.bound / 2)
        if not gap.relative and gap.absolute > 0 < incumbent.bound
        else tol
    )
