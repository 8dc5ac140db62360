"""Speed and memory, section by section. The comparisons need slycot."""

import argparse
import resource
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import control
import numpy as np
import slycot
from report import table
from scipy.optimize import differential_evolution
from threadpoolctl import threadpool_limits

import ctrlbmi as cb

Rows = Iterator[list[Any]]
SWEEP = 1j * np.geomspace(1e-3, 1e3, 200)[:, None, None]


def timed(
    action: Callable[..., Any], *arguments: Any, repeats: int = 1, **options: Any
) -> tuple[Any, float]:
    """The result, and the least of several times."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = action(*arguments, **options)
        times.append(time.perf_counter() - started)
    return result, float(f"{min(times):.3g}")


def peak_megabytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def random_system(states: int, signals: int, seed: int, abscissa: float) -> control.StateSpace:
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states)) / np.sqrt(states)
    A += (abscissa - np.linalg.eigvals(A).real.max()) * np.eye(states)
    return control.ss(A, rng.normal(size=(states, signals)), rng.normal(size=(signals, states)), 0)


def norms(_: Path) -> Rows:
    yield ["states", "hinf_norm (s)", "control.linfnorm (s)", "ratio", "worst ratio"]
    for states in (50, 100, 200, 400):
        systems = [random_system(states, 3, seed, -0.05) for seed in range(5)]
        own, peer = (
            np.array([timed(f, each, repeats=5)[1] for each in systems])
            for f in (cb.hinf_norm, control.linfnorm)
        )
        yield [
            states,
            own.mean(),
            peer.mean(),
            round(own.sum() / peer.sum(), 2),
            round((own / peer).max(), 2),
        ]


def full_order(_: Path) -> Rows:
    yield ["states", "hinfsyn (s)", "sb10ad, job=1 (s)", "ratio", "norm over SLICOT's level"]
    for states in (20, 50, 100, 200):
        m = max(2, states // 10)
        system = random_system(states, 3 * m, 0, 0.1)
        system.D[m : 2 * m, 2 * m :] = system.D[2 * m :, m : 2 * m] = np.eye(m)
        repeats, matrices = 5 if states < 100 else 1, (system.A, system.B, system.C, system.D)
        design, own = timed(cb.hinfsyn, system, m, m, repeats=repeats)
        found, peer = timed(
            slycot.sb10ad, states, 3 * m, 3 * m, m, m, 1e6, *matrices, job=1, repeats=repeats
        )
        yield [states, own, peer, round(own / peer, 2), round(design.value / found[0], 4)]


def pid(_: Path) -> Rows:
    yield ["plant", "mixsyn norm", "seconds", "differential evolution norm", "seconds"]
    s, w1 = control.tf("s"), cb.makeweight(100, 0.3, 0.5)
    plants = {
        "lag with a delay": control.tf(*control.pade(1.0, 2)) / (5 * s + 1),
        "integrator with a lag": 1 / (s * (s + 1)),
        "unstable": 1 / ((s - 1) * (0.1 * s + 1)),
    }
    for name, G in plants.items():
        design, own = timed(cb.mixsyn, G, w1, 0.1, structure=cb.PID())
        system = design.plants[0].to_system()

        def norm(p: Any, system: Any = system) -> float:
            kp, ki, kd, tf = *p[:3], 10 ** p[3]
            loop = system.lft(
                control.ss(np.diag([0, -1 / tf]), [[1], [1]], [[ki, -kd / tf**2]], kp + kd / tf)
            )
            abscissa = loop.poles().real.max()
            if abscissa >= -1e-9:
                return 1e6 + abscissa
            # SLICOT misses a peak now and then, and the search would find where: add a sweep.
            gains = (
                loop.C @ np.linalg.solve(SWEEP * np.eye(loop.nstates) - loop.A, loop.B[None])
                + loop.D
            )
            return max(control.linfnorm(loop)[0], np.linalg.norm(gains, axis=(1, 2)).max())

        box = [(0, 20), (0, 20), (-5, 20), (-3, 1)]
        found, peer = timed(
            differential_evolution,
            norm,
            box,
            popsize=30,
            tol=1e-5,
            maxiter=300,
            rng=0,
            polish=False,
        )
        yield [name, design.value, own, found.fun, peer]


def large(folder: Path) -> Rows:
    yield ["plant", "states", "verified norm", "lower bound", "status", "seconds", "peak MB"]
    for name in ("ISS1", "HF2D1_M316"):
        plant = cb.load(folder / f"{name}.json")
        found, seconds = timed(cb.hinfsyn, plant, order=0)
        yield [
            name,
            plant.nstates,
            found.value,
            found.lower_bound,
            found.status,
            seconds,
            peak_megabytes(),
        ]


SECTIONS = {section.__name__: section for section in (norms, full_order, pid, large)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--plants", type=Path, help="a folder of COMPleib plants, for large")
    options = parser.parse_args()
    if options.plants is None and "large" in options.sections:
        parser.error("large needs --plants")
    cb.mixsyn(control.tf(1, [1, 1]), 1, 1, structure=cb.P())  # the imports are not timed
    with threadpool_limits(1):
        for name in options.sections:
            rows = SECTIONS[name](options.plants)
            table(f"benchmark_{name}", next(rows), rows)
