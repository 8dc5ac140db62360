"""Mixed-sensitivity design, and its weights."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from ctrlbmi.analysis.poles import describe_modes, distance_inside, is_stable
from ctrlbmi.plants.balancing import balance
from ctrlbmi.plants.blocks import count
from ctrlbmi.plants.plant import Plant, made_from
from ctrlbmi.plants.realization import (
    as_system,
    distinct,
    read_system,
    shared_time_base,
    signal_names,
)
from ctrlbmi.plants.system import (
    System,
    bilinear,
    describe_time_base,
    same_time_base,
    sampling_period,
)
from ctrlbmi.proofs.given import Given, MixedSensitivity
from ctrlbmi.runtime.arguments import known_keywords, number
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.routes import synthesize

if TYPE_CHECKING:
    import control


@known_keywords
def mixsyn(
    G: Any,
    w1: Any = None,
    w2: Any = None,
    w3: Any = None,
    *,
    order: int | None = None,
    mask: Any = None,
    bounds: Any = None,
    structure: Any = None,
    decay: float = 0.0,
    damping: float = 0.0,
    max_pole: float | None = None,
    limits: Any = (),
    inputs: Any = None,
    outputs: Any = None,
    method: str = "auto",
    tol: float = 0.003,
    digits: int | None = None,
    abs_gap: float | None = None,
    rel_gap: float | None = None,
    initial: Any = None,
    starts: int | None = None,
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Design:
    """Find a controller that minimizes the H-infinity norm of ``[w1 S; w2 K S; w3 T]``.

    The controller acts on the error, u = K (r - G u), so the loop is
    ``control.feedback(G * K, 1)``. The keywords and errors are those of `hinfsyn`; for `limits`
    and `outputs`, the weighted signals are named "z1", "z2" and "z3".

    Parameters
    ----------
    G : system, or a list of them
    w1, w2, w3 : number, matrix or system, optional
        Stable weights on the error, the control and the output. A number or a SISO system
        weights every channel alike.

    Returns
    -------
    Design

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> G = control.tf(1, [1, 2, 1])
    >>> design = cb.mixsyn(G, cb.makeweight(100, 0.5, 0.5), 0.1, structure=cb.PI())
    >>> design.value < 1, sorted(design.parameters)
    (True, ['ki', 'kp'])
    """
    given = dict(locals())
    if w1 is None and w2 is None and w3 is None:
        raise InputError("mixsyn needs at least one of the weights w1, w2 and w3")
    several = isinstance(G, list) or (isinstance(G, tuple) and all(hasattr(g, "dt") for g in G))
    models = list(G) if several else [G]
    if not models:
        raise InputError("the list of plants is empty")
    dt = shared_time_base(*models, w1, w2, w3)
    first = as_system(models[0], "G", dt=dt)
    sizes = (*first.D.shape, len(first.D))
    weights, exact = zip(
        *(_weight(f"w{k + 1}", w, sizes[k], first.dt) for k, w in enumerate((w1, w2, w3))),
        strict=True,
    )
    plants = []
    for model in models:
        G, own = read_system(model, "G", dt=dt)
        if G.D.shape != first.D.shape:
            raise InputError("every G in the list must have the same numbers of inputs and outputs")
        controls = signal_names(model, "input", tuple(f"u[{i}]" for i in range(sizes[1])))
        plants.append(
            made_from(MixedSensitivity(own, *exact), _weighted_plant(G, weights, controls))
        )
    return replace(synthesize("hinf", given | {"plant": plants}), _weights=weights)


@known_keywords
def makeweight(
    low_gain: float, crossover: float, high_gain: float, dt: float = 0
) -> "control.StateSpace":
    """Return the first-order weight with these gains at both ends, and a gain of one between.

    Parameters
    ----------
    low_gain, high_gain : float
        The gains at zero and at the highest frequency. One is above 1, and the other below.
    crossover : float
        The frequency of unit gain, in radians per unit of time.
    dt : float
        The sampling period, for a discrete weight.

    Returns
    -------
    control.StateSpace

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> w = cb.makeweight(100, 2, 0.5)
    >>> [round(float(abs(w(s))), 6) for s in (0, 2j, 1e9j)]
    [100.0, 1.0, 0.5]
    """
    low, high = number("low_gain", low_gain, least=0), number("high_gain", high_gain, least=0)
    crossover, dt = number("crossover", crossover, above=0), sampling_period(dt)
    if (low - 1) * (high - 1) >= 0:
        raise InputError(
            f"one of low_gain and high_gain must be above 1 and the other below, not {low:g} and "
            f"{high:g}; scale the weight afterwards"
        )
    if crossover * dt >= np.pi:
        raise InputError(f"crossover must be below the Nyquist frequency {np.pi / dt:g}")
    pole = (np.tan(crossover * dt / 2) if dt else crossover) * np.sqrt((high**2 - 1) / (1 - low**2))
    weight = System.from_matrix(np.array([[-pole, 1], [pole * (low - high), high]]), 1, 0)
    return (bilinear(weight, 1, -1, 1, 1, dt) if dt else weight).to_control()


def _weight(name: str, value: Any, size: int, dt: float) -> tuple[System | None, Given | None]:
    if value is None:
        return None, None
    is_vector = isinstance(value, list | np.ndarray) and np.ndim(value) == 1
    weight, given = read_system(np.diag(value) if is_vector else value, name, gains=True, dt=dt)
    if weight.order and not same_time_base(weight.dt, dt):
        raise InputError(
            f"{name} is {describe_time_base(weight.dt)}, but G is {describe_time_base(dt)}"
        )
    poles = np.linalg.eigvals(weight.A).astype(complex)
    if not is_stable(balance(weight), poles):
        inside = distance_inside(poles, dt)
        moved = "1 / (z - 1) as 1 / (z - 0.9999)" if dt else "1 / s as 1 / (s + 1e-4)"
        raise InputError(
            f"{name} has {describe_modes(poles[inside <= max(inside.min(), 1e-9)], dt)}, and no "
            f"controller can move a weight's poles; move them just inside the stable region, "
            f"far below the bandwidth, for instance by writing {moved}, or use makeweight"
        )
    if weight.D.shape == (1, 1):
        A, B, C, D = (np.kron(np.eye(size), getattr(weight, name)) for name in "ABCD")
        return System(A, B, C, D, dt), given
    if weight.D.shape[1] != size:
        raise InputError(
            f"{name} has {count(weight.D.shape[1], 'input')}, but weights {count(size, 'signal')}"
        )
    return replace(weight, dt=dt), given


def _weighted_plant(
    G: System, weights: tuple[System | None, ...], controls: tuple[str, ...]
) -> Plant:
    """The plant from (r, u) to the weighted (e, u, G u) and the error e = r - G u."""
    (p, m), n = G.D.shape, G.order
    output = np.hstack([G.C, np.zeros((p, p)), G.D])  # each signal as a row on (x, r, u)
    error, control = np.eye(p, n + p + m, n) - output, np.eye(m, n + p + m, n + p)
    used = [
        (k, w, signal)
        for k, (w, signal) in enumerate(zip(weights, (error, control, output), strict=True), 1)
        if w
    ]
    into = np.vstack(
        [np.hstack([G.A, np.zeros((n, p)), G.B]), *(w.B @ signal for _, w, signal in used)]
    )
    out = np.vstack([*(w.D @ signal for _, w, signal in used), error])
    own_A = block_diag(np.zeros((n, 0)), *(w.A for _, w, _ in used))
    own_C = block_diag(*(w.C for _, w, _ in used), np.zeros((p, 0)))
    names = [f"z{k}[{i}]" for k, w, _ in used for i in range(len(w.D))]
    references = tuple(f"r[{i}]" for i in range(p))
    return Plant(
        A=np.hstack([into[:, :n], own_A]),
        B1=into[:, n : n + p],
        B2=into[:, n + p :],
        C1=np.hstack([out[:-p, :n], own_C[:-p]]),
        C2=np.hstack([out[-p:, :n], own_C[-p:]]),
        D11=out[:-p, n : n + p],
        D12=out[:-p, n + p :],
        D21=out[-p:, n : n + p],
        D22=out[-p:, n + p :],
        dt=G.dt,
        inputs=distinct([*[None] * p, *controls], references + controls),
        outputs=[*names, *(f"e[{i}]" for i in range(p))],
    )
