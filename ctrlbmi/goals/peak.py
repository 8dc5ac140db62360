"""A limit on a time response."""

from dataclasses import dataclass
from typing import Literal

from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.criteria.responses import Excursion
from ctrlbmi.problem.goal import Access, Goal, Names, signal_names
from ctrlbmi.runtime.arguments import choice, number


@dataclass(frozen=True, repr=False)
class Peak(Goal):
    """The largest magnitude of a step or impulse response from a time on, over `limit`.

    It is proved between any samples of time too, and without end.

    Parameters
    ----------
    input, output : name or list of names
        With several, it is the largest of any output, for each input on its own.
    limit : float
    signal : {"step", "impulse"}
        Of unit height, or unit area: a sampled impulse has the height 1 / dt.
    after : float
        The time from which the response counts.
    opened, models : list, optional
        The signals that are cut while the goal is judged, and the models that it is for.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> G, C = cb.tf(1, [1, 2, 1], outputs="y"), cb.Tunable("C", cb.PI(), outputs="u")
    >>> loop = cb.feedback(G * C).named(inputs="r")
    >>> design = cb.tune(loop, [cb.goals.LoopShape("y", 2)], [cb.goals.Peak("r", "u", 2)])
    >>> design.goals[1].met
    True
    """

    input: Names
    output: Names
    limit: float
    signal: Literal["step", "impulse"] = "step"
    after: float = 0.0

    def _check(self) -> None:
        choice("signal", self.signal, ("step", "impulse"))
        self._checked(
            input=signal_names("input", self.input),
            output=signal_names("output", self.output),
            limit=number("limit", self.limit, above=0),
            after=number("after", self.after, least=0),
        )

    def _criteria(self, diagram: Access) -> list[Criterion]:
        path = diagram.path(self.input, self.output)
        return [
            Excursion(
                view=path.view,
                column=column,
                outputs=path.outputs,
                targets=(0.0,) * len(path.outputs),
                labels=path.labels,
                source=source,
                limit=self.limit,
                signal=self.signal,
                after=self.after,
            )
            for column, source in zip(path.inputs, path.sources, strict=True)
        ]
