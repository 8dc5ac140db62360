"""Weights as users write them: absent, improper, or with poles on the stability boundary."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from flint import fmpq_poly
from scipy.linalg import block_diag

from ctrlbmi.models.blocks import count
from ctrlbmi.models.realization import coefficients_of, is_improper_model, matrices_of, read_system
from ctrlbmi.models.system import System, describe_time_base, same_time_base
from ctrlbmi.models.transfer import cascade, realize, section_of
from ctrlbmi.proofs.arithmetic import nearest_floats, rational
from ctrlbmi.proofs.given import Given, Transfer, exactly, polynomial_part
from ctrlbmi.proofs.polynomials import roots
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

# How far the searches see a boundary pole moved inside, as a share of the problem's speed, by its
# multiplicity. A repeated one goes further, or the weight's peak would drown the rest in rounding.
SHIFTS = (1e-6, 1e-4, 3e-4)
LEAST_STEP = 1e-10  # the least such move of a sampled pole
ROUNDING = 1e-13  # of a polynomial's terms: with a smaller value, it has a root there
UNRESOLVED = 1e-11  # a pole this near the boundary, for its size, may be meant to lie on it
S = fmpq_poly([0, 1])


@dataclass(frozen=True)
class Weight:
    """A weight for the searches, and as it was `given`. It is ``system + sum(powers[k] s**(k+1))``.

    If it has poles on the boundary, `system` is the weight times a filter of gain at most one that
    moves them just inside, and `held` has them exactly where they are.
    """

    system: System
    given: Given
    powers: tuple[Array, ...] = ()
    held: System | None = None
    unsnapped: Given | None = None  # the user's numbers, if `given` has their poles put in place


def is_absent(value: Any) -> bool:
    """Whether a weight is None or, as in MATLAB, empty."""
    if isinstance(value, list | tuple):
        return all(isinstance(row, list) and not row for row in value)
    return value is None or (isinstance(value, np.ndarray) and value.size == 0)


def read_weight(name: str, value: Any, size: int, G: System, *, improper: bool = False) -> Weight:
    """Check a weight on `size` signals of G. A scalar one is repeated for each."""
    control = sys.modules.get("control")
    is_transfer = control and isinstance(value, control.TransferFunction)
    if improper and (is_transfer or is_improper_model(value)):
        weight, dt = _split(coefficients_of(value, name, proper=False), G.dt), value.dt
        dt = G.dt if dt is None else dt
    else:
        is_vector = isinstance(value, list | np.ndarray) and np.ndim(value) == 1
        value = np.diag(value) if is_vector else value
        weight = Weight(*read_system(value, name, gains=True, dt=G.dt))
        dt = weight.system.dt
    if (weight.system.order or weight.powers) and not same_time_base(dt, G.dt):
        raise InputError(f"{name} is {describe_time_base(dt)}, but G is {describe_time_base(G.dt)}")
    weight = _with_boundary_poles(replace(weight, system=replace(weight.system, dt=G.dt)), G)
    if weight.system.D.shape != (1, 1):
        return weight
    return Weight(
        diagonal([weight.system] * size),
        weight.given,
        tuple(np.kron(np.eye(size), power) for power in weight.powers),
        weight.held and diagonal([weight.held] * size),
        weight.unsnapped,
    )


def check_weight_size(name: str, noun: str, has: int, size: int) -> None:
    """Refuse a weight with the wrong number of inputs or outputs."""
    if has != size:
        raise InputError(f"{name} has {count(has, noun)}, but weights {count(size, 'signal')}")


def diagonal(systems: Sequence[System]) -> System:
    """Systems that share no signal, as one."""
    A, B, C, D = (block_diag(*(getattr(each, name) for each in systems)) for name in "ABCD")
    return System(A, B, C, D, systems[0].dt)


def boundary_factors(given: Given, dt: float) -> list[list[fmpq_poly]]:
    """For each channel of a diagonal weight, its denominator's factors on the boundary."""
    return [_factored(bottom, dt)[0] for _, bottom in _diagonal_entries(given)]


def section(factor: fmpq_poly) -> Array:
    """The companion matrix of a monic factor of degree one or two."""
    if factor.degree() == 1:
        return np.array([[-float(factor[0])]])
    return np.array([[0, 1], [-float(factor[0]), -float(factor[1])]])


def _split(transfer: Transfer, dt: float) -> Weight:
    """A transfer matrix that may be improper."""
    powers = tuple(map(nearest_floats, polynomial_part(transfer)))
    if not powers:
        return Weight(*realize(transfer, dt))

    def proper(num: list[float], den: list[float]) -> list[float]:
        top, bottom = _polynomial(num), _polynomial(den)
        rest = top % bottom + bottom * (top // bottom)[0]
        return [float(c) for c in rest.coeffs()[::-1]]

    tops = [list(map(proper, *row)) for row in zip(transfer.num, transfer.den, strict=True)]
    system = realize(Transfer(tops, transfer.den), dt)[0]
    surplus = max(exactly(transfer).order - system.order, 0)
    return Weight(system, transfer._replace(surplus=surplus), powers)


def _polynomial(coefficients: Sequence[float]) -> fmpq_poly:
    return fmpq_poly([rational(c) for c in coefficients[::-1]])


def _roots(polynomial: fmpq_poly) -> Array:
    return np.array([complex(root) for root in roots(polynomial)], complex)


def _room(poles: Array, dt: float) -> Array:
    """How far inside the boundary each pole is, on the scale at which rounding moves it."""
    if dt:
        return 1 - abs(poles)
    return -poles.real / np.maximum(abs(poles), 1e-3 * abs(poles).max(initial=1e-300))


def _with_boundary_poles(weight: Weight, G: System) -> Weight:
    """The weight itself, unless it is diagonal and all its unstable poles are on the boundary."""
    dt, seen = G.dt, np.linalg.eigvals(weight.system.A).astype(complex)
    if _room(seen, dt).min(initial=1) > 1e-7 or not (entries := _diagonal_entries(weight.given)):
        return weight
    parts = [_factored(bottom, dt) for _, bottom in entries]
    rests = [_roots(rest) for _, rest in parts]
    is_hidden = _room(seen, dt).min() < -1e-3  # an unstable state that no entry shows
    if is_hidden or not any(f for f, _ in parts) or any(np.any(_room(r, dt) <= 0) for r in rests):
        return weight
    moved, held, powers, is_exact = [], [], [], True
    for (top, bottom), (factors, rest), poles in zip(entries, parts, rests, strict=True):
        stable = [section_of(pole) for pole in poles[poles.imag >= 0]]
        times = min(max(map(factors.count, factors), default=1), len(SHIFTS))
        step = SHIFTS[times - 1] * _speed(top, factors, poles, G)
        inside, gain = _moved(factors, max(step * dt, LEAST_STEP) if dt else step, dt)
        system, higher = cascade(top * gain, inside + stable, dt)
        moved.append(system)
        powers.append(higher)
        held.append(cascade(top, [*map(section, factors), *stable], dt)[0])
        is_exact &= rest.degree() == bottom.degree() or _product(factors) * rest == bottom
    exact, given = diagonal(held), weight.given
    if not is_exact:
        if weight.powers:
            return weight
        given = matrices_of(exact)._replace(rounded=True)
    higher = tuple(np.diag([float(p[k + 1]) for p in powers]) for k in range(len(weight.powers)))
    return Weight(diagonal(moved), given, higher, exact, None if is_exact else weight.given)


def _diagonal_entries(given: Given) -> list[tuple[fmpq_poly, fmpq_poly]]:
    """Each channel in its lowest terms, over a monic denominator; none if they are coupled."""
    if isinstance(given, Transfer):
        rows = [
            [(_polynomial(num), _polynomial(den)) for num, den in zip(*row, strict=True)]
            for row in zip(given.num, given.den, strict=True)
        ]
    else:
        system = exactly(given)
        bottom, rows = system.A.charpoly(), []
        for i in range(system.D.nrows()):
            parts = (system.channel([j], [i]) for j in range(system.D.ncols()))
            rows.append(
                [((A - B * C).charpoly() + bottom * (D[0, 0] - 1), bottom) for A, B, C, D in parts]
            )
    if len(rows) != len(rows[0]) or any(
        top != 0 for i, row in enumerate(rows) for j, (top, _) in enumerate(row) if i != j
    ):
        return []
    entries = []
    for k, row in enumerate(rows):
        top, bottom = row[k]
        common = top.gcd(bottom) * bottom.leading_coefficient()
        entries.append((top // common, bottom // common))
    return entries


def _factored(bottom: fmpq_poly, dt: float) -> tuple[list[fmpq_poly], fmpq_poly]:
    """Monic factors with float coefficients and roots on the boundary, and the quotient.

    They divide the polynomial exactly, or else to within its rounding.
    """
    factors = []
    for factor, times in bottom.factor()[1]:
        factor /= factor.leading_coefficient()
        a, b = factor[0], factor[1]
        if factor.degree() == 1:
            is_on = abs(a) == bool(dt)
        else:
            is_on = factor.degree() == 2 and (a == 1 and abs(b) < 2 if dt else b == 0 and a > 0)
        if is_on and all(rational(float(c)) == c for c in (a, b)):
            factors += [factor] * times
    rest = bottom // _product(factors)
    while _room(poles := _roots(rest), dt).min(initial=1) < UNRESOLVED:
        worst = poles[_room(poles, dt).argmin()]
        centre = poles[abs(poles - worst) <= 1e-5 * abs(worst)].mean()
        if dt:
            real = S - int(np.sign(centre.real) or 1)
            pair = S**2 - S * rational(2 * centre.real / (abs(centre) or 1)) + 1
        else:
            real, pair = S, S**2 + rational(abs(centre) ** 2)
        sizes = (1.0, 1.0) if dt else (abs(poles).max(), abs(centre))
        for factor, size in zip((real, pair), sizes, strict=True):
            if _size(rest % factor, size) <= ROUNDING * _size(rest, size):
                factors.append(factor)
                rest //= factor
                break
        else:
            break
    return factors, rest


def _size(polynomial: fmpq_poly, radius: float) -> float:
    return sum(abs(float(c)) * radius**k for k, c in enumerate(polynomial.coeffs()))


def _product(factors: Sequence[fmpq_poly]) -> fmpq_poly:
    product = fmpq_poly([1])
    for factor in factors:
        product *= factor
    return product


def _speed(top: fmpq_poly, factors: list[fmpq_poly], poles: Array, G: System) -> float:
    """A low estimate of the rates that matter, from the weight's corners and G's poles."""
    dt, own = G.dt, _roots(_product(factors))

    def rates(values: Array) -> Array:
        speeds = abs(values - bool(dt)) / (dt or 1)
        return speeds[speeds > 1e-5 * speeds.max(initial=0)]

    corners = [*rates(poles), *rates(_roots(top)), *rates(own)]
    if integrators := np.sum(own == bool(dt)):  # where they alone would give a gain of one
        others = abs(np.r_[poles, own[own != bool(dt)]] - bool(dt)).prod()
        corners.append((abs(float(top(int(bool(dt))))) / others) ** (1 / integrators) / (dt or 1))
    if len(of_plant := rates(np.linalg.eigvals(G.A))):
        corners.append(np.median(of_plant))
    return float(min(np.median(corners or [1.0]), rates(own).min(initial=np.inf)))


def _moved(factors: list[fmpq_poly], step: float, dt: float) -> tuple[list[Array], Any]:
    """Sections with the factors' roots moved inside, and a gain that keeps the filter below one."""
    sections, gain = [], rational(1)
    for k, factor in enumerate(factors, 1):
        A = section(factor)
        sections.append(A * (1 - k * step) if dt else A - k * step * np.eye(len(A)))
        gain *= rational(1 - k * step) ** len(A) if dt else 1
    return sections, gain
