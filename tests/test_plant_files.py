import io
import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse
from scipy.io import savemat
from scipy.io.matlab import MatlabObject
from systems import BLOCKS, random_plant, seeds

import ctrlbmi as cb

DATA = Path(__file__).parent / "data"
PLANT = cb.examples.mass_spring_damper()
NAMED = {name: getattr(PLANT, name) for name in BLOCKS}
JOINED = {name: getattr(PLANT.to_system(), name) for name in "ABCD"}
COMPLEIB = {
    "B" if k == "B2" else "C" if k == "C2" else k: v for k, v in NAMED.items() if k != "D22"
}


def assert_same(plant, expected=PLANT):
    for name in BLOCKS:
        assert np.array_equal(getattr(plant, name), getattr(expected, name)), name
    assert plant.dt == expected.dt


def write(path, contents):
    if path.endswith(".json"):
        Path(path).write_text(json.dumps(contents, default=np.ndarray.tolist))
    elif path.endswith(".npz"):
        np.savez(path, **contents)
    elif path.endswith(".mat"):
        savemat(path, contents)
    else:
        folder(path, {name: as_text(value) for name, value in contents.items()})
    return path


def as_text(matrix, between=",", decimal=".", newline="\n"):
    rows = (
        between.join(repr(float(v)).removesuffix(".0").replace(".", decimal) for v in row)
        for row in np.atleast_2d(matrix)
    )
    return newline.join(rows) + newline


def folder(path, texts, encoding="utf-8"):
    Path(path).mkdir(exist_ok=True)
    for name, text in texts.items():
        Path(path, f"{name}.csv").write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("path", ["p.json", "p.npz", "p.mat", "p"])
@pytest.mark.parametrize(
    "contents",
    [
        NAMED,
        COMPLEIB,
        JOINED | {"nmeas": 1, "NCON": 1, "Ts": 0},
        NAMED | JOINED,
        {k.lower(): v for k, v in NAMED.items()},
        NAMED | {"D11": 0, "D21": np.zeros(0)},
    ],
    ids=["blocks", "compleib", "joined", "both", "lower case", "zero and empty"],
)
def test_every_naming_in_every_container(path, contents):
    assert_same(cb.load(write(path, contents)))


@pytest.mark.parametrize("name", ["octave_v4.mat", "octave_v7_struct.mat"])
def test_files_written_by_octave(name):
    assert_same(cb.load(DATA / name))


def test_the_split_as_arguments_and_a_struct():
    assert_same(
        cb.load(write("p.mat", {"sys": JOINED | {"A": sparse.csc_array(PLANT.A)}, "k": 8}), 1, 1)
    )
    assert cb.load("p.mat").D11.size == 0


@pytest.mark.parametrize(
    ("fields", "dt"),
    [({"Ts": -1}, True), ({"dt": True}, True), ({"TS": 0.1}, 0.1), ({"dt": None}, 0)],
)
@pytest.mark.filterwarnings("ignore:.*looks continuous")
def test_sampling_periods(fields, dt):
    assert repr(cb.load(write("p.json", NAMED | fields)).dt) == repr(dt)


@pytest.mark.filterwarnings("ignore:.*looks sampled")
@given(seeds, st.lists(st.integers(1, 3), min_size=5, max_size=5))
def test_what_jsonencode_flattens(seed, sizes):
    plant = random_plant(np.random.default_rng(seed), *sizes, zero=())
    assert_same(
        cb.load(write("p.json", {name: getattr(plant, name).squeeze() for name in BLOCKS})), plant
    )


def test_version_7_3():
    with h5py.File("p.mat", "w", userblock_size=512) as file:
        group = file.create_group("plant")
        for name in ("B1", "B2", "C1", "C2", "D12"):
            group[name] = NAMED[name].T
        A, stored = sparse.csc_array(PLANT.A), group.create_group("A")
        stored.attrs["MATLAB_sparse"] = 2
        stored["data"], stored["ir"], stored["jc"] = (
            A.data,
            A.indices.astype("u8"),
            A.indptr.astype("u8"),
        )
        group.create_dataset("D11", data=[0, 0]).attrs["MATLAB_empty"] = 1
    with open("p.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_same(cb.load("p.mat"))


def numbered(matrix, corner, heading, label):
    rows = [f"{label(i)}{as_text(row)}" for i, row in enumerate(matrix)]
    return corner + ",".join(map(heading, range(matrix.shape[1]))) + "\n" + "".join(rows)


STYLES = {
    "crlf": lambda M: as_text(M, newline="\r\n"),
    "semicolons and decimal commas": lambda M: as_text(M, ";", ","),
    "tabs and decimal commas": lambda M: as_text(M, "\t", ","),
    "spaces": lambda M: as_text(M, "   "),
    "blank rows": lambda M: "\n" + as_text(M, newline="\n,\n"),
    "trailing delimiters": lambda M: as_text(M, newline=",\n"),
    "title": lambda M: "Matrix of model 2 (2024)\n\n" + as_text(M),
    "comment": lambda M: "% 2 by 2\n# note\n" + as_text(M),
    "excel's hint": lambda M: "sep=;\n" + as_text(M, ";"),
    "header": lambda M: numbered(M, "", "x{}".format, lambda _: ""),
    "labels": lambda M: numbered(M, "name,", "x{}".format, "row{},".format),
    "pandas": lambda M: numbered(M, ",", str, "{},".format),
    "pandas without an index": lambda M: numbered(M, "", str, lambda _: ""),
    "matlab": lambda M: "M = [" + as_text(M, " ", newline="; ") + "];",
    "true minus": lambda M: as_text(M).replace("-", "\u2212"),
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_the_ways_in_which_people_save_text(style, encoding):
    assert_same(
        cb.load(folder("p", {name: STYLES[style](M) for name, M in NAMED.items()}, encoding))
    )


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"A": "0,1\n-2,O.25"}, "A.csv, line 2: 'O.25' is not"),
        ({"C1": "1.O,0\n0,0"}, "C1.csv, line 1: '1.O' is not"),
        ({"C1": "about 1,0\n0,0"}, "C1.csv, line 1: 'about 1' is not"),
        ({"B1": "~0\n0\n1"}, "B1.csv, line 1: '~0' is not"),
        ({"B1": "about 0.5\n0\n1"}, "B1.csv, line 1: 'about' is not"),
        ({"B1": "NaN\n0\n1"}, "B1.csv, line 1: 'NaN' is not"),
        ({"C1": "#DIV/0!,1\n0,0"}, "'#DIV/0!' is not"),
        ({"A": "0,1\n,1"}, "line 2: a cell is empty"),
        ({"A": "0.5,1\n2,3,4"}, "line 2 has 3 numbers, but line 1 has 2"),
        ({"A": "0.5;1\n2,5;3"}, "one decimal mark"),
        ({"A": '"1,250",1\n2,3'}, "thousands separator"),
        ({"A": "0,1\n2,3\n4,5"}, "A must be square"),
    ],
)
def test_text_that_cannot_be_trusted(texts, message):
    with pytest.raises(cb.InputError, match=message):
        cb.load(folder("p", {name: as_text(M) for name, M in NAMED.items()} | texts))


def test_commas_that_fit_both_ways_are_an_error():
    with pytest.raises(
        cb.InputError, match="in B1, a comma may separate two numbers or be a decimal mark"
    ):
        cb.load(folder("p", {"A": "-1", "B1": "1,5", "B2": "1", "C1": "1", "C2": "1"}))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"B": 1}, "no matrix named A"),
        ({"A": 1, "C": 1}, "no B or B2"),
        ({"one": NAMED, "two": NAMED}, "several systems, in one, two"),
        (NAMED | {"dt": 0.1, "Ts": 0.2}, "dt and Ts differ"),
        (NAMED | {"nmeas": 2}, "nmeas is 2"),
        (NAMED | {"B": [[1], [1]]}, "unclear which is meant"),
        (JOINED | {"C": [[1, 2, 3]]}, "C has 3 columns"),
        (JOINED | {"B": [[1], [2], [3]]}, "B has 3 rows"),
        (JOINED | {"Ts": [[1], [1, 2]]}, "Ts has rows of different lengths"),
        (JOINED | {"A": [[10**400, 0], [0, 1]]}, "infinite"),
        (NAMED | {"A": [[0, None], [1, 1]]}, "A has NaN"),
        (NAMED | {"A": "__import__('os')"}, "A must hold real numbers"),
        ([1, 2], "one JSON object"),
    ],
)
def test_contents_that_are_no_plant(contents, message):
    with pytest.raises(cb.InputError, match=f"p.json: .*{message}"):
        cb.load(write("p.json", contents))


def test_an_unknown_object_gets_the_line_that_exports_it():
    savemat("p.mat", {"sys": MatlabObject(np.array([(1.0,)], [("a", object)]), "ss")})
    with pytest.raises(cb.InputError, match=r"\[A, B, C, D\] = ssdata\(sys\)"):
        cb.load("p.mat")


def test_nothing_is_unpickled():
    np.savez("p.npz", **NAMED | {"A": np.array([{}], object)})
    with pytest.raises(cb.InputError, match="never loaded"):
        cb.load("p.npz")


def test_huge_declared_matrices_are_refused():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile("p.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    huge = sparse.csc_array((10**6, 10**6))
    for path in (
        "p.npz",
        write("p.mat", NAMED | {"A": huge}),
        write("q.mat", {"plant": NAMED | {"A": huge}}),
    ):
        with pytest.raises(cb.InputError, match="A is 1000000 x 1000000, too large"):
            cb.load(path)


@pytest.mark.parametrize("path", ["p.json", "p.npz", "p.mat"])
def test_damaged_and_missing_files(path):
    with pytest.raises(cb.InputError, match="no such file"):
        cb.load(path)
    data = Path(write(path, NAMED)).read_bytes()
    for length in (0, 7, 140, len(data) - 5):
        Path(path).write_bytes(data[:length])
        with pytest.raises(cb.InputError, match=path):
            cb.load(path)
