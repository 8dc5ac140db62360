"""One call's clock, seed, workers, progress line and history.

Searches are cooperative: they poll `Run.expired` and return the best that they have. Ctrl-C only
makes the run expire, so it takes the same path as the time limit.
"""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ctrlbmi.runtime.arguments import integer, number
from ctrlbmi.runtime.blas import one_blas_thread
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.progress import ProgressLine
from ctrlbmi.runtime.status import Step

Item = TypeVar("Item")


@dataclass
class _Call:
    """What all the parts of one public call share."""

    started: float = field(default_factory=time.monotonic)
    interrupted: bool = False
    line: ProgressLine | None = None
    latest: Step | None = None
    unit: str = "iterations"


@dataclass(frozen=True)
class Run:
    """The limits of a search. ``Run()`` has no deadline and shows nothing."""

    deadline: float = math.inf
    seed: int = 0
    n_jobs: int = 1
    history: list[Step] = field(default_factory=list)
    silent: bool = False
    _call: _Call = field(default_factory=_Call)

    @property
    def seconds(self) -> float:
        """Time since the public call began."""
        return time.monotonic() - self._call.started

    @property
    def remaining(self) -> float:
        """Seconds left: zero after the deadline or Ctrl-C."""
        now = time.monotonic()
        call = self._call
        if call.line is not None:
            call.line.show(now - call.started, call.latest, call.unit)
        return 0.0 if call.interrupted else max(0.0, self.deadline - now)

    @property
    def expired(self) -> bool:
        """Whether the search must stop now."""
        return self.remaining == 0.0

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C was pressed."""
        return self._call.interrupted

    def rng(self, *stream: int) -> np.random.Generator:
        """A generator that depends only on the seed and `stream`, whichever worker asks."""
        return np.random.default_rng([self.seed, *stream])

    def in_time(self, items: Iterable[Item]) -> Iterator[Item]:
        """The first of the items, and the others for as long as there is time."""
        for item in items:
            yield item
            if self.expired:
                return

    def part(self, share: float = 1.0) -> "Run":
        """A run for a subproblem, with a share of the time left and a history of its own."""
        deadline = min(self.deadline, time.monotonic() + share * self.remaining)
        return replace(self, deadline=deadline, history=[], silent=True)

    def show(self, iteration: int, estimate: float, unit: str) -> None:
        """Put a value that is not verified yet on the progress line, and not in the history."""
        self._call.latest, self._call.unit = (
            Step(self.seconds, iteration, -math.inf, estimate),
            unit,
        )

    def record(
        self, iteration: int, lower_bound: float, upper_bound: float, unit: str = "iterations"
    ) -> None:
        """Note the bounds for the progress line and, when they have moved, for the history."""
        step = Step(self.seconds, iteration, float(lower_bound), float(upper_bound))
        if not self.history or self.history[-1][2:] != step[2:]:
            self.history.append(step)
        if not self.silent:
            self._call.latest, self._call.unit = step, unit


@contextlib.contextmanager
def running(
    label: str,
    time_limit: float | None = 60,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Iterator[Run]:
    """Check the shared keywords and open a `Run`, with one BLAS thread and Ctrl-C caught."""
    limit = math.inf if time_limit is None else time_limit
    limit = number("time_limit", limit, above=0, finite=False)
    if n_jobs != -1:
        integer("n_jobs (or -1 for every core)", n_jobs, 1)
    if progress not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {progress!r}")
    line = ProgressLine(progress, label, limit)
    call = _Call(line=line)
    run = Run(call.started + limit, integer("seed", seed, 0), int(n_jobs), _call=call)
    with contextlib.closing(line), _catching_interrupt(call), one_blas_thread():
        yield run


@contextlib.contextmanager
def _catching_interrupt(call: _Call) -> Iterator[None]:
    """The first Ctrl-C expires the run; a second one raises as usual."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def interrupt(*_: object) -> None:
        if call.interrupted:
            raise KeyboardInterrupt
        call.interrupted = True

    try:
        signal.signal(signal.SIGINT, interrupt)
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is interrupt:  # otherwise the user has set their own
            signal.signal(signal.SIGINT, signal.default_int_handler)
