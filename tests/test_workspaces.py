"""Finding the plant among other variables, and what they say about it."""

import json
import sys
import tracemalloc
import warnings
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.io import savemat
from scipy.linalg import block_diag, expm
from systems import seeds

import ctrlbmi as cb
from ctrlbmi.files.plants import load_controller
from ctrlbmi.models.plant import as_given
from ctrlbmi.proofs.given import exactly, is_rounded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHARED = Path(__file__).parents[2] / "shared"
A, B, C = np.array([[0, 1], [-2, -0.3]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
PLAIN = {"A": A, "B": B, "C": C, "D": 0.0}
Ad = expm(0.1 * A)
Bd = np.linalg.solve(A, (Ad - np.eye(2)) @ B)
SAMPLED = PLAIN | {"A": Ad, "B": Bd}
S = 0.4 + 1.3j


def saved(contents, path="p.mat"):
    savemat(path, contents, do_compression=True)
    return path


def at(plant, s=S):
    return np.atleast_2d(np.squeeze(plant.to_system()(s)))


def response(A=A, B=B, C=C, E=None, s=S):
    return C @ np.linalg.solve(s * (np.eye(len(A)) if E is None else E) - A, B)


@pytest.mark.parametrize(
    "extra",
    [
        {"e": np.linalg.eigvals(A)[:, None]},
        {"ts": np.arange(11.0)},
        {"b1": 0.5, "b2": 0.2, "c1": 3, "d11": 4},
        {"params": {"a": 1.2, "b": 1.6, "m": 1500}, "a": 1, "b": 2, "c": 3},
        {"h": 0.4, "T": 100, "Q": 1e-3 * np.eye(2), "K": [[1, 2]], "E": np.eye(2)},
        {"InputDelay": "none", "E": "err", "C1": "red"},
        {"inputs": np.ones((3, 3)), "copy": PLAIN},
        {"log": {"t": np.zeros(6000), "d": np.zeros(6000)}, "d": np.zeros((1, 6000))},
    ],
)
def test_unrelated_variables_are_silent(extra):
    plant = cb.load(saved(PLAIN | extra))
    assert (plant.dt, plant.D11.size) == (0, 0)
    assert np.allclose(at(plant), response())


@pytest.mark.parametrize(
    ("contents", "named", "dt"),
    [
        (PLAIN | {"Ad": Ad, "Bd": Bd, "Ts": 0.1}, "Ad", 0),
        (PLAIN | {"F": np.eye(2) + 0.01 * A, "dt": 0.01}, "F is A sampled", 0),
        (SAMPLED | {"Ac": A, "Bc": B, "Ts": 0.1}, "Ac", 0.1),
        (PLAIN | {"A_d": Ad, "Ts": 0.5}, "A_d as A sampled", 0),
        (PLAIN | {"A": A + 2 * np.eye(2), "Ts": 0.1, "g": 9.81}, "because of Ts", 0.1),
        (PLAIN | {"ts": 4}, "looks continuous", 0),
        (PLAIN | {"dt": 0.001, "mass": 2}, "looks continuous", 0),
        (PLAIN | {"Ts": 0.1}, "looks continuous", 0.1),
        (PLAIN | {"sample_time": 0.1}, "sample_time", 0),
        (PLAIN | {"discrete": True}, "discrete", True),
        (SAMPLED | {"h": 0.1, "T": 20}, "because of h", 0.1),
        (SAMPLED | {"fs": 10}, "because of fs", 0.1),
        (SAMPLED, "looks sampled", 0),
        ({"A": A, "B": B, "C": C, "d": 0.3}, "d was passed over", 0),
        (PLAIN | {"E": B}, "E was passed over", 0),
        (PLAIN | {"M": np.diag([1, 5])}, "M was passed over", 0),
        (PLAIN | {"dead_time": 0.5}, "dead_time may be a delay", 0),
        (PLAIN | {"B1": 0.5}, "B1 was passed over", 0),
        (PLAIN | {"C1": [[0, 1]], "C2": [[1, 1]]}, "C1, C2 were passed over", 0),
        (PLAIN | {"A1": 2 * A, "B1": B, "C1": C}, "name='A1'", 0),
        (PLAIN | {"nmeas": 3, "ncon": 2, "g": 9.81}, "nmeas is 3", 0),
        (PLAIN | {"Ts": -5.0}, "Ts is not a period", 0),
        (PLAIN | {"E_matrix": np.diag([1, 5])}, "E_matrix was passed over", 0),
        (PLAIN | {"tau_d": 0.5}, "tau_d may be a delay", 0),
        (PLAIN | {"delay": {"input": 0.5}}, "delay may be a delay", 0),
        (PLAIN | {"Ad": 0.3 * A, "h": 0.5}, "delayed state", 0),
        (SAMPLED | {"dt": 0.001, "h": 0.1}, "h passed over", 0.001),
    ],
)
def test_what_is_passed_over_is_named(contents, named, dt):
    with pytest.warns(UserWarning) as caught:
        plant = cb.load(saved(contents))
    assert named in " ".join(str(each.message) for each in caught)
    assert {each.filename for each in caught} == {__file__}
    assert repr(plant.dt) == repr(dt)
    assert np.allclose(at(plant), response(contents["A"], contents["B"]))


def test_name_and_dt_settle_it():
    warnings.filterwarnings("ignore", ".*Ad is A sampled")
    saved(PLAIN | {"Ad": Ad, "Bd": Bd, "Ts": 0.1})
    for options, own, dt in [
        ({"name": "A"}, A, 0),
        ({"name": "Ad"}, Ad, 0.1),
        ({"dt": 0}, A, 0),
        ({"dt": 0.1}, Ad, 0.1),
        ({"name": "A", "dt": 2}, A, 2),
    ]:
        plant = cb.load("p.mat", **options)
        assert np.array_equal(plant.A, own) and np.array_equal(plant.C2, C) and plant.dt == dt
    with pytest.raises(cb.InputError, match="no model named 'G'; it holds A, Ad"):
        cb.load("p.mat", name="G")
    saved({"models": {"roll": PLAIN, "pitch": PLAIN | {"A": 2 * A}}})
    with pytest.raises(cb.InputError, match=r"name='models.roll' \(--name models.roll\)"):
        cb.load("p.mat")
    assert np.array_equal(cb.load("p.mat", name="models.pitch").A, 2 * A)


def test_other_layouts():
    assert np.array_equal(cb.load(saved({"A": A, "B": B})).C2, np.eye(2))
    assert cb.load(saved({"A": A, "b": B, "c": C, "d": 2})).D22 == 2
    assert cb.load(saved({"Phi": Ad, "Gamma": Bd, "C": C, "Ts": 0.1})).dt == 0.1
    assert cb.load(saved(SAMPLED | {"SampleTime": 0.1})).dt == 0.1
    assert cb.load(saved({"A": A, "Bw": B, "Bu": B, "Cz": C, "Cy": C, "Dyw": 3})).D21 == 3
    assert np.allclose(at(cb.load(saved({"num": [1], "den": [1, 0.3, 2]}))), response())


def test_delays_are_true_delays():
    plant = cb.load(saved(PLAIN | {"InputDelay": 0.5, "output_delay": 0.25}))
    assert np.allclose(at(plant, 40j), response(s=40j) * np.exp(-30j), rtol=1e-12, atol=0)
    plant = cb.load(saved(SAMPLED | {"InputDelay": 3, "Ts": 0.1}))
    assert np.allclose(at(plant), response(Ad, Bd) / S**3)


@pytest.mark.parametrize("compressed", [False, True])
def test_large_unrelated_variables_stay_on_disk(compressed):
    log = np.zeros((2, 10**6))
    savemat("p.mat", {"d": log, "s": {"log": log} | PLAIN}, do_compression=compressed)
    cb.load(saved(PLAIN, "first.mat"))
    tracemalloc.start()
    plant = cb.load("p.mat")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(plant.A, A) and peak < log.nbytes / 3


def test_the_controller_in_a_file_with_its_plant():
    with pytest.warns(UserWarning, match="K was read"):
        K, has_period = load_controller(saved(PLAIN | {"K": 5, "Ts": 0}))
    assert (K.order, K.D, has_period) == (0, 5, False)
    assert load_controller("p.mat", name="A")[0].order == 2
    with pytest.raises(cb.InputError, match="several systems"):
        load_controller(saved(PLAIN | {"K": [[1, 2]]}))
    assert load_controller(saved({"A": A, "B": B, "K": [[1, 2]]}))[0].D.shape == (1, 2)
    with pytest.raises(cb.InputError, match="has a delay"):
        load_controller(saved(PLAIN | {"InputDelay": 1}))


def test_an_invertible_E_is_exact_and_survives_saving():
    plant = cb.load(saved({"A": -1, "B": 1, "C": 1, "E": 3}))
    assert exactly(as_given(plant)).A[0, 0] * 3 == -1
    # The loop's pole is at exactly zero; with a rounded 1 / 3 and 5 / 3 it would not be.
    plant = cb.load(saved({"A": -5, "B": 1, "C": 1, "E": 3}))
    assert not cb.verify(plant, 5).stable
    blocks = {"A": A, "B1": B, "B2": B, "C1": C, "C2": C, "D12": 1, "D21": 1, "E": np.diag([3, 7])}
    design = cb.h2syn(cb.load(saved(blocks)))
    design.save("K.json")
    assert cb.load_design("K.json").value == pytest.approx(design.value, rel=1e-9)
    assert "fraction" in Path("K.json").read_text() and design.proof == "exact"


@given(seeds, st.integers(0, 3), st.integers(1, 3), st.booleans(), st.booleans())
def test_a_singular_E(seed, order, index, is_whole, is_proper):
    warnings.filterwarnings("ignore", ".*(eliminated in floating point|looks sampled)")
    rng = np.random.default_rng(seed)
    n = order + index + 1
    E = block_diag(np.eye(order + 1), np.eye(index, k=1))
    F = block_diag(rng.integers(-4, 4, (order + 1, order + 1)), np.eye(index))
    G, H = rng.integers(1, 4, (n, 2)), rng.integers(1, 4, (2, n))
    if is_proper := is_proper or index == 1:
        G[order + 2 :] = 0
    if is_whole:
        P, Q = (np.eye(n) + np.tril(rng.integers(-2, 3, (n, n)), -1) for _ in range(2))
    else:
        P, Q = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    saved({"E": P @ E @ Q.T, "A": P @ F @ Q.T, "B": P @ G, "C": H @ Q.T})
    if not is_proper:
        with pytest.raises(cb.InputError, match="improper"):
            cb.load("p.mat")
        return
    plant = cb.load("p.mat")
    assert plant.nstates == order + 1 and not (is_whole and is_rounded(as_given(plant)))
    assert np.allclose(at(plant), response(F, G, H, E))


def test_other_descriptor_systems():
    with pytest.raises(cb.InputError, match="singular for every s"):
        cb.load(saved(PLAIN | {"A": np.diag([-1, 0]), "E": np.diag([1, 0])}))
    n = 45
    E, F, G = 3 * np.eye(n) + np.eye(n, k=1), np.eye(n, k=-1) - 2 * np.eye(n), np.ones((n, 1))
    with pytest.warns(UserWarning, match="eliminated in floating point"):
        plant = cb.load(saved({"E": E, "A": F, "B": G, "C": G.T}))
    assert np.allclose(at(plant), response(F, G, G.T, E)) and is_rounded(as_given(plant))


def cells(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        entry = rows[i][j]
        array[i, j] = np.array([entry]) if isinstance(entry, str) else np.atleast_2d(entry) * 1.0
    return array


def lti(kind, shape, Ts=0, delays=None, own=None, **data):
    """An object with the properties that MATLAB saves."""
    from matio.utils.matclass import MatlabOpaque

    def numbers(fields):
        return {
            k: v if getattr(v, "dtype", 0) == "O" else np.atleast_2d(v) * 1.0
            for k, v in fields.items()
        }

    delay = numbers(
        {"Input": np.zeros((shape[1], 1)), "Output": np.zeros((shape[0], 1))} | (delays or {})
    )
    inner = MatlabOpaque(numbers(data | {"Ts": Ts}) | {"Delay": delay}, f"ltipack.{kind}data")
    return MatlabOpaque(numbers({"IOSize_": shape}) | {"Data_": inner} | (own or {}), kind)


@pytest.fixture(params=["v7", "v7.3"])
def with_objects(request):
    matio = pytest.importorskip("matio")

    def save(contents):
        arrays = {k: np.atleast_2d(v) if isinstance(v, float) else v for k, v in contents.items()}
        matio.save_to_mat("p.mat", arrays, version=request.param)
        return "p.mat"

    return save


def test_ss_objects(with_objects):
    names = {"InputName_": cells(["motor.force"]), "OutputName_": cells([""])}
    G = lti("ss", (1, 1), 0, {"Input": 0.5}, names, a=A, b=B, c=C, d=0, e=np.diag([1, 5]))
    plant = cb.load(with_objects({"results": {"G": G}}))
    assert np.allclose(at(plant), response(E=np.diag([1, 5])) * np.exp(-0.5 * S))
    assert (plant.inputs, plant.outputs) == (("motor.force",), ("y[0]",))
    loop = lti("ss", (1, 1), 0, {"Internal": 2}, a=-1, b=[1, -3], c=[[1], [1]], d=np.zeros((2, 2)))
    assert np.allclose(at(cb.load(with_objects({"T": loop}))), 1 / (S + 1 + 3 * np.exp(-2 * S)))


def test_tf_and_zpk_objects_keep_their_numbers(with_objects):
    num, den = cells([[0, 1], [0, 0, 2]]), cells([[3, 1], [1, 0.1, 7]])
    plant = cb.load(with_objects({"G": lti("tf", (1, 2), 0, {"IO": [1, 3]}, num=num, den=den)}))
    expected = [np.exp(-S) / (3 * S + 1), 2 * np.exp(-3 * S) / (S**2 + 0.1 * S + 7)]
    assert np.allclose(at(plant), expected)
    plant = cb.load(with_objects({"G": lti("tf", (1, 2), -1, num=num, den=den)}), dt=0.5)
    assert plant.dt == 0.5 and as_given(plant).den == [[[3, 1], [1, 0.1, 7]]]
    poles = [1, 0.9999, 0.9 + 0.1j, 0.9 - 0.1j]
    G = lti("zpk", (1, 1), 0.01, z=cells([[0.3]]), p=cells([poles]), k=2)
    plant = cb.load(with_objects({"G": G}))
    assert plant.dt == 0.01 and exactly(as_given(plant)).A.charpoly()(1) == 0
    assert np.allclose(at(plant), control.zpk([0.3], poles, 2, 0.01)(S))
    with pytest.raises(cb.InputError, match="improper"):
        cb.load(with_objects({"G": lti("tf", (1, 1), num=cells([[1, 0]]), den=cells([[0, 1]]))}))


def test_objects_beside_matrices(with_objects):
    G, Gd = lti("ss", (1, 1), a=A, b=B, c=C, d=0), lti("ss", (1, 1), 0.1, a=Ad, b=Bd, c=C, d=0)
    H = lti("tf", (1, 1), num=cells([[0, 0, 1]]), den=cells([[1, 0.3, 2]]))
    assert np.array_equal(cb.load(with_objects({"H": H, "sys": G})).A, A)
    assert cb.load(with_objects(SAMPLED | {"sysd": Gd})).dt == 0.1
    with pytest.warns(UserWarning, match="sysd"):
        assert cb.load(with_objects(PLAIN | {"sysd": Gd, "Ts": 0.1})).dt == 0
    with pytest.raises(cb.InputError, match=r"sys \(continuous\), sysd \(discrete"):
        cb.load(with_objects({"sys": G, "sysd": Gd}))
    assert np.array_equal(cb.load("p.mat", dt=0.1).A, Ad)
    with pytest.raises(cb.InputError, match="does not sample"):
        cb.load("p.mat", name="sys", dt=0.1)


def test_the_extra_is_named(with_objects, monkeypatch):
    with_objects({"sys": lti("ss", (1, 1), a=A, b=B, c=C, d=0)})
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(cb.InputError, match=r"ctrlbmi\[matlab\]"):
        cb.load("p.mat")


def test_sizes_are_refused_from_shapes():
    Path("p.json").write_text(json.dumps({"A": -1, "B": [[1] * 30000], "C": [[1]] * 30000}))
    with pytest.raises(cb.InputError, match="B is 1 x 30000, too large"):
        cb.load("p.json")
    Path("p.json").write_text('{"a":' * 900 + "1" + "}" * 900)
    with pytest.raises(cb.InputError, match="nested too deeply"):
        cb.load("p.json")
    row, column = np.ones((1, 5000)), np.ones((5000, 1))
    with pytest.raises(cb.InputError, match="100 million entries"):
        cb.load(saved({"A": -1, "B1": row, "B2": row, "C1": column, "C2": column}))


@pytest.mark.skipif(not (SHARED / "plant_files").is_dir(), reason="needs other people's files")
@pytest.mark.parametrize(
    ("file", "name", "pole", "dt"),
    [
        ("simulink_linearization", None, -1100.08, 0),
        ("two_objects", "sys", -0.8952, 0),
        ("two_objects", "plant", np.exp(-0.8952 / 2), 0.5),
        ("tf_object", None, 1, 0),
        ("dslin", None, -0.0846 + 10.954j, 0),
        ("only_a_and_b", None, -16.292, 0),
        ("continuous_and_sampled", None, -0.75 + 0.6164j, 0),
    ],
)
def test_files_that_others_saved(file, name, pole, dt):
    pytest.importorskip("matio")
    warnings.filterwarnings("ignore", ".*(is continuous|models|signal groups)")
    plant = cb.load(SHARED / "plant_files" / f"{file}.mat", name=name)
    assert plant.dt == dt and np.isclose(np.linalg.eigvals(plant.A), pole, rtol=2e-4).any()


@pytest.mark.parametrize(
    "contents",
    [
        PLAIN | {"Ad": Ad, "Bd": Bd, "Cd": 2 * C, "Dd": 0.25, "h": 0.1, "dt": 0.001},
        {"Ad": Ad, "Bd": Bd, "Cd": 2 * C, "Dd": 0.25, "Ts_d": 0.1, "dt": 0.001},
        PLAIN | {"Phi": Ad, "Gamma": Bd, "Cd": 2 * C, "Dd": 0.25, "Ts": 0.1},
    ],
)
def test_a_sampled_set_keeps_its_own_period_and_outputs(contents):
    warnings.filterwarnings("ignore", ".*and dt passed over")
    plant = cb.load(saved(contents), name="Phi" if "Phi" in contents else "Ad")
    assert plant.dt == 0.1 and np.allclose(at(plant), response(Ad, Bd, 2 * C) + 0.25)


@pytest.mark.parametrize(
    ("contents", "named"),
    [
        ({"A": -1.0, "B": 1.0, "C": 1.0, "E": 2e11}, "as a modulus"),
        ({"rail_A": A, "rail_B": B, "rail_C": C, "rail_M": np.diag([1, 5])}, "rail_M"),
        ({"model": PLAIN, "E": np.diag([1, 5])}, "E was passed over"),
        ({"Ap": A, "Bp": B, "Cp": C, "D": 0.25}, "D was passed over"),
        ({"Ad": np.diag([0.3, -0.2]), "Bd": B, "Cd": C}, "named as if sampled"),
    ],
)
def test_what_is_passed_over_beside_other_layouts_is_named(contents, named):
    with pytest.warns(UserWarning, match=named):
        assert abs(cb.load(saved(contents)).A).max() > 0.1


def test_a_large_ladder_with_massless_nodes():
    n = 101
    F, G = np.eye(n, k=1) + np.eye(n, k=-1) - 2.5 * np.eye(n), np.ones((n, 1))
    E = np.diag(np.r_[np.logspace(-12, 0, n - 3), 0, 0, 0])
    with pytest.warns(UserWarning, match="floating point"):
        plant = cb.load(saved({"A": F, "B": G, "C": G.T, "E": E}))
    assert plant.nstates == 98 and np.allclose(at(plant), response(F, G, G.T, E))
