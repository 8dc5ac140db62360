"""A design of `musyn` as plain JSON values, and back. docs/files.md describes the format."""

from collections.abc import Callable

from ctrlbmi.files.models import model_from, model_record
from ctrlbmi.files.records import search_fields, search_record
from ctrlbmi.files.robust_records import Record
from ctrlbmi.runtime.arguments import number
from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.mu_design import MuDesign
from ctrlbmi.synthesis.mu_recheck import mu_checked_again

KEPT = ("status", "method", "lower_bound", "iterations", "seconds", "history")


def mu_record(design: MuDesign, record_of: Callable[[Design], Record]) -> Record:
    """With the uncertain model, and the nominal design as `record_of` writes it."""
    inner = record_of(design._inner)
    del inner["controller"]
    return search_record(design) | {
        "mu": {"model": model_record(design._set.models[0]), "nominal": inner}
    }


def mu_from(record: Record, design_from: Callable[[Record], Design]) -> MuDesign:
    """The design, checked again. `design_from` reads and checks the nominal one."""
    own, fields = record["mu"], search_fields(record)
    inner = design_from(own["nominal"] | {"controller": record["controller"]})
    value = number("value", record["value"], least=0)
    return mu_checked_again(
        model_from(own["model"]), inner, value, {name: fields[name] for name in KEPT}
    )
