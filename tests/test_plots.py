import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from systems import gain, random_plant

import ctrlbmi as cb

PLANT = cb.examples.mass_spring_damper()


def curve(ax, label):
    return next(line.get_data() for line in ax.lines if line.get_label().startswith(label))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_curves_are_the_loops(dt):
    plant = cb.Plant.from_system(PLANT.to_system().sample(dt), 1, 1) if dt else PLANT
    design = cb.hinfsyn(plant)
    response, effort, gains, poles = design.plot().axes
    times, values = curve(response, "position")
    expected = control.step_response(design.closed_loop, times).outputs[:, 0]
    assert values == pytest.approx(expected[0], abs=1e-8)
    assert curve(effort, "u")[1] == pytest.approx(expected[1], abs=1e-8)
    assert max(curve(gains, "closed loop")[1]) == pytest.approx(design.value, rel=1e-3)
    assert curve(gains, "lower bound")[1][0] == design.lower_bound
    assert sorted(curve(poles, "closed loop")[0]) == pytest.approx(sorted(design.poles.real))
    assert all(
        ax.get_xlabel() and ax.get_ylabel() and ax.get_title()
        for ax in (response, effort, gains, poles)
    )


def test_sensitivities():
    G = control.tf(1, [1, 2, 1])
    design = cb.mixsyn(G, cb.makeweight(100, 0.5, 0.5), 0.1, structure=cb.PI())
    for name in ("S", "KS", "T"):
        omega, values = curve(design.plot(name).axes[0], name)
        K, L = design.controller(1j * omega), design.controller(1j * omega) * G(1j * omega)
        assert values == pytest.approx(abs({"S": 1, "KS": K, "T": L}[name] / (1 + L)), rel=1e-5)


def test_a_panel_goes_on_the_users_axes():
    figure, ax = plt.subplots()
    design = cb.hinfsyn(PLANT)
    assert design.plot("poles", ax=ax) is figure
    assert (ax.get_title(), plt.get_fignums()) == ("Poles", [figure.number])
    with pytest.raises(cb.InputError, match="panel must be one of"):
        design.plot("S")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        lambda: cb.stabilize(gain([[1, 2]])),
        lambda: cb.stabilize(control.ss(1e3, 1, 1, 0), order=0),
        lambda: cb.stabilize(control.ss(2, 1, 1, 0, True), decay="max"),
        lambda: cb.hinfsyn(cb.Plant(-1, 0, 1, 1, 1)),
        lambda: cb.h2syn(random_plant(np.random.default_rng(0), 6, 7, 5, 7, 2, dt=0.01)),
    ],
    ids=["no states", "violent", "deadbeat", "zero norm", "many signals"],
)
def test_awkward_designs_draw(make):
    figure = make().plot()
    figure.canvas.draw()
    assert len(figure.axes) == 4


def test_searches_and_level_sets():
    solution = cb.solve(cb.examples.three_by_three(), "tuan-apkarian")
    assert curve(solution.plot().axes[0], "lower bound")[1][-1] == solution.lower_bound
    sweep = cb.order_sweep(PLANT)
    assert list(curve(sweep.plot().axes[0], "best")[1]) == list(sweep.values)
    result = cb.lpv_stability(cb.examples.switched_oscillator(4.5))
    for label, check in (("V(x)", np.isclose), ("worst", lambda v, one: v <= one + 1e-9)):
        x = np.array(curve(result.plot().axes[0], label))
        assert check(np.einsum("it,pij,jt->pt", x, result.lyapunov, x).max(axis=0), 1).all()
