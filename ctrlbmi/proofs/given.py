"""A system as the user gave it, in plain floats, and the exact system that those floats define."""

from typing import NamedTuple, TypeAlias

from flint import fmpq_mat, fmpq_poly

from ctrlbmi.proofs.arithmetic import identity, rational, rational_matrix
from ctrlbmi.proofs.rational import Rational, in_series, joined, minimal, selection, side_by_side
from ctrlbmi.runtime.arrays import Array


class Matrices(NamedTuple):
    """A state-space system. With `rounded`, it only approximates what the user gave."""

    A: Array
    B: Array
    C: Array
    D: Array
    rounded: bool = False


class Transfer(NamedTuple):
    """A proper transfer matrix. ``num[i][j]`` and ``den[i][j]`` have the highest power first."""

    num: list[list[list[float]]]
    den: list[list[list[float]]]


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
    p, m = len(transfer.num), len(transfer.num[0])
    places = [(i, j) for i in range(p) for j in range(m)]
    A, B, C, D = side_by_side([_entry(transfer.num[i][j], transfer.den[i][j]) for i, j in places])
    spread = selection((j for _, j in places), m)
    add = selection((i for i, _ in places), p).transpose()
    system = Rational(A, B * spread, add * C, add * D * spread)
    return system if p * m == 1 else minimal(system)


def _entry(num: list[float], den: list[float]) -> Rational:
    """The companion form of a ratio in its lowest terms."""
    top, bottom = (fmpq_poly([rational(c) for c in reversed(p)]) for p in (num, den))
    common = top.gcd(bottom) * bottom.leading_coefficient()
    top, bottom = top // common, bottom // common
    direct, rest, n = top // bottom, top % bottom, bottom.degree()
    A = fmpq_mat(
        n, n, [-bottom[j] if i == n - 1 else int(j == i + 1) for i in range(n) for j in range(n)]
    )
    B = fmpq_mat(n, 1, [int(i == n - 1) for i in range(n)])
    return Rational(A, B, fmpq_mat(1, n, [rest[j] for j in range(n)]), fmpq_mat(1, 1, [direct[0]]))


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
