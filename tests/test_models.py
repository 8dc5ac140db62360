"""Block diagrams: their algebra, names and errors, against python-control and closed forms."""

import pickle

import control
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import ctrlbmi as cb
from ctrlbmi.models.diagrams.pade import all_pass, approximated, delay_errors
from ctrlbmi.models.diagrams.signals import Diagram
from ctrlbmi.proofs.arithmetic import nearest_floats
from ctrlbmi.proofs.given import Channels, LoopShaping, MixedSensitivity, delayed, exactly

X = 1j * np.array([0.03, 0.7, 2.9])
seeds = st.integers(0, 2**32 - 1)
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)
WOOD_BERRY = (
    [[[12.8], [-18.9]], [[6.6], [-19.4]]],
    [[[16.7, 1], [21, 1]], [[10.9, 1], [14.2, 1]]],
)


def close(first, second, rtol=1e-9):
    assert np.shape(first) == np.shape(second)
    np.testing.assert_allclose(first, second, rtol=rtol, atol=rtol * np.abs(second).max())


def random_system(rng, p, m, dt=0, **names):
    n = rng.integers(1, 4)
    A, B, C, D = (rng.normal(size=shape) for shape in ((n, n), (n, m), (p, n), (p, m)))
    return control.ss(A, B, C, 0.3 * D, dt, **names)


def at(A, B, C, D, delays, x):
    L = np.diag([np.exp(x * delay) if delay else x for delay in delays])
    return C @ np.linalg.solve(L - A, B) + D


def value(plant, x):
    return at(*(getattr(plant.system, name) for name in "ABCD"), plant.delays, x)


def whole(model):
    diagram = Diagram.of(model)
    return diagram.plant(diagram.inputs, [(k, False) for k in diagram.outputs], [])


def junction(inputs=("r", "-y"), output="e", **more):
    return control.summing_junction(list(inputs), output, **more)


@quick
@given(seeds, st.sampled_from([0, 1e-3]))
def test_a_random_diagram_is_python_controls(seed, dt):
    rng = np.random.default_rng(seed)
    widths = {"r": 2} | {f"s{k}": rng.integers(1, 3) for k in range(4)}

    def labels(*names):
        return [f"{name}[{i}]" for name in names for i in range(widths[name])]

    systems, models, values = [], [], {}
    for k in range(4):
        read = labels("r", *rng.choice(list(widths)[1:], 2, replace=False))
        names = {"inputs": read, "outputs": labels(f"s{k}")}
        system = random_system(rng, widths[f"s{k}"], len(read), dt, **names)
        if k % 2:  # python-control solves no algebraic loop
            values[f"K{k}"] = system = control.ss(system.A, system.B, system.C, 0, dt, **names)
            models.append(cb.Tunable(f"K{k}", cb.FixedOrder(system.nstates), **names))
        else:
            system.D[:, 2:] *= k == 0 and "s0[0]" not in read
            models.append(cb.ss(system) if k else system)
        systems.append(system)
    outputs = labels("s2", "s1")
    expected = control.interconnect(
        systems, inplist=labels("r"), outlist=outputs, warn_duplicate=False, check_unused=False
    )
    model = pickle.loads(pickle.dumps(cb.interconnect(models, "r", ["s2", "s1"])))
    result = model.at(**values)
    assert (result.output_labels, result.dt) == (outputs, dt)
    close(result(X), expected(X), 1e-6)


@quick
@given(seeds)
def test_arithmetic_is_python_controls(seed):
    rng = np.random.default_rng(seed)
    G, H, K, F = (random_system(rng, *shape) for shape in ((2, 3), (2, 3), (3, 2), (1, 1)))
    M, T = rng.normal(size=(2, 2)), control.tf([1, 2], [1, 3])

    def expressions(G, K, F, feedback):
        return [
            G + H, H - G, M * G, K * M, H * K, 2 - G, -G / 4, T * F, T - F,
            T / F, feedback(G, K), feedback(G * K, M, sign=1), G[1, 0:2],
        ]  # fmt: skip

    ours = expressions(cb.ss(G), cb.ss(K), cb.ss(F), cb.feedback)
    for model, expected in zip(ours, expressions(G, K, F, control.feedback), strict=True):
        assert isinstance(model, cb.Model)
        close(model(X), expected(X), 1e-6)
        close(model.nominal(X[0]), expected(X[0]), 1e-6)
    f, g = cb.ss(F), G(X)  # a SISO operand acts on every entry
    for model, expected in (
        (f * G, F(X) * g),
        (G * f, F(X) * g),
        (G + f, F(X) + g),
        (G / f, g / F(X)),
    ):
        close(model(X), expected, 1e-6)
    close((f**-2)(X), F(X) ** -2, 1e-6)
    close((f**3)(X), F(X) ** 3, 1e-6)


def test_python_control_still_refuses_what_it_refused():
    cb.tf(1, [1, 1])
    with pytest.raises(TypeError):
        control.tf(1, [1, 1]) / object()
    with pytest.raises(TypeError):
        cb.tf(1, [1, 1]) * "text"


def test_improper_factors_give_proper_results():
    s, G = cb.tf("s"), cb.tf(2, [1, 3, 1], delay=0.4)
    for expression in (
        lambda s, G: (s + 1) / (s + 2),
        lambda s, G: 0.1 + 3 / s + 0.7 * s / (0.01 * s + 1),
        lambda s, G: (0.1 + 3 / s + 0.7 * s) * G,
        lambda s, G: G * (1 + s) ** 2 / 3,
        lambda s, G: (1 / (s + 1) + 1 / (s + 2)) * s,
        lambda s, G: 1 / (1 + G / s),
    ):
        model = expression(s, G)
        assert "improper" not in repr(model)
        close(model(X), expression(X, G(X)))
    close((s * s * s * G)(X), X**3 * G(X))
    with pytest.raises(cb.InputError, match="improper"):
        cb.hinf_norm(s + 1)
    L = 1 / (s * (s + 1))
    assert cb.hinf_norm(L / (1 + L)) == pytest.approx(2 / 3**0.5)


def test_an_ideal_pid_in_a_loop():
    s, G = cb.tf("s"), cb.tf(2, [1, 3, 1], delay=0.4, inputs="u", outputs="y")
    K, C = 2 + 1 / s + 0.3 * s, cb.Tunable("C", cb.PID())
    expected = G(X) * K(X) / (1 + G(X) * K(X))
    close(cb.feedback(G * C).at(C=K)(X), expected)
    loop = cb.interconnect([G, K.named("e", "u"), junction()], "r", "y")
    close(loop(X), expected)
    assert np.isfinite(cb.hinf_norm(loop)) and "u" not in Diagram.of(loop).names
    with pytest.raises(cb.InputError, match="improper"):
        cb.interconnect([G, K.named("e", "u"), junction()], "r", "u")


def test_claims_are_about_the_parts_and_not_their_rounded_product():
    # 0.1 * 0.1 is rounded up, so the pole is just stable; with a rounded product it is at zero.
    assert np.isfinite(cb.hinf_norm(cb.feedback(cb.tf(0.1, [1, 0.1 * 0.1]), 0.1, sign=1)))
    hidden = cb.tf(1, [1, -1]) * cb.tf([1, -1], [1, 1])
    assert cb.hinf_norm(cb.feedback(hidden)) == np.inf


@pytest.mark.parametrize(
    ("times", "count"),
    [([[1, 3], [7, 3]], 3), (2.5, 2), ([1, 0], 1), ([[1], [2]], 2), ([[1, 2], [3, 4]], 3)],
)
def test_each_entry_has_its_delay(times, count):
    G = cb.tf(*WOOD_BERRY, delay=times)
    lags = np.exp(-np.broadcast_to(times, (2, 2))[..., None] * X)
    close(G(X), control.tf(*WOOD_BERRY)(X) * lags)
    close(G[1, 0](X), G(X)[1, 0])
    assert f"4 states, {count} delay" in repr(G) and "1 state," in repr(G[1, 0])
    system = random_system(np.random.default_rng(0), 2, 2)
    close(cb.ss(system, delay=times)(X), system(X) * lags)


def test_parameters_in_coefficients():
    s, kp, T = cb.tf("s"), cb.Parameter("kp", 0, 9), cb.Parameter("T", 0.1, 1)
    K = kp * (1 + 2 * s) / (T * s + 1) + cb.tf([1, kp], [T, 1, 3])
    expected = 4 * (1 + 2 * X) / (0.5 * X + 1) + (X + 4) / (0.5 * X**2 + X + 3)
    close(K.at(kp=4).at(T=0.5)(X), expected)
    block = Diagram.of(cb.tf([1, 1, kp], [T, 1, 3])).tunables[0]
    form = cb.Form(*(getattr(block.structure, name) for name in "ABCD"))
    member = cb.Tunable("F", form).at(F={"kp": 4, "T": 0.5})
    close(member(X), (X**2 + X + 4) / (0.5 * X**2 + X + 3))


def test_a_tunable_is_sized_by_its_signals():
    G = cb.ss(random_system(np.random.default_rng(1), 2, 3), inputs="u", outputs="y")
    C = cb.Tunable("C", cb.PI(), inputs="e", outputs="u")
    assert (C.noutputs, C.ninputs) == (1, 1)
    loops = [G * C, C * G, G * -C, G * (2 * C), cb.feedback(G, C), cb.feedback(C, G)]
    loops += [
        cb.interconnect([junction(**more), C, G], "r", "y") for more in ({}, {"dimension": 2})
    ]
    assert {Diagram.of(loop).tunables[0].shape for loop in loops} == {(3, 2)}
    kp = np.arange(6.0).reshape(3, 2)
    expected = control.feedback(
        G.nominal * control.ss(0 * np.eye(2), np.eye(2), np.ones((3, 2)), kp), np.eye(2)
    )
    close(loops[-1].at(**{"C.kp": kp, "C.ki": 1})(X), expected(X))
    assert cb.Tunable("C", cb.P(kp)).ninputs == 2
    two = cb.Tunable("C", cb.P(), inputs=["r", "y"], outputs="u")
    assert Diagram.of(cb.interconnect([G[0, :].named(outputs="y"), two], "r", "y")).tunables[
        0
    ].shape == (3, 2)
    assert len(Diagram.of(C + C).tunables) == 2


G1 = cb.tf(1, [1, 1], inputs="u", outputs="y")
C1 = cb.Tunable("C", cb.PID(tf=0.1), inputs="err", outputs="u")
MINUS = cb.tf(-1, 1, inputs="e", outputs="y")
G2 = cb.tf(*WOOD_BERRY, inputs="u", outputs="y")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cb.interconnect([G1, C1, junction(output="er")], "r", "y"), "'err'.*mean 'er'"),
        (lambda: cb.interconnect([G1, C1], "err", "yy"), "'yy'.*mean 'y'"),
        (lambda: cb.interconnect([G1, C1], "error", "y"), "'error'.*mean 'err'"),
        (lambda: cb.interconnect([G1, G1, C1], "err", "y"), "'y' is driven twice"),
        (lambda: cb.interconnect([G1, C1], ["err", "u"], "y"), "'u' is driven twice"),
        (lambda: cb.interconnect([G2, G1.named("y", "z")], "u", "z"), "sizes of the signal 'y'"),
        (lambda: cb.interconnect([G2, G1.named("e", "r"), junction()], "u", "e"), "dimension="),
        (lambda: cb.interconnect([MINUS, junction()], "r", "y"), "'y', 'e' is ill-posed"),
        (lambda: cb.feedback(cb.tf([1, 0], [1, 1], outputs="y"), sign=1), "'y' is ill-posed"),
        (lambda: G1 * cb.tf(1, [1, 0], 0.1, outputs="v"), "to 'v' is discrete.*'y' is continuous"),
        (lambda: G2 * np.ones((3, 1)), "2 inputs.*3 outputs"),
        (lambda: cb.tf(1, [1, 0], 0.1, delay=0.25), "2.5 samples.*discretize"),
        (lambda: cb.tf(1, [1, 0], 0.1) * cb.delay(0.25), "discretize"),
        (lambda: cb.delay(-1), "negative"),
        (lambda: 1 / cb.delay(1), "no causal inverse"),
        (lambda: G1 / 0, "divided by zero"),
        (lambda: cb.tf(1, 0), "denominator is zero"),
        (lambda: cb.tf(1, [1, np.nan]), "NaN"),
        (lambda: C1 * cb.Tunable("C", cb.PI()), "two different tunable blocks"),
        (lambda: cb.Tunable("C", cb.PI), "like cb.PID"),
        (lambda: C1.at(c=1), "mean 'C'"),
        (lambda: C1.at(C={"kp": 1}), "value for ki"),
        (lambda: C1.at(C={"kp": 1, "ki": 1, "kd": 1, "tf": 2}), "outside the range"),
        (lambda: cb.hinf_norm(G1 * C1), "cb.tune.*at"),
        (lambda: G2["y", "v"], "'v'"),
        (lambda: G2[2, 0], "2 outputs"),
        (lambda: cb.feedback(G1 * cb.delay(1)).discretize(0.3), "inside a feedback loop"),
        (lambda: Diagram.of(G1 * G1.named("a", "y") + G1).find("y", "at"), "different signals"),
    ],
)  # fmt: skip
def test_errors_name_their_cause(call, message):
    with pytest.raises(cb.InputError, match=message):
        call()


@pytest.mark.parametrize("by_names", [True, False])
def test_signals_are_driven_read_and_opened(by_names):
    G, C = cb.tf(G1, delay=0.5), C1.named(inputs="e")
    loop = (
        cb.interconnect([G, C, junction()], "r", "y")
        if by_names
        else cb.feedback(G * C, inputs="r")
    )
    diagram, x = Diagram.of(loop), X[1]
    r, e, u, y = diagram.find(["r", "e", "u", "y"], "at")
    (block,), g = diagram.tunables, G(x)
    assert (block.inputs, block.outputs, block.input_labels) == ((e,), (u,), ("e",))
    plant = diagram.plant([r, u, y], [(y, False), (y, True), (u, True)], [])
    close(value(plant, x), [[0, g, 1, g], [0, g, 0, g], [0, 0, 0, 1], [1, -g, -1, -g]])
    exact = delayed(plant.given, 0)
    close(at(*map(nearest_floats, exact.system), exact.delays, x), value(plant, x))
    plant = diagram.plant([y], [(y, True), (y, False)], [y])
    close(value(plant, x), [[0, g], [1, 0], [-1, 0]])
    with pytest.raises(TypeError, match="delay"):
        exactly(Channels(plant.given, [0], [0]))


def test_delays_pass_through_weighted_plants():
    G, w = (whole(x) for x in (G1 * cb.delay(2), cb.tf([1, 2], [1, 3])))
    x = X[1]
    g, v = value(G, x).item(), value(w, x).item()
    for weighted, expected in (
        (MixedSensitivity(G.given, w.given, None, w.given), [[v, -v * g], [0, v * g], [1, -g]]),
        (
            LoopShaping(G.given, w.given, w.given),
            [[1, -v * g * v, -v * g], [0, 0, 1 / v], [1 / v, -g * v, -g]],
        ),
    ):
        exact = delayed(weighted, 0)
        close(at(*map(nearest_floats, exact.system), exact.delays, x), expected)


@pytest.mark.parametrize("order", [1, 2, 7, 30])
def test_the_approximation_is_pades(order):
    with mpmath.workdps(120):
        num, den = mpmath.pade(
            [mpmath.mpf(-3) ** k / mpmath.factorial(k) for k in range(2 * order + 1)], order, order
        )
        points = np.r_[X, 25j, 1e3j, 0.2 + 1j]
        expected = [
            complex(mpmath.polyval(num[::-1], x) / mpmath.polyval(den[::-1], x))
            for x in map(mpmath.mpc, points)
        ]
    close(all_pass(3, order, 0).at(points).ravel(), expected, 1e-11)


@pytest.mark.parametrize(("dt", "order"), [(0, 3), (0.1, 3), (0.1, 30)])
def test_the_errors_restore_the_true_delays(dt, order):
    G = cb.tf([1, 0.5], [1, 0.3], dt)
    diagram = Diagram.of(cb.feedback(G * cb.delay(0.2) * cb.delay(400), 0.5))
    system, delays, _ = diagram.plant(diagram.inputs, [(diagram.outputs[0], False)], [])
    points = np.r_[np.exp(X), -1] if dt else X
    M = approximated(system, delays, order, errors=True).at(points)
    E = delay_errors([d for d in delays if d], order, dt, points)[:, :, None] * np.eye(2)
    closed = M[:, 2:, 2:] + M[:, 2:, :2] @ E @ np.linalg.solve(
        np.eye(2) - M[:, :2, :2] @ E, M[:, :2, 2:]
    )
    close(closed.ravel(), diagram.model(points), 1e-8)
    if dt:
        assert abs(np.linalg.eigvals(all_pass(4000, order, dt).A)).max() < 1
        assert abs(delay_errors([4000], order, dt, np.exp([1e-4j]))) < 1e-7


def samples_of(model, count):
    """The impulse response of a stable sampled model, from its values on the unit circle."""
    return np.fft.ifft(model(np.exp(2j * np.pi * np.arange(256) / 256), squeeze=False)).real[
        ..., :count
    ]


@quick
@given(seeds, st.sampled_from([1e-4, 1.0, 600.0]))
def test_discretization_is_the_held_continuous_system(seed, dt):
    rng = np.random.default_rng(seed)

    def stable(p, m):
        G = random_system(rng, p, m)
        A = G.A - (np.linalg.eigvals(G.A).real.max() + 0.5) * np.eye(G.nstates)
        return control.ss(A / dt, G.B / dt, G.C, G.D)

    first, second, fine = stable(2, 1), stable(1, 2), 8
    before, between, after = rng.integers(0, 20), rng.integers(0, 20, 2), rng.integers(0, 20)
    step = dt / fine
    model = cb.ss(second, delay=step * between) * cb.ss(first, delay=step * before)
    model = (cb.delay(step * after) * model).discretize(dt)
    expected = np.zeros(16 * fine)
    for k in range(2):  # each path is a delay-free system, whose input is held for a period
        path = control.c2d(second[0, k] * first[k, 0], step)
        pulse = np.roll(np.arange(len(expected)) < fine, before + between[k] + after)
        expected += control.forced_response(path, None, 1.0 * pulse).outputs
    close(samples_of(model, 16).ravel(), expected[::fine], 1e-8)
    assert f": {first.nstates + second.nstates} states" in repr(model)


def test_models_go_wherever_a_system_does():
    s, z = cb.tf("s"), control.tf("s")
    designs = [
        cb.mixsyn(200 / (10 * x + 1) / (0.05 * x + 1) ** 2, (x / 1.5 + 10) / x, 1, (x + 1) / 100)
        for x in (s, z)
    ]
    assert designs[0].value == pytest.approx(designs[1].value, rel=2e-2)
    G, K = cb.tf(1, [1, -1], inputs="u", outputs="y") * 2, -3 - 1 / s
    assert cb.verify(G, K).stable and not cb.verify(G, K / 10).stable
    assert cb.stabilize(G, order=1, initial=K).controller.input_labels == ["y"]
    assert cb.ncfsyn(G, (s + 2) / s).value == pytest.approx(
        cb.ncfsyn(2 / (z - 1), (z + 2) / z).value
    )


def test_an_improper_model_is_a_limit():
    s = cb.tf("s")
    loop = cb.feedback(1 / s * cb.Tunable("C", cb.P(2)), inputs="r", outputs="y")
    design = cb.tune(loop, cb.goals.Gain("r", "y", (0.1 * s + 1) ** 2 / 3))
    assert design.value == pytest.approx(3)


def test_an_improper_factor_that_cancels_an_unstable_pole_warns(recwarn):
    G = cb.tf(1, [1, 0, -1])
    G * cb.tf([1, 1], 1)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="unstable pole at s = 1"):
        G * cb.tf([1, -1], 1)
    with pytest.warns(RuntimeWarning, match="unstable pole at s = 0"):
        cb.tf([1, 0], [1, 3, 3, 1]) * cb.tf([1, 2, 3], [1, 0])
