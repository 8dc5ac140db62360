"""An uncertain generalized plant as a problem for the search by scalings."""

from dataclasses import dataclass, field

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.methods.robust.levels import Offsets, ScaledProblem
from ctrlbmi.methods.robust.worst_offsets import first_scenarios
from ctrlbmi.models.uncertainty import UncertainForm
from ctrlbmi.problem.evaluation.scalings import BlockStructure
from ctrlbmi.problem.uncertain.points import Point
from ctrlbmi.problem.views import View, approximation_order
from ctrlbmi.proofs.uncertain import Uncertainty

MOST_KEPT = 100  # views


@dataclass(frozen=True, eq=False)
class Members:
    """A form at values of its real parameters, with its dynamics blocks open."""

    form: UncertainForm
    channel: Channel
    nmeas: int
    ncon: int
    _views: dict[Offsets, View] = field(default_factory=dict)

    @property
    def parameters(self) -> list[Uncertainty]:
        return [block for block in self.form.blocks if block.shape is None]

    def __call__(self, offsets: Offsets) -> View:
        if offsets not in self._views:
            if len(self._views) > MOST_KEPT:
                self._views.clear()
            self._views[offsets] = self._view(offsets)
        return self._views[offsets]

    def offsets(self, point: Point) -> Offsets:
        """Where a member's real parameters lie."""
        changes = [(point[block.name] - block.nominal, block) for block in self.parameters]
        return tuple(float(change and change / _reach(block, change)) for change, block in changes)

    def problem(self, *, is_mu: bool) -> ScaledProblem:
        """That of the least mu, or of the least worst-case gain."""
        blocks = [(block.copies, *block.shape) for block in self.form.blocks if block.shape]
        structure = BlockStructure(
            [*blocks, (1, len(self.channel.inputs), len(self.channel.outputs))]
        )
        return ScaledProblem(self, first_scenarios(len(self.parameters)), structure, is_mu)

    def _view(self, offsets: Offsets) -> View:
        pairs = zip(self.parameters, offsets, strict=True)
        system, delays = self.form.at(
            {b.name: b.nominal + share * _reach(b, share) for b, share in pairs}
        )
        (p, m), dynamics = system.D.shape, [block for block in self.form.blocks if block.shape]
        d, v = (sum(block.signals[side] for block in dynamics) for side in (0, 1))
        inputs = np.r_[:d, np.add(d, self.channel.inputs), m - self.ncon : m]
        outputs = np.r_[:v, np.add(v, self.channel.outputs), p - self.nmeas : p]
        order = approximation_order(self.form.plant.system, delays, True) or 1
        return View.of_delayed(
            system.channel(inputs.tolist(), outputs.tolist()),
            delays,
            self.nmeas,
            self.ncon,
            order,
            None,
        )


def _reach(block: Uncertainty, side: float) -> float:
    """From the nominal value to the end of the range on one side."""
    return block.upper - block.nominal if side > 0 else block.nominal - block.lower
