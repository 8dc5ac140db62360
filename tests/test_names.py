"""Names stay text: in figures, and on the way to python-control."""

import json

import control
import matplotlib.pyplot as plt
import pytest
from matplotlib.text import Text

import ctrlbmi as cb

ODD = r"_$\no_1_2${"  # hidden from a legend, a bad formula, and a bad template
DOTTED = ODD + ".x"


def plant(a=1.0, inputs=(DOTTED + "w", DOTTED + "u"), outputs=(DOTTED + "z", DOTTED + "y")):
    return cb.Plant(-a, 1, 1, 1, 1, D12=1, D21=1, inputs=inputs, outputs=outputs)


def uncertain():
    return cb.Uncertain(DOTTED, 1, 2)


def tuned():
    r, e, u, y = (ODD + letter for letter in "reuy")
    parts = [
        cb.tf(1, [1, 1], inputs=u, outputs=y),
        cb.Tunable(ODD, cb.P(), inputs=e, outputs=u),
        cb.ss([], [], [], [[1, -1]], inputs=[r, y], outputs=e),
    ]
    goals = [cb.goals.Gain(r, u, 5), cb.goals.Peak(r, y, 2)]
    return cb.tune(cb.interconnect(parts, inputs=r, outputs=y), hard=goals, starts=1)


def lag():
    return cb.tf(1, [1, uncertain()], inputs=ODD + "u", outputs=ODD + "y")


@pytest.mark.parametrize(
    "result",
    [
        lambda: cb.h2syn(plant()),
        lambda: cb.stabilize(plant(uncertain()), order=0),
        lambda: cb.lpvsyn(plant(cb.Parameter(DOTTED, 1, 2))),
        tuned,
        lambda: cb.worst_case(lag()),
        lambda: cb.stability_margin(lag()),
    ],
    ids=["plain", "robust", "scheduled", "tuned", "worst case", "margin"],
)
def test_every_figure_shows_names_as_they_are(result):
    figure = result().plot()
    texts = [each for each in figure.findobj(Text) if "no_1_2" in each.get_text()]
    assert texts
    for each in texts:
        shown, is_formula = each._preprocess_math(each.get_text())
        name = repr(ODD)[:-1] if shown.startswith(("Gain(", "Peak(")) else ODD  # goals quote it
        assert not is_formula and name in shown.replace("\n", "")
    plt.close(figure)


def test_a_dot_is_kept_and_labels_still_connect(tmp_path):
    blocks = {"A": -1, "B1": 1, "B2": 1, "C1": 1, "C2": 1, "D12": 1, "D21": 1}
    names = {"inputs": ["w", "pump.flow"], "outputs": ["tank_level", "tank.level"]}
    (tmp_path / "tank.json").write_text(json.dumps(blocks | names))
    design = cb.h2syn(tank := cb.load(tmp_path / "tank.json"))
    assert tank.outputs == ("tank_level", "tank.level")
    K = design.controller
    assert (K.input_labels, K.output_labels) == (["tank_level_"], ["pump_flow"])
    loop = control.interconnect([tank.to_system(), K], inputs="w", outputs="tank_level")
    assert loop(1j) == pytest.approx(design.closed_loop(1j), abs=1e-12)
    design.save(tmp_path / "design.json")
    assert cb.load_design(tmp_path / "design.json").plants[0].outputs == tank.outputs


def test_python_control_connects_models_but_does_not_rename_them():
    G, H = cb.delay(1), control.tf(1, [1, 2])
    assert control.series(G, H)(1j) == pytest.approx(G(1j) * H(1j))
    assert control.parallel(H, control.negate(G))(1j) == pytest.approx(H(1j) - G(1j))
    with pytest.raises(cb.InputError, match="named"):
        control.series(G, G, inputs="u")


def test_an_error_names_the_member_and_not_its_place_among_the_scenarios():
    unreachable = cb.Plant(A=1, B2=cb.Uncertain("b", 0, 1), C2=1)
    with pytest.raises(cb.InfeasibleError, match="stabilizes the plant at b = 0:"):
        cb.stabilize(unreachable, order=0)
