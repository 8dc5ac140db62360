import json
import os
import shutil
import subprocess
from pathlib import Path

import control
import numpy as np
import pytest
from systems import assert_true

import ctrlbmi as cb

DATA = Path(__file__).parent / "data"
SUFFIXES = ["mat", "npz", "json"]
PLANT = cb.examples.mass_spring_damper()
DESIGNS = {
    "full order": lambda: cb.hinfsyn(PLANT),
    "static and discrete": lambda: cb.stabilize(
        control.ss(2, [[1, 1]], 1, 0, True), order=0, decay=0.1
    ),
    "several plants": lambda: cb.h2syn(
        [PLANT, cb.examples.mass_spring_damper(4)], order=0, outputs="position", damping=0.05
    ),
    "structure": lambda: cb.mixsyn(
        control.ss(-np.eye(2), np.eye(2), np.eye(2), 0),
        cb.makeweight(10, 1, 0.5),
        1,
        structure=cb.PI(),
    ),
}
FIELDS = [
    "value",
    "values",
    "lower_bound",
    "status",
    "method",
    "iterations",
    "seconds",
    "history",
    "constraints",
    "objective",
    "notes",
]


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_design_comes_back_whole(kind):
    design = DESIGNS[kind]()
    for suffix in SUFFIXES:
        design.save(f"design.{suffix}")
        again = cb.load_design(f"design.{suffix}")
        assert [getattr(again, name) for name in FIELDS] == [
            getattr(design, name) for name in FIELDS
        ]
        np.testing.assert_equal(again.parameters, design.parameters)
        assert str(again) == str(design)
        assert repr(again.controller.dt) == repr(design.controller.dt)
        assert again.controller.input_labels == design.controller.input_labels
        assert np.array_equal(again.closed_loop.A, design.closed_loop.A)
        assert cb.verify(design.plants[0], again).stable
    assert len(again.plot().axes) == (6 if kind == "structure" else 4)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_1_still_open(suffix):
    design = cb.load_design(DATA / f"design_v1.{suffix}")
    assert (design.objective, design.status, design.method) == ("hinf", "local", "nonsmooth")
    assert sorted(design.parameters) == ["ki", "kp"]
    assert design.constraints[0].name == "damping"
    assert design.controller(1j) == pytest.approx(
        design.parameters["kp"] + design.parameters["ki"] / 1j
    )
    assert_true(design, design.plants[0])
    assert design.plot("S").axes[0].get_title() == "Sensitivity S"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_2_still_open(suffix):
    design = cb.load_design(DATA / f"design_v2.{suffix}")
    assert (design.status, design.proof, design.notes) == ("optimal", "exact", ())
    assert sorted(design.parameters) == ["kd", "ki", "kp", "tf"]
    assert (design.constraints[0].name, design.constraints[0].limit) == (
        "H-infinity norm to z2[0]",
        2,
    )
    assert_true(design, design.plants[0])


@pytest.mark.parametrize(
    ("kind", "value"),
    [("tuned", 0.629441), ("robust", 2.19184), ("mu", 0.793048)],
)
def test_the_other_records_of_format_2_still_open(kind, value):
    design = cb.load_design(DATA / f"{kind}_v2.json")
    assert (design.status, design.proof) == ("local", "exact")
    assert design.value == pytest.approx(value, rel=1e-5)
    assert "UNCHECKED" not in str(design)


@pytest.mark.skipif(shutil.which("octave") is None, reason="needs Octave")
def test_octave_reads_our_files():
    design = cb.hinfsyn(PLANT)
    design.save("design.mat")
    script = "load design.mat; printf('%.17g ', A(1, 2), value, Ts)"
    printed = subprocess.run(
        ["octave", "-q", "--eval", script], capture_output=True, text=True, check=True
    ).stdout
    assert list(map(float, printed.split())) == [design.controller.A[0, 1], design.value, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "upgrade ctrlbmi"),
        ({"values": [0.1]}, "the file was changed"),
        ({"history": None}, "damaged"),
    ],
)
def test_a_changed_file_is_not_believed(change, message):
    cb.hinfsyn(PLANT).save("design.json")
    Path("design.json").write_text(json.dumps(json.loads(Path("design.json").read_text()) | change))
    with pytest.raises(cb.InputError, match=message):
        cb.load_design("design.json")
    with pytest.raises(cb.InputError):
        cb.load("design.json")


def test_a_failed_save_leaves_the_old_file(monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    design = cb.hinfsyn(PLANT)
    Path("design.npz").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(cb.InputError, match="No space"):
        design.save("design.npz")
    assert (os.listdir(), Path("design.npz").read_text()) == (["design.npz"], "old")
    with pytest.raises(cb.InputError, match="must end in one of"):
        design.save("design.pkl")
