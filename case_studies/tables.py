"""Tables 1 and 2 of Tuan and Apkarian, and the nominal against the optimized loop."""

import control
import matplotlib.pyplot as plt
import numpy as np
from report import table

import ctrlbmi as cb

MAKERS = {1: cb.examples.mass_spring_damper, 2: cb.examples.two_mass}
HEADER = ["row", "paper's point", "paper's gamma", "paper's iterations", "optimum at that point"]
HEADER += [
    "our point",
    "verified norm",
    "lower bound",
    "splits to 0.001",
    "splits to 0.01",
    "seconds to 0.01",
]

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for number, ax in zip(MAKERS, axes, strict=True):
    rows = []
    for study in cb.examples.codesign_studies():
        if study.table != number:
            continue
        fine, coarse = (
            cb.codesign(study.plant, study.constraints, abs_gap=gap) for gap in (1e-3, 1e-2)
        )
        there = cb.hinfsyn(MAKERS[number](**study.printed_point), tol=1e-5).value
        ours = tuple(round(value, 4) for value in (study.printed_point | fine.parameters).values())
        splits = [design.iterations if design.parameters else 0 for design in (fine, coarse)]
        printed = [
            tuple(study.printed_point.values()),
            study.printed_gamma,
            study.printed_iterations,
        ]
        rows.append(
            [
                study.name,
                *printed,
                there,
                ours,
                fine.value,
                fine.lower_bound,
                *splits,
                round(coarse.seconds, 1),
            ]
        )
        response = control.step_response(fine.closed_loop[0, 0], np.linspace(0, 30, 600))
        ax.plot(response.time, response.outputs, label=f"{study.name}: norm {fine.value:.4f}")
    table(f"table_{number}", HEADER, rows)
    ax.set(title=f"Table {number}: a step in the disturbance", xlabel="time (s)", ylabel="position")
    ax.grid(alpha=0.3)
    ax.legend()
figure.savefig("tables.png")
