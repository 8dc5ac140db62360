"""The switched oscillator of Section 5.1 in Tuan and Apkarian."""

import matplotlib.pyplot as plt
from report import table

import ctrlbmi as cb

CASES = [(1, "max"), (2, "max"), (2, "min"), (3, "max"), (4, "max"), (6, "max")]
results = {case: cb.lpv_margin(cb.examples.switched_oscillator, (0, 10), *case) for case in CASES}
rows = [[*case, r.value, r.upper_bound, round(r.seconds, 1)] for case, r in results.items()]
table("oscillator", ["pieces", "form", "proved stable at", "proved unstable at", "seconds"], rows)

figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
results[2, "max"].plot(axes[0])
results[6, "max"].plot(axes[1])
cb.lpv_stability(cb.examples.switched_oscillator(8)).plot(axes[2])
figure.savefig("oscillator.png")
