"""The two masses of Wie and Bernstein, "Benchmark problems for robust control design"."""

import ctrlbmi as cb
from ctrlbmi import goals

k = cb.Uncertain("k", 0.5, 2, nominal=1)
A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]]
B = [[0, 0], [0, 0], [0, 1], [1, 0]]
masses = cb.ss(A, B, [[0, 1, 0, 0]], 0, inputs=["w", "u"], outputs="y")
K = cb.Tunable("K", cb.FixedOrder(4), inputs="y", outputs="u")
loop = cb.interconnect([masses, K], inputs="w", outputs="y")

# Model 0 has the nominal spring, and model 1 has every spring.
effort = goals.Peak("w", "u", 1, signal="impulse", models=[0])
settling = goals.Peak("w", "y", 0.1, signal="impulse", after=15, models=[0])
poles = [goals.Poles(max_pole=20, models=[0]), goals.Poles(decay=0.01)]
design = cb.tune([loop.nominal, loop], soft=[effort], hard=[settling, *poles])
print(design)
design.plot().savefig("acc_benchmark.png")
