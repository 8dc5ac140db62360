"""Two masses with an uncertain spring and a neglected delay (Barros, Fekri and Athans)."""

import ctrlbmi as cb

k = cb.Uncertain("k1", 1.2, 2.8)
A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, -0.05, 0.05], [k / 2, -(k + 1) / 2, 0.025, -0.05]]
B = [[0, 0], [0, 0], [1, 0], [0, 0.5]]
actuator = 1 + cb.UncertainDynamics("delta", (1, 1)) * cb.tf([2.6, 0], [1, 40])
parts = [
    cb.ss(A, B, [[0, 1, 0, 0]], 0, inputs=["f1", "f2"], outputs="x2"),
    actuator.named(inputs="u", outputs="f1"),
    cb.tf(0.25, [1, 0.25], inputs="d", outputs="f2"),
    cb.ss([], [], [], [[1, 0.001]], inputs=["x2", "n"], outputs="y"),
    cb.tf(8, [1, 0.1], inputs="x2", outputs="motion"),
    cb.tf([10, 100], [1, 1000], inputs="u", outputs="effort"),
]
model = cb.interconnect(parts, inputs=["d", "n", "u"], outputs=["motion", "effort", "y"])

print(cb.hinfsyn(model, nmeas=1, ncon=1, order=5))
design = cb.hinfsyn(model, nmeas=1, ncon=1)
print(design)
design.worst_case.plot().savefig("neglected_delay.png")
