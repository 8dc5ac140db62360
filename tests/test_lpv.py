import numpy as np
import pytest
from hypothesis import given
from scipy.linalg import expm
from systems import seeds, stable_system

import ctrlbmi as cb

oscillator = cb.examples.switched_oscillator


def assert_evidence(result, vertices):
    if result.lyapunov is not None:
        P, sign = result.lyapunov, 1 if result.form == "max" else -1
        assert result.multipliers.min() >= 0 < np.linalg.eigvalsh(P).min()
        for k, i in np.ndindex(len(vertices), len(P)):
            others = sum(
                tau * (P[i] - Q) for tau, Q in zip(result.multipliers[k, i], P, strict=True)
            )
            assert (
                np.linalg.eigvalsh(vertices[k].T @ P[i] + P[i] @ vertices[k] + sign * others).max()
                < 0
            )
    if result.stable is False:
        assert_diverges(result.witness, vertices)


def assert_diverges(witness, vertices):
    flow = np.eye(len(vertices[0]))
    assert witness.weights.min() >= 0
    assert witness.weights.sum(axis=1) == pytest.approx(1)
    for weights, duration in zip(witness.weights, witness.durations, strict=True):
        flow = expm(np.tensordot(weights, vertices, 1) * duration) @ flow
    assert abs(np.linalg.eigvals(flow)).max() > 1


@pytest.mark.parametrize(("pieces", "least"), [(1, 3.828), (2, 4.75), (4, 5.5), (6, 5.9)])
def test_the_oscillators_margin(pieces, least):
    result = cb.lpv_margin(oscillator, (0, 10), pieces)
    assert least <= result.value < (3.8285 if pieces == 1 else 6.985)
    assert 6.984 < result.upper_bound <= 7
    assert_evidence(result, oscillator(result.value))
    assert_diverges(result.witness, oscillator(result.upper_bound))


def test_the_min_form():
    result = cb.lpv_stability(oscillator(4.3), form="min")
    assert result.stable is True
    assert_evidence(result, oscillator(4.3))


@pytest.mark.parametrize(
    ("vertices", "kind"),
    [
        ([-np.eye(2), np.diag([-1, 0.1])], "vertex"),
        ([[[-1, 5], [0, -1]], [[-1, 0], [5, -1]]], "combination"),
        (oscillator(7.1), "switching"),
    ],
)
def test_witnesses(vertices, kind):
    result = cb.lpv_stability(vertices)
    assert (result.stable, result.witness.kind) == (False, kind)
    assert_evidence(result, np.array(vertices))


def test_what_is_neither_proved_nor_refuted_is_undecided():
    assert cb.lpv_stability(oscillator(6), starts=3).stable is None
    assert cb.lpv_stability([[[0, 1], [-1, 0]]]).stable is None


@given(seeds)
def test_every_verdict_has_its_evidence_in_any_units(seed):
    rng = np.random.default_rng(seed)
    centre, d = stable_system(rng, 3).A - 0.3 * np.eye(3), 10 ** rng.uniform(-1.5, 1.5, 3)
    vertices = (
        (centre + 0.3 * rng.normal(size=(3, 3, 3))) * d / d[:, None] * 10 ** rng.uniform(-3, 3)
    )
    result = cb.lpv_stability(vertices, starts=2)
    assert (result.lyapunov is not None, result.witness is not None) == (
        result.stable is True,
        result.stable is False,
    )
    assert_evidence(result, vertices)


def test_a_margin_at_either_end_of_its_interval():
    whole, none = cb.lpv_margin(oscillator, (0, 2)), cb.lpv_margin(oscillator, (8, 9))
    assert (whole.value, whole.upper_bound, none.value, none.upper_bound) == (2, None, None, 8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "list of square"),
        (([np.eye(2), np.eye(3)],), "vertex 1 has the shape"),
        ((oscillator(1), 0), "pieces must be"),
        ((oscillator(1), 2, "sum"), "form must be"),
        (([-np.eye(100)],), "too large"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(cb.InputError, match=message):
        cb.lpv_stability(*arguments)
