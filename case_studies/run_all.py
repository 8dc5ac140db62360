"""Run every study, and write its tables and figures to a folder."""

import argparse
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
HELPERS = ("report", "high_precision", "run_all", *(p.stem for p in HERE.glob("benchmark_*.py")))
STUDIES = sorted(path.stem for path in HERE.glob("*.py") if path.stem not in HELPERS)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "studies", nargs="*", metavar="STUDY", help=f"by default all: {', '.join(STUDIES)}"
)
parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
parser.add_argument("--full", action="store_true", help="run the long studies at their full size")
options = parser.parse_args()
if unknown := set(options.studies) - set(STUDIES):
    parser.error(f"no study is named {', '.join(sorted(unknown))}")
options.out.mkdir(parents=True, exist_ok=True)
failed = []
for study in options.studies or STUDIES:
    print(f"\n=== {study}", flush=True)
    command = [sys.executable, str(HERE / f"{study}.py"), *["--full"] * options.full]
    if subprocess.run(command, cwd=options.out, check=False).returncode:
        failed.append(study)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
