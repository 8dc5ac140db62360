import control
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from reference_data import compleib, read
from systems import assert_true, gain, loop_of, random_plant, reference_norm, seeds

import ctrlbmi as cb

# NN2 of Leibfritz's COMPleib: an undamped oscillator with rate feedback.
NN2 = cb.Plant([[0, 1], [-1, 0]], np.eye(2), [0, 1], [[1, 0], [0, 0]], [0, 1], D12=[0, 1])
FUNCTIONS = {"hinf": cb.hinfsyn, "h2": cb.h2syn}
LOCAL = ["nonsmooth", "reciprocal", "cone-complementarity", "alternating", "local"]
BOXED = ["undx", "undx-lmi", "tuan-apkarian", "fukuda-kojima", "global"]


def grid_best(plant, gains, norm="hinf"):
    return min(reference_norm(loop_of(plant, gain(K, plant.dt)), norm) for K in gains)


@given(seeds, st.sampled_from([0, 1]), st.sampled_from(["hinf", "h2"]))
def test_one_gain_is_as_good_as_a_grid(seed, dt, norm):
    zero = () if dt or norm == "hinf" else ("D11", "D21")
    plant = random_plant(np.random.default_rng(seed), dt=dt, zero=zero, stable=True)
    design = FUNCTIONS[norm](plant, order=0, bounds=(-2, 2))
    assert_true(design, plant)
    assert design.value <= 1.004 * grid_best(plant, np.linspace(-2, 2, 81), norm)


@pytest.mark.parametrize("method", LOCAL + BOXED)
def test_every_method_stabilizes_and_lowers_the_norm(method):
    options = {"bounds": (-10, 10), "starts": 3} if method in BOXED else {}
    plant = cb.examples.helicopter()
    assert cb.verify(plant, cb.stabilize(plant, order=0, method=method, **options)).stable
    design = cb.hinfsyn(NN2, order=0, method=method, **options)
    assert_true(design, NN2)
    assert design.lower_bound <= 2.22159
    assert design.value < 2.22158 * (1.1 if method == "undx" else 1.01)


@pytest.mark.parametrize("method", ["nonsmooth", "reciprocal", "local"])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_decay_rate_with_feedthrough(method, dt):
    G = control.ss(control.tf(1, [1, 0, -1])) + 0.05
    G = G.sample(dt) if dt else G
    design = cb.stabilize(G, order=1, decay=0.3, method=method)
    poles = control.feedback(G, design.controller, sign=1).poles()
    assert (np.log(abs(poles)) / dt if dt else poles.real).max() <= -0.3
    assert design.status == "feasible"


def test_the_pendulum_needs_few_reciprocal_steps():
    pendulum = cb.examples.pendulum()
    designs = [
        cb.stabilize(pendulum, order=1, decay=0.005, method="reciprocal", seed=s) for s in range(60)
    ]
    assert max(design.value for design in designs) <= -0.005
    assert np.mean([design.iterations <= 7 for design in designs]) >= 0.95


def test_the_largest_decay_rate():
    """s^2 + 2 s + k has both roots at -1 at best."""
    G = control.tf(1, [1, 2, 0])
    assert cb.stabilize(G, order=0, decay="max").value == pytest.approx(-1, abs=2e-3)
    design = cb.stabilize(G, order=0, decay="max", bounds=(-5, 5), method="global")
    assert design.status == "optimal"
    assert design.lower_bound <= -1 <= design.value + 1e-6
    with pytest.raises(cb.InputError, match="no maximum"):
        cb.stabilize(G, decay="max")


def test_a_hidden_mode_bounds_the_decay_rate():
    G = control.ss(np.diag([1, -2]), [[1], [0]], [[1, 1]], 0)
    design = cb.stabilize(G, decay="max")
    assert (design.status, design.lower_bound) == ("optimal", pytest.approx(-2))
    with pytest.raises(cb.InfeasibleError, match=r"s = -2 cannot be reached .* decay rate 3"):
        cb.stabilize(G, decay=3)


@pytest.mark.parametrize(
    ("name", "order", "hifoo"),
    [("AC15", 0, 15.20188), ("HE4", 0, 22.89504), ("NN14", 0, 17.47568), ("NN17", 1, 5.196362)],
)
def test_as_good_as_hifoo(name, order, hifoo):
    design = cb.hinfsyn(compleib(name), order=order)
    assert_true(design, compleib(name))
    assert design.value <= 1.01 * hifoo


def test_the_aircraft_case():
    case = read("cases/aircraft_pid.json")
    G = control.ss(*(case[letter] for letter in "ABCD"))
    assert control.feedback(G, cb.stabilize(G, order=0).controller, sign=1).poles().real.max() < 0


def test_many_signals_take_the_lanczos_route():
    plant = random_plant(
        np.random.default_rng(0), 40, 36, 1, 38, 1, zero=("D11", "D21", "D22"), stable=True
    )
    design = cb.hinfsyn(plant, order=0, bounds=(-0.2, 0.2), starts=1)
    assert_true(design, plant)
    assert design.value <= 1.004 * grid_best(plant, np.linspace(-0.2, 0.2, 21))


def test_h2_cancels_a_feedthrough():
    plant = cb.Plant(-1, 1, [1, 1], 1, 1, D11=2, D12=[1, 0], D21=1)
    for order in (0, None):
        design = cb.h2syn(plant, order=order)
        assert_true(design, plant)
        assert design.controller.D[0, 0] == pytest.approx(-2)
    with pytest.raises(cb.InfeasibleError, match="H2 norm is infinite"):
        cb.h2syn(plant, order=0, mask=[0, 1])


@settings(max_examples=25)
@given(
    seeds, st.sampled_from([0, 1]), st.sampled_from([(), ("D22",), ("D21", "D22")]), st.booleans()
)
def test_a_global_bound_is_never_above_a_gain_in_the_box(seed, dt, zero, stable):
    plant = random_plant(np.random.default_rng(seed), nu=2, dt=dt, zero=zero, stable=stable)
    axis = np.linspace(-2, 2, 15)
    best = grid_best(plant, [[[a], [b]] for a in axis for b in axis])
    try:
        design = cb.hinfsyn(
            plant, order=0, bounds=(-2, 2), method="global", starts=1, time_limit=1.5
        )
    except cb.InfeasibleError:
        assert best == np.inf
    except cb.NotFoundError:
        assert plant.D22.any()  # where the loop is ill-posed, no box is ruled out
    else:
        assert_true(design, plant)
        assert design.lower_bound <= best * (1 + 1e-9)
        assert design.status != "optimal" or design.value <= best / 0.99


@pytest.mark.parametrize(
    ("name", "best"),
    [("NN2", 2.22158), ("AC4", 0.93547), ("HE1", 0.158704), ("AC7", 0.065091), ("NN17", 11.2646)],
)
def test_global_gaps_close(name, best):
    design = cb.hinfsyn(compleib(name), order=0, bounds=(-10, 10), method="global", rel_gap=0.01)
    assert design.status == "optimal"
    assert 0.99 * design.value <= design.lower_bound <= best
    assert design.value == pytest.approx(best, rel=1e-3)
    assert "within the bounds" in str(design)


@pytest.mark.parametrize(
    "G",
    [
        control.tf(1, [1, 0, -1]),
        control.tf(1, [1, 0, 0]),
        control.tf(1, [1, -20]),
        control.tf(1, [1, -3, 3], 1),
        control.tf(1, [1, 1, 0, 0]),
    ],
    ids=["pendulum", "double integrator", "too weak", "discrete", "no damping term"],
)
def test_global_proves_that_a_box_holds_no_gain(G):
    with pytest.raises(cb.InfeasibleError, match="proved"):
        cb.stabilize(G, order=0, bounds=(-10, 10), method="global", time_limit=10)


def test_global_with_every_gain_fixed():
    design = cb.hinfsyn(NN2, order=0, bounds=(-1, -1), method="global")
    assert (design.status, design.gap) == ("optimal", 0)
    assert_true(design, NN2)


def test_global_finds_a_needle():
    """s^3 + s^2 + (k - 7) s + (7.01 - k) is stable only for k in (7.005, 7.01)."""
    G = control.tf([-1, 1], [1, 1, -7, 7.01])
    K = cb.stabilize(G, order=0, bounds=(-10, 10), method="global").controller
    assert 7.005 < K.D[0, 0] < 7.01


def test_higher_orders_are_never_worse():
    plant = cb.examples.two_mass()
    sweep = cb.order_sweep(plant)
    assert sweep.designs[0] is None
    assert list(sweep.values) == sorted(sweep.values, reverse=True)
    assert sweep.lower_bound <= sweep.values[4] <= 0.3645
    assert_true(sweep.designs[2], plant)
    assert sweep.smallest(within=10) is sweep.designs[2]


def test_a_start_is_never_made_worse():
    start = cb.hinfsyn(NN2, order=0)
    assert cb.hinfsyn(NN2, order=1, initial=start, time_limit=1e-3).value <= start.value * (
        1 + 1e-9
    )


def test_the_summary_of_several_plants_has_the_slowest_pole_of_any_loop():
    # Under u = -y the loops are 10 / (s + 3), the larger norm, and 0.1 / (s + 2), the slower pole.
    plants = [cb.Plant(A=a, B1=b, B2=1, C1=1, C2=1) for a, b in ((-2, 10), (-1, 0.1))]
    design = cb.hinfsyn(plants, order=0, bounds=(-1, -1))
    assert design.poles.real.tolist() == pytest.approx([-3])
    assert "abscissa -2," in str(design)


@pytest.mark.parametrize("method", ["nonsmooth", "reciprocal", "local", "alternating"])
def test_more_starts_do_more_work_and_never_worse(method):
    plant = cb.examples.mass_spring_damper()
    one, three = (cb.hinfsyn(plant, order=0, method=method, starts=count) for count in (1, 3))
    assert three.iterations > one.iterations and three.value <= one.value


def test_a_summary_explains_its_status_and_prints_no_gap_for_a_far_bound():
    plant = cb.Plant(A=-1, B1=1, B2=1, C1=[1, 0], C2=1, D12=[0, 0.001])
    text = str(cb.hinfsyn(plant, order=0, bounds=(-1, 1), method="nonsmooth"))
    assert "gap" not in text and "too far below" in text and "proves no optimum" in text
