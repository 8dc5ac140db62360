"""A plant that is affine in measured parameters, as the corners of their box."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy
from flint import fmpq_mat

from ctrlbmi.models.blocks import SYSTEM
from ctrlbmi.models.diagrams.leaves import Leaf, Parametric, entries_of, is_static, leaf_of
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.models.diagrams.network import Network, listed, spans
from ctrlbmi.models.fractional import echelon
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.parameters import Parameter, Uncertain
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.realization import distinct
from ctrlbmi.models.system import System
from ctrlbmi.models.uncertainty import model_of, uncertain_form
from ctrlbmi.proofs.arithmetic import fraction_array, nearest_floats, rational
from ctrlbmi.proofs.given import Matrices, Transfer
from ctrlbmi.proofs.rational import Rational, joined, selection
from ctrlbmi.runtime.arguments import integer, number
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

MOST_VARYING = 6  # parameters
ADVICE = (
    "make each such product or ratio a Parameter of its own, with a range that covers it, and "
    "compute it from the measurements"
)


@dataclass(frozen=True, eq=False)
class Polytopic:
    """A model from (w, u) to (z, y), and exactly what it is at each of the `corners`.

    Those run through the ranges that have a width, the last one fastest.
    """

    model: Model
    nmeas: int
    ncon: int
    parameters: tuple[Parameter, ...]
    corners: tuple[Rational, ...]

    @property
    def dt(self) -> float:
        return self.model._network.dt or 0

    @functools.cached_property
    def vertices(self) -> list[GeneralizedPlant]:
        """The corners in floats."""
        return list(map(self._in_floats, self.corners))

    @property
    def points(self) -> list[dict[str, float]]:
        """The parameters at each corner."""
        return corner_points(self.parameters)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of w, then u."""
        return _named(self.model._network.inputs, "w", "u", self.ncon)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of z, then y."""
        return _named(self.model._network.outputs, "z", "y", self.nmeas)

    def frozen(self, corners: Sequence[int]) -> Plant:
        """The plant at the mean of some corners, with its exact numbers for the checker."""
        chosen = zip(*(self.corners[k] for k in corners), strict=True)
        exact = [sum(blocks[1:], blocks[0]) / len(corners) for blocks in chosen]
        blocks: dict[str, Any] = self._in_floats(exact).blocks
        A, B, C, D = map(fraction_array, exact)
        plant = Plant(**blocks, dt=self.dt, inputs=self.inputs, outputs=self.outputs)
        plant.__dict__["_given"] = Matrices(A, B, C, D)  # `made_from` takes matrices for floats
        return plant

    def weights(self, values: Array) -> Array:
        """Each corner's share of a point. A value beyond its range counts as the nearest end."""
        weights = np.ones(1)
        for p, value in zip(self.parameters, values, strict=True):
            if p.lower < p.upper:
                share = min(max((value - p.lower) / (p.upper - p.lower), 0.0), 1.0)
                weights = np.outer(weights, [1 - share, share]).ravel()
        return weights

    def point(self, values: Mapping[str, Any]) -> Array:
        """Check a value for each parameter. One whose range has no width may be left out."""
        names = [p.name for p in self.parameters]
        for name in values:
            if name not in names:
                known = listed(names) or "none"
                raise InputError(f"the plant has no parameter {name!r}; its parameters: {known}")
        missing = [p.name for p in self.parameters if p.name not in values and p.lower < p.upper]
        if missing:
            raise InputError(f"the controller needs a value of {listed(missing)}")
        point = [number(p.name, values.get(p.name, p.lower)) for p in self.parameters]
        for p, value in zip(self.parameters, point, strict=True):
            slack = 4 * np.spacing(max(abs(p.lower), abs(p.upper)))
            if not p.lower - slack <= value <= p.upper + slack:
                raise InputError(
                    f"{p.name} = {value:g} is outside [{p.lower:g}, {p.upper:g}], the range for "
                    "which the controller was designed"
                )
        return np.array(point)

    def _in_floats(self, exact: Sequence[fmpq_mat]) -> GeneralizedPlant:
        A, B, C, D = map(nearest_floats, exact)
        return GeneralizedPlant(System(A, B, C, D, self.dt), self.nmeas, self.ncon)


def corner_points(parameters: Sequence[Parameter]) -> list[dict[str, float]]:
    """The corners of a box, by name."""
    ends = (sorted({p.lower, p.upper}) for p in parameters)
    return [
        {p.name: value for p, value in zip(parameters, values, strict=True)}
        for values in itertools.product(*ends)
    ]


def read_polytopic(plant: Any, nmeas: int | None, ncon: int | None) -> Polytopic:
    """Check a `Plant`, or a system with `nmeas` and `ncon`, and find its corners."""
    if isinstance(plant, Plant):
        for name, given, own in (("nmeas", nmeas, plant.nmeas), ("ncon", ncon, plant.ncon)):
            if given is not None and given != own:
                raise InputError(f"{name} is {given!r}, but the plant has {name} = {own}")
        model, nmeas, ncon = model_of(plant), plant.nmeas, plant.ncon
    else:
        model = Model(plant)
        if nmeas is None or ncon is None:
            raise InputError("a system needs both nmeas and ncon, to say which signals are y and u")
    nmeas, ncon = integer("nmeas", nmeas, 1), integer("ncon", ncon, 1)
    if nmeas >= model.noutputs or ncon >= model.ninputs:
        raise InputError(
            "the plant has no disturbance w or no error z, so there is no gain to minimize; "
            "give B1 and C1, or smaller nmeas and ncon"
        )
    _check_blocks(model._network)
    return Polytopic(model, nmeas, ncon, model._network.parameters, _corners(model._network))


def _check_blocks(network: Network) -> None:
    if network.uncertainties:
        raise InputError(
            f"{listed(block.name for block in network.uncertainties)} is uncertain, but a "
            "scheduled controller measures its parameters; use cb.Parameter, or give it a value"
        )
    if network.frozen:
        raise InputError(
            f"an improper factor or a division has merged blocks as if "
            f"{listed(sorted(network.frozen))} were constant; make each improper factor proper "
            "before it meets a varying block"
        )
    if network.tunables:
        raise InputError(f"the plant has the tunable block {listed(network.tunables)}; fix it")
    if network.delays:
        raise InputError("lpvsyn takes no delays; put control.pade in their place")
    if sum(p.lower < p.upper for p in network.parameters) > MOST_VARYING:
        raise InputError(
            f"at most {MOST_VARYING} parameters may vary: each one doubles the inequalities"
        )
    for block in network.blocks:
        if isinstance(block, Parametric):
            if isinstance(block.source, Transfer) and not is_static(block.source):
                raise InputError(
                    f"a transfer function has {listed(map(str, block.symbols))} in its "
                    "coefficients. When those vary, its response depends on the choice of states; "
                    "write it with cb.ss"
                )
            for entry in entries_of(block.source):
                if isinstance(entry, sympy.Expr) and not _is_affine(entry):
                    raise InputError(f"the entry {entry} is not affine in the parameters; {ADVICE}")


def _is_affine(entry: sympy.Expr) -> bool:
    return not any(sympy.expand(entry.diff(symbol)).free_symbols for symbol in entry.free_symbols)


def _corners(network: Network) -> tuple[Rational, ...]:
    """From the linear fractional form about the lower corner, whose loop must add no product."""
    twins = {p: Uncertain(p.name, p.lower, p.upper, p.lower) for p in network.parameters}
    blocks = tuple(_in_terms_of(block, twins, network.dt) for block in network.blocks)
    form = uncertain_form(Model(replace(network, blocks=blocks)), "the plant")
    (A, B, C, D), d = form.exact.system.system, form.around[0]
    whole, n = joined([[A, B], [C, D]]), A.nrows()
    (inner_rows, rows), (inner_columns, columns) = (
        (selection(range(n, n + d), size), selection([*range(n), *range(n + d, size)], size))
        for size in (whole.nrows(), whole.ncols())
    )
    base, left = (rows * whole * side.transpose() for side in (columns, inner_columns))
    right, loop = (inner_rows * whole * side.transpose() for side in (columns, inner_columns))
    picks = [selection(span, d) for span in spans(block.copies for block in form.blocks)]
    masks = {b.name: x.transpose() * x for b, x in zip(form.blocks, picks, strict=True)}
    _check_no_products(left, loop, right, masks)
    found = []
    for point in corner_points(network.parameters):
        M = base
        for p in network.parameters:
            M += left * masks[p.name] * right * (rational(point[p.name]) - rational(p.lower))
        top, bottom, first, last = (
            selection(span, size)
            for size in (M.nrows(), M.ncols())
            for span in (range(n), range(n, size))
        )
        found.append(
            Rational(*(x * M * y.transpose() for x in (top, bottom) for y in (first, last)))
        )
    return tuple(found)


def _check_no_products(
    left: fmpq_mat, loop: fmpq_mat, right: fmpq_mat, masks: Mapping[str, fmpq_mat]
) -> None:
    """Raise if a signal that has passed one parameter can show after passing another."""
    for first, entry in masks.items():
        reached = loop * entry * right
        for _ in range(loop.nrows()):
            for second, mask in masks.items():
                if any((left * mask * reached).entries()):
                    raise InputError(
                        f"the plant is not affine in its parameters: its connections multiply "
                        f"{first} by {second}; {ADVICE}, or put a lag between the two"
                    )
            further = joined([[reached, *(loop * mask * reached for mask in masks.values())]])
            reached = echelon(further.transpose())[0].transpose()


def _in_terms_of(block: Leaf, twins: Mapping[Any, Any], dt: float | None) -> Leaf:
    if not isinstance(block, Parametric):
        return block
    system = block.system
    assert system is not None
    swap = np.frompyfunc(lambda x: x.xreplace(twins) if isinstance(x, sympy.Expr) else x, 1, 1)
    return leaf_of(replace(system, **{name: swap(getattr(system, name)) for name in SYSTEM}), dt)


def _named(labels: Sequence[str | None], first: str, last: str, count: int) -> tuple[str, ...]:
    sizes = {first: len(labels) - count, last: count}
    defaults = tuple(f"{letter}[{k}]" for letter, size in sizes.items() for k in range(size))
    once = [None if name in labels[:k] else name for k, name in enumerate(labels)]
    return distinct(once, defaults)
