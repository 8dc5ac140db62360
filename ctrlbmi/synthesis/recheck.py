"""Checks a design that was read from a file, which may have been edited or rounded."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from flint import acb_mat

from ctrlbmi.analysis.checked_loop import balanced_loop
from ctrlbmi.analysis.poles import distance_inside
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods.riccati.optimum import Optimum
from ctrlbmi.models.plant import Plant, delay_system_of, for_searches, generalized_plant
from ctrlbmi.models.system import same_time_base
from ctrlbmi.models.weighted import has_boundary_poles
from ctrlbmi.problem.claims import Claims, claims_of
from ctrlbmi.problem.criteria.criterion import Check, Undecided, Unproved
from ctrlbmi.problem.obstacles import fixed_abscissa_or_radius
from ctrlbmi.problem.optimality import DEFAULT_GAP, is_optimal, negligible_norm
from ctrlbmi.problem.specification import Specification
from ctrlbmi.proofs.arithmetic import precision
from ctrlbmi.proofs.given import delayed
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import Run, one_blas_thread, running
from ctrlbmi.runtime.status import Status
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.loop_shaping import for_bound, is_product, of_product

SAME, NEAR = 1e-6, 1e-4  # a saved figure stands, or is corrected; beyond that the file is refused
BOUND_SECONDS = 5.0


def checked_again(design: Design) -> Design:
    """The design with every claim checked, corrected or marked; `InputError` if one is false."""
    with running("load_design", BOUND_SECONDS, progress=False) as run, np.errstate(all="ignore"):
        if not all(map(_matches_its_source, design.plants)):
            raise changed("a plant's matrices are not those of the system saved with it")
        if not all(same_time_base(plant.dt, design._K.dt) for plant in design.plants):
            raise changed("its controller and its plants have different time bases")
        if design._formula and not _matches_its_parameters(design):
            raise changed("its parameters are not those of its controller")
        if design._Ks and not is_product(design):
            raise changed("its controller is not w1 Ks w2")
        is_confirmed = _confirms_bound(design, run)
    with one_blas_thread():
        try:
            K = design._Ks or design._K
            wanted = Specification.of_plants(design.plants, design._channel, design._requirements)
            claims = claims_of(wanted, K)
            claims = of_product(design, claims) if design._Ks else claims
            design = _corrected(design, claims)
        except Undecided as failure:
            design = _noted(
                design, f"not checked again: the controller gives {failure}", _is_checked=False
            )
        except Unproved as failure:
            raise changed(f"its controller gives {failure}") from None
        return _with_true_status(replace(design, _bound_is_checked=is_confirmed))


def changed(finding: str) -> InputError:
    """The error for a file whose claims are false."""
    return InputError(f"{finding}; the file was changed")


def _noted(design: Design, note: str, **fields: Any) -> Design:
    return replace(design, notes=tuple(dict.fromkeys((*design.notes, note))), **fields)


def _corrected(design: Design, claims: Claims) -> Design:
    channel = design._channel
    for plant, saved, value in zip(design.plants, design.values, claims.values, strict=True):
        if channel is None:  # repeated poles move with the root of a rounding error
            is_near = math.isclose(value, saved, rel_tol=0.05, abs_tol=1e-3 * bool(plant.dt))
        else:
            is_near = math.isclose(value, saved, rel_tol=NEAR)
        if channel and not is_near and design._gap is None:  # format 1 has a floating-point norm
            rough = channel.measure(balanced_loop(generalized_plant(plant).balanced(), design._K))
            is_near = math.isclose(rough, saved, rel_tol=NEAR)
        if not is_near:
            raise changed(f"its controller gives {value:.6g}, not the saved {saved:.6g}")
    if [c.name for c in claims.checks] != [c.name for c in design.constraints]:
        raise changed("its constraints are not ones that a design can have")
    if not np.allclose(design.values, claims.values, rtol=SAME, atol=0):
        design = _noted(
            design, f"the saved value {design.value:.9g} was corrected", values=claims.values
        )
    checks = tuple(map(_agreeing, design.constraints, claims.checks))
    notes = tuple(dict.fromkeys((*design.notes, *claims.notes)))
    return replace(design, constraints=checks, proof=claims.proof, notes=notes)


def _agreeing(saved: Check, found: Check) -> Check:
    kept = found._replace(value=saved.value)
    return kept if kept.met and math.isclose(saved.value, found.value, rel_tol=SAME) else found


def _with_true_status(design: Design) -> Design:
    value, bound, channel = design.value, design.lower_bound, design._channel
    is_corrected = any(note.endswith("was corrected") for note in design.notes)
    if bound is not None and bound > value + SAME * abs(value):
        if not is_corrected:
            raise changed(f"its lower bound {bound:.6g} is above its value {value:.6g}")
        design, bound = replace(design, lower_bound=None), None
    if design.status != Status.OPTIMAL:
        return design
    negligible = negligible_norm(design.plants, channel) if channel and bound == 0 else 0.0
    gap = design._gap or Gap(relative=DEFAULT_GAP)
    if bound is not None and is_optimal(value, bound, gap, negligible * (1 + SAME)):
        return design
    if design._gap and not is_corrected:
        raise changed("its status is optimal, but its gap is not closed")
    note = "the file says optimal, but does not show that its gap is as small as was asked"
    return _noted(design, note, status=Status.FEASIBLE)


def _confirms_bound(design: Design, run: Run) -> bool:
    """Whether the bound that holds for every controller, computed again, is as high."""
    bound, channel = design.lower_bound, design._channel
    if bound is None or (channel and bound <= 0):
        return True
    if channel is None:
        fixed = fixed_abscissa_or_radius(design.plants)
        return fixed is not None and bound <= fixed + SAME * abs(fixed)
    if any(plant._delayed for plant in design.plants):  # their blocks are approximations
        return False
    views = (
        for_searches(for_bound(plant)).channel(channel.inputs, channel.outputs)
        for plant in design.plants
    )
    for view in views:
        found = Optimum.of(view, channel.norm, SAME / 10, run, bound).confirmed(SAME / 10, run)
        for optimum in (found, found.lengthened()):
            if optimum is not None and optimum.proves(bound / (1 + SAME), run):
                return True
    return False


def _matches_its_parameters(design: Design) -> bool:
    """Whether the controller has the response that its named gains and time constants give."""
    K, p = design._K, design.parameters
    speeds = np.geomspace(1e-9, 1, 7) if K.dt else np.geomspace(1e-9, 1e9, 13)
    points = bool(K.dt) + speeds * np.exp(0.7j)
    for point, response in zip(points, K.at(points), strict=True):
        s = (point - 1) / (K.dt * point) if K.dt else point
        if design._formula == "pid":
            integral = K.dt / (point - 1) if K.dt else 1 / s
            derivative = p.get("kd", 0) * s / (p.get("tf", 0) * s + 1)
            expected = p["kp"] + p.get("ki", 0) * integral + derivative
        else:
            expected = np.diag(np.atleast_1d(p["gain"] * (p["lead"] * s + 1) / (p["lag"] * s + 1)))
        if not np.allclose(response, expected, NEAR, 1e-12 * abs(K.D).max()):
            return False
    return True


def _matches_its_source(plant: Plant) -> bool:
    """Whether a plant's blocks have the response of what they are said to be computed from."""
    if plant._given is None:
        return True
    (system, delays, _), (exact, own, _) = delay_system_of(plant), delayed(plant._given, plant.dt)
    if sorted(filter(None, delays)) != sorted(filter(None, own)):
        return False
    speed = np.linalg.norm(system.A - bool(plant.dt) * np.eye(system.order)) or 1.0
    if has_boundary_poles(plant):  # far from them, their move inside does not show
        room = distance_inside(np.linalg.eigvals(system.A), plant.dt)
        speed = max(speed, 1e6 * min(room[room > 0], default=0))
    point = complex(bool(plant.dt) + speed * np.exp(0.7j))

    def operator(lengths: tuple[float, ...]) -> Array:
        """A delay stands for a value of its own, so that unequal ones are told apart."""
        return np.diag([np.exp(2j * h / max(own)) * 1.3 if h else point for h in lengths])

    with precision(256):
        pencil = acb_mat(exact.order, exact.order, operator(own).ravel().tolist()) - acb_mat(
            exact.A
        )
        response = acb_mat(exact.C) * pencil.solve(acb_mat(exact.B)) + acb_mat(exact.D)
    expected = np.array([complex(entry) for entry in response.entries()])
    found = (system.C @ np.linalg.solve(operator(delays) - system.A, system.B) + system.D).ravel()
    return len(found) == len(expected) and np.allclose(
        found, expected, NEAR, 1e-9 * abs(expected).max()
    )
