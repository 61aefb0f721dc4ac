import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tecvar_frames.core.options import AllOptions, PlanOptions, declared

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIELD_TERMS = [
    *("sample ratio mismatch", "guardrail", "non-inferiority margin", "sequential testing"),
    *("cuped", "missing values", "censoring", "multiple comparisons"),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


def run(page, folder):
    """In a process of its own, so that a page cannot lean on another's imports."""
    (folder / "page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    command = [sys.executable, "-X", "utf8", "page.py"]
    environment = os.environ | {"MPLBACKEND": "agg"}
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path, data_file):
    """Digit for digit, up to how lines are broken and where the page cuts the text short."""
    if page.name == "walkthrough.md":
        shutil.copy(data_file("hillstrom.csv"), tmp_path)
    done = run(page, tmp_path)
    assert done.returncode == 0, done.stderr
    printed = " ".join(done.stdout.split())
    lines = [line for block in blocks(page, "text") for line in block.splitlines()]
    assert lines or page.name not in ("README.md", "walkthrough.md")
    for line in lines:
        assert " ".join(line.split()).removesuffix(" …") in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], link


@pytest.mark.parametrize("term", FIELD_TERMS)
def test_a_search_of_the_manual_finds_the_fields_term(term):
    assert any(term in " ".join(page.read_text("utf-8").lower().split()) for page in PAGES[1:])


def test_the_guide_to_the_code_names_files_that_exist():
    paths = re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / "docs" / "code.md").read_text("utf-8"))
    assert len(paths) > 20
    for path in paths:
        assert (ROOT / path).exists() or (ROOT / "tecvar_frames" / path).exists(), path


def test_the_reference_lists_every_option_as_declared():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name, option in [*declared(AllOptions).items(), *declared(PlanOptions).items()]:
        assert f"| `{name}` | `{option.default!r}` | {option.meaning} |" in reference
