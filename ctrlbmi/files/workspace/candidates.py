"""The models that a file holds, and how likely each is to be the one that is meant."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from ctrlbmi.files.formats.stored import DEEPEST, Cells, Contents, Instance, shape_of
from ctrlbmi.files.workspace.description import Description
from ctrlbmi.files.workspace.dymola import with_dymola_blocks
from ctrlbmi.files.workspace.layouts import LARGEST_COMPARED, Layout, layouts
from ctrlbmi.files.workspace.matrices import (
    add_split,
    add_surroundings,
    describe_matrices,
    is_state_feedback,
    note_delays,
)
from ctrlbmi.files.workspace.objects import KINDS, MODELS, checked_transfer, describe_object
from ctrlbmi.files.workspace.time_base import (
    Other,
    TimeBase,
    is_workspace,
    stated_period,
    time_base,
)
from ctrlbmi.files.workspace.variables import is_array, key, named, read_matrix, size_of
from ctrlbmi.models.system import System, describe_time_base
from ctrlbmi.runtime.errors import InputError

MOST_OBJECTS = 12  # that are read only to compare them with the model


class Rank(IntEnum):
    """A model is read without being named only if no other ranks as high."""

    PLAIN = 0  # A, B and C, or the blocks
    PLAIN_SCALARS = 1  # which may be coefficients of something else
    OTHER = 2  # objects, sets such as Ad and Bd, and A and B alone
    COEFFICIENTS = 3
    UNLIKELY = 4  # members of arrays, objects that cannot be read, and a, b, c
    BROKEN = 5


@dataclass(eq=False)
class Candidate:
    """An object, or some variables of `scopes[0]`. The enclosing scopes follow it."""

    name: str
    rank: Rank
    scopes: list[Contents]
    what: Instance | Layout
    everything: "list[Candidate]" = field(repr=False)

    @property
    def is_small(self) -> bool:
        """Whether it may be read merely to compare it."""
        if isinstance(self.what, Instance):
            return self.what.is_small and self.what.kind in KINDS
        sizes = (size_of(self.scopes[0][name]) or 0 for name in self.what.roles.values())
        return max(sizes) <= LARGEST_COMPARED**2

    @property
    def is_state_feedback(self) -> bool:
        return isinstance(self.what, Layout) and is_state_feedback(self.scopes[0], self.what)

    @functools.cached_property
    def numbers(self) -> Description:
        """The model alone, without what the variables around it say."""
        if isinstance(self.what, Instance):
            return describe_object(self.name, self.what)
        if "num" not in self.what.roles:
            return describe_matrices(self.scopes[0], self.what)
        num, den = (read_matrix(x, self.scopes[0][x]).ravel() for x in self.what.roles.values())
        return Description(checked_transfer([[num.tolist()]], [[den.tolist()]]), None)

    @functools.cached_property
    def time_base(self) -> TimeBase:
        if isinstance(self.what, Instance):
            return TimeBase(self.numbers.dt, is_shown=self.numbers.dt is not None)
        source, E, roles = self.numbers.source, self.numbers.E, self.what.roles
        if isinstance(source, System):
            A = source.A
            if E is not None and source.order <= LARGEST_COMPARED:
                A = np.linalg.lstsq(E, A)[0]
        else:
            den = np.trim_zeros(np.array(source.den[0][0]), "f")
            A = np.eye(max(len(den) - 1, 0), k=-1)
            A[:1] = -den[1:] / den[:1]
        if not len(A) or "format_version" in self.scopes[-1] or not np.isfinite(A).all():
            return TimeBase(stated_period(self.scopes))
        name = roles.get("A", roles.get("den", ""))
        return time_base(name, A, self.what.tag, self.scopes, self._others(), roles.values())

    def described(self, dt: float | None) -> Description:
        """The model, in the time base `dt` if that is given."""
        own = self.numbers
        model = replace(own, delays=[*own.delays], labels={**own.labels}, notes=[*own.notes])
        source, k = model.source, len(model.internal)
        p, m = (
            source.D.shape if isinstance(source, System) else (len(source.num), len(source.num[0]))
        )
        if isinstance(self.what, Instance):
            _retime(self.name, model, dt)
            if not (k or any(times.any() for times in model.delays)):
                note_delays(model, self.scopes, [])
            add_split(model, self.scopes, (p - k, m - k), True)
            return model
        model.dt = self.time_base.dt if dt is None else dt
        model.notes += [self.time_base.note] if dt is None and self.time_base.note else []
        add_surroundings(model, self.scopes, (p, m), self.what)
        is_loose = is_workspace(self.scopes[0], self.what.roles.values())
        add_split(model, self.scopes, (p, m), is_loose)
        if self.is_state_feedback and "states" in model.labels:
            model.labels["outputs"] = model.labels["states"]
        if model.E is not None and is_loose:
            model.notes.append(f"{self.what.roles['E']} was read as in E dx = A x + B u")
        return model

    def _others(self) -> list[Other]:
        objects = [x for x in self.everything if getattr(x.what, "kind", "") == "ss" and x.is_small]
        found = []
        for each in sorted(objects, key=lambda x: x.rank)[:MOST_OBJECTS]:
            try:
                model = each.numbers
            except InputError:
                continue
            if isinstance(model.source, System) and model.dt is not None:
                found.append(Other(each.name, model.source.A, model.dt))
        return found


def candidates(contents: Contents, *, gains: bool) -> list[Candidate]:
    """Every model in a file, at any depth. With `gains`, a matrix K or D alone is one."""
    found: list[Candidate] = []

    def search(scope: Contents, outer: list[Contents], place: list[str], least: Rank) -> None:
        scopes = [with_dymola_blocks(scope), *outer]
        for name, rank, what in _in_scope(scopes[0], gains):
            is_plain = isinstance(what, Layout) and name == "A" and place
            path = ".".join(place if is_plain else [*place, name])
            found.append(Candidate(path, max(rank, least), scopes, what, found))
        for name, inner in scope.items():
            if isinstance(inner, dict) and len(place) < DEEPEST:
                is_cell = isinstance(inner, Cells) and len(inner) > 1
                search(inner, scopes, [*place, name], Rank.UNLIKELY if is_cell else least)

    search(contents, [], [], Rank.PLAIN)
    return found


def _in_scope(scope: Contents, gains: bool) -> Iterator[tuple[str, Rank, Instance | Layout]]:
    has_lead = False
    for layout in layouts(scope):
        lead, has_lead = (
            layout.roles["A"],
            has_lead or (not layout.tag and layout.order is not None),
        )
        is_only = not layout.tag and len(named(scope, ["a"])) == 1
        yield "A" if is_only else lead, _rank(scope, layout), layout
    for name, variable in scope.items():
        if isinstance(variable, Instance) and variable.kind in MODELS:
            yield name, Rank.OTHER if variable.kind in KINDS else Rank.UNLIKELY, variable
        elif "num" in name.lower() and _is_vector(variable):
            den = name.replace("numerator", "denominator")
            for old, new in (("num", "den"), ("Num", "Den"), ("NUM", "DEN")):
                den = den.replace(old, new)
            if den != name and _is_vector(scope.get(den)):
                tag = key(name).replace("numerator", "").replace("num", "")
                yield name, Rank.COEFFICIENTS, Layout({"num": name, "den": den}, 0, tag)
        elif (
            gains
            and is_array(variable)
            and (key(name) == "k" or (key(name) == "d" and not has_lead))
        ):
            rank = Rank.PLAIN if name.isupper() else Rank.UNLIKELY
            yield name, rank, Layout({"D": name}, 0)


def _rank(scope: Contents, layout: Layout) -> Rank:
    if layout.order is None:
        return Rank.BROKEN
    is_whole, is_upper = not is_state_feedback(scope, layout), not layout.roles["A"].islower()
    if layout.order == 1 and not (is_upper and is_whole):
        return Rank.UNLIKELY
    if layout.tag or not is_whole:
        return Rank.OTHER
    return Rank.PLAIN_SCALARS if layout.order == 1 else Rank.PLAIN


def _is_vector(variable: object) -> bool:
    shape = shape_of(variable)
    return shape is not None and 0 < max(shape, default=1) == np.prod(shape)


def _retime(name: str, model: Description, dt: float | None) -> None:
    """An object's time base is certain, but it may leave the period open."""
    if dt is None or (dt is True and model.dt):
        return
    if model.dt is None or (model.dt is True and dt):
        model.delays = [times * (dt or 1) for times in model.delays]
        model.dt, model.internal = dt, model.internal * (dt or 1)
    elif not np.isclose(model.dt, dt, rtol=1e-9, atol=0):
        raise InputError(
            f"dt is {dt:g}, but {name} is {describe_time_base(model.dt)}; dt states a time base, "
            "and does not sample a model"
        )
