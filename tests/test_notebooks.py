"""The notebooks run from top to bottom, and their stored outputs are complete and clean."""

import os
import re
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

pytestmark = pytest.mark.notebooks
ROOT = Path(__file__).parents[1]


@pytest.fixture(params=sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def notebook(request):
    return nbformat.read(request.param, as_version=4)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def texts(notebook):
    return "\n".join(
        output.get("text") or output.get("data", {}).get("text/plain", "")
        for output in outputs(notebook)
    )


def test_the_stored_outputs_are_of_one_clean_run(notebook):
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert all(output.output_type != "error" for output in outputs(notebook))
    assert "simulated" not in texts(notebook).split("\n")[0], "it ran without its real file"
    assert not re.search(r"(^|\s)(/\w+){2}", texts(notebook)), "an output names a local path"


def test_it_runs(notebook, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    data = os.environ.get("PM_LOGNORMAL_DATA", ROOT.parent / "shared" / "data")
    monkeypatch.setenv("PM_LOGNORMAL_DATA", str(Path(data).resolve()))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored = pictures(notebook)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored > 0
    assert "not converge" not in texts(notebook)
