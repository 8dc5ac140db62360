"""Values in place of a diagram's parameters, and of its tunable and uncertain blocks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.models.blocks import SYSTEM, describe_shape
from ctrlbmi.models.diagrams.algebra import made_proper
from ctrlbmi.models.diagrams.closing import check_well_posed
from ctrlbmi.models.diagrams.leaves import (
    Parametric,
    TunableBlock,
    UncertainBlock,
    is_improper,
    leaf_of,
)
from ctrlbmi.models.diagrams.naming import suggestion
from ctrlbmi.models.diagrams.network import Network, with_blocks
from ctrlbmi.models.diagrams.reading import network_of
from ctrlbmi.models.diagrams.sizing import is_unsized, sized, widened
from ctrlbmi.models.system import System
from ctrlbmi.proofs.given import Transfer
from ctrlbmi.runtime.arguments import number
from ctrlbmi.runtime.errors import InputError


def substituted(network: Network, values: Mapping[str, Any]) -> Network:
    """The diagram with values for some names. "C.kp" is one parameter of the block C."""
    tunables, parameters = network.tunables, {p.name: p for p in network.symbols}
    dynamics = {b.name: b for b in network.blocks if isinstance(b, UncertainBlock)}
    fixed: dict[str, Network] = {}
    numbers: dict[Any, float] = {}
    given: dict[str, Any] = {}
    for key, value in values.items():
        name, _, own = key.partition(".")
        if key in parameters:
            numbers[parameters[key]] = number(key, value)
        elif key in dynamics:
            fixed[key] = _dynamics(dynamics[key], value)
        elif key in tunables:
            given[key] = value
        elif name not in tunables:
            known = suggestion(name, network.free, "free names") if network.free else "it has none"
            raise InputError(f"the model has no parameter or tunable block {name!r}; {known}")
        elif name in values:
            raise InputError(f"the block {name!r} is given twice: whole, and by {key!r}")
        else:
            given.setdefault(name, {})[own] = value
    parts = {name: _member(tunables[name], value, network.dt) for name, value in given.items()}
    for name, part in parts.items():
        if is_unsized(network) and any(tunables[name].unsized) and part.shape != (1, 1):
            network = widened(network, *part.shape)
    new = {}
    for k, block in enumerate(network.blocks):
        if isinstance(block, TunableBlock) and block.name in parts:
            new[k] = _fitted(parts[block.name], block)
        elif isinstance(block, UncertainBlock) and block.name in fixed:
            new[k] = fixed[block.name]
        elif isinstance(block, Parametric) and numbers:
            new[k] = Network.of(leaf_of(_evaluated(block.source, numbers), network.dt), network.dt)
    result = made_proper(with_blocks(network, new))
    if not any(map(is_improper, result.blocks)):
        check_well_posed(result)
    return replace(result, frozen=result.frozen - set(values))


def _member(block: TunableBlock, value: Any, dt: float | None) -> Network:
    if isinstance(value, Mapping):
        system = block.structure._member(block.name, block.shape, dt or 0, value)
        return Network.of(leaf_of(system, dt), (dt or 0) if system.order else None)
    return sized(network_of(value, block.name))


def _dynamics(block: UncertainBlock, value: Any) -> Network:
    if isinstance(value, System) and not value.order:
        value = value.D
    if isinstance(value, int | float) and value == 0:
        value = np.zeros(block.shape)
    part = sized(network_of(value, block.name))
    return _fitted(
        replace(part, inputs=(None,) * part.shape[1], outputs=(None,) * part.shape[0]), block
    )


def _fitted(part: Network, block: TunableBlock | UncertainBlock) -> Network:
    p, m = block.shape
    if part.shape == (1, 1) and p == m > 1:
        part = widened(part, p, m)
    if part.shape != block.shape:
        raise InputError(
            f"the block {block.name!r} is {describe_shape(block.shape)}, but its value is "
            f"{describe_shape(part.shape)}"
        )
    return part


def _evaluated(source: System | Transfer, numbers: Mapping[Any, float]) -> System | Transfer:
    import sympy

    floats = {parameter: sympy.Float(value) for parameter, value in numbers.items()}

    def value_of(entry: Any) -> Any:
        if not isinstance(entry, sympy.Expr):
            return entry
        try:
            result = entry.xreplace(floats)
        except ZeroDivisionError:
            result = sympy.nan
        if result.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
            raise InputError(f"the entry {entry} divides by zero at {dict(numbers)}")
        return result if result.free_symbols else float(result)

    if isinstance(source, Transfer):
        num, den = ([[list(map(value_of, p)) for p in row] for row in x] for x in source[:2])
        return Transfer(num, den)
    each = np.frompyfunc(value_of, 1, 1)
    return replace(source, **{name: each(getattr(source, name)) for name in SYSTEM})
