"""Algorithms 1 and 2 of Kawanishi and Ikuyama, on their helicopter and on the sizes of Table I."""

import numpy as np
from report import FULL, random_bmi, table

import ctrlbmi as cb

TRIALS, SECONDS = (10, 3) if FULL else (2, 1)  # the helicopter gets five times as long
SIZES = [(8, 2), (16, 4), (24, 6), (40, 10)][: 4 if FULL else 2]

helicopter = cb.builders.output_feedback(
    cb.examples.helicopter(), bounds=(-100, 100), lyapunov_bound=100
).bmi
problems = {"helicopter": helicopter} | {
    f"random ({m}, {n})": random_bmi(m, n, n, 10) for m, n in SIZES
}
rows = []
for name, bmi in problems.items():
    seconds = SECONDS * (5 if bmi is helicopter and FULL else 1)
    for method in ("undx", "undx-lmi"):
        trials = [
            cb.solve(bmi, method, populations=10**6, time_limit=seconds, seed=seed)
            for seed in range(TRIALS)
        ]
        values = np.array([trial.value for trial in trials])
        figures = [round(float(f(values)), 4) for f in (np.min, np.mean, np.max)]
        rows.append([name, method, *figures, f"{np.sum(values < 0)} of {TRIALS}"])
table("genetic", ["problem", "method", "best", "mean", "worst", "below zero"], rows)

solution = cb.solve(helicopter, time_limit=30)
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
