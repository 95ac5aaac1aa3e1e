"""The quick modes of the validation scripts. They are too short to settle the narrower claims."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pm_lognormal as pml

pytestmark = pytest.mark.long


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "validation")
    return import_module


def holds(claims, start):
    (claim,) = (claim for claim in claims if claim.text.startswith(start))
    return claim.holds


def test_paper(script, tmp_path):
    claims = script("paper").main(["--quick", "-o", str(tmp_path)])
    for start in ("Without smoothing the", "The true spectrum", "For a Gaussian", "Mildly"):
        assert holds(claims, start)
    assert len(list(tmp_path.glob("quick/*.png"))) == 12
    table = (tmp_path / "quick/claims.md").read_text(encoding="utf-8")
    assert table.count("**no**") == sum(not claim.holds for claim in claims)
    assert " nan" not in table


def test_the_windowed_iteration_without_a_window_is_the_unsmoothed_filter(script):
    fits = script("ensemble").Ensemble("gaussian", 2, pml.SpectrumPrior.paper(None))
    mean = script("paper_gaussian").windowed_filter(fits.data, fits.noise_power, np.ones(1), 30_000)
    np.testing.assert_allclose(mean, fits.mean, atol=1e-3)


def test_map_against_nuts(script, tmp_path):
    table = script("map_vs_nuts").main(["--quick", "-o", str(tmp_path)])["mild"].table
    assert table["spectrum"]["rms shift (sd)"] < 1
    assert 0.5 < table["spectrum"]["median sd ratio"] < 1.5
    assert (tmp_path / "quick/spectra.png").exists()


def test_simulation_based_calibration(script, tmp_path):
    claims = script("calibration").main(["sbc", "--quick", "--workers", "1", "-o", str(tmp_path)])
    assert holds(claims, "NUTS passes")
    assert holds(claims, "It fails")


def test_coverage(script, tmp_path):
    script("calibration").main(["coverage", "--quick", "--workers", "1", "-o", str(tmp_path)])
    table = (tmp_path / "quick/coverage.md").read_text(encoding="utf-8")
    assert all(f"| noisy | {name} |" in table for name in ("filter", "marginal", "nuts"))
    assert " nan" not in table


def test_instruments(script, tmp_path):
    claims = script("instruments").main(["coverage", "solvers", "--quick", "-o", str(tmp_path)])
    assert holds(claims, "blurred: the solvers agree")
    assert "4 of 4 converged" in claims[0].measured


def test_the_ring_of_m87(script, tmp_path):
    claims = script("real_instruments").main(["--quick", "-o", str(tmp_path)])
    if not claims:
        pytest.skip("the real data are absent: set PM_LOGNORMAL_DATA")
    assert holds(claims, "a ring of") and holds(claims, "brightest in the south")


def test_dask_survives_a_killed_worker(script, tmp_path):
    pytest.importorskip("distributed")
    assert holds(script("calibration").main(["dask", "--quick", "-o", str(tmp_path)]), "Dask")


def test_real_counts_and_folds(script, tmp_path):
    if not (script("fold_cases").DATA / "points/meuse.txt").exists():
        pytest.skip("the real data are not in PM_LOGNORMAL_DATA")
    assert holds(script("folds").main(["meuse", "--quick", "-o", str(tmp_path)]), "meuse: every")
    scores = pd.read_csv(tmp_path / "quick/meuse.csv")
    assert scores["log_score"].mean() < 6.8  # a log-normal fit to all values gets 7.0
    assert holds(script("halves").main(["--quick", "-o", str(tmp_path)]), "bei: beats")


def test_held_out_against_refits(script, tmp_path):
    claims = script("held_out").main(["dense", "matrix-free", "--quick", "-o", str(tmp_path)])
    assert holds(claims, "exact, gaussian") and holds(claims, "matrix-free, gaussian")


@pytest.fixture
def corpus(script):
    if not (module := script("corpus")).DATA.is_dir():
        pytest.skip(f"there are no data in {module.DATA}")
    return module


def test_the_average_leaves_the_regime_of_the_peak_where_that_holds_little_mass(corpus):
    """Bolocam, 24² with gaps. NUTS, with Cholesky factors of all data, has 0.0433, 0.0452, 0.0471.

    Those are its 16%, 50% and 84% points, from a short run (R-hat 1.02, ESS 168). Under 0.03 it
    has a few per cent of its draws, and the peak.
    """
    problem = corpus.problem_of(170)[1]
    with pytest.warns(pml.FitWarning, match="noise"):
        assert pml.fit(problem, "filter").noise_sd < 0.03
    result = pml.fit(problem)
    assert result.converged and result["held_out"].coverage > 0.92
    middle = result["noise/quantiles"].values[1:4]
    np.testing.assert_allclose(middle, [0.0433, 0.0452, 0.0471], atol=0.001)  # half an sd
