import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from systems import BLOCKS

import ctrlbmi as cb
from ctrlbmi.cli.main import main

PLANT = cb.examples.mass_spring_damper()


@pytest.fixture(autouse=True)
def _files():
    np.savez("plant.npz", **{name: getattr(PLANT, name) for name in BLOCKS})
    np.savez("pendulum.npz", A=[[0, 1], [1, 0]], B=[0, 1], C=[1, 0], D=0)


def run(capsys, line):
    code = main(line.split())
    printed = capsys.readouterr()
    return code, json.loads(printed.out) if "--json" in line else printed.out, printed.err


@pytest.mark.parametrize("command", ["hinf", "h2", "stabilize"])
@pytest.mark.parametrize("suffix", ["mat", "json"])
def test_design_then_verify(command, suffix, capsys):
    code, result, _ = run(
        capsys, f"{command} plant.npz --order 1 --json --seed 1 --time-limit 20 --out k.{suffix}"
    )
    assert code == 0
    check = cb.verify(PLANT, tuple(result["controller"][name] for name in "ABCD"))
    expected = {"hinf": check.hinf_norm, "h2": check.h2_norm, "stabilize": check.poles[0].real}
    assert result["value"] == pytest.approx(expected[command])
    assert {"status", "lower_bound"} <= set(result)
    code, result, _ = run(capsys, f"verify plant.npz k.{suffix} --json")
    assert (code, result["hinf_norm"]) == (0, pytest.approx(check.hinf_norm))


def test_verify_takes_a_gain_and_fails_an_unstable_loop(capsys):
    Path("gain.json").write_text('{"K": 100}')
    code, text, _ = run(capsys, "verify plant.npz gain.json")
    assert (code, "NOT stable" in text) == (1, True)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("stabilize pendulum.npz --order 0", 1, "no stabilizing controller"),
        ("stabilize pendulum.npz --order 0 --method global --bounds -9 9", 1, "proved"),
        ("hinf pendulum.npz", 2, "--nmeas"),
        ("hinf missing.mat", 2, "no such file"),
        ("hinf plant.npz --order -1", 2, "order must be"),
        ("hinf plant.npz --out nowhere/k.mat", 2, "cannot be written"),
        ("hinf plant.npz --out plant.npz", 2, "the plant's own file"),
    ],
)
def test_exit_codes(line, code, message, capsys):
    found, result, errors = run(capsys, f"{line} --json")
    assert (found, result["controller"]) == (code, None)
    assert message in errors


def test_demo(capsys):
    code, text, _ = run(capsys, "demo")
    assert (code, "Verified controller of order 4" in text) == (0, True)
    assert Path("ctrlbmi-demo.png").read_bytes()[1:4] == b"PNG"


def test_reproduce(capsys, monkeypatch):
    studies = cb.examples.codesign_studies()[:2]
    monkeypatch.setattr(cb.examples, "codesign_studies", lambda: studies)
    code, text, _ = run(capsys, "reproduce")
    assert (code, "0.4885    15" in text, "0.4888" in text) == (0, True, True)


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "ctrlbmi", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "stabilize" in result.stdout
    assert "numpy" not in result.stderr


def test_nothing_needs_slycot():
    program = """
import sys; sys.modules["slycot"] = None
import control, ctrlbmi as cb
G = control.tf([[[1], [2]], [[1], [1]]], [[[1, -1]] * 2] * 2)
design = cb.mixsyn(G, cb.makeweight(10, 1, 0.5), 0.1)
print(design.status, len(design.plot().axes))"""
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == ["optimal", "6"]
