"""Published loops with uncertain parameters, and a chain of masses of any length."""

import math

import numpy as np

import ctrlbmi as cb

AIRCRAFT = {
    "Yb": -0.082, "Yp": 0.010827, "Yr": 0.060268, "Ydp": 0.002, "Ydr": 0.0118,
    "Lb": -0.84, "Lp": -0.76, "Lr": 0.74, "Ldp": 0.095, "Ldr": 0.06,
    "Nb": 0.092, "Np": -0.23, "Nr": -0.114, "Ndr": -0.151,
}  # fmt: skip


def around(name, nominal, share):
    """A parameter within a share of its nominal value."""
    ends = sorted([nominal * (1 - share), nominal * (1 + share)])
    return cb.Uncertain(name, *ends, nominal=nominal)


def three_parameters():
    """Problem ex7_3_1 of the GAMS Global Library, whose margin is 0.3417."""
    q1, q2, q3 = around("q1", 800, 1), around("q2", 4, 0.5), around("q3", 6, 0.5)
    return cb.feedback(q1 * cb.tf([1, 2], [1, 10, 0]) * cb.tf(1, [1, q2]) * cb.tf(1, [1, q3]))


def two_masses():
    """MathWorks' two masses and a spring under a triple lead. The margin is 2.8864."""
    k, m1, m2 = (around(name, 1, 0.2) for name in ("k", "m1", "m2"))
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k / m1, k / m1, 0, 0], [k / m2, -k / m2, 0, 0]]
    lead = cb.tf([1, 1], [0.001, 1])
    return cb.feedback(
        cb.ss(A, [[0], [0], [1 / m1], [0]], [[0, 1, 0, 0]], 0) * 100 * lead * lead * lead
    )


def airframe():
    """Ferreres' transport aircraft, with 14 stability derivatives to within 10%."""
    Yb, Yp, Yr, Ydp, Ydr, Lb, Lp, Lr, Ldp, Ldr, Nb, Np, Nr, Ndr = (
        around(name, value, 0.1) for name, value in AIRCRAFT.items()
    )
    g, angle = 0.146418, math.radians(8)
    c = -math.radians(1) / g
    A = [
        [Yb, Yp + math.sin(angle), Yr - math.cos(angle), g],
        [Lb, Lp, Lr, 0],
        [Nb, Np, Nr, 0],
        [0, 1, 0.14, 0],
    ]
    B = [[Ydp, Ydr], [Ldp, Ldr], [0, Ndr], [0, 0]]
    C = [[c * Yb, c * Yp, c * Yr, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    return cb.ss(A, B, C, [[c * Ydp, c * Ydr], [0, 0], [0, 0], [0, 0]])


def aircraft():
    """The airframe with its actuators, under a static gain."""
    actuators = cb.tf(
        [[[-1.77, 399], [0]], [[0], [2.6, -1185, 27350]]],
        [[[1, 48.2, 399], [1]], [[1], [1, 77.7, 3331, 27350]]],
    )
    K = np.array([[-629.8858, 11.5254, 3.311, 9.4278], [285.9496, 0.3693, -2.6301, -0.5489]])
    return cb.feedback(airframe() * actuators, K)


def chain(count, share=0.2, damping=0.1):
    """Unit masses in a row, with springs and dampers between them; 2 count - 1 parameters.

    The control pushes the first mass, whose position is measured with noise. The disturbance pushes
    the last. The errors are the last position and the control.
    """
    masses = [around(f"m{i + 1}", 1, share) for i in range(count)]
    A = np.zeros((2 * count, 2 * count), object)
    for i in range(count):
        A[i, count + i] = 1
    for i in range(count - 1):
        spring = around(f"k{i + 1}", 1, share)
        for own, other in ((i, i + 1), (i + 1, i)):
            for offset, element in ((0, spring), (count, damping)):
                A[count + own, offset + own] -= element / masses[own]
                A[count + own, offset + other] += element / masses[own]
    B1, B2 = np.zeros((2 * count, 2), object), np.zeros((2 * count, 1), object)
    B1[-1, 0], B2[count, 0] = 1 / masses[-1], 1 / masses[0]
    C1 = np.zeros((2, 2 * count))
    C1[0, count - 1] = 1
    return cb.Plant(
        A=A, B1=B1, B2=B2, C1=C1, C2=np.eye(1, 2 * count), D12=[[0], [1]], D21=[[0, 0.1]]
    )


if __name__ == "__main__":
    for loop in (three_parameters, two_masses, aircraft):
        print(loop.__doc__, cb.stability_margin(loop(), rel_gap=1e-3), sep="\n")
