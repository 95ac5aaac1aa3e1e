"""`compare`, on results whose distance from each other is known by construction."""

import numpy as np
import pytest
from scipy import stats

import pm_lognormal as pml

pytestmark = pytest.mark.filterwarnings("ignore::pm_lognormal.FitWarning")


@pytest.fixture(scope="module")
def fitted():
    return pml.fit(pml.simulate("mild", size=16).problem, draws=20_000)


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
    result = pml.fit(pml.simulate(case, size=2 if case == "sphere" else 6, prior=prior).problem)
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
