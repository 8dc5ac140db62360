"""Matrices in text files, as people and spreadsheets save them."""

import codecs
import contextlib
import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctrlbmi.models.blocks import LARGEST_SIDE, check_size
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
LARGEST_TEXT = 200e6  # bytes
LONG_TEXT = 1 << 20  # bytes; a longer table is measured before it is read
MOST_CELLS = 4e6  # of a table that numpy cannot read, and so is read cell by cell


def check_length(path: Path) -> None:
    """Refuse a file that is too long to be read as a whole."""
    if path.stat().st_size > LARGEST_TEXT:
        raise InputError(f"{path.name} has over {LARGEST_TEXT / 1e6:.0f} MB, too large for a plant")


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
    shape = measure(path)
    check_size(path.name, shape or ())
    check_length(path)
    lines = _content_lines(decode(path.read_bytes()))
    if shape and (matrix := _plain_numbers(lines)) is not None:
        return Table(matrix, None, "point")
    if shape and shape[0] * shape[1] > MOST_CELLS:
        raise InputError(
            f"{path.name} is too large to be read with labels, quotes or decimal commas; "
            "save the numbers alone, or as a .npy file"
        )
    numeric = [line for _, line in lines if NOT_A_WORD.match(line)]
    body = "\n".join(numeric or [line for _, line in lines[-1:]])
    delimiter = _delimiter(body)
    cells = _cells(path.name, lines, delimiter)
    check_size(path.name, (max(len(cells) - 1, 0), len(cells[-1][1]) if cells else 0))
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


def measure(path: Path) -> tuple[int, int] | None:
    """A long file's rows and columns, near enough to refuse it. None for a short one."""
    length = path.stat().st_size
    if length <= LONG_TEXT:
        return None
    with path.open("rb") as file:
        head = file.read(LONG_TEXT)
        lines = [line for line in decode(head).splitlines() if line.strip(' \t,;"')]
        rows = [line for line in lines if re.search(r"\d", line)][:20] or [""]
        row = rows[max(len(rows) - 2, 0)]  # past any title, and not cut short
        delimiter = _delimiter(row[:1000])
        columns = len(row.split() if delimiter == " " else row.strip(delimiter).split(delimiter))
        end = b"\n" if b"\n" in head else b"\r"
        ends = head.count(end)
        if length > LARGEST_TEXT:
            return max(round(len(lines) * length / LONG_TEXT), 1), columns
        filled = len(lines) / (ends + 1)  # the share of lines that are not blank
        ends += sum(chunk.count(end) for chunk in iter(lambda: file.read(LONG_TEXT), b""))
    is_headed = len(rows) > 1 and not NOT_A_WORD.match(lines[0]) and ends > LARGEST_SIDE
    return max(round(ends * (1 if filled > 0.75 else filled)) - is_headed, 1), columns


def matrix_of_rows(name: str, rows: list[tuple[int, list[str]]]) -> Array:
    """The matrix in a sheet's numbered rows, which may have a title, a header and labels."""
    return _numbers(name, _without_labels(rows), "\t")


def _plain_numbers(lines: list[tuple[int, str]]) -> Array | None:
    """A table of nothing but numbers with decimal points, under any heading, quickly."""
    texts = [line for _, line in lines]
    while len(texts) > 1 and _is_heading(
        *(re.split(r"[,;|\s]+", texts[k].strip()) for k in (0, -1))
    ):
        if not texts.pop(0)[0].isalpha():  # a corner over an index
            return None
    delimiter = _delimiter("\n".join(texts[:20]))
    with contextlib.suppress(ValueError):
        matrix = np.loadtxt(texts, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
        return matrix if np.isfinite(matrix).all() else None
    return None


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
        return [cell.strip().strip("\"'") for cell in row]

    return _without_labels([(number, split(line)) for number, line in lines])


def _without_labels(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    for _, row in rows:
        while row and not row[-1]:
            row.pop()
    rows = [(number, row) for number, row in rows if row]
    indexed = is_headed = False
    while len(rows) > 1 and _is_heading(rows[0][1], rows[-1][1]):
        number, heading = rows.pop(0)
        if indexed and len(heading) == 1 and LABEL.fullmatch(heading[0]):  # under the header
            raise InputError(f"in line {number}, {heading[0]!r} has no numbers; write zeros")
        indexed = not heading[0] and len(heading) == len(rows[-1][1])  # a corner over an index
        is_headed = bool(heading[0]) and len(heading) == len(rows[-1][1]) > 1
    labelled = all(len(row) > 1 and not NOT_A_WORD.match(row[0]) for _, row in rows)
    blank = all(not row[0] for _, row in rows) and not is_headed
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
