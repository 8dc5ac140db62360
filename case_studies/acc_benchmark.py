"""The two masses of Wie and Bernstein, "Benchmark problems for robust control design"."""

import ctrlbmi as cb
from ctrlbmi import goals

K = cb.Tunable("K", cb.FixedOrder(4), inputs="y", outputs="u")


def loop(k):
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]]
    B = [[0, 0], [0, 0], [0, 1], [1, 0]]
    masses = cb.ss(A, B, [[0, 1, 0, 0]], 0, inputs=["w", "u"], outputs="y")
    return cb.interconnect([masses, K], inputs="w", outputs="y")


effort = goals.Peak("w", "u", 1, signal="impulse", models=[0])
settling = goals.Peak("w", "y", 0.1, signal="impulse", after=15, models=[0])
poles = goals.Poles(decay=0.01, max_pole=20)  # on every spring, and clear of the boundary
design = cb.tune([loop(1), loop(0.5), loop(2)], soft=[effort], hard=[settling, poles])
print(design)
design.plot().savefig("acc_benchmark.png")
