import json
import pickle

import control
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import ctrlbmi as cb

s, z = control.tf("s"), control.tf([1, 0], [1], 0.125)
LAG = 1 / (s + 1) ** 2
SAMPLED = control.c2d(control.ss(LAG), 0.125)
COLUMN = control.ss([[-1, 0], [0, -2]], [[1, 0.3], [0.2, 1]], np.eye(2), 0)
INTEGRAL = (s / 2 + 1) / s


def on_a_grid(G, K, weights):
    """The peak of the weighted sensitivities, from each system's own frequency response."""
    omega = np.geomspace(1e-5, np.pi / G.dt if G.dt else 1e7, 6001)
    points = np.exp(1j * omega * G.dt) if G.dt else 1j * omega

    def at(system):
        return np.moveaxis(system(points, squeeze=False), -1, 0)

    S = np.linalg.inv(np.eye(G.noutputs) + at(G) @ at(K))
    rows = []
    for w, signal in zip(weights, (S, at(K) @ S, at(G) @ at(K) @ S), strict=False):
        if np.isscalar(w):
            rows.append(w * signal)
        elif hasattr(w, "dt"):
            rows.append(at(w) * signal if w.issiso() else at(w) @ signal)
    return np.linalg.norm(np.concatenate(rows, axis=1), 2, axis=(1, 2)).max()


def loop_poles(G, K):
    return control.feedback(control.ss(G) * K, np.eye(G.noutputs)).poles()


DIAGONAL = control.tf([[[0.5, 1], [0]], [[0], [1, 2]]], [[[1, 0], [1]], [[1], [2, 0.02]]])
PROBLEMS = {
    "integrator": (LAG, INTEGRAL, 0.1, []),
    "two integrators": (LAG, INTEGRAL**2, 0.1),
    "one of two is in G": (1 / (s * (s + 1)), INTEGRAL**2, 0.1),
    "resonance": (LAG, (s + 1) ** 2 / (2 * s**2 + 0.5), 0.1),
    "state space": (LAG, control.ss(0, 2, 0.5, 0.5), 0.1, np.zeros((0, 0))),
    "sampled": (SAMPLED, (0.5 * z - 0.4) / (z - 1), 0.1),
    "each channel": (COLUMN, INTEGRAL, 0.1),
    "one channel": (COLUMN, DIAGONAL, 0.1),
    "on the control": (LAG, 3 * (s + 0.01) / (s + 1) ** 2, (s + 1) / (10 * s)),
    "improper": (LAG, cb.makeweight(100, 1, 0.5), [], s**2 / 100),
    "improper with a pole": (COLUMN, INTEGRAL, 0.1, (s + 1) ** 2 / (s + 20)),
    "improper and sampled": (SAMPLED, (0.5 * z - 0.4) / (z - 0.99), 0.1, z - 0.9),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_value_is_that_of_the_weights_as_written(name):
    G, *weights = PROBLEMS[name]
    design = cb.mixsyn(G, *weights)
    assert (design.status, design.proof) == ("optimal", "exact")
    assert on_a_grid(G, design.controller, weights) == pytest.approx(design.value, rel=1e-3)
    assert len(design.poles) == len(loop_poles(G, design.controller))
    assert cb.verify(G, design).stable
    design.save("design.json")
    assert str(cb.load_design("design.json")) == str(design)
    assert np.array_equal(pickle.loads(pickle.dumps(design)).poles, design.poles)


@pytest.mark.parametrize("options", [{"order": 1}, {"structure": cb.PI()}])
def test_a_fixed_structure_holds_the_integrator(options):
    design = cb.mixsyn(LAG, INTEGRAL, 0.1, **options)
    assert design.controller.A == 0
    best = min(
        on_a_grid(LAG, kp + ki / s, [INTEGRAL, 0.1]) for kp in (2, 3, 4, 5) for ki in (0.8, 1, 1.3)
    )
    assert on_a_grid(LAG, design.controller, [INTEGRAL, 0.1]) <= design.value * 1.000001 <= best


def test_each_loop_of_a_mask_gets_its_integrator():
    design = cb.mixsyn(COLUMN, INTEGRAL, 0.1, order=2, mask=np.eye(2), starts=1)
    K = design.controller
    assert not K.A.any() and K(1j)[0, 1] == K(1j)[1, 0] == 0
    assert on_a_grid(COLUMN, K, [INTEGRAL, 0.1]) == pytest.approx(design.value, rel=1e-3)


@pytest.mark.parametrize("G", [s / (s + 1), COLUMN[:, 0]])
def test_an_error_that_the_plant_cannot_remove_is_proved_infeasible(G):
    with pytest.raises(cb.InfeasibleError, match="G has a zero or too few inputs"):
        cb.mixsyn(G, INTEGRAL, 0.1)


def test_a_leaky_integrator_has_an_infinite_norm():
    design = cb.mixsyn(LAG, INTEGRAL, 0.1, structure=cb.PI())
    assert cb.verify(design.plants[0], 2 + 1 / s).hinf_norm < 2
    leaky = cb.verify(design.plants[0], 2 + 1 / (s + 1e-14))
    assert leaky.stable and leaky.hinf_norm == np.inf
    assert not cb.verify(design.plants[0], (2 * s + 1) / s * 100 / (s + 1)).stable


def test_a_file_whose_controller_lost_its_integrator_is_refused(tmp_path):
    cb.mixsyn(LAG, INTEGRAL, 0.1).save(path := tmp_path / "design.json")
    record = json.loads(path.read_text())
    record["controller"]["A"][0][0] = -1e-13
    path.write_text(json.dumps(record))
    with pytest.raises(cb.InputError, match="infinite norm"):
        cb.load_design(path)


def test_a_static_gain_needs_the_integrator_in_the_plant():
    with pytest.raises(cb.InfeasibleError, match=r"w1 has the mode at s = 0.*order 1, not 0"):
        cb.mixsyn(LAG, INTEGRAL, 0.1, order=0)
    with pytest.raises(cb.NotFoundError, match="poles on the stability boundary"):
        cb.mixsyn(LAG, INTEGRAL, 0.1, structure=cb.LeadLag(), starts=1)
    G = 1 / (s * (s + 1))
    design = cb.mixsyn(G, INTEGRAL, 0.1, order=0)
    assert on_a_grid(G, design.controller, [INTEGRAL, 0.1]) == pytest.approx(design.value, 1e-4)


def test_poles_on_the_boundary_to_rounding_are_put_on_it():
    w1 = (0.5 * z - 0.4) * (z - 0.2) / control.tf([1, -1.3, 0.3 + 2e-16], 1, 0.125)
    design = cb.mixsyn(SAMPLED, w1, 0.1)
    assert design.proof == "floating-point" and "were put on it" in design.notes[-1]
    assert on_a_grid(SAMPLED, design.controller, [w1, 0.1]) == pytest.approx(design.value, 1e-3)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ((1 / (s * (s - 1)),), "w1 has the mode"),
        ((control.ss(0, [[1, 1]], [[1], [1]], 0),), "diagonal"),
        ((1, 1, s**3), "w3 G is improper"),
        ((s,), "w1 is improper"),
        (([], [], []), "at least one"),
    ],
)
def test_weights_that_cannot_be_used(weights, message):
    with pytest.raises(cb.InputError, match=message):
        cb.mixsyn(COLUMN, *weights)


@pytest.mark.parametrize(
    "options",
    [
        {"decay": 0.3},
        {"decay": 1.1, "starts": 1},
        {"decay": 0.4, "structure": cb.PI()},
        {"decay": 0.5, "order": 0, "bounds": (0, 20), "method": "global"},
        {"decay": 0.5, "order": 0, "method": "local"},
    ],
)
def test_a_slow_weight_does_not_limit_the_decay_rate(options):
    design = cb.mixsyn(LAG, cb.makeweight(1000, 0.5, 0.5), 0.1, **options)
    slowest = loop_poles(LAG, design.controller).real.max()
    assert slowest <= -options["decay"]
    assert design.poles[0].real == pytest.approx(slowest, rel=1e-3)


def test_a_fast_or_resonant_weight_does_not_count_either():
    w2, w3 = (s + 1) / (s + 1e4), 0.01 / (s**2 + 0.01 * s + 1)
    design = cb.mixsyn(LAG, 1 / (s + 0.1), w2, w3, structure=cb.PI(), max_pole=3, damping=0.5)
    poles = loop_poles(LAG, design.controller)
    assert abs(poles).max() <= 3 and (-poles.real / abs(poles)).min() >= 0.5


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from([(100, 0.5), (1e4, 0), (0.01, 20), (0, 3)]),
    st.floats(0.01, 20),
    st.floats(0.6, 2.5),
    st.sampled_from([0, 0.1]),
    st.integers(1, 6),
)
def test_makeweight_meets_its_three_gains(ends, omega, gain, dt, order):
    w = cb.makeweight(ends[0], [omega, gain], ends[1], dt, order)
    assert w.nstates == order
    found = [w(1), w(np.exp(1j * omega * dt)), w(-1)] if dt else [w(0), w(1j * omega), w.D.item()]
    assert np.abs(found) == pytest.approx([ends[0], gain, ends[1]], rel=1e-6, abs=1e-8)
    if not dt:
        poles = w.poles()
        butterworth = np.sin(np.pi * (np.arange(order) + 0.5) / order)
        assert np.sort(-poles.real) == pytest.approx(np.sort(butterworth) * abs(poles[0]))


@pytest.mark.parametrize("crossover", [(1, 200), (1, 2, 3), (1, -1)])
def test_makeweight_refuses_a_point_that_it_cannot_meet(crossover):
    with pytest.raises(cb.InputError, match="crossover"):
        cb.makeweight(100, crossover, 0.5)


def test_the_plots_leave_the_weights_poles_out():
    design = cb.mixsyn(LAG, INTEGRAL, 0.1, s**2 / 100, structure=cb.PID())
    opened, closed = design.plot("poles").axes[0].lines[:2]
    assert opened.get_xdata() == pytest.approx([-1, -1], 1e-6)
    assert np.sort(closed.get_xdata()) == pytest.approx(np.sort(design.poles.real))
    assert design.plot("response").axes[0].get_xlim()[1] < 50
    bound = design.plot("T").axes[0].lines[-2]
    assert bound.get_ydata() == pytest.approx(100 / bound.get_xdata() ** 2)
