"""The largest problems that the design functions take. Each is refused before any search."""

from collections.abc import Sequence

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.models.plant import Plant
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

LARGEST_PLANT = 600  # states, the controller's included
MOST_PLANTS = 10_000
MOST_LISTED_ENTRIES = 20_000_000  # in the matrices of a list of plants; a search takes 2 GB
LARGEST_SQUARE = 2500  # errors by disturbances, or controls by measurements
HIGHEST_RANK = 1000  # of D11, for the H-infinity norm


def check_count(count: int, noun: str) -> None:
    """Refuse a list of plants or models that is too long."""
    if count > MOST_PLANTS:
        raise InputError(
            f"the list has {count} {noun}, and no method takes more than {MOST_PLANTS}; keep the "
            "extreme ones, or describe the set with cb.Uncertain"
        )


def check_plants(plants: Sequence[Plant]) -> None:
    """Refuse too many states, controls or measurements, in one plant or in all together."""
    if (states := max(plant.nstates for plant in plants)) > LARGEST_PLANT:
        raise InputError(
            f"the plant has {states} states, and no method takes more than {LARGEST_PLANT}; "
            "reduce the model first"
        )
    _check_pairs(plants[0].ncon, plants[0].nmeas, "controls", "measurements", "use fewer")
    entries = sum((p.nstates + len(p.outputs)) * (p.nstates + len(p.inputs)) for p in plants)
    if len(plants) > 1 and entries > MOST_LISTED_ENTRIES:
        raise InputError(
            f"the matrices of the {len(plants)} plants have {entries:,} entries, and no method "
            f"takes more than {MOST_LISTED_ENTRIES:,}; keep the extreme plants, or reduce them"
        )


def check_channel(plants: Sequence[Plant], channel: Channel) -> None:
    """Refuse a norm between too many signals."""
    z, w = len(channel.outputs), len(channel.inputs)
    advice = "choose some with inputs= and outputs=, or combine them"
    _check_pairs(z, w, "errors", "disturbances", advice)
    if channel.norm == "hinf" and min(z, w) > HIGHEST_RANK:
        for plant in plants:
            if _has_high_rank(plant.D11[np.ix_(channel.outputs, channel.inputs)]):
                raise InputError(
                    f"D11 has a rank above {HIGHEST_RANK}, which is the most for the H-infinity "
                    f"norm; of the errors and disturbances, {advice}"
                )


def _check_pairs(rows: int, columns: int, first: str, second: str, advice: str) -> None:
    if rows * columns > LARGEST_SQUARE**2:
        raise InputError(
            f"the plant has {rows} {first} and {columns} {second}, and no method takes more than "
            f"{LARGEST_SQUARE} x {LARGEST_SQUARE} pairs of them; {advice}"
        )


def _has_high_rank(M: Array) -> bool:
    if not M.any():
        return False
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=(HIGHEST_RANK + 1, side)) for side in M.shape)
    return bool(np.linalg.matrix_rank(left @ M @ right.T) > HIGHEST_RANK)
