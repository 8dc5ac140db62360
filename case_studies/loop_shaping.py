"""Loop shaping for a disturbance-rejection problem, at full order and with a PID.

The plant and the weight are from Skogestad and Postlethwaite, "Multivariable Feedback Control".
"""

import control

import ctrlbmi as cb

s = control.tf("s")
G = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)
w1 = (s + 2) / s  # integral action, and a crossover near 14 rad/s

design = cb.ncfsyn(G, w1)
print(design)
print(cb.ncfsyn(G, w1, structure=cb.PID()))
design.plot().savefig("loop_shaping.png")
