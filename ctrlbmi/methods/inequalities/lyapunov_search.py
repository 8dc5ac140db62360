"""The search for a piecewise quadratic Lyapunov function."""

import contextlib
import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from ctrlbmi.analysis.cycles import flows
from ctrlbmi.analysis.switching import Witness, switching_signals
from ctrlbmi.builders.piecewise import multipliers_of, piecewise_problem
from ctrlbmi.core.bmi import local
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.models.balancing import diagonal_scales
from ctrlbmi.proofs.lpv import is_certificate
from ctrlbmi.runtime.arrays import Array, symmetric_part
from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.quiet import no_warnings
from ctrlbmi.runtime.run import Run

COARSE = 0.2  # a step that moves the state by more than this share is far from continuous time


@dataclass(frozen=True)
class Certificate:
    """Pieces and multipliers that are proved to meet the inequalities on the user's vertices."""

    vertices: Array
    pieces: Array
    multipliers: Array


class LyapunovSearch:
    """Works where the vertices' mean has the Lyapunov function ``x' x`` and a rate near one."""

    def __init__(self, vertices: Array, count: int, form: str, discrete: bool = False) -> None:
        self.vertices, self.count, self.form, self.discrete = vertices, count, form, discrete
        if discrete:
            vertices = vertices - np.eye(vertices.shape[1])
        d = diagonal_scales(np.abs(vertices).sum(axis=0))
        mean = vertices.mean(axis=0) * d / d[:, None]
        self._rate = np.abs(np.linalg.eigvals(mean)).mean() or 1.0
        self._to_scaled, self._h = np.diag(1 / d), self._rate if discrete else 0.0
        with contextlib.suppress(np.linalg.LinAlgError), no_warnings():
            if discrete:  # Tustin's map keeps the Lyapunov functions
                mean = np.linalg.solve(np.eye(len(d)) + mean / 2, mean)
            if np.linalg.eigvals(mean).real.max() < -1e-9 * self._rate:
                P = solve_continuous_lyapunov(mean.T / self._rate, -np.eye(len(d)))
                self._to_scaled = np.linalg.cholesky(symmetric_part(P)).T / d
        self._scaled = self._to_scaled @ vertices @ np.linalg.inv(self._to_scaled) / self._rate

    @functools.cached_property
    def _problem(self) -> Problem:
        return piecewise_problem(self._scaled, self.count, self.form, self._h)

    def quadratic(self, run: Run) -> Certificate | None:
        """One quadratic form, repeated for every piece."""
        problem = piecewise_problem(self._scaled, 1, self.form, self._h)
        point = problem.best_at(np.zeros(0), run)
        if point is None:
            return None
        pieces = np.array([problem.named(point.x, point.y)["P0"]] * self.count)
        return self._checked(pieces, np.zeros((len(self.vertices), self.count, self.count)))

    def continued(self, known: Certificate, run: Run) -> Certificate | None:
        """Descend from the multipliers that served a nearby system."""
        x = known.multipliers[:, ~np.eye(self.count, dtype=bool)].ravel() / self._rate
        return self._descend(x, run) if x.any() else None

    def restarted(self, streams: range, run: Run) -> Certificate | None:
        """Descend from one fresh start for each stream of random numbers, until one succeeds."""
        vertices = self._scaled
        if self.discrete:
            vertices = np.eye(vertices.shape[1]) + self._h * vertices
        found = switching_signals(vertices, run, discrete=self.discrete)
        signals = sorted(found, key=lambda signal: -signal.growth)
        if self.count == 1 or not signals:
            return None
        with contextlib.closing(
            in_order(functools.partial(self._attempt, signals), streams, run)
        ) as results:
            return next(filter(None, results), None)

    def _attempt(self, signals: list[Witness], stream: int, run: Run) -> Certificate | None:
        """Start from the ball's images along a harmful signal, as the converse theorem suggests."""
        rng, problem = run.rng(4, stream), self._problem
        if self._h > COARSE and stream % 2:  # each piece mostly follows one other, as on a graph
            tau = rng.dirichlet(np.full(self.count, 0.3), (len(self.vertices), self.count))
            return self._descend(tau[:, ~np.eye(self.count, dtype=bool)].ravel() / self._h, run)
        signal = signals[min(rng.geometric(0.6), len(signals)) - 1]
        matrices, durations = signal.matrices, signal.durations * 10 ** rng.normal(0, 0.1, 2)
        if rng.random() < 0.5:
            matrices, durations = matrices[::-1], durations[::-1]
        span = durations.sum() * rng.uniform(0.3, 1.2)
        y = np.zeros(len(problem.lower))
        for i in range(self.count):
            time = span * (i + 0.5 * rng.random()) / self.count
            first = min(time, durations[0])
            flow = np.matmul(*flows(matrices, np.array([first, time - first]), self.discrete))
            noise = rng.normal(size=flow.shape) * 0.1
            P = (
                flow.T @ flow
                if self.form == "max"
                else np.linalg.inv(flow @ flow.T + 1e-3 * np.eye(len(flow)))
            )
            y[problem.places[f"P{i}"]] = P / np.trace(P) + noise @ noise.T / len(P)
        diagonals = np.concatenate([np.diag(problem.places[f"P{i}"]) for i in range(self.count)])
        x = local.best_x(problem, np.zeros(problem.nx), y[problem.nx :] / y[diagonals].mean(), run)
        return None if x is None else self._descend(np.minimum(x, 30), run)

    def _descend(self, x: Array, run: Run) -> Certificate | None:
        problem = self._problem
        start = problem.best_at(x, run)
        values: list[float] = []
        for point in (
            itertools.chain([start], local.convexify(problem, start, run)) if start else ()
        ):
            named = problem.named(point.x, point.y)
            pieces = np.array([named[f"P{i}"] for i in range(self.count)])
            if point.value < 0 and (
                found := self._checked(
                    pieces, multipliers_of(point.x, len(self.vertices), self.count)
                )
            ):
                return found
            values.append(point.value)
            if len(values) > 8 and values[-9] - values[-1] < 0.05 * values[-1]:
                break  # at this pace it will not reach zero
        return None

    def _checked(self, pieces: Array, tau: Array) -> Certificate | None:
        pieces = symmetric_part(self._to_scaled.T @ pieces @ self._to_scaled)
        pieces, tau = pieces / np.abs(pieces).max(), tau * self._rate
        if self.discrete:
            tau = tau / np.maximum(tau.sum(axis=2, keepdims=True) * (1 + 1e-14), 1)
        is_proved = is_certificate(self.vertices, pieces, tau, self.form, self.discrete)
        return Certificate(self.vertices, pieces, tau) if is_proved else None
