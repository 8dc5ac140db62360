"""The generalized plant, which remembers how its signals are split."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from ctrlbmi.models.blocks import PLANT, check_size, count, fit_blocks
from ctrlbmi.models.diagrams.approximation import without_delays
from ctrlbmi.models.diagrams.pade import approximated
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.names import checked_names, control_labels, controller_labels, default_names
from ctrlbmi.models.realization import (
    DelaySystem,
    check_certain,
    is_model,
    matrices_of,
    read_delay_system,
    signal_names,
)
from ctrlbmi.models.system import System, describe_time_base, sampling_period
from ctrlbmi.models.triangular import with_resolved_poles
from ctrlbmi.proofs.given import Given, Matrices
from ctrlbmi.proofs.uncertain import Uncertainty
from ctrlbmi.runtime.arguments import integer, known_keywords
from ctrlbmi.runtime.arrays import Array, holds_symbols, real_array
from ctrlbmi.runtime.errors import InputError

if TYPE_CHECKING:
    import control

    from ctrlbmi.models.diagrams.model import Model
    from ctrlbmi.models.parameters import Parameter


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Plant:
    """A plant with disturbances w, controls u, errors z and measurements y. It is immutable.

    ::

        dx = A  x + B1  w + B2  u
        z  = C1 x + D11 w + D12 u
        y  = C2 x + D21 w + D22 u        and a controller closes  u = +K y.

    Parameters
    ----------
    A, B1, B2, C1, C2, D11, D12, D21, D22 : array_like
        The blocks; absent ones are zero. A vector becomes the row or column that fits. Entries
        may be polynomial or rational in `Uncertain` objects, and in `Parameter` objects, for
        `codesign`.
    dt : float or True
        0 for continuous time, the sampling period, or True for discrete time with no period.
    inputs, outputs, states : sequence of str, optional
        The names of w then u, of z then y, and of x. python-control takes no dot, so in the
        systems that are made from the plant "tank.level" is labelled "tank_level".

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.Plant(A=[[0, 1], [-2, -1]], B1=[0, 1], B2=[0, 1], C1=[1, 0], C2=[1, 0])
    <Plant: 2 states, 1 disturbance, 1 control, 1 error, 1 measurement, continuous>
    """

    A: Array
    B1: Array
    B2: Array
    C1: Array
    C2: Array
    D11: Array
    D12: Array
    D21: Array
    D22: Array
    dt: float
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    states: tuple[str, ...]
    _given: Given | None = None  # what the blocks were computed from, if they were
    _delayed: DelaySystem | None = None  # the true plant, if the blocks approximate its delays
    _model: "Model | None" = None  # the uncertain model of which the blocks are the nominal values

    @known_keywords
    def __init__(
        self,
        A: Any = None,
        B1: Any = None,
        B2: Any = None,
        C1: Any = None,
        C2: Any = None,
        D11: Any = None,
        D12: Any = None,
        D21: Any = None,
        D22: Any = None,
        dt: float | None = 0,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        states: Sequence[str] | None = None,
    ) -> None:
        given = zip(PLANT, (A, B1, B2, C1, C2, D11, D12, D21, D22), strict=True)
        blocks = fit_blocks({k: read_block(k, v) for k, v in given if v is not None}, PLANT)
        if blocks["D22"].shape[1] == 0:
            raise InputError("the plant has no control input: give B2")
        if blocks["D22"].shape[0] == 0:
            raise InputError("the plant has no measurement: give C2")
        for block in blocks.values():
            block.setflags(write=False)
        (nz, nw), (ny, nu) = blocks["D11"].shape, blocks["D22"].shape
        self.__dict__.update(
            blocks,
            dt=sampling_period(dt),
            inputs=checked_names("inputs", inputs, w=nw, u=nu),
            outputs=checked_names("outputs", outputs, z=nz, y=ny),
            states=checked_names("states", states, x=len(blocks["A"])),
        )
        if self._uncertainties:  # two parameters with one name are an error here
            from ctrlbmi.models.rational import check_denominators

            check_denominators(self._expressions, only_uncertain=True)

    @classmethod
    def from_system(cls, sys: Any, nmeas: int, ncon: int) -> "Plant":
        """Split a system whose last outputs are measured and whose last inputs are controls.

        Parameters
        ----------
        sys : control.StateSpace, control.TransferFunction, Model or tuple (A, B, C, D)
            Its signal names are kept. A transfer function gets a minimal realization, and results
            are still checked on its own coefficients. A model's delays are kept too: the blocks
            then hold Pade approximations, and results are checked with the true delays. So is
            its uncertainty, and the blocks then hold the nominal system.
        nmeas, ncon : int
            The numbers of measurements and of controls.

        Returns
        -------
        Plant

        Examples
        --------
        >>> import control, ctrlbmi as cb
        >>> cb.Plant.from_system(control.ss(-1, [[1, 1]], [[1], [1]], 0), 1, 1).B2
        array([[1.]])
        """
        if not (is_model(sys) and sys._network.uncertainties):
            return split_system(sys, read_delay_system(sys, "sys"), nmeas, ncon)
        plant = split_system(sys, read_delay_system(sys.nominal, "sys"), nmeas, ncon)
        plant.__dict__["_model"] = sys
        return plant

    def to_system(self) -> "control.StateSpace | Model":
        """Return the plant for python-control, with inputs (w, u) and outputs (z, y).

        A plant with delays or uncertainty gives a `Model`.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> cb.examples.two_mass().to_system().input_labels
        ['d', 'v', 'u']
        """
        if self._uncertainties:
            from ctrlbmi.models import uncertainty

            return uncertainty.model_of(self)
        if self._delayed:
            from ctrlbmi.models.diagrams.model import model_of

            return model_of(*self._delayed[:2], *control_labels(self.inputs, self.outputs))
        system = generalized_plant(self).system.to_control(self.inputs, self.outputs)
        system.set_states(list(self.states))
        return system

    @property
    def nstates(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def nmeas(self) -> int:
        """The number of measurements."""
        return self.D22.shape[0]

    @property
    def ncon(self) -> int:
        """The number of controls."""
        return self.D22.shape[1]

    @property
    def parameters(self) -> "tuple[Parameter, ...]":
        """The parameters that are to be chosen, by name; not the uncertain ones."""
        return tuple(x for x in self._symbols if not hasattr(x, "nominal"))

    @property
    def _symbols(self) -> tuple[Any, ...]:
        if not (entries := self._expressions):
            return ()
        from ctrlbmi.models.parameters import symbols_in

        return symbols_in(entries)

    @property
    def _expressions(self) -> list[Any]:
        blocks = (getattr(self, name) for name in PLANT)
        return [entry for block in blocks if block.dtype == object for entry in block.flat]

    @property
    def _uncertainties(self) -> tuple[Uncertainty, ...]:
        if self._model is not None:
            return self._model._network.uncertainties
        return tuple(x.block for x in self._symbols if hasattr(x, "nominal"))

    @property
    def nominal(self) -> "Plant":
        """The plant with its uncertain parameters at their nominal values, and zero dynamics."""
        from ctrlbmi.models.diagrams.uncertain import nominal_point

        return self.at(**nominal_point(self._uncertainties))

    @known_keywords
    def sample(self, n: int, seed: int = 0) -> "list[Plant]":
        """Return `n` random members of an uncertain plant, as `Model.sample` draws them.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> plant = cb.Plant(A=[[-cb.Uncertain("a", 1, 2)]], B2=1, C2=1)
        >>> [bool(-2 <= member.A[0, 0] <= -1) for member in plant.sample(3)]
        [True, True, True]
        """
        from ctrlbmi.models.diagrams.uncertain import random_points
        from ctrlbmi.models.uncertainty import model_of

        return [self.at(**point) for point in random_points(model_of(self)._network, n, seed)]

    def at(self, /, **values: Any) -> "Plant":
        """Return the plant with the named parameters fixed; with all of them, it is numeric.

        Values may lie outside their ranges. Uncertain dynamics take a system or a gain.

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> k = cb.Parameter("k", 1, 3)
        >>> cb.Plant(A=[[-1 / k]], B2=1, C2=1).at(k=2).A
        array([[-0.5]])
        """
        from ctrlbmi.models.parameters import substitute

        if not values:
            return self
        if self._model is not None:
            from ctrlbmi.models.diagrams.model import Model
            from ctrlbmi.models.diagrams.substitution import substituted

            member = Model(substituted(self._model._network, values))
            plant = Plant.from_system(member, self.nmeas, self.ncon)
            plant.__dict__.update(inputs=self.inputs, outputs=self.outputs)
            return plant
        blocks = substitute({name: getattr(self, name) for name in PLANT}, self._symbols, values)
        return Plant(
            **blocks, dt=self.dt, inputs=self.inputs, outputs=self.outputs, states=self.states
        )

    def __repr__(self) -> str:
        sizes = (self.nstates, self.D11.shape[1], self.ncon, self.D11.shape[0], self.nmeas)
        nouns = ("state", "disturbance", "control", "error", "measurement")
        facts = [*map(count, sizes, nouns), describe_time_base(self.dt)]
        if self._delayed:
            delays = count(sum(map(bool, self._delayed.delays)), "delay")
            facts[0] = f"{count(self._delayed.delays.count(0), 'state')}, {delays}"
        if self.parameters:
            facts.append("parameters " + " ".join(p.name for p in self.parameters))
        if self._uncertainties:
            facts.append("uncertain " + " ".join(block.name for block in self._uncertainties))
        return f"<Plant: {', '.join(facts)}>"


def generalized_plant(plant: Plant) -> GeneralizedPlant:
    """The numbers of a plant, which must have no free parameter."""
    if plant.parameters:
        names = ", ".join(f"{p.name}=..." for p in plant.parameters)
        raise InputError(
            f"the plant has free parameters: fix them with plant.at({names}), or use codesign"
        )
    check_certain(plant._uncertainties, "the plant")
    return GeneralizedPlant.from_blocks(
        **{name: getattr(plant, name) for name in PLANT}, dt=plant.dt
    )


def named_controller(plant: Plant, K: System) -> "control.StateSpace":
    """A controller for python-control, with the plant's time base and its names of y and u."""
    K = System(K.A, K.B, K.C, K.D, plant.dt)
    return K.to_control(*controller_labels(plant))


_balanced: "WeakKeyDictionary[Plant, GeneralizedPlant]" = WeakKeyDictionary()


def for_searches(plant: Plant) -> GeneralizedPlant:
    """A plant's numbers in the state coordinates in which rounding does least harm."""
    if plant not in _balanced:
        numbers = generalized_plant(plant)
        _balanced[plant] = replace(numbers, system=with_resolved_poles(numbers.system)).balanced()
    return _balanced[plant]


def as_given(plant: Plant) -> Given:
    """The user's own numbers, on which claims about a plant are checked."""
    check_certain(plant._uncertainties, "the plant")
    return plant._given or matrices_of(generalized_plant(plant).system)


def delay_system_of(plant: Plant) -> DelaySystem:
    """A plant's numbers with its true delays, if it has any."""
    system = generalized_plant(plant).system
    return plant._delayed or DelaySystem(system, (0.0,) * system.order, as_given(plant))


def approximation_of(plant: Plant, order: int) -> Plant:
    """Another plant, which is rational: its delays are approximations of this order."""
    check_certain(plant._uncertainties, "the plant")
    if not plant._delayed:
        return plant
    system, delays, given = plant._delayed
    rational = with_system(plant, approximated(system, delays, order))
    return made_from(without_delays(given, order, plant.dt), rational)


def with_system(plant: Plant, system: System) -> Plant:
    """A plant with the same signals and other numbers."""
    blocks: dict[str, Any] = GeneralizedPlant(system, plant.nmeas, plant.ncon).blocks
    return Plant(**blocks, dt=plant.dt, inputs=plant.inputs, outputs=plant.outputs)


def made_from(given: Given | None, plant: Plant, delays: Sequence[float] = ()) -> Plant:
    """Note on a new plant what its blocks were computed from, and return it.

    `delays` says which of its first states are delays. They are then approximated in the blocks.
    """
    if given is not None and any(delays):
        padded = (*delays, *[0.0] * (plant.nstates - len(delays)))
        true = DelaySystem(generalized_plant(plant).system, padded, given)
        plant = with_system(plant, true.approximation)
        plant.__dict__["_delayed"] = true
    is_itself = isinstance(given, Matrices) and not given.rounded
    plant.__dict__["_given"] = None if is_itself else given
    return plant


def split_system(value: Any, reading: DelaySystem, nmeas: int, ncon: int) -> Plant:
    """The plant of a system that has been read, with the names that `value` has."""
    system, delays, given = reading
    outputs, inputs = system.D.shape
    if integer("nmeas", nmeas, 1) > outputs:
        raise InputError(f"nmeas is {nmeas}, but the system has {count(outputs, 'output')}")
    if integer("ncon", ncon, 1) > inputs:
        raise InputError(f"ncon is {ncon}, but the system has {count(inputs, 'input')}")
    plant = Plant(
        **GeneralizedPlant(system, nmeas, ncon).blocks,
        dt=system.dt,
        inputs=signal_names(value, "input", default_names(w=inputs - ncon, u=ncon)),
        outputs=signal_names(value, "output", default_names(z=outputs - nmeas, y=nmeas)),
        states=signal_names(value, "state", default_names(x=system.order)),
    )
    return made_from(given, plant, delays)


def read_block(name: str, value: Any) -> Array:
    """One block as an array of floats, or of expressions if it holds parameters."""
    check_size(name, getattr(value, "shape", ()))
    if holds_symbols(value):
        from ctrlbmi.models.parameters import symbolic_array

        return symbolic_array(name, value)
    return real_array(name, value)
