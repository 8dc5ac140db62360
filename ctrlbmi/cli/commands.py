"""What each command does. Each returns whether it succeeded."""

import io
import json
import os
import sys
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctrlbmi import examples
from ctrlbmi.analysis import verification
from ctrlbmi.analysis.margins import margins as loop_margins
from ctrlbmi.cli.plants import controlled_system, plant_of, system_of, weight_of
from ctrlbmi.cli.reproduce import reproduce
from ctrlbmi.files.containers import as_path, readings
from ctrlbmi.files.designs import SUFFIXES, load_design, record_of
from ctrlbmi.files.plants import load_controller
from ctrlbmi.files.records import finite_or_none
from ctrlbmi.files.writing import checked_target, write_atomically
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.structures import PI, PID
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.synthesis import mixed
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.functions import h2syn, hinfsyn, stabilize
from ctrlbmi.synthesis.pid import pidtune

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
    "models",
)  # left out of --json


def design(options: Namespace) -> bool:
    """``hinf``, ``h2`` and ``stabilize``."""
    _check_outputs(options)
    plant = plant_of(options)
    if plant.D11.size == 0 and options.command != "stabilize":
        raise InputError(
            f"{options.file} has no disturbance w or no error z; for A, B, C, D, say with --nmeas "
            "and --ncon how many of the last outputs and inputs go to the controller, or use the "
            "command mixsyn or pid"
        )
    function: Any = {"hinf": hinfsyn, "h2": h2syn, "stabilize": stabilize}[options.command]
    return _report(function(plant, **_keywords(options, "order", "decay", "bounds")), options)


def pid(options: Namespace) -> bool:
    """``pid``."""
    _check_outputs(options)
    has_filter = options.tf is not None or options.mks is not None
    if options.type == "pi" and options.tf is not None:
        raise InputError("a PI controller has no derivative to filter; leave out --tf")
    if options.type == "pid" and not has_filter:
        raise InputError("a PID controller needs --tf or --mks, or else its filter goes to zero")
    structure = PID(tf=options.tf) if has_filter and options.type != "pi" else PI()
    G, limits = controlled_system(options, plant_of(options)), (options.ms, options.mt, options.mks)
    return _report(pidtune(G, structure, *limits, **_keywords(options)), options)


def mixsyn(options: Namespace) -> bool:
    """``mixsyn``."""
    _check_outputs(options)
    if not (options.w1 or options.w2 or options.w3):
        raise InputError("give at least one weight, as in --w1 100 1 0.5 --w2 0.1")
    G = controlled_system(options, plant_of(options))
    weights = (weight_of(name, getattr(options, name), G.dt or 0) for name in ("w1", "w2", "w3"))
    return _report(
        mixed.mixsyn(G, *weights, **_keywords(options, "order", "decay", "bounds")), options
    )


def demo(options: Namespace) -> bool:
    """``demo``."""
    _check_outputs(options)
    return _report(hinfsyn(examples.two_mass()), options)


def verify(options: Namespace) -> bool:
    """``verify``."""
    plant = plant_of(options)
    found = _verified(plant if plant.D11.size else system_of(plant), plant, options.controller)
    record = {
        "status": "stable" if found.stable else "unstable",
        "stable": found.stable,
        "proof": found.proof,
        "hinf_norm": finite_or_none(found.hinf_norm),
        "h2_norm": finite_or_none(found.h2_norm),
        "poles": [[pole.real, pole.imag] for pole in found.poles],
    }
    _show(found, record, options)
    return found.stable


def margins(options: Namespace) -> bool:
    """``margins``."""
    plant = plant_of(options)
    G = controlled_system(options, plant)
    if options.controller is None:
        found = loop_margins(G)
    else:
        found = _verified(G, plant, options.controller).margins
    figures = {x: finite_or_none(getattr(found, x)) for x in ("phase_deg", "delay", "disk")}
    record = {
        "status": "stable" if found.stable else "unstable" if found.disk == 0 else "undecided",
        "stable": found.stable,
        "gain_db": list(map(finite_or_none, found.gain_db)),
        **figures,
        "proof": found.proof,
        "notes": list(found.notes),
    }
    _show(found, record, options)
    return found.stable


def _verified(system: Any, plant: Plant, path: str) -> verification.Verification:
    """The controller in a file, around a plant or around the system from its u to its y."""
    K, has_period = load_controller(path)
    if K.order == 0 and K.D.shape == (1, plant.ncon) and plant.nmeas == 1:  # a flattened column
        K = System.from_matrix(K.D.T, 0, K.dt)
    if (on_error := _acts_on_error(path)) and system is not plant:
        K = replace(K, C=-K.C, D=-K.D)
    elif on_error:
        warnings.warn(
            "this design acts on the error, but is connected as u = +K y, so y must be the error; "
            "the command margins puts it in negative feedback",
            stacklevel=1,
        )
    split = (None, None) if system is plant else K.D.shape[::-1]
    return verification.verify(system, K if has_period else replace(K, dt=plant.dt), *split)


def _keywords(options: Namespace, *own: str) -> dict[str, Any]:
    names = (*own, "method", "time_limit", "seed")
    return {"n_jobs": options.jobs} | {name: getattr(options, name) for name in names}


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
    others = {each.__name__: each for each in (pid, mixsyn, verify, margins, demo, reproduce)}
    return others.get(options.command, design)(options)


def _check_outputs(options: Namespace) -> None:
    """Before the work, so that none is lost to a mistyped name."""
    weights = [word for name in ("w1", "w2", "w3") for word in getattr(options, name, None) or ()]
    sources = {os.path.realpath(word): "a weight's" for word in weights}
    sources |= {os.path.realpath(options.file): "the plant's own"} if "file" in options else {}
    for path, suffixes in ((options.out, SUFFIXES), (options.plot, PICTURES)):
        if (
            path is not None
            and (target := os.path.realpath(checked_target(path, suffixes))) in sources
        ):
            raise InputError(f"{path} is {sources[target]} file; choose another name")


def _show(found: object, record: dict[str, Any], options: Namespace) -> None:
    """Print a result. A reader that leaves early, as ``head`` does, must not stop its saving."""
    try:
        print(json.dumps(record) if options.json else found, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _report(found: Design, options: Namespace) -> bool:
    record = {name: value for name, value in record_of(found).items() if name not in BULKY}
    _show(found, record, options)
    if options.out is not None:
        found.save(options.out)
        print(f"wrote {options.out}", file=sys.stderr)
    elif found._K.order and not options.json and options.command not in ("demo", "pid"):
        print("add --out FILE or --json for the controller's matrices", file=sys.stderr)
    if options.plot is not None:
        import matplotlib

        matplotlib.use("Agg")
        target, picture = Path(options.plot), io.BytesIO()
        found.plot().savefig(picture, format=target.suffix[1:].lower(), dpi=110)
        write_atomically(target, picture.getvalue())
        print(f"wrote {options.plot}", file=sys.stderr)
    return True
