"""Reference plants kept beside the checkout. Tests that read them skip when they are absent."""

import json
from pathlib import Path

import pytest

import ctrlbmi as cb

FOLDER = Path(__file__).resolve().parents[2] / "shared"
BLOCKS = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "dt")


def read(relative_path):
    path = FOLDER / relative_path
    if not path.exists():
        pytest.skip(f"no reference data at {relative_path}")
    return json.loads(path.read_text())


def plant_of(data):
    return cb.Plant(**{name: data[name] for name in BLOCKS})


def compleib(name):
    return plant_of(read(f"compleib/{name}.json"))
