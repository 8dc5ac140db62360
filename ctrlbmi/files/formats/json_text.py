"""JSON files."""

import functools
import json
import re
from pathlib import Path
from typing import Any

from ctrlbmi.files.formats.stored import Contents, Shape, Stored
from ctrlbmi.files.formats.text import LONG_TEXT, check_length, decode
from ctrlbmi.runtime.errors import InputError

ARRAY = re.compile(r'":\s*\[')
STAND_IN = "\0stored"  # the key of an object that takes a long array's place


def read_json(path: Path, *, at_once: bool) -> Contents:
    """The file's one object. Without `at_once`, long arrays of numbers are left unread."""
    check_length(path)
    text, arrays = decode(path.read_bytes()), list[Stored]()
    if not at_once and len(text) > LONG_TEXT:
        text, arrays = _without_long_arrays(text)

    def unique(pairs: list[tuple[str, Any]]) -> Any:
        found: Contents = {}
        for key, value in pairs:
            if found.setdefault(key, value) is not value and found[key] != value:
                raise InputError(f"{key!r} is given twice, with different values")
        return arrays[found[STAND_IN]] if arrays and STAND_IN in found else found

    document = _parsed(text, object_pairs_hook=unique)
    document = document[0] if isinstance(document, list) and len(document) == 1 else document
    if not isinstance(document, dict):
        raise InputError('it must hold one JSON object, such as {"A": [[0, 1], [-1, 0]], ...}')
    return document


def _parsed(text: str, **options: Any) -> Any:
    try:
        return json.loads(text, **options)
    except json.JSONDecodeError as error:
        raise InputError(
            f"it is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}"
        ) from None
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    except InputError:
        raise
    except ValueError:
        raise InputError("it has a number with too many digits") from None


def _without_long_arrays(text: str) -> tuple[str, list[Stored]]:
    def read(start: int, end: int) -> Any:
        return _parsed("\n" * text.count("\n", 0, start) + text[start:end])

    parts: list[str] = []
    arrays: list[Stored] = []
    kept = position = 0
    while match := ARRAY.search(text, position):
        start = match.end() - 1
        position = text.find('"', start) % (len(text) + 1)  # the next key, or the end
        end = text.rfind("]", start, position) + 1
        if end - start < LONG_TEXT // 8 or text[match.start() - 1] == "\\":
            continue
        if shape := _shape(text, start, end):
            parts += [text[kept:start], json.dumps({STAND_IN: len(arrays)})]
            parts.append("\n" * text.count("\n", start, end))  # so that errors keep their lines
            arrays.append(Stored(shape, functools.partial(read, start, end)))
            kept = end
    return "".join([*parts, text[kept:]]), arrays


def _shape(text: str, start: int, end: int) -> Shape | None:
    """Of a list of numbers, or of rows like its first. None if it is not one whole list."""
    lists = text.count("[", start, end)
    has_objects = any(text.find(brace, start, end) >= 0 for brace in "{}")
    if has_objects or lists != text.count("]", start, end):
        return None
    first = text.find("]", start)
    width, depth = text.count(",", start, first) + 1, text.count("[", start, first)
    return (width,) if lists == 1 else (lists - 1, *[1] * min(depth - 2, 1), width)
