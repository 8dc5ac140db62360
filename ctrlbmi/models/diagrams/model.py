"""The public type of a block diagram."""

import functools
import itertools
import numbers
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlbmi.models.blocks import count
from ctrlbmi.models.diagrams import algebra
from ctrlbmi.models.diagrams.closing import delay_system, response
from ctrlbmi.models.diagrams.discretization import discretized
from ctrlbmi.models.diagrams.leaves import is_improper
from ctrlbmi.models.diagrams.naming import (
    Names,
    inner_names,
    places,
    renamed,
    with_default_labels,
)
from ctrlbmi.models.diagrams.network import Labels, Network
from ctrlbmi.models.diagrams.reading import is_operand, network_from, network_of, states_in
from ctrlbmi.models.diagrams.sizing import is_unsized, widened
from ctrlbmi.models.diagrams.substitution import substituted
from ctrlbmi.models.diagrams.uncertain import nominal_point, random_points
from ctrlbmi.models.system import System, describe_time_base
from ctrlbmi.runtime.arguments import known_keywords, number
from ctrlbmi.runtime.arrays import holds_symbols
from ctrlbmi.runtime.errors import InputError

if TYPE_CHECKING:
    import control

Operation = Callable[[Network, Network], Network]


def _operator(operation: Operation, *, reflected: bool = False) -> Callable[[Any, Any], "Model"]:
    def method(self: "Model", other: Any) -> "Model":
        if not is_operand(other):
            return NotImplemented
        operands = self._network, network_of(other, "an operand")
        return Model(operation(*(operands[::-1] if reflected else operands)))

    return method


def _difference(first: Network, second: Network) -> Network:
    return algebra.total(first, algebra.negative(second))


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Model:
    """A block diagram of linear systems, delays, tunable and uncertain blocks, with named signals.

    `tf`, `ss`, `delay`, `Tunable`, `feedback` and `interconnect` make one. It is immutable, keeps
    its parts as they were given, and is accepted wherever a system is. It combines with numbers,
    arrays, python-control's systems and other models by ``+ - * /`` and whole powers.
    ``G[i, j]`` picks outputs and inputs by number or name, and ``G(1j * omega)`` is the response.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> G = cb.tf(2, [5, 1], inputs="u", outputs="y") * cb.delay(1.5)
    >>> cb.feedback(G * cb.Tunable("C", cb.PI(), inputs="e"))
    <Model from u[0] to y: 1 state, 1 delay, tunable C, inner signals u e, continuous>
    """

    _network: Network
    __array_ufunc__ = None  # so that an array's operators defer to a model's
    __iter__ = None

    def __init__(self, system: Any) -> None:
        network = system if isinstance(system, Network) else network_of(system, "system")
        self.__dict__["_network"] = network
        defer_to_models()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "control" in sys.modules:
            defer_to_models()

    @property
    def ninputs(self) -> int:
        """The number of inputs."""
        return len(self._network.inputs)

    @property
    def noutputs(self) -> int:
        """The number of outputs."""
        return len(self._network.outputs)

    @property
    def input_labels(self) -> list[str]:
        """The inputs' names: u[0], u[1] and so on, where they have none."""
        return list(map(str, with_default_labels(self._network).inputs))

    @property
    def output_labels(self) -> list[str]:
        """The outputs' names: y[0], y[1] and so on, where they have none."""
        return list(map(str, with_default_labels(self._network).outputs))

    @property
    def input_index(self) -> dict[str, int]:
        """The number of each input, by its label."""
        return {label: k for k, label in enumerate(self.input_labels)}

    @property
    def output_index(self) -> dict[str, int]:
        """The number of each output, by its label."""
        return {label: k for k, label in enumerate(self.output_labels)}

    @property
    def dt(self) -> float | None:
        """0 if continuous, the sampling period or True if discrete, and None if either will do."""
        return self._network.dt

    @known_keywords
    def named(self, inputs: Names | None = None, outputs: Names | None = None) -> "Model":
        """Return the model with other names. One name, "u", stands for u[0], u[1] and so on.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.ss(-1, [[1, 2]], 1, 0).named(inputs="u", outputs="level")
        <Model from u[0] u[1] to level: 1 state, continuous>
        """
        network = self._network
        if is_unsized(network) and any(isinstance(x, list | tuple) for x in (inputs, outputs)):
            p, m = (len(x) if isinstance(x, list | tuple) else 1 for x in (outputs, inputs))
            network = widened(network, max(p, 1), max(m, 1))
        return Model(renamed(network, inputs, outputs))

    def update_names(self, **names: Any) -> None:
        """Refuse new names, since a model is immutable; use `named`.

        python-control's ``series``, ``parallel`` and ``negate`` call this on their result.

        Examples
        --------
        >>> import control, ctrlbmi as cb
        >>> control.series(cb.delay(1), cb.tf(1, [1, 1]))
        <Model from u[0] to y[0]: 1 state, 1 delay, continuous>
        """
        if names:
            raise InputError(
                f"a model is immutable, and takes no {next(iter(names))}= from python-control; "
                "model.named(inputs=..., outputs=...) gives one with other names"
            )

    @property
    def nominal(self) -> "control.StateSpace | Model":
        """The model with its uncertain parameters at their nominal values, and zero dynamics.

        It is a ``control.StateSpace``, unless it has a delay or a tunable part.
        """
        point = nominal_point(self._network.uncertainties)
        return self.at(**point) if point else self._simplest()

    def _simplest(self) -> "control.StateSpace | Model":
        network = self._network
        if network.free or network.delays or any(map(is_improper, network.blocks)):
            return self
        system = replace(delay_system(network, network.dt or 0).system, dt=network.dt)  # type: ignore[arg-type]
        return system.to_control(self.input_labels, self.output_labels)

    def at(self, /, **values: Any) -> "control.StateSpace | Model":
        """Return the model with values for some parameters and blocks, by name.

        A block takes a system or a gain. A tunable one also takes a mapping of its parameters,
        which may be given as in ``design.parameters``. Values may lie outside their ranges. The
        result is a ``control.StateSpace`` if nothing else is left.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> T = cb.feedback(cb.tf(1, [1, 0]) * cb.Tunable("C", cb.P()))
        >>> T.at(C=3).A, T.at(**{"C.kp": 4}).A
        (array([[-3.]]), array([[-4.]]))
        """
        return Model(substituted(self._network, values))._simplest()

    def sample(self, n: int, seed: int = 0, **others: Any) -> "list[control.StateSpace | Model]":
        """Return `n` random members of an uncertain model, each as `at` gives it.

        Parameters are uniform in their ranges. Dynamics are all-pass lags with gains up to 1. To
        sample a model in time, use `discretize`.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> G = cb.tf(1, [1, cb.Uncertain("a", 1, 2)])
        >>> [bool(-2 <= member.A[0, 0] <= -1) for member in G.sample(3)]
        [True, True, True]
        """
        if others:  # as ``control.c2d`` gives them
            raise InputError(
                f"sample takes n and seed, not {next(iter(others))!r}: it draws random members, "
                "and G.discretize(dt) samples a continuous model in time"
            )
        return [self.at(**point) for point in random_points(self._network, n, seed)]

    def isctime(self, strict: bool = False) -> bool:
        """Return whether the model is continuous or, unless `strict`, joins any time base.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.delay(1).isctime(), cb.delay(1).isctime(strict=True)
        (True, False)
        """
        return not strict if self.dt is None else not self.dt

    def discretize(self, dt: float) -> "Model":
        """Return the exact samples of a continuous model whose inputs are held for `dt`.

        Delays need not be whole numbers of samples, but must lie outside feedback loops. The
        result has whole delays, and the names of the inputs and outputs.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.tf(1, [1, 1], delay=0.25).discretize(0.1)
        <Model from u[0] to y[0]: 1 state, 2 delays, discrete with dt = 0.1>
        """
        return Model(discretized(self._network, number("dt", dt, above=0)))

    def feedback(self, other: Any = 1, sign: int = -1) -> "Model":
        """Return ``cb.feedback(self, other, sign)``."""
        if not isinstance(sign, numbers.Real) or sign not in (1, -1):
            raise InputError(f"sign must be 1 or -1, not {sign!r}")
        return Model(algebra.closed(self._network, network_of(other, "sys2"), int(sign)))

    def __call__(self, x: Any, squeeze: bool | None = None) -> Any:
        """The response at complex points, s or z, with python-control's shapes.

        Of an uncertain model it is the nominal response.
        """
        points = np.asarray(x)
        if points.dtype.kind not in "iufc" or points.ndim > 1:
            raise InputError("a model is evaluated at a complex number or a 1-D array of them")
        point = nominal_point(self._network.uncertainties)
        network = Model(self.at(**point))._network if point else self._network
        values = response(network, np.atleast_1d(points).astype(complex)).transpose(1, 2, 0)
        values = values if points.ndim else values[..., 0]
        if squeeze:
            return values.squeeze()[()]
        return values[0, 0] if squeeze is None and self._network.shape == (1, 1) else values

    def __getitem__(self, key: Any) -> "Model":
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError("a model is indexed by its outputs and its inputs, as G[0, 1]")
        labelled = with_default_labels(self._network)
        rows = _chosen(key[0], labelled.outputs, "outputs")
        return Model(
            algebra.selected(self._network, rows, _chosen(key[1], labelled.inputs, "inputs"))
        )

    __add__, __radd__ = _operator(algebra.total), _operator(algebra.total, reflected=True)
    __sub__, __rsub__ = _operator(_difference), _operator(_difference, reflected=True)
    __mul__, __rmul__ = _operator(algebra.product), _operator(algebra.product, reflected=True)
    __truediv__ = _operator(algebra.quotient)
    __rtruediv__ = _operator(algebra.quotient, reflected=True)

    def __neg__(self) -> "Model":
        return Model(algebra.negative(self._network))

    def __pos__(self) -> "Model":
        return self

    def __pow__(self, exponent: int) -> "Model":
        if not isinstance(exponent, numbers.Real) or not float(exponent).is_integer():
            raise InputError(f"a model's power must be a whole number, not {exponent!r}")
        return Model(algebra.power(self._network, int(exponent)))

    def __repr__(self) -> str:
        network, inputs, outputs = self._network, self.input_labels, self.output_labels
        inner = [
            name for name in dict.fromkeys(inner_names(network)) if name not in inputs + outputs
        ]
        facts = [
            "improper"
            if any(map(is_improper, network.blocks))
            else count(states_in(network), "state"),
            network.delays and count(len(network.delays), "delay"),
            network.tuned and f"tunable {' '.join(network.tuned)}",
            network.uncertainties
            and f"uncertain {' '.join(b.name for b in network.uncertainties)}",
            inner and f"inner signals {' '.join(inner)}",
            network.dt is not None and describe_time_base(network.dt),
        ]
        told = ", ".join(str(fact) for fact in facts if fact)
        return f"<Model from {' '.join(inputs)} to {' '.join(outputs)}: {told}>"


def model_of(
    system: System, delays: Sequence[float], inputs: Sequence[str], outputs: Sequence[str]
) -> Model:
    """The model of a system whose states with `delays` are delays."""
    network = network_from(system, delays)
    return Model(replace(network, inputs=tuple(inputs), outputs=tuple(outputs)))


def _chosen(key: Any, labels: Labels, noun: str) -> list[int]:
    chosen: list[int] = []
    for each in key if isinstance(key, list | tuple | np.ndarray) else [key]:
        if isinstance(each, str):
            chosen += places(each, labels, "the index", noun)
        elif isinstance(each, slice):
            chosen += range(len(labels))[each]
        elif isinstance(each, numbers.Integral) and -len(labels) <= int(each) < len(labels):
            chosen.append(int(each) % len(labels))
        else:
            raise InputError(
                f"the index is {each!r}, but the model has {count(len(labels), noun[:-1])}"
            )
    if not chosen:
        raise InputError(f"the index {key!r} picks none of the model's {noun}")
    return chosen


@functools.cache
def defer_to_models() -> None:
    """Make python-control's operators defer to a model's, for a model or a gain in parameters.

    Some of them raise instead, so that Python would never try the model's reflected operator. And
    ``control.ss`` takes any callable for the update function of a nonlinear system.
    """
    import control

    def deferring(name: str, method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        @functools.wraps(method)
        def operator(self: Any, other: Any) -> Any:
            if holds_symbols(other):
                return getattr(Model(self), name)(other)
            return NotImplemented if isinstance(other, Model) else method(self, other)

        return operator

    for kind in (control.TransferFunction, control.StateSpace):
        for side, word in itertools.product(("", "r"), ("add", "sub", "mul", "truediv")):
            name = f"__{side}{word}__"
            # python-control 0.10.1 has no StateSpace.__rtruediv__
            method = getattr(kind, name, lambda self, other: NotImplemented)
            setattr(kind, name, deferring(name, method))

    construct = control.NonlinearIOSystem.__init__

    @functools.wraps(construct)
    def refusing(self: Any, *args: Any, **keywords: Any) -> None:
        if args and isinstance(args[0], Model):
            raise InputError(
                "python-control cannot convert a model; model.nominal is a control.StateSpace "
                "if the model has no delay and no tunable part"
            )
        construct(self, *args, **keywords)

    control.NonlinearIOSystem.__init__ = refusing
