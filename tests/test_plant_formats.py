"""Octave's text, Dymola's linearizations, Matrix Market, .npy and workbooks."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

import ctrlbmi as cb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A, B, C = np.array([[0, 1], [-2, -0.3]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])


def assert_read(path, A=A, B=B, C=C):
    plant = cb.load(path)
    assert all(map(np.array_equal, (plant.A, plant.B2, plant.C2), (A, B, C)))
    return plant


def octave(name, kind, body="", **keywords):
    header = "".join(f"# {key}: {value}\n" for key, value in keywords.items())
    return f"# name: {name}\n# type: {kind}\n{header}{body}\n\n\n"


def matrix(name, M):
    rows = "\n".join(" " + " ".join(f"{x:.17g}" for x in row) for row in M)
    return octave(name, "matrix", rows, rows=len(M), columns=M.shape[1])


def cell(name, *entries):
    return octave(name, "cell", "".join(entries), rows=len(entries), columns=1)


def one(name, value):
    return cell(name, matrix("<cell-element>", np.atleast_2d(value)))


WORD = octave("<cell-element>", "sq_string", "# length: 5\nforce", elements=1)
FIELDS = matrix("A", A) + matrix("B", B) + matrix("C", C)
LTI = octave(
    "<cell-element>",
    "class",
    one("tsam", 0) + cell("inname", cell("<cell-element>", WORD)),
    classname="lti",
    length=2,
)
OCTAVE = {
    "plain": FIELDS + cell("inputs", WORD) + octave("D", "scalar", "0"),
    "other kinds": matrix("A", A)
    + octave("t", "double_range", "# base, limit, increment\n0 10 0.01")
    + octave("f", "function handle", "@<anonymous>\n@(x) A * x\n# length: 1\n" + matrix("A", 2 * A))
    + octave("e", "complex matrix", " (-0.15,1.4)\n (-0.15,-1.4)", rows=2, columns=1)
    + octave("E", "diagonal matrix", "1\n1", rows=2, columns=2)
    + octave("B", "sparse matrix", "2 1 1", nnz=1, rows=2, columns=1)
    + octave("C", "global int32 matrix", " 1 2\n  1\n  0", ndims=2),
    "struct": octave("sys", "scalar struct", " 1 1\n# length: 3\n" + FIELDS, ndims=2),
    "object": octave(
        "G",
        "class",
        one("a", A) + one("b", B) + one("c", C) + one("d", 0) + cell("lti", LTI),
        classname="ss",
        length=5,
    ),
}


@pytest.mark.parametrize("kind", OCTAVE)
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_octave_text(kind, encoding, newline):
    Path("p.mat").write_text(
        "# Created by Octave 7.3.0\n" + OCTAVE[kind], encoding, newline=newline
    )
    assert assert_read("p.mat").inputs == ("force" if kind in ("plain", "object") else "u[0]",)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [(" 0 1\n", " 0\n", "A has 3 numbers"), ("-2 ", "-2,5 ", "in A, '-2,5' is not a number")],
)
def test_spoilt_octave_text(old, new, message):
    Path("p.txt").write_text(FIELDS.replace(old, new))
    with pytest.raises(cb.InputError, match=message):
        cb.load("p.txt")


@pytest.mark.parametrize("transposed", [False, True])
def test_dymola(transposed):
    def text(*words):
        characters = np.array([list(word.ljust(14)) for word in words])
        return np.array(["".join(row) for row in (characters.T if transposed else characters)])

    whole = np.block([[A, B], [C, np.zeros((1, 1))]])
    kind = text("AlinearSystem", "1.0", "", "binTrans" if transposed else "binNormal")
    names = text("mass.s", "mass.v", "f", "sensor.s")
    contents = {"Aclass": kind, "nx": 2, "xuyName": names, "ABCD": whole.T if transposed else whole}
    savemat("dslin.mat", contents, format="4")
    plant = assert_read("dslin.mat")
    assert plant.states + plant.inputs + plant.outputs == ("mass.s", "mass.v", "f", "sensor.s")


@pytest.mark.parametrize("own", [A, A + A.T, A - A.T - np.diag([0, 0.0])])
@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
def test_a_mixed_folder(own, form):
    Path("p").mkdir()
    mmwrite("p/A.mtx", form(own))
    np.save("p/B.npy", B)
    for name, text in {"C.csv": "1,0", "notes.txt": "no numbers", "e.csv": "1+2i\n1-2i"}.items():
        Path("p", name).write_text(text)
    assert_read("p", own)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("array real general\n1 1\n-1,5", "'-1,5'"),
        ("array real general\n1 1\n1\n2", "has 2 numbers, but its header says 1"),
        ("coordinate real general\n1 1 1\n0 1 2", "an index outside"),
        ("coordinate real general\n90000 90000 0", "A is 90000 x 90000, too large"),
    ],
)
def test_spoilt_matrix_market_files(text, message):
    Path("p").mkdir()
    Path("p/A.mtx").write_text(f"%%MatrixMarket matrix {text}\n")
    np.save("p/B.npy", 1)
    with pytest.raises(cb.InputError, match=message):
        cb.load("p")


def test_workbooks():
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active.append(["Notes on the model", "=1+1"])
    sheets = {
        "A": [["State matrix"], [], [None, None, "x", "v"], [None, "x", *A[0]], [None, "v", *A[1]]],
        "B": [[], [None, None, 0], [None, None, 1]],
        "C": [[None, 0, 1], [0, *C[0]]],
    }
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("p.xlsx")
    assert_read("p.xlsx")
    for value, message in [("=1+1", "cell C4: its formula has no saved"), (None, "cell is empty")]:
        book["A"]["C4"] = value
        book.save("p.xlsx")
        with pytest.raises(cb.InputError, match=message):
            cb.load("p.xlsx")


def test_long_text_is_read_as_short_text_is():
    n = 250
    own, ones = np.random.default_rng(0).normal(size=(n, n)) - 9 * np.eye(n), np.ones((n, 1))
    Path("p").mkdir()
    np.savetxt("p/A.csv", own, delimiter=",", header="State matrix", comments="")
    np.save("p/B.npy", ones)
    assert_read("p", own, ones, np.eye(n))
    Path("p.json").write_text(json.dumps({"B": ones.tolist(), "A": own.tolist()}))
    assert_read("p.json", own, ones, np.eye(n))
    Path("p/A.csv").write_text((",".join("0" * 5001) + "\n") * 1100)
    with pytest.raises(cb.InputError, match="A is 1100 x 5001, too large"):
        cb.load("p")
