"""A system as the user gave it, in plain floats, and the exact system that those floats define."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from flint import fmpq_mat, fmpq_poly

from ctrlbmi.proofs.arithmetic import identity, rational, rational_matrix
from ctrlbmi.proofs.rational import Rational, in_series, joined, reachable_part, side_by_side
from ctrlbmi.runtime.arrays import Array


class Matrices(NamedTuple):
    """A state-space system. With `rounded`, it only approximates what the user gave."""

    A: Array
    B: Array
    C: Array
    D: Array
    rounded: bool = False


class Transfer(NamedTuple):
    """A proper transfer matrix. ``num[i][j]`` and ``den[i][j]`` have the highest power first.

    `surplus` counts its stable poles that the searches' realization lacks, being mere copies.
    """

    num: list[list[list[float]]]
    den: list[list[list[float]]]
    surplus: int = 0


class Channels(NamedTuple):
    """Some inputs and outputs of a system, by number. They may repeat."""

    system: "Given"
    inputs: list[int]
    outputs: list[int]


class MixedSensitivity(NamedTuple):
    """The plant from (r, u) to (w1 e, w2 u, w3 G u, e), where e = r - G u.

    A weight may be None, and a scalar one weights each signal alike.
    """

    G: "Given"
    w1: "Given | None"
    w2: "Given | None"
    w3: "Given | None"


Given: TypeAlias = Matrices | Transfer | Channels | MixedSensitivity


def is_rounded(given: Given) -> bool:
    """Whether some part is only an approximation of the user's numbers."""
    if isinstance(given, Matrices):
        return given.rounded
    return any(is_rounded(part) for part in given if isinstance(part, Given))


def surplus_of(given: Given) -> int:
    """How many more states the exact system has than the searches' realization."""
    if isinstance(given, Transfer):
        return given.surplus
    return sum(surplus_of(part) for part in given if isinstance(part, Given))


def most_states(transfer: Transfer) -> int:
    """A quick bound on a transfer matrix's order."""
    return min(sum(column[1].degree() for column in side) for side in _columns_and_rows(transfer))


def exactly(given: Given) -> Rational:
    """The exact system. A transfer matrix gets a minimal realization."""
    if isinstance(given, Matrices):
        return Rational(*map(rational_matrix, given[:4]))
    if isinstance(given, Transfer):
        return _realized(given)
    if isinstance(given, Channels):
        return exactly(given.system).channel(given.inputs, given.outputs)
    return _weighted(given)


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


def _weighted(given: MixedSensitivity) -> Rational:
    G = exactly(given.G)
    n, p, m = G.order, G.D.nrows(), G.D.ncols()
    error = (-G.C, joined([[identity(p), -G.D]]))
    control = (fmpq_mat(m, n), joined([[fmpq_mat(m, p), identity(m)]]))
    output = (G.C, joined([[fmpq_mat(p, p), G.D]]))
    signals, weights = [], []
    for weight, signal in zip(given[1:], (error, control, output), strict=True):
        if weight is not None:
            exact = exactly(weight)
            signals.append(signal)
            weights += [exact] * (signal[0].nrows() // exact.D.ncols())
    signals.append(error)
    weights.append(Rational(fmpq_mat(0, 0), fmpq_mat(0, p), fmpq_mat(p, 0), identity(p)))
    C, D = (joined([[signal[k]] for signal in signals]) for k in range(2))
    plain = Rational(G.A, joined([[fmpq_mat(n, p), G.B]]), C, D)
    return in_series(plain, side_by_side(weights))
