"""What the studies share: the flag for the full size, tables, and BMIs."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

import ctrlbmi as cb
from ctrlbmi.core.bmi.methods import Settings, run_method
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.runtime.run import running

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


def random_bmi(size: int, nx: int, ny: int, bound: float = 1.0, seed: int = 1) -> cb.BMI:
    """An eigenvalue problem with uniform random symmetric matrices, on a box."""
    F = np.random.default_rng(seed).uniform(-1, 1, (nx + 1, ny + 1, size, size))
    return cb.BMI.eigenvalue((F + F.swapaxes(2, 3)) / 2, (-bound, bound), (-bound, bound))


def helicopter_bmi() -> cb.BMI:
    """Problem (36) of Kawanishi and Ikuyama, with every entry of K and X in [-100, 100]."""
    plant = cb.examples.helicopter()
    return cb.builders.output_feedback(plant, bounds=(-100, 100), lyapunov_bound=100).bmi


def stabilizing_trial(method: str, seed: int, seconds: float) -> tuple[float, float]:
    """A genetic search that stops once the helicopter is stable: its checked value and its time."""
    settings = Settings(Gap(enough=-1e-9), populations=10**6)
    with running(method, seconds, seed, progress=False) as run:
        best = run_method(helicopter_bmi()._problem, method, settings, run)[1].best
        return (best.value if best else np.inf), run.seconds
