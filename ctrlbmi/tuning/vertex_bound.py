"""A lower bound on the norm over a box of static gains, from the box's vertices alone.

Fix a point s outside the stable region and unit vectors u, v. Then ``u* T(s, K) v = N(K) / D(K)``,
where D is the loop's characteristic polynomial at s, and both are affine in each entry of K. So
``Re N - g |D|`` is concave in each entry, and is least at a vertex. A stable loop of norm below g
makes it negative. Instability has tests of the same shape:

* a stable polynomial is larger at s than at the mirror image of s in the boundary;
* it is positive on the real axis beyond the boundary;
* and its coefficients are positive.

If a weighted sum of such functions is positive at every vertex, the box holds no gain that is
stable with a norm below g. The sums are what close the gap where two peaks are equally high.
"""

import contextlib
import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ctrlbmi.analysis.modes import Modes
from ctrlbmi.analysis.poles import continuous_poles, extent
from ctrlbmi.analysis.requirements import Channel
from ctrlbmi.analysis.response import boundary_points
from ctrlbmi.core.branch_and_bound import Box, Estimate, relative_widths
from ctrlbmi.plants.partition import EPS, Partition, shift
from ctrlbmi.plants.system import System
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run
from ctrlbmi.tuning.cost import Goal
from ctrlbmi.tuning.forms import FreeEntries
from ctrlbmi.tuning.modal import ModalResponse
from ctrlbmi.tuning.peaks import PeakTracker

MOST_GAINS = 12
SAFETY = 1e-9  # every test must hold by this share of its terms
OFFSETS = np.array([0.02, 0.3, 1.0, 4.0])  # of points beside a pole, in units of its real part


@dataclass(frozen=True)
class _Tests:
    """N and D, by test and vertex."""

    N: Array
    D: Array

    def margins(self, level: float) -> Array:
        return self.N.real - SAFETY * abs(self.N) - level * (1 + SAFETY) * abs(self.D)

    def levels(self) -> Array:
        """The level that each test proves alone."""
        return (self.margins(0) / (abs(self.D) * (1 + SAFETY) + 1e-300)).min(axis=1)


class VertexBound:
    """Bounds the goal's H-infinity norm or, if it has no objective, the growth rate."""

    def __init__(self, goal: Goal, form: FreeEntries) -> None:
        self.goal, self.form = goal, form
        self._signs = np.array(list(itertools.product((-0.5, 0.5), repeat=len(form.lower))))

    def __call__(self, box: Box, target: float, run: Run) -> Estimate:
        """The estimate's `detail` is a quick value of the box's centre."""
        steps = np.zeros((len(self._signs), *self.form.free.shape))
        steps[:, self.form.free] = self._signs * box.widths
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            loops = [plant.under(self.form.matrix(box.centre)) for plant in self.goal.plants]
            if self.goal.objective is None:
                return self._growth(loops, steps, target)
            return self._norm(loops, steps, target, self.goal.objective)
        return Estimate()

    def _norm(
        self, loops: list[Partition], steps: Array, target: float, channel: Channel
    ) -> Estimate:
        wanted = self.goal.requirements
        forbidden, tests, centre = [], [], 0.0
        for loop in loops:
            modes = Modes(loop.system.A)
            forbidden.append(_instability(loop, modes.poles, wanted.decay, steps))
            found, peak = _gain_tests(loop, modes, channel, steps)
            tests.append(found)
            too_slow = (
                continuous_poles(modes.poles, loop.dt).real.max(initial=-np.inf) >= -wanted.decay
            )
            centre = np.inf if too_slow else max(centre, peak)
            for limited, level in wanted.limits:
                if limited.norm == "hinf":
                    forbidden.append(_gain_tests(loop, modes, limited, steps)[0].margins(level))
        if _proves(np.vstack(forbidden)):
            return Estimate(np.inf)
        joint = _Tests(np.vstack([t.N for t in tests]), np.vstack([t.D for t in tests]))
        levels = np.nan_to_num(joint.levels(), nan=-np.inf)
        bound = max(float(levels.max()), 0.0)
        if bound < target <= centre and np.isfinite(target):
            margins = np.vstack([joint.margins(target), *forbidden])
            bound = target if _proves(margins) else bound
        strongest = np.argsort(-levels)[:3]
        N = joint.N[strongest] / np.abs(joint.N[strongest].mean(axis=1, keepdims=True))
        scores = self._variation(np.vstack([N, joint.D[strongest]]))
        if centre == np.inf and len(unstable := np.vstack(forbidden)):
            scores = self._variation(_unit_rows(unstable))
        return Estimate(bound, scores=scores, detail=centre)

    def _growth(self, loops: list[Partition], steps: Array, target: float) -> Estimate:
        poles = [np.linalg.eigvals(loop.system.A).astype(complex) for loop in loops]
        centre = float(continuous_poles(np.concatenate(poles), loops[0].dt).real.max())
        scores = None
        for level in (target, target - 0.1 * abs(target), target - abs(target)):
            margins = np.vstack(
                [_instability(loop, p, -level, steps) for loop, p in zip(loops, poles, strict=True)]
            )
            if _proves(margins):
                return Estimate(level, scores=scores, detail=centre)
            if len(margins) and scores is None:
                scores = self._variation(_unit_rows(margins))
        return Estimate(scores=scores, detail=centre)

    def _variation(self, values: Array) -> Array:
        """How much some functions on the vertices change along each side."""
        changes = np.nan_to_num(np.abs(values @ self._signs))
        return (changes / (changes.max(axis=1, keepdims=True) + 1e-300)).sum(axis=0)


def by_sensitivity(box: Box, estimate: Estimate, root: Box) -> tuple[int, float]:
    """Cut the side along which the tests vary most: in half, or on a log scale if it is wide."""
    widths = relative_widths(box, root)
    scores = widths / widths.max()
    if estimate.scores is not None and estimate.scores.max() > 0:
        scores = estimate.scores / estimate.scores.max() + 1e-3 * scores
    axis = int(scores.argmax())
    low, high = box.lower[axis], box.upper[axis]
    if low * high >= 0 and 8 * min(abs(low), abs(high)) < max(abs(low), abs(high)):
        return axis, (3 * low + high) / 4 if high > 0 else (low + 3 * high) / 4
    return axis, (low + high) / 2


def _determinants(H: Array, steps: Array) -> Array:
    """``det(I - H step)`` for each matrix H and each step."""
    products = H[:, None] @ steps if H.shape[1] <= H.shape[2] else steps @ H[:, None]
    return np.linalg.det(np.eye(products.shape[-1]) - products)


def _beside(poles: Array, dt: float, count: int) -> Array:
    """Points outside the stable region, beside the least stable poles."""
    rates = continuous_poles(poles, 1 if dt else 0)
    rates = rates[rates.imag >= 0]
    rates = rates[np.argsort(-rates.real)[:count], None]
    reach = np.hstack([abs(rates.real) * OFFSETS, abs(rates) * OFFSETS[1:3]]) + 1e-300
    points = (np.maximum(rates.real, 0) + reach + 1j * rates.imag).ravel()
    return np.exp(np.minimum(points.real, 20) + 1j * points.imag) if dt else points


def _gain_tests(
    loop: Partition, modes: Modes, channel: Channel, steps: Array
) -> tuple[_Tests, float]:
    """The tests of one channel, and the peak of its gain on the boundary at the centre."""
    loop = loop.channel(channel.inputs, channel.outputs)
    z, w, s = loop.nz, loop.nw, loop.system
    tracker = PeakTracker()
    performance = System(s.A, s.B[:, :w], s.C[:z], s.D[:z, :w], s.dt)
    omega, peak = tracker.highest(ModalResponse(performance, modes), np.inf)
    far = 1e8 * (1 if s.dt else np.abs(modes.poles).max(initial=1))
    frequencies = np.r_[0, far, min(omega, far), tracker.recent]
    points = np.append(boundary_points(frequencies, s.dt), _beside(modes.poles, s.dt, 2))
    H = s.at(points)
    U, gains, Vh = np.linalg.svd(H[:, :z, :w], full_matrices=False)
    into, out = (
        H[:, z:, :w] @ Vh[:, :1].conj().swapaxes(1, 2),
        U[:, :, :1].conj().swapaxes(1, 2) @ H[:, :z, w:],
    )
    gains = np.maximum(gains[:, :1], 1e-150)
    N = gains * _determinants(H[:, z:, w:] - into @ out / gains[:, :, None], steps)
    return _Tests(N, _determinants(H[:, z:, w:], steps)), peak


def _instability(loop: Partition, poles: Array, decay: float, steps: Array) -> Array:
    """Margins that are negative at every gain whose loop decays at this rate."""
    path, dt = shift(loop.control_path, decay), loop.dt
    poles = poles * np.exp(decay * dt) if dt else poles + decay
    if len(poles) == 0 or extent(poles, dt) < (0.5 if dt else -0.3 * np.abs(poles).max()):
        return np.zeros((0, len(steps)))
    points = _beside(poles, dt, 2)
    points = points[abs(points) > 1 + 1e-9] if dt else points[points.real > 1e-9 * abs(points)]
    mirrors = 1 / points.conj() if dt else -points.conj()
    mirrors = mirrors * (1 + 1e-9j) if dt else mirrors + 1e-9j * points.real  # off any pole
    beyond = np.sort(poles.real[(poles.imag == 0) & (poles.real > (1 if dt else 0))])
    real = (beyond[-1:] + (beyond[-2] if len(beyond) > 1 else 1 if dt else 0)) / 2
    real = real[:0] if path.D.any() else np.append(real, [1.0 if dt else 0.0] * (len(beyond) % 2))
    D = _determinants(path.at(np.concatenate([points, mirrors, real])), steps)
    at_points, at_mirrors, on_axis = np.split(D, [len(points), 2 * len(points)])
    ratios = abs(mirrors[:, None] - poles) / abs(points[:, None] - poles)
    ratios = np.prod(ratios * (abs(points[:, None]) if dt else 1), axis=1)
    mirrored = _Tests(at_mirrors * ratios[:, None], at_points).margins(1 + 1e-7)
    signs = on_axis.real - SAFETY * abs(on_axis).max(axis=1, keepdims=True)
    return np.vstack([mirrored, signs, *([] if path.D.any() else _coefficient_tests(path, steps))])


def _coefficient_tests(path: System, steps: Array) -> list[Array]:
    """A stable polynomial has positive coefficients or, in discrete time, a last one in (-1, 1).

    These also rule out loops that stay on the boundary at every gain, as undamped ones do. A loop
    within rounding of the boundary counts as unstable, here as in the verification.
    """
    if path.dt:
        determinants = (
            np.linalg.det(path.A + path.B @ steps @ path.C)
            if path.order <= 30
            else 0 * steps[:, 0, 0]
        )
        return [sign * determinants - 1 + 10 * EPS for sign in (1, -1)]
    traces = np.trace(path.A) + np.tensordot(steps, (path.C @ path.B).T, 2)
    tests = [traces + 10 * EPS * np.linalg.norm(path.A) + 1e-300]
    if path.order * len(steps) <= 64:
        poles = np.linalg.eigvals(path.A + path.B @ steps @ path.C)
        polynomials = np.zeros((2, len(steps), path.order + 1), complex)  # its own, and their sizes
        polynomials[..., 0] = 1
        for factor in np.array([-poles, abs(poles)]).transpose(2, 0, 1):
            polynomials[..., 1:] += factor[..., None] * polynomials[..., :-1]
        tests += list((1e3 * EPS * polynomials[1].real - polynomials[0].real + 1e-200).T[2:])
    return tests


def _unit_rows(margins: Array) -> Array:
    margins = margins[np.isfinite(margins).all(axis=1)]
    return margins / np.maximum(np.abs(margins).max(axis=1, keepdims=True), 1e-300)


def _proves(margins: Array) -> bool:
    """Whether some weighted sum of the rows is positive at every vertex."""
    rows = _unit_rows(margins)
    rows = rows[rows.max(axis=1) > 0]
    if len(rows) == 0 or rows.max(axis=0).min() <= 0:
        return False
    if rows.min(axis=1).max() > 0:
        return True
    hardest = rows[:, np.argsort(rows.mean(axis=0))[:64]]
    try:
        weights = nnls(
            np.hstack([hardest.T, -np.eye(hardest.shape[1])]), np.ones(hardest.shape[1])
        )[0]
    except RuntimeError:
        return False
    weights = weights[: len(rows)]
    return bool(np.all(weights @ rows > 1e-12 * weights.sum()))
