import itertools

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from systems import BLOCKS, assert_true, random_plant, seeds

import ctrlbmi as cb

STUDIES = cb.examples.codesign_studies()
OPTIMA = [0.57886, 0.48885, 0.46355, 0.36090, 0.31955, 0.31955]
AT_PRINTED_POINTS = [0.57886, 0.48854, 0.46589, 0.36090, 0.32153, 0.32967]
k, c, m = cb.Parameter("k", 4, 12), cb.Parameter("c", 0.5, 1.5), cb.Parameter("m", 3, 5)


@pytest.mark.parametrize("index", range(6))
def test_the_tables(index):
    study, optimum, gap = STUDIES[index], OPTIMA[index], 0.01 if index == 5 else 0.001
    design = cb.codesign(study.plant, study.constraints, abs_gap=gap)
    assert design.status == "optimal"
    assert design.value - gap <= design.lower_bound <= optimum + 1e-5
    assert design.value == pytest.approx(optimum, abs=1e-3)
    assert design.iterations <= max(study.printed_iterations, 50 * (study.name == "nominal"))
    assert_true(design, study.plant.at(**design.parameters))
    values = {p: design.parameters[p.name] for p in study.plant.parameters}
    assert all(each is True or each.subs(values) for each in study.constraints)
    assert cb.verify(study.plant, design).hinf_norm == pytest.approx(design.value)


@pytest.mark.parametrize(("study", "level"), list(zip(STUDIES, AT_PRINTED_POINTS, strict=True)))
def test_the_papers_own_points(study, level):
    make = cb.examples.two_mass if study.table == 2 else cb.examples.mass_spring_damper
    assert cb.hinfsyn(make(**study.printed_point), tol=1e-5).value == pytest.approx(level, abs=2e-5)


@pytest.mark.parametrize("index", [1, 5])
def test_the_papers_method_ends_and_proves_nothing(index):
    study = STUDIES[index]
    design = cb.codesign(study.plant, study.constraints, method="tuan-apkarian", abs_gap=0.01)
    assert design.value == pytest.approx(OPTIMA[index], abs=0.01)
    assert design.lower_bound is None
    assert design.status == "local"
    assert "heuristic" in str(design)
    assert all(step.lower_bound == -np.inf for step in design.history)


@settings(max_examples=8)
@given(seeds, st.sampled_from([(), ("D11", "D21"), ("D12",)]))
def test_the_bound_is_below_a_parameter_grid(seed, zero):
    rng, p, q = np.random.default_rng(seed), cb.Parameter("p", 0.5, 2), cb.Parameter("q", -1, 1)
    numeric = random_plant(rng, 2, zero=zero, stable=True)
    blocks = {name: np.round(getattr(numeric, name), 2).astype(object) for name in BLOCKS}
    for term, name in zip((p, q / (1 + p), q * p), rng.choice(BLOCKS[:8], 3), strict=True):
        blocks[name][0, 0] += term / 2
    plant = cb.Plant(**blocks)
    design = cb.codesign(plant, [p + q <= 2], rel_gap=0.02, starts=1, time_limit=4)
    points = [
        (a, b)
        for a, b in itertools.product(np.linspace(0.5, 2, 5), np.linspace(-1, 1, 5))
        if a + b <= 2
    ]
    best = min(cb.hinfsyn(plant.at(p=a, q=b)).value for a, b in points)
    assert_true(design, plant.at(**design.parameters), rel=1e-3)
    assert design.lower_bound <= best
    assert design.status != "optimal" or design.value <= best / 0.98 + 1e-6


def test_a_fixed_order_is_tuned_with_the_parameters():
    design = cb.codesign(STUDIES[2].plant, STUDIES[2].constraints, order=1)
    assert_true(design, STUDIES[2].plant.at(**design.parameters))
    assert (design.controller.nstates, design.lower_bound) == (1, None)
    assert design.value == pytest.approx(0.46355, abs=2e-3)


@pytest.mark.parametrize("order", [None, 0])
def test_discrete_time(order):
    """With x+ = a x + w + u and z = (x, u), the smallest |a| is best."""
    a = cb.Parameter("a", 0.4, 1.5)
    plant = cb.Plant(A=a, B1=1, B2=1, C1=[1, 0], C2=1, D12=[0, 1], dt=1)
    design = cb.codesign(plant, order=order)
    assert design.parameters["a"] == pytest.approx(0.4, abs=1e-3)
    assert design.value == pytest.approx(np.hypot(1, 0.4), rel=5e-3)


def test_many_parameters():
    rates = [cb.Parameter(f"a{i}", 0.5, 3) for i in range(8)]
    plant = cb.Plant(A=-np.diag(rates), B1=np.eye(8), B2=np.zeros(8), C1=np.ones(8), C2=np.ones(8))
    design = cb.codesign(plant, [sum(rates) <= 16], starts=1)
    assert design.method == "local"
    assert design.value == pytest.approx(np.sqrt(8) / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("mass", "constraints", "options", "message"),
    [
        (m, [k + m <= 6], {}, "parameter set is empty"),
        (m, [k * m >= 50, k + m <= 14], {}, "parameter set is empty"),
        (m, [k == 5], {}, "always false"),
        (m, [k + 1], {}, "must be an inequality"),
        (m - 4, [], {}, r"denominator m - 4 can vanish for m in \[3, 5\]"),
        ((m - 4.1) ** 2, [], {}, "can vanish"),
        (m, [1 / (k - 2 * m) <= 1], {}, "can vanish"),
        (m, [], {"order": 0, "method": "global"}, "only full-order"),
        (m, [], {"initial": {"q": 1}}, "some of k, m"),
    ],
)
def test_bad_problems(mass, constraints, options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.codesign(cb.examples.mass_spring_damper(k, 1, mass), constraints, **options)


def test_a_plant_that_no_parameter_makes_stabilizable():
    with pytest.raises(cb.NotFoundError, match="cannot be reached"):
        cb.codesign(cb.Plant(A=c, B1=1, B2=0, C1=1, C2=1))


def test_fixed_order_takes_masks_bounds_and_constraints():
    k, c = cb.Parameter("k", 4, 12), cb.Parameter("c", 0.5, 1.5)
    base = cb.examples.mass_spring_damper(k, c)
    both = {"C2": np.eye(2), "D21": None, "D22": None}
    plant = cb.Plant(
        **{name: getattr(base, name) for name in ("A", "B1", "B2", "C1", "D12")} | both
    )
    wanted = {"order": 0, "mask": [0, 1], "bounds": (-5, 5), "starts": 1}
    free, damped = (cb.codesign(plant, [k + c <= 9], **wanted, damping=z) for z in (0, 0.5))
    poles = cb.verify(plant, damped).poles
    assert damped.controller.D[0, 0] == 0 and -5 <= damped.controller.D[0, 1] < 0
    assert (-poles.real / abs(poles)).min() >= 0.5 and damped.constraints[0].active
    assert free.value < damped.value and sum(damped.parameters.values()) <= 9
