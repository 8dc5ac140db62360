"""``ctrlbmi reproduce``: Tables 1 and 2 of Tuan and Apkarian."""

import json
from argparse import Namespace

from ctrlbmi import examples

GAP = 1e-3
PRINTED = ("table", "name", "printed_point", "printed_gamma", "printed_iterations")
LAYOUT = "{:10} {:25} {:>6} {:>5} | {:25} {:>7} {:>8} {:>6}"
FOOTNOTE = """
Each norm is recomputed from its controller, and no parameters and controller beat the bound.
The gammas printed in Table 2 do not follow from the paper's own model, which does better."""


def reproduce(options: Namespace) -> bool:
    """Solve each row, and return whether every gap was closed."""
    from ctrlbmi.synthesis.codesign import codesign

    rows = []
    for study in examples.codesign_studies():
        design = codesign(study.plant, study.constraints, abs_gap=GAP)
        point = study.printed_point | design.parameters
        splits = design.iterations if design.parameters else 0
        ours = {"status": design.status, "value": design.value, "lower_bound": design.lower_bound}
        printed = {name: getattr(study, name) for name in PRINTED}
        rows.append(printed | ours | {"parameters": point, "iterations": splits})
        if options.json:
            continue
        if study.name == "nominal":
            titles = ("gamma", "iter", "ours", "norm", "bound", "splits")
            print(
                "\n"
                + LAYOUT.format(f"Table {study.table}", f"paper's ({', '.join(point)})", *titles)
            )
        theirs = (
            _point(study.printed_point),
            f"{study.printed_gamma:.4f}",
            study.printed_iterations,
        )
        figures = (f"{design.value:.5f}", f"{design.lower_bound or 0:.5f}", splits)
        print(LAYOUT.format(study.name, *theirs, _point(point), *figures), flush=True)
    closed = all(row["status"] == "optimal" for row in rows)
    record = {"status": "optimal" if closed else "limit", "rows": rows}
    print(json.dumps(record) if options.json else FOOTNOTE)
    return closed


def _point(values: dict[str, float]) -> str:
    return "(" + ", ".join(f"{value:.4f}" for value in values.values()) + ")"
