"""What the studies share: the flag for the full size, and tables."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

import ctrlbmi as cb

FULL = "--full" in sys.argv


def table(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table row by row, and write it to ``name.md`` in the current folder."""

    def line(cells: Iterable[object]) -> str:
        text = (
            "| " + " | ".join(f"{c:.6g}" if isinstance(c, float) else str(c) for c in cells) + " |"
        )
        print(text, flush=True)
        return text + "\n"

    print(f"\n{name}")
    Path(f"{name}.md").write_text(
        line(header) + line("---" for _ in header) + "".join(map(line, rows))
    )


def random_bmi(size: int, nx: int, ny: int, bound: float = 1.0) -> cb.BMI:
    """An eigenvalue problem with uniform random symmetric matrices, on a box."""
    F = np.random.default_rng(1).uniform(-1, 1, (nx + 1, ny + 1, size, size))
    return cb.BMI.eigenvalue((F + F.swapaxes(2, 3)) / 2, (-bound, bound), (-bound, bound))
