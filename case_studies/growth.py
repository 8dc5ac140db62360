"""How branch and bound grows with the size of x, of y and of the matrices."""

import numpy as np
from report import FULL, table

import ctrlbmi as cb

BASE = {"x": 2, "y": 4, "matrix": 6}
SIZES = {"x": [1, 2, 3, 4], "y": [4, 8, 16, 32], "matrix": [6, 12, 24, 40]}


def problem(x: int, y: int, matrix: int) -> cb.BMI:
    F = np.random.default_rng(1).uniform(-1, 1, (x + 1, y + 1, matrix, matrix))
    return cb.BMI.eigenvalue((F + F.swapaxes(2, 3)) / 2, (-1, 1), (-1, 1))


def outcome(bmi: cb.BMI, method: str) -> str:
    solution = cb.solve(bmi, method, abs_gap=1e-3, time_limit=20 if FULL else 3)
    return (
        f"{solution.iterations}; {solution.seconds:.1f}"
        if solution.status == "optimal"
        else f"gap {solution.gap:.2g}"
    )


METHODS = ("global", "tuan-apkarian", "fukuda-kojima")
cases = [BASE | {name: size} for name, sizes in SIZES.items() for size in sizes[: 4 if FULL else 2]]
distinct = [case for k, case in enumerate(cases) if case not in cases[:k]]
rows = (
    [*case.values(), *(outcome(problem(**case), method) for method in METHODS)] for case in distinct
)
table("growth", [*BASE, *(f"{method}: splits; seconds" for method in METHODS)], rows)
