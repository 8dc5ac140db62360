"""A plant in units that suit the solvers, with the way back for its controller."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.models.balancing import state_scales
from ctrlbmi.models.extended import extended, floats
from ctrlbmi.models.generalized import GeneralizedPlant, around_feedthrough
from ctrlbmi.models.system import System, to_disc, to_half_plane
from ctrlbmi.runtime.arrays import Array, largest_gain

WIDEST = 4.0**11  # times the poles' rate; at a higher one, slow poles would be lost in rounding
LARGEST_SVD = 700


@dataclass(frozen=True, eq=False)
class Conditioned:
    """`plant` has no D22, rates near one and signals of like size.

    Its responses are the original's divided by `gain`, and its poles by `rate`.
    """

    plant: GeneralizedPlant
    gain: float
    rate: float
    source: GeneralizedPlant  # the original
    _u: Array
    _y: Array
    _D22: Array
    _dt: float
    _sign: float = 0.0  # not zero if a discrete plant was mapped to continuous time
    _prefeedback: Array | float = 0.0

    def norm_unit(self, norm: str) -> float:
        """What a norm of one, "hinf" or "h2", is worth on the original."""
        return self.gain * (self.rate**0.5 if norm == "h2" else 1)

    def units(self, order: int) -> Array:
        """What each entry of a controller's matrix is worth in the original's units."""
        root = np.full(order, np.sqrt(self.rate))
        return np.outer(np.r_[root, self._u], np.r_[root, self._y])

    def rescaled(self, other: GeneralizedPlant) -> GeneralizedPlant:
        """Another plant in the same units of time and signals; its states are left alone."""
        s, root = other.system, np.sqrt(self.rate)
        left = np.r_[np.full(other.nz, self.gain**-0.5), self._y][:, None]
        right = np.r_[np.full(other.nw, self.gain**-0.5), self._u]
        s = System(s.A / self.rate, s.B * right / root, left * s.C / root, left * s.D * right, s.dt)
        return replace(other, system=s)

    def restore(self, K: System) -> System:
        """The controller for the original plant."""
        K = System.from_matrix(K.matrix * self.units(K.order), K.order, self._dt)
        K = around_feedthrough(K, self._D22)
        if self._sign:
            K = to_disc(K, self._dt, self._sign)
        return replace(K, D=K.D + self._prefeedback)

    def restored(self, controllers: Iterator[System]) -> Iterator[System]:
        """`restore` of each controller, for as long as they and it succeed."""
        with contextlib.suppress(np.linalg.LinAlgError):
            for K in controllers:
                with contextlib.suppress(np.linalg.LinAlgError):
                    yield self.restore(K)

    def in_extended_precision(self) -> "Conditioned":
        """The same, made again from the original with long numbers."""
        source = self.source
        plant = replace(
            source,
            system=System.from_matrix(extended(source.system.matrix), source.order, source.dt),
        )
        if self._sign:
            plant = plant.under(np.asarray(self._prefeedback))
            plant = replace(plant, system=to_half_plane(plant.system, self._sign))
        D22 = plant.blocks["D22"]
        s = self.rescaled(plant.with_blocks(D22=0 * D22)).system
        d = (
            state_scales(System.from_matrix(floats(s.matrix), s.order, s.dt))
            if s.order
            else np.ones(0)
        )
        s = replace(s, A=s.A * (d / d[:, None]), B=s.B / d[:, None], C=s.C * d)
        return replace(self, plant=replace(plant, system=s), _D22=D22)


def condition(plant: GeneralizedPlant, *, continuous: bool = False) -> Conditioned:
    """Scale a plant. With `continuous`, a discrete one is mapped so as to keep H-infinity norms."""
    source = plant = plant.balanced()
    dt = plant.dt
    sign, prefeedback = 0.0, np.zeros((plant.ncon, plant.nmeas))
    if continuous and dt:
        plant, sign, prefeedback = _mapped(plant)
    rate = 1.0 if plant.dt else working_rate(plant)
    D22, z, w = plant.blocks["D22"], plant.nz, plant.nw
    s = plant.with_blocks(D22=0 * D22).system
    s = replace(s, A=s.A / rate, B=s.B / np.sqrt(rate), C=s.C / np.sqrt(rate))
    rows, columns = np.ones(len(s.D)), np.ones(s.D.shape[1])
    for _ in range(2):
        reach = _magnitudes(s)
        size = _rough_gain(reach[:z, :w]) or 1.0
        left, right = np.ones_like(rows), np.ones_like(columns)
        left[:z] = right[:w] = _power_of_two(size**-0.5)
        reach = reach * left[:, None] * right
        right[w:] = _unit_scales(reach[:z, w:], reach[z:, w:])
        left[z:] = _unit_scales(reach[z:, :w].T, (reach[z:, w:] * right[w:]).T)
        s = replace(s, B=s.B * right, C=left[:, None] * s.C, D=left[:, None] * s.D * right)
        s = replace(plant, system=s).balanced().system
        rows, columns = rows * left, columns * right
    gain = 1 / (rows[0] * columns[0]) if z and w else 1.0
    scaled = replace(plant, system=s)
    return Conditioned(
        scaled, gain, rate, source, columns[w:], rows[z:], D22, dt, sign, prefeedback
    )


def in_continuous_time(plant: GeneralizedPlant) -> Conditioned:
    """A plant mapped as by `condition`, but in its own units."""
    image, sign, gain = _mapped(plant) if plant.dt else (plant, 0.0, np.zeros(1))
    D22, u, y = image.blocks["D22"], np.ones(plant.ncon), np.ones(plant.nmeas)
    return Conditioned(
        image.with_blocks(D22=0 * D22), 1.0, 1.0, plant, u, y, D22, plant.dt, sign, gain
    )


def typical_rate(A: Array) -> float:
    """A power of four near the geometric mean of the poles that are not at the origin."""
    moduli = np.abs(np.linalg.eigvals(A))
    moduli = moduli[moduli > 1e-5 * np.linalg.norm(A)]
    size = np.exp(np.log(moduli).mean()) if len(moduli) else np.abs(A).max(initial=0)
    return float(_power_of_two(np.sqrt(size or 1.0)) ** 2)


def working_rate(plant: GeneralizedPlant) -> float:
    """A power of four near the speed at which a loop around this continuous plant will work.

    Feedback pays up to where a control's effect on z falls to its direct cost, and likewise for a
    measurement. Slow poles say nothing of that, so they count only where there is no such speed.
    """
    rate, s, z, w = typical_rate(plant.system.A), plant.system, plant.nz, plant.nw
    costs = np.r_[np.linalg.norm(s.D[:z, w:], axis=0), np.linalg.norm(s.D[z:, :w], axis=1)]
    if not (s.order and costs.any()):
        return rate
    dynamics = replace(s, D=0 * s.D)

    def worth(speed: float) -> float:
        H = dynamics.at(np.array([speed * np.exp(0.93j)]))[0]
        effects = np.r_[np.linalg.norm(H[:z, w:], axis=0), np.linalg.norm(H[z:, :w], axis=1)]
        return float((effects[costs > 0] / costs[costs > 0]).max())

    if worth(rate) < 1e-6:  # as in a fine mesh, whose fast modes hardly show
        slower = rate / 4.0 ** np.arange(16)
        worths = np.array([worth(speed) for speed in slower])
        return float(slower[np.argmax(worths >= 1e-3 * min(worths.max(), 1))])
    crossover = rate
    while crossover < WIDEST * rate and worth(4 * crossover) > 1:
        crossover *= 4
    return max(rate, crossover / 64)  # poles within two decades of it are as good a guide


def _rough_gain(M: Array) -> float:
    """The largest singular value; of a very large matrix, the Frobenius norm."""
    return largest_gain(M) if min(M.shape) <= LARGEST_SVD else float(np.linalg.norm(M))


def _power_of_two(value: Array | float) -> Array:
    return 2.0 ** np.round(np.log2(value))


def _magnitudes(system: System) -> Array:
    """The size of each channel around unit frequency, away from any resonance."""
    points = np.array([0.31, 1.03, 3.1]) * np.exp(0.93j)
    return np.abs(system.at(points + 1 if system.dt else points)).max(axis=0)


def _unit_scales(first: Array, fallback: Array) -> Array:
    """Scales that give unit length to the columns of `first`, or where it has none, `fallback`."""
    lengths, others = np.linalg.norm(first, axis=0), np.linalg.norm(fallback, axis=0)
    lengths = np.where(lengths > 1e-13 * others, lengths, others)
    return _power_of_two(1 / np.where(lengths > 0, lengths, 1))


def _mapped(plant: GeneralizedPlant) -> tuple[GeneralizedPlant, float, Array]:
    moved, sign, gain = away_from_the_ends(plant)
    return replace(moved, system=to_half_plane(moved.system, sign)), sign, gain


def away_from_the_ends(plant: GeneralizedPlant) -> tuple[GeneralizedPlant, float, Array]:
    """A discrete plant with no pole at -sign, which the bilinear map cannot take; sign; and the
    gain that has moved the poles, if they were at both 1 and -1."""
    gain = np.zeros((plant.ncon, plant.nmeas))
    rng = np.random.default_rng(0)
    moved = plant
    for _ in range(10):
        poles = np.linalg.eigvals(floats(moved.system.A))
        room = [np.abs(poles + sign).min(initial=1) for sign in (1, -1)]
        if max(room) > 1e-4:
            break
        path = plant.control_path
        B, C, D = (largest_gain(floats(M)) for M in (path.B, path.C, path.D))
        size = B * C + D
        gain = rng.normal(size=gain.shape) * 0.3 / (size or 1)
        moved = plant.under(gain)
    return moved, 1.0 if room[0] >= min(room[1], 0.1) else -1.0, gain
