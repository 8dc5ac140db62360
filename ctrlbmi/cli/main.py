"""Parses the command line. It imports no numerical library, so that ``--help`` answers at once."""

import argparse
import contextlib
import json
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence

from ctrlbmi import __version__
from ctrlbmi.runtime.errors import DesignError, InfeasibleError, InputError

SUCCESS, NO_DESIGN, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
FILE_HELP = "a .mat, .npz, .json or .xlsx file, or a folder with a file for each matrix"
CONTROLLER_HELP = "a saved design, or a file with A, B, C, D or a gain K"
OUT_HELP = "save the design as .mat, .npz or .json"
DESIGNS = {
    "hinf": "minimize the H-infinity norm, for u = +K y",
    "h2": "minimize the H2 norm, for u = +K y",
    "stabilize": "find a stabilizing controller, u = +K y",
}

Parser = argparse.ArgumentParser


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
        description="Design a verified controller for a plant in a file, or check a loop.",
        epilog="Exit codes: 0 success; 1 no design, or an unstable loop; 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"ctrlbmi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, purpose: str, *groups: Callable[[Parser], None]) -> Parser:
        command = commands.add_parser(
            name, help=purpose, description=purpose[0].upper() + purpose[1:] + "."
        )
        command.add_argument("--json", action="store_true", help="print one JSON object")
        for group in groups:
            group(command)
        return command

    for name, purpose in DESIGNS.items():
        add(name, purpose, _plant, _controller, _search)
    add("pid", "tune a PI or PID controller, on the error", _plant, _delay, _pid, _search)
    purpose = "minimize the norm of [w1 S; w2 K S; w3 T], with K on the error"
    add("mixsyn", purpose, _plant, _delay, _weights, _controller, _search)
    command = add("verify", "check a controller on a plant", _plant)
    command.add_argument("controller", metavar="CONTROLLER", help=CONTROLLER_HELP)
    purpose = "find the gain, phase, delay and disk margins of a loop in negative feedback"
    command = add("margins", purpose, _plant, _delay)
    command.add_argument(
        "controller",
        metavar="CONTROLLER",
        nargs="?",
        help=f"{CONTROLLER_HELP}; without one, FILE is the loop gain",
    )
    command = add("demo", "design a controller for two masses joined by a spring")
    command.add_argument("--out", metavar="FILE", help=OUT_HELP)
    command.add_argument(
        "--plot", metavar="FILE", default="ctrlbmi-demo.png", help="default: ctrlbmi-demo.png"
    )
    add(
        "reproduce",
        "solve Tables 1 and 2 of Tuan and Apkarian, and print the paper's figures beside ours",
    )
    return parser


def _plant(command: Parser) -> None:
    add = command.add_argument
    add("file", metavar="FILE", help=FILE_HELP)
    add("--nmeas", type=int, help="for A, B, C, D: how many of the last outputs are measured")
    add("--ncon", type=int, help="and how many of the last inputs are controls")
    add("--name", help="which model to take, if the file holds several")
    add("--dt", type=float, metavar="PERIOD", help="the plant's sampling period; 0 is continuous")


def _delay(command: Parser) -> None:
    command.add_argument(
        "--delay", type=float, default=0.0, metavar="TIME", help="add a delay at the plant's input"
    )


def _controller(command: Parser) -> None:
    add = command.add_argument
    add("--order", type=int, metavar="N", help="the controller's states (default: full order)")
    add(
        "--decay",
        type=_decay,
        default=0.0,
        metavar="RATE",
        help="how fast every mode must decay; for stabilize, also max",
    )
    add(
        "--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="on the controller's entries"
    )


def _pid(command: Parser) -> None:
    add = command.add_argument
    add("--type", choices=("pi", "pid"), help="default: pid with --tf or --mks, and otherwise pi")
    add("--tf", type=float, metavar="TIME", help="the time constant of the derivative's filter")
    add("--ms", "--Ms", type=float, default=1.4, help="the limit on the peak of S; default: 1.4")
    add("--mt", "--Mt", type=float, help="the limit on the peak of T")
    add("--mks", "--Mks", type=float, help="the limit on the peak of K S")


def _weights(command: Parser) -> None:
    for name, signal in (("--w1", "error"), ("--w2", "control"), ("--w3", "output")):
        command.add_argument(
            name,
            nargs="+",
            metavar="W",
            help=f"the weight on the {signal}: a gain, LOW CROSSOVER HIGH, or a file",
        )


def _search(command: Parser) -> None:
    add = command.add_argument
    add("--method", default="auto", help="auto (the default), global, riccati, lmi, ...")
    add("--out", metavar="FILE", help=OUT_HELP)
    add("--plot", metavar="FILE", help="save the figure as .png, .pdf or .svg")
    add("--time-limit", type=float, default=60.0, metavar="SECONDS", help="default: 60")
    add("--seed", type=int, default=0, help="default: 0")
    add("--jobs", type=int, default=1, metavar="N", help="workers; -1 is one for each core")
