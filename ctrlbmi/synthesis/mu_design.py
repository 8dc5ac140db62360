"""The result of `musyn`, and the proof of its value."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from ctrlbmi.analysis.checked_loop import PROOFS
from ctrlbmi.analysis.robust.bounds import Bounds, margin
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods.robust.scenarios import Scenario
from ctrlbmi.models.diagrams.uncertain import nominal_point
from ctrlbmi.models.uncertainty import uncertainties_of
from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.run import Run
from ctrlbmi.runtime.summary import as_bound
from ctrlbmi.synthesis.design import Design, describe_numbers
from ctrlbmi.synthesis.robust_design import RobustDesign
from ctrlbmi.synthesis.uncertain_sets import PlantSet


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MuDesign(RobustDesign):
    """A robust design whose `value` is a proved bound on the robust-performance mu.

    With the uncertainty divided by `value`, every loop is stable with a norm of at most `value`.
    So a value above 1 says nothing of the whole set: `worst_case` does. The closed loop, `poles`,
    `margins` and `digits` are those of the nominal model.
    """

    _reached: float  # the controller's mu is at least this

    _measure = property(lambda self: "mu")

    def plot(self, panel: str | None = None, ax: Any = None) -> Any:
        """Draw the nominal loop; see `Design.plot`. ``worst_case.plot()`` draws the set."""
        figure = dataclasses.replace(self._inner, history=self.history).plot(panel, ax)
        if panel is None:
            figure.suptitle(f"{self._title}; mu {self.value:.4g}, and the nominal loop")
        return figure

    @property
    def _title(self) -> str:
        return super()._title.replace("robust ", "") if self.value > 1 else super()._title

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        share = 1 / self.value if self.value else math.inf
        mu, reached = as_bound(self.value, up=True), as_bound(self._reached, up=False)
        proved = "proved at every frequency" if self._is_checked else "as the file says, unchecked"
        extent = f"up to {as_bound(share, up=False)} times the uncertainty"
        rows = [
            ("mu", f"{mu}, {proved}; it is at least {reached}"),
            ("meaning", f"stable, with a norm of at most mu, {extent}"),
            ("nominal norm", f"{self._inner.value:.6g}"),
        ]
        if self.lower_bound is not None:
            rows.append(("lower bound", self._describe_bound(self.lower_bound)))
        rows += [(name, describe_numbers(value)) for name, value in self._parameters.items()]
        if self._inner._has_margins:
            rows.append(("nominal margins", self._inner._margins_row[1]))
        rows.append(("proof", PROOFS[self.proof]))
        return self._title, rows + self._last_rows()


def mu_bounds(whole: PlantSet, inner: Design, gap: float, run: Run, enough: float = 0.0) -> Bounds:
    """A design's mu: one over the stability margin, with one more block around its performance.

    The proof stops at a bound that is `enough`.
    """
    loop, channel = whole.loops(inner)[0].exact, inner._channel
    assert channel is not None
    if not loop.blocks:
        return Bounds(inner.value, inner.value, {}, math.nan, proof=inner.proof)
    name = max(block.name for block in loop.blocks) + "_performance"
    closing = Uncertainty(name, 1, (len(channel.inputs), len(channel.outputs)))
    loop = loop.channel(channel.inputs, channel.outputs)._replace(blocks=(*loop.blocks, closing))
    found = margin(
        loop, Gap(relative=gap), run, enough=(1 + 4e-16) / enough if enough else math.inf
    )
    upper = math.nextafter(1 / found.lower, math.inf) if found.lower else math.inf
    return found._replace(lower=1 / found.upper if found.upper else math.inf, upper=upper)


def nominal_scenario(whole: PlantSet, inner: Design) -> Scenario:
    """The one member that a design of `musyn` keeps."""
    return 0, nominal_point(uncertainties_of(whole.models[0]), inner._K.dt)


def mu_design(whole: PlantSet, inner: Design, mu: Bounds, **fields: Any) -> MuDesign:
    """The design for the nominal model, with its mu. `fields` replace that design's."""
    shared = {field.name: getattr(inner, field.name) for field in dataclasses.fields(Design)}
    own: dict[str, Any] = {
        "objective": "mu",
        "proof": mu.proof if inner.proof == "exact" else inner.proof,
        "searched": (),
        "_value": mu.upper,
        "_reached": min(max(mu.lower, inner.value), mu.upper),
        "_inner": inner,
        "_scenarios": (nominal_scenario(whole, inner),),
        "_set": whole,
        "_ratios": ((mu.lower, mu.upper),),
    }
    return MuDesign(**shared | own | fields)
