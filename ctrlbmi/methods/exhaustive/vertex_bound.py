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

The tests are evaluated in floating point. Each one that a bound is to rest on is first charged its
own rounding error, from `vertex_rounding`.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctrlbmi.analysis.channels import Channel
from ctrlbmi.analysis.modes import Modes
from ctrlbmi.analysis.poles import abscissa_or_radius, continuous_poles
from ctrlbmi.analysis.response import boundary_points
from ctrlbmi.core.branch_and_bound import Box, Estimate, relative_widths
from ctrlbmi.methods.exhaustive.vertex_margins import Margins, Ratios, unit_rows
from ctrlbmi.methods.exhaustive.vertex_rounding import (
    ROUNDING,
    CentreLoop,
    GainBox,
    Samples,
    coefficient_errors,
    determinant_error,
    determinants,
    polynomials,
)
from ctrlbmi.models.generalized import EPS, shift
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import FreeEntries
from ctrlbmi.problem.evaluation.modal import ModalResponse
from ctrlbmi.problem.evaluation.peaks import PeakTracker
from ctrlbmi.problem.specification import Specification
from ctrlbmi.problem.views import FEEDBACK, WHOLE
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

MOST_GAINS = 12
# Of points beside a pole, in units of its real part. No mirror image of one falls on a pole.
OFFSETS = np.array([0.02, 0.3, 1.0, 4.0]) * 2 ** (1 / 64)


class VertexBound:
    """Bounds the objective, an H-infinity norm, or if there is none the growth rate."""

    def __init__(self, specification: Specification, tunable: FreeEntries) -> None:
        self.objective, self.wanted, self.tunable = (
            specification.channel,
            specification.hard,
            tunable,
        )
        whole, feedback = (specification.views[k] for k in (WHOLE, FEEDBACK))
        apart = feedback if feedback is not whole and self.wanted.decay else ()
        self._plants, self._unweighted = (
            [(view.plant, view.plant.system.matrix) for view in views]
            for views in (whole if self.objective else feedback, apart)
        )
        self._signs = np.array(list(itertools.product((-0.5, 0.5), repeat=len(tunable.lower))))

    def __call__(self, box: Box, target: float, run: Run) -> Estimate:
        """The estimate's `detail` is a quick value of the box's centre."""
        gains = self._gains(box)
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            loops = [CentreLoop(plant, matrix, gains) for plant, matrix in self._plants]
            if self.objective is None and target == 0 and self._is_hopeless(box, loops):
                return Estimate(0.0)
            if self.objective is None:
                return self._growth(loops, target)
            if target == np.inf and self._is_hopeless(box, loops):
                return Estimate(np.inf)
            inner = [CentreLoop(plant, matrix, gains) for plant, matrix in self._unweighted]
            return self._norm(loops, inner or loops, target, self.objective)
        return Estimate()

    def _is_hopeless(self, box: Box, loops: list[CentreLoop]) -> bool:
        """Whether this is the first box, and none of it is stable on a sampled plant.

        Such a plant's integrators put a loop on the boundary, where no rounded test can decide.
        """
        is_root = np.array_equal([box.lower, box.upper], [self.tunable.lower, self.tunable.upper])
        return is_root and any(each.dt and each.is_ruled_out(0.0) for each in loops)

    def _gains(self, box: Box) -> GainBox:
        """A box that holds every gain that these parameters give."""
        tunable, widths = self.tunable, np.zeros(self.tunable.free.shape)
        widths[tunable.free] = box.widths
        if tunable.cancel is not None:
            places, projector, _ = tunable.cancel
            widths.flat[places] = abs(projector) @ widths.flat[places]
        steps = np.zeros((len(self._signs), *widths.shape))
        steps[:, tunable.free] = self._signs * widths[tunable.free]
        ends = None if tunable.cancel else (tunable.matrix(box.lower), tunable.matrix(box.upper))
        return GainBox(tunable.matrix(box.centre), widths / 2, steps, ends)

    def _norm(
        self, loops: list[CentreLoop], inner: list[CentreLoop], target: float, channel: Channel
    ) -> Estimate:
        """The poles of the `inner` loops are those that must decay."""
        wanted = self.wanted
        parts, tests, centre = [], [], 0.0
        for each, own in zip(loops, inner, strict=True):
            modes, dt = Modes(each.A), each.dt
            poles = modes.poles if own is each else Modes(own.A).poles
            parts.append(_instability(own, poles, wanted.decay))
            found, peak = _gain_tests(each, modes, channel)
            tests.append(found)
            too_slow = continuous_poles(poles, dt).real.max(initial=-np.inf) >= -wanted.decay
            centre = np.inf if too_slow else max(centre, peak)
            for norm in wanted.norms:
                if norm.has_peaks:
                    parts.append(_gain_tests(each, modes, norm.channel)[0].margins(norm.limit))
        forbidden, joint = Margins.joined(parts), Ratios.joined(tests)
        if forbidden.prove():
            return Estimate(np.inf)
        levels = joint.levels()
        bound = max(float(levels.max()), 0.0)
        if bound < target <= centre and np.isfinite(target):
            bound = target if Margins.joined([joint.margins(target), forbidden]).prove() else bound
        if centre == np.inf and len(forbidden.values):
            scores = self._variation(unit_rows(forbidden.values))
        else:
            strongest = np.argsort(-levels)[:3]
            N = joint.N[strongest] / np.abs(joint.N[strongest].mean(axis=1, keepdims=True))
            scores = self._variation(np.vstack([N, joint.D[strongest]]))
        return Estimate(bound, scores=scores, detail=centre)

    def _growth(self, loops: list[CentreLoop], target: float) -> Estimate:
        poles = [np.linalg.eigvals(each.A).astype(complex) for each in loops]
        centre = float(continuous_poles(np.concatenate(poles), loops[0].dt).real.max())
        scores = None
        for level in dict.fromkeys((target, target - 0.1 * abs(target), target - abs(target))):
            margins = Margins.joined(
                [_instability(each, p, -level) for each, p in zip(loops, poles, strict=True)]
            )
            if margins.prove():
                return Estimate(level, scores=scores, detail=centre)
            if len(margins.values) and scores is None:
                scores = self._variation(unit_rows(margins.values))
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


def _beside(poles: Array, dt: float, count: int) -> Array:
    """Points outside the stable region, beside the least stable poles."""
    rates = continuous_poles(poles, 1 if dt else 0)
    rates = rates[rates.imag >= 0]
    rates = rates[np.argsort(-rates.real)[:count], None]
    reach = np.hstack([abs(rates.real) * OFFSETS, abs(rates) * OFFSETS[1:3]]) + 1e-300
    points = (np.maximum(rates.real, 0) + reach + 1j * rates.imag).ravel()
    points = np.array(list(dict.fromkeys(points.tolist())), complex)
    return np.exp(np.minimum(points.real, 20) + 1j * points.imag) if dt else points


def _gain_tests(centre: CentreLoop, modes: Modes, channel: Channel) -> tuple[Ratios, float]:
    """The tests of one channel, and the peak of its gain on the boundary at the centre."""
    s, box = centre.system(channel), centre.box
    z, w = len(channel.outputs), len(channel.inputs)
    tracker = PeakTracker()
    performance = System(s.A, s.B[:, :w], s.C[:z], s.D[:z, :w], s.dt)
    omega, peak = tracker.highest(ModalResponse(performance, modes), np.inf)
    far = 1e8 * (1 if s.dt else np.abs(modes.poles).max(initial=1))
    frequencies = np.array(list(dict.fromkeys([0, far, min(omega, far), *tracker.recent])))
    points = np.append(boundary_points(frequencies, s.dt), _beside(modes.poles, s.dt, 2))
    samples = Samples(s, points)
    H = samples.H
    U, gains, Vh = np.linalg.svd(H[:, :z, :w], full_matrices=False)
    u, v = U[:, :, :1].conj().swapaxes(1, 2), Vh[:, :1].conj().swapaxes(1, 2)
    into, out, gains = H[:, z:, :w] @ v, u @ H[:, :z, w:], np.maximum(gains[:, :1], 1e-150)
    zeros = H[:, z:, w:] - into @ out / gains[:, :, None]  # as H is to D, this is to N
    N = gains * determinants(zeros, box.steps)

    @functools.cache
    def errors(k: int) -> tuple[float, float]:
        E, left, right = samples.errors(k, centre.errors(channel))[0], abs(u[k]), abs(v[k])
        E += ROUNDING * abs(H[k])
        gain, error = gains.item(k), (left @ E[:z, :w] @ right).item()
        if not error < gain / 2:
            return np.inf, np.inf
        column, row = abs(into[k]), abs(out[k])
        widest = (column + E[z:, :w] @ right) @ (row + left @ E[:z, w:]) / (gain - error)
        moved = E[z:, w:] + (widest * (1 + ROUNDING) - column @ row / gain)
        of_N = (gain + error) * determinant_error(zeros[k], moved, box.half_widths)
        of_D = determinant_error(H[k, z:, w:], E[z:, w:], box.half_widths)
        return of_N + error / gain * abs(N[k]).max(), of_D

    return Ratios.of(N, determinants(H[:, z:, w:], box.steps), errors), peak


def _instability(centre: CentreLoop, poles: Array, decay: float) -> Margins:
    """Margins that are negative at every gain whose loop decays at this rate."""
    box, dt = centre.box, centre.dt
    poles = poles * np.exp(decay * dt) if dt else poles + decay
    if len(poles) == 0 or abscissa_or_radius(poles, dt) < (
        0.5 if dt else -0.3 * np.abs(poles).max()
    ):
        return Margins(np.zeros((0, len(box.steps))), [])
    path = shift(centre.system(None), decay)
    points = _beside(poles, dt, 2)
    points = points[abs(points) > 1 + 1e-9] if dt else points[points.real > 1e-9 * abs(points)]
    mirrors, count = 1 / points.conj() if dt else -points.conj(), len(points)
    beyond = np.sort(poles.real[(poles.imag == 0) & (poles.real > (1 if dt else 0))])
    real = (beyond[-1:] + (beyond[-2] if len(beyond) > 1 else 1 if dt else 0)) / 2
    real = real[:0] if path.D.any() else np.append(real, [1.0 if dt else 0.0] * (len(beyond) % 2))
    samples = Samples(path, np.concatenate([points, mirrors, real]))
    D = determinants(samples.H, box.steps)
    radii = abs(points) if dt else np.ones(count)
    ratios = abs(mirrors[:, None] - poles) / abs(points[:, None] - poles)
    ratios = np.prod(ratios * radii[:, None], axis=1)

    def entries() -> System:
        own = centre.errors(None)
        if dt:
            return shift(own, decay)
        return replace(own, A=own.A + ROUNDING * abs(decay) * np.eye(own.order))

    def errors_at(k: int) -> tuple[float, float]:
        """The error of D, and the relative one of the centre's polynomial that it is divided by."""
        E, share = samples.errors(k, entries())
        return determinant_error(samples.H[k], E, box.half_widths), share

    def mirror_errors(k: int) -> tuple[float, float]:
        (of_D, share), (of_N, other) = errors_at(k), errors_at(count + k)
        here, there = np.linalg.slogdet(samples.pencils[[k, count + k]])[1]
        least = np.exp(there - here) * radii[k] ** path.order * (1 - other) / (1 + share)
        return ratios[k] * of_N + max(ratios[k] - least, 0) * abs(D[count + k]).max(), of_D

    def sign_error(k: int) -> float:
        error, share = errors_at(2 * count + k)
        is_negative = share < 1 and np.linalg.slogdet(samples.pencils[2 * count + k].real)[0] < 0
        return error if is_negative else np.inf

    parts = [
        Ratios.of(D[count : 2 * count] * ratios[:, None], D[:count], mirror_errors).margins(1),
        Margins.of(D[2 * count :].real, sign_error),
    ]
    if not path.D.any():
        parts.append(_coefficient_tests(centre, decay, path, entries))
    return Margins.joined(parts)


def _coefficient_tests(
    centre: CentreLoop, decay: float, path: System, entries: Callable[[], System]
) -> Margins:
    """A stable polynomial has positive coefficients or, in discrete time, a last one in (-1, 1).

    These also rule out loops that stay on the boundary at every gain, as undamped ones do. So a
    test that is zero within rounding is given the benefit of the doubt, until the checker decides.
    """
    box, n = centre.box, path.order
    if path.dt and n > 30:
        return Margins(np.zeros((0, len(box.steps))), [])
    is_small = n * len(box.steps) <= 64
    loops = path.A + path.B @ box.steps @ path.C if path.dt or is_small else path.A
    if path.dt:
        tests = np.outer([1, -1], np.linalg.det(loops)) - 1
        doubt = np.full(tests.shape, 1e3 * EPS)
    else:
        tests = np.trace(path.A) + (box.steps * (path.C @ path.B).T).sum(axis=(1, 2))[None]
        doubt = np.full(tests.shape, 10 * EPS * np.linalg.norm(path.A) + 1e-200)
        if is_small:
            poles = np.linalg.eigvals(loops)
            own, sizes = np.hsplit(polynomials(np.vstack([poles, -abs(poles)])).real.T[2:], 2)
            tests, doubt = np.vstack([tests, -own]), np.vstack([doubt, 1e3 * EPS * sizes + 1e-200])

    def error(k: int) -> Array | float:
        moved = entries().A
        if path.dt:  # by Hadamard's inequality
            rows = np.linalg.norm(loops, axis=2)
            changes = np.linalg.norm(moved, axis=1) + ROUNDING * rows
            own = (rows + changes).prod(axis=1) * (changes / (rows + changes)).sum(axis=1)
        else:
            own = coefficient_errors(loops, moved)[:, k + 1] if k else 2 * np.trace(moved)
        is_close = (tests[k] + doubt[k]).min() > 0 >= (tests[k] - own).min()
        return 0.0 if is_close and centre.is_ruled_out(decay) else own + doubt[k]

    return Margins.of(tests + doubt, error)
