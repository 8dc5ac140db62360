"""Seeded families of problems for `cb.solve`, each with a closed-form or high-precision answer.

Prints how many of each family are decided, and how many results make a false claim. Run it as
``python solution_families.py [problems per family] [families]``.
"""

import itertools
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import optimize

import ctrlbmi as cb

COUNT, REL_GAP = 20, 1e-4
Rng = np.random.Generator


@dataclass(frozen=True)
class Case:
    """`optimum` is that of a minimization: inf with no point, and None with no cost.

    It is right to within `error`, or a few roundings. `holds` tests the returned point.
    """

    problem: Any
    optimum: float | None
    holds: Callable[[cb.Solution], bool] = lambda _: True
    error: float = 0.0


def magnitude(rng: Rng, low: float = -12, high: float = 10) -> float:
    return float(f"{10 ** rng.uniform(low, high):.3g}")


def exact(values: Any) -> np.ndarray:
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values, float))


def is_semidefinite(M: np.ndarray) -> bool:
    """By elimination in rationals."""
    while len(M):
        if M[0, 0] < 0 or (M[0, 0] == 0 and M[0].any()):
            return False
        M = M[1:, 1:] - np.outer(M[0, 1:], M[0, 1:]) / (M[0, 0] or 1)
    return True


def solved(M: np.ndarray, b: np.ndarray) -> np.ndarray:
    """By elimination in rationals, for a positive definite M."""
    table = np.column_stack([M, b])
    for k in range(len(M)):
        pivot_row = table[k] / table[k, k]
        table = table - np.outer(table[:, k], pivot_row)
        table[k] = pivot_row
    return table[:, -1]


def knapsack(rng: Rng) -> Case:
    """A linear program whose optimum puts everything on the best ratio."""
    n, budget = rng.integers(2, 6), magnitude(rng, -6, 6)
    weights = np.array([magnitude(rng, -10, 6) for _ in range(n)])
    gains, x = rng.uniform(0.5, 2, n), cp.Variable(n)
    problem = cp.Problem(cp.Minimize(-gains @ x), [weights @ x <= budget, x >= 0])
    return Case(
        problem,
        -budget * max(gains / weights),
        lambda _: min(x.value) >= 0 and exact(weights) @ exact(x.value) <= budget,
    )


def linear_program(rng: Rng) -> Case:
    """Built around a vertex and its multipliers, in units that are spread over many decades."""
    n = rng.integers(2, 7)
    A, vertex = rng.integers(-9, 10, (2 * n, n)) * 1.0, rng.integers(1, 9, n)
    A[:n] += 30 * np.eye(n)
    b = A @ vertex - np.r_[np.zeros(n), rng.integers(1, 9, n)]
    c = rng.integers(0, 5, n) @ A[:n] + A[0]
    units, rows = 2.0 ** rng.integers(-20, 20, n), 2.0 ** rng.integers(-15, 15, 2 * n)
    A, b, x, equal = rows[:, None] * A / units, rows * b, cp.Variable(n), rng.integers(2)
    rules = [A[equal:] @ x >= b[equal:], *([A[0] @ x == b[0]] if equal else [])]
    return Case(
        cp.Problem(cp.Minimize(c / units @ x), rules),
        c @ vertex,
        lambda _: all(exact(A[equal:]) @ exact(x.value) >= exact(b[equal:])),
        1e-9,
    )


def least_squares(rng: Rng) -> Case:
    n = rng.integers(1, 5)
    A = rng.normal(size=(n + 3, n)) * [magnitude(rng, -6, 6) for _ in range(n)]
    b, x = rng.normal(size=n + 3) * magnitude(rng, -6, 8), cp.Variable(n)
    residual = exact(A) @ solved(exact(A).T @ exact(A), exact(A).T @ exact(b)) - exact(b)
    least = float(residual @ residual)
    if rng.integers(2):
        return Case(cp.Problem(cp.Minimize(cp.norm(A @ x - b))), math.sqrt(least))
    return Case(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), least)


def convex_scalar(rng: Rng) -> Case:
    a, x = magnitude(rng), cp.Variable()
    cost, rules, optimum = [
        (cp.square(x) / a - 2 * x, [], -a),
        (cp.square(x), [x >= a], a * a),
        (cp.square(x - a) + cp.square(x), [], a * a / 2),
        (x + a * cp.inv_pos(x), [], 2 * math.sqrt(a)),
        (x / a - cp.log(x), [], 1 - math.log(a)),
        (cp.abs(x - a) + cp.abs(x + a), [], 2 * a),
    ][rng.integers(6)]
    return Case(cp.Problem(cp.Minimize(cost), rules), optimum)


def time_constant(rng: Rng) -> Case:
    """The largest resistance for a time constant, with a capacitor in a range."""
    least, tau, R, C = magnitude(rng, -12, -3), magnitude(rng, -6, 0), cp.Variable(), cp.Variable()
    rules = [tau >= R * C, least <= C, 100 * least >= C, R >= 0]
    rules += [10 * tau / least >= R] if rng.integers(2) else []
    return Case(
        cp.Problem(cp.Minimize(-R), rules),
        -tau / least,
        lambda _: least <= C.value and exact(R.value) * exact(C.value) <= tau,
    )


def product(rng: Rng) -> Case:
    """The cheapest rectangle of a given area."""
    a, b, x, y = magnitude(rng, -6, 5), magnitude(rng, -6, 5), cp.Variable(), cp.Variable()
    area = x * y == a * b if rng.random() < 0.3 else x * y >= a * b
    rules = [area, x >= a / 30, x <= 20 * a, y >= 0]
    return Case(cp.Problem(cp.Minimize(b * x + a * y), rules), 2 * a * b, error=1e-12 * a * b)


def with_poles(rng: Rng, poles: np.ndarray) -> np.ndarray:
    """A full matrix that has exactly these real poles, if they are short binary fractions."""
    n = len(poles)
    T = (np.eye(n) + np.tril(rng.integers(-1, 2, (n, n)), -1)) @ (
        np.eye(n) + np.triu(rng.integers(-1, 2, (n, n)), 1)
    )
    return T @ np.diag(poles) @ np.linalg.inv(T).round()


def lyapunov_case(A: np.ndarray, margin: float, stable: bool, discrete: bool = False) -> Case:
    I, P = np.eye(len(A)), cp.Variable(A.shape, symmetric=True)

    def change(A: Any, P: Any) -> Any:
        return A.T @ P @ A - P if discrete else A.T @ P + P @ A

    return Case(
        cp.Problem(cp.Minimize(0), [P >> margin * I, change(A, P) << 0]),
        None if stable else math.inf,
        lambda _: (
            is_semidefinite(exact(P.value) - exact(margin * I))
            and is_semidefinite(-change(exact(A), exact(P.value)))
        ),
    )


def shifted(rng: Rng, abscissa: float) -> np.ndarray:
    A = rng.normal(size=(n := rng.integers(2, 6), n))
    return A - (np.linalg.eigvals(A).real.max() - abscissa) * np.eye(n)


def stable_matrix(rng: Rng) -> Case:
    A = shifted(rng, -magnitude(rng, -3, 0)) * magnitude(rng, -4, 4)
    return lyapunov_case(A, magnitude(rng, -12, 0), stable=True)


def unstable_matrix(rng: Rng) -> Case:
    A = shifted(rng, magnitude(rng, -4, 0)) * magnitude(rng, -4, 4)
    return lyapunov_case(A, magnitude(rng, -12, 0), stable=False)


def discrete_matrix(rng: Rng) -> Case:
    A, radius = shifted(rng, 0), 1 + rng.choice([-0.5, 0.5]) * magnitude(rng, -3, 0)
    A *= radius / abs(np.linalg.eigvals(A)).max()
    return lyapunov_case(A, magnitude(rng, -9, 0), radius < 1, discrete=True)


def decay_case(rng: Rng, A: np.ndarray, rate: float) -> Case:
    I, P, t = np.eye(len(A)), cp.Variable(A.shape, symmetric=True), cp.Variable()
    size = [[P >> I], [P >> 1e-9 * I, cp.trace(P) == 1], [P >> 1e-6 * I]][rng.integers(3)]

    def holds(_: cb.Solution) -> bool:
        half = exact(P.value) @ (exact(A) + exact(t.value * I))
        return is_semidefinite(-half - half.T)

    problem = cp.Problem(cp.Minimize(-t), [*size, A.T @ P + P @ A + 2 * t * P << 0])
    return Case(problem, -rate, holds, 1e-11)


def decay_rate(rng: Rng) -> Case:
    rate = magnitude(rng, -1.5, 0.5)
    return decay_case(rng, shifted(rng, -rate), rate)


def repeated_poles(rng: Rng) -> Case:
    """A double pole, with two eigenvectors or, in a companion form, with one."""
    rate = rng.integers(1, 17) / 4
    if rng.integers(2):
        return decay_case(rng, with_poles(rng, -np.array([rate, rate, rate + 2])), rate)
    if rng.integers(2):
        return decay_case(rng, np.array([[0, 1], [-(rate**2), -2 * rate]]), rate)
    n = rng.integers(2, 6)
    A = np.vstack([np.eye(n)[1:], -np.poly([-rate] * n)[:0:-1]])
    return lyapunov_case(A, magnitude(rng, -9, 0), stable=True)


def gramian(rng: Rng) -> Case:
    """The least trace under a Lyapunov inequality is that of the equation's solution."""
    A = shifted(rng, -magnitude(rng, -2, 0)) * magnitude(rng, -5, 5)
    I, q, P = np.eye(len(A)), magnitude(rng, -6, 5), cp.Variable(A.shape, symmetric=True)
    M = np.kron(exact(A.T), exact(I)) + np.kron(exact(I), exact(A.T))
    least = solved(M.T @ M, -M.T @ exact(q * I).ravel()).reshape(A.shape).trace()
    rules = [P >> 0, A.T @ P + P @ A + q * I << 0]
    return Case(cp.Problem(cp.Minimize(cp.trace(P)), rules), float(least))


def nearly_infeasible(rng: Rng) -> Case:
    """A disc and a half-plane, or two half-planes, that miss or meet by a little."""
    size, miss, x = (
        magnitude(rng, -9, 9),
        rng.choice([-1, 1]) * magnitude(rng, -5, 0),
        cp.Variable(2),
    )
    edge, normal = size * (1 + 0.9 * miss), np.array([3.0, 4.0])
    other = cp.norm(x) <= size if rng.integers(2) else normal @ x <= 5 * size
    problem = cp.Problem(cp.Minimize(0), [other, normal @ x >= 5 * edge])
    return Case(problem, math.inf if miss > 0 else None)


def nearly_unbounded(rng: Rng) -> Case:
    """A strip that a small slope closes, or does not."""
    slope, width = rng.choice([-1, 0, 1]) * magnitude(rng, -12, 0), magnitude(rng, -3, 1)
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    rules = [slope * x + y <= width, x >= 0, y >= 0]
    rules += [[], [0.3 * x + y == 0.7 * z], [cp.abs(z) <= x]][rng.integers(3)]
    return Case(cp.Problem(cp.Minimize(-x), rules), -width / slope if slope > 0 else -math.inf)


def eigenvalue(rng: Rng) -> Case:
    """A biaffine eigenvalue and smaller ones, in a rotated basis: the optimum is at a corner."""
    m, scale = rng.integers(2, 5), magnitude(rng, -8, 8)
    F = np.zeros((2, 3, m, m))
    F[..., 0, 0] = top = rng.normal(size=(2, 3))
    F[..., 1:, 1:] = (top[..., None] + rng.uniform(-0.1, 0.1, (2, 3, m - 1)))[..., None] * np.eye(
        m - 1
    )
    F[0, 0, 1:, 1:] -= np.eye(m - 1)
    Q, units = np.linalg.qr(rng.normal(size=(m, m)))[0], [magnitude(rng, -4, 4) for _ in range(3)]
    F = scale * Q @ F @ Q.T / np.outer([1, units[0]], [1, *units[1:]])[..., None, None]
    corners = itertools.product((-1, 1), repeat=3)
    least = scale * min(np.array([1, a]) @ top @ [1, b, c] for a, b, c in corners)
    y = np.array(units[1:])
    bmi = cb.BMI.eigenvalue((F + F.swapaxes(2, 3)) / 2, (-units[0], units[0]), (-y, y))
    return Case(bmi, least, lambda found: all(abs(found.y) <= y), 1e-13 * scale)


def stable_system(rng: Rng, discrete: bool = False, square: bool = False) -> list[np.ndarray]:
    """Two to twelve states. Half of the systems have one input and one output."""
    n, (m, p) = rng.integers(2, 13), rng.integers(1, 4, 2) if rng.integers(2) else (1, 1)
    A, p = rng.normal(size=(n, n)), m if square else p
    if discrete:
        A *= rng.uniform(0.5, 0.95) / abs(np.linalg.eigvals(A)).max()
    else:
        A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.2, 3)) * np.eye(n)
    D = rng.normal(size=(p, m)) * rng.integers(2)
    return [A, rng.normal(size=(n, m)), rng.normal(size=(p, n)), D]


def peak(system: list[np.ndarray], size: Callable[[Any], float], discrete: bool = False) -> float:
    """The largest size of the frequency response, on a grid that is refined at its best point."""
    A, B, C, D = system

    def at(angle: float) -> float:
        point = np.exp(1j * angle) if discrete else 3j * math.tan(angle / 2)
        return -size(C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D)

    grid, step = np.linspace(0, math.pi, 600, retstep=True)
    best = min(grid, key=at)
    bounds, options = (best - step, best + step), {"xatol": 1e-10}
    return -min(at(best), optimize.minimize_scalar(at, bounds=bounds, options=options).fun)


def gain_case(rng: Rng, discrete: bool) -> Case:
    """The bounded real lemma for the gain or for its square, with or without P >= 0."""
    A, B, C, D = system = stable_system(rng, discrete)
    P, g, (p, m) = cp.Variable(A.shape, symmetric=True), cp.Variable(), D.shape
    gain = peak(system, lambda G: np.linalg.norm(G, 2), discrete)
    if discrete:
        M = cp.bmat([[A.T @ P @ A - P, A.T @ P @ B], [B.T @ P @ A, B.T @ P @ B - g * np.eye(m)]])
    else:
        M = cp.bmat([[A.T @ P + P @ A, P @ B], [B.T @ P, -g * np.eye(m)]])
    out = np.hstack([C, D])
    if rng.integers(2):
        M, gain = M + out.T @ out, gain**2
    else:
        M = cp.bmat([[M, out.T], [out, -g * np.eye(p)]])
    rules = [M << 0, *([P >> 0] if rng.integers(3) else [])]
    return Case(cp.Problem(cp.Minimize(g), rules), gain, error=1e-9 * gain)


def bounded_real(rng: Rng) -> Case:
    return gain_case(rng, discrete=False)


def discrete_bounded_real(rng: Rng) -> Case:
    return gain_case(rng, discrete=True)


def positive_real(rng: Rng) -> Case:
    """The least feedthrough that makes a system passive."""
    A, B, C, D = system = stable_system(rng, square=True)
    D -= 0.5 * np.eye(len(D))  # or the optimum is often zero, which no relative gap reaches
    P, g = cp.Variable(A.shape, symmetric=True), cp.Variable()
    lack = peak(system, lambda G: -np.linalg.eigvalsh(G + G.conj().T)[0])
    M = cp.bmat([[A.T @ P + P @ A, P @ B - C.T], [B.T @ P - C, -D - D.T - g * np.eye(len(D))]])
    return Case(cp.Problem(cp.Minimize(g), [P >> 0, M << 0]), lack, error=1e-9)


def full_order(rng: Rng) -> Case:
    """The LMIs in R and S of a regular plant, against bisection on its two Riccati equations."""
    n, m = rng.integers(2, 13), rng.integers(1, 4)
    A = rng.normal(size=(n, n)) / math.sqrt(n) - rng.uniform(0.5, 1.5) * np.eye(n)
    (B1, B2), (C1, C2) = rng.normal(size=(2, n, m)), rng.normal(size=(2, m, n))

    def stabilizing(A: np.ndarray, R: np.ndarray, Q: np.ndarray) -> np.ndarray | None:
        poles, V = np.linalg.eig(np.block([[A, R], [-Q, -A.T]]))
        if abs(poles.real).min() < 1e-7:
            return None
        X = (V[n:, poles.real < 0] @ np.linalg.inv(V[:n, poles.real < 0])).real
        return X if np.linalg.eigvalsh(X)[0] > -1e-8 * abs(X).max() else None

    low, high = 1e-3, 1e6
    for _ in range(50):
        level = math.sqrt(low * high)
        X = stabilizing(A, B1 @ B1.T / level**2 - B2 @ B2.T, C1.T @ C1)
        Y = stabilizing(A.T, C1.T @ C1 / level**2 - C2.T @ C2, B1 @ B1.T)
        reached = X is not None and Y is not None and max(abs(np.linalg.eigvals(X @ Y))) < level**2
        low, high = (low, level) if reached else (level, high)
    I, zero = np.eye(m), np.zeros((m, m))
    plant = cb.Plant(
        A=A,
        B1=np.hstack([B1, 0 * B1]),
        B2=B2,
        C1=np.vstack([C1, 0 * C1]),
        C2=C2,
        D12=np.vstack([zero, I]),
        D21=np.hstack([zero, I]),
    )
    return Case(cb.builders.full_order(plant).bmi, high, error=1e-7 * high)


FAMILIES = [
    knapsack,
    linear_program,
    least_squares,
    convex_scalar,
    time_constant,
    product,
    stable_matrix,
    unstable_matrix,
    discrete_matrix,
    decay_rate,
    repeated_poles,
    gramian,
    nearly_infeasible,
    nearly_unbounded,
    eigenvalue,
    bounded_real,
    discrete_bounded_real,
    positive_real,
    full_order,
]


def judge(family: Callable[[Rng], Case], seed: int) -> tuple[bool, bool]:
    """Whether the result makes a false claim, and whether it is decided."""
    case = family(np.random.default_rng([seed, *family.__name__.encode()]))
    found = cb.solve(case.problem, rel_gap=REL_GAP, time_limit=20)
    optimum = 0.0 if case.optimum is None else case.optimum
    error = case.error + 1e-13 * abs(optimum) if math.isfinite(optimum) else 0
    is_true = found.lower_bound - error <= optimum <= found.upper_bound + error
    if math.isfinite(found.value):
        is_true = is_true and case.holds(found)
    if found.status == "optimal":
        is_true = is_true and found.value - optimum <= 1.01 * REL_GAP * abs(optimum) + error
    right = {None: "feasible", math.inf: "infeasible", -math.inf: "unbounded"}
    return not is_true, found.status == right.get(case.optimum, "optimal")


def main(count: int = COUNT, *names: str) -> None:
    print("| Family | Problems | False claims | Decided | CPU seconds | Seeds that are not right |")
    print("|---|---|---|---|---|---|")
    everything = []
    for family in (each for each in FAMILIES if not names or each.__name__ in names):
        started = time.process_time()
        results = [judge(family, seed) for seed in range(count)]
        seeds = " ".join(str(k) for k, result in enumerate(results) if result != (False, True))
        print(
            _line(family.__name__, results),
            f"{time.process_time() - started:.1f} | {seeds} |",
            flush=True,
        )
        everything += results
    print(_line("all", everything), "| |")


def _line(name: str, results: list[tuple[bool, bool]]) -> str:
    false, decided = np.sum(results, axis=0)
    return f"| {name} | {len(results)} | {false} | {decided / len(results):.0%} |"


if __name__ == "__main__":
    main(*(int(word) if word.isdigit() else word for word in sys.argv[1:]))  # type: ignore[arg-type]
