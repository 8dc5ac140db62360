"""Parses the command line. It imports no numerical library, so that ``--help`` answers at once."""

import argparse
import contextlib
import json
import sys
import warnings
from collections.abc import Iterator, Sequence

from ctrlbmi import __version__
from ctrlbmi.runtime.errors import DesignError, InfeasibleError, InputError

SUCCESS, NO_DESIGN, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
FILE_HELP = "a .mat, .npz or .json file, or a folder with a CSV file for each matrix"
DESIGNS = {
    "hinf": "minimize the H-infinity norm",
    "h2": "minimize the H2 norm",
    "stabilize": "find a stabilizing controller",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = _parser().parse_args(arguments)
    try:
        from ctrlbmi.cli import commands

        with _warnings_on_one_line():
            return SUCCESS if commands.run(options) else NO_DESIGN
    except (InputError, DesignError) as error:
        _say(str(error))
        status = "infeasible" if isinstance(error, InfeasibleError) else "not_found"
        status = "bad_input" if isinstance(error, InputError) else status
        if getattr(options, "json", False):
            nothing = dict.fromkeys(("value", "lower_bound", "controller"))
            print(json.dumps({"status": status, **nothing, "message": str(error)}))
        return BAD_INPUT if isinstance(error, InputError) else NO_DESIGN
    except KeyboardInterrupt:
        _say("interrupted")
        return INTERRUPTED


@contextlib.contextmanager
def _warnings_on_one_line() -> Iterator[None]:
    before = warnings.showwarning
    warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
    try:
        yield
    finally:
        warnings.showwarning = before


def _say(message: str) -> None:
    print(f"ctrlbmi: {message}", file=sys.stderr)


def _decay(text: str) -> float | str:
    try:
        return text if text == "max" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor max") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ctrlbmi",
        description="Design a verified controller, u = +K y, for a plant in a file.",
        epilog="Exit codes: 0 success; 1 no design, or an unstable loop; 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"ctrlbmi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, purpose: str, *, split: bool = False) -> argparse.ArgumentParser:
        command = commands.add_parser(
            name, help=purpose, description=purpose[0].upper() + purpose[1:] + "."
        )
        command.add_argument("--json", action="store_true", help="print one JSON object")
        if split:
            command.add_argument(
                "--nmeas",
                type=int,
                help="for A, B, C, D: how many of the last outputs are measured",
            )
            command.add_argument(
                "--ncon", type=int, help="and how many of the last inputs are controls"
            )
        return command

    for name, purpose in DESIGNS.items():
        command = add(name, purpose, split=True)
        command.add_argument("file", metavar="FILE", help=FILE_HELP)
        command.add_argument(
            "--order", type=int, metavar="N", help="the controller's states (default: full order)"
        )
        command.add_argument(
            "--decay",
            type=_decay,
            default=0.0,
            metavar="RATE",
            help="how fast every mode must decay; for stabilize, also max",
        )
        command.add_argument(
            "--bounds",
            type=float,
            nargs=2,
            metavar=("LOW", "HIGH"),
            help="on the controller's entries",
        )
        command.add_argument(
            "--method", default="auto", help="auto (the default), global, riccati, lmi, ..."
        )
        command.add_argument("--out", metavar="FILE", help="save the design as .mat, .npz or .json")
        command.add_argument("--plot", metavar="FILE", help="save the figure as .png, .pdf or .svg")
        command.add_argument(
            "--time-limit", type=float, default=60.0, metavar="SECONDS", help="default: 60"
        )
        command.add_argument("--seed", type=int, default=0, help="default: 0")
        command.add_argument(
            "--jobs", type=int, default=1, metavar="N", help="workers; -1 is one for each core"
        )
    command = add("verify", "check a controller on a plant", split=True)
    command.add_argument("plant", metavar="PLANT", help=FILE_HELP)
    command.add_argument(
        "controller",
        metavar="CONTROLLER",
        help="a saved design, or a file with A, B, C, D or a gain K",
    )
    command = add("demo", "design a controller for two masses joined by a spring")
    command.add_argument("--out", metavar="FILE", help="save the design as .mat, .npz or .json")
    command.add_argument(
        "--plot", metavar="FILE", default="ctrlbmi-demo.png", help="default: ctrlbmi-demo.png"
    )
    add(
        "reproduce",
        "solve Tables 1 and 2 of Tuan and Apkarian, and print the paper's figures beside ours",
    )
    return parser
