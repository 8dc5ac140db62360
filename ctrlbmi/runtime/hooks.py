"""Lets a result offer ``plot`` and ``save`` without importing the layers above it.

The package's ``__init__`` says which function serves each hook, and it is loaded on first use.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

_providers: dict[str, str] = {}


def provide(**providers: str) -> None:
    """Name the ``"module:function"`` that serves each hook."""
    _providers.update(providers)


def hook(name: str) -> Callable[..., Any]:
    """Return the function that serves a hook."""
    return resolve_name(_providers[name])
