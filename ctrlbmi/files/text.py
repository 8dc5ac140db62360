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
SPOILT = re.compile(r"\d[.,]\d|^\W+\d")  # a number with something stuck to it
LABEL = re.compile(r"[^\W\d][\w \[\]()/'-]*")
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None}
)


def decode(data: bytes) -> str:
    """Text in the encoding that it marks; else UTF-8; else a code page, where digits are safe."""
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
    numeric = [line for _, line in lines if NOT_A_WORD.match(line)]
    body = "\n".join(numeric or [line for _, line in lines[-1:]])
    delimiter = _delimiter(body)
    cells = _cells(path.name, lines, delimiter)
    flat = [cell for _, row in cells for cell in row]
    joined = [(number, [",".join(row)]) for number, row in cells]
    if (
        delimiter == ","
        and '"' not in body
        and ", " not in body
        and all(_has_decimal_comma(row[0]) for _, row in joined)
    ):
        column = _numbers(path.name, joined, ";")  # "1,5" on a line: two numbers, or one?
        if any(len(row) == 1 or re.match(r"0\d", row[1]) for _, row in cells):
            return Table(column, None, "comma")
        return Table(_numbers(path.name, cells, delimiter), column, "")
    matrix = _numbers(path.name, cells, delimiter)
    has_commas = any("," in cell for cell in flat)
    if any("." in cell for cell in flat) or (delimiter == "," and not has_commas):
        return Table(matrix, None, "point")
    return Table(matrix, None, "comma" if delimiter == ";" or has_commas else "")


def _delimiter(body: str) -> str:
    for delimiter in ";\t|":
        if delimiter in body:
            return delimiter
    decimals_in_a_row = re.search(r"\d,\d+([eE][+-]?\d+)? +[+-]?\d|\d +[+-]?\d+,\d", body)
    return "," if "," in body and not decimals_in_a_row else " "


def _has_decimal_comma(text: str) -> bool:
    """Whether a line could be one number, written with a decimal comma or as a whole number."""
    return "." not in text and bool(NUMBER.fullmatch(text))


def _content_lines(text: str) -> list[tuple[int, str]]:
    """The numbered lines, without blank ones and comments. MATLAB's ``[1 2; 3 4]`` is unfolded."""
    lines = [
        (number, line)
        for number, line in enumerate(text.translate(SPELLINGS).splitlines(), 1)
        if line.strip(' \t,;"')
        and not re.match(r"\s*(#(?![A-Z/0]+[!?A]\b|[A-Z/0]+[!?])|%|//|```|\"?sep=)", line)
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
    rows = [(number, row) for number, row in rows if row]
    indexed = False
    while len(rows) > 1 and _is_heading(rows[0][1], rows[-1][1]):
        heading = rows.pop(0)[1]
        indexed = not heading[0] and len(heading) == len(rows[-1][1])  # a corner over an index
    labelled = all(len(row) > 1 and not NOT_A_WORD.match(row[0]) for _, row in rows)
    blank = all(not row[0] for _, row in rows)
    if indexed or blank or (labelled and all(LABEL.fullmatch(row[0]) for _, row in rows)):
        return [(number, row[1:]) for number, row in rows]
    return rows


def _is_heading(row: list[str], last: list[str]) -> bool:
    """Whether a leading row is a title or a header. One that could be spoilt numbers is not."""
    if row == ["", *map(str, range(len(row) - 1))]:  # as pandas writes it
        return True
    if len(row) != len(last):
        spoilt = len(last) == 1 and len(row) == 2 and SPOILT.search(row[-1])
        return not (spoilt or NOT_A_WORD.match(next(filter(None, row))))
    return not any(NOT_A_WORD.match(cell) or SPOILT.search(cell) for cell in row)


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
            f"{name}, line {commas[0][0]}: {commas[0][1]!r} has a comma, "
            "and other numbers a decimal point; "
            "use one decimal mark and no thousands separator"
        )
    if commas and delimiter != ";" and all(MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise InputError(
            f"{name}, line {commas[0][0]}: in {commas[0][1]!r} the comma may be "
            "a decimal mark or a thousands separator; write the number with a decimal point"
        )
    for number, row in rows:
        if len(row) != len(rows[0][1]):
            raise InputError(
                f"{name}, line {number} has {len(row)} numbers, "
                f"but line {rows[0][0]} has {len(rows[0][1])}"
            )
    values = [float(cell.lower().replace(",", ".").replace("d", "e")) for _, cell in flat]
    return np.array(values).reshape(len(rows), -1) if values else np.zeros((0, 0))
