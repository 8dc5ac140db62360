"""An incumbent as a `Design`."""

import math

import numpy as np

from ctrlbmi.core.bmi import methods
from ctrlbmi.methods.full_order import FASTEST
from ctrlbmi.methods.nonsmooth.descent import scales_of
from ctrlbmi.problem.blocks.formulas import LeadLagFormula, PidFormula
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.design import Design

FORMULAS: dict[type, str] = {PidFormula: "pid", LeadLagFormula: "lead-lag"}
OPEN_GAP = "the gap is open because "


def finished(incumbent: Incumbent, method: str) -> Design:
    """The incumbent's best controller as a `Design`."""
    problem, run, best = incumbent.problem, incumbent.run, incumbent.best
    assert best is not None and best.claims is not None
    if incumbent.bound > best.value + 1e-6 * abs(best.value):
        incumbent.drop_bound()
    is_small = problem.channel is not None and best.value <= incumbent.negligible
    if best.value > 0 and (incumbent.is_zero or is_small):
        incumbent.note(
            "the optimum is as good as zero; if it takes ever higher gains to near it, the problem "
            "needs a weight on u or noise on y"
        )
    elif incumbent.cause and not incumbent.closed:
        incumbent.note(OPEN_GAP + incumbent.cause)
    elif method == "nonsmooth" and not incumbent.closed and _is_very_fast(incumbent):
        incumbent.note(
            f"the loop is over {FASTEST:g} times as fast as the plant, and still higher gains may "
            "do better; max_pole or bounds set a limit"
        )
    bound = min(incumbent.bound, best.value)
    run.record(incumbent.iterations, bound, best.value)
    if problem.channel is None and not problem.fastest:
        status = Status.FEASIBLE
    elif incumbent.closed:
        status = Status.OPTIMAL
    elif run.expired or incumbent.cut_short:
        status = Status.LIMIT
    else:
        status = Status.LOCAL if method in ("nonsmooth", *methods.LOCAL) else Status.FEASIBLE
    return Design(
        objective=problem.channel.norm if problem.channel else "stabilize",
        status=status,
        method=method,
        values=best.claims.values,
        lower_bound=bound if math.isfinite(bound) else None,
        iterations=incumbent.iterations,
        seconds=run.seconds,
        history=tuple(run.history),
        constraints=best.claims.checks,
        plants=problem.plants,
        notes=(*incumbent.notes, *best.claims.notes),
        proof=best.claims.proof,
        _parameters=best.parameters,
        _K=best.K,
        _channel=problem.channel,
        _scope=incumbent.scope,
        _requirements=problem.requirements,
        _gap=problem.gap,
        _formula=FORMULAS.get(type(problem.alternatives[0])),
    )


def _is_very_fast(incumbent: Incumbent) -> bool:
    """Whether a continuous loop with no limit on its speed is far faster than the plant."""
    problem, best = incumbent.problem, incumbent.best
    if best is None or problem.dt or problem.requirements.max_pole < math.inf:
        return False
    fastest = np.abs(np.linalg.eigvals(problem.generalized[0].close(best.K).A)).max(initial=0)
    return bool(fastest > FASTEST * scales_of(problem).fastest)
