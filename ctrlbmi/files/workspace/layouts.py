"""Which variables are the matrices of a model, from their names and shapes."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ctrlbmi.files.formats.stored import Contents, shape_of
from ctrlbmi.files.workspace.variables import (
    is_array,
    is_text,
    is_zero,
    key,
    matrix_or_none,
    named,
    side_of,
    size_of,
)
from ctrlbmi.models.blocks import PLANT

SIDES = ("B1", "B2", "C1", "C2")
CORNERS = ("D11", "D12", "D21", "D22")
ROLES = (*PLANT, "B", "C", "D", "E")
BY_SIGNAL = dict(
    zip(("Bw", "Bu", "Cz", "Cy", "Dzw", "Dzu", "Dyw", "Dyu"), SIDES + CORNERS, strict=True)
)
SAMPLED = ("d", "z", "dt", "dis", "disc", "discr", "discrete", "zoh", "sampled")
CONTINUOUS = ("c", "ct", "cont", "continuous")
BLOCK_LIKE = re.compile(r"[bcd]\d\d?|b[wd]|cz|d[zy][wu]")
MASSES = ("m", "mass", "massmatrix")
MODULUS = 1e9  # a scalar E from here up is taken for Young's
LARGEST_COMPARED = 300  # states of a model that is read only to compare it with another


class Layout(NamedTuple):
    """The variable in each role. `tag` is what all their names add, as the d of Ad and Bd."""

    roles: dict[str, str]
    order: int | None  # None if A and B do not fit together
    tag: str = ""
    notes: tuple[str, ...] = ()
    problem: str = ""


def layouts(scope: Contents) -> Iterator[Layout]:
    """Every set of variables that may be a model's matrices."""
    for lead in named(scope, ["a"]):
        if lead.strip() in ("A", "a") or not {"A", "a"} & set(scope):
            yield _plain(scope, lead)
    for name, variable in scope.items():
        if is_array(variable) and key(name) != "a" and (layout := _tagged(scope, name)):
            yield layout


def _fits(role: str, variable: Any, n: int) -> bool:
    """Whether a variable could be a B or a C."""
    shape = shape_of(variable)
    if shape is None or len(shape) > 2:
        return False
    if len(shape) == 2 and math.prod(shape) > 1:
        return shape[role[0] == "C"] == n
    size = math.prod(shape)
    return size in (0, n) or n == 1 or (size == 1 and is_zero(variable))


def _signals(variable: Any, n: int) -> int:
    return (size_of(variable) or 0) // max(n, 1)


def _plain(scope: Contents, lead: str) -> Layout:
    """The blocks that go with A or a. A name in the other case must earn its place."""
    n, notes = side_of(scope[lead]), list[str]()
    own, other, problem = _spellings(scope, lead)
    if n is None:
        return Layout(other | own | {"A": lead}, None, problem=problem)
    roles, fitting = {"A": lead}, {}
    for role in ("B", "C", *SIDES):
        name = own.get(role) or other.get(role)
        if name and _fits(role, scope[name], n):
            fitting[role] = name
    has_corners = any(role in own for role in CORNERS[:3])
    for role in ("B", "C", *SIDES):
        name, short = own.get(role) or other.get(role), role[0]
        if name is None or (role != short and short in fitting and is_text(scope[name])):
            continue
        rival = f"{short}2" if role == short else short
        is_spare = rival in fitting and (rival in own or role not in own)
        if role != short and "B" in fitting and not has_corners:
            is_spare = is_spare or "B" in own
            if (side_of(scope.get(lead + name[1:])) or 0) > (n > 1):
                continue  # of another model, with its own A1
        if role in own:
            is_scalar = role == "C" and size_of(scope[name]) == 1
            is_unread = size_of(scope[name]) is None
            is_taken = role in fitting or is_unread or not (is_spare or is_scalar)
            is_taken = is_taken or (has_corners and role != short)
        else:
            is_vector = role != short and (size_of(scope[name]) or 0) > 1
            is_taken = role in fitting and (not is_spare or is_vector or rival not in own)
        if is_taken:
            roles[role] = name
        elif (role in own or role in fitting) and not is_zero(scope[name]):
            notes.append(f"{name} was passed over: it does not go with {lead} as its {role}")
    _add_feedthrough(scope, n, roles, own, other, notes)
    _add_mass(scope, n, roles, own, other, notes)
    notes += [
        f"{name} is not the name of a block, and was passed over"
        for name in scope
        if BLOCK_LIKE.fullmatch(key(name))
        and key(name).upper() not in ROLES
        and name not in roles.values()
        and name[0].isupper() == lead.isupper()
        and is_array(scope[name])
        and name.replace(name[0], lead, 1) not in scope
    ]
    is_whole = any(role in roles and role in fitting for role in ("B", "B2")) or n == 0
    return Layout(roles, n if is_whole else None, "", tuple(notes), problem)


def _spellings(scope: Contents, lead: str) -> tuple[dict[str, str], dict[str, str], str]:
    """The variable for each role in the case of `lead`, and in the other case."""
    cases: tuple[dict[str, list[str]], ...] = ({}, {})
    aliases = {key(role): role for role in ROLES}
    if not named(scope, ["b", "b2"]):
        aliases |= {key(name): role for name, role in BY_SIGNAL.items()}
    for name in named(scope, aliases):
        is_other = name.strip()[0].isupper() != lead.isupper()
        if not (is_other and lead.islower() and side_of(scope.get("A")) not in (None, 1)):
            cases[is_other].setdefault(aliases[key(name)], []).append(name)
    problem = ""
    for role, names in cases[0].items():
        names.sort(key=lambda name: name.upper() != role)
        if len(names) > 1 and names[0].upper() != role:
            problem = f"both {names[0]} and {names[1]} could be {role}; keep one"
    own, other = ({role: names[0] for role, names in case.items()} for case in cases)
    return own, other, problem


def _add_feedthrough(
    scope: Contents,
    n: int,
    roles: dict[str, str],
    own: dict[str, str],
    other: dict[str, str],
    notes: list[str],
) -> None:
    is_mixed = any(own.get(role) != name for role, name in roles.items() if role != "A")
    has_blocks = any(role in roles for role in SIDES)
    for role in (*CORNERS, "D"):
        if (name := own.get(role) or other.get(role)) is None:
            continue
        size, is_taken = size_of(scope[name]), role in own or is_mixed
        if role != "D":
            is_alone = role == "D22" and role in own and "D" not in own
            is_taken = (has_blocks and (is_taken or (size or 0) > 1)) or is_alone
        elif not has_blocks and n:
            entries = math.prod(_signals(scope.get(roles.get(x, "")), n) for x in "BC")
            is_taken = is_taken and entries > 0 and (size != 1 or entries == 1)
            is_taken = is_taken and (role in own or size == entries)
            if role not in own and size not in (1, entries):
                continue
        if is_taken:
            roles[role] = name
        elif not is_zero(scope[name]) and (role in own or role == "D" or has_blocks):
            notes.append(f"{name} was passed over, and {role} taken to be zero")


def _add_mass(
    scope: Contents,
    n: int,
    roles: dict[str, str],
    own: dict[str, str],
    other: dict[str, str],
    notes: list[str],
) -> None:
    """E, if it is a real matrix of the size of A. Eigenvalues and moduli have that name too."""
    for name in (own.get("E"), other.get("E"), *(named(scope, MASSES) if n > 1 else ())):
        if name is None or size_of(variable := scope[name]) == 0:
            continue
        is_own, is_square = name == own.get("E"), side_of(variable) == n
        if is_own and is_text(variable):
            continue
        if is_own and (size_of(variable) is None or (is_square and n > LARGEST_COMPARED)):
            roles["E"] = name
            continue
        value = matrix_or_none(variable) if is_square and n <= LARGEST_COMPARED else None
        if value is not None and np.array_equal(value.reshape(n, n), np.eye(n)):
            continue
        if is_own and value is not None and n == 1 and abs(value).max() >= MODULUS:
            notes.append(f"{name} was passed over, as a modulus; if E dx = A x + B u, divide by it")
        elif is_own and value is not None and value.any():
            roles["E"] = name
            notes += [f"{name} was read as in E dx = A x + B u"] * bool(
                n == 1 < abs(value).max() / 50
            )
        elif is_own and (name.isupper() or is_square):
            notes.append(
                f"{name} was passed over: in E dx = A x + B u, it would be real, nonzero "
                f"and {n} x {n}"
            )
        elif is_square and "E" not in roles:
            notes.append(f"{name} was passed over; if {name} dx = A x + B u is meant, name it E")


def _tagged(scope: Contents, lead: str) -> Layout | None:
    """A set such as Ad, Bd, Cd or plant_A, plant_B; or Phi and Gamma."""
    sets = [
        (
            {role: lead[:k] + case(role) + lead[k + 1 :] for role in "ABCDE"},
            lead[:k] + lead[k + 1 :],
        )
        for k, letter in enumerate(lead)
        for case in (str.upper, str.lower)
        if letter == case("a")
    ]
    if key(lead) == "phi":
        sets += [({"A": lead, "B": x}, "d") for x in named(scope, ["gamma", "gam", "gama"])]
    for names, tag in sets:
        roles = {role: name for role, name in names.items() if is_array(scope.get(name))}
        n = side_of(scope[lead]) if "B" in roles else None
        if not n or not _fits("B", scope[roles["B"]], n) or not _signals(scope[roles["B"]], n):
            continue
        notes, is_twin = [], key(tag) in SAMPLED + CONTINUOUS
        for role in "CD" * is_twin:  # Cd goes with Phi or A_d too
            if found := [
                x for x in named(scope, [key(role + tag)]) if x[0].isupper() == lead[0].isupper()
            ]:
                roles.setdefault(role, found[0])
        if "C" in roles and not _fits("C", scope[roles["C"]], n):
            notes.append(f"{roles.pop('C')} was passed over: it does not fit {lead}")
        is_shared = "C" not in roles and "C" in scope and _fits("C", scope["C"], n)
        if is_shared:
            roles["C"] = "C"
            notes += [] if is_twin else [f"C was taken to go with {lead}"]
        entries = math.prod(_signals(scope.get(roles.get(x, "")), n) for x in "BC")
        if (is_shared or is_twin) and "D" not in roles and size_of(scope.get("D")) == entries:
            roles["D"] = "D"
        elif "D" not in roles and size_of(scope.get("D")) == entries and not is_zero(scope["D"]):
            notes.append(f"D was passed over, and {lead} taken to have no feedthrough")
        if "D" in roles and size_of(scope[roles["D"]]) != entries:
            name = roles.pop("D")
            notes += [] if is_zero(scope[name]) else [f"{name} was passed over: it does not fit"]
        if (name := roles.pop("E", "E")) in scope and side_of(scope[name]) == n and name != "E":
            roles["E"] = name
        elif name in scope and (name != "E" or side_of(scope[name]) == n):
            notes.append(f"{name} was passed over")
        return Layout(roles, n, key(tag), tuple(notes))
    return None
