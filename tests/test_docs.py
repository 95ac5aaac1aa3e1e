"""The README and the docs run as written, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

import pm_lognormal as pml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore:The error bars", "error::pm_lognormal.ConvergenceWarning")
@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
@pytest.mark.long
def test_the_code_runs_and_converges(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in code_of(page):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in pml.__all__ if f"`{name}" not in manual] == []
    assert all(getattr(pml, name).__doc__ for name in pml.__all__)
