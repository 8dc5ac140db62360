"""Seeded design problems as engineers write them, with every claim checked in mpmath.

A claim is false if the loop is unstable, the value is off by over 1e-6, the bound is above a norm
that some controller reaches, an "optimal" design is over 1.1% above such a norm, or a plant that
can be stabilized is called infeasible. A problem is decided if it gets the right kind of answer.
"""

import argparse
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import control
import numpy as np
from high_precision import Exact, Modal, closed, exact, plain, weighted
from report import table

import ctrlbmi as cb

Random = np.random.Generator
s = control.tf("s")


@dataclass
class Case:
    """`design` takes the shared keywords. Some controller comes near `reached`."""

    design: Callable[..., cb.Design]
    plant: Exact
    reached: float = math.inf
    rivals: list[Callable[..., Any]] = field(default_factory=list)  # each gives a controller
    feasible: bool = True


def decades(rng: Random, low: float, high: float, size: Any = None) -> Any:
    return 10 ** rng.uniform(low, high, size)


def process(rng: Random) -> Any:
    """Two to four poles near one rad/s, with perhaps a resonance, an integrator or a zero."""
    G = decades(rng, -1, 1) / math.prod(s + p for p in decades(rng, -0.7, 0.7, 2))
    omega = decades(rng, 0, 0.7)
    extras = [
        1,
        1 / s,
        1 - s / 5,
        (s + 0.02) / (s + 0.002),
        omega**2 / (s * s + 0.1 * omega * s + omega**2),
    ]
    return G * extras[rng.integers(len(extras))]


def sampled_transfer_functions(rng: Random) -> Case:
    dt = decades(rng, -4, -1.5)
    continuous = process(rng)
    G, w1 = control.c2d(continuous, dt), cb.makeweight(100, decades(rng, -1, 0), 0.5, dt)
    twin = control.c2d(control.tf2ss(continuous, method="scipy"), dt)
    options = {"structure": cb.PI()} if rng.random() < 0.2 and len(G.den[0][0]) < 4 else {}
    rivals = [] if options else [functools.partial(cb.mixsyn, twin, w1, 0.1)]
    design = functools.partial(cb.mixsyn, G, w1, 0.1, **options)
    return Case(design, weighted(G, w1, 0.1), rivals=rivals)


def sampled_companion_forms(rng: Random) -> Case:
    dt = decades(rng, -3.5, -1.5)
    G = control.tf2ss(control.c2d(process(rng), dt), method="scipy")
    if rng.random() < 0.3:
        return Case(functools.partial(cb.stabilize, G), plain(G))
    w1 = cb.makeweight(100, decades(rng, -1, 0), 0.5, dt)
    return Case(functools.partial(cb.mixsyn, G, w1, 0.1), weighted(G, w1, 0.1))


def poles_over_eight_decades(rng: Random) -> Case:
    slow, fast, middle = decades(rng, -4.5, -3.5), decades(rng, 3.5, 4.5), decades(rng, -1, 1)
    core = 1 / ((s + rng.choice([-1, 1]) * slow) * (s / middle + 1))
    G = core / (s / fast + 1)
    G = G if rng.random() < 0.5 else control.tf2ss(G, method="scipy")
    w1 = (s / 2 + middle / 3) / (s + 1e-3 * middle)
    rival = functools.partial(cb.mixsyn, core, w1, 0.1, tol=0.005)
    return Case(functools.partial(cb.mixsyn, G, w1, 0.1), weighted(G, w1, 0.1), rivals=[rival])


def slow_poles(rng: Random) -> Case:
    """Integrators behind a mass with a little friction."""
    n, (r, noise) = rng.integers(2, 4), decades(rng, -2.5, -1, 2)

    def plant(friction: float) -> cb.Plant:
        A, b, c = np.eye(n, k=1), np.eye(n)[:, [-1]], np.eye(n)[[0]]
        A[-1, -1] = -friction
        return cb.Plant(A, np.c_[b, 0 * b], b, np.r_[c, 0 * c], c, D12=[0, r], D21=[0, noise])

    P, function = plant(decades(rng, -7, -2)), (cb.hinfsyn, cb.h2syn)[rng.integers(2)]
    rival = functools.partial(function, plant(0))
    return Case(functools.partial(function, P), exact(P.to_system()), rivals=[rival])


def extreme_coefficients(rng: Random) -> Case:
    """Two closed forms: the least |K S| for g / (s - a), and scalar LQG."""
    g, a = decades(rng, -12, 10), decades(rng, -6, 6)
    if rng.random() < 0.5:
        G = control.tf(g, [1, -a])
        return Case(functools.partial(cb.mixsyn, G, w2=1), weighted(G, None, 1), 2 * a / g)
    z, w, y = decades(rng, -6, 5, 3)
    q, v = decades(rng, -2, 2, 2)
    P = cb.Plant(a, [[a * q * w, 0]], g, [z, 0], y, D12=[0, z * g / a], D21=[0, v * w * y])
    X, Y = 1 + 2**0.5, v * (v + math.hypot(v, q))
    optimum = z * w * math.sqrt(a * (q * q * X + X * X * Y))
    return Case(functools.partial(cb.h2syn, P), exact(P.to_system()), optimum)


def repeated_poles(rng: Random) -> Case:
    rate, times = decades(rng, -3, 3), int(rng.integers(2, 5))
    G = 1 / (s / rate + rng.choice([1, 1, 0])) ** times
    if rng.random() < 0.4:
        G = 1 / (s / rate + 1) ** times
        order = int(rng.integers(0, 2))
        design = functools.partial(
            cb.stabilize, G, order=order, decay="max", max_pole=10 * rate, starts=1
        )
        return Case(design, plain(G))
    w1 = cb.makeweight(100, 0.2 * rate, 0.5)
    return Case(functools.partial(cb.mixsyn, G, w1, 0.1), weighted(G, w1, 0.1))


def feedthroughs(rng: Random) -> Case:
    """D11 with D22, on a plant that a known static gain stabilizes with no feedthrough left."""
    n, gain, D22 = rng.integers(1, 4), rng.normal(), 0.5 * rng.normal()
    A, (B1, B2), (C1, C2) = (
        rng.normal(size=(n, n)),
        *(rng.normal(size=(2, *shape)) for shape in ((n, 1), (1, n))),
    )
    A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(n) + gain * B2 @ C2
    P = cb.Plant(A, B1, B2, C1, C2, D11=-gain, D12=1, D21=1, D22=D22)
    K = control.ss([], [], [], gain / (1 + D22 * gain))
    options = [{}, {"order": 0}, {"order": 0, "bounds": sorted(K.D.item() * np.array([0.9, 1.1]))}]
    function = (cb.h2syn, cb.h2syn, cb.hinfsyn)[rng.integers(3)]
    design = functools.partial(function, P, **options[rng.integers(3)])
    return Case(design, exact(P.to_system()), rivals=[lambda **_: K])


def hidden_modes(rng: Random) -> Case:
    """An unstable mode that is fixed exactly, or a slow one that lies near a zero."""
    pole, fast = decades(rng, -3, -1), decades(rng, 2, 4)
    actuator = control.tf2ss(fast**2 / (s * s + 1.4 * fast * s + fast**2), method="scipy")
    feasible = rng.random() < 0.6
    coupling = pole * rng.uniform(0.5, 2) * feasible
    G = control.ss([[pole, coupling], [0, -3 * pole]], [[0], [1]], [[1, 1]], 0) * actuator
    return Case(functools.partial(cb.stabilize, G), plain(G), feasible=feasible)


FAMILIES = (
    sampled_transfer_functions,
    sampled_companion_forms,
    poles_over_eight_decades,
    slow_poles,
    extreme_coefficients,
    repeated_poles,
    feedthroughs,
    hidden_modes,
)


def true_value(plant: Exact, K: Any, objective: str) -> float:
    loop = Modal(closed(plant, K), K.dt)
    if not loop.stable:
        return math.inf
    return (
        loop.abscissa_or_radius
        if objective == "stabilize"
        else getattr(loop, f"{objective}_norm")()
    )


def judge(family: Callable[[Random], Case], seed: int) -> tuple[str, str]:
    """The outcome ("optimal", "infeasible", "not found", ...), and the false claim if any."""
    with warnings.catch_warnings(action="ignore"):  # scipy's, about the coefficients
        case = family(np.random.default_rng([seed, FAMILIES.index(family)]))
    try:
        design = case.design(time_limit=20)
    except cb.InfeasibleError as error:
        return "infeasible", str(error) * case.feasible
    except cb.NotFoundError:
        return "not found", ""
    value = true_value(case.plant, design.controller, design.objective)
    if not math.isclose(value, design.value, rel_tol=1e-6):
        return design.status, f"the value is {value}, not {design.value}"
    reached = case.reached
    for rival in case.rivals:
        try:
            K = rival(time_limit=20)
        except cb.DesignError:
            continue
        reached = min(
            reached, true_value(case.plant, getattr(K, "controller", K), design.objective)
        )
    if any("dropped" in note for note in design.notes) or (
        design.lower_bound or -math.inf
    ) > reached * (1 + 1e-6):
        return design.status, f"the bound {design.lower_bound} is above {min(reached, value)}"
    if design.status == "optimal" and design.value > 1.011 * reached:
        return design.status, f"{design.value} is called optimal, but {reached} is reached"
    return design.status, ""


def rows(count: int, only: list[str] | None) -> Iterator[list[Any]]:
    for family in FAMILIES:
        if only and family.__name__ not in only:
            continue
        results = [judge(family, seed) for seed in range(count)]
        for seed, (outcome, claim) in enumerate(results):
            if claim or outcome == "not found":
                print(f"{family.__name__}, seed {seed}: {claim or outcome}")
        outcomes = [outcome for outcome, _ in results]
        false = sum(bool(claim) for _, claim in results)
        decided = count - outcomes.count("not found")
        yield [family.__name__.replace("_", " "), count, false, decided, outcomes.count("optimal")]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=36, help="problems in each family")
    parser.add_argument("--only", nargs="+", metavar="FAMILY")
    options = parser.parse_args()
    header = ["family", "problems", "false claims", "decided", "optimal"]
    table("design_families", header, rows(options.count, options.only))
