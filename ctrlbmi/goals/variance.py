"""A limit on the response to white noise."""

from dataclasses import dataclass

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.problem.criteria.norms import Norm
from ctrlbmi.problem.goal import Access, Goal, Names, signal_names
from ctrlbmi.runtime.arguments import number


@dataclass(frozen=True, repr=False)
class Variance(Goal):
    """The H2 norm from `inputs` to `outputs`, over `limit`.

    That is the outputs' root mean square under unit white noise at the inputs.

    Parameters
    ----------
    inputs, outputs : name or list of names
    limit : float
    opened, models : list, optional
        The signals that are cut while the goal is judged, and the models that it is for.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> G, C = cb.tf(1, [1, 2, 1], outputs="y"), cb.Tunable("C", cb.PI(), outputs="u")
    >>> loop = cb.feedback(G * C).named(inputs="r")
    >>> design = cb.tune(loop, [cb.goals.Variance("u", "y", 1)], [cb.goals.Gain("r", "u", 5)])
    >>> design.value < 0.5
    True
    """

    inputs: Names
    outputs: Names
    limit: float

    def _check(self) -> None:
        self._checked(
            inputs=signal_names("inputs", self.inputs),
            outputs=signal_names("outputs", self.outputs),
            limit=number("limit", self.limit, above=0),
        )

    def _criteria(self, diagram: Access) -> list[Criterion]:
        path = diagram.path(self.inputs, self.outputs)
        return [
            Norm(view=path.view, channel=Channel("h2", path.inputs, path.outputs), limit=self.limit)
        ]
