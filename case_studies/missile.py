"""A gain-scheduled autopilot for a missile, and a manoeuvre flown while its parameters swing.

From Apkarian, Gahinet and Becker, "Self-scheduled H-infinity control of linear parameter-varying
systems: a design example".
"""

import control
import matplotlib.pyplot as plt
import numpy as np
from report import table

import ctrlbmi as cb

Z, M = cb.Parameter("Z", 0.5, 4), cb.Parameter("M", 0, 106)
airframe = cb.ss([[-Z, 1], [-M, 0]], [0, 1], np.eye(2), 0, inputs="u", outputs=["x1", "q"])
tracking = cb.tf(2.0101, [1, 0.20101], inputs="e", outputs="z1")
effort = cb.tf(
    [9.6785, 0.029035, 0, 0], [1, 1.2064e4, 1.136e7, 1.0661e10], inputs="u", outputs="z2"
)
error = control.summing_junction(["r", "x1"], "e")
model = cb.interconnect(
    [airframe, tracking, effort, error], inputs=["r", "u"], outputs=["z1", "z2", "e", "q"]
)

designs = {limit: cb.lpvsyn(model, nmeas=2, ncon=1, max_pole=limit) for limit in (None, 300)}
rows = [
    [limit, d.value, d.lower_bound, K.nstates, abs(K.poles()).max(), round(d.seconds, 1)]
    for limit, d in designs.items()
    for K in [d.at(Z=4, M=106)]
]
table("missile", ["max_pole", "L2 gain", "lower bound", "order", "fastest pole", "seconds"], rows)
design = designs[None]
print(design)


def motion(t, x, inputs, params):
    u, z, m = inputs
    return [-z * x[0] + x[1], -m * x[0] + u]


body = control.nlsys(motion, None, inputs=["u", "Z", "M"], outputs=["x1", "q"], states=2)
flight = control.interconnect(
    [body, error, design.controller], inputs=["r", "Z", "M"], outputs=["x1", "u"]
)
times = np.linspace(0, 3, 601)
command = np.select([times < 1, times < 2], [1.0, -0.5], 0.0)
shrinking = np.exp(-times / 2)  # a spiral from the edge of the box inwards
path = 2.25 + 1.75 * shrinking * np.cos(15 * times), 53 + 53 * shrinking * np.sin(15 * times)
x1, u = control.input_output_response(
    flight, times, [command, *path], solve_ivp_kwargs={"rtol": 1e-6, "max_step": 0.005}
).outputs

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
axes[0].plot(times, command, "--", color="grey", label="command r")
axes[0].plot(times, -x1, label="response, -x1")
axes[0].set(title="The manoeuvre", xlabel="time (s)")
axes[0].legend()
axes[1].plot(times, u)
axes[1].set(title="Control", xlabel="time (s)", ylabel="u")
axes[2].plot(*path)
axes[2].set(title="The parameters' path", xlabel="Z", ylabel="M", xlim=(0.5, 4), ylim=(0, 106))
figure.savefig("missile.png")
