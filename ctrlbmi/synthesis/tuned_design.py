"""The result of `tune` and `pidtune`."""

import functools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ctrlbmi.analysis.margins import Margins, margins_of, noting_merged, summary_row, worst_of
from ctrlbmi.analysis.verification import PROOFS, describe_poles
from ctrlbmi.models.realization import distinct
from ctrlbmi.models.system import System
from ctrlbmi.problem.claims import Claims
from ctrlbmi.problem.criteria.criterion import Check
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.diagrams.tuning import Tuning
from ctrlbmi.problem.digits import RISE, needed_digits
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.problem.views import FEEDBACK
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.blas import one_blas_thread
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.design import Design, describe_numbers
from ctrlbmi.synthesis.results import OPEN_GAP

if TYPE_CHECKING:
    import control

LAZY_SECONDS, SUMMARY_SECONDS = 30.0, 2.0  # for what is computed when it is first read
RUNAWAY = 1e5  # times the plant's fastest rate
SAVED = ", if the file's bound is right"
UNBOUNDED = (
    "the value goes on falling as the gains grow, so a goal that limits the control effort or the "
    "noise gain is missing"
)


class GoalValue(NamedTuple):
    """A goal's `value` is the worst over the models, and is 1 when it is just `met`.

    It is `proved`, unless its worst case over an uncertain set could only be searched for.
    """

    name: str
    value: float
    hard: bool
    met: bool
    proved: bool = True


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TunedDesign(Design):
    """A `Design` of a block diagram, with models for `plants` and hard goals for `constraints`.

    Attributes
    ----------
    blocks : dict
        Each tunable block as a ``control.StateSpace``, by its name.
    goals : tuple
        Entries with ``name``, ``value``, ``hard`` and ``met``, the soft ones first.
    """

    goals: tuple[GoalValue, ...]
    _tuning: Tuning

    @property
    def blocks(self) -> "dict[str, control.StateSpace]":
        return {
            each.name: K.to_control(each.input_labels, each.output_labels)
            for each, K in self._named_blocks()
        }

    @property
    def controller(self) -> "control.StateSpace":
        """The one tunable block, or all of them side by side."""
        import control

        blocks = list(self.blocks.values())
        if len(blocks) == 1:
            return blocks[0]
        if not blocks:
            return self._K.to_control()
        whole = control.append(*blocks)
        inputs, outputs = (
            [name for block in blocks for name in getattr(block, side)]
            for side in ("input_labels", "output_labels")
        )
        system = System(whole.A, whole.B, whole.C, whole.D, self._K.dt)
        return system.to_control(_once(inputs, "u"), _once(outputs, "y"))

    @property
    def closed_loops(self) -> tuple[Any, ...]:
        return tuple(map(self._closed, self.plants))

    @property
    def closed_loop(self) -> Any:
        return self._closed(self._worst)

    @functools.cached_property
    def margins(self) -> Margins:
        found = self._margins(LAZY_SECONDS)
        if found is None:
            raise AttributeError(
                "the diagram has no feedback loop through a tunable block, so no margins"
            )
        return found

    @functools.cached_property
    def _margins_row(self) -> tuple[str, str]:
        return summary_row(vars(self).get("margins") or self._margins(SUMMARY_SECONDS))

    def _margins(self, seconds: float) -> Margins | None:
        K, deadline = self._K, time.monotonic() + seconds
        with one_blas_thread():
            found = [
                noting_merged(
                    margins_of(each.closed(K), deadline, each.counted(K)), each.plant.given
                )
                for each in self._tuning.at_controls
            ]
        return worst_of(found) if found else None

    @functools.cached_property
    def digits(self) -> int:
        """Rounded to so many, the value rises by under 2%, and no hard goal's passes 1.02."""
        tuning = self._tuning
        hard = [each.tightened(1 / (1 + RISE)) for each in tuning.hard]
        hard += tuning.tunables.requirements
        wanted = replace(tuning.specification(), hard=Requirements(hard))
        return needed_digits(wanted, self._K, self.value)

    @functools.cached_property
    def _poles(self) -> list[Array]:
        deadline = time.monotonic() + LAZY_SECONDS
        with one_blas_thread():
            return [
                each.checked(self._K, 1.0, deadline).poles
                for each in self._tuning.sources(FEEDBACK)
            ]

    @property
    def _named_parameters(self) -> dict[str, Any]:
        """Each with its block's name, which `pidtune` leaves out."""
        return {"K." * self._on_error + name: value for name, value in self.parameters.items()}

    @property
    def _has_margins(self) -> bool:
        return self._is_checked and bool(self._tuning.at_controls)

    @property
    def _on_error(self) -> bool:
        return self.objective == "pidtune"

    def _named_blocks(self) -> Iterator[tuple[Any, System]]:
        tunables = self._tuning.tunables
        names = [each.name for each in tunables.occurrences]
        for k, K in enumerate(tunables.combined.split(self._K)):
            if names[k] and names.index(names[k]) == k:
                yield tunables.occurrences[k], K

    def _closed(self, model: Any) -> Any:
        values = dict(self._parameters) | {each.name: K for each, K in self._named_blocks()}
        return model.at(**{name: values[name] for name in model._network.tuned})

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        is_pid, rows = self._on_error, []
        if is_pid:
            rows.append((self._measure, f"{self.value:.6g}"))
        elif not all(goal.hard for goal in self.goals):
            rows.append((self._measure, f"{self.value:.6g}, where 1 is just met"))
        if len(self.values) > 1:
            rows.append(("for each model", ", ".join(f"{value:.6g}" for value in self.values)))
        if self.lower_bound is not None:
            rows.append(("lower bound", self._describe_bound(self.lower_bound)))
        for goal in self.goals[is_pid:]:
            state = "met" if goal.met else "not met"
            rows.append(
                (
                    f"{'hard' if goal.hard else 'soft'} goal",
                    f"{goal.value:.4f}, {state}: {goal.name}",
                )
            )
        rows += [(name, describe_numbers(value)) for name, value in self._parameters.items()]
        for each, K in self._named_blocks():
            if not is_pid and not any(
                name.startswith(f"{each.name}.") for name in self._parameters
            ):
                rows.append((each.name, f"order {K.order}" if K.order else describe_numbers(K.D)))
        is_endless = self._tuning.has_endless_poles(FEEDBACK)
        poles = np.concatenate(self._poles)
        rows.append(
            (
                "rightmost poles" if is_endless else "poles",
                describe_poles(poles, self._K.dt, is_endless),
            )
        )
        rows += [self._margins_row] if self._has_margins else []
        rows.append(
            (
                "proof",
                PROOFS[self.proof] + ", with the true delays" * (self._tuning.delay_order > 0),
            )
        )
        return self._title, rows + self._last_rows()

    @property
    def _measure(self) -> str:
        return "integrated error" if self._on_error else "worst soft goal"

    @property
    def _title(self) -> str:
        state = "Verified" if self._is_checked else "UNCHECKED"
        is_unchecked = self.status == Status.OPTIMAL and not self._bound_is_checked
        status = f"{self.status}{SAVED * is_unchecked}"
        return f"{state} {'controller' if self._on_error else 'tuning'}: {status}"


def _once(names: list[str], letter: str) -> tuple[str, ...]:
    defaults = tuple(f"{letter}[{k}]" for k in range(len(names)))
    return distinct([None if name in names[:k] else name for k, name in enumerate(names)], defaults)


def goal_values(tuning: Tuning, claims: Claims) -> tuple[GoalValue, ...]:
    """Each goal's value, from the checker's claims."""
    ratios = iter(claims.ratios[0 if tuning.soft_count else len(tuning.soft) :])
    values = [max(next(ratios) for _ in own) for own in tuning.criteria]
    return tuple(
        GoalValue(repr(goal), float(value), k >= tuning.soft_count, bool(value <= 1))
        for k, (goal, value) in enumerate(zip(tuning.goals, values, strict=True))
    )


def claimed_fields(tuning: Tuning, claims: Claims) -> dict[str, Any]:
    """The fields of a design that come from the checker."""
    goals = goal_values(tuning, claims)
    return {
        "goals": goals,
        "values": tuple(map(float, claims.safe_values)),
        "constraints": tuple(
            Check(goal.name, goal.value, 1.0, False) for goal in goals if goal.hard
        ),
        "proof": claims.proof,
    }


def tuned_design(
    tuning: Tuning, objective: str, incumbent: Incumbent, iterations: int, method: str
) -> TunedDesign:
    """The incumbent's best tuning as a design."""
    run, best = incumbent.run, incumbent.best
    assert best is not None and best.claims is not None
    if incumbent.bound > best.value * (1 + 1e-6):
        incumbent.drop_bound()
    bound = min(incumbent.bound, best.value)
    run.record(iterations, bound, best.value, "evaluations")
    status = Status.LIMIT if run.interrupted or incumbent.cut_short else Status.LOCAL
    status = Status.FEASIBLE if method == "global" and status == Status.LOCAL else status
    status = Status.OPTIMAL if incumbent.closed else status
    notes = [*incumbent.notes, *best.claims.notes]
    notes += [OPEN_GAP + incumbent.cause] * bool(incumbent.cause and not incumbent.closed)
    plant = incumbent.problem.generalized[0]
    sizes = abs(np.linalg.eigvals(plant.close(best.K).A)), abs(np.linalg.eigvals(plant.system.A))
    has_run_away = not tuning.dt and sizes[0].max(initial=0) > RUNAWAY * sizes[1].max(
        initial=tuning.scales.fastest
    )
    return TunedDesign(
        objective=objective,
        status=status if tuning.soft_count else Status.FEASIBLE,
        method=method,
        lower_bound=bound if math.isfinite(bound) else None,
        iterations=iterations,
        seconds=run.seconds,
        history=tuple(run.history),
        plants=tuple(diagram.model for diagram in tuning.diagrams),  # type: ignore[misc]
        notes=(*notes, *[UNBOUNDED] * bool(has_run_away and tuning.soft_count)),
        _parameters=shown_parameters(objective, best.parameters),
        _K=best.K,
        _scope=incumbent.scope,
        _gap=incumbent.problem.gap,
        _tuning=tuning,
        **claimed_fields(tuning, best.claims),
    )


def shown_parameters(objective: str, named: Any) -> dict[str, Any]:
    """The one block of `pidtune` needs no name."""
    return {k.partition(".")[2] if objective == "pidtune" else k: v for k, v in named.items()}
