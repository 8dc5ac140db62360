"""The CPU time of `cb.stability_margin` and `cb.worst_case`, on one core."""

import time

import control
from report import table
from uncertain_loops import aircraft, chain, three_parameters, two_masses

import ctrlbmi as cb

# Third-order controllers from `cb.hinfsyn` on the worst members of each chain, to four digits.
THREE = control.tf([17.27, -592.0, -561.3, -96.86], [1, 235.2, 198.2, 296.1])
FIVE = control.tf([0.02163, -297.5, -179.7, -18.43], [1, 51.88, 42.49, 85.57])


def jobs():
    margin, worst = cb.stability_margin, cb.worst_case
    yield "margin, three parameters", margin, [three_parameters()], 1e-3
    yield "margin, two masses", margin, [two_masses()], 1e-3
    yield "margin, aircraft with 14 parameters", margin, [aircraft()], 1e-3
    yield "norm, chain with 5 parameters", worst, [chain(3), THREE], 0.01
    yield "norm, chain with 9 parameters", worst, [chain(5), FIVE], 0.01
    yield "the same, with half the damping", worst, [chain(5, damping=0.05), FIVE], 0.01
    yield "norm, 5 parameters and a delay", worst, [chain(3), THREE * cb.delay(0.01)], 0.01
    neglected = 1 + control.tf([0.01, 0], [0.005, 1]) * cb.UncertainDynamics("delta", (1, 1))
    yield "norm, 5 parameters and dynamics", worst, [chain(3), THREE * neglected], 0.01


def rows():
    for name, function, arguments, gap in jobs():
        start = time.process_time()
        found = function(*arguments, rel_gap=gap, progress=False)
        seconds = f"{time.process_time() - start:.2g}"
        yield name, f"{gap:.1%}", found.lower_bound, found.upper_bound, found.status, seconds


if __name__ == "__main__":
    table("worst_case", ["Job", "Gap", "Lower bound", "Upper bound", "Status", "Seconds"], rows())
