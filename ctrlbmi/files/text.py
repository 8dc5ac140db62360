"""Matrices in text files, as people and spreadsheets save them."""

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
NOT_A_WORD = re.compile(
    r"[\[(\"'\s+.,-]*(\d|#[A-Z]|(nan|inf|infinity|n/?a|null|none|true|false)\b)", re.IGNORECASE
)
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None}
)


def decode(data: bytes) -> str:
    """Text in the encoding that it marks; else UTF-8; else a code page, in which digits are safe."""
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


@dataclass(frozen=True)
class Table:
    """A file's numbers.

    Where its commas may as well be decimal marks as separators, `otherwise` is the reading with
    decimal commas. `dialect` is what the file shows of its writer's habit: "point", "comma" or "".
    """

    matrix: Array
    otherwise: Array | None
    dialect: str


def read_table(path: Path) -> Table:
    """Read one matrix. A title, a header and row labels are passed over; nothing else is."""
    lines = _content_lines(decode(path.read_bytes()))
    body = "\n".join(line for _, line in lines if NOT_A_WORD.match(line)) or "\n".join(
        line for _, line in lines[-1:]
    )
    if "\t" in body or ";" in body:
        delimiter = ";" if ";" in body else "\t"
    elif "," not in body or re.search(r"\d,\d+([eE][+-]?\d+)? +[+-]?\d", body):
        delimiter = " "
    else:
        delimiter = ","
    cells = _cells(path.name, lines, delimiter)
    flat = [cell for _, row in cells for cell in row]
    has_points = any("." in cell for cell in flat)
    if (
        delimiter == ","
        and all(len(row) <= 2 for _, row in cells)
        and not re.search(r"[.\"]|,[ +-]|[eE].*,", body)
    ):
        # "1,5" on a line: two whole numbers, or one and a half?
        column = _numbers(path.name, [(number, [",".join(row)]) for number, row in cells], ";")
        if any(len(row) == 1 for _, row in cells) or re.search(r",0\d", body):
            return Table(
                column,
                None,
                "comma" if "," in "".join(map(",".join, (r for _, r in cells))) else "",
            )
        return Table(_numbers(path.name, cells, delimiter), column, "")
    matrix = _numbers(path.name, cells, delimiter)
    if has_points or (delimiter == "," and not any("," in cell for cell in flat)):
        return Table(matrix, None, "point")
    return Table(
        matrix, None, "comma" if delimiter == ";" or any("," in cell for cell in flat) else ""
    )


def _content_lines(text: str) -> list[tuple[int, str]]:
    """The numbered lines, without blank ones and comments. MATLAB's ``[1 2; 3 4]`` is unfolded."""
    lines = [
        (number, line)
        for number, line in enumerate(text.translate(SPELLINGS).splitlines(), 1)
        if line.strip(' \t,;"')
        and not re.match(r"\s*(#(?![A-Z/0]+[!?A]\b|[A-Z/0]+[!?])|%|//|\"?sep=)", line)
    ]
    literal = re.fullmatch(
        r"\s*(?:\w+\s*=\s*)?\[([^\[\]]*)\]\s*;?\s*", "\n".join(line for _, line in lines)
    )
    if literal is None:
        return lines
    rows = (row.replace(",", " ") for row in re.split(r"[;\n]", literal[1]))
    return [(lines[0][0], row) for row in rows if row.strip()]


def _cells(name: str, lines: list[tuple[int, str]], delimiter: str) -> list[tuple[int, list[str]]]:
    def split(line: str) -> list[str]:
        try:
            row = (
                line.split()
                if delimiter == " "
                else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            )
        except csv.Error as error:
            raise InputError(f"{name} is not a table of numbers: {error}") from None
        row = [cell.strip().strip("\"'") for cell in row]
        while row and not row[-1]:
            row.pop()
        return row

    rows = [(number, split(line)) for number, line in lines]
    labelled = bool(rows) and all(
        len(row) > 1 and not NOT_A_WORD.match(row[0]) for _, row in rows[-1:]
    )
    indexed = False
    while rows and _is_heading(rows[0][1], labelled, is_last=len(rows) == 1):
        indexed = not rows.pop(0)[1][0]  # an empty corner: the first column is an index
    if not rows and lines:
        raise InputError(f"{name} holds no numbers; its last line is {lines[-1][1][:40]!r}")
    if indexed or (labelled and not any(NOT_A_WORD.match(row[0]) for _, row in rows)):
        return [(number, row[1:]) for number, row in rows]
    return rows


def _is_heading(row: list[str], labelled: bool, is_last: bool) -> bool:
    """Whether a leading row is words, or the column numbers that pandas writes over an index."""
    if not any(NOT_A_WORD.match(cell) for cell in row):
        return True
    if row == ["", *map(str, range(len(row) - 1))]:
        return not is_last
    words = [cell for cell in row[1:] if not NOT_A_WORD.match(cell)]
    return (
        bool(row[0])
        and not NOT_A_WORD.match(row[0])
        and (bool(words) or (not labelled and len(row[0]) > 3))
    )


def _numbers(name: str, rows: list[tuple[int, list[str]]], delimiter: str) -> Array:
    flat = [(number, cell) for number, row in rows for cell in row]
    for number, cell in flat:
        if not NUMBER.fullmatch(cell):
            what = (
                f"{cell[:30]!r} is not a finite real number" if cell else "a cell is empty; write 0"
            )
            raise InputError(f"{name}, line {number}: {what}")
    commas = [(number, cell) for number, cell in flat if "," in cell]
    if commas and any("." in cell for _, cell in flat):
        raise InputError(
            f"{name}, line {commas[0][0]}: {commas[0][1]!r} has a comma, and other numbers a decimal point; use one decimal mark and no thousands separator"
        )
    if commas and delimiter != ";" and all(MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise InputError(
            f"{name}, line {commas[0][0]}: in {commas[0][1]!r} the comma may be a decimal mark or a thousands separator; write the number with a decimal point"
        )
    for number, row in rows:
        if len(row) != len(rows[0][1]):
            raise InputError(
                f"{name}, line {number} has {len(row)} numbers, but line {rows[0][0]} has {len(rows[0][1])}"
            )
    values = [float(cell.lower().replace(",", ".").replace("d", "e")) for _, cell in flat]
    return np.array(values).reshape(len(rows), -1) if values else np.zeros((0, 0))
