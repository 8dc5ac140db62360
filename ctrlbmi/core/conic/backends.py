"""Adapters for Clarabel and SCS. What they return is a claim, which is checked elsewhere."""

import functools
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ctrlbmi.core.conic import schur
from ctrlbmi.core.conic.cones import Cone, rows_of, spans, triangle
from ctrlbmi.core.conic.program import Claim, Conic, Reply
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run
from ctrlbmi.runtime.watchdog import POLL_SECONDS

CLARABEL_LARGEST = 1.2e7  # summed squares of the packed blocks; past this one step takes seconds
SCHUR_FROM = 6000  # in the same measure: from here the Schur complement is the quicker way
SCHUR_LARGEST = 1.2e7  # rows times variables, which it stores densely
SLOW = 1e6  # from here one step may take a good part of a second
DIVERGED = 1e60  # Clarabel's iterates overflow soon after this, and it then panics aloud
SCS_PROGRAM = """
import pickle, sys
sys.path[:], data, cones, settings = pickle.load(sys.stdin.buffer)
import scs
result = scs.SCS(data, cones, **settings).solve()
with open(sys.argv[1], "wb") as file:
    pickle.dump((result["info"]["status"], result["x"], result["y"]), file)
"""

Backend = Callable[[Conic, Run], Reply]


def backends(problem: Conic, target: float = np.inf, *, wide: bool = False) -> list[Backend]:
    """The back ends to try, in order. They may stop once the optimum is compared with `target`.

    `wide` says that the solution's entries differ by many decades, where Clarabel stops early.
    """
    density, (rows, columns) = _density(problem), problem.rows.shape
    chosen: list[Backend] = [scs] if density > CLARABEL_LARGEST else [clarabel, clarabel_rescaled]
    fits = rows * columns <= SCHUR_LARGEST and all(map(schur.takes, problem.cones))
    if fits and (wide or density >= SCHUR_FROM + columns**3 / 5000):
        chosen.insert(0, functools.partial(schur.solve, target=target))
    return chosen


def without_rotated_cones(problem: Conic) -> tuple[Conic, sparse.csr_array | None]:
    """The problem as the back ends take it, and the reflection that takes its dual points back."""
    if not rows_of(problem.cones, "rotated").any():
        return problem, None
    u = np.concatenate(
        [
            np.arange(s.start, s.stop, c.width)
            for c, s in spans(problem.cones)
            if c.kind == "rotated"
        ]
    )
    diagonal, beside = np.ones(problem.rows.shape[0]), np.zeros(problem.rows.shape[0] - 1)
    diagonal[u], diagonal[u + 1], beside[u] = 0.5**0.5, -(0.5**0.5), 0.5**0.5
    turn = sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")
    cones = tuple(
        replace(c, kind="second-order") if c.kind == "rotated" else c for c in problem.cones
    )
    return replace(problem, rows=(turn @ problem.rows).tocsc(), cones=cones), turn


def is_slow(problem: Conic) -> bool:
    """Whether one step of a solve may take a good part of a second."""
    return _density(problem) > SLOW or problem.rows.nnz > 100_000 or len(problem.lower) > 800


def clarabel(problem: Conic, run: Run, **options: Any) -> Reply:
    """Clarabel, an interior-point method."""
    import clarabel as library

    settings = library.DefaultSettings()
    defaults = {
        "verbose": False,
        "max_threads": 1,
        "max_iter": 80,
        "time_limit": max(run.remaining, 0.01),
        "chordal_decomposition_enable": False,
        "direct_solve_method": "faer" if _largest_block(problem) > 100 else "qdldl",
    }
    for name, value in (defaults | options).items():
        setattr(settings, name, value)
    A, b = _standard_form(problem)
    cones = [made for cone in problem.cones for made in _clarabel_cones(library, cone)]
    P = sparse.csc_array((A.shape[1], A.shape[1]))
    try:
        solver = library.DefaultSolver(P, problem.cost[1:], A, b, cones, settings)
        solver.set_termination_callback(lambda info: _has_diverged(info) or run.expired)
        solution = solver.solve()
    except BaseException as error:  # a Rust panic is no Exception
        if type(error).__name__ != "PanicException":
            raise
        return Reply("failed", np.zeros(A.shape[1]), np.zeros(len(b)))
    claim = _claim(str(solution.status), "PrimalInfeasible", "DualInfeasible", "Solved")
    return Reply(claim, np.array(solution.x), np.array(solution.z))


def clarabel_rescaled(problem: Conic, run: Run) -> Reply:
    """Clarabel on unit cones and columns, with shorter steps."""
    rows = abs(problem.rows)
    largest = rows.max(axis=1).toarray().ravel()
    left = np.ones(len(largest))
    for cone, span in spans(problem.cones):
        left[span] = np.repeat(largest[span].reshape(cone.count, -1).max(axis=1), cone.width)
    left = 1 / np.where(left > 0, left, 1)
    right = (sparse.diags_array(left) @ rows).max(axis=0).toarray().ravel()
    right = np.append(1.0, 1 / np.where(right > 0, right, 1)[1:])
    scaled = (sparse.diags_array(left) @ problem.rows @ sparse.diags_array(right)).tocsc()
    unit = np.abs(problem.cost * right)[1:].max(initial=0) or 1.0
    reply = clarabel(
        replace(problem, cost=problem.cost * right / unit, rows=scaled),
        run,
        max_step_fraction=0.9,
        max_iter=150,
        static_regularization_constant=1e-7,
        equilibrate_enable=False,
    )
    return Reply(reply.claim, reply.v * right[1:], reply.z * left * unit)


def scs(problem: Conic, run: Run, *, isolated: bool = True) -> Reply:
    """SCS, a first-order method, for matrices that are too large for the others.

    It is `isolated` in a process of its own, because it prints warnings whatever its settings, and
    takes over Ctrl-C for the whole process while it factors.
    """
    A, b = _standard_form(problem)
    order, cones = _scs_layout(problem.cones)
    data = {"A": sparse.csc_matrix(A[order]), "b": b[order], "c": problem.cost[1:]}
    seconds = min(max(0.8 * run.remaining - 1, 0.01), 1e9)
    settings = {"eps_abs": 1e-8, "eps_rel": 1e-8, "time_limit_secs": seconds, "verbose": False}
    z = np.zeros(len(b))
    if isolated:
        found = _scs_in_a_process((data, cones, settings), run)
    else:
        import scs as library

        result = library.SCS(data, cones, **settings).solve()
        found = result["info"]["status"], result["x"], result["y"]
    if found is None:
        return Reply("failed", np.zeros(A.shape[1]), z)
    status, v, z[order] = found
    return Reply(_claim(status, "infeasible", "unbounded", "solved"), v, z)


def _scs_in_a_process(arguments: tuple[Any, ...], run: Run) -> tuple[str, Array, Array] | None:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as task:
        pickle.dump((sys.path, *arguments), task)
        task.seek(0)
        path, quiet = os.path.join(folder, "reply"), subprocess.DEVNULL
        command = [sys.executable, "-P", "-c", SCS_PROGRAM, path]
        with subprocess.Popen(command, stdin=task, stdout=quiet, stderr=quiet) as process:
            try:
                while process.poll() is None and not run.expired:
                    time.sleep(POLL_SECONDS)
            finally:
                process.kill()
        if process.returncode:
            return None
        with open(path, "rb") as file:
            return pickle.load(file)  # type: ignore[no-any-return]


def _has_diverged(info: Any) -> bool:
    sizes = (info.cost_primal, info.cost_dual, info.res_primal, info.res_dual, info.ktratio)
    return not all(abs(size) < DIVERGED for size in sizes)


def _claim(status: str, infeasible: str, unbounded: str, solved: str) -> Claim:
    if infeasible in status:
        return "infeasible"
    return "unbounded" if unbounded in status else "solved" if solved in status else "failed"


def _density(problem: Conic) -> float:
    return sum(cone.count * cone.width**2 for cone in problem.cones if cone.kind == "semidefinite")


def _largest_block(problem: Conic) -> int:
    return max((cone.width for cone in problem.cones), default=0)


def _standard_form(problem: Conic) -> tuple[sparse.csc_array, Array]:
    """A and b, with ``b - A v`` in the cones."""
    rows = problem.rows
    rows.sum_duplicates()
    start, shape = rows.indptr[1], (rows.shape[0], rows.shape[1] - 1)
    A = sparse.csc_array((-rows.data[start:], rows.indices[start:], rows.indptr[1:] - start), shape)
    return A, problem.constant()


def _clarabel_cones(library: Any, cone: Cone) -> list[Any]:
    if cone.kind == "zero":
        return [library.ZeroConeT(cone.rows)]
    if cone.width == 1:
        return [library.NonnegativeConeT(cone.rows)]
    if cone.kind == "semidefinite":
        return [library.PSDTriangleConeT(cone.size)] * cone.count
    if cone.kind == "second-order":
        return [library.SecondOrderConeT(cone.size)] * cone.count
    if cone.kind == "exponential":
        return [library.ExponentialConeT()] * cone.count
    return [library.PowerConeT(cone.power)] * cone.count


def _scs_layout(cones: tuple[Cone, ...]) -> tuple[Array, dict[str, Any]]:
    """SCS wants the cones sorted by kind, and its matrices packed by columns."""
    kinds = ("zero", "nonnegative", "second-order", "semidefinite", "exponential", "power")
    layout: dict[str, Any] = {"z": 0, "l": 0, "q": [], "s": [], "ep": 0, "p": []}
    order = [np.zeros(0, int)]
    for kind, key in zip(kinds, layout, strict=True):
        for cone, span in spans(cones):
            if cone.kind != kind:
                continue
            rows = np.arange(span.start, span.stop).reshape(cone.count, -1)
            if kind == "semidefinite":
                rows = rows[:, np.lexsort(triangle(cone.size)[:2])]
            order.append(rows.ravel())
            each = cone.power if kind == "power" else int(cone.size)
            count = int(cone.count)  # SCS refuses numpy's integers
            layout[key] += [each] * count if isinstance(layout[key], list) else count
    return np.concatenate(order), layout
