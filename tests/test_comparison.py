"""`compare`, on results whose distance from each other is known by construction."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pm_lognormal as pml

pytestmark = pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")


@pytest.fixture(scope="module")
def fitted():
    return pml.fit(pml.simulate("mild", size=16).problem, "filter", draws=20_000)


@pytest.fixture
def sampled(fitted):
    """The filter's own Gaussian draws, posing as the truth."""
    reference = fitted.copy(deep=True)
    reference.attrs["method"] = "nuts"
    return reference


def distorted(result, shift=0.0, ratio=1.0):
    result = result.copy(deep=True)
    for mean, sd in (
        ("field/log_mean", "field/log_sd"),
        ("spectrum/log_power", "spectrum/log_power_sd"),
    ):
        result[mean].values += shift * result[sd].values
        result[sd].values *= ratio
    return result


@pytest.mark.parametrize(
    ("shift", "ratio", "words"),
    [(0, 1, "hold"), (0.1, 0.7, "are too narrow"), (1, 1, "miss too much"), (0, 2, "are too wide")],
)
def test_figures_and_verdict(fitted, sampled, shift, ratio, words):
    comparison = pml.compare(distorted(fitted, shift, ratio), sampled)
    coverage = np.diff(stats.norm.cdf(shift + ratio * np.array([-1.96, 1.96])))[0]
    error = 4 * 0.5 / np.sqrt(20_000)
    for part in (comparison.field, comparison.spectrum):
        np.testing.assert_allclose(part["shift"], shift, atol=1e-9)
        np.testing.assert_allclose(part["sd_ratio"], ratio)
        np.testing.assert_allclose(part["rank"], stats.norm.cdf(shift), atol=error)
        np.testing.assert_allclose(part["coverage"], coverage, atol=error)
    assert comparison.holds == (words == "hold")
    assert f"On the field, the error bars of the filter {words}" in str(comparison)


def test_only_converged_nuts_can_judge(fitted, sampled):
    assert pml.compare(distorted(fitted, 0.05), fitted).agrees
    apart = pml.compare(distorted(fitted, ratio=1.1), fitted)
    assert apart.holds is None and "does not agree" in apart.verdict
    sampled.attrs["converged"] = 0
    comparison = pml.compare(fitted, sampled)
    assert comparison.holds is None and comparison.verdict == "No verdict: NUTS did not converge."


@pytest.mark.parametrize(("case", "known"), [("mild", True), ("torus", False), ("sphere", False)])
def test_the_picture(case, known, tmp_path):
    prior = pml.KnownSpectrum(lambda k: 0.1 / (1 + k) ** 3) if known else None
    problem = pml.simulate(case, size=2 if case == "sphere" else 6, prior=prior).problem
    result = pml.fit(problem, "filter")
    comparison = pml.compare(distorted(result, 0.3), result)
    figure = comparison.plot()
    figure.savefig(tmp_path / "comparison.png")
    assert len(figure.axes) == (2 if known else 4)
    np.testing.assert_allclose(figure.axes[0].lines[-1].get_ydata(), 0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"seed": 1}, "data"), ({"size": 8}, "spaces"), ({"bands": 3}, "bands")],
)
def test_fits_of_different_things_are_refused(fitted, options, message):
    other = pml.fit(pml.simulate("mild", **{"size": 16, **options}).problem)
    with pytest.raises(pml.InputError, match=f"their {message} differ"):
        pml.compare(fitted, other)
    with pytest.raises(pml.InputError, match="needs a result"):
        pml.compare(fitted, "nuts.nc")


@pytest.fixture(scope="module")
def noisy():
    """With an inferred noise level."""
    made = pml.simulate("mild", size=16)
    return pml.fit(pml.Problem(made.problem.space, made.data), "filter", draws=20_000)


def as_nuts(result):
    reference = result.copy(deep=True)
    reference.attrs["method"] = "nuts"
    return reference


def test_the_noise_is_compared_on_a_log_scale(noisy, fitted, sampled):
    result, sd = noisy.copy(deep=True), np.log(noisy["posterior/noise_sd"].data).std()
    result.attrs["noise_sd"] *= np.exp(1.5 * sd)
    comparison = pml.compare(result, as_nuts(noisy))
    expected = {"shift": 1.5, "sd_ratio": 1, "rank": stats.norm.cdf(1.5)}
    expected["coverage"] = stats.norm.cdf(1.5 + 1.96) - stats.norm.cdf(1.5 - 1.96)
    for name, value in expected.items():
        assert comparison.noise[name] == pytest.approx(value, abs=0.03)
    assert list(comparison.table) == ["field", "spectrum", "noise"]
    assert "On the noise, the error bars of the filter miss too much" in comparison.verdict
    assert comparison.holds is False and pml.compare(noisy, as_nuts(noisy)).holds
    assert pml.compare(fitted, sampled).noise is None


@pytest.mark.parametrize("part", ["spectrum", "noise"])
@pytest.mark.parametrize(
    ("low", "high", "words"),
    [(-1.5, 3, "hold"), (-1, 3, "miss too much"), (-9, 3, "are too wide")],
)
def test_stored_quantiles_are_the_intervals(noisy, part, low, high, words, tmp_path):
    result, z = noisy.copy(deep=True), np.linspace(low, high, 5)
    if part == "spectrum":
        mean, sd = (noisy["spectrum"][name].data for name in ("log_power", "log_power_sd"))
        result["spectrum/log_power_quantiles"] = xr.DataArray(
            mean + z[:, None] * sd, dims=("probability", "k")
        )
        pml.write(result, tmp_path)
        written = pd.read_csv(tmp_path / "spectrum.csv")
        np.testing.assert_allclose(written["log_power_lower"], mean + low * sd, rtol=1e-5)
    else:
        logs = np.log(noisy["posterior/noise_sd"].data)
        levels = np.exp(logs.mean() + z * logs.std())
        result["noise"] = xr.Dataset({"quantiles": ("probability", levels)})
    comparison = pml.compare(result, as_nuts(noisy))
    share = stats.norm.cdf(high) - stats.norm.cdf(low)
    np.testing.assert_allclose(getattr(comparison, part)["coverage"], share, atol=0.015)
    assert f"On the {part}, the error bars of the filter {words}" in comparison.verdict
    assert comparison.holds == (words == "hold")


def test_the_picture_sets_the_peak_on_sampled_spectra(noisy):
    *_, spectra, _, noise = pml.compare(noisy, as_nuts(noisy)).plot().axes
    first, *_, peak = spectra.lines
    np.testing.assert_allclose(np.log(first.get_ydata()), noisy["posterior/log_power"][0, 0, 1:])
    np.testing.assert_allclose(peak.get_ydata(), noisy["spectrum/power"][1:])
    assert noise.lines[0].get_xdata()[0] == pytest.approx(noisy.attrs["noise_sd"])
