"""The manual against the tree and the reports."""

import re
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def test_the_readmes_tables_are_the_reports():
    tables = re.findall(r"<!-- (\S+\.csv) -->\n.*\n.*\n((?:\|.*\n)+)", text_of(PAGES[0]))
    assert len(tables) == text_of(PAGES[0]).count("| SI-SDRi |") > 0
    for path, shown in tables:
        reported = pd.read_csv(ROOT / path).set_index(["system", "nfe"]).sort_index()
        for line in shown.splitlines():
            system, nfe, mean, margin = re.split(r" \| | ±", line.strip("| "))
            row = reported.loc[system, float(nfe)]
            expected = row.si_sdri, row.si_sdri_high - row.si_sdri
            assert (float(mean), float(margin)) == pytest.approx(expected, abs=0.0051), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]*))?\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], path


def test_the_readme_leads_to_every_page():
    assert all(f"docs/{page.name}" in text_of(PAGES[0]) for page in PAGES[1:])


@pytest.mark.parametrize("package", ["benchmarks", "methods"])
def test_the_architecture_names_every_folder_and_no_other(package):
    table = re.search(
        rf"\| In `{package}/`.*?\n\n", text_of(ROOT / "docs/architecture.md"), re.DOTALL
    )
    named = set(re.findall(r"`(\w+)/`", table[0])) - {package}
    assert named == {path.name for path in (ROOT / package).glob("[!_]*/")}
