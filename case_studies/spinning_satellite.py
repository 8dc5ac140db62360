"""A loop whose margins are fine one loop at a time, and poor in both at once.

From Skogestad and Postlethwaite, "Multivariable Feedback Control".
"""

import numpy as np

import ctrlbmi as cb

G = cb.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)

margins = cb.margins(G)
print(margins)
