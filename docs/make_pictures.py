"""Run the case studies that draw a picture, and store the pictures small, for the manual."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image

DOCS = Path(__file__).resolve().parent
STUDIES = DOCS.parent / "case_studies"
RESULTS = DOCS.parent / "results"
MOST_BYTES, COLOURS = 60_000, 24


def draw(name: str) -> Path:
    """The full-size picture of a study, or for "tuned", of the first example in figures.md."""
    if name == "tuned":
        example = re.findall(r"```python\n(.*?)```", (DOCS / "figures.md").read_text(), re.DOTALL)
        arguments = ["-c", example[0]]
    else:
        arguments = [str(STUDIES / f"{name}.py")]
    print(f"\n=== {name}", flush=True)
    subprocess.run([sys.executable, *arguments], cwd=RESULTS, check=True)
    return RESULTS / f"{name}.png"


def with_palette(picture: Image.Image) -> Image.Image:
    """Add to the palette whichever colour has the largest squared error over its pixels.

    Pillow's own methods merge pale shading, such as a goal's forbidden region, into the white.
    """
    pixels = np.asarray(picture).astype(np.int64)
    _, first, places, counts = np.unique(
        pixels @ [1 << 16, 1 << 8, 1], return_index=True, return_inverse=True, return_counts=True
    )
    colours = pixels.reshape(-1, 3)[first]
    palette, distances = [], [np.full(len(colours), 1e6)]
    for _ in range(COLOURS):
        palette.append(colours[np.argmax(counts * np.min(distances, axis=0))])
        distances.append(((colours - palette[-1]) ** 2).sum(axis=1))
    nearest = np.argmin(distances[1:], axis=0).astype(np.uint8)
    result = Image.fromarray(nearest[places].reshape(pixels.shape[:2]))
    result.putpalette(np.ravel(palette).tolist())
    return result


def shrink(source: Path, target: Path) -> None:
    """Save at the largest scale that fits."""
    picture = Image.open(source).convert("RGB")
    for scale in (1, 0.9, 0.8, 0.7, 0.6, 0.5):
        size = round(scale * picture.width), round(scale * picture.height)
        with_palette(picture.resize(size, Image.Resampling.BOX)).save(target, optimize=True)
        if target.stat().st_size < MOST_BYTES:
            return
    sys.exit(f"{target} has over {MOST_BYTES} bytes: draw it smaller")


if __name__ == "__main__":
    studies = set(STUDIES.glob("*.py")) - set(STUDIES.glob("benchmark_*.py"))
    drawn = sorted(path.stem for path in studies if "savefig" in path.read_text())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(drawn)}, tuned")
    RESULTS.mkdir(exist_ok=True)
    for name in parser.parse_args().names or [*drawn, "tuned"]:
        shrink(draw(name), DOCS / "pictures" / f"{name}.png")
