"""Uncertain models and plants in linear fractional form."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq_mat

from ctrlbmi.models.blocks import PLANT
from ctrlbmi.models.diagrams.closing import check_proper, check_tuned, read_network
from ctrlbmi.models.diagrams.leaves import leaf_of
from ctrlbmi.models.diagrams.model import Model
from ctrlbmi.models.diagrams.network import Network, distinct_uncertainties, eye, spans
from ctrlbmi.models.diagrams.uncertain import counted, expanded, pulled_out
from ctrlbmi.models.fractional import Fractional, reduction
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.names import control_labels
from ctrlbmi.models.plant import Plant, delay_system_of
from ctrlbmi.models.realization import DelaySystem, is_model, read_delay_system
from ctrlbmi.models.system import System
from ctrlbmi.proofs.arithmetic import fraction_array, nearest_floats
from ctrlbmi.proofs.given import Connection, Matrices, delayed
from ctrlbmi.proofs.rational import Rational, joined, selection
from ctrlbmi.proofs.uncertain import UncertainSystem, Uncertainty
from ctrlbmi.runtime.arrays import Array


class UncertainForm(NamedTuple):
    """A system whose first outputs drive the blocks, copy by copy, and they its first inputs."""

    plant: DelaySystem
    blocks: tuple[Uncertainty, ...]

    @property
    def exact(self) -> UncertainSystem:
        """The same in rationals, from the user's own numbers."""
        return UncertainSystem(delayed(self.plant.given, self.plant.system.dt), self.blocks)

    @property
    def around(self) -> tuple[int, int]:
        """How many inputs and outputs lead around the blocks."""
        return sum(b.signals[0] for b in self.blocks), sum(b.signals[1] for b in self.blocks)

    def at(self, point: Mapping[str, Any]) -> tuple[System, tuple[float, ...]]:
        """The system and its delays at a point, in floats. The blocks that it lacks stay open.

        Dynamics are a `System`, whose states come last, or a gain. A loop that is ill-posed at the
        point raises ``LinAlgError``.
        """
        (system, delays, _), parts = self.plant, list[System]()
        d, v = (np.zeros(size, bool) for size in system.D.shape[::-1])
        for block, inputs, outputs in zip(self.blocks, *_places(self.blocks), strict=True):
            if block.name in point:
                d[inputs], v[outputs] = True, True
                parts += [_value(block, point[block.name])] * block.copies
        if not parts:
            return system, delays
        a, b, c, e = (_diagonal([getattr(part, name) for part in parts]) for name in "ABCD")
        n, k, D = system.order, len(a), system.D
        # Everything is a matrix on (x, the blocks' states, the other inputs).
        rows = np.vstack([system.A, system.C]), np.vstack([system.B, D])
        free = np.hstack([rows[0], np.zeros((len(rows[0]), k)), rows[1][:, ~d]])
        driven = e @ free[n:][v]
        driven[:, n : n + k] += c
        whole = free + rows[1][:, d] @ np.linalg.solve(np.eye(len(e)) - e @ D[v][:, d], driven)
        own = b @ whole[n:][v]
        own[:, n : n + k] += a
        matrix = np.vstack([whole[:n], own, whole[n:][~v]])
        return System.from_matrix(matrix, n + k, system.dt), delays + (0.0,) * k


def uncertainties_of(value: Any) -> tuple[Uncertainty, ...]:
    """What is uncertain in a model, a plant or a list of them, by name. Copies are not counted."""
    if isinstance(value, list | tuple):
        return distinct_uncertainties(block for each in value for block in uncertainties_of(each))
    if isinstance(value, Plant):
        return value._uncertainties
    return value._network.uncertainties if is_model(value) else ()


def uncertain_form(value: Any, name: str = "the model") -> UncertainForm:
    """The form of a model, a plant or a system that has no tunable part.

    Its blocks are sorted by name.
    """
    if isinstance(value, Plant):
        if not value._uncertainties:
            return UncertainForm(delay_system_of(value), ())
        value = model_of(value)
    if not (is_model(value) and value._network.uncertainties):
        return UncertainForm(read_delay_system(value, name), ())
    check_tuned(value._network, name)
    check_proper(value._network, name)
    network = expanded(value._network)
    return fewest_copies(
        UncertainForm(read_network(pulled_out(network), name, 0), counted(network))
    )


def model_of(plant: Plant) -> Model:
    """A plant as a model from (w, u) to (z, y), with its names and all that is free in it."""
    if plant._model is not None:
        network = plant._model._network
    elif plant._delayed:
        return Model(plant.to_system())
    else:
        blocks = {name: getattr(plant, name) for name in PLANT}
        system = GeneralizedPlant.from_blocks(**blocks, dt=plant.dt).system
        network = Network.of(leaf_of(system, plant.dt), plant.dt)
    inputs, outputs = control_labels(plant.inputs, plant.outputs)
    return Model(replace(network, inputs=inputs, outputs=outputs))


def fewest_copies(form: UncertainForm) -> UncertainForm:
    """The same states and signals, with the copies of a parameter merged where they can be."""
    repeated = [k for k, b in enumerate(form.blocks) if b.copies > 1 and not b.shape]
    if not repeated:
        return form
    (system, delays, given), (A, B, C, D) = form.plant, form.exact.system.system
    (p, m), n = system.D.shape, A.nrows()
    inputs, outputs = _places(form.blocks)
    d, v = ([i for k in repeated for i in side[k]] for side in (inputs, outputs))
    whole = joined([[A, B], [C, D]])
    rows, columns = (
        [selection(own, n + size) for own in (inner, sorted(set(range(n + size)) - set(inner)))]
        for inner, size in (([n + i for i in v], p), ([n + j for j in d], m))
    )
    parts = Rational(*(left * whole * right.transpose() for left in rows for right in columns))
    S, T, kept = reduction(Fractional(parts, tuple(k for k in repeated for _ in inputs[k])))
    if len(kept) == len(d):
        return form
    blocks = tuple(
        block._replace(copies=max(kept.count(k), 1)) if k in repeated else block
        for k, block in enumerate(form.blocks)
    )

    def transform(M: fmpq_mat, places: list[range], chosen: list[int], size: int) -> fmpq_mat:
        """From all old signals on one side to the new ones."""
        lines, M = [], M * selection(chosen, size)
        for k, span in enumerate(places):
            if k not in repeated:
                lines.append(selection(span, size))
            elif k in kept:
                lines.append(selection((i for i, x in enumerate(kept) if x == k), len(kept)) * M)
            else:
                lines.append(fmpq_mat(1, size))
        return joined([[x] for x in (*lines, selection(range(places[-1].stop, size), size))])

    left, right = transform(S, outputs, v, p), transform(T.transpose(), inputs, d, m).transpose()
    L, R = nearest_floats(left), nearest_floats(right)
    system = System(system.A, system.B @ R, L @ system.C, L @ system.D @ R, system.dt)
    wiring = np.roll(eye(R.shape[1] + m + p + len(L)), R.shape[1], axis=0)
    given = Connection((_gain(right), given, _gain(left)), wiring)
    return UncertainForm(DelaySystem(system, delays, given), blocks)


def _places(blocks: tuple[Uncertainty, ...]) -> tuple[list[range], list[range]]:
    """The system's inputs and outputs that lead around each block."""
    return spans(b.signals[0] for b in blocks), spans(b.signals[1] for b in blocks)


def _gain(matrix: fmpq_mat) -> Matrices:
    gain = System.from_matrix(fraction_array(matrix), 0, 0)
    return Matrices(gain.A, gain.B, gain.C, gain.D)


def _value(block: Uncertainty, value: Any) -> System:
    if isinstance(value, System):
        return value
    if block.shape is None:
        return System.from_matrix(np.array([[value - block.nominal]]), 0, 0)
    gain = np.asarray(value)
    return System.from_matrix(gain if gain.ndim else gain * np.eye(*block.shape), 0, 0)


def _diagonal(blocks: list[Array]) -> Array:
    """As scipy's ``block_diag``, which is slow for small blocks."""
    shape = sum(M.shape[0] for M in blocks), sum(M.shape[1] for M in blocks)
    whole, i, j = np.zeros(shape, np.result_type(float, *blocks)), 0, 0
    for M in blocks:
        whole[i : i + M.shape[0], j : j + M.shape[1]] = M
        i, j = i + M.shape[0], j + M.shape[1]
    return whole
