"""The controller structures that a user can ask for."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ctrlbmi.models.blocks import SYSTEM, describe_shape, fit_system
from ctrlbmi.models.diagrams.leaves import leaf_of
from ctrlbmi.models.plant import read_block
from ctrlbmi.models.realization import check_certain
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.formulas import LeadLagFormula, PidFormula, UserFormula
from ctrlbmi.problem.blocks.members import member, sides_of
from ctrlbmi.problem.blocks.parametrization import FreeEntries, Parametrization
from ctrlbmi.runtime.arguments import integer, known_keywords
from ctrlbmi.runtime.arrays import Array, real_array, real_bounds
from ctrlbmi.runtime.errors import InputError

MOST_LAYOUTS = 6


@dataclass(frozen=True)
class Socket:
    """Where a controller goes: which entries of its transfer matrix may be nonzero."""

    mask: Array
    dt: float
    bounds: Any = None


class Structure(ABC):
    """A family of controllers."""

    @abstractmethod
    def _parametrizations(self, socket: Socket) -> list[Parametrization]:
        """The family's members that fit a plant, as one or more parametrizations."""

    @property
    def _shape(self) -> tuple[int | None, int | None]:
        """The numbers of outputs and of inputs, where the arguments fix them."""
        return None, None

    def _member(
        self, name: str, shape: tuple[int, int], dt: float, values: Mapping[str, Any]
    ) -> System:
        """The member whose parameters have these values."""
        return member(self._parametrizations(Socket(np.ones(shape, bool), dt))[0], name, values)

    def __repr__(self) -> str:
        given = (
            f"{k[1:]}={v!r}" for k, v in vars(self).items() if v is not None and v is not False
        )
        return f"{type(self).__name__}({', '.join(given)})"


def parametrizations_of(structure: Structure, socket: Socket) -> list[Parametrization]:
    """The parametrizations of a structure on one plant."""
    return structure._parametrizations(socket)


class FixedOrder(Structure):
    """A state-space controller of a given order, with limits on its form.

    Parameters
    ----------
    order : int
        The number of states.
    strictly_proper : bool
        Whether D must be zero.
    stable : bool
        Whether the controller itself must be stable.
    fixed : dict, optional
        Maps "A", "B", "C" or "D" to a matrix of fixed values, with None or NaN in free entries.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> structure = cb.FixedOrder(1, strictly_proper=True, fixed={"B": [[1]]})
    >>> K = cb.hinfsyn(cb.examples.mass_spring_damper(), structure=structure).controller
    >>> K.B, K.D
    (array([[1.]]), array([[0.]]))
    """

    @known_keywords
    def __init__(
        self,
        order: int,
        *,
        strictly_proper: bool = False,
        stable: bool = False,
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        self._order = integer("order", order, 0)
        self._strictly_proper, self._stable = bool(strictly_proper), bool(stable)
        if fixed is not None and not (isinstance(fixed, Mapping) and set(fixed) <= set(SYSTEM)):
            raise InputError("fixed must be a dict whose keys are among 'A', 'B', 'C' and 'D'")
        self._fixed = fixed

    @property
    def _shape(self) -> tuple[int | None, int | None]:
        B, C, D = (sides_of((self._fixed or {}).get(name), 2) for name in "BCD")
        return D[0] or C[0], D[1] or B[1]

    def _parametrizations(self, socket: Socket) -> list[Parametrization]:
        k = self._order
        shape = (k + socket.mask.shape[0], k + socket.mask.shape[1])
        lower, upper = real_bounds("bounds", socket.bounds, shape)
        values = np.full(shape, np.nan)
        blocks = System.from_matrix(values, k, 0)
        for name, given in (self._fixed or {}).items():
            block = getattr(blocks, name)
            try:
                block[:] = np.array(given, float).reshape(block.shape)
            except (TypeError, ValueError):
                raise InputError(
                    f"fixed[{name!r}] must be {describe_shape(block.shape)} numbers"
                ) from None
        if np.isinf(values).any():
            raise InputError("fixed has an infinite entry")
        alternatives: list[Parametrization] = []
        for allowed in _layouts(socket.mask, k):
            allowed[k:, k:] &= not self._strictly_proper
            if np.any(np.nan_to_num(values)[~allowed]):
                continue
            pinned = np.where(allowed, values, 0.0)
            low, high = (np.where(np.isnan(pinned), side, pinned) for side in (lower, upper))
            alternatives.append(FreeEntries(k, socket.dt, low, high))
        if not alternatives:
            raise InputError("fixed sets an entry that the mask or strictly_proper makes zero")
        return alternatives


def _layouts(mask: Array, order: int) -> list[Array]:
    """Patterns of ``[[A, B], [C, D]]`` whose transfer matrix obeys the mask.

    Each state reads the inputs that some output may use, and drives only what may see them all.
    The patterns differ in how the states are shared out, the most even first.
    """
    groups = np.unique(mask[mask.any(axis=1)], axis=0)
    shares = itertools.combinations_with_replacement(range(len(groups)), order)
    even = tuple(sorted(k % len(groups) for k in range(order)))
    options = {even, *itertools.islice(shares, 2000)}
    layouts = []
    for share in sorted(options, key=lambda s: (sum(map(s.count, s)), s))[:MOST_LAYOUTS]:
        readers = np.vstack([groups[list(share)], mask])
        contains = np.all(readers[:, None, :] >= readers[None, :order, :], axis=2)
        layouts.append(np.hstack([contains, readers]))
    return layouts


class PID(Structure):
    """The controller ``kp + ki / s + kd s / (tf s + 1)``.

    On a plant with several signals the gains are matrices, and share one `tf`. In discrete time
    the integrator is ``dt / (z - 1)``, and the derivative has ``s = (z - 1) / (dt z)``.

    Parameters
    ----------
    kp, ki, kd, tf : optional
        None is free, a number or matrix is fixed, and a tuple (lower, upper) is a range.
    diagonal : bool
        Whether each measurement drives only the control of the same number.

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> G, w1 = control.tf(1, [1, 2, 1]), cb.makeweight(100, 1, 0.5)
    >>> design = cb.mixsyn(G, w1, 0.1, structure=cb.PID(tf=0.05))
    >>> sorted(design.parameters), design.parameters["tf"]
    (['kd', 'ki', 'kp', 'tf'], 0.05)
    """

    _TERMS: ClassVar[tuple[str, ...]] = ("kp", "ki", "kd")

    @known_keywords
    def __init__(
        self,
        kp: Any = None,
        ki: Any = None,
        kd: Any = None,
        tf: Any = None,
        *,
        diagonal: bool = False,
    ) -> None:
        self._kp, self._ki, self._kd, self._tf, self._diagonal = kp, ki, kd, tf, bool(diagonal)

    @property
    def _shape(self) -> tuple[int | None, int | None]:
        return max((sides_of(gain, 2) for gain in (self._kp, self._ki, self._kd)), key=any)

    def _parametrizations(self, socket: Socket) -> list[Parametrization]:
        mask = socket.mask & _diagonal(socket, "diagonal=True") if self._diagonal else socket.mask
        ranges = {
            name: np.where(
                mask, _range(name, getattr(self, f"_{name}"), mask.shape, socket.bounds), 0
            )
            for name in self._TERMS
        }
        if "kd" in ranges:
            ranges["tf"] = _positive("tf", _range("tf", self._tf, ()))
        return [PidFormula(ranges, socket.dt)]


class PI(PID):
    """The controller ``kp + ki / s``. The arguments are those of `PID`.

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> design = cb.stabilize(control.tf(1, [1, -1]), structure=cb.PI(), decay=1)
    >>> design.value <= -1
    True
    """

    _TERMS = ("kp", "ki")

    @known_keywords
    def __init__(self, kp: Any = None, ki: Any = None, *, diagonal: bool = False) -> None:
        super().__init__(kp, ki, diagonal=diagonal)


class P(PID):
    """The controller ``kp``. The arguments are those of `PID`.

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> design = cb.stabilize(control.tf(1, [1, -1]), structure=cb.P((-4, 0)), decay="max")
    >>> round(design.parameters["kp"], 3)
    -4.0
    """

    _TERMS = ("kp",)

    @known_keywords
    def __init__(self, kp: Any = None, *, diagonal: bool = False) -> None:
        super().__init__(kp, diagonal=diagonal)


class LeadLag(Structure):
    """The controller ``gain (lead s + 1) / (lag s + 1)``, one for each loop of a square plant.

    In discrete time, ``s = (z - 1) / (dt z)``.

    Parameters
    ----------
    gain, lead, lag : optional
        None is free, a number is fixed, and a tuple (lower, upper) is a range. The time
        constants `lead` and `lag` are positive.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> design = cb.stabilize(cb.examples.pendulum(), structure=cb.LeadLag(), decay=0.5)
    >>> design.parameters["lead"] > design.parameters["lag"]
    True
    """

    @known_keywords
    def __init__(self, gain: Any = None, lead: Any = None, lag: Any = None) -> None:
        self._gain, self._lead, self._lag = gain, lead, lag

    @property
    def _shape(self) -> tuple[int | None, int | None]:
        return max((sides_of(each, 1) for each in (self._gain, self._lead, self._lag)), key=any)

    def _parametrizations(self, socket: Socket) -> list[Parametrization]:
        if not socket.mask[_diagonal(socket, "LeadLag")].all():
            raise InputError("the mask forbids a loop of the LeadLag structure")
        loops = socket.mask.shape[:1]
        ranges = {
            "gain": _range("gain", self._gain, loops, socket.bounds),
            "lead": _positive("lead", _range("lead", self._lead, loops)),
            "lag": _positive("lag", _range("lag", self._lag, loops)),
        }
        return [LeadLagFormula(ranges, socket.dt)]


class Form(Structure):
    """Your own state-space controller, with entries that are rational in `Parameter` objects.

    Parameters
    ----------
    A, B, C, D : array_like
        In the plant's time base. Absent blocks are zero; a static gain needs only D.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> k, p = cb.Parameter("k", -50, 0), cb.Parameter("p", 1, 10)
    >>> lead = cb.Form(A=-p, B=1, C=k * (1 - p), D=k)  # k (s + 1) / (s + p)
    >>> sorted(cb.stabilize(cb.examples.pendulum(), structure=lead).parameters)
    ['k', 'p']
    """

    @known_keywords
    def __init__(self, A: Any = None, B: Any = None, C: Any = None, D: Any = None) -> None:
        given = zip(SYSTEM, (A, B, C, D), strict=True)
        self._system = fit_system({k: read_block(k, v) for k, v in given if v is not None}, 0)
        check_certain(getattr(leaf_of(self._system, None), "uncertain", ()), "the form")

    @property
    def _shape(self) -> tuple[int | None, int | None]:
        return self._system.D.shape[0], self._system.D.shape[1]

    def __repr__(self) -> str:
        return f"Form({', '.join(f'{k}={getattr(self._system, k).tolist()}' for k in SYSTEM)})"

    def _parametrizations(self, socket: Socket) -> list[Parametrization]:
        if socket.bounds is not None or not socket.mask.all():
            raise InputError("a Form takes no mask or bounds: write them into its entries")
        if self._system.D.shape != socket.mask.shape:
            raise InputError(
                f"the Form's D is {describe_shape(self._system.D.shape)}, but the plant needs "
                f"{describe_shape(socket.mask.shape)} (controls x measurements)"
            )
        return [UserFormula(self._system, socket.dt)]


def _diagonal(socket: Socket, what: str) -> Array:
    if socket.mask.shape[0] != socket.mask.shape[1]:
        raise InputError(f"{what} needs as many controls as measurements; use a mask to pair them")
    return np.eye(len(socket.mask), dtype=bool)


def _range(name: str, given: Any, shape: tuple[int, ...], default: Any = None) -> Array:
    """A parameter's lower and upper bounds, stacked."""
    if given is None:
        return np.array(real_bounds("bounds", default, shape))
    pair = given if isinstance(given, tuple) else (real_array(name, given),) * 2
    return np.array(real_bounds(name, pair, shape))


def _positive(name: str, bounds: Array) -> Array:
    if np.any(bounds[1] <= 0):
        raise InputError(f"{name} must be positive")
    return np.maximum(bounds, 0)
