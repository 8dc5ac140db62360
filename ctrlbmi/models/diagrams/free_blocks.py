"""The public models of one block that has no value yet: a tunable one, and an uncertain one."""

import numbers
import uuid
from typing import Any

from ctrlbmi.models.blocks import check_size, describe_shape
from ctrlbmi.models.diagrams.leaves import TunableBlock, UncertainBlock
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.models.diagrams.naming import (
    Names,
    name_list,
    renamed,
)
from ctrlbmi.models.diagrams.network import Network
from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.arguments import integer, known_keywords
from ctrlbmi.runtime.errors import InputError


class Tunable(Model):
    """A block whose parameters `tune` chooses. It may occur more than once in a diagram.

    Parameters
    ----------
    name : str
        Its key in ``design.blocks``, and the start of its keys in ``design.parameters``.
    structure : PID, PI, P, LeadLag, FixedOrder or Form
    inputs, outputs : str or list of str, optional
        A list fixes the number of signals. Otherwise that comes from the structure, or from the
        systems that the block is connected to; alone, it is one.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.Tunable("C", cb.PI(), inputs=["r", "y"], outputs="u")
    <Model from r y to u: 0 states, tunable C>
    """

    @known_keywords
    def __init__(
        self, name: str, structure: Any, inputs: Names | None = None, outputs: Names | None = None
    ) -> None:
        if not isinstance(name, str) or not name or "." in name:
            raise InputError(f"a tunable block's name must be a string with no dot, not {name!r}")
        if isinstance(structure, type) or not hasattr(structure, "_parametrizations"):
            raise InputError(
                f"the structure of {name!r} must be one like cb.PID() or cb.FixedOrder(2), "
                f"not {structure!r}"
            )
        listed = _size("outputs", outputs), _size("inputs", inputs)
        sizes = [own or given for own, given in zip(structure._shape, listed, strict=True)]
        shape = sizes[0] or 1, sizes[1] or 1
        if any(given and given != size for given, size in zip(listed, shape, strict=True)):
            raise InputError(
                f"the structure of {name!r} is {describe_shape(shape)}, which does not fit "
                f"outputs={outputs!r} and inputs={inputs!r}"
            )
        unsized = not sizes[0], not sizes[1]
        block = TunableBlock(name, structure, shape, uuid.uuid4().hex, unsized)
        super().__init__(renamed(Network.of(block), inputs, outputs))


class UncertainDynamics(Model):
    """Any stable, linear, time-invariant system of some shape with an H-infinity norm up to 1.

    It joins the time base of what it is connected to, and its nominal value is zero. Blocks of one
    name are the same system, so a scalar one that multiplies several signals acts alike on each.

    Parameters
    ----------
    name : str
        Its key in ``at`` and in the ``parameters`` of a worst case.
    shape : (int, int)
        The numbers of its outputs and inputs.
    inputs, outputs : str or list of str, optional
        The signals' names.

    See Also
    --------
    Uncertain, worst_case, stability_margin

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> delta = cb.UncertainDynamics("delta", (1, 1))
    >>> G = cb.tf(1, [1, 1]) * (1 + cb.tf([1, 0.2], [0.5, 1]) * delta)
    >>> G, round(float(G.at(delta=-1).dcgain()), 6)
    (<Model from u[0] to y[0]: 2 states, uncertain delta, continuous>, 0.8)
    """

    @known_keywords
    def __init__(
        self,
        name: str,
        shape: tuple[int, int] = (1, 1),
        *,
        inputs: Names | None = None,
        outputs: Names | None = None,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"an uncertain block's name must be a string, not {name!r}")
        if not isinstance(shape, list | tuple) or len(shape) != 2:
            raise InputError(f"the shape of {name!r} must be (outputs, inputs), not {shape!r}")
        p, m = (integer(f"each side of the shape of {name!r}", side, 1) for side in shape)
        check_size(name, (p, m))
        block = UncertainBlock(Uncertainty(name, 1, (p, m)))
        super().__init__(renamed(Network.of(block), inputs, outputs))


def _size(argument: str, names: Any) -> int | None:
    if names is None or isinstance(names, str):
        return None
    size = int(names) if isinstance(names, numbers.Integral) else len(name_list(argument, names))
    if size < 1:
        raise InputError(f"a tunable block needs at least one of its {argument}")
    return size
