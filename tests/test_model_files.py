"""Models as JSON values: whole, and refused when damaged."""

import copy
import json

import control
import numpy as np
import pytest

import ctrlbmi as cb
from ctrlbmi.files.models import model_from, model_record

X = 1j * np.array([0.1, 3.0])


def diagram():
    s, k, T = cb.tf("s"), cb.Parameter("k", 1, 3), cb.Parameter("T", 0.1, 2)
    G = cb.ss([[0, 1], [-k / 3, -0.1 / (k + T) ** 2]], [0, 1], [1, 0], 0, delay=0.3)
    F = (0.1 * s + 1) ** 2 / (0.3 * s + 1) ** 3 * (s + T) / (s + 0.7)
    C = cb.Tunable("C", cb.PID(kp=(0, np.inf), ki=(None, 5), tf=0.1))
    K = cb.Tunable("K", cb.FixedOrder(1, stable=True, fixed={"D": [[np.nan]], "B": [[1]]}))
    L = cb.Tunable("L", cb.Form(A=-T, B=1, C=k * (1 - T), D=2))
    parts = [(G * F).named("u", "y"), (C * K + L * C).named("e", "u")]
    return cb.interconnect([*parts, control.summing_junction(["r", "-y"], "e")], "r", "y")


def test_a_model_comes_back_whole():
    model = diagram()
    record = json.loads(json.dumps(model_record(model), allow_nan=False))
    again = model_from(record)
    assert model_record(again) == record and repr(again) == repr(model)
    values = {"k": 2, "T": 0.3, "K": 2, "L": {"k": 2, "T": 1}, "C": {"kp": 1, "ki": 2, "kd": 3}}
    assert np.array_equal(again.at(**values)(X), model.at(**values)(X))


def places(record):
    for key in record if isinstance(record, dict) else range(len(record)):
        yield record, key
        if isinstance(record[key], dict | list):
            yield from places(record[key])


def test_a_damaged_record_is_an_input_error():
    record, rng, refused = model_record(diagram()), np.random.default_rng(0), 0
    for _ in range(150):
        damaged = copy.deepcopy(record)
        every = list(places(damaged))
        holder, key = every[rng.integers(len(every))]
        holder[key] = [None, "x + 1", -(10**30), [], {"power": [2.0, 10**9]}][rng.integers(5)]
        try:
            repr(model_from(damaged))
        except cb.InputError:
            refused += 1
    assert refused > 100


@pytest.mark.parametrize("suffix", [".json", ".mat"])
def test_a_design_on_a_model_keeps_its_exact_coefficients(suffix):
    s = cb.tf("s")
    design = cb.mixsyn(2 / (0.3 * s + 1) ** 2 * cb.tf(1, [1, 1]), (s + 3) / (2 * s + 0.1), 0.1)
    design.save("design" + suffix)
    again = cb.load_design("design" + suffix)
    assert again.value == design.value
    assert repr(again.plants[0]._given) == repr(design.plants[0]._given)
