"""Checks a tuned design that was read from a file, which may have been edited or rounded."""

import math
import time
from dataclasses import replace

import numpy as np

from ctrlbmi.methods.exhaustive.bounded_gains import confirmed_scope
from ctrlbmi.models.system import same_time_base
from ctrlbmi.problem.blocks.parametrization import FreeEntries
from ctrlbmi.problem.blocks.structures import PID
from ctrlbmi.problem.claims import Unmet, claims_of
from ctrlbmi.problem.criteria.criterion import Check, Undecided, Unproved
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.incumbent import Verified
from ctrlbmi.runtime.blas import one_blas_thread
from ctrlbmi.runtime.run import running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.recheck import BOUND_SECONDS, SAME, changed
from ctrlbmi.synthesis.tuned_design import TunedDesign, claimed_fields, goal_values

SECONDS = 60.0
NEAR = 2e-3  # the widest that the checker's enclosures are


def tuning_checked_again(design: TunedDesign) -> TunedDesign:
    """The design with every claim checked or marked; `InputError` if one is false."""
    tuning, bound, gap = design._tuning, design.lower_bound, design._gap
    if bound is not None and (gap is None or not tuning.soft_count):
        raise changed("it has a lower bound, but does not say what that was proved of")
    if bound is not None and bound > design.value * (1 + SAME):
        raise changed(f"its lower bound {bound:.6g} is above its value {design.value:.6g}")
    is_closed = gap is not None and bound is not None and gap.closed(bound, design.value)
    if design.status == Status.OPTIMAL and not is_closed:
        raise changed("its status is optimal, but its gap is not closed")
    if not same_time_base(design._K.dt, tuning.dt):
        raise changed("its blocks and its models have different time bases")
    if not _matches_its_parameters(design):
        raise changed("its blocks are not those of its structures and parameters")
    with one_blas_thread(), np.errstate(all="ignore"):
        try:
            claims = claims_of(
                tuning.specification(), design._K, deadline=time.monotonic() + SECONDS
            )
        except Undecided as failure:
            note = f"not checked again: the tuning gives {failure}"
            hard = tuple(
                Check(goal.name, goal.value, 1.0, False) for goal in design.goals if goal.hard
            )
            return replace(design, notes=(*design.notes, note), constraints=hard, _is_checked=False)
        except Unmet as failure:
            missed = [g.name for g in goal_values(tuning, failure.claims) if g.hard and not g.met]
            raise changed(f"it does not meet {' or '.join(missed) or failure}") from None
        except (Unproved, np.linalg.LinAlgError) as failure:
            raise changed(f"its tuning gives {str(failure) or 'an ill-posed loop'}") from None
    found = replace(design, **claimed_fields(tuning, claims))
    names = [goal.name for goal in design.goals] + ["its value"] * len(design.values)
    old, new = ([goal.value for goal in each.goals] + list(each.values) for each in (design, found))
    for name, saved, value in zip(names, old, new, strict=True):
        if not math.isclose(saved, value, rel_tol=NEAR, abs_tol=SAME):
            raise changed(f"{name} is {value:.6g}, not the saved {saved:.6g}")
    notes = tuple(dict.fromkeys((*design.notes, *claims.notes)))
    scope = _scope_of_bound(found)
    return replace(found, notes=notes, _bound_is_checked=bool(scope), _scope=scope or found._scope)


def _scope_of_bound(design: TunedDesign) -> str | None:
    """What the bound is proved again for, with the structures in the file; None if it is not."""
    if design.lower_bound is None or design._gap is None:
        return design._scope
    with running("load_design", BOUND_SECONDS, progress=False) as run, np.errstate(all="ignore"):
        wanted = design._tuning.specification()
        problem = DesignProblem(wanted, (design._tuning.tunables.combined,), design._gap, 0.0)
        best = Verified(design._K, design.value, design._named_parameters)
        return confirmed_scope(problem, best, design.lower_bound / (1 + SAME), run)


def _matches_its_parameters(design: TunedDesign) -> bool:
    tunables, values = design._tuning.tunables, design._named_parameters
    combined = tunables.combined
    is_pid = len(combined.blocks) == 1 and isinstance(tunables.occurrences[0].structure, PID)
    if design.objective == "pidtune" and not is_pid:
        return False
    if design._K.order != combined.order or design._K.matrix.shape != tunables.pattern.shape:
        return False
    parts = [
        K.matrix[block.tunable.free]
        if isinstance(block.tunable, FreeEntries)
        else combined.of_block(k, values)
        for k, (block, K) in enumerate(zip(combined.blocks, combined.split(design._K), strict=True))
    ]
    if any(part is None for part in parts):
        return False
    theta = np.clip(combined.joined(parts), combined.lower, combined.upper)  # type: ignore[arg-type]
    named = combined.named(theta)
    pairs = [
        (combined.matrix(theta), design._K.matrix),
        *((named.get(k, np.nan), v) for k, v in values.items()),
    ]
    return len(named) == len(values) and all(
        np.allclose(*pair, rtol=1e-9, atol=0) for pair in pairs
    )
