"""The static gain that keeps a loop's feedthrough small, by Parrott's theorem."""

import numpy as np

from ctrlbmi.models.extended import EXTENDED_ZERO, ZERO, column_space, floats, is_extended, solve
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.runtime.arrays import Array


def parrott_gain(plant: GeneralizedPlant, level: float) -> Array:
    """The central Dk that keeps ``D11 + D12 Dk D21`` below a level that allows it."""
    D11, D12, D21 = (plant.blocks[name] for name in ("D11", "D12", "D21"))
    left, right = pseudoinverse(D12), pseudoinverse(D21)
    rows, columns = D11 - D12 @ left @ D11, D11 - D11 @ right @ D21
    fixed = rows - rows @ right @ D21  # the corner that no gain changes
    slack = level**2 * np.eye(len(fixed)) - fixed @ fixed.T
    return -left @ (D11 + columns @ fixed.T @ solve(slack, rows)) @ right


def pseudoinverse(M: Array) -> Array:
    """Moore and Penrose's, without the directions in which M is only rounding."""
    if not is_extended(M):
        return np.linalg.pinv(M, rtol=ZERO)
    V = column_space(M.T, EXTENDED_ZERO * abs(floats(M)).max(initial=0))[0]
    image = M @ V
    return V @ solve(image.T @ image, image.T)
