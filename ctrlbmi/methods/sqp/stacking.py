"""Which problems these descents can take, and those problems as stacked continuous plants."""

from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.methods.sqp.coordinates import AffineGain, Coordinates, FreeGain
from ctrlbmi.methods.sqp.descent import Setting
from ctrlbmi.methods.sqp.loops import Plants
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import to_half_plane
from ctrlbmi.problem.blocks.parametrization import FreeEntries, Parametrization
from ctrlbmi.problem.blocks.scales import Scales
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import WHOLE
from ctrlbmi.runtime.arrays import Array

# Beyond these, forming whole responses and Hessians costs more than it saves.
MOST_SIGNALS, MOST_ENTRIES = 32, 256
FASTEST = 1e7  # times the plant's fastest rate


@dataclass(frozen=True)
class Stacked:
    """The least `norm`, over the plants. The descents' parameters are ``theta[order]``."""

    setting: Setting
    norm: str
    order: Array

    def seconds_per_step(self, objective: str) -> float:
        """A cost model, for one descent on a norm or on "stability"."""
        plants, n, z, w = self.setting.plants.sizes
        responses = (2 * n + 40) * (1e-7 * w * w + 1e-9 * n * z * w) if objective == "hinf" else 0
        modes = 2e-7 * n * n + 3e-9 * n**3
        return 6e-5 + plants * (2e-5 + modes + responses) + 4e-7 * len(self.order) ** 2


def stacked(wanted: Specification, tunable: Parametrization, scales: Scales) -> Stacked | None:
    """One norm with no other requirement, under a controller whose entries are the parameters."""
    channel, views = wanted.channel, wanted.views[WHOLE]
    if channel is None or wanted.hard or not isinstance(tunable, FreeEntries):
        return None
    if any(view.delays or view.idle or view.shift for view in views):
        return None
    if not 0 < len(tunable.lower) <= tunable.free.size <= MOST_ENTRIES:
        return None
    plants = [
        _with_few_signals(view.plant.channel(channel.inputs, channel.outputs)).augmented(
            tunable.order
        )
        for view in views
    ]
    nz, nw = max(plant.nz for plant in plants), max(plant.nw for plant in plants)
    if not (0 < min(nz, nw) <= MOST_SIGNALS and all(plant.order for plant in plants)):
        return None
    rate, fastest = scales.rate, FASTEST * scales.fastest
    if tunable.dt:
        at_minus_one = (abs(np.linalg.eigvals(plant.system.A) + 1).min() < 1e-3 for plant in plants)
        if channel.norm == "h2" or any(at_minus_one):
            return None
        plants = [replace(plant, system=to_half_plane(plant.system)) for plant in plants]
        rate, fastest = rate * tunable.dt / 2, FASTEST
    is_dual = nz < nw  # so that T* T is the smaller of the two products
    coordinates, order = _coordinates(tunable, is_dual)
    stack = Plants.of([plant.dual if is_dual else plant for plant in plants], rate)
    return Stacked(Setting(stack, coordinates, rate, fastest), channel.norm, order)


def _coordinates(tunable: FreeEntries, is_dual: bool) -> tuple[Coordinates, Array]:
    count = len(tunable.lower)
    if tunable.cancel is None and np.isinf(tunable.box).all():
        rows, columns = tunable.free.shape
        if is_dual:
            return FreeGain((columns, rows)), np.arange(count).reshape(rows, columns).T.ravel()
        return FreeGain((rows, columns)), np.arange(count)
    fixed, slopes = tunable.matrix(np.zeros(count)), tunable.jacobian(np.zeros(count))
    fixed, slopes = (fixed.T, slopes.mT) if is_dual else (fixed, slopes)
    affine = AffineGain(fixed, slopes.reshape(count, -1), tunable.lower, tunable.upper)
    return affine, np.arange(count)


def _with_few_signals(plant: GeneralizedPlant) -> GeneralizedPlant:
    """The plant without errors that are zero and disturbances that do nothing."""
    M, n = plant.system.matrix, plant.order
    inputs = np.flatnonzero(M[:, n : n + plant.nw].any(axis=0))
    outputs = np.flatnonzero(M[n : n + plant.nz].any(axis=1))
    return plant.channel(inputs.tolist(), outputs.tolist())
