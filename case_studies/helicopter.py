"""Algorithms 1 and 2 of Kawanishi and Ikuyama, on their helicopter and on the sizes of Table I."""

import numpy as np
from report import FULL, helicopter_bmi, random_bmi, stabilizing_trial, table

import ctrlbmi as cb

TRIALS, SECONDS = (10, 3) if FULL else (2, 1)  # the helicopter gets 40 times as long, or twice
SIZES = [(8, 2), (16, 4), (24, 6), (40, 10)][: 4 if FULL else 2]

rows = []
for method in ("undx", "undx-lmi"):
    ends = [
        stabilizing_trial(method, seed, SECONDS * (40 if FULL else 2)) for seed in range(TRIALS)
    ]
    times = [f"{seconds:.0f}" for value, seconds in ends if value < 0]
    rows.append([method, f"{len(times)} of {TRIALS}", ", ".join(times), min(ends)[0]])
table("helicopter", ["method", "stabilized", "seconds of each trial that did", "least value"], rows)

rows = []
for m, n in SIZES:
    bmi = random_bmi(m, n, n, 10)
    for method in ("undx", "undx-lmi"):
        trials = [
            cb.solve(bmi, method, populations=10**6, time_limit=SECONDS, seed=seed)
            for seed in range(TRIALS)
        ]
        values = np.array([trial.value for trial in trials])
        figures = [round(float(f(values)), 4) for f in (np.min, np.mean, np.max)]
        rows.append([f"{m}, {n}", method, *figures])
table("genetic", ["problem", "method", "best", "mean", "worst"], rows)

solution = cb.solve(helicopter_bmi(), time_limit=30)
found = next(step.seconds for step in solution.history if step.upper_bound <= solution.value + 3e-4)
row = [
    solution.value,
    round(found, 1),
    solution.lower_bound,
    solution.iterations,
    round(solution.seconds, 1),
]
table("helicopter_global", ["value", "found after (s)", "lower bound", "splits", "seconds"], [row])
solution.plot().savefig("helicopter.png")
