"""Print each dependency that pyproject.toml declares, pinned to its oldest version."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    floor = re.fullmatch(r"([\w.-]+)>=([\w.]+)(,.*)?", requirement)
    if floor is None:
        sys.exit(f"write the dependency {requirement!r} as name>=version")
    print(f"{floor[1]}=={floor[2]}")
