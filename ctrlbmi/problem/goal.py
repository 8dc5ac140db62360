"""A goal in an engineer's words, and what it may ask of a block diagram."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

from ctrlbmi.problem.criteria.criterion import Criterion
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.runtime.arguments import integer
from ctrlbmi.runtime.errors import InputError

Names: TypeAlias = str | Sequence[str]


class Path(NamedTuple):
    """A channel of a view, with the names of its scalar outputs and, as `sources`, inputs."""

    view: int
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    labels: tuple[str, ...]
    sources: tuple[str, ...]


class Access(Protocol):
    """The diagram, with one goal's signals opened."""

    @property
    def dt(self) -> float: ...

    def path(self, inputs: Names, outputs: Names, *, driven: bool = False) -> Path:
        """From additions at some signals to others; with `driven`, to these before any addition."""

    def loop_at(self, at: Names, *, driven: bool = False) -> Path:
        """The sensitivity S at some signals or, with `driven`, -T."""

    def open_loop(self, inputs: Names, outputs: Names) -> list[Delayed]:
        """Each model's exact system between some signals, without its tunable blocks."""

    def modes(self, *, all_poles: bool) -> int:
        """The view with the feedback loops' modes. With `all_poles`, they must be finitely many."""


@dataclasses.dataclass(frozen=True, repr=False)
class Goal(ABC):
    """Something that a tuned loop must do. Its value is 1 when it is just met.

    A goal is a frozen dataclass whose fields are numbers, names and limits, so that it is saved and
    named without code of its own.
    """

    kinds: ClassVar[dict[str, type["Goal"]]] = {}
    _is_on_loops: ClassVar[bool] = True  # or else on the blocks alone
    opened: Names = dataclasses.field(default=(), kw_only=True)
    models: Sequence[int] | None = dataclasses.field(default=None, kw_only=True)

    def __init_subclass__(cls) -> None:
        Goal.kinds[cls.__name__] = cls

    def __post_init__(self) -> None:
        opened = () if self.opened is None else self.opened
        self._checked(opened=signal_names("opened", opened, may_be_empty=True))
        if self.models is not None:
            places = self.models if isinstance(self.models, list | tuple | range) else [self.models]
            self._checked(models=tuple(sorted({integer("models", k, 0) for k in places})))
            if not self.models:
                raise InputError("models is empty")
        self._check()

    @abstractmethod
    def _check(self) -> None:
        """Raise on a field that cannot be used; pass the others, as read, to `_checked`."""

    @abstractmethod
    def _criteria(self, diagram: Access) -> list[Criterion]:
        """The goal's value is the largest of their ratios."""

    def _checked(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __repr__(self) -> str:
        shown = []
        for field in sorted(dataclasses.fields(self), key=lambda field: field.kw_only is True):
            value = getattr(self, field.name)
            text = (
                f"{value:.6g}"
                if isinstance(value, float)
                else repr(list(value) if isinstance(value, tuple) else value)
            )
            if field.default is dataclasses.MISSING and field.type == Names:
                shown.append(text)
            elif value != field.default:
                shown.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"


def signal_names(argument: str, value: Any, *, may_be_empty: bool = False) -> Names:
    """One name, or a tuple of them."""
    if isinstance(value, str) and value:
        return value
    is_list = isinstance(value, list | tuple) and all(
        isinstance(name, str) and name for name in value
    )
    if not is_list or not (value or may_be_empty):
        raise InputError(f"{argument} must be a signal's name or a list of names, not {value!r}")
    return tuple(value)
