"""From a design function's arguments to its `Design`."""

from collections.abc import Mapping
from typing import Any

from ctrlbmi.methods.applicability import METHODS
from ctrlbmi.methods.routes import solve
from ctrlbmi.models.uncertainty import uncertainties_of
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.runtime.arguments import choice
from ctrlbmi.runtime.run import Run, running
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.keywords import OF_A_RUN
from ctrlbmi.synthesis.reading import read_problem
from ctrlbmi.synthesis.results import finished
from ctrlbmi.synthesis.robust import synthesize_robustly

NAMES = {"hinf": "hinfsyn", "h2": "h2syn", "stabilize": "stabilize"}


def synthesize(objective: str, given: Mapping[str, Any]) -> Design:
    """Run a design function on its arguments."""
    method = choice("method", given["method"], METHODS)
    with running(NAMES[objective], *(given[name] for name in OF_A_RUN)) as run:
        if uncertainties_of(given["plant"]):
            return synthesize_robustly(objective, given, run)
        return solve_problem(read_problem(objective, given), method, run)


def solve_problem(problem: DesignProblem, method: str, run: Run) -> Design:
    """Design a controller, or raise the reason why there is none."""
    return finished(*solve(problem, method, run, is_final=True))
