"""Keeps other libraries' warnings about our own work from reaching the user."""

import contextlib
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

ANYTHING, NOTHING = re.compile(""), re.compile("(?!)")


class _ThreadPattern(threading.local):
    """A filter's message pattern that matches nothing, until one thread sets its own `match`."""

    pattern = NOTHING.pattern
    match: Any = NOTHING.match

    def __reduce__(self) -> tuple[Any, ...]:  # some libraries send the filters to their workers
        return re.compile, (self.pattern,)


@contextlib.contextmanager
def no_warnings() -> Iterator[None]:
    """Ignore every warning that this thread raises, even if the user has made them errors.

    ``warnings.catch_warnings`` swaps the whole process's filters, so it silences other threads and
    may put back a stale list. This adds one filter that no other thread matches, and removes it.
    """
    if getattr(sys.flags, "context_aware_warnings", False):  # each thread has its own filters
        with warnings.catch_warnings(action="ignore"):
            yield
        return
    message, filters = _ThreadPattern(), _filters()
    message.match = ANYTHING.match
    entry = ("ignore", message, Warning, None, 0)
    try:
        filters.insert(0, entry)
        yield
    finally:
        message.match = NOTHING.match
        for each in (filters, _filters()):  # another thread may have swapped in a copy
            with contextlib.suppress(ValueError):
                each.remove(entry)


def _filters() -> Any:
    return warnings.filters
