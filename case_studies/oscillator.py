"""The switched oscillator of Section 5.1 in Tuan and Apkarian, and a joint spectral radius."""

import matplotlib.pyplot as plt
from report import table

import ctrlbmi as cb

PIECES = [(1, "max"), (2, "max"), (2, "min"), (3, "max"), (4, "max"), (6, "max")]
CASES = {f"{form} of {count}": {"pieces": count, "form": form} for count, form in PIECES}
CASES |= {f"degree {degree}": {"degree": degree} for degree in (4, 6, 10, 16, 20, 28)}
CASES |= {"polynomial": {"form": "polynomial"}}

oscillator = cb.examples.switched_oscillator
results = {name: cb.lpv_margin(oscillator, (0, 10), **case) for name, case in CASES.items()}
table(
    "oscillator",
    ["Lyapunov function", "proved stable at", "proved unstable at", "seconds"],
    [[name, r.value, r.upper_bound, round(r.seconds, 1)] for name, r in results.items()],
)

radii = {
    gap: cb.lpv_growth(cb.examples.two_matrices(), dt=True, rel_gap=gap) for gap in (1e-3, 1e-6)
}
table(
    "joint_spectral_radius",
    ["rel_gap", "at least", "at most", "certificate", "seconds"],
    [
        [gap, f"{r.lower_bound:.9f}", f"{r.upper_bound:.9f}", r.polynomial, round(r.seconds, 2)]
        for gap, r in radii.items()
    ],
)

figure, axes = plt.subplots(2, 3, figsize=(15, 9), layout="constrained")
results["max of 2"].plot(axes[0, 0])
results["max of 6"].plot(axes[0, 1])
results["degree 10"].plot(axes[0, 2])
results["polynomial"].plot("signal", axes[1, 0])
results["polynomial"].plot("bracket", axes[1, 1])
radii[1e-3].plot("bracket", axes[1, 2])
figure.savefig("oscillator.png")
