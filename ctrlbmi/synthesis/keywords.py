"""The keywords that the design functions share, written once."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypedDict, TypeVar, get_args, get_type_hints

from ctrlbmi.runtime.arguments import known_keywords

P = ParamSpec("P")
R = TypeVar("R")


class SearchKeywords(TypedDict, total=False):
    """Those of every search."""

    method: str
    abs_gap: float | None
    rel_gap: float | None
    initial: Any
    starts: int | None
    time_limit: float | None
    seed: int
    n_jobs: int
    progress: bool | None


class LoopKeywords(SearchKeywords, total=False):
    """Those that describe a controller and limit its loop."""

    order: int | None
    mask: Any
    bounds: Any
    structure: Any
    decay: Any
    damping: float
    max_pole: float | None
    limits: Any
    tol: float
    digits: int | None


class NormKeywords(LoopKeywords, total=False):
    """With the channel whose norm is minimized."""

    inputs: Any
    outputs: Any


DEFAULTS: dict[str, Any] = {
    "order": None,
    "mask": None,
    "bounds": None,
    "structure": None,
    "decay": 0.0,
    "damping": 0.0,
    "max_pole": None,
    "limits": (),
    "inputs": None,
    "outputs": None,
    "method": "auto",
    "tol": 0.003,
    "digits": None,
    "abs_gap": None,
    "rel_gap": None,
    "initial": None,
    "starts": None,
    "time_limit": 60,
    "seed": 0,
    "n_jobs": 1,
    "progress": None,
}
OF_A_RUN = ("time_limit", "seed", "n_jobs", "progress")


def with_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Spell a function's ``**options`` out in its signature, and fill in their defaults."""
    signature = inspect.signature(function)
    *own, options = signature.parameters.values()
    types = get_type_hints(get_args(options.annotation)[0])
    defaults = {name: value for name, value in DEFAULTS.items() if name in types}
    only = inspect.Parameter.KEYWORD_ONLY
    shown = [
        inspect.Parameter(k, only, default=v, annotation=types[k]) for k, v in defaults.items()
    ]

    @functools.wraps(function)
    def filled(*args: Any, **kwargs: Any) -> R:
        return function(*args, **defaults | kwargs)

    filled.__signature__ = signature.replace(parameters=[*own, *shown])  # type: ignore[attr-defined]
    return known_keywords(filled)
