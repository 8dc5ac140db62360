"""A fast PI loop inside a slow PID loop, after the cascade example of MathWorks."""

import control

import ctrlbmi as cb
from ctrlbmi import goals

parts = [
    cb.tf(3, [1, 2], inputs="u", outputs="y2"),
    cb.tf(10, [1, 3, 3, 1], inputs="y2", outputs="y1"),
    cb.Tunable("inner", cb.PI(), inputs="e2", outputs="u"),
    cb.Tunable("outer", cb.PID(), inputs="e1", outputs="r2"),
    control.summing_junction(["r", "-y1"], "e1"),
    control.summing_junction(["r2", "-y2"], "e2"),
]
loop = cb.interconnect(parts, inputs="r", outputs="y1")

shapes = [goals.LoopShape("y1", crossover=0.2), goals.LoopShape("y2", crossover=2, opened=["y1"])]
design = cb.tune(loop, soft=shapes)
print(design)
design.plot().savefig("cascade.png")
