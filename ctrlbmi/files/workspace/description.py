"""What a file says of one model, and the system and the plant that follow from it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ctrlbmi.models.blocks import count
from ctrlbmi.models.diagrams.closing import read_network
from ctrlbmi.models.diagrams.leaves import Linear, leaf_of
from ctrlbmi.models.diagrams.network import Network, connected, eye
from ctrlbmi.models.diagrams.reading import delay_bank, with_delays
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.plant import Plant, made_from
from ctrlbmi.models.realization import DelaySystem, matrices_of
from ctrlbmi.models.system import System
from ctrlbmi.proofs.given import Transfer, is_rounded
from ctrlbmi.runtime.arguments import integer
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

LARGEST_DELAYED = 1000  # states and signals of a model with delays
LABELS = ("inputs", "outputs", "states")


@dataclass
class Description:
    """A model's numbers. `dt` is None if the file does not state the time base.

    `delays` are in units of time, each for every entry of the transfer matrix, and add up. The
    `internal` ones lead from the last outputs of `source` to its last inputs. `split` is nmeas and
    ncon, where the blocks settle them, and `suggested` where the file merely has them.
    """

    source: System | Transfer
    dt: float | None
    E: Array | None = None
    delays: list[Array] = field(default_factory=list)
    internal: Array = field(default_factory=lambda: np.zeros(0))
    labels: dict[str, list[str]] = field(default_factory=dict)
    split: tuple[int, int] | None = None
    suggested: tuple[int, int] | None = None
    notes: list[str] = field(default_factory=list)


def realized(model: Description) -> DelaySystem:
    """The system, with the user's own numbers for the checker."""
    dt, source = model.dt or 0, model.source
    if isinstance(source, Transfer):
        try:
            leaf = leaf_of(source, dt)
        except np.linalg.LinAlgError:
            raise InputError("the transfer function's coefficients overflow; rescale it") from None
        if not (isinstance(leaf, Linear) and leaf.system and leaf.given):
            raise InputError("the transfer function is improper; add fast poles until it is proper")
        system, given = leaf.system, leaf.given
    elif model.E is None:
        system, given = source, matrices_of(source)
    else:
        from ctrlbmi.models.descriptor import explicit

        system, given = explicit(model.E, source)
        if is_rounded(given):
            model.notes.append(
                "E is large, or singular only to within rounding, so it was eliminated in "
                "floating point, and results are checked on the rounded matrices"
            )
    system = replace(system, dt=dt)
    delays, k = [times for times in model.delays if times.any()], len(model.internal)
    if not (delays or k):
        return DelaySystem(system, (0.0,) * system.order, given)
    if system.order + sum(system.D.shape) > LARGEST_DELAYED:
        raise InputError(
            f"with delays, over {LARGEST_DELAYED} states and signals are too large; "
            "reduce the model first"
        )
    network = Network.of(Linear(source if model.E is None else system, system, given), dt)
    if k:
        p, m = (size - k for size in system.D.shape)
        inner = np.zeros((m + 2 * k, p + 2 * k), int)
        inner[m : m + k, p + k :] = inner[m + k :, p : p + k] = eye(k)
        parts = [network, replace(delay_bank(model.internal), dt=dt)]
        network = connected(parts, inner, eye(m + 2 * k, m), eye(p, p + 2 * k))
    for times in delays:
        network = with_delays(network, times)
    return read_network(network, "the model", dt)


def plant_of(model: Description, nmeas: int | None, ncon: int | None) -> Plant:
    """The plant. With no split from anywhere, every signal goes to the controller."""
    system, delays, given = realized(model)
    if not system.D.size:
        raise InputError(f"the model has no {'input' if len(system.D) else 'output'}")
    if model.split:
        for name, stated, own in zip(("nmeas", "ncon"), (nmeas, ncon), model.split, strict=True):
            if stated not in (None, own):
                raise InputError(f"{name} is {stated}, but the blocks have {name} = {own}")
    if known := model.split or model.suggested:
        nmeas, ncon = (known[k] if x is None else x for k, x in enumerate((nmeas, ncon)))
    if (nmeas is None) != (ncon is None):
        raise InputError("give both nmeas and ncon, or neither")
    outputs, inputs = system.D.shape
    nmeas, ncon = (outputs, inputs) if nmeas is None or ncon is None else (nmeas, ncon)
    if integer("nmeas", nmeas, 1) > outputs:
        raise InputError(f"nmeas is {nmeas}, but the system has {count(outputs, 'output')}")
    if integer("ncon", ncon, 1) > inputs:
        raise InputError(f"ncon is {ncon}, but the system has {count(inputs, 'input')}")
    sizes = {
        "inputs": {"w": inputs - ncon, "u": ncon},
        "outputs": {"z": outputs - nmeas, "y": nmeas},
        "states": {"x": system.order},
    }
    if getattr(model.source, "order", None) != system.order:
        model.labels.pop("states", None)
    labels = {x: _names(x, names, sizes[x], model.notes) for x, names in model.labels.items()}
    blocks = GeneralizedPlant(system, nmeas, ncon).blocks
    return made_from(given, Plant(**blocks, dt=system.dt, **labels), delays)  # type: ignore[arg-type]


def _names(kind: str, names: list[str], sizes: dict[str, int], notes: list[str]) -> list[str]:
    """A default in place of each name that is empty, and a number after one that repeats."""
    defaults = [f"{letter}[{k}]" for letter, size in sizes.items() for k in range(size)]
    if len(names) != len(defaults):
        if any(names):
            notes.append(
                f"the names of the {kind} were passed over: there are {len(names)}, "
                f"for {count(len(defaults), kind[:-1])}"
            )
        return defaults
    found: dict[str, None] = {}
    taken = set(names)
    for k, (name, default) in enumerate(zip(names, defaults, strict=True)):
        new = name
        if not name or name in found:
            new = f"{name}_{k + 1}" if name else default
            while new in taken or new in found:
                new += "_"
        found[new] = None
    return list(found)


def delay_times(name: str, delay: Array, shape: tuple[int, int], dt: float | None) -> Array:
    """A delay for each entry, from MATLAB's InputDelay, OutputDelay or IODelay.

    In a sampled model, whole numbers count samples, as they do there.
    """
    kind = name.lower()
    p, m = shape
    own = (1, m) if "input" in kind else (p, 1) if "output" in kind else shape
    if delay.size != 1 and (delay.size != own[0] * own[1] or (min(own) > 1 and delay.shape != own)):
        raise InputError(
            f"{name} has {count(delay.size, 'number')}, but the system has "
            f"{count(p, 'output')} and {count(m, 'input')}"
        )
    if np.any(delay < 0):
        raise InputError(f"{name} is negative")
    in_samples = dt and np.array_equal(delay, np.round(delay))
    times = delay * float(dt or 1) if in_samples else delay
    return np.broadcast_to(times.reshape(own if times.size > 1 else (1, 1)), shape)
