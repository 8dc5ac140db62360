"""A PID for a lag with a delay, and what its structure costs against a full-order controller."""

import control

import ctrlbmi as cb

G = control.tf(1, [5, 1]) * control.tf(*control.pade(1.0, 2))  # a delay of 1 s
w1 = cb.makeweight(100, 0.3, 0.5)  # errors under 1% at rest, and a bandwidth of 0.3 rad/s
w2 = 0.1  # a controller gain of at most about 10

design = cb.mixsyn(G, w1, w2, structure=cb.PID())
print(design)
print(f"full order would reach {cb.mixsyn(G, w1, w2).value:.4f}")
design.plot().savefig("pid_loop.png")
