"""Rule (25) of Tuan and Apkarian against bisection, in the paper's own methods."""

from report import FULL, random_bmi, table

import ctrlbmi as cb

RULES = ("relaxed", "bisection")
LIMIT = 60 if FULL else 10


def outcome(result: cb.Design | cb.Solution) -> str:
    return f"{result.iterations}{' (not closed)' * (result.status == 'limit')}; {result.value:.4f}"


rows = []
for name, bmi in (
    ("3 x 3 example", cb.examples.three_by_three()),
    ("random (8, 2)", random_bmi(8, 2, 2)),
):
    rows.append(
        [
            name,
            *(
                outcome(cb.solve(bmi, "tuan-apkarian", abs_gap=1e-3, branching=rule))
                for rule in RULES
            ),
        ]
    )
for study in cb.examples.codesign_studies():
    if 0 < len(study.plant.parameters) <= (3 if FULL else 2):
        options = {"method": "tuan-apkarian", "abs_gap": 0.01, "time_limit": LIMIT}
        designs = (
            cb.codesign(study.plant, study.constraints, branching=rule, **options) for rule in RULES
        )
        rows.append([f"Table {study.table}: {study.name}", *map(outcome, designs)])
table("branching_rule", ["problem", "rule (25): splits; value", "bisection: splits; value"], rows)
