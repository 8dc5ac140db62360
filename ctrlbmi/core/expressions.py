"""The path under which the manual of version 0.1 imports `core.modeling.expressions`."""

from ctrlbmi.core.modeling.expressions import (
    Model,
    negative_definite,
    plus_transpose,
    positive_definite,
)

__all__ = ["Model", "negative_definite", "plus_transpose", "positive_definite"]
