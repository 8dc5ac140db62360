"""Which blocks matter most at the worst point."""

import math

import numpy as np

from ctrlbmi.analysis.robust.gain_search import GainSearch
from ctrlbmi.analysis.robust.growth_search import growth_at
from ctrlbmi.analysis.robust.members import Members, Point, towards_nominal
from ctrlbmi.proofs.uncertain import UncertainSystem

STEP = 1e-3  # towards the nominal values, for the slope of a growth rate


@np.errstate(all="ignore")
def influence(
    loop: UncertainSystem, point: Point, omega: float, unstable: bool
) -> dict[str, float]:
    """Each block's share, the largest first.

    It is of the drops in the gain when one block at a time takes its nominal value. At an
    `unstable` point it is of the drops in the growth rate when one moves a little that way.
    """
    if not point or math.isnan(omega):
        return {}
    members = Members.of(loop)
    moved = [towards_nominal((block,), point, 1 - STEP if unstable else 0) for block in loop.blocks]
    top, *others = (
        _growth(members, each, math.isinf(omega)) if unstable else _gain(members, each, omega)
        for each in (point, *moved)
    )
    drops = np.nan_to_num(np.maximum(top - np.array(others), 0), posinf=0)
    shares = drops / (drops.sum() or 1)
    return {loop.blocks[k].name: float(shares[k]) for k in np.argsort(-shares, kind="stable")}


def _growth(members: Members, point: Point, is_ill_posed: bool) -> float:
    if not is_ill_posed:
        return growth_at(members, point).rate
    (d, v), gains = members.around, members.gains(np.array([point[b.name] for b in members.reals]))
    return float(np.linalg.eigvals(members.system.D[:v, :d] @ gains).real.max(initial=0))


def _gain(members: Members, point: Point, omega: float) -> float:
    """The peak gain, with the dynamics held at their values at one frequency."""
    dt, blocks = members.system.dt, np.zeros(members.around, complex)
    for block, places in members.dynamics.items():
        system = point[block.name]
        s = np.array([np.exp(1j * omega * dt) if dt else 1j * omega])
        for place in places:
            blocks[place] = system.at(s)[0] if omega < math.inf else system.D
    return GainSearch.of(members).over_frequency(members.values(point), blocks).value
