"""One BLAS thread during our own work, and the user's setting back afterwards.

Most BLAS libraries have one setting for the whole process. Calls that overlap on threads share
the limit, and the last one to end lifts it. A setting that belongs to a thread is restored there.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any


class _Shared:
    """How many threads hold the limit, and the process-wide settings that it has replaced."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.holders = threading.RLock(), 0
        self.replaced: dict[Any, int] = {}


_shared, _thread = _Shared(), threading.local()
_is_process_wide: dict[Any, bool] = {}
if hasattr(os, "register_at_fork"):  # the threads that hold the limit are not in the child
    os.register_at_fork(after_in_child=_shared.reset)


@contextlib.contextmanager
def one_blas_thread(*, borrowed: bool = False) -> Iterator[None]:
    """Threads slow small matrices down, and make rounding depend on the machine's load.

    A thread that works for a call on another thread has `borrowed` that call's limit: it does not
    keep the limit in force if it outlives the call.
    """
    if getattr(_thread, "is_limited", False):
        yield
        return
    own: dict[Any, int] = {}
    holder = 0
    try:
        _thread.is_limited = True
        with _shared.lock:
            holder = int(not borrowed)
            _shared.holders += holder
            for library in _libraries():
                if (count := library.num_threads) in (1, None):
                    continue
                if library not in _is_process_wide:
                    _is_process_wide[library] = _reaches_other_threads(library, count)
                if holder or not _is_process_wide[library]:
                    (_shared.replaced if _is_process_wide[library] else own)[library] = count
                    library.set_num_threads(1)
        yield
    finally:
        _thread.is_limited = False
        with _shared.lock:
            _shared.holders = max(_shared.holders - holder, 0)
            _restore(own)
            if not _shared.holders:
                _restore(_shared.replaced)


def _restore(replaced: dict[Any, int]) -> None:
    while replaced:
        library, count = replaced.popitem()
        if library.num_threads == 1:  # otherwise the user has chosen anew
            library.set_num_threads(count)


def _reaches_other_threads(library: Any, count: int) -> bool:
    """Whether another thread sees a change of the library's setting, which is now `count`."""
    with ThreadPoolExecutor(1) as other:
        before = other.submit(library.get_num_threads).result()
        try:
            library.set_num_threads(1)
            return bool(other.submit(library.get_num_threads).result() != before)
        finally:
            library.set_num_threads(count)


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().lib_controllers
