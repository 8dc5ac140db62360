"""Which problems these descents can take, and those problems as stacked continuous plants."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ctrlbmi.analysis.response import Response
from ctrlbmi.methods.sqp.coordinates import AffineGain, Coordinates, FreeGain
from ctrlbmi.methods.sqp.descent import Setting
from ctrlbmi.methods.sqp.loops import Plants
from ctrlbmi.models.compression import compressed_plant
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import to_half_plane
from ctrlbmi.problem.blocks.parametrization import FreeEntries, Parametrization
from ctrlbmi.problem.blocks.scales import FASTEST, Scales
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import WHOLE
from ctrlbmi.runtime.arrays import Array

# Beyond these, forming whole responses and Hessians costs more than it saves.
MOST_SIGNALS, MOST_ENTRIES = 32, 256
MOST_WORK = 2e7  # the summed cubes of several plants' orders: a step of three descents takes 1 s
STRONGEST = 10  # the directions that are kept of more signals


@dataclass(frozen=True)
class Stacked:
    """The least `norm`, over the plants. The descents' parameters are ``theta[order]``."""

    setting: Setting
    norm: str
    order: Array
    is_rough: bool  # whether weak signals were left out, so that the norms are too low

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
    if len(views) > 1 and sum(view.plant.order**3 for view in views) > MOST_WORK:
        return None
    plants = [_without_idle(view.plant.channel(channel.inputs, channel.outputs)) for view in views]
    plants = list(map(compressed_plant, plants))
    is_rough = min(_most_signals(plants)) > MOST_SIGNALS
    if is_rough and channel.norm == "hinf":
        plants = [_strongest(plant, scales) for plant in plants]
    plants = [plant.augmented(tunable.order) for plant in plants]
    nz, nw = _most_signals(plants)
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
    return Stacked(Setting(stack, coordinates, rate, fastest), channel.norm, order, is_rough)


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


def _most_signals(plants: list[GeneralizedPlant]) -> tuple[int, int]:
    return max(plant.nz for plant in plants), max(plant.nw for plant in plants)


def _strongest(plant: GeneralizedPlant, scales: Scales) -> GeneralizedPlant:
    """The plant with only the directions of w and z in which it responds most."""
    points = np.exp(1.2j) * np.array([scale.omega for scale in scales.choices[::2]])
    responses = Response(plant.system).at(np.exp(points * plant.dt) if plant.dt else points)
    bases = []
    for X, z, w in ((responses, plant.nz, plant.nw), (responses.mT, plant.nw, plant.nz)):
        blocks = [block for each in X for block in (each[:z, :w], each[z:, :w]) if block.any()]
        gram = sum((M.conj().T @ M).real / np.vdot(M, M).real for M in blocks) + np.zeros((w, w))
        bases.append(np.linalg.eigh(gram)[1][:, -STRONGEST:])
    s = plant.system
    right, left = (
        block_diag(bases[0], np.eye(plant.ncon)),
        block_diag(bases[1], np.eye(plant.nmeas)),
    )
    return replace(plant, system=replace(s, B=s.B @ right, C=left.T @ s.C, D=left.T @ s.D @ right))


def _without_idle(plant: GeneralizedPlant) -> GeneralizedPlant:
    """The plant without errors that are zero and disturbances that do nothing."""
    M, n = plant.system.matrix, plant.order
    inputs = np.flatnonzero(M[:, n : n + plant.nw].any(axis=0))
    outputs = np.flatnonzero(M[n : n + plant.nz].any(axis=1))
    return plant.channel(inputs.tolist(), outputs.tolist())
