import copy
import pickle

import numpy as np
import pytest

import ctrlbmi as cb

PLANT = cb.examples.mass_spring_damper()


@pytest.fixture(
    params=[copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["copy", "pickle"]
)
def again(request):
    return request.param


@pytest.mark.parametrize(
    "make",
    [
        lambda: cb.hinfsyn(PLANT),
        lambda: cb.h2syn([PLANT, PLANT], structure=cb.LeadLag(), decay=0.01, starts=1),
        lambda: cb.verify(PLANT, np.zeros((1, 1))),
        lambda: cb.order_sweep(PLANT, max_order=1),
        lambda: cb.lpv_margin(cb.examples.switched_oscillator, (0, 10), pieces=1),
        lambda: PLANT,
    ],
    ids=["design", "structured", "verification", "sweep", "lpv", "plant"],
)
def test_results(again, make):
    result = make()
    twin = again(result)
    assert twin is not result
    assert (type(twin), repr(twin)) == (type(result), repr(result))


def test_a_design_still_works(again):
    design = cb.hinfsyn(PLANT)
    twin = again(design)
    assert cb.verify(again(PLANT), twin).hinf_norm == pytest.approx(design.value)
    assert np.array_equal(twin.closed_loop.A, design.closed_loop.A)


@pytest.mark.parametrize(
    "plant", [PLANT, cb.Plant([], [], [], [], [], D11=1, D12=1, D21=1, dt=0.1)]
)
def test_a_verification_keeps_its_loop(again, plant):
    check = cb.verify(plant, [[-0.5]])
    loop, twin = check.closed_loop, again(check).closed_loop
    assert np.array_equal(twin(1j), loop(1j))
    assert (twin.dt, twin.input_labels, twin.output_labels) == (
        loop.dt,
        loop.input_labels,
        loop.output_labels,
    )


def test_parameters(again):
    k = cb.Parameter("k", 1, 3)
    twin, plant = again((k, cb.Plant([[-k]], 1, 1, 1, 1)))
    assert (twin.name, twin.lower, twin.upper) == ("k", 1, 3)
    assert list(plant.parameters) == [twin]
    assert plant.at(k=2).A == -2


@pytest.mark.parametrize(
    "build",
    [
        lambda: cb.builders.output_feedback(cb.examples.helicopter(), decay=0.1),
        lambda: cb.builders.reciprocal(PLANT, order=2, decay=0.1),
        lambda: cb.builders.full_order(cb.examples.two_mass(), level=0.4),
    ],
    ids=["output_feedback", "reciprocal", "full_order"],
)
def test_a_formulation_rebuilds_the_same_controller(again, build):
    form = build()
    solution, twin = cb.solve(form.bmi), again(form)
    assert repr(twin) == repr(form)
    assert np.array_equal(twin.controller(solution)(1j), form.controller(solution)(1j))


def test_a_bmi(again):
    bmi = cb.examples.three_by_three()
    assert cb.solve(again(bmi), "local").value == cb.solve(bmi, "local").value


@pytest.mark.parametrize(
    "fail",
    [
        lambda: cb.hinfsyn(PLANT, order=-1),
        lambda: cb.hinfsyn(PLANT, ordr=1),
        lambda: cb.stabilize(([[1.0]], [[0.0]], [[1.0]], [[0.0]])),
        lambda: cb.hinfsyn(PLANT, order=0, decay=1, starts=1),
    ],
)
def test_errors(again, fail):
    with pytest.raises((cb.InputError, cb.DesignError)) as caught:
        fail()
    twin = again(caught.value)
    assert (type(twin), str(twin)) == (caught.type, str(caught.value))
