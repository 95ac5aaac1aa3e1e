"""The quick mode of the script that measures ADVI and NUTS against their targets."""

from importlib import import_module
from pathlib import Path

import pytest

pytestmark = pytest.mark.long


def test_advi_part(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "validation")
    claims = import_module("engines").main(["advi", "--quick", "-o", str(tmp_path)])
    assert claims[0].text == "ADVI matches the filter: mild" and claims[0].holds
    assert "| mild | 0 | full-rank | 1 |" in (tmp_path / "quick/advi.md").read_text("utf-8")
