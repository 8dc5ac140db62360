"""The plants and problems of the papers that ctrlbmi implements."""

from typing import Any, NamedTuple

import numpy as np

from ctrlbmi.core.bmi.public import BMI
from ctrlbmi.models.plant import Plant
from ctrlbmi.runtime.arrays import Array

__all__ = [
    "codesign_studies",
    "helicopter",
    "mass_spring_damper",
    "pendulum",
    "switched_oscillator",
    "three_by_three",
    "two_mass",
    "two_matrices",
]


def mass_spring_damper(k: Any = 8.0, c: Any = 1.0, m: Any = 4.0) -> Plant:
    """The plant of Table 1 in Tuan and Apkarian: a force disturbs a measured mass.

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


class _Study(NamedTuple):
    table: int
    name: str
    plant: Plant
    constraints: list[Any]
    printed_point: dict[str, float]
    printed_gamma: float
    printed_iterations: int


def codesign_studies() -> list[_Study]:
    """The rows of Tables 1 and 2 in Tuan and Apkarian, as problems for `codesign`.

    Returns
    -------
    list
        Each has ``table``, ``name``, ``plant`` and ``constraints``, and the paper's figures as
        ``printed_point``, ``printed_gamma`` and ``printed_iterations``. Table 1 has the
        constraints of the paper's (38), since its (36) misprints the last.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> study = cb.examples.codesign_studies()[1]
    >>> round(cb.codesign(study.plant, study.constraints, abs_gap=1e-3).value, 3)
    0.489
    """
    from ctrlbmi.models.parameters import Parameter

    def first(name: str, k: Any, c: Any, m: Any, printed: list[Any]) -> _Study:
        limits = [k / 8 + c >= 2, k / 8 + c <= 2.5, k + 1 / m <= 8.5, c + 1 / m <= 1.5]
        point = dict(zip(("k", "c", "m"), printed, strict=False))
        return _Study(1, name, mass_spring_damper(k, c, m), limits, point, *printed[3:])

    def second(name: str, k: Any, m1: Any, m2: Any, printed: list[Any]) -> _Study:
        limits = [(k - 0.5) * m1 <= 1, (k - 3.5) * m2 + 1 <= 0]
        point = dict(zip(("k", "m1", "m2"), printed, strict=False))
        return _Study(2, name, two_mass(k, m1, m2), limits, point, *printed[3:])

    k, c, m = Parameter("k", 4, 12), Parameter("c", 0.5, 1.5), Parameter("m", 3, 5)
    spring, m1, m2 = (
        Parameter("k", 0.5, 1.5),
        Parameter("m1", 0.5, 1.5),
        Parameter("m2", 0.25, 0.75),
    )
    return [
        first("nominal", 8, 1, 4, [8, 1, 4, 0.5791, 1]),
        first("k, c", k, c, 4, [8.2510, 1.2510, 4, 0.4885, 15]),
        first("k, c, m", k, c, m, [8.1595, 1.1779, 3.0953, 0.4659, 29]),
        second("nominal", 1, 1, 0.5, [1, 1, 0.5, 0.3907, 1]),
        second("k, m1", spring, m1, 0.5, [1.4251, 1.0785, 0.5, 0.3440, 21]),
        second("k, m1, m2", spring, m1, m2, [1.4635, 1.0390, 0.7642, 0.3396, 34]),
    ]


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


def two_matrices() -> list[Array]:
    """Discrete vertices with the joint spectral radius 3.917385, where one quadratic gives 3.9806.

    They are from Ahmadi, Jungers, Parrilo and Roozbehani, "Joint Spectral Radius and
    Path-Complete Graph Lyapunov Functions".

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.lpv_stability([A / 3.92 for A in cb.examples.two_matrices()], dt=True).stable
    True
    """
    return [np.array([[-1.0, -1], [-4, 0]]), np.array([[3.0, 3], [-2, 1]])]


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
