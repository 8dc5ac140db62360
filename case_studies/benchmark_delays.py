"""The CPU time of `cb.margins`, which proves stability and a peak over frequency on the way."""

import time

import control
import numpy as np

import ctrlbmi as cb

s, rng = control.tf("s"), np.random.default_rng(0)


def lags(gains, times, delays):
    num, den = np.array(gains)[..., None], np.stack([times, np.ones_like(times)], axis=-1)
    return cb.tf(num.tolist(), den.tolist(), delay=delays)


def coupled(size):
    """A full matrix of lags with incommensurate delays, under a full PI controller."""
    gains, mixing = (np.eye(size) + rng.uniform(-k, k, (size, size)) for k in (0.3, 0.1))
    G = lags(gains, rng.uniform(5, 30, gains.shape), rng.uniform(1, 8, gains.shape))
    return G * control.ss(0 * gains, np.eye(size), 0.06 * mixing, mixing)


def dense(n):
    A = rng.normal(size=(n, n)) / n**0.5 - 1.2 * np.eye(n)
    return control.ss(A, rng.normal(size=(n, 1)), rng.normal(size=(1, n)) / n, 0)


def loops():
    pid = 0.5 + 0.4 / s + 0.45 * s / (1e-6 * s + 1)
    yield "PI, three lags and a delay", (0.164 + 0.0266 / s) / (s + 1) ** 3 * cb.delay(15)
    yield "PID with a filter of 1e-6 of the delay", pid / (s + 1) * cb.delay(1)
    yield "10 kHz, 5000 samples of delay", control.tf(1e-4, [1, -1], 1e-4) * cb.delay(0.5, dt=1e-4)
    G = lags([[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.2]], [[1, 3], [7, 3]])
    K = control.ss(np.zeros((2, 2)), np.eye(2), np.diag([0.02, -0.005]), np.diag([0.2, -0.07]))
    yield "Wood-Berry column, 4 delays", G * K
    yield "3 x 3, 9 delays", coupled(3)
    yield "4 x 4, 16 delays", coupled(4)
    yield "40 states and a delay", dense(40) * cb.delay(1)
    yield "600 states", dense(600)
    yield "600 states and a delay", dense(600) * cb.delay(1)


if __name__ == "__main__":
    print("| Loop | Seconds | Proof |\n|---|---|---|")
    for name, L in loops():
        start = time.process_time()
        found = cb.margins(L)
        assert found.stable and found.disk > 0 and not found.notes, name
        print(f"| {name} | {time.process_time() - start:.2g} | {found.proof} |", flush=True)
