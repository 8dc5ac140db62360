"""Mu synthesis for the ill-conditioned column of Skogestad and Postlethwaite."""

import control
import numpy as np

import ctrlbmi as cb

gains = np.array(
    [[87.8, -86.4], [108.2, -109.6]]
)  # reflux and boilup to two compositions, in minutes
error = cb.tf([1, 0.2], [0.5, 1])  # of each valve: 20%, rising to 200%
parts = [
    cb.ss(-np.eye(2) / 75, gains / 75, np.eye(2), 0, inputs=["f1", "f2"], outputs=["x1", "x2"])
]
for k in "12":
    valve = 1 + cb.UncertainDynamics("delta" + k, (1, 1)) * error
    parts.append(valve.named(inputs="u" + k, outputs="f" + k))
    parts.append(control.summing_junction(["r" + k, "-x" + k], "e" + k))
    parts.append(cb.tf([5, 0.5], [10, 1e-5], inputs="e" + k, outputs="z" + k))
model = cb.interconnect(parts, inputs=["r1", "r2", "u1", "u2"], outputs=["z1", "z2", "e1", "e2"])

design = cb.musyn(model, nmeas=2, ncon=2)
print(design)
design.worst_case.plot().savefig("distillation_column.png")
