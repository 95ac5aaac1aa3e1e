"""`pm-lognormal validate`. The PyMC engines take minutes and have their own tests, so the filter
stands in for them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import pm_lognormal as pml
from pm_lognormal.checks import comparison_plot
from pm_lognormal.cli import app
from pm_lognormal.measurement.zeros import with_faint_censored

pytestmark = pytest.mark.long

X = np.sort(np.random.default_rng(0).uniform(0, 10, 20))
FILES = {"filter.nc", "advi.nc", "nuts.nc", "verdict.txt", "comparison.png"}


class Engines:
    def __init__(self):
        self.fit, self.default, self.calls, self.figure = pml.fit, "filter", {}, None
        self.refused = self.unconverged = None
        self.tames = False

    def __call__(self, problem, method, **options):
        assert method not in self.calls
        self.calls[method] = options | {"data": problem.data}
        if method == self.refused:
            raise pml.InputError("It is too large.")
        if method == "auto" and self.tames:
            problem = problem.with_measurement(with_faint_censored(problem.measurement))
        result = self.fit(problem, "filter")
        result.attrs["method"] = self.default if method == "auto" else method
        result.attrs["converged"] = int(method != self.unconverged)
        return result


@pytest.fixture
def engines(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"t": X, "v": np.exp(np.sin(X))}).to_csv("data.csv", index=False)
    monkeypatch.setattr(pml, "fit", engines := Engines())
    draw = comparison_plot.draw_comparison

    def drawn(*arguments):
        engines.figure = draw(*arguments)
        return engines.figure

    monkeypatch.setattr(comparison_plot, "draw_comparison", drawn)
    return engines


def validate(flags="", status=0):
    line = f"validate data.csv -o out --noise 0.1 {flags}"
    outcome = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome, Path("out/verdict.txt").read_text(), {x.name for x in Path("out").iterdir()}


def test_it_goes_on_without_advi_and_reports_an_unconverged_sampler(engines):
    engines.refused, engines.unconverged = "advi", "nuts"
    outcome, verdict, files = validate("--pixels 24 --chains 2", 3)
    assert list(engines.calls) == ["auto", "advi", "nuts"]  # the default was the filter
    assert engines.calls["nuts"]["chains"] == 2 and "chains" not in engines.calls["auto"]
    assert "It is too large" in outcome.stdout and "No verdict: NUTS did not converge" in verdict
    assert files == FILES - {"advi.nc"}
    assert "Stage 4 of 4: NUTS" in outcome.stderr and engines.calls["nuts"]["progress"]


def test_it_judges_the_default_and_draws_the_peak_too(engines):
    engines.default = "marginal"
    outcome, verdict, files = validate("--quiet")
    assert "ADVI against the filter" in verdict and "the error bars of marginal hold" in verdict
    assert files == FILES | {"marginal.nc"}
    assert "MAP (the filter)" in engines.figure.axes[2].get_legend_handles_labels()[1]
    assert "Stage" not in outcome.stderr and not engines.calls["nuts"]["progress"]


@pytest.mark.parametrize("whole", [False, True])
def test_all_engines_fit_one_part_of_a_large_file_and_it_is_named(engines, whole):
    t = np.sort(np.random.default_rng(0).uniform(0, 10, 230))
    pd.DataFrame({"$t_$": t, "v": np.exp(np.sin(t))}).to_csv("data.csv", index=False)
    outcome, verdict, _ = validate("--whole" * whole)
    assert list(engines.calls) == ["auto", "advi", "nuts"]
    assert {call["data"].size for call in engines.calls.values()} == {230 if whole else 210}
    title = " ".join(engines.figure.get_suptitle().split())
    for text in (outcome.stdout.split("Fit ")[0], verdict, title):
        assert ("210 of the 230 data, in a window with $t_$" in text) != whole


def test_advi_is_skipped_where_it_is_slow(engines):
    outcome, *_ = validate("--pixels 128 --bands 8")
    assert list(engines.calls) == ["auto", "nuts"] and "Skipped    ADVI" in outcome.stdout


def test_all_engines_censor_the_faint_data_that_the_default_has(engines):
    engines.tames = True
    pd.DataFrame({"t": X, "v": np.exp(4 * np.sin(X))}).to_csv("data.csv", index=False)
    validate()
    assert pml.load("out/nuts.nc")["observed_data/data"].min() == 0.5  # 1% of the largest
