"""Results that print as a short summary, and as a table in a notebook, and that pickle."""

import html
import sys
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any


class _PickledSystem:
    """What makes up a ``control.StateSpace``, which holds lambdas and does not pickle itself."""

    def __init__(self, system: Any) -> None:
        self._arguments = system.A, system.B, system.C, system.D, system.dt
        self._labels = {
            "inputs": system.input_labels,
            "outputs": system.output_labels,
            "states": system.state_labels,
        }

    def restored(self) -> Any:
        import control

        return control.StateSpace(*self._arguments, remove_useless_states=False, **self._labels)


class Summarized:
    """Gives both forms to a class that lists its title and rows."""

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        systems = getattr(sys.modules.get("control"), "StateSpace", ())
        return {
            name: _PickledSystem(value) if isinstance(value, systems) else value
            for name, value in vars(self).items()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = value.restored() if isinstance(value, _PickledSystem) else value

    def __repr__(self) -> str:
        title, rows = self._summary()
        width = max((len(label) for label, _ in rows), default=0)
        return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows)])

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        left = 'style="text-align: left"'
        body = "".join(
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in rows
        )
        return f"<table><caption {left}>{html.escape(title)}</caption>{body}</table>"


def as_bound(bound: float, digits: int = 6, *, up: bool) -> str:
    """A number in so many digits, rounded so that it is still an upper or a lower bound."""
    context = Context(digits, ROUND_CEILING if up else ROUND_FLOOR)
    return f"{float(context.plus(Decimal(bound))):.{digits}g}"
