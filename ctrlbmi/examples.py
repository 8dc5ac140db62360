"""The plants and problems of the papers that ctrlbmi implements."""

from typing import Any

import numpy as np

from ctrlbmi.core.bmi import BMI
from ctrlbmi.plants.plant import Plant
from ctrlbmi.runtime.arrays import Array

__all__ = [
    "helicopter",
    "mass_spring_damper",
    "pendulum",
    "switched_oscillator",
    "three_by_three",
    "two_mass",
]


def mass_spring_damper(k: Any = 8.0, c: Any = 1.0, m: Any = 4.0) -> Plant:
    """The plant of Table 1 in Tuan and Apkarian: a force disturbs a mass whose position is measured.

    Parameters
    ----------
    k, c, m : float or Parameter
        The spring, the damper and the mass.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.examples.mass_spring_damper(k=cb.Parameter("k", 4, 12)).parameters
    (k,)
    """
    return Plant(
        A=[[0, 1], [-k / m, -c / m]],
        B1=[[0], [1 / m]],
        B2=[[0], [1 / m]],
        C1=[[1, 0], [0, 0]],
        C2=[[1, 0]],
        D12=[[0], [1]],
        inputs=["d", "u"],
        outputs=["position", "effort", "y"],
    )


def two_mass(k: Any = 1.0, m1: Any = 1.0, m2: Any = 0.5) -> Plant:
    """The plant (43) of Tuan and Apkarian: push one mass to hold another that a spring joins to it.

    Parameters
    ----------
    k, m1, m2 : float or Parameter
        The spring, the driven mass and the measured mass.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.examples.two_mass().outputs
    ('position', 'effort', 'y')
    """
    return Plant(
        A=[[0, 0, 1, 0], [0, 0, 0, 1], [-k / m1, k / m1, 0, 0], [k / m2, -k / m2, 0, 0]],
        B1=[[0, 0], [0, 0], [0.1 / m1, 0], [0, 0]],
        B2=[[0], [0], [1 / m1], [0]],
        C1=[[0, 1, 0, 0], [0, 0, 0, 0]],
        C2=[[0, 1, 0, 0]],
        D12=[[0], [1]],
        D21=[[0, 0.1]],
        inputs=["d", "v", "u"],
        outputs=["position", "effort", "y"],
    )


def pendulum() -> Plant:
    """The inverted pendulum of Balandin and Kogan. No static gain on its angle stabilizes it.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.stabilize(cb.examples.pendulum(), order=1, method="reciprocal").value < 0
    True
    """
    return Plant(A=[[0, 1], [1, 0]], B2=[0, 1], C2=[1, 0], inputs=["torque"], outputs=["angle"])


def helicopter(*, printed: bool = True) -> Plant:
    """The helicopter (35) of Kawanishi and Ikuyama, with two controls and one measurement.

    Parameters
    ----------
    printed : bool
        The paper has -0.4555 in row 2, column 4 of A, and its results belong to that matrix.
        False gives the usual model, with -4.0208 (HE1 of Leibfritz's COMPleib).

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> float(cb.examples.helicopter(printed=False).A[1, 3])
    -4.0208
    """
    return Plant(
        A=[
            [-0.0366, 0.0271, 0.0188, -0.4555],
            [0.0482, -1.01, 0.0024, -0.4555 if printed else -4.0208],
            [0.1002, 0.3681, -0.707, 1.42],
            [0, 0, 1, 0],
        ],
        B2=[[0.4422, 0.1761], [3.5446, -7.5922], [-5.52, 4.49], [0, 0]],
        C2=[0, 1, 0, 0],
    )


def switched_oscillator(k: float) -> list[Array]:
    """The two vertices of Section 5.1 in Tuan and Apkarian: the stiffness varies from 2 to 2 + k.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.lpv_stability(cb.examples.switched_oscillator(3), pieces=1).stable
    True
    """
    return [np.array([[0.0, 1], [-2 - extra, -1]]) for extra in (0, k)]


def three_by_three() -> BMI:
    """The classic eigenvalue problem with three local minima (data as in YALMIP's tutorial).

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> round(cb.solve(cb.examples.three_by_three()).value, 4)
    -0.9565
    """
    constant = [[-10, -0.5, -2], [-0.5, 4.5, 0], [-2, 0, 0]]
    of_x = [[9, 0.5, 0], [0.5, 0, -3], [0, -3, -1]]
    of_y = [[-1.8, -0.1, -0.4], [-0.1, 1.2, -1], [-0.4, -1, 0]]
    of_xy = [[0, 0, 2], [0, -5.5, 3], [2, 3, 0]]
    return BMI.eigenvalue([[constant, of_y], [of_x, of_xy]], x_bounds=(-0.5, 2), y_bounds=(-3, 7))
