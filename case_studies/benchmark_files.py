"""How long `cb.load` takes to refuse a file that is too large, with 3 GB of memory.

python case_studies/benchmark_files.py
"""

import json
import resource
import struct
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.io import savemat

import ctrlbmi as cb

N = 5001
NINE = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22")
SMALL = {"B": [[1.0]], "C": [[1.0]]}


def folder(path, name, text):
    path.mkdir()
    (path / name).write_text(text)
    (path / "B.csv").write_text("1")


def zeros(between, n=N):
    return between.join("0" * n)


def npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        for name in NINE:
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": (5000, 5000)}
                np.lib.format.write_array_header_1_0(file, header)


def workbook(path):
    sheet = '<workbook xmlns:r="r"><sheet name="A" r:id="1"/></workbook>'
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", sheet)
        archive.writestr("xl/_rels/workbook.xml.rels", '<Relationship Id="1" Target="A.xml"/>')
        with archive.open("xl/A.xml", "w") as file:
            file.write(b"<sheetData>")
            for _ in range(N):
                file.write(b"<row>" + b"<c><v>0</v></c>" * N + b"</row>")
            file.write(b"</sheetData>")


def nested_cells(path, depth=100_000):
    header = struct.pack("<10I", 6, 8, 1, 0, 5, 8, 1, 1, 0x10001, ord("A"))
    levels = (struct.pack("<II", 14, 48 * k) + header for k in range(depth, 0, -1))
    start = b"MATLAB 5.0".ljust(124) + b"\0\1IM"
    path.write_bytes(start + b"".join(levels) + struct.pack("<II", 14, 0))


def hdf5(path):
    import h5py

    with h5py.File(path, "w") as file:
        for name in NINE:
            file.create_dataset(name, (5000, 5000), float, compression="gzip")


FILES = {
    "5001 x 5001 CSV": lambda p: folder(p, "A.csv", (zeros(",") + "\n") * N),
    "CSV of 20 million rows": lambda p: folder(p, "A.csv", "0\n" * 20_000_000),
    "30000 x 30000 .mtx": lambda p: folder(
        p, "A.mtx", "%%MatrixMarket matrix coordinate real general\n30000 30000 0\n"
    ),
    "30000 signals.json": lambda p: p.write_text(
        json.dumps({"A": -1, "B": [[1] * 30000], "C": [[1]] * 30000})
    ),
    "5001 x 5001.json": lambda p: p.write_text(
        '{"B": 1, "A": [' + ",".join([f"[{zeros(',')}]"] * N) + "]}"
    ),
    "900 deep.json": lambda p: p.write_text('{"a":' * 900 + "1" + "}" * 900),
    "900 deep lists.json": lambda p: p.write_text(
        '{"B": 1, "A":' + "[" * 900 + "1" + "]" * 900 + "}"
    ),
    "100000 deep.json": lambda p: p.write_text('{"a":' * 100_000 + "1" + "}" * 100_000),
    "100000 deep.mat": nested_cells,
    "nine sparse 5000 x 5000.mat": lambda p: savemat(
        p, dict.fromkeys(NINE, sparse.eye_array(5000, format="csc"))
    ),
    "compressed struct of 5001 x 5001.mat": lambda p: savemat(
        p, {"sys": {"A": np.zeros((N, N), "u1")} | SMALL}, do_compression=True
    ),
    "nine 5000 x 5000, version 7.3.mat": hdf5,
    "5001 x 5001 from Octave.mat": lambda p: p.write_text(
        f"# name: A\n# type: matrix\n# rows: {N}\n# columns: {N}\n" + (zeros(" ") + "\n") * N
    ),
    "nine 5000 x 5000.npz": npz,
    "5001 x 5001.xlsx": workbook,
}


def main():
    resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
    load = cb.load  # imports its modules, which is not timed
    print("| File | CPU seconds | Error |\n|---|---|---|")
    for name, write in FILES.items():
        with tempfile.TemporaryDirectory() as scratch:
            write(path := Path(scratch, name))
            start = time.process_time()
            try:
                outcome = f"NOT REFUSED: {load(path)}"
            except cb.InputError as error:
                outcome = str(error).removeprefix(f"{path}: ")
            print(f"| {name} | {time.process_time() - start:.2f} | {outcome[:70]} |")


if __name__ == "__main__":
    main()
