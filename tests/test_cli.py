import json
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import control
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
        ("mixsyn pendulum.npz --w1 plant.npz --out plant.npz", 2, "a weight's file"),
        ("mixsyn pendulum.npz", 2, "at least one weight"),
        ("mixsyn pendulum.npz --w1 1 2", 2, "LOW CROSSOVER HIGH"),
        ("pid pendulum.npz --type pid", 2, "--tf or --mks"),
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


@pytest.fixture
def lags():
    np.savez("lags.npz", A=[[0, 1], [-1, -2]], B=[0, 1], C=[1, 0], D=0)
    return control.tf(1, [1, 2, 1])


def test_pid_then_margins(lags, capsys):
    code, result, _ = run(capsys, "pid lags.npz --delay 0.5 --tf 0.1 --ms 1.6 --out k.json --json")
    kp, ki, kd, tf = (result["parameters"][name] for name in ("kp", "ki", "kd", "tf"))
    s = 1j * np.geomspace(1e-2, 1e2, 200001)
    L = lags(s) * np.exp(-0.5 * s) * (kp + ki / s + kd * s / (tf * s + 1))
    assert (code, tf) == (0, 0.1) and 1.59 < abs(1 / (1 + L)).max() <= 1.6
    code, found, _ = run(capsys, "margins lags.npz k.json --delay 0.5 --json")
    phase = np.degrees(np.angle(-L[abs(abs(L) - 1).argmin()]))
    assert (code, found["phase_deg"]) == (0, pytest.approx(phase, abs=0.01))


def test_mixsyn_takes_gains_crossovers_and_files(lags, capsys):
    np.savez("w3.npz", A=-100, B=1, C=-100, D=1)
    code, result, _ = run(
        capsys, "mixsyn lags.npz --w1 100 1 0.5 --w2 0.1 --w3 w3.npz --json --out k.mat"
    )
    design = cb.mixsyn(lags, cb.makeweight(100, 1, 0.5), 0.1, control.tf([1, 0], [1, 100]))
    assert (code, result["value"]) == (0, pytest.approx(design.value, rel=0.005))
    assert run(capsys, "verify lags.npz k.mat")[0] == 0


def test_margins_of_a_loop_gain(capsys):
    np.savez("loop.npz", A=1, B=1, C=2, D=0)
    code, found, _ = run(capsys, "margins loop.npz --json")
    assert (code, found["gain_db"], found["phase_deg"]) == (
        0,
        [pytest.approx(-6.0206, abs=1e-3), None],
        pytest.approx(60, abs=1e-3),
    )
    assert run(capsys, "margins loop.npz --delay 1")[0] == 1  # the delay margin is 0.6
    assert run(capsys, "margins loop.npz --dt 0.1 --json")[1]["status"] == "unstable"  # z = -1


@pytest.mark.parametrize("name", ["k.json", "k.png"])
def test_an_old_file_keeps_its_permissions_or_is_left_alone(name, capsys):
    old, line = (
        Path(name),
        f"hinf plant.npz --order 0 --{'out' if 'json' in name else 'plot'} {name}",
    )
    old.write_text("old")
    old.chmod(0o444)
    code, _, errors = run(capsys, line)
    assert (code, old.read_text(), "read-only" in errors) == (2, "old", True)
    old.chmod(0o640)
    assert run(capsys, line)[0] == 0
    assert old.stat().st_size > 100 and old.stat().st_mode & 0o777 == 0o640


def test_a_figure_that_fails_leaves_the_old_picture(capsys, monkeypatch):
    def fail(figure, file, **_):
        file.write(b"half")
        raise KeyboardInterrupt

    Path("k.png").write_text("old")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    assert run(capsys, "hinf plant.npz --order 0 --plot k.png")[0] == 130
    assert Path("k.png").read_text() == "old" and not list(Path().glob(".*.part"))


def test_a_descriptor_plant_is_checked_on_its_own_numbers(capsys):
    """The loop's pole is -2e-17, which rounding A / E and B / E would move by as much."""
    np.savez("mass.npz", A=1.0, B=0.1, C=10.0, E=3.0)
    Path("k.json").write_text('{"K": -1}')
    exact = 1 - Fraction(0.1) * 10
    assert exact < 0 and run(capsys, "verify mass.npz k.json --json")[1]["stable"]
    found = run(capsys, "verify mass.npz k.json --json")[1]["hinf_norm"]
    assert found == pytest.approx(float(Fraction(0.1) * 10 / -exact), rel=1e-6)
