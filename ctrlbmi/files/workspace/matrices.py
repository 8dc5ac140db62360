"""A model whose matrices are separate variables, with the delays and names beside them."""

import re
from typing import Any

import numpy as np

from ctrlbmi.files.formats.stored import Contents, Stored, check_entries, shape_of
from ctrlbmi.files.workspace.description import Description, delay_times
from ctrlbmi.files.workspace.layouts import (
    CONTINUOUS,
    CORNERS,
    LARGEST_COMPARED,
    MASSES,
    SAMPLED,
    SIDES,
    Layout,
)
from ctrlbmi.files.workspace.variables import (
    is_array,
    is_text,
    is_zero,
    key,
    matrix_or_none,
    named,
    number_or_none,
    read_matrix,
    side_of,
    size_of,
    words_or_none,
)
from ctrlbmi.models.blocks import PLANT, check_size, fit_system
from ctrlbmi.models.plant import Plant, generalized_plant
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

DELAYS = ("iodelay", "iodelaymatrix", "inputdelay", "inputdelays", "outputdelay", "outputdelays")
DELAY_LIKE = re.compile(
    r".*(delay|deadtime|latency|totzeit|retard).*|tau|taud|td|tdead|lag|timelag"
)
STATE_DELAYS = ("ad", "ah", "atau", "adelay")
COUNTS = ("nmeas", "ncon", "ncont")
NAMES = {
    f"{x}s": (f"{x}s", f"{x}name", f"{x}names", f"{x}labels") for x in ("input", "output", "state")
}


def describe_matrices(scope: Contents, layout: Layout) -> Description:
    """The matrices, with no time base yet. With no C, the states are measured."""
    if layout.problem:
        raise InputError(layout.problem)
    _check_sizes(scope, layout.roles)
    matrices = {role: read_matrix(name, scope[name]) for role, name in layout.roles.items()}
    if set(matrices) == {"D"}:
        matrices["D"] = np.atleast_2d(matrices["D"])
    E, notes, split = matrices.pop("E", None), list(layout.notes), None
    if set(matrices) & {*SIDES, *CORNERS}:
        if plant := _from_blocks(matrices, notes):
            system, split = generalized_plant(plant).system, (plant.nmeas, plant.ncon)
    elif "B" not in matrices and layout.order is None:
        fit_system(matrices, 0)
        raise InputError(f"it has {layout.roles['A']}, but no B or B2")
    if split is None:
        system = fit_system(matrices, 0)
    model = Description(system, None, split=split, notes=notes)
    if E is not None:
        if E.size != system.A.size:
            raise InputError(f"{layout.roles['E']} must be of the size of {layout.roles['A']}")
        E = E.reshape(system.A.shape)
        model.E = None if np.array_equal(E, np.eye(len(E))) else E
    if is_state_feedback(scope, layout):
        model.source = System(system.A, system.B, np.eye(system.order), np.zeros(system.B.shape))
        if names := [x for x in scope if _is_like_c(x, scope[x], system.order)]:
            notes.append(
                f"with no C, all states were taken as measured, and {', '.join(names)} passed over"
            )
    return model


def is_state_feedback(scope: Contents, layout: Layout) -> bool:
    """Whether a model has no outputs of its own."""
    outputs = [name for role, name in layout.roles.items() if role[0] == "C"]
    return bool(layout.order) and all(size_of(scope[name]) == 0 for name in outputs)


def add_surroundings(
    model: Description, scopes: list[Contents], shape: tuple[int, int], layout: Layout
) -> None:
    """Read the delays and names in the model's own scope, and name what may belong to it."""
    scope = scopes[0]
    delays = [
        x for k in DELAYS for x in named(scope, [k]) if not (is_zero(scope[x]) or is_text(scope[x]))
    ]
    if layout.tag and "A" in scope and delays:  # they are more likely those of A
        if layout.tag not in SAMPLED + CONTINUOUS:
            delays = []
        elif model.dt:
            model.notes.append(f"{', '.join(delays)} was read as samples, if it is a whole number")
    for name in delays:
        model.delays.append(delay_times(name, read_matrix(name, scope[name]), shape, model.dt))
    note_delays(model, scopes, delays)
    _note_squares(model, scopes, layout)
    for label, keys in NAMES.items():
        found = (words_or_none(x) for name, x in scope.items() if key(name) in keys)
        if names := next(filter(None, found), None):
            model.labels[label] = names


def note_delays(model: Description, scopes: list[Contents], read: list[str]) -> None:
    """Name the variables that may be a delay of a model that has none."""
    names = [
        name
        for scope in scopes
        for name, x in scope.items()
        if DELAY_LIKE.fullmatch(key(name))
        and not (scope is scopes[0] and name in read)
        and _may_be_a_delay(name, x)
    ]
    if names:
        model.notes.append(
            f"{', '.join(dict.fromkeys(names))} may be a delay, and was passed over; a delay is "
            "read from InputDelay, OutputDelay or IODelay beside the matrices"
        )


def _may_be_a_delay(name: str, variable: Any) -> bool:
    if isinstance(variable, dict):
        return any(is_array(x) and _may_be_a_delay(name, x) for x in variable.values())
    if not is_array(variable) or is_text(variable) or is_zero(variable):
        return False
    return size_of(variable) == 1 or (len(key(name)) > 3 and (size_of(variable) or 0) <= 100)


def _note_squares(model: Description, scopes: list[Contents], layout: Layout) -> None:
    """Name the matrices of the size of A that may be its mass, or its term in a delayed state."""
    n, lead = layout.order or 0, layout.roles.get("A", "")
    for scope in scopes if lead and n > 1 else ():
        for name, x in scope.items():
            words = set(re.split(r"[\W_]+", name.lower())) | {key(name).replace(layout.tag, "", 1)}
            is_mass = model.E is None and not words.isdisjoint({"e", *MASSES})
            is_late = key(name) in STATE_DELAYS and not named(scope, ["b" + key(name)[1:]])
            is_told = name in layout.roles.values() or any(name in x.split() for x in model.notes)
            if (is_mass or is_late) and is_array(x) and not is_told and _may_be_square(name, x, n):
                use = (
                    "E dx = A x + B u is meant, name it E"
                    if is_mass
                    else "it acts on a delayed state, use cb.delay"
                )
                model.notes.append(f"{name} was passed over; if {use}")


def _may_be_square(name: str, variable: Any, n: int) -> bool:
    """Whether it is of that side and no identity, or is in a file that cannot be read."""
    if shape_of(variable) is None:
        return isinstance(variable, Stored) and variable.is_numeric and not name.islower()
    value = matrix_or_none(variable) if side_of(variable) == n <= LARGEST_COMPARED else None
    return side_of(variable) == n and (value is None or not np.array_equal(value, np.eye(n)))


def add_split(
    model: Description, scopes: list[Contents], shape: tuple[int, int], is_loose: bool
) -> None:
    """Read nmeas and ncon. With `is_loose`, ones that do not fit belong to another model."""
    found: dict[str, Any] = {}
    for scope in scopes[::-1]:
        for name in named(scope, COUNTS):
            value = number_or_none(scope[name])
            whole = value if value is None or value % 1 else int(value)
            found[key(name).removesuffix("t")] = whole
    pair = found.get("nmeas"), found.get("ncon")
    if model.split:
        is_fit = all(x in (None, own) for x, own in zip(pair, model.split, strict=True))
    else:
        is_fit = all(x in range(1, most + 1) for x, most in zip(pair, shape, strict=True))
    stated = " and ".join(f"{name} is {value}" for name, value in found.items())
    if not found or model.suggested:
        return
    if is_loose and not is_fit:
        model.notes.append(f"{stated}, which was passed over: that does not split the model")
    elif not model.split:
        model.suggested = pair  # type: ignore[assignment]
    elif not is_fit:
        raise InputError(f"{stated}, but the blocks have (nmeas, ncon) = {model.split}")


def _is_like_c(name: str, variable: Any, n: int) -> bool:
    shape = shape_of(variable) if name[:1] == "C" or name == "H" else None
    return bool(shape and shape[-1] == n and shape[0])


def _check_sizes(scope: Contents, roles: dict[str, str]) -> None:
    """From the shapes alone, counting the zero blocks that are filled in."""
    sizes = {role: size_of(scope[name]) or 0 for role, name in roles.items()}
    for name in roles.values():
        check_size(name, (shape_of(scope[name]) or ())[:2])
    n = round(sizes.get("A", 0) ** 0.5)
    inputs, outputs = (
        (sizes.get(f"{x}1", 0) + sizes.get(f"{x}2", sizes.get(x, 0))) // max(n, 1) for x in "BC"
    )
    check_entries(max((n + (outputs or n)) * (n + inputs), sum(sizes.get(x, 0) for x in PLANT)))
    extents = {"w": 0, "u": 0, "z": 0, "y": 0}
    for role in CORNERS:
        shape = shape_of(scope[roles[role]]) if role in roles else None
        for signal, size in zip(
            PLANT[role], shape if shape and len(shape) == 2 else (), strict=False
        ):
            extents[signal] = max(extents[signal], size)
    w, u, z, y = extents.values()
    check_entries((n + max(outputs, z + y)) * (n + max(inputs, w + u)))


def _from_blocks(matrices: dict[str, Array], notes: list[str]) -> Plant | None:
    """COMPleib's B and C are B2 and C2. Beside those, they must agree with the blocks.

    None if they do not, and A, B, C and D are a system without them.
    """
    blocks: dict[str, Any] = {name: value for name, value in matrices.items() if name in PLANT}
    for short, block in (("B", "B2"), ("C", "C2")):
        if short in matrices:
            blocks.setdefault(block, matrices[short])
    if "D" in matrices and "B2" not in matrices and "C2" not in matrices:
        blocks.setdefault("D22", matrices["D"])
    try:
        plant = Plant(**blocks)
        joined = generalized_plant(plant).system
        for short, block in (("B", "B2"), ("C", "C2"), ("D", "D22")):
            value, own = matrices.get(short, np.zeros(0)).ravel(), getattr(plant, block)
            if value.any() and not any(
                np.array_equal(value, each.ravel()) for each in (own, getattr(joined, short))
            ):
                raise InputError(
                    f"{short} is neither {block} nor the blocks joined, so it is unclear "
                    "which is meant; keep one"
                )
    except InputError as error:
        if not {"B", "C"} <= set(matrices) or set(matrices) & set(CORNERS):
            raise
        spare = ", ".join(role for role in SIDES if role in matrices)
        reason = str(error).partition(", so")[0]
        notes.append(f"{spare} were passed over, and A, B, C and D read, since {reason}")
        return None
    return plant
