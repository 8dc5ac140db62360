"""Choosing one of a file's models, and telling the user of the others."""

import re
from dataclasses import replace

import numpy as np

from ctrlbmi.files.formats.stored import DEEPEST, Contents, Instance, shape_of
from ctrlbmi.files.workspace.candidates import MOST_OBJECTS, Candidate, Rank, candidates
from ctrlbmi.files.workspace.description import Description, realized
from ctrlbmi.files.workspace.layouts import LARGEST_COMPARED, Layout
from ctrlbmi.files.workspace.variables import key
from ctrlbmi.models.system import System, describe_time_base, same_time_base
from ctrlbmi.runtime.errors import InputError

CONTROLLER = re.compile(r"k|ak|c|ctrl|controller")
MOST_LISTED = 12


def chosen_plant(contents: Contents, name: str | None, dt: float | None) -> Description:
    """The model that `name` and `dt` leave, or that ranks above the rest."""
    found = _named(candidates(contents, gains=False), contents, name, "A")
    left = found if dt is None else [x for x in found if _may_have(x, dt, found)] or found
    rank = min(each.rank for each in left)
    best = [each for each in left if each.rank == rank]
    found = [x for x in found if x in left or _order(x) != _order(best[0])]  # without its twins
    return _described(best, found, dt, "--name")


def chosen_controller(contents: Contents, name: str | None, dt: float | None) -> Description:
    """As `chosen_plant`. The file may hold the plant too, so A, B and C have no precedence."""
    found = _named(candidates(contents, gains=True), contents, name, "A, D or K")
    whole = [x for x in found if not x.is_state_feedback]
    if not whole:
        raise InputError(f"it has {found[0].name} and its B, but no C, and no gain K")
    best = min(each.rank for each in whole)
    likely = [x for x in whole if x.rank <= max(best, Rank.OTHER)]
    likely = [x for x in likely if _is_named_controller(x, found)] or likely
    model = _described(likely, whole, dt, "")
    if _is_gain(likely[0]) and len(found) > 1 and dt is None:
        model.dt = None  # the file's period is another model's
    return model


def _is_gain(each: Candidate) -> bool:
    return isinstance(each.what, Layout) and set(each.what.roles) == {"D"}


def _is_named_controller(each: Candidate, found: list[Candidate]) -> bool:
    """A gain counts only if it can close the loop around the system beside it."""
    if not any(CONTROLLER.fullmatch(key(part)) for part in each.name.split(".")):
        return False
    beside = [x for x in found if x.scopes[0] is each.scopes[0] and x.rank <= Rank.PLAIN_SCALARS]
    systems = [x.numbers.source for x in beside if not _is_gain(x)] if _is_gain(each) else []
    if not systems or not isinstance(each.what, Layout):
        return True
    size = np.prod(shape_of(each.scopes[0][each.what.roles["D"]]) or ())
    return any(isinstance(system, System) and system.D.size == size for system in systems)


def _named(
    found: list[Candidate], contents: Contents, name: str | None, lead: str
) -> list[Candidate]:
    if not found:
        held = f"; it holds {_listed(list(contents))}" if contents else ""
        if _depth(contents) > DEEPEST:
            held = ", or it is nested too deeply"
        raise InputError(f"it has no matrix named {lead}, and no ss, tf or zpk object{held}")
    if name is None:
        return found
    if not isinstance(name, str):
        raise InputError(f"name must be a variable's name, not {type(name).__name__}")
    path = re.sub(r"[{(](\d+)[})]", r".\1", name)
    for matches in (
        [x for x in found if path in (x.name, f"{x.name}.A")],
        [x for x in found if x.name.startswith(f"{path}.")],
        [x for x in found if key(path) in (key(x.name), key(f"{x.name}.A"))],
    ):
        if matches:
            return matches
    raise InputError(f"it has no model named {name!r}; it holds {_listed([x.name for x in found])}")


def _depth(contents: Contents) -> int:
    level, depth = [contents], 0
    while level and depth <= DEEPEST:
        level = [x for scope in level for x in scope.values() if isinstance(x, dict)]
        depth += bool(level)
    return depth


def _order(each: Candidate) -> int | None:
    try:
        return getattr(each.numbers.source, "order", None) if each.is_small else None
    except InputError:
        return None


def _may_have(each: Candidate, dt: float, found: list[Candidate]) -> bool:
    """Whether a model may be the one meant by a time base."""
    if each.rank > Rank.OTHER:
        return False
    try:
        if len(found) == 1 or not each.is_small or not each.time_base.is_shown:
            return True
    except InputError:
        return True
    own = each.time_base.dt or 0
    return same_time_base(own, dt) if isinstance(each.what, Instance) else bool(own) == bool(dt)


def _described(
    best: list[Candidate], found: list[Candidate], dt: float | None, flag: str
) -> Description:
    """The one model that the `best` are, with a note on the others that were `found`."""
    best = sorted(best, key=lambda x: (x.is_state_feedback, getattr(x.what, "kind", "ss") != "ss"))
    first = best[0]
    structs = [x for x in best if len(x.scopes) > 1 and x.rank == Rank.PLAIN]
    if first.rank == Rank.BROKEN:
        first = max(best, key=lambda x: len(getattr(x.what, "roles", ())))
    elif structs[1:] or best[MOST_OBJECTS:] or not all(_is_within(x, first) for x in best[1:]):
        raise InputError(
            f"it holds several systems, in {_listed(list(map(_title, best[: MOST_LISTED + 1])))}; "
            f"choose one with {_how(first, flag)}"
        )
    model = first.described(dt)
    rest = [x for x in found if x not in best and _is_worth_naming(x, first)]
    others = [x for k, x in enumerate(rest) if k >= MOST_OBJECTS or not _is_within(x, first)]
    if others:
        model.notes.append(
            f"it holds {'two' if len(others) == 1 else 'several'} models: "
            f"{first.name} was read, and {_listed(list(map(_title, others[: MOST_LISTED + 1])))} "
            f"passed over; choose with {_how(others[0], flag)}"
        )
    return model


def _is_worth_naming(each: Candidate, first: Candidate) -> bool:
    if re.search(r"\.([2-9]|\d\d+)(\.|$)", each.name) and first.rank < each.rank:
        return False  # an array's first member stands for the rest
    if isinstance(each.what, Instance) or each.rank < Rank.UNLIKELY:
        return True
    if each.rank == Rank.BROKEN:  # a mistake in the plant, or an area and a width
        sizes = [np.prod(shape_of(each.scopes[0][x]) or 1) for x in each.what.roles.values()]
        return len(sizes) > 1 and bool(sizes[0] > 1 or shape_of(each.scopes[0].get("A", 0)) is None)
    return (each.what.order or 0) > 1 or (first.rank >= Rank.OTHER and not each.is_state_feedback)


def _how(each: Candidate, flag: str) -> str:
    option = f" ({flag} {each.name})" if flag else " (on the command line, save it alone)"
    return f"name={each.name!r}{option}"


def _title(each: Candidate) -> str:
    """A model's name, with its time base if that is certain."""
    try:
        if each.is_small and each.time_base.is_shown:
            return f"{each.name} ({describe_time_base(each.time_base.dt or 0)})"
    except InputError:
        pass
    return each.name


def _listed(names: list[str]) -> str:
    return ", ".join(
        [name[:60] for name in names[:MOST_LISTED]] + ["..."] * (len(names) > MOST_LISTED)
    )


def _is_within(each: Candidate, other: Candidate) -> bool:
    """Whether a model says nothing that another does not: ``sys = ss(A, B, C, D)``, ``tf(sys)``."""
    try:
        if not (each.is_small and other.is_small):
            return False
        first, second = (replace(x.described(None), notes=[]) for x in (each, other))
        orders = [getattr(model.source, "order", 0) for model in (first, second)]
        if max(orders) > LARGEST_COMPARED or not same_time_base(first.dt or 0, second.dt or 0):
            return False
        (G, own, _), (H, delays, _) = realized(first), realized(second)
    except InputError:
        return False
    if G.order > H.order or (any(own + delays) and own != delays):
        return False
    if each.is_state_feedback or any(own):
        names = "AB" if each.is_state_feedback else "ABCD"
        return all(np.array_equal(getattr(G, name), getattr(H, name)) for name in names)
    if G.D.shape != H.D.shape or first.split not in (None, second.split):
        return False
    rates = abs(np.linalg.eigvals(H.A) - bool(H.dt))
    points = bool(H.dt) + np.unique(np.r_[1, rates[rates > 0]])[:: 1 + len(rates) // 8] * (
        0.31 + 0.87j
    )
    try:
        with np.errstate(all="ignore"):
            mine, theirs = G.at(points), H.at(points)
    except np.linalg.LinAlgError:
        return False
    return bool(
        np.all(abs(mine - theirs) <= 1e-8 * abs(theirs) + 1e-14 * abs(theirs).max(initial=0))
    )
