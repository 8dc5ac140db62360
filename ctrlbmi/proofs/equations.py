"""Exact solutions of linear equations, next to an approximate one."""

from collections.abc import Sequence

from flint import fmpq, fmpq_mat

LARGEST = 3e6  # the equations squared, times the unknowns


def exact_solution(
    matrix: fmpq_mat, right: Sequence[fmpq], start: Sequence[fmpq]
) -> list[fmpq] | None:
    """A solution that differs from `start` in the earliest entries possible; None with none."""
    height, width = matrix.nrows(), matrix.ncols()
    solution = list(start)
    if height == 0 or width == 0:
        return solution if all(entry == 0 for entry in right) else None
    residual = fmpq_mat(height, 1, list(right)) - matrix * fmpq_mat(width, 1, solution)
    rows = [[*row, residual[k, 0]] for k, row in enumerate(matrix.tolist())]
    reduced, rank = fmpq_mat(rows).rref()
    pivot = 0
    for k in range(rank):
        while reduced[k, pivot] == 0:
            pivot += 1
        if pivot == width:
            return None
        solution[pivot] += reduced[k, width]
    return solution
