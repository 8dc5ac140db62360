"""The pendulum of Balandin and Kogan: reciprocal matrices against cone complementarity."""

import numpy as np
from report import FULL, table

import ctrlbmi as cb

STARTS = 1000 if FULL else 100


def steps(method: str, seed: int) -> float:
    """Iterations from one random start to a verified controller; inf if it fails."""
    try:
        return cb.stabilize(
            cb.examples.pendulum(), order=1, decay=0.005, method=method, starts=1, seed=seed
        ).iterations
    except cb.NotFoundError:
        return np.inf


rows = []
for method in ("reciprocal", "cone-complementarity"):
    counts = np.array([steps(method, seed) for seed in range(STARTS)])
    done = counts[np.isfinite(counts)]
    rows.append(
        [
            method,
            STARTS,
            len(done),
            int(np.sum(counts <= 7)),
            round(done.mean(), 2),
            int(done.max()),
        ]
    )
table("pendulum", ["method", "starts", "succeeded", "within 7 iterations", "mean", "most"], rows)
