"""The search for the least stable member, and for the nearest unstable one.

The real structured singular value is not continuous in frequency, so this follows poles.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ctrlbmi.analysis.robust.dynamics import loop_radius, realized
from ctrlbmi.analysis.robust.gain_search import GainSearch
from ctrlbmi.analysis.robust.members import Members, Point, closed, continuous, towards_nominal
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

FARTHEST = 4.0**10  # the largest multiple of the ranges that is tried


class Growth(NamedTuple):
    """The real part and the frequency of the rightmost pole at a point; inf if it is ill-posed."""

    rate: float
    omega: float
    point: Point


def growth_at(members: Members, point: Point) -> Growth:
    """A point beyond an ill-posed one, as seen from the nominal point, counts as ill-posed."""
    try:
        if _is_ill_posed(members, np.array([point[block.name] for block in members.reals])):
            return Growth(math.inf, math.inf, point)
        poles = continuous(np.linalg.eigvals(members.member(point).A), members.system.dt)
    except np.linalg.LinAlgError:
        return Growth(math.inf, math.inf, point)
    pole = max(poles, key=lambda pole: pole.real, default=complex(-math.inf))
    return Growth(float(pole.real), abs(float(pole.imag)), point)


def least_stable(
    members: Members, run: Run, starts: Sequence[Array], local: bool = False
) -> Growth:
    """The point with the largest growth rate. Dynamics are zero unless they destabilize.

    If `local`, only from the `starts`.
    """
    rng, (lower, upper) = run.rng(2), members.box
    tried = [*starts, *([] if local else members.samples(rng, 24, 16))]
    found = {values.tobytes(): (*_modes(members, values), values) for values in tried}
    for _ in range(2):  # the vertex to which each mode's gradient points
        best = sorted(found.values(), key=lambda entry: -entry[0].real.max(initial=-math.inf))
        for poles, slopes, _values in [*best[:2], next(iter(found.values()))]:
            for k in np.argsort(_damping(poles))[:8]:
                vertex = np.where(slopes[k].real > 0, upper, lower)
                if vertex.tobytes() not in found and not run.expired:
                    found[vertex.tobytes()] = (*_modes(members, vertex), vertex)
    tops = []
    for objective in (_abscissa, _least_damping):
        ranked = sorted(found.values(), key=lambda entry: -objective(*entry[:2])[0])
        for *_, start in ranked[: 1 if local or run.expired else 3]:
            tops.append(members.ascended(functools.partial(_rated, objective, members), start)[1])
    worst = max((growth_at(members, members.point(x)) for x in tops), key=lambda top: top.rate)
    if worst.rate >= 0 or not members.dynamics:
        return worst
    tried = [*starts, *([] if local else [*tops[::3], *members.samples(rng, 8, 3)])]
    return _through_dynamics(members, run, tried) or worst


def nearest_unstable(members: Members, run: Run, start: Point | None = None) -> Growth | None:
    """An unstable point at a small multiple of the ranges, from an unstable `start` if given."""
    found, radius = start and growth_at(members, start), 1.0
    while not found and radius <= FARTHEST and not run.expired:
        worst = least_stable(members._replace(radius=radius), run, [])
        found, radius = worst if worst.rate >= 0 else None, 4 * radius
    if not found:
        return None
    is_local = True
    for _ in range(40):
        found = _first_on_ray(members, found)
        inside = members._replace(radius=distance(members, found.point) * (1 - 1e-5))
        if run.expired or not inside.radius > 0:
            break
        worst = least_stable(inside, run, [inside.values(found.point)], is_local)
        if worst.rate < 0 and not is_local:
            break
        found, is_local = (worst, True) if worst.rate >= 0 else (found, False)
    return found


def distance(members: Members, point: Point) -> float:
    """The least multiple of the ranges that holds a point, rounded up. Dynamics are all-passes."""
    sizes = [0.0]
    for block in members.reals:
        if offset := Fraction(point[block.name]) - Fraction(block.nominal):
            side = Fraction(block.upper if offset > 0 else block.lower) - Fraction(block.nominal)
            size = float(offset / side) if side else math.inf
            sizes.append(math.nextafter(size, math.inf) if side and size < offset / side else size)
    for block in members.dynamics:
        system = point[block.name]
        value = system.at(np.array([1j]))[0] if system.dt else system.D
        sizes.append(float(np.linalg.norm(value, 2)) * (1 + 5e-10))
    return max(sizes)


def _first_on_ray(members: Members, found: Growth) -> Growth:
    """Where stability is lost between the nominal point and an unstable one."""
    blocks, far = (*members.reals, *members.dynamics), found.point
    stable, unstable = 0.0, 1.0
    for step in range(200):
        if unstable - stable < 1e-9 * unstable:
            break
        t = (step + 1) / 8 if unstable == 1 and step < 7 else (stable + unstable) / 2
        if (trial := growth_at(members, towards_nominal(blocks, far, t))).rate >= 0:
            found, unstable = trial, t
        else:
            stable = t
    return found


def _through_dynamics(members: Members, run: Run, starts: Sequence[Array]) -> Growth | None:
    search = GainSearch.of(members, loop_radius)
    peak = search.highest(starts, run, ascents=1)
    if not 1 <= peak.value < math.inf:
        return None
    marginal = peak.blocks / search.loop_gain(peak)  # puts a pole at this frequency
    factors = peak.value, 1.1, 1.001, 1 + 1e-6, 0.999, 1 - 1e-6
    # A static loop with a gain above 1 has no pole, until a slight lag gives it an unstable one.
    for phase, factor in itertools.product((1, np.exp(-1e-3j)), factors):
        systems = realized(members, marginal * phase * min(factor, peak.value), peak.omega)
        if (found := growth_at(members, members.point(peak.values, systems))).rate >= 0:
            return found
    return None


def _modes(members: Members, values: Array) -> tuple[Array, Array]:
    """The poles in the s-plane with no dynamics, and their derivatives by the real parameters."""
    (d, v), dt = members.around, members.system.dt
    try:
        if not _is_ill_posed(members, values):
            system = closed(members.rational, members.gains(values))
            poles, V = np.linalg.eig(system.A)
            slopes = members.slopes(np.linalg.pinv(V, 0) @ system.B[:, :d], (system.C[:v] @ V).T)
            slopes = slopes / (dt * poles[:, None]) if dt else slopes
            upper = poles.imag >= 0
            return continuous(poles[upper], dt), np.nan_to_num(slopes[upper], posinf=0, neginf=0)
    except np.linalg.LinAlgError:
        pass
    return np.array([complex(math.inf)]), np.zeros((1, len(values)), complex)


def _rated(
    objective: Callable[[Array, Array], tuple[float, Array]], members: Members, values: Array
) -> tuple[float, Array]:
    return objective(*_modes(members, values))


def _is_ill_posed(members: Members, values: Array) -> bool:
    d, v = members.around
    if not (D := members.system.D[:v, :d]).any():
        return False
    gains = np.linalg.eigvals(D @ members.gains(values))
    return bool(((gains.real >= 1) & (np.abs(gains.imag) < 1e-7)).any())


def _damping(poles: Array) -> Array:
    return -np.cos(np.angle(poles))


def _abscissa(poles: Array, slopes: Array) -> tuple[float, Array]:
    if not len(poles):
        return -math.inf, np.zeros(slopes.shape[1])
    return float(poles.real.max()), slopes[poles.real.argmax()].real


def _least_damping(poles: Array, slopes: Array) -> tuple[float, Array]:
    """Minus the least damping ratio, or the abscissa once that is positive."""
    if not len(poles) or poles.real.max() >= 0:
        return _abscissa(poles, slopes)
    k = _damping(poles).argmin()
    angle = np.angle(poles[k])
    return float(np.cos(angle)), -np.sin(angle) * (slopes[k] / poles[k]).imag
