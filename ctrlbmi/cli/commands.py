"""What each command does. Each returns whether it succeeded."""

import json
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctrlbmi import examples
from ctrlbmi.analysis import verification
from ctrlbmi.cli.reproduce import reproduce
from ctrlbmi.files.containers import as_path, readings
from ctrlbmi.files.designs import SUFFIXES, checked_target, load_design
from ctrlbmi.files.plants import load, load_controller
from ctrlbmi.files.records import finite_or_none, to_record
from ctrlbmi.models.system import System
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.functions import h2syn, hinfsyn, stabilize

PICTURES = (".png", ".pdf", ".svg", ".jpg")
BULKY = (
    "format_version",
    "history",
    "channel",
    "limited_channels",
    "gaps",
    "formula",
    "weights",
    "plants",
    "values",
)  # left out of --json


def design(options: Namespace) -> bool:
    """``hinf``, ``h2`` and ``stabilize``."""
    _check_outputs(options)
    plant = load(options.file, options.nmeas, options.ncon)
    if plant.D11.size == 0 and options.command != "stabilize":
        raise InputError(
            f"{options.file} has no disturbance w or no error z; for A, B, C, D, say with --nmeas "
            "and --ncon how many of the last outputs and inputs go to the controller"
        )
    function: Any = {"hinf": hinfsyn, "h2": h2syn, "stabilize": stabilize}[options.command]
    names = ("order", "decay", "bounds", "method", "time_limit", "seed")
    return _report(
        function(plant, n_jobs=options.jobs, **{name: getattr(options, name) for name in names}),
        options,
    )


def demo(options: Namespace) -> bool:
    """``demo``."""
    _check_outputs(options)
    return _report(hinfsyn(examples.two_mass()), options)


def verify(options: Namespace) -> bool:
    """``verify``."""
    plant = load(options.plant, options.nmeas, options.ncon)
    K, has_period = load_controller(options.controller)
    if K.order == 0 and K.D.shape == (1, plant.ncon) and plant.nmeas == 1:  # a flattened column
        K = System.from_matrix(K.D.T, 0, K.dt)
    if plant.D11.size == 0 and _acts_on_error(options.controller):
        K = replace(K, C=-K.C, D=-K.D)
    split = (None, None) if plant.D11.size else K.D.shape[::-1]
    found = verification.verify(
        plant if plant.D11.size else plant.to_system(),
        K if has_period else replace(K, dt=plant.dt),
        *split,
    )
    record = {
        "status": "stable" if found.stable else "unstable",
        "stable": found.stable,
        "proof": found.proof,
        "hinf_norm": finite_or_none(found.hinf_norm),
        "h2_norm": finite_or_none(found.h2_norm),
        "poles": [[pole.real, pole.imag] for pole in found.poles],
    }
    print(json.dumps(record) if options.json else found)
    return found.stable


def _acts_on_error(path: str) -> bool:
    """Whether a file holds a design that is meant for negative feedback."""
    contents = readings(as_path(path), lambda name: name == "format_version" or name in "ABCDK")[0]
    if "format_version" not in contents:
        return False
    if not isinstance(saved := load_design(path), Design):
        raise InputError(f"{path} holds a gain-scheduled design, which is checked as it is loaded")
    return saved._on_error


def run(options: Namespace) -> bool:
    """Run the command that the options name."""
    others = {"demo": demo, "verify": verify, "reproduce": reproduce}
    return others.get(options.command, design)(options)


def _check_outputs(options: Namespace) -> None:
    """Before the work, so that none is lost to a mistyped name."""
    for path, suffixes in ((options.out, SUFFIXES), (options.plot, PICTURES)):
        if path is not None:
            target, source = checked_target(path, suffixes), getattr(options, "file", None)
            if source is not None and target.resolve() == Path(source).resolve():
                raise InputError(f"{target} is the plant's own file; choose another name")


def _report(found: Design, options: Namespace) -> bool:
    record = {name: value for name, value in to_record(found).items() if name not in BULKY}
    print(json.dumps(record) if options.json else found, flush=True)
    if options.out is not None:
        found.save(options.out)
        print(f"wrote {options.out}", file=sys.stderr)
    elif found._K.order and not options.json and options.command != "demo":
        print("add --out FILE or --json for the controller's matrices", file=sys.stderr)
    if options.plot is not None:
        import matplotlib

        matplotlib.use("Agg")
        try:
            found.plot().savefig(options.plot, dpi=110)
        except OSError as error:
            raise InputError(f"{options.plot} cannot be written: {error.strerror}") from None
        print(f"wrote {options.plot}", file=sys.stderr)
    return True
