"""The figures of worst cases and stability margins, against closed forms."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from figures import assert_tidy, labelled, legend_text

import ctrlbmi as cb

a = cb.Uncertain("a", 1, 3)


def test_worst_case_shows_its_members_under_the_bound():
    worst = cb.worst_case(cb.tf(1, [1, a], delay=0.5))
    figure = worst.plot()
    gain, step = figure.axes
    for name, pole in (("nominal", 2), ("worst", 1)):
        omega, values = labelled([gain], name).get_data()
        assert np.allclose(values, 1 / np.hypot(omega, pole))
        times, outputs = labelled([step], name).get_data()
        assert np.allclose(outputs, -np.expm1(-pole * np.maximum(times - 0.5, 0)) / pole, atol=1e-3)
    assert labelled([gain], "proved").get_ydata()[0] == worst.upper_bound
    samples = [line.get_ydata().max() for line in gain.lines if "samples" in line.get_label()]
    assert len(set(samples)) == 20 and max(samples) <= worst.upper_bound
    assert_tidy(figure)


@pytest.mark.parametrize(("slow", "scale"), [(0.1, "linear"), (1e-6, "symlog")])
def test_a_slow_mode_does_not_hide_the_step_at_the_worst_frequency(slow, scale):
    ringing, creep = cb.tf(1, [1, a / 10, 1]), cb.tf(slow, [1, slow])
    figure = cb.worst_case(ringing + creep).plot()
    step = figure.axes[1]
    assert step.get_xscale() == scale and step.get_xlim()[1] > 3 / slow
    times, outputs = labelled([step], "nominal").get_data()
    early, damped = times < 6, np.sqrt(0.99)
    swing = np.exp(-times / 10) * (np.cos(damped * times) + np.sin(damped * times) / 10 / damped)
    assert early.sum() > 20
    assert np.allclose(outputs[early], (2 - swing - np.exp(-slow * times))[early], atol=1e-3)
    assert_tidy(figure)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_margin_shows_the_pole_that_crosses(dt):
    margin = cb.stability_margin(cb.tf(1, [1, a / 4 - 1 if dt else a], dt))
    figure = margin.plot()
    poles, growth, point = figure.axes
    assert labelled([poles], "destabilized").get_xdata() == pytest.approx(
        [1 if dt else 0], abs=1e-6
    )
    multiples, values = labelled([growth], "towards").get_data()
    if not dt:
        assert np.allclose(values, multiples - 2, atol=1e-6)
    assert abs(point.patches[0].get_width()) == pytest.approx(margin.upper_bound)
    assert_tidy(figure)


@pytest.mark.parametrize(
    "model",
    [
        lambda: cb.tf(1, [1, a - 1.5]),
        lambda: cb.tf(1, [1, -a]),
        lambda: cb.tf(1, [1, 1]),
        lambda: cb.feedback(cb.tf(1.5 - a, 1)),
        lambda: cb.tf(1, [1, 1]) * cb.UncertainDynamics("$d", (1, 2)),
    ],
    ids=["unstable member", "unstable nominal", "certain", "ill-posed", "dynamics in no loop"],
)
def test_every_panel_of_unusual_results(model):
    results = cb.worst_case(model(), time_limit=2), cb.stability_margin(model(), time_limit=2)
    for result, own in zip(results, (["gain", "step"], ["growth"]), strict=True):
        for panel in (*own, "poles", "parameters"):
            ax = plt.figure().add_subplot()
            assert result.plot(panel, ax) is ax.figure and ax.get_title()
            plt.close(ax.figure)
    if results[0].stable is False:
        assert "not stable" in results[0].plot().get_suptitle()
        assert "nominal" in legend_text(plt.gcf().axes[0])
