"""Uncertain models, and their linear fractional forms against exact substitution."""

import json
import pickle
from fractions import Fraction

import control
import numpy as np
import pytest
import sympy
from flint import fmpq, fmpq_mat
from hypothesis import given, settings, strategies as st
from uncertain_loops import airframe

import ctrlbmi as cb
from ctrlbmi.files.models import model_from, model_record
from ctrlbmi.models.diagrams.signals import Diagram
from ctrlbmi.models.system import System
from ctrlbmi.models.uncertainty import UncertainForm, model_of, uncertain_form, uncertainties_of
from ctrlbmi.proofs.arithmetic import identity, rational
from ctrlbmi.proofs.rational import Rational, closed_loop

k, m, c = cb.Uncertain("k", 0.5, 2, nominal=1), cb.Uncertain("m", 3, 5), cb.Uncertain("c", 0, 0.3)
delta = cb.UncertainDynamics("delta", (1, 1))
POINTS = 1j * np.array([0.13, 0.9, 7.0])


def copies(value):
    return {block.name: block.copies for block in uncertain_form(value).blocks}


def exact_at(form, point):
    """The exact form, closed by the checker's own feedback connection."""
    system, blocks = form.exact.system.system, form.blocks
    gains = [rational(point[b.name]) - rational(b.nominal) for b in blocks for _ in range(b.copies)]
    n = len(gains)
    D = fmpq_mat(n, n, [gains[i] * (i == j) for i in range(n) for j in range(n)])
    last = [[*range(n, size), *range(n)] for size in (system.D.ncols(), system.D.nrows())]
    gain = Rational(fmpq_mat(0, 0), fmpq_mat(0, n), fmpq_mat(n, 0), D)
    return closed_loop(system.channel(*last), gain)


def exact_value(entry, point):
    entry = sympy.sympify(entry)
    values = {x: sympy.Rational(x) for x in entry.atoms(sympy.Float)}
    value = entry.xreplace(values | {x: sympy.Rational(point[x.name]) for x in entry.free_symbols})
    return fmpq(int(value.p), int(value.q))


def response(system, delays, points):
    """Of a system with delays as states."""
    T = np.array(delays)
    values = []
    for x in points:
        operators = np.where(T > 0, x**T if system.dt else np.exp(x * T), x)
        values.append(
            system.C @ np.linalg.solve(np.diag(operators) - system.A, system.B) + system.D
        )
    return np.array(values)


def assert_agree(model, point):
    points = np.exp(0.1 * POINTS) if model.dt else POINTS
    expected = cb.ss(model.at(**point))(points, squeeze=False).transpose(2, 0, 1)
    form = uncertain_form(model)
    assert np.allclose(response(*form.at(point), points), expected, rtol=1e-9, atol=1e-12)
    exact = form.exact.system
    rounded = System(
        *(np.array(M.tolist(), float).reshape(M.nrows(), M.ncols()) for M in exact.system), exact.dt
    )
    twin = form._replace(plant=form.plant._replace(system=rounded, delays=exact.delays))
    assert np.allclose(response(*twin.at(point), points), expected, rtol=1e-9, atol=1e-12)


def chain(n):
    ms, ks, cs = ([cb.Uncertain(f"{x}{i}", 0.7, 1.4) for i in range(n)] for x in "mkc")
    A = np.eye(2 * n, k=n).astype(object)
    for i in range(n):
        for offset, own in ((0, ks), (n, cs)):
            A[n + i, offset + i] = -(own[i] + (own[i + 1] if i + 1 < n else 0)) / ms[i]
            if i:
                A[n + i, offset + i - 1] = own[i] / ms[i]
                A[n + i - 1, offset + i] = own[i] / ms[i - 1]
    B1, B2 = np.zeros((2, 2 * n), object)
    B1[-1], B2[n] = 1 / ms[-1], 1 / ms[0]
    return cb.Plant(A=A, B1=B1, B2=B2, C1=A[-1], D11=1 / ms[-1], C2=np.eye(2 * n)[0])


@pytest.mark.parametrize(
    ("make", "count"), [(lambda: chain(2), 6), (lambda: chain(5), 15), (airframe, 14)]
)
def test_physical_parameters_have_one_copy_each(make, count):
    assert list(copies(make()).values()) == [1] * count


def test_copies_in_transfer_functions_and_diagrams():
    m2, s = cb.Uncertain("m2", 0.8, 1.2), control.tf("s")
    assert copies(cb.tf([c, k], [m, c, k])) == {"c": 1, "k": 1, "m": 1}
    assert copies(1 / (m * s**2 + c * s + k)) == {"c": 1, "k": 1, "m": 1}
    assert copies(cb.tf(c, [k * m, k + m, 1])) == {"c": 1, "k": 1, "m": 1}
    assert copies(cb.tf(k**2, [1, 2 * c * k, k**2])) == {"c": 1, "k": 2}
    assert copies(cb.tf(k / (k + m), 1)) == {"k": 1, "m": 1}
    assert sum(copies(cb.tf(k, [m * m2, 0, k * (m + m2), 0, 0])).values()) == 3
    assert copies(k * (1 / (s + 1)) + k * (1 / (s + 2))) == {"k": 1}
    assert copies(cb.ss(-1, [[1, 2]], [[1], [3]], 0) * delta) == {"delta": 2}


numbers = st.sampled_from([1, -1, 2, 0.1, -0.3, 1e-6, 4.7e5])
positive = st.sampled_from([k, m, k + m, 1 + c, k * m + c, m - k, 1e-3 * k + 7])
entries = st.recursive(
    st.sampled_from([k, m, c, 0, 0]) | numbers,
    lambda inner: (
        st.builds(lambda a, b: a + b, inner, inner)
        | st.builds(lambda a, b: a * b, inner, inner)
        | st.builds(lambda a, b: a / b, inner, positive)
    ),
    max_leaves=4,
)
points = st.fixed_dictionaries({x.name: st.floats(x.lower, x.upper) for x in (k, m, c)})
quick = settings(max_examples=12)


@quick
@given(st.lists(entries, min_size=9, max_size=9), points)
def test_form_of_matrices_is_exact(values, point):
    M = np.array(values, object).reshape(3, 3)
    form = uncertain_form(cb.ss(M[:2, :2], M[:2, 2:], M[2:, :2], M[2:, 2:]))
    found = exact_at(form, point)
    for block, part in zip(found, (M[:2, :2], M[:2, 2:], M[2:, :2], M[2:, 2:]), strict=True):
        assert block.entries() == [exact_value(x, point) for x in part.flat]


@quick
@given(st.lists(entries, min_size=5, max_size=5), positive, points)
def test_form_of_a_transfer_function_is_exact(values, leading, point):
    num, den = values[:3], [leading, *values[3:]]
    A, B, C, D = exact_at(uncertain_form(cb.tf(num, den)), point)
    assert A.nrows() <= 2
    for s in map(rational, [Fraction(j, 7) for j in (3, 11, 19, 31, 43)]):
        top, bottom = (
            sum(exact_value(x, point) * s**j for j, x in enumerate(p[::-1])) for p in (num, den)
        )
        assert (D + C * (identity(A.nrows()) * s - A).inv() * B)[0, 0] == top / bottom


def test_a_form_in_compliances_is_well_posed_without_a_spring():
    m2 = cb.Uncertain("m2", 0.8, 1.2)
    form = uncertain_form(cb.tf([m2, 0, k], [m * m2, 0, k * (m + m2), 0, 0]))
    for spring in (0.0, -1.0, 2.0):
        A = exact_at(form, {"k": spring, "m": 4.0, "m2": 1.0}).A
        assert A.charpoly().coeffs() == [0, 0, rational(1.25 * spring), 0, 1]


def test_an_inverted_mass_matrix_keeps_its_few_copies():
    G = cb.Model([[m + k, k], [k, k + 1]]) ** -1 * cb.tf(1, [1, 1])
    assert copies(G) == {"k": 1, "m": 1}
    assert_agree(G, {"k": 0.6, "m": 4.5})


def test_hidden_modes_stay():
    G = cb.ss([[-1, 0], [0, k - 1]], [1, 0], [1, 0], 0)
    system, _ = uncertain_form(G).at({"k": 1.75})
    assert sorted(np.linalg.eigvals(system.A)) == [-1, 0.75]


def test_shared_poles_of_a_transfer_matrix_are_not_repeated():
    column = cb.tf([[[k]], [[1]]], [[[1, 0]], [[1, m, 0]]])
    row = cb.tf([[[k], [1]]], [1, -m])
    assert [uncertain_form(G).plant.system.order for G in (column, row)] == [2, 1]
    for G in (column, row):
        assert_agree(G, {"k": 0.6, "m": 4.5})


@pytest.mark.parametrize("dt", [0, 0.1])
def test_diagram_with_dynamics_and_delays(dt):
    wide = cb.UncertainDynamics("wide", (1, 2))
    G = cb.tf([k], [m, c, k], dt) * (1 + cb.tf([1, 0.2], [2, 1], dt) * delta) * cb.delay(0.3)
    T = cb.feedback(
        G * k + wide * np.array([[0.1], [0.2]]) * delta + k * cb.tf(1, [1, 0.5], dt), k / m
    )
    lag = System(*np.array([-0.5, 1, 0.3, 0.1]).reshape(4, 1, 1), dt)
    assert_agree(T, {"k": 3.0, "m": 3.5, "c": 0.1, "delta": lag, "wide": np.array([[0.3, -0.4]])})
    form = pickle.loads(pickle.dumps(uncertain_form(T)))
    system, delays = form.at({"delta": lag, "k": 0.7})
    rest = tuple(b for b in form.blocks if b.name not in ("delta", "k"))
    others = {"m": 3.5, "c": 0.1, "wide": np.array([[0.3, -0.4]])}
    staged = UncertainForm(form.plant._replace(system=system, delays=delays), rest).at(others)
    assert np.allclose(staged[0].matrix, form.at(others | {"delta": lag, "k": 0.7})[0].matrix)


def test_merged_and_cancelled_copies():
    lag = cb.tf(1, [1, 1])
    G = (k * lag + k * cb.tf(2, [1, 3])) * (1 + 0.1 * delta) + (m * lag) * 0 + lag * c + lag * c
    assert copies(G) == {"c": 1, "delta": 1, "k": 1, "m": 1}
    assert_agree(G, {"k": 0.6, "m": 4.0, "c": 0.2, "delta": 0.5})
    assert copies(cb.tf([k, k], [k, 2 * k])) == {"k": 1}
    assert_agree(cb.tf([k, k], [k, 2 * k]), {"k": 0.6})


@pytest.mark.parametrize("G", [control.tf(1, [1, 2]), control.ss(-2, 1, 1, 1), cb.tf(1, [1, 2])])
def test_uncertain_gains_combine_with_systems(G):
    g = G(1j)
    models = [k * G, G * k, G / k, k + G, G - k, -k / m * G, k / (1 + G), k - G]
    for model, value in zip(
        models, [2 * g, 2 * g, g / 2, 2 + g, g - 2, -g / 2, 2 / (1 + g), 2 - g], strict=True
    ):
        assert np.isclose(
            model.at(k=2).nominal(1j) if "m" in copies(model) else model.at(k=2)(1j), value
        )


def test_nominal_at_and_sample():
    G = cb.tf(k, [1, 1]) * (1 + 0.5 * delta)
    assert np.isclose(G.nominal.dcgain(), 1) and np.isclose(G.at(k=9, delta=1).dcgain(), 13.5)
    assert [b.name for b in uncertainties_of([G.at(k=1), control.tf(1, 1), 2.0])] == ["delta"]
    gains = [member.dcgain() for member in G.sample(20)]
    assert 0.25 <= min(gains) < 1 < max(gains) <= 3
    assert (
        gains[:3] == [x.dcgain() for x in G.sample(3)] != [x.dcgain() for x in G.sample(3, seed=1)]
    )
    for dt in (0, 1e-3):
        block = cb.UncertainDynamics("block", (2, 3)) * cb.ss(cb.tf(1, 1, dt))
        assert all(0 < cb.hinf_norm(x) <= 1 and x.dt == dt for x in block.sample(5))
    for call in (lambda: G.sample(0.1), lambda: control.c2d(G.at(k=1), 0.1)):
        with pytest.raises(cb.InputError, match="discretize"):
            call()


def test_plants():
    p = cb.Parameter("p", 1, 2)
    plant = cb.Plant(A=[[-k * p]], B1=1, B2=[[1 / m]], C1=1, C2=1, inputs=["d", "f"])
    assert plant.parameters == (p,) == plant.nominal.parameters
    assert plant.nominal.at(p=2).A[0, 0] == -2 and "uncertain k m" in repr(plant)
    assert model_of(plant).input_labels == ["d", "f"] and copies(plant.at(p=2)) == {"k": 1, "m": 1}
    assert all(-4 <= x.A[0, 0] <= -1 for x in plant.at(p=2).sample(4))
    model = model_of(plant.at(p=2)) * (1 + 0.1 * delta) * cb.delay(0.2)
    held = pickle.loads(pickle.dumps(cb.Plant.from_system(model, 1, 1)))
    assert copies(held) == copies(model)
    point = {"k": 2, "m": 3, "delta": -1}
    assert np.allclose(held.at(k=2).at(m=3, delta=-1).to_system()(1j), model.at(**point)(1j))


def test_diagram_puts_uncertain_signals_first():
    p = cb.Parameter("p", 1, 2)
    loop = cb.feedback(cb.tf(k, [m * p, 1]) * (1 + 0.3 * delta) * cb.Tunable("C", cb.P()))
    diagram = Diagram.of(loop)
    assert [block.name for block in diagram.uncertainties] == ["delta", "k", "m"]
    plant = diagram.plant(diagram.inputs, [(diagram.outputs[0], False)])
    point = {"k": 1.5, "m": 3.5, "delta": 0.5}
    system, _ = UncertainForm(plant, diagram.uncertainties).at(point)
    gains = [3 if b.name else float(b.structure.D[0, 0].subs(p, 1.25)) for b in diagram.tunables]
    closed = system.to_control().lft(control.ss([], [], [], np.diag(gains)))
    assert np.allclose(closed(POINTS), loop.at(C=3, p=1.25, **point)(POINTS))


def test_records_keep_uncertainty():
    G = cb.tf([k], [m, 0.1, k / 3]) * (1 + cb.UncertainDynamics("d", (1, 2)) * np.ones((2, 1)))
    twin = model_from(json.loads(json.dumps(model_record(G))))
    assert uncertain_form(twin).exact == uncertain_form(G).exact


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cb.Uncertain("k", 2, 1), "empty"),
        (lambda: cb.Uncertain("k", 1, 2, 3), "outside its range"),
        (lambda: cb.UncertainDynamics("d", 2), "outputs, inputs"),
        (lambda: cb.tf(1, [c, 1]), "can vanish"),
        (lambda: cb.tf(1, [1, 1]) / (k - 1), "can vanish"),
        (lambda: cb.Plant(A=[[1 / (m - 2 * k)]], B2=1, C2=1), "can vanish"),
        (lambda: cb.tf(k, [1, cb.Uncertain("k", 0.5, 2)]), "named 'k'"),
        (lambda: cb.tf(k, 1) * cb.Parameter("k", 0.5, 2), "named 'k'"),
        (lambda: k * cb.UncertainDynamics("k"), "named 'k'"),
        (lambda: delta * cb.UncertainDynamics("delta", (1, 2)), "named 'delta'"),
        (lambda: delta * cb.Tunable("delta", cb.P()), "named 'delta'"),
        (lambda: delta.at(delta=np.ones((2, 2))), "1 x 1"),
        (lambda: cb.delay(k), "Uncertain"),
        (lambda: uncertain_form(cb.tf((k + m + c + 1) ** 500, 1)), "terms"),
        (lambda: uncertain_form(k * cb.Tunable("C", cb.P())), "no value for 'C'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cb.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda G, P: cb.hinf_norm(G),
        lambda G, P: cb.h2_norm(G),
        lambda G, P: cb.margins(G),
        lambda G, P: G.discretize(0.1),
        lambda G, P: cb.verify(G, -1),
        lambda G, P: cb.verify(P, -1),
        lambda G, P: cb.verify(P.nominal, G),
        lambda G, P: cb.builders.output_feedback(P),
        lambda G, P: cb.builders.full_order(P),
        lambda G, P: cb.lpv_stability([G, G]),
        lambda G, P: cb.lpv_stability([cb.Plant.from_system(G, 1, 1)]),
        lambda G, P: cb.Form([[-1]], [[1]], [[k]], [[0]]),
    ],
)
def test_one_system_is_never_taken_for_the_set(call):
    plant = cb.Plant(A=[[-k]], B1=1, B2=1, C1=1, C2=1)
    with pytest.raises(cb.InputError, match=r"\.nominal"):
        call(cb.tf(1, [1, k]), plant)


def test_the_response_of_an_uncertain_model_is_the_nominal_one():
    G = cb.tf(1, [1, cb.Uncertain("a", 1, 5, nominal=2)], delay=1) * (
        1 + cb.UncertainDynamics("d", (1, 1))
    )
    assert G(3j) == pytest.approx(np.exp(-3j) / (3j + 2))
