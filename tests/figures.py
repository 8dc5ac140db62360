"""What the tests of figures share."""

import itertools

import control
import numpy as np


def labelled(axes, start):
    return next(line for ax in axes for line in ax.lines if line.get_label().startswith(start))


def step_at(system, times, column=0):
    """The step response of a stable system at any times, from its modes."""
    system = control.ss(system)
    poles, V = np.linalg.eig(system.A)
    if system.dt:
        gone = (poles[:, None] ** np.round(times / system.dt) - 1) / (poles[:, None] - 1)
    else:
        gone = np.expm1(np.outer(poles, times)) / poles[:, None]
    states = V @ (gone * np.linalg.solve(V, system.B[:, [column]]))
    return (system.C @ states).real + system.D[:, [column]]


def legend_text(ax):
    legend = ax.get_legend()
    texts = [legend.get_title(), *legend.get_texts()]
    return " | ".join(text.get_text().replace("\n", " ") for text in texts)


def assert_tidy(figure):
    """Each legend is inside the figure and clear of all else, and no axes has been squeezed."""
    figure.draw_without_rendering()
    legends = [ax.get_legend().get_window_extent() for ax in figure.axes if ax.get_legend()]
    assert legends
    for box in legends:
        assert figure.bbox.contains(box.x0, box.y0) and figure.bbox.contains(box.x1, box.y1)
        for ax in figure.axes:
            texts = [each for each in (ax.title, ax.xaxis.label) if each.get_text()]
            assert not any(box.overlaps(each.get_window_extent()) for each in (ax, *texts))
    assert not any(a.overlaps(b) for a, b in itertools.combinations(legends, 2))
    for ax in figure.axes:
        width, height = ax.bbox.size / figure.dpi
        assert width > 2.2 and height > 0.9
