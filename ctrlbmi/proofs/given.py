"""A system as the user gave it, in plain floats, and the exact system that those floats define."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from flint import fmpq_mat, fmpq_poly

from ctrlbmi.proofs.arithmetic import identity, rational, rational_matrix
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.rational import (
    Rational,
    in_series,
    inverse,
    joined,
    reachable_part,
    selection,
    side_by_side,
)
from ctrlbmi.proofs.wiring import wired
from ctrlbmi.runtime.arrays import Array


class Matrices(NamedTuple):
    """A state-space system. With `rounded`, it only approximates what the user gave."""

    A: Array
    B: Array
    C: Array
    D: Array
    rounded: bool = False


class Transfer(NamedTuple):
    """A transfer matrix. ``num[i][j]`` and ``den[i][j]`` have the highest power first.

    `surplus` counts its stable poles that the searches' realization lacks, being mere copies.
    Only the w3 of a `MixedSensitivity` may be improper. A coefficient that was computed from the
    user's floats, and is no float itself, is a `Fraction`.
    """

    num: list[list[list[float]]]
    den: list[list[list[float]]]
    surplus: int = 0


class Delay(NamedTuple):
    """A delay of one signal, in units of time. In a sampled system it is the nearest whole number
    of samples, and at least one."""

    time: float


class Connection(NamedTuple):
    """A block diagram: ``[parts' inputs; outputs] = wiring [parts' outputs; inputs]``.

    The wiring holds integers.
    """

    parts: "tuple[Given, ...]"
    wiring: Array


class Channels(NamedTuple):
    """Some inputs and outputs of a system, by number. They may repeat."""

    system: "Given"
    inputs: list[int]
    outputs: list[int]


class MixedSensitivity(NamedTuple):
    """The plant from (r, u) to (w1 e, w2 u, w3 G u, e), where e = r - G u.

    A weight may be None, and a scalar one weights each signal alike. `on_boundary` says that a
    weight has poles on the stability boundary, which the loop must cancel.
    """

    G: "Given"
    w1: "Given | None"
    w2: "Given | None"
    w3: "Given | None"
    on_boundary: bool = False


class LoopShaping(NamedTuple):
    """The plant from (r, d, u) to (w2 e, inv(w1) u, e), where e = inv(w2) r - G (u + w1 d).

    With `shaped`, G is replaced by w2 G w1 and the weights by identities, so that the controller
    is that of the shaped plant.
    """

    G: "Given"
    w1: "Given"
    w2: "Given"
    shaped: bool = False
    on_boundary: bool = False


Weighted: TypeAlias = MixedSensitivity | LoopShaping
Given: TypeAlias = Matrices | Transfer | Delay | Connection | Channels | Weighted


def is_rounded(given: Given) -> bool:
    """Whether some part is only an approximation of the user's numbers."""
    return any(isinstance(leaf, Matrices) and leaf.rounded for leaf in _leaves(given))


def has_delay(given: Given | None) -> bool:
    """Whether some part is a delay."""
    return given is not None and any(isinstance(leaf, Delay) for leaf in _leaves(given))


def surplus_of(given: Given) -> int:
    """How many more states the exact system has than the searches' realization."""
    return sum(leaf.surplus for leaf in _leaves(given) if isinstance(leaf, Transfer))


def _leaves(given: Given) -> Iterator[Matrices | Transfer | Delay]:
    if isinstance(given, Matrices | Transfer | Delay):
        yield given
        return
    for part in given.parts if isinstance(given, Connection) else given:
        if isinstance(part, Given):
            yield from _leaves(part)


def most_states(transfer: Transfer) -> int:
    """A quick bound on a transfer matrix's order."""
    return min(sum(column[1].degree() for column in side) for side in _columns_and_rows(transfer))


def exactly(given: Given) -> Rational:
    """The exact system, which must have no delay. A transfer matrix gets a minimal realization."""
    if has_delay(given):
        raise TypeError("a system with a delay is not rational")
    return delayed(given, 0).system


def delayed(given: Given, dt: float) -> Delayed:
    """The exact system, with a state for each delay."""
    if isinstance(given, Matrices | Transfer):
        if isinstance(given, Transfer):
            system = _realized(given)
        else:
            system = Rational(*map(rational_matrix, given[:4]))
        return Delayed(system, (0.0,) * system.order, dt)
    if isinstance(given, Delay):
        length = float(max(round(given.time / dt), 1)) if dt else given.time
        return Delayed(Rational(*(fmpq_mat([[k]]) for k in (0, 1, 1, 0))), (length,), dt)
    if isinstance(given, Connection):
        parts = [delayed(part, dt) for part in given.parts]
        system = wired([part.system for part in parts], given.wiring)
        return Delayed(system, sum((part.delays for part in parts), ()), dt)
    if isinstance(given, Channels):
        return delayed(given.system, dt).channel(given.inputs, given.outputs)
    return _weighted(given, dt) if isinstance(given, MixedSensitivity) else _four_block(given, dt)


def boundary_polynomial(given: Weighted, discrete: bool) -> fmpq_poly:
    """The part of the weights' characteristic polynomial whose roots have mirror images in it.

    For weights with no unstable pole, those are the poles on the boundary. They have no delay.
    """
    whole, G = (delayed(each, discrete).system for each in (given, given.G))
    own = whole.A.charpoly() // G.A.charpoly()
    terms = own.coeffs()
    mirrored = terms[::-1] if discrete else [c * (-1) ** k for k, c in enumerate(terms)]
    return own.gcd(fmpq_poly(mirrored))


def polynomial_part(weight: Given | None) -> list[fmpq_mat]:
    """The coefficients of s, s**2 and so on in a weight; none if it is proper."""
    if not isinstance(weight, Transfer):
        return []
    rows = [
        [top // bottom for top, bottom in map(_lowest_terms, *row)]
        for row in zip(weight.num, weight.den, strict=True)
    ]
    degree = max(entry.degree() for row in rows for entry in row)
    return [fmpq_mat([[entry[k] for entry in row] for row in rows]) for k in range(1, degree + 1)]


def differentiated(
    weight: Given | None, G: Rational, delays: Sequence[float] = ()
) -> tuple[fmpq_mat, fmpq_mat] | None:
    """C and D of G times a weight's `polynomial_part`.

    None if that product is improper, or needs the derivative of a delay's output.
    """
    late = selection((k for k, delay in enumerate(delays) if delay), G.order).transpose()
    powers = polynomial_part(weight)
    if powers[0].ncols() != G.D.nrows():
        powers = [identity(G.D.nrows()) * power[0, 0] for power in powers]
    C, D = 0 * powers[0] * G.C, 0 * powers[0] * G.D
    for power in powers[::-1]:  # Horner's rule
        C, D = C + power * G.C, D + power * G.D
        if any(D.entries()) or any((C * late).entries()):
            return None
        C, D = C * G.A, C * G.B
    return C, D


def _realized(transfer: Transfer) -> Rational:
    """A companion form for each column or for each row, without the states that stay hidden."""
    sides = _columns_and_rows(transfer)
    side = min(sides, key=lambda columns: sum(column[1].degree() for column in columns))
    A, B, C, D = side_by_side([_companion(*column) for column in side])
    add = joined([[identity(len(side[0][0]))] * len(side)])
    dual = Rational(A, B, add * C, add * D).dual
    dual = dual if len(side) == 1 else reachable_part(dual)
    return dual.dual if side is sides[0] else dual


def _columns_and_rows(transfer: Transfer) -> list[list[tuple[list[fmpq_poly], fmpq_poly]]]:
    """Each column, and each row, as numerators over their least common denominator."""
    rows = [list(map(_lowest_terms, *row)) for row in zip(transfer.num, transfer.den, strict=True)]

    def over_one(
        entries: Sequence[tuple[fmpq_poly, fmpq_poly]],
    ) -> tuple[list[fmpq_poly], fmpq_poly]:
        common = fmpq_poly([1])
        for _, bottom in entries:
            common *= bottom // common.gcd(bottom)
        return [top * (common // bottom) for top, bottom in entries], common

    return [list(map(over_one, zip(*rows, strict=True))), list(map(over_one, rows))]


def _lowest_terms(num: list[float], den: list[float]) -> tuple[fmpq_poly, fmpq_poly]:
    top, bottom = (fmpq_poly([rational(c) for c in reversed(p)]) for p in (num, den))
    common = top.gcd(bottom) * bottom.leading_coefficient()
    return top // common, bottom // common


def _companion(tops: list[fmpq_poly], bottom: fmpq_poly) -> Rational:
    n = bottom.degree()
    A = [-bottom[j] if i == n - 1 else int(j == i + 1) for i in range(n) for j in range(n)]
    B = fmpq_mat(n, 1, [int(i == n - 1) for i in range(n)])
    C = fmpq_mat(
        len(tops), n, [rest[j] for rest in (top % bottom for top in tops) for j in range(n)]
    )
    return Rational(fmpq_mat(n, n, A), B, C, fmpq_mat([[(top // bottom)[0]] for top in tops]))


def _weighted(given: MixedSensitivity, dt: float) -> Delayed:
    G, own, _ = delayed(given.G, dt)
    n, p, m = G.order, G.D.nrows(), G.D.ncols()
    error = (-G.C, joined([[identity(p), -G.D]]))
    control = (fmpq_mat(m, n), joined([[fmpq_mat(m, p), identity(m)]]))
    output = (G.C, joined([[fmpq_mat(p, p), G.D]]))
    signals, weights, delays = [], [], own
    for weight, signal in zip(given[1:4], (error, control, output), strict=True):
        if weight is not None:
            exact = delayed(weight, dt)
            copies = signal[0].nrows() // exact.system.D.ncols()
            signals.append(signal)
            weights += [exact.system] * copies
            delays += exact.delays * copies
    signals.append(error)
    weights.append(_wire(p))
    C, D = (joined([[signal[k]] for signal in signals]) for k in range(2))
    plain = Rational(G.A, joined([[fmpq_mat(n, p), G.B]]), C, D)
    plant = in_series(plain, side_by_side(weights))
    if not polynomial_part(given.w3):
        return Delayed(plant, delays, dt)
    if (extra := differentiated(given.w3, G, own)) is None:
        raise ValueError("w3 G is improper")
    rows, columns = plant.D.nrows(), plant.D.ncols()
    z3 = selection(range(rows - p - extra[0].nrows(), rows - p), rows).transpose()
    plant = plant._replace(
        C=plant.C + z3 * extra[0] * selection(range(n), plant.order),
        D=plant.D + z3 * extra[1] * selection(range(p, columns), columns),
    )
    return Delayed(plant, delays, dt)


def _four_block(given: LoopShaping, dt: float) -> Delayed:
    (G, own, _), (w1, first, _), (w2, second, _) = (delayed(part, dt) for part in given[:3])
    copies = G.D.ncols() // w1.D.nrows(), G.D.nrows() // w2.D.ncols()
    w1, w2 = side_by_side([w1] * copies[0]), side_by_side([w2] * copies[1])
    first, second = first * copies[0], second * copies[1]
    if given.shaped:
        G = in_series(in_series(w1, G), w2)
    n, p, m = G.order, G.D.nrows(), G.D.ncols()
    error = [identity(p), -G.D, -G.D]
    plant = Rational(
        G.A,
        joined([[fmpq_mat(n, p), G.B, G.B]]),
        joined([[-G.C], [fmpq_mat(m, n)], [-G.C]]),
        joined([error, [fmpq_mat(m, p), fmpq_mat(m, m), identity(m)], error]),
    )
    if given.shaped:
        return Delayed(plant, first + own + second, dt)
    before, after = side_by_side([inverse(w2), w1, _wire(m)]), [w2, inverse(w1), _wire(p)]
    plant = in_series(in_series(before, plant), side_by_side(after))
    return Delayed(plant, second + first + own + second + first, dt)


def _wire(size: int) -> Rational:
    return Rational(fmpq_mat(0, 0), fmpq_mat(0, size), fmpq_mat(size, 0), identity(size))
