"""Following a step."""

from dataclasses import dataclass, replace

from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.criteria.responses import Excursion
from ctrlbmi.problem.goal import Access, Goal, Names, signal_names
from ctrlbmi.runtime.arguments import number
from ctrlbmi.runtime.errors import InputError

SETTLED = 0.02


@dataclass(frozen=True, repr=False)
class Step(Goal):
    """A unit step is followed to 2% by `settling_time`, with at most `overshoot`.

    The value is the larger of the error from that time on over 0.02, and the overshoot over its
    limit. Both are proved between any samples of time too, and without end.

    Parameters
    ----------
    input, output : name or list of names
        With several, each output follows the input in its place, and settles to 0 for the others.
    settling_time : float
    overshoot : float, optional
        A share of the step, as 0.05. From 1 up it is read as per cent, as 5.
    opened, models : list, optional
        The signals that are cut while the goal is judged, and the models that it is for.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> G, C = cb.tf(1, [1, 2, 1], outputs="y"), cb.Tunable("C", cb.PI(), outputs="u")
    >>> loop = cb.feedback(G * C).named(inputs="r")
    >>> cb.tune(loop, hard=[cb.goals.Step("r", "y", settling_time=8, overshoot=0.05)]).goals[0].met
    True
    """

    input: Names
    output: Names
    settling_time: float
    overshoot: float | None = None

    def _check(self) -> None:
        if self.overshoot is not None and number("overshoot", self.overshoot, least=0) == 0:
            raise InputError(
                "overshoot must be above 0: a response that tends to 1 cannot be proved never to "
                "pass it; give a small share, such as 0.001"
            )
        self._checked(
            input=signal_names("input", self.input),
            output=signal_names("output", self.output),
            settling_time=number("settling_time", self.settling_time, above=0),
            overshoot=None if self.overshoot is None else float(self.overshoot),
        )

    def _criteria(self, diagram: Access) -> list[Criterion]:
        path, criteria = diagram.path(self.input, self.output), list[Criterion]()
        if len(path.inputs) != len(path.outputs):
            raise InputError(
                f"each output follows one input, but there are {len(path.inputs)} inputs and "
                f"{len(path.outputs)} outputs"
            )
        for k, column in enumerate(path.inputs):
            settling = Excursion(
                view=path.view,
                column=column,
                outputs=path.outputs,
                targets=tuple(float(i == k) for i in range(len(path.outputs))),
                labels=path.labels,
                source=path.sources[k],
                limit=SETTLED,
                after=self.settling_time,
            )
            criteria.append(settling)
            if self.overshoot is not None:
                share = self.overshoot if self.overshoot < 1 else self.overshoot / 100
                own = replace(
                    settling, outputs=path.outputs[k : k + 1], labels=path.labels[k : k + 1]
                )
                criteria.append(
                    replace(own, targets=(1.0,), limit=share, after=0.0, only_above=True)
                )
        return criteria
