"""Loops and their norms in mpmath, from the user's own floats. It owes nothing to ctrlbmi."""

from typing import Any, NamedTuple

import control
import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 130


class Exact(NamedTuple):
    """Four arrays of mpmath numbers."""

    A: Any
    B: Any
    C: Any
    D: Any


def _lifted(values: Any) -> Any:
    return np.frompyfunc(lambda x: mp.mpf(float(x)), 1, 1)(np.asarray(values, float))


def exact(system: Any) -> Exact:
    """A state-space system as it is, or a scalar transfer function in companion form."""
    if np.isscalar(system):
        system = control.ss([], [], [], system)
    if not isinstance(system, control.TransferFunction):
        return Exact(*(_lifted(getattr(system, name)) for name in "ABCD"))
    num, den = system.num[0][0], system.den[0][0]
    num, den = (_lifted(np.pad(p, (len(den) - len(p), 0))) / den[0] for p in (num, den))
    n = len(den) - 1
    A = _lifted(np.eye(n, k=-1))
    A[:1] = -den[1:]
    return Exact(A, _lifted(np.eye(n, 1)), (num - num[0] * den)[None, 1:], num[None, :1])


def plain(G: Any) -> Exact:
    """The plant with a disturbance at its input, and its output as the error."""
    A, B, C, D = exact(G)
    return Exact(A, np.hstack([B, B]), np.vstack([C, C]), np.block([[D, D], [D, D]]))


def weighted(G: Any, w1: Any, w2: Any = None, w3: Any = None) -> Exact:
    """The mixed-sensitivity plant of a scalar G."""
    g, weights = exact(G), [None if w is None else exact(w) for w in (w1, w2, w3)]
    start = len(g.A)
    n = start + sum(len(w.A) for w in weights if w)
    unit = _lifted(np.eye(n + 2))
    r, u = unit[[n]], unit[[n + 1]]
    y = g.C @ unit[:start] + g.D @ u
    states, outputs = [g.A @ unit[:start] + g.B @ u], []
    for w, signal in zip(weights, (r - y, u, y), strict=True):
        if w:
            own, start = unit[start : start + len(w.A)], start + len(w.A)
            states.append(w.A @ own + w.B @ signal)
            outputs.append(w.C @ own + w.D @ signal)
    M = np.vstack([*states, *outputs, r - y])
    return Exact(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])


def closed(P: Exact, K: Any) -> Exact:
    """The loop u = +K y."""
    k = exact(K)
    (ncon, nmeas), n, order = k.D.shape, len(P.A), len(k.A)
    nz, nw = len(P.D) - nmeas, P.D.shape[1] - ncon
    x, xk, w = np.split(_lifted(np.eye(n + order + nw)), [n, n + order])
    measured = P.C[nz:] @ x + P.D[nz:, :nw] @ w
    around = mp.inverse(mp.matrix((_lifted(np.eye(ncon)) - k.D @ P.D[nz:, nw:]).tolist()))
    u = np.array(around.tolist()) @ (k.C @ xk + k.D @ measured)
    y, inputs = measured + P.D[nz:, nw:] @ u, np.vstack([w, u])
    M = np.vstack([P.A @ x + P.B @ inputs, k.A @ xk + k.B @ y, P.C[:nz] @ x + P.D[:nz] @ inputs])
    n += order
    return Exact(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])


class Modal:
    """A system's poles and residues. A nudge of 1e-70 separates repeated poles."""

    def __init__(self, system: Exact, dt: float) -> None:
        n, self.dt, self.D = len(system.A), dt, system.D
        self.poles, self.residues = [], []
        if n:
            nudge = _lifted(np.random.default_rng(0).normal(size=(n, n))) * mp.mpf(10) ** -70
            self.poles, V = mp.eig(mp.matrix((system.A + nudge).tolist()))
            C, B = system.C @ np.array(V.tolist()), np.array((V**-1).tolist()) @ system.B
            self.residues = [np.outer(C[:, k], B[k]) for k in range(n)]

    @property
    def abscissa_or_radius(self) -> float:
        """The spectral abscissa or radius."""
        return float(max((abs(p) if self.dt else mp.re(p) for p in self.poles), default=-mp.inf))

    @property
    def stable(self) -> bool:
        return all((abs(p) - 1 if self.dt else mp.re(p)) < -1e-30 for p in self.poles)

    def gain(self, omega: Any) -> float:
        point = mp.expj(min(omega * self.dt, mp.pi)) if self.dt else mp.mpc(0, omega)
        terms = (R * (1 / (point - p)) for R, p in zip(self.residues, self.poles, strict=True))
        return float(np.linalg.norm(np.array(sum(terms, self.D), complex), 2))

    def hinf_norm(self) -> float:
        """The peak of a sweep through every resonance, with each local maximum refined."""
        if not self.stable:
            return np.inf
        rates = np.array([complex(mp.log(p) / self.dt if self.dt else p) for p in self.poles])
        low, high = abs(rates).min(initial=1e3) / 100, abs(rates).max(initial=1e-3) * 100
        flanks = abs(rates.imag[:, None] + rates.real[:, None] * np.array([-2, -0.7, 0, 0.7, 2]))
        sweep = np.geomspace(low, high, int(8 * np.log10(high / low)) + 2)
        grid = np.unique(
            np.minimum(
                np.r_[0, sweep, 1e9 * high, flanks.ravel()], np.pi / self.dt if self.dt else np.inf
            )
        )
        gains = np.array([self.gain(omega) for omega in grid])
        padded = np.r_[0, gains, 0]
        peaks = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
        best = gains.max()
        for k in sorted(peaks, key=lambda k: -gains[k])[:5]:
            a, b = mp.mpf(grid[max(k - 1, 0)]), mp.mpf(grid[min(k + 1, len(grid) - 1)])
            for _ in range(22):
                left, right = a + 0.48 * (b - a), a + 0.52 * (b - a)
                first, second = self.gain(left), self.gain(right)
                a, b = (a, right) if first > second else (left, b)
                best = max(best, first, second)
        return float(best)

    def h2_norm(self) -> float:
        """Without the feedthrough in continuous time."""
        if not self.stable:
            return np.inf
        modes = list(zip(self.residues, self.poles, strict=True))
        square = sum(
            (R * S).sum() / (1 - p * q if self.dt else -p - q) for R, p in modes for S, q in modes
        )
        return float(mp.sqrt(abs(square + (self.D**2).sum() * bool(self.dt))))
