"""Every Python example and ctrlbmi command in the manual runs, and so do the worked studies."""

import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest

import ctrlbmi as cb
from ctrlbmi.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page):
    text, names = page.read_text(), {}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        else:
            for line in re.findall(r"^\$ ctrlbmi (.*)", code, re.MULTILINE):
                assert main(shlex.split(line)) == 0, line
    if page.name == "README.md":
        assert names["design"].value <= 0.84
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_in_the_reference_and_has_an_example():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for module in (cb, cb.builders, cb.examples, cb.goals):
        for name in module.__all__:
            assert re.search(rf"`(\w+\.)?{name}\b", reference), name
            member = getattr(module, name)
            assert inspect.ismodule(member) or ">>>" in member.__doc__, name


def test_the_readme_links_to_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == ["index.md"]


def test_the_gallery_has_a_small_picture_of_each_study_that_draws():
    gallery = (ROOT / "docs" / "gallery.md").read_text()
    studies = [s for s in (ROOT / "case_studies").glob("*.py") if "benchmark_" not in s.stem]
    drawing = [s.stem for s in studies if "savefig" in s.read_text()]
    assert sorted(re.findall(r"\(pictures/(\w+)\.png\)", gallery)) == sorted(drawing)
    assert max(path.stat().st_size for path in (ROOT / "docs" / "pictures").iterdir()) < 60_000


@pytest.mark.parametrize(
    ("study", "most"),
    [("pid_loop", 0.75), ("distillation_column", 1.0144)],
)
def test_a_worked_study(study, most):
    script = ROOT / "case_studies" / f"{study}.py"
    assert len(script.read_text().splitlines()) < 30
    assert runpy.run_path(str(script))["design"].value <= most
    assert Path(f"{study}.png").exists()
