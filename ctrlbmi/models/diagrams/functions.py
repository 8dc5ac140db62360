"""The public functions that make models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlbmi.models.blocks import SYSTEM, fit_system
from ctrlbmi.models.diagrams.interconnection import interconnected
from ctrlbmi.models.diagrams.leaves import leaf_of
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.models.diagrams.naming import Names, name_list, renamed
from ctrlbmi.models.diagrams.network import Network, check_blocks, common_time_base, in_time_base
from ctrlbmi.models.diagrams.reading import (
    default_time_base,
    delay_bank,
    delay_times,
    network_of,
    time_base,
    transfer_from,
    with_delays,
)
from ctrlbmi.models.plant import read_block
from ctrlbmi.models.system import System
from ctrlbmi.proofs.given import Transfer
from ctrlbmi.runtime.arguments import choice, known_keywords
from ctrlbmi.runtime.errors import InputError


@known_keywords
def tf(
    num: Any,
    den: Any = None,
    dt: Any = ...,
    *,
    delay: Any = 0,
    inputs: Names | None = None,
    outputs: Names | None = None,
    name: str | None = None,
) -> Model:
    """Make a model of a transfer function, with delays.

    Parameters
    ----------
    num, den : array_like
        Coefficients with the highest power first, or rows of lists of them, as for
        ``control.tf``. They may be rational in `Parameter` objects. `num` alone may be a system to
        convert, or "s" or "z".
    dt : float, True or None, optional
        0 for continuous time, which is the default unless the system is a gain; the sampling
        period; True for discrete time with no period; or None to join any time base.
    delay : float or array_like
        In units of time: one for all, one for each input, or one for each entry. A sampled system
        takes whole numbers of samples; for others, see `Model.discretize`.
    inputs, outputs : str or list of str, optional
        The signals' names. "u" stands for u[0], u[1] and so on.
    name : str, optional
        Accepted as in python-control, and not used: models are connected by their signals' names.

    Returns
    -------
    Model

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> s = cb.tf("s")
    >>> G = cb.tf((s + 2) / (s + 1) ** 2, delay=0.5, inputs="u", outputs="y")
    >>> G, float(abs(G(0)))
    (<Model from u to y: 2 states, 1 delay, continuous>, 2.0)
    """
    if isinstance(num, str):
        is_sampled = choice("the variable", num, ("s", "z")) == "z"
        dt = time_base(next(x for x in (dt, den, is_sampled) if x is not ... and x is not None))
        if bool(dt) != is_sampled:
            raise InputError(f"the variable {num!r} does not go with dt = {dt!r}")
        network = _of(transfer_from([1, 0], 1), dt)
    elif den is None:
        network = _converted(num, dt, "tf needs num and den, or a system")
    else:
        network = _of(transfer_from(num, den), dt)
    return Model(renamed(with_delays(network, delay), inputs, outputs))


@known_keywords
def ss(
    A: Any,
    B: Any = None,
    C: Any = None,
    D: Any = None,
    dt: Any = ...,
    *,
    delay: Any = 0,
    inputs: Names | None = None,
    outputs: Names | None = None,
    states: Names | int | None = None,
    name: str | None = None,
) -> Model:
    """Make a model of a state-space system, with delays.

    Parameters
    ----------
    A, B, C, D : array_like
        As for ``control.ss``. Entries may be rational in `Parameter` objects. `A` alone may be a
        system to convert.
    dt, delay, inputs, outputs
        As for `tf`.
    states, name : optional
        Accepted as in python-control, and not used.

    Returns
    -------
    Model

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> k = cb.Parameter("k", 1, 4)
    >>> G = cb.ss([[0, 1], [-k, -0.1]], [[0], [1]], [[1, 0]], 0, inputs="force", outputs="x")
    >>> G, G.at(k=2).A[1]
    (<Model from force to x: 2 states, tunable k, continuous>, array([-2. , -0.1]))
    """
    if B is None and C is None and D is None:
        network = _converted(A, dt, "ss needs A, B, C and D, or a system")
    else:
        given = zip(SYSTEM, (A, B, C, D), strict=True)
        system = fit_system({k: read_block(k, v) for k, v in given if v is not None}, 0)
        if not system.D.size:
            raise InputError("the system has no input or no output: give B and C, or D")
        network = _of(system, dt)
    return Model(renamed(with_delays(network, delay), inputs, outputs))


@known_keywords
def delay(
    time: Any, dt: Any = None, *, inputs: Names | None = None, outputs: Names | None = None
) -> Model:
    """Make a model of a pure delay, ``exp(-s time)``.

    Parameters
    ----------
    time : float or list of float
        In units of time; a list delays each of several signals. In a sampled model it must be a
        whole number of samples; for others, see `Model.discretize`.
    dt : float, True or None
        By default, the delay joins the time base of what it is connected to. With True, `time`
        counts samples.
    inputs, outputs : str or list of str, optional
        The signals' names.

    Returns
    -------
    Model

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.tf(1, [1, -0.9], 0.1) * cb.delay(0.3)
    <Model from u[0] to y[0]: 1 state, 1 delay, discrete with dt = 0.1>
    """
    size = len(time) if isinstance(time, list | tuple) or np.ndim(time) else 1
    if size == 0 or (size > 1 and any(np.ndim(each) for each in time)):
        raise InputError("time must be a number or a list; cb.tf takes a delay for each entry")
    network = replace(delay_bank(delay_times(time, (1, size))[0]), dt=time_base(dt))
    check_blocks(network)
    return Model(renamed(network, inputs, outputs))


@known_keywords
def feedback(
    sys1: Any,
    sys2: Any = 1,
    sign: int = -1,
    *,
    inputs: Names | None = None,
    outputs: Names | None = None,
    name: str | None = None,
) -> Model:
    """Close the loop ``y = sys1 (u + sign sys2 y)``, as ``control.feedback`` does.

    The outputs keep their names and lie inside the loop. All other names become inner signals.

    Parameters
    ----------
    sys1, sys2 : Model, python-control system or gain
        The forward and return paths. A SISO `sys2` acts on each output.
    sign : {-1, 1}
    inputs, outputs : str or list of str, optional
        Names for the loop's signals.
    name : str, optional
        Accepted as in python-control, and not used.

    Returns
    -------
    Model

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.feedback(cb.tf(2, [1, 0])).nominal.A
    array([[-2.]])
    """
    return Model(network_of(sys1, "sys1")).feedback(sys2, sign).named(inputs, outputs)


@known_keywords
def interconnect(systems: Sequence[Any], inputs: Names, outputs: Names) -> Model:
    """Connect systems by the names of their signals.

    Each input of a system is driven by the output, or the entry of `inputs`, that has its name.
    Every name remains as an inner signal, for the goals of `tune`.

    Parameters
    ----------
    systems : list of Model or python-control systems
        Add signals with ``control.summing_junction``, which is widened to fit vector signals.
    inputs, outputs : str or list of str
        The diagram's own. "r" stands for r[0], r[1] and so on.

    Returns
    -------
    Model

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> G = cb.tf(1, [1, 1], delay=2, inputs="u", outputs="y")
    >>> C = cb.Tunable("C", cb.PI(), inputs="e", outputs="u")
    >>> cb.interconnect([G, C, control.summing_junction(["r", "-y"], "e")], "r", "y")
    <Model from r to y: 1 state, 1 delay, tunable C, inner signals u e, continuous>
    """
    if not isinstance(systems, list | tuple) or not systems:
        raise InputError("systems must be a list of models or python-control systems")
    parts = [network_of(system, f"systems[{k}]") for k, system in enumerate(systems)]
    return Model(interconnected(parts, name_list("inputs", inputs), name_list("outputs", outputs)))


def _of(source: System | Transfer, dt: Any) -> Network:
    leaf = leaf_of(source, None if dt is ... else time_base(dt))
    return Network.of(leaf, default_time_base(leaf.source) if dt is ... else time_base(dt))


def _converted(system: Any, dt: Any, needs: str) -> Network:
    if not hasattr(system, "dt") and not isinstance(system, tuple):
        raise InputError(needs)
    network = network_of(system, "the system")
    if dt is not ...:
        network = in_time_base(
            network, common_time_base([network, replace(network, dt=time_base(dt))])
        )
        check_blocks(network)
    return network
