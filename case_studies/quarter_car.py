"""Co-design of a quarter car's spring and damper with its active suspension."""

from report import table

import ctrlbmi as cb

BODY, WHEEL, TYRE = 300, 60, 190e3  # kg, kg and N/m


def car(k: object, c: object) -> cb.Plant:
    """The states are the suspension's travel, the body's speed, the tyre's deflection and the
    wheel's speed. The road moves at up to 0.1 m/s, and the actuator's force is in kN."""
    return cb.Plant(
        A=[
            [0, 1, 0, -1],
            [-k / BODY, -c / BODY, 0, c / BODY],
            [0, 0, 0, 1],
            [k / WHEEL, c / WHEEL, -TYRE / WHEEL, -c / WHEEL],
        ],
        B1=[[0, 0], [0, 0], [-0.1, 0], [0, 0]],
        B2=[0, 1000 / BODY, 0, -1000 / WHEEL],
        C1=[[-k / BODY, -c / BODY, 0, c / BODY], [50, 0, 0, 0], [0, 0, 300, 0], [0, 0, 0, 0]],
        C2=[1, 0, 0, 0],
        D12=[1000 / BODY, 0, 0, 5],
        D21=[0, 0.002],
        inputs=["road", "noise", "force"],
        outputs=["comfort", "travel", "grip", "effort", "measured travel"],
    )


k, c = cb.Parameter("k", 10e3, 30e3), cb.Parameter("c", 500, 3000)
nominal = cb.hinfsyn(car(16e3, 1000))
best = cb.codesign(car(k, c), [c <= 0.12 * k])
rows = [["nominal", 16e3, 1e3, nominal.value, nominal.lower_bound]]
rows.append(
    ["co-designed", best.parameters["k"], best.parameters["c"], best.value, best.lower_bound]
)
table(
    "quarter_car",
    ["design", "spring (N/m)", "damper (N s/m)", "verified norm", "lower bound"],
    rows,
)
best.plot().savefig("quarter_car.png")
