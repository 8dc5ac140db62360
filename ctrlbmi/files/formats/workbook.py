"""Excel workbooks with a sheet for each matrix. Only the values that Excel saved are read."""

import functools
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, iterparse

from ctrlbmi.files.formats.folders import without_numbered_header
from ctrlbmi.files.formats.stored import (
    Contents,
    Shape,
    Stored,
    Wanted,
    check_large_blocks,
    unread,
)
from ctrlbmi.files.formats.text import LONG_TEXT, NOT_A_WORD, SPELLINGS, matrix_of_rows
from ctrlbmi.models.blocks import LARGEST_SIDE, check_size
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

BOOK = "xl/workbook.xml"
LARGEST_PART = 50e6  # bytes of XML: about a million cells
MARGIN = 20  # rows or columns of titles and labels
DIMENSION = re.compile(rb'dimension ref="([A-Z]+)(\d+):([A-Z]+)(\d+)"')


def list_workbook(path: Path, archive: zipfile.ZipFile, is_block: Wanted) -> Contents:
    """The sheets by their names. Those that may be blocks are read."""
    links = {
        link.get("Id"): link.get("Target", "").lstrip("/").removeprefix("xl/")
        for link in _elements(archive, "xl/_rels/workbook.xml.rels", "Relationship")
    }
    parts = {}
    for sheet in _elements(archive, BOOK, "sheet"):
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        parts[sheet.get("name", "").strip()] = f"xl/{links[link]}"
    shapes = {name: _measure(archive, part) for name, part in parts.items()}
    check_large_blocks(shapes)
    sheets = {x: Stored(None, functools.partial(_read, path, x, part)) for x, part in parts.items()}
    for name in (x for x in parts if x.lower() in ("inputs", "outputs", "states")):
        sheets[name] = Stored(None, functools.partial(_words, path, parts[name]), is_numeric=False)
    matrices = {}
    for name in filter(is_block, parts):
        try:
            matrices[name] = sheets[name].value
        except InputError as error:
            sheets[name] = unread(error, shapes[name])
    return sheets | without_numbered_header(matrices)


def _elements(archive: zipfile.ZipFile, part: str, tag: str) -> Iterator[Element]:
    if archive.getinfo(part).file_size > LARGEST_PART:
        raise InputError(f"its part {part} is too large for a plant")
    with archive.open(part) as file:
        for _, element in iterparse(file):
            if element.tag.rpartition("}")[2] == tag:
                yield element
                element.clear()


def _measure(archive: zipfile.ZipFile, part: str) -> Shape | None:
    """The range that a long sheet declares. A short one's may be mostly empty."""
    if archive.getinfo(part).file_size <= LONG_TEXT:
        return None
    with archive.open(part) as file:
        found = DIMENSION.search(file.read(4096))
    if not found:
        return None
    left, top, right, bottom = (group.decode() for group in found.groups())
    return int(bottom) - int(top) + 1, _column(right) - _column(left) + 1


def _column(letters: str) -> int:
    return functools.reduce(lambda number, letter: 26 * number + ord(letter) - 64, letters, 0)


def _read(path: Path, name: str, part: str) -> Array:
    title = f"sheet {name}"
    with zipfile.ZipFile(path) as archive:
        if archive.getinfo(part).file_size > LARGEST_PART:
            check_size(title, _measure(archive, part) or ())
            raise InputError(f"{title} is too large for a workbook; save it as a .csv or .npy file")
        strings = _shared_strings(archive)
        rows: list[tuple[int, dict[int, str]]] = []
        for number, row in enumerate(_elements(archive, part, "row"), 1):
            if cells := _cells(title, row, strings):
                rows.append((int(row.get("r", number)), cells))
            if max(len(rows), len(cells)) > LARGEST_SIDE + MARGIN:
                raise InputError(
                    f"{title} is too large: it has over {LARGEST_SIDE} rows or columns"
                )
    starts = [min(cells) for _, cells in rows if any(map(NOT_A_WORD.match, cells.values()))]
    left = min(starts[1:] or starts or [1])  # a title may begin anywhere
    if rows and starts and all(map(NOT_A_WORD.match, rows[0][1].values())):
        left = min(left, starts[0])
    first = next(
        (k for k, (_, cells) in enumerate(rows) if any(map(NOT_A_WORD.match, cells.values()))), 0
    )
    for _, cells in rows[:first]:  # a header's first column may be empty below it
        left = min(left, min(cells)) if len(cells) > 1 and max(cells) == max(rows[-1][1]) else left
    if sum(max(cells) - left for _, cells in rows) > LARGEST_PART / 20:
        raise InputError(f"{title} has cells far to the right of its matrix; clear them")
    table = [(k, [cells.get(j, "") for j in range(left, max(cells) + 1)]) for k, cells in rows]
    return matrix_of_rows(title, table)


def _words(path: Path, part: str) -> list[str]:
    """A sheet of names, in a row or a column."""
    with zipfile.ZipFile(path) as archive:
        strings = _shared_strings(archive)
        rows = _elements(archive, part, "row")
        return [text for row in rows for text in _cells("a sheet of names", row, strings).values()]


def _shared_strings(archive: zipfile.ZipFile) -> Callable[[], list[str]]:
    """The workbook's texts, which are read when a cell first asks for one."""
    part = "xl/sharedStrings.xml"
    return functools.cache(lambda: [_text(each) for each in _elements(archive, part, "si")])


def _cells(title: str, row: Element, strings: Callable[[], list[str]]) -> dict[int, str]:
    """The texts of the cells that are not empty, by column."""
    cells, column = {}, 0
    for cell in row:
        place = cell.get("r", "")
        column = _column(place.rstrip("0123456789")) or column + 1
        fields = {field.tag.rpartition("}")[2]: field for field in cell}
        text = _text(fields["is"]) if "is" in fields else getattr(fields.get("v"), "text", "") or ""
        if "f" in fields and not text and cell.get("t") != "str":
            raise InputError(
                f"{title}, cell {place}: its formula has no saved value; "
                "open the workbook in a spreadsheet and save it"
            )
        text = strings()[int(text)] if cell.get("t") == "s" and text else text
        if text := text.translate(SPELLINGS).strip():
            cells[column] = text
    return cells


def _text(element: Element) -> str:
    return "".join(part.text or "" for part in element.iter() if part.tag.endswith("}t"))
