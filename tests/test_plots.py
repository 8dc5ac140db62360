import pickle

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from figures import assert_tidy, legend_text, step_at
from systems import gain, random_plant

import ctrlbmi as cb

PLANT = cb.examples.mass_spring_damper()
s = control.tf("s")


def curve(ax, label):
    return next(line.get_data() for line in ax.lines if line.get_label().startswith(label))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_curves_are_the_loops(dt):
    plant = cb.Plant.from_system(PLANT.to_system().sample(dt), 1, 1) if dt else PLANT
    design = cb.hinfsyn(plant)
    response, effort, gains, poles = design.plot().axes
    times, values = curve(response, "position")
    assert values == pytest.approx(step_at(design.closed_loop, times)[0], abs=1e-8)
    times, values = curve(effort, "u")
    assert values == pytest.approx(step_at(design.closed_loop, times)[1], abs=1e-8)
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


def springs(count):
    """The softest spring, which has the largest norm, comes in the middle of the list."""
    stiffness = np.roll(np.linspace(4, 12, count), count // 2)
    plants = [cb.examples.mass_spring_damper(k) for k in stiffness]
    return cb.hinfsyn(plants, order=0, bounds=(-0.1, 0.1), method="nonsmooth", starts=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [2, 16])
def test_many_plants_are_one_bundle_with_the_worst_marked(count):
    design = springs(count)
    figure = design.plot()
    assert_tidy(figure)
    points = 1j * np.geomspace(0.1, 10, 300)
    worst = np.argmax([np.linalg.norm(T(points), axis=0).max() for T in design.closed_loops])
    assert worst == count // 2
    assert all(f"worst: plant {worst} " in legend_text(ax) for ax in figure.axes)
    assert all(len(ax.get_legend().get_texts()) <= 6 for ax in figure.axes)
    effort = figure.axes[1]
    bold, *faint = sorted(effort.lines, key=lambda line: -line.get_linewidth())
    assert bold.get_linewidth() > 2 * faint[0].get_linewidth()
    loops = list(design.closed_loops)
    for line, loop in zip([bold, *faint], [loops.pop(worst), *loops], strict=True):
        assert line.get_ydata() == pytest.approx(step_at(loop, line.get_xdata())[1], abs=1e-8)


def test_legends_fit_in_a_figure_that_has_no_layout_engine():
    figure, axes = plt.subplots(2, 2, figsize=(10, 9))
    design = springs(5)
    for name, ax in zip(("bode", "singular_values", "poles", "load"), axes.flat, strict=True):
        assert design.plot(name, ax) is figure
    figure.draw_without_rendering()
    for ax in (ax for ax in figure.axes if ax.get_legend()):
        box = ax.get_legend().get_window_extent()
        assert box.y0 > 0 and not any(box.overlaps(other.bbox) for other in figure.axes)
    design.plot("bode", axes[0, 0])
    assert len(figure.axes) == 6


@pytest.mark.parametrize("errors", [7, 11])
def test_no_signal_is_dropped_silently(errors):
    plant = random_plant(np.random.default_rng(0), 4, 3, 5, errors, 2, dt=0.1)
    response, effort, *_ = cb.h2syn(plant).plot().axes
    assert all(name in legend_text(effort) for name in plant.inputs[3:])
    named = sum(name in legend_text(response) for name in plant.outputs[:errors])
    assert named == min(errors, 8)
    assert ("8 largest of 11" in legend_text(response)) == (errors == 11)
    assert "of 3 disturbances" in legend_text(response)


def test_any_name_can_be_drawn():
    plant = cb.Plant(-1, 1, 1, 1, 1, inputs=["$\\oops$", "_u"], outputs=["z " * 80, "y"])
    figure = cb.stabilize(plant, decay=2).plot()
    assert_tidy(figure)
    assert "_u" in legend_text(figure.axes[1])


@pytest.mark.parametrize(
    ("side", "order", "mixed"),
    [("error", None, False), ("error", 0, True), ("input", None, True), ("input", 0, False)],
)
def test_a_weight_inside_a_plant_does_not_stretch_the_time_axis(side, order, mixed):
    G, W = control.ss(1 / (s + 1) ** 2), control.ss((s / 2 + 1) / (s + 1e-4))
    parts = [
        control.ss(G, inputs="u", outputs="y"),
        control.ss([], [], [], [[0.1]], inputs="u", outputs="z2"),
        control.summing_junction(["r", "-y"], "e"),
        control.ss(W if side == "error" else W**0, inputs="e", outputs="z1"),
        control.ss(W**0 if side == "error" else W, inputs="w", outputs="r"),
    ]
    P = control.interconnect(parts, inputs=["w", "u"], outputs=["z1", "z2", "e"])
    if mixed:
        P = control.similarity_transform(P, np.eye(3) + 0.3 * np.ones((3, 3)))
    design = cb.hinfsyn(P, 1, 1, **({} if order is None else {"order": 0, "bounds": (0, 5)}))
    response, effort, *_ = design.plot().axes
    assert 1 < response.get_xlim()[1] == effort.get_xlim()[1] < 20
    ends = [line.get_ydata()[-1] for line in response.lines[:2]]
    is_settled = ends == pytest.approx(design.closed_loop.dcgain().ravel(), abs=0.05)
    assert ("slower modes" in legend_text(response)) != is_settled


def test_a_slow_mode_of_the_loop_is_followed_to_its_end():
    design = cb.hinfsyn(cb.Plant(-1e-3, 1e-3, 1e-3, [[1], [0]], 1, D12=[0, 1]), order=0)
    times, values = design.plot("response").axes[0].lines[0].get_data()
    assert values[-1] == pytest.approx(design.closed_loop.dcgain().flat[0], rel=0.02)
    assert times[-1] < 10 / -design.poles.real.max()


@pytest.mark.parametrize(
    "draw",
    [
        lambda: cb.hinfsyn(PLANT).plot(),
        lambda: cb.hinfsyn(PLANT).plot("bode"),
        lambda: cb.hinfsyn(PLANT).plot("poles", ax=plt.subplots()[1]),
        lambda: cb.solve(cb.examples.three_by_three()).plot(),
        lambda: cb.order_sweep(PLANT).plot(),
        lambda: cb.lpv_stability(cb.examples.switched_oscillator(2)).plot(),
    ],
    ids=["design", "panel", "ax", "solution", "orders", "lpv"],
)
def test_a_notebook_shows_a_figure_once(draw, monkeypatch):
    """IPython asks a cell's value for its bundle. The inline backend then shows what is open."""
    figure = draw()
    assert figure._repr_mimebundle_(include=None, exclude=None) is None
    assert plt.get_fignums() == [figure.number]  # with any other backend, plt.show() has it
    monkeypatch.setattr(plt, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_mimebundle_(include=None, exclude=None)
    assert plt.get_fignums() == []


def test_a_figure_can_be_pickled():
    figure = cb.hinfsyn(PLANT).plot("poles")
    assert pickle.loads(pickle.dumps(figure)).axes[0].get_title() == "Poles"


def test_long_ringing_is_cut_short_and_not_aliased():
    plant = cb.Plant([[0, 1], [-1, -1e-4]], [0, 1], [0, 1], [1, 0], [1, 0])
    design = cb.hinfsyn(plant, order=0, bounds=(-0.01, 0.01), method="nonsmooth", starts=1)
    times, _ = design.plot("response").axes[0].lines[0].get_data()
    assert 10 < times[-1] / (2 * np.pi) < 50
