"""Two separate PI loops for the ill-conditioned column of Skogestad and Postlethwaite."""

import control
import numpy as np

import ctrlbmi as cb

gains = np.array([[87.8, -86.4], [108.2, -109.6]])  # reflux and boilup to the two compositions
G = control.ss(-np.eye(2) / 75, gains / 75, np.eye(2), 0, inputs=["reflux", "boilup"])
w1 = control.tf([0.5, 0.05], [1, 1e-4])  # time is in minutes
w3 = control.tf([1, 0.2], [0.5, 1])  # 20% model error, rising to 200%

design = cb.mixsyn(G, w1, 0.05, w3, structure=cb.PI(diagonal=True))
print(design)
print(
    f"with every cross term, PI reaches {cb.mixsyn(G, w1, 0.05, w3, structure=cb.PI()).value:.4f}"
)
design.plot().savefig("distillation_column.png")
