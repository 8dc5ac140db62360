"""SISO diagrams as exact rational functions, for improper factors and for division.

An improper block has no realization, so it is multiplied into its neighbours. No coefficient is
rounded by that, and common factors cancel, as in any transfer function.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import sympy
from sympy.polys.fields import FracField
from sympy.polys.matrices import DomainMatrix

from ctrlbmi.models.diagrams.closing import check_fixed
from ctrlbmi.models.diagrams.leaves import (
    Leaf,
    Linear,
    Parametric,
    Signal,
    is_improper,
    is_static,
    leaf_of,
    reached,
)
from ctrlbmi.models.diagrams.naming import unnamed
from ctrlbmi.models.diagrams.network import Network
from ctrlbmi.models.system import System
from ctrlbmi.proofs.given import Transfer, exactly
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

S = sympy.Dummy("s")
EDGE = 1e-12  # within it, a computed pole is on the boundary


def collapsed(network: Network) -> Network:
    """A SISO diagram of linear blocks as one transfer function."""
    whole = _in_place_of(network, transfer_of(network))
    return replace(whole, inputs=network.inputs, outputs=network.outputs)


def reciprocal(network: Network) -> Network:
    """The inverse of a SISO diagram of linear blocks."""
    ratio = _response(network)[0][0]
    if not ratio:
        raise InputError("a model is divided by zero")
    return _in_place_of(network, _transfer([[1 / ratio]]))


def _in_place_of(network: Network, transfer: Transfer) -> Network:
    frozen = network.frozen | _frozen_in(network.blocks)
    return replace(Network.of(leaf_of(transfer, network.dt), network.dt), frozen=frozen)


def _frozen_in(blocks: Sequence[Leaf]) -> frozenset[str]:
    """The parameters that must be constant for these blocks to commute: none, among gains."""
    if all(
        isinstance(b, Signal) or (isinstance(b, Linear | Parametric) and is_static(b.source))
        for b in blocks
    ):
        return frozenset()
    return frozenset(p.name for b in blocks if isinstance(b, Parametric) for p in b.parameters)


def transfer_of(network: Network) -> Transfer:
    """The exact transfer matrix of a diagram of linear blocks, in its lowest terms."""
    return _transfer(_response(network))


def read_transfer(network: Network, name: str) -> Transfer:
    """`coefficients_of` for a model."""
    check_fixed(network, name)
    if network.delays:
        raise InputError(f"{name} must be rational, but it has a delay")
    return transfer_of(network)


def absorbed(network: Network) -> Network:
    """The diagram with improper blocks multiplied into SISO blocks that are in series with them.

    The signals between two such blocks lose their names.
    """
    links, field = _links(network), _field(network)
    for k in range(len(network.blocks)):
        partners = _in_series(network, k, links) if is_improper(network.blocks[k]) else {}
        for other, between in sorted(partners.items(), key=lambda pair: len(pair[1])):
            block, partner = network.blocks[k], network.blocks[other]
            if not is_improper(block) or not isinstance(partner, Linear | Parametric):
                continue
            if (factor := _whole_ratio(partner, field)) is None:
                continue
            own = _entries(block, field)[0][0]
            _warn_of_cancellation(own, factor, bool(network.dt))
            merged = leaf_of(_transfer([[own * factor]]), network.dt)
            blocks = list(network.blocks)
            passed = [blocks[j] for j in (k, other, *between) if j < len(blocks)]
            blocks[k], blocks[other] = merged, Signal()
            frozen = network.frozen | _frozen_in(passed)
            network = unnamed(replace(network, blocks=tuple(blocks), frozen=frozen), between)
    return network


def _warn_of_cancellation(first: Any, second: Any, discrete: bool) -> None:
    """Warn if the product of two ratios lacks an unstable pole of either."""
    if not (first and second):
        return
    common = (first.numer.gcd(second.denom) * second.numer.gcd(first.denom)).as_expr()
    for factor, _ in sympy.factor_list(common)[1]:
        if factor.free_symbols != {S}:
            continue
        for pole in np.roots([float(c) for c in sympy.Poly(factor, S).monic().all_coeffs()]):
            if abs(pole) >= 1 - EDGE if discrete else pole.real >= -EDGE * abs(pole):
                warnings.warn(
                    f"an improper factor cancels the unstable pole at {'z' if discrete else 's'} "
                    f"= {pole:.4g}, so claims about this model leave that mode out; to have it "
                    "count, make the factor proper with a filter",
                    RuntimeWarning,
                    stacklevel=2,
                )
                return


def _links(network: Network) -> Array:
    """Which block drives which. The last two nodes are the inputs and the outputs."""
    n = len(network.blocks)
    rows = [k for k, span in enumerate(network.block_inputs) for _ in span]
    columns = [k for k, span in enumerate(network.block_outputs) for _ in span]
    rows, columns = rows + [n + 1] * network.shape[0], columns + [n] * network.shape[1]
    links = np.zeros((n + 2, n + 2), bool)
    for i, j in np.argwhere(network.wiring):
        links[rows[i], columns[j]] = True
    return links


def _in_series(network: Network, k: int, links: Array) -> dict[int, list[int]]:
    """The SISO blocks that can take a block's place in a product, each with those in between."""
    blocks, nodes, partners = network.blocks, np.arange(len(links)), {}
    if blocks[k].shape != (1, 1):
        return {}
    if _is_factor(blocks[k], k, links):
        after = reached(links, nodes == k)
        for j, block in enumerate(blocks):
            if j != k and _is_factor(block, j, links):
                partners[j] = np.flatnonzero(after ^ reached(links, nodes == j)).tolist()
    for edges in (links, links.T):  # inside a loop or a sum, follow wires that do not branch
        path = [k]
        while edges[:, path[-1]].sum() == 1:
            j = int(edges[:, path[-1]].argmax())
            if j == k or j >= len(blocks) or edges[j].sum() > 1 or blocks[j].shape != (1, 1):
                break
            partners[j], path = path[1:], [*path, j]
    return partners


def _is_factor(block: Leaf, k: int, links: Array) -> bool:
    """Whether every path from input to output passes a SISO block exactly once."""
    others = links.copy()
    others[k] = False
    is_bypassed = reached(others, np.arange(len(links)) == len(links) - 2)[-1]
    return block.shape == (1, 1) and not is_bypassed and not reached(links, links[:, k])[k]


def _whole_ratio(block: Linear | Parametric, field: FracField) -> Any:
    """A SISO block's transfer function; None if that lacks one of the block's modes."""
    ratio = _entries(block, field)[0][0]
    if isinstance(block.source, System) and ratio.denom.degree() < block.source.order:
        return None
    return ratio


def _field(network: Network) -> FracField:
    return FracField([S, *network.symbols], sympy.QQ)


def _response(network: Network) -> list[list[Any]]:
    """Eliminate the blocks' outputs from the equations, one by one."""
    field, wiring = _field(network), network.wiring
    m, p = network.inner.shape
    rows: list[dict[int, Any]] = []  # y and the outputs, each as a combination of (y, u)
    for block, v in zip(network.blocks, network.block_inputs, strict=True):
        for gains in _entries(block, field):
            rows.append({})
            for i, j in np.argwhere(wiring[v]).tolist():
                rows[-1][j] = rows[-1].get(j, 0) + gains[i] * int(wiring[v[i], j])
    rows += [{j: field(int(c)) for j, c in enumerate(line) if c} for line in wiring[m:]]
    equations = [row | {k: row.get(k, field(0)) - 1} for k, row in enumerate(rows[:p])]
    for k in range(p):
        pivot = next((row for row in equations if row.get(k)), None)
        if pivot is None:
            raise InputError("the model has a loop whose equations have no unique solution")
        equations = [row for row in equations if row is not pivot]
        for row in equations + rows[p:]:
            if factor := row.get(k):
                factor /= pivot[k]
                for j, entry in pivot.items():
                    row[j] = row.get(j, 0) - factor * entry
    return [[row.get(p + j, field(0)) for j in range(network.shape[1])] for row in rows[p:]]


def _entries(block: Leaf, field: FracField) -> list[list[Any]]:
    if isinstance(block, Signal):
        return [[field(1)]]
    assert isinstance(block, Linear | Parametric)
    source, (p, m) = block.source, block.shape

    def polynomial(coefficients: Sequence[Any]) -> Any:
        value = field(0)
        for c in coefficients:
            value = value * field.gens[0] + _exact(c, field)
        return value

    def characteristic(M: Any) -> Any:
        if isinstance(block, Linear):
            return polynomial([Fraction(int(c.p), int(c.q)) for c in M.charpoly().coeffs()[::-1]])
        return polynomial(M.charpoly())

    def entry(i: int, j: int) -> Any:
        if isinstance(source, Transfer):
            return polynomial(source.num[i][j]) / polynomial(source.den[i][j])
        if not source.order:
            return _exact(source.D[i, j], field)
        if isinstance(block, Linear) and block.given:
            A, B, C, _ = exactly(block.given).channel([j], [i])
        else:
            A, B, C = (
                DomainMatrix(
                    [[_exact(x, field) for x in row] for row in M], M.shape, field.to_domain()
                )
                for M in (source.A, source.B[:, [j]], source.C[[i]])
            )
        return characteristic(A - B * C) / characteristic(A) - 1 + _exact(source.D[i, j], field)

    return [[entry(i, j) for j in range(m)] for i in range(p)]


def _exact(value: Any, field: FracField) -> Any:
    if isinstance(value, sympy.Expr):
        return field.from_expr(
            value.xreplace({x: sympy.Rational(x) for x in value.atoms(sympy.Float)})
        )
    if isinstance(value, float | int | Fraction):
        return field(sympy.QQ(*value.as_integer_ratio()))
    return value


def _transfer(ratios: list[list[Any]]) -> Transfer:
    """Coefficients, scaled so that the denominator's leading term has a factor of one."""

    def coefficients(polynomial: Any, scale: Any) -> list[Any]:
        terms = sympy.Poly(polynomial.quo_ground(scale).as_expr(), S).all_coeffs()
        return [c if c.free_symbols else _number(Fraction(c.p, c.q)) for c in terms]

    num = [[coefficients(x.numer, x.denom.LC) for x in row] for row in ratios]
    return Transfer(num, [[coefficients(x.denom, x.denom.LC) for x in row] for row in ratios])


def _number(value: Fraction) -> float | Fraction:
    try:
        return float(value) if float(value) == value else value
    except OverflowError:
        raise InputError("a model has coefficients whose ratios overflow; rescale it") from None
