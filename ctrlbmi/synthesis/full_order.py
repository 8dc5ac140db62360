"""Routes for full order: Riccati equations, and the (R, S) inequalities. They also give the bound
that holds at every order."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ctrlbmi.plants.conditioning import condition
from ctrlbmi.plants.partition import Partition, shift
from ctrlbmi.plants.system import System
from ctrlbmi.riccati.optimum import LARGEST_CONFIRMED, LARGEST_EXTENDED, Optimum
from ctrlbmi.runtime.run import Run
from ctrlbmi.synthesis.keeper import Keeper
from ctrlbmi.synthesis.optimality import negligible_norm
from ctrlbmi.synthesis.pairs import lmi_controllers
from ctrlbmi.synthesis.selection import Candidate, Selection

NOISE = 1e-6  # a bound this far below a negligible norm is rounding
ROUNDING = 1e-10  # on a conditioned plant, an optimum this small is zero but for rounding
WIDER = 3.0  # times the tolerance may be given up, within the gap, to survive rounding
FASTEST = 1e3  # times the plant's own speeds: no faster controller is built to near a zero optimum
BACK_OFFS = (0.02, 0.05, 0.2, 1.0, 10.0)  # shares of the norm given up for the digits asked for

Route = Callable[[Optimum, float, Run], Iterator[System]]


def bound_by_full_order(keeper: Keeper, accuracy: float, run: Run) -> list[Optimum]:
    """No controller beats the best full-order one on any single plant."""
    task = keeper.task
    if task.channel is None:
        return []
    negligible = negligible_norm(task.plants, task.channel)
    optima = [
        Optimum.of(plant, task.channel.norm, accuracy, run, negligible).confirmed(accuracy, run)
        for plant in task.objective_plants
    ]
    _note_bound(keeper, max(optimum.proved * optimum.unit for optimum in optima), negligible)
    return optima


def _note_bound(keeper: Keeper, bound: float, negligible: float) -> None:
    is_zero = bound <= NOISE * negligible
    keeper.negligible = negligible if is_zero else 0.0
    keeper.raise_bound(0.0 if is_zero else bound)


def by_riccati(keeper: Keeper, optimum: Optimum, run: Run) -> None:
    """Aim at the bound; failing that, come as near as regularized plants allow."""
    if optimum.is_dear:
        selection = Selection(keeper, run)
        if not selection.pick(optimum.in_floats.controllers(_tolerance(keeper), run)):
            _come_near(selection, optimum.in_floats, run)
    if not keeper.closed:
        selection, optimum = _aim(keeper, optimum, Optimum.controllers, run)
        if not optimum.is_dear:
            _come_near(selection, optimum, run)
        selection.settle()
    _explain(keeper, optimum, run)


def _come_near(selection: Selection, optimum: Optimum, run: Run) -> None:
    """Keep the best controller that regularized plants give, or else any that stabilizes."""
    keeper = selection.keeper
    if not (selection.is_closed or keeper.nearest[0] == 0) or keeper.task.digits:
        _approach(selection, optimum, run)
    selection.settle()
    if keeper.best is None and keeper.nearest[0] > 0:
        _stabilize(selection, optimum, run)


def by_lmi(keeper: Keeper, optimum: Optimum, run: Run) -> None:
    """Minimize the level, back off to the inequalities' middle, and rebuild the controller."""
    selection, optimum = _aim(keeper, optimum, lmi_controllers, run)
    selection.settle()
    _explain(keeper, optimum, run)


def _aim(keeper: Keeper, optimum: Optimum, route: Route, run: Run) -> tuple[Selection, Optimum]:
    """Try for the bound, in floating point and then with long numbers."""
    selection, task, tol = Selection(keeper, run), keeper.task, _tolerance(keeper)

    def lengthened() -> Optimum | None:
        """Where long numbers may take all the time, floating point's best is kept first."""
        is_slow = LARGEST_CONFIRMED < optimum.image.plant.order <= LARGEST_EXTENDED
        if is_slow and not optimum.is_extended and route is not lmi_controllers:
            _come_near(selection, optimum, run)
        return None if keeper.closed else _extended(keeper, optimum, run)

    if keeper.bound <= 0:
        if optimum.reached > optimum.least:
            optimum = lengthened() or optimum
        keeper.is_zero = optimum.reached <= max(optimum.least, ROUNDING)
    while not keeper.is_zero or route is lmi_controllers:
        selection.exact = optimum.is_extended
        if selection.pick(route(optimum, tol, run)):
            break
        room = 1 - task.gap.target(keeper.bound) / keeper.bound if keeper.bound > 0 else 0.0
        wider = min(WIDER * tol, 0.9 * room)
        is_worth_it = wider > tol and (selection.is_closed or optimum.is_extended)
        if is_worth_it and selection.pick(route(optimum, wider, run)):
            break
        if selection.is_closed and not task.digits:
            selection.settle()
        if selection.is_closed or keeper.nearest[0] == 0 or run.expired:
            break
        if (longer := lengthened()) is None:
            break
        optimum = longer
    if task.digits and keeper.best is None and not keeper.is_zero:
        for share in BACK_OFFS:
            if any(found.survives for found in selection.spare):
                break
            selection.pick(itertools.islice(route(optimum, share, run), 3))
    return selection, optimum


def _extended(keeper: Keeper, optimum: Optimum, run: Run) -> Optimum | None:
    """The optimum by long numbers. Where they find it, their bound replaces floating point's."""
    tol = _tolerance(keeper)
    longer = optimum.extended(tol / 8, run)
    if longer is not None:
        if longer.proved * (1 + tol) >= longer.reached:
            keeper.forget_bound()
        _note_bound(keeper, longer.proved * longer.unit, keeper.negligible)
    return longer


def _approach(selection: Selection, optimum: Optimum, run: Run) -> None:
    """Go through ever better controllers, for as long as they gain and can be built."""
    keeper, tol = selection.keeper, _tolerance(selection.keeper)
    is_zero, selection.exact = keeper.is_zero, optimum.is_extended
    if keeper.best is not None and keeper.closed:
        return
    for descent in optimum.descents(0.1 if is_zero else tol, run):
        best, idle = math.inf, 0
        for K in descent:
            keeper.iterations += 1
            found = selection.built(K)
            if found and is_zero and selection.spare and not _can_be_built(found, keeper, optimum):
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


def _can_be_built(found: Candidate, keeper: Keeper, optimum: Optimum) -> bool:
    plant = keeper.task.numbers[0]
    own, loop = (np.linalg.eigvals(system.A) for system in (plant.system, plant.close(found.K)))
    speed = max(abs(own).max(initial=0), optimum.image.rate)
    return found.survives and bool(plant.dt or abs(loop).max(initial=0) <= FASTEST * speed)


def _stabilize(selection: Selection, optimum: Optimum, run: Run) -> None:
    """Take any controller that stabilizes: none at all, or one that weights every state."""
    plant = selection.keeper.task.numbers[0]
    nothing = System.from_matrix(np.zeros((plant.ncon, plant.nmeas)), 0, plant.dt)
    for K in itertools.chain([nothing], stabilizing_controllers(plant, 0.0, run)):
        if (found := selection.built(K)) and selection.offer(found):
            return


def _explain(keeper: Keeper, optimum: Optimum, run: Run) -> None:
    """Note why a gap may stay open."""
    task, plant = keeper.task, optimum.image.plant
    if run.expired:
        keeper.cause = "the search was cut short"
    elif task.requirements.on_poles or task.requirements.beyond_decay:
        keeper.cause = "the bound takes no account of the constraints"
    elif task.digits:
        keeper.cause = f"better controllers need more digits than {task.digits}"
    elif keeper.bound * (1 + 2 * task.tol) < optimum.reached * optimum.unit:
        keeper.cause = "the Riccati equations are too ill-conditioned to prove a higher bound"
        keeper.cause += f", and over {LARGEST_EXTENDED} states get no longer numbers" * (
            plant.order > LARGEST_EXTENDED
        )
    else:
        keeper.cause = "no better controller was found that survives rounding and can be checked"
        if _is_singular(keeper.task.objective_plants[0]):
            keeper.cause += "; the plant is singular, and a weight on u and noise on y may help"


def _is_singular(plant: Partition) -> bool:
    """Whether some control has no direct cost, or some measurement no noise."""
    sides = (plant.blocks["D12"], plant.blocks["D21"].T)
    return any(not D.size or np.linalg.matrix_rank(D) < D.shape[1] for D in sides)


def stabilizing_controllers(
    plant: Partition, decay: float, run: Run | None = None
) -> Iterator[System]:
    """Observer-based candidates whose loops decay at this rate; with a `run`, extended too."""
    optimum = Optimum(condition(plant.channel([], []).shifted(decay)), "h2")
    versions = [optimum, *([optimum.lengthened()] if run else [])]
    for version in filter(None, versions):
        yield from (shift(K, -decay) for K in version.stabilizing_controllers(run or Run()))


def _tolerance(keeper: Keeper) -> float:
    """The back-off, cut down to what an absolute gap leaves room for."""
    gap, tol = keeper.task.gap, keeper.task.tol
    return (
        min(tol, gap.absolute / keeper.bound / 2)
        if not gap.relative and gap.absolute > 0 < keeper.bound
        else tol
    )
