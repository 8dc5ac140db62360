"""The figures of tuned designs, against responses that are worked out here."""

import control
import numpy as np
import pytest
from figures import assert_tidy, labelled, legend_text, step_at

import ctrlbmi as cb
from ctrlbmi import goals

s = control.tf("s")
LAGS = 1 / (s + 1) ** 3
SUM = control.summing_junction(["r", "-y"], "e")


def loop(G, *others, outputs="y"):
    C = cb.Tunable("C", cb.PI(), inputs="e", outputs="u")
    G = (cb.tf(1, 1) * G).named(inputs="u", outputs="y")
    return cb.interconnect([G, C, SUM, *others], inputs="r", outputs=outputs)


def dashed(ax):
    return [line.get_data() for line in ax.lines if line.get_linestyle() == "--"]


@pytest.fixture(scope="module")
def eight():
    soft = [
        goals.LoopShape("y", 0.3),
        goals.Step("r", "y", 14, overshoot=10),
        goals.Peak("u", "y", 0.3, signal="impulse", after=2),
        goals.Variance("u", "y", 0.4),
        goals.Margins("u", 6, 45),
        goals.Sensitivity("y", 1.6),
        goals.Poles(decay=0.1, damping=0.4, max_pole=3),
        goals.Gain("r", "e", 0.4, band=(0.02, 0.1)),
    ]
    design = cb.tune(loop(LAGS), soft=soft, starts=1)
    return design, design.plot(), control.tf(design.controller) * LAGS


def test_each_goal_has_a_panel(eight):
    design, figure, _ = eight
    assert_tidy(figure)
    for goal, ax in zip(design.goals, figure.axes[:8], strict=True):
        title = ax.get_title().replace("\n", " ")
        assert goal.name in title and f"{goal.value:#.4g}" in title
        assert ("NOT met" in title) == (goal.value > 1)
    titles = [ax.get_title() for ax in figure.axes[8:] if ax.get_title()]
    assert titles == ["Bode diagram at u", "Nyquist diagram at u", "Step in r", "Load step at u"]
    with pytest.raises(cb.InputError, match="'goal0', 'goal1'"):
        design.plot("goal8")


def test_goals_over_frequency_show_their_values(eight):
    design, figure, L = eight
    shape, _, _, variance, margins, sensitivity, _, band = figure.axes[:8]
    values = [goal.value for goal in design.goals]
    for ax, name in ((shape, "S"), (sensitivity, "S"), (band, "gain")):
        omega, gains = labelled([ax], name).get_data()
        assert gains == pytest.approx(abs(1 / (1 + L(1j * omega))))
    (omega, on_S), (other, on_T) = dashed(shape)
    assert on_S == pytest.approx(10**0.1 * omega / 0.3)
    assert on_T == pytest.approx(10**0.1 * 0.3 / other)
    assert max(labelled([sensitivity], "S").get_ydata()) == pytest.approx(1.6 * values[5], 1e-4)
    ((omega, level),) = dashed(band)
    assert (omega[0], omega[-1], *set(level)) == (0.02, 0.1, 0.4)
    assert labelled([variance], "the part").get_ydata()[-1] == pytest.approx(0.4 * values[3], 2e-3)
    omega, disks = labelled([margins], "disk").get_data()
    assert disks == pytest.approx(1 / abs(1 / (1 + L(1j * omega)) - 0.5))
    assert dashed(margins)[0][1] == pytest.approx(2 * np.tan(np.pi / 8))
    shaded = margins.collections[0].get_paths()[0].vertices[:, 1]
    assert shaded.max() == pytest.approx(2 * np.tan(np.pi / 8))  # a floor: below is wrong


def test_goals_over_time_and_on_poles(eight):
    _, figure, L = eight
    step, peak, poles = (figure.axes[k] for k in (1, 2, 6))
    t, y = labelled([step], "y from r").get_data()
    assert y == pytest.approx(step_at(control.feedback(L), t)[0], abs=1e-8)
    edges = sorted((x[0], level[0], x[-1] == t[-1]) for x, level in dashed(step))
    assert edges == [(0, 1.1, True), (14, 0.98, True), (14, 1.02, True)]
    t, y = labelled([peak], "y from u").get_data()
    impulse = s * control.feedback(LAGS, control.tf(eight[0].controller))
    assert y == pytest.approx(step_at(impulse, t)[0], abs=1e-8)
    assert sorted((x[0], level[0]) for x, level in dashed(peak)) == [(2, -0.3), (2, 0.3)]
    x, y = labelled([poles], "closed loop").get_data()
    assert np.sort_complex(x + 1j * y) == pytest.approx(
        np.sort_complex(control.feedback(L).poles())
    )
    assert poles.get_xlim()[0] < x.min() and np.abs(y).max() < poles.get_ylim()[1]
    x, y = labelled([poles], "damping 0.4").get_data()
    assert -x == pytest.approx(0.4 * np.hypot(x, y))


def test_a_pid_is_drawn_with_its_true_delay_and_its_margins():
    design = cb.pidtune(cb.tf(1, [1, 1], delay=2), cb.PI(), Ms=1.4)
    axes = design.plot().axes
    omega = np.geomspace(0.01, 3, 100_000)
    L = design.controller(1j * omega) * np.exp(-2j * omega) / (1j * omega + 1)
    phase = np.degrees(np.unwrap(np.angle(L)))
    bars = {line.get_gid(): line.get_data() for ax in axes for line in ax.lines}
    k = np.abs(phase + 180).argmin()
    assert np.ravel(bars["gain margin"]) == pytest.approx(
        [omega[k], omega[k], 0, 20 * np.log10(abs(L[k]))], 1e-3
    )
    k = np.abs(abs(L) - 1).argmin()
    assert np.ravel(bars["phase margin"]) == pytest.approx(
        [omega[k], omega[k], -180, phase[k]], 1e-3
    )
    assert f"phase margin {phase[k] + 180:.3g}" in legend_text(axes[1])
    load = next(ax for ax in axes if ax.get_title() == "Load step at u")
    t, y = labelled([load], "y").get_data()
    assert y[t < 4] == pytest.approx(-np.expm1(-np.maximum(t[t < 4] - 2, 0)), abs=1e-5)
    assert np.trapezoid(y, t) == pytest.approx(design.value, rel=0.02)


def test_each_goal_marks_its_own_worst_model():
    gains = [1.0, 2.0, 0.5, 1.5, 0.7]
    soft = [goals.Gain("r", "e", s / 0.2), goals.Sensitivity("y", 1.3, models=[0, 3, 4])]
    design = cb.tune([loop(k * LAGS) for k in gains], soft=soft, starts=1)
    slow, peaked = (design.plot(name).axes[0] for name in ("goal0", "goal1"))
    assert "worst: model 2" in legend_text(slow) and "other 4" in legend_text(slow)
    assert "worst: model 3" in legend_text(peaked) and "other 2" in legend_text(peaked)
    omega, S = labelled([peaked], "S").get_data()
    assert pytest.approx(abs(1 / (1 + 1.5 * (design.controller * LAGS)(1j * omega)))) == S
    assert "worst: model 1" in legend_text(design.plot("load").axes[1])


def test_a_cascade_has_a_loop_at_each_block_and_goals_with_loops_opened():
    G2, G1 = 3 / (s + 2), 10 / (s + 1) ** 3
    parts = [
        control.tf(G2, inputs="u", outputs="y2"),
        control.tf(G1, inputs="y2", outputs="y"),
        cb.Tunable("inner", cb.PI(), inputs="e2", outputs="u"),
        cb.Tunable("outer", cb.PID(), inputs="e", outputs="r2"),
        control.summing_junction(["r2", "-y2"], "e2"),
        control.tf(1, [1, 1e-4], inputs="e", outputs="z"),  # a weight
    ]
    model = cb.interconnect([*parts, SUM], inputs="r", outputs=["y", "z"])
    shapes = [goals.LoopShape("y", 0.2), goals.LoopShape("y2", 2, opened="y")]
    design = cb.tune(model, hard=shapes, starts=1)
    inner, outer = design.blocks["inner"], design.blocks["outer"]
    omega, T = labelled(design.plot("goal1").axes, "T").get_data()
    assert pytest.approx(abs(control.feedback(inner * G2)(1j * omega))) == T
    expected = {
        "inner": lambda s: inner(s) * G2(s) * (1 + outer(s) * G1(s)),
        "outer": lambda s: outer(s) * G1(s) / (1 + 1 / (inner(s) * G2(s))),
    }
    for name, L in expected.items():
        omega, dB = design.plot(f"bode:{name}").axes[0].lines[1].get_data()
        assert dB == pytest.approx(20 * np.log10(abs(L(1j * omega))), abs=1e-5)
    t, y = labelled(design.plot("setpoint").axes, "y").get_data()
    assert y[-1] == pytest.approx(1, abs=0.03) and t[-1] < 100


def test_a_sampled_step_goal_with_two_inputs():
    G = control.ss(np.diag([0.9, 0.8]), 0.1 * np.eye(2), [[1, 0.3], [-0.2, 1]], 0, 1e-3)
    parts = [
        cb.ss(G.A, G.B, G.C, G.D, dt=1e-3, inputs="u", outputs="y"),
        cb.Tunable("C", cb.PI(diagonal=True), inputs="e", outputs="u"),
        control.summing_junction(["r", "-y"], "e", dimension=2),
    ]
    model = cb.interconnect(parts, inputs="r", outputs="y")
    design = cb.tune(model, hard=[goals.Step("r", "y", 0.1)], starts=1)
    axes = design.plot("goal0").axes
    T = control.feedback(G * design.controller, np.eye(2))
    for row, column in np.ndindex(2, 2):
        t, y = labelled(axes, f"y[{row}] from r[{column}]").get_data()
        assert y == pytest.approx(step_at(T, t, column)[row], abs=1e-8)
    assert len(axes[0].collections) == 2 and all(
        not each.get_paths()[0].contains_point((0.12, level))
        for each in axes[0].collections
        for level in (0, 1)
    )


def test_a_block_in_no_loop_has_no_loop_panels():
    F = cb.Tunable("F", cb.P(), inputs="r", outputs="u")
    model = cb.interconnect(
        [cb.tf(2, [30, 1], inputs="u", outputs="y"), F, SUM], inputs="r", outputs="e"
    )
    design = cb.tune(model, goals.Gain("r", "e", 0.1, band=(0, 0.001)), starts=1)
    t, e = labelled(design.plot("setpoint").axes, "e").get_data()
    assert t[-1] > 100 and e[-1] == pytest.approx(0, abs=0.02)
    with pytest.raises(cb.InputError, match="panel must be one of"):
        design.plot("bode")
