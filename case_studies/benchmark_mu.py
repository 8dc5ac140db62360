"""Mu synthesis on the distillation column, beside dkpy if that is installed."""

import importlib.util
import time
import warnings

import control
import numpy as np

import ctrlbmi as cb

G = control.ss(-np.eye(2) / 75, np.eye(2) / 75, [[87.8, -86.4], [108.2, -109.6]], 0)
ERROR, PERFORMANCE = control.tf([1, 0.2], [0.5, 1]), control.tf([5, 0.5], [10, 1e-5])


def with_open_blocks():
    """From the blocks' outputs, the disturbances and u, to the blocks' inputs, the errors and y."""
    d, w, u = (control.ss([], [], [], rows) for rows in np.split(np.eye(6), 3))
    v, z, y = (control.ss([], [], [], columns) for columns in np.hsplit(np.eye(6), 3))
    error, weight = (control.append(*[control.ss(each)] * 2) for each in (ERROR, PERFORMANCE))
    return v * error * u - (z * weight + y) * (G * (d + u) + w)


def uncertain():
    """The same from the disturbances and u, with the blocks closed."""
    valves = [1 + cb.UncertainDynamics(f"delta{k}", (1, 1)) * ERROR for k in range(2)]
    inputs = sum(np.eye(2)[:, [k]] * valves[k] * np.eye(4)[[2 + k]] for k in range(2))
    weight = control.append(*[control.ss(PERFORMANCE)] * 2)
    return -(np.eye(4, 2) * cb.ss(weight) + np.eye(4, 2, -2)) * (cb.ss(G) * inputs + np.eye(2, 4))


def by_dkpy(orders):
    """Its controller and its mu, on 61 frequencies, with SLICOT and Clarabel."""
    import dkpy

    solver = {"solver": "CLARABEL"}
    mu = dkpy.SsvLmiBisection(1e-4, 1e-4, solver_params=solver, n_jobs=1)
    iteration = dkpy.DkIterListOrder(dkpy.HinfSynSlicot(), mu, dkpy.DScaleFitSlicot(), orders)
    blocks = [dkpy.ComplexFullBlock(size, size) for size in (1, 1, 2)]
    with warnings.catch_warnings(action="ignore"):
        K, _, value, *_ = iteration.synthesize(
            with_open_blocks(), 2, 2, np.logspace(-3, 3, 61), blocks
        )
    return K, value


def row(name, order, value, kind, begun):
    print(
        f"| {name} | {order} | {value:.4f}, {kind} | {time.process_time() - begun:.1f} |",
        flush=True,
    )


if __name__ == "__main__":
    print("| Method | Order | mu | CPU seconds |\n|---|---|---|---|")
    for name, options in {
        "": {},
        ", order=4": {"order": 4},
        ", PI": {"structure": cb.PI()},
    }.items():
        begun = time.process_time()
        design = cb.musyn(uncertain(), 2, 2, **options)
        row("musyn" + name, design.controller.nstates, design.value, "proved", begun)
    if importlib.util.find_spec("dkpy") is None:
        print("dkpy is not installed, and is skipped")
    else:
        begun = time.process_time()
        K, value = by_dkpy([4, 4, 4])
        row("dkpy, three fits of order 4", K.nstates, value, "on 61 frequencies", begun)
