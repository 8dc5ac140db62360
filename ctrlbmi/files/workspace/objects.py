"""The ss, tf and zpk objects of MATLAB's toolbox and of Octave's control package."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq_poly

from ctrlbmi.files.formats.mcos import EXPORT
from ctrlbmi.files.formats.stored import Contents, Instance, check_entries, shape_of
from ctrlbmi.files.workspace.description import Description, delay_times
from ctrlbmi.files.workspace.variables import key, read_matrix, size_of, words_or_none
from ctrlbmi.models.blocks import fit_system
from ctrlbmi.models.system import System, sampling_period
from ctrlbmi.proofs.arithmetic import rational
from ctrlbmi.proofs.given import Transfer
from ctrlbmi.runtime.errors import InputError

KINDS = ("ss", "tf", "zpk")
OTHER_MODELS = ("frd", "pid", "pidstd", "pid2", "uss", "genss", "sparss", "mechss")
IDENTIFIED = ("idss", "idtf", "idpoly", "idproc", "idgrey", "idfrd")
MODELS = (*KINDS, *OTHER_MODELS, *IDENTIFIED)
HIGHEST_DEGREE, MOST_POLES = 200, 1000  # of one entry of a transfer matrix, and of all
NAMES = {
    "inputs": ("inputname", "inname"),
    "outputs": ("outputname", "outname"),
    "states": ("statename", "stname"),
}


def describe_object(name: str, instance: Instance) -> Description:
    """The model in an object, with its period, delays and names."""
    if instance.kind not in KINDS:
        raise InputError(
            f"{name} is of class {instance.kind}, and only ss, tf and zpk objects are read; "
            f"save ss({name}) instead"
        )
    try:
        return _described(instance.kind, _flattened(instance.value))
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        if isinstance(error, InputError):
            raise InputError(f"in {name}, {error}") from None
        raise InputError(
            f"{name} is an array of models, or its {instance.kind} object is laid out in a way "
            f"that is not known; save one model, or {EXPORT}"
        ) from None


def checked_transfer(num: list[list[Any]], den: list[list[Any]]) -> Transfer:
    """Coefficients, unless there are too many to realize."""
    _check_degrees([len(p) - 1 for row in den for p in row])
    _check_degrees([len(p) - 1 for row in num for p in row])
    return Transfer(num, den)


def _check_degrees(degrees: list[int]) -> None:
    if max(degrees) > HIGHEST_DEGREE or sum(max(k, 1) for k in degrees) > MOST_POLES:
        raise InputError(
            f"the transfer function is too large: at most {HIGHEST_DEGREE} poles in an entry and "
            f"{MOST_POLES} in all are read; save it as a state-space model"
        )


def _flattened(properties: Contents) -> Contents:
    """The object's own properties, and those of its data and of its parent classes."""
    fields = {key(name): value for name, value in properties.items()}
    for part in ("data", "lti", "dynamicsys"):
        if part in fields:
            fields |= _flattened(fields.pop(part))
    return fields


def _described(kind: str, fields: Contents) -> Description:
    period = read_matrix("Ts", fields["ts" if "ts" in fields else "tsam"]).item()
    dt = None if period == -2 else sampling_period(True if period == -1 else period)
    delays = fields.get("delay") or {x: fields.get(f"{x}delay") for x in ("input", "output", "io")}
    delays = {key(x): read_matrix("a delay", d) for x, d in delays.items() if size_of(d)}
    internal = delays.pop("internal", np.zeros(0)).ravel()
    if kind == "ss":
        model = _state_space(fields, dt)
        assert isinstance(model.source, System)
        shape = (len(model.source.D) - len(internal), model.source.D.shape[1] - len(internal))
    else:
        transfer = _zpk(fields) if kind == "zpk" else _coefficients(fields)
        model, shape = Description(transfer, dt), (len(transfer.num), len(transfer.num[0]))
    if shape != tuple(np.ravel(fields.get("iosize", shape))) or set(delays) - {
        "input",
        "output",
        "io",
    }:
        raise ValueError
    model.internal = internal * float(dt or 1)
    model.delays = [
        delay_times(f"{x}Delay", delays[x], shape, dt)
        for x in ("io", "input", "output")
        if x in delays
    ]
    for label, keys in NAMES.items():
        if names := next(filter(None, (words_or_none(fields.get(x)) for x in keys)), None):
            model.labels[label] = names
    _read_groups(fields, shape, model)
    return model


def _state_space(fields: Contents, dt: float | None) -> Description:
    parts = {role: fields[role.lower()] for role in "ABCD"} | {"E": fields.get("e", [])}
    parts = {role: x.item() if np.asarray(x).dtype.hasobject else x for role, x in parts.items()}
    check_entries(sum(math.prod(shape_of(x) or ()) for x in parts.values()))
    blocks = {role: read_matrix(role, x) for role, x in parts.items()}
    E, system = blocks.pop("E"), fit_system(blocks, 0)
    if E.size and E.shape != system.A.shape:
        raise ValueError
    return Description(system, dt, E if E.size and np.any(np.eye(len(E)) != E) else None)


def _coefficients(fields: Contents) -> Transfer:
    def polynomials(name: str) -> list[list[Any]]:
        return [
            [
                read_matrix(name, p["poly"] if isinstance(p, dict) else p).ravel().tolist()
                for p in row
            ]
            for row in fields[name]
        ]

    if fields["num"].ndim != 2 or fields["num"].shape != fields["den"].shape:
        raise ValueError
    return checked_transfer(polynomials("num"), polynomials("den"))


def _zpk(fields: Contents) -> Transfer:
    """The coefficients that the roots give, as fractions where they are no floats."""
    gains = read_matrix("k", fields["k"])
    if not gains.shape == fields["z"].shape == fields["p"].shape:
        raise ValueError
    for name in "zp":
        _check_degrees([np.size(roots) for roots in fields[name].flat])
    num, den = (
        [list(map(_from_roots, roots, row)) for roots, row in zip(fields[x], k, strict=True)]
        for x, k in (("z", gains), ("p", np.ones(gains.shape)))
    )
    return Transfer(num, den)


def _from_roots(roots: Any, gain: float) -> list[Any]:
    roots = np.ravel(roots).astype(complex)
    upper, lower = np.sort(roots[roots.imag > 0]), np.sort(roots[roots.imag < 0].conj())
    if not np.isfinite(roots).all():
        raise InputError("a pole or zero is not finite")
    distances = abs(upper[:, None] - lower).min(axis=1, initial=np.inf)
    if len(upper) != len(lower) or np.any(distances > 1e-9 * abs(upper)):
        raise InputError("complex poles or zeros are not in pairs; only real systems are supported")
    product = fmpq_poly([rational(gain)])
    for root in roots[roots.imag >= 0]:
        x, y = rational(root.real), rational(root.imag)
        product *= fmpq_poly([x * x + y * y, -2 * x, 1] if y else [-x, 1])
    exact = [Fraction(int(c.p), int(c.q)) for c in product.coeffs()[::-1]]
    if any(abs(c) > 1e300 for c in exact):
        raise InputError("the coefficients overflow; rescale the model")
    return [float(c) if float(c) == c else c for c in exact]


def _read_groups(fields: Contents, shape: tuple[int, int], model: Description) -> None:
    """The groups Y2 and U2, which augw and mktito make, are the measurements and the controls."""
    groups = [fields.get(f"{x}group") for x in ("output", "input")]
    outputs, inputs = (each if isinstance(each, dict) else {} for each in groups)
    y, u = (np.ravel(x).tolist() for x in (outputs.get("Y2", []), inputs.get("U2", [])))
    if all(
        x and x == list(range(n - len(x) + 1, n + 1)) for x, n in zip((y, u), shape, strict=True)
    ):
        model.suggested = len(y), len(u)
    elif len(outputs) > 1 or len(inputs) > 1:
        model.notes.append(
            f"the signal groups {', '.join([*inputs, *outputs])} were passed over: nmeas and ncon "
            "say how many of the last outputs and inputs go to the controller"
        )
