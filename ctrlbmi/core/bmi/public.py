"""The public face of a problem, and its constructors from coefficient arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.bmi.symmetry import mistaken
from ctrlbmi.core.conic.cones import Cone, pack
from ctrlbmi.runtime.arguments import known_keywords
from ctrlbmi.runtime.arrays import Array, real_array, real_bounds, symmetric_part
from ctrlbmi.runtime.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class BMI:
    """A problem that becomes convex once the complicating variables x are fixed.

    Its cost and constraints are affine in y and polynomial in x; a bilinear matrix inequality is
    the case of degree one. Make one with `BMI.eigenvalue`, `BMI.from_coefficients` or a function
    of ``ctrlbmi.builders``, and pass it to `solve`.

    Examples
    --------
    >>> import numpy as np, ctrlbmi as cb
    >>> cb.BMI.eigenvalue(np.ones((2, 3, 1, 1)), x_bounds=(-1, 1), y_bounds=(-1, 1))
    <BMI: 1 complicating and 3 other variables, matrices of size 1>
    """

    _problem: Problem

    @classmethod
    @known_keywords
    def eigenvalue(cls, F: Any, x_bounds: Any = None, y_bounds: Any = None) -> "BMI":
        """Minimize the largest eigenvalue of a biaffine matrix over a box.

        Parameters
        ----------
        F : array_like, shape (nx + 1, ny + 1, m, m)
            Symmetric matrices. ``F[i, j]`` multiplies ``x_i y_j``, and index 0 is the constant.
        x_bounds, y_bounds : (lower, upper), optional
            Each side is a number, or one number for each variable.

        Returns
        -------
        BMI

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> F = [[[[0.0]], [[0.0]]], [[[0.0]], [[1.0]]]]  # x y
        >>> round(cb.solve(cb.BMI.eigenvalue(F, (-1, 2), (-3, 1))).value, 4)
        -6.0
        """
        F = _symmetric_stack("F", F, 4)
        nx, ny, m = F.shape[0] - 1, F.shape[1] - 1, F.shape[2]
        bounds = [
            real_bounds("x_bounds", x_bounds, (nx,)),
            real_bounds("y_bounds", y_bounds, (ny,)),
        ]
        places = {"x": np.arange(nx), "y": nx + np.arange(ny)}
        if 0 < ny < nx and np.isfinite(bounds[1]).all():  # branch on the smaller set
            F, bounds = F.swapaxes(0, 1), bounds[::-1]
            places = {"x": ny + np.arange(nx), "y": np.arange(ny)}
        rows = np.zeros((len(F), F.shape[1] + 1, 1 + m * (m + 1) // 2))
        rows[:, :-1, 1:], rows[0, -1] = -pack(F), np.append(1, pack(np.eye(m)))
        bounds.append(real_bounds("", None, (1,)))
        return _biaffine(rows, [Cone("semidefinite", m)], bounds, places)

    @classmethod
    @known_keywords
    def from_coefficients(
        cls,
        F: Any,
        G: Any = None,
        c: Any = None,
        d: Any = None,
        x_bounds: Any = None,
        y_bounds: Any = None,
        strict: bool = True,
    ) -> "BMI":
        """The general form (1)-(4) of Tuan and Apkarian.

        Minimize ``c @ x + d @ y`` subject to ``F(x, y) < 0``, ``G(y) <= 0`` and the bounds.
        With no cost it is a feasibility problem.

        Parameters
        ----------
        F : array_like, shape (nx + 1, ny + 1, m, m)
            ``F[i, j]`` multiplies ``x_i y_j``, and index 0 is the constant.
        G : array_like, shape (ny + 1, p, p), optional
            ``G[j]`` multiplies ``y_j``.
        c, d : array_like, optional
            The costs of x and of y.
        x_bounds, y_bounds : (lower, upper), optional
            Each side is a number, or one number for each variable.
        strict : bool
            False asks only for ``F(x, y) <= 0``.

        Returns
        -------
        BMI

        Examples
        --------
        >>> import ctrlbmi as cb
        >>> F = [[[[4.0]], [[0.0]]], [[[0.0]], [[-1.0]]]]  # 4 - x y < 0
        >>> bmi = cb.BMI.from_coefficients(F, c=[1], d=[1], x_bounds=(1, 5))
        >>> round(cb.solve(bmi).value, 3)
        4.0
        """
        F = _symmetric_stack("F", F, 4)
        nx, ny = F.shape[0] - 1, F.shape[1] - 1
        blocks = [np.zeros((nx + 1, ny + 1, 1)), -pack(F)]
        blocks[0][1:, 0, 0], blocks[0][0, 1:, 0] = _costs("c", c, nx), _costs("d", d, ny)
        cones = [Cone("semidefinite", F.shape[2], strict=bool(strict))]
        if G is not None:
            G = _symmetric_stack("G", G, 3)
            if len(G) != ny + 1:
                raise InputError(f"G has {len(G)} matrices, but F has {ny + 1} for (1, y)")
            blocks.append(np.eye(nx + 1)[0, :, None, None] * -pack(G))
            cones.append(Cone("semidefinite", G.shape[1]))
        bounds = [
            real_bounds("x_bounds", x_bounds, (nx,)),
            real_bounds("y_bounds", y_bounds, (ny,)),
        ]
        places = {"x": np.arange(nx), "y": nx + np.arange(ny)}
        return _biaffine(np.concatenate(blocks, axis=2), cones, bounds, places)

    def __repr__(self) -> str:
        problem = self._problem
        sizes = ", ".join(str(cone.size) for cone in problem.cones if cone.kind == "semidefinite")
        return (
            f"<BMI: {problem.nx} complicating and {problem.ny} other variables, "
            f"matrices of size {sizes or 'none'}>"
        )


def _biaffine(
    rows: Array, cones: list[Cone], bounds: list[tuple[Array, Array]], places: dict[str, Array]
) -> BMI:
    """A BMI from coefficients indexed by (1, x), by (1, y) and by row."""
    exponents = np.eye(len(rows), dtype=int)[:, 1:]
    terms = sparse.csr_array(rows.reshape(-1, rows.shape[2]).T)
    lower, upper = np.hstack(bounds)
    return BMI(Problem(exponents, terms, tuple(cones), lower, upper, places))


def _symmetric_stack(name: str, value: Any, axes: int) -> Array:
    stack = real_array(name, value)
    if stack.ndim != axes or stack.shape[-1] != stack.shape[-2] or stack.size == 0:
        shape = "(nx + 1, ny + 1, m, m)" if axes == 4 else "(ny + 1, p, p)"
        raise InputError(f"{name} must have the shape {shape}, not {stack.shape}")
    roots = np.sqrt(abs(stack.diagonal(axis1=-2, axis2=-1)))
    diagonal = roots[..., :, None] * roots[..., None, :]
    largest = abs(stack).max(axis=(-1, -2), keepdims=True)
    wrong = np.argwhere(mistaken(stack, stack.swapaxes(-1, -2), diagonal, largest))
    if len(wrong):
        *matrix, i, j = wrong[0].tolist()
        raise InputError(
            f"{name}{matrix} is not symmetric: entries ({i}, {j}) and ({j}, {i}) differ"
        )
    return symmetric_part(stack)


def _costs(name: str, value: Any, size: int) -> Array:
    costs = np.zeros(size) if value is None else real_array(name, value).ravel()
    if len(costs) != size:
        raise InputError(f"{name} has {len(costs)} entries, but F has {size} such variables")
    return costs
