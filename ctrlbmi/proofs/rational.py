"""State-space systems with rational entries: connections, and the states that matter."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from flint import fmpq_mat, fmpq_poly

from ctrlbmi.proofs.arithmetic import identity


class Rational(NamedTuple):
    """Four exact matrices."""

    A: fmpq_mat
    B: fmpq_mat
    C: fmpq_mat
    D: fmpq_mat

    @property
    def order(self) -> int:
        return self.A.nrows()

    @property
    def dual(self) -> "Rational":
        """The transposed system."""
        return Rational(*(M.transpose() for M in (self.A, self.C, self.B, self.D)))

    def channel(self, inputs: Iterable[int], outputs: Iterable[int]) -> "Rational":
        """The system between some of its signals, which may repeat."""
        left = selection(outputs, self.D.nrows())
        right = selection(inputs, self.D.ncols()).transpose()
        return Rational(self.A, self.B * right, left * self.C, left * self.D * right)

    def __reduce__(self) -> tuple[Any, ...]:  # flint's matrices do not pickle
        return _from_entries, tuple((M.nrows(), M.ncols(), M.entries()) for M in self)


def _from_entries(*matrices: tuple[Any, ...]) -> Rational:
    return Rational(*(fmpq_mat(*each) for each in matrices))


def selection(chosen: Iterable[int], size: int) -> fmpq_mat:
    """Some rows of the identity matrix."""
    places = list(chosen)
    matrix = fmpq_mat(len(places), size)
    for row, place in enumerate(places):
        matrix[row, int(place)] = 1
    return matrix


def joined(blocks: Sequence[Sequence[fmpq_mat]]) -> fmpq_mat:
    """One matrix from rows of blocks, rational or of balls."""
    entries = [
        entry
        for row in blocks
        for lines in zip(*(block.tolist() for block in row), strict=True)
        for line in lines
        for entry in line
    ]
    height, width = sum(row[0].nrows() for row in blocks), sum(M.ncols() for M in blocks[0])
    return type(blocks[0][0])(height, width, entries)


def side_by_side(systems: Sequence[Rational]) -> Rational:
    """Systems that share no signal, as one."""

    def diagonal(blocks: Sequence[fmpq_mat]) -> fmpq_mat:
        return joined(
            [
                [M if i == j else fmpq_mat(M.nrows(), N.ncols()) for j, N in enumerate(blocks)]
                for i, M in enumerate(blocks)
            ]
        )

    return Rational(*map(diagonal, zip(*systems, strict=True)))


def in_series(first: Rational, second: Rational) -> Rational:
    """The outputs of `first` drive `second`."""
    A = [[first.A, fmpq_mat(first.order, second.order)], [second.B * first.C, second.A]]
    B, C = [[first.B], [second.B * first.D]], [[second.D * first.C, second.C]]
    return Rational(joined(A), joined(B), joined(C), second.D * first.D)


def closed_loop(plant: Rational, K: Rational) -> Rational | None:
    """The loop u = +K y on the plant's last signals; None if it is ill-posed."""
    ncon, nmeas = K.D.nrows(), K.D.ncols()
    nz, nw = plant.D.nrows() - nmeas, plant.D.ncols() - ncon
    both = side_by_side([plant, K])  # from (w, u, y) to (z, y, u)
    inner = [*range(nz + nmeas, nz + nmeas + ncon), *range(nz, nz + nmeas)]
    outer = both.channel(range(nw), range(nz))
    into = both.channel(range(nw), inner)
    out = both.channel(range(nw, nw + ncon + nmeas), range(nz))
    return_difference = identity(ncon + nmeas) - both.channel(range(nw, nw + len(inner)), inner).D
    if return_difference.det() == 0:
        return None
    C, D = (return_difference.inv() * M for M in (into.C, into.D))
    return Rational(
        outer.A + out.B * C, outer.B + out.B * D, outer.C + out.D * C, outer.D + out.D * D
    )


def reachable_part(system: Rational) -> Rational:
    """The system on the states that its inputs reach."""
    n, blocks = system.order, [system.B.transpose()]
    transposed = system.A.transpose()
    while len(blocks) < n:
        blocks.append(blocks[-1] * transposed)
    reduced, rank = joined([[block] for block in blocks]).rref()
    if rank == n:
        return system
    rows = reduced.tolist()[:rank]
    basis = fmpq_mat(rank, n, [entry for row in rows for entry in row]).transpose()
    pivots = selection((next(j for j, entry in enumerate(row) if entry) for row in rows), n)
    return Rational(pivots * system.A * basis, pivots * system.B, system.C * basis, system.D)


def unreachable_polynomial(system: Rational) -> fmpq_poly:
    """The polynomial whose roots are the modes that the inputs cannot move."""
    return system.A.charpoly() // reachable_part(system).A.charpoly()


def inverse(system: Rational) -> Rational:
    """The inverse of a system whose D is invertible."""
    D = system.D.inv()
    return Rational(system.A - system.B * D * system.C, system.B * D, -D * system.C, D)


def without_modes(system: Rational, modes: fmpq_poly, discrete: bool) -> Rational | None:
    """The same transfer matrix with some boundary modes made stable; None if they show in it.

    `modes` divides the characteristic polynomial of A, and shares no root with the quotient.
    """
    A, B, C, D = system
    I = identity(system.order)
    vanishing = 0 * I
    for coefficient in modes.coeffs()[::-1]:
        vanishing = vanishing * A + I * coefficient
    right, left = _kernel(vanishing), _kernel(vanishing.transpose()).transpose()
    left = (left * right).inv() * left  # right * left projects on the modes
    reached = right * (left * B)
    for _ in range(modes.degree()):
        if any((C * reached).entries()):
            return None
        reached = A * reached
    return Rational(A - (A * right if discrete else right) * left, B - right * (left * B), C, D)


def _kernel(matrix: fmpq_mat) -> fmpq_mat:
    basis, nullity = matrix.numer_denom()[0].nullspace()
    return fmpq_mat(basis) * selection(range(nullity), basis.ncols()).transpose()
